"""The cheapest timer by covariance analysis: periodic windows, led by a start-up phase where that pays.

For each window length on a ladder, bisection finds the fewest evenly spaced windows that hold. The first
outages are the hardest, so that is done again for a filter that already knows its orbit. If it then needs
much less, a long first window and growing gaps are sought that lead up to that schedule.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from navsvc.dynamics.arrays import Floats
from protocols.gpstime import SECOND, Span, ns
from sim.receiver.bench import Truth
from sim.receiver.schedule import windows
from sim.scenario import Scenario
from sim.scenario.receiver import Period
from sim.studies.covariance import Analysis
from sim.studies.margin import HEADROOM, NO_SOLUTION, is_error_limit

LADDER = 1.3
PATIENCE = 3
"""The ladder ends after this many longer windows in a row that do no better."""
RESOLUTION = 1.03
MOST_ON = 0.9
"""A schedule that is on for more than this share is not worth its starts."""
START_PERIODS = 2
"""The start of a run ends so many periods after the settling time or the start-up phase."""
LEARNT_S = 3 * 3600.0
"""After tracking for so long, the filter knows its orbit as well as it ever will."""
GROWTH = 1.5
"""Of each gap of a start-up phase over the one before."""
WORTH_A_STARTUP = 0.01
"""The share of the run that a start-up phase must save in time on, unless a limit on energy needs it."""


class Schedule(NamedTuple):
    on_s: float
    off_s: float
    startup: tuple[tuple[float, float], ...] = ()
    """The time on and off of each window that comes first."""

    def settings(self) -> dict[str, Any]:
        closed_loop = ("error_bound_m", "energy_allowance_wh_per_day", "min_on")
        startup = [{"on": on_s, "off": off_s} for on_s, off_s in self.startup]
        return {"schedule.on": self.on_s, "schedule.off": self.off_s, "schedule.startup": startup} | {
            f"schedule.{key}": None for key in closed_loop
        }

    @property
    def startup_s(self) -> float:
        return sum(map(sum, self.startup))


class Estimate(NamedTuple):
    on_fraction: float
    """Of the run, with the experiments' windows."""
    load: float
    """The largest of the errors to expect, with their margin, each over its limit."""
    limited_by: str


class Timers:
    """`scenario` has a periodic schedule, and `scales` are those of `drag_scales`."""

    def __init__(self, scenario: Scenario, truth: Truth, scales: Floats) -> None:
        self._scenario, self._truth, self._analysis = scenario, truth, Analysis(scenario, truth, scales)
        self._span_s = (truth[2] - truth[1]) / SECOND
        self._limits = {
            name: limit for name, limit in scenario.budget.limits().items() if is_error_limit(name)
        }
        self._allowed, self._known = 1.0, dict[tuple[Schedule, float, float], Estimate]()
        self.always_on = Schedule(math.ceil(self._span_s), 0)
        self.tried: dict[Schedule, Estimate] = {}
        """Every whole schedule. The load of one that failed at its start is that of the start alone."""

    def windows(self, schedule: Schedule) -> list[Span]:
        startup = [Period.model_construct(on=on_s, off=off_s) for on_s, off_s in schedule.startup]
        settings = self._scenario.schedule.replace(on=schedule.on_s, off=schedule.off_s, startup=startup)
        return windows(
            settings, self._scenario.receiver, *self._truth, period_ns=self._scenario.filter.period_ns
        )

    def start_s(self, schedule: Schedule) -> float:
        lead_s = max(self._scenario.budget.settling, self._scenario.schedule.offset + schedule.startup_s)
        return min(lead_s + START_PERIODS * (schedule.on_s + schedule.off_s), self._span_s)

    def _estimate(self, schedule: Schedule, from_s: float, to_s: float) -> Estimate:
        if (schedule, from_s, to_s) in self._known:
            return self._known[schedule, from_s, to_s]
        spans, start_ns = self.windows(schedule), self._truth[1]
        due_s = max(from_s, (spans[0][1] - start_ns) / SECOND if spans else 0)
        loads = {"no solution by the end of the first window": NO_SOLUTION}
        if outlook := self._analysis.outlook(spans, to_s, due_s):
            outlook, loads = outlook.since(from_s), {}
            for name, limit in self._limits.items():
                quantity, _, statistic, _ = name.split("_")
                if statistic == "max" or to_s == self._span_s:
                    headroom = 1 if statistic == "max" else HEADROOM  # a maximum's margin is its small risk
                    loads[name] = headroom * outlook.error(quantity, statistic) / max(limit, 1e-12)
        worst = max(loads, key=lambda name: loads[name], default="")
        share = sum(end - begin for begin, end in spans) / ns(self._span_s)
        found = self._known[schedule, from_s, to_s] = Estimate(share, loads.get(worst, 0.0), worst)
        return found

    def estimate(self, schedule: Schedule) -> Estimate:
        """The start alone comes first, as it is quick and often decides."""
        settling_s = self._scenario.budget.settling
        found = self._estimate(schedule, settling_s, self.start_s(schedule))
        if found.load <= self._allowed:
            found = self._estimate(schedule, settling_s, self._span_s)
        self.tried[schedule] = found
        return found

    def _holds(self, schedule: Schedule) -> bool:
        return self.estimate(schedule).load <= self._allowed

    def _holds_once_learnt(self, schedule: Schedule) -> bool:
        learnt_s = min(LEARNT_S, self._span_s / 4)
        led = schedule._replace(startup=((learnt_s, schedule.off_s),))
        from_s = max(self._scenario.budget.settling, self._scenario.schedule.offset + learnt_s)
        return self._estimate(led, from_s, self._span_s).load <= self._allowed

    def _lengths(self) -> Iterator[float]:
        """From a window in which a few of the quickest starts give a fix."""
        receiver = self._scenario.receiver
        quickest_s = receiver.acquisition_s(receiver.warm_limit, self._scenario.schedule.aided, 0.3)
        on_s = math.ceil(quickest_s + 2 / receiver.rate_hz)
        while on_s <= MOST_ON * self._span_s:
            yield on_s
            on_s = max(round(float(f"{on_s * LADDER:.2g}")), on_s + 1)

    def _spread(self, on_s: float, count: int) -> Schedule:
        return Schedule(on_s, math.ceil(self._span_s / count) - on_s)

    def _periodic(self, holds: Callable[[Schedule], bool], most_s: float) -> Schedule | None:
        """The one that is on the least, if that is under `most_s`."""
        best, worse, guess = None, 0, 0
        for on_s in self._lengths():
            most = math.ceil(most_s / on_s) - 1
            # Dense windows are slow to analyse, so the number rises from a guess until it holds.
            low, high = 0, min(most, guess or math.ceil(self._span_s / max(20 * on_s, 1800)))
            while high > low and not holds(self._spread(on_s, high)):
                low, high = high, min(2 * high, most)
            if high <= low:
                if most < 1 or (best and (worse := worse + 1) == PATIENCE):
                    break
                continue
            while high - low > 1 and high > RESOLUTION * low:
                middle = min(max(round(math.sqrt(max(low, high / 2) * high)), low + 1), high - 1)
                low, high = (low, middle) if holds(self._spread(on_s, middle)) else (middle, high)
            best, most_s, worse, guess = self._spread(on_s, high), high * on_s, 0, high
        return best

    def _led(self, steady: Schedule, first_s: float, gap_s: float) -> Schedule:
        startup = [(first_s, float(math.floor(min(gap_s, steady.off_s))))]
        while (gap_s := GROWTH * gap_s) < steady.off_s:
            startup.append((steady.on_s, math.floor(gap_s)))
        return steady._replace(startup=tuple(startup))

    def _with_startup(self, steady: Schedule) -> Schedule | None:
        """For each length of the first window, the longest first gap that holds."""
        best, least, worse, settling_s = None, MOST_ON, 0, self._scenario.budget.settling
        for first_s in (one for one in self._lengths() if one >= steady.on_s):
            found, low, high = None, min(30.0, steady.off_s) / 2, 2 * steady.off_s
            while high > 1.15 * low:
                led = self._led(steady, first_s, middle := math.sqrt(low * high))
                if self._estimate(led, settling_s, self.start_s(led)).load <= self._allowed:
                    found, low = led, middle
                else:
                    high = middle
            if found and (one := self.estimate(found)).on_fraction < least and one.load <= self._allowed:
                best, least, worse = found, one.on_fraction, 0
            elif (found or best) and (worse := worse + 1) == 2 * PATIENCE:
                break
        return best

    def cheapest(self, allowed: float, most_on: float = 1.0) -> Schedule:
        """Always on, if no other has a load within `allowed`. The budget allows `most_on` of the time."""
        self._allowed = allowed
        plain = self._periodic(self._holds, MOST_ON * self._span_s) or self.always_on
        share = self.estimate(plain).on_fraction
        share -= WORTH_A_STARTUP * (share <= most_on)
        steady = self._periodic(self._holds_once_learnt, min(share, MOST_ON) * self._span_s)
        for shortening in (1, 0.93, 0.85, 0.7) if steady else ():
            assert steady
            if led := self._with_startup(steady._replace(off_s=math.floor(shortening * steady.off_s) or 1)):
                return led if self.estimate(led).on_fraction < share else plain
        return plain
