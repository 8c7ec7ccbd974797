"""Keys that have no effect with some kind of receiver bring a warning, and really have none."""

import pytest
from helpers import bench, score

from sim.scenario.receiver import ReceiverSettings, assumed
from sim.studies.briefing import mission
from sim.studies.covariance import Analysis, drag_scales

KINDS = {"fixes": {}, "geometry": {"geometry": True}, "raw": {"output": "pseudoranges"}}
QUICK = {"duration": 90, "schedule__off": 0}


def idle_settings(receiver):
    keys = [key for keys in ReceiverSettings(**receiver).idle().values() for key in keys]
    return {key: True if key.endswith("dual_frequency") else 1.5 if "pdop" in key else 0.7 for key in keys}


@pytest.mark.parametrize("receiver", KINDS.values(), ids=KINDS)
def test_idle_keys_change_no_solution_and_are_each_named(receiver):
    idle = idle_settings(receiver)
    plain, changed = (score("cubesat", receiver=dict(receiver), **QUICK, **keys) for keys in ({}, idle))
    assert changed["solution_sha256"] == plain["solution_sha256"]
    assert "warnings" not in plain
    assert all(key in " ".join(changed["warnings"]) for key in idle)


@pytest.mark.parametrize(
    ("key", "remedy"),
    [
        ("ionosphere_m", {"geometry": True}),
        ("clock_bias_m", {"clock_tags_fixes": True}),
        ("phase_sigma_m", {"output": "pseudoranges"}),
    ],
)
def test_the_remedy_that_a_warning_names_ends_it(key, remedy):
    warned, cured = (score("cubesat", receiver={key: 0.5} | keys, **QUICK) for keys in ({}, remedy))
    assert f"receiver.{next(iter(remedy))} = " in warned["warnings"][0]
    assert "had no effect" not in str(cured.get("warnings"))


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

    assert expected_m(**idle_settings(KINDS["raw"])) == expected_m() < expected_m(receiver__range_sigma_m=6)
