"""Any orbit file, recognised by its content."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import structlog

from protocols.errors import InputError
from protocols.receivers.stream import looks_like_receiver_log
from protocols.text import File, Text, head
from sim.ephemeris import Ephemeris
from sim.formats import arcs, elements, eof, omm, reference, sp3, stk, tle, unread
from sim.formats.gnss import is_rinex_observations
from sim.formats.oem import parse_oem
from sim.formats.plausibility import Reading
from sim.formats.state_table import parse_state_table
from sim.formats.tle import MeanElements
from sim.scenario.table import TableOptions

_HEAD_CHARACTERS = 20_000
_CCSDS = re.compile(r"CCSDS_([A-Z]{3})_VERS|<(?:\w{1,20}:)?(oem|omm)[\s>]", re.IGNORECASE)


def read_orbit(
    path: Path | str,
    satellite: str | None = None,
    *,
    table: TableOptions | None = None,
    near_ns: int | None = None,
) -> Ephemeris | MeanElements:
    """Read SP3, OEM, an STK or Sentinel ephemeris, OMM, TLE or a table of states.

    `satellite` chooses among several in one file, and `near_ns` among several element sets of one.
    """
    return parse_orbit(File(path), str(path), satellite, table=table, near_ns=near_ns)


def orbit_kind(text: Text) -> str:
    """One of "SP3", "OEM", "STK", "EOF", "OMM" or "TLE"; or "" for a table or anything else."""
    start = head(text)[:_HEAD_CHARACTERS]
    if message := not sp3.SIGNATURE.match(start) and _CCSDS.search(start):
        kind = (message[1] or message[2]).upper()
        return kind if kind in ("OEM", "OMM") else ""
    signs: dict[str, Callable[[str], object]] = {
        "SP3": sp3.SIGNATURE.match,
        "STK": lambda start: stk.SIGNATURE.match(start) and "BEGIN Attitude" not in start,
        "EOF": eof.SIGNATURE.search,
        "OMM": lambda start: omm.SIGNATURE.search(start) and re.search("(?i)RA.OF.ASC.NODE", start),
        "TLE": tle.SIGNATURE.search,
    }
    return next((kind for kind, is_one in signs.items() if is_one(start)), "")


def holds_elements(path: Path) -> bool:
    """Whether a file gives only a state to fly from, as a TLE does. False if it cannot be read."""
    try:
        return orbit_kind(File(path)) in ("OMM", "TLE")
    except InputError:
        return False


def _element_sets(text: Text, source: str) -> Iterator[MeanElements]:
    return (omm.omm_sets if orbit_kind(text) == "OMM" else tle.tle_sets)(text, source)


def read_history(path: Path, satellite: str | None = None) -> list[MeanElements]:
    """Every element set of one satellite in a TLE or OMM file, in order of time."""
    if orbit_kind(File(path)) not in ("OMM", "TLE"):
        raise InputError(f"{path} is not a TLE or OMM: give one, or give an orbit with --truth")
    sets = elements.of_one_satellite(_element_sets(File(path), str(path)), str(path), satellite)
    return sorted(sets, key=lambda one: one.epoch_ns)


def parse_orbit(
    text: Text,
    source: str,
    satellite: str | None = None,
    *,
    table: TableOptions | None = None,
    near_ns: int | None = None,
) -> Ephemeris | MeanElements:
    kind = orbit_kind(text)
    if kind == "SP3":
        return _from_sp3(sp3.parse_sp3(text, source), source, satellite)
    if kind == "OEM":
        return parse_oem(text, source, satellite)
    if kind in ("STK", "EOF"):
        return (stk.parse_stk if kind == "STK" else eof.parse_eof)(text, source)
    if kind:
        return elements.choose(_element_sets(text, source), source, satellite, near_ns)
    start = next(text.pieces()) if isinstance(text, File) else head(text).encode(errors="replace")
    if is_rinex_observations(start) or looks_like_receiver_log(start):
        raise InputError(
            f"{source} is a receiver's log, and is not read as an orbit: run `navsim filter` and "
            "`navsim smooth` on it, and give the smoothed.csv"
        )
    unread.refuse_known(text, source, "orbit")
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
