"""The world of CU Boulder's course ASEN 5044: a planar two-body orbit and twelve stations on the equator.

It is plain numpy in the inertial frame and shares nothing with the estimator, which it is there to test.
A state is x, y, vx, vy.
"""

import math

import numpy as np
from numpy.random import Generator

from navsvc.dynamics.arrays import Floats

MU_M3PS2 = 398_600e9
EARTH_RADIUS_M = 6378e3
EARTH_RATE_RADPS = math.tau / 86_400
RADIUS_M = 6678e3
STEP_S = 10
STEPS = 1400
STATION_ANGLES = np.arange(12) * math.pi / 6
NOMINAL = np.array([RADIUS_M, 0, 0, math.sqrt(MU_M3PS2 / RADIUS_M)])
OFFSET = np.array([0, 0, 75.0, -21.0])
SIGMAS = np.array([100.0, 1000.0, 0.1])
"""Of range, range rate and angle."""
ACCELERATION_VARIANCE_M2PS4 = 1e-3
_SUBSTEPS = 4


def orbits(first: Floats, push_sigma_mps2: float, rng: Generator) -> Floats:
    """States by run and step from rows of first states, with a random acceleration held over each step."""
    states, dt = [first], STEP_S / _SUBSTEPS

    def rate(state: Floats, push: Floats) -> Floats:
        r = state[:, :2]
        return np.hstack([state[:, 2:], push - MU_M3PS2 * r / np.hypot(*r.T)[:, None] ** 3])

    for push in push_sigma_mps2 * rng.normal(size=(STEPS, len(first), 2)):
        state = states[-1]
        for _ in range(_SUBSTEPS):
            k1 = rate(state, push)
            k2 = rate(state + dt / 2 * k1, push)
            k3 = rate(state + dt / 2 * k2, push)
            state = state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + dt * k3, push))
        states.append(state)
    return np.stack(states, axis=1)


def sightings(orbit: Floats) -> Floats:
    """Range, range rate and inertial angle, by step and station; NaN below the horizon and at step 0."""
    up = np.exp(1j * (STATION_ANGLES + EARTH_RATE_RADPS * STEP_S * np.arange(len(orbit))[:, None]))
    line = orbit[:, :1] + 1j * orbit[:, 1:2] - EARTH_RADIUS_M * up
    speed = orbit[:, 2:3] + 1j * orbit[:, 3:] - 1j * EARTH_RATE_RADPS * EARTH_RADIUS_M * up
    values = np.stack([abs(line), (speed * line.conj()).real / abs(line), np.angle(line)], axis=-1)
    values[(line * up.conj()).real < 0] = values[0] = np.nan
    return values


def with_noise(values: Floats, rng: Generator) -> Floats:
    noisy: Floats = values + SIGMAS * rng.normal(size=values.shape)
    noisy[..., 2] = (noisy[..., 2] + math.pi) % math.tau - math.pi
    return noisy
