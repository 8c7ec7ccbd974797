"""One classical Runge-Kutta step of the orbit, with its transition and sensitivity matrices.

The variational equations are integrated with the state, through the same four stages. Their eleven columns
are the partials by position, velocity, the drag scale, a radial, along-track and cross-track push, and the
radiation scale. Each row of them is a vector of lanes, so all columns advance at once.

Nearly all the work is in the small forces, which change little in a short step. Up to `LONGEST_HELD_NS`
they are evaluated once, at the step's midpoint, and only `main_forces` at each stage.
"""

import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.earth import Earth, earth_at
from navsvc.dynamics.forces import frame_acceleration, gravity_gradient, main_forces, small_forces
from navsvc.dynamics.lanes import WIDTH, load_lanes, spread, store_lanes
from navsvc.dynamics.vectors import UNIT, ZERO, Vec, load, plus, store
from navsvc.jit import Record, inner
from navsvc.layout import lined_up
from protocols.gpstime import SECOND

DRAG_COLUMN, PUSH_COLUMN, RADIATION_COLUMN, COLUMNS = 6, 7, 10, 16
LONGEST_HELD_NS = 10 * SECOND
STEP = lined_up(
    np.dtype(
        [
            ("partials", "f8", (6, COLUMNS)),
            ("stage", "f8", (6, COLUMNS)),
            ("rate", "f8", (6, COLUMNS)),
            ("identity", "f8", (6, COLUMNS)),
            ("jacobian", "f8", (3, COLUMNS)),
            ("forcing", "f8", (3, COLUMNS)),
            ("turning", "f8", (3, 3)),
            ("drag", "f8", 3),
            ("light", "f8", 3),
        ],
        align=True,
    )
)
"""`partials`, `drag` and `light` are results; `identity` must be set once, to the unit matrix."""


@inner
def _advance_partials(step: Record, weight_s: float, ahead_s: float) -> None:
    """Add one stage's rate to the sum, and set up the next stage."""
    for at in range(0, COLUMNS, WIDTH):
        for i in range(3):
            rate = load_lanes(step.forcing, i * COLUMNS + at)
            for j in range(6):
                rate = rate + spread(step.jacobian[i, j]) * load_lanes(step.stage, j * COLUMNS + at)
            store_lanes(step.rate, i * COLUMNS + at, load_lanes(step.stage, (i + 3) * COLUMNS + at))
            store_lanes(step.rate, (i + 3) * COLUMNS + at, rate)
    for at in range(0, 6 * COLUMNS, WIDTH):
        rate = load_lanes(step.rate, at)
        store_lanes(step.partials, at, load_lanes(step.partials, at) + spread(weight_s) * rate)
        store_lanes(step.stage, at, load_lanes(step.identity, at) + spread(ahead_s) * rate)


@inner
def _small_forces(
    forces: Record, earth: Earth, step: Record, r: Vec, v: Vec, drag_scale: float, push: Vec
) -> Vec:
    """Their sum. It also sets their partials, and those of the frame's rotation."""
    total, drag, light, axes = small_forces(forces, earth, r, v, drag_scale, push)
    store(step.drag, 0, drag)
    store(step.light, 0, light)
    spin = ZERO if forces.inertial else earth[1]
    for j in range(3):
        by_position, by_velocity = (
            frame_acceleration(spin, UNIT[j], ZERO),
            frame_acceleration(spin, ZERO, UNIT[j]),
        )
        step.forcing[j, DRAG_COLUMN], step.forcing[j, RADIATION_COLUMN] = drag[j], light[j]
        for i in range(3):
            step.turning[i, j], step.jacobian[i, j + 3] = by_position[i], by_velocity[i]
            step.forcing[i, PUSH_COLUMN + j] = axes[j][i]
    return total


@inner
def rk4(
    forces: Record,
    table: Floats,
    step: Record,
    state: Floats,
    start_ns: int,
    span_ns: int,
    drag_scale: float,
    push: Vec,
) -> None:
    """Move `state` by `span_ns`, which may be negative."""
    dt = span_ns * 1e-9
    r0, v0 = load(state, 0), load(state, 3)
    r, v, r1, v1 = r0, v0, r0, v0
    for at in range(0, 6 * COLUMNS, WIDTH):
        store_lanes(step.partials, at, load_lanes(step.identity, at))
        store_lanes(step.stage, at, load_lanes(step.identity, at))
    held = abs(span_ns) <= LONGEST_HELD_NS
    earth = earth_at(table, start_ns + span_ns // 2 * held)
    small, a = ZERO, main_forces(forces, earth, r, v)
    for stage in range(4):
        if stage % 2 and not held:
            earth = earth_at(table, start_ns + span_ns * (stage + 1) // 4)
        if stage == 0 or not held:
            half_s = dt / 2 * held
            at_r, at_v = plus(plus(r, half_s, v), half_s * half_s / 2, a), plus(v, half_s, a)
            small = _small_forces(forces, earth, step, at_r, at_v, drag_scale, push)
        if stage:
            a = main_forces(forces, earth, r, v)
        a = plus(a, 1.0, small)
        gradient = gravity_gradient(forces.gravity, earth[0][2] if forces.inertial else UNIT[2], r)
        for j in range(3):
            for i in range(3):
                step.jacobian[i, j] = gradient[j][i] + step.turning[i, j]
        weight_s, ahead_s = dt / (3 if 0 < stage < 3 else 6), dt / (2 if stage < 2 else 1)
        _advance_partials(step, weight_s, ahead_s)
        r1, v1 = plus(r1, weight_s, v), plus(v1, weight_s, a)
        r, v = plus(r0, ahead_s, v), plus(v0, ahead_s, a)
    store(state, 0, r1)
    store(state, 3, v1)
