"""GPS time as integer nanoseconds since 1980-01-06T00:00:00, and its labels in other time scales."""

import re
from bisect import bisect_right
from collections.abc import Iterable
from datetime import date, timedelta
from functools import cache
from pathlib import Path
from typing import Literal

import astropy_iers_data

from protocols.errors import InputError

SECOND = 1_000_000_000
MILLISECOND = SECOND // 1000
HOUR = 3600 * SECOND
DAY = 86_400 * SECOND
WEEK = 7 * DAY
ERA = 1024 * WEEK
"""After this the broadcast week number rolls over."""
ERA_MARGIN = 52 * WEEK
"""A time this close to a whole number of eras from where it should be has rolled over."""
EPOCH = date(1980, 1, 6)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
EPOCH_MJD = 44_244
EPOCH_JD = 2_400_000.5 + EPOCH_MJD
TAI_MINUS_GPS_S = 19
TT_MINUS_GPS_S = 51.184
LATEST_NS = 200 * 365 * DAY

Span = tuple[int, int]
"""From one instant up to but not including another."""
Scale = Literal["GPS", "UTC", "TAI", "TT"]
_AHEAD_OF_GPS_NS = {"GPS": 0, "TAI": TAI_MINUS_GPS_S * SECOND, "TT": round(TT_MINUS_GPS_S * SECOND)}
_ISO = re.compile(
    r"(\d{4})-(?:(\d\d?)-(\d\d?)|(\d{3}))"
    r"(?:[T ]\s*(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d*))?)?)?\s*(Z|[+-]\d\d(?::?\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)


def ns(seconds: float) -> int:
    """A span in seconds as whole nanoseconds."""
    return round(seconds * SECOND)


@cache
def _leaps() -> tuple[list[int], list[int], list[int]]:
    """For each leap second: the day it takes effect, GPS - UTC from then, and that instant."""
    lines = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text().splitlines()
    rows = [line.split() for line in lines if line.strip() and not line.startswith("#")]
    days = [int(float(row[0])) - EPOCH_MJD for row in rows]
    offsets = [int(row[4]) - TAI_MINUS_GPS_S for row in rows]
    return days, offsets, [day * DAY + offset * SECOND for day, offset in zip(days, offsets, strict=True)]


def leap_seconds_on(day: int) -> int:
    """GPS - UTC in seconds at the start of a UTC day, counted from the GPS epoch."""
    days, offsets, _ = _leaps()
    return offsets[max(bisect_right(days, day) - 1, 0)]


def leap_seconds(time_ns: int) -> int:
    """GPS - UTC in seconds at an instant. A leap second still has the old count."""
    _, offsets, instants = _leaps()
    return offsets[max(bisect_right(instants, time_ns) - 1, 0)]


def from_calendar(day: date, of_day_ns: int, scale: Scale = "GPS") -> int:
    """The instant `of_day_ns` after the midnight that starts `day` in `scale`."""
    days = (day - EPOCH).days
    ahead_ns = -leap_seconds_on(days) * SECOND if scale == "UTC" else _AHEAD_OF_GPS_NS[scale]
    return days * DAY + of_day_ns - ahead_ns


def to_calendar(time_ns: int, scale: Scale = "GPS") -> tuple[date, int, int, int]:
    """Day, hour, minute and nanoseconds of the minute, which pass 60 s within a leap second."""
    ahead_ns = -leap_seconds(time_ns) * SECOND if scale == "UTC" else _AHEAD_OF_GPS_NS[scale]
    days, of_day_ns = divmod(time_ns + ahead_ns, DAY)
    if scale == "UTC" and leap_seconds_on(days) != leap_seconds(time_ns):
        days, of_day_ns = days - 1, of_day_ns + DAY
    minutes = min(of_day_ns // (60 * SECOND), 1439)
    return EPOCH + timedelta(days), minutes // 60, minutes % 60, of_day_ns - minutes * 60 * SECOND


def parse(text: str, scale: Scale = "GPS") -> int:
    """Read an ISO 8601 date, by month and day or by day of the year, exactly to the nanosecond."""
    problem = InputError(f"{text!r} is not a date and time: write it like 2024-03-01T12:00:00")
    match = _ISO.fullmatch(text.strip())
    if not match:
        raise problem
    year, month, day, ordinal, hour, minute, second = (int(part or 0) for part in match.groups()[:7])
    fraction, zone = match[8] or "", (match[9] or "Z").upper().replace(":", "")
    if not 1972 <= year < 2170:
        raise InputError(f"{text!r} is outside the years 1972 to 2169 that navsim covers")
    try:
        when = date(year, 1, 1) + timedelta(ordinal - 1) if match[4] else date(year, month, day)
    except ValueError:
        raise problem from None
    east_min = 0 if zone == "Z" else int(zone[0] + "1") * (int(zone[1:3]) * 60 + int(zone[3:] or 0))
    carry, minutes = divmod(hour * 60 + minute - east_min, 1440)
    days = (when - EPOCH).days + carry
    leaps = scale == "UTC" and minutes == 1439 and leap_seconds_on(days + 1) > leap_seconds_on(days)
    if when.year != year or hour > 23 or minute > 59 or second > (60 if leaps else 59):
        raise problem
    of_day_ns = (minutes * 60 + second) * SECOND + (int(fraction[:10].ljust(10, "0")) + 5) // 10
    return from_calendar(when + timedelta(carry), of_day_ns, scale)


def iso(time_ns: int, scale: Scale = "GPS", digits: int | None = None) -> str:
    """ISO 8601 with no zone: with `digits` decimals, or by default as many as make it exact."""
    if digits is not None:
        unit = 10 ** (9 - digits)
        time_ns = (time_ns + unit // 2) // unit * unit
    day, hour, minute, of_minute_ns = to_calendar(int(time_ns), scale)
    second, rest = divmod(of_minute_ns, SECOND)
    decimals = f"{rest:09d}".rstrip("0") if digits is None else f"{rest:09d}"[:digits]
    return f"{day.isoformat()}T{hour:02d}:{minute:02d}:{second:02d}" + (f".{decimals}" if decimals else "")


def from_week(week: int, of_week_ns: int) -> int:
    return week * WEEK + of_week_ns


def to_week(time_ns: int) -> tuple[int, int]:
    """The full week number and the nanoseconds into it."""
    return divmod(time_ns, WEEK)


def resolve_week(week: int, near_ns: int) -> int:
    """The full week nearest `near_ns` that a 10-bit week number stands for. A full one is kept."""
    if week >= 1024:
        return week
    return week + 1024 * max(round((near_ns / WEEK - week) / 1024), 0)


def eras_off(time_ns: int, near_ns: int) -> int:
    """How many eras a time lacks, to judge by another that is about right."""
    eras = (near_ns - time_ns + ERA // 2) // ERA
    return eras if abs(time_ns + eras * ERA - near_ns) < ERA_MARGIN else 0


def merged(spans: Iterable[Span]) -> list[Span]:
    """Sorted, without empty spans, and with those that touch or overlap joined."""
    result: list[Span] = []
    for begin, end in sorted(spans):
        if result and begin <= result[-1][1]:
            result[-1] = result[-1][0], max(result[-1][1], end)
        elif begin < end:
            result.append((begin, end))
    return result
