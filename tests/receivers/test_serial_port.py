import os
import time

import pytest
from receivers.receiver_bench import START_NS, Client, connect, decode, gather, orbit_fix, until

from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.messages import Power
from protocols.receivers.stream import encode_fix, encode_no_fix
from protocols.settings import validate
from sim.receiver.serial_commands import CommandInterpreter
from sim.receiver.serial_port import SerialPort
from sim.scenario.serial import SerialSettings

TCP = "tcp://127.0.0.1:0"
OK = b"<OK\r\n[COM1]"
both_lines = pytest.mark.parametrize("where", ["pty", TCP])


def ascii_log(second):
    return encode_fix("novatel-ascii", orbit_fix(second))


def told(*lines):
    commands = CommandInterpreter("novatel-ascii")
    assert commands.hear("\r\n".join([*lines, ""]).encode(), True).answers == [OK] * len(lines)
    return commands


@both_lines
def test_bytes_leave_no_faster_than_the_baud_rate_and_the_delay_is_reported(open_port, where):
    port = open_port(speed=5, port=where)
    expected = encode_no_fix("novatel-ascii", START_NS - SECOND) + ascii_log(0)
    with connect(port) as client:
        start_s = time.monotonic()
        port.send_no_fix(START_NS - SECOND)
        port.send_fix(orbit_fix())
        assert client.read_until(ascii_log(0)) == expected
        assert time.monotonic() - start_s >= len(expected) / 960 / 5
    (output,) = gather(port.poll, 1)
    assert (output.time_ns, output.size_bytes) == (START_NS, len(ascii_log(0)))
    assert output.delay_s >= output.size_bytes / 960


@both_lines
def test_it_is_silent_while_off_yet_hears_the_power_line(open_port, where):
    port = open_port(port=where)
    with connect(port) as client:
        port.set_powered(False)
        port.send_fix(orbit_fix(0))
        client.write(b"UNLOGALL\r\n\xff\x00power on aided\r\nPOWER OFF\n")
        assert gather(port.poll, 2) == [Power(time_ns=0, on=True, aided=True), Power(time_ns=0, on=False)]
        port.set_powered(True)
        port.send_fix(orbit_fix(1))
        assert client.read_until(ascii_log(1)) == ascii_log(1)


def test_a_program_changes_the_log_and_asks_for_the_current_fix(open_port):
    port = open_port()
    binary = encode_fix("novatel-binary", orbit_fix())
    with connect(port) as client:
        client.write(b"unlogall\r\nlog bestxyzb ontime 1\r\n")
        client.read_until(OK + OK)
        port.send_fix(orbit_fix())
        assert client.read_until(binary) == binary
        client.write(b"LOG COM1 BESTXYZA ONCE\r")
        assert client.read_until(ascii_log(0)) == OK + ascii_log(0)


@both_lines
def test_with_nobody_there_fixes_are_counted_and_a_later_reader_gets_no_stale_ones(open_port, where):
    port = open_port(port=where)
    port.send_fix(orbit_fix(0))
    assert until(lambda: port.dropped) == {"no_reader": 1}
    with connect(port) as client:
        port.send_fix(orbit_fix(1))
        assert client.read_until(ascii_log(1)) == ascii_log(1)


def test_too_low_a_baud_rate_drops_whole_epochs_and_counts_them(open_port):
    port = open_port(speed=1, baud=50)
    with connect(port):
        for second in range(50):
            port.send_fix(orbit_fix(second))
        port.set_powered(False)
        assert port.dropped == {"overflow": 47, "powered_off": 3}


@both_lines
def test_a_reader_that_stalls_never_blocks_the_sender_and_then_gets_whole_frames(open_port, where):
    port = open_port(speed=100, port=where)
    with connect(port) as client:
        count = 0
        while not port.dropped:
            port.send_fix(orbit_fix(count))
            count += 1
        fixes = decode(client.read_until(ascii_log(count - 1)))
        assert len(fixes) + port.dropped["overflow"] == count


def test_a_fix_that_ubx_cannot_hold_goes_out_as_no_fix(open_port):
    port = open_port(protocol="ubx")
    with connect(port) as client:
        port.send_fix(orbit_fix(position_m=(1e9, 0, 0)))
        client.read_until(encode_no_fix("ubx", START_NS))
    assert (port.dropped, port.poll()) == ({"out_of_range": 1}, [])


def test_a_serial_device_carries_fixes_and_commands(open_port):
    master, slave = os.openpty()
    port, client = open_port(port=os.ttyname(slave)), Client(master)
    port.send_fix(orbit_fix())
    assert client.read_until(b"\r\n") == ascii_log(0)
    client.write(b"UNLOGALL\r\n")
    assert client.read_until(OK) == OK
    port.close()
    os.close(slave)
    os.close(master)


def test_the_link_replaces_a_stale_one_and_goes_at_the_end(open_port, tmp_path):
    link = tmp_path / "gps"
    stale = open_port()
    link.symlink_to(stale.address)
    settings = validate(SerialSettings, {"link": "gps"}, "test", tmp_path)
    port = open_port(**settings.model_dump())
    assert port.address == str(link)
    assert link.is_char_device()
    assert str(link.readlink()) != stale.address
    port.close()
    until(lambda: not link.is_symlink())


def test_the_link_never_replaces_a_file(open_port, tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match=r"serial\.link"):
        open_port(link=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_port_that_cannot_be_used_is_refused_with_the_remedy(open_port, tmp_path):
    with pytest.raises(InputError, match="allow-remote"):
        open_port(port="tcp://0.0.0.0:0")
    with pytest.raises(InputError, match="free port"):
        open_port(port=open_port(port=TCP).address)
    with pytest.raises(InputError, match="No such file"):
        open_port(port=str(tmp_path / "ttyUSB9"))
    with pytest.raises(InputError, match="--speed"):
        SerialPort(SerialSettings(), 0)
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        validate(SerialSettings, {"port": "tcp://127.0.0.1"}, "test")
    with pytest.raises(InputError, match="remove it"):
        validate(SerialSettings, {"port": TCP, "link": "gps"}, "test")


def test_ontime_follows_gps_time_with_its_offset_though_epochs_jitter():
    commands = told("LOG BESTXYZA ONTIME 10 3")
    jittered = [(second, second * SECOND + (-1) ** (second // 10) * 300_000) for second in range(100, 130)]
    assert [second for second, time_ns in jittered if commands.due(time_ns)] == [103, 113, 123]


def test_unlogall_spares_held_logs_unless_told_not_to():
    assert told("LOG BESTXYZB ONTIME 1 0 HOLD", "UNLOGALL").due(START_NS) == ["novatel-binary"]
    assert told("LOG BESTXYZB ONTIME 1 HOLD", "UNLOGALL COM1 TRUE").due(START_NS) == []
    assert told("LOG NMEA ONNEW", "UNLOG BESTXYZA").due(START_NS) == ["nmea"]


def test_once_before_any_epoch_sends_the_first_one_only():
    commands = told("UNLOGALL", "LOG BESTXYZB")
    assert [commands.due(START_NS), commands.due(START_NS + SECOND)] == [["novatel-binary"], []]


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("FRESET", "Invalid Message ID"),
        ("LOG", "Message missing field"),
        ("LOG RANGEA ONTIME 1", "Requested log does not exist"),
        ("LOG BESTXYZB SOMETIMES", "Invalid Message. Field = 3"),
        ("LOG BESTXYZB ONTIME fast", "Invalid Message. Field = 4"),
        ("LOG BESTXYZB ONTIME nan", "Requested rate is invalid"),
        ("LOG BESTXYZB ONTIME 1 2", "Parameter 5 is out of range"),
        ("UNLOGALL COM2", "Invalid Message. Field = 1"),
    ],
)
def test_a_bad_command_gets_novatels_error_and_changes_nothing(line, error):
    commands = told()
    assert commands.hear(f"{line}\r\n".encode(), True).answers == [f"<ERROR:{error}\r\n[COM1]".encode()]
    assert commands.due(START_NS) == ["novatel-ascii"]


def test_its_own_output_echoed_back_is_not_answered():
    echo = ascii_log(0) + encode_fix("nmea", orbit_fix()) + OK + b"\r\n"
    assert told().hear(echo, True) == ([], [])
