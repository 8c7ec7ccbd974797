"""A u-blox receiver's configuration items, in their layers: RAM over battery-backed RAM over flash."""

import struct

from protocols.address import MAX_BAUD, MIN_BAUD
from protocols.receivers import nmea_sentences
from protocols.receivers import ubx_messages as ubx
from protocols.receivers.framing import Protocol

RAM, BBR, FLASH, DEFAULT = 0, 1, 2, 7
MEASUREMENT_MS, MEASUREMENTS_PER_FIX, TIME_REFERENCE = 0x30210001, 0x30210002, 0x20210003
BAUD, UBX_IN, NMEA_IN, UBX_OUT, NMEA_OUT = 0x40520001, 0x10730001, 0x10730002, 0x10740001, 0x10740002
DYNAMIC_MODEL = 0x20110021
LEAST_MEASUREMENT_MS = 25
MOST_ITEMS = 64

SENTENCES = {
    bytes([0xF0, number]): name
    for number, name in {8: "ZDA", 4: "RMC", 5: "VTG", 0: "GGA", 2: "GSA", 3: "GSV", 1: "GLL"}.items()
}
_OUTPUT = 0x20910000
_RATE_ITEMS = {ubx.DOP: 0x39, ubx.POSECEF: 0x25, ubx.VELECEF: 0x3E, ubx.STATUS: 0x1B, ubx.POSLLH: 0x2A}
_RATE_ITEMS |= {ubx.VELNED: 0x43, ubx.PVT: 0x07, ubx.TIMEGPS: 0x48, ubx.TIMEUTC: 0x5C, ubx.SAT: 0x16}
_RATE_ITEMS |= {ubx.EOE: 0x160} | dict(
    zip(SENTENCES, (0xD9, 0xAC, 0xB1, 0xBB, 0xC0, 0xC5, 0xCA), strict=True)
)
_GROUPS = bytes.fromhex(
    "03 05 09 11 14 17 18 21 22 23 24 25 26 31 34 35 36 37 41 51 52 53 64 65 "
    "71 72 73 74 75 76 77 78 79 7a 91 92 93 a2 a3 c7 d0 de f6"
)
_RANGES = {
    MEASUREMENT_MS: (LEAST_MEASUREMENT_MS, 0xFFFF),
    MEASUREMENTS_PER_FIX: (1, 127),
    BAUD: (MIN_BAUD, MAX_BAUD),
}

Key = int | bytes
"""An item's key; or, for what only the older messages set, that message's class and id."""
Items = dict[Key, int]


def rate_key(kind: bytes) -> Key:
    """Of the item that says in one of how many epochs a message is sent on UART1."""
    return _OUTPUT | _RATE_ITEMS[kind] if kind in _RATE_ITEMS else b"rate" + kind


def is_unsent(key: Key) -> bool:
    """Whether it is the rate of a message that the emulator does not have, or of one on another port."""
    if isinstance(key, bytes):
        return key.startswith(b"rate") and key[4:] not in ubx.LAYOUTS
    is_rate = key & 0xFFFF0000 == _OUTPUT
    return is_rate and not any(-1 <= key - _OUTPUT - item <= 3 for item in _RATE_ITEMS.values())


def takes_effect(key: Key) -> bool:
    """True of the groups RATE, UART1 with its protocols, and MSGOUT."""
    return key.startswith(b"rate") if isinstance(key, bytes) else key >> 16 & 0xFF in b"\x21\x52\x73\x74\x91"


def saves_power(key: Key, value: int) -> bool:
    """CFG-PM-OPERATEMODE, or the mode in the second byte of CFG-RXM or CFG-PMS."""
    if key in (b"\x06\x11", b"\x06\x86"):
        return value.to_bytes(-(-value.bit_length() // 8))[2] != 0
    return key == 0x20D00001 and value != 0


def value_size(key: int) -> int:
    """In bytes. Raises ValueError for a key that no receiver has."""
    if key >> 16 & 0xFF not in _GROUPS or not 1 <= key >> 28 <= 5:
        raise ValueError("not a key")
    return (1, 1, 2, 4, 8)[(key >> 28) - 1]


def unpack_items(data: bytes) -> Items:
    items: Items = {}
    while data:
        (key,) = struct.unpack_from("<I", data)
        end = 4 + value_size(key)
        if len(data) < end or len(items) == MOST_ITEMS:
            raise ValueError("not a list of items")
        items[key], data = int.from_bytes(data[4:end], "little"), data[end:]
    return items


class Configuration:
    """`protocol` says what it sends until it is told otherwise; by default, the factory's NMEA."""

    def __init__(self, protocol: Protocol | None, baud: int, measurement_ms: int) -> None:
        names = nmea_sentences.OF_A_FIX if protocol else set(nmea_sentences.NAMES) - {"ZDA"}
        sent = (
            ubx.OF_A_FIX if protocol == "ubx" else [kind for kind, name in SENTENCES.items() if name in names]
        )
        default: Items = {rate_key(kind): int(kind in sent) for kind in _RATE_ITEMS}
        default |= dict.fromkeys(
            (UBX_IN, NMEA_IN, UBX_OUT, NMEA_OUT, MEASUREMENTS_PER_FIX, TIME_REFERENCE), 1
        )
        default |= {BAUD: baud, MEASUREMENT_MS: measurement_ms, DYNAMIC_MODEL: 0}
        self.layers: dict[int, Items] = {RAM: dict(default), BBR: {}, FLASH: {}, DEFAULT: default}

    def __getitem__(self, key: Key) -> int:
        return self.layers[RAM].get(key, 0)

    def load(self) -> None:
        self.layers[RAM] = self.layers[DEFAULT] | self.layers[FLASH] | self.layers[BBR]

    def store(self, items: Items, layers: list[int]) -> None:
        """All of them, or with a ValueError none."""
        if any(not least <= items.get(key, least) <= most for key, (least, most) in _RANGES.items()):
            raise ValueError("out of range")
        for layer in layers:
            self.layers[layer] |= items

    def matching(self, key: int, layer: int) -> list[int]:
        """The key itself, or those that a wildcard for its item or its group stands for."""
        if key & 0xFFFF != 0xFFFF:
            value_size(key)
            return [key] if layer in (RAM, DEFAULT) or key in self.layers[layer] else []
        group, known = key >> 16 & 0xFFF, (one for one in self.layers[layer] if isinstance(one, int))
        return [one for one in known if group in (0xFFF, one >> 16 & 0xFFF)]
