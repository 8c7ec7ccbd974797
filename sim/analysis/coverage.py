"""How much of a run was scored against the truth, and why the rest was not."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Times
from protocols.gpstime import SECOND, Span, ns
from sim.analysis.run_data import RunData
from sim.analysis.scoring import Table

MOST_ALLOWANCE_S = 60.0
ALLOWANCE_SHARE = 0.05
STARTING_FIXES = 3
EXCUSED = ("settling", "before_first_measurement", "starting")
"""The reasons that do not count against a limit."""

Gaps = dict[str, float]
"""Seconds, by reason. `sim.words.UNSCORED` has the reasons."""


def planned_end_ns(data: RunData) -> int:
    """Later than `data.end_ns` if the run was cut short."""
    scenario = data.scenario
    planned = scenario.duration and (scenario.orbit.start or scenario.hardware)
    return max(data.start_ns + ns(scenario.duration or 0), data.end_ns) if planned else data.end_ns


def _due(data: RunData, begin_ns: int, end_ns: int) -> int:
    period_ns = data.scenario.filter.period_ns
    return max(-(-end_ns // period_ns) + (-begin_ns // period_ns), 0)


def between(table: Table, begin_ns: int, end_ns: int) -> Table:
    return table[slice(*np.searchsorted(table["time_ns"], [begin_ns, end_ns]))]


def _cycles(data: RunData, times_ns: Times) -> int:
    """How many cycles some times in order fall in."""
    return int(np.count_nonzero(np.diff(times_ns // data.scenario.filter.period_ns))) + bool(len(times_ns))


def _seconds(data: RunData, cycles: dict[str, int]) -> Gaps:
    return {reason: n * data.scenario.filter.period_ns / SECOND for reason, n in cycles.items() if n > 0}


def _absent(data: RunData, times_ns: Times, topic: str, otherwise: str, span_ns: Span) -> dict[str, int]:
    """The cycles of a span that have no message of a topic, by reason."""
    begin_ns, end_ns = span_ns
    flown = _due(data, begin_ns, min(end_ns, data.end_ns))
    absent = flown - _cycles(data, times_ns)
    lost = absent if data.keep_every > 1 else min(absent, data.lost(topic))
    reasons = {otherwise: absent - lost, "thinned" if data.keep_every > 1 else "telemetry_lost": lost}
    return reasons | {"not_flown": _due(data, begin_ns, end_ns) - flown}


def unscored(data: RunData, begin_ns: int, end_ns: int) -> Gaps:
    """The time within a span that lacks a recorded solution or a truth to compare it with."""
    solutions = between(data.solutions, begin_ns, end_ns)
    times_ns = solutions["time_ns"]
    cycles = Counter(_absent(data, times_ns, "/nav/solution", "no_solution", (begin_ns, end_ns)))
    blind = _cycles(data, times_ns) - _cycles(data, times_ns[~np.isnan(solutions["error"][:, 0])])
    lost = min(blind, data.lost("/gps/truth"))
    cycles.update(telemetry_lost=lost, no_truth=blind - lost)
    return _seconds(data, cycles)


def unreported(data: RunData, begin_ns: int, end_ns: int) -> Gaps:
    """The time within a span of which the flight service said nothing, so that its timing is unknown."""
    table, topic = (data.health, "/nav/health") if len(data.health) else (data.solutions, "/nav/solution")
    times_ns = between(table, begin_ns, end_ns)["time_ns"]
    return _seconds(data, _absent(data, times_ns, topic, "not_running", (begin_ns, end_ns)))


@dataclass(frozen=True)
class Coverage:
    """Of the limits on error."""

    run_s: float
    unscored_s: Gaps
    allowance_s: float

    @classmethod
    def of(cls, data: RunData) -> "Coverage":
        scenario, start_ns, end_ns = data.scenario, data.start_ns, planned_end_ns(data)
        solved_ns = int(data.solutions["time_ns"][0]) if len(data.solutions) else end_ns
        first_ns = min(
            data.first_measurement_ns or (start_ns if len(data.innovations) else end_ns), solved_ns
        )
        from_ns = min(
            start_ns + ns(scenario.budget.settling) if scenario.budget.settling else first_ns, end_ns
        )
        # The filter cannot start on fewer fixes than these, so the wait for them is no fault.
        wait_ns = STARTING_FIXES * scenario.receiver.period_ns + ns(scenario.receiver.latency)
        ready_ns = min(first_ns + wait_ns + scenario.filter.period_ns, solved_ns)
        begin_ns = max(ready_ns, from_ns) if first_ns <= from_ns else from_ns
        lead = "settling" if scenario.budget.settling else "before_first_measurement"
        excused = {lead: _due(data, start_ns, from_ns), "starting": _due(data, from_ns, begin_ns)}
        allowance_s = scenario.budget.unscored_allowance
        if allowance_s is None:
            allowance_s = min(ALLOWANCE_SHARE * (end_ns - from_ns) / SECOND, MOST_ALLOWANCE_S)
        run_s = _due(data, start_ns, end_ns) * scenario.filter.period_ns / SECOND
        return cls(run_s, _seconds(data, excused) | unscored(data, begin_ns, end_ns), allowance_s)

    @property
    def counted_s(self) -> Gaps:
        return {reason: seconds for reason, seconds in self.unscored_s.items() if reason not in EXCUSED}

    def as_json(self) -> dict[str, Any]:
        share = max(1 - sum(self.unscored_s.values()) / self.run_s, 0.0) if self.run_s else 0.0
        return {
            "scored_fraction": round(share, 12),
            "unscored_s": self.unscored_s,
            "allowance_s": self.allowance_s,
        }
