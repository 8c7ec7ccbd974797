"""An operator's link to a running logger: its status, and commands through it."""

import contextlib
import secrets
import socket
import time
from collections.abc import Iterator
from pathlib import Path

import zmq

from protocols import codec, links
from protocols.address import GROUND_ADDRESS
from protocols.errors import InputError, ProcessError
from protocols.messages import Ack, Command, Control, Hello, Message, Status
from sim.folders import ADDRESS, SUMMARY
from sim.folders.owned import state_folder

ANSWER_S = 30.0
ASK_EVERY_S = 0.25
FIRST_ANSWER_S = 10.0
GONE_S = 2.0
"""A logger that has been silent for this long, and no longer listens, has ended."""
RESTART_S = 60.0
"""Unless its launcher may be starting it, which gets this long."""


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

    def fresh_status(self, timeout_s: float) -> Status | None:
        """The answer to a question that is asked now."""
        while links.receive(self._socket):
            pass
        self._asked_s = -1.0
        return self.status(timeout_s)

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

    def control(self, control: Control) -> Ack:
        """Send a control to the emulator and wait for its answer, for as long as the run moves on."""
        control = control.model_copy(update={"id": secrets.randbits(62) + 1})
        links.send(self._socket, [codec.encode(control)])
        moved_s, time_ns = time.monotonic(), 0
        while time.monotonic() - moved_s < ANSWER_S:
            message = self._next(1.0)
            if isinstance(message, Status) and message.answer and message.answer.id == control.id:
                return message.answer
            if isinstance(message, Ack) and message.id == control.id:
                return message
            if message is None:
                links.send(self._socket, [self._hello])
            elif isinstance(message, Status) and control.action == "step" and message.time_ns > time_ns:
                moved_s, time_ns = time.monotonic(), message.time_ns
        raise ProcessError(f"no answer through {self.address} in {ANSWER_S:g} s: is the bench still running?")

    def close(self) -> None:
        self._socket.close()


def logger_address(bench: str) -> str:
    if "://" in bench:
        return bench
    try:
        return (state_folder(Path(bench)) / ADDRESS).read_text()
    except OSError:
        raise InputError(
            f"no run is in progress in {bench}, unless in one process: give its folder, "
            f"or an address like {GROUND_ADDRESS}"
        ) from None


def _listens(address: str) -> bool:
    """True of a logger that is only stalled, as the kernel accepts for it."""
    host, port = links.split_address(address)
    try:
        socket.create_connection((host, port), timeout=2).close()
    except OSError:
        return False
    return True


def _is_launched(bench: str) -> bool:
    return "://" not in bench and state_folder(Path(bench)).exists() and not (Path(bench) / SUMMARY).exists()


def statuses(bench: str, address: str, security: links.Security) -> Iterator[Status]:
    """Follow the run in a folder, or at an address, until it ends."""
    heard, heard_s, probed_s = False, time.monotonic(), 0.0
    with contextlib.closing(Operator(address, security)) as operator:
        while True:
            status = operator.status(ASK_EVERY_S)
            silent_s = time.monotonic() - heard_s
            if status:
                heard, heard_s = True, time.monotonic()
                yield status
                if status.finished:
                    return
                time.sleep(ASK_EVERY_S)
            elif silent_s < (RESTART_S if _is_launched(bench) else GONE_S if heard else FIRST_ANSWER_S):
                continue
            elif not heard:
                raise InputError(
                    f"no logger answers at {address}: check that the run is still going, "
                    "and give --keys if it was started with them"
                )
            elif time.monotonic() - probed_s > GONE_S:
                probed_s = time.monotonic()
                if not _listens(address):
                    return
