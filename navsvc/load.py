"""What a cycle costs, and shedding gravity terms when it costs too much."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # the summary uses the costs, and need not load the kernels
    from navsvc.events import Events
    from navsvc.navigator import Navigator

LEVELS = (70, 50, 36, 24, 16, 8)
SHED_ABOVE = 0.8
RESTORE_BELOW = 0.6
RESTORE_AFTER_CYCLES = 30

# A fixed model of the costs. Lockstep sheds by it and not by the clock, so that it stays deterministic.
# Elsewhere only its ratios are used. It overrates gravity's share, so shedding may take several steps.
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


class LoadControl(Shedder):
    """Judges each cycle's deadline on the flight computer, and applies the degree that the load calls for."""

    def __init__(self, navigator: "Navigator", events: "Events", paced: bool) -> None:
        super().__init__(navigator.model.full_degree)
        service, self.period_ns = navigator.config.service, navigator.config.filter.period_ns
        self._navigator, self._events = navigator, events
        self._slowdown = 1.0 if service.target else service.cpu_slowdown
        self._overloaded = not service.target  # there a first cycle is slow only if it resumes
        self._is_modelled, self._busy_until_ns = bool(service.target) or self._slowdown > 1, 0
        for degree in reversed(self.levels):  # works out each level's noise now, not in a cycle
            navigator.limit_degree(degree)
        self.set_paced(paced)

    def set_paced(self, paced: bool) -> None:
        service = self._navigator.config.service
        # A target's times are the flight computer's already, and are the same in every run.
        self._paced = paced or bool(service.target)
        # On a processor this fast, the model of the cost never calls for shedding.
        worst_us = OVERHEAD_US + filter_cost_us(self.levels[0], service.max_steps, service.max_updates)
        has_cause = self._paced or self._load(1e3 * worst_us) > 0.5 or self.degree != self.levels[0]
        self._may_shed = service.shed_load and has_cause

    def _load(self, cost_ns: float) -> float:
        return cost_ns * self._slowdown / self.period_ns

    def judge(self, cycle_ns: int, filter_ns: int, jitter_ns: int) -> bool:
        """True if the cycle missed its deadline. On the flight computer it waits for any that overran."""
        span_ns = cycle_ns * self._slowdown
        if self._is_modelled:
            span_ns += max(self._busy_until_ns - self._navigator.time_ns, 0)
            self._busy_until_ns = self._navigator.time_ns + int(span_ns)
        share = (span_ns + jitter_ns) / self.period_ns
        if share > 1 and self._paced:
            self._events.report("deadline", self._navigator.time_ns, share)
        if self._may_shed:
            self._shed(cycle_ns, filter_ns)
        return share > 1

    def _shed(self, cycle_ns: float, filter_ns: float) -> None:
        navigator, before = self._navigator, self.degree
        if not self._paced:
            filter_ns = 1e3 * filter_cost_us(before, navigator.steps, navigator.updates)
            cycle_ns = filter_ns + 1e3 * OVERHEAD_US
        degree = self.observe(self._load(cycle_ns), self._load(filter_ns), navigator.steps, navigator.updates)
        if degree != before:
            navigator.limit_degree(degree)
            self._events.report("shed" if degree < before else "restored", navigator.time_ns, degree)
