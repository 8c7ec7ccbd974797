"""Any orbit file, recognised by its content."""

import re
from pathlib import Path

import numpy as np
import structlog

from protocols.errors import InputError
from protocols.text import File, Text, head
from sim.ephemeris import Ephemeris
from sim.formats import arcs, ccsds, reference, sp3, tle
from sim.formats.oem import parse_oem
from sim.formats.plausibility import Reading
from sim.formats.state_table import parse_state_table
from sim.formats.tle import MeanElements
from sim.scenario.table import TableOptions

_HEAD_CHARACTERS = 20_000
_CCSDS = re.compile(r"CCSDS_([A-Z]{3})_VERS|<(?:\w{1,20}:)?(oem|omm|opm)[\s>]", re.IGNORECASE)


def read_orbit(
    path: Path | str,
    satellite: str | None = None,
    *,
    table: TableOptions | None = None,
    near_ns: int | None = None,
) -> Ephemeris | MeanElements:
    """Read SP3, OEM, OMM, TLE or a table of states.

    `satellite` chooses among several in one file, and `near_ns` among several element sets of one.
    """
    return parse_orbit(File(path), str(path), satellite, table=table, near_ns=near_ns)


def holds_elements(path: Path) -> bool:
    """Whether a file gives only a state to fly from, as a TLE does. False if it cannot be read."""
    try:
        start = head(File(path))[:_HEAD_CHARACTERS]
    except InputError:
        return False
    message = _CCSDS.search(start)
    return (message[1] or message[2]).upper() == "OMM" if message else bool(tle.SIGNATURE.search(start))


def parse_orbit(
    text: Text,
    source: str,
    satellite: str | None = None,
    *,
    table: TableOptions | None = None,
    near_ns: int | None = None,
) -> Ephemeris | MeanElements:
    start = head(text)[:_HEAD_CHARACTERS]
    if sp3.SIGNATURE.match(start):
        return _from_sp3(sp3.parse_sp3(text, source), source, satellite)
    message = _CCSDS.search(start)
    kind = (message[1] or message[2]).upper() if message else None
    if kind == "OEM":
        return parse_oem(text, source, satellite)
    if kind == "OMM":
        return tle.parse_omm(text, source, satellite, near_ns)
    if kind or ccsds.is_xml(start) or start.lstrip().startswith(("{", "[{", "[\n")):
        raise InputError(
            f"{source} is not an orbit that navsim reads: give SP3, OEM, OMM, TLE or a table of states"
        )
    if tle.SIGNATURE.search(start):
        return tle.parse_tle(text, source, satellite, near_ns)
    rows = parse_state_table(text, source, table or TableOptions(), keep_burns=True)
    if rows.skipped:
        structlog.get_logger().warning(f"{source}: some rows are left out", **rows.skipped)
    states = rows.states if np.isfinite(rows.states).all() else rows.states[:, :3]
    return arcs.ephemeris(
        arcs.segments(rows.times_ns, Reading(states, rows.frame, rows.fits), source), source
    )


def _from_sp3(file: sp3.Sp3, source: str, satellite: str | None) -> Ephemeris:
    matches = [name for name in file.satellites if satellite is None or name == sp3.satellite_id(satellite)]
    reference.require_one_satellite(source, satellite, len(matches), file.satellites)
    chosen = file.satellites[matches[0]]
    present = np.isfinite(chosen.positions_m).all(axis=1)
    if not present.any():
        raise InputError(f"{source} marks every position of the satellite as missing; use another file")
    try:
        frame = reference.frame_named(file.frame)
    except InputError:
        frame = "ITRF"  # the label is free text for a realisation of it; the motion is checked below
    states = np.hstack([chosen.positions_m, chosen.velocities_mps])[present]
    return arcs.ephemeris(
        arcs.checked_segments(file.times_ns[present], states, frame, source, chosen.manoeuvres_ns), source
    )
