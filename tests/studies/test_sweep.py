import csv
import json
import os
import signal
import subprocess
from functools import partial

import psutil
import pytest
from studies.study_bench import NAVSIM, PATIENCE_S, digests, journalled, navsim, navsim_json, wait_until

from protocols.errors import InputError
from sim.studies import figures, flights
from sim.studies.calls import Failure
from sim.studies.grid import parse_vary
from sim.studies.pool import open_pool

SHORT = ["--duration=20min", "--set=schedule.on=5min", "--set=receiver.preset=ideal"]
HERE = [*SHORT, "--workers=1", "--tune=0"]
GRID = ["--vary=schedule.off=1min,10min", "--runs=2"]


def test_values_are_split_outside_brackets_and_quotes():
    texts = ["a=1,2.5,true,10min,", "b=[1,2],[[3],[4]]", 'c={x=1,y="p,q"},{}', "d=it's,'x,y'"]
    assert parse_vary(texts) == {
        "a": [1, 2.5, True, "10min", None],
        "b": [[1, 2], [[3], [4]]],
        "c": [{"x": 1, "y": "p,q"}, {}],
        "d": ["it's", "x,y"],
    }


@pytest.mark.parametrize("texts", [["a"], ["a="], ["=1"], ["a=[1,2"], ["a=1", "a=2"]])
def test_a_malformed_vary_is_refused(texts):
    with pytest.raises(InputError, match="--vary"):
        parse_vary(texts)


def test_a_run_of_a_sweep_is_the_run_of_that_seed_however_many_workers_fly(tmp_path):
    alone = navsim_json("sweep", *HERE, *GRID, "--seed=7", "--out", tmp_path / "one")
    shared = navsim_json("sweep", *SHORT, *GRID, "--seed=7", "--workers=2", "--out", tmp_path / "two")
    run = navsim_json(
        "run", *SHORT, "--set=schedule.off=10min", "--seed=8", "--in-process", "--out", tmp_path / "run"
    )
    assert [case["settings"] for case in alone["cases"]] == [
        {"schedule.off": off} for off in ("1min", "10min")
    ]
    assert digests(alone) == digests(shared)
    assert digests(alone)[1][1] == run["solution_sha256"] != digests(alone)[1][0]
    assert json.loads((tmp_path / "one/sweep.json").read_text()) == alone


@pytest.mark.parametrize(("weather", "seeds"), [("constant", 1), ("moderate", 2)])
def test_each_truth_is_computed_once(tmp_path, monkeypatch, weather, seeds):
    altitudes, real = [], flights.true_orbit
    monkeypatch.setattr(flights, "true_orbit", lambda s: altitudes.append(s.orbit.altitude_km) or real(s))
    result = navsim_json(
        "sweep",
        *HERE,
        *GRID,
        "--vary=orbit.altitude_km=500,600",
        f"--set=truth.weather={weather}",
        "--out",
        tmp_path,
    )
    assert len(result["cases"]) == 4
    assert altitudes == [500] * seeds + [600] * seeds


def test_lists_and_tables_vary_and_text_stays_text_in_the_csv(tmp_path):
    vary = ['--vary=faults=[],[{kind="loss",probability=0.5}]', "--vary=description==cmd()"]
    status, out, _ = navsim("sweep", *HERE, *vary, "--out", tmp_path)
    whole, lossy = json.loads((tmp_path / "sweep.json").read_text())["cases"]
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert status == 0
    assert "energy Wh" in out
    assert lossy["runs"][0]["fixes"]["received"] < 0.7 * whole["runs"][0]["fixes"]["received"]
    assert [row["description"] for row in rows] == ["'=cmd()"] * 2
    assert json.loads(rows[1]["faults"]) == [{"kind": "loss", "probability": 0.5}]
    assert float(rows[0]["energy_wh"]) == pytest.approx(5 / 60)
    assert rows[0]["format_version"] == "1"


def test_the_interval_is_students():
    found = figures.interval([9.0, 10.0, 11.0])
    assert (found["low"], found["high"]) == pytest.approx((10 - 4.3027 / 3**0.5, 10 + 4.3027 / 3**0.5), 1e-4)
    assert "low" not in figures.interval([9.0])


def test_the_front_leaves_out_what_is_beaten_or_failed():
    points = [(3, 1), (1, 9), (2, 9), (2, 4), (3, 2), (0, 0)]
    cases = [{"figures": {"energy_wh": {"mean": wh}, "miss": {"mean": m}}} for wh, m in points]
    cases[-1]["error"] = "failed"
    assert figures.front([*cases, {"figures": {"energy_wh": {"mean": 0}}}], "miss") == [1, 3, 0]


def test_a_missed_budget_gives_status_1_but_a_limit_on_the_links_does_not(tmp_path):
    links = "--set=budget.latency_p99_us=1000"
    result = navsim_json(
        "sweep", *HERE, links, "--vary=budget.position_error_max_m=1,500", "--out", tmp_path, status=1
    )
    assert [case["runs_within_budget"] for case in result["cases"]] == [0, 1]
    assert result["unchecked_limits"] == ["latency_p99_us"]


def test_figures_leave_out_the_settling_as_the_budget_does(tmp_path):
    budget = ["--set=budget.position_error_max_m=500", "--set=budget.settling=2min", "--duration=5min"]
    case = navsim_json("sweep", *HERE, *budget, "--out", tmp_path)["cases"][0]
    run, worst_m = case["runs"][0], case["figures"]["position_error_max_m"]["mean"]
    assert worst_m == run["budget"]["checks"][0]["value"] < run["position_error_m"]["max"]


def test_failed_cases_do_not_end_the_rest(tmp_path):
    vary = [f"--vary=orbit.file=,{tmp_path / 'absent.sp3'}", "--vary=filter.gravity_degree=999,8"]
    cases = navsim_json("sweep", *HERE, *vary, "--out", tmp_path, status=2)["cases"]
    assert [len(case["runs"]) for case in cases] == [0, 1, 0, 0]
    assert "gravity_degree" in cases[0]["error"]
    assert "absent.sp3" in cases[3]["error"]


def test_a_crash_in_one_run_is_reported_and_flown_again_next_time(tmp_path, monkeypatch):
    real = flights.fly
    with monkeypatch.context() as patch:
        patch.setattr(flights, "fly", lambda s, truth: real(s, truth) if s.seed == 1 else 1 / 0)
        case = navsim_json("sweep", *HERE, "--runs=2", "--out", tmp_path, status=3)["cases"][0]
    assert case["seeds"] == [1]
    assert "ZeroDivisionError" in case["error"]
    assert navsim_json("sweep", *HERE, "--runs=2", "--out", tmp_path)["runs_resumed"] == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--vary=schedule.of=1min,2min"], "the nearest valid key is schedule.off"),
        (["--vary=seed=1,2", "--runs=5001"], "10,000"),
        ([f"--vary=filter.k{n}=1,2,3,4,5,6,7,8,9" for n in range(12)], "10,000"),
        (["--runs=0"], "--runs"),
        (["--workers=0"], "--workers"),
        (["--vary=filter.gravity_degree=998,999"], "gravity_degree"),
        (["--set=orbit.file=absent.sp3"], "absent.sp3"),
        (["--set=navigation.command=mine"], "[navigation]"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, arguments, words):
    status, out, err = navsim("sweep", *arguments, "--out", tmp_path / "out")
    assert (status, out) == (2, "")
    assert words in err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("first", [["sweep", *HERE, "--seed=2"], ["run", *SHORT, "--in-process"]])
def test_other_results_are_replaced_only_when_asked(tmp_path, first):
    navsim_json(*first, "--out", tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, err = navsim("sweep", *HERE, "--out", tmp_path)
    assert status == 2
    assert "--force" in err
    assert navsim("sweep", *HERE, "--set=orbit.file=absent.sp3", "--force", "--out", tmp_path)[0] == 2
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert navsim_json("sweep", *HERE, "--force", "--out", tmp_path)["cases"][0]["seeds"] == [1]
    assert {path.name for path in tmp_path.iterdir()} == {
        "notes.txt",
        "runs.jsonl",
        "sweep.csv",
        "sweep.json",
    }


def test_a_sweep_does_not_resume_on_a_file_that_has_changed(tmp_path):
    windows = tmp_path / "windows.csv"
    arguments = ["sweep", "wesam-1", "--duration=10min", f"--set=schedule.file={windows}", "--out", tmp_path]
    windows.write_text("start,end\n0,60\n")
    navsim_json(*arguments)
    assert navsim_json(*arguments)["runs_resumed"] == 1
    windows.write_text("start,end\n0,90\n")
    assert "another sweep" in navsim(*arguments)[2]


def _ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_workers_die_with_a_killed_sweep_which_then_resumes(tmp_path):
    arguments = ["sweep", *SHORT, "--runs=24", "--tune=0", "--out", tmp_path / "cut"]
    with subprocess.Popen([*NAVSIM, *map(str, arguments), "--workers=2"]) as parent:
        try:
            wait_until(lambda: journalled(tmp_path / "cut") >= 2)
            parent.send_signal(signal.SIGSTOP)
            workers = psutil.Process(parent.pid).children()
            assert "is running" in navsim(*arguments, "--workers=1")[2]
        finally:
            parent.kill()
            parent.wait(PATIENCE_S)
    assert len(workers) == 1
    wait_until(lambda: _ended(workers[0]))
    done = journalled(tmp_path / "cut")
    with (tmp_path / "cut/runs.jsonl").open("a") as journal:
        journal.write('["cut short')
    resumed = navsim_json(*arguments, "--workers=1")
    assert 2 <= resumed["runs_resumed"] == done < 24
    assert digests(resumed) == digests(navsim_json(*arguments[:-1], tmp_path / "whole", "--workers=1"))
    assert navsim_json(*arguments, "--workers=1")["runs_resumed"] == 24


def test_a_call_that_kills_its_workers_fails_alone(tmp_path):
    # The first call is this process's own: it waits until a worker has taken the second.
    taken = tmp_path / "taken"
    fatal = partial(exec, f"import os; open({str(taken)!r}, 'a').write('x'); os._exit(9)", {})
    with open_pool(2, None, 2) as pool:
        results = dict(pool.map([partial(wait_until, taken.exists), fatal, os.getpid]))
    assert isinstance(results[1], Failure)
    assert results[1].exit_status == 3
    assert taken.read_text() == "xx"
    assert isinstance(results[2], int)
