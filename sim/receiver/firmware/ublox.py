"""A u-blox M9 receiver, as its interface description has it, seen from UART1.

That generation takes both CFG-VALSET and the older CFG messages. A handler returns what is sent before the
ACK, and raises ValueError or struct.error for a NAK.
"""

import struct
from collections.abc import Callable
from datetime import date
from functools import partial

from protocols import gpstime
from protocols.gpstime import LATEST_NS, MILLISECOND, SECOND
from protocols.receivers import geometry, nmea_sentences
from protocols.receivers import ubx_messages as ubx
from protocols.receivers.epoch import Epoch
from protocols.receivers.framing import UBX_SYNC, Protocol, nmea_checksum
from sim.receiver.firmware import ublox_settings as keys
from sim.receiver.firmware.base import Firmware, Heard, Hint, Restart, Sleep
from sim.receiver.firmware.ublox_settings import BBR, FLASH, RAM, SENTENCES, Configuration, Items

_ACK, _NAK, _MON_VER, _PMREQ, _MGA_INI = b"\x05\x01", b"\x05\x00", b"\x0a\x04", b"\x02\x41", b"\x13\x40"
_PRT, _MSG, _RST, _RATE, _CFG, _NAV5, _GNSS, _VALSET, _VALGET, _VALDEL = (
    bytes([6, number]) for number in (0, 1, 4, 8, 9, 0x24, 0x3E, 0x8A, 0x8B, 0x8C)
)
_VERSION = struct.pack("30s10s", b"EXT CORE 4.04 (navsim)", b"00190000") + b"".join(
    struct.pack("30s", text) for text in (b"FWVER=SPG 4.04", b"PROTVER=32.01", b"MOD=NEO-M9N", b"GPS")
)
_PORT = struct.Struct("<BxHIIHHHxx")
_UART1, _8N1 = 1, 0x08C0
# Older messages that are only stored, to be polled, with their lengths:
# INF, RXM, ANT, SBAS, NMEA, ODO, NAVX5, TP5, ITFM, PM2 and PMS.
_STORED = {
    2: 10,
    0x11: 2,
    0x13: 4,
    0x16: 8,
    0x17: 20,
    0x1E: 20,
    0x23: 40,
    0x31: 32,
    0x39: 8,
    0x3B: 44,
    0x86: 8,
}
_GPS_ALONE = struct.pack("<4B4BI", 0, 32, 32, 1, 0, 8, 16, 0, 0x01010001)


def _layers(mask: int) -> list[int]:
    return [layer for layer in (RAM, BBR, FLASH) if mask >> layer & 1]


class Ublox(Firmware):
    """`period_ns` is the receiver's, whose epochs it sends until it is given another rate."""

    def __init__(self, protocol: Protocol | None, baud: int, period_ns: int) -> None:
        super().__init__(baud)
        self._own_ms = min(max(round(period_ns / MILLISECOND), keys.LEAST_MEASUREMENT_MS), 0xFFFF)
        self._own_is_exact = abs(self._own_ms * MILLISECOND - period_ns) < MILLISECOND
        self._config = Configuration(protocol, baud, self._own_ms)
        self._stored = {bytes([6, number]): bytes(size) for number, size in _STORED.items()}
        self._stored |= {_NAV5: bytes([0xFF, 0xFF, 0, 3]).ljust(36, b"\0"), _GNSS: _GPS_ALONE}
        self._handlers: dict[bytes, Callable[[bytes], bytes | None]] = {
            kind: partial(self._keep, kind) for kind in self._stored
        }
        self._handlers |= {_PRT: self._port, _MSG: self._message_rate, _RATE: self._rate, _CFG: self._save}
        self._handlers |= {_VALSET: self._set, _VALGET: self._get, _VALDEL: self._delete}
        self.boot()

    def boot(self) -> bytes:
        self._config.load()
        self.baud, self._asleep, self._wakes_on_input = self._config[keys.BAUD], False, False
        self._transaction: Items = {}
        self._polled: dict[bytes, None] = {}
        self._epochs = self._booted_ns = self._first_fix_ns = 0
        return super().boot()

    def hear(self, data: bytes, powered: bool, silent: bool = False) -> Heard:
        if data and self._wakes_on_input:
            self.boot()
            self.actions.append(Sleep(0))
            powered = False  # the bytes that wake it are lost
        return super().hear(data, powered, silent)

    def _period_ns(self) -> int:
        """0 for the receiver's own epochs."""
        period_ms = self._config[keys.MEASUREMENT_MS] * self._config[keys.MEASUREMENTS_PER_FIX]
        return 0 if period_ms == self._own_ms and self._own_is_exact else period_ms * MILLISECOND

    def next_output_ns(self, after_ns: int) -> int:
        period_ns = self._period_ns()
        return after_ns + period_ns - after_ns % period_ns if period_ns else LATEST_NS

    def output(self, epoch: Epoch) -> bytes:
        period_ns = self._period_ns()
        if self._asleep or (epoch.time_ns % period_ns if period_ns else not epoch.measured):
            return b""
        self.latest, self._booted_ns = epoch, self._booted_ns or epoch.time_ns
        self._first_fix_ns = self._first_fix_ns or (epoch.time_ns if epoch.fix else 0)
        rates = {kind: self._config[keys.rate_key(kind)] for kind in (*ubx.LAYOUTS, *SENTENCES)}
        self._polled |= {kind: None for kind, rate in rates.items() if rate and self._epochs % rate == 0}
        self._epochs += 1
        return self.output_asked_for()

    def output_asked_for(self) -> bytes:
        if not (self.latest and self._polled):
            return b""
        epoch, kinds, self._polled = self.latest, self._polled, {}
        made: dict[bytes, bytes] = {}
        if self._config[keys.UBX_OUT] and kinds.keys() & ubx.LAYOUTS:
            first_fix_ms, uptime_ms = (
                max(time_ns - self._booted_ns, 0) // MILLISECOND
                for time_ns in (self._first_fix_ns, epoch.time_ns)
            )
            made |= self._within_range(lambda one: ubx.frames(one, first_fix_ms, uptime_ms), epoch)
        if self._config[keys.NMEA_OUT] and kinds.keys() & SENTENCES:
            sentences = nmea_sentences.sentences(epoch)
            made |= {kind: sentences[name] for kind, name in SENTENCES.items()}
        return b"".join(data for kind, data in made.items() if kind in kinds)

    def _obey(self, command: str | bytes) -> bytes:
        answer = b""
        if self._asleep:
            return answer
        if isinstance(command, str):
            self._obey_sentence(command)
        elif command.startswith(UBX_SYNC) and self._config[keys.UBX_IN]:
            answer = self._obey_frame(command[2:4], command[6:-2])
        self.baud = self._config[keys.BAUD]
        return answer if self._config[keys.UBX_OUT] else b""

    def _obey_frame(self, kind: bytes, payload: bytes) -> bytes:
        """Only class CFG is acknowledged, and there not CFG-RST."""
        is_acknowledged = kind[0] == 6 and kind != _RST
        try:
            if is_acknowledged:
                return (self._handlers[kind](payload) or b"") + ubx.frame(_ACK, kind)
            if kind in ubx.LAYOUTS and not payload:
                self._polled[kind] = None
            elif kind == _MON_VER and not payload:
                return ubx.frame(_MON_VER, _VERSION)
            elif act := {_RST: self._reset, _PMREQ: self._power_down, _MGA_INI: self._take_hint}.get(kind):
                act(payload)
            elif kind[0] not in (1, 5) and kind != _MON_VER:  # which may be our own output, echoed
                self._note(f"message {kind.hex('-')} is ignored, as the emulator does not know it")
        except (KeyError, ValueError, OverflowError, struct.error):
            return ubx.frame(_NAK, kind) if is_acknowledged else b""
        return b""

    def _obey_sentence(self, line: str) -> None:
        """PUBX,40 sets a sentence's rate, and PUBX,41 the port."""
        body, _, checksum = line.rpartition("$")[2].partition("*")
        fields, kinds = body.split(","), {name: kind for kind, name in SENTENCES.items()}
        try:
            if not self._config[keys.NMEA_IN] or int(checksum, 16) != nmea_checksum(body.encode()):
                return
            if fields[:2] == ["PUBX", "40"]:
                self._message_rate(kinds[fields[2]] + bytes([int(fields[4])]))
            elif fields[:2] == ["PUBX", "41"]:
                masks = int(fields[3], 16), int(fields[4], 16)
                self._port(_PORT.pack(int(fields[2]), 0, _8N1, int(fields[5]), *masks, 0))
        except (KeyError, IndexError, ValueError, struct.error):
            pass

    def _store(self, items: Items, layers: list[int]) -> None:
        self._config.store(items, layers)
        for key, value in items.items():
            if value and keys.is_unsent(key):
                name = f"item {key:#010x}" if isinstance(key, int) else f"message {key[4:].hex('-')}"
                self._note(f"the output of {name} was asked for, but the emulator has no such message")
            elif keys.saves_power(key, value):
                self._note("the emulator has no power save mode, so it draws full power: use RXM-PMREQ", True)
            elif not keys.takes_effect(key):
                self._note("settings other than rates, baud and protocols are stored, and change nothing")

    def _set(self, payload: bytes) -> None:
        version, mask, step = struct.unpack_from("3Bx", payload)
        items, step = keys.unpack_items(payload[4:]), step & 3 if version else 0
        if version > 1 or not _layers(mask):
            raise ValueError("no layer")
        self._transaction = (self._transaction if step > 1 else {}) | items
        if step in (0, 3):
            items, self._transaction = self._transaction, {}
            self._store(items, _layers(mask))

    def _get(self, payload: bytes) -> bytes:
        version, layer, skipped = struct.unpack_from("<BBH", payload)
        asked = [key for (key,) in struct.iter_unpack("<I", payload[4:])]
        found = [one for key in asked for one in self._config.matching(key, layer)][skipped:]
        if version or not found or len(asked) > keys.MOST_ITEMS:
            raise ValueError("nothing to give")
        items = (
            struct.pack("<I", key)
            + self._config.layers[layer].get(key, 0).to_bytes(keys.value_size(key), "little")
            for key in found[: keys.MOST_ITEMS]
        )
        return ubx.frame(_VALGET, b"\x01" + payload[1:4] + b"".join(items))

    def _delete(self, payload: bytes) -> None:
        (mask,) = struct.unpack_from("xB2x", payload)
        for layer in _layers(mask & ~1):
            for (asked,) in struct.iter_unpack("<I", payload[4:]):
                for key in self._config.matching(asked, layer):
                    del self._config.layers[layer][key]

    def _port(self, payload: bytes) -> bytes | None:
        config = self._config
        if len(payload) <= 1:
            masks = (
                config[ubx_] | config[nmea] << 1
                for ubx_, nmea in ((keys.UBX_IN, keys.NMEA_IN), (keys.UBX_OUT, keys.NMEA_OUT))
            )
            return ubx.frame(
                _PRT, _PORT.pack(payload[0] if payload else _UART1, 0, _8N1, self.baud, *masks, 0)
            )
        for port, _, _, baud, heard, sent, _ in _PORT.iter_unpack(payload):
            if port == _UART1:
                items: Items = {keys.UBX_IN: heard & 1, keys.NMEA_IN: heard >> 1 & 1, keys.BAUD: baud}
                self._store(items | {keys.UBX_OUT: sent & 1, keys.NMEA_OUT: sent >> 1 & 1}, [RAM])
        return None

    def _message_rate(self, payload: bytes) -> bytes | None:
        """A poll, a rate for this port, or one for each of six."""
        key = keys.rate_key(payload[:2])
        if len(payload) == 2:
            return ubx.frame(_MSG, payload + bytes([0, self._config[key], 0, 0, 0, 0]))
        self._store({key: payload[{3: 2, 8: 2 + _UART1}[len(payload)]]}, [RAM])
        return None

    def _rate(self, payload: bytes) -> bytes | None:
        names = keys.MEASUREMENT_MS, keys.MEASUREMENTS_PER_FIX, keys.TIME_REFERENCE
        if not payload:
            return ubx.frame(_RATE, struct.pack("<3H", *(self._config[name] for name in names)))
        period_ms, per_fix, reference = struct.unpack("<3H", payload)
        self._store(dict(zip(names, (period_ms, per_fix, reference & 0xFF), strict=True)), [RAM])
        return None

    def _keep(self, kind: bytes, payload: bytes) -> bytes | None:
        """The payload is one item of the configuration, behind a byte that marks its length."""
        if len(payload) > 1:
            self._store({kind: int.from_bytes(b"\x01" + payload)}, [RAM])
            if kind == _NAV5 and struct.unpack("<HB33x", payload)[0] & 1:
                self._store({keys.DYNAMIC_MODEL: payload[2]}, [RAM])
            return None
        kept = self._config[kind]
        payload = kept.to_bytes(-(-kept.bit_length() // 8))[1:] or self._stored[kind]
        if kind == _NAV5:
            payload = payload[:2] + bytes([self._config[keys.DYNAMIC_MODEL]]) + payload[3:]
        return ubx.frame(kind, payload)

    def _save(self, payload: bytes) -> None:
        """Any bit of a mask stands for the whole configuration."""
        clear, save, load = struct.unpack_from("<3I", payload)
        layers = self._config.layers
        for layer in _layers((payload[12] if len(payload) > 12 else 3) << 1):
            layers[layer] = dict(layers[RAM]) if save else {} if clear else layers[layer]
        if load:
            self._config.load()

    def _reset(self, payload: bytes) -> None:
        cleared, mode = struct.unpack("<HBx", payload)
        if mode == 8:
            self._note(
                "a receiver that CFG-RST has stopped is charged its full power: RXM-PMREQ saves it", True
            )
            self.actions.append(Restart("never"))
            return
        if mode not in (2, 9):  # which start the tracking alone
            self.boot()
        self.actions.append(Restart("hot" if not cleared else "warm" if cleared == 1 else "cold"))

    def _power_down(self, payload: bytes) -> None:
        """The short form names no sources, and any input ends it."""
        is_short = len(payload) == 8
        duration_ms, flags, sources = struct.unpack(
            "<4x3I", bytes(4) + payload + b"\xff" * 4 if is_short else payload
        )
        if flags & 2:
            self._asleep, self._wakes_on_input = True, bool(sources & 8)
            self.actions.append(Sleep(duration_ms * MILLISECOND or LATEST_NS))

    def _take_hint(self, payload: bytes) -> None:
        if payload[:1] == b"\x00":
            x, y, z = (value / 100 for value in struct.unpack("<4x3i4x", payload))
            self.actions.append(Hint(position_m=(x, y, z)))
        elif payload[:1] == b"\x01":
            latitude, longitude, height_cm = struct.unpack("<4x3i4x", payload)
            self.actions.append(
                Hint(position_m=geometry.from_geodetic(latitude / 1e7, longitude / 1e7, height_cm / 100))
            )
        elif payload[:1] == b"\x10":
            year, month, day, hour, minute, second = struct.unpack("<4xH5B13x", payload)
            of_day_ns = ((hour * 60 + minute) * 60 + second) * SECOND
            self.actions.append(Hint(time_ns=gpstime.from_calendar(date(year, month, day), of_day_ns, "UTC")))
        elif payload[:1] == b"\x11":
            week, seconds = struct.unpack("<6xHI12x", payload)
            self.actions.append(Hint(time_ns=gpstime.from_week(week, seconds * SECOND)))
