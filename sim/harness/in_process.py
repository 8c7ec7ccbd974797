"""The whole bench in one process, stepping the same objects that the three processes wrap."""

import contextlib
import gc
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import perf_counter_ns
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats
from navsvc.flight import Flight, warm_up
from navsvc.jit import announce_compiling
from navsvc.navigator import SOURCE_OF_KIND
from protocols import links
from protocols.codec import Item
from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.messages import Ack, Bye, Event, Hello, Message, ReceiverState, Role, Truth
from protocols.outbox import Outbox
from sim.analysis.run_data import SOURCES, Collector, RunData
from sim.ephemeris import Ephemeris
from sim.faults import ProcessFaults
from sim.folders import RECORDING
from sim.ground import recording
from sim.ground.feed import Feed
from sim.ground.logger import Logger
from sim.receiver.bench import Bench
from sim.receiver.emulator import HELD_FRAMES, Emulator, truth_stream
from sim.scenario import Scenario

PROGRESS_CYCLES = 2048
_SOURCE_OF_KIND = {kind: SOURCES.index(name) for kind, name in SOURCE_OF_KIND.items()}


class Source(Protocol):
    """What feeds the flight service: the emulator, or a log."""

    def advance(self, time_ns: int) -> list[Item]: ...

    def switch(self, time_ns: int, item: Item) -> None: ...


@dataclass(frozen=True)
class Flightplan:
    scenario: Scenario
    cycles: range
    truth: Ephemeris | None
    source: Callable[[Callable[[Message], Item], int | None], Source]
    """Makes the source, given what to publish through and the time at which it is restarted."""

    @classmethod
    def of(cls, bench: Bench) -> "Flightplan":
        scenario = bench.scenario
        if table := scenario.needing_processes():
            raise InputError(
                f"[{table}] needs separate processes, so it cannot run in one: use plain `navsim run`"
            )
        return cls(scenario, bench.cycles, bench.truth, partial(Emulator, bench))


class _Recorded:
    """Every message is stamped, encoded and logged as on the wire."""

    def __init__(self, plan: Flightplan, folder: Path) -> None:
        self.logger = Logger(recording.RecordingWriter(folder / RECORDING), plan.scenario)
        self._outboxes: dict[Role, Outbox] = {"gps": Outbox(), "nav": Outbox()}
        self._truths: Iterator[Truth | None] = (
            truth_stream(plan.truth, plan.cycles) if plan.truth else iter(())
        )
        for role in self._outboxes:
            self.logger.greet(role, Hello(role=role, boot_id=links.BOOT_ID, clock_id=links.clock_id()))

    def publish(self, message: Message, role: Role = "gps") -> Item:
        frame = self._outboxes[role].stamp(message)
        self.logger.accept(role, message, frame, perf_counter_ns())
        return frame

    def cycle(self, flight: Flight | None) -> None:
        if flight:
            outputs = flight.outputs()
            frames = self._outboxes["nav"].stamp_all(outputs)
            health = flight.close()
            for message, frame in zip(outputs, frames, strict=True):
                self.logger.accept("nav", message, frame, perf_counter_ns())
            self.publish(health, "nav")
        if truth := next(self._truths, None):
            self.publish(truth)

    def close(self) -> None:
        for role, outbox in self._outboxes.items():
            self.logger.greet(role, Bye(sent=outbox.sent))
        self.logger.close(perf_counter_ns())


class Collected:
    """Nothing is encoded: results go straight into arrays."""

    def __init__(self, true_states: Callable[[NDArray[np.int64]], Floats]) -> None:
        self.collector = Collector(true_states)

    def publish(self, message: Message) -> Item:
        if message.type == "receiver":
            assert isinstance(message, ReceiverState)
            self.collector.receiver.append(message)
        elif message.time_ns < self.collector.first_measurement_ns and message.type in SOURCES:
            self.collector.first_measurement_ns = message.time_ns
        return message

    def cycle(self, flight: Flight | None) -> None:
        if not flight:
            return
        collector, navigator = self.collector, flight.navigator
        time_ns, degree = navigator.time_ns, navigator.model.degree
        times = 0, *flight.account()
        if navigator.has_solution:
            collector.rows.frombytes(navigator.row_bytes)
            collector.solution(time_ns, navigator.mode)
        if navigator.judged:
            for kind, when_ns, verdict, size, dof, refused, nis, ratio, *residuals in navigator.reports():
                source, age_s = _SOURCE_OF_KIND[kind], (time_ns - when_ns) / SECOND
                collector.innovation(
                    when_ns, source, verdict, age_s, dof, nis, ratio, residuals[:size], refused
                )
        for notice in flight.notices():
            if isinstance(notice, Event):
                collector.events.append(notice)
            elif isinstance(notice, Ack):
                collector.acks.append(notice)
        work = flight.messages_read, navigator.updates, flight.backlog, degree
        collector.health(time_ns, times, navigator.steps, flight.misses, work, navigator.mode)
        if flight.target_cost:
            collector.target(time_ns, **vars(flight.target_cost))
        flight.misses = 0
        if flight.dropped:
            collector.dropped.update(flight.dropped)
            flight.dropped = {}


def _true_states(truth: Ephemeris | None, times_ns: NDArray[np.int64]) -> Floats:
    states = np.full((len(times_ns), 6), np.nan)
    if truth:
        covered = truth.covers(times_ns)
        states[covered] = truth.states(times_ns[covered])
    return states


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Cycles make no reference loops, and a collection in one would count as its compute time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.enable() if enabled else gc.disable()


@_collector_paused()
def _fly(plan: Flightplan, sink: _Recorded | Collected, go_on: Callable[[int], bool] | None) -> int:
    """Returns the time of the last cycle. Stalls and kills act as they do in lockstep."""
    scenario, config = plan.scenario, plan.scenario.flight_config()
    faults = ProcessFaults(scenario.faults, scenario.orbit.start or 0, plan.cycles)
    keeps_checkpoints = any(fault.process == "nav" for fault in scenario.faults)
    announce_compiling()
    warm_up(config, plan.cycles[0], own := scenario.own_filter)
    if own or scenario.orbit.simulator:  # a user's code may make reference loops
        gc.enable()
    source, flight = plan.source(sink.publish, None), Flight(config, own=own)
    flight.prepare(plan.cycles[0])
    checkpoint, state = None, "up"
    held: deque[Item] = deque(maxlen=HELD_FRAMES)
    for count, time_ns in enumerate(plan.cycles):
        if time_ns in faults.cycles:
            killed = {fault.process for fault in faults.beginning(time_ns) if fault.kind == "kill"}
            state = faults.state("nav", time_ns)
            if "nav" in killed:
                flight = Flight(config, own=own)
                flight.prepare(time_ns)
                held.clear()
                if checkpoint:
                    flight.resume(checkpoint)
            if "gps" in killed:
                source = plan.source(sink.publish, time_ns)
                held.clear()
        arrived = source.advance(time_ns)
        if state != "up":
            held.extend(arrived if state == "stalled" else ())
            sink.cycle(None)
            continue
        if held:
            arrived = [*held, *arrived][-HELD_FRAMES:]
            held.clear()
        for item in arrived:
            flight.deliver(item)
        flight.step(time_ns)
        sink.cycle(flight)
        if flight.power:
            source.switch(time_ns, flight.power)
        if keeps_checkpoints:
            checkpoint = flight.checkpoint_due() or checkpoint
        if not count % PROGRESS_CYCLES and go_on and not go_on(time_ns):
            break
    return time_ns


def simulate(plan: Flightplan, go_on: Callable[[int], bool] | None = None) -> RunData:
    """Fly with no recording, as fast as can be. `go_on` is told the time now and then; False ends the run."""
    if any(fault.link == "telemetry" for fault in plan.scenario.faults):
        raise InputError('a fault with link = "telemetry" needs a recording: use `navsim run`, or remove it')
    sink = Collected(partial(_true_states, plan.truth))
    sink.collector.last_ns = _fly(plan, sink, go_on)
    return sink.collector.finish(plan.scenario)


def record(
    plan: Flightplan,
    folder: Path,
    go_on: Callable[[int, Logger], bool],
    security: links.Security | None = None,
) -> None:
    """Fly, and leave the same recording as the three processes would."""
    feed = plan.scenario.feed and Feed(plan.scenario.feed, security or links.Security())

    def flushed(time_ns: int) -> bool:
        sink.logger.writer.flush()
        return go_on(time_ns, sink.logger)

    try:
        sink = _Recorded(plan, folder)
        sink.logger.feed = feed.send if feed else None
        _fly(plan, sink, flushed)
        sink.close()
    finally:
        if feed:
            feed.close()
