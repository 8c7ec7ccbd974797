import math
import re
import subprocess
import sys

import numpy as np
import pytest
from pynmeagps import NMEAReader
from pyubx2 import UBXMessage, UBXReader
from receivers.receiver_bench import START_NS, decode, orbit_fix, sentence

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import SECOND, WEEK
from protocols.receivers.framing import novatel_crc
from protocols.receivers.stream import PROTOCOLS, Decoder, encode_fix, encode_no_fix, looks_like_receiver_log

NOVATEL = ["novatel-ascii", "novatel-binary"]
PVT = slice(82, 182)
every_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)


def edited(old, new):
    """An ASCII log with some text replaced and its checksum made good."""
    text = encode_fix("novatel-ascii", orbit_fix())[1:-11].replace(old, new)
    return b"#%b*%08x\r\n" % (text, novatel_crc(text))


def without_pvt(epoch):
    """The ECEF frames and NAV-TIMEGPS alone, as an older receiver sends them."""
    return epoch[26 : PVT.start] + epoch[PVT.stop : -12]


def gga(clock, separation="0.0"):
    return sentence(f"GNGGA,{clock},0000.0000,N,00000.0000,E,1,08,1.0,500000.0,M,{separation},M,,")


@every_protocol
def test_a_fix_survives_the_round_trip(protocol):
    sent = orbit_fix()
    decoder = Decoder()
    (fix,) = decoder.feed(encode_fix(protocol, sent))
    assert (decoder.protocol, decoder.skipped, fix.time_ns, fix.satellites) == (protocol, {}, START_NS, 9)
    assert math.dist(fix.position_m, sent.position_m) < 0.01
    if protocol == "nmea":
        assert fix.velocity_mps is None
    else:
        assert fix.velocity_mps == pytest.approx(sent.velocity_mps, abs=1e-3)
        assert fix.position_sigma_m == pytest.approx(sent.position_sigma_m, abs=1e-3)
        assert fix.velocity_sigma_mps == pytest.approx(sent.velocity_sigma_mps)


@every_protocol
@pytest.mark.parametrize(
    "position_m", [(6378137.0, 0, 0), (0, 0, -6.9e6), (-6.9e6, -1e-3, 1e-3), (1.2e7, 9e6, 3e6)], ids=str
)
def test_a_bare_position_on_the_ground_at_a_pole_or_high_up_gains_nothing_and_stays_put(protocol, position_m):
    absent = dict.fromkeys(["velocity_mps", "position_sigma_m", "velocity_sigma_mps", "satellites"])
    (fix,) = decode(encode_fix(protocol, orbit_fix(position_m=position_m, **absent)))
    assert math.dist(fix.position_m, position_m) < 0.01
    assert fix.model_dump(include=set(absent)) == absent


@every_protocol
def test_an_acquiring_receiver_gives_no_fix_and_is_counted(protocol):
    decoder = Decoder()
    assert decoder.feed(encode_no_fix(protocol, START_NS)) + decoder.finish() == []
    assert (decoder.protocol, decoder.skipped) == (protocol, {"no_fix": 1})


@every_protocol
def test_a_time_off_the_millisecond_is_carried_or_the_state_moves_with_it(protocol):
    for second in (0.000_499_999, 0.123_500_001, 0.999_7):
        (fix,) = decode(encode_fix(protocol, orbit_fix(second)))
        assert abs(fix.time_ns - orbit_fix(second).time_ns) <= (500_000 if protocol in NOVATEL else 0)
        assert math.dist(fix.position_m, orbit_fix((fix.time_ns - START_NS) / SECOND).position_m) < 0.01


def test_a_position_that_cannot_be_moved_to_the_millisecond_admits_the_error():
    (fix,) = decode(encode_fix("novatel-binary", orbit_fix(0.0005, velocity_mps=None)))
    assert fix.position_sigma_m == pytest.approx([math.hypot(4, 3.9)] * 3)


@every_protocol
def test_fractions_of_a_second_are_exact_across_the_end_of_the_week(protocol):
    times = [2402 * WEEK + 604_790_123_000_000 + step * SECOND for step in range(20)]
    data = b"".join(encode_fix(protocol, orbit_fix(time_ns=time_ns)) for time_ns in times)
    assert [fix.time_ns for fix in decode(data)] == times


@every_protocol
def test_a_time_that_rounds_into_the_next_week_stays_by_it(protocol):
    (fix,) = decode(encode_fix(protocol, orbit_fix(time_ns=2403 * WEEK - 100)))
    assert fix.time_ns == 2403 * WEEK - (0 if protocol in NOVATEL else 100)


@every_protocol
def test_time_does_not_jump_across_a_leap_second(protocol):
    first_ns = gpstime.parse("2016-12-31T23:59:58", "UTC")
    times = [first_ns + step * SECOND // 2 for step in range(10)]
    data = b"".join(encode_fix(protocol, orbit_fix(time_ns=time_ns)) for time_ns in times)
    assert [fix.time_ns for fix in decode(data)] == times
    assert protocol != "nmea" or b"GGA,235960.50," in data


def test_utc_labels_are_18_seconds_behind_gps_time_in_2026():
    fix = orbit_fix(time_ns=gpstime.from_week(2402, 265_220 * SECOND))
    assert encode_fix("nmea", fix).startswith(b"$GPZDA,014002.00,21,01,2026,")
    pvt = UBXReader.parse(encode_fix("ubx", fix)[PVT])
    assert (pvt.iTOW, pvt.day, pvt.hour, pvt.min, pvt.second) == (265_220_000, 21, 1, 40, 2)


@pytest.mark.parametrize("protocol", [*NOVATEL, "ubx"])
def test_a_ten_bit_week_is_resolved_against_the_runs_epoch(protocol):
    data = encode_fix(protocol, orbit_fix(time_ns=354 * WEEK + 5 * SECOND))
    assert decode(data, near_ns=2400 * WEEK)[0].time_ns == 2402 * WEEK + 5 * SECOND
    assert decode(data)[0].time_ns == 354 * WEEK + 5 * SECOND


def test_a_ten_bit_week_that_rolls_over_keeps_counting():
    data = b"".join(encode_fix("novatel-binary", orbit_fix(time_ns=t)) for t in (1024 * WEEK - SECOND, 0))
    assert [fix.time_ns for fix in decode(data)] == [1024 * WEEK - SECOND, 1024 * WEEK]


def test_a_checksum_with_leading_zeros_has_eight_digits():
    logs = [encode_fix("novatel-ascii", orbit_fix(second)) for second in range(200)]
    assert all(re.search(rb"\*[0-9a-f]{8}\r\n$", log) for log in logs)
    padded = next(log for log in logs if b"*0" in log)
    decoder = Decoder()
    assert decoder.feed(padded.replace(b"*0", b"*")) == []
    assert decoder.skipped["bad_checksum"] == 1
    assert len(decoder.feed(padded)) == 1


@pytest.mark.parametrize("protocol", NOVATEL)
def test_novatel_keeps_the_velocitys_latency(protocol):
    (fix,) = decode(encode_fix(protocol, orbit_fix(velocity_latency_s=0.15)))
    assert fix.velocity_latency_s == 0.15
    assert fix.velocity_mps == pytest.approx(orbit_fix().velocity_mps, abs=1e-4)


def test_ubx_has_no_latency_field_so_a_late_velocity_is_brought_up_to_date():
    # A circular equatorial orbit, whose rate with J2 is known, seen from the turning Earth.
    radius_m = 6_878_137.0
    rate = (
        math.sqrt(3.986004418e14 / radius_m**3 * (1 + 1.62394e-3 * (6_378_137 / radius_m) ** 2)) - 7.292115e-5
    )
    late = radius_m * rate * np.array([math.sin(rate * 0.15), math.cos(rate * 0.15), 0])
    sent = orbit_fix(position_m=(radius_m, 0, 0), velocity_mps=tuple(late), velocity_latency_s=0.15)
    (fix,) = decode(encode_fix("ubx", sent))
    assert fix.velocity_latency_s == 0
    assert fix.velocity_mps == pytest.approx((0, radius_m * rate, 0), abs=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (b"FINESTEERING", b"UNKNOWN", "no_time"),
        (b"SOL_COMPUTED,SINGLE", b"V_H_LIMIT,SINGLE", "no_fix"),
        (b"SINGLE,", b"SINGLE,nan,", "malformed"),
        (b"BESTXYZA", b"BESTUTMA", "other_message"),
    ],
)
def test_an_unusable_novatel_log_is_counted_by_reason(old, new, reason):
    decoder = Decoder()
    assert decoder.feed(edited(old, new)) == []
    assert decoder.skipped == {reason: 1}


@pytest.mark.parametrize("second", [0.000_4, 0.000_6])
def test_ubx_without_pvt_joins_the_ecef_frames_and_keeps_ftow(second):
    sent = orbit_fix(second)
    (fix,) = Decoder().feed(without_pvt(encode_fix("ubx", sent)))
    assert fix.time_ns == sent.time_ns
    assert fix.position_m + fix.velocity_mps == pytest.approx(sent.position_m + sent.velocity_mps, abs=0.005)
    assert decode(without_pvt(encode_no_fix("ubx", START_NS))) == []


def test_ubx_frames_of_different_epochs_are_never_joined():
    first, second = (without_pvt(encode_fix("ubx", orbit_fix(second))) for second in (0, 1))
    decoder = Decoder()
    (fix,) = decoder.feed(first[:28] + second[28:]) + decoder.finish()  # only the week is carried over
    assert (fix.time_ns, fix.velocity_mps) == (orbit_fix(0).time_ns, None)
    assert fix.position_m == pytest.approx(orbit_fix(0).position_m, abs=0.005)
    assert +decoder.skipped == {"incomplete": 1}


def test_a_stale_leap_count_in_pvt_does_not_shift_the_fix():
    week, of_week_ns = gpstime.to_week(START_NS)
    calendar = {"year": 2024, "month": 3, "day": 1, "hour": 12, "second": 3, "validDate": 1, "validTime": 1}
    pvt = UBXMessage("NAV", "NAV-PVT", 0, iTOW=of_week_ns // 10**6, fixType=3, gnssFixOk=1, **calendar)
    assert decode(pvt.serialize())[0].time_ns == week * WEEK + of_week_ns


def test_ubx_refuses_a_fix_beyond_its_integers():
    with pytest.raises(InputError, match="use novatel"):
        encode_fix("ubx", orbit_fix(position_m=(4.2e7, 0, 0)))


def test_nmea_sentences_parse_elsewhere_and_fit_the_standards_82_characters():
    lines = encode_fix("nmea", orbit_fix(0.125)).splitlines(keepends=True)
    assert [NMEAReader.parse(line).msgID for line in lines] == ["ZDA", "RMC", "GGA"]
    assert max(map(len, lines)) <= 82


def test_nmea_height_includes_the_geoid_separation():
    (fix,) = decode(gga("120000.00", "-21.4"), near_ns=START_NS)
    assert fix.position_m == pytest.approx((6_378_137 + 500_000 - 21.4, 0, 0), abs=1e-6)


def test_a_gga_after_midnight_gets_the_new_day_without_waiting_for_its_date():
    decoder = Decoder()
    decoder.feed(gga("235959.00") + sentence("GPZDA,235959.00,31,12,2023,00,00"))
    assert [gpstime.iso(fix.time_ns, "UTC") for fix in decoder.feed(gga("000000.00"))] == [
        "2024-01-01T00:00:00"
    ]


def test_a_gga_after_a_long_silence_waits_for_its_own_date():
    decoder = Decoder()
    decoder.feed(encode_fix("nmea", orbit_fix()))
    assert decoder.feed(gga("130000.00")) == []
    (fix,) = decoder.feed(sentence("GPRMC,130000.00,A,0000.0,N,00000.0,E,,,040324,,,A"))
    assert gpstime.iso(fix.time_ns, "UTC") == "2024-03-04T13:00:00"


def test_a_gga_that_never_gets_a_date_is_counted():
    decoder = Decoder()
    assert decoder.feed(gga("120000.00")) + decoder.finish() == []
    assert decoder.skipped == {"no_time": 1}


@every_protocol
def test_logs_are_told_from_other_files(protocol):
    assert looks_like_receiver_log(b"\xb5 cut short" + encode_no_fix(protocol, START_NS))
    assert not looks_like_receiver_log(b"#dP2018 10  2\n# costs $5, *12\ntime_gps,x_m,y_m,z_m\n")


def test_an_unknown_protocol_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match="novatel-binary"):
        Decoder("sirf")


def test_the_settings_load_without_heavy_or_posix_only_modules():
    code = "import sys, sim.receiver.serial_port; print({'numpy', 'serial', 'termios'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
