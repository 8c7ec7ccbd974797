"""Fuzz `read_ranges` with atheris: nothing but `InputError` may escape, and numpy may not warn.

    python benchmarks/fuzz_rinex.py observations|navigation|sp3 [-max_total_time=60]

The named file is mutated, starting from the tests' samples, while the other stays sound.
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import structlog

with atheris.instrument_imports(include=["sim.formats"]):
    from sim.formats.gnss import is_rinex_observations, read_ranges

from protocols.errors import InputError

MAX_BYTES = 4096


def samples() -> dict[str, list[str]]:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from formats.test_gnss import precise
    from formats.test_rinex_nav import navigation, record
    from formats.test_rinex_obs import labelled, simple

    extra = labelled("  2024     3     1    12     0    0.0000000     GLO", "TIME OF FIRST OBS")
    extra += labelled("G    1   1 C1C", "SYS / SCALE FACTOR") + labelled("     1", "OBS SCALE FACTOR")
    return {
        "observations": [simple(2), simple(3), simple(2, extra), simple(3, extra), simple(3) * 2],
        "navigation": [navigation(v, record(v, 1), record(v, 2, e=0.01)) for v in (2, 3)],
        "sp3": [precise(range(-5, 6), [1]), precise(range(-1, 12), manoeuvre=[(1, 0)], no_clock=[(2, 1)])],
    }


def main() -> None:
    seeds = samples()
    if len(sys.argv) < 2 or sys.argv[1] not in seeds:
        sys.exit(__doc__)
    target = sys.argv[1]
    warnings.simplefilter("error", RuntimeWarning)
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    folder = Path(tempfile.mkdtemp(prefix="fuzz-rinex-"))
    observations, ephemeris, corpus = folder / "observations", folder / "ephemeris", folder / "corpus"
    observations.write_text(seeds["observations"][0])
    ephemeris.write_text(seeds["navigation"][0])
    corpus.mkdir()
    for index, seed in enumerate(seeds[target]):
        (corpus / str(index)).write_text(seed)

    def attempt(data: bytes) -> None:
        (observations if target == "observations" else ephemeris).write_bytes(data)
        is_rinex_observations(data)
        with suppress(InputError):
            read_ranges(observations, [ephemeris])

    options = [f"-max_len={MAX_BYTES}", f"-artifact_prefix={folder}/", "-max_total_time=60", *sys.argv[2:]]
    atheris.Setup([sys.argv[0], str(corpus), *options], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
