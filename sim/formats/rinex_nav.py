"""GPS broadcast ephemerides from RINEX 2 and 3 navigation files, evaluated as IS-GPS-200 defines."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import structlog
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats, Times
from protocols.constants import GPS_EARTH_RATE_RADPS, GPS_MU_M3PS2
from protocols.errors import InputError
from protocols.gpstime import SECOND, WEEK, ns
from protocols.text import Text, count_lines, head, lines
from protocols.values import Place, number
from sim.formats.rinex_obs import SIGNATURE, UNEDITED, calendar_ns, header_length

MIN_FIT_H = 4
MAX_FIT_H = 146
FIELD_WIDTH = 19
RECORD_LINES = 8

_LINES = (
    ("af0", "af1", "af2"),
    ("iode", "crs", "delta_n", "m0"),
    ("cuc", "e", "cus", "sqrt_a"),
    ("toe", "cic", "omega0", "cis"),
    ("i0", "crc", "omega", "omega_dot"),
    ("i_dot", "l2_codes", "week", "l2_flag"),
    ("accuracy", "health", "tgd", "iodc"),
    ("sent", "fit_h"),
)
_OPTIONAL = {"l2_codes", "week", "l2_flag", "accuracy", "tgd", "iodc", "sent", "fit_h"}
# What a satellite can send, rounded up. Merged files do hold records beyond this.
_LARGEST = {
    **{"af0": 1e-3, "af1": 4e-9, "af2": 4e-15, "tgd": 6e-8},
    **{"e": 0.5, "toe": 604_800, "crs": 1024, "crc": 1024},
    **dict.fromkeys(("cuc", "cus", "cic", "cis"), 7e-5),
    **dict.fromkeys(("m0", "omega0", "i0", "omega"), 7),
    **{"delta_n": 2e-8, "omega_dot": 3e-6, "i_dot": 3e-9},
}
_SQRT_A_RANGE = (4000, 7000)
_RECORD = np.dtype(
    [("prn", np.int64), ("toc_ns", np.int64), ("toe_ns", np.int64), ("healthy", np.bool_)]
    + [(name, np.float64) for line in _LINES for name in line]
)

Records = NDArray[np.void]
"""A structured array, one row for each record, with the symbols of IS-GPS-200 as its fields."""


def parse_navigation(text: Text, source: str) -> Records:
    """The GPS records. One that no satellite could have sent is marked unhealthy."""
    count_lines(text)  # a file's own faults already name it
    with Place(source) as place:
        match = SIGNATURE.match(head(text))
        if not match or match[2].upper() != "N":
            raise InputError("this is not a GPS navigation file; name one like *.24n, *_GN.rnx or *_MN.rnx")
        if match[1] not in "23":
            raise InputError(
                f"RINEX {match[1]} navigation files are not supported; use version 2 or 3, or SP3"
            )
        indent, rows = 3 if match[1] == "2" else 4, bytearray()
        for record, is_last in _records(text, header_length(lines(text))):
            place.line, first = record[0]
            if indent == 4 and first[0] in "RECJSI":
                continue
            if is_last and (len(record) < RECORD_LINES or _is_cut(record[-1][1], indent)):
                structlog.get_logger().warning(f"{source} is cut short, so its last record is left out")
            else:
                rows += np.array(_row(record, indent, place), _RECORD).tobytes()
    if not rows:
        raise InputError(f"{source} holds no GPS ephemeris; name a file like *.24n, *_GN.rnx or *_MN.rnx")
    return np.frombuffer(rows, _RECORD)


def _records(text: Text, start: int) -> Iterator[tuple[list[tuple[int, str]], bool]]:
    """Each record's numbered lines, and whether it is the last. Only its first line is not indented."""
    record: list[tuple[int, str]] = []
    in_header = False
    for at, line in enumerate(islice(lines(text), start, None), start + 1):
        if in_header or SIGNATURE.match(line):  # files joined end to end
            in_header = not line.rstrip().endswith("END OF HEADER")
        elif line.strip():
            if record and (line[:3].strip() or len(record) > 10 * RECORD_LINES):
                yield record, False
                record = []
            record.append((at, line.rstrip()))
    if record:
        yield record, True


def _is_cut(line: str, indent: int) -> bool:
    return len(line) < indent + 2 * FIELD_WIDTH and len(line) != indent + FIELD_WIDTH


def _row(record: list[tuple[int, str]], indent: int, place: Place) -> tuple[float, ...]:
    first = record[0][1]
    prn = first[: indent - 1].removeprefix("G").strip()
    if not prn.isdecimal() or len(record) != RECORD_LINES:
        raise InputError(
            f"{first[:23]!r} does not start a GPS record of {RECORD_LINES} lines with a satellite; {UNEDITED}"
        )
    toc_ns = calendar_ns(first[indent - 1 : indent + FIELD_WIDTH])
    values = {}
    for (place.line, line), names in zip(record, _LINES, strict=True):
        for index, name in enumerate(names, names is _LINES[0]):
            start = indent + index * FIELD_WIDTH
            values[name] = _value(line[start : start + FIELD_WIDTH], name, start)
    possible = all(abs(values[name]) <= largest for name, largest in _LARGEST.items())
    possible &= values["e"] >= 0 and _SQRT_A_RANGE[0] < values["sqrt_a"] < _SQRT_A_RANGE[1]
    # The week comes from the clock's date, because some writers give the week field modulo 1024.
    toe_ns = toc_ns + (ns(values["toe"]) - toc_ns + WEEK // 2) % WEEK - WEEK // 2
    return int(prn), toc_ns, toe_ns, possible and not values["health"], *values.values()


def _value(text: str, name: str, start: int) -> float:
    if not text.strip() and name in _OPTIONAL:
        return 0.0
    if len(text) < FIELD_WIDTH or text[-1] == " ":
        raise InputError(f"{name} should end in column {start + FIELD_WIDTH}; {UNEDITED}")
    return number(text)


def nearest(records: Records, times_ns: Times) -> Records:
    """Of one satellite's records, the nearest to each time; of two with one `toe`, the later sent."""
    ordered = records[np.lexsort((records["sent"], records["toe_ns"]))]
    ordered = ordered[np.append(np.diff(ordered["toe_ns"]) > 0, True)]
    midpoints_ns = ordered["toe_ns"][:-1] + np.diff(ordered["toe_ns"]) // 2
    chosen: Records = ordered[midpoints_ns.searchsorted(times_ns, "right")]
    return chosen


def reach_ns(records: Records) -> Times:
    """How long before and after its `toe` each record holds: half its fit interval."""
    return np.asarray(np.clip(records["fit_h"], MIN_FIT_H, MAX_FIT_H) * 1800 * SECOND, dtype=np.int64)


def clocks_s(records: Records, times_ns: Times) -> Floats:
    """Each record's clock minus GPS time, with neither relativity nor group delay."""
    age_s = (times_ns - records["toc_ns"]) / SECOND
    return np.asarray(records["af0"] + age_s * (records["af1"] + age_s * records["af2"]))


def states(records: Records, times_ns: Times) -> Floats:
    """Each record's Earth-fixed position and velocity. The difference over 1 s is good to 0.01 mm/s."""
    age_s = (times_ns - records["toe_ns"]) / SECOND
    before, now, after = (_positions(records, age_s + shift_s) for shift_s in (-0.5, 0.0, 0.5))
    return np.hstack([now, after - before])


def _positions(r: Records, age_s: Floats) -> Floats:
    axis_m, e = r["sqrt_a"] ** 2, r["e"]
    mean = r["m0"] + (np.sqrt(GPS_MU_M3PS2 / axis_m**3) + r["delta_n"]) * age_s
    eccentric = mean + e * np.sin(mean)
    for _ in range(4):
        eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
    latitude = r["omega"] + np.arctan2(np.sqrt(1 - e**2) * np.sin(eccentric), np.cos(eccentric) - e)
    sin2, cos2 = np.sin(2 * latitude), np.cos(2 * latitude)
    latitude += r["cus"] * sin2 + r["cuc"] * cos2
    radius_m = axis_m * (1 - e * np.cos(eccentric)) + r["crs"] * sin2 + r["crc"] * cos2
    tilt = r["i0"] + r["i_dot"] * age_s + r["cis"] * sin2 + r["cic"] * cos2
    node = r["omega0"] + r["omega_dot"] * age_s - GPS_EARTH_RATE_RADPS * (age_s + r["toe"])
    x, y = radius_m * np.cos(latitude), radius_m * np.sin(latitude)
    xy = (x + 1j * y * np.cos(tilt)) * np.exp(1j * node)
    return np.column_stack([xy.real, xy.imag, y * np.sin(tilt)])
