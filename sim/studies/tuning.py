"""Finding the `filter.process_noise_scale` that makes a filter consistent.

No formula gives it: how NEES answers to process noise depends on the schedule and on what is wrong. So it
is searched for on a few quick runs, and reported only if all of the case's own runs then pass both tests.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from sim.analysis.consistency import StepTest, overall
from sim.scenario import Scenario
from sim.studies.flights import quickened

LOWEST, HIGHEST = 1e-6, 1e9
SEARCH_RUNS = 6
SEARCH_STEPS = 9
CHECKS = 3
CLOSE_ENOUGH = 0.08
LONGEST_STEP = math.log(1000)

Tester = Callable[[Scenario, int], dict[str, StepTest]]
"""Flies so many seeds of a scenario, and tests them."""


def _scaled(scenario: Scenario, scale: float) -> Scenario:
    return scenario.replace(filter={"process_noise_scale": scale})


def _excess(tests: dict[str, StepTest]) -> float:
    """Zero where the two tests are equally far from their bounds. It falls as the process noise rises."""
    # The bounds of a log ratio narrow as the root of its degrees of freedom.
    logs = [math.log(max(one.ratio, 1e-12)) * math.sqrt(one.expected.mean() / 3) for one in tests.values()]
    return sum(logs) / len(logs) if logs else math.log(HIGHEST)


def _next_scale(tried: dict[float, float]) -> float:
    """Between the nearest scales on either side of the root, or else onwards along the last slope."""
    points = sorted((math.log(scale), excess) for scale, excess in tried.items())
    for (x0, y0), (x1, y1) in pairwise(points):
        if y0 > 0 >= y1:
            x = x0 + (x1 - x0) * min(max(y0 / (y0 - y1), 0.15), 0.85)
            break
    else:
        (x, y), *before = points[::-1] if points[-1][1] > 0 else points
        slope = (y - before[0][1]) / (x - before[0][0]) if before else -0.5
        x += min(max(-y / min(slope, -1e-3), -LONGEST_STEP), LONGEST_STEP)
    return float(f"{min(max(math.exp(x), LOWEST), HIGHEST):.2g}")


def _search(excess_at: Callable[[float], float], tried: dict[float, float]) -> float:
    for _ in range(SEARCH_STEPS):
        if min(map(abs, tried.values())) < CLOSE_ENOUGH or (scale := _next_scale(tried)) in tried:
            break
        tried[scale] = excess_at(scale)
    return min(tried, key=lambda scale: abs(tried[scale]))


def mend(scenario: Scenario, runs: int, tests: dict[str, StepTest], test: Tester) -> dict[str, Any]:
    """`process_noise_scale`, or None if none was found, and `advice` in words."""
    quick, first = quickened(scenario), min(max(scenario.filter.process_noise_scale, LOWEST), HIGHEST)
    tried, checked, bias = {first: _excess(tests)}, {first}, 0.0

    def excess_at(scale: float) -> float:
        return _excess(test(_scaled(quick, scale), min(runs, SEARCH_RUNS))) + bias

    for _ in range(CHECKS):
        scale = _search(excess_at, tried)
        if scale in checked:
            break
        checked.add(scale)
        after = test(_scaled(scenario, scale), runs)
        if after and overall(after) == "consistent":
            advice = f"filter.process_noise_scale = {scale:g} makes the same seeds consistent"
            return {"process_noise_scale": scale, "advice": advice}
        # The quick runs are few, so they are corrected by how far they were from all of the real ones.
        shift = _excess(after) - tried[scale]
        tried = {one: excess + shift * (one != first) for one, excess in tried.items()}
        bias += shift
    return {
        "process_noise_scale": None,
        "advice": f"no filter.process_noise_scale mends it (tried {min(tried):g} to {max(tried):g}): "
        "check the measurement noise that the filter is told, and its force model",
    }
