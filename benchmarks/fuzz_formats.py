"""Fuzz one file reader with atheris. Anything but an InputError is a fault.

    pip install atheris
    python benchmarks/fuzz_formats.py fixes -max_total_time=60

Arguments after the reader's name go to libFuzzer; a file among them is run once, to repeat a fault.
"""

import contextlib
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import structlog

import navsvc.dynamics.earth  # noqa: F401  (numba cannot compile instrumented code)

with atheris.instrument_imports(include=["sim", "navsvc", "protocols"]):
    from navsvc.dynamics.gfc import read_gfc
    from sim.formats.almanac import read_almanac
    from sim.formats.fix_table import read_fix_table
    from sim.formats.logs import read_log
    from sim.formats.orbits import read_orbit
    from sim.formats.windows import read_windows

from protocols.errors import InputError
from sim.scenario.table import TableOptions

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from formats import exported_samples, orbit_samples
from receiver.test_almanac import NEAR_NS, SEM, YUMA


def use_orbit(path: Path) -> None:
    orbit = read_orbit(path)
    time_ns = orbit.epoch_ns if hasattr(orbit, "epoch_ns") else orbit.start_ns
    if not abs(orbit.states(time_ns)).max() < 1e13:
        raise AssertionError("the state is not finite")


READERS = {
    "sp3": (use_orbit, ["orbit.sp3"]),
    "oem": (use_orbit, ["orbit.oem", "oem.xml"]),
    "elements": (use_orbit, ["orbit.tle", "orbit.omm", "omm.xml"]),
    "omm": (use_orbit, ["omm.csv", "omm.json"]),
    "stk": (use_orbit, ["stk.e"]),
    "eof": (use_orbit, ["orbit.EOF"]),
    "states": (use_orbit, ["states.csv"]),
    "reports": (use_orbit, ["stk.txt", "gmat.txt", "geodetic.csv", "quoted.txt", "grouped.csv"]),
    "logs": (lambda path: read_log(path, [], TableOptions()), [*exported_samples.LOGS, "bare.nmea"]),
    "fixes": (read_fix_table, ["fixes.csv"]),
    "windows": (lambda path: read_windows(path, orbit_samples.START_NS), ["windows.csv"]),
    "almanac": (lambda path: read_almanac(path, NEAR_NS), ["yuma", "sem"]),
    "gfc": (read_gfc, ["field.gfc"]),
}


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in READERS:
        sys.exit(f"name a reader: {', '.join(READERS)}")
    read, seeds = READERS[sys.argv[1]]
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))
    warnings.simplefilter("error", RuntimeWarning)
    folder = Path(tempfile.mkdtemp(prefix="navsim-fuzz-"))
    corpus, case = folder / "corpus", folder / "case"
    corpus.mkdir()
    samples = {**orbit_samples.files(), **exported_samples.files(), "yuma": YUMA, "sem": SEM}
    for name in seeds:
        (corpus / name).write_bytes(exported_samples.as_bytes(samples[name]))

    def run(data: bytes) -> None:
        case.write_bytes(data)
        with contextlib.suppress(InputError):
            read(case)

    given = sys.argv[2:]
    inputs = [] if any(not argument.startswith("-") for argument in given) else [str(corpus)]
    atheris.Setup([sys.argv[0], f"-artifact_prefix={folder}/", "-timeout=20", *given, *inputs], run)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
