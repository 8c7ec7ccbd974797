"""Messages to and from the wire: one msgpack map each, validated on receipt."""

import re
from typing import Literal

import msgpack
from pydantic import ValidationError

from protocols.messages import MESSAGE_TYPES, PROTOCOL_VERSION, Message

MAX_MESSAGE_BYTES = 65_536

_CONTROL = re.compile(rb"\xa4type(?:\xa4(tick|done)|\xa3(bye)|\xa5(hello)|\xa7(welcome|command|control))")

Item = bytes | Message
"""A message, or its bytes on the wire."""
Reason = Literal["oversized", "malformed", "wrong_version", "non_finite", "invalid"]


class DecodeError(ValueError):
    """Bytes that are not a valid message. `reason` is the counter that they belong under."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason


# With a built-in as its hook, a call never lets another thread in, so one packer serves all.
_pack = msgpack.Packer(default=vars).pack


def encode(message: Message) -> bytes:
    frame: bytes = _pack(message.__dict__)
    return frame


def peek(frame: bytes) -> str:
    """The type that a control message or a command seems to have, without decoding it; else ""."""
    match = _CONTROL.search(frame)
    return match[match.lastindex or 0].decode() if match else ""


def decode(frame: bytes) -> Message:
    if len(frame) > MAX_MESSAGE_BYTES:
        raise DecodeError("oversized", f"{len(frame)} bytes, over the limit of {MAX_MESSAGE_BYTES}")
    try:
        fields = msgpack.unpackb(frame)
        version, name = fields["v"], fields["type"]
        model = MESSAGE_TYPES.get(name)
    except (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException):
        raise DecodeError("malformed", "not a msgpack map with a type and a version") from None
    if version != PROTOCOL_VERSION:
        raise DecodeError("wrong_version", f"version {version!r:.20}, not {PROTOCOL_VERSION}")
    if model is None:
        raise DecodeError("malformed", f"unknown type {name!r:.40}")
    try:
        message: Message = model.__pydantic_validator__.validate_python(fields)
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, (name, *problem["loc"])))
        reason: Reason = "non_finite" if problem["type"] == "finite_number" else "invalid"
        raise DecodeError(reason, f"{where:.100}: {problem['msg']}") from None
    return message


def readable(item: Item) -> Message | None:
    """The message, or None if its bytes are not one."""
    try:
        return decode(item) if isinstance(item, bytes) else item
    except DecodeError:
        return None
