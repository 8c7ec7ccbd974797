"""GPS almanacs in the YUMA and SEM text formats."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import structlog

from protocols.errors import InputError
from protocols.gpstime import DAY, from_week, iso, ns, resolve_week
from protocols.text import File

STALE_DAYS = 180
SEM_INCLINATION_SEMICIRCLES = 0.3
MAX_BYTES = 2**20
"""An almanac takes about 20 kB."""
_REMEDY = "get the YUMA or SEM file again, unedited"


class AlmanacEntry(NamedTuple):
    prn: int
    time_ns: int
    """The time of applicability."""
    eccentricity: float
    inclination_rad: float
    node_rad: float
    """Longitude of the ascending node at the start of the week."""
    node_rate_radps: float
    sqrt_axis: float
    perigee_rad: float
    anomaly_rad: float
    clock_s: float
    clock_rate: float


class _Field(NamedTuple):
    label: str
    """How its YUMA label begins, in lower-case letters and digits."""
    name: str
    low: float
    high: float
    whole: bool = False


_FIELDS = {
    "prn": _Field("id", "ID", 1, 255, whole=True),
    "health": _Field("health", "health", 0, 11_111_111, whole=True),
    "eccentricity": _Field("ecc", "eccentricity", 0, 0.1),
    "seconds": _Field("timeofapp", "time of applicability", 0, 604_800),
    "inclination_rad": _Field("orbitalinc", "inclination", 0, math.pi),
    "node_rate_radps": _Field("rateofright", "rate of right ascension", -1e-6, 1e-6),
    "sqrt_axis": _Field("sqrt", "root of the semi-major axis", 4000, 7000),
    "node_rad": _Field("rightasc", "right ascension", -7, 7),
    "perigee_rad": _Field("argumentofper", "argument of perigee", -7, 7),
    "anomaly_rad": _Field("meananom", "mean anomaly", -7, 7),
    "clock_s": _Field("af0", "Af0", -1e-2, 1e-2),
    "clock_rate": _Field("af1", "Af1", -1e-8, 1e-8),
    "week": _Field("week", "week", 0, 9999, whole=True),
}
_SEM_RECORD = (
    *("prn", "svn", "accuracy", "eccentricity", "inclination_rad", "node_rate_radps", "sqrt_axis"),
    *("node_rad", "perigee_rad", "anomaly_rad", "clock_s", "clock_rate", "health", "configuration"),
)

_Record = dict[str, tuple[int, float]]
"""One satellite's values, each with the number of its line."""


def read_almanac(path: Path, near_ns: int) -> list[AlmanacEntry]:
    """The healthy satellites, by PRN. A 10-bit week is taken as the one nearest `near_ns`."""
    text = "".join(File(path, MAX_BYTES).blocks())
    lines = [(number, line.strip()) for number, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line and not line.startswith(("*", "#"))]
    is_yuma = any(_yuma_key(line) for _, line in lines)
    entries: dict[int, AlmanacEntry | None] = {}
    for record in _yuma(path, lines) if is_yuma else _sem(path, lines):
        prn = int(_checked(path, record, "prn"))
        if prn in entries:
            raise InputError(f"{path}, line {record['prn'][0]}: PRN {prn} comes twice; keep one almanac")
        entries[prn] = None if _checked(path, record, "health") else _entry(path, record, near_ns)
    healthy = sorted(filter(None, entries.values()))
    if not healthy:
        raise InputError(f"{path}: there is no healthy satellite in it; {_REMEDY}")
    if abs(healthy[0].time_ns - near_ns) > STALE_DAYS * DAY:
        structlog.get_logger().warning(
            f"{path} is read as dated {iso(healthy[0].time_ns)[:10]}, over {STALE_DAYS} days from the run, "
            "so its satellites have left their slots; an almanac nearer the run gives truer geometry"
        )
    return healthy


def _number(path: Path, line: int, text: str) -> float:
    try:
        return float(text.upper().replace("D", "E"))
    except ValueError:
        raise InputError(f"{path}, line {line}: {text.strip()!r:.40} is not a number; {_REMEDY}") from None


def _checked(path: Path, record: _Record, key: str) -> float:
    field = _FIELDS[key]
    if key not in record:
        first = min(record.values())[0]
        raise InputError(f"{path}, line {first}: this satellite has no {field.name}; {_REMEDY}")
    line, value = record[key]
    if not field.low <= value <= field.high or (field.whole and value % 1):
        kind = "a whole number" if field.whole else "a number"
        raise InputError(
            f"{path}, line {line}: the {field.name} is {value:g}, not {kind} from {field.low:g} to "
            f"{field.high:g}; {_REMEDY}"
        )
    return value


def _entry(path: Path, record: _Record, near_ns: int) -> AlmanacEntry:
    values = {key: _checked(path, record, key) for key in _FIELDS}
    time_ns = from_week(resolve_week(int(values["week"]), near_ns), ns(values["seconds"]))
    return AlmanacEntry(int(values["prn"]), time_ns, *(values[key] for key in AlmanacEntry._fields[2:]))


def _yuma_key(line: str) -> str | None:
    label, colon, _ = line.partition(":")
    label = re.sub("[^a-z0-9]", "", label.lower())
    return next((key for key, field in _FIELDS.items() if colon and label.startswith(field.label)), None)


def _yuma(path: Path, lines: list[tuple[int, str]]) -> Iterator[_Record]:
    record: _Record = {}
    for number, line in lines:
        if key := _yuma_key(line):
            if key in record:
                yield record
                record = {}
            record[key] = number, _number(path, number, line.partition(":")[2])
    yield record


def _sem(path: Path, lines: list[tuple[int, str]]) -> Iterator[_Record]:
    count = re.match(r"\d{1,3}(?!\S)", lines[0][1]) if lines else None
    if not count:
        raise InputError(f"{path}: this is neither a YUMA nor a SEM almanac; name one, or remove the key")
    values = [(number, _number(path, number, word)) for number, line in lines[1:] for word in line.split()]
    size = len(_SEM_RECORD)
    if len(values) != 2 + size * int(count[0]):
        raise InputError(
            f"{path}, line {lines[0][0]}: {count[0]} satellites need {2 + size * int(count[0])} numbers, "
            f"but {len(values)} follow; {_REMEDY}"
        )
    for at in range(2, len(values), size):
        record = dict(
            zip(_SEM_RECORD, values[at : at + size], strict=True), week=values[0], seconds=values[1]
        )
        for key, (number, value) in record.items():
            if key.endswith(("_rad", "_radps")):
                reference = SEM_INCLINATION_SEMICIRCLES if key == "inclination_rad" else 0.0
                record[key] = number, (value + reference) * math.pi
        yield record
