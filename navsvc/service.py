"""The flight service as a process: sockets, deadlines and the checkpoint around a `Flight`.

A cycle starts on the emulator's tick, as on a pulse per second. In a paced run it also starts without
one, shortly after it is due, so a dead emulator or a cut link is just an outage. With a real receiver
and no emulator, the fixes set the clock. Sockets are read between cycles, into a bounded inbox.
"""

import json
import time
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter_ns
from typing import TYPE_CHECKING

import structlog
import zmq

from navsvc.checkpoint import CheckpointFile
from navsvc.dynamics.environment import warn_past_tables
from navsvc.events import EventLog
from navsvc.flight import Flight, warm_up
from navsvc.pacing import Pacer
from navsvc.plugins import Plugin
from navsvc.settings import FlightConfig
from protocols import codec, gpstime, links
from protocols.address import GPS_ADDRESS, GROUND_ADDRESS
from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.lifetime import Downlink, Lifetime, stop_collector
from protocols.links import IDLE_MS
from protocols.messages import Bye, Done, Hello, Message, Tick, Welcome
from protocols.outbox import Outbox
from protocols.settings import validate

if TYPE_CHECKING:
    from navsvc.receiver_link import ReceiverLink

LOCKSTEP_BATCH = 64
HELLO_PERIOD_NS = SECOND // 2
COMMAND_PERIOD_NS = SECOND // 100
BYE_PATIENCE_NS = 3 * SECOND
"""After the run's last cycle, how long it waits for a silent emulator."""
MAX_BATCHES = 1000
"""Read from a socket before the time is looked at again."""
CLOCK_STEP_NS = 30 * SECOND
WARM_UP_TIME_NS = 16_000 * gpstime.DAY

log = structlog.get_logger()


@dataclass
class ServiceOptions:
    gps: str | None = GPS_ADDRESS
    """None when a real receiver sets the clock."""
    ground: str = GROUND_ADDRESS
    config: FlightConfig | None = None
    """In place of what the emulator sends."""
    receiver: "ReceiverLink | None" = None
    speed: float = 1.0
    """Of a receiver that sets the clock."""
    checkpoint: Path | None = None
    ledger: Path | None = None
    security: links.Security = field(default_factory=links.Security)
    own: Plugin | None = None
    """A user's filter."""


def _check_filter(run: Welcome, own: Plugin | None) -> None:
    """The results name the scenario's filter, so no other may fly."""
    if run.own_filter == (own.named() if own else {}):
        return
    if not run.own_filter:
        raise InputError("the emulator's scenario has no navigation.file: add that, or leave out --filter")
    file, options = run.own_filter.get("file"), json.dumps(run.own_filter.get("options"))
    raise InputError(f"the scenario has its own filter: give --filter {file} --filter-options '{options}'")


class Service:
    def __init__(self, options: ServiceOptions, lifetime: Lifetime) -> None:
        self._options, self._lifetime, self._outbox = options, lifetime, Outbox(options.ledger)
        context, security = zmq.Context(), options.security
        self._gps = links.connect(context, options.gps, "nav", security) if options.gps else None
        self._ground = Downlink(
            links.connect(context, options.ground, "nav", security),
            "nav",
            self._outbox,
            lifetime,
            speed=0 if self._gps else options.speed,
        )
        self._file = CheckpointFile(options.checkpoint) if options.checkpoint else None
        self._event_log = EventLog()
        self._poller = zmq.Poller()
        for socket in filter(None, (self._gps, self._ground.socket)):
            self._poller.register(socket, zmq.POLLIN)
        self._run: Welcome | None = None
        self._ticks: list[tuple[int, int]] = []
        self._heard_ns = self._greeted_ns = self._commands_ns = 0
        self._finished = False
        self._receiver_problem = ""
        self._for_gps: list[bytes] = []
        self._done_ns = 0
        self._config = options.config or FlightConfig()
        warm_up(self._config, WARM_UP_TIME_NS, options.own)
        self._flight = Flight(self._config, paced=True, own=None if self._gps else options.own)
        self._pacer = Pacer(self._config.filter.period_ns, 0 if self._gps else options.speed)
        self._load_checkpoint()

    def _load_checkpoint(self) -> None:
        if self._file and (data := self._file.read()):
            self._flight.resume(data)

    def run(self) -> None:
        stop_collector()
        log.info("ready")
        while not (self._finished or self._lifetime.stopping):
            self._listen()
            self._run_due_cycle()
            self._flush()
        self._ground.close()
        if self._file:
            self._file.wait(0.5)

    def _next_wake_ns(self) -> int | None:
        last_ns = self._flight.navigator.time_ns
        if last_ns < 0:
            return None if self._gps or self._pacer.wake_ns(0) is None else 0
        if self._run and last_ns >= self._run.end_ns:
            self._finished |= perf_counter_ns() - self._heard_ns > BYE_PATIENCE_NS
            return None
        return self._pacer.wake_ns(last_ns + self._pacer.period_ns)

    def _listen(self) -> None:
        """Wait until a tick comes or a cycle is due, moving what arrives into the inbox."""
        gps, wake_ns, now_ns = self._gps, self._next_wake_ns(), perf_counter_ns()
        if gps and self._run and not self._run.speed:
            self._take(links.receive(gps, wait=True))
        else:
            left_ms = IDLE_MS if wake_ns is None else (wake_ns - now_ns) / 1e6
            if 0 < left_ms < 1:  # finer than a poll can wait
                time.sleep(left_ms / 1e3)
            self._poller.poll(max(min(int(left_ms), 2 if self._options.receiver and not gps else IDLE_MS), 0))
            for _ in range(MAX_BATCHES):
                if not gps or (self._ticks and not self._is_stale(self._ticks[-1][1])):
                    break
                if not self._take(links.receive(gps)):
                    break
        if now_ns >= self._commands_ns or (self._pacer.speed and not self._ticks):
            self._commands_ns = now_ns + COMMAND_PERIOD_NS
            for frame in links.receive(self._ground.socket):
                if codec.peek(frame) == "command":
                    self._flight.deliver(frame)
        tick_period_ns = self._pacer.period_ns / self._pacer.speed if self._pacer.speed else 0
        if gps and min(now_ns - self._heard_ns - tick_period_ns, now_ns - self._greeted_ns) > HELLO_PERIOD_NS:
            self._greeted_ns = now_ns
            links.send(
                gps, [codec.encode(Hello(role="nav", boot_id=links.BOOT_ID, clock_id=links.clock_id()))]
            )
        if self._options.receiver:
            self._take_fixes(self._options.receiver)

    def _is_stale(self, due_ns: int) -> bool:
        """Whether, in real time, the cycle after this one is due too."""
        return (
            self._pacer.speed <= 1
            and (perf_counter_ns() - due_ns) * self._pacer.speed > self._pacer.period_ns
        )

    def _take(self, frames: list[bytes]) -> bool:
        for frame in frames:
            kind = codec.peek(frame)
            if kind in ("tick", "welcome", "bye"):
                try:
                    self._control(codec.decode(frame))
                except codec.DecodeError as error:
                    self._flight.drop(error.reason, str(error))
            else:
                self._flight.deliver(frame)
        if frames:
            self._heard_ns = perf_counter_ns()
        return bool(frames)

    def _control(self, message: Message) -> None:
        if isinstance(message, Tick):
            if self._run and self._run.time_ns <= message.time_ns <= self._run.end_ns:
                now_ns = perf_counter_ns()
                shared = self._run.clock_id == links.clock_id() and 0 < message.due_ns <= now_ns
                self._ticks = [(message.time_ns, message.due_ns if shared else now_ns)]
                if not self._run.speed:
                    if self._options.receiver:
                        self._take_fixes(self._options.receiver)
                    self._run_due_cycle()
        elif isinstance(message, Welcome):
            self._join(message)
        elif isinstance(message, Bye):
            self._finished = True
        else:
            self._flight.drop("unexpected", f"a {message.type} message that looks like a control message")

    def _join(self, run: Welcome) -> None:
        assert self._gps is not None
        known = self._run
        if not known or (run.run_id, run.time_ns) != (known.run_id, known.time_ns):
            _check_filter(run, self._options.own)
            config = self._options.config or validate(FlightConfig, run.config, "the emulator's settings")
            config = config.replace(filter={"rate_hz": SECOND / max(run.period_ns, 1)})
            warm_up(config, run.time_ns, self._options.own)
            self._flight, known = Flight(config, paced=bool(run.speed), own=self._options.own), None
            self._flight.prepare(run.time_ns)
            self._load_checkpoint()
            self._gps.rcvtimeo = IDLE_MS
            log.info("joined a run", start=gpstime.iso(run.time_ns), speed=run.speed or "lockstep")
        if not known or run.speed != known.speed:
            self._pacer, self._ground.lossless = Pacer(run.period_ns, run.speed), not run.speed
            self._flight.shedder.set_paced(bool(run.speed))
        self._run = run
        if not self._options.receiver or self._options.receiver.connected:
            links.send(
                self._gps, [codec.encode(Done(time_ns=0, batch=1 if self._flight.policy else LOCKSTEP_BATCH))]
            )

    def _take_fixes(self, receiver: "ReceiverLink") -> None:
        if (
            self._ticks and not 0 < self._pacer.speed <= 1
        ):  # or the machine's pauses, magnified, make fixes late
            receiver.catch_up()
        for fix in receiver.take():
            self._flight.deliver(fix)
            if not self._gps:
                self._pacer.on_fix(fix.time_ns, fix.sent_ns)
        for reason, count in receiver.take_skipped().items():
            if reason != "no_fix":
                self._flight.drop(f"serial_{reason}", f"{reason} from the receiver", count)
        if receiver.problem != self._receiver_problem:
            self._receiver_problem = receiver.problem
            log.warning(f"{receiver.problem}; trying again" if receiver.problem else "the receiver is back")
        if (
            self._flight.navigator.time_ns < 0
            and not self._gps
            and perf_counter_ns() - self._greeted_ns > 10 * SECOND
        ):
            if self._greeted_ns:
                log.warning(
                    "waiting for the receiver's first fix",
                    problem=receiver.problem or "check its antenna, its output and the baud rate",
                )
            self._greeted_ns = perf_counter_ns()

    def _run_due_cycle(self) -> None:
        last_ns = self._flight.navigator.time_ns
        if self._ticks:
            time_ns, due_ns = self._ticks.pop()
            self._pacer.on_tick(time_ns, due_ns)
            if time_ns > last_ns:
                self._cycle(time_ns, due_ns)
            self._done_ns = time_ns
            return
        wake_ns, now_ns = self._next_wake_ns(), perf_counter_ns()
        if wake_ns is None:
            return
        time_ns = self._pacer.latest(now_ns)
        if self._run:
            time_ns = min(time_ns, self._run.end_ns)
        elif time_ns < last_ns - CLOCK_STEP_NS:
            log.warning("the receiver's time stepped back, so navigation starts afresh")
            self._flight, last_ns = Flight(self._config, paced=True, own=self._options.own), -1
        if now_ns >= wake_ns and time_ns > last_ns:
            if last_ns < 0:
                warn_past_tables(time_ns)
            self._cycle(time_ns, self._pacer.wake_ns(time_ns) or now_ns)

    def _cycle(self, time_ns: int, due_ns: int) -> None:
        flight, paced = self._flight, bool(self._pacer.speed)
        jitter_ns = max(perf_counter_ns() - due_ns, 0) if paced else 0
        flight.step(time_ns)
        outputs = flight.outputs()
        frames = self._outbox.stamp_all(outputs)
        self._ground.waiting += frames
        if flight.power:
            self._for_gps.append(frames[outputs.index(flight.power)])
        if paced:  # the solution does not wait for its cycle's bookkeeping
            self._ground.flush()
        data = self._file and flight.checkpoint_due()
        self._ground.waiting.append(self._outbox.stamp(flight.close(jitter_ns)))
        if self._file and data:
            self._file.write(data, durable=0 < self._pacer.speed <= 1)
        self._event_log.offer(outputs)

    def _flush(self) -> None:
        """After the cycles: send what they left, and tell the emulator that they are done."""
        self._ground.flush()
        if self._file and self._file.problem:
            self._flight.events.report("checkpoint", self._flight.navigator.time_ns, self._file.problem)
            self._file.problem = ""
        if self._done_ns:
            if self._file and self._run and self._run.kills and not 0 < self._pacer.speed <= 1:
                self._file.wait(5.0)  # so that simulated time always resumes from the same checkpoint
            self._for_gps.append(codec.encode(Done(time_ns=self._done_ns)))
        if self._gps and self._for_gps:
            links.send(self._gps, self._for_gps)
        self._for_gps, self._done_ns = [], 0
