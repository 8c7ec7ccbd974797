"""Sending the emulator's fixes through a serial port, instead of the direct link or beside it."""

import json
import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import structlog

from protocols import codec
from protocols.address import BITS_PER_BYTE
from protocols.codec import Item
from protocols.constants import WGS84_RADIUS_M
from protocols.gpstime import LATEST_NS, SECOND
from protocols.lifetime import Lifetime
from protocols.messages import Event, Fix, Message, Power
from protocols.receivers.epoch import Epoch
from sim import words
from sim.ephemeris import Ephemeris
from sim.receiver.firmware.base import Hint, Note, Restart, Sleep
from sim.receiver.port_epochs import PortEpochs
from sim.receiver.serial_port import SerialPort
from sim.scenario import Scenario

PATIENCE_S = 1.0
"""How long a line may take to empty, at the end or when it holds up a run faster than real time."""
GLANCE_S = 0.0005
HINT_WITHIN_M, HINT_WITHIN_S = 200e3, 600.0
"""NovAtel's manual asks this of a position, measured along the ground, and of a time."""


def _open(scenario: Scenario, speed: float, allow_remote: bool, state: Path | None) -> SerialPort:
    """Under a launcher, the address stays the same if the emulator is killed and restarted."""
    settings = scenario.serial
    assert settings is not None
    note = state and state / "serial.address"
    if state and settings.port == "pty":
        settings = settings.model_copy(update={"link": settings.link or state.absolute() / "serial"})
    elif note and settings.port.endswith(":0") and note.exists():
        number = note.read_text().rpartition(":")[2]
        settings = settings.model_copy(update={"port": settings.port.removesuffix("0") + number})
    port = SerialPort(settings, speed, allow_remote, scenario.receiver.period_ns)
    if note:
        note.write_text(port.address)
        print(json.dumps({"action": "serial", "address": port.address}), flush=True)
    if not state or settings.is_direct:
        structlog.get_logger().warning(f"the receiver is on {port.address}")
    return port


class SerialOutlet:
    def __init__(
        self,
        scenario: Scenario,
        speed: float,
        allow_remote: bool,
        state: Path | None,
        truth: Ephemeris | None = None,
    ) -> None:
        """`state` is the launcher's folder, if there is one. Without `truth`, the scenario's is flown."""
        from sim.truth.orbit import true_orbit

        assert scenario.serial is not None
        self._truth, self._direct = truth or true_orbit(scenario)[0], scenario.serial.is_direct
        self.port = _open(scenario, speed, allow_remote, state)
        start_ns = scenario.orbit.start or self._truth.start_ns
        self._epochs = PortEpochs(scenario.receiver, self._truth, start_ns, self.port.next_output_ns)
        self.on_action: Callable[[int, Sleep | Restart | Hint], None] = lambda *_: None
        """Is told what commands ask of the receiver. A hint comes only when both time and place are good."""
        self.next_ns = LATEST_NS
        """When `divert` must be called, even if nothing has arrived."""
        self._can_be_aided = scenario.receiver.aided_start is not None
        self._powered, self._stuck, self._empty_ns = True, False, 0
        self._good_hints: set[str] = set()
        self._reported: dict[str, int] = {}

    def divert(self, arrived: list[Item], time_ns: int, state: str) -> list[Item]:
        """Write the fixes to the port, and return what goes over the direct link.

        A fix that was corrupted beyond reading never reaches the port.
        """
        if self.port.speed > 1 and time_ns >= self._empty_ns:
            self._let_line_catch_up()
        if self._powered != (state != "off"):
            self._powered = not self._powered
            self.port.set_powered(self._powered)
            self._good_hints.clear()
        for epoch in self._epochs.due(time_ns, state):
            self._send(epoch, time_ns)
        rest = []
        for item in arrived:
            message = codec.readable(item)
            if isinstance(message, Fix):
                self._send(self._epochs.measured(message, time_ns), time_ns)
            elif message:
                rest.append(item)
        self.next_ns = self._epochs.next_ns
        return arrived if self._direct else rest

    def _send(self, epoch: Epoch, time_ns: int) -> None:
        bits = self.port.send(epoch) * BITS_PER_BYTE
        self._empty_ns = max(self._empty_ns, time_ns) + bits * SECOND // self.port.baud

    def _let_line_catch_up(self) -> None:
        """A busy machine must slow the run, not make fixes late. A reader that stalls is waited for once."""
        deadline_s = time.monotonic() + (0 if self._stuck else PATIENCE_S)
        while not self.port.idle and time.monotonic() < deadline_s:
            time.sleep(GLANCE_S)
        self._stuck = not self.port.idle

    def poll(self, time_ns: int) -> list[Message]:
        """Delays of what has left the port, power commands that came in on it, and events."""
        messages, notes = self.port.poll(), []
        for message in messages:
            if isinstance(message, Power):
                message.time_ns = time_ns
        for action in self.port.take_actions():
            if isinstance(action, Note) and action.about_power:
                messages.append(
                    Event(time_ns=time_ns, name="power_save", severity="warning", text=action.text)
                )
            elif isinstance(action, Note):
                notes.append(("info", action.text))
            elif isinstance(action, Hint):
                notes += self._take_hint(action, time_ns)
            else:
                self._good_hints.clear()
                self.on_action(time_ns, action)
        if self._epochs.next_ns < self.next_ns:
            self._epochs.skip_to(time_ns)
        self.next_ns = self._epochs.next_ns
        for reason, count in self.port.dropped.items():
            if self._is_news(reason, count):
                notes.append(
                    ("warning", f"the serial port has dropped {words.count(count, 'output')}: {reason}")
                )
        return messages + [
            Event(time_ns=time_ns, name="serial", severity=level, text=text) for level, text in notes
        ]

    def _is_news(self, reason: str, count: int) -> bool:
        """Ever more rarely."""
        if is_news := count >= 2 * self._reported.get(reason, 0) + 1:
            self._reported[reason] = count
        return is_news

    def _take_hint(self, hint: Hint, time_ns: int) -> list[tuple[str, str]]:
        if hint.position_m:
            true_m = self._truth.states([min(max(time_ns, self._truth.start_ns), self._truth.end_ns)])[0, :3]
            angle = math.atan2(np.linalg.norm(np.cross(true_m, hint.position_m)), true_m @ hint.position_m)
            kind, off, limit, unit = "position", angle * WGS84_RADIUS_M / 1e3, HINT_WITHIN_M / 1e3, "km"
            off = off if any(hint.position_m) else WGS84_RADIUS_M / 1e3
        else:
            kind, off, limit, unit = "time", abs((hint.time_ns or 0) - time_ns) / SECOND, HINT_WITHIN_S, "s"
        was_aided = len(self._good_hints) == 2
        if off > limit:
            self._good_hints.discard(kind)
            return [
                ("warning", f"the approximate {kind} is {off:,.0f} {unit} off; over {limit:g} it is no aid")
            ]
        self._good_hints.add(kind)
        if was_aided or len(self._good_hints) < 2:
            return []
        self.on_action(time_ns, hint)
        lacking = "" if self._can_be_aided else ", which saves nothing without receiver.aided_start"
        return [("info", f"the receiver was given its time and position{lacking}")]

    def drain(self, lifetime: Lifetime) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while not (self.port.idle or lifetime.stopping) and time.monotonic() < deadline_s:
            time.sleep(GLANCE_S)

    def close(self) -> None:
        self.port.close()
