"""What a benchmark returns, and the way that each takes its timings."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

NAVSIM = [sys.executable, "-m", "sim.cli.main"]


@dataclass(frozen=True)
class Row:
    work: str
    ours: float
    beside: str
    theirs: float
    unit: str
    faster: float | None = None
    """The target, if ours should be this many times faster."""
    within: float | None = None
    """The target, if ours may take this many times as much."""
    note: str = ""

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours if self.faster else self.ours / self.theirs

    @property
    def met(self) -> bool | None:
        if self.faster:
            return self.ratio >= self.faster
        return None if self.within is None else self.ratio <= self.within


def best_of(rounds: int, *timers: Callable[[], float]) -> list[float]:
    """The least of each timer's results.

    They take turns, so that a slow spell of the machine hits all alike.
    """
    results = [[timer() for timer in timers] for _ in range(rounds)]
    return [min(column) for column in zip(*results, strict=True)]


def navsim(*words: object) -> tuple[float, Any]:
    """The seconds that a command takes, and its JSON. Its results go to a folder that is then removed."""
    with tempfile.TemporaryDirectory() as folder:
        began_s = time.monotonic()
        done = subprocess.run(
            [*NAVSIM, *map(str, words), "--json", "--out", folder], capture_output=True, text=True
        )
        if done.returncode > 1:
            sys.exit(done.stderr)
        return time.monotonic() - began_s, json.loads(done.stdout)
