"""One trial of a schedule, and how much of the budget it takes once the safety margin is added.

A few seeds that pass say little about the next one, or about another orbit. So a trial must also show:

- a solution from the end of its first window, or of `budget.settling`, to the end. The budget counts only
  from the first measurement, so a schedule that starts late would otherwise look good;
- measured errors that stay within the limits when multiplied by `HEADROOM`;
- the filter's own position sigma within them too: `SIGMAS` times over for the maximum and the 99th
  percentile, and more for the maximum if several outages come near it. That sigma is the root of the
  covariance's trace, taken as if it all lay along one axis, which is the worst case for the tail.

For the maximum, the margin is asked of the cycles with the receiver off: no schedule can mend the others.
"""

from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from navsvc.dynamics.arrays import Floats, lengths
from protocols.gpstime import SECOND, ns
from sim.analysis.run_data import RunData
from sim.analysis.scoring import STATISTICS, position_errors, velocity_errors
from sim.analysis.summary import summarise
from sim.harness.in_process import Flightplan, simulate
from sim.receiver.bench import Bench, prepare
from sim.scenario import Scenario
from sim.scenario.experiments import passes
from sim.studies.flights import unpacked

HEADROOM = 1.25
SIGMAS = 2.3
NEAR_PEAK = 0.85
NO_SOLUTION = 1e9
"""The load of a trial that lacks a solution."""


@dataclass(frozen=True)
class Trial:
    load: float
    """The largest of the figures with their margins, each over its limit. Up to 1 passes."""
    limited_by: str
    figures: dict[str, float] = field(default_factory=dict)
    """As measured, without margin."""
    missed: tuple[str, ...] = ()
    """The limits on error that the run itself missed."""


def is_error_limit(name: str) -> bool:
    return "_error_" in name


def _sigmas_for(peaks: Floats) -> float:
    """So many that all the high peaks together are passed as rarely as one is at `SIGMAS`."""
    normal = NormalDist()
    return -normal.inv_cdf(normal.cdf(-SIGMAS) / max(int((peaks >= NEAR_PEAK * peaks.max()).sum()), 1))


def _loads(data: RunData, bench: Bench, horizon_ns: int) -> dict[str, float]:
    """A trial that ends before the horizon counts as faultless from there, which gives lower bounds."""
    budget, period_ns, solutions = data.scenario.budget, bench.cycles.step, data.settled
    edges = np.searchsorted(np.ravel(bench.windows), solutions["time_ns"], "right")
    off, rest = edges % 2 == 0, np.zeros(max((horizon_ns - bench.end_ns) // period_ns, 0))
    errors = {
        "position": np.nan_to_num(position_errors(solutions)),
        "velocity": np.nan_to_num(velocity_errors(solutions)),
    }
    sigma_m, loads = lengths(solutions["sigma_m"]), {}
    for name, limit in budget.limits().items():
        if not is_error_limit(name):
            continue
        quantity, _, statistic, _ = name.split("_")
        measure, limit = STATISTICS[statistic], max(limit, 1e-12)
        counted = off if statistic == "max" else np.ones_like(off)
        if not counted.any():
            continue
        loads[f"{name}, as measured"] = HEADROOM * measure(np.append(errors[quantity][counted], rest)) / limit
        if quantity == "position":
            factor = SIGMAS if statistic == "p99" else HEADROOM
            if statistic == "max":
                outages = np.unique(edges[off], return_index=True)[1]
                factor = _sigmas_for(np.maximum.reduceat(sigma_m[off], outages))
            loads[f"{name}, by the filter's sigma"] = (
                factor * measure(np.append(sigma_m[counted], rest)) / limit
            )
    return loads


def solved_in_time(data: RunData, bench: Bench) -> bool:
    if not bench.windows or not len(data.solutions):
        return False
    scenario = data.scenario
    due_ns = max(bench.windows[0][1], bench.start_ns + ns(scenario.budget.settling))
    return bool(data.solutions["time_ns"][0] <= due_ns + ns(scenario.receiver.latency) + bench.cycles.step)


def trial(scenario: Scenario, truth: bytes, span_s: float, horizon_s: float) -> Trial:
    """Fly the first `span_s` of a run whose figures are taken over `horizon_s`."""
    orbit, start_ns, _ = unpacked(truth)
    bench = prepare(scenario, (orbit, start_ns, start_ns + ns(span_s)))
    data = simulate(Flightplan.of(bench))
    if not solved_in_time(data, bench):
        return Trial(NO_SOLUTION, "no solution by the end of the first window", missed=("solution",))
    loads = _loads(data, bench, start_ns + round(horizon_s * SECOND))
    figures, missed = {}, []
    if span_s >= horizon_s:
        cut_off = (
            one for one in passes(scenario.schedule, start_ns, bench.end_ns) if one.end_ns > bench.end_ns
        )
        later = {f"experiment_{one.entry}_error_max_m" for one in cut_off}
        summary = summarise(data)
        figures = {key: summary["power"][key] for key in ("on_fraction", "energy_wh")}
        for check in summary["budget"]["checks"]:
            if is_error_limit(check["name"]) and check["name"] not in later:
                value = check["value"]
                loads[check["name"]] = NO_SOLUTION if value is None else value / max(check["limit"], 1e-12)
                figures |= {} if value is None else {check["name"]: value}
                missed += [] if check["passed"] else [check["name"]]
    worst = max(loads, key=lambda name: loads[name], default="")
    return Trial(loads.get(worst, 0.0), worst, figures, tuple(missed))
