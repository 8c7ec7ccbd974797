"""A worker of the local pool: pickled calls in on stdin, results out on stdout. It ends with its input."""

import importlib
import os
import pickle
import queue
import sys
import threading

from protocols import log, startup
from protocols.lifetime import take_stdin
from sim.studies.calls import attempt


def _listen(pipe: int, calls: "queue.SimpleQueue[bytes]") -> None:
    """In a thread, so that the parent's death is noticed in the middle of a run."""
    try:
        source = os.fdopen(pipe, "rb")
        while True:
            calls.put(pickle.load(source))
    finally:
        os._exit(0)


def main() -> None:
    startup.tune()
    results = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(take_stdin(), calls), daemon=True).start()
    log.configure("worker")
    importlib.import_module("sim.studies.flights").load_cached_kernels()
    while True:
        result = attempt(pickle.loads(calls.get()))
        try:
            pickle.dump(result, results)
            results.flush()
        except BrokenPipeError:
            os._exit(0)


if __name__ == "__main__":
    main()
