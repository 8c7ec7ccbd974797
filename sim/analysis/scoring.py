"""The one scorer: solutions against the truth, for runs, sweeps, plans, the smoother and the studies."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from navsvc.dynamics.arrays import Floats, lengths
from navsvc.layout import COVARIANCE, LOWER, POSITION, STATE, VARIANCES, VELOCITY
from protocols.constants import EARTH_SPIN_RADPS

SOLUTION = np.dtype(
    [
        ("time_ns", "i8"),
        ("state", "f8", 6),  # Earth-fixed
        ("sigma_m", "f4", 3),  # x, y, z
        ("sigma_rtn_m", "f4", 3),  # radial, along-track, cross-track
        ("error", "f4", 6),  # estimate minus truth; NaN without truth, as are the next three
        ("error_rtn_m", "f4", 3),
        ("nees_position", "f4"),
        ("nees_state", "f4"),
        ("mode", "u1"),  # index into MODES
    ]
)
LARGEST = 3e38
"""That a table's single precision holds."""

Table = NDArray[np.void]


def _nees(covariance: Floats, error: Floats) -> Floats:
    """By elimination over all rows at once. A covariance that is not positive definite scores infinity."""
    p, e = covariance.transpose(1, 2, 0).copy(), error.T.copy()
    scores = np.zeros_like(e)
    for i in range(6):
        scores[i] = np.where(p[i, i] > 0, e[i] ** 2 / p[i, i], np.inf + e[i])
        factor = p[i + 1 :, i] / p[i, i]
        e[i + 1 :] -= factor * e[i]
        p[i + 1 :, i + 1 :] -= factor[:, None] * p[i, i + 1 :]
    return np.stack([scores[:3].sum(axis=0), scores.sum(axis=0)])


def score(times_ns: NDArray[np.int64], rows: Floats, truth: Floats) -> Table:
    """SOLUTION rows from rows of state and covariance, and the true states (NaN if unknown)."""
    table = np.zeros(len(rows), SOLUTION)
    covariance = np.empty((len(rows), 6, 6))
    covariance[:, LOWER[0], LOWER[1]] = covariance[:, LOWER[1], LOWER[0]] = rows[:, COVARIANCE]
    r, error = rows[:, POSITION], rows[:, STATE] - truth
    with np.errstate(all="ignore"):
        normal = np.cross(r, rows[:, VELOCITY] + np.cross(EARTH_SPIN_RADPS, r))
        axes = np.stack([r, np.cross(normal, r), normal], axis=1)
        axes /= np.sqrt(np.einsum("nij,nij->ni", axes, axes))[:, :, None]
        table["time_ns"], table["state"], table["error"] = times_ns, rows[:, STATE], error
        table["sigma_m"] = np.sqrt(rows[:, VARIANCES[POSITION]])
        table["sigma_rtn_m"] = np.sqrt(
            np.einsum("nij,nij->ni", axes @ covariance[:, POSITION, POSITION], axes)
        )
        table["error_rtn_m"] = np.einsum("nij,nj->ni", axes, error[:, POSITION])
        table["nees_position"], table["nees_state"] = np.minimum(_nees(covariance, error), LARGEST)
    return table


def known(values: Floats) -> Floats:
    return values[~np.isnan(values)].astype(np.float64, copy=False)


def rms(values: ArrayLike) -> float:
    flat = np.asarray(values, np.float64).ravel()
    return math.sqrt(flat @ flat / len(flat))


STATISTICS: dict[str, Callable[[Floats], float]] = {
    "mean": lambda values: float(values.mean()),
    "rms": rms,
    "p99": lambda values: float(np.percentile(values, 99)),
    "max": lambda values: float(values.max()),
}


def error_statistics(values: Floats) -> dict[str, float] | None:
    values = known(values)
    return {name: of(values) for name, of in STATISTICS.items()} if len(values) else None


def position_errors(solutions: Table) -> Floats:
    """The 3-D error of each; NaN without truth."""
    return lengths(solutions["error"][:, POSITION])


def velocity_errors(solutions: Table) -> Floats:
    return lengths(solutions["error"][:, VELOCITY])


class Accuracy:
    """The figures of a summary for some SOLUTION tables, which need not be in memory together."""

    def __init__(self, *tables: Table) -> None:
        self._position, self._velocity = [np.empty(0)], [np.empty(0)]
        self._count = self._nees = self._axes_within = self._all_within = 0.0
        for table in tables:
            self.add(table)

    def add(self, table: Table) -> None:
        self._position.append(position_errors(table))
        self._velocity.append(velocity_errors(table))
        scored = ~np.isnan(table["nees_position"])
        within = (np.abs(table["error"][:, POSITION]) <= 3 * table["sigma_m"])[scored]
        self._count += len(within)
        self._nees += known(table["nees_position"]).sum()
        self._axes_within += within.sum()
        self._all_within += within.all(axis=1).sum()

    def figures(self) -> dict[str, Any]:
        """NaN or None for what cannot be known without a truth."""
        count = self._count or math.nan
        return {
            "position_error_m": error_statistics(np.concatenate(self._position)),
            "velocity_error_mps": error_statistics(np.concatenate(self._velocity)),
            "consistency": {
                "nees_position": self._nees / count,
                "within_3sigma": self._axes_within / (3 * count),
                "within_3sigma_all_axes": self._all_within / count,
            },
        }
