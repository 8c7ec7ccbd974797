"""The weights of ranges: from the signal's strength at first, and then from the residuals.

Noise falls tenfold for each 20 dB of strength. Receivers differ, so each class of 6 dB has a scale on its
variance, for code and for phase, which follows the squares of the residuals after each update.

Broadcast orbits are not equally good either. A satellite whose residuals keep one sign has its wander raised,
and one whose residuals average out has it lowered. Both are kept from pass to pass, as logarithms.
"""

import math

from navsvc.dynamics.arrays import Floats
from navsvc.estimation.records import (
    CODE_COUNTS,
    CODE_SCALES,
    MEAN_RESIDUAL,
    PRN,
    SATELLITES,
    STRENGTH,
    STRENGTHS,
    WANDERS,
)
from navsvc.jit import Record, inner
from protocols.constants import C_A_FADE_DB, NOMINAL_DBHZ

CLASS_DB = 6.0
FIRST_SAMPLES, MOST_SAMPLES = 10.0, 100.0
"""The stated noise counts as so many residuals, and a scale is the mean of no more than so many."""
LARGEST_SQUARE, GROSS_SQUARE = 3.0**2, 50.0**2
LEAST_SHARE = 0.02
LARGEST_LOG_SCALE = math.log(100.0**2)
MEAN_TIME_S, WANDER_TIME_S = 400.0, 1200.0
# An orbit's error is smoother than a random walk, so it adds up to more over a pass than over MEAN_TIME_S.
WANDER_MARGIN = 1.3
LARGEST_MEAN_SQUARE = 5.0**2
LEAST_WANDER, MOST_WANDER = 2e-6, 1e-2
_LOG_VARIANCE_PER_DB = math.log(10) / 10


@inner
def strength_of(row: Floats, sin_elevation: float) -> float:
    """In dB-Hz. Where a range states none, it is what a usual antenna gives at that elevation."""
    stated: float = row[STRENGTH]
    return stated if stated >= 0 else NOMINAL_DBHZ + C_A_FADE_DB * (sin_elevation - 0.5)


@inner
def _place(scales: int, strength: float) -> int:
    return scales + min(int(strength / CLASS_DB), STRENGTHS - 1)


@inner
def weight(estimate: Record, scales: int, strength: float) -> float:
    """Of a variance at the nominal strength. `scales` is CODE_SCALES or PHASE_SCALES."""
    learnt = estimate.learnt[_place(scales, strength)]
    return math.exp(learnt + (NOMINAL_DBHZ - strength) * _LOG_VARIANCE_PER_DB)


@inner
def learn_noise(estimate: Record, scales: int, strength: float, square: float, share: float) -> None:
    """`square` is a residual's over its variance, of which the noise is this share."""
    if share < LEAST_SHARE or not square < GROSS_SQUARE:
        return
    learnt, at = estimate.learnt, _place(scales, strength)
    count = at + CODE_COUNTS - CODE_SCALES
    learnt[count] = min(learnt[count] + share**2, MOST_SAMPLES)
    step = min(share * (min(square, LARGEST_SQUARE) - 1) / (learnt[count] + FIRST_SAMPLES), 1.0)
    learnt[at] = min(max(learnt[at] + step, -LARGEST_LOG_SCALE), LARGEST_LOG_SCALE)


@inner
def learn_wander(model: Record, estimate: Record, k: int, row: Floats, whitened: float) -> None:
    """A chi-square test of the running mean of a channel's whitened residuals steers its wander."""
    ranging, means = model.ranging, estimate.channels[MEAN_RESIDUAL]
    gain, at = min(ranging.period_s / MEAN_TIME_S, 0.25), WANDERS + int(row[PRN]) % SATELLITES
    means[k] += gain * (whitened - means[k])
    square = min(means[k] ** 2 * (2 - gain) / gain, LARGEST_MEAN_SQUARE)
    step = gain * MEAN_TIME_S / WANDER_TIME_S * (WANDER_MARGIN * square - 1)
    if LEAST_WANDER < ranging.wander * math.exp(estimate.learnt[at] + step) < MOST_WANDER:
        estimate.learnt[at] += step
