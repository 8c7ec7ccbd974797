"""Fixes from a receiver on a serial port or behind TCP, read by a thread that never gives up."""

import os
import select
import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import serial

from protocols.address import DEFAULT_BAUD, MAX_BAUD, MIN_BAUD, tcp_address
from protocols.errors import InputError
from protocols.messages import Fix
from protocols.receivers.stream import Decoder, Protocol

MAX_QUEUED_FIXES = 256
READ_BYTES = 4096
READ_TIMEOUT_S = 0.05
CONNECT_TIMEOUT_S = 3.0
RETRY_S = 0.2
SILENCE_S = 2.0  # after this the rest of an epoch is no longer waited for
CLOSE_S = 0.4
CATCH_UP_S = 0.5
KEEPALIVE = {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 3}  # a cut cable looks like silence

Read = Callable[[], bytes]
"""Gives what has come, or nothing after a short wait. Raises OSError when the line is gone."""
Unread = Callable[[], bool]
"""Whether bytes wait on the line."""


@contextmanager
def _open_device(path: str, baud: int) -> Iterator[tuple[Read, Unread]]:
    with serial.Serial(path, baud, timeout=READ_TIMEOUT_S) as port:
        yield lambda: port.read(min(port.in_waiting, READ_BYTES) or 1), lambda: port.in_waiting > 0


@contextmanager
def _open_tcp(address: tuple[str, int]) -> Iterator[tuple[Read, Unread]]:
    def read() -> bytes:
        try:
            data = connection.recv(READ_BYTES)
        except TimeoutError as error:
            if error.errno:  # from the keepalive, not from our own wait
                raise
            return b""
        if not data:
            raise ConnectionError("the other end closed the connection")
        return data

    with socket.create_connection(address, CONNECT_TIMEOUT_S) as connection:
        connection.settimeout(READ_TIMEOUT_S)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in KEEPALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        yield read, lambda: bool(select.select([connection], [], [], 0)[0])


class ReceiverLink:
    """`address` is a device path or tcp://HOST:PORT. Nothing is ever written to the receiver."""

    def __init__(
        self,
        address: str,
        baud: int = DEFAULT_BAUD,
        protocol: Protocol | None = None,
        near_ns: int | None = None,
    ) -> None:
        self._tcp = tcp_address(address)
        if self._tcp and self._tcp[1] == 0:
            raise InputError(f"{address!r} has port 0: give the port on which the receiver listens")
        if not MIN_BAUD <= baud <= MAX_BAUD:
            raise InputError(
                f"{baud} is not a baud rate: give one from {MIN_BAUD} to {MAX_BAUD}, such as {DEFAULT_BAUD}"
            )
        self.address = address
        self.connected = False
        self.problem = ""
        """Why the receiver cannot be read; empty while it can, and until the first attempt ends."""
        self._baud = baud
        self._unread: Unread = lambda: False
        self._decoder = Decoder(protocol, near_ns)
        self._lock = threading.Lock()
        self._fixes: deque[Fix] = deque(maxlen=MAX_QUEUED_FIXES)
        self._skipped: Counter[str] = Counter()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="receiver-link", daemon=True)
        self._thread.start()

    def catch_up(self) -> None:
        """Wait until the thread has read what is on the line, which a busy machine can hold up."""
        deadline_s = time.monotonic() + CATCH_UP_S
        with suppress(OSError, ValueError, TypeError):  # the line has just been closed
            while self.connected and self._unread() and time.monotonic() < deadline_s:
                time.sleep(0.0002)

    def take(self) -> list[Fix]:
        """The fixes since the last call, oldest first; `sent_ns` is when each began to arrive."""
        with self._lock:
            fixes = list(self._fixes)
            self._fixes.clear()
        return fixes

    def take_skipped(self) -> dict[str, int]:
        """The decoder's counts since the last call, and `overflow` for fixes that were not taken in time."""
        with self._lock:
            skipped, self._skipped = self._skipped, Counter()
        return dict(skipped)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(CLOSE_S)

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                with _open_tcp(self._tcp) if self._tcp else _open_device(self.address, self._baud) as line:
                    read, self._unread = line
                    self.problem, self.connected = "", True
                    self._listen(read)
            except Exception as error:  # pyserial lets termios.error and ValueError through too
                code = getattr(error, "errno", None)
                reason = os.strerror(code) if isinstance(code, int) and code > 0 else str(error)
                self.problem = f"cannot read the receiver at {self.address}: {reason}"
            self.connected = False
            self._keep(self._decoder.finish())
            self._closing.wait(RETRY_S)

    def _listen(self, read: Read) -> None:
        heard_s = time.monotonic()
        while not self._closing.is_set():
            if data := read():
                heard_s = time.monotonic()
                self._keep(self._decoder.feed(data, time.perf_counter_ns()))
            elif time.monotonic() - heard_s > SILENCE_S:
                self._keep(self._decoder.finish())

    def _keep(self, fixes: list[Fix]) -> None:
        with self._lock:
            if (overflow := len(self._fixes) + len(fixes) - MAX_QUEUED_FIXES) > 0:
                self._skipped["overflow"] += overflow
            self._fixes.extend(fixes)
            self._skipped.update(self._decoder.skipped)
        self._decoder.skipped.clear()
