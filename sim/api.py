"""navsim from Python. docs/reference/python.md shows it in use."""

from pathlib import Path

from navsvc.navigator import Navigator
from navsvc.own_filter import Filter
from navsvc.settings import FilterSettings, FlightConfig
from protocols import gpstime
from protocols.errors import InputError, NavsimError, ProcessError
from protocols.messages import (
    MODES,
    VERDICTS,
    Command,
    Fix,
    Pseudorange,
    Ranges,
    Sighting,
    Solution,
    Tracking,
)
from sim.analysis.from_recording import load_run
from sim.analysis.run_data import RunData
from sim.analysis.summary import Summary, summarise
from sim.ground.feed import subscribe
from sim.ground.live import LiveRun
from sim.harness import run as _run
from sim.scenario import Scenario
from sim.scenario.file import changed, load_scenario
from sim.truth.simulator import Simulator

__all__ = [
    "MODES",
    "VERDICTS",
    "Command",
    "Filter",
    "FilterSettings",
    "Fix",
    "FlightConfig",
    "InputError",
    "LiveRun",
    "Navigator",
    "NavsimError",
    "ProcessError",
    "Pseudorange",
    "Ranges",
    "RunData",
    "Scenario",
    "Sighting",
    "Simulator",
    "Solution",
    "Tracking",
    "changed",
    "gpstime",
    "load_run",
    "load_scenario",
    "run",
    "simulate",
    "subscribe",
    "summarise",
]


def simulate(scenario: Scenario) -> RunData:
    """Fly a scenario in this process, writing nothing, and get its arrays."""
    return _run.simulate_scenario(scenario)


def run(
    scenario: Scenario,
    out: Path | str,
    *,
    speed: float = 0.0,
    in_process: bool = False,
    force: bool = False,
    paused: bool = False,
) -> Summary:
    """What `navsim run` does. A speed of 0 is lockstep. `load_run(out)` then gives the arrays."""
    return _run.run(scenario, Path(out), _run.RunOptions(speed, in_process, force, paused=paused))
