import socket
import time

import pytest
from receivers.receiver_bench import decode, gather, orbit_fix, until

from navsvc.receiver_link import MAX_QUEUED_FIXES, ReceiverLink
from protocols.errors import InputError
from protocols.receivers.stream import PROTOCOLS, encode_fix


@pytest.fixture
def open_link():
    links = []
    yield lambda address: links.append(ReceiverLink(address)) or links[-1]
    for link in links:
        link.close()


@pytest.fixture
def server():
    """A bound socket that refuses connections until it is told to listen."""
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(20)
        yield server


def address_of(server):
    return f"tcp://127.0.0.1:{server.getsockname()[1]}"


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_fixes_cross_a_pseudo_terminal_stamped_with_their_arrival(open_port, open_link, protocol):
    port = open_port(protocol=protocol)
    link = open_link(port.address)
    until(lambda: link.connected and port.attached)
    start_ns, sent = time.perf_counter_ns(), [orbit_fix(second) for second in range(5)]
    for fix in sent:
        port.send_fix(fix)
    fixes = gather(link.take, 5)
    assert all(start_ns < fix.sent_ns < time.perf_counter_ns() for fix in fixes)
    expected = decode(b"".join(encode_fix(protocol, fix) for fix in sent))
    assert [fix.model_copy(update={"sent_ns": 0}) for fix in fixes] == expected
    assert link.take_skipped() == {}
    link.close()
    until(lambda: not port.attached)


def test_a_device_absent_at_the_start_and_then_unplugged_is_found_each_time(open_port, open_link, tmp_path):
    link = open_link(str(tmp_path / "gps"))
    for second in range(2):
        until(lambda: "No such file" in link.problem and not link.connected)
        port = open_port(link=tmp_path / "gps")
        until(lambda port=port: link.connected and port.attached)
        port.send_fix(orbit_fix(second))
        assert [fix.time_ns for fix in gather(link.take, 1)] == [orbit_fix(second).time_ns]
        assert link.problem == ""
        port.close()


def test_a_server_that_starts_late_and_hangs_up_within_a_frame_is_rejoined(open_link, server):
    link = open_link(address_of(server))
    assert "refused" in until(lambda: link.problem)
    server.listen()
    with server.accept()[0] as connection:
        connection.sendall(encode_fix("ubx", orbit_fix(0))[:20])
    with server.accept()[0] as connection:
        connection.sendall(encode_fix("ubx", orbit_fix(1)))
        assert [fix.time_ns for fix in gather(link.take, 1)] == [orbit_fix(1).time_ns]
    assert list(link.take_skipped()) == ["noise_bytes"]
    assert link.take_skipped() == {}


def test_fixes_not_taken_give_way_to_newer_ones_and_are_counted(open_link, server):
    server.listen()
    link, count = open_link(address_of(server)), MAX_QUEUED_FIXES + 10
    with server.accept()[0] as connection:
        connection.sendall(b"".join(encode_fix("novatel-binary", orbit_fix(n)) for n in range(count)))
    with server.accept()[0]:  # it has read to the end and come back
        assert [fix.time_ns for fix in link.take()] == [orbit_fix(n).time_ns for n in range(10, count)]
        assert link.take_skipped() == {"overflow": 10}


@pytest.mark.parametrize(
    "address",
    [
        "",
        "a\0b",
        "tcp://:1",
        "tcp://127.0.0.1",
        "tcp://127.0.0.1:0",
        "tcp://127.0.0.1:99999",
        "udp://127.0.0.1:1",
    ],
)
def test_a_malformed_address_is_refused_at_once(address):
    with pytest.raises(InputError, match=r"tcp://HOST:PORT|give the port"):
        ReceiverLink(address)
