import io
import json
import signal
import subprocess

import pytest
import structlog
from helpers import NAVSIM, navsim, wait_for
from rich.console import Console

from protocols import log
from protocols.messages import Event, Status
from sim.cli.dashboard import HISTORY, Dashboard, sparkline
from sim.cli.progress import display

START_NS, SECOND = 1_400_000_000 * 10**9, 10**9
EVENT = Event(time_ns=START_NS + 5 * SECOND, name="gated", severity="warning", text="a\x1b[2J\x9b\r\n[/red]b")


def status(seconds, **fields):
    usual = {"mode": "coasting", "receiver": "off", "error_m": 12.34, "sigma_m": 20.0, "compute_us": 41.0}
    times = {"time_ns": START_NS + seconds * SECOND, "start_ns": START_NS, "end_ns": START_NS + 3600 * SECOND}
    return Status(**times, **usual | {"recorded": {"solution": seconds}, "events": [EVENT]} | fields)


def two_seconds_in(**fields):
    clock = [0.0]
    dashboard = Dashboard("[bold]bench", lambda: clock[0])
    dashboard.update(status(10))
    clock[0] = 2.0
    dashboard.update(status(130, **fields))
    return dashboard, clock


def drawn(dashboard, width=100):
    console = Console(file=io.StringIO(), width=width, height=30, color_system=None)
    console.print(dashboard)
    return console.file.getvalue()


def test_the_panel_shows_the_state_the_rates_and_the_events():
    text = drawn(two_seconds_in()[0])
    wanted = ("[bold]bench", "coasting", "off", "12.3 m", "20 m", "41 us", "solution 60", "60x real time")
    assert [part for part in (*wanted, "0:02:10 of 1:00:00", "[/red]b") if part not in text] == []
    assert all(line.isprintable() for line in text.split("\n"))


@pytest.mark.parametrize("width", [20, 60, 200])
def test_the_panel_fits_the_terminal_with_nothing_known(width):
    dashboard, _ = two_seconds_in(mode=None, receiver="", error_m=None, sigma_m=None, compute_us=None)
    assert max(map(len, drawn(dashboard, width).splitlines())) == min(width, 110)


def test_a_narrow_terminal_still_shows_every_stream():
    kinds = ("event", "fix", "health", "innovation", "input", "solution", "truth")
    text = drawn(two_seconds_in(recorded=dict.fromkeys(kinds, 200))[0], width=60)
    assert [kind for kind in kinds if f"{kind} " not in text] == []


def test_the_panel_says_when_its_figures_are_stale():
    dashboard, clock = two_seconds_in()
    clock[0] = 12.0
    assert "silent for 10 s" in drawn(dashboard)


def test_a_sparkline_keeps_a_lone_peak():
    assert sparkline([1.0] * 100 + [900.0] + [None] * (HISTORY - 101), 20).count("█") == 1


def test_plain_lines_give_each_event_once_without_control_characters():
    dashboard, _ = two_seconds_in()
    figures = "error 12.3 m, sigma 20 m, cycle 41 us, 0 misses, 60 messages/s"
    state = f"0:02:10 of 1:00:00  coasting, GPS off, {figures}"
    assert dashboard.lines() == ["0:00:05  warning: gated: a [2J   [/red]b", state]
    assert dashboard.lines() == [state]


def test_with_json_logs_the_status_is_one_of_them(monkeypatch, capsys):
    monkeypatch.setenv(log.FORMAT_VARIABLE, "json")
    before = structlog.get_config()
    log.configure("navsim")
    with display("bench", paced=True) as show:
        show(status(10))
    structlog.configure(**before)
    line = json.loads(capsys.readouterr().err)
    assert (line["event"], line["mode"], line["error_m"]) == ("status", "coasting", 12.34)


def test_lockstep_is_quiet_without_a_terminal():
    with display("bench", paced=False) as show:
        assert show is None


def test_watch_follows_a_paced_run_and_ends_with_it(tmp_path):
    folder, pipes = tmp_path / "run", {"stderr": subprocess.PIPE, "stdout": subprocess.DEVNULL, "text": True}
    words = ["run", "wesam-5", "--speed", "2", "--duration", "20min", "--out", str(folder)]
    with subprocess.Popen([*NAVSIM, *words], **pipes) as bench:
        try:
            wait_for((folder / ".state" / "ground.address").exists)
            assert any(" of 0:20:00 " in line for line in bench.stderr)
            watcher = subprocess.Popen([*NAVSIM, "watch", str(folder)], **pipes)
            assert any(" of 0:20:00 " in line for line in watcher.stderr)
        finally:
            bench.send_signal(signal.SIGINT)
            bench.communicate(timeout=120)
    assert "The run has ended" in watcher.communicate(timeout=120)[1]
    assert watcher.returncode == 0


def test_watch_refuses_a_folder_with_no_run_in_progress(tmp_path):
    assert "no run is in progress" in navsim("watch", tmp_path, status=2).stderr
