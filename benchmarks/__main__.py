"""`python -m benchmarks [NAME]...` prints the table. The long ones run only when named."""

import importlib
import os
import platform
import sys

from benchmarks.rows import Row

USUAL = ("cycle", "target", "truth", "lockstep", "sweep", "latency", "startup")
LONG = ("endurance", "soak", "long_log", "plan", "weather", "prediction")


def _line(row: Row) -> str:
    ratio = f"{row.ratio:.2f}x" + (" faster" if row.faster else "") if row.theirs and row.ours else ""
    if not (row.faster or row.within) and 0 < row.ours < row.theirs:
        ratio = f"{row.theirs / row.ours:.2f}x less"
    target = f"{row.faster:g}x faster" if row.faster else f"within {row.within:g}x" if row.within else ""
    verdict = {True: "met", False: "MISSED", None: ""}[row.met]
    cells = (
        row.work,
        f"{row.ours:,.4g} {row.unit}",
        row.beside,
        f"{row.theirs:,.4g} {row.unit}",
        ratio,
        target,
        verdict,
        row.note,
    )
    return f"| {' | '.join(cells)} |"


def main(names: list[str]) -> None:
    if unknown := set(names) - {*USUAL, *LONG}:
        sys.exit(f"no benchmark {unknown.pop()}: choose from {', '.join(USUAL + LONG)}")
    os.environ.update(BRAHE_NETWORK_MODE="offline", SATKIT_OFFLINE="1", OPENBLAS_NUM_THREADS="1")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | navsim | Beside | | Ratio | Target | | Note |\n" + "|---" * 8 + "|", flush=True)
    for name in names or USUAL:
        for row in importlib.import_module(f"benchmarks.{name}").measure():
            print(_line(row), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
