"""Passes, limits on a day's energy, start-up phases, and the schedule as a list of UTC times."""

import copy
import json

import helpers
import numpy as np
import pytest
from helpers import bench, fly, score
from studies.study_bench import navsim, navsim_json, sets
from verdicts.missions import PASSES, checks, saved

from protocols.errors import InputError
from protocols.gpstime import SECOND, parse
from sim.formats.windows import read_windows
from sim.receiver.receiver import Receiver
from sim.scenario.file import load_scenario
from sim.scenario.presets import FACTS
from sim.studies.covariance import Analysis, drag_scales
from sim.studies.flights import quickened
from sim.studies.odds import Odds

QUICK = {"filter__rate_hz": 0.1, "orbit__start": "2027-03-01T06:00:00"}
PASS = {"name": "Svalbard", "duration": "10min", "accuracy_m": 30}


@pytest.mark.parametrize(
    ("when", "starts"),
    [
        ({"utc": "2027-03-01T09:30:00"}, ["01T09:30"]),
        ({"at": "2027-03-01T09:30:00Z"}, ["01T09:30"]),
        ({"utc": "05:00", "daily": True}, ["02T05:00", "03T05:00"]),
        ({"utc": "2027-01-15T09:30:00", "daily": True}, ["01T09:30", "02T09:30"]),
        ({"at": "1h", "daily": True}, ["01T07:00", "02T07:00"]),
    ],
)
def test_a_pass_is_flown_and_scored_at_each_of_its_times(when, starts):
    summary = score("cubesat", **QUICK, duration="2d", schedule={"experiments": [PASS | when]}, budget={})
    assert [one["start_utc"] for one in summary["passes"]] == [f"2027-03-{start}:00" for start in starts]
    assert summary["power"]["starts"] == len(starts)
    (check,) = summary["budget"]["checks"]
    assert (check["title"], check["value"]) == (
        "Svalbard",
        max(one["error_max_m"] for one in summary["passes"]),
    )


@pytest.mark.parametrize(
    ("when", "words"),
    [({}, "at or utc"), ({"utc": "25:00"}, "09:30"), ({"utc": "2027-02-01T00:00:00"}, "before the run")],
)
def test_a_pass_with_no_time_in_the_run_is_refused(when, words):
    with pytest.raises(InputError, match=words):
        bench("cubesat", **QUICK, duration="1h", schedule__experiments=[PASS | when])


@pytest.mark.parametrize("duration", [8, 120])
def test_a_pass_is_judged_on_the_solution_that_is_in_force_when_it_begins(duration):
    """The receiver comes on with the pass, a second after a cycle of the slower filter."""
    schedule = {
        "on": 60,
        "off": "1d",
        "experiments": [{"at": 5413, "duration": duration, "lead": 0, "accuracy_m": 20}],
    }
    keys = {
        "duration": 5600,
        "receiver": {"velocity": False, "latency": 1},
        "schedule": schedule,
        "budget": {},
    }
    slow, quick = (
        score("cubesat", **copy.deepcopy(keys), filter__rate_hz=hz)["passes"][0] for hz in (0.1, 1)
    )
    assert slow["outcome"] == quick["outcome"] == "missed"
    assert slow["error_max_m"] > 100


@pytest.mark.parametrize("schedule", [{}, {"error_bound_m": 1e6}], ids=["timer", "closed loop"])
def test_a_default_lead_counts_from_that_solutions_cycle(schedule):
    schedule = schedule | {"experiments": [{"at": 5421, "duration": 60, "accuracy_m": 20}]}
    keys = {"duration": 5600, "receiver": {"position_sigma_m": 3}, "schedule": schedule, "budget": {}}
    made = bench("cubesat", **keys, filter__rate_hz=0.1)
    assert made.windows[-1][0] == made.start_ns + (5412 - 10) * SECOND
    assert score("cubesat", **keys, filter__rate_hz=0.1)["passes"][0]["outcome"] == "met"


@pytest.mark.parametrize(("lead", "rate_hz"), [({}, 0.1), ({"lead": 30}, 0.5), ({"lead": 0}, 1)])
def test_a_search_keeps_its_cycles_short_beside_a_given_lead(lead, rate_hz):
    experiments = [PASS | {"at": "1h"} | lead]
    assert (
        quickened(load_scenario("cubesat", {"schedule.experiments": experiments})).filter.rate_hz == rate_hz
    )


def test_energy_is_limited_on_the_worst_day_and_not_measured_on_less_than_one():
    windows = [{"at": "1h", "duration": "1h"}, {"at": "23h", "duration": "4h"}]
    settings = QUICK | {"schedule": {"windows": windows}, "budget": {"energy_max_wh_per_day": 0.3}}
    (whole,), (part,) = (
        checks(score("cubesat", duration=span, **settings)).values() for span in ("2d", "6h")
    )
    assert (whole["outcome"], whole["value"]) == ("missed", pytest.approx(3 * 0.12))
    assert part["outcome"] == "not measured"


@pytest.mark.parametrize("preset", ["venus838", "mosaic-x5", "pinav-ng", "oem719", "gnss-701"])
def test_a_vendors_preset_flies_and_its_ground_figures_are_marked(preset):
    summary = score("cubesat", duration="10min", receiver__preset=preset)
    assert summary["position_error_m"]["rms"] < 3 * FACTS[preset]["position_sigma_m"].value
    assert ("cold_start" in summary["assumptions"]["ground_figures"]) == (preset != "pinav-ng")


def test_the_odds_of_an_empty_window_are_those_of_the_emulator():
    made, empty = bench("cubesat", duration="1h"), 0
    for seed in range(1000):
        receiver = Receiver(made.scenario.receiver, made.truth, made.start_ns, seed)
        receiver.set_power(made.start_ns, True, False)
        empty += not any(one.type == "fix" for one in receiver.step(made.start_ns + 100 * SECOND))
    hazard = Odds(made.scenario.receiver, True, np.array([[0, 100.0]])).each[0]
    assert np.exp(-hazard) == pytest.approx(empty / 1000, abs=0.04)


def test_covariance_analysis_gives_the_sigma_that_a_flight_has():
    settings = QUICK | {"orbit__altitude_km": 420, "duration": "12h", "receiver__dropout_fraction": 0}
    made, data = (
        bench("cubesat", **settings, filter__most_activity=1),
        fly("cubesat", **settings, filter__most_activity=1),
    )
    truth = made.truth, made.start_ns, made.end_ns
    outlook = Analysis(made.scenario, truth, drag_scales(made.scenario, truth)).outlook(
        made.windows, 43_200, 600
    )
    sigmas_m = np.linalg.norm(data.solutions["sigma_m"][-2160:], axis=1)
    assert outlook.since(21_600).error("position", "rms") == pytest.approx(
        np.sqrt(np.mean(sigmas_m**2)), rel=0.15
    )


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("passes")
    mission = saved(folder, PASSES)
    words = (
        "--set=truth.weather=constant",
        "--set=schedule.experiments.0.name=Svalbard",
        "--runs=3",
        "--workers=1",
    )
    status, table, _ = navsim("plan", mission, *words, "--report", "--out", folder / "plan")
    assert status == 0, table
    return mission, folder / "plan", json.loads((folder / "plan" / "plan.json").read_text()), table


def test_a_start_up_phase_meets_a_budget_that_no_plain_timer_can(planned, tmp_path):
    mission, folder, result, _ = planned
    assert result["startup"]
    assert result["energy_wh"] <= 3
    listed = sets({"schedule.file": folder / "schedule.csv", "truth.weather": "constant"})
    words = "--seed=1001", "--runs=8", "--tune=0", "--workers=1", "--out", tmp_path
    case = navsim_json("sweep", mission, *listed, *words)["cases"][0]
    assert case["runs_within_budget"] == 8
    assert case["figures"]["energy_wh"]["mean"] == pytest.approx(result["energy_wh"], rel=1e-4)


def test_a_runs_exported_schedule_is_the_plans(planned, tmp_path):
    navsim_json("run", planned[1] / "planned.toml", "--in-process", "--out", tmp_path)
    navsim_json("export", tmp_path, "--format=schedule", "--to", tmp_path / "flown.csv")
    assert (tmp_path / "flown.csv").read_text() == (planned[1] / "schedule.csv").read_text()
    assert read_windows(tmp_path / "flown.csv", 0)[0][0] == parse("2027-03-01T00:00:00", "UTC")


def test_time_on_means_the_same_for_a_candidate_and_a_flight(planned):
    result = planned[2]
    (chosen,) = (
        one for one in result["candidates"] if all(one[k] == result[k] for k in ("on_s", "off_s", "startup"))
    )
    assert chosen["on_fraction"] == pytest.approx(result["on_fraction"])


def test_the_plan_shows_calm_beside_storm(planned):
    _, folder, result, table = planned
    storm, page = result["storm"], (folder / "report.html").read_text()
    largest = [
        one["worst"]["position_error_max_m"]["value"] for one in (result["confirmation"], storm["plan"])
    ]
    assert largest[1] > largest[0]
    assert storm["timer"]["energy_wh"] > result["energy_wh"] == storm["plan"]["energy_wh"]
    assert storm["closed_loop"]["energy_wh"] > result["closed_loop"]["energy_wh"]
    for words in ("The same plan", "Storm-proof", "Closed loop at 100 m", "Svalbard"):
        assert words in table
        assert words in page
    assert "2027-03-01T09:00:00" in page
    assert page.index("<details>", page.index('id="candidates-tried"')) < page.index("set aside")


def test_with_no_plan_it_says_what_stands_in_the_way(planned, tmp_path):
    words = "--set=truth.drag=false", "--set=budget.energy_max_wh=1.6", "--runs=2", "--workers=1"
    status, table, _ = navsim("plan", planned[0], *words, "--out", tmp_path)
    assert status == 1
    for advice in (
        "energy_max_wh would have to be",
        "the experiments take",
        "the closed loop meets the budget",
    ):
        assert advice in table


def test_a_pass_before_the_first_fix_is_named_as_the_obstacle(tmp_path):
    early = {"schedule.experiments": "[{at=10,duration=60,accuracy_m=30}]", "duration": "20min"}
    status, table, _ = navsim("plan", *sets(early), "--runs=1", "--workers=1", "--out", tmp_path)
    assert status == 1
    assert "comes before the receiver can have a fix: move it" in table


def test_a_schedule_for_another_day_is_warned_of(planned):
    settings = sets({"schedule.file": planned[1] / "schedule.csv", "duration": "1h"})
    assert "windows from 2027-03-01T00:00:00" in helpers.navsim("check", *settings).stderr
