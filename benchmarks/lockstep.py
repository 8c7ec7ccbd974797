"""A 1 Hz day over three processes, from the command to its summary, beside the bare messages."""

from collections.abc import Iterator

from benchmarks import bare
from benchmarks.rows import Row, best_of, navsim
from navsvc.service import LOCKSTEP_BATCH

CYCLES = 86_400
ROUNDS = 3
WORK = "A 1 Hz day in lockstep, recorded, GPS on half the time"


def _has_fix(cycle: int) -> bool:
    return cycle % 1200 < 600


def measure() -> Iterator[Row]:
    words = "run", "wesam-2", "--set", "filter.preset=precise"
    navsim(*words, "--duration", "10s")
    ours_s, batched_s, single_s = best_of(
        ROUNDS,
        lambda: navsim(*words)[0],
        lambda: bare.run(CYCLES, _has_fix, batch=LOCKSTEP_BATCH)[0],
        lambda: bare.run(CYCLES, _has_fix)[0],
    )
    note = "the baseline does less: it does not filter, record or score"
    yield Row(WORK, ours_s, "bare messages, batched as ours are", batched_s, "s", within=1.5, note=note)
    note = f"not like for like: the baseline does more, waking its processes {LOCKSTEP_BATCH} times as often"
    yield Row("The same", ours_s, "bare messages, a cycle at a time", single_s, "s", note=note)
