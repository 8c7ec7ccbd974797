"""The orbit through two positions that are minutes to hours apart, by shooting with the filter's own model.

1. Guess a near-circular orbit in the plane of the two, going round as often as the time allows.
2. Fly it to the second position, linearised about the guess, and fuse that position.
3. Fly back, still linearised, which gives Newton's correction of the first velocity.
4. Repeat from 2 until the correction is small.

A shot may take the steps of many cycles, so all of its state is in the candidate. Positions at nearly the
same or opposite points of the orbit leave its plane open, and the guess fails on very eccentric orbits. The
next position then refutes the result, and a later pair is tried.
"""

import math

from navsvc.dynamics.earth import earth_at, to_fixed, to_inertial
from navsvc.dynamics.vectors import Vec, cross, dot, load, norm, plus, store, times, unrotate
from navsvc.estimation.kalman import advance, begin, sane
from navsvc.estimation.measurements import fixed_state, fuse_fix
from navsvc.estimation.records import R
from navsvc.jit import Record, inner

AIMING, HIT, MISSED = range(3)
MOST_SHOTS = 10
AIM_SIGMA_MPS = 100.0
CLOSE_MPS = 0.01
# How far the angle flown may be from a circular orbit's, for an eccentricity of about 0.02.
DOUBTFUL_RAD, DOUBTFUL_SHARE = 0.1, 0.005
SAME_POINT_COSINE = math.cos(0.3)


@inner
def begin_fixed(
    model: Record, estimate: Record, time_ns: int, r: Vec, v: Vec, sigma_m: float, sigma_mps: float
) -> None:
    """Start afresh from an Earth-fixed orbit."""
    if model.forces.inertial:
        r, v = to_inertial(earth_at(model.table, time_ns), r, v)
    begin(model, estimate, time_ns, r, v, sigma_m, sigma_mps)


@inner
def _guess(model: Record, first: Record, second: Record, other_way: bool) -> Vec:
    """Where either way round fits the time, `other_way` takes the one that fits less well."""
    earth, mu = earth_at(model.table, first.time_ns), model.forces.gravity.mu
    r1 = unrotate(earth[0], load(first.fix, R))
    r2 = unrotate(earth_at(model.table, second.time_ns)[0], load(second.fix, R))
    span_s, radius_m, normal = (second.time_ns - first.time_ns) * 1e-9, norm(r1), cross(r1, r2)
    expected = math.sqrt(mu / (0.5 * (radius_m + norm(r2))) ** 3) * span_s
    between = math.atan2(norm(normal), dot(r1, r2))
    ahead = between + math.tau * math.floor((expected - between) / math.tau + 0.5)
    behind = -between + math.tau * math.floor((expected + between) / math.tau + 0.5)
    goes_ahead = abs(ahead - expected) <= abs(behind - expected)
    worse = behind if goes_ahead else ahead
    if (
        other_way
        and worse * span_s > 0
        and abs(worse - expected) < DOUBTFUL_RAD + DOUBTFUL_SHARE * abs(expected)
    ):
        goes_ahead = not goes_ahead
    angle, along = ahead if goes_ahead else behind, cross(normal, r1)
    if abs(angle) < math.pi / 2:  # the arc shows the climb as well
        v = times(expected / span_s / math.sin(expected), plus(r2, -math.cos(expected), r1))
    else:
        axis_m = radius_m
        for _ in range(6):  # Kepler's third law by Newton's method, as a cube root would need libm's pow
            axis_m = (2 * axis_m + mu * (span_s / angle / axis_m) ** 2) / 3
        speed_mps = math.sqrt(mu * max(2 / radius_m - 1 / axis_m, 0.0))
        v = times((speed_mps if goes_ahead else -speed_mps) / norm(along), along)
    return to_fixed(earth, r1, v)[1]


@inner
def is_at_same_point(model: Record, first: Record, second: Record) -> bool:
    """Whole orbits later. Such positions fit an orbit flown the other way round, or in another plane, too."""
    r1 = unrotate(earth_at(model.table, first.time_ns)[0], load(first.fix, R))
    r2 = unrotate(earth_at(model.table, second.time_ns)[0], load(second.fix, R))
    flown_rad = math.sqrt(model.forces.gravity.mu / norm(r1) ** 3) * (second.time_ns - first.time_ns) * 1e-9
    return abs(flown_rad) > math.pi and dot(r1, r2) > SAME_POINT_COSINE * norm(r1) * norm(r2)


@inner
def _launch(nav: Record, v: Vec, report: Record) -> None:
    candidate, first = nav.candidate, nav.candidate.first
    sigma_m = 100 * norm(load(first.sigma, R))
    store(candidate.aim_mps, 0, v)
    begin_fixed(nav.model, candidate.estimate, first.time_ns, load(first.fix, R), v, sigma_m, AIM_SIGMA_MPS)
    fuse_fix(nav.model, candidate.estimate, first, report)
    candidate.returning = False


@inner
def _fly_shots(nav: Record, fix: Record, step_limit: int, report: Record) -> int:
    model, candidate, estimate = nav.model, nav.candidate, nav.candidate.estimate
    while candidate.shots < MOST_SHOTS:
        if model.updates + 3 > nav.max_updates:
            return AIMING
        if not advance(
            model, estimate, candidate.first.time_ns if candidate.returning else fix.time_ns, step_limit
        ):
            return AIMING if sane(estimate) else MISSED
        if not candidate.returning:
            fuse_fix(model, estimate, fix, report)
            candidate.returning = True
            continue
        v = fixed_state(model, earth_at(model.table, estimate.time_ns), estimate.x)[1]
        if norm(plus(v, -1.0, load(candidate.aim_mps, 0))) < CLOSE_MPS:
            store(candidate.aim_mps, 0, v)
            return HIT
        candidate.shots += 1
        _launch(nav, v, report)
    return MISSED


@inner
def shoot(nav: Record, fix: Record, step_limit: int, report: Record) -> int:
    """Go on seeking the velocity that leads from the candidate's first fix to this. A HIT is in `aim_mps`."""
    model, candidate = nav.model, nav.candidate
    if candidate.aimed_ns != fix.time_ns:
        candidate.aimed_ns, candidate.shots, candidate.starts = fix.time_ns, 0, candidate.starts + 1
        _launch(nav, _guess(model, candidate.first, fix, candidate.starts % 2 == 0), report)
    linearised, model.linearised = model.linearised, True
    outcome: int = _fly_shots(nav, fix, step_limit, report)
    model.linearised = linearised
    if outcome != AIMING:
        candidate.aimed_ns = 0
    return outcome
