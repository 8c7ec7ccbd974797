"""Whole runs as real processes on real sockets."""

import json
import subprocess
import sys
import time
from collections import defaultdict
from xml.etree import ElementTree

import msgpack
import pytest
from helpers import NAVSIM, navsim, score, sets, summary_of
from mcap.reader import make_reader

from sim.analysis.from_recording import load_run

SHORT = ("wesam-2", "--duration", "25min", *sets(filter__preset="precise"))


@pytest.fixture(scope="module")
def lockstep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lockstep")
    return folder, summary_of("run", *SHORT, "--out", folder)


def test_a_run_leaves_its_files_and_the_contracted_summary(lockstep):
    folder, summary = lockstep
    assert {path.name for path in folder.iterdir()} == {
        "recording.mcap",
        "scenario.toml",
        "summary.json",
        "checkpoint.msgpack",
    }
    assert json.loads((folder / "summary.json").read_text()) == summary
    for key, inner in {
        "position_error_m": "mean rms p99 max",
        "velocity_error_mps": "mean rms p99 max",
        "consistency": "nees_position within_3sigma",
        "fixes": "received accepted rejected resets",
        "messages": "sent recorded lost",
        "power": "on_fraction energy_wh",
        "timing": "cycles deadline_misses wall_s compute_us latency_us",
        "budget": "passed missed",
    }.items():
        assert set(inner.split()) <= set(summary[key])
    assert (summary["timing"]["cycles"], summary["fixes"]["received"], summary["power"]["on_fraction"]) == (
        1500,
        900,
        0.6,
    )


def test_the_library_reads_every_message_from_number_zero_and_none_is_truth_to_the_service(lockstep):
    folder, summary = lockstep
    numbers, heard = defaultdict(list), set()
    with (folder / "recording.mcap").open("rb") as file:
        for schema, channel, message in make_reader(file).iter_messages(log_time_order=False):
            fields = msgpack.unpackb(message.data)
            assert fields["type"] in schema.name
            numbers[channel.topic].append(fields["seq"])
            if fields["type"] == "input":
                heard.add(msgpack.unpackb(fields["frame"])["type"])
    assert all(stream == list(range(len(stream))) for stream in numbers.values())
    assert sum(map(len, numbers.values())) == summary["messages"]["sent"] == summary["messages"]["recorded"]
    assert len(numbers["/gps/truth"]) == 1500
    assert heard == {"fix"}
    assert "dropped" not in summary


def test_the_flight_service_neither_imports_the_bench_nor_is_told_the_truth(lockstep):
    code = "import sys, navsvc.main, navsvc.service, navsvc.receiver_link; print('sim' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
    told = load_run(lockstep[0]).scenario.flight_config().model_dump_json()
    assert not any(secret in told for secret in ("altitude", "orbit", "seed", "drag_scale", "burns"))


def test_every_time_mode_and_the_resolved_scenario_give_the_same_bits(lockstep, tmp_path):
    folder, summary = lockstep
    others = [
        summary_of("run", folder / "scenario.toml", "--in-process", "--out", tmp_path / "one"),
        summary_of("run", *SHORT, "--speed", "100000", "--out", tmp_path / "fast"),
        score("wesam-2", duration="25min", filter__preset="precise"),
        summary_of("replay", folder),
    ]
    for other in others:
        assert other["solution_sha256"] == summary["solution_sha256"]
        assert other["position_error_m"] == summary["position_error_m"]
        assert other["modes"] == summary["modes"]  # so no speed brings a false outage
    assert (
        score("wesam-2", duration="25min", filter__preset="precise", seed=2)["solution_sha256"]
        != summary["solution_sha256"]
    )


def test_replay_with_other_tuning_gives_what_that_tuning_would_have(lockstep):
    replayed = summary_of("replay", lockstep[0], *sets(filter__preset="j2"))
    assert replayed["solution_sha256"] == score("wesam-2", duration="25min")["solution_sha256"]
    assert not replayed["replay"]["identical"]
    assert "navsim run" in navsim("replay", lockstep[0], *sets(receiver__latency="1s"), status=2).stderr


def test_a_run_is_never_overwritten_unasked(lockstep):
    folder, _ = lockstep
    before = (folder / "recording.mcap").read_bytes()
    assert "--force" in navsim("run", "--out", folder, status=2).stderr
    assert (
        "re-enters"
        in navsim("run", "--out", folder, "--force", *sets(orbit__altitude_km=125), status=2).stderr
    )
    assert (folder / "recording.mcap").read_bytes() == before


STEPPED_CLOCK = """
import itertools, time
real, calls = time.time, itertools.count()
time.time = lambda: real() + 3600 * (next(calls) % 3 - 1)
time.time_ns = lambda: int(time.time() * 1e9)
"""


def test_speed_one_takes_real_time_whatever_the_wall_clock_does_and_replays_exactly(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(STEPPED_CLOCK)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    faults = '[{kind="jitter", delay="300ms"}, {kind="corrupt", probability=0.2}]'
    settings = sets(filter__rate_hz=20, receiver__rate_hz=10, faults=faults)
    began_s = time.monotonic()
    summary = summary_of(
        "run", "wesam-6", "--duration", "4s", "--speed", "1", *settings, "--out", tmp_path / "run"
    )
    assert time.monotonic() - began_s > 4
    with (tmp_path / "run" / "recording.mcap").open("rb") as file:
        truths = [
            msgpack.unpackb(m.data) for _, _, m in make_reader(file).iter_messages(topics=["/gps/truth"])
        ]
    lateness_ns = [one["sent_ns"] - one["time_ns"] for one in truths]
    assert abs(min(lateness_ns[:30]) - min(lateness_ns[-30:])) < 0.2e9  # deadlines are absolute: no drift
    assert summary["timing"]["speed"] == 1
    assert {"jitter_us", "fix_age_s"} <= set(summary["timing"])
    assert 0 < summary["timing"]["latency_to_solution_us"]["p50"] < summary["timing"]["latency_us"]["p50"]
    assert summary_of("replay", tmp_path / "run")["replay"]["identical"]


def test_two_runs_share_a_machine_and_a_silent_receiver_ends_with_a_word(tmp_path):
    words = [
        *NAVSIM,
        "run",
        "wesam-1",
        "--duration",
        "10min",
        *sets(schedule__on=0),
        "--json",
        "--log-json",
        "--out",
    ]
    runs = [
        subprocess.Popen([*words, tmp_path / name], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        for name in "ab"
    ]
    for run in runs:
        out, err = run.communicate(timeout=200)
        logs = [json.loads(line) for line in err.splitlines()]
        assert run.returncode == 0
        assert "position_error_m" not in json.loads(out)
        assert {line["process"] for line in logs} == {"navsim", "gps", "nav", "ground"}
        assert any("never a fix" in line["event"] for line in logs)


def test_a_missed_budget_exits_with_one_and_fails_in_junit(tmp_path):
    limits = sets(budget__position_error_max_m=0.1, budget__energy_max_wh=1, budget__within_3sigma_min=0.5)
    done = navsim(
        "run", *SHORT, *limits, "--in-process", "--out", tmp_path, "--junit", tmp_path / "j.xml", status=1
    )
    assert "MISSED position_error_max_m" in done.stdout
    assert "met energy_max_wh = 1: 0.25, margin 0.75" in done.stdout
    cases = {
        case.get("name"): case.find("failure") is not None
        for case in ElementTree.parse(tmp_path / "j.xml").iter("testcase")
    }
    assert cases == {"position_error_max_m": True, "within_3sigma_min": False, "energy_max_wh": False}


def test_a_real_orbit_flies_through_the_three_processes(flight_data, tmp_path):
    orbit = sets(
        orbit__file=flight_data / "orbits/swarm-a-2018-10-02.sp3.gz",
        filter__preset="precise",
        filter__rate_hz=0.1,
    )
    summary = summary_of("run", "wesam-5", *orbit, "--out", tmp_path)
    assert summary["duration_s"] == 86_390
    assert summary["position_error_m"]["mean"] < 3.5
    assert summary["messages"]["lost"] == 0


def test_a_folder_named_like_a_bundled_scenario_records_its_own(tmp_path):
    limit = sets(budget__position_error_max_m=0.001)
    done = navsim("run", "wesam-6", "--duration", "1min", *limit, "--out", "cubesat", status=1, cwd=tmp_path)
    assert "MISSED position_error_max_m = 0.001" in done.stdout
