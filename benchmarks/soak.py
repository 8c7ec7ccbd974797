"""Half an hour in real time at 100 Hz, with a bare relay running on the same cycle at the same time."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks import bare
from benchmarks.endurance import growth, watched
from benchmarks.latency import paced
from benchmarks.rows import Row
from sim.analysis.from_recording import load_run

RATE_HZ = 100
SECONDS = 1800


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1) as beside:
        relay = beside.submit(bare.run, RATE_HZ * SECONDS, (-1).__lt__, 1 / RATE_HZ)
        memory = watched(*paced(RATE_HZ, SECONDS), "--out", folder)[1]
        _, latencies_us, jitters_us = relay.result()
        data = load_run(folder)
    for share in (50, 90, 99, 99.9, 100):
        ours_us, theirs_us = (
            float(np.percentile(values, share)) for values in (data.latency_us["value"], latencies_us)
        )
        yield Row(
            f"Latency over 30 min at 100 Hz, p{share}",
            ours_us,
            "a bare relay",
            theirs_us,
            "us",
            within=2 if share in (50, 99) else None,
        )
    note = f"{(data.sent - data.recorded).total()} of {data.sent.total():,} messages lost"
    late = sum(late_us > 1e6 / RATE_HZ for late_us in jitters_us)
    yield Row("Deadlines missed", int(data.health["misses"].sum()), "a bare relay", late, "cycles", note=note)
    yield from growth(memory, "30 min")
