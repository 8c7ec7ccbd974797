"""Feeding a recording's inputs, as they arrived, through the flight software again."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats, lengths
from navsvc.flight import Flight, warm_up
from navsvc.jit import announce_compiling
from navsvc.layout import POSITION
from protocols.errors import InputError
from protocols.release import VERSION
from sim.analysis.from_recording import load_run
from sim.analysis.run_data import RunData
from sim.analysis.scoring import error_statistics
from sim.analysis.summary import Summary, summarise
from sim.folders import RECORDING
from sim.ground import recording
from sim.harness.in_process import Collected
from sim.scenario import Scenario
from sim.scenario.file import Overrides, changed, from_toml, parse_overrides

_TUNABLE = ("filter", "service", "spacecraft", "budget", "navigation")


class Cycle(NamedTuple):
    time_ns: int
    frames: list[bytes]
    gravity_degree: int
    restarted: bool
    checkpoint: bytes | None


def recorded_cycles(folder: Path) -> Iterator[Cycle]:
    """What each cycle of the flight service read, and at what degree it ran."""
    frames: list[bytes] = []
    checkpoint, last_ns = None, -1
    entries = (entry for entry in recording.read(folder) if entry.kind in ("input", "health"))
    for entry in recording.in_time_order(entries):
        fields = msgpack.unpackb(entry.frame)
        if entry.kind == "input" and fields.get("checkpoint"):
            checkpoint = fields["frame"]
        elif entry.kind == "input":
            frames.append(fields["frame"])
        elif entry.time_ns > last_ns:
            yield Cycle(
                entry.time_ns, frames, fields.get("gravity_degree", 0), fields.get("first", False), checkpoint
            )
            frames, checkpoint, last_ns = [], None, entry.time_ns


def _thinned(folder: Path) -> InputError:
    remedy = "run its scenario.toml again with recording.keep_every = 1"
    return InputError(f"{folder} was thinned, so its inputs are gone: {remedy}")


def recorded_scenario(folder: Path, thinned_too: bool = False) -> Scenario:
    """The recorded scenario, read without loading the run."""
    for entry in recording.read(folder):
        if not entry.role and entry.kind == "thinned" and not thinned_too:
            raise _thinned(folder)
        if not entry.role and entry.kind == "scenario":
            text = str(json.loads(entry.frame).get("toml"))
            return from_toml(text, f"the scenario in {folder / RECORDING}")
    raise InputError(f"{folder / RECORDING} does not say what its scenario was: run it again")


def load_replayable(folder: Path) -> RunData:
    data = load_run(folder)
    if data.keep_every > 1:
        raise _thinned(folder)
    if data.scenario.has_external_navigation and not data.recorded["/nav/input"]:
        raise InputError(
            f"{folder} was flown by another navigation that recorded no inputs: "
            "run its scenario.toml without [navigation]"
        )
    return data


def fly_again(folder: Path, scenario: Scenario, retuned: bool) -> Iterator[Flight]:
    """Step through the recorded cycles, yielding the flight after each.

    As recorded, restarts and shed degrees are followed. Retuned, the recorded checkpoints and degrees belong
    to another filter, so one flight runs right through at its full degree.
    """
    announce_compiling()
    config, flight = scenario.flight_config().replace(service={"shed_load": False, "target": None}), None
    for cycle in recorded_cycles(folder):
        if flight is None or (cycle.restarted and not retuned):
            warm_up(config, cycle.time_ns, scenario.own_filter)
            flight = Flight(config, own=scenario.own_filter)
            flight.navigator.prepare(cycle.time_ns)
            if cycle.checkpoint and not retuned:
                flight.resume(cycle.checkpoint)
        if not retuned and cycle.gravity_degree != flight.navigator.model.degree:
            flight.navigator.limit_degree(cycle.gravity_degree)
        for frame in cycle.frames:
            flight.deliver(frame)
        flight.step(cycle.time_ns)
        yield flight


def recorded_truth(folder: Path) -> Callable[[NDArray[np.int64]], Floats]:
    """A function that gives the recorded truth, NaN where there is none, for ever later blocks of times."""
    truths = (entry for entry in recording.read(folder) if entry.kind == "truth")
    ahead = next(truths, None)

    def true_states(times_ns: NDArray[np.int64]) -> Floats:
        nonlocal ahead
        states = np.full((len(times_ns), 6), np.nan)
        for at, time_ns in enumerate(times_ns.tolist()):
            while ahead and ahead.time_ns < time_ns:
                ahead = next(truths, None)
            if ahead and ahead.time_ns == time_ns:
                fields = msgpack.unpackb(ahead.frame)
                states[at] = fields["position_m"] + fields["velocity_mps"]
        return states

    return true_states


def retune(scenario: Scenario, overrides: Overrides) -> Scenario:
    changes = parse_overrides(overrides)
    for key in changes:
        if key.partition(".")[0] not in _TUNABLE or key == "filter.rate_hz":
            changed(scenario, {key: changes[key]})  # a misspelt key is reported as such
            raise InputError(
                f"--set {key}: the recorded inputs and cycles are fixed, so only other keys of "
                f"{', '.join(_TUNABLE)} can change; use `navsim run` for this one"
            )
    tuned = changed(scenario, changes)
    if tuned.own_filter and "navigation.file" not in changes:  # a recording alone never makes code run
        raise InputError(
            f"the run flew the filter in {tuned.own_filter.file}: name it with --set navigation.file=FILE, "
            "or use navsim's with --set navigation="
        )
    return tuned


def is_retuned(scenario: Scenario, recorded: Scenario) -> bool:
    return (scenario.flight_config(), scenario.own_filter) != (recorded.flight_config(), recorded.own_filter)


def replay(folder: Path, overrides: Overrides = ()) -> Summary:
    """The summary of the replay, in which `replay` says whether it gave the recorded bits."""
    original = load_replayable(folder)
    scenario = retune(original.scenario, overrides)
    retuned = is_retuned(scenario, original.scenario)
    recorded, receiver, end_ns = summarise(original), original.receiver, original.end_ns
    lost = sum(
        count for topic, count in (original.sent - original.recorded).items() if topic.startswith("/nav/")
    )
    # A replay has no links or deadlines of its own, so what they did is carried over.
    carried = ["serial_delay_s", "sent", "recorded", "speed", "controls", "first_measurement_ns"]
    kept = {
        name: getattr(original, name) for name in carried + ["health", "latency_us", "target"] * (not retuned)
    }
    before = original.solutions["time_ns"].copy(), original.solutions["state"][:, POSITION].copy()
    del original
    sink = Collected(recorded_truth(folder))
    for flight in fly_again(folder, scenario, retuned):
        sink.cycle(flight)
    sink.collector.receiver, sink.collector.last_ns = receiver, end_ns - scenario.filter.period_ns
    again = replace(sink.collector.finish(scenario), timed=not retuned, **kept)
    summary, release = summarise(again), recording.release(folder)
    _, then, now = np.intersect1d(before[0], again.solutions["time_ns"], return_indices=True)
    apart_m = lengths(before[1][then] - again.solutions["state"][now, POSITION])
    if retuned:
        summary.setdefault("warnings", []).append(
            "with other settings, timing is only a guide"
            + ", and of this machine, not of service.target" * bool(scenario.service.target)
            + ": use `navsim run`"
        )
    summary["replay"] = {
        "identical": summary["solution_sha256"] == recorded["solution_sha256"],
        "retuned": retuned,
        "flight_messages_lost": lost,
        "release": release,
        "other_release": release != VERSION,
        "position_difference_m": error_statistics(apart_m),
        "recorded": {
            key: recorded[key]
            for key in ("position_error_m", "consistency", "fixes", "solution_sha256")
            if key in recorded
        },
    }
    return summary
