"""RINEX observations joined with GPS orbits and clocks, as messages for the flight service."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats, Times
from protocols import gpstime
from protocols.errors import InputError
from protocols.messages import MAX_OBSERVATIONS, Pseudorange, Ranges
from protocols.text import File, Text, decode
from sim.ephemeris import LAGRANGE_KNOTS, Ephemeris, Segment
from sim.formats import eras, rinex_nav, sp3
from sim.formats.rinex_obs import HATANAKA, SIGNATURE, Observations, parse_observations
from sim.formats.sequences import Packed

MAX_SP3_STEP_NS = 901 * gpstime.SECOND
"""Epochs further apart have a gap between them."""
GPS_RADIUS_M = (15e6, 50e6)
MAX_SPEED_MPS = 1e4
SNIFF_BYTES = 1024
_BATCH = 16_384


@dataclass(frozen=True)
class RangeLog:
    epochs: list[Ranges]
    """In order of time."""
    skipped: dict[str, int]
    """Observations left out, by reason. An observation is one satellite at one epoch."""


def is_rinex_observations(data: bytes) -> bool:
    """Whether a file starts so. True also if Hatanaka-compressed, which `read_ranges` explains."""
    try:
        text = decode(data[:SNIFF_BYTES], "")
    except InputError:
        return False
    text = text.removeprefix("ï»¿")  # a byte-order mark, when the cut falls within a character
    match = SIGNATURE.match(text)
    return match[2].upper() == "O" if match else bool(HATANAKA.match(text))


def read_ranges(observations: Path, ephemeris: Sequence[Path]) -> RangeLog:
    """Every GPS code range with its satellite's state and clock at the GPS time equal to the tag."""
    epochs, skipped = pack_ranges(File(observations), str(observations), ephemeris)
    return RangeLog(list(epochs), skipped)


def pack_ranges(
    text: Text, observations: str, ephemeris: Sequence[Path], l1_only: bool = False
) -> tuple[Packed[Ranges], dict[str, int]]:
    """The parts of a `RangeLog`, for a log of any length. `observations` names the text."""
    seen = parse_observations(text, observations)
    if l1_only:
        for column in (seen.l2_m, seen.phases_m[1], seen.strengths_dbhz[1]):
            column[:] = np.nan
    if not ephemeris:
        raise InputError(
            f"{observations} holds ranges, which need GPS orbits and clocks; with --ephemeris, add SP3 or "
            f"RINEX navigation files that cover {_span(int(seen.times_ns.min()), int(seen.times_ns.max()))}"
        )
    source = _read_source(ephemeris)
    seen = replace(seen, times_ns=eras.corrected(seen.times_ns, source.start_ns, False, observations))
    first_ns, last_ns = int(seen.times_ns.min()), int(seen.times_ns.max())
    span = _span(first_ns, last_ns)
    names = ", ".join(map(str, ephemeris))
    if source.end_ns < first_ns or last_ns < source.start_ns:
        raise InputError(
            f"{observations} covers {span}, but the ephemeris in {names} covers "
            f"{_span(source.start_ns, source.end_ns)}; use the files for the days of the observations"
        )
    skipped = seen.skipped.copy()
    usable = np.zeros(len(seen.prns), dtype=bool)
    for prn in np.unique(seen.prns).tolist():
        rows = np.flatnonzero(seen.prns == prn)
        first = np.unique(seen.times_ns[rows], return_index=True)[1]
        skipped["duplicate"] += len(rows) - len(first)
        for part in np.array_split(rows[first], len(first) // _BATCH + 1):
            usable[part] = np.isfinite(_look_up(source, seen, part, skipped)).all(axis=1)
    epochs = _epochs(source, seen, np.flatnonzero(usable), skipped)
    counts = dict(sorted((+skipped).items()))
    if not epochs:
        reasons = ", ".join(f"{reason}: {count}" for reason, count in counts.items())
        raise InputError(
            f"no range in {observations} has an orbit and a clock in {names} ({reasons}); "
            f"use files with both for {span}; SP3 needs {LAGRANGE_KNOTS} epochs at most 15 min apart"
        )
    return epochs, counts


def _span(start_ns: int, end_ns: int) -> str:
    return f"{gpstime.iso(start_ns, digits=0)} to {gpstime.iso(end_ns, digits=0)} GPS"


def _passing(good: NDArray[np.bool_], reason: str, skipped: Counter[str]) -> NDArray[np.bool_]:
    skipped[reason] += int((~good).sum())
    return good


def _is_gps_orbit(positions_m: Floats) -> NDArray[np.bool_]:
    radius_m = np.linalg.norm(positions_m, axis=1)
    return np.asarray((radius_m > GPS_RADIUS_M[0]) & (radius_m < GPS_RADIUS_M[1]))


class _Broadcast:
    def __init__(self, files: list[rinex_nav.Records]) -> None:
        self._records = records = np.concatenate(files)
        self.start_ns = int((records["toe_ns"] - rinex_nav.reach_ns(records)).min())
        self.end_ns = int((records["toe_ns"] + rinex_nav.reach_ns(records)).max())

    def look_up(self, prn: int, times: Times, l1_only: NDArray[np.bool_], skipped: Counter[str]) -> Floats:
        """Rows of position, velocity, clock and issue; NaN, and counted in `skipped`, if there are none."""
        table = np.full((len(times), 8), np.nan)
        records = self._records[self._records["prn"] == prn]
        if not len(records):
            skipped["no_orbit"] += len(times)
            return table
        records = rinex_nav.nearest(records, times)
        fresh = np.abs(times - records["toe_ns"]) <= rinex_nav.reach_ns(records)
        rows = np.flatnonzero(_passing(fresh, "stale_ephemeris", skipped))
        rows = rows[_passing(records["healthy"][rows], "unhealthy", skipped)]
        records, times = records[rows], times[rows]
        table[rows, :6] = rinex_nav.states(records, times)
        table[rows, 6] = rinex_nav.clocks_s(records, times) - records["tgd"] * l1_only[rows]
        table[rows, 7] = records["toe_ns"] // gpstime.SECOND % 65_536
        return table


class _Precise:
    def __init__(self, files: list[sp3.Sp3]) -> None:
        self._files = sorted(files, key=lambda file: -int(file.times_ns[0]))
        self.start_ns = min(int(file.times_ns[0]) for file in files)
        self.end_ns = max(int(file.times_ns[-1]) for file in files)
        self._orbits: dict[int, Ephemeris | None] = {}

    def look_up(self, prn: int, times: Times, l1_only: NDArray[np.bool_], skipped: Counter[str]) -> Floats:
        """As for broadcast records, but SP3 has no group delays."""
        table = np.full((len(times), 8), [np.nan] * 7 + [0])
        parts = [part for file in self._files if (part := file.satellites.get(f"G{prn:02d}"))]
        if prn not in self._orbits:
            segments = _segments(parts) if parts else []
            self._orbits[prn] = Ephemeris(segments) if segments else None
        if not (orbit := self._orbits[prn]):
            skipped["no_orbit"] += len(times)
            return table
        rows = np.flatnonzero(_passing(orbit.covers(times), "no_orbit", skipped))
        table[rows, :6] = orbit.states(times[rows])
        smooth = _is_gps_orbit(table[rows, :3]) & (np.abs(table[rows, 3:6]) < MAX_SPEED_MPS).all(axis=1)
        rows = rows[_passing(smooth, "no_orbit", skipped)]
        table[rows, 6] = _clocks_s(parts, times[rows])
        _passing(np.isfinite(table[rows, 6]), "no_clock", skipped)
        return table


def _segments(parts: list[sp3.Sp3Satellite]) -> list[Segment]:
    """Arcs between gaps and manoeuvres that are long enough to interpolate. The first part prevails."""
    positions = np.concatenate([part.positions_m for part in parts])
    known = _is_gps_orbit(positions)
    times, first = np.unique(np.concatenate([part.times_ns for part in parts])[known], return_index=True)
    positions = positions[known][first]
    burns = times.searchsorted([time for part in parts for time in part.manoeuvres_ns])
    gaps = np.flatnonzero(np.diff(times) > MAX_SP3_STEP_NS) + 1
    cuts = sorted({0, *gaps.tolist(), *burns.tolist(), len(times)})
    return [Segment(times[a:b], positions[a:b]) for a, b in pairwise(cuts) if b - a >= LAGRANGE_KNOTS]


def _clocks_s(parts: list[sp3.Sp3Satellite], times: Times) -> Floats:
    """Linear between neighbouring epochs, as a clock wanders; NaN if either lacks one."""
    clocks = np.concatenate([part.clocks_s for part in parts])
    order = np.argsort(np.isnan(clocks), kind="stable")
    knots, first = np.unique(np.concatenate([part.times_ns for part in parts])[order], return_index=True)
    clocks = clocks[order][first]
    left = knots[1:-1].searchsorted(times, "right")
    share = (times - knots[left]) / (knots[left + 1] - knots[left])
    between = clocks[left] + share * (clocks[left + 1] - clocks[left])
    return np.where(share == 0, clocks[left], np.where(np.abs(between) < 1, between, np.nan))


def _read_source(paths: Sequence[Path]) -> _Broadcast | _Precise:
    precise: dict[Path, sp3.Sp3] = {}
    broadcast: dict[Path, rinex_nav.Records] = {}
    for path in paths:
        text = File(path)
        if sp3.SIGNATURE.match(text.head()):
            precise[path] = sp3.parse_sp3(text, str(path))
            if not any(name.startswith("G") for name in precise[path].satellites):
                raise InputError(f"{path} holds no GPS satellite; name an SP3 file of the GPS constellation")
        elif SIGNATURE.match(text.head()):
            broadcast[path] = rinex_nav.parse_navigation(text, str(path))
        else:
            raise InputError(f"{path} is neither SP3 nor RINEX navigation; name a file of GPS orbits")
    if precise and broadcast:
        raise InputError(
            f"{next(iter(precise))} is SP3 and {next(iter(broadcast))} is broadcast ephemeris, whose clocks "
            "do not agree; use one kind (SP3 is the more accurate)"
        )
    return _Precise(list(precise.values())) if precise else _Broadcast(list(broadcast.values()))


def _look_up(source: _Broadcast | _Precise, seen: Observations, rows: Times, skipped: Counter[str]) -> Floats:
    """The satellite's state and clock for each of some observations."""
    table, prns = np.empty((len(rows), 8)), seen.prns[rows]
    for prn in np.unique(prns).tolist():
        own = rows[prns == prn]
        table[prns == prn] = source.look_up(prn, seen.times_ns[own], np.isnan(seen.l2_m[own]), skipped)
    return table


def _epochs(
    source: _Broadcast | _Precise, seen: Observations, rows: Times, skipped: Counter[str]
) -> Packed[Ranges]:
    """The satellites' states are found again as each message is made: they outweigh the ranges."""
    times = seen.times_ns[rows]
    if (times[1:] < times[:-1]).any():
        rows = rows[np.argsort(times, kind="stable")]
        times.sort()
    starts = np.flatnonzero(np.concatenate([[len(rows) > 0], times[1:] != times[:-1]]))
    times, counts = times[starts], np.diff(starts, append=len(rows)).clip(max=MAX_OBSERVATIONS)
    skipped["too_many_satellites"] += len(rows) - int(counts.sum())

    def make(epochs: Times) -> Iterator[Ranges]:
        kept = np.concatenate([rows[starts[at] : starts[at] + counts[at]] for at in epochs])
        measured: list[NDArray[Any]] = [seen.l1_m, seen.l2_m, *seen.phases_m, *seen.strengths_dbhz]
        measured.append(seen.lost_lock)
        values = np.column_stack([_look_up(source, seen, kept, Counter()), *(one[kept] for one in measured)])
        ranges = map(_pseudorange, seen.prns[kept].tolist(), values.tolist())
        for at in epochs:
            yield Ranges(time_ns=int(times[at]), ranges=list(islice(ranges, counts[at])))

    return Packed(times, np.arange(len(times)), make)


def _pseudorange(prn: int, values: list[float]) -> Pseudorange:
    x, y, z, vx, vy, vz, clock_s, issue, l1_m, *optional, lost_lock = values
    l2_m, phase_m, phase_l2_m, strength, strength_l2 = (None if math.isnan(one) else one for one in optional)
    return Pseudorange(
        prn=prn,
        range_m=l1_m,
        range_l2_m=l2_m,
        position_m=(x, y, z),
        velocity_mps=(vx, vy, vz),
        clock_s=clock_s,
        strength_dbhz=strength,
        strength_l2_dbhz=strength_l2,
        phase_m=phase_m,
        phase_l2_m=phase_l2_m,
        lost_lock=bool(lost_lock),
        ephemeris_issue=int(issue),
    )
