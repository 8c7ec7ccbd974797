"""What the tests of sweeps, plans and the closed loop share."""

import contextlib
import io
import json
import sys
import time
from unittest import mock

from navsvc.dynamics.arrays import lengths
from sim.cli.main import main
from sim.harness.in_process import Flightplan, simulate
from sim.receiver.bench import prepare, truth_key
from sim.scenario.file import load_scenario
from sim.truth.orbit import true_orbit

NAVSIM = [sys.executable, "-m", "sim.cli.main"]
PATIENCE_S = 240
_truths = {}


def navsim(*arguments):
    """The command in this process: its exit status, stdout and stderr."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["navsim", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as end:
            status = end.code or 0
    return status, out.getvalue(), err.getvalue()


def navsim_json(*arguments, status=0):
    found, out, err = navsim(*arguments, "--json")
    assert found == status, err
    return json.loads(out)


def sets(settings):
    return [f"--set={key}={value}" for key, value in settings.items()]


def digests(result):
    return [[run["solution_sha256"] for run in case["runs"]] for case in result["cases"]]


def fly(name, settings):
    scenario = load_scenario(name, settings)
    if (key := truth_key(scenario)) not in _truths:
        _truths[key] = true_orbit(scenario)
    return simulate(Flightplan.of(prepare(scenario, _truths[key])))


def errors_m(data):
    return lengths(data.solutions["error"][:, :3])


def wait_until(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)


def journalled(folder):
    path = folder / "runs.jsonl"
    return max(path.read_bytes().count(b"\n") - 1, 0) if path.exists() else 0
