"""The ground logger as a plain object: it validates, records and watches what it is handed."""

import contextlib
import json
import math
from collections import Counter, deque
from collections.abc import Callable
from typing import Any, cast

import structlog

from protocols import codec, links
from protocols.errors import InputError
from protocols.gpstime import LATEST_NS, ns
from protocols.messages import Ack, Bye, Control, Event, Health, Hello, Message, Solution, Status, Truth
from protocols.outbox import UNNUMBERED
from sim.faults import LinkFaults, Timeline
from sim.ground.recording import RecordingWriter
from sim.scenario import Scenario
from sim.scenario.file import from_toml, to_toml
from sim.scenario.injection import injected

RECENT_EVENTS = 8
RECENT_CYCLES = 64


class Logger:
    """`feed`, once set, is given each message that is recorded."""

    def __init__(self, writer: RecordingWriter, scenario: Scenario | None, speed: float = 0.0) -> None:
        self.writer, self.speed = writer, speed
        self.paused, self._port = False, ""
        self._answer: Ack | None = None
        self.feed: Callable[[Message, bytes], None] | None = None
        self.recorded: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self.joined: set[str] = set()
        self.left: set[str] = set()
        self.scenario: Scenario | None = None
        self._boots: dict[str, str] = {}
        self._latest: dict[str, Message] = {}
        self._truths: deque[Truth] = deque(maxlen=RECENT_CYCLES)
        self._solutions: deque[Solution] = deque(maxlen=RECENT_CYCLES)
        self._events: deque[Event] = deque(maxlen=RECENT_EVENTS)
        self._recent: dict[str, deque[Any]] = {
            "truth": self._truths,
            "solution": self._solutions,
            "event": self._events,
        }
        self._misses = self._nav_time_ns = 0
        self._downlink = LinkFaults((), "telemetry", 0, 0)
        self._delayed: Timeline[tuple[Message, bytes, int]] = Timeline()
        writer.note("logger", {"clock_id": links.clock_id()})
        if scenario:
            self._adopt(scenario)

    def _adopt(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._downlink = LinkFaults(scenario.faults, "telemetry", scenario.orbit.start or 0, scenario.seed)
        self.writer.note("scenario", {"toml": to_toml(scenario)})

    def receive(self, role: str, frame: bytes, now_ns: int) -> Message | None:
        """Take bytes from a sender at a time of the monotonic clock. Returns the message if it is valid."""
        try:
            message = codec.decode(frame)
        except codec.DecodeError as error:
            self.dropped[error.reason] += 1
            if self.dropped[error.reason].bit_count() == 1:  # ever more rarely
                structlog.get_logger().warning(
                    f"dropped a message from {role}: {error}", count=self.dropped[error.reason]
                )
            return None
        if message.type not in UNNUMBERED:
            self.accept(role, message, frame, now_ns)
        elif isinstance(message, Hello | Bye):
            self.greet(role, message)
        return message

    def greet(self, role: str, message: Hello | Bye) -> None:
        if isinstance(message, Bye):
            if role not in self.left:
                self.writer.note("bye", {"role": role, "sent": json.dumps(message.sent)})
            self.left.add(role)
        elif self._boots.get(role) != message.boot_id:
            self._boots[role] = message.boot_id
            self.joined.add(role)
            self.left.discard(role)
            if role == "gps":
                self.speed, self.paused, self._port = message.speed, message.paused, message.port
                if message.scenario and not self.scenario:
                    self._adopt(from_toml(message.scenario, "the emulator's scenario"))
            about = {"role": role, "clock_id": message.clock_id, "speed": str(message.speed)}
            self.writer.note("hello", about | {"boot_id": message.boot_id, "sent": json.dumps(message.sent)})

    def accept(self, role: str, message: Message, frame: bytes, now_ns: int) -> None:
        """Take a valid message of a numbered stream."""
        if not self._downlink.active or role != "nav":
            self._record(role, message, frame, now_ns)
            return
        if message.type in ("solution", "health"):
            self._nav_time_ns = max(self._nav_time_ns, message.time_ns)
        copies = self._downlink.carry(self._nav_time_ns, message)
        if copies:
            self.dropped["duplicate"] += len(copies) - 1
            due_ns = (
                now_ns + int(copies[0][0] / self.speed) if self.speed else self._nav_time_ns + copies[0][0]
            )
            self._delayed.put(due_ns, (message, frame, now_ns + copies[0][0]))
        self.release(now_ns)

    @property
    def next_release_ns(self) -> int:
        return self._delayed.next_ns if self.speed else LATEST_NS

    def release(self, now_ns: int, everything: bool = False) -> None:
        """Record what a fault on the telemetry link has held back long enough."""
        clock_ns = LATEST_NS * 2 if everything else now_ns if self.speed else self._nav_time_ns
        for due_ns, (message, frame, delayed_ns) in self._delayed.take(clock_ns):
            # At any other speed than real time, the stamp has the delay that a flight would have.
            self._record("nav", message, frame, max(now_ns, due_ns) if self.speed == 1 else delayed_ns)

    def _record(self, role: str, message: Message, frame: bytes, now_ns: int) -> None:
        kind = message.type
        if self.feed:
            self.feed(message, frame)
        self.writer.add(role, kind, message.seq, now_ns, message.time_ns, frame)
        self.recorded[kind] += 1
        self._latest[kind] = message
        if kind in self._recent:
            self._recent[kind].append(message)
        elif kind == "health":
            self._misses += message.misses  # type: ignore[attr-defined]
        elif kind == "control" and role == "gps":
            self._follow(cast(Control, message), now_ns)
            self.writer.flush()  # before it is acknowledged, and perhaps kills this process
        elif kind == "ack" and role == "gps":
            self._answer = cast(Ack, message)

    def _follow(self, control: Control, now_ns: int) -> None:
        if control.action == "speed":
            if bool(self.speed) != bool(control.speed):  # what is held back is due by another clock
                self.release(now_ns, everything=True)
            self.speed = control.speed
        elif control.action != "inject":
            self.paused = control.action != "resume"
        elif self.scenario:
            with contextlib.suppress(InputError):
                self.scenario = injected(self.scenario, control.fault)
                self._downlink.extend(self.scenario.faults)

    def status(self) -> Status:
        latest, scenario = self._latest, self.scenario
        start_ns = (scenario and scenario.orbit.start) or 0
        status = Status(
            time_ns=max(
                (latest[kind].time_ns for kind in ("truth", "health", "solution") if kind in latest),
                default=start_ns,
            ),
            start_ns=start_ns,
            end_ns=start_ns and scenario and start_ns + ns(scenario.duration or 0),
            receiver=getattr(latest.get("receiver"), "state", ""),
            misses=min(self._misses, 2**62),
            recorded=dict(self.recorded),
            events=list(self._events),
            finished=bool(self.left) and self.left >= self.joined,
            paused=self.paused,
            speed=self.speed,
            port=self._port,
            answer=self._answer,
        )
        if self._solutions:
            last = self._solutions[-1]
            status.mode, status.sigma_m = last.mode, math.sqrt(abs(sum(last.position_variances_m2)))
            truths = {truth.time_ns: truth.position_m for truth in self._truths}
            for solution in self._solutions:
                if solution.time_ns in truths:
                    status.error_m = math.dist(solution.position_m, truths[solution.time_ns])
        if isinstance(health := latest.get("health"), Health):
            slowdown = scenario.service.cpu_slowdown if scenario else 1.0
            status.mode = health.mode
            here_ns = health.read_ns + health.filter_ns + health.publish_ns
            status.compute_us = (health.target.usual_ns if health.target else slowdown * here_ns) / 1e3
        return status

    def close(self, now_ns: int) -> None:
        self.release(now_ns, everything=True)
        if not self.scenario:
            self._adopt(Scenario())
        if +self.dropped:
            self.writer.note("dropped", {reason: str(count) for reason, count in self.dropped.items()})
        self.writer.close()
