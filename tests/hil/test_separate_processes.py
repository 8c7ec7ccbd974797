"""The three processes started by hand, and an operator beside them."""

import contextlib
import json
import time

import pytest
import zmq
from helpers import navsim, sets
from hil.rig import await_status

from protocols import codec, gpstime, links
from protocols.messages import Hello
from sim.ground import recording

IDEAL = sets(receiver__preset="ideal", schedule="", budget="")


def test_a_logger_that_starts_late_records_every_stream_from_its_start(rig):
    gps = rig.navsim("gps", "--bind", rig.gps, "--ground", rig.ground, "--duration", 60, *IDEAL)
    nav = rig.navsvc("--gps", rig.gps, "--ground", rig.ground, "-v")
    gps.says("waiting for the logger")
    nav.says("ready")
    time.sleep(2)  # the lateness itself
    ground = rig.navsim("ground", "--bind", rig.ground, "--out", "run", "--json")
    summary = ground.summary()
    gps.finish()
    nav.finish()
    first = {}
    for entry in recording.read(rig.folder / "run"):
        if entry.role:
            first.setdefault(entry.kind, entry.seq)
    assert first.keys() >= {"fix", "truth", "solution", "health"}
    assert set(first.values()) == {0}
    assert (summary["timing"]["cycles"], summary["messages"]["lost"]) == (60, 0)


def test_an_operators_commands_are_acknowledged_or_refused_with_a_reason(rig):
    run = rig.navsim("run", "--speed", 10, "--duration", "2h", "--out", "run", *IDEAL)
    run.says("tracking")
    rig.ground = (rig.folder / "run" / ".state" / "ground.address").read_text()
    now_ns = await_status(rig.operator(), lambda status: status.mode == "tracking").time_ns
    now, later = (f"{gpstime.iso(now_ns + ahead_ns)} GPS" for ahead_ns in (0, 3 * gpstime.HOUR))

    def order(*words):
        return rig.navsim("command", "run", *words, "--json")

    upload = ("upload-state", "--time", now, "--velocity-mps", 0, 0, 7500, "--position-m")
    burn = order("announce-burn", "--time", later, "--delta-v-mps", 0, -0.1, 0)
    in_km = order(*upload, 7000, 0, 0)
    assert burn.summary()["accepted"]
    assert "not an Earth orbit" in json.loads(in_km.finish(status=2))["reason"]
    assert [each.summary()["accepted"] for each in (order(*upload, 7e6, 0, 0), order("reset"))] == [True] * 2
    run.popen.terminate()
    run.finish()


@pytest.mark.parametrize("process", ["gps", "ground"])
def test_listening_beyond_loopback_needs_keys_or_consent(rig, process):
    refused = rig.navsim(process, "--bind", rig.gps.replace("127.0.0.1", "0.0.0.0"))
    refused.finish(status=2)
    assert "--keys" in refused.log
    assert "--allow-remote" in refused.log


def test_a_client_without_the_key_gets_nothing(rig):
    keys, other = rig.folder / "keys", rig.folder / "other"
    navsim("keys", keys)
    links.make_keys(other)
    (other / "server.key").write_bytes((keys / "server.key").read_bytes())
    rig.navsim("ground", "--bind", rig.ground, "--keys", keys).says("listening")
    strangers = [
        rig.enter_context(
            contextlib.closing(links.connect(zmq.Context.instance(), rig.ground, "nav", security))
        )
        for security in (links.Security(), links.Security(other))
    ]
    for stranger in strangers:
        links.send(stranger, [codec.encode(Hello(role="nav", boot_id="stranger"))])
    operator = rig.operator(keys)
    for _ in range(20):  # time enough for an answer, measured in answers to the key's holder
        await_status(operator, lambda status: True)
    assert [links.receive(stranger) for stranger in strangers] == [[], []]
