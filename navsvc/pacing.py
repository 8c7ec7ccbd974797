"""When the next cycle is due, if no tick says so. All waiting is on the monotonic clock."""

from collections import deque
from statistics import median_low

from protocols.gpstime import SECOND

MAX_GRACE_NS = 50_000_000
# Faster than real time, a late tick is the machine's doing and must not look like an outage.
ACCELERATED_GRACE_NS = 3 * SECOND
RECEIVER_FIXES = 9


class Pacer:
    """Maps GPS time to the monotonic clock, from the last tick or from a real receiver's fixes."""

    def __init__(self, period_ns: int, speed: float) -> None:
        self.period_ns, self.speed = period_ns, speed
        self._origin: tuple[int, int] | None = None
        self._grace_ns = 0
        self._fixes: deque[tuple[int, int]] = deque(maxlen=RECEIVER_FIXES)

    def on_tick(self, time_ns: int, due_ns: int) -> None:
        if self.speed:
            self._origin = time_ns, due_ns
            half_period_ns = int(self.period_ns / self.speed / 2)
            self._grace_ns = ACCELERATED_GRACE_NS if self.speed > 1 else min(half_period_ns, MAX_GRACE_NS)

    def on_fix(self, time_ns: int, arrived_ns: int) -> None:
        """Follow the receiver's clock by the median of recent fixes, which one wild time tag cannot move."""
        self._fixes.append((time_ns - int(arrived_ns * self.speed), arrived_ns))
        lead_ns = median_low(lead for lead, _ in self._fixes)
        self._origin = lead_ns + int(arrived_ns * self.speed), arrived_ns

    def wake_ns(self, time_ns: int) -> int | None:
        """When to run the cycle for a GPS time unprompted; None for never."""
        if self._origin is None:
            return None
        return self._origin[1] + int((time_ns - self._origin[0]) / self.speed) + self._grace_ns

    def latest(self, now_ns: int) -> int:
        """The last cycle whose time to wake has come."""
        assert self._origin is not None
        time_ns = self._origin[0] + int((now_ns - self._grace_ns - self._origin[1]) * self.speed)
        return time_ns - time_ns % self.period_ns
