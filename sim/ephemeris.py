"""An orbit as Earth-fixed knots, interpolated within segments and never across them.

Each interval between two knots has its own polynomial through the nearest knots of its segment:

- With few knots, or knots minutes apart, it is Hermite's, through positions and velocities.
- Otherwise it is Lagrange's through the positions. Velocity is its derivative, so that errors in a
  file's velocities do no harm; but between close knots, where the rounding of positions would show in
  the derivative, velocities are interpolated on their own.

Only elementwise arithmetic is used, so an instant's state does not depend on what is asked with it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from navsvc.dynamics.arrays import Floats, Times
from protocols import gpstime
from protocols.constants import EARTH_SPIN_RADPS, EGM2008_MU_M3PS2
from protocols.errors import InputError
from protocols.gpstime import SECOND

ALLOWANCE_NS = 10_000_000
"""How far past either end of a segment it may be asked."""
LAGRANGE_KNOTS = 10
HERMITE_KNOTS = 5
CLOSE_STEP_NS = 30 * SECOND
WIDE_STEP_NS = 150 * SECOND
_BLOCK = 1024
_BATCH = 8192

Attitude = Callable[[Times], Floats]
"""For each GPS time, the unit quaternion, scalar first, that turns a vector in the body's axes into GCRF."""


@dataclass(frozen=True, eq=False)
class Segment:
    """A smooth arc: rising GPS times, and for each an ITRF position or a position and a velocity."""

    times_ns: Times
    states: Floats
    useable_ns: tuple[int, int] | None = None
    """The part that may be asked for, if the knots beyond it are there only to steady the interpolation."""

    @property
    def span_ns(self) -> tuple[int, int]:
        return self.useable_ns or (int(self.times_ns[0]), int(self.times_ns[-1]))

    def __post_init__(self) -> None:
        object.__setattr__(self, "times_ns", np.asarray(self.times_ns, dtype=np.int64))
        object.__setattr__(self, "states", np.asarray(self.states, dtype=np.float64))
        count = len(self.times_ns)
        if count < 2 or self.states.shape not in ((count, 3), (count, 6)):
            raise ValueError(f"a segment needs two or more rows of 3 or 6, not {self.states.shape}")
        if (np.diff(self.times_ns) <= 0).any():
            raise ValueError("a segment's times must rise")


class Ephemeris:
    """Segments in order of time. An instant that two of them share belongs to the later."""

    attitude: Attitude | None = None
    is_live = False
    """Another simulator makes it as the run goes, so it is not asked for more than is needed now."""

    def __init__(self, segments: Iterable[Segment], name: str = "") -> None:
        self.segments = sorted(segments, key=lambda segment: segment.span_ns)
        self.name = name
        if not self.segments or any(a.span_ns[1] > b.span_ns[0] for a, b in pairwise(self.segments)):
            raise ValueError("an ephemeris needs one or more segments that do not overlap")
        self._starts = np.array([segment.span_ns[0] for segment in self.segments])
        self._ends = np.array([segment.span_ns[1] for segment in self.segments])
        self.start_ns, self.end_ns = int(self._starts[0]), int(self._ends[-1])
        self._curves = [_Curve(segment) for segment in self.segments]

    def states(self, times_ns: ArrayLike) -> Floats:
        """Rows of ITRF position and velocity, one for each GPS time."""
        times = np.asarray(times_ns, dtype=np.int64).reshape(-1)
        result = np.empty((len(times), 6))
        for at in range(0, len(times), _BATCH):
            batch, rows = times[at : at + _BATCH], result[at : at + _BATCH]
            which, covered = self._locate(batch)
            if not covered.all():
                raise self._outside(int(batch[~covered][0]))
            for index, chosen in _groups(which):
                rows[chosen] = self._curves[index].states(batch[chosen])
        return result

    def covers(self, times_ns: ArrayLike) -> NDArray[np.bool_]:
        """Whether `states` can answer for each time."""
        return self._locate(np.asarray(times_ns, dtype=np.int64).reshape(-1))[1]

    def first_gap(self, start_ns: int, end_ns: int) -> tuple[int, int] | None:
        """The first part of a span that no segment covers, cut to that span."""
        reached = start_ns
        for first, last in zip(self._starts.tolist(), self._ends.tolist(), strict=True):
            if last + ALLOWANCE_NS < start_ns:
                continue
            if first - ALLOWANCE_NS > reached:
                return reached, min(first, end_ns)
            if last + ALLOWANCE_NS >= end_ns:
                return None
            reached = max(last, start_ns)
        return reached, end_ns

    def _locate(self, times: Times) -> tuple[Times, NDArray[np.bool_]]:
        which = np.maximum(self._starts.searchsorted(times, "right") - 1, 0)
        which += (times > self._ends[which] + ALLOWANCE_NS) & (which < len(self._ends) - 1)
        inside = (times >= self._starts[which] - ALLOWANCE_NS) & (times <= self._ends[which] + ALLOWANCE_NS)
        return which, inside

    def _outside(self, time_ns: int) -> InputError:
        if self.start_ns < time_ns < self.end_ns:
            after = self._starts.searchsorted(time_ns)
            problem, remedy = "has a gap", "on one side of"
            span = self._ends[after - 1], self._starts[after]
        else:
            problem, span, remedy = "runs only", (self.start_ns, self.end_ns), "within"
        return InputError(
            f"{self.name or 'the orbit'} {problem} from {gpstime.iso(span[0])} to {gpstime.iso(span[1])} "
            f"GPS and has no state at {gpstime.iso(time_ns)}; keep the run {remedy} that span"
        )


def _groups(keys: Times) -> list[tuple[int, slice | NDArray[np.bool_]]]:
    if len(keys) == 1 or (keys == keys[0]).all():
        return [(int(keys[0]), slice(None))]
    return [(key, keys == key) for key in np.unique(keys).tolist()]


class _Curve:
    """One segment's polynomials, made a block of intervals at a time. The latest block is kept."""

    def __init__(self, segment: Segment) -> None:
        steps = np.diff(segment.times_ns)
        step_ns = np.sort(steps)[len(steps) // 2]
        keep = np.ones(len(steps) + 1, dtype=bool)  # all but knots that nearly repeat a neighbour
        keep[1:-1] = steps[:-1] > step_ns // 1000
        keep[-2] &= len(steps) == 1 or steps[-1] > step_ns // 1000
        self._times, self._knots = segment.times_ns, segment.states
        if not keep.all():
            self._times, self._knots = self._times[keep], self._knots[keep]
        has_velocity = self._knots.shape[1] == 6
        self._hermite = has_velocity and (len(self._times) < LAGRANGE_KNOTS or step_ns > WIDE_STEP_NS)
        self._own_velocity = has_velocity and step_ns < (SECOND // 50 if self._hermite else CLOSE_STEP_NS)
        self._latest = -1, np.empty(0)

    def states(self, times: Times) -> Floats:
        intervals = self._times[1:-1].searchsorted(times, "right")
        seconds = ((times - self._times[intervals]) / SECOND)[:, None]
        result = np.empty((len(times), 6))
        for block, chosen in _groups(intervals // _BLOCK):
            latest = self._latest
            if latest[0] != block:
                latest = self._latest = block, self._coefficients(block)
            terms, elapsed = latest[1].take(intervals[chosen] % _BLOCK, axis=1), seconds[chosen]
            total = terms[-1]
            for term in terms[-2::-1]:
                total *= elapsed
                total += term
            result[chosen] = total
        return result

    def _coefficients(self, block: int) -> Floats:
        """By power of the seconds into the interval, by interval, and by component of the state."""
        first = np.arange(block * _BLOCK, min((block + 1) * _BLOCK, len(self._times) - 1))
        nodes, usable = _nearest_knots(self._times, first, HERMITE_KNOTS if self._hermite else LAGRANGE_KNOTS)
        at, values = (self._times[nodes] - self._times[first]) / SECOND, self._knots[nodes]
        if self._hermite:
            twice = np.arange(2 * len(nodes)) // 2
            position = _polynomial(at[twice], values[twice, :, :3], usable[twice], values[:, :, 3:])
            if len(self._times) == 2:
                position = np.concatenate([position, np.zeros((1, 1, 3))])
                position[2:, 0] += _quartic_term(self._knots, float(at[1, 0]))
        else:
            position = _polynomial(at, values[:, :, :3], usable)
        velocity = np.zeros_like(position)
        if self._own_velocity:
            velocity[: len(at)] = _polynomial(at, values[:, :, 3:], usable)
        else:
            velocity[:-1] = position[1:] * np.arange(1, len(position))[:, None, None]
        return np.concatenate([position, velocity], axis=2)


def _nearest_knots(times: Times, first: Times, count: int) -> tuple[Times, NDArray[np.bool_]]:
    """For each interval its ends, then knots outwards, passing over any that crowd the one before."""
    left, right, last = first, first + 1, len(times) - 1
    spacing = np.maximum((times[right] - times[left]) // 3, 1)
    middle = times[left] + (times[right] - times[left]) // 2
    nodes, usable = [left, right], [np.ones(len(first), dtype=bool)] * 2
    for _ in range(min(count, len(times)) - 2):
        before = times.searchsorted(times[left] - spacing, "right") - 1
        after = times.searchsorted(times[right] + spacing)
        nearer = middle - times[before] <= times[np.minimum(after, last)] - middle
        go_left = (before >= 0) & (nearer | (after > last))
        go_right = ~go_left & (after <= last)
        left, right = np.where(go_left, before, left), np.where(go_right, after, right)
        nodes.append(np.where(go_left, left, right))
        usable.append(go_left | go_right)
    return np.array(nodes), np.array(usable)


def _polynomial(
    at: Floats, values: Floats, usable: NDArray[np.bool_], slopes: Floats | None = None
) -> Floats:
    """Coefficients by Newton's divided differences. With `slopes`, every node comes twice."""
    terms = values.copy()
    for order in range(1, len(at)):
        spans = at[order:] - at[:-order]
        terms[order:] = (terms[order:] - terms[order - 1 : -1]) / np.where(spans, spans, 1.0)[:, :, None]
        if order == 1 and slopes is not None:
            terms[1::2] = slopes
    terms[~usable] = 0.0
    for node in range(len(at) - 2, -1, -1):
        terms[node:-1] -= at[node][:, None] * terms[node + 1 :]
    return terms


def _quartic_term(ends: Floats, span_s: float) -> Floats:
    """What a cubic through two states lacks, as coefficients of powers 2 to 4, from two-body motion."""
    r, v = ends[:, :3], ends[:, 3:]
    radius = np.maximum(np.linalg.norm(r, axis=1, keepdims=True), 6e6)
    central = EGM2008_MU_M3PS2 / radius**3
    if central.max() * span_s**2 > 1:
        return np.zeros((3, 3))
    a = -central * r - np.cross(EARTH_SPIN_RADPS, 2 * v + np.cross(EARTH_SPIN_RADPS, r))
    jerk = -central * (v - 3 * r * (r * v).sum(axis=1, keepdims=True) / radius**2)
    jerk -= np.cross(EARTH_SPIN_RADPS, 2 * a + np.cross(EARTH_SPIN_RADPS, v))
    return np.outer([span_s**2, -2 * span_s, 1.0], (jerk[1] - jerk[0]) / span_s / 24)
