"""The satellite's attitude, as unit quaternions with the scalar first that turn its own axes into GCRF."""

from dataclasses import dataclass

import numpy as np

from navsvc.dynamics.arrays import Floats, Times, dots, lengths


def turned(quaternions: Floats, vector: Floats) -> Floats:
    """One vector of the body, in GCRF at each attitude."""
    twice = 2 * np.cross(quaternions[:, 1:], vector)
    return np.asarray(vector + quaternions[:, :1] * twice + np.cross(quaternions[:, 1:], twice))


def between(first: Floats, second: Floats, shares: Floats) -> Floats:
    """Turning steadily, by the shorter way."""
    cosines = dots(first, second)
    angles = np.maximum(np.arccos(np.minimum(np.abs(cosines), 1)), 1e-9)
    weights = np.sin((1 - shares) * angles), np.copysign(1, cosines) * np.sin(shares * angles)
    mixed = weights[0][:, None] * first + weights[1][:, None] * second
    return np.asarray(mixed / lengths(mixed)[:, None])


@dataclass(frozen=True, eq=False)
class AttitudeTable:
    times_ns: Times
    quaternions: Floats

    def __call__(self, times_ns: Times) -> Floats:
        at = self.times_ns[1:-1].searchsorted(times_ns, "right")
        shares = (times_ns - self.times_ns[at]) / (self.times_ns[at + 1] - self.times_ns[at])
        return between(self.quaternions[at], self.quaternions[at + 1], np.clip(shares, 0, 1))
