"""GPS code, phase and strength from RINEX observation files, versions 2 to 4; and what all RINEX shares."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats, Times
from protocols import gpstime
from protocols.constants import L1_HZ, L2_HZ, LIGHT_MPS
from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.text import Text, count_lines, head, lines
from protocols.values import Place

# Best first: GPS clocks, precise or broadcast, are defined by the two P(Y) codes.
L1_CODES = ("P1", "C1W", "C1P", "C1Y", "C1", "C1C", "CA", "C1L", "C1X", "C1S")
L2_CODES = ("P2", "C2W", "C2P", "C2Y", "C2D", "C2", "C2L", "C2X", "C2S", "C2C")
L1_PHASES = ("L1", "L1C", "LA", "L1W", "L1P", "L1Y", "L1L", "L1X", "L1S")
L2_PHASES = ("L2", "L2W", "L2P", "L2Y", "L2D", "L2L", "L2X", "L2S", "L2C")
STRONGEST_DBHZ = 70.0
"""A file with greater strengths has them in a unit of its receiver's own."""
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
_POWER_FAILURE_FLAG, _CYCLE_SLIP_FLAG = "1", "6"
_STRENGTH_OF_CODE = {"P1": "S1", "C1": "S1", "CA": "SA", "P2": "S2", "C2": "S2"}
_DBHZ_OF_DIGIT = {str(digit): 6 * digit + 3 for digit in range(1, 10)}
_LOST_LOCK_DIGITS = frozenset("1357")


class _Column(NamedTuple):
    """Where a type of observation is."""

    name: str
    row: int
    """The line within a satellite's record."""
    start: int
    factor: int
    """What to divide it by."""


class _Band:
    """The columns of one frequency, best first, and what has been read from them."""

    def __init__(self, codes: tuple[str, ...], phases: tuple[str, ...], frequency_hz: float) -> None:
        self._types, self.wavelength_m = (codes, phases), LIGHT_MPS / frequency_hz
        self.codes: list[_Column] = []
        self.phases: list[_Column] = []
        self.strengths: dict[str, list[_Column]] = {}
        self.phase_used: dict[int, str] = {}
        self.ranges_m, self.phases_m = array("d"), array("d")
        self.stated_dbhz, self.digits_dbhz = array("f"), array("B")

    def find(self, header: "_Header") -> None:
        self.codes, self.phases = map(header.columns, self._types)
        self.strengths = {
            code.name: header.columns((_STRENGTH_OF_CODE.get(code.name, f"S{code.name[1:]}"),))
            for code in self.codes
        }

    def strengths_dbhz(self, trusted: bool) -> NDArray[np.float32]:
        stated, digits = np.asarray(self.stated_dbhz), np.asarray(self.digits_dbhz)
        unstated = ~(stated > 0) | (not trusted)
        stated[unstated] = digits[unstated]  # in place, as a long log has no room for a copy
        stated[stated == 0] = np.nan
        return stated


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
    phases_m: tuple[Floats, ...] = ()
    """On L1 and on L2, with NaN where there is none."""
    strengths_dbhz: tuple[NDArray[np.float32], ...] = ()
    lost_lock: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))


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
            columns.append(_Column(code, row, start, self.factors.get(code, self.factors.get("", 1))))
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
        self.bands = _Band(L1_CODES, L1_PHASES, L1_HZ), _Band(L2_CODES, L2_PHASES, L2_HZ)
        self.times, self.prns, self.lost_lock = array("q"), array("q"), array("b")
        self.skipped: Counter[str] = Counter()

    def read(self) -> Observations:
        self._header_lines(_header(self.rest))
        if not self.bands[0].codes:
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
        l1, l2 = self.bands
        in_dbhz = not any((np.asarray(band.stated_dbhz) > STRONGEST_DBHZ).any() for band in self.bands)
        times, prns, l1_m, l2_m = map(np.asarray, (self.times, self.prns, l1.ranges_m, l2.ranges_m))
        phases_m = np.asarray(l1.phases_m), np.asarray(l2.phases_m)
        strengths = l1.strengths_dbhz(in_dbhz), l2.strengths_dbhz(in_dbhz)
        lost_lock = np.asarray(self.lost_lock).view(bool)
        return Observations(times, prns, l1_m, l2_m, self.skipped, phases_m, strengths, lost_lock)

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
        for band in self.bands:
            band.find(self.header)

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
        if flag == _POWER_FAILURE_FLAG:
            for band in self.bands:
                band.phase_used = dict.fromkeys(band.phase_used, "")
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
            codes = [self._best(first, band.codes) for band in self.bands]
        except InputError:
            last = self.lines[-1]
            if self.place.line < self.total or not _ends_within_a_value(last, self.header.version):
                raise
            self.skipped["file_cut_short"] += 1
            return
        if not codes[0][1]:
            self.skipped["no_l1_code"] += 1
            return
        self.times.append(time_ns)
        self.prns.append(prn)
        lost_lock = False
        for band, (range_m, code) in zip(self.bands, codes, strict=True):
            band.ranges_m.append(range_m)
            cycles, phase = self._best(first, band.phases, False)
            band.phases_m.append(cycles * band.wavelength_m)
            if phase:  # another signal has another ambiguity
                lost_lock |= band.phase_used.get(prn, phase.name) != phase.name
                lost_lock |= self._digit(first, phase, 0) in _LOST_LOCK_DIGITS
                band.phase_used[prn] = phase.name
            band.stated_dbhz.append(self._best(first, band.strengths[code.name] if code else [], False)[0])
            digits = "".join(self._digit(first, one, 1) for one in (code, phase) if one).strip(" 0")
            band.digits_dbhz.append(_DBHZ_OF_DIGIT.get(digits[:1], 0))
        self.lost_lock.append(lost_lock)

    def _digit(self, first: int, column: _Column, place: int) -> str:
        """The two after a value are its loss of lock indicator and its signal's strength."""
        at = column.start + VALUE_WIDTH + place
        return self.lines[first + column.row][at : at + 1]

    def _best(self, first: int, columns: list[_Column], needed: bool = True) -> tuple[float, _Column | None]:
        """The first of some types that was observed: a missing one is blank or zero."""
        for column in columns:
            _, row, start, factor = column
            text = self.lines[first + row][start : start + VALUE_WIDTH]
            if len(text) == VALUE_WIDTH and _VALUE.fullmatch(text):
                if value := float(text):
                    return value / factor, column
            elif text.strip() and not (len(text) == VALUE_WIDTH and text.strip() in ("0", "0.0")):
                if not needed:
                    self.skipped["unreadable_phase_or_strength"] += 1
                    continue
                self.place.line = self.at + first + row + 1
                raise InputError(
                    f"{text!r} in columns {start + 1} to {start + VALUE_WIDTH} is not a range with three "
                    f"decimals; {UNEDITED}"
                )
        return math.nan, None


def _ends_within_a_value(line: str, version: int) -> bool:
    width = len(line) - (0 if version == 2 else 3)
    return width < 0 or 0 < width % FIELD_WIDTH < VALUE_WIDTH
