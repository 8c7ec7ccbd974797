"""The errors of the orbits and clocks that the GPS satellites broadcast.

Sizes are shares of the RMS error in a range. They are fitted to the broadcast ephemeris of 2007-03-21 as seen
from GRACE-A. benchmarks/fit_receivers.py compares the two.
"""

import numpy as np
from numpy.random import Generator

from navsvc.dynamics.arrays import Floats, Times
from protocols.constants import LIGHT_MPS
from protocols.gpstime import HOUR, SECOND
from sim.receiver.errors import Noise
from sim.receiver.signals import Signals
from sim.receiver.sky import units

ISSUE_NS = 2 * HOUR
SHARES = np.array([0.2, 1.8, 1.8, 0.8])
"""Radial, along-track, cross-track and clock. A range sees about a seventh of the middle two."""
UPLOAD_CHANCE, KEPT = 0.3, 0.995
"""A new issue has new errors with this chance, and else is so correlated with the last."""
CLOCK_NOISE_SHARE, CLOCK_SPREAD = 0.3, 0.6
"""Each clock also wanders, some far more than others: their sigmas are log-normal."""


class BroadcastErrors:
    def __init__(self, size_m: float, satellites: int, start_ns: int, rng: Generator) -> None:
        self._size_m, self._first = size_m, start_ns // ISSUE_NS
        self._rng, clock_rng = rng.spawn(2)
        self._clock_shares = CLOCK_NOISE_SHARE * self._rng.lognormal(0, CLOCK_SPREAD, satellites)
        self._clocks = Noise([1.0] * satellites, ISSUE_NS / SECOND, start_ns, clock_rng)
        self._issues = [self._rng.standard_normal((satellites, len(SHARES)))]

    def _of_issue(self, issue: int) -> Floats:
        while len(self._issues) <= issue - self._first:
            last = self._issues[-1]
            kept = KEPT * (self._rng.random((len(last), 1)) > UPLOAD_CHANCE)
            self._issues.append(kept * last + np.sqrt(1 - kept**2) * self._rng.standard_normal(last.shape))
        return self._issues[max(issue - self._first, 0)]

    def stated(self, times_ns: Times, signals: Signals) -> tuple[Floats, Floats, Times]:
        """The positions and clocks as broadcast, and each epoch's issue."""
        issues = times_ns // ISSUE_NS
        if not self._size_m:
            return signals.tagged_m, signals.clocks_s, 0 * issues
        drawn = np.array([self._of_issue(issue) for issue in issues.tolist()])
        errors_m = self._size_m * SHARES * signals.on_channels(drawn, len(SHARES))
        wander_m = self._size_m * signals.on_channels(self._clock_shares * self._clocks.draw(times_ns), 1)
        up, across = units(signals.tagged_m), units(np.cross(signals.tagged_m, signals.tagged_mps))
        axes = np.stack([up, np.cross(across, up), across], axis=2)
        positions_m = signals.tagged_m + (errors_m[..., :3, None] * axes).sum(axis=2)
        return positions_m, signals.clocks_s + (errors_m[..., 3] + wander_m[..., 0]) / LIGHT_MPS, issues
