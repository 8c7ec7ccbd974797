"""Sending the emulator's fixes through a serial port, instead of the direct link or beside it."""

import json
import time
from pathlib import Path

import structlog

from protocols import codec
from protocols.codec import Item
from protocols.gpstime import SECOND
from protocols.lifetime import Lifetime
from protocols.messages import Event, Fix, Message, Power, SerialOutput
from sim import words
from sim.receiver.serial_port import BITS_PER_BYTE, SerialPort
from sim.scenario import Scenario
from sim.scenario.serial import SerialSettings

PATIENCE_S = 1.0
"""How long a line may take to empty, at the end or when it holds up a run faster than real time."""
GLANCE_S = 0.0005


def _open_again(settings: SerialSettings, speed: float, allow_remote: bool, state: Path) -> SerialPort:
    """Open the port under an address that stays the same if the emulator is killed and restarted."""
    note = state / "serial.address"
    if settings.port == "pty":
        settings = settings.model_copy(update={"link": settings.link or state.absolute() / "serial"})
    elif settings.port.endswith(":0") and note.exists():
        number = note.read_text().rpartition(":")[2]
        settings = settings.model_copy(update={"port": settings.port.removesuffix("0") + number})
    port = SerialPort(settings, speed, allow_remote)
    note.write_text(port.address)
    return port


class SerialOutlet:
    def __init__(self, scenario: Scenario, speed: float, allow_remote: bool, state: Path | None) -> None:
        """`state` is the launcher's folder, if there is a launcher."""
        settings = scenario.serial
        assert settings is not None
        if state:
            self._port = _open_again(settings, speed, allow_remote, state)
            print(json.dumps({"action": "serial", "address": self._port.address}), flush=True)
        else:
            self._port = SerialPort(settings, speed, allow_remote)
        if not state or settings.is_direct:
            structlog.get_logger().warning(f"the receiver is on {self._port.address}")
        self._direct, self._accelerated = settings.is_direct, speed > 1
        self._period_ns, self._byte_ns = scenario.receiver.period_ns, BITS_PER_BYTE * SECOND // settings.baud
        self._epoch, self._powered, self._stuck = -1, True, False
        self._fix_bytes = self._empty_ns = 0
        self._reported: dict[str, int] = {}

    def divert(self, arrived: list[Item], time_ns: int, state: str) -> list[Item]:
        """Write the fixes to the port, and return what goes over the direct link.

        A fix that was corrupted beyond reading never reaches the port.
        """
        if self._accelerated and time_ns >= self._empty_ns:
            self._let_line_catch_up()
        if self._powered != (state != "off"):
            self._powered = not self._powered
            self._port.set_powered(self._powered)
        epoch = time_ns // self._period_ns
        if state == "acquiring" and epoch > self._epoch:
            self._port.send_no_fix(epoch * self._period_ns)
        self._epoch, rest = epoch, []
        for item in arrived:
            message = codec.readable(item)
            if isinstance(message, Fix):
                self._port.send_fix(message)
                self._empty_ns = max(self._empty_ns, time_ns) + self._fix_bytes * self._byte_ns
            elif message:
                rest.append(item)
        return arrived if self._direct else rest

    def _let_line_catch_up(self) -> None:
        """A busy machine must slow the run, not make fixes late. A reader that stalls is waited for once."""
        deadline_s = time.monotonic() + (0 if self._stuck else PATIENCE_S)
        while not self._port.idle and time.monotonic() < deadline_s:
            time.sleep(GLANCE_S)
        self._stuck = not self._port.idle

    def poll(self, time_ns: int) -> list[Message]:
        """Delays of what has left the port, power commands that came in on it, and events about drops."""
        messages = self._port.poll()
        for message in messages:
            if isinstance(message, Power):
                message.time_ns = time_ns
            elif isinstance(message, SerialOutput):
                self._fix_bytes = message.size_bytes
        for reason, count in self._port.dropped.items():
            if count >= 2 * self._reported.get(reason, 0) + 1:
                self._reported[reason] = count
                text = f"the serial port has dropped {words.count(count, 'output')}: {reason}"
                messages.append(Event(time_ns=time_ns, name="serial", severity="warning", text=text))
        return messages

    def drain(self, lifetime: Lifetime) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while not (self._port.idle or lifetime.stopping) and time.monotonic() < deadline_s:
            time.sleep(GLANCE_S)

    def close(self) -> None:
        self._port.close()
