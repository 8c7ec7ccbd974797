"""Parsers that share no code with ours read the live port."""

import json
import math
import os
import shutil
import socket
import subprocess
from contextlib import contextmanager, suppress

import pytest
from pynmeagps import ecef2llh
from receivers.receiver_bench import START_NS, Client, connect, gather, orbit_fix, until

from protocols import gpstime

GPSD = shutil.which("gpsd", path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")


@pytest.fixture(scope="module")
def edie():
    return pytest.importorskip("novatel_edie")


def edie_reads(edie, client, count):
    parser = edie.oem.Parser()
    parser.ignore_abbreviated_ascii_responses = False

    def take():
        parser.write(client.read())
        return [item for item in parser if not isinstance(item, edie.UnknownBytes)]

    return gather(take, count)


@pytest.mark.parametrize("where", ["pty", "tcp://127.0.0.1:0"])
@pytest.mark.parametrize("protocol", ["novatel-ascii", "novatel-binary"])
def test_novatel_edie_reads_the_right_values(edie, open_port, protocol, where):
    port = open_port(protocol=protocol, port=where)
    sent = [orbit_fix(n + 0.25, velocity_latency_s=0.15, position_sigma_m=(3, 4, 5)) for n in range(3)]
    with connect(port) as client:
        port.send_no_fix(START_NS)
        for fix in sent:
            port.send_fix(fix)
        acquiring, *logs = edie_reads(edie, client, 4)
    assert acquiring.get_field_values()[0] == edie.oem.enums.SolStatus.INSUFFICIENT_OBS
    for log, fix in zip(logs, sent, strict=True):
        values = log.to_dict()
        header = values.pop("header")
        assert log.name == "BESTXYZ"
        assert gpstime.from_week(header["week"], round(header["milliseconds"] * 1e6)) == fix.time_ns
        assert log.header.time_status == edie.TIME_STATUS.FINESTEERING
        position = [0, 16, *fix.position_m, *fix.position_sigma_m]
        velocity = [0, 8, *fix.velocity_mps, *fix.velocity_sigma_mps]
        fields = list(values.values())
        assert fields[:16] == pytest.approx(position + velocity, abs=1e-4)
        assert fields[17:22] == pytest.approx([0.15, 0, 0, 9, 9])


def test_novatel_edie_commands_the_port_and_understands_its_answers(edie, open_port):
    port = open_port()
    command = edie.oem.Commander().encode(
        b"LOG THISPORT BESTXYZB ONTIME 1 0 NOHOLD", edie.ENCODE_FORMAT.ASCII
    )
    with connect(port) as client:
        client.write(command + command.replace(b"ONTIME", b"ONTIMF") + b"UNLOG BESTXYZA\r\n")
        answers = edie_reads(edie, client, 3)
        port.send_fix(orbit_fix())
        (log,) = edie_reads(edie, client, 1)
    assert [answer.response_string for answer in answers] == ["OK", "Invalid Checksum", "OK"]
    assert log.header.message_type.format == edie.MESSAGE_FORMAT.BINARY


@contextmanager
def gpsd_reports(device, read_only=True):
    """Starts a gpsd of our own on a free loopback port; yields a function that takes its new fixes."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    command = [GPSD, "-N", "-n", *["-b"] * read_only, "-S", str(address[1]), device]
    pending = bytearray()

    def join():
        with suppress(ConnectionRefusedError):
            return socket.create_connection(address)

    def take():
        pending.extend(Client(connection.fileno()).read())
        *lines, pending[:] = bytes(pending).split(b"\n")
        return [json.loads(line) for line in lines]

    # gpsd leaves shared memory behind, and by default publishes in that of the system's own gpsd.
    if (
        shutil.which("unshare")
        and subprocess.run(["unshare", "-i", "true"], capture_output=True).returncode == 0
    ):
        command = ["unshare", "-i", *command]
    with subprocess.Popen(command, env=os.environ | {"GPSD_SHM_KEY": "0x4e415653"}) as gpsd:
        try:
            with until(join) as connection:
                connection.sendall(b'?WATCH={"enable":true,"json":true}\n')
                until(lambda: any(report["class"] == "WATCH" for report in take()))
                yield lambda kind="TPV": [report for report in take() if kind in (None, report["class"])]
        finally:
            gpsd.terminate()


@pytest.mark.skipif(not GPSD, reason="gpsd is not installed")
@pytest.mark.parametrize("protocol", ["ubx", "nmea"])
def test_gpsd_reads_the_right_values_at_orbital_height_and_speed(open_port, protocol):
    port, reports, sent = open_port(speed=10, protocol=protocol), {}, {}

    def step():
        if port.idle:
            fix = orbit_fix(len(sent))
            sent[gpstime.iso(fix.time_ns, "UTC", 3) + "Z"] = fix
            port.send_fix(fix)
        reports.update({report.get("time"): report for report in take()})
        return len(reports) >= 6

    with gpsd_reports(port.address) as take:
        until(step)
    for time in list(reports)[2:]:  # it takes some epochs to learn where one ends
        report, fix = reports[time], sent[time]
        latitude, longitude, height_m = ecef2llh(*fix.position_m)
        up = ecef2llh(*(r + v * 1e-3 for r, v in zip(fix.position_m, fix.velocity_mps, strict=True)))
        climb_mps = (up[2] - height_m) / 1e-3
        assert report["mode"] == 3
        assert (report["lat"], report["lon"]) == pytest.approx((latitude, longitude), abs=1e-7)
        assert report["altHAE"] == pytest.approx(height_m, abs=0.01)
        assert math.hypot(report["speed"], climb_mps) == pytest.approx(
            math.hypot(*fix.velocity_mps), abs=0.02
        )
        if protocol == "ubx":
            ecef = [report[f"ecef{axis}"] for axis in ("x", "y", "z", "vx", "vy", "vz")]
            assert ecef == pytest.approx(fix.position_m + fix.velocity_mps, abs=0.006)
