"""The search for the timer that is on the least and still has the safety margin.

Covariance analysis proposes a schedule (timers.py), and flights check it: a few whole runs, and short ones,
"starts", that cover the first outages. The analysis knows nothing of faults, unannounced burns or a filter
that is wrong about itself. If a flight lacks the margin, the analysis is asked for less load.

A user's own filter has no equations to analyse. A J2 filter stands in for it, with the process noise at which
the analysis agrees with that filter's flights.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from navsvc.settings import FilterSettings
from protocols.gpstime import DAY, SECOND, ns
from sim.receiver.bench import has_weather
from sim.scenario import Scenario
from sim.scenario.file import changed
from sim.studies import flights
from sim.studies.calls import Pool, gather
from sim.studies.covariance import drag_scales
from sim.studies.margin import NO_SOLUTION, Trial, trial
from sim.studies.timers import Schedule, Timers

WHOLE_RUNS = 6
MOST_STARTS, FEWEST_STARTS = 100, 4
START_WORK = 30_000
"""Cycles and fixes in all the starts of one schedule, which decides how many there are."""
LONGEST_SEARCH_S = 2 * 86_400.0
"""Beyond the settling time, where the air is our own and so much the same from day to day."""
ROUNDS = 6
FITTING_ROUNDS = 4
SEEDS = WHOLE_RUNS + MOST_STARTS
"""The search uses no seed beyond so many from the scenario's own."""


class Probe(NamedTuple):
    seed: int
    whole: bool


def _pilot(scenario: Scenario, truth: bytes) -> list[float]:
    return list(drag_scales(scenario, flights.unpacked(truth)).tolist())


def most_on(scenario: Scenario, duration_s: float) -> float:
    """The share of the time that the limits on energy let the receiver be on, at its higher power."""
    budget, receiver = scenario.budget, scenario.receiver
    on_w = max(receiver.acquiring_power_w, receiver.tracking_power_w, receiver.off_power_w + 1e-12)
    limits = (budget.energy_max_wh, duration_s), (budget.energy_max_wh_per_day, DAY / SECOND)
    powers_w = [3600 * limit / span_s for limit, span_s in limits if limit is not None]
    shares = [(power_w - receiver.off_power_w) / (on_w - receiver.off_power_w) for power_w in powers_w]
    return min([1.0 if budget.on_fraction_max is None else budget.on_fraction_max, *shares])


@dataclass
class Search:
    scenario: Scenario
    truth: bytes
    """Of the scenario's own seed."""
    duration_s: float
    pool: Pool
    on_trials: Callable[[int], None]
    allowed: float = 1.0
    """The load that passes."""

    def __post_init__(self) -> None:
        scenario, first = self.scenario, self.scenario.seed
        measured = scenario.truth.density_file or (scenario.orbit.file and not has_weather(scenario))
        self.horizon_s = min(
            self.duration_s, scenario.budget.settling + (math.inf if measured else LONGEST_SEARCH_S)
        )
        self.always_on = Schedule(math.ceil(self.duration_s), 0)
        self.trials: dict[Schedule, dict[Probe, Trial]] = {}
        self._quick = flights.quickened(changed(scenario, self.always_on.settings()))
        self._wholes = [Probe(first + at, True) for at in range(WHOLE_RUNS)]
        self._starts = [Probe(first + at, False) for at in range(WHOLE_RUNS, SEEDS)]
        self._truths = [self.truth]
        if has_weather(scenario):
            shortened = scenario.replace(duration=self.horizon_s)
            self._truths = flights.truths(self.pool, shortened, [probe.seed for probe in self._wholes])
        pilots = gather(self.pool, [partial(_pilot, self._quick, truth) for truth in self._truths])
        thickest = max(range(len(pilots)), key=lambda at: sum(sorted(pilots[at])[len(pilots[at]) * 3 // 4 :]))
        orbit, start_ns, _ = flights.unpacked(self._truths[thickest])
        analysed = (orbit, start_ns, start_ns + ns(self.horizon_s)), np.array(pilots[thickest])
        self.timers = Timers(self._quick, *analysed)
        if scenario.own_filter:
            self._fit_stand_in(lambda stand_in: Timers(self._quick.replace(filter=stand_in), *analysed))
        self._asked = 1.0
        """The load that the analysis is asked for, over `allowed`."""

    def _fit_stand_in(self, timers_for: Callable[[FilterSettings], Timers]) -> None:
        """In a long outage, an error grows as the root of the noise."""
        stand_in = FilterSettings(preset="j2", rate_hz=self._quick.filter.rate_hz)
        for _ in range(FITTING_ROUNDS):
            self.timers = timers_for(stand_in)
            schedule = self.timers.cheapest(self.allowed)
            flown = max(one.load for one in self._fly(schedule, self._wholes[:2])) if schedule.off_s else 0.0
            ratio = min(max(flown / max(self.timers.estimate(schedule).load, 1e-9), 0.1), 10)
            if 0.7 < ratio <= 1:
                return
            stand_in = stand_in.replace(
                acceleration_noise_m2ps3=stand_in.acceleration_noise_m2ps3 * (1.1 * ratio) ** 2
            )
        self.timers = timers_for(stand_in)

    def _fly(self, schedule: Schedule, probes: list[Probe]) -> list[Trial]:
        known = self.trials.setdefault(schedule, {})
        if missing := [probe for probe in probes if probe not in known]:
            scenario = changed(self._quick, schedule.settings())
            spans_s = {True: self.horizon_s, False: self.timers.start_s(schedule)}
            calls = [
                partial(trial, flights.with_seed(scenario, seed), truth, spans_s[whole], self.horizon_s)
                for seed, whole in missing
                for truth in [self._truths[(seed - scenario.seed) % len(self._truths)]]
            ]
            known.update(zip(missing, gather(self.pool, calls), strict=True))
            self.on_trials(len(missing))
        return [known[probe] for probe in probes]

    def _load(self, schedule: Schedule) -> float:
        """The worst of its flights, which stop at the first group that fails."""
        on_share = self.timers.estimate(schedule).on_fraction
        work = (self._quick.filter.rate_hz + self._quick.receiver.rate_hz * on_share) * self.timers.start_s(
            schedule
        )
        for probes in (
            self._wholes[:2],
            self._starts[: max(int(START_WORK / work), FEWEST_STARTS)],
            self._wholes,
        ):
            if (load := max(one.load for one in self._fly(schedule, probes))) > self.allowed:
                return load
        return load

    def always_on_misses(self) -> list[str]:
        """The limits on error that even a receiver that is never off misses."""
        return sorted({name for one in self._fly(self.always_on, self._wholes[:2]) for name in one.missed})

    def best(self) -> Schedule:
        """Always on, if nothing cheaper has the margin."""
        best, passed, failed = self.always_on, 0.0, math.inf
        for _ in range(ROUNDS):
            asked = self._asked
            schedule = self.timers.cheapest(asked * self.allowed, most_on(self.scenario, self.duration_s))
            load = self._load(schedule) / self.allowed if schedule.off_s else 0.0
            if load <= 1:
                best, passed = schedule if schedule.off_s else self.always_on, asked
            else:
                failed = asked
            if failed == math.inf or failed < 1.4 * passed:
                break
            excess = 1.2 if load * self.allowed >= NO_SOLUTION else min(max(load, 1.1), 10)
            self._asked = math.sqrt(passed * failed) if passed else asked / excess
        self._asked = passed or self._asked
        return best
