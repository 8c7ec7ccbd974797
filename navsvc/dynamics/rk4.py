"""One classical Runge-Kutta step of the orbit, with its transition and sensitivity matrices.

The variational equations are integrated with the state, through the same four stages. Their eleven columns
are the partials by position, velocity, the drag scale, a radial, along-track and cross-track push, and the
radiation scale. Each row of them is a vector of lanes, so all columns advance at once.
"""

import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.earth import earth_at
from navsvc.dynamics.forces import accelerations, frame_acceleration, gravity_gradient
from navsvc.dynamics.lanes import WIDTH, load_lanes, spread, store_lanes
from navsvc.dynamics.vectors import UNIT, ZERO, Vec, load, plus, store
from navsvc.jit import Record, inner

DRAG_COLUMN, PUSH_COLUMN, RADIATION_COLUMN, COLUMNS = 6, 7, 10, 16
STEP = np.dtype(
    [
        ("partials", "f8", (6, COLUMNS)),
        ("stage", "f8", (6, COLUMNS)),
        ("rate", "f8", (6, COLUMNS)),
        ("identity", "f8", (6, COLUMNS)),
        ("jacobian", "f8", (3, COLUMNS)),
        ("forcing", "f8", (3, COLUMNS)),
        ("drag", "f8", 3),
        ("light", "f8", 3),
    ],
    align=True,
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
    earth = earth_at(table, start_ns)
    for stage in range(4):
        if stage % 2:
            earth = earth_at(table, start_ns + span_ns * (stage + 1) // 4)
        a, drag, light, axes = accelerations(forces, earth, r, v, drag_scale, push)
        pole, spin = (earth[0][2], ZERO) if forces.inertial else (UNIT[2], earth[1])
        gradient = gravity_gradient(forces.gravity, pole, r)
        for j in range(3):
            by_position = plus(gradient[j], 1.0, frame_acceleration(spin, UNIT[j], ZERO))
            by_velocity = frame_acceleration(spin, ZERO, UNIT[j])
            step.forcing[j, DRAG_COLUMN], step.forcing[j, RADIATION_COLUMN] = drag[j], light[j]
            for i in range(3):
                step.jacobian[i, j], step.jacobian[i, j + 3] = by_position[i], by_velocity[i]
                step.forcing[i, PUSH_COLUMN + j] = axes[j][i]
        weight_s, ahead_s = dt / (3 if 0 < stage < 3 else 6), dt / (2 if stage < 2 else 1)
        _advance_partials(step, weight_s, ahead_s)
        r1, v1 = plus(r1, weight_s, v), plus(v1, weight_s, a)
        r, v = plus(r0, ahead_s, v), plus(v0, ahead_s, a)
        store(step.drag, 0, drag)
        store(step.light, 0, light)
    store(state, 0, r1)
    store(state, 3, v1)
