"""Errors against their settings. Statistical tolerances are at least four standard errors."""

import csv
import math

import numpy as np
import pytest

from protocols.constants import LIGHT_MPS
from protocols.gpstime import SECOND, parse
from sim.receiver.errors import Clock
from sim.scenario.receiver import ReceiverSettings

NOISELESS = {"position_sigma_m": 0, "velocity_sigma_mps": 0}


def correlation(rows, lag):
    return np.mean(rows[lag:] * rows[:-lag]) / np.mean(rows**2)


def test_ideal_noise_is_white_and_of_the_reported_size(fly, errors):
    fixes, rows = errors(fly(10_000))
    assert fixes[0].position_sigma_m + fixes[0].velocity_sigma_mps == (10, 10, 10, 0.01, 0.01, 0.01)
    rows /= [10, 10, 10, 0.01, 0.01, 0.01]
    assert rows.T @ rows / len(rows) == pytest.approx(np.eye(6), abs=0.06)
    assert abs(correlation(rows, 1)) < 0.02


def test_correlated_errors_keep_the_total_variance_and_fade_with_the_correlation_time(fly, errors):
    shares = {"correlated_fraction": 0.7, "velocity_correlated_fraction": 0.3}
    _, rows = errors(fly(30_000, correlation_time=5, **shares))
    for columns, sigma, share in ((rows[:, :3], 10, 0.7), (rows[:, 3:], 0.01, 0.3)):
        assert columns.std() == pytest.approx(sigma, rel=0.02)
        for lag in (1, 5, 15):
            assert correlation(columns, lag) == pytest.approx(share * math.exp(-lag / 5), abs=0.03)


def test_correlation_carries_across_a_short_time_off(fly, errors):
    _, rows = errors(
        fly([(10 * i, 10 * i + 1) for i in range(1500)], correlated_fraction=1, correlation_time=20)
    )
    assert correlation(rows[:, :3], 1) == pytest.approx(math.exp(-0.5), abs=0.05)


def test_outliers_have_the_stated_share_and_sizes(fly, errors):
    sizes_m = np.linalg.norm(errors(fly(10_000, outlier_fraction=0.2, **NOISELESS))[1], axis=1)
    sizes_m = sizes_m[sizes_m > 0]
    assert len(sizes_m) == pytest.approx(2000, abs=160)
    assert 100 <= sizes_m.min() < sizes_m.max() <= 10_000
    assert np.median(sizes_m) == pytest.approx(2 / (1 / 100 + 1 / 10_000), rel=0.09)


def test_a_late_velocity_is_the_earlier_one_and_says_so(fly, truth):
    first, second = (m for m in fly(2, velocity_latency=0.15, **NOISELESS) if m.type == "fix")
    assert (first.velocity_latency_s, second.velocity_latency_s) == (0, 0.15)
    assert second.velocity_mps == tuple(truth.states([second.time_ns - 150_000_000])[0, 3:])
    assert second.position_m == tuple(truth.states([second.time_ns])[0, :3])


@pytest.mark.parametrize("geometry", [False, True])
def test_velocity_and_sigmas_can_be_left_out_and_sigmas_scaled(fly, geometry):
    def first(**settings):
        return fly(1, geometry=geometry, **settings)[2]

    bare = first(velocity=False, report_sigmas=False)
    assert (bare.velocity_mps, bare.position_sigma_m, bare.velocity_sigma_mps) == (None, None, None)
    plain, boastful = first(), first(reported_sigma_scale=0.5)
    assert boastful.position_m == plain.position_m
    assert boastful.position_sigma_m == pytest.approx(np.array(plain.position_sigma_m) / 2)


def test_an_uncorrected_clock_moves_fixes_along_the_track(fly, errors):
    fixes, rows = errors(fly(50, clock_tags_fixes=True, clock_bias_m=3e4, **NOISELESS))
    bias_s = -rows[:, :3] / [fix.velocity_mps for fix in fixes]
    assert 0 < abs(bias_s[0, 0]) < 5e-4
    assert bias_s == pytest.approx(np.full((50, 3), bias_s[0, 0]), abs=1e-9)


def test_the_clock_wanders_as_its_densities_say_whatever_the_gaps():
    settings = ReceiverSettings(clock_noise_m2ps=4, clock_drift_noise_m2ps3=0.03, clock_drift_mps=0.2)
    rng, seconds = np.random.default_rng(1), np.array([1, 2, 30, 100])
    clocks = [Clock(settings, 0, rng) for _ in range(2000)]
    biases_s = [np.r_[c.bias_s(seconds[:3] * SECOND), c.bias_s(seconds[3:] * SECOND)] for c in clocks]
    expected = 4 * seconds + 0.04 * seconds**2 + 0.03 * seconds**3 / 3
    assert np.var(biases_s, axis=0) * LIGHT_MPS**2 == pytest.approx(expected, rel=0.13)


def test_the_clock_keeps_near_gps_time_by_whole_milliseconds():
    clock = Clock(ReceiverSettings(clock_drift_mps=1000), 0, np.random.default_rng(1))
    bias_s = clock.bias_s(np.arange(200_000) * SECOND)
    steps_ms = np.abs(np.diff(bias_s) - np.median(np.diff(bias_s))) * 1e3
    assert np.abs(bias_s).max() <= 5e-4
    assert set(steps_ms.round(6)) == {0, 1}


def scatter(times_ns, states):
    """The medians of how far a fix lies from the one 10 s before, carried on under J2, and gross misses."""
    spin = np.array([0, 0, 7.292115e-5])

    def rate(y):
        r = np.linalg.norm(y[:, :3], axis=1, keepdims=True)
        oblate = 1.5 * 1.08263e-3 * (6_378_137 / r) ** 2 * ([1, 1, 3] - 5 * (y[:, 2:3] / r) ** 2)
        pull = -3.986004418e14 * y[:, :3] / r**3 * (1 + oblate)
        return np.hstack((y[:, 3:], pull - np.cross(spin, 2 * y[:, 3:] + np.cross(spin, y[:, :3]))))

    gaps_s = np.diff(times_ns)[:, None] / SECOND
    carried = states[:-1]
    for _ in range(10):
        carried = carried + gaps_s / 10 * rate(carried + gaps_s / 20 * rate(carried))
    misses = np.linalg.norm((states[1:] - carried)[gaps_s[:, 0] < 11].reshape(-1, 2, 3), axis=2)
    return *np.median(misses, axis=0), np.mean(misses[:, 0] > 100)


def test_the_nslsat_preset_scatters_like_the_flight_log(fly, errors, flight_data):
    with (flight_data / "receivers/nslsat1-2021-03-09.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    valid = [row for row in rows if row[7] != "0"]
    flown = scatter([parse(row[0]) for row in valid], np.array([row[1:7] for row in valid], dtype=float))
    fixes, _ = errors(fly(250_000, preset="nslsat"))
    ours = scatter([fix.time_ns for fix in fixes], np.array([f.position_m + f.velocity_mps for f in fixes]))
    assert ours[:2] == pytest.approx(flown[:2], rel=0.06)
    assert ours[2] == pytest.approx(flown[2], abs=0.01)
    assert len(fixes) / 25_000 == pytest.approx(len(valid) / len(rows), abs=0.06)
