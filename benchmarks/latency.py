"""From a fix leaving the emulator to its solution reaching the logger, in real time, beside a bare relay."""

from collections.abc import Iterator

import numpy as np

from benchmarks import bare
from benchmarks.rows import Row, navsim

SECONDS = {1: 60, 10: 20, 100: 20}


def paced(rate_hz: int, seconds: int) -> list[str]:
    settings = ("filter.preset=precise", f"filter.rate_hz={rate_hz}", f"receiver.rate_hz={rate_hz}")
    return [
        "run",
        "wesam-6",
        "--speed",
        "1",
        "--duration",
        f"{seconds}s",
        *(word for one in settings for word in ("--set", one)),
    ]


def measure() -> Iterator[Row]:
    for rate_hz, seconds in SECONDS.items():
        timing = navsim(*paced(rate_hz, seconds))[1]["timing"]
        _, latencies_us, jitters_us = bare.run(rate_hz * seconds, lambda _: True, 1 / rate_hz)
        misses = (
            f"misses: {timing['deadline_misses']}, bare {sum(late > 1e6 / rate_hz for late in jitters_us)}"
        )
        for name, share in (("p50", 50), ("p99", 99)):
            theirs_us = float(np.percentile(latencies_us[1:], share))
            work = f"Fix to solution to ground at {rate_hz} Hz, {name}"
            yield Row(
                work,
                timing["latency_us"][name],
                "a bare relay",
                theirs_us,
                "us",
                within=2,
                note=misses * (share == 99),
            )
