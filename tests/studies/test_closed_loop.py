import numpy as np
import pytest
from studies.study_bench import errors_m, fly, navsim_json, sets

from protocols.gpstime import HOUR
from sim.analysis.summary import receiver_spans, summarise

QUICK = {"filter.rate_hz": 0.2, "duration": "12h"}
LOSSY = [{"kind": "loss", "link": "power", "probability": 0.7}]


def _held(data):
    return np.mean(errors_m(data) <= data.scenario.schedule.error_bound_m)


def _power(data):
    return summarise(data)["power"]


def test_the_bundled_scenario_holds_its_bound_within_the_caps_of_a_cycle():
    data = fly("closed-loop", {})
    assert _held(data) >= 0.99
    assert _power(data)["on_fraction"] < 0.04
    assert data.health["steps"].max() <= data.scenario.service.max_steps


def test_a_tighter_bound_is_held_too_and_costs_more():
    runs = [fly("closed-loop", QUICK | {"schedule.error_bound_m": bound}) for bound in (200, 50, 20)]
    energies = [_power(data)["energy_wh"] for data in runs]
    assert min(map(_held, runs)) >= 0.99
    assert energies == sorted(set(energies))


@pytest.mark.parametrize("preset", ["ideal", "oem4", "novatel", "nslsat"])
def test_the_bound_holds_with_other_receivers(preset):
    data = fly("closed-loop", QUICK | {"receiver.preset": preset})
    assert _held(data) >= 0.99
    assert _power(data)["on_fraction"] < 0.15


def test_the_bound_holds_on_a_real_orbit(flight_data):
    data = fly("closed-loop", {"orbit.file": flight_data / "orbits/swarm-a-2018-10-02.sp3.gz"})
    assert _held(data) >= 0.99


def test_a_small_cap_on_steps_slows_the_forecast_but_does_not_stop_it():
    station = {"name": "far", "latitude_deg": 0, "longitude_deg": 0, "min_elevation_deg": -90, "period": 5}
    station |= {"measures": ["range"], "range_sigma_m": 1e6}
    data = fly("closed-loop", QUICK | {"duration": "3h", "service.max_steps": 8, "stations": [station]})
    assert data.health["steps"].max() <= 8
    assert _held(data) >= 0.99
    assert _power(data)["starts"] > 3


@pytest.mark.parametrize(
    ("allowance_wh", "more"),
    [
        (0.08, {}),
        (0.3, {"receiver.off_power_w": 0.01}),
        (0.08, {"faults": LOSSY}),
        (2, {"receiver.preset": "oem4"}),
    ],
)
def test_the_allowance_is_used_but_never_overspent(allowance_wh, more):
    settings = {"schedule.error_bound_m": 15, "schedule.energy_allowance_wh_per_day": allowance_wh}
    data = fly("closed-loop", {"filter.rate_hz": 0.2} | settings | more)
    assert 0.5 * allowance_wh < _power(data)["energy_wh"] <= allowance_wh
    assert data.solutions["time_ns"][0] < data.start_ns + HOUR
    assert receiver_spans(data)[-1][0] > data.end_ns - 6 * HOUR
    assert "allowance" in {event.name for event in data.events}


def test_a_power_link_that_loses_most_commands_costs_little():
    sound, lossy = (fly("closed-loop", {"duration": "6h", "faults": faults}) for faults in ([], LOSSY))
    assert _held(lossy) >= 0.99
    assert sound.solution_sha256 != lossy.solution_sha256
    assert _power(lossy)["energy_wh"] < 1.5 * _power(sound)["energy_wh"]


def test_lockstep_gives_the_bits_of_one_process(tmp_path):
    settings = {"duration": "40min", "faults": '[{kind="loss",link="power",probability=0.5}]'}
    lockstep = navsim_json("run", "closed-loop", *sets(settings), "--out", tmp_path / "three")
    alone = navsim_json("sweep", "closed-loop", *sets(settings), "--out", tmp_path / "one")["cases"][0][
        "runs"
    ][0]
    assert lockstep["power"]["starts"] > 1
    assert (lockstep["solution_sha256"], lockstep["power"]) == (alone["solution_sha256"], alone["power"])
