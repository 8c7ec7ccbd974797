"""STK ephemeris files (.e), which GMAT and FreeFlyer also write."""

import re
from array import array
from collections.abc import Iterator

import numpy as np
import structlog

from protocols.errors import InputError
from protocols.gpstime import DAY, EPOCH_MJD, SECOND
from protocols.text import Text, lines
from protocols.values import Place, number, scaled
from sim.ephemeris import Ephemeris
from sim.formats import arcs, dates, geodetic, reference
from sim.scenario.table import Frame, TimeSystem

SIGNATURE = re.compile(r"\A(?:\s*+#.*+)*+\s*+stk\.v\.\d", re.IGNORECASE)
_TABLE = re.compile(r"ephemeris(eci|ecf|j2000|lla)?timepos(vel(acc)?)?")
_UNITS_M = {"meters": 1.0, "kilometers": 1e3, "feet": 0.3048, "nauticalmiles": 1852.0}
_UNITS_M |= {"m": 1.0, "km": 1e3, "ft": 0.3048}
_OWN_FRAMES = {"eci": "J2000", "j2000": "J2000", "ecf": "Fixed", "lla": "Fixed"}
_ELAPSED_NS = {"epsec": SECOND, "epmin": 60 * SECOND, "ephr": 3600 * SECOND, "epday": DAY}
_DATED: dict[str, TimeSystem] = {"utcg": "UTC", "iso-ymd": "UTC", "gpsg": "GPS", "taig": "TAI", "tdtg": "TT"}
_JULIAN_NS = {"jdate": (2_400_000 + EPOCH_MJD) * DAY + DAY // 2, "modjdate": EPOCH_MJD * DAY}


class _Layout:
    """What the keywords before the table say about its rows."""

    def __init__(self, keys: dict[str, str], table: re.Match[str]) -> None:
        if (body := keys.get("centralbody", "Earth")).lower() != "earth":
            raise InputError(f"CentralBody is {body[:40]!r}, and navsim takes only orbits about the Earth")
        name = _OWN_FRAMES.get(table[1]) or keys.get("coordinatesystem", "Fixed")
        self.frame: Frame = reference.frame_named("ICRF" if name.lower() == "inertial" else name)
        self.is_geodetic, self.width = table[1] == "lla", 3 * (1 + bool(table[2]) + bool(table[3]))
        unit, self._format = (
            keys.get("distanceunit", "Meters").lower(),
            keys.get("timeformat", "EpSec").lower(),
        )
        if unit not in _UNITS_M:
            raise InputError(f"DistanceUnit is {unit[:40]!r}: export in Meters or Kilometers")
        if self._format not in (*_ELAPSED_NS, *_DATED, *_JULIAN_NS):
            raise InputError(f"TimeFormat is {self._format[:40]!r}: export in EpSec or UTCG")
        if self._format in _ELAPSED_NS and "scenarioepoch" not in keys:
            raise InputError("ScenarioEpoch is missing: add it, as in `ScenarioEpoch 1 Jun 2020 12:00:00.0`")
        self.unit_m, self._epoch_ns = _UNITS_M[unit], 0
        if self._format in _ELAPSED_NS:
            self._epoch_ns = dates.parse(keys["scenarioepoch"].removesuffix("UTCG"), "UTC", None)

    def time_ns(self, text: str) -> int:
        if self._format in _DATED:
            return dates.parse(text, _DATED[self._format], None)
        if self._format in _JULIAN_NS:
            return reference.from_count(scaled(text, DAY) - _JULIAN_NS[self._format], "UTC")
        return reference.from_count(self._epoch_ns + scaled(text, _ELAPSED_NS[self._format]), "GPS")


def _words(text: Text, place: Place) -> Iterator[list[str]]:
    for place.line, line in enumerate(lines(text), 1):
        if words := line.partition("#")[0].split():
            yield words


def parse_stk(text: Text, source: str) -> Ephemeris:
    keys: dict[str, str] = {}
    times_ns, values, layout, place = array("q"), array("d"), None, Place(source)
    lines(text)  # a file's own faults already name it
    with place:
        for words in _words(text, place):
            key = words[0].lower()
            if layout and key[0] not in "+-.0123456789":
                break  # the end, or a table of covariances
            if layout:
                if len(words) <= layout.width:
                    raise InputError(
                        f"a row is a time and {layout.width} numbers; correct or remove the line"
                    )
                times_ns.append(layout.time_ns(" ".join(words[: -layout.width])))
                values.extend(map(number, words[-layout.width :][:6]))
            elif table := _TABLE.fullmatch(key):
                layout = _Layout(keys, table)
            elif key.startswith("ephemeris"):
                raise InputError(f"{words[0][:40]} is not read: export it as EphemerisTimePosVel")
            elif len(keys) < 1000:
                keys[key] = " ".join(words[1:])
    if not layout or not times_ns:
        raise InputError(f"{source} is an STK file without a table of states: export an ephemeris (.e)")
    if (stated := keys.get("numberofephemerispoints", "")).isdecimal() and len(times_ns) < int(stated[:12]):
        structlog.get_logger().warning(f"{source} has fewer than its {stated} points, so it may be cut short")
    states = np.array(values).reshape(len(times_ns), -1)
    if layout.is_geodetic:  # its rates are left out: they follow from the positions
        with Place(source):
            states = geodetic.positions_m(states[:, 0], states[:, 1], states[:, 2] * layout.unit_m)
    else:
        states *= layout.unit_m
    return arcs.ephemeris(arcs.checked_segments(np.array(times_ns), states, layout.frame, source), source)
