"""NovAtel's command language: abbreviated and full ASCII, each answered in kind, and the list of logs."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from protocols import gpstime
from protocols.address import BITS_PER_BYTE
from protocols.messages import Fix
from protocols.receivers.epoch import Epoch, Satellite, SkyView
from protocols.receivers.framing import novatel_crc
from protocols.receivers.novatel_logs import LOGS, ascii_frame, clock_status
from sim.receiver.firmware.base import Firmware

MIN_PERIOD_S = 0.01
MAX_PERIOD_S = 86_400.0
PROMPT = b"[COM1]"

_OUR_PORTS = ("THISPORT", "THISPORT_ALL", "COM1", "COM1_ALL", "ALL_PORTS")
_PORT = re.compile(r"(THISPORT|(COM|USB|[IXNCW]COM)\d+|AUX|FILE)(_\w+)?|ALL_PORTS")
_FULL_ASCII = re.compile(r"#(([A-Za-z]+)[Aa],[^;]*;(.*))\*([0-9a-fA-F]{8})")


class RefusedError(Exception):
    """Carries NovAtel's number and text for the refusal."""


def invalid(field: int) -> RefusedError:
    return RefusedError(7, f"Invalid Message. Field = {field}")


def number_in(words: list[str], at: int, field: int, least: float, most: float) -> float:
    if at >= len(words):
        raise RefusedError(9, "Message missing field")
    try:
        value = float(words[at])
    except ValueError:
        raise invalid(field) from None
    if not least <= value <= most:
        raise RefusedError(11, f"Parameter {field} is out of range")
    return value


class Request(NamedTuple):
    period_ns: int = 0
    """0 for every epoch."""
    offset_ns: int = 0
    hold: bool = False


def _typical_epoch() -> Epoch:
    time_ns, place = 2300 * gpstime.WEEK, (4e6, 4e6, 4e6)
    fix = Fix(time_ns=time_ns, position_m=place, velocity_mps=(5e3, -5e3, 0), satellites=10)
    return Epoch(time_ns, fix, SkyView((Satellite(10, 45, 180),) * 10, 2, 2, 1, 1, 1))


class NovatelFirmware(Firmware):
    answer_starts = b""

    def __init__(self, baud: int) -> None:
        super().__init__(baud)
        self._requests: dict[str, Request] = {}
        self._once: dict[str, None] = {}
        self._commands: dict[str, Callable[[list[str]], None]] = {
            "LOG": self._log,
            "UNLOG": self._unlog,
            "UNLOGALL": self._unlog_all,
        }

    @abstractmethod
    def _log_name(self, word: str) -> str | None:
        """What the log is called in `_requests`, if there is such a log."""

    @abstractmethod
    def _encode(self, name: str, epoch: Epoch) -> bytes: ...

    @abstractmethod
    def _has_period(self, period_ns: int) -> bool: ...

    def _on_other_port(self, port: str, command: str) -> None:
        raise invalid(1)

    def _on_changed(self, name: str) -> None:
        """A log was asked for ONCHANGED."""

    def take_once(self) -> list[str]:
        """The logs asked for ONCE and not yet sent."""
        once, self._once = self._once, {}
        return list(once)

    def output_asked_for(self) -> bytes:
        epoch = self.latest
        return b"".join(self._encode(name, epoch) for name in self.take_once()) if epoch else b""

    def _obey(self, command: str | bytes) -> bytes:
        if isinstance(command, bytes):
            return b""
        text = command.strip()
        full = _FULL_ASCII.fullmatch(text)
        # Anything else is noise, or our own output from a terminal that echoes; answering would loop.
        if not (full[2].upper() not in LOGS if full else text[:1].isalpha()):
            return b""
        words = (f"{full[2]} {full[3]}" if full else text).upper().replace(",", " ").split()
        if full and int(full[4], 16) != novatel_crc(full[1].encode()):
            number, reply = 8, "Invalid Checksum"
        else:
            number, reply = self._carry_out(words)
        if full:
            epoch = self.latest or Epoch(0)
            return ascii_frame(f"{words[0]}R", epoch.time_ns, clock_status(epoch), reply, number)
        return self.answer_starts + f"<{'' if number == 1 else 'ERROR:'}{reply}\r\n".encode() + PROMPT

    def _carry_out(self, words: list[str]) -> tuple[int, str]:
        """The response's number and text."""
        if words[0] not in self._commands:
            return 6, "Invalid Message ID"
        try:
            self._commands[words[0]](words[1:])
        except RefusedError as refusal:
            return refusal.args[0], refusal.args[1]
        return 1, "OK"

    def _is_for_us(self, command: str, words: list[str]) -> bool:
        """Takes the port, if one is named, out of the words."""
        port = words.pop(0) if words and _PORT.fullmatch(words[0]) else "THISPORT"
        if port not in _OUR_PORTS:
            self._on_other_port(port, command)
        return port in _OUR_PORTS

    def _named(self, words: list[str]) -> str:
        if not words:
            raise RefusedError(9, "Message missing field")
        if not (name := self._log_name(words[0])):
            raise RefusedError(2, "Requested log does not exist")
        return name

    def _unlog_all(self, words: list[str]) -> None:
        is_ours = self._is_for_us("UNLOGALL", words)
        if words not in ([], ["TRUE"], ["FALSE"], ["1"], ["0"]):
            raise invalid(2)
        if is_ours:
            spare_held = words not in (["TRUE"], ["1"])
            self._requests = {name: log for name, log in self._requests.items() if log.hold and spare_held}

    def _unlog(self, words: list[str]) -> None:
        """A name without its A or B stands for every form."""
        if self._is_for_us("UNLOG", words):
            forms = [self._log_name(words[0] + form) for form in ("A", "B", "")] if words else []
            for name in list(filter(None, forms)) or [self._named(words)]:
                self._requests.pop(name, None)

    def _log(self, words: list[str]) -> None:
        is_ours, name = self._is_for_us("LOG", words), self._named(words)
        hold = words.pop() == "HOLD" if words[-1] in ("HOLD", "NOHOLD") else False
        trigger, *numbers = words[1:] or ["ONCE"]
        if len(numbers) > 2:
            raise invalid(6)
        try:
            period_s = float(numbers[0]) if numbers else 0.0
        except ValueError:
            raise invalid(4) from None
        offset_s = number_in(numbers, 1, 5, 0, math.inf) if len(numbers) > 1 else 0.0
        if trigger in ("ONNEXT", "ONMARK"):
            raise RefusedError(14, f"Trigger {trigger} not valid for this log")
        if trigger not in ("ONCE", "ONNEW", "ONCHANGED", "ONTIME"):
            raise invalid(3)
        if trigger == "ONTIME":
            self._check_rate(name, period_s, offset_s)
        if not is_ours:
            return
        if trigger == "ONCE":
            self._once[name] = None
        elif trigger == "ONTIME":
            self._requests[name] = Request(gpstime.ns(period_s), gpstime.ns(offset_s), hold)
        else:
            self._requests[name] = Request(hold=hold)
        if trigger == "ONCHANGED":
            self._on_changed(name)

    def _check_rate(self, name: str, period_s: float, offset_s: float) -> None:
        if not (MIN_PERIOD_S <= period_s <= MAX_PERIOD_S and self._has_period(gpstime.ns(period_s))):
            raise RefusedError(21, "Requested rate is invalid")
        if offset_s >= period_s:
            raise RefusedError(11, "Parameter 5 is out of range")
        if len(self._encode(name, _typical_epoch())) * BITS_PER_BYTE > self.baud * period_s:
            self._note(f"{name} every {period_s:g} s was refused, as it does not fit in {self.baud} baud")
            raise RefusedError(21, "Requested rate is invalid")
