import json
import re

import numpy as np
import pytest
from helpers import bench, navsim, score
from sgp4.api import Satrec
from typer.main import get_command

from protocols import gpstime
from protocols.errors import InputError
from protocols.settings import format_duration, keys, parse_duration
from sim.cli.main import app
from sim.scenario import Scenario
from sim.scenario.file import bundled_names, from_toml, load_scenario, to_toml
from sim.scenario.template import template

TLE = [
    "1 99999U 24001A   24061.25000000  .00001000  00000-0  10000-3 0  9990",
    "2 99999  97.6000  30.0000 0010000  90.0000 270.0000 15.05000000    10",
]
TLE = [line[:68] + str(sum(int(c) if c.isdigit() else c == "-" for c in line[:68]) % 10) for line in TLE]


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_scenarios_survive_resolving_and_the_template(name, tmp_path):
    scenario = load_scenario(name)
    assert from_toml(to_toml(scenario), name).model_dump() == scenario.model_dump()
    (tmp_path / "s.toml").write_text(template(name))
    assert load_scenario(tmp_path / "s.toml").model_dump() == scenario.model_dump()


def test_the_template_explains_every_key():
    text = template("cubesat")
    missing = [
        key for key in keys(Scenario) if not key.startswith("log") and key.rpartition(".")[2] not in text
    ]
    assert not missing
    assert not [line for line in text.splitlines() if re.search(r"=.*#\s*$", line)]


def test_init_check_and_scenarios_work_together(tmp_path):
    navsim("init", cwd=tmp_path)
    assert "--force" in navsim("init", cwd=tmp_path, status=2).stderr
    assert "is valid" in navsim("check", "scenario.toml", cwd=tmp_path).stdout
    names = [one["name"] for one in json.loads(navsim("scenarios", "--json").stdout)["scenarios"]]
    assert {"cubesat", "stress", "wesam-1", "wesam-6"} <= set(names)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[receiver]\npostion_sigma_m = 12", ["receiver.postion_sigma_m = 12", "receiver.position_sigma_m"]),
        ("[fliter]\nrate_hz = 1", ["fliter", "nearest valid key is filter"]),
        ("gravity_degree = 40", ["filter.gravity_degree"]),
        ("[filter]\ngravity_degree = 500", ["filter.gravity_degree = 500", "120"]),
        ('[filter]\npreset = "j3"', ["'j3'", "'precise' or 'j2'"]),
        ('duration = "1 fortnight"', ["duration = '1 fortnight'", "9.8min"]),
        ('duration = "9999d"', ["400d"]),
        ("duration = true", ["duration = True"]),
        ("duration = 1d", ["line 1", "quotes"]),
        ("seed = nan", ["seed"]),
        ("filter = 3", ["must be a table"]),
        ('[orbit]\naltitude_km = 500\nfile = "a.sp3"', ["altitude_km and file"]),
        ('[[faults]]\nkind = "kill"', ["faults[0]", "needs process"]),
        ("[filter]\nrate_hz = 0.1\nmax_step = 0.1", ["service.max_steps", "raise it to 400"]),
        ("format_version = 3", ["upgrade"]),
        ("a = " + "[" * 5000 + "]" * 5000, ["nests"]),
    ],
    ids=range(16),
)
def test_a_wrong_scenario_names_the_key_the_value_and_the_remedy(tmp_path, text, words):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError) as caught:
        load_scenario(tmp_path / "bad.toml")
    for word in ["bad.toml", *words]:
        assert word in str(caught.value)


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["run", "wesam5"], "did you mean wesam-5"),
        (["run", "--speed", "0"], "--speed 0"),
        (["run", "--set", "filter"], "KEY=VALUE"),
        (["run", "--set", "orbit.file=absent.sp3"], "absent.sp3"),
        (["export", ".", "--to", "x.csv"], "holds no recording.mcap"),
    ],
)
def test_bad_arguments_exit_with_two_and_leave_nothing(tmp_path, words, hint):
    assert hint in navsim(*words, status=2, cwd=tmp_path).stderr
    assert not [path for path in tmp_path.rglob("*") if path.name != "runs"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_reads_however_it_was_saved_and_its_paths_are_its_own(tmp_path, encoding):
    text = 'description = "Ørsted"\r\n[orbit]\r\nfile = "data/orbit.sp3"\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    scenario = load_scenario(tmp_path / "s.toml")
    assert (scenario.description, scenario.orbit.file) == ("Ørsted", tmp_path.resolve() / "data/orbit.sp3")


def test_an_override_replaces_what_it_cannot_stand_beside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = load_scenario("wesam-5", ["orbit.file=a.sp3", "schedule.every_orbits=2"])
    assert scenario.orbit.model_dump(exclude_none=True) == {"file": tmp_path.resolve() / "a.sp3"}
    assert (scenario.schedule.on, scenario.schedule.off) == (588, None)
    assert load_scenario("stress", ["faults.0.delay=1s", "budget="]).faults[0].delay == 1


@pytest.mark.parametrize(
    ("text", "seconds"), [("9.8min", 588), ("1h 30min", 5400), ("0ms", 0), (2.5, 2.5), ("1e-3s", 1e-3)]
)
def test_durations_read_and_write_back(text, seconds):
    assert parse_duration(text) == seconds == parse_duration(format_duration(seconds))


def test_a_pasted_tle_starts_the_orbit_where_sgp4_has_it():
    made = bench("wesam-6", orbit__tle="\n".join(TLE).replace(" ", "\u00a0"), duration="10min")
    assert gpstime.iso(made.start_ns, "UTC") == "2024-03-01T06:00:00"
    teme_m = 1e3 * np.array(Satrec.twoline2rv(*TLE).sgp4_tsince(0)[1])
    state = made.truth.states([made.start_ns])[0]
    assert np.linalg.norm(state[:3]) == pytest.approx(np.linalg.norm(teme_m), abs=0.01)
    assert state[2] == pytest.approx(teme_m[2], abs=20)  # the poles differ by polar motion alone


def test_an_earth_fixed_state_is_flown_as_given():
    state = [7e6, 0, 0, 0, -1500, 7400]
    made = bench(
        "wesam-6",
        orbit={"position_m": state[:3], "velocity_mps": state[3:], "frame": "itrf"},
        duration="10min",
    )
    assert made.truth.states([made.start_ns])[0] == pytest.approx(state, abs=1e-4)


def test_a_run_across_a_leap_second_has_no_jump():
    summary = score(
        "wesam-6",
        orbit__start="2016-12-31T23:50:00",
        duration="20min",
        filter__preset="precise",
        filter__frame="inertial",
    )
    assert summary["fixes"]["rejected"] == 0
    assert summary["position_error_m"]["mean"] < 2


def test_settling_is_left_out_of_the_budget_but_not_the_summary():
    limit = {"duration": "30min", "budget__position_error_max_m": 4}
    settled = score("wesam-6", **limit, budget__settling="5min")
    assert score("wesam-6", **limit)["budget"]["missed"] == ["position_error_max_m"]
    assert settled["budget"]["passed"]
    assert settled["position_error_m"]["max"] > 4


def test_a_limit_that_cannot_be_measured_is_missed():
    assert not score("wesam-1", duration="1min", schedule__on=0, budget__position_error_max_m=1e6)["budget"][
        "passed"
    ]


def test_listed_outages_take_fixes_away_and_experiments_are_scored():
    experiments = [{"at": "20min", "duration": "1min", "accuracy_m": accuracy_m} for accuracy_m in (5, 0.01)]
    outages = [{"at": "1min", "duration": "2min"}]
    summary = score(
        "wesam-1",
        duration="25min",
        receiver__outages=outages,
        schedule__off=0,
        schedule__experiments=experiments,
    )
    assert summary["fixes"]["received"] == 23 * 60
    assert summary["budget"]["missed"] == ["experiment_1_error_max_m"]


def test_a_long_wait_for_the_first_solution_is_not_hidden_by_the_errors():
    summary = score("wesam-1", duration="40min", schedule__offset="30min", budget__solution_fraction_min=0.9)
    assert summary["timing"]["solution_fraction"] == pytest.approx(0.25, abs=0.001)
    assert summary["budget"]["missed"] == ["solution_fraction_min"]
    assert "30 min there was no solution" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("kind", "duration", "missed"), [("stall", "1h", 180), ("stall", "50s", 50), ("kill", "100s", 100)]
)
def test_cycles_that_never_ran_count_as_missed(kind, duration, missed):
    fault = {"kind": kind, "process": "nav", "at": "2min", "duration": duration}
    assert score("wesam-1", duration="5min", faults=[fault])["timing"]["deadline_misses"] == missed


def test_removing_a_key_makes_no_table_and_must_name_a_real_key():
    assert load_scenario("cubesat", ["serial.baud="]).serial is None
    with pytest.raises(InputError, match=r"budget\.position_error_max_m"):
        load_scenario("cubesat", ["budget.position_eror_max_m="])


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("truth.kp_index", None),
        ("truth.ocean_model", None),
        ("spacecraft.mass_kg", None),
        ("receiver.cold_time", None),
        ("orbit.period", None),
        ("name", None),
        ("truth.gravity_degre", "truth.gravity_degree"),
        ("truth.drag_coefficient", "spacecraft.drag_coefficient"),
        ("orbit.altitude", "orbit.altitude_km"),
        ("orbit.altitude_m", "orbit.altitude_km"),
        ("altitude", "orbit.altitude_km"),
        ("filter.degree", "filter.gravity_degree"),
        ("receiver.latency_s", "receiver.latency"),
        ("Schedule.on", "schedule"),
        ("sede", "seed"),
        ("receiver.rate", "receiver.rate_hz"),
        ("filter.rate", "filter.rate_hz"),
        ("receiver.velocity_sigma", "receiver.velocity_sigma_mps"),
        ("schedule.settling", "budget.settling"),
        ("experiments", "schedule.experiments"),
        ("serial.baudrate", "serial.baud"),
    ],
)
def test_a_wrong_key_suggests_another_only_when_one_is_near(key, meant):
    hint = f"the nearest valid key is {meant}" if meant else "`navsim init -` lists the valid ones"
    with pytest.raises(InputError, match=f"unknown key; {hint}$"):
        load_scenario("cubesat", {key: 1})


def test_the_help_lists_each_command_once_under_its_job():
    text = navsim("--help").stdout
    assert sorted(re.findall(r"^  ([a-z]+)  ", text, re.MULTILINE)) == sorted(get_command(app).commands)
    assert re.search(r"^Size the power:\n  plan ", text, re.MULTILINE)
