"""Sending the emulator's fixes through a serial port instead of the direct link."""

import json
import os
import time

import structlog

from protocols import codec
from protocols.lifetime import TETHER_VARIABLE, Lifetime
from protocols.messages import Event, Fix, Message, Power
from sim.harness.faults import Item
from sim.receiver.serial_port import SerialPort
from sim.scenario import Scenario

DRAIN_S = 1.0


class SerialOutlet:
    def __init__(self, scenario: Scenario, speed: float, allow_remote: bool) -> None:
        assert scenario.serial is not None
        self._port = SerialPort(scenario.serial, speed, allow_remote)
        self._period_ns = scenario.receiver.period_ns
        self._epoch, self._powered = -1, True
        self._reported: dict[str, int] = {}
        if os.environ.get(TETHER_VARIABLE):
            print(json.dumps({"action": "serial", "address": self._port.address}), flush=True)
        else:
            structlog.get_logger().warning(f"the receiver is on {self._port.address}")

    def divert(self, arrived: list[Item], time_ns: int, state: str) -> list[Item]:
        """Write the fixes to the port, and return the rest. A corrupted fix is lost."""
        if self._powered != (state != "off"):
            self._powered = not self._powered
            self._port.set_powered(self._powered)
        epoch = time_ns // self._period_ns
        if state == "acquiring" and epoch > self._epoch:
            self._port.send_no_fix(epoch * self._period_ns)
        self._epoch, rest = epoch, []
        for item in arrived:
            try:
                message = codec.decode(item) if isinstance(item, bytes) else item
            except codec.DecodeError:
                continue
            if isinstance(message, Fix):
                self._port.send_fix(message)
            else:
                rest.append(item)
        return rest

    def poll(self, time_ns: int) -> list[Message]:
        """Delays of what has left the port, power commands that came in on it, and events about drops."""
        messages = self._port.poll()
        for message in messages:
            if isinstance(message, Power):
                message.time_ns = time_ns
        for reason, count in self._port.dropped.items():
            if count >= 2 * self._reported.get(reason, 0) + 1:
                self._reported[reason] = count
                text = f"the serial port has dropped {count} outputs: {reason}"
                messages.append(Event(time_ns=time_ns, name="serial", severity="warning", text=text))
        return messages

    def drain(self, lifetime: Lifetime) -> None:
        deadline_s = time.monotonic() + DRAIN_S
        while not (self._port.idle or lifetime.stopping) and time.monotonic() < deadline_s:
            time.sleep(0.01)

    def close(self) -> None:
        self._port.close()
