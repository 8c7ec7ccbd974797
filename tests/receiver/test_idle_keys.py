"""Keys that have no effect with some kind of receiver bring a warning, and really have none."""

from operator import attrgetter
from pathlib import Path

import pytest
from helpers import bench
from studies.study_bench import navsim

from benchmarks.ranges import sources
from sim import api
from sim.ground.export import export
from sim.harness.log_run import plan_log
from sim.scenario.file import build
from sim.scenario.receiver import ReceiverSettings, assumed
from sim.studies.briefing import mission
from sim.studies.covariance import Analysis, drag_scales

KINDS = {"fixes": {}, "geometry": {"geometry": True}, "raw": {"output": "pseudoranges"}}
QUICK = {"duration": 90, "schedule__off": 0}


def idle_settings(scenario):
    """Another value for each idle key."""
    others = {"receiver.max_pdop": 1.5, "receiver.channels": 4, "truth.antenna_offset_m": [5, 0, 0]}
    values = {key: attrgetter(key)(scenario) for keys in scenario.idle_keys().values() for key in keys}
    return {key: not was if isinstance(was, bool) else others.get(key, 0.7) for key, was in values.items()}


def assert_idle(scenario):
    idle = idle_settings(scenario)
    plain, changed = (api.summarise(api.simulate(api.changed(scenario, keys))) for keys in ({}, idle))
    assert changed["solution_sha256"] == plain["solution_sha256"]
    assert "no effect" not in str(plain.get("warnings"))
    named = (
        " ".join(text.partition(" has no effect")[0] for text in changed["warnings"]).replace(",", "").split()
    )
    assert all(named.count(key) == 1 for key in idle)


@pytest.mark.parametrize("schedule", [{"off": 0}, {"error_bound_m": 30}], ids=["on", "closed loop"])
@pytest.mark.parametrize("receiver", KINDS.values(), ids=KINDS)
def test_idle_keys_change_no_solution_and_are_each_named_once(receiver, schedule):
    receiver = receiver | {"correlated_fraction": 0.5}
    assert_idle(
        api.load_scenario("cubesat", {"receiver": receiver, "schedule": dict(schedule), "duration": 200})
    )


def test_so_are_the_emulators_keys_with_a_log_of_fixes(tmp_path):
    api.run(bench("cubesat", **QUICK, receiver={}).scenario, tmp_path / "run", in_process=True)
    export(tmp_path / "run", "csv", tmp_path / "fixes.csv", "fix")
    assert_idle(api.changed(api.Scenario(), {"log.file": tmp_path / "fixes.csv"}))


def test_and_with_a_log_of_ranges(flight_data):
    keys = sources(flight_data)["GRACE-A"] | {"duration": 600}
    scenario = build({}, keys | {"receiver.output": "pseudoranges"}, "the test", Path())
    assert_idle(scenario)
    _, about = plan_log(api.changed(scenario, {"receiver.dual_frequency": False}))
    assert "filter.ionosphere_free = false" in about["warnings"][-1]


@pytest.mark.parametrize(
    ("receiver", "remedy"),
    [
        ({"ionosphere_m": 0.5}, {"receiver.geometry": True}),
        ({"clock_bias_m": 5}, {"receiver.clock_tags_fixes": True}),
        ({"fade_db": 5}, {"receiver.output": "pseudoranges"}),
        ({"output": "pseudoranges", "slips_per_hour": 5}, {"filter.carrier_phase": True}),
    ],
)
def test_the_remedy_that_a_warning_names_ends_it(receiver, remedy):
    scenario = api.load_scenario("cubesat", {"receiver": dict(receiver)})
    (warning,) = scenario.idle_warnings()
    assert f"{next(iter(remedy))} = " in warning
    assert not list(api.changed(scenario, remedy).idle_warnings())


def test_a_check_and_a_sweep_pass_the_warning_on(tmp_path):
    warning = "setting receiver.ionosphere_m has no effect"
    assert warning in navsim("check", "--set=receiver.ionosphere_m=5", "--set=duration=90")[2]
    words = "--duration=5min", "--vary=receiver.ionosphere_m=,5,20", "--workers=1", "--tune=0", "--report"
    assert f"in 2 of 3 runs: {warning}" in navsim("sweep", *words, "--out", tmp_path)[1]
    assert warning in (tmp_path / "report.html").read_text()


def test_only_values_in_use_are_listed_as_assumptions():
    fixes, raw = (
        assumed(ReceiverSettings(preset="pinav", **KINDS[kind])).keys() for kind in ("fixes", "raw")
    )
    assert "position_sigma_m" in fixes - raw
    assert {"range_sigma_m", "clock_bias_m", "ephemeris_error_m"} <= raw - fixes


@pytest.mark.parametrize(("kind", "noise"), [("fixes", "10 m on each axis"), ("raw", "3 m on each range")])
def test_a_plans_briefing_gives_the_noise_in_use(kind, noise):
    assert noise in str(mission(bench("cubesat", receiver=dict(KINDS[kind]), **QUICK)))


def test_the_planners_analysis_ignores_them_too():
    def expected_m(**keys):
        made = bench("cubesat", receiver={"output": "pseudoranges"}, duration="2h", **keys)
        truth = made.truth, made.start_ns, made.end_ns
        analysis = Analysis(made.scenario, truth, drag_scales(made.scenario, truth))
        return analysis.outlook(made.windows, 7200, 600).error("position", "rms")

    idle = idle_settings(api.load_scenario("cubesat", {"receiver": dict(KINDS["raw"])}))
    assert expected_m(**idle) == expected_m() < expected_m(receiver__range_sigma_m=6)
