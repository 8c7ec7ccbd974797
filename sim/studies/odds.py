"""The chance that a schedule's windows give no fix, from the receiver's start times and dropouts."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats
from sim.scenario.acquisition import search_s
from sim.scenario.receiver import ReceiverSettings

SURE = 12.0
"""A hazard at which a fix is as good as certain."""
WARMED_UP = -math.log(0.01)
"""Until the hazard reaches this, starts are taken as cold."""
_NORMALS = np.linspace(-4, 5, 181)


@lru_cache(maxsize=64)
def _hazards(
    mean_s: float, spread: float, dropout_fraction: float, dropout_s: float
) -> tuple[Floats, Floats]:
    """Times from switching on, and minus the logarithm of the chance of no fix by each."""
    searches_s = np.array([search_s(mean_s, spread, normal) for normal in _NORMALS])
    weights = np.exp(-(_NORMALS**2) / 2)
    waits_s = np.linspace(0, SURE * dropout_s * bool(dropout_fraction) + 1e-3, 100)[1:]
    times_s = np.unique([0, *searches_s, *(searches_s[-1] + waits_s)])
    since_s = times_s[:, None] - searches_s
    waiting = np.where(since_s <= 0, 1, dropout_fraction * np.exp(-np.abs(since_s) / dropout_s))
    return times_s, np.minimum(-np.log(np.maximum(waiting @ weights / weights.sum(), 1e-300)), SURE)


class Odds:
    """A *hazard* is minus the logarithm of the chance of no fix, so those of successive windows add.

    `windows_s` has rows of begin and end. With `after_empty`, each follows windows that gave no fix.
    """

    def __init__(
        self, receiver: ReceiverSettings, aided: bool, windows_s: Floats, after_empty: bool = False
    ) -> None:
        self._windows_s, lengths_s = windows_s, windows_s[:, 1] - windows_s[:, 0]
        start = receiver.start_spread, receiver.dropout_fraction, receiver.dropout_duration
        self._lengths_s = np.maximum(lengths_s - 1 / receiver.rate_hz, 0)
        cold_s, gaps_s = receiver.mean_search_s(math.inf, False), windows_s[1:, 0] - windows_s[:-1, 1]
        if after_empty:
            gaps_s = np.maximum(3 * (gaps_s + lengths_s[:-1]), receiver.hot_limit + 1)
        cold = np.interp(self._lengths_s, *_hazards(cold_s, *start))
        means_s = np.array([cold_s, *(receiver.mean_search_s(gap_s, aided) for gap_s in gaps_s.tolist())])
        means_s[np.cumsum(cold) - cold < WARMED_UP] = cold_s
        self._kinds = [(means_s == mean_s, *_hazards(mean_s, *start)) for mean_s in np.unique(means_s)]
        self.each = self._within(np.arange(len(windows_s)), self._lengths_s)
        """The hazard of each window."""
        self._before = np.cumsum(self.each) - self.each

    def _within(self, windows: NDArray[np.intp], on_s: Floats) -> Floats:
        hazards = np.zeros(len(windows))
        for members, times_s, table in self._kinds:
            hazards[members[windows]] = np.interp(on_s[members[windows]], times_s, table)
        return hazards

    def until(self, times_s: Floats) -> Floats:
        """The hazard from the start of the run."""
        windows = np.maximum(np.searchsorted(self._windows_s[:, 0], times_s, "right") - 1, 0)
        on_s = np.clip(times_s - self._windows_s[windows, 0], 0, self._lengths_s[windows])
        return np.asarray(self._before[windows] + self._within(windows, on_s))

    def first_fix_s(self, quantiles: Floats) -> Floats:
        """For each window, if it has a fix: the time by which that share of them has it."""
        hazards = -np.log1p(quantiles * np.expm1(-self.each))
        found_s = np.zeros(len(hazards))
        for members, times_s, table in self._kinds:
            found_s[members] = np.interp(hazards[members], table + 1e-12 * np.arange(len(table)), times_s)
        return np.asarray(self._windows_s[:, 0] + found_s)

    def time_of(self, hazards: Floats) -> Floats:
        """When the hazard from the start of the run reaches each; infinity if it never does."""
        windows = np.searchsorted(self._before + self.each, hazards)
        found_s = np.full(len(hazards), np.inf)
        for members, times_s, table in self._kinds:
            rows = np.flatnonzero(np.append(members, False)[windows])
            rest = hazards[rows] - self._before[windows[rows]]
            found_s[rows] = self._windows_s[windows[rows], 0] + np.interp(
                rest, table + 1e-12 * np.arange(len(table)), times_s
            )
        return found_s
