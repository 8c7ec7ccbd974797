"""The emulator's serial port: a thread that lets bytes out at the baud rate."""

import math
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass
from typing import TYPE_CHECKING

from protocols.address import tcp_address
from protocols.errors import InputError
from protocols.messages import Fix, Message, SerialOutput
from protocols.receivers.stream import Protocol, encode_fix, encode_no_fix
from sim.receiver.serial_commands import CommandInterpreter
from sim.scenario.serial import SerialSettings

if TYPE_CHECKING:
    from sim.receiver.serial_lines import Line

BITS_PER_BYTE = 10
QUEUE_S = 2.0  # of real time on the line
MIN_QUEUE_BYTES = 1024
MAX_QUEUE_BYTES = 1 << 20
MAX_UNPOLLED = 4096
TICK_S = 0.005
CLOSE_S = 0.5


@dataclass
class _Burst:
    """An epoch's frames, or an answer, on the way out."""

    data: bytes
    ready_s: float
    fix_ns: int | None
    sent: int = 0


def _open(settings: SerialSettings, allow_remote: bool) -> "Line":
    from sim.receiver.serial_lines import DeviceLine, PtyLine, TcpLine

    if settings.port == "pty":
        return PtyLine(settings.link)
    if address := tcp_address(settings.port):
        return TcpLine(*address, allow_remote)
    return DeviceLine(settings.port, settings.baud)


class SerialPort:
    """Starts powered. `speed` is simulated seconds in a real one. No method waits for a reader."""

    def __init__(self, settings: SerialSettings, speed: float, allow_remote: bool = False) -> None:
        if not 0 < speed < math.inf:
            raise InputError(
                "a serial port is paced by the clock: give a number as the speed, such as --speed 1"
            )
        self._speed = speed
        self._bytes_per_s = settings.baud * speed / BITS_PER_BYTE
        self._queue_limit = min(max(self._bytes_per_s * QUEUE_S, MIN_QUEUE_BYTES), MAX_QUEUE_BYTES)
        self._commands = CommandInterpreter(settings.protocol)
        self._lock = threading.Lock()
        self._queue: deque[_Burst] = deque()
        self._queued_bytes = 0
        self._line_free_s = 0.0  # when the last byte written had left
        self._powered = True
        self._epoch: tuple[int, Fix | None] | None = None
        self._messages: list[Message] = []
        self._dropped: Counter[str] = Counter()
        self._wake = threading.Event()
        self._closing = False
        self._line = _open(settings, allow_remote)
        self.address = self._line.address
        """What a reader opens."""
        self._thread = threading.Thread(target=self._run, name="serial-port", daemon=True)
        self._thread.start()

    @property
    def attached(self) -> bool:
        """Whether a reader has the port open. A real device counts as read while it is plugged in."""
        return self._line.attached

    @property
    def idle(self) -> bool:
        """Whether everything sent has left or has been dropped."""
        with self._lock:
            return not self._queue

    @property
    def dropped(self) -> dict[str, int]:
        """Epochs and answers that never left whole, by reason, since the start."""
        with self._lock:
            return dict(self._dropped)

    def send_fix(self, fix: Fix) -> None:
        self._send(fix.time_ns, fix)

    def send_no_fix(self, time_ns: int) -> None:
        self._send(time_ns, None)

    def set_powered(self, on: bool) -> None:
        """Switching off cuts the output where it stands, even within a frame."""
        with self._lock:
            self._powered = on
            if not on:
                self._epoch = None
                self._drop_all("powered_off")

    def poll(self) -> list[Message]:
        """A `SerialOutput` for each fix that has left, and a `Power` for each power line heard."""
        with self._lock:
            messages, self._messages = self._messages, []
        return messages

    def close(self) -> None:
        """Stop at once; wait for `idle` first to let the last epoch out."""
        self._closing = True
        self._wake.set()
        self._thread.join(CLOSE_S)

    def _send(self, time_ns: int, fix: Fix | None) -> None:
        with self._lock:
            if self._powered:
                self._epoch = time_ns, fix
                self._log(self._commands.due(time_ns), time_ns, fix)
        self._wake.set()

    def _log(self, protocols: list[Protocol], time_ns: int, fix: Fix | None) -> None:
        data, fix_ns = b"", None
        for protocol in protocols:
            try:
                data += encode_fix(protocol, fix) if fix else encode_no_fix(protocol, time_ns)
                fix_ns = time_ns if fix else None
            except InputError:
                self._dropped["out_of_range"] += 1
                data += encode_no_fix(protocol, time_ns)
        if data:
            self._enqueue(data, fix_ns)

    def _enqueue(self, data: bytes, fix_ns: int | None = None) -> None:
        """When full, drops the oldest that has not begun to leave."""
        self._queue.append(_Burst(data, time.perf_counter(), fix_ns))
        self._queued_bytes += len(data)
        while self._queued_bytes > self._queue_limit and len(self._queue) > 2:
            self._queued_bytes -= len(self._queue[1].data)
            del self._queue[1]
            self._dropped["overflow"] += 1

    def _drop_all(self, reason: str) -> None:
        if self._queue:
            self._dropped[reason] += len(self._queue)
        self._queue.clear()
        self._queued_bytes = 0

    def _report(self, message: Message) -> None:
        if len(self._messages) < MAX_UNPOLLED:
            self._messages.append(message)
        else:
            self._dropped["unpolled"] += 1

    def _run(self) -> None:
        try:
            while not self._closing:
                self._wake.clear()
                with self._lock:
                    self._hear(self._line.read())
                    if not self._line.attached:
                        self._drop_all("no_reader")
                    wait_s = self._write_due()
                self._wake.wait(wait_s)
        finally:
            with self._lock:
                self._drop_all("closed")
            self._line.close()

    def _hear(self, data: bytes) -> None:
        if not data:
            return
        answers, switches = self._commands.hear(data, self._powered)
        for switch in switches:
            self._report(switch)
        for answer in answers:
            self._enqueue(answer)
        if self._epoch:
            self._log(self._commands.take_once(), *self._epoch)

    def _write_due(self) -> float:
        """Write each byte whose last bit would have left by now; return how long to sleep."""
        while self._queue:
            burst, now_s = self._queue[0], time.perf_counter()
            start_s = max(self._line_free_s, burst.ready_s)
            left = len(burst.data) - burst.sent
            due = min(int((now_s - start_s) * self._bytes_per_s), left)
            taken = self._line.write(burst.data[burst.sent : burst.sent + due]) if due > 0 else 0
            burst.sent += taken
            if taken < due:  # the reader has stalled, and the time lost is not made up
                self._line_free_s = now_s
                break
            self._line_free_s = start_s + taken / self._bytes_per_s
            if taken < left:
                return min(start_s + left / self._bytes_per_s - now_s, TICK_S)
            self._queued_bytes -= len(self._queue.popleft().data)
            if burst.fix_ns is not None:
                delay_s = (now_s - burst.ready_s) * self._speed
                self._report(SerialOutput(time_ns=burst.fix_ns, size_bytes=len(burst.data), delay_s=delay_s))
        return TICK_S
