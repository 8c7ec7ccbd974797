"""Processes that stall, die, are interrupted or run out of disk."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import time

import numpy as np
import psutil
import pytest
from helpers import NAVSIM, navsim, score, sets, summary_of, wait_for

from sim.analysis.from_recording import load_run
from sim.ground import recording
from sim.ground.operator import Operator

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
_MARKS = {"gps": "gps", "nav": "navsvc.main", "ground": "ground"}


class Running:
    """A run in progress, paced unless told otherwise."""

    def __init__(self, folder, *words):
        self.folder = folder
        command = [*NAVSIM, "run", "wesam-6", *words, "--json", "--out", folder]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        address = folder / ".state" / "ground.address"
        self.operator = Operator(wait_for(lambda: address.exists() and address.read_text()))
        self.seen, self.ports = set(), set()

    def solutions(self):
        assert self.process.poll() is None, self.process.communicate()
        self.seen |= set(psutil.Process(self.process.pid).children())
        status = self.operator.status(0.2)
        return status.recorded.get("solution", 0) if status else 0

    def await_progress(self, more=20):
        wait_for(self.solutions)  # this may answer an old question
        first = wait_for(self.solutions)
        wait_for(lambda: self.solutions() > first + more)
        for role in ("gps", "ground"):
            self.ports |= {
                one.laddr.port for one in self.child(role).net_connections() if one.status == "LISTEN"
            }

    def child(self, role):
        children = psutil.Process(self.process.pid).children()
        return next(
            child for child in children if child.status() != "zombie" and _MARKS[role] in child.cmdline()
        )

    def finish(self, status=0):
        out, self.stderr = self.process.communicate(timeout=120)
        assert "Traceback" not in self.stderr, self.stderr
        assert self.process.returncode == status, self.stderr
        return json.loads(out) if out else None

    def survivors(self):
        return [child for child in self.seen if child.is_running() and child.status() != "zombie"]

    def assert_nothing_is_left(self):
        wait_for(lambda: not self.survivors(), 20)
        for port in self.ports:
            with socket.socket() as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind(("127.0.0.1", port))


@pytest.fixture
def start(tmp_path):
    runs = []

    def begin(*words):
        runs.append(
            Running(
                tmp_path / "run",
                *(words or ("--speed", "1", *sets(filter__rate_hz=50, receiver__rate_hz=10))),
            )
        )
        runs[-1].await_progress()
        return runs[-1]

    yield begin
    for run in runs:
        run.operator.close()
        for process in [run.process, *run.seen]:
            with contextlib.suppress(psutil.Error):
                process.kill()


def assert_all_accounted_for(folder, summary):
    """Each stream's gaps and missing tail, counted here from the numbers in the file, are the reported
    loss.
    """
    from sim.ground import recording

    numbers = {}
    for entry in recording.read(folder):
        if entry.role:
            numbers.setdefault(f"/{entry.role}/{entry.kind}", []).append(entry.seq)
    messages = summary["messages"]
    assert messages["recorded"] == sum(len(set(stream)) for stream in numbers.values())
    assert messages["recorded"] + messages["lost"] == messages["sent"]
    for topic, stream in numbers.items():
        assert max(stream) + 1 - len(stream) <= messages.get("lost_by_topic", {}).get(topic, 0)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_ends_with_a_valid_summary_and_nothing_left(start, number):
    run = start()
    run.process.send_signal(number)
    summary = run.finish()
    assert summary["interrupted"]
    assert summary["messages"]["lost"] == 0
    assert summary == json.loads((run.folder / "summary.json").read_text())
    run.assert_nothing_is_left()


def test_killing_the_launcher_leaves_no_child_even_a_stalled_one(start):
    run = start()
    recorded = run.solutions()
    run.child("nav").suspend()
    run.process.kill()
    run.assert_nothing_is_left()
    assert len(load_run(run.folder).solutions) >= recorded


def test_it_stops_while_its_peers_do_not_answer(start):
    run = start()
    run.child("ground").suspend()
    run.child("gps").kill()
    run.process.send_signal(signal.SIGINT)
    assert_all_accounted_for(run.folder, run.finish())
    run.assert_nothing_is_left()


@pytest.mark.parametrize(
    "words",
    [pytest.param((), marks=pytest.mark.slow), ("--duration", "30d", *sets(truth__gravity_degree=2))],
    ids=["paced", "lockstep"],
)
def test_each_process_killed_in_turn_comes_back_and_every_message_is_accounted_for(start, words):
    run = (
        start(*words, *sets(service__checkpoint_period="200ms"))
        if words
        else start(
            "--speed",
            "1",
            *sets(filter__rate_hz=50, receiver__rate_hz=10, service__checkpoint_period="200ms"),
        )
    )
    wait_for((run.folder / "checkpoint.msgpack").exists)
    for role in ("nav", "gps", "ground"):
        victim = run.child(role)
        victim.kill()
        wait_for(lambda: len(psutil.Process(run.process.pid).children()) == 3 and not victim.is_running())  # noqa: B023
        wait_for(lambda: any(one.status == "ESTABLISHED" for one in run.child(role).net_connections()))  # noqa: B023
        run.await_progress(100)
        # A killed logger loses what it has not flushed, which could be this event.
        wait_for(lambda: any(e.kind == "event" and b"resumed" in e.frame for e in recording.read(run.folder)))
    run.process.send_signal(signal.SIGINT)
    summary = run.finish()
    assert run.stderr.count("has died") == 3
    assert_all_accounted_for(run.folder, summary)
    run.assert_nothing_is_left()
    data = load_run(run.folder)
    assert "resumed" in {event.name for event in data.events}
    assert summary["position_error_m"]["mean"] < 20
    assert [path.name for path in run.folder.glob("*.mcap")] == ["recording.mcap"]


def test_a_stalled_logger_does_not_hold_up_the_flight_service_and_its_loss_is_reported(start):
    run = start("--speed", "1", *sets(filter__rate_hz=100))
    ledger = run.folder / ".state" / "nav.ledger"
    ground = run.child("ground")
    ground.suspend()
    before = np.fromfile(ledger, np.int64).max()
    wait_for(lambda: np.fromfile(ledger, np.int64).max() > before + 200)
    ground.kill()
    run.await_progress()
    run.process.send_signal(signal.SIGINT)
    summary = run.finish()
    assert summary["messages"]["lost"] > 200
    assert_all_accounted_for(run.folder, summary)


def test_the_stress_scenario_survives_and_is_the_same_in_lockstep_in_one_process_and_on_replay(tmp_path):
    summary = summary_of("run", "stress", "--duration", "4h", "--out", tmp_path)
    assert summary["solution_sha256"] == score("stress", duration="4h")["solution_sha256"]
    assert summary_of("replay", tmp_path)["replay"]["identical"]
    assert summary["messages"]["lost"] == 0
    assert summary["timing"]["deadline_misses"] >= 20
    assert {"gated", "duplicate"} <= set(summary["fixes"]["rejected_by_reason"])
    assert {"resumed", "skipped", "reset", "dropped"} <= {event.name for event in load_run(tmp_path).events}


@pytest.mark.slow
def test_scheduled_kills_and_stalls_in_real_time_are_survived(tmp_path):
    faults = [
        '{kind="stall", process="gps", at="1s", duration="1s"}',
        '{kind="stall", process="nav", at="2.5s", duration="0.5s"}',
        '{kind="kill", process="ground", at="3.5s"}',
        '{kind="kill", process="gps", at="4s", duration="0.5s"}',
    ]
    settings = sets(filter__rate_hz=10, receiver__rate_hz=5, faults=f"[{','.join(faults)}]")
    summary = summary_of("run", "wesam-6", "--duration", "6s", "--speed", "1", *settings, "--out", tmp_path)
    seconds = (load_run(tmp_path).health["time_ns"] - load_run(tmp_path).start_ns) / 1e9
    assert ((seconds > 1) & (seconds < 2)).any()  # the service went on by its own clock
    assert summary["timing"]["deadline_misses"] >= 3
    assert_all_accounted_for(tmp_path, summary)


def test_a_lossy_downlink_is_reported_as_loss(tmp_path):
    faults = (
        '[{kind="loss", link="telemetry", probability=0.1}, '
        '{kind="reorder", link="telemetry", probability=0.2}]'
    )
    summary = summary_of("run", "wesam-6", "--duration", "10min", *sets(faults=faults), "--out", tmp_path)
    assert summary["messages"]["lost"] == pytest.approx(0.1 * 4 * 600, rel=0.25)
    assert_all_accounted_for(tmp_path, summary)
    assert "never recorded" in navsim("replay", tmp_path, status=3).stderr


def test_a_recording_cut_by_a_kill_holds_all_but_its_last_second(start, tmp_path):
    run = start()
    recorded = run.solutions()
    time.sleep(1)
    wait_for(run.solutions)  # it has been round its loop since
    run.child("ground").suspend()
    shutil.copytree(run.folder, tmp_path / "cut")
    assert len(load_run(tmp_path / "cut").solutions) >= recorded
    whole = (tmp_path / "cut" / "recording.mcap").read_bytes()
    counts = []
    for size in np.linspace(200, len(whole), 40).astype(int):
        (tmp_path / "cut" / "recording.mcap").write_bytes(whole[:size])
        counts.append(len(load_run(tmp_path / "cut").solutions))
    assert counts == sorted(counts)


def test_a_full_disk_fails_the_run_but_what_was_recorded_opens(tmp_path):
    def limit_file_size():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000, 1_500_000))

    score(
        "wesam-6", duration="10s"
    )  # the kernels must be in the cache, as they cannot be written under the limit
    done = navsim("run", "wesam-6", "--json", "--out", tmp_path, status=3, preexec_fn=limit_file_size)
    summary = json.loads(done.stdout)
    assert "still opens" in done.stderr
    assert summary["timing"]["solutions"] > 1000
    assert summary["messages"]["lost"] > 0
