"""Ten days of fixes at 1 Hz through `navsim filter`, in each form of log: peak memory, summary included."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.endurance import watched
from benchmarks.rows import Row
from protocols.messages import Fix
from sim.ephemeris import Ephemeris
from sim.formats.export import write
from sim.receiver.bench import prepare
from sim.scenario.file import load_scenario

TARGET_MB = 600
FORMS = ("csv", "novatel-ascii", "ubx", "nmea")


def fixes(truth: Ephemeris, times_ns: range, sigma_m: float) -> Iterator[Fix]:
    """Noisy ones report sigmas that vary, as those take the most memory."""
    rng = np.random.default_rng(1)
    sigmas = np.repeat([sigma_m, sigma_m / 100], 3) * rng.uniform(0.9, 1.1, (len(times_ns), 6))
    rows = np.hstack([rng.normal(truth.states(np.array(times_ns)), sigmas), sigmas]).round(6)
    for time_ns, row in zip(times_ns, map(np.ndarray.tolist, rows), strict=True):
        reported = {"position_sigma_m": row[6:9], "velocity_sigma_mps": row[9:]} if sigma_m else {}
        yield Fix(time_ns=time_ns, position_m=row[:3], velocity_mps=row[3:6], **reported)


def write_logs(folder: Path, span: str) -> None:
    """A file named after each form, and `truth`, a table at the same rate."""
    bench = prepare(load_scenario("cubesat", {"duration": span, "filter.rate_hz": 1}))
    write(folder / "truth", "csv", fixes(bench.truth, bench.cycles, 0))
    for form in FORMS:
        write(folder / form, form, fixes(bench.truth, bench.cycles, 2))


def measure(span: str = "10d") -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_logs(folder, span)
        for form, *truth in (("csv", "--truth", folder / "truth"), *zip(FORMS)):
            seconds, memory = watched("filter", folder / form, *truth, "--out", folder / "run", "--force")
            yield Row(
                f"Peak memory for {span} of {form} at 1 Hz" + (", with a truth" if truth else ""),
                max(memory[""]),
                "the target",
                TARGET_MB,
                "MB",
                within=1,
                note=f"{(folder / form).stat().st_size / 1e6:.0f} MB of log, {seconds:.0f} s",
            )
