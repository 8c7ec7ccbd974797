"""The emulator's end of its link to the flight service: the handshake, ticks, and waiting for each `done`."""

from collections import deque
from collections.abc import Callable
from time import perf_counter_ns
from typing import cast

import structlog

from protocols import codec, links
from protocols.errors import ProcessError
from protocols.gpstime import SECOND, iso
from protocols.lifetime import Lifetime
from protocols.links import IDLE_MS
from protocols.messages import Bye, Done, Event, Hello, Power, Tick, Welcome
from protocols.unchecked import unchecked
from sim.receiver.emulator import HELD_FRAMES

PATIENCE_NS = 2 * SECOND
"""How long a run faster than real time waits for a cycle, before it goes on without the service."""
LOCKSTEP_TIMEOUT_NS = 60 * SECOND
_tick = unchecked(Tick)


class NavLink:
    """`on_heard` is given each power command that arrives, and events about what could not be read."""

    def __init__(
        self,
        socket: links.Socket,
        welcome: Welcome,
        may_batch: bool,
        lifetime: Lifetime,
        on_heard: Callable[[Power | Event], None],
    ) -> None:
        self.socket, self._welcome = socket, welcome
        self._may_batch, self._is_paced = may_batch, bool(welcome.speed)
        self._lifetime, self._on_heard = lifetime, on_heard
        socket.rcvtimeo = IDLE_MS
        self.waiting: deque[bytes] = deque(maxlen=HELD_FRAMES)
        """What is to go before the next tick."""
        self.ready = False
        self.batch = 1
        """How many cycles go in one message."""
        self.ticked_ns = 0
        """The last tick that was sent."""
        self._peer: bytes | None = None
        self._cycles: list[bytes] = []
        self._done_ns = self._queued_ns = self._dropped = 0

    def set_pace(self, speed: float, paused: bool, may_batch: bool, kills: bool) -> None:
        """A paused navigation is told that it is in lockstep, so that it runs no cycle by its own clock."""
        before = self._welcome
        self._welcome = before.model_copy(update={"speed": 0.0 if paused else speed, "kills": kills})
        if self._peer and (self._welcome != before or may_batch != self._may_batch):
            links.send(self.socket, [self._peer, codec.encode(self._welcome)])
        self._may_batch, self._is_paced, self.batch = may_batch, bool(speed), self.batch if may_batch else 1

    def tick(self, time_ns: int, due_ns: int) -> None:
        self._cycles += [*self.waiting, codec.encode(_tick({"time_ns": time_ns, "due_ns": due_ns}))]
        self.waiting.clear()
        self._queued_ns = time_ns

    def send(self) -> None:
        """With nobody there to take it, what was queued is lost."""
        if self._peer and (self._cycles or self.waiting):
            links.send(self.socket, [self._peer, *self._cycles, *self.waiting])
            self.ticked_ns = self._queued_ns
        self._cycles.clear()
        self.waiting.clear()

    def forget(self) -> None:
        """The service has been killed: drop what was meant for it, and its last words."""
        self.waiting.clear()
        self.ready, self._peer = False, None
        while links.receive(self.socket):
            pass

    def await_ready(self) -> None:
        while not (self.ready or self._lifetime.stopping):
            self.hear(wait=True)

    def await_done(self, time_ns: int) -> None:
        asked_ns, paced = perf_counter_ns(), self._is_paced
        while self._done_ns < time_ns and not self._lifetime.stopping:
            if self.hear(wait=self.ready or not paced):
                self.tick(
                    self.ticked_ns, perf_counter_ns()
                )  # it has just joined, and may have missed the tick
                self.send()
            elif self._done_ns < time_ns:
                waited_ns = perf_counter_ns() - asked_ns
                if paced and (waited_ns > PATIENCE_NS or not self.ready):
                    self.ready = False
                    return
                if waited_ns > LOCKSTEP_TIMEOUT_NS:
                    raise ProcessError(
                        f"the flight service has not finished the cycle at {iso(time_ns)} GPS after "
                        f"{LOCKSTEP_TIMEOUT_NS // SECOND} s: it must answer each tick with a done"
                    )

    def hear(self, wait: bool = False) -> bool:
        """Act on the next message from the flight service. True if that said it is ready."""
        frames, joined = links.receive(self.socket, wait), False
        if not frames or not frames[0].startswith(b"nav"):
            return False
        for frame in frames[1:]:
            try:
                message = codec.decode(frame)
            except codec.DecodeError as error:
                self._drop(error)
                continue
            if message.type == "done":
                self._peer, self.ready, joined = frames[0], True, joined or message.time_ns == 0
                if message.time_ns == 0 and self._may_batch:
                    self.batch = cast(Done, message).batch
                if message.time_ns <= self._queued_ns:
                    self._done_ns = max(self._done_ns, message.time_ns)
            elif isinstance(message, Hello):
                links.send(self.socket, [frames[0], codec.encode(self._welcome)])
            elif isinstance(message, Power):
                self._on_heard(message)
        return joined

    def _drop(self, error: codec.DecodeError) -> None:
        self._dropped += 1
        if self._dropped.bit_count() == 1:  # ever more rarely
            text = f"the emulator dropped a message ({self._dropped} so far): {error}"
            structlog.get_logger().warning(text)
            self._on_heard(Event(time_ns=self._queued_ns, name="dropped", severity="warning", text=text))

    def say_bye(self) -> None:
        if self._peer:
            links.send(self.socket, [self._peer, codec.encode(Bye())])
