"""The errors that the filter assumes of a receiver's ranges, and each range as a row of its record."""

import math

from navsvc.estimation.weights import LEAST_WANDER
from navsvc.jit import Record
from navsvc.settings import FlightConfig, either
from protocols.constants import L1_HZ, L2_HZ
from protocols.messages import Ranges

# A noiseless or over-sure receiver would otherwise have every fix refused for the model's own small errors.
LEAST_SIGMA_M = 1e-2
LEAST_PHASE_SIGMA_M = 1e-3
# A fix always has some noise of its own, and no state is ever known exactly.
MOST_CORRELATED = 0.999
LEAST_LOCK_GAP_S = 5.0
EPHEMERIS_TIME_S = 10_000.0
"""An ephemeris's error is at first taken to wander by its own size in this time."""
JUMP_SHARE = 0.5
"""Of that error, the step at a new ephemeris."""
LEAST_EPHEMERIS_M = 0.3
"""With phase, which must be free to wander."""
UNMAPPED_SHARE = 0.5
"""What the ionosphere's state leaves in a range on one frequency, over the zenith delay."""
THICKENING_WITH_PHASE = 3.0
"""Phase and a code finer than the ionosphere tell it from a burn, so this much more of it is believed."""
L1_BIAS_SIGMA_M = 20.0
"""A receiver delays the two frequencies differently, which parts its ranges on L1 alone from the others."""
MOST_EPHEMERIS_SHARE = 0.9
"""Of a total error that the user gives."""
USUAL_TIME_S, LONGEST_TIME_S, PASS_S = 300.0, 86_400.0, 1800.0
_L1_WEIGHT = L1_HZ**2 / (L1_HZ**2 - L2_HZ**2)
_IONOSPHERE_FREE_NOISE = math.hypot(_L1_WEIGHT, _L1_WEIGHT - 1)


class RangeErrors:
    """A range's error has three parts: the receiver's noise, the ephemeris's error, and the ionosphere.

    Some of the first is white. The rest of all three is the one correlated error that a channel estimates.
    """

    def __init__(self, config: FlightConfig) -> None:
        self._settings, self._sheet = settings, sheet = config.filter, config.data_sheet
        time_s = either(settings.correlation_time, sheet.correlation_time)
        share = either(settings.correlated_fraction, sheet.correlated_fraction)
        self._share, self._time_s = min(share, MOST_CORRELATED) * bool(time_s), time_s or USUAL_TIME_S
        self._weighted = weighted = settings.range_sigma_m is None
        dual = sheet.dual_frequency and settings.ionosphere_free
        self.estimates_ionosphere = weighted and sheet.ionosphere_m > 0
        self._ionosphere_m = weighted * UNMAPPED_SHARE * sheet.ionosphere_m
        ephemeris_m = sheet.ephemeris_error_m
        if settings.range_sigma_m:
            is_white = settings.correlated_fraction == 0
            ephemeris_m = 0.0 if is_white else min(ephemeris_m, MOST_EPHEMERIS_SHARE * settings.range_sigma_m)
        self._ephemeris_m = max(ephemeris_m, settings.carrier_phase * LEAST_EPHEMERIS_M)
        self._phase_m = max(sheet.phase_sigma_m, LEAST_PHASE_SIGMA_M)
        _, _, correlated_m, _ = self._sigmas(sheet.range_sigma_m, dual)
        self.has_channels = correlated_m > 0
        quick = correlated_m**2 - self._ephemeris_m**2
        self.time_s = (
            min(self._time_s * correlated_m**2 / quick, LONGEST_TIME_S) if quick > 0 else LONGEST_TIME_S
        )
        """The time constant of a channel's error: an ephemeris's part of it hardly decays."""

    def _sigmas(self, stated_m: float, dual: bool) -> tuple[float, float, float, int]:
        """Total, white and correlated, at the nominal strength; and the number of frequencies."""
        own_m = max(stated_m, LEAST_SIGMA_M) * (_IONOSPHERE_FREE_NOISE if dual else 1.0)
        if total_m := self._settings.range_sigma_m:
            own_m = total_m * math.sqrt(1 - min(self._ephemeris_m / total_m, MOST_EPHEMERIS_SHARE) ** 2)
        white_m = own_m * math.sqrt(1 - self._share)
        parts = own_m * math.sqrt(self._share), self._ephemeris_m, 0.0 if dual else self._ionosphere_m
        return math.hypot(white_m, *parts), white_m, math.hypot(*parts), 1 + dual

    @property
    def _wander(self) -> float:
        return max(self._ephemeris_m**2 / EPHEMERIS_TIME_S, 2 * LEAST_WANDER) if self._ephemeris_m else 0.0

    @property
    def _graphic_wander(self) -> float:
        """GRAPHIC has half of the code's correlated noise."""
        return self._share * self._sheet.range_sigma_m**2 / (2 * self._time_s)

    @property
    def _noise_growth(self) -> float:
        noise_s = self._sheet.range_noise_time
        return 1 / math.tanh(1 / (2 * noise_s * self._sheet.rate_hz)) if noise_s else 1.0

    def typical(self) -> tuple[float, float, float]:
        """The white sigma, correlated sigma and time constant of the best measurement of a satellite."""
        dual = self._sheet.dual_frequency and self._settings.ionosphere_free
        _, white_m, correlated_m, _ = self._sigmas(self._sheet.range_sigma_m, dual)
        white_m *= math.sqrt(self._noise_growth)
        if not self._settings.carrier_phase:
            return white_m, correlated_m, min(self.time_s, max(PASS_S, self._time_s))
        wander = self._wander + (0 if dual else self._graphic_wander)
        return (
            _IONOSPHERE_FREE_NOISE * self._phase_m if dual else white_m / 2,
            math.sqrt(wander * PASS_S / 2),
            PASS_S,
        )

    def load(self, ranging: Record) -> None:
        settings, sheet = self._settings, self._sheet
        ranging["period_s"] = period_s = 1 / sheet.rate_hz
        ranging["lock_gap_s"] = max(LEAST_LOCK_GAP_S, 2.5 * period_s)
        ranging["noise_growth"] = self._noise_growth
        ranging["correlated_growth"] = max(2 * min(self.time_s, PASS_S) / period_s, 1)
        ranging["ionosphere_m"], ranging["jump_m"] = sheet.ionosphere_m, JUMP_SHARE * self._ephemeris_m
        is_seen = settings.carrier_phase and sheet.range_sigma_m < sheet.ionosphere_m
        ranging["most_thickening_m"] = sheet.ionosphere_m * (THICKENING_WITH_PHASE if is_seen else 1.0)
        ranging["wander"], ranging["graphic_wander"] = self._wander, self._graphic_wander
        ranging["weighs_codes"], ranging["learns_noise"] = self._weighted, settings.adapt_noise
        ranging["learns_wander"] = settings.adapt_noise and self._wander > 0

    def rows(self, epoch: Ranges) -> list[tuple[float, ...]]:
        """With the columns that records.py names."""
        settings, stated_m = self._settings, epoch.sigma_m or self._sheet.range_sigma_m
        single, double = self._sigmas(stated_m, False), self._sigmas(stated_m, True)
        rows: list[tuple[float, ...]] = []
        for one in epoch.ranges:
            code_m, strength, phase_m, phase_sigma_m = one.range_m, one.strength_dbhz, 0.0, 0.0
            if one.range_l2_m is not None and settings.ionosphere_free:
                code_m, sigmas = one.range_l2_m + _L1_WEIGHT * (code_m - one.range_l2_m), double
                if one.strength_l2_dbhz is not None:
                    strength = min(one.strength_l2_dbhz, either(strength, math.inf))
                if settings.carrier_phase and one.phase_m is not None and one.phase_l2_m is not None:
                    phase_m = one.phase_l2_m + _L1_WEIGHT * (one.phase_m - one.phase_l2_m)
                    phase_sigma_m = _IONOSPHERE_FREE_NOISE * self._phase_m
            else:
                sigmas = single
                if settings.carrier_phase and one.phase_m is not None:
                    phase_m, phase_sigma_m = (
                        (code_m + one.phase_m) / 2,
                        math.hypot(single[1], self._phase_m) / 2,
                    )
            strength = either(strength, -1.0)
            rows.append(
                (
                    *one.position_m, *one.velocity_mps, code_m, sigmas[0], one.clock_s, one.prn, *sigmas[1:],
                    strength, phase_m, phase_sigma_m, one.lost_lock, one.ephemeris_issue,
                )
            )  # fmt: skip
        return rows
