"""Fixes to and from the bytes of a receiver's serial line or log."""

from collections import Counter, deque
from collections.abc import Collection, Iterator
from functools import partial
from typing import NamedTuple

from protocols.errors import InputError
from protocols.messages import Fix
from protocols.receivers import nmea, novatel, novatel_logs, ubx
from protocols.receivers.epoch import Epoch
from protocols.receivers.framing import Frame, Framer
from protocols.receivers.framing import Protocol as Protocol
from protocols.receivers.reader import Context, Reader

SAME_EPOCH_NS = 5_000_000  # between protocols: NMEA is often rounded to 10 ms
REMEMBERED_EPOCHS = 8
SLICE_BYTES = 65_536
SNIFFED_BYTES = 65_536

PROTOCOLS: tuple[Protocol, ...] = ("nmea", "ubx", "novatel-ascii", "novatel-binary")
"""From the poorest to the richest."""
_READERS: dict[Protocol, type[Reader]] = {
    "nmea": nmea.NmeaReader,
    "ubx": ubx.UbxReader,
    "novatel-ascii": novatel.NovatelReader,
    "novatel-binary": novatel.NovatelReader,
}


def _check(protocol: Protocol) -> None:
    if protocol not in PROTOCOLS:
        raise InputError(f"{protocol!r} is not a receiver protocol: use one of {', '.join(PROTOCOLS)}")


def encode_epoch(protocol: Protocol, epoch: Epoch) -> bytes:
    """One epoch's frames. Raises InputError for a fix beyond the range of UBX's integers."""
    _check(protocol)
    if protocol == "ubx":
        return ubx.encode_epoch(epoch)
    if protocol == "nmea":
        return nmea.encode_epoch(epoch)
    return novatel_logs.encode("BESTXYZ", "B" if protocol == "novatel-binary" else "A", epoch)


def encode_fix(protocol: Protocol, fix: Fix) -> bytes:
    return encode_epoch(protocol, Epoch(fix.time_ns, fix))


def encode_no_fix(protocol: Protocol, time_ns: int) -> bytes:
    """What a receiver sends for an epoch while it is still acquiring."""
    return encode_epoch(protocol, Epoch(time_ns))


def _first_frames(data: bytes, unchecked: Collection[Protocol] = ()) -> Iterator[Frame]:
    framer = Framer(Counter(), unchecked)
    for start in range(0, min(len(data), SNIFFED_BYTES), SLICE_BYTES):
        yield from framer.feed(data[start : start + SLICE_BYTES])


def unchecked_protocols(data: bytes) -> list[Protocol]:
    """Those that a file with this start may hold without checksums: NMEA only if it has none at all."""
    has_nmea = any(frame.protocol == "nmea" for frame in _first_frames(data))
    return ["novatel-ascii"] if has_nmea else ["novatel-ascii", "nmea"]


def looks_like_receiver_log(data: bytes) -> bool:
    """Whether the start of a file holds a frame of any message."""
    return any(_first_frames(data, PROTOCOLS))


class _Offer(NamedTuple):
    rank: int
    fix: Fix

    def shares_epoch(self, other: "_Offer") -> bool:
        apart_ns = abs(self.fix.time_ns - other.fix.time_ns)
        return apart_ns <= (0 if self.rank == other.rank else SAME_EPOCH_NS)


class Decoder:
    """Bytes in, in pieces of any size; fixes out, one for each epoch. No bytes make it raise.

    In a mixed stream a fix waits for a richer one only if the epoch before had a richer one.
    `near_ns` settles 10-bit weeks, two-digit years and a GGA that never gets a date. `era_ns` settles
    only the first two, and week rollovers. `unchecked` is as for a `Framer`.
    """

    def __init__(
        self,
        protocol: Protocol | None = None,
        near_ns: int | None = None,
        *,
        era_ns: int | None = None,
        unchecked: Collection[Protocol] = (),
    ) -> None:
        if protocol is not None:
            _check(protocol)
        self.protocol = protocol
        """The one asked for, else that of the latest fix, else that of the first good frame."""
        self.context = Context(near_ns, era_ns=era_ns)
        self.skipped = self.context.skipped
        """What gave no fix, by reason. The caller may clear it."""
        self._framer = Framer(self.skipped, unchecked)
        self._readers = {
            name: _READERS[name](self.context, partial(self._offer, rank))
            for rank, name in enumerate(PROTOCOLS)
            if protocol in (None, name)
        }
        self._best: _Offer | None = None  # of the current epoch
        self._held = False
        self._expected_rank = 0
        self._released: deque[_Offer] = deque(maxlen=REMEMBERED_EPOCHS)
        self._ready: list[Fix] = []

    @property
    def buffered_bytes(self) -> int:
        return self._framer.buffered_bytes

    def feed(self, data: bytes, arrival_ns: int = 0) -> list[Fix]:
        """The fixes that `data` completes. Each one's `sent_ns` is the `arrival_ns` of its first byte."""
        for start in range(0, len(data), SLICE_BYTES):
            for frame in self._framer.feed(data[start : start + SLICE_BYTES], arrival_ns):
                self.protocol = self.protocol or frame.protocol
                if frame.protocol not in self._readers:
                    self.skipped["other_protocol"] += 1
                    continue
                try:
                    self._readers[frame.protocol].read(frame)
                except ValueError:
                    self.skipped["malformed"] += 1
        if self._best and self._best.rank >= self._expected_rank:
            self._release()
        ready, self._ready = self._ready, []
        return ready

    def finish(self) -> list[Fix]:
        """What was still waiting when the stream ended or broke. Feeding may go on afterwards."""
        self._framer.finish()
        for reader in reversed(self._readers.values()):
            reader.close_epoch()
        self._release()
        ready, self._ready = self._ready, []
        return ready

    def _offer(self, rank: int, fix: Fix) -> None:
        offer = _Offer(rank, fix)
        if self._best and offer.shares_epoch(self._best):
            self.skipped["duplicate"] += 1
            if rank > self._best.rank:
                self._best = offer
        elif any(map(offer.shares_epoch, self._released)):
            self.skipped["duplicate"] += 1
        else:
            self._release()
            self._expected_rank = self._best.rank if self._best else 0
            self._best, self._held = offer, True
            self.context.latest_ns = fix.time_ns

    def _release(self) -> None:
        if self._best and self._held:
            self._held = False
            self._released.append(self._best)
            self._ready.append(self._best.fix)
            self.protocol = PROTOCOLS[self._best.rank]
