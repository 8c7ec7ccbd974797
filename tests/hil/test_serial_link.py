"""The emulator as a receiver: into the flight service, and into a user's own program."""

import json
import re

import numpy as np
import pytest
import serial
from helpers import errors_m, fly, sets, summary_of, wait_for
from hil.rig import await_status

from protocols.receivers.stream import Decoder
from sim.analysis.from_recording import load_run

# Fast runs magnify every pause of a busy machine, so no fix is too old here.
FLIGHT = {"duration": 240, "receiver__preset": "ideal", "filter__max_age": 600}


def settled_rms_m(data):
    """Without the first solutions, whose large errors would decide so short a run."""
    seconds, errors = errors_m(data)
    return np.sqrt(np.mean(errors[seconds >= 30] ** 2))


@pytest.mark.parametrize(
    ("protocol", "port", "least_bytes"),
    [
        ("novatel-ascii", "pty", 250),
        ("novatel-binary", "tcp://127.0.0.1:0", 144),
        ("ubx", "pty", 218),
        ("nmea", "pty", 180),
    ],
)
def test_9600_baud_is_as_accurate_as_the_direct_link(tmp_path, protocol, port, least_bytes):
    velocity = protocol != "nmea"  # which carries none
    direct = fly("cubesat", **FLIGHT, receiver__velocity=velocity)
    settings = sets(**FLIGHT, serial__protocol=protocol, serial__port=port, serial__baud=9600, budget="")
    settings += sets(receiver__velocity=str(velocity).lower())
    summary = summary_of("run", "--speed", 200, "--out", tmp_path, *settings)
    assert settled_rms_m(load_run(tmp_path)) == pytest.approx(settled_rms_m(direct), rel=0.1)
    assert summary["fixes"]["accepted"] > 0.9 * len(direct.innovations)
    assert summary["fixes"]["rejected"] == 0
    assert summary["timing"]["serial_delay_s"]["p50"] >= least_bytes * 10 / 9600


class Reader:
    """A user's program on the port."""

    def __init__(self, address):
        self.port, self._decoder = serial.Serial(address, timeout=0.05), Decoder()

    def fixes(self):
        return self._decoder.feed(self.port.read(4096))


def test_a_users_program_reads_the_port_and_switches_the_receiver(rig):
    settings = sets(serial__protocol="ubx", serial__direct="true", receiver__preset="ideal", schedule="")
    run = rig.navsim("run", "--speed", 20, "--duration", "2h", "--out", "run", "--json", *settings)
    run.says("the receiver is on")
    reader = Reader(re.search(r"the receiver is on (\S+)", run.log)[1])
    rig.callback(reader.port.close)
    rig.ground = (rig.folder / "run" / ".state" / "ground.address").read_text()
    operator = rig.operator()

    def state():
        reader.fixes()
        status = operator.status(0.1)
        return status and (status.receiver, status.mode)

    wait_for(reader.fixes)
    wait_for(lambda: state() == ("tracking", "tracking"))
    reader.port.write(b"POWER OFF\r\n")
    wait_for(lambda: state() == ("off", "coasting"))
    reader.port.reset_input_buffer()
    assert reader.port.read(4096) == b""
    reader.port.write(b"POWER ON\r\n")
    wait_for(reader.fixes)
    wait_for(lambda: state() == ("tracking", "tracking"))
    run.popen.terminate()
    summary = json.loads(run.finish(status=1))
    assert "not flown" in summary["budget"]["checks"][0]["reason"]
    power = summary["power"]
    assert power["starts"] == 2
    assert power["on_fraction"] < 1


def test_the_flight_service_finds_the_port_of_a_restarted_emulator(rig):
    kill = '[{kind = "kill", process = "gps", at = 10}]'
    settings = sets(serial__protocol="ubx", receiver__preset="ideal", schedule="", faults=kill)
    run = rig.navsim("run", "--speed", 20, "--duration", "2h", "--out", "run", *settings)
    run.says("the receiver is back")
    rig.ground = (rig.folder / "run" / ".state" / "ground.address").read_text()
    await_status(rig.operator(), lambda status: status.recorded.get("innovation", 0) > 20)
    run.popen.terminate()
    run.finish(status=1)  # most of the budget's time was not flown
    data = load_run(rig.folder / "run")
    assert data.innovations["time_ns"].max() > data.start_ns + 20e9
