"""Long series cut down to what a screen can show, without losing a peak or a gap."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

BUCKETS = 2000
SAMPLED, SAMPLED_BUCKETS = 800, 60
BINS = 60
LEAST_AVERAGED = 20

Array = NDArray[Any]


class Series(NamedTuple):
    x: Array
    y: Array

    def __bool__(self) -> bool:
        return bool(len(self.x))


NOTHING = Series(np.empty(0), np.empty(0))


def _bucket_starts(times_s: Array, buckets: int) -> Array:
    return np.unique(np.searchsorted(times_s, np.linspace(times_s[0], times_s[-1], buckets, endpoint=False)))


def extremes(times_s: Array, values: Array, buckets: int) -> Array:
    """The indices of the least and the greatest value in each of so many equal spans of time."""
    if len(values) <= 2 * buckets:
        return np.arange(len(values))
    starts, found = _bucket_starts(times_s, buckets), [np.array([0, len(values) - 1])]
    for pick in (np.fmin, np.fmax):
        best = np.repeat(pick.reduceat(values, starts), np.diff(starts, append=len(values)))
        hits = np.flatnonzero(values == best)
        found.append(hits[np.minimum(np.searchsorted(hits, starts), len(hits) - 1)] if len(hits) else hits)
    return np.unique(np.concatenate(found))


def gaps(times_s: Array) -> Array:
    """The indices after which nothing comes for several usual steps, and long enough to be seen."""
    steps_s = np.diff(times_s)
    if not len(steps_s):
        return np.empty(0, int)
    usual_s = np.median(steps_s[:: len(steps_s) // 10_000 + 1])
    return np.flatnonzero(steps_s > max(5 * usual_s, (times_s[-1] - times_s[0]) / BUCKETS))


def line(times_s: Array, values: Array) -> Series:
    """Each bucket's extremes, with NaN at a gap, where a line must break."""
    if not np.isfinite(values).any():
        return NOTHING
    breaks = gaps(times_s)
    kept = np.unique(np.concatenate([extremes(times_s, values, BUCKETS), breaks, breaks + 1]))
    after = np.searchsorted(kept, breaks) + 1
    return Series(np.insert(times_s[kept], after, times_s[breaks]), np.insert(values[kept], after, np.nan))


def points(times_s: Array, values: Array) -> Series:
    """An even sample, which shows the scatter as it is, and a few buckets' extremes."""
    known = np.isfinite(values)
    times_s, values = times_s[known], values[known]
    sample = np.arange(0, len(values), len(values) // SAMPLED + 1)
    kept = np.union1d(sample, extremes(times_s, values, SAMPLED_BUCKETS))
    return Series(times_s[kept], values[kept])


def means(times_s: Array, values: Array, buckets: int) -> Series:
    if not len(values):
        return NOTHING
    starts = _bucket_starts(times_s, min(buckets, len(values) // LEAST_AVERAGED + 1))
    sizes = np.diff(starts, append=len(values))
    return Series(*(np.add.reduceat(one, starts, dtype=float) / sizes for one in (times_s, values)))


def histogram(values: Array) -> Series:
    """The edges of logarithmic bins, and the count in each. Values of zero or less are left out."""
    values = values[(values > 0) & np.isfinite(values)]
    if not len(values):
        return NOTHING
    edges = np.geomspace(float(values.min()) / 1.05, float(values.max()) * 1.05, BINS + 1)
    return Series(edges, np.histogram(values, edges)[0])


def merged(spans: Array, length_s: float) -> Array:
    """Rows of begin and end in order. If there are too many to draw, those that nearly touch are joined."""
    if len(spans) < 2:
        return spans
    apart = spans[1:, 0] - spans[:-1, 1] > (length_s / BUCKETS if len(spans) > BUCKETS else 1e-6)
    return np.column_stack([spans[np.r_[True, apart], 0], spans[np.r_[apart, True], 1]])
