import gzip
import math

import numpy as np
import pytest
from scipy.optimize import brentq

from navsvc.dynamics.frames import itrf_to_gcrf
from protocols.gpstime import SECOND, from_week, parse
from sim.formats.almanac import AlmanacEntry
from sim.receiver.constellation import Constellation, nominal
from sim.receiver.geometry import point_solution
from sim.receiver.sky import Sky, unobstructed
from sim.scenario.receiver import ReceiverSettings

C = 299_792_458.0
NOISELESS = {"range_sigma_m": 0, "range_rate_sigma_mps": 0}
ALL = np.arange(24)[None]


def epochs(messages):
    return [message for message in messages if message.type == "ranges"]


def test_broadcast_elements_put_the_satellites_where_the_precise_orbits_do(flight_data):
    """Without the broadcast's harmonic terms, a few hundred metres are left."""
    folder = flight_data / "formats/rinex-nav"
    broadcast, precise = (gzip.decompress(f.read_bytes()).decode() for f in sorted(folder.glob("*.gz")))
    lines, noon = broadcast.splitlines(), precise.split("*  2020  6 25 12  0")[1].split("*")[0]
    expected_km = {line[1:4]: line[4:46].split() for line in noon.splitlines()}
    misses_m = []
    for at, line in enumerate(lines):
        if line.startswith("G") and line[3:23] == " 2020 06 25 12 00 00" and line[:3] in expected_km:
            v = [float(row[i : i + 19]) for row in lines[at + 1 : at + 6] for i in range(4, 80, 19)]
            time_ns = from_week(int(v[18]), int(v[8]) * SECOND)
            entry = AlmanacEntry(1, time_ns, v[5], v[12], v[10], v[15], v[7], v[14], v[3], 0, 0)
            position_m, _ = Constellation([entry]).states(np.array([parse("2020-06-25T12:00")]), ALL[:, :1])
            misses_m.append(np.linalg.norm(position_m - 1e3 * np.array(expected_km[line[:3]], dtype=float)))
    assert len(misses_m) > 5
    assert max(misses_m) < 600


def test_satellite_velocity_is_the_rate_of_its_position(truth):
    constellation, times_ns = Constellation(nominal()), truth.start_ns + SECOND * np.array([-1, 0, 1])
    positions_m, velocities_mps = constellation.states(times_ns, ALL)
    assert (positions_m[2] - positions_m[0]) / 2 == pytest.approx(velocities_mps[1], abs=1e-3)
    assert np.linalg.norm(positions_m, axis=2) == pytest.approx(26_560e3, rel=0.0101)


def test_ranges_match_a_light_time_solved_in_the_inertial_frame(fly, truth):
    """Uses only what the message holds, and the full Earth orientation instead of a turn about z."""
    settings = {"output": "pseudoranges", "rate_hz": 1e-3, "clock_bias_m": 1e5, "ionosphere_m": 0}
    for message in epochs(fly(5000, **settings, **NOISELESS)):

        def implied_bias_m(observed, bias_s, message=message):
            received_ns = message.time_ns - round(bias_s * SECOND)
            receiver_m = itrf_to_gcrf([received_ns], truth.states([received_ns]))[0, :3]
            r, v = itrf_to_gcrf([message.time_ns], [observed.position_m + observed.velocity_mps]).reshape(
                2, 3
            )
            pull = -3.986e14 * r / np.linalg.norm(r) ** 3

            def gap_m(flight_s):
                t = -flight_s - bias_s
                return np.linalg.norm(r + v * t + pull * t**2 / 2 - receiver_m) - C * flight_s

            flight_m = C * brentq(gap_m, 0, 1, xtol=1e-15)
            return observed.range_m - flight_m + C * observed.clock_s - 2 * (r @ v) / C

        bias_s = implied_bias_m(message.ranges[0], 0) / C
        biases_m = [implied_bias_m(observed, bias_s) for observed in message.ranges]
        assert len(biases_m) >= 6
        assert abs(bias_s) > 1e-7
        assert np.ptp(biases_m) < 0.005


def test_dilution_of_precision_matches_the_textbook_tetrahedron():
    """One satellite at the zenith and three on the horizon: HDOP = VDOP = 2 / sqrt(3)."""
    ring = [(math.cos(a), math.sin(a), 0) for a in np.radians([0, 120, 240])]
    sources_m = 2e7 * np.array([[(0, 0, 1), *ring]])
    positions_m, gains = point_solution(
        sources_m, np.full((1, 4), 2e7 + 3e5), np.ones((1, 4), bool), np.full((1, 3), 5e3)
    )
    assert positions_m == pytest.approx(np.zeros((1, 3)), abs=1e-6)
    assert np.sum(gains[0] ** 2, axis=1) == pytest.approx([2 / 3, 2 / 3, 4 / 3])


@pytest.mark.parametrize("extra", [{}, {"dual_frequency": True, "ionosphere_m": 10}])
def test_noiseless_ranges_solve_to_the_truth(fly, errors, extra):
    fixes, rows = errors(fly(6000, geometry=True, rate_hz=0.1, **NOISELESS, **extra))
    assert len(fixes) == 600
    assert np.abs(rows).max() < 1e-5


@pytest.mark.parametrize("dual_frequency", [False, True])
def test_sigmas_from_geometry_are_honest_on_each_axis(fly, errors, dual_frequency):
    fixes, rows = errors(fly(50_000, geometry=True, rate_hz=0.1, dual_frequency=dual_frequency))
    sigmas = np.array([fix.position_sigma_m + fix.velocity_sigma_mps for fix in fixes])
    assert np.std(rows / sigmas, axis=0) == pytest.approx(np.ones(6), abs=0.04)
    assert np.linalg.norm(sigmas[:, 3:], axis=1) == pytest.approx([0.01 * fix.pdop for fix in fixes])


def test_errors_from_geometry_have_the_stated_correlation(fly, errors):
    fixes, rows = errors(fly(10_000, geometry=True, correlated_fraction=0.6, correlation_time=3))
    scaled = rows[:, :3] / [fix.position_sigma_m for fix in fixes]
    assert np.mean(scaled[1:] * scaled[:-1]) == pytest.approx(0.6 * math.exp(-1 / 3), abs=0.05)


def test_the_ionosphere_lifts_single_frequency_fixes_and_counts_in_their_sigmas(fly, errors):
    fixes, rows = errors(fly(6000, geometry=True, rate_hz=0.1, ionosphere_m=2, **NOISELESS))
    assert np.mean([row[:3] @ fix.position_m for row, fix in zip(rows, fixes, strict=True)]) > 2 * 6.9e6
    assert np.abs(rows[:, :3]) == pytest.approx(np.array([fix.position_sigma_m for fix in fixes]), abs=1e-4)


def test_l2_is_delayed_by_the_square_of_the_frequency_ratio(fly):
    settings = {"output": "pseudoranges", "dual_frequency": True, **NOISELESS}
    (clear,), (delayed,) = (epochs(fly(1, ionosphere_m=zenith_m, **settings)) for zenith_m in (0, 2))
    for a, b in zip(clear.ranges, delayed.ranges, strict=True):
        assert 1.99 < b.range_m - a.range_m < 15
        assert b.range_l2_m - a.range_l2_m == pytest.approx((b.range_m - a.range_m) * (154 / 120) ** 2)


def test_a_range_outlier_hits_one_satellite(fly):
    settings = {"output": "pseudoranges", **NOISELESS}
    clean, spoiled = (epochs(fly(20, outlier_fraction=share, **settings)) for share in (0, 1))
    for a, b in zip(clean, spoiled, strict=True):
        misses_m = sorted(abs(x.range_m - y.range_m) for x, y in zip(a.ranges, b.ranges, strict=True))
        assert misses_m[-2] == 0
        assert 100 <= misses_m[-1] <= 10_000


def test_the_earth_hides_what_lies_below_its_limb():
    """From 500 km, the limb with 100 km of air is acos(6478 / 6878) = 19.64 degrees below the horizontal."""
    here_m, angles = np.array([6_878_137.0, 0, 0]), np.radians([90, 0, -19.6, -19.7, -90])
    lines = np.c_[np.sin(angles), np.cos(angles), 0 * angles]
    reach_m = np.sqrt(26_560e3**2 - here_m @ here_m + (lines @ here_m) ** 2) - lines @ here_m
    assert unobstructed(here_m, here_m + reach_m[:, None] * lines).tolist() == [True] * 3 + [False] * 2


def test_an_inertial_antenna_stays_put_and_a_tumbling_one_turns_about_its_axis(truth):
    times_ns = truth.start_ns + SECOND * np.array([0, 150, 300])

    def inertial(antenna):
        settings = ReceiverSettings(geometry=True, antenna=antenna, antenna_axis=(0, 3, 4))
        fixed = Sky(settings, truth.start_ns).boresights(times_ns, truth.states(times_ns)[:, :3])
        return itrf_to_gcrf(times_ns, np.hstack((fixed, fixed)))[:, :3]

    assert inertial("inertial") == pytest.approx(np.tile([0, 0.6, 0.8], (3, 1)))
    first, quarter, half = inertial("tumbling")
    assert np.cross(first, quarter) == pytest.approx([0, 0.6, 0.8])
    assert half == pytest.approx(-first)


def test_a_tumbling_antenna_loses_fixes_and_more_so_when_locking_is_slow(fly):
    def run(**settings):
        messages = fly(12_000, geometry=True, rate_hz=0.1, antenna="tumbling", **settings)
        assert sum(m.type == "receiver" and m.state == "acquiring" for m in messages) > 5
        assert min(m.satellites for m in messages if m.type == "fix") == 4
        return sum(m.type == "fix" for m in messages)

    assert 0 < run(lock_time=60) < run() < 1200


def test_ranges_are_sent_from_fewer_than_four_satellites(fly):
    messages = epochs(fly(100, output="pseudoranges", channels=2))
    assert [len(message.ranges) for message in messages] == [2] * 100
    assert messages[0].sigma_m == 3
