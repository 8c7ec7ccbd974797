"""Accuracy and honesty over whole days, and under faults."""

import numpy as np
import pytest
from helpers import errors_m, fly, score

from sim.analysis.summary import summarise

PRECISE = {"filter__preset": "precise"}
# A tenth of the cycles fuses the very same fixes, and takes a fraction of the time.
QUICK = PRECISE | {"filter__rate_hz": 0.1}
ORBITS = {
    "simulated": None,
    "swarm": "swarm-a-2018-10-02.sp3.gz",
    "sentinel": "sentinel-3a-2018-12-24.sp3.gz",
}


def assert_honest(summaries):
    assert np.mean([one["consistency"]["within_3sigma_all_axes"] for one in summaries]) >= 0.97
    assert 1 <= np.mean([one["consistency"]["nees_position"] for one in summaries]) <= 5


@pytest.mark.parametrize(
    ("case", "published_m", "tolerance"),
    [
        (1, 9.19, 0.25),
        (2, 4.84, 0.25),
        (3, 13.80, 0.25),
        (4, 8.28, 0.35),
        (5, 348.72, 0.35),
        (6, 0.508, 0.25),
    ],
)
def test_the_j2_filter_gives_the_published_mean_errors(case, published_m, tolerance):
    assert score(f"wesam-{case}")["position_error_m"]["mean"] == pytest.approx(published_m, rel=tolerance)


@pytest.mark.parametrize("orbit", ORBITS)
@pytest.mark.parametrize(("case", "seeds", "limit_m"), [(5, 5, 3.5), (3, 2, 1.0)])
def test_the_precise_filter_is_accurate_and_honest_through_outages(request, orbit, case, seeds, limit_m):
    file = ORBITS[orbit] and {
        "orbit__file": request.getfixturevalue("flight_data") / "orbits" / ORBITS[orbit]
    }
    summaries = [score(f"wesam-{case}", **QUICK, **(file or {}), seed=seed) for seed in range(1, seeds + 1)]
    assert np.mean([one["position_error_m"]["mean"] for one in summaries]) <= limit_m
    assert_honest(summaries)


@pytest.mark.parametrize("degree", [8, 30])
def test_a_lower_degree_stays_honest(degree):
    summary = score("wesam-5", **QUICK, filter__gravity_degree=degree)
    assert summary["consistency"]["within_3sigma_all_axes"] >= 0.97
    assert summary["consistency"]["nees_position"] > 0.7


def late(delay):
    return [
        {"kind": "delay", "delay": delay},
        {"kind": "jitter", "delay": "1s"},
        {"kind": "reorder", "probability": 0.1},
    ]


@pytest.mark.parametrize("preset", ["j2", "precise"])
def test_latency_disorder_and_outliers_cost_under_a_tenth(preset):
    settings = {"duration": "6h", "filter__preset": preset}
    clean_m = score("wesam-2", **settings)["position_error_m"]["mean"]
    for faults in (late("200ms"), late("2.5s"), [{"kind": "outlier", "probability": 0.05, "size_m": 1e6}]):
        summary = score("wesam-2", **settings, faults=faults)
        assert summary["position_error_m"]["mean"] < 1.1 * clean_m
        assert summary["fixes"]["resets"] == 0
    assert summary["fixes"]["rejected"] == pytest.approx(0.05 * summary["fixes"]["received"], rel=0.2)


OUTAGE = {"duration": "110min", "schedule__on": "10min", "schedule__off": "90min"}
TROUBLES = {
    "small burn": {"burns": [{"at": "50min", "delta_v_mps": [0, 0.1, 0]}]},
    "small late burn": {"burns": [{"at": "95min", "delta_v_mps": [0.1, 0, 0]}]},
    "small cross-track burn": {"burns": [{"at": "51min", "delta_v_mps": [0, 0, 0.1]}]},
    "large burn": {"burns": [{"at": "50min", "delta_v_mps": [0, 2, 0]}]},
    "false cluster": {
        "faults": [{"kind": "bias", "at": "100min", "duration": "20s", "offset_m": [400, 400, 400]}]
    },
    "long false cluster": {
        "faults": [{"kind": "bias", "at": "100min", "duration": "50s", "offset_m": [0, 700, 0]}]
    },
    "frozen": {"faults": [{"kind": "frozen", "at": "100min", "duration": "60s"}]},
}


@pytest.mark.parametrize("preset", ["j2", "precise"])
@pytest.mark.parametrize("trouble", TROUBLES)
def test_it_is_back_under_ten_metres_within_120_fixes(preset, trouble):
    seconds, error_m = errors_m(fly("wesam-5", **OUTAGE, **TROUBLES[trouble], filter__preset=preset))
    assert error_m[seconds >= 6120].max() < 10


def test_a_burn_too_gentle_for_the_gate_is_followed():
    burn = {"at": "30min", "delta_v_mps": [0, 0.1, 0]}
    data = fly("wesam-6", **PRECISE, duration="1h", receiver__velocity_sigma_mps=0.5, burns=[burn])
    seconds, error_m = errors_m(data)
    assert "widened" in {event.name for event in data.events}
    assert error_m[seconds > 1800].max() < 30
    assert error_m[seconds > 2400].max() < 5


def test_an_announced_burn_is_flown_through_an_outage():
    burn = {"at": "50min", "delta_v_mps": [0.2, 2, -0.3], "duration": "33.3s", "announced": True}
    data = fly("wesam-5", **PRECISE, **OUTAGE, burns=[burn])
    summary = summarise(data)
    assert [ack.accepted for ack in data.acks] == [True]
    assert summary["position_error_m"]["max"] < 40  # kilometres, were it unannounced
    assert summary["fixes"]["rejected"] == 0


def test_drag_many_times_what_it_was_told_is_learnt():
    settings = {"orbit__altitude_km": 450, "truth__drag_scale": 6, "duration": "12h"}
    data = fly("wesam-5", **QUICK, **settings)
    seconds, error_m = errors_m(data)
    assert error_m[seconds > 4 * 3600].mean() < 10


@pytest.mark.parametrize(("scale", "velocity"), [(0.3, True), (0.1, True), (0.1, False)])
def test_a_receiver_that_understates_its_noise_does_not_lock_the_gate(scale, velocity):
    settings = {"duration": "6h", "filter__rate_hz": 0.1, "receiver__velocity": velocity}
    honest, boastful = (fly("cubesat", **settings, receiver__reported_sigma_scale=one) for one in (1, scale))
    assert "noise" in {event.name for event in boastful.events} - {event.name for event in honest.events}
    (seconds, honest_m), (boastful_s, boastful_m) = errors_m(honest), errors_m(boastful)
    assert boastful_m[boastful_s > 7200].mean() < 1.5 * honest_m[seconds > 7200].mean()
