"""Pseudoranges: the model against an exact solution, and whole flights on them."""

import numpy as np
import pytest
import textbook
from helpers import bench, errors_m, fly
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from navsvc.estimation.measurements import pseudorange
from protocols.messages import VERDICTS, Pseudorange, Ranges
from sim.analysis.summary import summarise

C, SPIN = 299_792_458.0, np.array([0, 0, 7.292115e-5])
# Inertial states at the instant of the tag, when the two frames coincide.
GPS = np.array([1.9e7, -1.1e7, 1.5e7, 600.0, 3400.0, 1800.0])
RECEIVER, GPS_CLOCK_S, BIAS_S = textbook.STATE, 2e-4, 9e-4
FLIGHT = {
    "duration": "30min",
    "receiver__output": "pseudoranges",
    "receiver__dropout_fraction": 0,
    "receiver__outlier_fraction": 0,
    "receiver__cold_start": 0,
    "schedule__off": 0,
    "filter__gravity_degree": 40,
    # The receiver's own errors alone. test_phase.py adds the rest.
    "receiver__ionosphere_m": 0,
    "receiver__ephemeris_error_m": 0,
    "receiver__fade_db": 0,
}


def moved(state, seconds):
    return state[:3] + seconds * state[3:] + seconds**2 / 2 * textbook.rate(state)[3:]


def exact(
    light_time=True, earth_rotation=True, relativity=True, satellite_clock=True, receiver_time_tags=True
):
    """The light-time equation, solved in the inertial frame."""
    received_s = -BIAS_S * receiver_time_tags

    def distance(flight_s):
        source = moved(GPS, received_s - flight_s * light_time)
        source = Rotation.from_rotvec(SPIN * flight_s * (light_time - earth_rotation)).apply(source)
        return np.linalg.norm(moved(RECEIVER, received_s) - source)

    flight_s = brentq(lambda s: distance(s) - C * s, 0, 1, xtol=1e-15)
    gps_clock_s = satellite_clock * GPS_CLOCK_S - relativity * 2 * GPS[:3] @ GPS[3:] / C**2
    return C * (flight_s + BIAS_S - gps_clock_s)


def modelled(**switches):
    source_v, v = (state[3:] - np.cross(SPIN, state[:3]) for state in (GPS, RECEIVER))
    row, model = np.array([*GPS[:3], *source_v, 0, 1, GPS_CLOCK_S, 1]), textbook.navigator(**switches).model
    return pseudorange(model.record, tuple(SPIN), row, tuple(RECEIVER[:3]), tuple(v), C * BIAS_S)[0]


def flown(**settings):
    return fly("cubesat", **(FLIGHT | settings))


def assert_honest_after(data, seconds, limit_m):
    elapsed, errors = errors_m(data)
    assert errors[elapsed > seconds].mean() < limit_m
    assert 0.3 < data.solutions["nees_position"][elapsed > seconds].mean() < 8


def test_the_model_solves_the_light_time_equation_to_three_millimetres():
    assert modelled() == pytest.approx(exact(), abs=3e-3)


@pytest.mark.parametrize(
    "switch", ["light_time", "earth_rotation", "relativity", "satellite_clock", "receiver_time_tags"]
)
def test_each_switch_takes_out_its_own_correction(switch):
    assert abs(exact(**{switch: False}) - exact()) > 1
    assert modelled(**{switch: False}) == pytest.approx(exact(**{switch: False}), abs=3e-3)


def test_ranges_with_every_correction_applied_need_no_clock_states():
    switches = "light_time earth_rotation relativity satellite_clock receiver_clock"
    navigator = textbook.navigator(sheet={"pseudoranges": True}, **dict.fromkeys(switches.split(), False))
    sources = 2.66e7 * np.array([[1, 0, 0], [0.6, 0.8, 0], [0.6, 0, 0.8], [0.8, -0.6, 0], [0.8, 0, -0.6]])
    for second, state in enumerate(textbook.flow(RECEIVER, np.arange(20.0))[0]):
        ranges = [
            Pseudorange(prn=prn, range_m=np.linalg.norm(state[:3] - source), position_m=source, clock_s=1e-4)
            for prn, source in enumerate(sources, 1)
        ]
        navigator.submit(Ranges(time_ns=textbook.at(second), ranges=ranges))
        navigator.step(textbook.at(second))
    assert len(navigator.model.states) == 6
    assert navigator.row[:6] == pytest.approx(state, abs=0.01)


def test_two_frequencies_remove_the_ionosphere():
    settings = {"duration": "5min", "receiver__dual_frequency": True, "receiver__range_sigma_m": 0.3}
    clear, delayed = (errors_m(flown(**settings, receiver__ionosphere_m=m))[1] for m in (0, 2))
    settings |= {"receiver__ionosphere_m": 2, "filter__ionosphere_free": False}
    uncombined, estimated = (errors_m(flown(**settings, filter__range_sigma_m=m))[1] for m in (0.3, None))
    assert estimated.mean() < uncombined.mean() / 2
    assert delayed == pytest.approx(clear, abs=1e-3)
    assert uncombined.mean() > 3 * clear.mean()


@pytest.mark.parametrize("correlated", [0, 0.5])
def test_white_or_correlated_errors_give_honest_innovations_and_covariance(correlated):
    data = flown(receiver__correlated_fraction=correlated)
    consistency = summarise(data)["consistency"]
    assert consistency["nis"] == pytest.approx(consistency["nis_dof"], rel=0.05)
    assert_honest_after(data, 0, 5 if correlated else 1)


def test_more_satellites_than_error_states_are_all_fused():
    data = flown(receiver__antenna_mask_deg=-25, receiver__channels=24)
    assert data.innovations["dof"].max() > 12
    assert_honest_after(data, 0, 5)


@pytest.mark.parametrize("channels", [2, 3])
def test_it_navigates_on_fewer_than_four_satellites(channels):
    made = bench("cubesat", **FLIGHT)
    state = made.truth.states([made.start_ns])[0] + np.array([300, -300, 300, 0.3, 0.3, -0.3])
    start = {"at": 0, "action": "upload_state", "position_m": state[:3].tolist(), "position_sigma_m": 300}
    start |= {"velocity_mps": state[3:].tolist(), "velocity_sigma_mps": 0.3}
    nees = []
    for seed in range(1, 6):  # one run has little more than one independent error
        data = flown(receiver__channels=channels, commands=[start], seed=seed)
        elapsed, errors = errors_m(data)
        assert data.innovations["dof"].max() == channels
        assert errors[elapsed > 1500].mean() < 60
        nees.append(data.solutions["nees_position"][elapsed > 1500].mean())
    assert 0.3 < np.mean(nees) < 8


@pytest.mark.parametrize("step", ["1ms", "0.002ms"])
def test_clock_jumps_cost_no_epoch_and_no_accuracy(step):
    drift_mps = 1000 if step == "1ms" else 10
    steady, jumping = flown(), flown(receiver__clock_drift_mps=drift_mps, receiver__clock_step=step)
    assert np.nanmax(jumping.innovations["residuals"][10:, 0]) < 20
    assert summarise(jumping)["fixes"]["rejected"] == 0
    assert errors_m(jumping)[1].mean() == pytest.approx(errors_m(steady)[1].mean(), rel=0.05)


def test_an_outage_is_bridged_without_a_reset():
    data = flown(receiver__outages=[{"at": "10min", "duration": "10min"}])
    assert summarise(data)["fixes"]["rejected"] == 0
    assert_honest_after(data, 0, 10)


@pytest.mark.parametrize(("delta_v_mps", "within_s"), [(0.1, 700), (1.0, 120), (10.0, 120)])
def test_it_recovers_from_a_hidden_burn(delta_v_mps, within_s):
    data = flown(burns=[{"at": "10min", "delta_v_mps": [0, delta_v_mps, 0]}])
    assert {event.name for event in data.events} & {"widened", "reset"}
    assert (data.solutions["nees_position"] > 30).sum() < within_s
    assert_honest_after(data, 600 + within_s, 8)


def test_a_gross_range_is_left_out_and_the_rest_of_its_epoch_used():
    data = flown(receiver__outlier_fraction=0.05)
    assert (data.innovations["test_ratio"] > 1).sum() > 50
    assert summarise(data)["fixes"]["rejected"] < 10
    assert_honest_after(data, 60, 5)


@pytest.mark.parametrize("max_updates", [8, 16])
def test_a_burst_of_epochs_keeps_within_the_caps(max_updates):
    stall = {"kind": "stall", "process": "nav", "at": "2min", "duration": "6s"}
    data = flown(duration="5min", service__max_updates=max_updates, service__max_steps=8, faults=[stall])
    assert data.health["updates"].max() <= max_updates
    assert data.health["steps"].max() <= 8
    assert data.health["backlog"].max() > 0
    assert (data.innovations["verdict"][-60:] == VERDICTS.index("accepted")).all()
    assert_honest_after(data, 60, 15)
