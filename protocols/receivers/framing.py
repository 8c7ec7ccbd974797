"""Finds checksummed frames in a byte stream that may be split, cut short or corrupted anywhere.

Every sync byte opens a candidate. One that is still short of bytes waits without holding up those
after it, and is abandoned when a later one proves good: a corrupt length delays nothing.
"""

import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection
from enum import Enum, auto
from functools import reduce
from itertools import accumulate
from operator import xor
from typing import Literal, NamedTuple

MAX_FRAME_BYTES = 4096
NOVATEL_SYNC = b"\xaa\x44\x12"
NOVATEL_HEADER_BYTES = 28
UBX_SYNC = b"\xb5\x62"

Protocol = Literal["novatel-ascii", "novatel-binary", "ubx", "nmea"]

_SYNC = re.compile(rb"[#$<\xaa\xb5]")
_ABBREVIATED = re.compile(rb"<[A-Z]{4,12} [ -;=-~]{30,120}[\r\n]+[ -;=-~]{0,40}< +[ -;=-~]{20,600}(?=[\r\n])")
_ABBREVIATED_START = re.compile(rb"<(?:[A-Z]{0,12}|[A-Z]{4,12} [\r\n -~]{0,800})\Z")
_BARE_NMEA = re.compile(rb"\$[A-Z]{5},[ -#%-)+-~]{10,120}(?=[\r\n])")
_NOVATEL_TEXT = re.compile(rb"#([^#*\x00-\x1f\x7f-\xff]{0,%d})(?:\*([0-9a-fA-F]{0,8}))?" % MAX_FRAME_BYTES)
_NMEA_TEXT = re.compile(rb"\$([^#$*\x00-\x1f\x7f-\xff]{0,%d})(?:\*([0-9a-fA-F]{0,2}))?" % MAX_FRAME_BYTES)
_TEXT_NAME = re.compile(rb"[A-Z][A-Z0-9_]{2,}(,|$)")


class Frame(NamedTuple):
    protocol: Protocol
    data: bytes
    """From the sync to the end of the checksum."""
    arrival_ns: int


class _Miss(Enum):
    SHORT = auto()
    NOISE = auto()
    CHECKSUM = auto()


def novatel_crc(data: bytes | bytearray) -> int:
    """CRC-32 with a zero start and no final XOR."""
    return zlib.crc32(data, 0xFFFFFFFF) ^ 0xFFFFFFFF


def ubx_checksum(data: bytes | bytearray) -> bytes:
    return bytes([sum(data) & 0xFF, sum(accumulate(data)) & 0xFF])


def nmea_checksum(data: bytes) -> int:
    return reduce(xor, data, 0)


def _text(match: re.Match[bytes] | None, digits: int, checksum: Callable[[bytes], int]) -> int | _Miss:
    assert match is not None  # the sync byte alone matches
    body, written = match[1], match[2] or b""
    if len(written) < digits and match.end() == len(match.string):
        return _Miss.SHORT
    if not written or not _TEXT_NAME.match(body):
        return _Miss.NOISE
    return match.end() if len(written) == digits and int(written, 16) == checksum(body) else _Miss.CHECKSUM


def _novatel_ascii(buffer: bytearray, start: int) -> int | _Miss:
    return _text(_NOVATEL_TEXT.match(buffer, start), 8, novatel_crc)


def _nmea(buffer: bytearray, start: int) -> int | _Miss:
    return _text(_NMEA_TEXT.match(buffer, start), 2, nmea_checksum)


def _abbreviated(buffer: bytearray, start: int) -> int | _Miss:
    """NovAtel's header line and a line of fields, each behind a "<"."""
    if match := _ABBREVIATED.match(buffer, start):
        return match.end()
    return _Miss.SHORT if _ABBREVIATED_START.match(buffer, start) else _Miss.NOISE


def _bare_nmea(buffer: bytearray, start: int) -> int | _Miss:
    return match.end() if (match := _BARE_NMEA.match(buffer, start)) else _nmea(buffer, start)


def _novatel_binary(buffer: bytearray, start: int) -> int | _Miss:
    head = buffer[start : start + 10]
    if not NOVATEL_SYNC.startswith(head[:3]):
        return _Miss.NOISE
    if len(head) < 10:
        return _Miss.SHORT
    end = start + head[3] + int.from_bytes(head[8:], "little") + 4
    if head[3] < NOVATEL_HEADER_BYTES or end - start > MAX_FRAME_BYTES:
        return _Miss.NOISE
    if end > len(buffer):
        return _Miss.SHORT
    return end if novatel_crc(buffer[start:end]) == 0 else _Miss.CHECKSUM


def _ubx(buffer: bytearray, start: int) -> int | _Miss:
    head = buffer[start : start + 6]
    if not UBX_SYNC.startswith(head[:2]):
        return _Miss.NOISE
    if len(head) < 6:
        return _Miss.SHORT
    end = start + int.from_bytes(head[4:], "little") + 8
    if head[2] == 0 or end - start > MAX_FRAME_BYTES:  # class 0: zeros would pass the checksum
        return _Miss.NOISE
    if end > len(buffer):
        return _Miss.SHORT
    return end if ubx_checksum(buffer[start + 2 : end - 2]) == buffer[end - 2 : end] else _Miss.CHECKSUM


_Finders = dict[int, tuple[Protocol, Callable[[bytearray, int], int | _Miss]]]
_UNCHECKED_FINDERS: _Finders = {ord("<"): ("novatel-ascii", _abbreviated), ord("$"): ("nmea", _bare_nmea)}
_FINDERS: _Finders = {
    ord("#"): ("novatel-ascii", _novatel_ascii),
    ord("$"): ("nmea", _nmea),
    NOVATEL_SYNC[0]: ("novatel-binary", _novatel_binary),
    UBX_SYNC[0]: ("ubx", _ubx),
}


class Framer:
    """Holds at most one frame's worth of bytes between calls.

    It also finds the frames of the protocols in `unchecked` that have no checksum, where any damage passes.
    """

    def __init__(self, skipped: Counter[str], unchecked: Collection[Protocol] = ()) -> None:
        self._skipped, self._finders = skipped, dict(_FINDERS)
        self._finders |= {sync: pair for sync, pair in _UNCHECKED_FINDERS.items() if pair[0] in unchecked}
        self._buffer = bytearray()
        self._waiting: list[tuple[int, int]] = []  # where each short candidate starts, and when it came

    @property
    def buffered_bytes(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes, arrival_ns: int = 0) -> list[Frame]:
        buffer, used = self._buffer, 0
        buffer += data
        fresh = [(sync.start(), arrival_ns) for sync in _SYNC.finditer(buffer, len(buffer) - len(data))]
        frames: list[Frame] = []
        waiting: list[tuple[int, int]] = []
        for start, came_ns in self._waiting + fresh:
            if start < used or buffer[start] not in self._finders:
                continue
            protocol, find_end = self._finders[buffer[start]]
            end = find_end(buffer, start)
            if isinstance(end, int):
                self._count_noise(buffer[used:start])
                frames.append(Frame(protocol, bytes(buffer[start:end]), came_ns))
                used, waiting = end, []
            elif end is _Miss.SHORT:
                waiting.append((start, came_ns))
            elif end is _Miss.CHECKSUM:
                self._skipped["bad_checksum"] += 1
        kept = waiting[0][0] if waiting else len(buffer)
        self._count_noise(buffer[used:kept])
        del buffer[:kept]
        self._waiting = [(start - kept, came_ns) for start, came_ns in waiting]
        return frames

    def finish(self) -> None:
        """Give up on a frame that the stream ended within."""
        self._count_noise(self._buffer)
        self._buffer, self._waiting = bytearray(), []

    def _count_noise(self, gap: bytearray) -> None:
        if size := len(gap) - gap.count(b"\r") - gap.count(b"\n"):
            self._skipped["noise_bytes"] += size
