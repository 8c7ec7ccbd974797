"""The receivers' firmware, stepped by hand, and read by pyubx2, pynmeagps and novatel-edie."""

import math
import random
import struct

import numpy as np
import pytest
from helpers import bench
from pynmeagps import ecef2llh
from pyubx2 import UBXMessage
from receivers.drivers import MON_VER, novatel_logs, parsed, power_down, ubx, valset
from receivers.receiver_bench import START_NS, orbit_fix, sentence

from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.messages import Fix, Power
from protocols.receivers.epoch import Epoch, Satellite, SkyView
from sim.receiver.emulator import Emulator
from sim.receiver.firmware.base import Hint, Note, Restart, Sleep
from sim.receiver.firmware.oem7 import Oem7
from sim.receiver.firmware.ublox import Ublox
from sim.receiver.port_epochs import PortEpochs
from sim.receiver.serial_commands import CommandInterpreter
from sim.scenario.file import changed, load_scenario

OK = b"\r\n<OK\r\n[COM1]"
VIEW = SkyView(
    tuple(Satellite(prn, 9.0 * prn - 10, 40.0 * prn) for prn in range(1, 10)), 2.5, 2.0, 1.2, 1.6, 1.5
)


def epoch(second=0):
    fix = orbit_fix(second, pdop=2.0)
    return Epoch(fix.time_ns, fix, VIEW)


def tell(firmware, *commands):
    data = b"".join(one if isinstance(one, bytes) else f"{one}\r\n".encode() for one in commands)
    return b"".join(firmware.hear(data, True).answers) + firmware.output_asked_for()


def oem7(*commands, baud=115_200):
    firmware = Oem7(None, baud)
    assert tell(firmware, *commands) == OK * len(commands)
    return firmware


def ublox(*commands):
    firmware = Ublox(None, 9600, SECOND)
    assert kinds(tell(firmware, *commands)) == ["ACK-ACK"] * len(commands)
    return firmware


def kinds(data):
    return [message.identity for message in parsed(data)]


def local_velocity(fix):
    """The speed along the ground and the climb, from how pynmeagps sees the height change."""
    later = (r + v * 1e-3 for r, v in zip(fix.position_m, fix.velocity_mps, strict=True))
    climb_mps = (ecef2llh(*later)[2] - ecef2llh(*fix.position_m)[2]) / 1e-3
    return math.sqrt(math.hypot(*fix.velocity_mps) ** 2 - climb_mps**2), climb_mps


@pytest.mark.parametrize("form", ["A", "B", ""])
def test_novatel_edie_reads_every_oem7_log_in_every_form(form):
    names = ["VERSION", "TIME", "BESTPOS", "BESTVEL", "PSRDOP", "BESTXYZ", "PSRPOS", "RXSTATUS"]
    data = oem7(*(f"log {name}{form} ontime 1" for name in names)).output(epoch())
    logs = {log.name: log.to_dict() for log in novatel_logs(data + OK + b"\r\n")}
    assert list(logs) == names
    place, motion, time = logs["BESTPOS"], logs["BESTVEL"], logs["TIME"]
    found = place["latitude"], place["longitude"], place["orthometric_height"] + place["undulation"]
    assert found == pytest.approx(ecef2llh(*orbit_fix().position_m), abs=1e-3)
    assert (place["num_soln_svs"], place["height_std_dev"], place["datum_id"]) == (9, pytest.approx(4), 61)
    assert (motion["horizontal_speed"], motion["z"]) == pytest.approx(local_velocity(orbit_fix()), abs=0.02)
    assert (logs["PSRDOP"]["pdop"], list(logs["PSRDOP"]["sats"])) == (2, list(range(1, 10)))
    assert [time[f"utc_{part}"] for part in ("year", "month", "day", "hour", "offset")] == [
        2024,
        3,
        1,
        12,
        -18,
    ]
    assert "OEM719" in str(logs["VERSION"]["versions"][0]["hardware_version"])


def test_pynmeagps_reads_every_sentence():
    names = ["GPGGA", "GPRMC", "GPGSA", "GPGSV", "GPVTG", "GPGLL", "GPZDA"]
    read = parsed(oem7(*(f"log {name} ontime 1" for name in names)).output(epoch()))
    by_name = {one.identity: one for one in read}
    assert list(by_name) == names
    assert (by_name["GPGGA"].numSV, by_name["GPGGA"].HDOP, by_name["GPGSA"].PDOP) == (9, 1.2, 2.0)
    assert (by_name["GPGSV"].numMsg, by_name["GPGSV"].svid_01) == (3, 9)
    assert by_name["GPGLL"].lat == pytest.approx(ecef2llh(*orbit_fix().position_m)[0], abs=1e-7)
    assert by_name["GPVTG"].sogk == pytest.approx(3.6 * local_velocity(orbit_fix())[0], abs=0.1)


def test_oem7_keeps_only_what_was_saved():
    firmware = oem7("log bestposb ontime 1", "serialconfig com1 230400 n 8 1 n on", "saveconfig")
    tell(firmware, "log timeb ontime 1", "serialconfig 9600")
    assert (len(novatel_logs(firmware.output(epoch()))), firmware.baud) == (2, 9600)
    assert tell(firmware, "reset") == OK + b"\r\n[COM1]"
    assert ([log.name for log in novatel_logs(firmware.output(epoch(1)))], firmware.baud) == (
        ["BESTPOS"],
        230_400,
    )
    tell(firmware, "freset")
    assert (firmware.output(epoch(2)), firmware.baud) == (b"", 115_200)
    assert list(firmware.actions) == [Restart("hot"), Restart("cold")]


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
def test_oem7_takes_the_commands_that_novatel_edie_encodes(form):
    import novatel_edie as edie

    firmware, parser = oem7(), edie.oem.Parser()
    lines = [
        "LOG THISPORT BESTPOSB ONTIME 0.5 0 HOLD",
        "LOG COM1 TIMEA ONTIME 1 0 NOHOLD",
        "UNLOGALL COM1 FALSE",
    ]
    for line in (*lines, "SETAPPROXTIME 2303 475218", "LOG COM1 TIMEA ONTIME 0.3 0 NOHOLD"):
        parser.write(tell(firmware, edie.oem.Commander().encode(line.encode(), edie.ENCODE_FORMAT[form])))
    assert [answer.response_string for answer in parser] == ["OK"] * 4 + ["Requested rate is invalid"]
    assert [log.name for log in novatel_logs(firmware.output(epoch(0.5)))] == ["BESTPOS"]
    assert list(firmware.actions) == [Hint(time_ns=START_NS)]


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("log bestposa ontime 0.3", "Requested rate is invalid"),
        ("log bestposa ontime 1.5", "Requested rate is invalid"),
        ("log bestxyza ontime 0.1", "Requested rate is invalid"),  # 2,800 bytes a second
        ("log rangeb ontime 1", "Requested log does not exist"),
        ("serialconfig com1 12345", "Invalid baud rate"),
        ("setapproxpos 95 0 0", "Parameter 1 is out of range"),
        ("setapproxtime 2300", "Message missing field"),
        ("launch", "Invalid Message ID"),
    ],
)
def test_oem7_refuses(line, error):
    firmware = oem7(baud=9600)
    assert tell(firmware, line) == f"\r\n<ERROR:{error}\r\n[COM1]".encode()
    assert firmware.output(epoch()) == b""


def test_a_command_without_effect_is_accepted_and_remarked_on_once():
    (note,) = oem7("ecutoff -15", "ECUTOFF 0").actions
    assert isinstance(note, Note)
    assert "ECUTOFF" in note.text


def test_a_plain_port_refuses_a_rate_above_the_receivers():
    port = CommandInterpreter("nmea", SECOND)
    assert b"Requested rate is invalid" in tell(port, "log bestxyza ontime 0.1")
    assert b"<OK" in tell(port, "log bestxyza ontime 1")


@pytest.mark.parametrize("make", [lambda: CommandInterpreter("nmea"), oem7])
def test_binary_frames_never_disturb_text_commands(make):
    frames = [ubx("0a04", bytes([n])) for n in range(256)] + [ubx("0602", b"\r\nPOWER OFF\r\n")]
    frames += [bytes.fromhex("d30013 3ed7d30202980edeef34b4bd62ac0941986f33 360b98"), MON_VER[:-1] + b"x"]
    firmware, rng = make(), random.Random(1)
    for frame in frames:
        data = frame + b"unlog" + frame + b"all\r\n\0"
        cut = rng.randrange(len(data))
        heard = [firmware.hear(part, True) for part in (data[:cut], data[cut:])]
        assert b"".join(heard[0].answers + heard[1].answers).strip() == b"<OK\r\n[COM1]"
        assert not heard[0].switches + heard[1].switches


def test_a_frame_that_is_cut_short_holds_text_only_until_the_line_is_silent():
    firmware = CommandInterpreter("nmea")
    assert firmware.hear(valset(RATE_MEAS=200)[:7] + b"unlogall\r\n", True).answers == []
    assert firmware.hear(b"", True, silent=True).answers == [OK.lstrip()]


def test_pyubx2_reads_every_navigation_message():
    names = [
        "DOP",
        "POSECEF",
        "VELECEF",
        "STATUS",
        "POSLLH",
        "VELNED",
        "PVT",
        "TIMEGPS",
        "TIMEUTC",
        "SAT",
        "EOE",
    ]
    firmware = ublox(valset(UART1OUTPROT_NMEA=0, **{f"MSGOUT_UBX_NAV_{name}_UART1": 1 for name in names}))
    firmware.output(Epoch(START_NS - 5 * SECOND))
    read = {one.identity[4:]: one for one in parsed(firmware.output(epoch()) + tell(firmware, ubx("0106")))}
    assert list(read) == [*names, "SOL"]
    fix = orbit_fix()
    assert (read["POSLLH"].lat, read["POSLLH"].lon) == pytest.approx(ecef2llh(*fix.position_m)[:2], abs=1e-7)
    assert (read["VELNED"].gSpeed / 100, read["VELNED"].velD / -100) == pytest.approx(
        local_velocity(fix), abs=0.03
    )
    assert (read["SOL"].ecefX / 100, read["SOL"].ecefVZ / 100) == pytest.approx(
        (fix.position_m[0], fix.velocity_mps[2]), abs=0.01
    )
    assert (read["DOP"].hDOP, read["DOP"].vDOP, read["PVT"].pDOP) == (1.2, 1.6, 2.0)
    assert (read["SAT"].numSvs, read["SAT"].elev_01, read["SAT"].svUsed_09, read["PVT"].numSV) == (
        9,
        -1,
        1,
        9,
    )
    assert (read["STATUS"].gpsFix, read["STATUS"].ttff, read["TIMEUTC"].hour) == (3, 5000, 12)


def test_ublox_leaves_the_factory_with_nmea_and_names_itself():
    firmware = ublox()
    assert set(kinds(firmware.output(epoch()))) == {"GPRMC", "GPVTG", "GPGGA", "GPGSA", "GPGSV", "GPGLL"}
    (version,) = parsed(tell(firmware, MON_VER))
    assert version.hwVersion.startswith(b"00190000")
    assert tell(firmware, "log bestxyza once", sentence("PUBX,40,GSV,0,0,0,0,0,0")) == b""
    assert "GPGSV" not in kinds(firmware.output(epoch(1)))


@pytest.mark.parametrize(
    "frame",
    [
        valset(MSGOUT_UBX_NAV_PVT_UART1=1, RATE_MEAS=5),
        ubx("068a", b"\0\1\0\0" + struct.pack("<IBIB", 0x20910007, 1, 0x20EE0001, 1)),
        ubx("068a", b"\0\1\0\0" + struct.pack("<IB", 0x30210001, 1)),
        valset(layers=0, MSGOUT_UBX_NAV_PVT_UART1=1),
        ubx("0608", b"\1\2\3"),
        ubx("06ee", b"\1"),
    ],
    ids=["too fast", "unknown key", "short value", "no layer", "wrong length", "unknown message"],
)
def test_ublox_naks_and_changes_nothing(frame):
    firmware = ublox()
    (answer,) = parsed(tell(firmware, frame))
    assert (answer.identity, answer.msgID) == ("ACK-NAK", frame[3])
    assert firmware.output(epoch()) == ublox().output(epoch())


def test_the_old_messages_and_the_items_are_one_configuration():
    firmware = ublox(
        ubx("0608", struct.pack("<3H", 500, 1, 1)), valset(NAVSPG_DYNMODEL=8, UART1_BAUDRATE=38_400)
    )
    items, _ = parsed(tell(firmware, UBXMessage.config_poll(0, 0, ["CFG_RATE_MEAS"]).serialize()))
    model, _, port, _ = parsed(tell(firmware, ubx("0624"), ubx("0600", b"\1")))
    assert (items.CFG_RATE_MEAS, model.dynModel, port.baudRate, firmware.baud) == (500, 8, 38_400, 38_400)
    assert firmware.next_output_ns(START_NS) == START_NS + SECOND // 2


@pytest.mark.parametrize(
    ("commands", "kept"),
    [
        ([valset(MSGOUT_UBX_NAV_PVT_UART1=1)], False),
        ([valset(layers=5, MSGOUT_UBX_NAV_PVT_UART1=1)], True),
        ([ubx("0601", b"\1\7\1"), ubx("0609", struct.pack("<3I", 0, 0xFFFF, 0))], True),
        (
            [
                valset(layers=7, MSGOUT_UBX_NAV_PVT_UART1=1),
                UBXMessage.config_del(6, 0, ["CFG_MSGOUT_UBX_NAV_PVT_UART1"]).serialize(),
            ],
            False,
        ),
    ],
)
def test_ublox_keeps_only_what_was_saved(commands, kept):
    firmware = ublox(*commands)
    assert "NAV-PVT" in kinds(firmware.output(epoch()))
    assert tell(firmware, ubx("0604", b"\xff\xff\1\0")) == b""
    assert ("NAV-PVT" in kinds(firmware.output(epoch(1)))) == kept
    assert list(firmware.actions) == [Restart("cold")]


@pytest.mark.parametrize("on_input", [0, 1])
def test_input_wakes_a_ublox_only_if_it_was_told_so_and_is_lost(on_input):
    firmware = ublox()
    assert tell(firmware, power_down(30_000, on_input)) + firmware.output(epoch()) == b""
    assert tell(firmware, MON_VER) == b""
    assert list(firmware.actions) == [Sleep(30 * SECOND), *[Sleep(0)] * on_input]
    assert kinds(tell(firmware, MON_VER)) == ["MON-VER"] * on_input


def test_no_frame_with_a_good_checksum_makes_a_model_raise():
    rng, models = random.Random(2), [ublox(), oem7()]
    handled = ["0600", "0601", "0604", "0608", "0609", "0624", "063e", "068a", "068b", "068c", "0241", "1340"]
    words = (
        "log unlog reset freset com setapproxpos setapproxtime com1 time bestposa ontime once 1 nan -1 1e99"
    )
    for second in range(3000):
        payload = bytes(
            rng.choice([0, 1, 0x10, 0x21, 0x30, 255]) for _ in range(rng.choice([*range(14), 16, 20, 24, 36]))
        )
        for model in models:
            tell(
                model,
                ubx(rng.choice(handled), payload),
                " ".join(rng.choices(words.split(), k=rng.randrange(1, 5))),
            )
            if second % 10 == 0:
                model.output(epoch(second))
                model.boot()
    assert all(model.actions for model in models)


def flown(**settings):
    made = bench("cubesat", duration="20min", schedule=None, **settings)
    return made, Emulator(made, lambda message: message)


def test_epochs_between_measurements_follow_the_orbit_and_all_have_a_sky():
    made, emulator = flown(receiver__preset="ideal", receiver__rate_hz=0.1, receiver__latency=0.3)
    epochs = PortEpochs(made.scenario.receiver, made.truth, made.start_ns, lambda t: t + SECOND - t % SECOND)
    sent = []
    for now_ns in range(made.start_ns, made.end_ns, SECOND // 10):
        fixes = [one for one in emulator.advance(now_ns) if isinstance(one, Fix)]
        sent += [
            *epochs.due(now_ns, emulator.receiver.state),
            *(epochs.measured(fix, now_ns) for fix in fixes),
        ]
    assert set(np.diff([one.time_ns for one in sent])) == {SECOND}
    fixed = [one for one in sent if one.fix]
    errors_m = [one.fix.position_m - made.truth.states([one.time_ns])[0, :3] for one in fixed]
    assert [one.measured for one in fixed[:11]] == [True, *[False] * 9, True]
    assert errors_m[9] == pytest.approx(errors_m[0], abs=1e-6)
    assert all(5 <= one.fix.satellites == len(one.satellites) <= 12 for one in fixed)
    assert all(1 < one.fix.pdop < 6 and one.view.hdop < one.view.pdop < one.view.gdop for one in fixed)


def test_the_sky_of_the_port_is_that_from_which_a_fix_was_solved():
    made, emulator = flown(receiver__preset="ideal", receiver__geometry=True)
    epochs = PortEpochs(made.scenario.receiver, made.truth, made.start_ns, lambda _: 0)
    (fix,) = emulator.advance(made.start_ns)
    told = epochs.measured(fix.model_copy(update={"satellites": None, "pdop": None}), made.start_ns).fix
    assert (told.satellites, told.pdop) == (fix.satellites, pytest.approx(fix.pdop, rel=1e-3))


def changes(emulator, made, actions):
    """Seconds and states, when the emulator is given actions at these seconds."""
    states = []
    for second in range(1200):
        emulator.advance(made.start_ns + second * SECOND)
        if not states or states[-1][1] != emulator.receiver.state:
            states.append((second, emulator.receiver.state))
        if second in actions:
            emulator.act(made.start_ns + second * SECOND, actions[second])
    return states[1:]


STARTS = {"receiver__preset": "ideal", "receiver__start_spread": 0, "receiver__cold_start": 100}
STARTS |= {"receiver__warm_start": 50, "receiver__hot_start": 5, "receiver__aided_start": 20}


def test_hints_sleep_and_resets_decide_the_time_to_a_fix():
    made, emulator = flown(**STARTS)
    actions = {10: Hint(), 100: Sleep(60 * SECOND), 300: Restart("warm"), 400: Restart("cold")}
    actions |= {600: Sleep(100 * SECOND), 610: Sleep(0), 650: Sleep(), 800: Sleep(0)}
    assert changes(emulator, made, actions) == [
        (31, "tracking"), (101, "off"), (161, "acquiring"), (166, "tracking"),
        (301, "acquiring"), (351, "tracking"), (401, "acquiring"), (501, "tracking"),
        (601, "off"), (611, "acquiring"), (616, "tracking"), (651, "off"),
        (801, "acquiring"), (806, "tracking"),
    ]  # fmt: skip


def test_a_stopped_receiver_stays_on_without_a_fix_and_a_power_cycle_cancels_a_reset():
    made, emulator = flown(**STARTS)
    for second, on in ((320, False), (330, True)):
        emulator.switch(made.start_ns + second * SECOND, Power(time_ns=0, on=on))
    actions = {150: Restart("never"), 200: Restart("hot"), 300: Sleep(1, 60 * SECOND)}
    assert changes(emulator, made, actions) == [
        (100, "tracking"), (151, "acquiring"), (206, "tracking"),
        (321, "off"), (331, "acquiring"), (336, "tracking"),
    ]  # fmt: skip


@pytest.mark.parametrize("frame", [ubx("0611", b"\x08\x01"), valset(PM_OPERATEMODE=1)])
def test_a_power_save_mode_brings_a_warning(frame):
    assert [note.about_power for note in ublox(frame).actions] == [True]


def test_a_repeated_fix_is_not_taken_for_a_frozen_one():
    made, emulator = flown(receiver__preset="ideal")
    epochs = PortEpochs(made.scenario.receiver, made.truth, made.start_ns, lambda t: t + SECOND // 2)
    (fix,) = emulator.advance(made.start_ns)
    list(epochs.due(made.start_ns, "tracking"))
    for _ in range(2):
        epochs.measured(fix, made.start_ns)
    (between,) = epochs.due(made.start_ns + SECOND // 2, "tracking")
    assert 3700 < math.dist(between.fix.position_m, fix.position_m) < 3900


def test_a_model_is_refused_a_protocol_that_it_lacks_but_not_the_plain_ports_default():
    with pytest.raises(InputError, match="remove protocol"):
        load_scenario("cubesat", {"serial.model": "oem7", "serial.protocol": "ubx"})
    serial = changed(load_scenario("cubesat", {"serial.baud": 4800}), {"serial.model": "ublox"}).serial
    assert (serial.protocol, serial.is_direct) == (None, True)
