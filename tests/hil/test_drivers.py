"""Flight drivers' start-up sequences, byte for byte, against a running bench."""

import json
import math
import re
from itertools import pairwise

import pytest
import serial
from helpers import sets, wait_for
from pynmeagps import llh2ecef
from receivers import drivers
from receivers.drivers import novatel_logs, parsed
from receivers.test_independent_readers import GPSD, gpsd_reports

import navsim

OK = b"<OK\r\n[COM1]"


class Bench:
    """A run with a receiver model, and a driver's end of its port."""

    def __init__(self, rig, model, speed=10, opened=True, flags=(), **settings):
        settings = sets(
            **{"serial__model": model, "receiver__preset": "ideal", "schedule": "", "budget": ""} | settings
        )
        self.process = rig.navsim(
            "run", "--speed", speed, "--duration", "2h", "--out", "run", "--json", *flags, *settings
        )
        self.folder = rig.folder / "run"
        self.live = rig.enter_context(navsim.LiveRun(self.folder))
        self.address = self.live.status().port
        if opened:
            self.port = rig.enter_context(serial.Serial(self.address, timeout=0.02))

    def ask(self, command, is_complete):
        """What comes after a command, once that is enough."""
        data = bytearray()
        self.port.write(command)
        wait_for(lambda: data.extend(self.port.read(4096)) or is_complete(bytes(data)), 30)
        return bytes(data)

    def listen(self, seconds):
        """What comes in so much simulated time."""
        end_ns = self.live.status().time_ns + seconds * 10**9
        return self.ask(b"", lambda _: self.live.status().time_ns >= end_ns)

    def await_state(self, state):
        wait_for(lambda: self.port.read(4096) is None or self.live.status().receiver == state)

    def finish(self):
        self.process.popen.terminate()
        return json.loads(self.process.finish()), navsim.load_run(self.folder)


def named(data, identity):
    return [one for one in parsed(data) if one.identity == identity]


def test_px4_starts_the_ublox_in_both_of_its_ways_and_can_power_it_down(rig):
    bench = Bench(rig, "ublox", receiver__hot_start=2)
    for sequence, period_ms in ((drivers.PX4, 125), (drivers.PX4_BEFORE_VALSET, 200)):
        assert bench.ask(b"", lambda data: named(data, "GPGGA"))
        for command in sequence:
            answer = "MON-VER" if command == drivers.MON_VER else "ACK-ACK"
            assert not named(bench.ask(command, lambda data, answer=answer: named(data, answer)), "ACK-NAK")
        data = bench.ask(b"", lambda data: sum(one.fixType == 3 for one in named(data, "NAV-PVT")) > 24)
        fixes = named(data, "NAV-PVT")[-20:]
        assert [one.iTOW - fixes[0].iTOW for one in fixes] == list(range(0, 20 * period_ms, period_ms))
        assert all(
            one.gnssFixOk and one.numSV >= 4 and 1 < one.pDOP < 10 and 5e8 < one.height < 6e8 for one in fixes
        )
        assert 0.5 < named(data, "NAV-DOP")[-1].hDOP < 5
        assert not named(data[len(data) // 2 :], "GPGGA")
        bench.port.write(drivers.power_down(20_000, on_input=0))
        bench.await_state("off")
        bench.port.reset_input_buffer()
    bench.await_state("tracking")
    summary, _ = bench.finish()
    assert summary["power"]["starts"] == 3
    assert summary["duration_s"] * (1 - summary["power"]["on_fraction"]) == pytest.approx(40, abs=1e-3)


def test_ardupilot_and_cts_sat_1_start_the_oem7_and_a_forgetful_driver_gets_nothing(rig):
    bench = Bench(rig, "oem7")
    for command, name in zip(drivers.CTS_SAT_1, ("VERSION", "TIME", "BESTXYZ"), strict=True):
        data = bench.ask(command, novatel_logs)
        assert OK in data
        assert [log.name for log in novatel_logs(data)] == [name]
    assert novatel_logs(data)[0].get_field_values()[21] >= 4

    def start():
        data = b"".join(bench.ask(command, lambda data: OK in data) for command in drivers.ARDUPILOT)
        logs = novatel_logs(data + bench.listen(6))
        return [
            [log.to_dict() for log in logs if log.name == name] for name in ("BESTPOS", "BESTVEL", "PSRDOP")
        ]

    def cycle_power():
        bench.port.write(b"POWER OFF\r\n")
        bench.await_state("off")
        bench.port.reset_input_buffer()
        assert bench.ask(b"POWER ON\r\n", lambda data: b"[COM1]" in data).startswith(b"\r\n[COM1]")
        return bench.listen(6)

    places, motions, dops = start()
    steps_ms = {b["header"]["milliseconds"] - a["header"]["milliseconds"] for a, b in pairwise(places)}
    assert (steps_ms, len(places) > 20) == ({200}, True)
    assert all(one["solution_status"] == 0 and one["num_soln_svs"] >= 4 for one in places)
    assert 7400 < motions[-1]["horizontal_speed"] < 7800
    assert len(dops[-1]["sats"]) >= 4
    assert cycle_power() == b""
    assert start()[0]
    bench.ask(b"saveconfig\r\n", lambda data: OK in data)
    assert "BESTPOS" in [log.name for log in novatel_logs(cycle_power())]
    _, data = bench.finish()
    for one in places[-5:]:
        time_ns = navsim.gpstime.from_week(
            one["header"]["week"], round(one["header"]["milliseconds"]) * 10**6
        )
        solution = data.solutions[abs(data.solutions["time_ns"] - time_ns).argmin()]
        true = solution["state"] - solution["error"]
        true_m = true[:3] + true[3:] * (time_ns - solution["time_ns"]) / 1e9
        assert math.dist(llh2ecef(one["latitude"], one["longitude"], one["orthometric_height"]), true_m) < 60


def test_only_a_good_time_and_position_aid_the_start(rig):
    starts = {"receiver__cold_start": 3000, "receiver__aided_start": 5, "receiver__start_spread": 0}
    bench = Bench(rig, "oem7", **starts)
    bench.live.pause()
    time = b"setapproxtime 2303 432018\r\n"
    for command in (time, b"setapproxpos 40 10 550000\r\n"):
        bench.ask(command, lambda data: OK in data)
    warning = wait_for(lambda: [one.text for one in bench.live.status().events if "no aid" in one.text])
    assert re.search(r"position is [\d,]+ km off", warning[-1])
    bench.live.step(7)
    assert bench.live.status().receiver == "acquiring"
    bench.ask(b"setapproxpos 0.8 -159.1 550000\r\n", lambda data: OK in data)
    wait_for(lambda: any("was given" in one.text for one in bench.live.status().events))
    bench.live.step(7)
    wait_for(lambda: bench.live.status().receiver == "tracking", 10)


def test_a_log_that_is_asked_for_before_the_first_cycle_is_sent(rig):
    bench = Bench(rig, "oem7", flags=["--paused"])
    bench.ask(b"log bestposb ontime 1\r\n", lambda data: OK in data)
    bench.live.resume()
    assert b"[COM1]" not in bench.ask(b"", novatel_logs)


@pytest.mark.skipif(not GPSD, reason="gpsd is not installed")
def test_gpsd_identifies_and_configures_the_ublox(rig):
    bench = Bench(rig, "ublox", speed=5, opened=False)
    reports = []
    with gpsd_reports(str((rig.folder / bench.address).resolve()), read_only=False) as take:
        wait_for(
            lambda: (
                reports.extend(take(None)) or sum("ecefx" in one and one["mode"] == 3 for one in reports) > 3
            ),
            60,
        )
    devices = [one for one in reports if one["class"] == "DEVICE" and "subtype" in one]
    assert devices[-1]["driver"] == "u-blox"
    assert "NEO-M9N" in devices[-1]["subtype1"]
    assert 5e5 < [one for one in reports if "altHAE" in one][-1]["altHAE"] < 6e5
