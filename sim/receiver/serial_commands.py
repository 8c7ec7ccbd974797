"""What the emulated receiver is told on its port, and so which logs it sends. No I/O.

NovAtel's LOG, UNLOG and UNLOGALL come in abbreviated or full ASCII and are answered in kind.
POWER ON, POWER ON AIDED and POWER OFF stand for a power switch, and get no answer.
"""

import re
from typing import NamedTuple

from protocols import gpstime
from protocols.messages import Power
from protocols.receivers.framing import Protocol, novatel_crc
from protocols.receivers.novatel import ascii_frame

MAX_LINE_BYTES = 256
MIN_PERIOD_S = 0.01
MAX_PERIOD_S = 86_400.0
EARLY_NS = 2_000_000  # an epoch this little before a log's time counts as on it

LOGS: dict[str, Protocol] = {
    "BESTXYZA": "novatel-ascii",
    "BESTXYZB": "novatel-binary",
    "UBX": "ubx",
    "NMEA": "nmea",
}
_POWER_LINES = {"POWER ON": (True, False), "POWER ON AIDED": (True, True), "POWER OFF": (False, False)}
_OUR_PORTS = ("THISPORT", "THISPORT_ALL", "COM1", "COM1_ALL", "ALL_PORTS")
_PORT = re.compile(r"(THISPORT|(COM|USB|ICOM|XCOM)\d+|AUX|FILE)(_\w+)?|ALL_PORTS")
_FULL_ASCII = re.compile(r"#(([A-Za-z]+)[Aa],[^;]*;(.*))\*([0-9a-fA-F]{8})")
_LINE_END = re.compile(rb"[\r\n]")
_UP_TO_BINARY = re.compile(rb"^.*[^\t -~]", re.DOTALL)


class _RefusedError(Exception):
    """Carries NovAtel's number and text for the refusal."""


class _Request(NamedTuple):
    period_ns: int = 0
    """0 for every epoch."""
    offset_ns: int = 0
    hold: bool = False


class Heard(NamedTuple):
    answers: list[bytes]
    switches: list[Power]


class CommandInterpreter:
    def __init__(self, protocol: Protocol) -> None:
        self._requests = {protocol: _Request()}
        self._once: dict[Protocol, None] = {}
        self._line = b""
        self._time_ns: int | None = None

    def hear(self, data: bytes, powered: bool) -> Heard:
        """Act on each line that `data` completes. While off, only power lines are heard."""
        *lines, rest = _LINE_END.split(self._line + data)
        self._line = rest[-MAX_LINE_BYTES - 1 :]
        heard = Heard([], [])
        for line in lines:
            text = _UP_TO_BINARY.sub(b"", line[-MAX_LINE_BYTES - 1 :]).decode()
            if len(text) > MAX_LINE_BYTES:
                continue
            if switch := _POWER_LINES.get(" ".join(text.upper().split())):
                heard.switches.append(Power(time_ns=0, on=switch[0], aided=switch[1]))
            elif powered and (answer := self._answer(text.strip())):
                heard.answers.append(answer)
        return heard

    def due(self, time_ns: int) -> list[Protocol]:
        """The logs to send for a new epoch: for ONTIME, the first epoch at or after each of its times."""
        before_ns = time_ns - gpstime.SECOND if self._time_ns is None else self._time_ns
        self._time_ns = time_ns
        due = self.take_once()
        for protocol, (period_ns, offset_ns, _) in self._requests.items():
            shift_ns = EARLY_NS - offset_ns
            if not period_ns or (time_ns + shift_ns) // period_ns != (before_ns + shift_ns) // period_ns:
                due.append(protocol)
        return list(dict.fromkeys(due))

    def take_once(self) -> list[Protocol]:
        """The logs asked for ONCE and not yet sent."""
        once, self._once = self._once, {}
        return list(once)

    def _answer(self, text: str) -> bytes:
        full = _FULL_ASCII.fullmatch(text)
        # Anything else is noise, or our own output from a terminal that echoes; answering would loop.
        if not (full[2].upper() != "BESTXYZ" if full else text[:1].isalpha()):
            return b""
        words = (f"{full[2]} {full[3]}" if full else text).upper().replace(",", " ").split()
        try:
            if full and int(full[4], 16) != novatel_crc(full[1].encode()):
                raise _RefusedError(8, "Invalid Checksum")
            self._obey(words[0], words[1:])
            number, reply = 1, "OK"
        except _RefusedError as refusal:
            number, reply = refusal.args
        if full:
            clock = "UNKNOWN" if self._time_ns is None else "FINESTEERING"
            return ascii_frame(f"{words[0]}R", self._time_ns or 0, clock, reply, number)
        return f"<{'' if number == 1 else 'ERROR:'}{reply}\r\n[COM1]".encode()

    def _obey(self, command: str, words: list[str]) -> None:
        if command not in ("LOG", "UNLOG", "UNLOGALL"):
            raise _RefusedError(6, "Invalid Message ID")
        port = words.pop(0) if words and _PORT.fullmatch(words[0]) else "THISPORT"
        if port not in _OUR_PORTS:
            raise _invalid(1)
        if command == "UNLOGALL":
            if words not in ([], ["TRUE"], ["FALSE"], ["1"], ["0"]):
                raise _invalid(2)
            spare_held = words not in (["TRUE"], ["1"])
            self._requests = {name: log for name, log in self._requests.items() if log.hold and spare_held}
        elif not words:
            raise _RefusedError(9, "Message missing field")
        elif command == "LOG":
            self._log(_protocol(words[0]), words[1:])
        elif words[0] == "BESTXYZ":
            self._requests.pop("novatel-ascii", None)
            self._requests.pop("novatel-binary", None)
        else:
            self._requests.pop(_protocol(words[0]), None)

    def _log(self, protocol: Protocol, words: list[str]) -> None:
        hold = words.pop() == "HOLD" if words and words[-1] in ("HOLD", "NOHOLD") else False
        trigger, *numbers = words or ["ONCE"]
        if len(numbers) > 2:
            raise _invalid(6)
        period_s, offset_s = (
            _seconds(word, field) for field, word in zip((4, 5), [*numbers, "0", "0"], strict=False)
        )
        if trigger == "ONCE":
            self._once[protocol] = None
        elif trigger in ("ONNEW", "ONCHANGED"):
            self._requests[protocol] = _Request(hold=hold)
        elif trigger in ("ONNEXT", "ONMARK"):
            raise _RefusedError(14, f"Trigger {trigger} not valid for this log")
        elif trigger != "ONTIME":
            raise _invalid(3)
        elif not MIN_PERIOD_S <= period_s <= MAX_PERIOD_S:
            raise _RefusedError(21, "Requested rate is invalid")
        elif not 0 <= offset_s < period_s:
            raise _RefusedError(11, "Parameter 5 is out of range")
        else:
            self._requests[protocol] = _Request(gpstime.ns(period_s), gpstime.ns(offset_s), hold)


def _invalid(field: int) -> _RefusedError:
    return _RefusedError(7, f"Invalid Message. Field = {field}")


def _protocol(name: str) -> Protocol:
    if name not in LOGS:
        raise _RefusedError(2, "Requested log does not exist")
    return LOGS[name]


def _seconds(word: str, field: int) -> float:
    try:
        return float(word)
    except ValueError:
        raise _invalid(field) from None
