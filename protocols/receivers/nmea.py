"""NMEA 0183's GGA, RMC and ZDA. GGA has the place and the UTC time of day; the others, the date.

No sentence has a vertical velocity, so a fix read from NMEA is a position alone. A piNAV's own sentences
have one (pinav.py), and where there are those, GGA only says whether they were measured.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

from protocols import gpstime
from protocols.gpstime import SECOND
from protocols.messages import Fix
from protocols.receivers import geometry
from protocols.receivers.epoch import Epoch
from protocols.receivers.framing import Frame
from protocols.receivers.nmea_sentences import OF_A_FIX, sentences
from protocols.receivers.pinav import SENTENCES, PinavSentences
from protocols.receivers.reader import Context, Reader, nanoseconds

MAX_CARRIED_DATE_NS = 60 * SECOND  # after a longer gap a GGA waits for its own epoch's date

_MEASURED_QUALITIES = (1, 2, 3, 4, 5, 9)  # not dead reckoning, manual or simulated
_FIELDS = {"GGA": 13, "RMC": 10, "ZDA": 5}
_ANGLE = re.compile(r"(\d{1,3})([0-5]\d(?:\.\d*)?|60(?:\.0*)?)")


def encode_fix(fix: Fix) -> bytes:
    return encode_epoch(Epoch(fix.time_ns, fix))


def encode_no_fix(time_ns: int) -> bytes:
    return encode_epoch(Epoch(time_ns))


def encode_epoch(epoch: Epoch) -> bytes:
    made = sentences(epoch)
    return b"".join(made[name] for name in OF_A_FIX)


def _read_angle(text: str, hemisphere: str, positive: str, negative: str) -> float:
    match = _ANGLE.fullmatch(text)
    if not match or hemisphere not in (positive, negative):
        raise ValueError("not an angle")
    return (int(match[1]) + float(match[2]) / 60) * (1 if hemisphere == positive else -1)


def _read_clock(text: str) -> int:
    """Nanoseconds of the UTC day, which pass 24 h within a leap second."""
    if not re.fullmatch(r"(([01]\d|2[0-3])[0-5]\d[0-5]\d|235960)(\.\d*)?", text):
        raise ValueError("not a time of day")
    return (int(text[:2]) * 60 + int(text[2:4])) * 60 * SECOND + nanoseconds(text[4:])


def _read_place(fields: list[str]) -> Fix:
    """A GGA's fix, still without its time."""
    if fields[10] != "M" or fields[12] not in ("M", ""):
        raise ValueError("heights are not in metres")
    latitude = _read_angle(fields[2], fields[3], "N", "S")
    longitude = _read_angle(fields[4], fields[5], "E", "W")
    position_m = geometry.from_geodetic(latitude, longitude, float(fields[9]) + float(fields[11] or 0))
    return Fix(time_ns=0, position_m=position_m, satellites=int(fields[7] or 0) or None)


def _nearest(of_day_ns: int, near_ns: int, is_date: bool) -> int:
    """The instant nearest `near_ns` with this UTC time of day. With `is_date`, a midnight names its day."""
    today, hour, minute, of_minute_ns = gpstime.to_calendar(near_ns, "UTC")
    if is_date and not (hour or minute or of_minute_ns):
        return gpstime.from_calendar(today, of_day_ns, "UTC")
    instants = (gpstime.from_calendar(today + timedelta(days), of_day_ns, "UTC") for days in (-1, 0, 1))
    return min(instants, key=lambda instant: abs(instant - near_ns))


@dataclass
class _Epoch:
    """The sentences that share a time of day."""

    of_day_ns: int
    arrival_ns: int
    day: date | None = None
    waiting: Fix | None = None
    has_gga: bool = False
    has_rmc: bool = False


class NmeaReader(Reader):
    def __init__(self, context: Context, emit: Callable[[Fix], None]) -> None:
        super().__init__(context, emit)
        self._epoch: _Epoch | None = None
        self._dates_expected = True
        self._pinav = PinavSentences(context, emit)

    def read(self, frame: Frame) -> None:
        body, has_checksum, _ = frame.data[1:].decode().partition("*")
        fields = body.split(",")
        kind = fields[0][2:]
        self.context.doubts["unchecked"] += not has_checksum
        if fields[0] in SENTENCES:
            self._pinav.read_fields(fields, frame.arrival_ns)
            return
        if kind not in _FIELDS or fields[0].startswith("P"):
            self.skipped["other_message"] += 1
            return
        if len(fields) < _FIELDS[kind]:
            raise ValueError("fields are missing")
        if kind == "GGA":
            self.context.is_reckoning = int(fields[6] or 0) not in _MEASURED_QUALITIES or not fields[9]
        if self.context.has_pinav:
            self.skipped["other_message"] += 1
        elif kind == "GGA" and self.context.is_reckoning:
            self.skipped["no_fix"] += 1
        elif kind == "GGA":
            place = _read_place(fields)
            self.context.doubts["no_geoid"] += not fields[11]
            epoch = self._join(fields[1], frame)
            if epoch.waiting:
                self.skipped["duplicate"] += 1
            epoch.waiting, epoch.has_gga = epoch.waiting or place, True
            self._settle(epoch, last_chance=False)
        elif day := self._read_date(kind, fields):
            epoch = self._join(fields[1], frame)
            epoch.has_rmc |= kind == "RMC"
            epoch.day = day if kind == "ZDA" else epoch.day or day  # only ZDA has the century
            self.context.latest_ns = gpstime.from_calendar(epoch.day, epoch.of_day_ns, "UTC")
            self._settle(epoch, last_chance=False)

    def close_epoch(self) -> None:
        self._pinav.close_epoch()
        if epoch := self._epoch:
            self._settle(epoch, last_chance=True)
            self._dates_expected = epoch.day is not None
            if epoch.has_rmc and not epoch.has_gga:
                self.skipped["incomplete"] += 1
        self._epoch = None

    def _join(self, clock: str, frame: Frame) -> _Epoch:
        of_day_ns = _read_clock(clock)
        if self._epoch is None or self._epoch.of_day_ns != of_day_ns:
            self.close_epoch()
            self._epoch = _Epoch(of_day_ns, frame.arrival_ns)
        return self._epoch

    def _read_date(self, kind: str, fields: list[str]) -> date | None:
        """None for the blanks and guesses of a receiver that has no fix yet."""
        if kind == "ZDA" and all(fields[1:5]):
            day, month, year = (int(field[:5]) for field in fields[2:5])
        elif kind == "RMC" and fields[2] == "A" and len(fields[9]) == 6:
            day, month, year = (int(fields[9][at : at + 2]) for at in (0, 2, 4))
            near_ns = self.context.near_ns or self.context.era_ns
            first_year = 1980 if near_ns is None else max(gpstime.to_calendar(near_ns)[0].year - 50, 1980)
            year = first_year + (year - first_year) % 100
        else:
            return None
        if not 1980 <= year < 2170:
            raise ValueError("not a date")
        return self.context.in_era(date(year, month, day))

    def _settle(self, epoch: _Epoch, last_chance: bool) -> None:
        if epoch.waiting is None or self.context.has_pinav:
            return
        latest_ns = self.context.latest_ns
        near_ns = self.context.near_ns if latest_ns is None else latest_ns
        time_ns = None
        if epoch.day is not None:
            time_ns = gpstime.from_calendar(epoch.day, epoch.of_day_ns, "UTC")
        elif near_ns is not None:
            guess_ns = _nearest(epoch.of_day_ns, near_ns, latest_ns is None)
            continues = latest_ns is not None and -SECOND < guess_ns - latest_ns <= MAX_CARRIED_DATE_NS
            if continues or last_chance or not self._dates_expected:
                time_ns = guess_ns
        if time_ns is None and not last_chance:
            return
        fix, epoch.waiting = epoch.waiting, None
        if time_ns is None or not 0 <= time_ns <= gpstime.LATEST_NS:
            self.skipped["no_time"] += 1
        else:
            self.emit(fix.model_copy(update={"time_ns": time_ns, "sent_ns": epoch.arrival_ns}))
