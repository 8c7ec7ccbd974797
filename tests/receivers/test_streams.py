import random
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from receivers.receiver_bench import decode, orbit_fix

from protocols.receivers.framing import MAX_FRAME_BYTES
from protocols.receivers.stream import PROTOCOLS, Decoder, encode_fix

every_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)
FALSE_STARTS = [
    b"#",
    b"$GPGGA,",
    b"#BESTXYZA,",
    b"\xb5\x62\x01\x07\xff\x0f",
    b"\xaa\x44\x12\x1c\xf1\0\0\0\0\x0f",
]
noise = st.lists(st.binary(max_size=30) | st.sampled_from(FALSE_STARTS), max_size=4).map(b"".join)
damage = st.tuples(noise, st.sampled_from(["none", "none", "cut", "flip", "hole"]), st.integers(0, 10_000))


def feed_in_pieces(decoder, data, sizes):
    fixes, start = [], 0
    while start < len(data):
        end = start + sizes.choice([1, 2, 7, 60, 500])
        fixes += decoder.feed(data[start:end])
        start = end
    return fixes


@every_protocol
@settings(max_examples=60)
@given(st.lists(damage, min_size=1, max_size=8), st.integers(0, 1000))
def test_every_intact_epoch_is_recovered_from_a_split_and_corrupted_stream(protocol, damages, seed):
    stream, sent, intact = b"", [], []
    for second, (junk, harm, where) in enumerate(damages):
        data = encode_fix(protocol, orbit_fix(second))
        sent += decode(data)
        at = where % len(data)
        harmed = {
            "none": data,
            "cut": data[:at],
            "flip": data[:at] + bytes([data[at] ^ 1 << where % 8]) + data[at + 1 :],
            "hole": data[:at] + data[at + 1 :],
        }
        stream += junk + harmed[harm]
        intact += sent[-1:] if harm == "none" else []
    fixes = feed_in_pieces(Decoder(), stream, random.Random(seed))
    assert [fix for fix in fixes if fix in intact] == intact
    positions = {fix.time_ns: fix.position_m for fix in sent}
    assert all(fix.position_m == pytest.approx(positions[fix.time_ns], abs=0.02) for fix in fixes)


@given(st.lists(noise, max_size=20))
def test_noise_gives_no_fix_and_every_byte_is_accounted_for(pieces):
    decoder = Decoder()
    assert [fix for piece in pieces for fix in decoder.feed(piece)] + decoder.finish() == []
    assert decoder.skipped["noise_bytes"] == len(re.sub(rb"[\r\n]", b"", b"".join(pieces)))


@pytest.mark.parametrize("start", FALSE_STARTS)
def test_a_frame_that_never_ends_does_not_fill_the_buffer(start):
    decoder = Decoder()
    decoder.feed(start)
    for _ in range(30):
        decoder.feed(b"A" * 1000)
        assert decoder.buffered_bytes <= MAX_FRAME_BYTES + 10


@pytest.mark.parametrize(
    ("protocol", "unneeded_bytes"), [("novatel-ascii", 2), ("novatel-binary", 0), ("ubx", 36), ("nmea", 2)]
)
def test_a_fix_comes_out_with_its_last_needed_byte_and_is_stamped_with_its_first(protocol, unneeded_bytes):
    decoder = Decoder()
    for second in range(3):
        data = encode_fix(protocol, orbit_fix(second))
        out = [
            (at, fix.sent_ns) for at, byte in enumerate(data, 1) for fix in decoder.feed(bytes([byte]), at)
        ]
        assert out == [(len(data) - unneeded_bytes, 1)]


def mixed(second, protocols=("nmea", "ubx", "novatel-ascii")):
    return [encode_fix(protocol, orbit_fix(second + 0.0002)) for protocol in protocols]


def test_a_mixed_log_gives_one_fix_an_epoch_from_the_richest_protocol():
    epochs = [mixed(second) for second in range(5)]
    assert decode(b"".join(map(b"".join, epochs))) == decode(b"".join(epoch[-1] for epoch in epochs))


def test_a_live_mixed_stream_learns_to_wait_for_the_richest_and_falls_back_when_it_stops():
    decoder = Decoder()
    assert [len(decoder.feed(data)) for data in mixed(0)] == [1, 0, 0]
    assert [len(decoder.feed(data)) for data in mixed(1)] == [0, 0, 1]
    assert decoder.protocol == "novatel-ascii"
    assert [len(decoder.feed(*mixed(second, ["nmea"]))) for second in (2, 3, 4)] == [0, 2, 1]


def test_a_named_protocol_shuts_out_the_others():
    decoder = Decoder("ubx")
    assert decoder.feed(b"".join(mixed(0))) == decode(mixed(0)[1])
    assert decoder.skipped == {"other_protocol": 4}
