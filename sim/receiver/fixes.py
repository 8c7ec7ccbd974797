"""Fixes as the truth plus noise of a stated size, without satellites."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from navsvc.dynamics.arrays import Floats, Times, dots
from protocols.constants import EARTH_SPIN_RADPS
from protocols.gpstime import ns
from protocols.messages import Fix
from sim.ephemeris import Ephemeris
from sim.receiver.errors import Clock, Noise, outliers_m, reported
from sim.receiver.sky import units
from sim.scenario.receiver import ReceiverSettings

Arm = tuple[float, float, float]
"""The antenna from the centre of mass: radial, along-track and cross-track."""
AT_CENTRE = 0.0, 0.0, 0.0


def _of_antenna(truth: Ephemeris, times_ns: Times, arm_m: Arm) -> Floats:
    states = np.array(truth.states(times_ns))
    if any(arm_m):
        r, v = states[:, :3], states[:, 3:]
        turn_radps = np.cross(r, v + np.cross(EARTH_SPIN_RADPS, r)) / dots(r, r)[:, None]
        up, across = units(r), units(turn_radps)
        offset_m = arm_m[0] * up + arm_m[1] * np.cross(across, up) + arm_m[2] * across
        states += np.hstack([offset_m, np.cross(turn_radps - EARTH_SPIN_RADPS, offset_m)])
    return states


def true_states(
    settings: ReceiverSettings,
    truth: Ephemeris,
    times_ns: Times,
    bias_s: Floats | None,
    arm_m: Arm = AT_CENTRE,
) -> tuple[Floats, list[float]]:
    """What a faultless receiver would give for these readings of its clock, and each velocity's age.

    A velocity is current where the truth does not reach back to its latency, as at the start of a run.
    """
    states = _of_antenna(truth, times_ns, arm_m)
    if bias_s is not None:
        # The truth may not cover the shifted instants. A millisecond along the tangent is 4 um off.
        states[:, :3] -= bias_s[:, None] * states[:, 3:]
    if not settings.velocity_latency:
        return states, [0.0] * len(times_ns)
    earlier_ns = times_ns - ns(settings.velocity_latency)
    known = truth.covers(earlier_ns)
    if known.any():
        states[known, 3:] = _of_antenna(truth, earlier_ns[known], arm_m)[:, 3:]
    return states, (known * settings.velocity_latency).tolist()


class NoisyFixes:
    def __init__(
        self,
        settings: ReceiverSettings,
        truth: Ephemeris,
        start_ns: int,
        rng: Generator,
        arm_m: Arm = AT_CENTRE,
    ) -> None:
        self._settings, self._truth, self._rng, self._arm_m = settings, truth, rng, arm_m
        self._sigmas = np.repeat([settings.position_sigma_m, settings.velocity_sigma_mps], 3)
        fractions = [settings.correlated_fraction] * 3 + [settings.velocity_correlated_fraction] * 3
        self._noise = Noise(fractions, settings.correlation_time, start_ns, rng)
        self._clock = Clock(settings, start_ns, rng) if settings.clock_tags_fixes else None

    def measure(self, times_ns: Times) -> Iterator[Fix]:
        """A fix for each time. All are drawn at once; a message is built only when it is asked for."""
        settings = self._settings
        bias_s = self._clock.bias_s(times_ns) if self._clock else None
        states, ages_s = true_states(settings, self._truth, times_ns, bias_s, self._arm_m)
        states += self._sigmas * self._noise.draw(times_ns)
        if settings.outlier_fraction:
            hit, errors_m = outliers_m(settings, len(times_ns), self._rng)
            states[hit, :3] += errors_m
        sigmas: Any = reported(settings, self._sigmas).reshape(2, 3).tolist()
        position_sigma_m = tuple(sigmas[0]) if settings.report_sigmas else None
        velocity_sigma_mps = tuple(sigmas[1]) if settings.report_sigmas and settings.velocity else None
        has_velocity = settings.velocity
        for time_ns, (x, y, z, vx, vy, vz), age_s in zip(
            times_ns.tolist(), states.tolist(), ages_s, strict=True
        ):
            yield Fix(
                time_ns=time_ns,
                position_m=(x, y, z),
                velocity_mps=(vx, vy, vz) if has_velocity else None,
                position_sigma_m=position_sigma_m,
                velocity_sigma_mps=velocity_sigma_mps,
                velocity_latency_s=age_s,
            )
