from unittest import mock

import numpy as np
import pytest
from studies.study_bench import errors_m, fly, navsim_json, sets
from verdicts.missions import PASSES, saved

from navsvc.power import PowerPolicy
from protocols.gpstime import HOUR, SECOND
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


def _charged_wh(settings):
    """What the receiver used, and what the flight service charged for it."""
    with mock.patch.object(PowerPolicy, "decide", autospec=True, side_effect=PowerPolicy.decide) as decide:
        used_wh = _power(fly("closed-loop", QUICK | settings))["energy_wh"]
    return used_wh, decide.call_args.args[0].spent_wh


@pytest.mark.parametrize(
    "settings",
    [
        {"schedule.experiments": [{"at": f"{h}h", "duration": 60, "accuracy_m": 50} for h in (2, 5, 8, 11)]},
        {"receiver": {"cold_start": 100, "acquiring_power_w": 2, "tracking_power_w": 0.5}},
        {"receiver": {"cold_start": 100, "acquiring_power_w": 0.5, "tracking_power_w": 2}},
        {"receiver.latency": 8},
        {"faults": [{"kind": "kill", "process": "nav", "at": "150s", "duration": "1h"}]},
    ],
)
def test_it_charges_what_the_receiver_used(settings):
    used_wh, charged_wh = _charged_wh(settings | {"filter.rate_hz": 1})
    assert charged_wh == pytest.approx(used_wh, rel=0.03)


def test_an_allowance_pays_for_the_experiments_first_and_says_when_it_cannot(tmp_path):
    loop = {"seed": 4, "schedule.error_bound_m": 100}
    free, ample, tight, short = (
        summarise(fly(saved(tmp_path, PASSES), loop | {"schedule.energy_allowance_wh_per_day": wh}))
        for wh in (None, 3, 1.3, 0.5)
    )
    assert ample["solution_sha256"] == free["solution_sha256"]
    assert ample["position_error_m"]["max"] < 43
    assert ample["power"] == free["power"]
    assert short["power"]["energy_wh"] < tight["power"]["energy_wh"] <= 1.3
    said = [
        any("experiments alone" in text for text in one.get("warnings", ())) for one in (ample, tight, short)
    ]
    assert said == [False, False, True]


def test_the_allowance_holds_at_the_end_of_each_day_with_experiments():
    experiments = [{"at": f"{h}h", "duration": "15min", "accuracy_m": 50} for h in (23, 30, 47)]
    settings = {"schedule.error_bound_m": 12, "schedule.energy_allowance_wh_per_day": 0.15, "duration": "2d"}
    data = fly("closed-loop", {"filter.rate_hz": 0.1, "schedule.experiments": experiments} | settings)
    for days in (1, 2):
        until_ns = data.start_ns + 24 * days * HOUR
        used_wh = (
            sum(w * max(min(end, until_ns) - begin, 0) for begin, end, _, w in receiver_spans(data)) / HOUR
        )
        assert 0.12 * days < used_wh <= 0.15 * days


def test_an_uploaded_state_makes_it_think_again():
    settings, at_s = {"duration": "8h"}, 16_000
    usual = fly("closed-loop", settings)
    at_ns = usual.start_ns + at_s * SECOND
    state = usual.solutions["state"][usual.solutions["time_ns"] == at_ns][0]
    upload = {"at": at_s, "action": "upload_state", "position_m": list(state[:3] + 50)}
    data = fly("closed-loop", settings | {"commands": [upload | {"velocity_mps": list(state[3:] + 0.05)}]})
    before, after = (
        next(state for begin, end, state, _ in receiver_spans(one) if end > at_ns + 2 * SECOND)
        for one in (usual, data)
    )
    assert (before, after) == ("off", "acquiring")
    assert errors_m(data)[data.solutions["time_ns"] > at_ns + 600 * SECOND].max() < 50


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
