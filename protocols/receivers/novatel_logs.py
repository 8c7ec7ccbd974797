"""An epoch as NovAtel's logs, in ASCII, abbreviated ASCII or binary. Time tags are whole milliseconds."""

import math
import struct
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from protocols import gpstime
from protocols.gpstime import MILLISECOND
from protocols.messages import Fix
from protocols.receivers import geometry
from protocols.receivers.epoch import Epoch
from protocols.receivers.framing import NOVATEL_SYNC, novatel_crc
from protocols.receivers.geometry import Triple

MIN_SIGMA = 1e-4  # the smallest that ASCII does not round to zero

HEADER = struct.Struct("<3sBHBBHHBBHIIHH")
RESPONSE_BIT = 0x80
STATUSES = {"SOL_COMPUTED": 0, "INSUFFICIENT_OBS": 1}
TYPES = {"NONE": 0, "DOPPLER_VELOCITY": 8, "SINGLE": 16}
CLOCKS = {"UNKNOWN": 20, "APPROXIMATE": 60, "COARSESTEERING": 120, "FINESTEERING": 180}
_COM1 = 0x20
_NO_SOLUTION_FLAG = 0x0008_0000
_ZERO = (0.0, 0.0, 0.0)

Form = Literal["A", "B", ""]
"""What follows a log's name: ASCII, binary or abbreviated ASCII."""
Field = tuple[bytes, str]
"""In binary and in ASCII."""


def _numbers(code: str, style: str, *values: float) -> list[Field]:
    return [(struct.pack(f"<{code}", value), format(value, style)) for value in values]


def _enum(name: str, code: int) -> Field:
    return struct.pack("<I", code), name


def _text(size: int, text: str = "") -> Field:
    return text.encode().ljust(size, b"\0"), f'"{text}"'


def _status(solved: object, kind: str) -> list[Field]:
    status, kind = ("SOL_COMPUTED", kind) if solved else ("INSUFFICIENT_OBS", "NONE")
    return [_enum(status, STATUSES[status]), _enum(kind, TYPES[kind])]


def _sigmas(sigmas: Triple | None) -> list[Field]:
    return _numbers("f", ".4f", *([max(sigma, MIN_SIGMA) for sigma in sigmas] if sigmas else _ZERO))


def _signals(fix: Fix | None, reserved_style: str) -> list[Field]:
    """How a position log ends: the ages, the satellites, and flags that say GPS L1."""
    counts = _numbers("B", "d", *[(fix and fix.satellites) or 0] * 3, 0) + _numbers("B", reserved_style, 0)
    return _numbers("f", ".3f", 0, 0) + counts + _numbers("B", "02x", 0, 0, 1)


def _xyz(epoch: Epoch) -> list[Field]:
    fix = epoch.fix
    velocity = fix and fix.velocity_mps
    return [
        *_status(fix, "SINGLE"),
        *_numbers("d", ".4f", *(fix.position_m if fix else _ZERO)),
        *_sigmas(fix.position_sigma_m if fix else None),
        *_status(velocity, "DOPPLER_VELOCITY"),
        *_numbers("d", ".4f", *(velocity or _ZERO)),
        *_sigmas(fix.velocity_sigma_mps if fix and velocity else None),
        _text(4),
        *_numbers("f", ".3f", fix.velocity_latency_s if fix else 0),
        *_signals(fix, "d"),
    ]


def _position(epoch: Epoch) -> list[Field]:
    """The height is above the ellipsoid, with an undulation of zero."""
    fix = epoch.fix
    latitude, longitude, height_m = geometry.to_geodetic(fix.position_m) if fix else _ZERO
    axes, sigmas = geometry.north_east_down(latitude, longitude), fix.position_sigma_m if fix else None
    return [
        *_status(fix, "SINGLE"),
        *_numbers("d", ".11f", latitude, longitude),
        *_numbers("d", ".4f", height_m),
        *_numbers("f", ".4f", 0),
        _enum("WGS84", 61),
        *_sigmas(sigmas and geometry.rotate_sigmas(axes, sigmas)),
        _text(4),
        *_signals(fix, "02x"),
    ]


def _velocity(epoch: Epoch) -> list[Field]:
    fix, (north, east, down) = epoch.fix, _ZERO
    if fix and fix.velocity_mps:
        axes = geometry.north_east_down(*geometry.to_geodetic(fix.position_m)[:2])
        north, east, down = geometry.rotate(axes, fix.velocity_mps)
    return [
        *_status(fix and fix.velocity_mps, "DOPPLER_VELOCITY"),
        *_numbers("f", ".3f", fix.velocity_latency_s if fix else 0, 0),
        *_numbers("d", ".4f", math.hypot(north, east)),
        *_numbers("d", ".6f", math.degrees(math.atan2(east, north)) % 360),
        *_numbers("d", ".4f", 0.0 - down),
        *_numbers("i", "d", 0),
    ]


def _dops(epoch: Epoch) -> list[Field]:
    view = epoch.view
    dops = (view.gdop, view.pdop, view.hdop, math.hypot(view.hdop, view.tdop), view.tdop) if view else None
    prns = [one.prn for one in epoch.satellites]
    cutoff = _numbers("f", ".1f", 0)
    return _numbers("f", ".4f", *(dops or [9999] * 5)) + cutoff + _numbers("I", "d", len(prns), *prns)


def _time(epoch: Epoch) -> list[Field]:
    day, hour, minute, of_minute_ns = gpstime.to_calendar(epoch.time_ns, "UTC")
    return [
        _enum("VALID", 0) if epoch.fix else _enum("INVALID", 3),
        *_numbers("d", ".9f", 0, 0),
        *_numbers("d", ".11f", -gpstime.leap_seconds(epoch.time_ns)),
        *_numbers("I", "d", day.year),
        *_numbers("B", "d", day.month, day.day, hour, minute),
        *_numbers("I", "d", of_minute_ns // MILLISECOND),
        _enum("VALID", 1),
    ]


def _version(_: Epoch) -> list[Field]:
    names = ("GSNRNNCBN", "NAVSIM0000001", "OEM719-1.00", "OM7MR0810RN0000", "OM7BR0100RBG000")
    built = _text(12, "2021/Jan/01"), _text(12, "00:00:00")
    return [*_numbers("I", "d", 1), _enum("GPSCARD", 1), *(_text(16, name) for name in names), *built]


def _receiver_status(epoch: Epoch) -> list[Field]:
    words = _numbers("I", "08x", 0 if epoch.fix else _NO_SOLUTION_FLAG, *[0] * 19)
    return _numbers("I", "08x", 0) + _numbers("I", "d", 5) + words


class Log(NamedTuple):
    number: int
    definition_crc: int
    fields: Callable[[Epoch], list[Field]]


LOGS = {
    "BESTXYZ": Log(241, 0x44CF, _xyz),
    "BESTPOS": Log(42, 0xCDBA, _position),
    "BESTVEL": Log(99, 0x10A2, _velocity),
    "PSRXYZ": Log(243, 0xC94C, _xyz),
    "PSRPOS": Log(47, 0x28FF, _position),
    "PSRVEL": Log(100, 0x0DD6, _velocity),
    "PSRDOP": Log(174, 0x1779, _dops),
    "TIME": Log(101, 0x9924, _time),
    "VERSION": Log(37, 0x3681, _version),
    "RXSTATUS": Log(93, 0x2AE1, _receiver_status),
}


def _header(name: str, time_ns: int, clock: str, reserved: int) -> Iterable[str]:
    week, of_week_ns = gpstime.to_week(time_ns)
    seconds, milliseconds = divmod(of_week_ns // MILLISECOND, 1000)
    return f"{name} COM1 0 50.0 {clock} {week} {seconds}.{milliseconds:03d} 00000000 {reserved:04x} 0".split()


def ascii_frame(name: str, time_ns: int, clock: str, body: str, reserved: int = 0) -> bytes:
    """A log or a response with its header, its checksum and its line end."""
    text = f"{','.join(_header(name, time_ns, clock, reserved))};{body}"
    return f"#{text}*{novatel_crc(text.encode()):08x}\r\n".encode()


def binary_frame(number: int, time_ns: int, clock: str, body: bytes, reserved: int, form: int = 0) -> bytes:
    week, of_week_ns = gpstime.to_week(time_ns)
    routing = (NOVATEL_SYNC, HEADER.size, number, form, _COM1, len(body), 0, 100)
    data = HEADER.pack(*routing, CLOCKS[clock], week, of_week_ns // MILLISECOND, 0, reserved, 0) + body
    return data + novatel_crc(data).to_bytes(4, "little")


def clock_status(epoch: Epoch) -> str:
    return "FINESTEERING" if epoch.fix else "COARSESTEERING" if epoch.time_ns else "UNKNOWN"


def encode(name: str, form: Form, epoch: Epoch) -> bytes:
    """One of `LOGS`."""
    time_ns, fix, log = geometry.nearest_millisecond(epoch.time_ns), epoch.fix, LOGS[name]
    fix = fix and geometry.moved(fix, time_ns, round(fix.velocity_latency_s, 3))
    packed, texts = zip(*log.fields(epoch._replace(time_ns=time_ns, fix=fix)), strict=True)
    clock = clock_status(epoch)
    if form == "B":
        return binary_frame(log.number, time_ns, clock, b"".join(packed), log.definition_crc)
    if form == "A":
        return ascii_frame(f"{name}A", time_ns, clock, ",".join(texts), log.definition_crc)
    header = " ".join(_header(name, time_ns, clock, log.definition_crc))
    return f"<{header}\r\n<     {' '.join(texts)}\r\n".encode()
