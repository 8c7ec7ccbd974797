"""Running calls on a Dask cluster. Calls carry their data, so a lost worker loses nothing but time."""

import time
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from itertools import islice
from typing import Any

from protocols.errors import InputError, ProcessError
from sim.studies.calls import Call, Failure, attempt

CONNECT_S = 10.0
WITHOUT_WORKERS_S = 60.0
POLL_S = 2.0
AHEAD = 4
"""Calls submitted for each thread of the cluster."""
_RESUME = "run the same command with the same --out to go on"


def _on_worker(wanted: str, call: Call) -> Any:
    if (found := version("navsim")) != wanted:
        return Failure(f"a worker has navsim {found}: install {wanted} on it", ProcessError.exit_status)
    return attempt(call)


class ClusterPool:
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'navsim[cluster]'") from None
        self._dask, self._address = distributed, address
        if not address.strip():
            raise InputError("--scheduler is empty: give an address such as tcp://10.0.0.5:8786")
        try:
            self._client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"--scheduler {address}: {error}; give the address that `dask scheduler` prints"
            ) from None

    def _threads(self) -> int:
        """How many the cluster has, once it has any."""
        deadline_s = time.monotonic() + WITHOUT_WORKERS_S
        while time.monotonic() < deadline_s:
            try:
                if self._client.status != "running":
                    raise OSError
                if threads := sum(self._client.nthreads().values()):
                    return int(threads)
            except (OSError, RuntimeError, AttributeError):
                raise ProcessError(f"lost the scheduler at {self._address}: {_RESUME}") from None
            time.sleep(POLL_S / 10)
        raise ProcessError(
            f"{self._address} has had no workers for {WITHOUT_WORKERS_S:.0f} s: start some, then {_RESUME}"
        )

    def _result(self, future: Any) -> Any:
        try:
            return future.result()
        except Exception as error:
            self._threads()
            return Failure(f"on the cluster, {type(error).__name__}: {error}", ProcessError.exit_status)

    def map(self, calls: Sequence[Call]) -> Iterator[tuple[int, Any]]:
        waiting, left, ours = enumerate(calls), len(calls), version("navsim")
        running: dict[Any, int] = {}
        while left:
            for index, call in islice(waiting, max(AHEAD * self._threads() - len(running), 0)):
                running[self._client.submit(_on_worker, ours, call, pure=False)] = index
            try:
                with self._client.as_current():
                    self._dask.wait(list(running), timeout=POLL_S, return_when="FIRST_COMPLETED")
            except Exception:  # a timeout, or a cancellation that the futures themselves tell of
                self._threads()
            for future in [future for future in running if future.done()]:
                left -= 1
                yield running.pop(future), self._result(future)

    def close(self) -> None:
        self._client.close()
