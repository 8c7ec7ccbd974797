"""Starting, and getting back when the estimate is wrong.

Fixes that the gate refuses feed a second estimate, the challenger. Outliers and frozen fixes do not
agree with each other, so it gets nowhere on them. Fixes after an unannounced burn do, and once they have
agreed for `reset_after`, or outnumber those behind the estimate, the challenger takes over: one reset,
of state and covariance together. The first estimate is a challenger with nothing to beat.

An error too small for the gate shows as innovations that lean one way; the covariance is then widened.
"""

import math

from navsvc.dynamics.earth import earth_at, to_fixed, to_inertial
from navsvc.dynamics.vectors import Vec, load, norm, plus, times, unrotate
from navsvc.estimation.history import copy_measurement
from navsvc.estimation.kalman import HIGHEST_SPEED_MPS, advance, begin, copy, sane
from navsvc.estimation.measurements import fuse_fix
from navsvc.estimation.records import FIX, RANGES
from navsvc.estimation.scatter import has_grown, watch_scatter
from navsvc.jit import Record, inner
from protocols.gpstime import HOUR, SECOND

WAITING, UNCONVINCED, CONVINCED = range(3)
FIXES_TO_RESET = 5
# Fixes that only just fail the gate are more often a spell of poor geometry, so they must last longer.
MARGINAL_PATIENCE = 3
MISSES_TO_RESTART = 3
LONE_FIX_LIFE_NS = 3 * HOUR
# Two positions give a velocity by a circular arc, for a quarter of an orbit at most.
LONGEST_ARC_NS = 1500 * SECOND
ARC_VELOCITY_SIGMA_MPS = 300.0
DRIFT_WEIGHT = 0.05
DRIFT_OVER_GATE = 1.5
DRIFT_TIME_S = 60.0


@inner
def begin_fixed(
    model: Record, estimate: Record, time_ns: int, r: Vec, v: Vec, sigma_m: float, sigma_mps: float
) -> None:
    """Start afresh from an Earth-fixed orbit."""
    if model.forces.inertial:
        r, v = to_inertial(earth_at(model.table, time_ns), r, v)
    begin(model, estimate, time_ns, r, v, sigma_m, sigma_mps)


@inner
def _arc_velocity(model: Record, first: Record, second: Record) -> Vec:
    """The Earth-fixed velocity at the first position that leads to the second."""
    earth = earth_at(model.table, first.time_ns)
    r1 = unrotate(earth[0], load(first.fix, 0))
    r2 = unrotate(earth_at(model.table, second.time_ns)[0], load(second.fix, 0))
    rate = math.sqrt(model.forces.gravity.mu / (0.5 * (norm(r1) + norm(r2))) ** 3)
    angle = rate * (second.time_ns - first.time_ns) * 1e-9
    return to_fixed(earth, r1, times(rate / math.sin(angle), plus(r2, -math.cos(angle), r1)))[1]


@inner
def _set_moving(nav: Record, v: Vec, sigma_mps: float, report: Record) -> None:
    """Start the challenger on its first fix: a vague prior, then the fix as an ordinary update."""
    challenger, first = nav.challenger, nav.challenger.first
    sigma_m = 100 * norm(load(first.sigma, 0))
    begin_fixed(nav.model, challenger.estimate, first.time_ns, load(first.fix, 0), v, sigma_m, sigma_mps)
    fuse_fix(nav.model, challenger.estimate, first, report)
    challenger.moving = True


@inner
def challenge(nav: Record, fix: Record, clearly_off: bool, step_limit: int, report: Record) -> int:
    """Offer the challenger a fix. WAITING means that it needs steps of a later cycle to reach it."""
    model, challenger = nav.model, nav.challenger
    span_ns = abs(fix.time_ns - challenger.last_ns)
    if challenger.fixes and span_ns == 0:
        return UNCONVINCED
    if span_ns > (nav.max_gap_ns if challenger.fixes > 1 else LONE_FIX_LIFE_NS):
        challenger.fixes = 0
    if challenger.fixes and not challenger.moving:
        v = _arc_velocity(model, challenger.first, fix)
        noise_mps = 10 * norm(load(fix.sigma, 0)) / (span_ns * 1e-9)
        if span_ns <= LONGEST_ARC_NS and norm(v) < HIGHEST_SPEED_MPS:
            _set_moving(nav, v, ARC_VELOCITY_SIGMA_MPS + noise_mps, report)
    agrees = False
    if challenger.fixes and challenger.moving:
        if advance(model, challenger.estimate, fix.time_ns, step_limit):
            copy(model, challenger.estimate, nav.spare)
            agrees = fuse_fix(model, nav.spare, fix, report) and sane(nav.spare)
            if fix.kind == FIX and (challenger.fixes > 1 or challenger.first.fix_size == 6):
                watch_scatter(nav, report)
        elif sane(challenger.estimate):
            return WAITING
    if not agrees:
        challenger.misses += 1
        if challenger.fixes < 3 or challenger.misses >= MISSES_TO_RESTART:
            challenger.fixes, challenger.misses, challenger.last_ns, challenger.moving = (
                1,
                0,
                fix.time_ns,
                False,
            )
            copy_measurement(fix, challenger.first)
            if fix.fix_size == 6:
                _set_moving(nav, load(fix.fix, 3), 100 * norm(load(fix.sigma, 3)), report)
        return UNCONVINCED
    copy(model, nav.spare, challenger.estimate)
    challenger.fixes, challenger.misses, challenger.last_ns = challenger.fixes + 1, 0, fix.time_ns
    confirmed = challenger.fixes >= (2 if challenger.first.fix_size == 6 else 3)
    outnumbers = challenger.fixes > nav.support
    patience = 1 if clearly_off else MARGINAL_PATIENCE
    doubted_ns = fix.time_ns - nav.doubt_since_ns
    persists = challenger.fixes >= patience * FIXES_TO_RESET and doubted_ns >= patience * nav.reset_after_ns
    return CONVINCED if confirmed and (not nav.started or outnumbers or persists) else UNCONVINCED


@inner
def watch_drift(nav: Record, slot: Record, report: Record) -> None:
    """Note in the slot how much to widen P, if recent measurements pull one way or prove noisier."""
    whitened, plain, lean = nav.drift[0], nav.drift[1], 0.0
    ranges, pull = report.kind == RANGES, nav.model.pull
    size = 3 if ranges else report.size
    for i in range(size):
        whitened[i] += DRIFT_WEIGHT * ((pull[0, i] if ranges else report.whitened[i]) - whitened[i])
        plain[i] += DRIFT_WEIGHT * ((pull[1, i] if ranges else report.residuals[i]) - plain[i])
        lean += whitened[i] ** 2 * (2 - DRIFT_WEIGHT) / DRIFT_WEIGHT
    if lean > DRIFT_OVER_GATE * nav.model.gates[size]:
        slot.widen_m = 2 * norm(load(plain, 0))
        slot.widen_mps = 2 * norm(load(plain, 3)) + slot.widen_m / DRIFT_TIME_S
        clear_drift(nav)
    if has_grown(nav):
        slot.widen_m = max(slot.widen_m, 2 * norm(load(slot.measurement.sigma, 0)))
        slot.widen_mps = max(slot.widen_mps, slot.widen_m / DRIFT_TIME_S)


@inner
def clear_drift(nav: Record) -> None:
    for i in range(6):
        nav.drift[0, i] = nav.drift[1, i] = 0.0
