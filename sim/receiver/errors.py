"""The receiver's random processes, drawn a block of epochs at a time and exact over any gap."""

import math

import numpy as np
from numpy.random import Generator

from navsvc.dynamics.arrays import Floats, Times
from protocols.constants import LIGHT_MPS
from protocols.gpstime import ns
from sim.scenario.receiver import ReceiverSettings

NEVER_NS = 2**63 - 1
SIGMA_RANGE = 1e-6, 1e9
"""What a message may report: a noiseless receiver still needs a positive sigma."""


class _Path:
    """The latest block of a Markov process.

    Power can go off within a block, so the next one goes on from the last epoch before it, not from
    the block's end.
    """

    def __init__(self, time_ns: int, first: Floats) -> None:
        self.times_ns: Times = np.array([time_ns])
        self.values = first[None]

    def restart(self, times_ns: Times, rng: Generator) -> None:
        """Row 0 becomes the last known value, and a row of standard normals follows for each time."""
        last = max(int(self.times_ns.searchsorted(times_ns[0])) - 1, 0)
        values = rng.standard_normal((len(times_ns) + 1, self.values.shape[1]))
        values[0] = self.values[last]
        self.times_ns, self.values = np.concatenate((self.times_ns[last : last + 1], times_ns)), values


class Noise:
    """Columns of unit variance, each sqrt(1 - f) white plus sqrt(f) Gauss-Markov, for its fraction f."""

    def __init__(self, fractions: list[float], tau_s: float, start_ns: int, rng: Generator) -> None:
        self._white, self._correlated = np.sqrt(1 - np.array(fractions)), np.sqrt(fractions)
        self._tau_s, self._rng = tau_s, rng
        self._path = _Path(start_ns, rng.standard_normal(len(fractions))) if any(fractions) else None

    def draw(self, times_ns: Times) -> Floats:
        white = self._rng.standard_normal((len(times_ns), len(self._white)))
        if self._path is None:
            return white
        self._path.restart(times_ns, self._rng)
        from sim.receiver.markov import gauss_markov  # white noise needs no numba

        gauss_markov(self._path.times_ns, self._tau_s, self._path.values)
        noise: Floats = self._white * white + self._correlated * self._path.values[1:]
        return noise


class Clock:
    """Bias and drift, each a random walk. It runs on while the receiver is off."""

    def __init__(self, settings: ReceiverSettings, start_ns: int, rng: Generator) -> None:
        self._settings, self._rng = settings, rng
        first = rng.standard_normal(2) * (settings.clock_bias_m, settings.clock_drift_mps)
        self._path = _Path(start_ns, first)

    def bias_s(self, times_ns: Times) -> Floats:
        """The clock's reading minus GPS time."""
        settings = self._settings
        self._path.restart(times_ns, self._rng)
        path, gaps_s = self._path.values, np.diff(self._path.times_ns) * 1e-9
        path[1:, 1] *= np.sqrt(settings.clock_drift_noise_m2ps3 * gaps_s)
        path[:, 1] = path[:, 1].cumsum()
        # Given the drift at both ends of a gap, its integral has this mean and q t^3 / 12 of variance.
        variance = settings.clock_noise_m2ps * gaps_s + settings.clock_drift_noise_m2ps3 * gaps_s**3 / 12
        path[1:, 0] = path[1:, 0] * np.sqrt(variance) + (path[:-1, 1] + path[1:, 1]) / 2 * gaps_s
        path[:, 0] = path[:, 0].cumsum()
        step_s = settings.clock_step
        bias_s: Floats = (path[1:, 0] / LIGHT_MPS + step_s / 2) % step_s - step_s / 2
        return bias_s


class Dropouts:
    """Spells with and without signal, of exponential lengths, that go on whether or not there is power."""

    def __init__(self, settings: ReceiverSettings, start_ns: int, rng: Generator) -> None:
        self._share, self._mean_s, self._rng = settings.dropout_fraction, settings.dropout_duration, rng
        self._lost, self._until_ns = False, NEVER_NS
        if self._share:
            self._begin(start_ns, self._share)

    def at(self, time_ns: int) -> tuple[bool, int]:
        """Whether the signal is lost, and until when that holds. Times must not go back."""
        if time_ns >= self._until_ns:
            memory = math.exp((self._until_ns - time_ns) * 1e-9 / (self._mean_s * (1 - self._share)))
            self._begin(time_ns, self._share + ((not self._lost) - self._share) * memory)
        return self._lost, self._until_ns

    def _begin(self, time_ns: int, chance_lost: float) -> None:
        self._lost = self._rng.random() < chance_lost
        mean_s = self._mean_s if self._lost else self._mean_s * (1 - self._share) / self._share
        self._until_ns = time_ns + 1 + ns(min(self._rng.exponential(mean_s), 1e9))


def outliers_m(settings: ReceiverSettings, count: int, rng: Generator) -> tuple[Times, Floats]:
    """Which of so many epochs have a gross error, and those errors as vectors in random directions."""
    hit = np.flatnonzero(rng.random(count) < settings.outlier_fraction)
    if not len(hit):
        return hit, np.empty((0, 3))
    sizes_m = 1 / rng.uniform(1 / settings.outlier_max_m, 1 / settings.outlier_min_m, (len(hit), 1))
    directions = rng.standard_normal((len(hit), 3))
    return hit, directions * sizes_m / np.linalg.norm(directions, axis=1, keepdims=True)


def reported(settings: ReceiverSettings, sigmas: Floats) -> Floats:
    """True sigmas as the receiver states them."""
    return np.clip(sigmas * settings.reported_sigma_scale, *SIGMA_RANGE)
