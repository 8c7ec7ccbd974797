import math

import erfa
import numpy as np
import pytest

from navsvc.dynamics.frames import itrf_to_gcrf
from protocols.gpstime import DAY, SECOND
from protocols.messages import QUANTITIES
from sim.receiver.stations import Stations
from sim.scenario.receiver import StationSettings

EXACT = {"range_sigma_m": 0, "range_rate_sigma_mps": 0, "angle_sigma_deg": 0}


def station(name="Kiruna", **keys):
    return StationSettings(name=name, latitude_deg=67.9, longitude_deg=21, height_m=400, **keys)


def track(truth, *settings, span_ns=DAY, gps_tracking=False):
    return Stations(list(settings), truth, truth.start_ns, 1).step(truth.start_ns + span_ns, gps_tracking)


def values(messages):
    return np.array([[sighting.value for sighting in message.sightings] for message in messages])


def test_passes_and_values_match_erfa(truth):
    messages = track(truth, station(measures=list(QUANTITIES), **EXACT))
    longitude, latitude = np.radians([21, 67.9])
    site_m = erfa.gd2gc(1, longitude, latitude, 400)
    times_ns = truth.start_ns + np.arange(0, DAY + 1, 10 * SECOND)
    fixed = truth.states(times_ns)
    towards, declinations = erfa.c2s(fixed[:, :3] - site_m)
    azimuths, elevations = erfa.hd2ae(longitude - towards, declinations, latitude)
    sites = np.tile([*site_m, 0, 0, 0], (len(times_ns), 1))
    relative = (itrf_to_gcrf(times_ns, fixed) - itrf_to_gcrf(times_ns, sites)).view(erfa.dt_pv)[:, 0]
    ascensions, declinations, ranges_m, _, _, rates_mps = erfa.pv2s(relative)
    up = elevations >= math.radians(5)
    assert up.sum() > 200
    assert [message.time_ns for message in messages] == times_ns[up].tolist()
    expected = np.c_[ranges_m, rates_mps, azimuths, elevations, ascensions, declinations][up]
    assert values(messages) == pytest.approx(expected, abs=1e-7, rel=1e-12)


def test_noise_has_the_reported_sigmas_and_angles_stay_wrapped(truth):
    keys = {"measures": list(QUANTITIES), "min_elevation_deg": -90, "period": 20}
    messages = track(truth, station(angle_sigma_deg=10, **keys))
    noisy, sigmas = values(messages), [sighting.sigma for sighting in messages[0].sightings]
    misses = noisy - values(track(truth, station(**keys, **EXACT)))
    misses[:, 2:] = (misses[:, 2:] + math.pi) % math.tau - math.pi
    assert sigmas == [10, 0.1] + [math.radians(10)] * 4
    assert misses.std(axis=0) == pytest.approx(sigmas, rel=0.045)
    assert 0 <= noisy[:, 2].min() < noisy[:, 2].max() <= math.tau
    assert np.abs(noisy[:, 4]).max() <= math.pi


def test_stations_share_a_message_and_a_fallback_waits_for_gps_to_stop(truth):
    keys = {"measures": ["range"], "min_elevation_deg": -90}
    pair = station("A", **keys), station("B", period=20, when="gps_off", **keys)
    for gps_tracking, expected in ((False, ["AB", "A", "AB"]), (True, ["A", "A", "A"])):
        messages = track(truth, *pair, span_ns=20 * SECOND, gps_tracking=gps_tracking)
        assert ["".join(s.station for s in message.sightings) for message in messages] == expected


def test_sightings_that_overflow_a_message_go_in_another(truth):
    messages = track(truth, *[station(min_elevation_deg=-90)] * 7, span_ns=0)
    assert [len(message.sightings) for message in messages] == [24, 4]


def test_results_do_not_depend_on_how_steps_are_batched_and_end_with_the_truth(truth):
    stations, messages = Stations([station()], truth, truth.start_ns, 1), []
    while stations.next_ns <= truth.end_ns:
        messages += stations.step(stations.next_ns, False)
    assert messages == track(truth, station(), span_ns=100 * DAY) != []
    assert track(truth) == []
