"""u-blox's NAV-PVT, NAV-POSECEF, NAV-VELECEF and NAV-TIMEGPS, between NAV-DOP and NAV-EOE.

An epoch is the frames that share an iTOW, which is rounded to the millisecond; fTOW, or NAV-PVT's
`nano`, holds the rest. NAV-PVT is a whole fix. Without it the ECEF frames and NAV-TIMEGPS
are joined into one, and the week is carried from the last NAV-TIMEGPS or NAV-SOL. NAV-SOL is a whole fix too.
"""

import math
from collections import deque
from collections.abc import Callable
from datetime import date

from protocols import gpstime
from protocols.gpstime import MILLISECOND
from protocols.messages import Fix
from protocols.receivers import geometry
from protocols.receivers.epoch import Epoch
from protocols.receivers.framing import Frame
from protocols.receivers.geometry import nearest_millisecond
from protocols.receivers.reader import Context, Reader, reported
from protocols.receivers.ubx_messages import (
    EOE,
    FIX_OK,
    INVALID_LLH,
    LAYOUTS,
    MAX_UINT32,
    OF_A_FIX,
    POSECEF,
    PVT,
    SOL,
    TIMEGPS,
    VELECEF,
    Pvt,
    frames,
)

MAX_ACCURACY_CM = 100_000  # NAV-POSECEF has no status: past this it is a guess, not a fix

CARRIED_MS = 3_600_000
"""How far a week is carried, forward or back."""
MOST_UNDATED = 600

_WEEK_MS = gpstime.WEEK // MILLISECOND
_TIME_VALID = 0b011  # date and time in NAV-PVT; time of week and week in NAV-TIMEGPS
_FIXES_3D = (3, 4)


def encode_fix(fix: Fix) -> bytes:
    return encode_epoch(Epoch(fix.time_ns, fix))


def encode_no_fix(time_ns: int) -> bytes:
    return encode_epoch(Epoch(time_ns))


def encode_epoch(epoch: Epoch) -> bytes:
    return b"".join(data for kind, data in frames(epoch).items() if kind in OF_A_FIX)


class UbxReader(Reader):
    """Waits for NAV-PVT or NAV-VELECEF only if the epoch before had one."""

    def __init__(self, context: Context, emit: Callable[[Fix], None]) -> None:
        super().__init__(context, emit)
        self._itow_ms = -1
        self._arrival_ns = 0
        self._parts: dict[bytes, tuple[int, ...]] = {}
        self._read: set[bytes] = set()
        """The kinds of frame in this epoch. NAV-SOL fills in the parts of others."""
        self._expected = {VELECEF}
        self._settled = False
        self._clock: tuple[int, ...] | None = None
        """The last valid NAV-TIMEGPS."""
        self._undated: deque[tuple[int, dict[bytes, tuple[int, ...]]]] = deque()
        """Epochs that came before the first."""

    def read(self, frame: Frame) -> None:
        kind, payload = frame.data[2:4], frame.data[6:-2]
        if kind not in (*OF_A_FIX, SOL) or not payload:  # with no payload it is a poll
            self.skipped["other_message"] += 1
            return
        if len(payload) < LAYOUTS[kind].size:
            raise ValueError("fields are missing")
        values = LAYOUTS[kind].unpack_from(payload)
        if values[0] * MILLISECOND > gpstime.WEEK:
            raise ValueError("not a time of week")
        if kind == EOE:
            self.close_epoch()
            return
        if values[0] != self._itow_ms or kind in self._read:
            self.close_epoch()
            self._itow_ms, self._arrival_ns = values[0], frame.arrival_ns
        self._parts[kind] = values
        self._read.add(kind)
        if kind == SOL:
            self._take_apart(values)
        if (clock := self._parts.get(TIMEGPS)) and clock[4] & _TIME_VALID == _TIME_VALID and clock[2] >= 0:
            self._clock = clock
            self._date_earlier_epochs()
        self._settle(last_chance=False)

    def _take_apart(self, solution: tuple[int, ...]) -> None:
        """NAV-SOL is the ECEF frames and NAV-TIMEGPS in one."""
        itow_ms, rest_ns, week, fix_type, flags = solution[:5]
        if fix_type in _FIXES_3D and flags & FIX_OK:
            self._parts.setdefault(POSECEF, (itow_ms, *solution[5:9]))
            self._parts.setdefault(VELECEF, (itow_ms, *solution[9:13]))
        self._parts.setdefault(TIMEGPS, (itow_ms, rest_ns, week, 0, _TIME_VALID * (flags & 12 == 12), 0))

    def _date_earlier_epochs(self) -> None:
        while self._undated:
            self.skipped["no_time"] -= 1
            try:
                self._deliver(self._from_ecef(*self._undated.popleft(), None))
            except ValueError:
                self.skipped["malformed"] += 1

    def close_epoch(self) -> None:
        if self._parts:
            self._settle(last_chance=True)
            self._expected = self._parts.keys() & {PVT, VELECEF}
        self._itow_ms, self._parts, self._read, self._settled = -1, {}, set(), False

    def _settle(self, last_chance: bool) -> None:
        if self._settled:
            return
        try:
            outcome = self._outcome(last_chance)
        except ValueError:
            outcome = "malformed"
        self._settled = outcome is not None
        self._deliver(outcome)

    def _deliver(self, outcome: Fix | str | None) -> None:
        if isinstance(outcome, Fix):
            self.emit(outcome)
        elif outcome:
            self.skipped[outcome] += 1

    def _outcome(self, last_chance: bool) -> Fix | str | None:
        """The epoch's fix, or why it has none, or None while more frames could change that."""
        pvt = Pvt._make(self._parts[PVT]) if PVT in self._parts else None
        if pvt and not (pvt.fix_type in _FIXES_3D and pvt.flags & FIX_OK):
            return "no_fix"
        if pvt and pvt.valid & _TIME_VALID == _TIME_VALID and not pvt.flags3 & INVALID_LLH:
            return self._from_pvt(pvt)
        if SOL in self._parts and not (self._parts[SOL][3] in _FIXES_3D and self._parts[SOL][4] & FIX_OK):
            return "no_fix"
        is_whole = TIMEGPS in self._parts and self._expected <= self._parts.keys()
        if POSECEF in self._parts and (self._clock or TIMEGPS in self._parts) and (last_chance or is_whole):
            return self._from_ecef(self._arrival_ns, self._parts, pvt)
        if not last_chance:
            return None
        if POSECEF in self._parts and not pvt and len(self._undated) < MOST_UNDATED:
            self._undated.append((self._arrival_ns, self._parts))
        return "no_time" if pvt or POSECEF in self._parts else "incomplete"

    def _from_pvt(self, pvt: Pvt) -> Fix:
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

    def _from_ecef(self, arrival_ns: int, parts: dict[bytes, tuple[int, ...]], pvt: Pvt | None) -> Fix | str:
        clock_ms, rest_ns, week, _, valid, _ = parts.get(TIMEGPS) or self._clock or ()
        itow_ms, x, y, z, accuracy_cm = parts[POSECEF]
        weeks, apart_ms = divmod(clock_ms - itow_ms + _WEEK_MS // 2, _WEEK_MS)
        week, valid = week + weeks, valid * (abs(apart_ms - _WEEK_MS // 2) <= CARRIED_MS)
        pdop_e2, satellites = (pvt.pdop_e2, pvt.satellites) if pvt else parts.get(SOL, (0, 0))[-2:]
        _, vx, vy, vz, speed_accuracy_cmps = parts.get(VELECEF, (0, 0, 0, 0, MAX_UINT32))
        if pvt is None and (accuracy_cm > MAX_ACCURACY_CM or x == y == z == 0):
            return "no_fix"
        if valid & _TIME_VALID != _TIME_VALID or week < 0:
            return "no_time"
        has_velocity = speed_accuracy_cmps != MAX_UINT32
        return Fix(
            time_ns=gpstime.from_week(self.context.full_week(week), itow_ms * MILLISECOND + rest_ns),
            sent_ns=arrival_ns,
            position_m=(x / 100, y / 100, z / 100),
            position_sigma_m=reported((accuracy_cm / 100 / math.sqrt(3),) * 3),
            velocity_mps=(vx / 100, vy / 100, vz / 100) if has_velocity else None,
            velocity_sigma_mps=reported((speed_accuracy_cmps / 100,) * 3) if has_velocity else None,
            satellites=satellites or None,
            pdop=pdop_e2 / 100 or None,
        )
