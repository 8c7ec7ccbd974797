"""NovAtel's BESTXYZ log (message 241), in ASCII and in binary. Its time tag is in milliseconds."""

import struct
from typing import NamedTuple

from protocols import gpstime
from protocols.gpstime import MILLISECOND
from protocols.messages import Fix
from protocols.receivers.epoch import Epoch
from protocols.receivers.framing import Frame
from protocols.receivers.geometry import Triple
from protocols.receivers.novatel_logs import CLOCKS, HEADER, LOGS, RESPONSE_BIT, STATUSES, TYPES, encode
from protocols.receivers.reader import Reader, nanoseconds, reported

BESTXYZ_ID = LOGS["BESTXYZ"].number

_BODY = struct.Struct("<II3d3fII3d3f4s3f8B")
_UNSET_CLOCKS = ("UNKNOWN", "APPROXIMATE")  # times that do not come from the satellites


class _Part(NamedTuple):
    """The position half or the velocity half of a log."""

    status: str
    kind: str
    vector: Triple
    sigmas: Triple


class _Log(NamedTuple):
    time_ns: int
    clock: str
    position: _Part
    velocity: _Part
    latency_s: float
    satellites: int


def encode_fix(fix: Fix, binary: bool) -> bytes:
    return encode("BESTXYZ", "B" if binary else "A", Epoch(fix.time_ns, fix))


def encode_no_fix(time_ns: int, binary: bool) -> bytes:
    return encode("BESTXYZ", "B" if binary else "A", Epoch(time_ns))


def _name(codes: dict[str, int], code: int) -> str:
    return next((name for name, known in codes.items() if known == code), "OTHER")


class NovatelReader(Reader):
    def read(self, frame: Frame) -> None:
        log = (self._from_binary if frame.protocol == "novatel-binary" else self._from_ascii)(frame.data)
        if log is None:
            self.skipped["other_message"] += 1
            return
        position, velocity = (
            part if part.status == "SOL_COMPUTED" and part.kind != "NONE" else None
            for part in (log.position, log.velocity)
        )
        if position is None:
            self.skipped["no_fix"] += 1
        elif log.clock in _UNSET_CLOCKS:
            self.skipped["no_time"] += 1
        else:
            fix = Fix(
                time_ns=log.time_ns,
                sent_ns=frame.arrival_ns,
                position_m=position.vector,
                position_sigma_m=reported(position.sigmas),
                velocity_mps=velocity.vector if velocity else None,
                velocity_sigma_mps=reported(velocity.sigmas) if velocity else None,
                velocity_latency_s=log.latency_s if velocity else 0.0,
                satellites=log.satellites or None,
            )
            self.emit(fix)

    def _time(self, week: int, of_week_ns: int) -> int:
        if not 0 <= week <= 0xFFFF or of_week_ns > gpstime.WEEK:
            raise ValueError("not a GPS time")
        return gpstime.from_week(self.context.full_week(week), of_week_ns)

    def _from_ascii(self, data: bytes) -> _Log | None:
        if not data.startswith(b"#BESTXYZA,"):
            return None
        header, body = (half.split(",") for half in data[1:-9].decode().split(";", 1))
        if len(header) != 10 or len(body) < 28:
            raise ValueError("fields are missing")
        parts = []
        for status, kind, *numbers in (body[:8], body[8:16]):
            x, y, z, sx, sy, sz = map(float, numbers)
            parts.append(_Part(status, kind, (x, y, z), (sx, sy, sz)))
        time_ns = self._time(int(header[5]), nanoseconds(header[6]))
        # Counted from the end, because the station's name may hold a comma.
        return _Log(time_ns, header[4], parts[0], parts[1], float(body[-11]), int(body[-7]))

    def _from_binary(self, data: bytes) -> _Log | None:
        _, header_size, message, form, _, size, _, _, clock, week, of_week_ms, *_ = HEADER.unpack_from(data)
        if message != BESTXYZ_ID or form & RESPONSE_BIT:
            return None
        if size < _BODY.size:
            raise ValueError("fields are missing")
        body = _BODY.unpack_from(data, header_size)
        position, velocity = (
            _Part(_name(STATUSES, half[0]), _name(TYPES, half[1]), half[2:5], half[5:8])
            for half in (body[:8], body[8:16])
        )
        time_ns = self._time(week, of_week_ms * MILLISECOND)
        return _Log(time_ns, _name(CLOCKS, clock), position, velocity, round(body[17], 6), body[21])
