"""What the readers of all protocols share."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta

from protocols import gpstime
from protocols.messages import Fix
from protocols.receivers.framing import Frame
from protocols.receivers.geometry import Triple


@dataclass
class Context:
    """What one stream has shown so far, in any protocol."""

    near_ns: int | None = None
    """The caller's idea of the time."""
    latest_ns: int | None = None
    """The stream's own latest dated time."""
    skipped: Counter[str] = field(default_factory=Counter)
    era_ns: int | None = None
    """A time within a year of the stream's, for when `near_ns` is not known."""
    doubts: Counter[str] = field(default_factory=Counter)
    """What was read, but may be wrong: "unchecked", "no_geoid", or "rollover" if it was corrected."""
    written_weeks: set[int] = field(default_factory=set)
    """Before any correction."""
    has_pinav: bool = False
    is_reckoning: bool = False
    """The latest GGA had no measured fix."""

    def full_week(self, week: int) -> int:
        """From a week that has 10 bits, or that is a whole number of rollovers off."""
        near_ns = next((one for one in (self.near_ns, self.era_ns, self.latest_ns) if one is not None), None)
        self.written_weeks.add(week)
        if near_ns is None:
            return week
        if week < 1024:
            return gpstime.resolve_week(week, near_ns)
        eras = gpstime.eras_off(week * gpstime.WEEK, near_ns)
        self.doubts["rollover"] += bool(eras)
        return week + 1024 * eras

    def in_era(self, day: date) -> date:
        week = (day - gpstime.EPOCH).days // 7
        if week < 1024 and not any(
            gpstime.eras_off(week * gpstime.WEEK, one or 0) for one in (self.near_ns, self.era_ns)
        ):
            self.written_weeks.add(week)
            return day
        return day + timedelta(weeks=self.full_week(week) - week)


class Reader(ABC):
    """Turns one protocol's frames into fixes, which it hands to `emit` as soon as they are whole."""

    def __init__(self, context: Context, emit: Callable[[Fix], None]) -> None:
        self.context = context
        self.skipped = context.skipped
        self.emit = emit

    @abstractmethod
    def read(self, frame: Frame) -> None:
        """Take a frame whose checksum holds. Raises ValueError if its content makes no sense."""

    def close_epoch(self) -> None:  # noqa: B027 (a protocol of one frame an epoch has nothing to close)
        """Make what can be made of an epoch whose other frames will not come. Never raises."""


def reported(sigmas: Triple) -> Triple | None:
    """Sigmas, unless they are the zeros by which a format says that it has none."""
    return sigmas if all(1e-9 <= sigma <= 1e9 for sigma in sigmas) else None


def nanoseconds(seconds: str) -> int:
    """Decimal seconds, read without passing through a float."""
    whole, _, fraction = seconds.partition(".")
    if not (whole + fraction).isdigit() or not 0 < len(whole) <= 9:
        raise ValueError("not a number of seconds")
    return int(whole) * gpstime.SECOND + (int(fraction[:10].ljust(10, "0")) + 5) // 10
