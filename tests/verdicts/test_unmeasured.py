"""A limit passes only on what was measured, and every figure says what it covers."""

import json
from xml.etree import ElementTree

import helpers
import pytest
from studies.study_bench import navsim, navsim_json, sets
from verdicts.missions import BURN, checks, saved

from sim import api

LARGEST = "position_error_max_m"
LOST = '[{kind="loss",link="telemetry",at="16min",duration="7min"}]'


def kills(*times):
    return "[" + ",".join(f'{{kind="kill",process="ground",at="{at}"}}' for at in times) + "]"


@pytest.fixture(scope="module")
def burn(tmp_path_factory):
    """The mission, its folder and its summary, with nothing lost."""
    folder = tmp_path_factory.mktemp("burn")
    mission = saved(folder, BURN)
    summary = navsim_json("run", mission, "--in-process", "--out", folder / "run", status=1)
    assert checks(summary)[LARGEST]["value"] == pytest.approx(388, abs=1)
    assert summary["power"]["energy_wh"] == pytest.approx(0.02)
    return mission, folder / "run", summary


def run(tmp_path, name, settings, *more, status=1):
    return navsim_json(
        "run", name, "--in-process", *sets(settings), *more, "--out", tmp_path / "out", status=status
    )


def test_lost_telemetry_is_not_measured_and_every_output_says_why(burn, tmp_path):
    words = "--in-process", f"--set=faults={LOST}", "--report", "--junit", tmp_path / "j.xml"
    status, table, _ = navsim("run", burn[0], *words, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert status == 1
    assert summary["budget"]["unmeasured"] == summary["budget"]["missed"] == [LARGEST]
    assert summary["coverage"]["unscored_s"]["telemetry_lost"] == 420
    share = f"{100 * summary['coverage']['scored_fraction']:.3g}% of the run"
    for text in (table, (tmp_path / "report.html").read_text(), (tmp_path / "j.xml").read_text()):
        assert "not measured" in text.lower()
        assert share in text
        assert "7 min with the telemetry lost" in text


def test_a_scenario_can_widen_the_allowance_knowingly(burn, tmp_path):
    summary = run(tmp_path, burn[0], {"faults": LOST, "budget.unscored_allowance": "7min"}, status=0)
    assert summary["coverage"]["allowance_s"] == 420


def test_a_killed_logger_gives_the_true_figures_or_none(burn, tmp_path):
    settings = {"budget.energy_max_wh": 0.015, "faults": kills("16min", "23min")}
    summary = helpers.summary_of("run", burn[0], *sets(settings), "--out", tmp_path, status=1)
    assert summary["budget"]["missed"] == [LARGEST, "energy_max_wh"]
    assert summary.get("power", burn[2]["power"]) == burn[2]["power"]
    assert summary["messages"]["sent"] == burn[2]["messages"]["sent"] == 6801


def test_a_restarted_logger_counts_each_message_once(burn, tmp_path):
    summary = helpers.summary_of(
        "run", burn[0], f"--set=faults={kills('22min')}", "--out", tmp_path, status=1
    )
    recorded = sum(api.load_run(tmp_path).recorded.values())
    assert [summary["messages"][key] for key in ("sent", "recorded", "lost")] == [
        6801,
        recorded,
        6801 - recorded,
    ]


def test_energy_is_not_integrated_across_a_lost_change_of_state(burn):
    data = api.load_run(burn[1])
    data.scenario = api.changed(data.scenario, {"budget.energy_max_wh": 1})
    del data.receiver[2]
    data.recorded["/gps/receiver"] -= 1
    summary = api.summarise(data)
    assert "power" not in summary
    assert summary["budget"]["unmeasured"] == ["energy_max_wh"]


def test_a_navigation_that_is_dead_for_most_of_the_run_misses(tmp_path):
    stall = '[{kind="stall",process="nav",at="10min",duration="350min"}]'
    summary = run(tmp_path, "cubesat", {"duration": "6h", "faults": stall})
    assert {one["outcome"] for one in checks(summary).values()} == {"missed"}
    assert summary["coverage"]["unscored_s"]["no_solution"] == 350 * 60


@pytest.mark.parametrize(("rows", "blind_s"), [(lambda r: r[:600], 720), (lambda r: r[:850] + r[1450:], 600)])
def test_a_truth_that_covers_part_of_a_log_measures_nothing(burn, tmp_path, rows, blind_s):
    for stream in ("fix", "truth"):
        navsim_json("export", burn[1], "--stream", stream, "--to", tmp_path / f"{stream}.csv")
    head, *lines = (tmp_path / "truth.csv").read_text().splitlines()
    (tmp_path / "truth.csv").write_text("\n".join([head, *rows(lines)]))
    given = tmp_path / "fix.csv", "--truth", tmp_path / "truth.csv", f"--set=budget.{LARGEST}=150"
    summary = navsim_json("filter", *given, "--out", tmp_path / "out", status=1)
    assert summary["budget"]["unmeasured"] == [LARGEST]
    assert summary["coverage"]["unscored_s"]["no_truth"] >= blind_s
    assert summary["coverage"]["scored_fraction"] <= 1 - blind_s / summary["duration_s"]


def test_a_settling_time_longer_than_the_run_leaves_nothing_measured(tmp_path):
    settings = {"duration": "20min", "budget": '{settling="5h",deadline_misses_max=0}'}
    settings["faults"] = '[{kind="stall",process="nav",at="1min",duration="24s"}]'
    summary = run(tmp_path, "cubesat", settings)
    assert summary["timing"]["deadline_misses"] == 24
    assert summary["budget"]["unmeasured"] == ["deadline_misses_max"]


@pytest.mark.parametrize("at", ["2h", "9min"])
def test_an_experiment_that_is_not_wholly_flown_is_not_measured(tmp_path, at):
    experiments = f'[{{at="{at}",duration="2min",accuracy_m=100}}]'
    summary = run(tmp_path, "cubesat", {"duration": "10min", "schedule.experiments": experiments})
    assert summary["budget"]["unmeasured"] == ["experiment_0_error_max_m"]


def test_latency_is_at_the_flight_computers_speed(tmp_path):
    settings = {"duration": "4s", "receiver": '{rate_hz=10,latency="100ms"}', "filter.rate_hz": 10}
    settings |= {"service.cpu_slowdown": 3000, "budget": "{latency_p99_us=50000}"}
    summary = helpers.summary_of("run", "cubesat", "--speed=1", *sets(settings), "--out", tmp_path, status=1)
    compute, latency, whole = (
        summary["timing"][f"{name}_us"] for name in ("compute", "latency", "latency_from_measurement")
    )
    assert checks(summary)["latency_p99_us"]["outcome"] == "missed"
    assert latency["p50"] > 0.8 * compute["p50"]
    assert whole["p50"] > 100_000 + 0.8 * compute["p50"]


@pytest.mark.parametrize(
    ("settings", "outcome", "longest_s"),
    [
        ({}, "met", 0.9),
        ({"filter.rate_hz": 0.1}, "missed", 9.9),
        ({"faults": '[{kind="stall",process="nav",at=60,duration=8}]'}, "missed", 8.9),
        ({"faults": '[{kind="delay",delay=12,at=60,duration=30}]'}, "not measured", 0.9),
        (
            {"faults": '[{kind="delay",delay=4,at=60},{kind="time_jump",offset_s=4,at=60}]'},
            "not measured",
            0.9,
        ),
    ],
)
def test_latency_and_age_count_the_fixes_that_waited_longest(tmp_path, settings, outcome, longest_s):
    settings |= {
        "duration": 120,
        "receiver": "{latency=0.1}",
        "budget": "{latency_max_us=2e6,fix_age_max_s=2}",
    }
    summary = run(tmp_path, "cubesat", settings, status=int(outcome != "met"))
    assert [one["outcome"] for one in checks(summary).values()] == [outcome] * 2
    assert 0 < summary["timing"]["latency_us"]["max"] / 1e6 - longest_s < 1


def test_a_wrong_command_line_withdraws_an_earlier_pass(tmp_path):
    (junit := tmp_path / "j.xml").write_text('<testsuite errors="0"/>')
    assert navsim("run", "--junit", junit, "--bogus")[0] == 2
    assert ElementTree.parse(junit).getroot().get("errors") == "1"


@pytest.mark.parametrize(
    ("setting", "status"),
    [('navigation.command=["false"]', 3), ("orbit.file=absent.sp3", 2), ("nothing=1", 2)],
)
def test_a_run_that_fails_is_an_error_in_junit(tmp_path, setting, status):
    junit = tmp_path / "j.xml"
    junit.write_text('<testsuite errors="0"/>')
    words = "--duration=1min", "--set=budget=", "--set", setting, "--junit", junit
    helpers.navsim("run", *words, "--out", tmp_path / "out", status=status)
    suite = ElementTree.parse(junit).getroot()
    assert suite.get("errors") == "1"
    assert setting.partition("=")[0].replace("orbit.file", "absent") in suite.find("*/error").get("message")


def test_a_thinned_run_keeps_its_own_verdict(burn, tmp_path):
    settings = {"budget": "{}", "schedule.experiments": '[{at="1195s",duration="3s",accuracy_m=150,lead=0}]'}
    summary = run(tmp_path, burn[0], settings | {"recording.keep_every": 600})
    (tmp_path / "out" / "summary.json").unlink()
    assert api.summarise(api.load_run(tmp_path / "out"))["budget"] == summary["budget"]
    assert checks(summary)["experiment_0_error_max_m"]["value"] > 150


def test_the_smoother_scores_the_filter_as_the_summary_does(burn):
    smoothed = navsim_json("smooth", burn[1])["filter"]["consistency"]
    assert smoothed["within_3sigma"] == pytest.approx(burn[2]["consistency"]["within_3sigma"], abs=1e-9)
    assert smoothed["within_3sigma"] < 0.95


def test_fixes_that_never_start_the_filter_are_not_accepted(tmp_path):
    summary = run(tmp_path, "cubesat", {"duration": "10min", "receiver": "{}", "faults": '[{kind="frozen"}]'})
    assert (summary["fixes"]["received"], summary["fixes"]["accepted"]) == (600, 0)


def test_an_outage_that_never_ends_is_listed():
    faults = [{"kind": "loss", "at": "30min"}]
    summary = helpers.score("cubesat", duration="180min", receiver={}, schedule={}, faults=faults)
    assert summary["outages"]["count"] == 1
    assert summary["outages"]["longest_s"] == pytest.approx(150 * 60, abs=2)


def test_a_sweep_shows_the_worst_seed_and_the_whole_run(burn, tmp_path):
    words = "--set=budget.settling=26min", "--runs=3", "--tune=0", "--workers=1", "--report"
    _, table, _ = navsim("sweep", burn[0], *words, "--out", tmp_path)
    case = json.loads((tmp_path / "sweep.json").read_text())["cases"][0]
    settled, whole = (
        [part(run)["position_error_m"]["max"] for run in case["runs"]]
        for part in (lambda r: r["settled"], dict)
    )
    seed = case["seeds"][settled.index(max(settled))]
    for text in (table, (tmp_path / "report.html").read_text()):
        assert f"(seed {seed}; whole run {max(whole):.0f}" in text
        assert "after budget.settling (26 min)" in text


def test_a_plan_labels_its_errors_after_settling_and_in_the_whole_run(tmp_path):
    settings = {"duration": "2h", "receiver": "{}", "filter.rate_hz": 0.1}
    settings["budget"] = '{settling="1h",position_error_max_m=200}'
    status, table, _ = navsim(
        "plan", *sets(settings), "--runs=2", "--workers=1", "--report", "--out", tmp_path
    )
    runs = json.loads((tmp_path / "plan.json").read_text())["confirmation"]["runs"]
    whole = max(run["position_error_m"]["max"] for run in runs)
    assert status == 0
    for text in (table, (tmp_path / "report.html").read_text()):
        assert f"whole run {whole:,.3g}" in text
        assert "after budget.settling (60 min)" in text


def test_assumed_receiver_values_are_flagged_until_they_are_replaced(burn):
    assert (
        "cold_start"
        not in helpers.score("cubesat", duration="1min", receiver__cold_start=77)["assumptions"]["receiver"]
    )
    navsim_json("report", burn[1])
    assert burn[2]["assumptions"]["receiver"]
    assert "receiver values are assumptions" in (burn[1] / "report.html").read_text()


@pytest.mark.parametrize("name", ["cubesat", "stress", "closed-loop"])
def test_the_bundled_scenarios_are_within_their_budgets(name):
    summary = helpers.score(name)
    assert summary["budget"]["checks"]
    assert summary["budget"]["passed"]
