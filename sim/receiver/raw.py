"""Raw measurements: code, carrier phase and signal strength.

    code  = range + ionosphere + noise
    phase = range - ionosphere + a whole number of cycles + noise

Noise grows tenfold for each 20 dB that a signal is weaker. The cycles are drawn at each lock, and change at
each slip. docs/reference/receiver.md gives the sizes, and where they come from.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from navsvc.dynamics.arrays import Floats, Times, dots, lengths
from protocols.constants import L1_HZ, L2_HZ, LIGHT_MPS, NOMINAL_DBHZ
from protocols.messages import Pseudorange, Ranges
from sim.receiver.broadcast import BroadcastErrors
from sim.receiver.errors import Noise, outliers_m, reported
from sim.receiver.signals import L2_DELAY, Signals, slant
from sim.receiver.sky import units
from sim.scenario.receiver import ReceiverSettings

WAVELENGTHS_M = LIGHT_MPS / L1_HZ, LIGHT_MPS / L2_HZ
WEAKEST_DBHZ = 20.0
ZENITH_TIME_S, PATCH_TIME_S = 900.0, 300.0
PATCH_SHARE = 0.35
"""Each signal's delay departs from the mapped one by this share of the ionosphere's variation."""
FLAGGED_SHARE = 0.25
MOST_CYCLES = 1_000_000


class RawMeasurements:
    def __init__(self, settings: ReceiverSettings, prns: Times, start_ns: int, rng: Generator) -> None:
        self._settings, self._prns, count = settings, prns, len(prns)
        self._rng, self._lock_rng, self._outlier_rng, air_rng, broadcast_rng = rng.spawn(5)
        lasts = float(settings.range_noise_time > 0)
        self._quick = Noise([lasts] * 2 * count, settings.range_noise_time, start_ns, self._rng)
        slow = float(settings.correlated_fraction > 0)
        self._slow = Noise([slow] * 2 * count, settings.correlation_time, start_ns, self._rng)
        varies = float(settings.ionosphere[1] > 0)
        self._zenith = Noise([varies], ZENITH_TIME_S, start_ns, air_rng)
        self._patches = Noise([varies] * count, PATCH_TIME_S, start_ns, air_rng)
        self._broadcast = BroadcastErrors(settings.ephemeris_error_m, count, start_ns, broadcast_rng)
        self._cycles: dict[int, list[int]] = {}
        """Of each satellite in the last epoch that was sent."""
        self._sent_ns = 0

    def _delays_m(self, times_ns: Times, signals: Signals, sin_elevation: Floats) -> Floats:
        """On L1. Both variations are log-normal, with a mean of 1."""
        mean_m, variation = self._settings.ionosphere
        spread, patchiness = math.sqrt(math.log1p(variation**2)), PATCH_SHARE * variation
        patches = signals.on_channels(self._patches.draw(times_ns), 1)[..., 0]
        exponents = spread * (self._zenith.draw(times_ns) - spread / 2) + patchiness * (
            patches - patchiness / 2
        )
        return np.asarray(mean_m * np.exp(exponents) * slant(sin_elevation))

    def _code_errors_m(self, times_ns: Times, signals: Signals, weakness: Floats) -> Floats:
        settings, share = self._settings, self._settings.correlated_fraction
        quick, slow = (signals.on_channels(noise.draw(times_ns), 2) for noise in (self._quick, self._slow))
        errors_m: Floats = settings.range_sigma_m * (
            math.sqrt(1 - share) * weakness * quick + math.sqrt(share) * slow
        )
        if settings.outlier_fraction:
            hit, gross_m = outliers_m(settings, len(times_ns), self._outlier_rng)
            channels = self._outlier_rng.integers(np.maximum(signals.used[hit].sum(axis=1), 1))
            errors_m[hit, channels] += np.copysign(lengths(gross_m), gross_m[:, 0])[:, None]
        return errors_m

    def _count_cycles(self, prn: int, locked: dict[int, list[int]], slips: bool) -> bool:
        """Bring a satellite's cycles up to this epoch. True if the receiver knows that they changed."""
        rng = self._lock_rng
        if prn not in locked:
            self._cycles[prn] = rng.integers(-MOST_CYCLES, MOST_CYCLES, 2).tolist()
            return True
        self._cycles[prn] = cycles = locked[prn]
        if slips:
            cycles[rng.integers(1 + self._settings.dual_frequency)] += int(
                rng.choice((-1, 1)) * rng.geometric(0.6)
            )
        return slips and rng.random() < FLAGGED_SHARE

    def measure(
        self, times_ns: Times, signals: Signals, positions_m: Floats, boresights: Floats
    ) -> Iterator[Ranges | None]:
        """A message for each of some consecutive epochs, or None where nothing is in view."""
        settings, lines = self._settings, units(signals.sources_m - positions_m[:, None])
        heights = dots(lines, boresights[:, None])
        strengths_dbhz = np.maximum(NOMINAL_DBHZ + settings.fade_db * (heights - 0.5), WEAKEST_DBHZ)
        weakness = 10 ** ((NOMINAL_DBHZ - strengths_dbhz[..., None]) / 20)
        delays_m = self._delays_m(times_ns, signals, dots(lines, units(positions_m)[:, None]))
        clean_m, delays_m = signals.clean_m[..., None], delays_m[..., None] * [1, L2_DELAY]
        codes_m = clean_m + delays_m + self._code_errors_m(times_ns, signals, weakness)
        phases_m = (
            clean_m - delays_m + settings.phase_sigma_m * weakness * self._rng.standard_normal(codes_m.shape)
        )
        proneness = 5 * (1 - heights.clip(0, 1)) ** 4  # its mean over the antenna's hemisphere is 1
        slips = self._rng.random(heights.shape) < proneness * settings.slips_per_hour / (
            3600 * settings.rate_hz
        )
        stated_m, clocks_s, issues = self._broadcast.stated(times_ns, signals)
        columns = self._prns[signals.which], slips, strengths_dbhz.round(1), clocks_s, codes_m, phases_m
        table, counts = np.dstack((*columns, stated_m, signals.tagged_mps)), signals.used.sum(axis=1)
        sigma_m = (
            float(reported(settings, np.array(settings.range_sigma_m))) if settings.report_sigmas else None
        )
        for time_ns, count, rows, issue in zip(
            times_ns.tolist(), counts, table, issues.tolist(), strict=True
        ):
            locked = self._cycles if time_ns - self._sent_ns == settings.period_ns else {}
            self._cycles, self._sent_ns = {}, time_ns
            ranges = [self._pseudorange(row, locked, issue) for row in sorted(rows[:count].tolist())]
            yield Ranges(time_ns=time_ns, ranges=ranges, sigma_m=sigma_m) if ranges else None

    def _pseudorange(self, row: list[float], locked: dict[int, list[int]], issue: int) -> Pseudorange:
        number, slips, strength_dbhz, clock_s, l1_m, l2_m, phase_m, phase_l2_m, x, y, z, vx, vy, vz = row
        prn, dual = int(number), self._settings.dual_frequency
        lost_lock = self._count_cycles(prn, locked, bool(slips))
        return Pseudorange(
            prn=prn,
            range_m=l1_m,
            range_l2_m=l2_m if dual else None,
            position_m=(x, y, z),
            velocity_mps=(vx, vy, vz),
            clock_s=clock_s,
            strength_dbhz=strength_dbhz,
            phase_m=phase_m + WAVELENGTHS_M[0] * self._cycles[prn][0],
            phase_l2_m=phase_l2_m + WAVELENGTHS_M[1] * self._cycles[prn][1] if dual else None,
            lost_lock=lost_lock,
            ephemeris_issue=issue,
        )
