import pytest

from sim.receiver.serial_port import SerialPort
from sim.scenario.serial import SerialSettings


@pytest.fixture
def open_port():
    """Makes emulator ports, and closes them after the test."""
    ports = []

    def make(speed=100.0, **settings):
        ports.append(SerialPort(SerialSettings(**settings), speed))
        return ports[-1]

    yield make
    for port in ports:
        port.close()
