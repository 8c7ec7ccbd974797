"""What goes wrong on Windows, imitated by windows/sitecustomize.py in every process of a command."""

import subprocess
import sys
from pathlib import Path

import pytest
import zmq
from helpers import navsim, sets, wait_for
from hil.rig import NAVSVC, Rig, await_status
from zmq.utils.monitor import recv_monitor_message

from protocols import links
from sim.analysis.from_recording import load_run

SHORT = ["--duration", 120, *sets(receiver__preset="ideal", schedule="", budget="")]
needs_proc = pytest.mark.skipif(not Path("/proc/thread-self/syscall").exists(), reason="needs Linux's /proc")


@pytest.fixture
def imitate(monkeypatch, tmp_path):
    """Switches a trait on, and gives a function that reads what the processes have noted."""

    def switch_on(trait):
        notes = tmp_path / "notes"
        notes.touch()
        monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("windows")), prepend=":")
        monkeypatch.setenv("WINDOWS_TRAIT", trait)
        monkeypatch.setenv("WINDOWS_NOTES", str(notes))
        return lambda: notes.read_text().splitlines()

    return switch_on


def hung(notes):
    return [line for line in notes() if line.startswith("hangs")]


@needs_proc
def test_no_process_of_a_run_loads_a_library_while_its_input_is_being_read(imitate, tmp_path):
    notes = imitate("stdin")
    navsim("run", *SHORT, "--out", tmp_path / "run")
    assert any("numba" in line and "navsvc.main" in line for line in notes())
    assert hung(notes) == []


@needs_proc
def test_nor_does_a_worker(imitate):
    notes = imitate("stdin")
    script = """
import functools, sys
from sim.studies.pool import LocalPool
pool = LocalPool(2)
list(pool.map([sys.stdin.read, functools.partial(exec, "import scipy.ndimage", {})]))
pool.close()
"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as parent:
        wait_for(lambda: any("ndimage" in line and "sim.studies.worker" in line for line in notes()))
    assert parent.returncode == 0
    assert hung(notes) == []


@needs_proc
def test_nor_could_the_tether_of_a_users_program(imitate, monkeypatch):
    notes = imitate("stdin")
    monkeypatch.setenv("NAVSIM_TETHERED", "1")
    script = """
import threading, time
from sim.harness import tether
threading.Thread(target=tether.main, args=(["sleep", "600"],)).start()
while len([thread for thread in threading.enumerate() if thread.daemon]) < 2:
    time.sleep(0.01)
import scipy.ndimage
"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as process:
        wait_for(lambda: any("ndimage" in line for line in notes()))
    assert process.returncode == 0
    assert hung(notes) == []


def test_a_child_still_ends_with_its_launcher_in_the_middle_of_a_compile(monkeypatch, tmp_path):
    monkeypatch.setenv("NAVSIM_CACHE", str(tmp_path))
    monkeypatch.setenv("NAVSIM_TETHERED", "1")
    with Rig(tmp_path) as rig:
        command = [*NAVSVC, "--gps", rig.gps, "--ground", rig.ground]
        with subprocess.Popen(command, stdin=subprocess.PIPE) as child:
            wait_for(lambda: any(tmp_path.rglob("estimation_*")))  # numba's folder for the cycle
    assert child.returncode == 3
    assert not any(tmp_path.rglob("cycle.cycle-*"))


def test_keys_need_no_event_loop_and_still_refuse_a_stranger(imitate, tmp_path):
    keys, other = tmp_path / "keys", tmp_path / "other"
    for folder in (keys, other):
        links.make_keys(folder)
    (other / "server.key").write_bytes((keys / "server.key").read_bytes())
    notes = imitate("event loop")
    with Rig(tmp_path) as rig:
        ground = rig.navsim("ground", "--bind", rig.ground, "--keys", keys)
        ground.says("listening")
        assert "Traceback" not in ground.log
        await_status(rig.operator(keys), lambda status: True)
        stranger = links.connect(zmq.Context.instance(), rig.ground, "nav", links.Security(other))
        rig.callback(stranger.close)
        outcomes = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED
        stranger.disconnect(rig.ground)
        monitor = rig.enter_context(stranger.get_monitor_socket(outcomes))
        rig.callback(stranger.disable_monitor)  # first: an event for a closed monitor blocks ZeroMQ for good
        stranger.connect(rig.ground)
        assert recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH
    assert notes() == ["event loop"]


def test_latency_is_measured_though_the_monotonic_clock_is_coarse(imitate, tmp_path):
    notes = imitate("clock")
    navsim("run", *SHORT, "--speed", 50, "--out", tmp_path / "run")
    latency_us = load_run(tmp_path / "run").latency_us
    assert len(notes()) == 4
    assert len(latency_us) > 100
    assert (latency_us["to_solution"] > 0).all()
    assert (latency_us["value"] > latency_us["to_solution"]).all()
