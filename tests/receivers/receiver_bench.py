"""Fixes and helpers shared by the receiver tests."""

import math
import os
import select
import socket
import time
from contextlib import contextmanager

from protocols import gpstime
from protocols.address import tcp_address
from protocols.messages import Fix
from protocols.receivers.framing import nmea_checksum
from protocols.receivers.stream import Decoder

START_NS = gpstime.parse("2024-03-01T12:00:00", "UTC")
PATIENCE_S = 20


def orbit_fix(second=0, **changes):
    """A fix on an inclined circle about 500 km up."""
    radius_m, rate = 6_878_000.0, 1.1068e-3
    cos, sin = math.cos(0.7 + rate * second), math.sin(0.7 + rate * second)
    values = {
        "time_ns": START_NS + gpstime.ns(second),
        "position_m": tuple(radius_m * x for x in (cos, -0.6 * sin, -0.8 * sin)),
        "velocity_mps": tuple(radius_m * rate * x for x in (-sin, -0.6 * cos, -0.8 * cos)),
        "position_sigma_m": (4.0, 4.0, 4.0),
        "velocity_sigma_mps": (0.05, 0.05, 0.05),
        "satellites": 9,
    }
    return Fix(**values | changes)


def decode(data, **options):
    decoder = Decoder(**options)
    return decoder.feed(data) + decoder.finish()


def sentence(body):
    return f"${body}*{nmea_checksum(body.encode()):02X}\r\n".encode()


def until(condition):
    """The first true value of `condition`."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.002)
    return value


def gather(take, count):
    items = []
    until(lambda: items.extend(take()) or len(items) >= count)
    return items


class Client:
    """A user's program at the other end of a port."""

    def __init__(self, descriptor):
        self.descriptor = descriptor

    def write(self, data):
        os.write(self.descriptor, data)

    def read(self):
        return os.read(self.descriptor, 65536) if select.select([self.descriptor], [], [], 0)[0] else b""

    def read_until(self, end):
        data = bytearray()
        until(lambda: data.extend(self.read()) or data.endswith(end))
        return bytes(data)


@contextmanager
def connect(port):
    address = tcp_address(port.address)
    if address:
        descriptor = socket.create_connection(address).detach()
    else:
        descriptor = os.open(port.address, os.O_RDWR | os.O_NOCTTY)
    try:
        until(lambda: port.attached)
        yield Client(descriptor)
    finally:
        os.close(descriptor)
