import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sim.report import thinning


def test_a_long_series_keeps_every_lone_peak_and_trough():
    times_s = np.arange(600_000.0)
    values = np.sin(times_s / 900)
    spikes = np.arange(1234, 600_000, 7001)
    values[spikes] = np.where(spikes % 2, 50, -50)
    x, y = thinning.line(times_s, values)
    assert len(x) <= 2 * thinning.BUCKETS + 2
    assert x[np.abs(y) == 50].tolist() == spikes.tolist()


@given(st.lists(st.floats(width=32), min_size=1, max_size=60), st.integers(1, 5))
def test_the_extremes_survive_among_nans_and_infinities(values, buckets):
    values = np.array(values)
    kept = values[thinning.extremes(np.arange(len(values)) // 2 * 1.0, values, buckets)]
    for pick in (np.fmin, np.fmax):
        np.testing.assert_equal(pick.reduce(kept) + 0, pick.reduce(values) + 0)


def test_a_line_breaks_where_there_was_no_solution():
    times_s = np.r_[0:20_000, 30_000:50_000] * 1.0
    x, y = thinning.line(times_s, np.ones(len(times_s)))
    (hole,) = np.flatnonzero(np.isnan(y))
    assert (x[hole - 1], x[hole + 1]) == (19_999, 30_000)


def test_a_sample_of_points_keeps_the_outlier_and_the_median():
    values = np.random.default_rng(1).exponential(size=200_000)
    values[77_777] = 1e4
    kept = thinning.points(np.arange(len(values)) * 1.0, values).y
    assert len(kept) < 1000
    assert kept.max() == 1e4
    assert abs(np.median(kept) - np.median(values)) < 0.1


def test_a_histogram_counts_the_one_slow_cycle():
    edges, counts = thinning.histogram(np.r_[np.full(10_000, 30.0), 9e4])
    assert (counts.sum(), counts[-1]) == (10_001, 1)
    assert edges[-2] < 9e4 < edges[-1]
