"""An operator's link to a running logger: its status, and commands through it."""

import secrets
import time

import zmq

from protocols import codec, links
from protocols.errors import ProcessError
from protocols.messages import Ack, Command, Hello, Message, Status

ANSWER_S = 30.0


class Operator:
    def __init__(self, address: str, security: links.Security | None = None) -> None:
        self.address = address
        self._socket = links.connect(
            zmq.Context.instance(), address, "operator", security or links.Security()
        )
        self._hello = codec.encode(Hello(role="operator", boot_id=links.BOOT_ID))
        self._asked_s = -1.0

    def _next(self, timeout_s: float) -> Message | None:
        frames = links.receive(self._socket) if self._socket.poll(int(1e3 * timeout_s)) else []
        return codec.readable(frames[0]) if frames else None

    def status(self, timeout_s: float) -> Status | None:
        """The logger's view of the run, or None if it does not answer in time."""
        if time.monotonic() - self._asked_s > 1.0:  # one question at a time, unless it was lost
            links.send(self._socket, [self._hello])
            self._asked_s = time.monotonic()
        message = self._next(timeout_s)
        if not isinstance(message, Status):
            return None
        self._asked_s = -1.0
        return message

    def command(self, command: Command, timeout_s: float = ANSWER_S) -> Ack:
        """Send a command to the flight service and wait for its answer."""
        command = command.model_copy(update={"id": secrets.randbits(62)})
        links.send(self._socket, [codec.encode(command)])
        deadline_s = time.monotonic() + timeout_s
        while (left_s := deadline_s - time.monotonic()) > 0:
            message = self._next(left_s)
            if isinstance(message, Ack) and message.id == command.id:
                return message
        raise ProcessError(
            f"no answer through {self.address} in {timeout_s:g} s: is the bench still running?"
        )

    def close(self) -> None:
        self._socket.close()
