"""Two-line element sets."""

import re
from collections.abc import Iterator
from datetime import date, timedelta

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import DAY
from protocols.text import Text, lines, normalise
from protocols.values import Place, scaled
from sim.formats.elements import MeanElements as MeanElements
from sim.formats.elements import check_type, choose

SIGNATURE = re.compile(r"^[ \t]*[12][ \t]+[0-9A-Z]\d{0,4}(?:[UCS]|[ \t]+\d{1,3}\.\d{4}[ \t])", re.MULTILINE)
_FIRST = re.compile(
    r"1 (\w{1,5}) ?[A-Z]? (?:\S{1,8} (?:[A-Z]{1,3} )?)?(\d\d)( ?\d{1,3}\.\d{8}) [+-]?0?\.\d{8} "
    r"[+-]?\d{5}[ +-]\d ([+-]?)(\d{5})([ +-]\d)(?: (\d)(?= ?\d{2,5}$))? ?\d{1,5}",
    re.ASCII,
)
_ANGLE = r"(\d{1,3}\.\d{4})"
_SECOND = re.compile(
    rf"2 (\w{{1,5}}) {_ANGLE} {_ANGLE} (\d{{7}}) {_ANGLE} {_ANGLE} (\d\d?\.\d{{8}}) ?\d{{1,6}}", re.ASCII
)


def parse_tle(
    text: Text, source: str, satellite: str | None = None, near_ns: int | None = None
) -> MeanElements:
    """The set nearest `near_ns`, or else the newest. `satellite` is a name or a catalogue number."""
    return choose(tle_sets(text, source), source, satellite, near_ns)


def tle_sets(text: Text, source: str) -> Iterator[MeanElements]:
    numbered = enumerate(lines(normalise(text) if isinstance(text, str) else text), 1)
    filled = ((at, " ".join(line.split())) for at, line in numbered if line.strip())
    name = ""
    with Place(source) as place:
        for place.line, line in filled:
            if not line.startswith(("1 ", "2 ")) or len(line) < 25:
                name = line.removeprefix("0 ")
                continue
            catalogue, year, day, sign, digits, power, ephemeris_type = _fields(line, 1)
            check_type(ephemeris_type or "")
            place.line, line = next(filled, (place.line + 1, ""))
            same, inclination, node, eccentricity, perigee, anomaly, motion = _fields(line, 2)
            if same.lstrip("0") != catalogue.lstrip("0"):
                raise InputError(f"this line is for satellite {same} and the one before for {catalogue}")
            days, of_day_ns = divmod(scaled(day, DAY), DAY)
            if not 1 <= days <= 366:
                raise InputError(f"the epoch's day of the year, {day}, does not exist; copy the TLE again")
            new_year = date(int(year) + (2000 if int(year) < 57 else 1900), 1, 1)
            yield MeanElements(
                gpstime.from_calendar(new_year + timedelta(days - 1), of_day_ns, "UTC"),
                *(float(motion), float(f"0.{eccentricity}"), float(inclination), float(node)),
                *(float(perigee), float(anomaly), float(f"{sign}0.{digits}e{power.strip()}")),
                catalogue.lstrip("0"),
                name,
            )
            name = ""


def _fields(line: str, which: int) -> tuple[str, ...]:
    """By pattern and not by column, since pasting collapses spaces. The checksum ignores them."""
    match = (_FIRST if which == 1 else _SECOND).fullmatch(line)
    if not match:
        raise InputError(f"{line[:80]!r} is not line {which} of a TLE; copy both lines again, whole")
    total = sum(int(c) if c.isdecimal() else c == "-" for c in line[:-1]) % 10
    if total != int(line[-1]):
        raise InputError(
            f"line {which} of the TLE ends in the checksum {line[-1]} but sums to {total}; copy it again, "
            f"or end it in {total} if you changed it on purpose"
        )
    return match.groups()
