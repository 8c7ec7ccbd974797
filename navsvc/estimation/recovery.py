"""Initialising the filter, and recovering when it has diverged.

Fixes that the gate refuses feed a second filter, the candidate. Outliers and frozen fixes do not agree
with each other, so they keep restarting it. Fixes after an unannounced burn do, and once they have agreed
for `reset_after`, or outnumber those in the estimate, the candidate replaces the estimate: one reset, of
state and covariance together. The first estimate is a candidate too.

An error too small for the gate shows as a bias in the innovations; the covariance is then inflated.
"""

import math

from navsvc.dynamics.earth import earth_at, to_fixed
from navsvc.dynamics.vectors import Vec, load, norm, plus, times, unrotate
from navsvc.estimation.adaptation import adapt_noise, has_grown
from navsvc.estimation.history import copy_measurement
from navsvc.estimation.kalman import HIGHEST_SPEED_MPS, advance, copy, sane
from navsvc.estimation.measurements import fuse_fix
from navsvc.estimation.ranges import RANGE_BIAS_TIME_S
from navsvc.estimation.records import FIX, ORBIT, RANGES, SIGMA, R, V
from navsvc.estimation.shooting import AIMING, HIT, begin_fixed, is_at_same_point, shoot
from navsvc.jit import Record, inner
from protocols.gpstime import HOUR, SECOND

WAITING, UNCONVINCED, CONVINCED = range(3)
FIXES_TO_RESET = 5
# Fixes that only just fail the gate are more often a spell of poor geometry, so they must last longer.
MARGINAL_PATIENCE = 3
MISSES_TO_RESTART = 3
LONE_FIX_LIFE_NS = 12 * HOUR
# Two positions this close give a velocity by a circular arc. Further apart, it is found by shooting.
LONGEST_ARC_NS = 20 * SECOND
ARC_VELOCITY_SIGMA_MPS, SHOT_VELOCITY_SIGMA_MPS = 300.0, 30.0
MEAN_WEIGHT = 0.05
BIAS_OVER_GATE = 1.5
BIAS_TIME_S = 60.0


@inner
def _arc_velocity(model: Record, first: Record, second: Record) -> Vec:
    """The Earth-fixed velocity at the first position that leads to the second."""
    earth = earth_at(model.table, first.time_ns)
    r1 = unrotate(earth[0], load(first.fix, R))
    r2 = unrotate(earth_at(model.table, second.time_ns)[0], load(second.fix, R))
    rate = math.sqrt(model.forces.gravity.mu / (0.5 * (norm(r1) + norm(r2))) ** 3)
    angle = rate * (second.time_ns - first.time_ns) * 1e-9
    return to_fixed(earth, r1, times(rate / math.sin(angle), plus(r2, -math.cos(angle), r1)))[1]


@inner
def _set_moving(nav: Record, v: Vec, sigma_mps: float, report: Record) -> None:
    """Start the candidate on its first fix: a vague prior, then the fix as an ordinary update."""
    candidate, first = nav.candidate, nav.candidate.first
    sigma_m = 100 * norm(load(first.sigma, R))
    begin_fixed(nav.model, candidate.estimate, first.time_ns, load(first.fix, R), v, sigma_m, sigma_mps)
    fuse_fix(nav.model, candidate.estimate, first, report)
    candidate.moving = True


@inner
def feed_candidate(nav: Record, fix: Record, clearly_off: bool, step_limit: int, report: Record) -> int:
    """Offer the candidate a refused fix.

    CONVINCED means that it should replace the estimate; WAITING, that it needs the steps of a later cycle.
    """
    model, candidate = nav.model, nav.candidate
    span_ns = abs(fix.time_ns - candidate.last_ns)
    if candidate.fixes and span_ns == 0:
        return UNCONVINCED
    if span_ns > (nav.max_gap_ns if candidate.fixes > 1 else LONE_FIX_LIFE_NS):
        candidate.fixes = 0
    if candidate.fixes and not candidate.moving:
        noise_mps = 10 * norm(load(fix.sigma, R)) / (span_ns * 1e-9)
        if span_ns <= LONGEST_ARC_NS:
            v = _arc_velocity(model, candidate.first, fix)
            if norm(v) < HIGHEST_SPEED_MPS:
                _set_moving(nav, v, ARC_VELOCITY_SIGMA_MPS + noise_mps, report)
        else:
            outcome = shoot(nav, fix, step_limit, report)
            if outcome == AIMING:
                return WAITING
            if outcome == HIT:
                _set_moving(nav, load(candidate.aim_mps, 0), SHOT_VELOCITY_SIGMA_MPS + noise_mps, report)
    agrees = False
    if candidate.fixes and candidate.moving:
        if advance(model, candidate.estimate, fix.time_ns, step_limit):
            copy(model, candidate.estimate, nav.spare)
            agrees = fuse_fix(model, nav.spare, fix, report) and sane(nav.spare)
            if fix.kind == FIX and (candidate.fixes > 1 or candidate.first.fix_size == ORBIT):
                adapt_noise(nav, report)
        elif sane(candidate.estimate):
            return WAITING
    if not agrees:
        candidate.misses += 1
        if candidate.fixes < 3 or candidate.misses >= MISSES_TO_RESTART:
            candidate.fixes, candidate.misses, candidate.last_ns = 1, 0, fix.time_ns
            candidate.moving = False
            copy_measurement(fix, candidate.first)
            if fix.fix_size == ORBIT:
                _set_moving(nav, load(fix.fix, V), 100 * norm(load(fix.sigma, V)), report)
        return UNCONVINCED
    copy(model, nav.spare, candidate.estimate)
    candidate.fixes, candidate.misses, candidate.last_ns = candidate.fixes + 1, 0, fix.time_ns
    confirmed = candidate.first.fix_size == ORBIT or (
        candidate.fixes >= 3 and not is_at_same_point(model, candidate.first, fix)
    )
    outnumbers = candidate.fixes > nav.support
    patience = 1 if clearly_off else MARGINAL_PATIENCE
    doubted_ns = fix.time_ns - nav.doubt_since_ns
    persists = candidate.fixes >= patience * FIXES_TO_RESET and doubted_ns >= patience * nav.reset_after_ns
    return CONVINCED if confirmed and (not nav.started or outnumbers or persists) else UNCONVINCED


@inner
def check_innovation_bias(nav: Record, slot: Record, report: Record) -> None:
    """Note in the slot how much to inflate P, if the innovations are biased or the noise ratio has risen."""
    model, ranges, chi_square = nav.model, report.kind == RANGES, 0.0
    whitened, plain = nav.mean_whitened, nav.mean_innovation
    size = 3 if ranges else report.size
    for i in range(size):
        whitened[i] += MEAN_WEIGHT * (
            (model.whitened_shift[i] if ranges else report.whitened[i]) - whitened[i]
        )
        plain[i] += MEAN_WEIGHT * ((model.shift_m[i] if ranges else report.residuals[i]) - plain[i])
        chi_square += whitened[i] ** 2 * (2 - MEAN_WEIGHT) / MEAN_WEIGHT
    if chi_square > BIAS_OVER_GATE * model.gates[size]:
        slot.inflation_m = 2 * norm(load(plain, R))
        slot.inflation_mps = 2 * norm(load(plain, V)) + slot.inflation_m / BIAS_TIME_S
        if ranges:  # the channels' states hide most of the error from the innovations
            slot.inflation_m = max(slot.inflation_m, 3 * slot.measurement.observations[0, SIGMA])
            slot.inflation_mps = slot.inflation_m / RANGE_BIAS_TIME_S
        clear_innovation_means(nav)
    if has_grown(nav):
        slot.inflation_m = max(slot.inflation_m, 2 * norm(load(slot.measurement.sigma, R)))
        slot.inflation_mps = max(slot.inflation_mps, slot.inflation_m / BIAS_TIME_S)


@inner
def clear_innovation_means(nav: Record) -> None:
    for i in range(ORBIT):
        nav.mean_whitened[i] = nav.mean_innovation[i] = 0.0
