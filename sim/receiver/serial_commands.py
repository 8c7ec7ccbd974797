"""The port without a model: NovAtel's LOG, UNLOG and UNLOGALL, for whole fixes in any protocol."""

from functools import partial
from typing import cast

from protocols import gpstime
from protocols.address import MAX_BAUD
from protocols.receivers.epoch import Epoch
from protocols.receivers.framing import Protocol
from protocols.receivers.stream import encode_epoch
from sim.receiver.firmware.novatel import NovatelFirmware, Request

EARLY_NS = 2_000_000  # an epoch this little before a log's time counts as on it

LOGS: dict[str, Protocol] = {
    "BESTXYZA": "novatel-ascii",
    "BESTXYZB": "novatel-binary",
    "UBX": "ubx",
    "NMEA": "nmea",
}


class CommandInterpreter(NovatelFirmware):
    """`period_ns` is the receiver's. Logs survive a power cycle."""

    waits_for_switch = False

    def __init__(self, protocol: Protocol, period_ns: int = 0, baud: int = MAX_BAUD) -> None:
        super().__init__(baud)
        self._requests, self._period_ns = {protocol: Request()}, period_ns
        self._time_ns: int | None = None

    def due(self, time_ns: int) -> list[str]:
        """The logs to send for a new epoch: for ONTIME, the first epoch at or after each of its times."""
        before_ns = time_ns - gpstime.SECOND if self._time_ns is None else self._time_ns
        self._time_ns = time_ns
        due = self.take_once()
        for protocol, (period_ns, offset_ns, _) in self._requests.items():
            shift_ns = EARLY_NS - offset_ns
            if not period_ns or (time_ns + shift_ns) // period_ns != (before_ns + shift_ns) // period_ns:
                due.append(protocol)
        return list(dict.fromkeys(due))

    def output(self, epoch: Epoch) -> bytes:
        self.latest = epoch
        return b"".join(self._encode(name, epoch) for name in self.due(epoch.time_ns))

    def _log_name(self, word: str) -> str | None:
        return LOGS.get(word)

    def _encode(self, name: str, epoch: Epoch) -> bytes:
        return self._within_range(partial(encode_epoch, cast(Protocol, name)), epoch)

    def _has_period(self, period_ns: int) -> bool:
        return period_ns >= self._period_ns * 0.999
