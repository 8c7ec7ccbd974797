"""navsim removes and replaces only what it wrote."""

import json
import random
import shutil
import subprocess
from pathlib import Path

import helpers
import pytest
from studies.study_bench import NAVSIM, navsim, navsim_json

from sim import api
from sim.folders.owned import NAMES

SHORT = "--duration=2min", "--set=receiver={}", "--set=budget={position_error_max_m=100}"
HERE = *SHORT, "--in-process"
STUDY = *SHORT, "--workers=1"
V1 = Path(__file__).parents[1] / "fixtures" / "v1"


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def survive(files):
    return {path: path.exists() and path.is_file() and path.read_bytes() for path in files} == files and all(
        path.exists() for path in files
    )


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """A finished run, with its fixes beside it as a log."""
    folder = tmp_path_factory.mktemp("flown") / "run"
    navsim_json("run", *HERE, "--out", folder)
    navsim_json("export", folder, "--stream=fix", "--to", folder.with_name("log.csv"))
    return folder


def scatter_look_alikes(folder, rng, names, recording):
    for name in rng.sample(names, len(names) * 2 // 3):
        path = folder / name
        if rng.random() < 0.25 or name.startswith(".state"):
            path = path / rng.choice(["notes.txt", "ground.address", "nav.ledger"])
        path.parent.mkdir(exist_ok=True, parents=True)
        path.write_bytes(
            rng.choice([b"mine", b"", b'{"format_version": 1}', recording * (path.suffix == ".mcap")])
        )
    return contents(folder)


def writing_commands(folder, log):
    out = "--out", folder, "--force", "--report"
    return [
        ("run", *SHORT, '--set=faults=[{kind="kill",process="ground",at=60}]', "--set=budget=", *out),
        ("run", *HERE, *out, "--junit", folder / "junit.xml"),
        ("smooth", folder),
        ("report", folder),
        ("replay", folder, "--junit", folder / "junit.xml"),
        ("export", folder, "--to", folder / "a.csv"),
        ("thin", folder, "--every=2"),
        ("sweep", *STUDY, *out),
        ("plan", *STUDY, "--runs=1", "--set=filter.rate_hz=0.2", *out),
        ("filter", log, *out),
        ("init", folder / "mission.toml"),
        ("keys", folder),
    ]


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_files_of_look_alike_names_survive_every_command(flown, tmp_path, seed):
    ours = [name for name in NAMES if name != "resolved.toml"] + ["a.csv", "junit.xml"]
    names = [
        form.format(*name.split(".")) for name in ours for form in ("{}.{}.new", "{}-flight7.{}", "{}.1.{}")
    ]
    names += [f"{name.split('.')[0]}.{end}" for name in ours for end in ("py", "data")]
    names = sorted({*names, ".state", ".state.1", "scenario.toml", "recording.2.mcap"})
    theirs = scatter_look_alikes(
        tmp_path, random.Random(seed), names, (flown / "recording.mcap").read_bytes()
    )
    theirs.pop(tmp_path / "scenario.toml") if theirs.get(tmp_path / "scenario.toml") == b"" else None
    for command in writing_commands(tmp_path, flown.with_name("log.csv")):
        status, _, err = navsim(*command)
        assert status == 0, (command, err)
        assert survive(theirs), command
    assert not list(tmp_path.glob(".navsim*"))


@pytest.mark.parametrize("name", NAMES)
def test_a_users_file_of_the_very_name_survives_too(flown, tmp_path, name):
    folder = shutil.copytree(flown, tmp_path / "run")
    (folder / name).write_text("mine")
    commands = writing_commands(folder, flown.with_name("log.csv"))
    for command in commands[1:8] + commands[8:9] * name.startswith("plan"):
        status, _, err = navsim(*command)
        assert status in (0, 2), (command, err)
        assert (folder / name).read_text() == "mine", command


def test_force_leaves_nothing_of_the_old_results(flown, tmp_path):
    folder = shutil.copytree(V1, tmp_path / "run")
    for command in ("report", "smooth"):
        navsim_json(command, folder)
    navsim_json("run", *HERE, "--out", folder, "--force")
    assert {path.name for path in folder.iterdir()} == {"recording.mcap", "scenario.toml", "summary.json"}


@pytest.mark.parametrize("command", ["sweep", "plan"])
def test_a_study_keeps_its_own_input(flown, tmp_path, command):
    scenario = shutil.copytree(flown, tmp_path / "run") / "scenario.toml"
    navsim_json(command, scenario, "--runs=1", "--workers=1", "--out", scenario.parent, "--force")
    assert scenario.read_bytes() == (flown / "scenario.toml").read_bytes()
    if command == "plan":
        assert navsim("plan", scenario.with_name("planned.toml"), "--out", scenario.parent, "--force")[0] == 2
        assert scenario.with_name("planned.toml").exists()


def test_an_edited_scenario_is_kept_and_the_folder_still_stands_for_its_run(flown, tmp_path):
    scenario = shutil.copytree(flown, tmp_path / "run") / "scenario.toml"
    scenario.write_text(edited := "# my notes\n" + scenario.read_text())
    for seed in (7, 8):
        navsim_json("run", scenario, "--in-process", f"--seed={seed}", "--out", scenario.parent, "--force")
        assert scenario.read_text() == edited
        assert api.load_scenario(scenario.parent).seed == seed


def test_a_forced_run_that_cannot_start_leaves_the_old_one(flown, tmp_path):
    folder = shutil.copytree(flown, tmp_path / "run")
    before = contents(folder)
    absent = '--set=navigation.command=["./absent"]'
    helpers.navsim("run", *SHORT, absent, "--out", folder, "--force", status=2)
    assert contents(folder) == before


def test_a_folder_in_use_is_refused(flown, tmp_path):
    words = "run", *SHORT, "--duration=10min", "--speed=1", "--out", tmp_path, "--json"
    with subprocess.Popen(
        [*NAVSIM, *map(str, words)], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as first:
        try:
            helpers.wait_for(lambda: navsim("export", tmp_path, "--to", tmp_path / "a.csv")[0] == 0)
            for command in writing_commands(tmp_path, flown.with_name("log.csv")):
                if command[0] in ("run", "smooth", "thin", "sweep", "plan", "filter"):
                    status, _, err = navsim(*command)
                    assert status == 2
                    assert "is running" in err
        finally:
            first.terminate()
        assert json.loads(first.stdout.read())["timing"]["speed"] == 1
    navsim_json("run", *HERE, "--out", tmp_path, "--force")


@pytest.mark.parametrize("flag", ["--to", "--junit"])
def test_a_named_output_may_replace_an_earlier_one_but_no_result_or_input(flown, tmp_path, flag):
    log, folder = shutil.copy(flown.with_name("log.csv"), tmp_path), tmp_path / "run"
    navsim_json("filter", log, "--out", folder)
    other = shutil.copytree(flown, tmp_path / "other")
    renamed = shutil.copy(other / "recording.mcap", tmp_path / "flight7.mcap")
    (mission := tmp_path / "mission.toml").write_text("seed = 2")
    command = "export" if flag == "--to" else "replay", folder, flag
    for _ in range(2):
        navsim_json(*command, tmp_path / "a.csv")
    before = contents(tmp_path)
    for target in (log, renamed, mission, *other.iterdir(), *folder.iterdir(), folder / "report.html"):
        status, _, err = navsim(*command, target)
        assert (status, "choose another file" in err) == (2, True), target
    assert contents(tmp_path) == before


def test_junit_never_replaces_the_input_of_a_run_that_is_refused(tmp_path):
    (mission := tmp_path / "mission.toml").write_text("nothing = 1")
    assert navsim("run", mission, "--junit", mission)[0] == 2
    assert mission.read_text() == "nothing = 1"
    (orbit := tmp_path / "orbit.csv").write_text("mine")
    assert navsim("run", mission, f"--set=orbit.file={orbit}", "--junit", orbit)[0] == 2
    assert orbit.read_text() == "mine"


def test_an_escape_character_in_a_value_stays_text(tmp_path):
    for key in ("description", "receiver.preset"):
        _, out, err = navsim("sweep", *STUDY, f"--vary={key}=ideal,a\x1b[2Jb", "--out", tmp_path / key)
        assert "[2Jb" in out + err
        assert "\x1b" not in out + err
