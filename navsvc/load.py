"""What a cycle costs, and shedding gravity terms when it costs too much."""

from typing import Any

LEVELS = (70, 50, 36, 24, 16, 8)
SHED_ABOVE = 0.8
RESTORE_BELOW = 0.6
RESTORE_AFTER_CYCLES = 30

# Costs on the reference machine of docs/performance.md. Lockstep sheds by these and not by the clock, so
# that it stays deterministic. Elsewhere only their ratios are used.
OVERHEAD_US = 20.0
UPDATE_US = 1.5
STEP_US = 1.5
TERM_US = 1.1e-3


def filter_cost_us(degree: Any, steps: Any, updates: Any) -> Any:
    """Of numbers, or of arrays of them."""
    return steps * (STEP_US + TERM_US * (degree + 8) ** 2) + updates * UPDATE_US


class Shedder:
    """Picks the gravity degree from the load: the share of the period that a cycle takes."""

    def __init__(self, full_degree: int) -> None:
        self.levels = [full_degree, *(level for level in LEVELS if level < full_degree)]
        self.degree = full_degree
        self._overloaded = True  # so that a start on a slow processor sheds at once
        self._easy_cycles = 0

    def observe(self, load: float, filter_load: float, steps: int, updates: int) -> int:
        """The degree for the next cycle, given this one's whole load and the filter's part of it.

        One slow cycle alone sheds nothing, as it is most often the operating system's doing.
        """
        if load <= SHED_ABOVE and self.degree == self.levels[0]:
            self._overloaded = False
            return self.degree
        steps = max(steps, 1)
        scale = filter_load / filter_cost_us(self.degree, steps, updates)
        loads = {
            level: load - filter_load + scale * filter_cost_us(level, steps, updates) for level in self.levels
        }
        if load > SHED_ABOVE and self._overloaded:
            self.degree = next(
                (level for level in self.levels if loads[level] <= SHED_ABOVE), self.levels[-1]
            )
        self._overloaded = load > SHED_ABOVE
        higher = self.levels[max(self.levels.index(self.degree) - 1, 0)]
        self._easy_cycles = self._easy_cycles + 1 if loads[higher] < RESTORE_BELOW else 0
        if self._easy_cycles >= RESTORE_AFTER_CYCLES:
            self.degree, self._easy_cycles = higher, 0
        return self.degree
