"""Allowing for the orbit's curvature when a fix ends a gap of hours.

The error is then kilometres along the track, which is curved, while a covariance is straight: 10 km ahead,
the track lies 7 m below the tangent, and its velocity has turned. So the estimate is linearised anew where
the fix is. With T the turn by the angle a from the estimate to the fix, about the orbit's normal n:

    x = T x - a (n x T x)        P = T P T'

The mean has not moved, to first order, and the update then follows the track. What that leaves of the
second-order error grows as P itself, and is added to it.
"""

import math

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.earth import earth_at
from navsvc.dynamics.vectors import ZERO, Vec, cross, dot, load, norm, plus, store, times, unrotate
from navsvc.estimation.kalman import trace
from navsvc.estimation.records import ORBIT, R, V
from navsvc.jit import Record, inner

LEAST_SIGMA_M = 300.0
LARGEST_ANGLE_RAD = 0.5
UNCURVED_SHARE = 0.02
"""Of the track's drop below its tangent, about how much a turn about the normal does not explain."""


@inner
def _turned(vector: Vec, normal: Vec, angle: float) -> Vec:
    across = cross(normal, vector)
    return plus(plus(vector, math.sin(angle), across), 1 - math.cos(angle), cross(normal, across))


@inner
def _turn(state: Floats, normal: Vec, spin: Vec, angle: float, back: float) -> None:
    """Turn a position and its inertial velocity, and then go back by the angle `back` along the tangent."""
    r = _turned(load(state, R), normal, angle)
    v = _turned(plus(load(state, V), 1.0, cross(spin, load(state, R))), normal, angle)
    r, v = plus(r, -back, cross(normal, r)), plus(v, -back, cross(normal, v))
    store(state, R, r)
    store(state, V, plus(v, -1.0, cross(spin, r)))


@inner
def follow_track(model: Record, estimate: Record, fix: Record) -> None:
    if model.linearised or trace(estimate.p, R) < LEAST_SIGMA_M**2:
        return
    earth, p, r = earth_at(model.table, fix.time_ns), estimate.p, load(estimate.x, R)
    spin, fixed = earth[1], load(fix.fix, R)
    if model.forces.inertial:
        spin, fixed = ZERO, unrotate(earth[0], fixed)
    normal = cross(r, plus(load(estimate.x, V), 1.0, cross(spin, r)))
    normal = times(1 / norm(normal), normal)
    angle = math.atan2(dot(normal, cross(r, fixed)), dot(r, fixed))
    second_order_m2 = (UNCURVED_SHARE * trace(p, R) / norm(r)) ** 2
    for i in range(3):
        p[i, i] += second_order_m2
        p[V + i, V + i] += second_order_m2 * model.forces.gravity.mu / norm(r) ** 3
    if not LEAST_SIGMA_M / norm(r) < abs(angle) < LARGEST_ANGLE_RAD:
        return
    _turn(estimate.x, normal, spin, angle, angle)
    for i in range(model.size):
        _turn(p[i], normal, spin, angle, 0.0)
    for i in range(model.size):
        for j in range(min(i, ORBIT)):
            p[i, j], p[j, i] = p[j, i] if i < ORBIT else p[i, j], p[i, j]
    for i in range(ORBIT):
        _turn(p[i], normal, spin, angle, 0.0)
