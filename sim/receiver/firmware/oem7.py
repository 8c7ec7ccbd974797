"""A NovAtel OEM7 receiver, as its commands and logs manual describes it, seen from COM1."""

import struct
from functools import partial
from typing import cast

from protocols import gpstime
from protocols.gpstime import MILLISECOND, SECOND
from protocols.receivers import geometry, nmea_sentences, novatel_logs
from protocols.receivers.epoch import Epoch
from protocols.receivers.framing import NOVATEL_HEADER_BYTES, NOVATEL_SYNC, Protocol
from protocols.receivers.novatel_logs import LOGS, RESPONSE_BIT, Form, binary_frame, clock_status
from sim.receiver.firmware.base import Hint, Restart, Sleep
from sim.receiver.firmware.novatel import PROMPT, NovatelFirmware, RefusedError, Request, invalid, number_in

BAUDS = (2400, 4800, 9600, 19_200, 38_400, 57_600, 115_200, 230_400, 460_800)
FAST_PERIODS_MS = (10, 20, 50, 100, 200, 250, 500)
"""Longer periods are whole seconds."""
DOP_PERIOD_NS = 60 * SECOND
"""PSRDOP is new this often, and whenever the satellites change."""
WITHOUT_EFFECT = (
    "ANTENNAPOWER ANTENNATYPE ASSIGNALL BESTVELTYPE CLOCKADJUST COMCONTROL CSMOOTH DATUM DYNAMICS ECHO "
    "ECUTOFF ELEVATIONCUTOFF EVENTINCONTROL EVENTOUTCONTROL FIX INTERFACEMODE ITDETECTCONFIG MARKCONTROL "
    "NMEAFORMAT NMEATALKER PDPFILTER POSTIMEOUT PPSCONTROL RTKDYNAMICS SBASCONTROL SELECTCHANCONFIG "
    "SERIALPROTOCOL SETIONOTYPE SETTROPOMODEL STATUSCONFIG UNASSIGNALL UNDULATION UNLOCKOUTALL"
)
"""Set-up commands that are accepted. The scenario alone says how well the receiver measures."""

_SENTENCES = {
    218: "GPGGA",
    219: "GPGLL",
    221: "GPGSA",
    223: "GPGSV",
    225: "GPRMC",
    226: "GPVTG",
    227: "GPZDA",
}
_SENTENCES |= {521: "GPGGALONG"}
_NAMES = {log.number: name for name, log in LOGS.items()} | _SENTENCES
_UNCHANGING = ("VERSION", "RXSTATUS")
_SAVED_LOGS: dict[Protocol | None, tuple[str, ...]] = {
    "novatel-ascii": ("BESTXYZA",),
    "novatel-binary": ("BESTXYZB",),
    "nmea": tuple(f"GP{name}" for name in nmea_sentences.OF_A_FIX),
}
# Binary commands by number: the name, the layout, and what each field is if not a number.
_BINARY = {
    1: ("LOG", "IIIddI", ("port", "log", "trigger", "", "", "hold")),
    36: ("UNLOG", "II", ("port", "log")),
    38: ("UNLOGALL", "II", ("port", "")),
    19: ("SAVECONFIG", "", ()),
    18: ("RESET", "I", ("",)),
    20: ("FRESET", "I", ("",)),
    4: ("COM", "II", ("com", "")),
    1246: ("SERIALCONFIG", "II", ("com", "")),
    102: ("SETAPPROXTIME", "Id", ("", "")),
    377: ("SETAPPROXPOS", "ddd", ("", "", "")),
}
_WORDS = {
    "port": dict.fromkeys((1, 6, 8, 0x20, 0xC0), "COM1"),
    "com": dict.fromkeys((1, 6), "COM1"),
    "trigger": dict(enumerate(("ONNEW", "ONCHANGED", "ONTIME", "ONNEXT", "ONCE", "ONMARK"))),
    "hold": {0: "NOHOLD", 1: "HOLD"},
}


def _word(kind: str, value: int) -> str:
    """A binary command's field, as it is written in ASCII."""
    if kind == "log":
        name = _NAMES.get(value & 0xFFFF, "?")
        return name + {0: "B", 1: "A"}.get(value >> 21 & 3, "") * (name in LOGS)
    return _WORDS[kind].get(value, "COM2" if kind in ("port", "com") else "?") if kind else repr(value)


def _split(name: str) -> tuple[str, Form]:
    return (name, "") if name in LOGS else (name[:-1], cast(Form, name[-1]))


class Oem7(NovatelFirmware):
    """It starts as if `protocol`'s logs and `baud` had been saved."""

    answer_starts = b"\r\n"

    def __init__(self, protocol: Protocol | None, baud: int) -> None:
        super().__init__(baud)
        self._first_baud = baud
        self._saved = dict.fromkeys(_SAVED_LOGS.get(protocol, ()), Request()), baud
        self._dop_key: object = None
        self._rebooting = False
        self._commands |= {name: partial(self._ignore, name) for name in WITHOUT_EFFECT.split()}
        self._commands |= {
            "SAVECONFIG": self._save,
            "RESET": self._reset,
            "FRESET": self._factory_reset,
            "SERIALCONFIG": self._configure_port,
            "COM": self._configure_port,
            "SETAPPROXTIME": self._take_time,
            "SETAPPROXPOS": self._take_position,
        }
        self.boot()

    def boot(self) -> bytes:
        self._requests, self.baud = dict(self._saved[0]), self._saved[1]
        self._once, self._dop_key, self._rebooting = {}, None, False
        return super().boot() + self.answer_starts + PROMPT

    def output(self, epoch: Epoch) -> bytes:
        self.latest, due = epoch, self.take_once()
        dop_key = epoch.time_ns // DOP_PERIOD_NS, [one.prn for one in epoch.satellites]
        for name, (period_ns, offset_ns, _) in self._requests.items():
            if period_ns:
                is_due = (epoch.time_ns - offset_ns) % period_ns == 0
            elif name.startswith("PSRDOP"):
                is_due = dop_key != self._dop_key
            else:
                is_due = epoch.measured and not name.startswith(_UNCHANGING)
            due += [name] * is_due
        self._dop_key = dop_key
        return b"".join(self._encode(name, epoch) for name in dict.fromkeys(due))

    def output_asked_for(self) -> bytes:
        known = [name for name in self._once if name.startswith(_UNCHANGING) and not self.latest]
        self._once = {name: None for name in self._once if name not in known}
        return b"".join(self._encode(name, Epoch(0)) for name in known) + super().output_asked_for()

    def next_output_ns(self, after_ns: int) -> int:
        """At least each second, so that a log asked for ONCE is never older than that."""
        timed = [Request(SECOND), *(one for one in self._requests.values() if one.period_ns)]
        return min(after_ns + 1 + (one.offset_ns - after_ns - 1) % one.period_ns for one in timed)

    def _log_name(self, word: str) -> str | None:
        is_log = word in LOGS or (word[:-1] in LOGS and word[-1] in "AB")
        return word if is_log or word in _SENTENCES.values() else None

    def _encode(self, name: str, epoch: Epoch) -> bytes:
        if name in _SENTENCES.values():
            return nmea_sentences.sentences(epoch)[name[2:5]]
        return novatel_logs.encode(*_split(name), epoch)

    def _has_period(self, period_ns: int) -> bool:
        return period_ns % SECOND == 0 or period_ns / MILLISECOND in FAST_PERIODS_MS

    def _on_other_port(self, port: str, command: str) -> None:
        if not command.startswith("UNLOG"):
            self._note(f"{command} {port} has no effect, as the emulator's only port is COM1")

    def _on_changed(self, name: str) -> None:
        self._once[name] = None

    def _obey(self, command: str | bytes) -> bytes:
        if isinstance(command, bytes):
            answer = self._obey_binary(command)
        else:
            answer = super()._obey(command) if command.strip() else self.answer_starts + PROMPT
        return answer + self.boot() if self._rebooting else answer

    def _obey_binary(self, frame: bytes) -> bytes:
        if not frame.startswith(NOVATEL_SYNC) or frame[3] < NOVATEL_HEADER_BYTES:
            return b""
        number, body = int.from_bytes(frame[4:6], "little"), frame[frame[3] : -4]
        if frame[6] & RESPONSE_BIT or number in _NAMES:  # our own output, echoed
            return b""
        name, layout, kinds = _BINARY.get(number, ("?", "", ()))
        if len(body) < struct.calcsize(f"<{layout}"):
            response, text = 9, "Message missing field"
        else:
            response, text = self._carry_out(
                [name, *map(_word, kinds, struct.unpack_from(f"<{layout}", body))]
            )
        epoch, reply = self.latest or Epoch(0), struct.pack("<I", response) + text.encode()
        return binary_frame(number, epoch.time_ns, clock_status(epoch), reply, 0, RESPONSE_BIT)

    def _ignore(self, name: str, _: list[str]) -> None:
        self._note(f"{name} is accepted, and changes nothing in the emulator")

    def _save(self, _: list[str]) -> None:
        self._saved = dict(self._requests), self.baud

    def _reset(self, words: list[str]) -> None:
        if delay_s := number_in(words or ["0"], 0, 1, 0, 60):
            self.actions.append(Sleep(1, gpstime.ns(delay_s)))
        else:
            self._rebooting = True
            self.actions.append(Restart("hot"))

    def _factory_reset(self, words: list[str]) -> None:
        """The other targets are data that the receiver has gathered, such as the almanac."""
        target = words[0] if words else "STANDARD"
        if target in ("STANDARD", "COMMAND", "0", "1"):
            self._saved = {}, self._first_baud
        self._rebooting = True
        self.actions.append(Restart("hot" if target in ("COMMAND", "1") else "cold"))

    def _configure_port(self, words: list[str]) -> None:
        is_ours = self._is_for_us("SERIALCONFIG", words)
        if (baud := number_in(words, 0, 2, 0, 1e9)) not in BAUDS:
            raise RefusedError(35, "Invalid baud rate")
        if words[1:2] not in ([], ["N"], ["E"], ["O"]):
            raise invalid(3)
        if is_ours:
            self.baud = int(baud)

    def _take_time(self, words: list[str]) -> None:
        week, seconds = number_in(words, 0, 1, 0, 9999), number_in(words, 1, 2, 0, 604_800)
        self.actions.append(Hint(time_ns=gpstime.from_week(int(week), gpstime.ns(seconds))))

    def _take_position(self, words: list[str]) -> None:
        latitude, longitude = number_in(words, 0, 1, -90, 90), number_in(words, 1, 2, -360, 360)
        height_m = number_in(words, 2, 3, -1000, 20_000_000)
        self.actions.append(
            Hint(position_m=geometry.from_geodetic(latitude, (longitude + 180) % 360 - 180, height_m))
        )
