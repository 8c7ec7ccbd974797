import io
import math

import pytest
from pyubx2 import UBXReader
from receivers.receiver_bench import decode

from protocols import gpstime
from protocols.receivers.stream import Decoder, looks_like_receiver_log

FIXES = {
    "novatel/bestxyza_compatible.log": 2,
    "novatel/bestxyza_swri.log": 1,
    "novatel/bestxyzb_compatible.bin": 2,
    "novatel/leo_inflight_epoch.log": 1,
    "ubx/pygpsdata-MIXED.log": 39,
    "ubx/pygpsdata-NAV.log": 1,
    "nmea/pygpsdata-mixed.log": 2,
    "nmea/pygpsdata-nmea2.log": 1,
    "nmea/pygpsdata-nmea4.log": 1,
    "nmea/pygpsdata-nmeastartup.log": 0,
}


@pytest.fixture
def sample(flight_data):
    return lambda name: (flight_data / "formats" / name).read_bytes()


@pytest.mark.parametrize("name", FIXES)
def test_each_public_sample_decodes_with_no_byte_left_over(sample, name):
    decoder = Decoder()
    fixes = decoder.feed(sample(name)) + decoder.finish()
    assert looks_like_receiver_log(sample(name))
    assert len(fixes) == FIXES[name]
    assert all(6.35e6 < math.hypot(*fix.position_m) < 7e6 for fix in fixes)
    assert not decoder.skipped.keys() & {"noise_bytes", "bad_checksum", "malformed"}


def test_the_in_orbit_epoch_is_the_same_place_and_instant_in_bestxyz_and_nmea(sample):
    data = sample("novatel/leo_inflight_epoch.log")
    (novatel,), (nmea,) = decode(data, protocol="novatel-ascii"), decode(data, protocol="nmea")
    assert novatel.time_ns == nmea.time_ns == gpstime.parse("2026-01-21T01:40:02", "UTC")
    assert math.dist(novatel.position_m, nmea.position_m) < 0.15  # its GGA is rounded to 0.2 m
    assert decode(data) == [novatel]


def test_ascii_and_binary_twins_agree(sample):
    twins = (
        decode(sample("novatel/bestxyza_compatible.log")),
        decode(sample("novatel/bestxyzb_compatible.bin")),
    )
    for text, binary in zip(*twins, strict=True):
        assert (text.time_ns, text.satellites) == (binary.time_ns, binary.satellites)
        for name in ("position_m", "velocity_mps", "position_sigma_m", "velocity_sigma_mps"):
            assert getattr(text, name) == pytest.approx(getattr(binary, name), abs=1e-4)


def test_a_real_receivers_pvt_agrees_with_its_ecef_frames(sample):
    data = sample("ubx/pygpsdata-NAV.log")
    others = b"".join(raw for raw, message in UBXReader(io.BytesIO(data)) if message.identity != "NAV-PVT")
    (pvt,), (ecef,) = decode(data), decode(others)
    assert pvt.time_ns == ecef.time_ns
    assert pvt.position_m + pvt.velocity_mps == pytest.approx(ecef.position_m + ecef.velocity_mps, abs=0.015)
    assert math.hypot(*pvt.position_sigma_m) == pytest.approx(math.hypot(*ecef.position_sigma_m), abs=0.01)
