"""How long the command takes to answer, and to reach a run's first cycle."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.rows import NAVSIM, Row, best_of
from navsvc.jit import CACHE_VARIABLE
from sim.folders import RECORDING
from sim.ground import recording


def _help_s() -> float:
    began_s = time.monotonic()
    subprocess.run([*NAVSIM, "--help"], check=True, capture_output=True)
    return time.monotonic() - began_s


def _first_cycle_s(**environment: str) -> float:
    """Until the logger has the first cycle's health, in the default run. It is then interrupted."""
    with tempfile.TemporaryDirectory() as folder:
        began_ns = time.perf_counter_ns()
        run = subprocess.Popen(
            [*NAVSIM, "run", "--out", folder],
            env=os.environ | environment,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        path = Path(folder) / RECORDING
        while run.poll() is None and not (path.exists() and path.stat().st_size > 50_000):
            time.sleep(0.2)
        run.terminate()
        run.wait()
        return (
            next(entry.received_ns for entry in recording.read(Path(folder)) if entry.kind == "health")
            - began_ns
        ) / 1e9


def _stop_s() -> float:
    """From Ctrl-C to the summary and exit, with the logger just killed."""
    with tempfile.TemporaryDirectory() as folder:
        run = psutil.Popen(
            [*NAVSIM, "run", "--speed", "1", "--out", folder],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        time.sleep(8)
        next(child for child in run.children() if "ground" in child.cmdline()).kill()
        began_s = time.monotonic()
        run.terminate()
        run.wait()
        return time.monotonic() - began_s


def measure() -> Iterator[Row]:
    help_s, first_s = best_of(4, _help_s, _first_cycle_s)
    yield Row("navsim --help", help_s, "the target", 0.3, "s", within=1)
    yield Row("From the command to the first cycle", first_s, "the target", 3, "s", within=1)
    yield Row("Stopping while the logger is dead", _stop_s(), "the target", 2, "s", within=1)
    with tempfile.TemporaryDirectory() as cache:
        yield Row(
            "From the command to the first cycle, compiling the kernels",
            _first_cycle_s(**{CACHE_VARIABLE: cache}),
            "the target",
            30,
            "s",
            within=1,
        )
