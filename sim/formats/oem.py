"""CCSDS orbit ephemeris messages, in KVN or XML."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import structlog

from protocols import gpstime
from protocols.errors import InputError
from protocols.text import Text
from protocols.values import Place, number
from sim.ephemeris import Ephemeris, Segment
from sim.formats import arcs, ccsds, reference
from sim.formats.ccsds import Item
from sim.scenario.table import Frame, TimeSystem

MAX_SEGMENTS = 10_000
_COMPONENTS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_UNITS = {"": 1e3, "km": 1e3, "km/s": 1e3, "m": 1.0, "m/s": 1.0}


@dataclass
class _Block:
    """One segment as the file gives it."""

    metadata: dict[str, Item]
    system: TimeSystem
    frame: Frame
    times_ns: "array[int]" = field(default_factory=lambda: array("q"))
    values: "array[float]" = field(default_factory=lambda: array("d"))

    @property
    def names(self) -> list[str]:
        return [self.metadata[key].value for key in ("OBJECT_NAME", "OBJECT_ID") if key in self.metadata]


def parse_oem(text: Text, source: str, satellite: str | None = None) -> Ephemeris:
    """`satellite` is an OBJECT_NAME or OBJECT_ID, needed only if the file has several."""
    blocks = [block for block in _blocks(text, source) if block.times_ns]
    if not blocks:
        raise InputError(f"{source} holds no states; fetch the whole file")
    names = ["/".join(block.names) for block in blocks]
    blocks = [
        block for block in blocks if satellite is None or satellite.upper() in map(str.upper, block.names)
    ]
    matches = {tuple(map(str.upper, block.names)) for block in blocks}
    reference.require_one_satellite(source, satellite, len(matches), names)
    return arcs.ephemeris([segment for block in blocks for segment in _segments(block, source)], source)


def _blocks(text: Text, source: str) -> list[_Block]:
    blocks: list[_Block] = []
    pending: dict[str, Item] = {}
    section = "header"
    for item in ccsds.items(text, source):
        marker = item.key or item.value[:20].upper()
        if marker in ("META_START", "COVARIANCE_START", "COVARIANCE_STOP", "COVARIANCEMATRIX"):
            section, pending = marker, {}
        elif marker in ("META_STOP", "METADATA"):
            blocks.append(_start_block(pending, item.line, source))
            section, pending = "data", {}
            if len(blocks) > MAX_SEGMENTS:
                raise InputError(
                    f"{source} has more than the limit of {MAX_SEGMENTS} segments; cut it shorter"
                )
        elif marker == "STATEVECTOR" or (not item.key and section in ("data", "COVARIANCE_STOP")):
            with Place(source, item.line):
                if not blocks:
                    raise InputError("a state comes before its metadata; add the metadata")
                epoch, *state = _xml_state(pending) if item.key else _kvn_state(item.value)
                blocks[-1].times_ns.append(reference.parse_time(str(epoch), blocks[-1].system))
                blocks[-1].values.extend(map(float, state))
            pending = {}
        else:
            pending[item.key] = item
    return blocks


def _start_block(metadata: dict[str, Item], line: int, source: str) -> _Block:
    with Place(source, line) as place:
        centre, system, frame = (
            ccsds.require(metadata, key) for key in ("CENTER_NAME", "TIME_SYSTEM", "REF_FRAME")
        )
        place.line = centre.line
        ccsds.require_earth(metadata)
        place.line = system.line
        named_system = reference.time_system_named(system.value)
        place.line = frame.line
        block = _Block(metadata, named_system, reference.frame_named(frame.value))
        if block.frame in ("TEME", "TOD", "MOD") and "REF_FRAME_EPOCH" in metadata:
            raise InputError("a frame frozen at REF_FRAME_EPOCH is not supported; export in EME2000 or ITRF")
        return block


def _kvn_state(line: str) -> Iterator[str | float]:
    epoch, *values = line.split()
    if len(values) not in (6, 9):
        raise InputError(
            f"a state is a time and 6 or 9 numbers, not {line[:60]!r}; correct or remove the line"
        )
    yield epoch
    yield from (number(value) * 1e3 for value in values[:6])


def _xml_state(values: dict[str, Item]) -> Iterator[str | float]:
    yield ccsds.require(values, "EPOCH").value
    for item in (ccsds.require(values, key) for key in _COMPONENTS):
        if item.unit.lower() not in _UNITS:
            raise InputError(f"{item.key} has the unit {item.unit[:20]!r}; use km and km/s")
        yield number(item.value) * _UNITS[item.unit.lower()]


def _segments(block: _Block, source: str) -> list[Segment]:
    def instant(key: str, default: int) -> int:
        item = block.metadata.get(key)
        if not item or not item.value:
            return default
        with Place(source, item.line):
            return reference.parse_time(item.value, block.system)

    times_ns = np.array(block.times_ns, dtype=np.int64)
    if instant("STOP_TIME", 0) > times_ns.max() + gpstime.SECOND:
        structlog.get_logger().warning(
            f"{source}: the states end before STOP_TIME, so it may have been cut short"
        )
    found = arcs.checked_segments(times_ns, np.array(block.values).reshape(-1, 6), block.frame, source)
    useable = arcs.within(
        found, instant("USEABLE_START_TIME", 0), instant("USEABLE_STOP_TIME", gpstime.LATEST_NS)
    )
    if found and not useable:
        raise InputError(
            f"{source}: no state lies between USEABLE_START_TIME and USEABLE_STOP_TIME; correct them"
        )
    return useable
