"""Numbering and stamping what a process sends."""

import mmap
from collections.abc import Iterable
from pathlib import Path
from time import perf_counter_ns

from protocols import codec
from protocols.messages import MESSAGE_TYPES, Message

UNNUMBERED = ("hello", "welcome", "tick", "done", "bye", "status")
STREAMS = tuple(name for name in MESSAGE_TYPES if name not in UNNUMBERED)
_INDEX = {name: at for at, name in enumerate(STREAMS)}
_BYTES = 8 * len(STREAMS)


def shared_counters(path: Path | None, size_bytes: int) -> "memoryview[int]":
    """64-bit counters. In a file they are mapped, so they survive SIGKILL and cost no system call."""
    if path is None:
        return memoryview(bytearray(size_bytes)).cast("q")
    if not path.exists():
        path.write_bytes(bytes(size_bytes))
    with path.open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), size_bytes)).cast("q")


class Outbox:
    """With a `ledger` file, a restarted process goes on numbering where the last one stopped."""

    def __init__(self, ledger: Path | None = None) -> None:
        self._next = shared_counters(ledger, _BYTES)

    def stamp(self, message: Message) -> bytes:
        """Give a message its number and the time, and encode it."""
        fields, at = message.__dict__, _INDEX[message.type]
        fields["seq"], fields["sent_ns"] = self._next[at], perf_counter_ns()
        self._next[at] += 1
        return codec.encode(message)

    def stamp_all(self, messages: Iterable[Message]) -> list[bytes]:
        return [self.stamp(message) for message in messages]

    @property
    def sent(self) -> dict[str, int]:
        return {name: count for name, count in zip(STREAMS, self._next, strict=True) if count}
