"""The flight service on another host: two network namespaces of the test's own, joined by a cable."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest
from helpers import NAVSIM, sets, wait_for
from hil.rig import NAVSVC

from protocols import links
from sim.ground import recording

BENCH, BOARD = "192.0.2.1", "192.0.2.2"
OTHER_CLOCK = ["unshare", "--time", "--monotonic", "1000", "--fork"]


class Host:
    """A network namespace, which lasts as long as the process that holds it."""

    def __init__(self, rig):
        self._rig = rig
        self.pid = rig.start("unshare", "--net", "sleep", 600).popen.pid
        own = Path("/proc/self/ns/net").readlink()
        wait_for(lambda: Path(f"/proc/{self.pid}/ns/net").readlink() != own)
        self._inside = ["nsenter", "--target", str(self.pid), "--net"]

    def run(self, line):
        return subprocess.run([*self._inside, *line.split()], check=True, capture_output=True).stdout

    def connections(self):
        return len(self.run("ss --no-header --tcp state established").splitlines())

    def start(self, *words):
        return self._rig.start(*self._inside, *words)


@pytest.fixture
def hosts(rig):
    trial = [*OTHER_CLOCK, "--net", "ip", "link", "add", "type", "veth"]
    if not all(map(shutil.which, ("unshare", "nsenter", "ip", "ss"))) or subprocess.run(trial).returncode:
        pytest.skip("needs iproute2, and the right to create network and time namespaces")
    bench, board = Host(rig), Host(rig)
    bench.run(f"ip link add cable type veth peer name cable netns {board.pid}")
    for host, address in ((bench, BENCH), (board, BOARD)):
        for line in (f"address add {address}/24 dev cable", "link set cable up", "link set lo up"):
            host.run(f"ip {line}")
    return bench, board


def test_the_service_coasts_through_a_cut_link_and_every_message_is_accounted_for(rig, hosts):
    bench, board = hosts
    links.make_keys(rig.folder / "keys")
    keys, at_gps, at_ground = ("--keys", "keys"), f"tcp://{BENCH}:5601", f"tcp://{BENCH}:5602"
    nav = board.start(*NAVSVC, "--gps", at_gps, "--ground", at_ground, *keys, "-v")
    ground = bench.start(*NAVSIM, "ground", "--bind", at_ground, "--out", "run", *keys)
    settings = sets(receiver__preset="ideal", receiver__rate_hz=5, filter__rate_hz=5, schedule="", budget="")
    flight = ("gps", "--bind", at_gps, "--ground", at_ground, "--speed", 1, "--duration", "20min")
    gps = bench.start(*OTHER_CLOCK, *NAVSIM, *flight, *settings, *keys)

    def mode():
        return re.findall(r" to (\w+) .*name=mode", nav.log)[-1]

    nav.says("initialising to tracking")
    wait_for(lambda: any(entry.kind == "solution" for entry in recording.read(rig.folder / "run")))
    bench.run("ip link set cable down")
    wait_for(lambda: board.connections() == 0 and mode() == "coasting")
    bench.run("ip link set cable up")
    wait_for(lambda: board.connections() == 2 and mode() == "tracking")
    psutil.Process(gps.popen.pid).children()[0].terminate()
    table = ground.finish()
    gps.finish()
    nav.finish()

    summary = json.loads((rig.folder / "run" / "summary.json").read_text())
    entries = [entry for entry in recording.read(rig.folder / "run") if entry.role]
    highest = {(entry.role, entry.kind): entry.seq for entry in entries}
    messages = summary["messages"]
    assert messages["recorded"] == len(entries)
    assert messages["recorded"] + messages["lost"] == sum(seq + 1 for seq in highest.values())
    assert messages["lost"] > 0
    assert all(topic.startswith("/nav/") for topic in messages["lost_by_topic"])
    assert summary["position_error_m"]["max"] < 100
    assert "latency_us" not in summary["timing"]  # the emulator had a clock of its own
    assert "unknown" in next(line for line in table.splitlines() if line.startswith("Latency"))
