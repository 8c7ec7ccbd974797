"""The GPS emulator as a process. It keeps the run's time, and sends the tick that starts each cycle.

In lockstep it waits for each cycle to be done; or for each batch of cycles, if the flight service sends
nothing back that could change them. Faster than real time it waits for each cycle, with a limit to its
patience, and also for the clock. In real time it waits for the clock alone.
"""

import json
import queue
import time
import uuid
from dataclasses import dataclass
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
from protocols.messages import Event, Message, Power, Welcome
from protocols.outbox import Outbox, shared_counters
from sim.faults import ProcessFaults, ProcessState
from sim.receiver.bench import Bench
from sim.receiver.emulator import Emulator, truth_stream
from sim.receiver.nav_link import NavLink
from sim.receiver.serial_output import SerialOutlet
from sim.scenario.file import to_toml, to_values

FLUSH_S = 0.2
"""Before a kill in simulated time, the queues get this long to empty, so that every run loses the same."""
_RUN_ID, _ORIGIN_NS, _CYCLE_NS = range(3)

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


class EmulatorProcess:
    def __init__(self, bench: Bench, options: EmulatorOptions) -> None:
        scenario, state = bench.scenario, options.state
        if not state and any(fault.process for fault in scenario.faults):
            raise InputError(
                "only `navsim run` can stall or kill processes: use it, or remove those [[faults]]"
            )
        self._bench, self._speed, self._real_time = bench, options.speed, 0 < options.speed <= 1
        self._answers: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._lifetime = Lifetime(self._answers.put)
        self._progress = shared_counters(state and state / "gps.progress", 24)
        self._progress[_RUN_ID] = self._progress[_RUN_ID] or uuid.uuid4().int >> 65
        self._resume_ns = self._progress[_CYCLE_NS] or None
        self._outbox = Outbox(state and state / "gps.ledger")
        context = zmq.Context()
        socket = links.bind(context, options.address, options.security)
        text = to_toml(scenario)
        self._ground = Downlink(
            links.connect(context, options.ground, "gps", options.security),
            "gps",
            self._outbox,
            self._lifetime,
            speed=options.speed,
            scenario=text if len(text.encode()) < codec.MAX_MESSAGE_BYTES - 2000 else "",
        )
        self._ground.lossless = not options.speed
        self._outlet = scenario.serial and SerialOutlet(
            scenario, options.speed, options.security.allow_remote, state
        )
        self._faults = ProcessFaults(scenario.faults, bench.start_ns, bench.cycles)
        self._emulator = Emulator(bench, self._publish, self._resume_ns)
        self._nav_state: ProcessState = "up"
        self._now_ns = 0
        # A batch would count as latency, so a limit on that is checked one cycle at a time.
        may_batch = not options.speed and not any("latency" in key for key in scenario.budget.limits())
        welcome = Welcome(
            time_ns=bench.cycles[0],
            run_id=str(self._progress[_RUN_ID]),
            period_ns=bench.cycles.step,
            end_ns=bench.cycles[-1],
            speed=options.speed,
            clock_id=links.clock_id(),
            config=to_values(scenario.flight_config()),
            kills=any((fault.process, fault.kind) == ("nav", "kill") for fault in scenario.faults),
        )
        self._nav = NavLink(socket, welcome, may_batch, self._lifetime, self._on_heard)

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
        cycles = self._bench.cycles
        if self._resume_ns:
            cycles = cycles[cycles.index(self._resume_ns) :]
            self._nav_state = self._faults.state("nav", cycles[0])
        truths = truth_stream(self._bench.truth, cycles)
        truth = next(truths)
        self._await_peers()
        stop_collector()
        self._progress[_ORIGIN_NS] = self._progress[_ORIGIN_NS] or perf_counter_ns() + SECOND // 100
        for count, time_ns in enumerate(cycles):
            if self._speed:
                self._pace(time_ns)
            if self._lifetime.stopping:
                break
            self._progress[_CYCLE_NS] = time_ns
            if time_ns in self._faults.cycles and time_ns != self._resume_ns:
                self._settle()
                self._strike(time_ns)
            self._advance(time_ns)
            if self._nav_state == "up":
                self._nav.tick(time_ns, self._due_ns(time_ns) if self._real_time else perf_counter_ns())
            if self._speed:  # the fix leaves before the truth is worked out
                self._send_to_nav()
            if truth:
                self._publish(truth)
            truth = next(truths, None)
            if count % self._nav.batch == 0:
                self._exchange()
        self._settle()
        self._finish()

    def _exchange(self) -> None:
        """Send a cycle or a batch, and wait until the others are close enough behind."""
        earlier_ns = self._nav.ticked_ns
        self._send_to_nav()
        self._ground.flush()
        if not self._real_time:
            self._nav.await_done(earlier_ns if self._nav.batch > 1 else self._nav.ticked_ns)
        if self._nav.batch > 1:
            self._ground.keep_in_step()

    def _settle(self) -> None:
        """Let the flight service finish all that it has been given."""
        self._send_to_nav()
        self._ground.flush()
        if not self._real_time:
            self._nav.await_done(self._nav.ticked_ns)

    def _await_peers(self) -> None:
        """The handshake: nothing is sent until the logger and the flight service are both there."""
        log.info("waiting for the logger and the flight service")
        self._ground.await_reply(
            self._ground.hello, "welcome", lambda: 0.0 if self._lifetime.stopping else 1e9
        )
        if self._nav_state == "up" and not (self._resume_ns and self._real_time):
            self._nav.await_ready()
        log.info("running", start=iso(self._bench.start_ns), speed=self._speed or "lockstep")

    def _due_ns(self, time_ns: int) -> int:
        return self._progress[_ORIGIN_NS] + int((time_ns - self._bench.start_ns) / self._speed)

    def _pace(self, cycle_ns: int) -> None:
        """Wait for a cycle's time, sending what falls due before it."""
        while not self._lifetime.stopping:
            time_ns = min(max(self._emulator.next_ns, self._now_ns), cycle_ns)
            left_ms = (self._due_ns(time_ns) - perf_counter_ns()) / 1e6
            if left_ms > 2:  # a poll waits in whole milliseconds, and may overrun by one
                if self._nav.socket.poll(min(int(left_ms) - 1, IDLE_MS)):
                    self._nav.hear()
                self._poll_outlet()
                continue
            if left_ms > 0:
                time.sleep(left_ms / 1e3)
            if time_ns == cycle_ns:
                break
            self._advance(time_ns)
            self._send_to_nav()
            self._ground.flush()

    def _present_ns(self) -> int:
        """The simulated time at which something that arrives now takes effect."""
        if not self._real_time and not self._outlet:
            return self._now_ns
        elapsed_ns = int((perf_counter_ns() - self._progress[_ORIGIN_NS]) * self._speed)
        if self._speed > 1:  # the run may be far behind its clock
            elapsed_ns = min(elapsed_ns, self._now_ns + self._bench.cycles.step - self._bench.start_ns)
        return max(self._bench.start_ns + elapsed_ns if self._progress[_ORIGIN_NS] else 0, self._now_ns)

    def _advance(self, time_ns: int) -> None:
        self._now_ns = time_ns
        arrived = self._emulator.advance(time_ns)
        if self._outlet:
            arrived = self._outlet.divert(arrived, time_ns, self._emulator.receiver.state)
            self._poll_outlet()
        if self._nav_state != "dead":
            self._nav.waiting.extend(item for item in arrived if isinstance(item, bytes))

    def _poll_outlet(self) -> None:
        for message in self._outlet.poll(self._now_ns) if self._outlet else ():
            self._publish(message)
            if isinstance(message, Power):
                self._emulator.switch(self._present_ns(), message)

    def _send_to_nav(self) -> None:
        if self._real_time and not self._nav.ready:
            self._nav.hear()
        if self._nav_state == "up":
            self._nav.send()

    def _ask_launcher(self, action: str, process: str, duration_s: float = 0.0) -> None:
        if action == "kill" and not self._real_time:
            time.sleep(FLUSH_S)
        print(json.dumps({"action": action, "process": process, "duration_s": duration_s}), flush=True)
        while not self._lifetime.stopping:
            try:
                self._answers.get(timeout=IDLE_MS / 1e3)
                return
            except queue.Empty:
                pass

    def _strike(self, time_ns: int) -> None:
        """Have the launcher stall, kill or bring back processes.

        The flight service's spans are simulated time.
        """
        before, self._nav_state = self._nav_state, self._faults.state("nav", time_ns)
        beginning = self._faults.beginning(time_ns)
        if before != "dead" and any((fault.process, fault.kind) == ("nav", "kill") for fault in beginning):
            self._ask_launcher("kill", "nav")
            self._nav.forget()
            before = "dead"
        if before == "dead" != self._nav_state:
            self._ask_launcher("start", "nav")
            before = "up"
            if not self._real_time:
                self._nav.forget()  # again, for what was still on its way
                self._nav.await_ready()
        if self._nav_state not in (before, "dead"):
            self._ask_launcher("stall" if self._nav_state == "stalled" else "resume", "nav")
        for fault in sorted(beginning, key=lambda fault: fault.process == "gps"):
            if fault.process and fault.process != "nav":
                self._ask_launcher(fault.kind, fault.process, fault.duration or 0.0)

    def _finish(self) -> None:
        if self._nav_state == "stalled":
            self._ask_launcher("resume", "nav")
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
