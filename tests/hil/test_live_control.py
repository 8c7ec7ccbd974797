"""Pausing, stepping, changing speed and injecting faults, in runs of real processes."""

import json
import os
import select
import subprocess
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from helpers import NAVSIM, bench, fly, sets, summary_of, wait_for
from helpers import navsim as command

import navsim
from protocols.messages import Status
from sim.cli.keys import Keys
from sim.folders.owned import owner
from sim.receiver.emulator import Emulator
from sim.scenario.injection import injected

SECOND = 10**9
PLAIN = {"receiver__preset": "ideal", "schedule": "", "budget": ""}


def start(rig, *words, **settings):
    run = rig.navsim("run", "--out", "run", "--json", *words, *sets(**PLAIN | settings))
    return run, rig.enter_context(navsim.LiveRun(rig.folder / "run")), rig.folder / "run"


def test_a_run_that_is_paused_stepped_and_given_an_outage_replays_to_the_same_bits(rig):
    run, live, folder = start(rig, "--paused", "--duration", "20min", "--report")
    start_ns = live.status().start_ns
    stepped = json.loads(command("command", folder, "step", "--cycles", 100, "--json").stdout)
    assert stepped["time_ns"] == start_ns + 100 * SECOND
    assert live.status().recorded["health"] == 100
    assert "Queued" in command("command", folder, "reset").stderr
    assert live.step() == start_ns + 101 * SECOND
    command("command", folder, "inject", "outage", "duration=5min")
    live.inject("bias", at="10min", duration=3, offset_m=[5000, 0, 0])
    live.inject("kill", process="gps", at="12min")
    live.inject("loss", link="fixes", at="15min", duration="1min")
    for kind, keys, remedy in (
        ("outage", {"at": 5, "duration": 9}, "leave it out"),
        ("loss", {"size_m": 3}, "remove it"),
        ("meteor", {}, "choose from outage"),
    ):
        with pytest.raises(navsim.InputError, match=remedy):
            live.inject(kind, **keys)
    assert live.step(700) == start_ns + 801 * SECOND
    live.speed(5000)
    assert (live.status().paused, live.status().speed) == (True, 5000)
    live.resume()
    summary = run.summary()
    assert [(one["duration_s"], one["start_gps"][11:19]) for one in summary["outages"]["first"]] == [
        (301, "00:01:58"),
        (61, "00:15:17"),
    ]
    assert summary["fixes"]["rejected_by_reason"]["gated"] == 3
    assert (summary["timing"]["deadline_misses"], summary["messages"]["lost"]) == (0, 0)
    done = [(one["at_s"], one["action"]) for one in summary["controls"]]
    assert done == [
        (0, "pause"), (0, "step"), (100, "step"), *[(101, "inject")] * 4,
        (101, "step"), (801, "speed"), (801, "resume"),
    ]  # fmt: skip
    assert "injected outage" in (folder / "report.html").read_text()
    flown = navsim.load_scenario(str(folder))
    assert ([one.kind for one in flown.faults], flown.receiver.outages[0].at) == (
        ["bias", "kill", "loss"],
        101,
    )
    assert owner(folder / "scenario.toml")
    again = summary_of("replay", folder)
    assert again["replay"]["identical"]
    assert again["controls"] == summary["controls"]


def test_pausing_in_real_time_causes_no_miss_no_outage_and_no_latency(rig):
    settings = {"filter__rate_hz": 2, "receiver__rate_hz": 2, "receiver__latency": 0.01}
    run, live, folder = start(rig, "--speed", 1, "--duration", "1h", **settings)
    wait_for(lambda: live.status().mode == "tracking")
    paused_ns = live.pause()
    time.sleep(3)
    assert live.status().time_ns == paused_ns - SECOND // 2
    assert live.resume() == paused_ns
    wait_for(lambda: live.status().time_ns >= paused_ns + SECOND)
    live.speed("max")
    summary, data = run.summary(), navsim.load_run(folder)
    assert len(data.health) == 7200
    assert (summary["timing"]["deadline_misses"], summary["fixes"]["rejected"]) == (0, 0)
    assert "outages" not in summary
    assert "speed" not in summary["timing"]
    assert data.latency_us["interrupted"].sum() <= 2
    assert len(data.latency_us) == summary["fixes"]["accepted"] - 1
    assert 0.48e6 < summary["timing"]["latency_us"]["max"] < 2.9e6
    same = fly("cubesat", duration="1h", **PLAIN | {"schedule": None, "budget": None} | settings)
    assert summary["solution_sha256"] == same.solution_sha256


def test_a_paused_run_outlives_its_logger_and_a_telemetry_fault_can_be_injected(rig):
    run, live, folder = start(rig, "--paused", "--duration", "10min")
    live.inject("loss", link="telemetry", at="5min", duration="1min")
    live.inject("kill", process="ground", at=20)
    assert live.step(50) == live.status().start_ns + 50 * SECOND
    (logger,) = [one for one in psutil.Process(run.popen.pid).children() if "ground" in one.cmdline()]
    logger.kill()
    run.says("the logger has died")
    with navsim.LiveRun(folder) as again:
        assert again.status().paused
        again.resume()
    assert [one["action"] for one in run.summary()["controls"]] == [
        "pause",
        "inject",
        "inject",
        "step",
        "resume",
    ]
    data = navsim.load_run(folder)
    assert np.diff(data.solutions["time_ns"][-400:]).max() == 61 * SECOND
    with pytest.raises(navsim.InputError, match="no run is in progress"):
        live.pause()


@pytest.mark.parametrize(
    "outage", [{"at": 200, "duration": 50}, {"at": 20, "duration": 50}, {"at": 310, "duration": 200}]
)
def test_an_injected_outage_acts_as_one_in_the_scenario(outage):
    starts = {
        "receiver__cold_start": 40,
        "receiver__start_spread": 0,
        "receiver__outages": [{"at": 300, "duration": 30}],
    }
    made = bench("cubesat", duration="20min", receiver__preset="ideal", schedule=None, **starts)
    scenario, heard = injected(made.scenario, {"kind": "outage"} | outage), [[], []]
    planned = Emulator(replace(made, scenario=scenario), lambda message: message)
    live = Emulator(made, lambda message: message)
    for time_ns in made.cycles:
        if time_ns == made.start_ns + outage["at"] * SECOND:
            live.adopt(scenario, made.start_ns)
        for times, emulator in zip(heard, (planned, live), strict=True):
            times += [fix.time_ns for fix in emulator.advance(time_ns)]
    assert heard[0] == heard[1]
    assert not np.isin(
        heard[1], made.start_ns + SECOND * (outage["at"] + np.arange(outage["duration"]))
    ).any()


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["pause"], "no run is in progress"),
        (["speed", "fast"], "give max, or a number"),
        (["step", "--cycles", "0"], "whole number"),
        (["inject"], "outage duration=5min"),
        (["inject", "outage"], "duration is missing"),
        (["inject", "loss", "probabilty=1"], "nearest valid key is probability"),
        (["halt"], "choose from pause"),
    ],
)
def test_a_bad_control_is_refused_with_the_remedy(tmp_path, words, remedy):
    from typer.testing import CliRunner

    from sim.cli.processes import app

    assert remedy in str(CliRunner().invoke(app, ["command", str(tmp_path), *words]).exception)


def test_keys_stand_for_controls():
    keys, status = Keys(), Status(time_ns=0, speed=4, paused=True)
    pressed = [keys.press(key, status) for key in " s-oxiloss probability=0.55\x7f\n"]
    assert [(one.action, one.speed, one.fault) for one in pressed if one] == [
        ("resume", 0, {}),
        ("step", 0, {}),
        ("speed", 2, {}),
        ("inject", 0, {"kind": "outage", "duration": "1min"}),
        ("inject", 0, {"kind": "loss", "probability": 0.5}),
    ]


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_the_dashboard_shows_the_port_and_its_keys_control_the_run(rig):
    import fcntl
    import termios

    master, slave = os.openpty()
    before, shown = termios.tcgetattr(slave), bytearray()
    words = ["run", "--paused", "--speed", "20", "--duration", "30s", "--out", "run", "--json"]
    process = subprocess.Popen(
        [*NAVSIM, *words, *sets(**PLAIN, serial__link="gps7", serial__protocol="ubx")],
        cwd=rig.folder,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "200"},
        stdin=slave,
        stdout=subprocess.PIPE,
        stderr=slave,
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    )
    rig.callback(process.kill)

    def shows(text):
        while select.select([master], [], [], 0)[0]:
            shown.extend(os.read(master, 65536))
        return text in shown

    wait_for(lambda: shows(b" paused ") and shows(b"gps7") and shows(b"space pause"))
    os.write(master, b"s")
    wait_for(lambda: shows(b"stepped 1 cycle"))
    os.write(master, b"+ ")
    wait_for(lambda: shows(b"") and process.poll() is not None)
    summary = json.loads(process.communicate()[0])
    assert [one["text"] for one in summary["controls"]][1:] == [
        "stepped 1 cycle",
        "set the speed to 40",
        "resumed",
    ]
    assert (summary["fixes"]["rejected"], termios.tcgetattr(slave)) == (0, before)
    os.close(master)
    os.close(slave)
