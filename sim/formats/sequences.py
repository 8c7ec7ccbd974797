"""Sequences that make their items when asked, so that a long file is never held as objects."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar, overload

import numpy as np

from navsvc.dynamics.arrays import Times
from protocols.messages import Message

T = TypeVar("T")
M = TypeVar("M", bound=Message)
_BLOCK = 256


class Reread(Sequence[T]):
    """Items that are read again from their start at each use, so only the first are quick to index."""

    def __init__(self, read: Callable[[], Iterator[T]], count: int) -> None:
        self._read, self._count = read, count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[T]:
        return self._read()

    def __getitem__(self, at: Any) -> Any:
        return list(self)[at] if isinstance(at, slice) else next(islice(self, range(len(self))[at], None))


class Packed(Sequence[M]):
    """Messages in order of time, which `make` builds from the rows of some arrays."""

    def __init__(self, times_ns: Times, rows: Times, make: Callable[[Times], Iterable[M]]) -> None:
        if (times_ns[1:] < times_ns[:-1]).any():
            order = np.argsort(times_ns, kind="stable")
            times_ns, rows = times_ns[order], rows[order]
        self.times_ns, self._rows, self._make = times_ns, rows, make

    @staticmethod
    def of(messages: Sequence[M]) -> "Packed[M]":
        if isinstance(messages, Packed):
            return messages
        times_ns = np.array([message.time_ns for message in messages], dtype=np.int64)
        return Packed(times_ns, np.arange(len(messages)), lambda rows: [messages[at] for at in rows])

    def since(self, time_ns: int) -> "Packed[M]":
        return self[int(self.times_ns.searchsorted(time_ns)) :]

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[M]:
        for at in range(0, len(self), _BLOCK):
            yield from self._make(self._rows[at : at + _BLOCK])

    @overload
    def __getitem__(self, at: int) -> M: ...

    @overload
    def __getitem__(self, at: slice | Times) -> "Packed[M]": ...

    def __getitem__(self, at: int | slice | Times) -> "M | Packed[M]":
        if isinstance(at, slice | np.ndarray):
            return Packed(self.times_ns[at], self._rows[at], self._make)
        return next(iter(self._make(self._rows[[at]])))
