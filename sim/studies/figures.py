"""What the runs of a case come to: means with confidence intervals, and the energy-against-error front."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from sim.analysis.budget import look_up
from sim.analysis.consistency import CONFIDENCE
from sim.analysis.summary import Summary
from sim.scenario.budget import BudgetSettings
from sim.words import MEASURES

ERRORS = tuple(f"position_error_{name}_m" for name in ("max", "p99", "rms", "mean"))
FIGURES = {
    **{name: f"power.{name}" for name in ("on_fraction", "energy_wh", "mean_power_w")},
    **{name: MEASURES[name] for name in (*ERRORS, "velocity_error_max_mps", "velocity_error_rms_mps")},
    **{name: f"consistency.{name}" for name in ("nees_position", "within_3sigma")},
}
"""Each with its place in a summary."""
COVERAGE = {f"whole_run_{name}": MEASURES[name] for name in ERRORS} | {
    "scored_fraction": "coverage.scored_fraction"
}
"""What the errors leave out: the same with the settling time in, and the share of the run that they cover."""
SOLVED = "solution_fraction"
_SHARES = ("on_fraction", "within_3sigma", "scored_fraction", SOLVED)


def interval(values: Sequence[float], most: float = math.inf) -> dict[str, float]:
    """The mean and range, and from two values on Student's interval of the mean, cut to [0, most]."""
    count, least, greatest = len(values), min(values), max(values)
    mean = least if least == greatest else float(np.mean(values))
    result = {"mean": mean, "min": least, "max": greatest}
    if count > 1:
        spread = math.sqrt(sum((value - mean) ** 2 for value in values) / (count - 1) / count)
        half = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2)) * spread
        result |= {"low": max(mean - half, 0.0), "high": min(mean + half, most)}
    return result


def _figure(run: Summary, path: str) -> Any:
    """Errors are those after `budget.settling`, as the budget has them."""
    return look_up(run.get("settled", run) if "_error_" in path else run, path)


def figures(runs: Sequence[Summary]) -> dict[str, dict[str, float]]:
    """Those that every run has: a mean over only the runs that found a solution would flatter."""
    columns = {name: [_figure(run, path) for run in runs] for name, path in FIGURES.items()}
    columns |= {name: [look_up(run, path) for run in runs] for name, path in COVERAGE.items()}
    columns[SOLVED] = [run["timing"]["solutions"] / max(run["timing"]["cycles"], 1) for run in runs]
    return {
        name: interval(values, 1.0 if name in _SHARES else math.inf)
        for name, values in columns.items()
        if values and None not in values
    }


def error_figure(budget: BudgetSettings) -> str:
    """The position error that the budget limits, or else its RMS."""
    return next((name for name in ERRORS if name in budget.limits()), "position_error_rms_m")


def front(cases: Sequence[dict[str, Any]], error: str) -> list[int]:
    """The cases that no other beats in mean energy or error without losing in the other, cheapest first."""
    points = sorted(
        (case["figures"]["energy_wh"]["mean"], case["figures"][error]["mean"], at)
        for at, case in enumerate(cases)
        if "error" not in case and {"energy_wh", error} <= case["figures"].keys()
    )
    best: list[tuple[float, float, int]] = []
    for point in points:
        if not best or point[1] < best[-1][1] or point[:2] == best[-1][:2]:
            best.append(point)
    return [at for _, _, at in best]
