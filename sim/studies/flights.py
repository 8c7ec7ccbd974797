"""What a study asks of a worker: a truth, or one flight on it."""

import math
import pickle
import time
from collections.abc import Iterable
from functools import lru_cache, partial

import numpy as np

from navsvc.flight import warm_up
from navsvc.jit import announce_compiling, is_compiled
from navsvc.settings import FlightConfig, PolicySettings
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import Span, merged
from sim.analysis import consistency
from sim.analysis.scoring import position_errors
from sim.analysis.summary import Summary, receiver_spans, summarise
from sim.harness.run import simulate_scenario
from sim.receiver.bench import Truth
from sim.scenario import Scenario
from sim.scenario.file import changed
from sim.studies.calls import Pool, gather
from sim.truth.orbit import DEFAULT_START, true_orbit

UNMEASURED = ("latency_p99_us", "latency_max_us", "messages_lost_max")
"""Limits on the links between the processes, which a flight in one process does not have."""
CYCLES_IN_A_LEAD = 10
QUICK_RATES_HZ = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
TRACE_STEPS = 600

Flown = tuple[Summary, consistency.Samples]


def load_kernels(closed_loop: bool = False) -> None:
    """Compile or load the flight kernels, so that workers find them in the cache."""
    announce_compiling()
    policy = PolicySettings(error_bound_m=1.0) if closed_loop else None
    warm_up(FlightConfig(policy=policy), gpstime.parse(DEFAULT_START, "UTC"))


def load_kernels_for(scenarios: Iterable[Scenario]) -> None:
    """Those for ranges too, if any scenario needs them."""
    configs = [scenario.flight_config() for scenario in scenarios]
    load_kernels(any(config.policy for config in configs))
    raw = {
        (one.filter.carrier_phase, bool(one.policy)): one for one in configs if one.data_sheet.pseudoranges
    }
    for config in raw.values():
        warm_up(config, gpstime.parse(DEFAULT_START, "UTC"))


def load_cached_kernels() -> None:
    """Get ready while the parent is busy with the truth, but leave any compiling to it."""
    if is_compiled():
        load_kernels()


def without_limits(scenario: Scenario, names: tuple[str, ...]) -> tuple[Scenario, list[str]]:
    """The scenario less some limits, and those of them that it had."""
    had = [name for name in names if name in scenario.budget.limits()]
    return scenario.replace(budget=dict.fromkeys(had)), had


def with_seed(scenario: Scenario, seed: int) -> Scenario:
    return scenario.replace(seed=seed)


def quickened(scenario: Scenario) -> Scenario:
    """A stand-in for searches: it fuses the same measurements, in as few cycles as the caps allow."""
    settings, receiver = scenario.filter, scenario.receiver
    noise_follows_rate = (
        settings.step_position_variance_m2
        or settings.step_velocity_variance_m2ps2
        or settings.held_acceleration_variance_m2ps4
    )
    if noise_follows_rate or scenario.log or scenario.schedule.error_bound_m or scenario.stations:
        return scenario
    updates_hz = receiver.rate_hz * (receiver.channels if receiver.output == "pseudoranges" else 1)
    updates_hz *= 1 + settings.carrier_phase
    room = min(scenario.service.max_updates, scenario.service.max_steps, scenario.service.max_messages) / 2
    # A pass is judged from the cycle before it, so a long cycle would use up a short lead.
    lead_s = min(
        (one.lead for one in scenario.schedule.experiments if one.lead is not None), default=math.inf
    )
    for rate_hz in QUICK_RATES_HZ:
        if updates_hz / room <= rate_hz < settings.rate_hz and rate_hz * lead_s >= CYCLES_IN_A_LEAD:
            try:
                return changed(scenario, {"filter.rate_hz": rate_hz})
            except InputError:
                continue  # too many steps for one cycle
    return scenario


def packed_truth(scenario: Scenario) -> bytes:
    """Pickled once, however many flights share it. A log brings its own."""
    return b"" if scenario.log else pickle.dumps(true_orbit(scenario))


@lru_cache(maxsize=2)
def unpacked(truth: bytes) -> Truth:
    result: Truth = pickle.loads(truth)
    return result


def fly(scenario: Scenario, truth: bytes) -> Flown:
    began_s = time.monotonic()
    data = simulate_scenario(scenario, unpacked(truth) if truth else None)
    return summarise(data, time.monotonic() - began_s), consistency.sample(data)


def truths(pool: Pool, scenario: Scenario, seeds: list[int]) -> list[bytes]:
    """That of each seed. Files are read here, since a cluster may not have them."""
    calls = [partial(packed_truth, with_seed(scenario, seed)) for seed in seeds]
    return [call() for call in calls] if scenario.files() else gather(pool, calls)


def fly_traced(scenario: Scenario, truth: bytes) -> tuple[Summary, list[float], list[Span]]:
    """The summary, the largest error (or -1) in each of `TRACE_STEPS`, and the receiver's windows."""
    began_s = time.monotonic()
    data = simulate_scenario(scenario, unpacked(truth))
    steps = (data.solutions["time_ns"] - data.start_ns) / (data.end_ns - data.start_ns) * TRACE_STEPS
    trace = np.full(TRACE_STEPS, -1.0)
    np.fmax.at(trace, steps.astype(int), position_errors(data.solutions))
    windows = merged(span[:2] for span in receiver_spans(data) if span[2] != "off")
    return summarise(data, time.monotonic() - began_s), trace.tolist(), windows
