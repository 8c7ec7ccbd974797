"""Ground stations: each quantity against ERFA, and flights that lean on them."""

import math

import erfa
import numpy as np
import pytest
import textbook
from helpers import errors_m, fly
from scipy.spatial.transform import Rotation
from textbook import STATE, at

from protocols.messages import QUANTITIES, VERDICTS, Sighting, Tracking
from sim.analysis.run_data import SOURCES

SPIN, SECONDS = 7.292115e-5, 5000
LONGITUDE, LATITUDE = math.radians(-14), math.radians(22)
SITE = erfa.gd2gc(1, LONGITUDE, LATITUDE, 300.0)
TURN = Rotation.from_rotvec([0, 0, SPIN * SECONDS])


def expected(state):
    """Of an inertial state at SECONDS."""
    site = TURN.apply(SITE)
    line, speed = state[:3] - site, state[3:] - np.cross([0, 0, SPIN], site)
    ascension, declination, distance = erfa.p2s(line)
    angles = erfa.hd2ae(LONGITUDE + SPIN * SECONDS - ascension, declination, LATITUDE)
    return dict(
        zip(QUANTITIES, (distance, line @ speed / distance, *angles, ascension, declination), strict=True)
    )


def fused(frame, sightings, first):
    navigator, state = textbook.navigator(SPIN, frame=frame), STATE
    if frame == "earth_fixed":
        state = TURN.inv().apply([STATE[:3], STATE[3:] - np.cross([0, 0, SPIN], STATE[:3])]).ravel()
    navigator.begin(at(SECONDS), state, first)
    for group in sightings:
        seen = [Sighting(station="a", position_m=SITE, quantity=q, value=v, sigma=s) for q, v, s in group]
        navigator.submit(Tracking(time_ns=at(SECONDS), sightings=seen))
    navigator.step(at(SECONDS))
    return navigator


@pytest.mark.parametrize("frame", ["inertial", "earth_fixed"])
def test_every_quantity_is_the_one_that_erfa_gives(frame):
    group = [(quantity, value, 1.0) for quantity, value in expected(STATE).items()]
    residuals = fused(frame, [group], 1e-12 * np.eye(6)).innovations()[0].residuals
    assert residuals[:2] == pytest.approx([0, 0], abs=1e-6)
    assert residuals[2:] == pytest.approx([0] * 4, abs=1e-7)


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_an_update_uses_the_true_partials(quantity):
    h = np.array([expected(STATE + d)[quantity] - expected(STATE - d)[quantity] for d in np.eye(6)]) / 2
    first = np.diag([1e4] * 3 + [1.0] * 3)
    sigma = math.sqrt(h @ first @ h)
    navigator = fused("inertial", [[(quantity, expected(STATE)[quantity] + sigma, sigma)]], first)
    gain = (navigator.estimate()[0] - STATE) / navigator.innovations()[0].residuals[0]
    assert gain * sigma == pytest.approx(first @ h / (2 * sigma), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("quantity", ["azimuth", "right_ascension"])
@pytest.mark.parametrize("turns", [-1, 1, 3])
def test_an_angle_is_the_same_a_whole_turn_away(quantity, turns):
    value = expected(STATE)[quantity] - 1e-4 + turns * math.tau
    residuals = fused("inertial", [[(quantity, value, 1e-3)]], np.eye(6)).innovations()[0].residuals
    assert residuals == pytest.approx([-1e-4], abs=1e-7)


def test_sightings_of_one_instant_fuse_alike_in_one_message_or_several():
    group = [(quantity, value, 1e-4 if value < 7 else 5) for quantity, value in expected(STATE + 3).items()]
    together, apart = (
        fused("inertial", groups, 100 * np.eye(6)) for groups in ([group], [group[:2], group[2:]])
    )
    assert [one.verdict for one in apart.innovations()] == ["accepted", "accepted"]
    assert apart.row == pytest.approx(together.row, rel=1e-9)


def polar_stations(**keys):
    """A polar orbit passes these on every turn, in view of several at once and across their north."""
    return [{"name": f"s{k}", "latitude_deg": 80, "longitude_deg": 120 * k, **keys} for k in range(3)]


def test_stations_hold_the_orbit_while_the_receiver_is_off():
    settings = {"duration": "5h", "filter__rate_hz": 0.1, "filter__gravity_degree": 20}
    settings |= {"schedule__on": "4min", "schedule__off": "1d", "receiver__dropout_fraction": 0}
    alone, helped = (
        fly("cubesat", **settings),
        fly("cubesat", **settings, stations=polar_stations(when="gps_off")),
    )
    seen = helped.innovations[helped.innovations["source"] == SOURCES.index("tracking")]
    assert seen["dof"].max() == 12
    assert (seen["verdict"] == VERDICTS.index("accepted")).all()
    assert seen["nis"].sum() == pytest.approx(seen["dof"].sum(), rel=0.15)
    assert errors_m(helped)[1][-600:].mean() < errors_m(alone)[1][-600:].mean() / 10
    assert 0.3 < helped.solutions["nees_position"].mean() < 8


def test_stations_alone_win_back_an_orbit_lost_to_a_hidden_burn():
    settings = {"duration": "7h", "filter__rate_hz": 0.1, "filter__gravity_degree": 20}
    settings |= {"schedule__on": "10min", "schedule__off": "1d", "stations": polar_stations()}
    data = fly("cubesat", **settings, burns=[{"at": "1h", "delta_v_mps": [0, 0.3, 0]}])
    assert "widened" in {event.name for event in data.events}
    assert errors_m(data)[1].max() > 1000
    assert errors_m(data)[1][-600:].mean() < 100
    assert data.solutions["nees_position"][-600:].mean() < 10
