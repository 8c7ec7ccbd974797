"""The search for the periodic schedule that is on the least and still has the safety margin.

A schedule is a window length and a number of windows, spread evenly over the run. For each length on a
ladder, bisection finds the fewest windows that pass, if that could beat the best so far.

Most of the risk lies in the first outages, before the filter knows the orbit, and in rare slow starts. So
beside a few whole runs there are many short ones, "starts". The search flies only a working set of both.
Its winner is flown on all of them; the worst that fail join the set, and the search begins again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from sim.scenario import Scenario
from sim.scenario.file import changed
from sim.studies import flights
from sim.studies.calls import Pool, gather
from sim.studies.margin import Trial, trial

WHOLE_RUNS = 6
MOST_STARTS, FEWEST_STARTS = 100, 10
START_WORK = 400_000
"""Cycles and fixes in all the starts of one schedule, which decides how many there are."""
START_PERIODS = 2
LONGEST_SEARCH_S = 86_400.0
LADDER = 1.3
PATIENCE = 8
"""The ladder ends after this many longer windows in a row that do no better."""
RESOLUTION = 1.05
MOST_ON = 0.9
"""A schedule that is on for more than this share is not worth its starts."""
SEEDS = WHOLE_RUNS + MOST_STARTS
"""The search uses no seed beyond so many from the scenario's own."""


class Schedule(NamedTuple):
    on_s: float
    off_s: float

    def settings(self) -> dict[str, Any]:
        closed_loop = ("error_bound_m", "energy_allowance_wh_per_day", "min_on")
        return {"schedule.on": self.on_s, "schedule.off": self.off_s} | {
            f"schedule.{key}": None for key in closed_loop
        }


class Probe(NamedTuple):
    seed: int
    whole: bool


@dataclass
class Search:
    scenario: Scenario
    truth: bytes
    duration_s: float
    pool: Pool
    on_trials: Callable[[int], None]
    allowed: float = 1.0
    """The load that passes."""

    def __post_init__(self) -> None:
        self.horizon_s = min(self.duration_s, self.scenario.budget.settling + LONGEST_SEARCH_S)
        self.always_on = Schedule(math.ceil(self.duration_s), 0)
        self.trials: dict[Schedule, dict[Probe, Trial]] = {}
        self._quick = flights.quickened(changed(self.scenario, self.always_on.settings()))
        first = self.scenario.seed
        self._wholes = [Probe(first + at, True) for at in range(WHOLE_RUNS)]
        self._starts = [Probe(first + at, False) for at in range(WHOLE_RUNS, SEEDS)]
        # Unless the start is left out of the budget, it nearly always decides, and whole runs can wait.
        self.working = self._starts[:2] + self._wholes[: bool(self.scenario.budget.settling)]

    def _start_s(self, schedule: Schedule) -> float:
        lead_s = max(self.scenario.budget.settling, self.scenario.schedule.offset)
        return min(lead_s + START_PERIODS * sum(schedule), self.horizon_s)

    def _fly(self, schedule: Schedule, probes: list[Probe]) -> list[Trial]:
        known = self.trials.setdefault(schedule, {})
        if missing := [probe for probe in probes if probe not in known]:
            scenario = changed(self._quick, schedule.settings())
            spans_s = {True: self.horizon_s, False: self._start_s(schedule)}
            calls = [
                partial(trial, flights.with_seed(scenario, seed), self.truth, spans_s[whole], self.horizon_s)
                for seed, whole in missing
            ]
            known.update(zip(missing, gather(self.pool, calls), strict=True))
            self.on_trials(len(missing))
        return [known[probe] for probe in probes]

    def _holds(self, schedule: Schedule, starts_only: bool = False) -> bool:
        """On the working set: first the starts that failed last, then the other starts, then whole runs."""
        if any(one.load > self.allowed for one in self.trials.get(schedule, {}).values()):
            return False
        starts, wholes = (
            [probe for probe in self.working if probe.whole == whole] for whole in (False, True)
        )
        for probes in (starts[:2], starts[2:], [] if starts_only else wholes):
            if failed := self._failures(schedule, probes):
                self.working.sort(key=lambda probe: probe != failed[0])
                return False
        return True

    def _failures(self, schedule: Schedule, probes: list[Probe]) -> list[Probe]:
        """The worst first."""
        loads = {probe: one.load for probe, one in zip(probes, self._fly(schedule, probes), strict=True)}
        return sorted((probe for probe in probes if loads[probe] > self.allowed), key=lambda p: -loads[p])

    def _spread(self, on_s: float, windows: int) -> Schedule:
        return Schedule(on_s, math.ceil(self.horizon_s / windows) - on_s)

    def _lengths(self) -> list[float]:
        """From the shortest window in which half of the cold starts give the filter its first fixes."""
        receiver = self.scenario.receiver
        fixes = 2 if receiver.velocity else 3
        on_s = math.ceil(receiver.acquisition_s(math.inf, False, 0.5) + fixes / receiver.rate_hz)
        if self.scenario.budget.settling:  # then several windows may share the work
            on_s = math.ceil(receiver.acquisition_s(math.inf, False, 0.1) + 1 / receiver.rate_hz)
        lengths: list[float] = []
        while on_s <= MOST_ON * self.horizon_s:
            lengths.append(on_s)
            on_s = max(round(float(f"{on_s * LADDER:.2g}")), on_s + 1)
        return lengths

    def _fewest(self, on_s: float, most: int) -> int | None:
        """The fewest windows that hold, given that the search need not go above `most`."""
        if most < 1 or not self._holds(self._spread(on_s, most), starts_only=True):
            return None
        low, high = 0, most + 1
        while high - low > 1 and high > RESOLUTION * low:
            middle = min(max(round(math.sqrt(max(low, high / 16) * high)), low + 1), high - 1)
            low, high = (low, middle) if self._holds(self._spread(on_s, middle)) else (middle, high)
        return high if high <= most else None

    def _cheapest(self) -> Schedule:
        best, least_s, worse = self.always_on, MOST_ON * self.horizon_s, 0
        for on_s in self._lengths():
            if windows := self._fewest(on_s, math.ceil(least_s / on_s) - 1):
                best, least_s, worse = self._spread(on_s, windows), windows * on_s, 0
            elif best != self.always_on and (worse := worse + 1) == PATIENCE:
                break
        return best

    def _all_starts(self, schedule: Schedule) -> list[Probe]:
        work_hz = self._quick.filter.rate_hz + self._quick.receiver.rate_hz * schedule.on_s / sum(schedule)
        return self._starts[: max(int(START_WORK / (work_hz * self._start_s(schedule))), FEWEST_STARTS)]

    def always_on_misses(self) -> list[str]:
        """The limits on error that even a receiver that is never off misses."""
        return sorted({name for one in self._fly(self.always_on, self._wholes[:2]) for name in one.missed})

    def best(self) -> Schedule:
        """Always on, if nothing cheaper has the margin."""
        while (schedule := self._cheapest()) != self.always_on:
            failed = self._failures(schedule, self._all_starts(schedule))
            if not (failed := failed or self._failures(schedule, self._wholes)):
                break
            self.working[:0] = failed[:3]
        return schedule
