"""Which column of a table of states holds what: guessed where certain, else mapped by an option."""

import math
import re
from dataclasses import dataclass
from itertools import islice
from typing import cast

from protocols.errors import InputError
from sim.formats.tables import Table, words
from sim.scenario.table import TableOptions, TimeSystem

POSITION = ("x_m", "y_m", "z_m")
VELOCITY = ("vx_mps", "vy_mps", "vz_mps")
POSITION_SIGMA = ("sigma_x_m", "sigma_y_m", "sigma_z_m")
VELOCITY_SIGMA = ("sigma_vx_mps", "sigma_vy_mps", "sigma_vz_mps")
GEODETIC = ("latitude", "longitude", "height")
LOCAL = ("north", "east", "down", "up")
"""Of the velocity."""
CALENDAR = ("year", "month", "day", "hour", "minute")
UNITS_M = {"m": 1.0, "km": 1e3, "dm": 0.1, "cm": 0.01, "mm": 1e-3, "ft": 0.3048}

_P, _V = "(?:p|r|pos|position)", "(?:v|vel|velocity)"
_SIGMA = "(?:s|sd|sig|sigma|std|stdev|stddev)"
_PATTERNS = {
    "time": "|t|time|epoch|datetime|timestamp|stamp|(?:time|epoch)?iso(?:8601)?|fixtime|timeofday|"
    "(?:time)?(?:unix|posix)(?:time|timestamp)?|(?:time)?jd|juliandate|mjd|timemjd|modifiedjulianda(?:te|y).*",
    "date": "date",
    "week": "week|wn|weekn(?:o|um|umber)",
    "seconds": "i?tow|sow|sod|(?:time|sec|secs|seconds?)of(?:week|day)|weeksec(?:ond)?s?|since00h",
    **{name: name for name in CALENDAR},
    "valid": "(?:is|fix|pos|position)?valid(?:ity)?(?:flag|fix)?|(?:has)?fix(?:ok|type|mode|quality|status)?|"
    "nav(?:igation)?(?:state|status)|(?:p?sol|solution)?(?:status|stat)",
    "satellites": "(?:n|num)(?:sats?|satellites|svs?)|(?:sats|satellites)(?:used)?",
    "pdop": "pdop",
    "latitude": "(?:geodetic|detic)?lat(?:itude)?(?:n|north)?",
    "longitude": "(?:geodetic|detic)?(?:lon|long|lng|longitude)(?:e|east|w|west)?",
    "height": "(?:geodetic|detic|ellipsoid(?:al)?|msl)?(?:alt|altitude|height|hgt|h|hae)(?:msl|ellipsoid)?",
    **{name: f"{_V}{name[0]}(?:{name[1:]})?|{name}{_V}" for name in LOCAL},
    "sigma_m": f"{_P}?{_SIGMA}|{_SIGMA}{_P}",
    "sigma_mps": f"{_V}{_SIGMA}|{_SIGMA}{_V}",
}
for _a in "xyz":
    _position, _velocity = f"(?:{_P}?{_a}|{_a}{_P})", f"(?:{_V}{_a}|{_a}{_V}|{_a}dot)"
    _PATTERNS[f"{_a}_m"], _PATTERNS[f"v{_a}_mps"] = _position, _velocity
    _PATTERNS[f"sigma_{_a}_m"] = f"{_SIGMA}{_position}|{_position}{_SIGMA}|{_P}{_SIGMA}{_a}"
    _PATTERNS[f"sigma_v{_a}_mps"] = f"{_SIGMA}{_velocity}|{_velocity}{_SIGMA}|{_V}{_SIGMA}{_a}"

_SCALES: dict[str, TimeSystem] = {
    **dict.fromkeys(("utc", "utcg", "gmt"), "UTC"),
    **dict.fromkeys(("gps", "gpst", "gpsg"), "GPS"),
    **dict.fromkeys(("tai", "taig"), "TAI"),
    **dict.fromkeys(("tt", "tdt", "tdtg"), "TT"),
}
_ZONE = re.compile(r"(?i)(?<=utc|gmt) ?([+-])(\d\d?)(?::?(\d\d))?")
_FRAME_WORDS = r"ecef|ecf|itrf\d*|wgs84|fixed|eci|gcrf|icrf|j2000|eme2000|teme"
_UNIT_WORDS = {"meters": "m", "metres": "m", "sec": "s", "secs": "s", "second": "s", "seconds": "s"}
_UNIT_WORDS |= {unit: unit for unit in (*UNITS_M, *(f"{u}ps" for u in UNITS_M), "s", "ms", "us", "ns")}
_UNIT_WORDS |= {"feet": "ft", "kms": "kmps", "deg": "deg", "degrees": "deg", "rad": "rad", "radians": "rad"}
_GMAT = re.compile(
    r"\w+\.(?:(\w+)\.)?(V?[XYZ]|Latitude|Longitude|Altitude|(UTC|TAI|TT|TDB|A1)(Gregorian|ModJulian))"
)
_GMAT_ROLES = {"X": "x_m", "Y": "y_m", "Z": "z_m", "VX": "vx_mps", "VY": "vy_mps", "VZ": "vz_mps"}
_GMAT_ROLES |= {"Latitude": "latitude", "Longitude": "longitude", "Altitude": "height"}


@dataclass(frozen=True)
class Column:
    at: int
    name: str = ""
    unit: str = ""
    scale: TimeSystem | None = None
    frame: str = ""

    @property
    def zone_s(self) -> int:
        """How far its name says that its times are ahead of UTC, as in "Time (UTC+2)"."""
        zone = _ZONE.search(self.name)
        return int(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0)) if zone else 0


def find_columns(table: Table, options: TableOptions) -> dict[str, Column]:
    """Columns by our names. A time column is "time" whatever its scale."""
    header = _described_header(table) or table.header or _assumed_header(table, options)
    guesses = [_guess(at, name) for at, name in enumerate(header)]
    found = {}
    for ours, theirs in options.columns.items():
        at = _index(table, header, ours, str(theirs))
        role, wanted = (ours, Column(at)) if ours in _PATTERNS else _guess(at, ours)
        if role is None:
            raise InputError(
                f"table.columns.{ours} is unknown; use time_gps, time_utc, {', '.join(_PATTERNS)}"
            )
        own = _guess(at, header[at])[1] if at < len(header) else wanted
        found[role] = Column(at, own.name, own.unit or wanted.unit, wanted.scale or own.scale, own.frame)
    by_week = "week" in found
    taken = {column.at for column in found.values()}
    for role in _PATTERNS:
        rivals = [column for guessed, column in guesses if guessed == role and column.at not in taken]
        is_spare = role in (*GEODETIC, *LOCAL) and any(role in POSITION for role in (*found, *dict(guesses)))
        if role in found or not rivals or (role == "time" and by_week) or is_spare:
            continue
        rivals = _preferred(rivals)
        if len(rivals) > 1:
            raise InputError(
                f"{table.source}: both {rivals[0].name!r} and {rivals[1].name!r} could be {role}; "
                f"choose with --set table.columns.{role}=NAME"
            )
        found[role] = rivals[0]
    _require(table, header, found)
    return found


def time_columns(table: Table) -> dict[str, Column]:
    """Only those that give the time, in a table of something other than states."""
    found: dict[str, Column] = {}
    for role, column in (_guess(at, name) for at, name in enumerate(table.header)):
        if role in ("time", "date", "week", "seconds", *CALENDAR):
            found.setdefault(role, column)
    return found


def _preferred(rivals: list[Column]) -> list[Column]:
    """Where a table has its times or states twice, GPS time and the Earth-fixed frame."""
    for best in (
        [column for column in rivals if re.match("ece?f|itrf|wgs84|(earth)?fixed", column.frame)],
        [column for column in rivals if column.scale == "GPS" and not column.unit],
        [column for column in rivals if column.scale and not column.unit],
        [column for column in rivals if column.name.endswith("Gregorian")][:1],
        [column for column in rivals if re.search("(?i)ellips|hae", column.name)],
    ):
        if len(best) == 1:
            return best
    return rivals


def _of_gmat(at: int, name: re.Match[str]) -> tuple[str | None, Column]:
    """A report's Sat.EarthFixed.X or Sat.UTCGregorian. Without a frame it is EarthMJ2000Eq."""
    if name[3]:
        return "time", Column(at, name[0], scale=cast(TimeSystem, name[3]))
    role = _GMAT_ROLES[name[2]]
    unit = "deg" if role in GEODETIC[:2] else "kmps" if role in VELOCITY else "km"
    return role, Column(at, name[0], unit, frame=(name[1] or "EarthMJ2000Eq").lower())


def _guess(at: int, name: str) -> tuple[str | None, Column]:
    if gmat := _GMAT.fullmatch(name):
        return _of_gmat(at, gmat)
    rest, unit, frame = [], "", ""
    scale: TimeSystem | None = None
    spaced = re.sub(r"(?i)(gps(?![tg]\b|t_)|utc(?!g)|ecef)", r" \1 ", _ZONE.sub("", name[:200]))
    for word in words(spaced):
        if word in _SCALES:
            scale = _SCALES[word] if scale in (None, "GPS") else scale
        elif word in _UNIT_WORDS:
            unit = _UNIT_WORDS[word]
        elif re.fullmatch(_FRAME_WORDS, word):
            frame = word
        elif word not in ("in", "gnss"):
            rest.append(word)
    key, column = "".join(rest), Column(at, name, unit, scale, frame)
    if key in ("", "ofweek", "ofday") and unit in ("s", "ms"):
        return "seconds", column
    if not key and not scale:
        return None, column
    role = next((role for role, pattern in _PATTERNS.items() if re.fullmatch(pattern, key)), None)
    if role and role.endswith("_m") and unit.endswith("ps"):
        role = role + "ps" if role == "sigma_m" else re.sub("([xyz])_m", r"v\1_mps", role)
    return role, column


def _index(table: Table, header: list[str], ours: str, theirs: str) -> int:
    names = [name.casefold() for name in header]
    if theirs.strip().casefold() in names:
        return names.index(theirs.strip().casefold())
    if re.fullmatch(r"[0-9]{1,4}", theirs) and 1 <= int(theirs) <= len(table.rows[0]):
        return int(theirs) - 1
    raise InputError(
        f"{table.source} has no column {theirs!r} for table.columns.{ours}; give a number from 1 to "
        f"{len(table.rows[0])} or one of: {', '.join(header)[:300]}"
    )


def _described_header(table: Table) -> list[str]:
    """GEORB files list their columns in a line of the title."""
    for line in table.title:
        if re.match(
            r"Data lines format\s*:\s*Modified Julian Day number \| Seconds since 00h \| X\(m\)", line
        ):
            return ["mjd", "sod", *POSITION, *VELOCITY][: len(table.rows[0])]
    return []


def _assumed_header(table: Table, options: TableOptions) -> list[str]:
    """With no header: a date and time, then three or six numbers. Their physics is checked later.

    Among more columns, the position is the one run of three that all vary and lie at an orbit's distance.
    """
    row = table.rows[0]
    times = ["date", "time"] if ":" in row[1] else ["time"] if ":" in row[0] else []
    if options.columns or not times:
        return []
    if len(row) - len(times) in (3, 6) and not any(cell[:2].isalpha() for cell in row[len(times) :]):
        return [*times, "x", "y", "z", "vx", "vy", "vz"][: len(row)]
    sample = list(islice(table.rows, 50))
    starts = [
        at
        for at in range(len(times), len(row) - 2)
        if _is_position(table, [one[at : at + 3] for one in sample])
    ]
    if len(starts) != 1:
        return []
    return [*times, *[""] * (starts[0] - len(times)), "x", "y", "z", *[""] * (len(row) - starts[0] - 3)]


def _is_position(table: Table, rows: list[list[str]]) -> bool:
    try:
        vectors = [[table.number(cell) for cell in row] for row in rows]
    except InputError:
        return False
    radii = [math.hypot(*vector) for vector in vectors]
    is_steady = max(radii) < 1.1 * min(radii) and any(6.4e6 < min(radii) * unit < 5e7 for unit in (1, 1e3))
    return is_steady and all(len(set(column)) > len(rows) / 2 > 1 for column in zip(*vectors, strict=True))


def _require(table: Table, header: list[str], found: dict[str, Column]) -> None:
    needed = list(GEODETIC if found.keys() & set(GEODETIC[:2]) and "x_m" not in found else POSITION)
    needed += VELOCITY if found.keys() & set(VELOCITY) else ()
    missing = [name for name in needed if name not in found]
    if not found.keys() & {"time", "date", "seconds", "year"}:
        missing.append("time")
    if "x_m" not in found and any(
        re.fullmatch(r"(?i)(\w+\.)*(sma|semi.?major.*|raan.*)", name) for name in header
    ):
        raise InputError(
            f"{table.source} holds orbital elements, which are not read as a table: export x, y and z"
        )
    if missing:
        listed = ", ".join(header)[:300]
        has = f"its columns are {listed}" if header else "it has no header, so give numbers from 1"
        raise InputError(
            f"{table.source}: no column is certain to be {', '.join(missing)}; name each, like "
            f"--set table.columns.{missing[0]}=NAME ({has})"
        )
