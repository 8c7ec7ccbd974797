import json

import pytest
from studies.study_bench import errors_m, fly, navsim, navsim_json, sets

from sim.analysis.summary import summarise
from sim.scenario.file import load_scenario
from sim.studies import flights, margin, search

PRECISE = {"filter.preset": "precise", "budget.position_error_max_m": 50}
SHORT = PRECISE | {"duration": "1h", "filter.rate_hz": 0.1}


@pytest.fixture(scope="module", autouse=True)
def few_starts():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "START_WORK", 0)
        yield


def _plan(folder, settings, status=0):
    arguments = [*sets(settings), "--runs=3", "--workers=1", "--out", folder]
    return navsim_json("plan", "wesam-5", *arguments, status=status)


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    return folder, _plan(folder, PRECISE | {"duration": "4h"})


def _schedule(result):
    return {"schedule.on": result["on_s"], "schedule.off": result["off_s"]}


def test_50_m_needs_the_ideal_receiver_for_under_1_percent_of_the_time(planned):
    folder, result = planned
    confirmation = result["confirmation"]
    assert result["on_fraction"] <= 0.01
    assert confirmation["runs_within_budget"] == 3
    assert not set(confirmation["seeds"]) & set(result["search_seeds"])
    assert result["closed_loop"]["seeds"] == confirmation["seeds"]
    assert 0 < result["closed_loop"]["energy_wh"] < 0.01 * 4
    assert json.loads((folder / "plan.json").read_text()) == result


def test_nothing_cheaper_that_was_tried_had_the_margin(planned):
    _, result = planned
    share = result["on_s"] / (result["on_s"] + result["off_s"])
    cheaper = [one for one in result["candidates"] if one["on_fraction"] < share]
    assert not any(one["passed"] for one in cheaper)
    assert max(one["on_fraction"] for one in cheaper) > 0.9 * share


def test_the_planned_scenario_flies_what_the_plan_says(planned):
    folder, result = planned
    summary = summarise(fly(folder / "planned.toml", {"seed": result["confirmation"]["seeds"][0]}))
    assert summary["solution_sha256"] == result["confirmation"]["runs"][0]["solution_sha256"]
    assert summary["power"]["on_fraction"] == result["on_fraction"]
    assert summary["power"]["energy_wh"] == result["energy_wh"]


def test_the_plan_holds_on_other_seeds(planned):
    settings = PRECISE | _schedule(planned[1]) | {"duration": "4h", "filter.rate_hz": 0.1}
    assert max(errors_m(fly("wesam-5", settings | {"seed": seed})).max() for seed in range(1000, 1012)) < 50


def test_the_plan_holds_for_a_day_on_a_far_lower_real_orbit(planned, flight_data):
    orbit = {"orbit.file": flight_data / "orbits/swarm-a-2018-10-02.sp3.gz", "filter.rate_hz": 0.1}
    settings = PRECISE | _schedule(planned[1]) | orbit
    assert max(errors_m(fly("wesam-5", settings | {"seed": seed})).max() for seed in (1, 2, 3)) < 50


def test_a_plan_is_not_overwritten_unasked(planned):
    status, _, err = navsim("plan", "--workers=1", "--out", planned[0])
    assert status == 2
    assert "holds a plan" in err


def test_windows_allow_for_a_slow_start(tmp_path):
    result = _plan(tmp_path, SHORT | {"receiver.cold_start": "60s"})
    assert 75 < result["on_s"] < 600


def test_a_schedule_that_starts_late_does_not_pass_for_having_no_error_until_then():
    late = load_scenario("wesam-5", SHORT | {"schedule.on": 1, "schedule.off": 200})
    (check,) = summarise(fly("wesam-5", SHORT | {"schedule.on": 1, "schedule.off": 200}))["budget"]["checks"]
    assert check["outcome"] == "missed"
    assert check["partial_value"] < check["limit"]
    assert margin.trial(late, flights.packed_truth(late), 3600, 3600).load > 1


def test_a_schedule_that_passes_by_luck_lacks_the_margin():
    scenario = load_scenario("wesam-5", SHORT | {"schedule.on": 2, "schedule.off": 1200})
    trials = [
        margin.trial(flights.with_seed(scenario, seed), flights.packed_truth(scenario), 3600, 3600)
        for seed in range(4)
    ]
    assert any(not one.missed for one in trials)
    assert all(one.load > 1 for one in trials)


def test_a_miss_on_fresh_seeds_is_reported_and_the_search_goes_on(tmp_path, monkeypatch):
    real = search.Search.best
    wrong = iter([search.Schedule(2, 3598)])
    monkeypatch.setattr(search.Search, "best", lambda self: next(wrong, None) or real(self))
    result = _plan(tmp_path, SHORT)
    (rejected,) = result["failed_confirmations"]
    assert rejected["missed"] == ["position_error_max_m"]
    assert not set(result["confirmation"]["seeds"]) & {*rejected["seeds"], *result["search_seeds"]}
    assert result["margin"]["load"] <= 0.85


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"budget.position_error_max_m": 0.5}, "even with the receiver always on"),
        ({"budget.on_fraction_max": 1e-4}, "misses on_fraction_max"),
    ],
)
def test_it_says_so_when_nothing_meets_the_budget(tmp_path, limits, words):
    status, out, _ = navsim("plan", "wesam-5", *sets(SHORT | limits), "--workers=1", "--out", tmp_path)
    result = json.loads((tmp_path / "plan.json").read_text())
    assert status == 1
    assert words in out
    assert (result["feasible"], result["on_s"]) == (False, None)
    assert not (tmp_path / "planned.toml").exists()


@pytest.mark.parametrize("limits", [{}, {"budget.energy_max_wh": 1}])
def test_a_budget_with_no_limit_on_error_is_refused(tmp_path, limits):
    status, _, err = navsim("plan", "wesam-5", *sets(limits), "--out", tmp_path)
    assert status == 2
    assert "budget.position_error_max_m" in err
