import contextlib
import math

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocols import codec
from protocols.messages import MESSAGE_TYPES, Fix, Message, Pseudorange, Ranges, Tick
from protocols.outbox import Outbox

FIX = Fix(time_ns=1_400_000_000_123_456_789, position_m=(7e6, 0.1, -3), velocity_mps=(0, 7500, 1e-9))
FIELDS = sorted({name for model in MESSAGE_TYPES.values() for name in model.model_fields} - {"type", "v"})
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=6,
)


def changed(**fields):
    return msgpack.packb(FIX.model_dump() | fields)


def test_messages_come_back_exactly_and_are_plain_msgpack_maps():
    ranges = Ranges(time_ns=5, ranges=[Pseudorange(prn=3, range_m=2e7, position_m=(2.6e7, 0, 0))])
    assert [codec.decode(codec.encode(message)) for message in (FIX, ranges)] == [FIX, ranges]
    assert msgpack.unpackb(codec.encode(FIX))["time_ns"] == FIX.time_ns


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (changed(padding="x" * 70_000), "oversized"),
        (codec.encode(FIX)[:-3], "malformed"),
        (msgpack.packb([1, 2]), "malformed"),
        (changed(type="selfie"), "malformed"),
        (changed(v=2), "wrong_version"),
        (changed(position_m=[math.nan, 0, 0]), "non_finite"),
        (changed(velocity_mps=[0, math.inf, 0]), "non_finite"),
        (changed(position_m=[1, 2]), "invalid"),
        (changed(time_ns=-1), "invalid"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_messages_are_refused_with_their_reason(frame, reason):
    with pytest.raises(codec.DecodeError) as caught:
        codec.decode(frame)
    assert caught.value.reason == reason


def test_fields_of_a_later_release_are_ignored():
    assert codec.decode(changed(novelty=1)) == FIX


def survives(frame):
    with contextlib.suppress(codec.DecodeError):
        message = codec.decode(frame)
        assert isinstance(message, Message)
        assert codec.decode(codec.encode(message)) == message


@settings(max_examples=300)
@given(st.binary(max_size=60), st.integers(0, 150))
def test_arbitrary_bytes_decode_or_are_refused(noise, at):
    frame = codec.encode(FIX)
    survives(noise)
    survives(frame[:at] + noise[:2] + frame[at + 2 :])


@settings(max_examples=200)
@given(st.sampled_from(sorted(MESSAGE_TYPES)), st.dictionaries(st.sampled_from(FIELDS), VALUES, max_size=4))
def test_arbitrary_fields_decode_or_are_refused(kind, fields):
    survives(changed(type=kind, **fields))


def test_control_messages_are_recognised_in_any_key_order():
    fields = Tick(time_ns=1).model_dump()
    assert codec.peek(msgpack.packb(dict(reversed(fields.items())))) == "tick"
    assert codec.peek(codec.encode(FIX)) == ""


def test_numbering_goes_on_from_the_ledger_after_a_restart(tmp_path):
    numbers = [codec.decode(Outbox(tmp_path / "ledger").stamp(FIX.model_copy())).seq for _ in range(3)]
    assert numbers == [0, 1, 2]
