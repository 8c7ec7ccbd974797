"""3 and 30 days of the `stress` scenario through the three processes: time, memory, size and consistency."""

import contextlib
import json
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.rows import NAVSIM, Row

_ROLES = {"gps": "emulator", "navsvc.main": "flight service", "ground": "logger"}


def watched(*words: object) -> tuple[float, dict[str, list[float]]]:
    """Run a command. Returns its seconds, and samples of the memory in MB of it ("") and of each child."""
    began_s, memory = time.monotonic(), defaultdict(list)
    process = psutil.Popen([*NAVSIM, *map(str, words)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            memory[""].append(process.memory_info().rss / 1e6)
            for child in process.children():
                for word in _ROLES.keys() & set(child.cmdline()):
                    memory[_ROLES[word]].append(child.memory_info().rss / 1e6)
        time.sleep(0.1 if len(memory) == 1 else 0.5)
    if process.returncode > 1:
        raise SystemExit(f"navsim {words[0]} failed with status {process.returncode}")
    return time.monotonic() - began_s, memory


def growth(memory: dict[str, list[float]], span: str) -> Iterator[Row]:
    for role in _ROLES.values():
        samples = memory[role]
        early, late = samples[len(samples) // 5], samples[-len(samples) // 20]
        yield Row(
            f"Memory of the {role} at the end of {span}",
            late,
            "a fifth of the way in",
            early,
            "MB",
            within=1.05,
        )


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as short, tempfile.TemporaryDirectory() as long:
        short_s = watched("run", "stress", "--duration", "3d", "--out", short)[0]
        long_s, memory = watched("run", "stress", "--duration", "30d", "--out", long)
        summary = json.loads((Path(long) / "summary.json").read_text())
        consistency, size_mb = summary["consistency"], (Path(long) / "recording.mcap").stat().st_size / 30e6
        note = (
            f"{summary['messages']['lost']} of {summary['messages']['sent']:,} messages lost; "
            f"{size_mb:.0f} MB a day; "
            f"{consistency['within_3sigma']:.1%} within 3 sigma, NEES {consistency['nees_position']:.1f}"
        )
        yield Row(
            "A day of a 30-day run",
            long_s / 30,
            "a day of a 3-day run",
            short_s / 3,
            "s",
            within=1.2,
            note=note,
        )
        yield from growth(memory, "30 days")
        yield Row("Peak memory of its summary", max(memory[""]), "the target", 1000, "MB", within=1)
        for command in (("report", long), ("export", long, "--to", Path(long) / "solution.csv")):
            seconds, memory = watched(*command)
            yield Row(
                f"Peak memory of its {command[0]}",
                max(memory[""]),
                "the target",
                1000,
                "MB",
                within=1,
                note=f"{seconds:.0f} s",
            )
