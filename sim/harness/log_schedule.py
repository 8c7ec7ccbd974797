"""What a flight log would have held with the receiver on a schedule, or through outages."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from protocols.errors import InputError
from protocols.gpstime import SECOND, Span, merged, ns
from protocols.messages import Message, ReceiverState
from sim.ephemeris import Ephemeris, Segment
from sim.formats.sequences import Packed
from sim.harness.in_process import Flightplan, simulate
from sim.receiver.schedule import windows_of


def _windows(plan: Flightplan) -> list[Span]:
    scenario = plan.scenario
    orbit: Any = plan.truth
    if not (scenario.schedule.sunlight_only or scenario.schedule.every_orbits):
        return windows_of(scenario, orbit, scenario.orbit.start or 0, plan.cycles.stop)
    solutions = simulate(replace(plan, truth=None)).solutions
    solutions = solutions[:: max(ns(30) // plan.cycles.step, 1)]
    if len(solutions) < 2:
        raise InputError("the log gives no orbit to lay this schedule on: use on and off instead")
    orbit = Ephemeris([Segment(solutions["time_ns"], solutions["state"])], "the log's orbit")
    return windows_of(scenario, orbit, orbit.start_ns, orbit.end_ns)


def _with_signal(window: Span, outages: list[Span]) -> Iterator[Span]:
    begin_ns, end_ns = window
    for lost_ns, back_ns in outages:
        if begin_ns < back_ns and lost_ns < end_ns:
            yield begin_ns, lost_ns
            begin_ns = back_ns
    yield begin_ns, end_ns


def masked(plan: Flightplan, measurements: Packed[Any]) -> list[Packed[Any]]:
    """The states of a receiver on the schedule, and what it would give after its median time to first fix."""
    scenario, receiver = plan.scenario, plan.scenario.receiver
    outages = merged(outage.span_ns(scenario.orbit.start or 0) for outage in receiver.outages)
    given, states, lost_ns = np.zeros(len(measurements), dtype=bool), [(plan.cycles[0], "off")], None
    for on_ns, off_ns in _windows(plan):
        states.append((on_ns, "acquiring"))
        for begin_ns, end_ns in _with_signal((on_ns, off_ns), outages):
            blind_s = math.inf if lost_ns is None else (begin_ns - lost_ns) / SECOND
            aided = scenario.schedule.aided and lost_ns is not None
            locked_ns = begin_ns + ns(receiver.acquisition_s(blind_s, aided, 0.5))
            if locked_ns < end_ns:
                states.append((locked_ns, "tracking"))
                if end_ns < off_ns:
                    states.append((end_ns, "acquiring"))
                given[slice(*measurements.times_ns.searchsorted([locked_ns, end_ns]))] = True
                lost_ns = end_ns
        states.append((off_ns, "off"))
    messages: list[Message] = [
        ReceiverState(time_ns=time_ns, state=state, power_w=getattr(receiver, f"{state}_power_w"))
        for time_ns, state in states
    ]
    return [Packed.of(messages), measurements[np.flatnonzero(given)]]
