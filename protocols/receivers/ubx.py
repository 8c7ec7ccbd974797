"""u-blox's NAV-PVT, NAV-POSECEF, NAV-VELECEF and NAV-TIMEGPS, between NAV-DOP and NAV-EOE.

An epoch is the frames that share an iTOW, which is rounded to the millisecond; fTOW, or NAV-PVT's
`nano`, holds the rest. NAV-PVT is a whole fix. Without it the ECEF frames and NAV-TIMEGPS
are joined into one.
"""

import math
import struct
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import MILLISECOND
from protocols.messages import Fix
from protocols.receivers import geometry
from protocols.receivers.framing import UBX_SYNC, Frame, ubx_checksum
from protocols.receivers.geometry import nearest_millisecond
from protocols.receivers.reader import Context, Reader, reported

MAX_INT32 = 2**31 - 1
MAX_UINT32 = 2**32 - 1
MAX_ACCURACY_CM = 100_000  # NAV-POSECEF has no status: past this it is a guess, not a fix

PVT, POSECEF, VELECEF, TIMEGPS = b"\x01\x07", b"\x01\x01", b"\x01\x11", b"\x01\x20"
DOP, EOE = b"\x01\x04", b"\x01\x61"
_LAYOUTS = {
    PVT: struct.Struct("<IH6BIi4B4i2I5i2IHH4x"),  # u-blox 7 stops here; later ones add 8 bytes
    POSECEF: struct.Struct("<I3iI"),
    VELECEF: struct.Struct("<I3iI"),
    TIMEGPS: struct.Struct("<IihbBI"),
    DOP: struct.Struct("<I7H"),
    EOE: struct.Struct("<I"),
}
_TIME_VALID = 0b011  # date and time in NAV-PVT; time of week and week in NAV-TIMEGPS
_ALL_VALID = 0b111
_FIX_OK = 1
_INVALID_LLH = 1
_FIXES_3D = (3, 4)
_TIME_ACCURACY_NS = 30
_UNKNOWN_DOP = 9999


class _Pvt(NamedTuple):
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


def _frame(kind: bytes, *values: int) -> bytes:
    payload = _LAYOUTS[kind].pack(*values) + bytes(8 if kind == PVT else 0)
    body = kind + len(payload).to_bytes(2, "little") + payload
    return UBX_SYNC + body + ubx_checksum(body)


def _timed(time_ns: int) -> tuple[_Pvt, bytes]:
    """A NAV-PVT that holds only the time, and the NAV-TIMEGPS frame."""
    tag_ns = nearest_millisecond(time_ns)
    week, of_week_ns = gpstime.to_week(tag_ns)
    itow_ms, rest_ns = of_week_ns // MILLISECOND, time_ns - tag_ns
    day, hour, minute, of_minute_ns = gpstime.to_calendar(tag_ns, "UTC")
    second, nano = divmod(of_minute_ns, gpstime.SECOND)
    utc = (day.year, day.month, day.day, hour, minute, second)
    leaps = gpstime.leap_seconds(tag_ns)
    return (
        _Pvt(itow_ms, *utc, _ALL_VALID, _TIME_ACCURACY_NS, nano + rest_ns),
        _frame(TIMEGPS, itow_ms, rest_ns, week, leaps, _ALL_VALID, _TIME_ACCURACY_NS),
    )


def _accuracy(value: float) -> int:
    """Zero stays zero, for unknown; nothing else becomes it."""
    return min(max(round(value), 1), MAX_UINT32) if value else 0


def encode_fix(fix: Fix) -> bytes:
    fix = geometry.moved(fix, fix.time_ns, 0.0)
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
    pvt, timegps = _timed(fix.time_ns)
    pvt = pvt._replace(
        fix_type=3,
        flags=_FIX_OK,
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
        pdop_e2=round(min((fix.pdop or 0) * 100, _UNKNOWN_DOP)),
        flags3=0 if fits else _INVALID_LLH,
    )
    position_cm = [round(x * 100) for x in fix.position_m]
    ecef = _frame(POSECEF, pvt.itow_ms, *position_cm, _accuracy(math.hypot(*sigmas_m) * 100))
    if fix.velocity_mps is not None:
        velocity_cmps = [round(v * 100) for v in velocity]
        ecef += _frame(VELECEF, pvt.itow_ms, *velocity_cmps, _accuracy(speed_sigma_mps * 100))
    return _epoch(ecef, pvt, timegps)


def encode_no_fix(time_ns: int) -> bytes:
    pvt, timegps = _timed(time_ns)
    unknown = (pvt.itow_ms, 0, 0, 0, MAX_UINT32)
    return _epoch(_frame(POSECEF, *unknown) + _frame(VELECEF, *unknown), pvt, timegps)


def _epoch(ecef: bytes, pvt: _Pvt, timegps: bytes) -> bytes:
    """gpsd 3.22 reports at NAV-PVT and at an epoch's first frame: another order makes it mix epochs."""
    dop = _frame(DOP, pvt.itow_ms, _UNKNOWN_DOP, pvt.pdop_e2 or _UNKNOWN_DOP, *[_UNKNOWN_DOP] * 5)
    return dop + ecef + _frame(PVT, *pvt) + timegps + _frame(EOE, pvt.itow_ms)


class UbxReader(Reader):
    """Waits for NAV-PVT or NAV-VELECEF only if the epoch before had one."""

    def __init__(self, context: Context, emit: Callable[[Fix], None]) -> None:
        super().__init__(context, emit)
        self._itow_ms = -1
        self._arrival_ns = 0
        self._parts: dict[bytes, tuple[int, ...]] = {}
        self._expected = {VELECEF}
        self._settled = False

    def read(self, frame: Frame) -> None:
        kind, payload = frame.data[2:4], frame.data[6:-2]
        if kind not in _LAYOUTS or not payload:  # with no payload it is a poll
            self.skipped["other_message"] += 1
            return
        if len(payload) < _LAYOUTS[kind].size:
            raise ValueError("fields are missing")
        values = _LAYOUTS[kind].unpack_from(payload)
        if values[0] * MILLISECOND > gpstime.WEEK:
            raise ValueError("not a time of week")
        if kind == EOE:
            self.close_epoch()
            return
        if values[0] != self._itow_ms or kind in self._parts:
            self.close_epoch()
            self._itow_ms, self._arrival_ns = values[0], frame.arrival_ns
        self._parts[kind] = values
        self._settle(last_chance=False)

    def close_epoch(self) -> None:
        if self._parts:
            self._settle(last_chance=True)
            self._expected = self._parts.keys() & {PVT, VELECEF}
        self._itow_ms, self._parts, self._settled = -1, {}, False

    def _settle(self, last_chance: bool) -> None:
        if self._settled:
            return
        try:
            outcome = self._outcome(last_chance)
        except ValueError:
            outcome = "malformed"
        self._settled = outcome is not None
        if isinstance(outcome, Fix):
            self.emit(outcome)
        elif outcome:
            self.skipped[outcome] += 1

    def _outcome(self, last_chance: bool) -> Fix | str | None:
        """The epoch's fix, or why it has none, or None while more frames could change that."""
        pvt = _Pvt._make(self._parts[PVT]) if PVT in self._parts else None
        if pvt and not (pvt.fix_type in _FIXES_3D and pvt.flags & _FIX_OK):
            return "no_fix"
        if pvt and pvt.valid & _TIME_VALID == _TIME_VALID and not pvt.flags3 & _INVALID_LLH:
            return self._from_pvt(pvt)
        if {POSECEF, TIMEGPS} <= self._parts.keys() and (last_chance or self._expected <= self._parts.keys()):
            return self._from_ecef(pvt)
        if not last_chance:
            return None
        return "no_time" if pvt or POSECEF in self._parts else "incomplete"

    def _from_pvt(self, pvt: _Pvt) -> Fix:
        # The calendar gives only the week, so a stale count of leap seconds does no harm.
        of_week_ns = pvt.itow_ms * MILLISECOND + pvt.nano - nearest_millisecond(pvt.nano)
        noon_ns = gpstime.from_calendar(date(pvt.year, pvt.month, pvt.day), gpstime.DAY // 2)
        week = round((noon_ns - of_week_ns) / gpstime.WEEK)
        latitude, longitude = pvt.latitude_e7 / 1e7, pvt.longitude_e7 / 1e7
        axes = list(zip(*geometry.north_east_down(latitude, longitude), strict=True))
        level_m = pvt.horizontal_accuracy_mm / 1000 / math.sqrt(2)
        sigmas_m = geometry.rotate_sigmas(axes, (level_m, level_m, pvt.vertical_accuracy_mm / 1000))
        velocity = geometry.rotate(axes, (pvt.north_mmps / 1000, pvt.east_mmps / 1000, pvt.down_mmps / 1000))
        has_velocity = pvt.speed_accuracy_mmps != MAX_UINT32
        return Fix(
            time_ns=gpstime.from_week(self.context.full_week(week), of_week_ns),
            sent_ns=self._arrival_ns,
            position_m=geometry.from_geodetic(latitude, longitude, pvt.height_mm / 1000),
            position_sigma_m=reported(sigmas_m),
            velocity_mps=velocity if has_velocity else None,
            velocity_sigma_mps=reported((pvt.speed_accuracy_mmps / 1000,) * 3) if has_velocity else None,
            satellites=pvt.satellites or None,
            pdop=pvt.pdop_e2 / 100 or None,
        )

    def _from_ecef(self, pvt: _Pvt | None) -> Fix | str:
        itow_ms, rest_ns, week, _, valid, _ = self._parts[TIMEGPS]
        _, x, y, z, accuracy_cm = self._parts[POSECEF]
        _, vx, vy, vz, speed_accuracy_cmps = self._parts.get(VELECEF, (0, 0, 0, 0, MAX_UINT32))
        if pvt is None and (accuracy_cm > MAX_ACCURACY_CM or x == y == z == 0):
            return "no_fix"
        if valid & _TIME_VALID != _TIME_VALID or week < 0:
            return "no_time"
        has_velocity = speed_accuracy_cmps != MAX_UINT32
        return Fix(
            time_ns=gpstime.from_week(self.context.full_week(week), itow_ms * MILLISECOND + rest_ns),
            sent_ns=self._arrival_ns,
            position_m=(x / 100, y / 100, z / 100),
            position_sigma_m=reported((accuracy_cm / 100 / math.sqrt(3),) * 3),
            velocity_mps=(vx / 100, vy / 100, vz / 100) if has_velocity else None,
            velocity_sigma_mps=reported((speed_accuracy_cmps / 100,) * 3) if has_velocity else None,
            satellites=pvt.satellites or None if pvt else None,
            pdop=pvt.pdop_e2 / 100 or None if pvt else None,
        )
