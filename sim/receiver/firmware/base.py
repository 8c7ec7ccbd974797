"""What every receiver's firmware has in common.

POWER ON, POWER ON AIDED and POWER OFF stand for a switch on the supply, and get no answer.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

from protocols.errors import InputError
from protocols.gpstime import LATEST_NS
from protocols.messages import Power, Vector
from protocols.receivers.commands import CommandSplitter
from protocols.receivers.epoch import Epoch

MAX_WAITING = 1024
MAX_NOTES = 64
_POWER_LINES = {"POWER ON": (True, False), "POWER ON AIDED": (True, True), "POWER OFF": (False, False)}

T = TypeVar("T")


class Heard(NamedTuple):
    answers: list[bytes]
    switches: list[Power]


class Sleep(NamedTuple):
    """Draw no more than when off, from `after_ns` on. A span of 0 wakes it."""

    span_ns: int = LATEST_NS
    after_ns: int = 0


class Restart(NamedTuple):
    """Search for the satellites again; or with "never", stop tracking them."""

    start: Literal["hot", "warm", "cold", "never"]


class Hint(NamedTuple):
    """A driver's idea of the time or of the place."""

    time_ns: int | None = None
    position_m: Vector | None = None


class Note(NamedTuple):
    """Where the emulation falls short of what the driver asked for."""

    text: str
    about_power: bool = False
    """The run's energy is then not what the driver would get."""


Action = Sleep | Restart | Hint | Note


class Firmware(ABC):
    waits_for_switch = True
    """What follows a power line is read only once the switch has acted."""

    def __init__(self, baud: int) -> None:
        self.baud = baud
        self.actions: deque[Action] = deque(maxlen=MAX_WAITING)
        """For the emulator to take."""
        self.latest: Epoch | None = None
        self.out_of_range = 0
        self._splitter = CommandSplitter()
        self._waiting: deque[str | bytes] = deque(maxlen=MAX_WAITING)
        self._noted: set[str] = set()

    def hear(self, data: bytes, powered: bool, silent: bool = False) -> Heard:
        """Act on each command that `data` completes. While off, only power lines are heard.

        `silent` says that no more is coming for now, so a frame that was cut short never ends.
        """
        self._waiting += self._splitter.feed(data, silent)
        heard = Heard([], [])
        while self._waiting:
            command = self._waiting.popleft()
            if switch := isinstance(command, str) and _POWER_LINES.get(" ".join(command.upper().split())):
                heard.switches.append(Power(time_ns=0, on=switch[0], aided=switch[1]))
                if self.waits_for_switch and switch[0] != powered:
                    break
            elif powered and (answer := self._obey(command)):
                heard.answers.append(answer)
        return heard

    def _note(self, text: str, about_power: bool = False) -> None:
        if text not in self._noted and len(self._noted) < MAX_NOTES:
            self._noted.add(text)
            self.actions.append(Note(text, about_power))

    def _within_range(self, encode: Callable[[Epoch], T], epoch: Epoch) -> T:
        """A fix that the protocol cannot hold goes out as no fix."""
        try:
            return encode(epoch)
        except InputError:
            self.out_of_range += 1
            return encode(Epoch(epoch.time_ns))

    @abstractmethod
    def _obey(self, command: str | bytes) -> bytes:
        """The answer to a line or a frame."""

    @abstractmethod
    def output(self, epoch: Epoch) -> bytes:
        """What it sends for a new epoch."""

    def output_asked_for(self) -> bytes:
        """What commands have asked it to send of the latest epoch."""
        return b""

    def next_output_ns(self, after_ns: int) -> int:
        """The next time for which it wants an epoch, whether or not the receiver measures then."""
        return LATEST_NS

    def boot(self) -> bytes:
        """Start from the saved settings, and return the greeting."""
        self.latest = None
        return b""
