"""An epoch as u-blox's NAV messages."""

import math
import struct
from typing import NamedTuple

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import MILLISECOND
from protocols.messages import Fix
from protocols.receivers import geometry
from protocols.receivers.epoch import SIGNAL_DBHZ, Epoch
from protocols.receivers.framing import UBX_SYNC, ubx_checksum

MAX_INT32 = 2**31 - 1
MAX_UINT32 = 2**32 - 1

POSECEF, POSLLH, STATUS, DOP, SOL, PVT, VELECEF, VELNED, TIMEGPS, TIMEUTC, SAT, EOE = (
    bytes([1, number]) for number in (1, 2, 3, 4, 6, 7, 0x11, 0x12, 0x20, 0x21, 0x35, 0x61)
)
OF_A_FIX = (DOP, POSECEF, VELECEF, PVT, TIMEGPS, EOE)
LAYOUTS = {
    DOP: struct.Struct("<I7H"),
    POSECEF: struct.Struct("<I3iI"),
    VELECEF: struct.Struct("<I3iI"),
    STATUS: struct.Struct("<I4B2I"),
    POSLLH: struct.Struct("<I4i2I"),
    VELNED: struct.Struct("<I3i2IiII"),
    SOL: struct.Struct("<Iih2B3iI3iIHxB4x"),
    PVT: struct.Struct("<IH6BIi4B4i2I5i2IHH4x"),  # u-blox 7 stops here; later ones add 8 bytes
    TIMEGPS: struct.Struct("<IihbBI"),
    TIMEUTC: struct.Struct("<IIiH6B"),
    SAT: struct.Struct("<I2B2x"),  # then a block for each satellite
    EOE: struct.Struct("<I"),
}
"""gpsd 3.22 reports at NAV-PVT and at an epoch's first frame: another order makes it mix epochs."""
FIX_OK = 1
INVALID_LLH = 1
_SATELLITE = struct.Struct("<3BbhhI")
_LOCKED_USED_HEALTHY = 0x191F
_WEEK_AND_TIME_SET = 0b1100
_ALL_VALID = 0b111
_TIME_ACCURACY_NS = 30
_UNKNOWN_DOP = 9999


class Pvt(NamedTuple):
    itow_ms: int
    year: int
    month: int
    day: int
    hour: int
    minute: int
    second: int
    valid: int
    time_accuracy_ns: int
    nano: int
    fix_type: int = 0
    flags: int = 0
    flags2: int = 0
    satellites: int = 0
    longitude_e7: int = 0
    latitude_e7: int = 0
    height_mm: int = 0
    sea_height_mm: int = 0
    horizontal_accuracy_mm: int = MAX_UINT32
    vertical_accuracy_mm: int = MAX_UINT32
    north_mmps: int = 0
    east_mmps: int = 0
    down_mmps: int = 0
    ground_speed_mmps: int = 0
    heading_e5: int = 0
    speed_accuracy_mmps: int = MAX_UINT32
    heading_accuracy_e5: int = 0
    pdop_e2: int = 0
    flags3: int = 0


def frame(kind: bytes, payload: bytes = b"") -> bytes:
    """`kind` is the class and the id."""
    body = kind + len(payload).to_bytes(2, "little") + payload
    return UBX_SYNC + body + ubx_checksum(body)


def _accuracy(value: float) -> int:
    """Zero stays zero, for unknown; nothing else becomes it."""
    return min(max(round(value), 1), MAX_UINT32) if value else 0


def _dop(value: float | None) -> int:
    return round(min((value or 0) * 100, _UNKNOWN_DOP))


def _solved(pvt: Pvt, fix: Fix) -> tuple[Pvt, tuple[int, ...], tuple[int, ...] | None]:
    """NAV-PVT, and the values of NAV-POSECEF and of NAV-VELECEF."""
    velocity = fix.velocity_mps or (0.0, 0.0, 0.0)
    if max(map(abs, fix.position_m)) * 100 > MAX_INT32 or math.hypot(*velocity) * 1000 > MAX_INT32:
        raise InputError(
            f"the fix at {gpstime.iso(fix.time_ns)} GPS is too far or too fast for UBX, which ends at "
            "21,474 km on each axis: use novatel-ascii or novatel-binary"
        )
    latitude, longitude, height_m = geometry.to_geodetic(fix.position_m)
    axes = geometry.north_east_down(latitude, longitude)
    north, east, down = geometry.rotate(axes, velocity)
    sigmas_m = geometry.rotate_sigmas(axes, fix.position_sigma_m or (0.0, 0.0, 0.0))
    speed_sigma_mps = math.hypot(*fix.velocity_sigma_mps or ()) / math.sqrt(3)
    height_mm = round(height_m * 1000)
    fits = abs(height_mm) <= MAX_INT32
    pvt = pvt._replace(
        fix_type=3,
        flags=FIX_OK,
        satellites=fix.satellites or 0,
        longitude_e7=round(longitude * 1e7),
        latitude_e7=round(latitude * 1e7),
        height_mm=height_mm if fits else 0,
        sea_height_mm=height_mm if fits else 0,
        horizontal_accuracy_mm=_accuracy(math.hypot(*sigmas_m[:2]) * 1000),
        vertical_accuracy_mm=_accuracy(sigmas_m[2] * 1000),
        north_mmps=round(north * 1000),
        east_mmps=round(east * 1000),
        down_mmps=round(down * 1000),
        ground_speed_mmps=round(math.hypot(north, east) * 1000),
        heading_e5=round(math.degrees(math.atan2(east, north)) % 360 * 1e5),
        speed_accuracy_mmps=_accuracy(speed_sigma_mps * 1000) if fix.velocity_mps else MAX_UINT32,
        pdop_e2=_dop(fix.pdop),
        flags3=0 if fits else INVALID_LLH,
    )
    position_cm = (*(round(x * 100) for x in fix.position_m), _accuracy(math.hypot(*sigmas_m) * 100))
    velocity_cmps = (*(round(v * 100) for v in velocity), _accuracy(speed_sigma_mps * 100))
    return pvt, position_cm, velocity_cmps if fix.velocity_mps else None


def frames(epoch: Epoch, first_fix_ms: int = 0, uptime_ms: int = 0) -> dict[bytes, bytes]:
    """Each message of `LAYOUTS`, in that order. A fix without velocity has neither velocity message."""
    tag_ns = geometry.nearest_millisecond(epoch.time_ns)
    week, of_week_ns = gpstime.to_week(tag_ns)
    itow_ms, rest_ns = of_week_ns // MILLISECOND, epoch.time_ns - tag_ns
    day, hour, minute, of_minute_ns = gpstime.to_calendar(tag_ns, "UTC")
    second, nano = divmod(of_minute_ns, gpstime.SECOND)
    utc, unknown = (day.year, day.month, day.day, hour, minute, second), (0, 0, 0, MAX_UINT32)
    pvt = Pvt(itow_ms, *utc, _ALL_VALID, _TIME_ACCURACY_NS, nano + rest_ns)
    pvt, position, velocity = (
        _solved(pvt, geometry.moved(epoch.fix, epoch.time_ns, 0.0)) if epoch.fix else (pvt, unknown, unknown)
    )
    view, status = epoch.view, (pvt.fix_type, pvt.flags | _WEEK_AND_TIME_SET)
    level = view and view.hdop / math.sqrt(2)
    dops = (view.gdop, view.pdop, view.tdop, view.vdop, view.hdop, level, level) if view else None
    pdop = pvt.pdop_e2 or _UNKNOWN_DOP
    ned_cmps = [round(value / 10) for value in (pvt.north_mmps, pvt.east_mmps, pvt.down_mmps)]
    speeds_cmps = round(math.hypot(*ned_cmps)), round(pvt.ground_speed_mmps / 10)
    place = pvt.longitude_e7, pvt.latitude_e7, pvt.height_mm, pvt.sea_height_mm
    values = {
        DOP: map(_dop, dops) if dops else (_UNKNOWN_DOP, pdop, *[_UNKNOWN_DOP] * 5),
        POSECEF: position,
        VELECEF: velocity,
        STATUS: (*status, 0, 0, first_fix_ms & MAX_UINT32, uptime_ms & MAX_UINT32),
        POSLLH: (*place, pvt.horizontal_accuracy_mm, pvt.vertical_accuracy_mm),
        VELNED: velocity and (*ned_cmps, *speeds_cmps, pvt.heading_e5, velocity[3], 0),
        SOL: (rest_ns, week, *status, *position, *(velocity or unknown), pdop, pvt.satellites),
        PVT: pvt[1:],
        TIMEGPS: (rest_ns, week, gpstime.leap_seconds(tag_ns), _ALL_VALID, _TIME_ACCURACY_NS),
        TIMEUTC: (_TIME_ACCURACY_NS, pvt.nano, *utc, _ALL_VALID),
        SAT: (1, len(epoch.satellites)),
        EOE: (),
    }
    blocks = b"".join(
        _SATELLITE.pack(0, prn, SIGNAL_DBHZ, round(elevation), round(azimuth) % 360, 0, _LOCKED_USED_HEALTHY)
        for prn, elevation, azimuth in epoch.satellites
    )
    tails = {PVT: bytes(8), SAT: blocks}
    return {
        kind: frame(kind, LAYOUTS[kind].pack(itow_ms, *some) + tails.get(kind, b""))
        for kind, some in values.items()
        if some is not None
    }
