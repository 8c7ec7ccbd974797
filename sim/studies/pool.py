"""Running calls on all local cores: this process, and spawned workers that end when it does.

With loky or concurrent.futures, a call that kills its worker fails all the others, a killed parent leaves a
warning of leaked semaphores, and Ctrl-C makes a starting worker print a traceback. concurrent.futures also
needs an `if __name__` guard in the user's script.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from protocols.errors import InputError, ProcessError
from sim.studies.calls import Call, Pool, attempt

MAX_WORKERS = 256
ATTEMPTS = 2
"""A call is given up when this many workers have died of it."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker:
    """A process of sim/studies/worker.py. In a session of its own, Ctrl-C reaches it only through us."""

    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "sim.studies.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
            start_new_session=True,
        )

    def ask(self, call: Call) -> Any:
        assert self.process.stdin
        assert self.process.stdout
        self.process.stdin.write(pickle.dumps(pickle.dumps(call)))
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def end(self) -> None:
        self.process.kill()
        with contextlib.suppress(OSError, ValueError), self.process:
            pass  # closes the pipes and reaps it


_GONE = (EOFError, OSError, ValueError, pickle.UnpicklingError)


class LocalPool:
    """`size` counts this process, which works too. A thread feeds each worker once it has started up."""

    def __init__(self, size: int) -> None:
        self._waiting: deque[tuple[int, Call]] = deque()
        self._done: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._changed, self._closed = threading.Condition(), False
        self._workers = [_Worker() for _ in range(size - 1)]
        self._feeders = [
            threading.Thread(target=self._feed, args=(at,), daemon=True) for at in range(size - 1)
        ]
        for feeder in self._feeders:
            feeder.start()

    def _feed(self, at: int) -> None:
        try:
            self._workers[at].ask(int)
        except _GONE:
            return  # the others take its share
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if self._closed:
                    return
                index, call = self._waiting.popleft()
            self._done.put((index, attempt(lambda: self._ask(at, call))))  # noqa: B023

    def _ask(self, at: int, call: Call) -> Any:
        for _ in range(ATTEMPTS):
            try:
                return self._workers[at].ask(call)
            except _GONE:
                with self._changed:
                    if self._closed:
                        break
                    self._workers[at].end()
                    self._workers[at] = _Worker()
        raise ProcessError(f"{ATTEMPTS} workers died on this run: if memory ran out, lower --workers")

    def map(self, calls: Sequence[Call]) -> Iterator[tuple[int, Any]]:
        with self._changed:
            self._waiting.extend(enumerate(calls))
            # The first is ours, so that a lone call never waits for a worker to load its kernels.
            mine = self._waiting.popleft() if calls else None
            self._changed.notify_all()
        for _ in calls:
            if not mine and self._done.empty():
                with self._changed:
                    mine = self._waiting.popleft() if self._waiting else None
            yield (mine[0], attempt(mine[1])) if mine else self._done.get()
            mine = None

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for worker, feeder in zip(self._workers, self._feeders, strict=True):
            worker.process.kill()
            feeder.join()
            worker.end()


def open_pool(workers: int | None, scheduler: str | None, most: int) -> contextlib.closing[Pool]:
    """Local cores, of which no more than `most` could be kept busy, or a Dask cluster."""
    if scheduler is not None and workers is not None:
        raise InputError("--workers counts local processes, and --scheduler has its own: leave one out")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers {workers}: give a number from 1 to {MAX_WORKERS}")
    if scheduler is not None:
        from sim.studies.cluster import ClusterPool

        return contextlib.closing(ClusterPool(scheduler))
    return contextlib.closing(LocalPool(max(min(workers or cores(), most), 1)))
