"""A user's filter, as a Python class, in runs, replays, sweeps and plans."""

import json
import shlex
from pathlib import Path

import pytest
from helpers import navsim as command
from helpers import summary_of

import navsim
from sim.harness.replay import replay
from sim.harness.smooth_run import smooth

EXAMPLE = Path(__file__).parents[2] / "examples/own-filter"
SCENARIO = str(EXAMPLE / "scenario.toml")
HOLD = """
import numpy as np
import navsim

class Hold(navsim.Filter):
    def __init__(self, config, offset_m=0.0):
        self.fix, self.offset_m = None, offset_m

    def update(self, fix):
        print("heard")
        self.fix = fix
        return bool(fix.time_ns // 10**9 % 2)

    def estimate(self, time_ns):
        return self.fix and (np.add([*self.fix.position_m, *self.fix.velocity_mps], self.offset_m), np.eye(6))
"""


def holding(tmp_path, code=HOLD, **settings):
    (tmp_path / "hold.py").write_text(code)
    exact = {"receiver.preset": "ideal", "receiver.position_sigma_m": 0, "schedule": None, "budget": None}
    return navsim.load_scenario(
        "cubesat", exact | {"duration": 60, "navigation.file": tmp_path / "hold.py"} | settings
    )


def test_what_is_scored_is_what_the_class_returns(tmp_path, capsys):
    summary = navsim.summarise(navsim.simulate(holding(tmp_path, **{"navigation.options.offset_m": 2})))
    assert summary["position_error_m"]["max"] == pytest.approx(2 * 3**0.5)
    assert summary["consistency"]["nees_position"] == pytest.approx(12)
    assert (summary["fixes"]["accepted"], summary["fixes"]["rejected_by_reason"]) == (30, {"gated": 30})
    printed = capsys.readouterr()
    assert ("heard" in printed.err, printed.out) == (True, "")


def test_the_example_gives_the_same_bits_in_processes_in_one_and_in_a_replay(tmp_path):
    changes = {
        "duration": "30min",
        "faults": [{"kind": "kill", "process": "nav", "at": "16min"}],
        "budget": None,
    }
    summary = navsim.run(scenario := navsim.load_scenario(SCENARIO, changes), tmp_path)
    assert summary["position_error_m"]["rms"] < 30
    assert navsim.simulate(scenario).solution_sha256 == summary["solution_sha256"]
    assert replay(tmp_path, {"navigation.file": EXAMPLE / "j2_filter.py"})["replay"]["identical"]
    assert replay(tmp_path, {"navigation": None})["replay"]["retuned"]
    with pytest.raises(navsim.InputError, match=r"--set navigation\.file="):
        replay(tmp_path)
    with pytest.raises(navsim.InputError, match="--set navigation="):
        smooth(tmp_path)
    assert smooth(tmp_path, ["navigation="])["smoother"]["position_error_m"]["rms"] < 10


@pytest.mark.slow
def test_the_example_is_swept_over_its_options_and_planned_for(tmp_path):
    short = ["--set", "duration=40min", "--set", "receiver.preset=ideal", "--set", "receiver.rate_hz=0.2"]
    vary = ["--vary", "navigation.options.noise_m2ps3=1e-5,1e-1", "--set", "filter.rate_hz=0.2", "--runs", 1]
    tuned, loose = summary_of("sweep", SCENARIO, *short, *vary, "--out", tmp_path / "sweep")["cases"]
    alone = navsim.load_scenario(
        SCENARIO, [*short[1::2], "filter.rate_hz=0.2", "navigation.options.noise_m2ps3=0.1"]
    )
    assert (
        tuned["runs"][0]["solution_sha256"]
        != navsim.simulate(alone).solution_sha256
        == loose["runs"][0]["solution_sha256"]
    )
    command("plan", SCENARIO, *short, "--set", "truth.weather=storm", "--runs", 1, "--out", tmp_path / "plan")
    plan = json.loads((tmp_path / "plan/plan.json").read_text())
    assert plan["on_fraction"] < 0.3
    assert (plan["mission"]["facts"]["Filter"], plan["closed_loop"]) == ("j2_filter.py, at 1 Hz", None)


@pytest.mark.parametrize(
    ("old", "new", "settings", "message"),
    [
        ("self.fix = fix", "self.fix = 1 / 0", {}, r"hold.py, line 11: ZeroDivisionError"),
        ("class Hold(", "class Hold((", {}, r"hold.py.*SyntaxError"),
        ("(navsim.Filter)", "", {}, "defines no subclass of navsim.Filter"),
        ("np.eye(6)", "np.eye(3)", {}, "6 x 6 covariance"),
        ("np.eye(6)", "np.eye(6) * np.nan", {}, "has diverged"),
        ("def estimate", "def guess", {}, "abstract method.*estimate"),
        ("", "", {"navigation.options.gain": 1}, "options do not fit.*gain"),
        ("", "", {"navigation.file": "absent.py"}, "is not a file"),
        ("", "", {"schedule.error_bound_m": 50}, "remove one"),
    ],
)
def test_a_fault_in_the_class_is_named(tmp_path, old, new, settings, message):
    with pytest.raises(navsim.InputError, match=message):
        navsim.simulate(holding(tmp_path, HOLD.replace(old, new), **settings))


def test_a_service_that_is_started_by_hand_flies_no_other_filter_than_the_scenarios(rig):
    ground = rig.navsim("ground", "--bind", rig.ground, "--out", "run", "--json")
    rig.navsim(
        "gps", SCENARIO, "--bind", rig.gps, "--ground", rig.ground, "--duration", 200, "--set", "budget="
    )
    addresses = ["--gps", rig.gps, "--ground", rig.ground]
    (refused := rig.navsvc(*addresses)).finish(status=2)
    flags = shlex.split(refused.log.rpartition("give ")[2].replace("j2_", f"{EXAMPLE}/j2_"))
    rig.navsvc(*addresses, *flags)
    alone = navsim.load_scenario(SCENARIO, {"duration": 200})
    assert ground.summary()["solution_sha256"] == navsim.simulate(alone).solution_sha256
