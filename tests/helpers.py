"""Running navsim as a user does, and flying scenarios quickly in this process."""

import json
import subprocess
import sys
import time

import numpy as np

from sim.analysis.summary import summarise
from sim.harness.in_process import Flightplan, simulate
from sim.receiver.bench import prepare, truth_key
from sim.scenario.file import load_scenario

NAVSIM = [sys.executable, "-m", "sim.cli.main"]
_truths = {}


def navsim(*words, status=0, **options):
    """Run the command, check its exit status, and check that it printed no traceback."""
    done = subprocess.run([*NAVSIM, *map(str, words)], capture_output=True, text=True, timeout=300, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def summary_of(*words, status=0):
    return json.loads(navsim(*words, "--json", status=status).stdout)


def sets(**settings):
    """--set options; a double underscore stands for a dot."""
    return [
        word for key, value in settings.items() for word in ("--set", f"{key.replace('__', '.')}={value}")
    ]


def bench(name, **settings):
    scenario = load_scenario(name, {key.replace("__", "."): value for key, value in settings.items()})
    made = prepare(scenario, _truths.get(truth_key(scenario)))
    _truths[truth_key(scenario)] = made.truth, made.start_ns, made.end_ns
    return made


def fly(name, **settings):
    return simulate(Flightplan.of(bench(name, **settings)))


def score(name, **settings):
    return summarise(fly(name, **settings))


def errors_m(data):
    """Seconds since the start, and the 3-D position error, of each solution."""
    seconds = (data.solutions["time_ns"] - data.start_ns) / 1e9
    return seconds, np.linalg.norm(data.solutions["error"][:, :3], axis=1)


def wait_for(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result
