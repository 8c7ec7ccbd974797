import numpy as np
import pytest
from studies.study_bench import fly, navsim, navsim_json, sets

from sim.analysis.consistency import chi_square_bounds, step_test
from sim.analysis.summary import summarise
from sim.scenario.presets import PRESETS

PRESET_NAMES = sorted({"ideal", *PRESETS})
# A J2 filter in a world with more gravity than that, so its process noise matters.
COARSE = {
    "duration": "2h",
    "truth.gravity_degree": 20,
    "filter.rate_hz": 0.1,
    "schedule.on": "30s",
    "schedule.off": "270s",
}


def test_the_bounds_are_those_of_the_tables():
    assert chi_square_bounds(100) == pytest.approx((74.222, 129.561), abs=1e-3)


@pytest.mark.parametrize(
    ("scale", "verdict"), [(1, "consistent"), (2, "overconfident"), (0.5, "too cautious")]
)
def test_the_verdict_follows_the_size_of_the_errors(scale, verdict):
    test = step_test(scale * np.random.default_rng(1).chisquare(3, (30, 500)), 3)
    assert test.verdict == verdict
    assert test.ratio == pytest.approx(scale, 0.03)


def test_an_honest_filter_leaves_the_bounds_at_one_step_in_twenty_even_with_gaps_and_mixed_freedom():
    rng = np.random.default_rng(2)
    dof = rng.integers(1, 12, (10, 8000))
    values = np.where(rng.random(dof.shape) < 0.3, np.nan, rng.chisquare(dof))
    values[:, 5] = np.nan
    test = step_test(values, dof)
    assert (test.above, test.below) == pytest.approx((0.025, 0.025), abs=0.006)
    assert 5 not in test.steps
    assert step_test(np.full((3, 4), np.nan), 3) is None


def test_errors_that_never_change_within_a_run_raise_no_more_false_alarms():
    rng = np.random.default_rng(3)
    verdicts = [step_test(np.tile(rng.chisquare(3, (8, 1)), 50), 3).verdict for _ in range(1000)]
    assert verdicts.count("consistent") == pytest.approx(950, abs=20)


def test_a_fair_mean_does_not_hide_overconfidence_half_of_the_time():
    values = np.random.default_rng(4).chisquare(3, (50, 200)) * np.repeat([1.8, 0.2], 100)
    assert step_test(values, 3).verdict == "overconfident"


def _tested(folder, settings, *more):
    arguments = ["sweep", "wesam-5", *sets(COARSE | settings), "--runs=8", "--workers=1", *more]
    return navsim_json(*arguments, "--out", folder)["cases"][0]["consistency"]


@pytest.mark.parametrize(("scale", "verdict"), [(0.01, "overconfident"), (1000, "too cautious")])
def test_the_advised_process_noise_mends_the_filter(tmp_path, scale, verdict):
    before = _tested(tmp_path / "before", {"filter.process_noise_scale": scale})
    assert before["verdict"] == verdict
    mended = {"filter.process_noise_scale": before["process_noise_scale"]}
    for seed in (1, 101):
        after = _tested(tmp_path / str(seed), mended, f"--seed={seed}", "--tune=0")
        assert after["verdict"] == after["nees"]["verdict"] == after["nis"]["verdict"] == "consistent"
    assert len({len(series) for series in after["nees"]["steps"].values()}) == 1


def test_no_scale_is_advised_when_the_measurement_noise_is_what_is_wrong(tmp_path):
    settings = COARSE | {
        "duration": "30min",
        "filter.position_sigma_m": 100,
        "filter.velocity_sigma_mps": 0.1,
    }
    status, out, _ = navsim("sweep", "wesam-5", *sets(settings), "--runs=4", "--workers=1", "--out", tmp_path)
    assert status == 0
    assert "too cautious" in out
    assert "no filter.process_noise_scale mends it" in out


@pytest.mark.parametrize("geometry", [False, True])
@pytest.mark.parametrize("preset", PRESET_NAMES)
def test_every_preset_keeps_97_percent_of_errors_within_3_sigma(preset, geometry):
    settings = {"receiver.preset": preset, "receiver.geometry": geometry, "filter.rate_hz": 0.1}
    settings |= {"schedule.on": "30min", "schedule.off": "90min"} if preset == "oem4" else {}
    # Errors last for hours, so it takes days to measure the share.
    runs = [summarise(fly("cubesat", settings | {"seed": seed})) for seed in (1, 2)]
    assert np.mean([run["consistency"]["within_3sigma"] for run in runs]) >= 0.97


@pytest.mark.parametrize("geometry", [False, True])
@pytest.mark.parametrize("preset", PRESET_NAMES)
def test_every_preset_uses_its_power_times_its_time_on(preset, geometry):
    watts = {
        "ideal": 1,
        "pinav": 0.12,
        "oem4": 1.8,
        "novatel": 1.3,
        "nslsat": 0.15,
        "pinav-ng": 0.125,
        "gnss-701": 1.8,
        "grace": 1,
    }
    states = {"venus838": (0.00013, 0.168, 0.109), "mosaic-x5": (0, 1.1, 0.6), "oem719": (0, 1.8, 1.2)}
    off_w, acquiring_w, tracking_w = states.get(preset) or (0, watts[preset], watts[preset])
    settings = {"receiver.preset": preset, "receiver.geometry": geometry, "filter.rate_hz": 0.1}
    power = summarise(fly("cubesat", settings | {"duration": "55min"}))["power"]
    assert power["on_fraction"] == pytest.approx(15 / 55)  # one window, and half of the next
    assert power["energy_wh"] == pytest.approx(
        (off_w * 40 + acquiring_w * 15 + (tracking_w - acquiring_w) * 55 * power["tracking_fraction"]) / 60
    )


def test_each_state_of_the_receiver_is_charged_at_its_own_power():
    receiver = {"cold_start": 120, "off_power_w": 0.01, "acquiring_power_w": 2, "tracking_power_w": 0.5}
    data = fly("cubesat", {"receiver": receiver | {"start_spread": 0}, "duration": "55min"})
    assert summarise(data)["power"]["energy_wh"] == pytest.approx((4 * 2 + 11 * 0.5 + 40 * 0.01) / 60)
