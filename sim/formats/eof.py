"""ESA's Earth Explorer orbit files (.EOF), as published for the Sentinels."""

import re
from array import array
from collections.abc import Iterator
from itertools import chain

import numpy as np
import structlog

from protocols.errors import InputError
from protocols.text import MAX_BYTES, MAX_LINE_CHARACTERS, Text, blocks
from protocols.values import Place, number
from sim.ephemeris import Ephemeris
from sim.formats import arcs, reference
from sim.scenario.table import Frame

SIGNATURE = re.compile(r"<(?:\w+:)?Earth_(?:Explorer|Observation)_File|<List_of_OSVs")
_ELEMENT = re.compile(r"<(/?)(?:\w++:)?(\w++)([^<>]*+)>([^<]*+)")
_FRAMES: dict[str, Frame] = {"EARTH_FIXED": "ITRF", "MEAN_DATE": "MOD", "TRUE_DATE": "TOD"}
_FRAMES |= {"GEO_MEAN_2000": "EME2000"}
_COMPONENTS = ("X", "Y", "Z", "VX", "VY", "VZ")
_UNITS = {"m": 1.0, "m/s": 1.0, "km": 1e3, "km/s": 1e3}


def _elements(text: Text, place: Place) -> Iterator[tuple[str, str, str]]:
    """Each tag with its attributes and text. Unlike an XML parser, it reads a file that was cut short."""
    rest, place.line = "", 1
    for block in chain(blocks(text, longest_line=MAX_BYTES), "<"):
        whole, mark, rest = (rest + block).rpartition("<")
        rest, at = mark + rest, 0
        if len(rest) > MAX_LINE_CHARACTERS:
            raise InputError("no element ends here; check that it is the file you meant")
        for match in _ELEMENT.finditer(whole):
            place.line += whole.count("\n", at, match.start())
            at = match.start()
            yield match[1] + match[2], match[3], match[4].strip()
        place.line += whole.count("\n", at)


def _value(attributes: str, text: str) -> float:
    unit = re.search(r"unit\s*=\s*.([\w/]*)", attributes)
    if unit and unit[1] not in _UNITS:
        raise InputError(f"the unit {unit[1][:20]!r} is neither m nor m/s; fetch the file again")
    return number(text) * (_UNITS[unit[1]] if unit else 1.0)


def parse_eof(text: Text, source: str) -> Ephemeris:
    times_ns, values, degraded, place = array("q"), array("d"), 0, Place(source)
    frame: Frame = "ITRF"
    state: dict[str, float] = {}
    time_ns = None
    blocks(text, longest_line=MAX_BYTES)  # a file's own faults already name it
    with place:
        for tag, attributes, value in _elements(text, place):
            if tag == "Ref_Frame":
                frame = _FRAMES.get(value) or reference.frame_named(value)
            elif tag == "OSV":
                state, time_ns = {}, None
            elif tag == "UTC" and value:
                time_ns = reference.parse_time(value.removeprefix("UTC="), "UTC")
            elif tag in _COMPONENTS:
                state[tag] = _value(attributes, value)
            elif tag == "Quality":
                degraded += value.startswith("DEGRADED")
            elif tag == "/OSV":
                if time_ns is None or len(state) < len(_COMPONENTS):
                    raise InputError("a state lacks its UTC or one of X, Y, Z, VX, VY and VZ; remove it")
                times_ns.append(time_ns)
                values.extend(state[name] for name in _COMPONENTS)
    if not times_ns:
        raise InputError(f"{source} holds no orbit states: give a product of type POEORB, RESORB or MOEORB")
    if degraded:
        structlog.get_logger().warning(f"{source}: its producer marks {degraded:,} states as degraded")
    found = arcs.checked_segments(np.array(times_ns), np.array(values).reshape(-1, 6), frame, source)
    return arcs.ephemeris(found, source)
