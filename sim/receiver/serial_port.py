"""The emulator's serial port: a thread that lets bytes out at the baud rate."""

import math
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass
from typing import TYPE_CHECKING

from protocols.address import BITS_PER_BYTE, tcp_address
from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.messages import Fix, Message, SerialOutput
from protocols.receivers.epoch import Epoch
from sim.receiver.firmware.base import Action, Firmware
from sim.receiver.firmware.oem7 import Oem7
from sim.receiver.firmware.ublox import Ublox
from sim.receiver.serial_commands import CommandInterpreter
from sim.scenario.serial import SerialSettings

if TYPE_CHECKING:
    from sim.receiver.serial_lines import Line

QUEUE_S = 2.0  # of real time on the line
MIN_QUEUE_BYTES = 1024
MAX_QUEUE_BYTES = 1 << 20
MAX_UNPOLLED = 4096
TICK_S = 0.005
CLOSE_S = 0.5
SILENCE_S = 0.25
"""After this long without input, a binary frame that was cut short is given up."""
SWITCH_S = 0.5
"""How long input waits for the emulator to act on a power line."""


@dataclass
class _Burst:
    """An epoch's frames, or an answer, on the way out."""

    data: bytes
    ready_s: float
    fix_ns: int | None
    baud: int
    sent: int = 0


def _open(settings: SerialSettings, allow_remote: bool) -> "Line":
    from sim.receiver.serial_lines import DeviceLine, PtyLine, TcpLine

    if settings.port == "pty":
        return PtyLine(settings.link)
    if address := tcp_address(settings.port):
        return TcpLine(*address, allow_remote)
    return DeviceLine(settings.port, settings.baud)


def _firmware(settings: SerialSettings, period_ns: int) -> Firmware:
    if settings.model == "oem7":
        return Oem7(settings.protocol, settings.baud)
    if settings.model == "ublox":
        return Ublox(settings.protocol, settings.baud, period_ns or SECOND)
    return CommandInterpreter(settings.protocol or "novatel-ascii", period_ns, settings.baud)


class SerialPort:
    """Starts powered. No method waits for a reader.

    `speed` is simulated seconds in a real one, and `period_ns` the time between the receiver's epochs.
    """

    def __init__(
        self, settings: SerialSettings, speed: float, allow_remote: bool = False, period_ns: int = 0
    ) -> None:
        if not 0 < speed < math.inf:
            raise InputError(
                "a serial port is paced by the clock: give a number as the speed, such as --speed 1"
            )
        self.speed = speed
        self._firmware, self._line_baud = _firmware(settings, period_ns), settings.baud
        self._heard_s = self._deaf_until_s = 0.0
        self._lock = threading.Lock()
        self._queue: deque[_Burst] = deque()
        self._queued_bytes = 0
        self._line_free_s = 0.0  # when the last byte written had left
        self._powered = True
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
            return dict(self._dropped + Counter(out_of_range=self._firmware.out_of_range))

    @property
    def baud(self) -> int:
        return self._firmware.baud

    def send(self, epoch: Epoch) -> int:
        """Returns how many bytes the receiver has to say about it."""
        with self._lock:
            lost = self._firmware.out_of_range
            data = self._firmware.output(epoch) if self._powered else b""
            has_fix = epoch.fix and epoch.measured and lost == self._firmware.out_of_range
            self._enqueue(data, epoch.time_ns if has_fix else None)
        self._wake.set()
        return len(data)

    def send_fix(self, fix: Fix) -> None:
        self.send(Epoch(fix.time_ns, fix))

    def send_no_fix(self, time_ns: int) -> None:
        self.send(Epoch(time_ns))

    def next_output_ns(self, after_ns: int) -> int:
        """The next time for which the receiver has been asked for an epoch."""
        with self._lock:
            return self._firmware.next_output_ns(after_ns)

    def set_powered(self, on: bool) -> None:
        """Switching off cuts the output where it stands, even within a frame."""
        with self._lock:
            if not on:
                self._drop_all("powered_off")
            elif not self._powered:
                self._enqueue(self._firmware.boot())
            self._powered, self._deaf_until_s = on, 0.0

    def take_actions(self) -> list[Action]:
        """What commands have asked of the receiver itself."""
        with self._lock:
            actions = list(self._firmware.actions)
            self._firmware.actions.clear()
        return actions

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

    def _bytes_per_s(self, baud: int) -> float:
        return baud * self.speed / BITS_PER_BYTE

    def _enqueue(self, data: bytes, fix_ns: int | None = None, baud: int = 0) -> None:
        """When full, drops the oldest that has not begun to leave."""
        if not data:
            return
        self._queue.append(_Burst(data, time.perf_counter(), fix_ns, baud or self.baud))
        self._queued_bytes += len(data)
        limit = min(max(self._bytes_per_s(self.baud) * QUEUE_S, MIN_QUEUE_BYTES), MAX_QUEUE_BYTES)
        while self._queued_bytes > limit and len(self._queue) > 2:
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
                    self._hear()
                    if not self._line.attached:
                        self._drop_all("no_reader")
                    wait_s = self._write_due()
                self._wake.wait(wait_s)
        finally:
            with self._lock:
                self._drop_all("closed")
            self._line.close()

    def _hear(self) -> None:
        firmware, now_s, baud = self._firmware, time.monotonic(), self.baud
        if now_s < self._deaf_until_s:
            return
        if data := self._line.read():
            self._heard_s = now_s
        answers, switches = firmware.hear(data, self._powered, silent=now_s - self._heard_s > SILENCE_S)
        for switch in switches:
            self._report(switch)
        if switches and firmware.waits_for_switch and switches[-1].on != self._powered:
            self._deaf_until_s = now_s + SWITCH_S
        for answer in answers:  # at the rate that the command came at
            self._enqueue(answer, baud=baud)
        if self._powered:
            self._enqueue(firmware.output_asked_for())

    def _use_baud(self, baud: int) -> None:
        if baud != self._line_baud and (set_baud := getattr(self._line, "set_baud", None)):
            set_baud(baud)
        self._line_baud = baud

    def _write_due(self) -> float:
        """Write each byte whose last bit would have left by now; return how long to sleep."""
        while self._queue:
            burst, now_s = self._queue[0], time.perf_counter()
            start_s, bytes_per_s = max(self._line_free_s, burst.ready_s), self._bytes_per_s(burst.baud)
            self._use_baud(burst.baud)
            left = len(burst.data) - burst.sent
            due = min(int((now_s - start_s) * bytes_per_s), left)
            taken = self._line.write(burst.data[burst.sent : burst.sent + due]) if due > 0 else 0
            burst.sent += taken
            if taken < due:  # the reader has stalled, and the time lost is not made up
                self._line_free_s = now_s
                break
            self._line_free_s = start_s + taken / bytes_per_s
            if taken < left:
                return min(start_s + left / bytes_per_s - now_s, TICK_S)
            self._queued_bytes -= len(self._queue.popleft().data)
            if burst.fix_ns is not None:
                delay_s = (now_s - burst.ready_s) * self.speed
                self._report(SerialOutput(time_ns=burst.fix_ns, size_bytes=len(burst.data), delay_s=delay_s))
        self._use_baud(self.baud)
        return TICK_S
