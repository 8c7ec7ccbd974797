"""Splits what a driver sends to a receiver into text lines and binary frames, which may be interleaved."""

import re
from collections.abc import Callable
from typing import NamedTuple

from protocols.receivers.framing import MAX_FRAME_BYTES, NOVATEL_SYNC, UBX_SYNC, novatel_crc, ubx_checksum

MAX_LINE_BYTES = 256

_MARK = re.compile(rb"[\r\n\xaa\xb5\xd3]")
_UP_TO_BINARY = re.compile(rb"^.*[^\t -~]", re.DOTALL)


def _crc24q(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte << 16
        for _ in range(8):
            crc = crc << 1 ^ (0x1864CFB if crc & 0x800000 else 0)
    return crc


class _Framing(NamedTuple):
    sync: bytes
    head_bytes: int
    size: Callable[[bytes], int]
    is_good: Callable[[bytes], bool]


_FRAMINGS = {
    UBX_SYNC[0]: _Framing(
        UBX_SYNC,
        6,
        lambda head: head[4] + (head[5] << 8) + 8,
        lambda all_: ubx_checksum(all_[2:-2]) == all_[-2:],
    ),
    NOVATEL_SYNC[0]: _Framing(
        NOVATEL_SYNC,
        10,
        lambda head: max(head[3], 10) + head[8] + (head[9] << 8) + 4,
        lambda all_: not novatel_crc(all_),
    ),
    0xD3: _Framing(
        b"\xd3", 3, lambda head: (head[1] << 8) + head[2] + 6, lambda all_: not _crc24q(all_)
    ),  # RTCM 3
}


class CommandSplitter:
    """Gives each line as text without its end, and each good UBX, NovAtel or RTCM frame as bytes."""

    def __init__(self) -> None:
        self._line, self._unread, self._after_return = b"", b"", False

    def feed(self, data: bytes, finish: bool = False) -> list[str | bytes]:
        """With `finish`, a frame that is still short is taken for noise."""
        data, at, found = self._unread + data, 0, list[str | bytes]()
        while mark := _MARK.search(data, at):
            self._extend(data[at : mark.start()])
            at = mark.start()
            if data[at] in b"\r\n":
                found += self._end_line(mark[0])
                at += 1
                continue
            framing = _FRAMINGS[data[at]]
            head = data[at : at + framing.head_bytes]
            size = framing.size(head) if len(head) == framing.head_bytes else framing.head_bytes
            is_frame = framing.sync.startswith(head[: len(framing.sync)]) and size <= MAX_FRAME_BYTES
            frame = data[at : at + size]
            if is_frame and len(frame) < size and not finish:
                self._unread = data[at:]
                return found
            if is_frame and len(frame) == size and framing.is_good(frame):
                found.append(frame)
                at += size
            elif is_frame and not re.search(
                rb"[ -~]{4}[\r\n]|\xb5b|\xaaD", frame[1:]
            ):  # damaged, hiding nothing
                at += len(frame)
            else:
                self._line, at = b"", at + 1
        self._extend(data[at:])
        self._unread = b""
        return found

    def _extend(self, text: bytes) -> None:
        """C programs often send a string's closing NUL too."""
        if text := text.replace(b"\0", b""):
            self._line = _UP_TO_BINARY.sub(b"", self._line + text)[-MAX_LINE_BYTES - 1 :]
            self._after_return = False

    def _end_line(self, end: bytes) -> list[str]:
        line, is_pair = self._line, self._after_return and end == b"\n"
        self._line, self._after_return = b"", end == b"\r"
        return [] if is_pair or len(line) > MAX_LINE_BYTES else [line.decode()]
