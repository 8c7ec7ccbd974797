"""Measurement messages, written into the kernels' records with the noise that the filter gives them."""

import math
from operator import itemgetter

import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.vectors import ZERO
from navsvc.estimation.range_errors import L1_BIAS_SIGMA_M, LEAST_SIGMA_M, RangeErrors
from navsvc.estimation.records import (
    BANDS,
    CORRELATED,
    FIX,
    MEASUREMENT,
    NOISE,
    OBSERVATION,
    RANGES,
    SIGMA,
    SOURCE_CLOCK,
    STRENGTH,
    TRACKING,
    UPLOAD,
    VALUE,
)
from navsvc.jit import Record
from navsvc.layout import POSITION, VELOCITY, packer
from navsvc.settings import FlightConfig, either
from protocols.constants import EARTH_SPIN_RADPS, LIGHT_MPS, NOMINAL_DBHZ
from protocols.messages import QUANTITIES, Command, Fix, Ranges, Tracking

LEAST_SIGMA_MPS = 1e-4
_ORBITAL_SPEED_MPS = 7700.0
_pack_head = packer(MEASUREMENT, "kind time_ns sent_ns fix_size count velocity_latency_s fix sigma").pack_into
_fix_fields = itemgetter(
    "time_ns", "sent_ns", "position_m", "velocity_mps",
    "position_sigma_m", "velocity_sigma_mps", "velocity_latency_s",
)  # fmt: skip


def _at_least(sigmas: tuple[float, ...], least: float) -> tuple[float, ...]:
    return sigmas if min(sigmas) >= least else tuple(max(sigma, least) for sigma in sigmas)


class Intake:
    def __init__(self, records: Record, config: FlightConfig) -> None:
        self.records = records
        self._bytes, self._size = memoryview(records.view(np.uint8)), records.itemsize
        self._range_errors = RangeErrors(config)
        self._settings, self._sheet = settings, sheet = config.filter, config.data_sheet
        sigma_m = either(settings.position_sigma_m, sheet.position_sigma_m)
        sigma_mps = either(settings.velocity_sigma_mps, sheet.velocity_sigma_mps)
        self._sigma_m = _at_least((sigma_m,) * 3, LEAST_SIGMA_M)
        self._sigma_mps = _at_least((sigma_mps,) * 3, LEAST_SIGMA_MPS)
        self._trusts_m, self._trusts_mps = not settings.position_sigma_m, not settings.velocity_sigma_mps
        self._use_velocity = settings.use_velocity
        # The candidate takes point solutions as independent, but their correlated error does not average.
        self._point_growth = settings.reset_after * sheet.rate_hz

    @property
    def usual_sigmas(self) -> tuple[float, float]:
        """Of position and velocity, for a fix that reports none."""
        return self._sigma_m[0], self._sigma_mps[0]

    def _write(self, at: int, *head: float) -> None:
        _pack_head(self._bytes, at * self._size, *head)

    def fix(self, at: int, fix: Fix) -> None:
        """A sigma in the filter's settings comes first, then the fix's own, then the data sheet's."""
        time_ns, sent_ns, (x, y, z), velocity, own_m, own_mps, latency_s = _fix_fields(fix.__dict__)
        sx, sy, sz = _at_least(own_m, LEAST_SIGMA_M) if own_m and self._trusts_m else self._sigma_m
        su, sv, sw = _at_least(own_mps, LEAST_SIGMA_MPS) if own_mps and self._trusts_mps else self._sigma_mps
        size, (u, v, w) = (6, velocity) if velocity and self._use_velocity else (3, ZERO)
        _pack_head(
            self._bytes, at * self._size, FIX, time_ns, sent_ns, size, 0, latency_s,
            x, y, z, u, v, w, sx, sy, sz, su, sv, sw,
        )  # fmt: skip

    def upload(self, at: int, command: Command) -> None:
        state = (*(command.position_m or ZERO), *(command.velocity_mps or ZERO))
        sigmas = (command.position_sigma_m,) * 3 + (command.velocity_sigma_mps,) * 3
        self._write(at, UPLOAD, command.time_ns, 0, 6, 0, 0.0, *state, *sigmas)

    def tracking(self, at: int, tracking: Tracking) -> None:
        rows = [
            (*seen.position_m, *ZERO, seen.value, seen.sigma, 0.0, QUANTITIES.index(seen.quantity))
            for seen in tracking.sightings
        ]
        self.records["observations"][at, : len(rows), :OBSERVATION] = rows
        self._write(at, TRACKING, tracking.time_ns, tracking.sent_ns, 0, len(rows), 0.0, *ZERO * 4)

    def ranges(self, at: int, epoch: Ranges, solve: bool) -> None:
        """With `solve`, add the epoch's point solution, from which the filter can start."""
        rows = self._range_errors.rows(epoch)
        observations = self.records["observations"][at, : len(rows)]
        observations[:] = rows
        point = self._point_solution(observations) if solve and len(rows) >= 4 else None
        position, sigmas = point or (ZERO, ZERO)
        size = 3 if point else 0
        self._write(
            at, RANGES, epoch.time_ns, epoch.sent_ns, size, len(rows), 0.0, *position, *ZERO, *sigmas, *ZERO
        )

    def _point_solution(self, rows: Floats) -> tuple[list[float], list[float]] | None:
        """Position and its sigmas by Gauss-Newton from the Earth's centre, or None if it does not settle."""
        settings, sources, speeds = self._settings, rows[:, POSITION], rows[:, VELOCITY]
        ranges = rows[:, VALUE] + settings.satellite_clock * LIGHT_MPS * rows[:, SOURCE_CLOCK]
        ranges -= settings.relativity * 2 * (sources * speeds).sum(axis=1) / LIGHT_MPS
        drift = settings.light_time * speeds + settings.earth_rotation * np.cross(EARTH_SPIN_RADPS, sources)
        weak_db = np.where(rows[:, STRENGTH] < 0, 0, NOMINAL_DBHZ - rows[:, STRENGTH])
        variances = rows[:, NOISE] ** 2 * 10 ** (weak_db / 10 * (settings.range_sigma_m is None))
        is_odd = rows[:, BANDS] != np.median(rows[:, BANDS]) // 1
        weights = 1 / (variances + rows[:, CORRELATED] ** 2 + is_odd * L1_BIAS_SIGMA_M**2)
        growth = 1 + self._point_growth * (rows[:, CORRELATED] / rows[:, SIGMA]).max() ** 2
        x, design = np.zeros(4), np.ones((len(rows), 3 + settings.receiver_clock))
        with np.errstate(all="ignore"):
            for _ in range(10):
                early_s = settings.receiver_time_tags * x[3] / LIGHT_MPS
                line = x[:3] - sources + early_s * speeds + drift * ((ranges - x[3]) / LIGHT_MPS)[:, None]
                distance = np.sqrt((line * line).sum(axis=1))
                design[:, :3] = line / distance[:, None]
                try:
                    covariance = np.linalg.inv(design.T * weights @ design)
                except np.linalg.LinAlgError:
                    return None
                change = covariance @ design.T @ (weights * (ranges - distance - x[3]))
                x[: len(change)] += change
                if np.abs(change).max() < 0.01 and 0 < covariance[:3, :3].trace() * weights.max() < 1e4:
                    # The point holds at the true time, which differs from the tag by the clock's bias.
                    sigma = math.sqrt(covariance[:3, :3].trace() * growth)
                    return list(x[:3]), [math.hypot(sigma, early_s * _ORBITAL_SPEED_MPS)] * 3
        return None
