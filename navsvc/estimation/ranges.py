"""Fusing an epoch of GPS ranges.

1. Make the channels and the clock ready (`open_epoch`).
2. Gate and fuse each code range, the most typical first, so that a fault cannot hide in the receiver's clock.
3. Fuse each carrier phase likewise. One that is twice too far from its prediction has slipped: its
   ambiguity starts afresh, as after a loss of lock.
4. Look for a biased code (channels.py), and check the weights against the residuals (weights.py).
"""

import math

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.earth import Earth, earth_at
from navsvc.dynamics.vectors import ZERO, dot, norm
from navsvc.estimation.channels import (
    are_released,
    assign_channels,
    channel_of,
    is_suspect,
    release_channels,
    restart,
    screen,
    slant,
)
from navsvc.estimation.kalman import condition, trace, update
from navsvc.estimation.measurements import (
    antenna_state,
    fixed_state,
    fuse_one,
    fuse_sightings,
    linear_part,
    open_report,
    pseudorange,
    set_partials,
)
from navsvc.estimation.records import (
    BANDS,
    CODE_SCALES,
    CORRELATED,
    LOCKED,
    NOISE,
    ORBIT,
    PHASE,
    PHASE_NOISE,
    PHASE_SCALES,
    RANGES,
    SIGMA,
    SLIPS,
    UNIT_M,
    UNTIMED_MS,
    VALUE,
    R,
    V,
)
from navsvc.estimation.weights import learn_noise, learn_wander, strength_of, weight
from navsvc.jit import Record, inner, inner_with
from protocols.constants import LIGHT_MPS
from protocols.messages import MAX_OBSERVATIONS

CLOCK_SIGMA_M = 1e4
CLOCK_DRIFT_SIGMA_MPS = 3e3
CLOCK_JUMP_SIGMAS = 5.0
AMBIGUITY_SIGMA_M = 100.0
SLIP_SIGMAS = 4.0
LEAST_SLIP_M = 0.378
"""One cycle of L2, in the ionosphere-free combination. A step well under this is noise."""
# One or two bad satellites must not fail the test of the range biases, however bad.
RANGE_BIAS_CAP = 4.0**2
RANGE_BIAS_TIME_S = 10.0
MISSES_TO_SLIP, MISSES_TO_DOUBT, MOST_SLIPPING = 2, 3, 3
MILLISECOND_M = 1e-3 * LIGHT_MPS
CODE_BITS = (1 << MAX_OBSERVATIONS) - 1
"""Of a report's `refused`. Those above are for the phases that slipped."""


@inner
def _residual(
    model: Record, estimate: Record, earth: Earth, row: Floats, phase: bool
) -> tuple[float, float, float]:
    """Measured minus predicted, its white variance and the signal's strength. Partials go in `model.h`."""
    ranging, x, h, clock = model.ranging, estimate.x, model.h, model.clock_at
    r, v = antenna_state(model, earth, estimate.nominal[:ORBIT] if model.linearised else x[:ORBIT])
    untimed_m = MILLISECOND_M * estimate.learnt[UNTIMED_MS]
    predicted, by_r = pseudorange(model, earth[1], row, r, v, x[clock] - untimed_m if clock else 0.0)
    set_partials(model, earth, by_r, ZERO)
    predicted += untimed_m + linear_part(model, estimate)
    if clock:
        h[clock] = 1.0
    k, sine = channel_of(model, estimate, row), -dot(by_r, r) / norm(r)
    strength = strength_of(row, sine)
    if phase:
        at = ranging.ambiguity_at + k
        h[at] = 1.0
        variance = row[PHASE_NOISE] ** 2 * weight(estimate, PHASE_SCALES, strength)
        return row[PHASE] - predicted - x[at], variance, strength
    if k >= 0:
        at = ranging.channel_at + k
        h[at] = estimate.channels[UNIT_M, k]
        predicted += h[at] * x[at]
    if ranging.ionosphere_at and row[BANDS] == 1:
        at = ranging.ionosphere_at
        h[at] = slant(sine)
        predicted += h[at] * (ranging.ionosphere_m + x[at])
    if ranging.band_at and row[BANDS] == 1:
        h[ranging.band_at] = 1.0
        predicted += x[ranging.band_at]
    scale = weight(estimate, CODE_SCALES, strength) if ranging.weighs_codes else 1.0
    return row[VALUE] - predicted, row[NOISE] ** 2 * scale, strength


@inner
def _as_white(model: Record, estimate: Record, row: Floats, phase: bool, variance: float) -> float:
    """The white noise that averages down as slowly as what no state accounts for."""
    ranging = model.ranging
    if phase and row[BANDS] == 2:
        return variance
    unchannelled = channel_of(model, estimate, row) < 0
    return float(
        variance * ranging.noise_growth + unchannelled * row[CORRELATED] ** 2 * ranging.correlated_growth
    )


@inner
def _insert(rising: Floats, count: int, value: float) -> None:
    at = count
    while at > 0 and rising[at - 1] > value:
        rising[at] = rising[at - 1]
        at -= 1
    rising[at] = value


@inner
def _missing(model: Record, estimate: Record, epoch: Record, times: int) -> int:
    """How many of the epoch's satellites have had their phase miss on one side so many times running."""
    count = 0
    for i in range(epoch.count if model.ranging.ambiguity_at else 0):
        k = channel_of(model, estimate, epoch.observations[i])
        count += k >= 0 and abs(estimate.channels[SLIPS, k]) >= times
    return count


@inner
def _check_range_biases(model: Record, estimate: Record, epoch: Record) -> None:
    """A chi-square test of the range bias states, and a count of the phases that keep missing on one side.

    Either shows an error of the orbit: then restart the channels, and inflate its covariance.
    """
    ranging, count, chi_square = model.ranging, 0, 0.0
    slipping = _missing(model, estimate, epoch, MISSES_TO_DOUBT)
    for i in range(epoch.count):
        k = channel_of(model, estimate, epoch.observations[i])
        if k >= 0 and count < ranging.channels:
            square = RANGE_BIAS_CAP if is_suspect(estimate, k) else estimate.x[ranging.channel_at + k] ** 2
            count, chi_square = count + 1, chi_square + min(square, RANGE_BIAS_CAP)
    if (chi_square <= ranging.bias_gates[max(count, 4)] and slipping < MOST_SLIPPING) or not ranging.screens:
        return
    variance = 9 * max(chi_square / max(count, 1), 1.0) * epoch.observations[0, CORRELATED] ** 2
    for i in range(3):
        estimate.p[i, i] += variance
        estimate.p[V + i, V + i] += variance / RANGE_BIAS_TIME_S**2
    release_channels(estimate)
    model.inflated = True


@inner
def _median(model: Record, estimate: Record, earth: Earth, epoch: Record, residuals: Floats) -> float:
    """Of the codes' residuals, which it leaves in `residuals`."""
    for i in range(epoch.count):
        residuals[i] = _residual(model, estimate, earth, epoch.observations[i], False)[0]
        _insert(model.ranging.sorted, i, residuals[i])
    return float(model.ranging.sorted[epoch.count // 2])


@inner
def _misfit(model: Record, estimate: Record, earth: Earth, epoch: Record) -> float:
    """The codes' chi-square about their median."""
    median, total = _median(model, estimate, earth, epoch, model.ranging.residuals), 0.0
    for i in range(epoch.count):
        row = epoch.observations[i]
        residual, variance, _ = _residual(model, estimate, earth, row, False)
        total += min((residual - median) ** 2 / (variance + trace(estimate.p, R)), RANGE_BIAS_CAP)
    return total


@inner
def _check_tags(model: Record, estimate: Record, earth: Earth, epoch: Record, jump_m: float) -> None:
    """A jump of the clock moves the instant of measurement, by 7.6 m of flight for 1 ms.

    Some logs have a jump in their ranges alone. That shows if the orbit is known well enough.
    """
    timed, before_ms = _misfit(model, estimate, earth, epoch), estimate.learnt[UNTIMED_MS]
    estimate.learnt[UNTIMED_MS] += jump_m / MILLISECOND_M
    if timed < _misfit(model, estimate, earth, epoch) + RANGE_BIAS_CAP:
        estimate.learnt[UNTIMED_MS] = before_ms


@inner
def _follow_clock(model: Record, estimate: Record, earth: Earth, epoch: Record, afresh: bool) -> None:
    """Start the clock states afresh if the ranges all moved together: at switch-on, or a clock jump."""
    clock, p = model.clock_at, estimate.p
    for _ in range(2):  # twice, as the bias also moves the orbits
        median = _median(model, estimate, earth, epoch, model.ranging.residuals)
        expected = p[clock, clock] + trace(p, R) + epoch.observations[0, SIGMA] ** 2
        is_known = p[clock, clock] <= CLOCK_SIGMA_M**2 and not afresh
        if is_known and median**2 < CLOCK_JUMP_SIGMAS**2 * expected:
            break
        estimate.x[clock] += median
        if abs(median) > MILLISECOND_M / 4 and epoch.count > 4 and not afresh:
            _check_tags(model, estimate, earth, epoch, median)
        for at in (clock, clock + 1):
            restart(model, p, at, model.prior_sigma[at] ** 2)


@inner_with("ranging")
def open_epoch(model: Record, estimate: Record, epoch: Record) -> None:
    """Make the receiver's states ready for some ranges."""
    earth, model.ranging.restarted = earth_at(model.table, epoch.time_ns), 0
    _check_range_biases(model, estimate, epoch)
    afresh, at = are_released(model, estimate), model.ranging.ionosphere_at
    if afresh and at:  # it and the clock absorb an error of the height
        restart(model, estimate.p, at, model.prior_sigma[at] ** 2 + estimate.x[at] ** 2)
        estimate.x[at] = 0.0
    assign_channels(model, estimate, epoch, fixed_state(model, earth, estimate.x)[0])
    if model.clock_at:
        _follow_clock(model, estimate, earth, epoch, afresh)


@inner
def _fuse_phase(model: Record, estimate: Record, earth: Earth, epoch: Record, report: Record, i: int) -> bool:
    """True if it went on from the last epoch; False if it was left out, or its ambiguity started afresh."""
    row, p = epoch.observations[i], estimate.p
    k = channel_of(model, estimate, row)
    residual, variance, strength = _residual(model, estimate, earth, row, True)
    variance, model.updates = _as_white(model, estimate, row, True, variance), model.updates + 1
    if estimate.channels[LOCKED, k]:
        whitened = update(model, estimate, residual, variance, SLIP_SIGMAS**2)
        if whitened**2 <= SLIP_SIGMAS**2:
            report.nis, report.dof = report.nis + whitened**2, report.dof + 1
            estimate.channels[SLIPS, k] = 0.0
            return True
        missed, side = estimate.channels[SLIPS, k], 1.0 if residual > 0 else -1.0
        estimate.channels[SLIPS, k] = missed + side if missed * side > 0 else side
        if model.ranging.learns_noise and (row[BANDS] == 1 or abs(residual) < LEAST_SLIP_M / 2):
            learn_noise(estimate, PHASE_SCALES, strength, whitened**2, variance * (whitened / residual) ** 2)
        if abs(estimate.channels[SLIPS, k]) % MISSES_TO_SLIP:  # one miss may be an outlier
            return False
        report.refused |= 1 << (MAX_OBSERVATIONS + i)
    at, unknown = model.ranging.ambiguity_at + k, trace(p, R) + p[model.clock_at, model.clock_at]
    restart(model, p, at, AMBIGUITY_SIGMA_M**2 * (1 + unknown / 100))
    estimate.x[at] += residual
    estimate.channels[LOCKED, k] = 1.0
    update(model, estimate, 0.0, variance, 1.0)
    return False


@inner
def _most_typical(residuals: Floats, count: int, waiting: int, median: float) -> int:
    """Of those whose bits are set, or -1."""
    best = -1
    for i in range(count):
        if waiting >> i & 1 and (best < 0 or abs(residuals[i] - median) < abs(residuals[best] - median)):
            best = i
    return best


@inner
def _fuse_codes(model: Record, estimate: Record, earth: Earth, epoch: Record, report: Record) -> int:
    """Returns how many the gate refused."""
    residuals, waiting, gated = report.residuals, ~report.refused & CODE_BITS, 0
    median = _median(model, estimate, earth, epoch, residuals)
    for _ in range(epoch.count):
        i = _most_typical(residuals, epoch.count, waiting, median)
        if i < 0:
            break
        row, waiting = epoch.observations[i], waiting ^ 1 << i
        residuals[i], variance, _ = _residual(model, estimate, earth, row, False)
        gated += not fuse_one(model, estimate, report, i, _as_white(model, estimate, row, False, variance))
    return gated


@inner
def _fuse_phases(model: Record, estimate: Record, earth: Earth, epoch: Record, report: Record) -> int:
    """As many as the cap on updates leaves room for. Returns a bit for each that went on unbroken."""
    ranging, residuals, waiting, locked, unbroken = model.ranging, model.ranging.residuals, 0, 0, 0
    for i in range(epoch.count):
        row, residuals[i] = epoch.observations[i], 1e30
        k = channel_of(model, estimate, row)
        if k >= 0 and row[PHASE_NOISE]:
            waiting |= 1 << i
            if estimate.channels[LOCKED, k]:
                residuals[i] = _residual(model, estimate, earth, row, True)[0]
                _insert(ranging.sorted, locked, residuals[i])
                locked += 1
    median = ranging.sorted[locked // 2] if locked else 0.0
    for _ in range(ranging.most_updates - epoch.count):
        best = _most_typical(residuals, epoch.count, waiting, median)
        if best < 0:
            break
        waiting ^= 1 << best
        unbroken |= _fuse_phase(model, estimate, earth, epoch, report, best) << best
    return unbroken


@inner
def _explained(model: Record, p: Floats) -> float:
    """h P h'."""
    total = 0.0
    for i in range(model.size):
        if model.h[i]:
            for j in range(model.size):
                total += model.h[i] * p[i, j] * model.h[j]
    return total


@inner
def _learn(model: Record, estimate: Record, earth: Earth, row: Floats, phase: bool, fused: bool) -> None:
    """From the residual after the update, whose variance is what the update has not explained."""
    ranging = model.ranging
    residual, white, strength = _residual(model, estimate, earth, row, phase)
    given, explained = _as_white(model, estimate, row, phase, white), _explained(model, estimate.p)
    kept = 1 - explained / given if fused else 1.0
    if kept < 1e-6:
        return
    k = channel_of(model, estimate, row)
    if ranging.learns_noise and (phase or ranging.weighs_codes) and (k >= 0 or not row[CORRELATED]):
        variance = kept * (kept * white + explained)
        scales = PHASE_SCALES if phase else CODE_SCALES
        learn_noise(estimate, scales, strength, residual**2 / variance, kept**2 * white / variance)
    if ranging.learns_wander and fused and k >= 0 and phase == (ranging.ambiguity_at > 0):
        learn_wander(model, estimate, k, row, residual / math.sqrt(kept * given))


@inner_with("ranging")
def fuse_ranges(model: Record, estimate: Record, epoch: Record, report: Record, skip: int) -> bool:
    """Steps 2 to 4, leaving out the codes whose bits are set in `skip`.

    False if half or more of the codes were refused, in which case discard the estimate.
    """
    earth, ranging = earth_at(model.table, epoch.time_ns), model.ranging
    open_report(model, epoch, report, skip & CODE_BITS)
    gated = _fuse_codes(model, estimate, earth, epoch, report)
    for i in range(3):
        right, diagonal = model.normal_right[i], model.normal_diagonal[i]
        model.whitened_shift[i], model.shift_m[i] = right / math.sqrt(diagonal), right / diagonal
    passed = bool(report.dof > gated)
    unbroken = _fuse_phases(model, estimate, earth, epoch, report) if ranging.ambiguity_at else 0
    if ranging.screens:
        screen(model, estimate)
    condition(model, estimate.p)
    # Several phases that miss at once show a wrong orbit or a false epoch, and not the receiver's noise.
    is_typical = _missing(model, estimate, epoch, 1) < MOST_SLIPPING
    learns = is_typical and (ranging.learns_noise or ranging.learns_wander)
    for i in range(epoch.count if learns else 0):
        _learn(model, estimate, earth, epoch.observations[i], False, not report.refused >> i & 1)
        if unbroken >> i & 1:
            _learn(model, estimate, earth, epoch.observations[i], True, True)
    return passed


@inner
def fuse_observations(model: Record, estimate: Record, epoch: Record, report: Record, skip: int) -> bool:
    """Ranges or sightings. False if half or more were refused, in which case discard the estimate."""
    if epoch.kind != RANGES:
        return fuse_sightings(model, estimate, epoch, report, skip)
    open_epoch(model, estimate, epoch)
    return bool(fuse_ranges(model, estimate, epoch, report, skip))
