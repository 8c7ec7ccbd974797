"""GPS code ranges from RINEX observation files, versions 2 to 4, and what all RINEX files share."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from itertools import chain, islice, pairwise

import numpy as np

from navsvc.dynamics.arrays import Floats, Times
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.text import Text, count_lines, head, lines
from protocols.values import Place

# Best first: GPS clocks, precise or broadcast, are defined by the two P(Y) codes.
L1_CODES = ("P1", "C1W", "C1P", "C1Y", "C1", "C1C", "CA", "C1L", "C1X", "C1S")
L2_CODES = ("P2", "C2W", "C2P", "C2Y", "C2D", "C2", "C2L", "C2X", "C2S", "C2C")
FIELD_WIDTH = 16
VALUE_WIDTH = 14
MAX_TYPES = 999
RINEX2_FIELDS_PER_LINE = 5
RINEX2_SATELLITES_PER_LINE = 12

SIGNATURE = re.compile(r"\s*(\d)(?:\.\d*)? +([A-Za-z]).{0,60}RINEX VERSION / TYPE", re.ASCII)
HATANAKA = re.compile(r"\s*\d.{0,70}CRINEX VERS")
UNEDITED = "RINEX must keep its lines and columns, so get the file again, unedited"

_TIME = re.compile(
    r" *(\d{4}|\d\d?) +(\d\d?) +(\d\d?) +(\d\d?) +(\d\d?) +(?=\.?\d)(\d{0,2})(?:\.(\d*))? *", re.A
)
_FLAG_AND_COUNT = re.compile(r"  ([ 0-6])( {2}\d| \d\d|\d{3})", re.ASCII)
_SATELLITE = re.compile(r"([A-Z ])([ \d]\d)", re.ASCII)
_VALUE = re.compile(r" *-?\d*\.\d{3}", re.ASCII)
_BEHIND_GPS_S = {"": 0, "GPS": 0, "GAL": 0, "QZS": 0, "IRN": 0, "BDT": 14}
_UTC_SYSTEMS = ("GLO", "UTC")
_EVENT_FLAGS = "2345"
_CYCLE_SLIP_FLAG = "6"

_Column = tuple[int, int, int]
"""Where a code is: the line within a satellite's record, the column, and what to divide it by."""


@dataclass(frozen=True, eq=False)
class Observations:
    """One row for each GPS satellite at each epoch, in the order of the file."""

    times_ns: Times
    """The receiver's tags."""
    prns: Times
    l1_m: Floats
    l2_m: Floats
    """NaN where there is none."""
    skipped: Counter[str]


def calendar_ns(text: str, scale: gpstime.Scale = "GPS") -> int:
    """Year, month, day, hour, minute and second, exactly. Years of two digits run from 1980 to 2079."""
    if match := _TIME.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
        if year < 100:
            year += 1900 if year >= 80 else 2000
        of_day_ns = (hour * 3600 + minute * 60 + second) * SECOND + int((match[7] or "")[:9].ljust(9, "0"))
        try:
            time_ns = gpstime.from_calendar(date(year, month, day), of_day_ns, scale)
        except ValueError:
            time_ns = -1
        if hour < 24 and minute < 60 and second <= 60 and 0 <= time_ns <= gpstime.LATEST_NS:
            return time_ns
    raise InputError(f"{text.strip()!r} is not a date and time of the GPS era; {UNEDITED}")


def header_length(lines: Iterable[str]) -> int:
    return sum(1 for _ in _header(lines))


def _header(lines: Iterable[str]) -> Iterator[str]:
    for line in lines:
        yield line
        if line.rstrip().endswith("END OF HEADER"):
            return
    raise InputError("there is no END OF HEADER line; fetch the whole file")


def parse_observations(text: Text, source: str) -> Observations:
    count_lines(text)  # a file's own faults already name it
    with Place(source) as place:
        return _Reader(text, place).read()


def _version(text: str) -> int:
    if HATANAKA.match(text):
        raise InputError("this is Hatanaka-compressed RINEX; expand it with `crx2rnx` first")
    match = SIGNATURE.match(text)
    if not match:
        raise InputError("this is not RINEX, whose first line ends in RINEX VERSION / TYPE; check the path")
    if match[2].upper() != "O":
        raise InputError("this RINEX file holds no observations; name one like *.24o or *_MO.rnx")
    if match[1] not in "234":
        raise InputError(f"RINEX version {match[1]} is not supported; convert the file to version 3")
    return int(match[1])


def _whole(text: str) -> int:
    if not text.strip().isdecimal():
        raise InputError(f"{text.strip()!r} is not a whole number; {UNEDITED}")
    return int(text.strip())


@lru_cache(maxsize=1024)
def _gps_prn(name: str) -> int | None:
    """None for a satellite of another system. A blank letter means GPS."""
    match = _SATELLITE.fullmatch(name)
    if not match:
        raise InputError(f"{name!r} is not a satellite like G07: is the epoch's count wrong? {UNEDITED}")
    return int(match[2]) if match[1] in "G " else None


@dataclass
class _Header:
    """What the header says about GPS. Event records may change it in the middle of a file."""

    version: int
    types: list[str] = field(default_factory=list)
    declared: int = 0
    factors: dict[str, int] = field(default_factory=dict)
    """By type; the key "" stands for every type."""
    scale: gpstime.Scale = "GPS"
    behind_ns: int = 0
    _system: str = "G"
    _factor: int = 1

    def take(self, line: str) -> None:
        labelled = line.rstrip()
        if labelled.endswith(("# / TYPES OF OBSERV", "SYS / # / OBS TYPES")):
            if self._is_gps(line):
                if line[1:6].strip():
                    self.types, self.declared = [], _whole(line[1:6])
                self.types += labelled[6:-19].split()
                if len(self.types) > MAX_TYPES:
                    raise InputError(f"the header lists over {MAX_TYPES} observation types; {UNEDITED}")
        elif labelled.endswith("SYS / SCALE FACTOR"):
            if self._is_gps(line):
                self._take_factor(line[1:6], line[10:60])
        elif labelled.endswith("OBS SCALE FACTOR"):
            self._take_factor(line[:6], line[12:60])
        elif labelled.endswith("TIME OF FIRST OBS"):
            system = "".join(re.findall("[A-Z]", labelled[:-17]))
            if system not in (*_BEHIND_GPS_S, *_UTC_SYSTEMS):
                raise InputError(f"the time system {system[:20]!r} is unknown; convert the file to GPS time")
            self.scale = "UTC" if system in _UTC_SYSTEMS else "GPS"
            self.behind_ns = _BEHIND_GPS_S.get(system, 0) * SECOND

    def _is_gps(self, line: str) -> bool:
        """A line with no system letter continues the one before."""
        self._system = line[0].strip() or self._system
        return self._system == "G"

    def _take_factor(self, factor: str, types: str) -> None:
        if factor.strip():
            self._factor = _whole(factor) or 1
        self.factors.update(dict.fromkeys(types.split() or [""], self._factor))

    def columns(self, codes: tuple[str, ...]) -> list[_Column]:
        if len(self.types) != self.declared:
            raise InputError(
                f"the header counts {self.declared} observation types but lists {len(self.types)}; {UNEDITED}"
            )
        columns = []
        for code in filter(self.types.__contains__, codes):
            index = self.types.index(code)
            row, at = divmod(index, RINEX2_FIELDS_PER_LINE) if self.version == 2 else (0, index)
            start = at * FIELD_WIDTH + (0 if self.version == 2 else 3)
            columns.append((row, start, self.factors.get(code, self.factors.get("", 1))))
        return columns


class _Reader:
    """Holds the lines of one epoch at a time."""

    def __init__(self, text: Text, place: Place) -> None:
        self.header, self.place = _Header(_version(head(text))), place
        self.taken, self.total = 0, count_lines(text)
        self.rest = self._counted(text)
        self.lines: list[str] = []
        self.at = 0
        """How many lines come before the epoch's."""
        self.l1: list[_Column] = []
        self.l2: list[_Column] = []
        self.times, self.prns, self.l1_m, self.l2_m = array("q"), array("q"), array("d"), array("d")
        self.skipped: Counter[str] = Counter()

    def read(self) -> Observations:
        self._header_lines(_header(self.rest))
        if not self.l1:
            raise InputError(
                f"the header lists no GPS code range on L1 (such as C1, P1 or C1C) but "
                f"{' '.join(self.header.types)[:80] or 'no GPS types'}; export the log with pseudoranges"
            )
        for line in self.rest:
            if line.strip():
                self._epoch(line)
        self.place.line = 0
        if not self.times:
            raise InputError("there is no GPS code range on L1 after the header; use a log that has some")
        times, prns, l1_m, l2_m = map(np.asarray, (self.times, self.prns, self.l1_m, self.l2_m))
        return Observations(times, prns, l1_m, l2_m, self.skipped)

    def _counted(self, text: Text) -> Iterator[str]:
        """The lines, with `total` right by the time that the last is taken."""
        for self.taken, (line, following) in enumerate(pairwise(chain(lines(text), [""])), 1):
            if self.taken + 1 == self.total and not following:
                self.total -= 1
            yield line
            if self.taken == self.total:
                return

    def _header_lines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.place.line = self.taken
            self.header.take(line)
        self.l1, self.l2 = self.header.columns(L1_CODES), self.header.columns(L2_CODES)

    def _epoch(self, line: str) -> None:
        """Read the epoch that starts with a line."""
        self.place.line, old = self.taken, self.header.version == 2
        time_end = 26 if old else 29
        match = _FLAG_AND_COUNT.match(line, time_end)
        if not match or line[0] != (" " if old else ">"):
            if self.taken == self.total and len(line) < time_end + 6:
                self.skipped["file_cut_short"] += 1
            elif SIGNATURE.match(line) and _version(line) == self.header.version:  # files joined end to end
                self.header = _Header(self.header.version)
                self._header_lines(_header(self.rest))
            else:
                raise InputError(f"{line[:40]!r} should be the first line of an epoch; {UNEDITED}")
            return
        flag, count = match[1], int(match[2])
        if flag in _EVENT_FLAGS:
            self._header_lines(islice(self.rest, count))
            return
        first = max(math.ceil(count / RINEX2_SATELLITES_PER_LINE), 1) if old else 1
        rows = math.ceil(self.header.declared / RINEX2_FIELDS_PER_LINE) if old else 1
        self.at, end = self.taken - 1, first + count * rows
        self.lines = [line, *islice(self.rest, end - 1)]
        if flag == _CYCLE_SLIP_FLAG:
            return
        if len(self.lines) < end:
            self.skipped["file_cut_short"] += count
            return
        time_ns = calendar_ns(line[1:time_end], self.header.scale) + self.header.behind_ns
        listed = "".join(line[32:68].ljust(36) for line in self.lines[:first])
        for i in range(count):
            row = first + i * rows
            self.place.line = self.at + 1 + (0 if old else row)
            self._satellite(time_ns, listed[3 * i : 3 * i + 3] if old else self.lines[row][:3], row)

    def _satellite(self, time_ns: int, name: str, first: int) -> None:
        try:
            prn = _gps_prn(name)
            if prn is None:
                self.skipped["not_gps"] += 1
                return
            l1_m, l2_m = self._best(first, self.l1), self._best(first, self.l2)
        except InputError:
            last = self.lines[-1]
            if self.place.line < self.total or not _ends_within_a_value(last, self.header.version):
                raise
            self.skipped["file_cut_short"] += 1
            return
        if math.isnan(l1_m):
            self.skipped["no_l1_code"] += 1
            return
        self.times.append(time_ns)
        self.prns.append(prn)
        self.l1_m.append(l1_m)
        self.l2_m.append(l2_m)

    def _best(self, first: int, columns: list[_Column]) -> float:
        """The first of some codes that was observed: a missing one is blank or zero."""
        for row, start, factor in columns:
            text = self.lines[first + row][start : start + VALUE_WIDTH]
            if len(text) == VALUE_WIDTH and _VALUE.fullmatch(text):
                if value := float(text):
                    return value / factor
            elif text.strip() and not (len(text) == VALUE_WIDTH and text.strip() in ("0", "0.0")):
                self.place.line = self.at + first + row + 1
                raise InputError(
                    f"{text!r} in columns {start + 1} to {start + VALUE_WIDTH} is not a range with three "
                    f"decimals; {UNEDITED}"
                )
        return math.nan


def _ends_within_a_value(line: str, version: int) -> bool:
    width = len(line) - (0 if version == 2 else 3)
    return width < 0 or 0 < width % FIELD_WIDTH < VALUE_WIDTH
