"""How a process of the bench learns that it must stop, and how it reports to the logger until then."""

import gc
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from protocols import codec, links
from protocols.messages import Bye, Hello, Role
from protocols.outbox import Outbox

TETHER_VARIABLE = "NAVSIM_TETHERED"
"""Set by the launcher: the end of standard input then means that the launcher has died."""
ORPHAN_GRACE_S = 1.5
GOODBYE_S = 20.0
HURRIED_GOODBYE_S = 0.7
RESEND_S = 0.5
MAX_CONTROLS = 100


def take_stdin() -> int:
    """Move standard input to a descriptor of its own, and leave the null device in its place.

    On Windows, loading numpy or scipy hangs while a thread waits on standard input (numpy issue 24290).
    """
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    return pipe


class Lifetime:
    """`stopping` is set by SIGINT, SIGTERM, the line "stop" from the launcher, or the launcher's death."""

    def __init__(self, on_line: Callable[[str], None] | None = None) -> None:
        self.stopping = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop)
        if os.environ.get(TETHER_VARIABLE):
            threading.Thread(target=self._watch, args=(take_stdin(), on_line), daemon=True).start()

    def _stop(self, *_: object) -> None:
        self.stopping = True

    def _watch(self, pipe: int, on_line: Callable[[str], None] | None) -> None:
        while data := os.read(pipe, 4096):
            for line in data.decode(errors="replace").split():
                if line == "stop":
                    self._stop()
                elif on_line:
                    on_line(line)
        self._stop()
        time.sleep(ORPHAN_GRACE_S)
        os._exit(3)


def stop_collector() -> None:
    """No collector pauses from here on. Cycles make no reference loops, so memory stays flat without it."""
    gc.freeze()
    gc.disable()


class Downlink:
    """A process's link to the logger. When paced it drops rather than waits, which leaves a gap in `seq`."""

    def __init__(
        self, socket: links.Socket, role: Role, outbox: Outbox, lifetime: Lifetime, **about: Any
    ) -> None:
        self.socket, self.outbox, self._lifetime = socket, outbox, lifetime
        self._hello = Hello(
            role=role, boot_id=links.BOOT_ID, clock_id=links.clock_id(), sent=outbox.sent, **about
        )
        self.hello = codec.encode(self._hello)
        self._controls: deque[bytes] = deque(maxlen=MAX_CONTROLS)
        self.lossless = self._asked = False
        self.waiting: list[bytes] = []
        links.send(socket, [self.hello])

    def send(self, frames: list[bytes]) -> None:
        while not links.send(self.socket, frames) and self.lossless and not self._lifetime.stopping:
            self.socket.poll(100, 2)  # until there is room

    def flush(self) -> None:
        """Send what is `waiting`, as one message."""
        if self.waiting:
            self.send(self.waiting)
            self.waiting = []

    def await_reply(self, request: bytes, kind: str, patience_s: Callable[[], float]) -> bool:
        """Repeat a request until the logger answers with a message of that kind."""
        started = sent = time.monotonic()
        while time.monotonic() - started < patience_s():
            if time.monotonic() - sent > RESEND_S:
                links.send(self.socket, [request])
                sent = time.monotonic()
            if self.socket.poll(links.IDLE_MS) and kind in self._receive():
                return True
        return False

    def _receive(self) -> list[str]:
        """The kinds in the next message. Controls are kept for `take_controls`."""
        frames = links.receive(self.socket)
        kinds = [codec.peek(frame) for frame in frames]
        self._controls += (frame for frame, kind in zip(frames, kinds, strict=True) if kind == "control")
        return kinds

    def take_controls(self) -> list[bytes]:
        """What operators have sent through the logger."""
        while kinds := self._receive():
            self._asked &= "welcome" not in kinds
        controls = list(self._controls)
        self._controls.clear()
        return controls

    def greet_again(self, **about: Any) -> None:
        """Tell a logger that has been restarted that this process is here, and how things now stand."""
        self.hello = codec.encode(self._hello.model_copy(update=about))
        links.send(self.socket, [self.hello])

    def keep_in_step(self) -> None:
        """Wait for the logger to reach the last call of this, so that it never falls far behind."""
        if self._asked:
            self.await_reply(self.hello, "welcome", lambda: 0.0 if self._lifetime.stopping else GOODBYE_S)
        self._asked = links.send(self.socket, [self.hello])

    def close(self) -> None:
        """Say how much was sent, and wait until the logger has it all."""
        bye = codec.encode(Bye(sent=self.outbox.sent))
        links.send(self.socket, [bye])
        self.await_reply(bye, "bye", lambda: HURRIED_GOODBYE_S if self._lifetime.stopping else GOODBYE_S)
