"""NovAtel's BESTXYZ log (message 241), in ASCII and in binary. Its time tag is in milliseconds."""

import struct
from typing import NamedTuple

from protocols import gpstime
from protocols.gpstime import MILLISECOND
from protocols.messages import Fix
from protocols.receivers.framing import NOVATEL_SYNC, Frame, novatel_crc
from protocols.receivers.geometry import Triple, moved, nearest_millisecond
from protocols.receivers.reader import Reader, nanoseconds, reported

BESTXYZ_ID = 241
MIN_SIGMA = 1e-4  # the smallest that ASCII does not round to zero

_HEADER = struct.Struct("<3sBHBBHHBBHIIHH")
_BODY = struct.Struct("<II3d3fII3d3f4s3f8B")
_COM1 = 0x20
_RESPONSE_BIT = 0x80
_DEFINITION_CRC = 0x44CF
_ZERO = (0.0, 0.0, 0.0)

_STATUSES = {"SOL_COMPUTED": 0, "INSUFFICIENT_OBS": 1}
_TYPES = {"NONE": 0, "DOPPLER_VELOCITY": 8, "SINGLE": 16}
_UNSET_CLOCKS = {"UNKNOWN": 20, "APPROXIMATE": 60}  # times that do not come from the satellites
_CLOCKS = {**_UNSET_CLOCKS, "COARSESTEERING": 120, "FINESTEERING": 180}


class _Part(NamedTuple):
    """The position half or the velocity half of a log."""

    status: str = "INSUFFICIENT_OBS"
    kind: str = "NONE"
    vector: Triple = _ZERO
    sigmas: Triple = _ZERO


class _Log(NamedTuple):
    time_ns: int
    clock: str = "COARSESTEERING"
    position: _Part = _Part()
    velocity: _Part = _Part()
    latency_s: float = 0.0
    satellites: int = 0


def _solved(kind: str, vector: Triple, sigmas: Triple | None) -> _Part:
    x, y, z = (max(sigma, MIN_SIGMA) for sigma in sigmas) if sigmas else _ZERO
    return _Part("SOL_COMPUTED", kind, vector, (x, y, z))


def encode_fix(fix: Fix, binary: bool) -> bytes:
    fix = moved(fix, nearest_millisecond(fix.time_ns), round(fix.velocity_latency_s, 3))
    position = _solved("SINGLE", fix.position_m, fix.position_sigma_m)
    log = _Log(fix.time_ns, "FINESTEERING", position, _Part(), fix.velocity_latency_s, fix.satellites or 0)
    if fix.velocity_mps is not None:
        log = log._replace(velocity=_solved("DOPPLER_VELOCITY", fix.velocity_mps, fix.velocity_sigma_mps))
    return _binary(log) if binary else _ascii(log)


def encode_no_fix(time_ns: int, binary: bool) -> bytes:
    log = _Log(nearest_millisecond(time_ns))
    return _binary(log) if binary else _ascii(log)


def ascii_frame(name: str, time_ns: int, clock: str, body: str, reserved: int = 0) -> bytes:
    """A log or a response with its header, its checksum and its line end."""
    week, of_week_ns = gpstime.to_week(time_ns)
    seconds, milliseconds = divmod(of_week_ns // MILLISECOND, 1000)
    text = f"{name},COM1,0,50.0,{clock},{week},{seconds}.{milliseconds:03d},00000000,{reserved:04x},0;{body}"
    return f"#{text}*{novatel_crc(text.encode()):08x}\r\n".encode()


def _ascii(log: _Log) -> bytes:
    fields: list[str] = []
    for part in (log.position, log.velocity):
        fields += [part.status, part.kind, *(f"{value:.4f}" for value in part.vector + part.sigmas)]
    used = log.satellites
    fields.append(f'"",{log.latency_s:.3f},0.000,0.000,{used},{used},{used},0,0,00,00,01')
    return ascii_frame("BESTXYZA", log.time_ns, log.clock, ",".join(fields), _DEFINITION_CRC)


def _binary(log: _Log) -> bytes:
    week, of_week_ns = gpstime.to_week(log.time_ns)
    routing = (NOVATEL_SYNC, _HEADER.size, BESTXYZ_ID, 0, _COM1, _BODY.size, 0, 100)
    header = _HEADER.pack(
        *routing, _CLOCKS[log.clock], week, of_week_ns // MILLISECOND, 0, _DEFINITION_CRC, 0
    )
    values: list[float] = []
    for part in (log.position, log.velocity):
        values += [_STATUSES[part.status], _TYPES[part.kind], *part.vector, *part.sigmas]
    data = header + _BODY.pack(*values, b"", log.latency_s, 0, 0, *[log.satellites] * 3, 0, 0, 0, 0, 1)
    return data + novatel_crc(data).to_bytes(4, "little")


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
        _, header_size, message, form, _, size, _, _, clock, week, of_week_ms, *_ = _HEADER.unpack_from(data)
        if message != BESTXYZ_ID or form & _RESPONSE_BIT:
            return None
        if size < _BODY.size:
            raise ValueError("fields are missing")
        body = _BODY.unpack_from(data, header_size)
        position, velocity = (
            _Part(_name(_STATUSES, half[0]), _name(_TYPES, half[1]), half[2:5], half[5:8])
            for half in (body[:8], body[8:16])
        )
        time_ns = self._time(week, of_week_ms * MILLISECOND)
        return _Log(time_ns, _name(_CLOCKS, clock), position, velocity, round(body[17], 6), body[21])
