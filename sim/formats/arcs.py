"""Cuts a file's states into the smooth segments that may be interpolated.

Cuts fall at gaps, at a repeated instant, where the step changes for good (producers shorten it for a
burn), and where a state does not follow from the one before. An interval that hides the start or end
of a burn, or a jump, is left as a gap unless interpolating it costs only centimetres.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import structlog
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats, Times, lengths
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import SECOND
from sim.ephemeris import LAGRANGE_KNOTS, Ephemeris, Segment
from sim.formats import plausibility, reference
from sim.formats.plausibility import MAX_RADIUS_M, MIN_RADIUS_M, angular_rate, fly
from sim.scenario.table import Frame

MAX_STEP_RAD = {6: 0.75, 3: 0.4}
"""The widest step, as an angle of the orbit, by the number of columns: 11 and 6 minutes in low orbit."""
HARMLESS_STEP_RAD = 0.1
GAP_STEPS = 2.5
STEP_CHANGE = 8
MIN_POSITION_KNOTS = 6
UNMODELLED_MPS2 = 5e-4
"""More than any natural force but two-body gravity and J2, in low orbit."""
MIN_BURN_MPS = 0.02
MIN_JUMP_M = 1.0
TOLERATED_M = 0.1
NOTABLE_ERROR_M, LARGEST_ERROR_M = 1.0, 10.0
"""Of interpolation: over the first it is stated, and over the second the step is a gap."""
_BATCH = 50_000
_SAMPLE = 2000
_PARTS = 16

Flags = NDArray[np.bool_]


def checked_segments(
    times_ns: Times, states: Floats, frame: Frame, source: str, gaps_before_ns: Sequence[int] = ()
) -> list[Segment]:
    """Segments from states in SI units, as far as the file's own labels are right."""
    order = np.argsort(times_ns, kind="stable")
    times_ns, states = times_ns[order], states[order]
    if states.shape[1] == 6 and not (np.isfinite(states).all() and states[:, 3:].any()):
        states = states[:, :3]
    states[:, :3] *= plausibility.position_factor(states[:, :3], source, True)
    reading = plausibility.reconcile(times_ns, states, frame, source)
    return segments(times_ns, reading, source, gaps_before_ns)


def segments(
    times_ns: Times, reading: plausibility.Reading, source: str, gaps_before_ns: Sequence[int] = ()
) -> list[Segment]:
    """Segments from sorted states whose units and frame have been reconciled."""
    if not reading.fits:
        raise InputError(
            f"{source}: the states do not follow one another as an Earth orbit's do, in any usual unit or "
            "frame; check the times, and the order and units of the columns"
        )
    radius = lengths(reading.states[:, :3])
    for bad in np.flatnonzero((radius < MIN_RADIUS_M) | (radius > 3 * MAX_RADIUS_M) | (times_ns < 0))[:1]:
        raise InputError(
            f"{source}: the state at {gpstime.iso(int(times_ns[bad]))} GPS, {radius[bad] / 1e3:.6g} km "
            "from the centre, is no Earth orbit of 1980 or later; remove it"
        )
    new = np.concatenate([[True], (np.diff(times_ns) != 0) | np.diff(reading.states, axis=0).any(axis=1)])
    times_ns, states = times_ns[new], reference.to_itrf(reading.frame, times_ns[new], reading.states[new])
    if len(times_ns) < 2:
        return []
    gaps, cuts = _by_steps(times_ns, states)
    arcs = _pieces(times_ns, states, gaps | np.isin(times_ns[1:], gaps_before_ns), cuts)
    arcs = _without_poor_velocities(arcs, source)
    return _well_interpolated([piece for arc in arcs for piece in _by_motion(arc)], source)


def ephemeris(found: Iterable[Segment], source: str) -> Ephemeris:
    """Join segments. Where they overlap, the one that starts later holds."""
    kept: list[Segment] = []
    for segment in sorted(found, key=lambda segment: segment.span_ns):
        overlapped: list[Segment] = []
        while kept and kept[-1].span_ns[1] > segment.span_ns[0]:
            overlapped.insert(0, kept.pop())
        kept += within(overlapped, 0, segment.span_ns[0])
        kept += [segment, *within(overlapped, segment.span_ns[1], gpstime.LATEST_NS)]
    if not kept:
        raise InputError(
            f"{source}: the states are too few or too far apart to interpolate. In low orbit they must be at "
            f"most 10 min apart, or without velocities 5 min and {MIN_POSITION_KNOTS} in a row; "
            "export the orbit with a step such as 60 s"
        )
    orbit = Ephemeris(kept, source)
    if gap := orbit.first_gap(orbit.start_ns, orbit.end_ns):
        structlog.get_logger().warning(
            f"{source} has gaps, jumps or manoeuvres that cannot be interpolated, the first from "
            f"{gpstime.iso(gap[0])} to {gpstime.iso(gap[1])} GPS"
        )
    return orbit


def within(found: Iterable[Segment], start_ns: int, end_ns: int) -> list[Segment]:
    """The parts of segments inside a span."""
    spans = ((s, max(s.span_ns[0], start_ns), min(s.span_ns[1], end_ns)) for s in found)
    return [replace(segment, useable_ns=(first, last)) for segment, first, last in spans if first < last]


def _by_steps(times_ns: Times, states: Floats) -> tuple[Flags, Flags]:
    """Which intervals are gaps, and at which inner knots to cut."""
    steps = np.diff(times_ns) / SECOND
    rate = angular_rate(states)
    angle = steps * np.maximum(rate[:-1], rate[1:])
    usual = np.median(sliding_window_view(np.pad(steps, 3, "median"), 3), axis=1)
    before, after = usual[:-4], usual[4:]
    gaps = (angle > HARMLESS_STEP_RAD) & (steps > GAP_STEPS * np.maximum(before, after))
    gaps |= (angle > MAX_STEP_RAD[states.shape[1]]) | (steps == 0)

    def unlike(a: Floats, b: Floats) -> Flags:
        return (a > STEP_CHANGE * b) | (b > STEP_CHANGE * a)

    return gaps, unlike(steps[:-1], steps[1:]) & unlike(before[1:], after[:-1]) & (states.shape[1] == 6)


def _pieces(times_ns: Times, states: Floats, gaps: Flags, cuts: Flags) -> list[Segment]:
    edges = [0, *(np.flatnonzero(cuts | gaps[:-1] | gaps[1:]) + 1).tolist(), len(gaps)]
    fewest = 2 if states.shape[1] == 6 else MIN_POSITION_KNOTS
    return [
        Segment(times_ns[first : last + 1], states[first : last + 1])
        for first, last in pairwise(edges)
        if not gaps[first] and last + 1 - first >= fewest
    ]


def _derived(arc: Segment) -> Floats:
    """The states of an arc, with velocities from its positions."""
    return Ephemeris([Segment(arc.times_ns, arc.states[:, :3])]).states(arc.times_ns)


def _without_poor_velocities(arcs: list[Segment], source: str) -> list[Segment]:
    """Drop velocities that differ from the positions' derivative steadily, and so not by rounding."""
    longest = max(arcs, key=lambda arc: len(arc.times_ns), default=None)
    if not longest or longest.states.shape[1] == 3 or len(longest.times_ns) < 2 * LAGRANGE_KNOTS:
        return arcs
    sample = Segment(longest.times_ns[:_SAMPLE], longest.states[:_SAMPLE])
    error = (_derived(sample) - sample.states)[:, 3:]
    size, noise = (float(np.median(lengths(e))) for e in (error, np.diff(error, axis=0)))
    angle = np.median(np.diff(sample.times_ns) / SECOND * angular_rate(sample.states[1:]))
    if size < 3 * noise + 1e-4 + 20 * angle**5 or size < _rough_mps(sample):
        return arcs
    if size > 1e-3:
        structlog.get_logger().warning(
            f"{source}: the velocities differ from the positions' rate by {size:.2g} m/s; using that"
        )
    return [replace(a, states=a.states[:, :3]) if len(a.times_ns) >= LAGRANGE_KNOTS else a for a in arcs]


def _rough_mps(arc: Segment) -> float:
    """How wrong the positions' derivative gets where they jump, as a filter's output does."""
    seconds = np.diff(arc.times_ns) / SECOND
    miss = _misses(arc.states, seconds)
    slip = miss[:, :3] / seconds[:, None] - miss[:, 3:] / 2
    return float(np.std(lengths(np.diff(slip, axis=0))))


def _misses(states: Floats, seconds: Floats) -> Floats:
    """Each state minus the one before it flown on."""
    batches = [slice(at, at + _BATCH) for at in range(0, len(seconds), _BATCH)]
    return states[1:] - np.vstack([fly(states[:-1][batch], seconds[batch]) for batch in batches])


def _by_motion(arc: Segment) -> list[Segment]:
    states = arc.states if arc.states.shape[1] == 6 else _derived(arc)
    seconds = np.diff(arc.times_ns) / SECOND
    miss = _misses(states, seconds)
    burn_mps = lengths(miss[:, 3:])
    jump_m = lengths(
        miss[:, :3] - miss[:, 3:] * seconds[:, None] / 2
    )  # what steady thrust leaves unexplained
    natural_mps = UNMODELLED_MPS2 * seconds * np.maximum(angular_rate(states[1:]) / 1.1e-3, 0.05)
    burns = burn_mps > np.maximum(MIN_BURN_MPS + natural_mps, 6 * np.median(burn_mps))
    jumps = jump_m > np.maximum(MIN_JUMP_M + natural_mps * seconds / 8, 10 * np.median(jump_m))
    rough = burns | jumps
    if not rough.any():
        return [arc]
    before, after = np.pad(rough, 1)[:-2], np.pad(rough, 1)[2:]
    edges = rough & ~(before & after & ~jumps)
    cost_m = np.where(before | after, jump_m, np.maximum(jump_m, burn_mps * seconds / 8))
    gaps = edges & (cost_m > TOLERATED_M + natural_mps * seconds / 50) & (seconds > 2)
    return _pieces(arc.times_ns, arc.states, gaps, edges[:-1] | edges[1:])


def _interpolation_errors_m(arc: Segment) -> Floats:
    """At the middle of each step, against flying there from both of its ends.

    What gravity to J2 misses over the whole step, it misses a quarter of at the middle.
    """
    steps_ns, errors_m = np.diff(arc.times_ns), np.zeros(len(arc.times_ns) - 1)
    wide = np.flatnonzero(steps_ns / SECOND * angular_rate(arc.states).max() > HARMLESS_STEP_RAD)
    orbit = Ephemeris([arc]) if len(wide) else None
    for part in np.array_split(wide, len(wide) // _BATCH + 1) if orbit else ():
        assert orbit
        half_s, flown_m = steps_ns[part] / 2 / SECOND, np.zeros((len(part), 3))
        ends = [orbit.states(arc.times_ns[at]) for at in (part, part + 1)]
        for sign, (start, end) in ((1, ends), (-1, ends[::-1])):
            states = [start]
            for _ in range(2 * _PARTS):
                states.append(fly(states[-1], sign * half_s / _PARTS))
            flown_m += (states[_PARTS] + (end - states[-1]) / 4)[:, :3] / 2
        errors_m[part] = lengths(orbit.states(arc.times_ns[part] + steps_ns[part] // 2)[:, :3] - flown_m)
    return errors_m


def _well_interpolated(arcs: list[Segment], source: str) -> list[Segment]:
    """A step that is short at apogee may be far too long at perigee, even for the steps beside it."""
    kept, worst = [], (0.0, 0, 0)
    for arc in arcs:
        errors_m, times_ns = _interpolation_errors_m(arc), arc.times_ns.tolist()
        at = int(errors_m.argmax())
        worst = max(worst, (float(errors_m[at]), times_ns[at], times_ns[at + 1] - times_ns[at]))
        bad = np.flatnonzero(errors_m > LARGEST_ERROR_M).tolist()
        for first, last in zip([0, *(one + 1 for one in bad)], [*bad, len(errors_m)], strict=True):
            kept += within([arc], times_ns[first], times_ns[last]) if bad else [arc]
    if worst[0] > NOTABLE_ERROR_M:
        structlog.get_logger().warning(
            f"{source}: its step of {worst[2] / SECOND:g} s is interpolated about {worst[0]:.3g} m wrong "
            f"after {gpstime.iso(worst[1], digits=0)} GPS"
            + f", and steps with over {LARGEST_ERROR_M:g} m are left out" * (worst[0] > LARGEST_ERROR_M)
            + ": export the orbit with a step such as 60 s"
        )
    return kept
