"""Dates and times of day as people and spreadsheets write them."""

import re
from collections.abc import Iterable

from protocols.errors import InputError
from protocols.gpstime import MONTHS
from sim.formats import reference
from sim.scenario.table import TimeSystem

_LABEL = re.compile(r"(?<=[\dMm])\s*(GPST?|UTC|GMT|TAI|TT)$", re.IGNORECASE)
_ZONE = re.compile(r":\d\d(?:[.,]\d*)?\s*(?:Z|[+-]\d\d(?::?\d\d)?)$", re.IGNORECASE)
_CLOCK = re.compile(r"(?:T|,?\s+|_)(\d\d?)(:\d\d(?::\d\d(?:[.,]\d*)?)?)\s*([AP]M)?\s*(Z|[+-][\d:]+)?$", re.I)
_YEAR_LAST = re.compile(r"(\d\d?)([./-])\s?(\d\d?)\2\s?(\d{4}|\d\d)(?!\d)")
_YEAR_FIRST = re.compile(r"(\d{4})[./-](\d\d?)[./-](\d\d?)|(\d{4})(\d\d)(\d\d)")
_DAY_NAME = re.compile(r"(\d\d?)\.?[ /-]?([a-z]{3})[a-z]*\.?[ /,-]*(\d{4}|\d\d)", re.IGNORECASE)
_NAME_DAY = re.compile(r"([a-z]{3})[a-z]*\.? (\d\d?),? (\d{4})", re.IGNORECASE)
_COMPACT = re.compile(r"^(\d{8})T(\d\d)(\d\d)(\d\d)")
_ISO_START = re.compile(r"\d{4}-\d\d-\d\d[T ][\d:.]+$")
_GROUPED_FRACTION = re.compile(r":\d\d\.(\d{3}(?:\.\d{3}){1,2})(?![\d.])")
"""Milliseconds, microseconds and nanoseconds, as the Open Space Toolkit writes them."""
_MAX_CHARACTERS = 80


def is_date(cell: str) -> bool:
    """Whether a cell starts with a date, as against a number or a duration."""
    return bool(re.match(r"\d{4}-\d{3}|\d+([./-]) ?\d+\1 ?\d|\d{8}T", cell) or _named_month(cell, False))


def own_scale(cell: str) -> TimeSystem | None:
    """The time scale that a cell states after the time."""
    if label := _LABEL.search(cell[-_MAX_CHARACTERS:]):
        return reference.time_system_named(label[1])
    return "UTC" if _ZONE.search(cell) else None


def date_order(cells: Iterable[str]) -> str | None:
    """Whether the day or the month comes first, if any of the dates settles it."""
    for match in filter(None, map(_YEAR_LAST.match, cells)):
        if int(match[1]) > 12 or match[2] == ".":
            return "dmy"
        if int(match[3]) > 12:
            return "mdy"
    return None


def parse(cell: str, scale: TimeSystem, order: str | None) -> int:
    """GPS nanoseconds. A scale named after the time, as in "12:00:00 GPS", is left to the caller."""
    if grouped := _GROUPED_FRACTION.search(cell):
        cell = cell[: grouped.start(1)] + grouped[1].replace(".", "") + cell[grouped.end() :]
    if _ISO_START.match(cell):
        return reference.parse_time(cell, scale)
    text = _COMPACT.sub(r"\1T\2:\3:\4", _LABEL.sub("", " ".join(cell[:_MAX_CHARACTERS].split())))
    clock = ""
    if match := _CLOCK.search(text):
        hour = int(match[1])
        if match[3] and hour <= 12:
            hour = hour % 12 + 12 * (match[3].upper() == "PM")
        text, clock = text[: match.start()], f"T{hour}{match[2]}{match[4] or ''}"
    return reference.parse_time(_iso_date(text, order) + clock, scale)


def _named_month(text: str, whole: bool) -> tuple[str, int, str] | None:
    for pattern, day, month in ((_DAY_NAME, 1, 2), (_NAME_DAY, 2, 1)):
        match = pattern.fullmatch(text) if whole else pattern.match(text)
        if match and match[month].lower() in MONTHS:
            return match[3], MONTHS.index(match[month].lower()) + 1, match[day]
    return None


def _iso_date(text: str, order: str | None) -> str:
    if match := _YEAR_FIRST.fullmatch(text):
        return "-".join(filter(None, match.groups()))
    if named := _named_month(text, True):
        return f"{_full_year(named[0])}-{named[1]}-{named[2]}"
    if match := _YEAR_LAST.fullmatch(text):
        if order is None and int(match[1]) != int(match[3]):
            raise InputError(
                f"{text!r} could have the day or the month first; write dates like 2024-03-01, "
                "or say which with --set table.date_order=dmy (or mdy)"
            )
        day, month = (match[3], match[1]) if order == "mdy" else (match[1], match[3])
        return f"{_full_year(match[4])}-{month}-{day}"
    return text


def _full_year(year: str) -> str:
    return year if len(year) == 4 else ("19" if int(year) >= 80 else "20") + year
