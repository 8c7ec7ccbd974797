"""Monte Carlo tests of a filter's covariance: NEES against the truth, NIS against the measurements.

If the filter is honest, the sum of either over independent runs at one step is chi-square with the sum
of their degrees of freedom. The steps of a run are correlated to an unknown degree, so the mean over all
steps is held to the bounds of a single step, which it can only vary less than.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtri

from navsvc.dynamics.arrays import Floats
from protocols.gpstime import SECOND
from sim.analysis.run_data import RunData, tested

CONFIDENCE = 0.95
STEPS = 200
MOST_OUTSIDE = 1 / 3
"""With more of the steps than this beyond one bound, a fair mean does not save the filter."""

Verdict = Literal["consistent", "overconfident", "too cautious"]
Samples = dict[str, list[Any]]


def chi_square_bounds(dof: ArrayLike, confidence: float = CONFIDENCE) -> tuple[Floats, Floats]:
    """The two-sided interval of a chi-square variable."""
    tail = (1 - confidence) / 2
    return chdtri(dof, 1 - tail), chdtri(dof, tail)


@dataclass(frozen=True)
class StepTest:
    """For each step that has a value: the mean over the runs, what it should be, and its bounds."""

    steps: NDArray[np.intp]
    """The columns that these are."""
    means: Floats
    expected: Floats
    lower: Floats
    upper: Floats
    runs: Floats

    def _overall(self, values: Floats) -> float:
        return float(np.average(values, weights=self.runs))

    @property
    def mean(self) -> float:
        return self._overall(self.means)

    @property
    def ratio(self) -> float:
        """The mean over what it should be: above 1, errors are larger than the filter says."""
        return self.mean / self._overall(self.expected)

    @property
    def above(self) -> float:
        return float(np.mean(self.means > self.upper))

    @property
    def below(self) -> float:
        return float(np.mean(self.means < self.lower))

    @property
    def verdict(self) -> Verdict:
        if self.mean > self._overall(self.upper) or self.above > MOST_OUTSIDE:
            return "overconfident"
        if self.mean < self._overall(self.lower) or self.below > MOST_OUTSIDE:
            return "too cautious"
        return "consistent"

    def as_json(self, times_s: ArrayLike) -> dict[str, Any]:
        """`times_s` has the time of every column."""
        series = {"mean": self.means, "lower": self.lower, "upper": self.upper}
        return {
            "verdict": self.verdict,
            "mean": self.mean,
            "expected": self._overall(self.expected),
            "lower": self._overall(self.lower),
            "upper": self._overall(self.upper),
            "share_above": self.above,
            "share_below": self.below,
            "steps": {"time_s": np.asarray(times_s)[self.steps].tolist()}
            | {name: [float(f"{value:.5g}") for value in values] for name, values in series.items()},
        }


def step_test(values: ArrayLike, dof: ArrayLike, confidence: float = CONFIDENCE) -> StepTest | None:
    """Test NEES or NIS values of shape (runs, steps), NaN where there is none; None if all are.

    `dof` is one number, or one for each value.
    """
    table = np.atleast_2d(np.asarray(values, dtype=float))
    known = ~np.isnan(table)
    steps = np.flatnonzero(known.any(axis=0))
    if not len(steps):
        return None
    runs = known.sum(axis=0)[steps]
    total, freedom = (np.where(known, one, 0.0).sum(axis=0)[steps] for one in (table, np.asarray(dof, float)))
    lower, upper = chi_square_bounds(freedom, confidence)
    return StepTest(steps, total / runs, freedom / runs, lower / runs, upper / runs, runs * 1.0)


def sample(data: RunData, steps: int = STEPS) -> Samples:
    """A run cut into equal spans: each one's last position NEES and first accepted NIS, or None."""
    steps = max(min(steps, (data.end_ns - data.start_ns) // data.scenario.filter.period_ns), 1)
    edges_ns = data.start_ns + (data.end_ns - data.start_ns) // steps * np.arange(steps + 1)
    solutions, innovations = data.solutions, data.innovations
    gated = innovations[tested(innovations)]

    def pick(table: Any, field: str, last: bool) -> list[Any]:
        at = np.searchsorted(table["time_ns"], edges_ns).tolist()
        values = (
            float(table[field][stop - 1 if last else first]) if stop > first else np.nan
            for first, stop in pairwise(at)
        )
        return [None if np.isnan(value) else float(f"{value:.6g}") for value in values]

    return {
        "time_s": ((edges_ns[1:] - data.start_ns) / SECOND).tolist(),
        "nees": pick(solutions, "nees_position", last=True),
        "nis": pick(gated, "nis", last=False),
        "nis_dof": pick(gated, "dof", last=False),
    }


def monte_carlo(runs: Sequence[Samples]) -> dict[str, StepTest]:
    """The tests "nees" and "nis" of some runs of one scenario, as far as there is anything to test."""
    nees, nis, dof = (np.array([run[key] for run in runs], dtype=float) for key in ("nees", "nis", "nis_dof"))
    tests = {"nees": step_test(nees, 3), "nis": step_test(nis, dof)}
    return {name: test for name, test in tests.items() if test}


def overall(tests: dict[str, StepTest]) -> Verdict:
    """Overconfidence in either test outweighs caution in the other."""
    verdicts = {test.verdict for test in tests.values()}
    if "overconfident" in verdicts:
        return "overconfident"
    return "too cautious" if "too cautious" in verdicts else "consistent"
