"""The GPS emulator as a process. It keeps the run's time, and sends the tick that starts each cycle.

In lockstep it waits for each cycle to be done; or for each batch of cycles, if the flight service sends
nothing back that could change them. Faster than real time it waits for each cycle, with a limit to its
patience, and also for the clock. In real time it waits for the clock alone. Operators' controls are carried
out between cycles.
"""

import queue
import time
import uuid
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from time import perf_counter_ns

import structlog
import zmq

from protocols import codec, links
from protocols.codec import Item
from protocols.errors import InputError
from protocols.gpstime import SECOND, iso
from protocols.lifetime import Downlink, Lifetime, stop_collector
from protocols.links import IDLE_MS
from protocols.messages import Ack, Control, Event, Message, Power, Welcome
from protocols.outbox import Outbox, shared_counters
from sim import words
from sim.faults import ProcessFaults
from sim.folders import SCENARIO, write_text
from sim.receiver import controls
from sim.receiver.bench import Bench
from sim.receiver.emulator import Emulator, truth_stream
from sim.receiver.nav_link import NavLink
from sim.receiver.run_clock import RunClock
from sim.receiver.serial_output import SerialOutlet
from sim.receiver.strikes import Strikes
from sim.scenario.file import to_toml, to_values

CONTROL_PERIOD_NS = SECOND // 50
GREETING_PERIOD_NS = SECOND // 2
_RUN_ID, _CYCLE_NS = range(2)

log = structlog.get_logger()


@dataclass(frozen=True)
class EmulatorOptions:
    address: str
    ground: str
    speed: float
    """0 for lockstep."""
    security: links.Security
    state: Path | None = None
    """The launcher's folder for what outlives a kill."""
    paused: bool = False
    """Wait for an operator before the first cycle."""


class EmulatorProcess:
    def __init__(self, bench: Bench, options: EmulatorOptions) -> None:
        scenario, state = bench.scenario, options.state
        if not state and any(fault.process for fault in scenario.faults):
            raise InputError(f"{controls.NEEDS_LAUNCHER}: use it, or remove those [[faults]]")
        self._bench, self._state = bench, state
        self._clock = RunClock(
            options.speed, options.paused, bool(scenario.serial), state and state / "gps.clock"
        )
        answers: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._lifetime = Lifetime(answers.put)
        self._progress = shared_counters(state and state / "gps.progress", 16)
        self._progress[_RUN_ID] = self._progress[_RUN_ID] or uuid.uuid4().int >> 65
        self._resume_ns = self._progress[_CYCLE_NS] or None
        self._now_ns = self._resume_ns or bench.start_ns
        self._outbox = Outbox(state and state / "gps.ledger")
        context = zmq.Context()
        socket = links.bind(context, options.address, options.security)
        self._emulator = Emulator(bench, self._publish, self._resume_ns)
        self._outlet = scenario.serial and SerialOutlet(
            scenario, self._clock.speed, options.security.allow_remote, state, bench.truth
        )
        if self._outlet:
            self._outlet.on_action = self._emulator.act
            is_on = any(begin <= self._now_ns < end for begin, end in bench.windows)
            if not (is_on or scenario.schedule.error_bound_m):  # or it would take commands, and lose them
                self._outlet.divert([], self._now_ns, "off")
        text = to_toml(scenario)
        self._ground = Downlink(
            links.connect(context, options.ground, "gps", options.security),
            "gps",
            self._outbox,
            self._lifetime,
            speed=self._clock.speed,
            paused=self._clock.paused and bool(self._resume_ns),
            port=self._outlet.port.address[-1000:] if self._outlet else "",
            scenario=text if len(text.encode()) < codec.MAX_MESSAGE_BYTES - 4000 else "",
        )
        self._listened_ns = self._greeted_ns = 0
        welcome = Welcome(
            time_ns=bench.cycles[0],
            run_id=str(self._progress[_RUN_ID]),
            period_ns=bench.cycles.step,
            end_ns=bench.cycles[-1],
            clock_id=links.clock_id(),
            config=to_values(scenario.flight_config()),
            own_filter=scenario.own_filter.named() if scenario.own_filter else {},
        )
        self._nav = NavLink(socket, welcome, False, self._lifetime, self._on_heard)
        faults = ProcessFaults(scenario.faults, bench.start_ns, bench.cycles)
        self._strikes = Strikes(faults, self._nav, self._clock, self._lifetime, answers)
        self._tell_pace()

    def _tell_pace(self) -> None:
        """Bring the links and the port into line with the clock and the scenario."""
        clock, scenario = self._clock, self._bench.scenario
        self._ground.lossless = not clock.speed
        if self._outlet:
            self._outlet.port.speed = clock.speed
        # A batch would count as latency, and would keep another simulator from reacting to the solutions.
        one_by_one = self._bench.truth.is_live or any("latency" in key for key in scenario.budget.limits())
        kills = any((fault.process, fault.kind) == ("nav", "kill") for fault in scenario.faults)
        self._nav.set_pace(clock.speed, clock.paused, not (clock.speed or one_by_one), kills)

    def _on_heard(self, message: Power | Event) -> None:
        if isinstance(message, Power):
            self._emulator.switch(self._present_ns(), message)
        else:
            self._publish(message)

    def _publish(self, message: Message) -> Item:
        frame = self._outbox.stamp(message)
        self._ground.waiting.append(frame)
        return frame

    def run(self) -> None:
        cycles, clock, strikes = self._bench.cycles, self._clock, self._strikes
        if self._resume_ns:
            cycles = cycles[cycles.index(self._resume_ns) :]
            strikes.nav_state = strikes.faults.state("nav", cycles[0])
        truths = truth_stream(self._bench.truth, cycles)
        truths = chain([next(truths)], truths)  # what has to be loaded for it is, before the clock starts
        self._await_peers()
        if not self._bench.truth.is_live:  # another simulator may make reference loops
            stop_collector()
        clock.start(self._bench.start_ns)
        for count, time_ns in enumerate(cycles):
            self._wait_for(time_ns)
            if self._lifetime.stopping:
                break
            self._progress[_CYCLE_NS] = time_ns
            if time_ns in strikes.faults.cycles and time_ns != self._resume_ns:
                self._settle()
                strikes.strike(time_ns)
            self._advance(time_ns)
            if strikes.nav_state == "up":
                self._nav.tick(time_ns, clock.due_ns(time_ns) if clock.real_time else perf_counter_ns())
            if clock.speed:  # the fix leaves before the truth is worked out
                self._send_to_nav()
            if truth := next(truths):
                self._publish(truth)
            if count % self._nav.batch == 0:
                self._exchange()
            if clock.paused and clock.count_cycle(time_ns):
                self._end_step(clock.step_id)
        self._settle()
        self._finish()

    def _exchange(self) -> None:
        """Send a cycle or a batch, and wait until the others are close enough behind."""
        earlier_ns = self._nav.ticked_ns
        self._send_to_nav()
        self._ground.flush()
        if not self._clock.real_time:
            self._nav.await_done(earlier_ns if self._nav.batch > 1 else self._nav.ticked_ns)
        if self._nav.batch > 1:
            self._ground.keep_in_step()

    def _settle(self) -> None:
        """Let the flight service finish all that it has been given."""
        self._send_to_nav()
        self._ground.flush()
        if not self._clock.real_time:
            self._nav.await_done(self._nav.ticked_ns)

    def _await_peers(self) -> None:
        """The handshake: nothing is sent until the logger and the flight service are both there."""
        log.info("waiting for the logger and the flight service")
        self._ground.await_reply(
            self._ground.hello, "welcome", lambda: 0.0 if self._lifetime.stopping else 1e9
        )
        if self._strikes.nav_state == "up" and not (self._resume_ns and self._clock.real_time):
            self._nav.await_ready()
        log.info("running", start=iso(self._bench.start_ns), speed=self._clock.speed or "lockstep")
        if self._clock.paused and not self._resume_ns:
            self._record(Control(action="pause"), self._bench.cycles[0])

    def _wait_for(self, cycle_ns: int) -> None:
        """Until a cycle is due: carry out controls, and send what falls due before it."""
        clock = self._clock
        while not self._lifetime.stopping:
            if (now_ns := perf_counter_ns()) - self._listened_ns > CONTROL_PERIOD_NS:
                self._listened_ns = now_ns
                for frame in self._ground.take_controls():
                    if isinstance(control := codec.readable(frame), Control):
                        self._obey(control, cycle_ns)
            if clock.paused and clock.is_held:
                self._idle(IDLE_MS // 2)
                self._ground.flush()
                if now_ns - self._greeted_ns > GREETING_PERIOD_NS:
                    self._greeted_ns = now_ns
                    self._ground.greet_again(speed=clock.speed, paused=True)
            elif not clock.pace or self._approach(cycle_ns):
                return

    def _idle(self, wait_ms: int) -> None:
        if self._nav.socket.poll(wait_ms):
            self._nav.hear()
        self._poll_outlet()

    def _approach(self, cycle_ns: int) -> bool:
        """Wait a little, or send the next thing that falls due. True when that is the cycle."""
        next_ns = min(self._emulator.next_ns, self._outlet.next_ns if self._outlet else cycle_ns)
        time_ns = min(max(next_ns, self._now_ns), cycle_ns)
        left_ms = (self._clock.due_ns(time_ns) - perf_counter_ns()) / 1e6
        if left_ms > 2:  # a poll waits in whole milliseconds, and may overrun by one
            self._idle(min(int(left_ms) - 1, IDLE_MS))
            return False
        if left_ms > 0:
            time.sleep(left_ms / 1e3)
        if time_ns < cycle_ns:
            self._advance(time_ns)
            self._send_to_nav()
            self._ground.flush()
        return time_ns == cycle_ns

    def _obey(self, control: Control, cycle_ns: int) -> None:
        """A step is answered when it is over, and the others at once."""
        clock, refusal = self._clock, ""
        self._settle()
        cut_short = clock.steps_left and clock.step_id
        try:
            if control.action == "inject":
                self._inject(control, cycle_ns)
            else:
                controls.set_clock(control, clock, self._bench.scenario, min(self._present_ns(), cycle_ns))
        except InputError as error:
            refusal = str(error)[:1000]
        else:
            self._tell_pace()
            self._settle()
            self._record(control, cycle_ns)
        if cut_short and not clock.steps_left:
            self._end_step(cut_short, f"the step was ended by {control.action}")
        if refusal or control.action != "step":
            self._publish(Ack(time_ns=cycle_ns, id=control.id, accepted=not refusal, reason=refusal))
        self._ground.flush()

    def _inject(self, control: Control, cycle_ns: int) -> None:
        scenario = controls.inject(control, self._bench, cycle_ns, bool(self._state))
        if self._state:  # for processes that are restarted
            write_text(self._state / SCENARIO, to_toml(scenario))
        bench = self._bench = replace(self._bench, scenario=scenario)
        self._emulator.adopt(scenario, bench.start_ns)
        self._strikes.faults = ProcessFaults(scenario.faults, bench.start_ns, bench.cycles)

    def _record(self, control: Control, cycle_ns: int) -> None:
        control.time_ns = cycle_ns
        control.speed = self._clock.speed if control.action == "speed" else self._clock.pace
        self._publish(control)
        self._publish(Event(time_ns=cycle_ns, name="control", text=words.controlled(control)[:1000]))

    def _end_step(self, step_id: int, reason: str = "") -> None:
        self._settle()
        next_ns = self._progress[_CYCLE_NS] + self._bench.cycles.step
        self._publish(Ack(time_ns=next_ns, id=step_id, accepted=True, reason=reason))
        self._ground.flush()

    def _present_ns(self) -> int:
        """The simulated time at which something that arrives now takes effect."""
        clock = self._clock
        if not clock.real_time and not self._outlet:
            return self._now_ns
        reading_ns = clock.reading_ns()
        if not clock.real_time:  # the run may be far behind its clock
            reading_ns = min(reading_ns, self._now_ns + self._bench.cycles.step)
        return max(reading_ns, self._now_ns)

    def _advance(self, time_ns: int) -> None:
        self._now_ns = time_ns
        arrived = self._emulator.advance(time_ns)
        if self._outlet:
            arrived = self._outlet.divert(arrived, time_ns, self._emulator.receiver.state)
            self._poll_outlet()
        if self._strikes.nav_state != "dead":
            self._nav.waiting.extend(item for item in arrived if isinstance(item, bytes))

    def _poll_outlet(self) -> None:
        for message in self._outlet.poll(self._present_ns()) if self._outlet else ():
            self._publish(message)
            if isinstance(message, Power):
                self._emulator.switch(message.time_ns, message)

    def _send_to_nav(self) -> None:
        if self._clock.real_time and not self._nav.ready:
            self._nav.hear()
        if self._strikes.nav_state == "up":
            self._nav.send()

    def _finish(self) -> None:
        self._strikes.finish()
        if self._clock.steps_left:
            self._end_step(self._clock.step_id, "the run has ended")
        if self._outlet:
            self._outlet.drain(self._lifetime)
            self._poll_outlet()
            self._ground.flush()
        self._nav.say_bye()
        self._ground.close()
        if self._outlet:
            self._outlet.close()
        self._ground.socket.close()
        links.close(self._nav.socket)
