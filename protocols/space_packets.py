"""Solutions, health and events as CCSDS space packets, and their description in XTCE. One table gives both.

A packet is the primary header, the ten-byte telemetry secondary header of cFS, and fixed fields, big-endian.
"""

import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, get_args
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from spacepackets.ccsds.spacepacket import PacketType, SequenceFlags, SpacePacketHeader

from protocols.gpstime import SECOND
from protocols.messages import MODES, Event, Message

SEQUENCE_COUNTS = 1 << 14
_XTCE = "http://www.omg.org/spec/XTCE/20180204"
_AXES = ("x", "y", "z", "vx", "vy", "vz")
_PRIMARY_BITS = {"version": 3, "type": 1, "secondary_header": 1, "apid": 11}
_PRIMARY_BITS |= {"sequence_flags": 2, "sequence_count": 14, "length": 16}


class Field(NamedTuple):
    name: str
    code: str
    """As in `struct`."""
    get: Callable[[Any], Any]
    unit: str = ""
    labels: tuple[str, ...] = ()

    def value(self, message: Message) -> Any:
        """A count too large for its field stops at the largest, and a text is cut, leaving a closing NUL."""
        value, size = self.get(message), struct.calcsize(self.code)
        if self.labels:
            return self.labels.index(value)
        if isinstance(value, str):
            return value.encode("ascii", "replace")[: size - 1]
        return value if self.code == "d" else min(value, 256**size - 1)


def _named(name: str, code: str, unit: str = "", labels: tuple[str, ...] = ()) -> Field:
    return Field(name, code, lambda message: getattr(message, name), unit, labels)


def _element(name: str, vector: str, at: int, unit: str) -> Field:
    return Field(name, "d", lambda message: getattr(message, vector)[at], unit)


_HEADER = (
    Field("seconds", "I", lambda message: message.time_ns // SECOND, "s"),
    Field("subseconds", "H", lambda message: (message.time_ns % SECOND << 16) // SECOND),
    Field("spare", "I", lambda _: 0),
    _named("time_ns", "Q", "ns"),
)
_PAIRS = [(row, column) for row in range(6) for column in range(row + 1)]
PACKETS: dict[str, tuple[int, tuple[Field, ...]]] = {
    "solution": (
        100,
        (
            *(_element(f"{_AXES[at]}_m", "position_m", at, "m") for at in range(3)),
            *(_element(f"{_AXES[at + 3]}_mps", "velocity_mps", at, "m/s") for at in range(3)),
            *(
                _element(
                    f"covariance_{_AXES[i]}_{_AXES[j]}",
                    "covariance",
                    at,
                    ("m2", "m2/s", "m2/s2")[i // 3 + j // 3],
                )
                for at, (i, j) in enumerate(_PAIRS)
            ),
            _named("mode", "B", labels=MODES),
        ),
    ),
    "health": (
        101,
        (
            *(_named(name, "Q", "ns") for name in ("jitter_ns", "read_ns", "filter_ns", "publish_ns")),
            *(
                _named(name, "I")
                for name in ("messages", "steps", "updates", "backlog", "gravity_degree", "misses")
            ),
            Field("dropped", "I", lambda health: sum(health.dropped.values())),
            _named("mode", "B", labels=MODES),
        ),
    ),
    "event": (
        102,
        (
            _named("severity", "B", labels=get_args(Event.model_fields["severity"].annotation)),
            _named("name", "32s"),
            _named("text", "256s"),
        ),
    ),
}
"""For each type of message, its APID and the fields after the headers."""
_LAYOUTS = {
    kind: struct.Struct(">" + "".join(field.code for field in _HEADER + fields))
    for kind, (_, fields) in PACKETS.items()
}


def encode(message: Message, count: int) -> bytes:
    """`count` is how many packets of its APID went before."""
    apid, fields = PACKETS[message.type]
    data = _LAYOUTS[message.type].pack(*(field.value(message) for field in _HEADER + fields))
    header = SpacePacketHeader(
        packet_type=PacketType.TM,
        apid=apid,
        seq_count=count % SEQUENCE_COUNTS,
        data_len=len(data) - 1,
        sec_header_flag=True,
        seq_flags=SequenceFlags.UNSEGMENTED,
    )
    return bytes(header.pack()) + data


def _type(name: str, code: str, bits: int, unit: str = "", labels: tuple[str, ...] = ()) -> Element:
    kind = "Enumerated" if labels else {"d": "Float", "s": "String"}.get(code[-1:], "Integer")
    element = Element(f"{kind}ParameterType", name=f"{name}_type")
    units = SubElement(element, "UnitSet")
    if unit:
        SubElement(units, "Unit").text = unit
    if kind == "String":
        size = SubElement(SubElement(element, "StringDataEncoding", encoding="UTF-8"), "SizeInBits")
        SubElement(SubElement(size, "Fixed"), "FixedValue").text = str(bits)
        SubElement(size, "TerminationChar").text = "00"
    elif kind == "Float":
        element.set("sizeInBits", "64")
        SubElement(element, "FloatDataEncoding", sizeInBits="64", encoding="IEEE754_1985")
    else:
        SubElement(element, "IntegerDataEncoding", sizeInBits=str(bits), encoding="unsigned")
    if kind == "Integer":
        element.attrib |= {"signed": "false", "sizeInBits": "64" if bits > 32 else "32"}
    if labels:
        listed = SubElement(element, "EnumerationList")
        listed.extend(Element("Enumeration", value=str(at), label=label) for at, label in enumerate(labels))
    return element


def _types(prefix: str, fields: tuple[Field, ...]) -> Iterator[Element]:
    for name, code, _, unit, labels in fields:
        yield _type(prefix + name, code, 8 * struct.calcsize(code), unit, labels)


def xtce() -> str:
    """XTCE 1.2, with integers, floats, enumerations and strings alone."""
    root = Element("SpaceSystem", name="navsim", xmlns=_XTCE)
    telemetry = SubElement(root, "TelemetryMetaData")
    types, parameters, containers = (
        SubElement(telemetry, f"{name}Set") for name in ("ParameterType", "Parameter", "Container")
    )

    def add(name: str, entries: list[Element]) -> Element:
        types.extend(entries)
        listed = SubElement(container := SubElement(containers, "SequenceContainer", name=name), "EntryList")
        for entry in entries:
            parameter = entry.attrib["name"].removesuffix("_type")
            SubElement(parameters, "Parameter", name=parameter, parameterTypeRef=entry.attrib["name"])
            SubElement(listed, "ParameterRefEntry", parameterRef=parameter)
        return container

    primary = [_type(f"ccsds_{name}", "", bits) for name, bits in _PRIMARY_BITS.items()]
    add("CCSDSPacket", [*primary, *_types("gps_", _HEADER)]).set("abstract", "true")
    for kind, (apid, fields) in PACKETS.items():
        base = SubElement(
            add(kind, list(_types(f"{kind}_", fields))), "BaseContainer", containerRef="CCSDSPacket"
        )
        SubElement(
            SubElement(base, "RestrictionCriteria"), "Comparison", parameterRef="ccsds_apid", value=str(apid)
        )
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"
