"""SP3 precise orbits, versions a to d."""

import contextlib
import math
import re
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import structlog

from navsvc.dynamics.arrays import Floats, Times
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.text import File, Text, head, lines
from protocols.values import Place, number
from sim.formats import reference
from sim.scenario.table import TimeSystem

MAX_CELLS = 20_000_000
"""Epochs times satellites."""
MISSING_CLOCK_US = 999_999.0

SIGNATURE = re.compile(r"\s*#[a-d ][PV ] ?\d{4} ")
_EPOCH = re.compile(r"\*\s*(\d{4})\s+(\d\d?)\s+(\d\d?)\s+(\d\d?)\s+(\d\d?)\s+(\d?\d?)\.(\d*)\s*", re.ASCII)


@dataclass(frozen=True, eq=False)
class Sp3Satellite:
    """One row for each epoch of the file, with NaN where the file has no value."""

    times_ns: Times
    positions_m: Floats
    clocks_s: Floats
    velocities_mps: Floats
    """As the format defines them, unchecked: some producers use other units."""
    manoeuvres_ns: list[int]
    """Epochs flagged as having a manoeuvre since the epoch before."""


@dataclass(frozen=True, eq=False)
class Sp3:
    times_ns: Times
    """GPS time, whatever the file's time system."""
    satellites: dict[str, Sp3Satellite]
    """By identifier, such as G07 or L47."""
    frame: str
    step_s: float


def read_sp3(path: Path | str) -> Sp3:
    return parse_sp3(File(path), str(path))


def satellite_id(text: str) -> str:
    """G07 from "G07", "g7" or " 7": version a has no system letter."""
    match = re.fullmatch(r"\s*([A-Z]?)\s*(\d{1,3})\s*", text.upper(), re.ASCII)
    return f"{match[1] or 'G'}{int(match[2]):02d}" if match else text.strip()


def parse_sp3(text: Text, source: str) -> Sp3:
    if not SIGNATURE.match(head(text)):
        raise InputError(f"{source} is not an SP3 file, whose first line starts like #cP2024")
    system: TimeSystem | None = None
    frame, step_s, ended = "", 0.0, False
    times = array("q")
    records: dict[str, tuple[array[int], array[float]]] = {}
    manoeuvres: dict[str, list[int]] = {}
    numbered = enumerate(lines(text), 1)
    with Place(source) as place:
        for place.line, padded in numbered:
            line = padded.strip()
            if line.startswith("##"):
                step_s = number("".join(line[2:].split()[2:3]))
            elif line.startswith("#"):
                frame, system = frame or line[46:51].strip(), None
            elif line.startswith("%c") and system is None:
                name = "".join(line.split()[3:4])
                system = "GPS" if name in ("ccc", "") else reference.time_system_named(name)
                if system == "GLO":
                    structlog.get_logger().warning(
                        f"{source} is in GLO time, which is read as UTC (IGSMAIL-5399), not as UTC + 3 h"
                    )
                    system = "UTC"
            elif line.startswith("*"):
                times.append(_epoch(line, system or "GPS"))
                ended = False
            elif line.startswith(("P", "V")) and times:
                name = satellite_id(line[1:4])
                when, values = records.get(name) or records.setdefault(name, (array("q"), array("d")))
                if when[-1:] != times[-1:]:
                    when.append(times[-1])
                    values.extend([math.nan] * 7)
                _read_record(line, values)
                if line[0] == "P" and line[78:79] == "M":
                    manoeuvres.setdefault(name, []).append(times[-1])
            elif line.startswith("EOF"):
                ended = True
            elif line and times and not ended and not line.startswith(("EP", "EV", "/*", "+", "%")):
                raise InputError(f"{line[:30]!r} is not an SP3 record; correct or remove the line")
    epochs = np.unique(np.array(times, dtype=np.int64))
    if not records:
        raise InputError(f"{source} holds no positions; fetch the whole file")
    if len(epochs) * len(records) > MAX_CELLS:
        raise InputError(f"{source} has over {MAX_CELLS} epochs times satellites; cut it to what you need")
    if not ended:
        structlog.get_logger().warning(f"{source} has no EOF line, so it may have been cut short")
    satellites = {}
    for name, (when, values) in records.items():
        table, rows = np.full((len(epochs), 7), np.nan), epochs.searchsorted(when)
        for column, given in zip(table.T, np.frombuffer(values).reshape(-1, 7).T, strict=True):
            known = ~np.isnan(given)  # of an epoch that comes twice, the last value given holds
            column[rows[known]] = given[known]
        satellites[name] = Sp3Satellite(
            epochs, table[:, :3] * 1e3, table[:, 6] * 1e-6, table[:, 3:6] * 0.1, manoeuvres.get(name, [])
        )
    return Sp3(epochs, satellites, frame, step_s)


def _epoch(line: str, system: TimeSystem) -> int:
    match = _EPOCH.fullmatch(line)
    if not match:
        raise InputError(f"{line[:40]!r} is not an epoch like '*  2024  3  1 12  0  0.00000000'")
    year, month, day, hour, minute, second, fraction = match.groups()
    label = f"{year}-{month}-{day}T{hour}:{minute:0>2}:{second:0>2}.{fraction}"
    clock = int(hour), int(minute), int(second or 0)
    over = [value == limit for value, limit in zip(clock, (24, 60, 60), strict=True)]
    if any(over) and all(value <= limit for value, limit in zip(clock, (24, 60, 60), strict=True)):
        with contextlib.suppress(InputError):
            return reference.parse_time(label, system)  # a leap second
        # A writer rounded a field up, and did not carry it over.
        start_ns = gpstime.parse(f"{year}-{month}-{day}T00:00:00.{fraction}")
        return reference.from_count(start_ns + ((clock[0] * 60 + clock[1]) * 60 + clock[2]) * SECOND, system)
    return reference.parse_time(label, system)


def _read_record(line: str, values: "array[float]") -> None:
    """Fill position and clock, or velocity, into the last seven. Fields are 14 columns wide and may touch."""
    fields = [line[at : at + 14] for at in (4, 18, 32, 46)]
    if len(line) < 46 or any(field[-1] == " " or "." not in field for field in fields[:3]):
        fields = line[4:].split()[:4]
        if len(fields) < 4 or not line[4].isspace():
            raise InputError("the record is cut short or its columns have moved; SP3 must keep its spacing")
    vector = [number(field) for field in fields[:3]]
    at = -7 if line[0] == "P" else -4
    if any(vector) and max(map(abs, vector)) < 999_999.9:
        values[at : at + 3] = array("d", vector)
    if line[0] == "P" and fields[3].strip() and abs(clock_us := number(fields[3])) < MISSING_CLOCK_US:
        values[-1] = clock_us
