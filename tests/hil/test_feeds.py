"""The live feed of a run, read by a subscriber and by a parser that knows only our XTCE."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import space_packet_parser
import zmq
from helpers import navsim as command
from helpers import sets

import navsim
from protocols import links, space_packets
from protocols.messages import Event, Health, Solution
from sim.ground.export import messages

PLAIN = {"receiver__preset": "ideal", "schedule": "", "budget": ""}


@pytest.fixture
def udp():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(60)
        yield listener


def test_both_feeds_carry_the_recordings_values(rig, udp):
    links.make_keys(keys := rig.folder / "keys")
    feeds = sets(**PLAIN, feed__zmq=rig.gps, feed__ccsds=f"udp://127.0.0.1:{udp.getsockname()[1]}")
    heard, stranger = (
        navsim.subscribe(rig.gps, keys=keys, timeout_s=120),
        navsim.subscribe(rig.gps, timeout_s=0.2),
    )
    run = rig.navsim("run", "--paused", "--duration", "40s", "--out", "run", "--keys", keys, *feeds)
    with navsim.LiveRun(folder := rig.folder / "run", keys=keys) as live:
        live.resume()
    heard = list(heard)
    run.finish()
    with pytest.raises(TimeoutError):
        next(stranger)
    recorded = {model: list(messages(folder, model)) for model in (Solution, Health, Event)}
    for model, wanted in recorded.items():
        assert [one for one in heard if isinstance(one, model)][-30:] == wanted[-30:]

    command("export", folder, "--format", "xtce", "--to", rig.folder / "navsim.xml")
    definition = space_packet_parser.load_xtce(rig.folder / "navsim.xml")
    packets = [definition.parse_bytes(udp.recv(2000)) for _ in range(sum(map(len, recorded.values())))]
    solutions, healths, events = (
        [one for one in packets if one["ccsds_apid"] == apid] for apid in (100, 101, 102)
    )
    assert len(solutions) > 30
    for count, (packet, solution) in enumerate(zip(solutions, recorded[Solution], strict=True)):
        values = [value for name, value in packet.items() if name.startswith("solution_")]
        assert values == [*solution.position_m, *solution.velocity_mps, *solution.covariance, solution.mode]
        assert (packet["gps_time_ns"], packet["gps_seconds"]) == (solution.time_ns, solution.time_ns // 10**9)
        assert (packet["ccsds_sequence_count"], packet["ccsds_secondary_header"]) == (count, 1)
        assert packet["solution_covariance_vx_y"] == solution.covariance[7]
    assert [one["health_filter_ns"] for one in healths] == [one.filter_ns for one in recorded[Health]]
    assert [(one["event_text"], one["event_severity"]) for one in events] == [
        (one.text, one.severity) for one in recorded[Event]
    ]


def test_a_subscriber_that_never_reads_holds_nothing_up(rig):
    scenario = navsim.load_scenario("cubesat", {"duration": "4h", "feed.zmq": rig.gps})
    with zmq.Context() as context, context.socket(zmq.SUB) as stalled, ThreadPoolExecutor(1) as pool:
        stalled.rcvhwm, stalled.rcvbuf, stalled.linger = 1, 1024, 0
        stalled.subscribe(b"")
        stalled.connect(rig.gps)
        events = pool.submit(list, navsim.subscribe(rig.gps, "event", timeout_s=120))
        summary = navsim.run(scenario, rig.folder / "run", in_process=True)
        assert stalled.poll(0)
        assert {one.type for one in events.result()} == {"event"}
    assert (summary["timing"]["cycles"], summary["messages"]["lost"]) == (14_400, 0)


@pytest.mark.parametrize("in_process", [False, True])
@pytest.mark.parametrize(
    ("key", "address", "remedy"),
    [
        ("zmq", "tcp://0.0.0.0:5610", "--allow-remote"),
        ("ccsds", "udp://192.0.2.1:10015", "--allow-remote"),
        ("ccsds", "tcp://127.0.0.1:10015", "write it like udp://"),
    ],
)
def test_a_feed_to_other_hosts_needs_consent(tmp_path, key, address, remedy, in_process):
    with pytest.raises(navsim.InputError, match=remedy):
        navsim.run(
            navsim.load_scenario("cubesat", {"duration": 60, f"feed.{key}": address}),
            tmp_path,
            in_process=in_process,
        )


def test_a_long_text_and_a_huge_count_keep_the_packets_size():
    usual = space_packets.encode(Event(time_ns=0, name="a"), 0)
    long = space_packets.encode(Event(time_ns=0, name="\u00e9" * 99, text="x" * 1000), 2**14)
    assert (len(long), long[:6], long[-2:]) == (len(usual), usual[:6], b"x\0")
    assert space_packets.encode(Health(time_ns=0, mode="tracking", misses=2**40), 0)[-9:-5] == b"\xff" * 4
