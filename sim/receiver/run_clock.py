"""The run's own clock: its speed, whether it is paused, and when each simulated instant is due."""

from pathlib import Path
from time import perf_counter_ns

from protocols.gpstime import SECOND
from protocols.outbox import shared_counters

LEAD_NS = SECOND // 100
"""Time starts to run this long after it is told to, so that the others hear of it first."""
_SPEED, _PAUSED, _STEPS_LEFT, _STEP_ID, _WALL_NS, _SIMULATED_NS, _SLOTS = range(7)
_UNITS = 10**9


class RunClock:
    """With a `file`, a restarted emulator finds the clock as it was left.

    Steps run as fast as they can, unless `steps_are_paced`, as a serial port needs.
    """

    def __init__(self, speed: float, paused: bool, steps_are_paced: bool, file: Path | None) -> None:
        self._kept, self._steps_are_paced = shared_counters(file, 8 * _SLOTS), steps_are_paced
        self.speed = self.pace = 0.0
        """The run's speed, and that of the cycles to come. 0 is lockstep."""
        self.paused = self.real_time = False
        """A step counts as paused. In real time, nothing but the clock is waited for."""
        if self._kept[_SPEED]:
            speed, paused = (self._kept[_SPEED] - 1) / _UNITS, bool(self._kept[_PAUSED])
        self._set(speed, paused)

    def _set(self, speed: float, paused: bool) -> None:
        self._kept[_SPEED], self._kept[_PAUSED] = round(speed * _UNITS) + 1, paused
        self.speed, self.paused, self.real_time = speed, paused, 0 < speed <= 1 and not paused
        self.pace = 0.0 if paused and not self._steps_are_paced else speed

    @property
    def steps_left(self) -> int:
        return self._kept[_STEPS_LEFT]

    @property
    def is_held(self) -> bool:
        return self.paused and not self.steps_left

    def start(self, time_ns: int) -> None:
        if not self._kept[_WALL_NS]:
            self._run_from(time_ns)

    def change(self, time_ns: int, speed: float, paused: bool, steps: int = 0, step_id: int = 0) -> None:
        """Go on in another way, from the simulated time that has been reached."""
        self._set(speed, paused)
        self._kept[_STEPS_LEFT], self._kept[_STEP_ID] = steps, step_id
        self._run_from(time_ns)

    def _run_from(self, time_ns: int) -> None:
        self._kept[_WALL_NS], self._kept[_SIMULATED_NS] = perf_counter_ns() + LEAD_NS, time_ns

    @property
    def step_id(self) -> int:
        """Of the order that began the step under way."""
        return self._kept[_STEP_ID]

    def count_cycle(self, time_ns: int) -> bool:
        """True if that cycle was the last of a step."""
        if not self.steps_left:
            return False
        self._kept[_STEPS_LEFT] -= 1
        if not self.steps_left:
            self._run_from(time_ns)
        return not self.steps_left

    def due_ns(self, time_ns: int) -> int:
        """On the monotonic clock."""
        return self._kept[_WALL_NS] + int((time_ns - self._kept[_SIMULATED_NS]) / self.pace)

    def reading_ns(self) -> int:
        """The simulated time by this clock, which a busy run may be far behind. 0 before the start."""
        running_ns = (
            0 if self.is_held or not self._kept[_WALL_NS] else perf_counter_ns() - self._kept[_WALL_NS]
        )
        return self._kept[_SIMULATED_NS] + int(max(running_ns, 0) * self.pace)
