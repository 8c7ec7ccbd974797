"""The extended Kalman filter's equations, for the state x and its covariance P.

`predict`, over one step:
  1. Integrate the orbit and its variational equations by RK4, which gives the orbit's rows of F.
  2. Propagate the other states, each a constant or a first-order Gauss-Markov process.
  3. P = F P F'
  4. P = P + Q

`update`, for one scalar measurement with innovation y, partials h and variance r:
  1. Innovation variance   s = h P h' + r
  2. Gate                  stop if y^2 / s is too large
  3. Gain                  k = P h' / s
  4. State                 x = x + k y
  5. Covariance            P = (I - k h) P (I - k h)' + k r k', Joseph's form, as two rank-one corrections

A linearised filter differs only in the orbit that it hands to the dynamics and the measurement models.
"""

import math

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.lanes import WIDTH, add_scaled, load_lanes, set_scaled, spread, store_lanes
from navsvc.dynamics.rk4 import DRAG_COLUMN, PUSH_COLUMN, RADIATION_COLUMN, rk4
from navsvc.dynamics.vectors import ZERO, Vec, load, norm, plus
from navsvc.estimation.channels import add_ranging_noise, clear_channels, copy_channels
from navsvc.estimation.records import HEIGHTS, ORBIT, R, V
from navsvc.jit import Record, inner
from protocols.constants import WGS84_RADIUS_M

LOWEST_RADIUS_M = 6.43e6
HIGHEST_RADIUS_M = 1e8
HIGHEST_SPEED_MPS = 15e3
# Each step grows the diagonal by more than its rounding error, so that P stays positive definite.
ROUNDING_MARGIN = 1 + 4e-15
# The drag estimate goes on wandering even when it is near zero.
LEAST_DRAG_SCALE = 0.2


@inner
def copy(model: Record, source: Record, target: Record) -> None:
    target.time_ns, target.activity = source.time_ns, source.activity
    set_scaled(target.x, 1.0, source.x, model.size)
    store_lanes(target.nominal, 0, load_lanes(source.nominal, 0))
    copy_channels(source, target)
    for i in range(model.size):
        set_scaled(target.p[i], 1.0, source.p[i], model.size)


@inner
def in_orbit(state: Floats) -> bool:
    """False also for NaN."""
    radius_fits = LOWEST_RADIUS_M < norm(load(state, R)) < HIGHEST_RADIUS_M
    return radius_fits and norm(load(state, V)) < HIGHEST_SPEED_MPS


@inner
def trace(p: Floats, at: int) -> float:
    """Of the position block or the velocity block."""
    total: float = p[at, at] + p[at + 1, at + 1] + p[at + 2, at + 2]
    return total


@inner
def sane(estimate: Record) -> bool:
    return in_orbit(estimate.x) and trace(estimate.p, R) < 1e18


@inner
def symmetrise(p: Floats, size: int) -> None:
    for i in range(size):
        for j in range(i):
            p[i, j] = p[j, i] = 0.5 * (p[i, j] + p[j, i])


@inner
def _propagate_covariance(model: Record, p: Floats, dt: float) -> None:
    """P = F P F'. Below the orbit's rows F is diagonal, but for the clock's drift."""
    size, fp, f = model.size, model.scratch_matrix, model.transition
    for at in range(0, size, WIDTH):
        for i in range(ORBIT):
            row = spread(0.0)
            for k in range(model.dynamic_size):
                row = row + spread(f[i, k]) * load_lanes(p[k], at)
            store_lanes(fp[i], at, row)
        for i in range(ORBIT, size):
            decayed = spread(model.decay[i]) * load_lanes(model.decay, at) * load_lanes(p[i], at)
            store_lanes(p[i], at, decayed)
    for i in range(ORBIT):
        for j in range(i + 1):
            total = 0.0
            for k in range(model.dynamic_size):
                total += fp[i, k] * f[j, k]
            p[i, j] = p[j, i] = total
        for j in range(ORBIT, size):
            p[i, j] = p[j, i] = fp[i, j] * model.decay[j]
    clock = model.clock_at
    if clock:
        add_scaled(p[clock], dt, p[clock + 1], size)
        for i in range(size):
            p[i, clock] += dt * p[i, clock + 1]


@inner
def _add_weather_noise(model: Record, estimate: Record, span: float) -> None:
    """Drag and radiation pressure are uncertain in proportion to their own size."""
    p, drag, empirical = estimate.p, model.drag_at, model.empirical_at
    scale = max(abs(1 + estimate.x[drag]), LEAST_DRAG_SCALE) if drag else 1.0
    if drag:
        p[drag, drag] += span * model.drag_noise * scale**2
    if empirical:
        driving = model.noise_scale * (1 - model.decay[empirical] ** 2)
        for i in range(empirical, empirical + 3):
            p[i, i] += driving * (model.radiation_share * norm(load(model.step.light, 0))) ** 2
        along = empirical + 1
        p[along, along] += (
            driving * (model.drag_share * estimate.activity * scale * norm(load(model.step.drag, 0))) ** 2
        )


@inner
def _add_process_noise(model: Record, estimate: Record, dt: float, thrust_noise: float) -> None:
    """P += Q: white acceleration on the orbit, then the driving noise of each other state."""
    p, span = estimate.p, abs(dt)
    height_km = max(norm(load(estimate.x, R)) - WGS84_RADIUS_M, 0.0) / 1e3
    omitted = model.omitted_noise[int(math.sqrt(height_km)) if height_km < HEIGHTS**2 else HEIGHTS - 1]
    white, held = model.noise_scale * (model.acceleration_noise + omitted) + thrust_noise, model.held_noise
    for i in range(3):
        p[i, i] = p[i, i] * ROUNDING_MARGIN + span * (dt * dt * (white / 3 + held / 4) + model.position_noise)
        p[V + i, V + i] = p[V + i, V + i] * ROUNDING_MARGIN + span * (white + held + model.velocity_noise)
        p[i, V + i] = p[V + i, i] = p[i, V + i] + span * dt * (white + held) / 2
    for i in range(ORBIT, model.size):
        scale = model.noise_scale if i < model.dynamic_size else 1.0
        p[i, i] = p[i, i] * ROUNDING_MARGIN + scale * model.prior_sigma[i] ** 2 * (1 - model.decay[i] ** 2)
    _add_weather_noise(model, estimate, span)
    add_ranging_noise(model, estimate, dt, model.noise_scale * omitted)
    clock = model.clock_at
    if clock:
        walk = model.clock_drift_noise
        p[clock, clock] += span * (model.clock_noise + walk * dt * dt / 3)
        p[clock, clock + 1] = p[clock + 1, clock] = p[clock, clock + 1] + span * walk * dt / 2
        p[clock + 1, clock + 1] += span * walk


@inner
def predict(model: Record, estimate: Record, span_ns: int, thrust: Vec, thrust_noise: float) -> None:
    """One RK4 step. It leaves the orbit's rows of F in `transition`, and the rest in `decay`."""
    x, dt, deviation = estimate.x, span_ns * 1e-9, model.deviation
    drag_scale, push, model.forces.radiation_error = 1.0, thrust, 0.0
    for i in range(ORBIT, model.dynamic_size):
        axis = model.column[i] - PUSH_COLUMN
        if model.linearised:
            deviation[i] = x[i]
        elif model.column[i] == DRAG_COLUMN:
            drag_scale += x[i]
        elif model.column[i] == RADIATION_COLUMN:
            model.forces.radiation_error = x[i]
        else:
            push = plus(push, x[i], (1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)))
    for i in range(ORBIT):
        deviation[i] = x[i] - estimate.nominal[i]
    # 1. The orbit
    orbit = estimate.nominal[:ORBIT] if model.linearised else x[:ORBIT]
    rk4(model.forces, model.table, model.step, orbit, estimate.time_ns, span_ns, drag_scale, push)
    for i in range(ORBIT):
        propagated = 0.0
        for k in range(model.dynamic_size):
            model.transition[i, k] = model.step.partials[i, model.column[k]]
            propagated += model.transition[i, k] * deviation[k]
        if model.linearised:
            x[i] = orbit[i] + propagated
    # 2. The other states
    for i in range(ORBIT, model.size):
        if abs(span_ns) != model.decay_span_ns or not span_ns:
            model.decay[i] = math.exp(-abs(dt) * model.decay_rate[i])
        x[i] *= model.decay[i]
    model.decay_span_ns = abs(span_ns)
    if model.clock_at:
        x[model.clock_at] += dt * x[model.clock_at + 1]
    _propagate_covariance(model, estimate.p, dt)  # 3.
    _add_process_noise(model, estimate, dt, thrust_noise)  # 4.
    estimate.time_ns += span_ns
    model.steps += 1


@inner
def advance(model: Record, estimate: Record, to_ns: int, step_limit: int) -> bool:
    """Predict towards a time, in steps that end where burns start and stop. True once there.

    It stops short when `model.steps` reaches the limit, or when the estimate stops being sane.
    """
    while estimate.time_ns != to_ns:
        if model.steps >= step_limit or not sane(estimate):
            return False
        now_ns = estimate.time_ns
        end_ns = min(max(to_ns, now_ns - model.max_step_ns), now_ns + model.max_step_ns)
        for k in range(model.burn_count):
            for edge_ns in (model.burns[k].start_ns, model.burns[k].end_ns):
                if now_ns < edge_ns < end_ns or end_ns < edge_ns < now_ns:
                    end_ns = edge_ns
        thrust, thrust_noise = ZERO, 0.0
        for k in range(model.burn_count):
            burn = model.burns[k]
            if burn.start_ns <= min(now_ns, end_ns) < burn.end_ns:
                thrust, thrust_noise = plus(thrust, 1.0, load(burn.push, 0)), thrust_noise + burn.noise
        predict(model, estimate, end_ns - now_ns, thrust, thrust_noise)
    return True


@inner
def update(model: Record, estimate: Record, residual: float, variance: float, gate: float) -> float:
    """Fuse one scalar whose partials are in `model.h`, unless its NIS passes `gate`.

    Returns the innovation over its sigma.
    """
    size, p, h, ph, gain = model.size, estimate.p, model.h, model.ph, model.gain
    # 1. Innovation variance
    seen, count = model.seen, 0
    for j in range(size):
        seen[count] = j
        count += h[j] != 0
    for at in range(0, size, WIDTH):
        row = spread(0.0)
        for k in range(count):
            row = row + spread(h[seen[k]]) * load_lanes(p[seen[k]], at)
        store_lanes(ph, at, row)
    hph = 0.0
    for k in range(count):
        hph += h[seen[k]] * ph[seen[k]]
    innovation_variance = max(hph, 0.0) + variance
    # 2. Gate
    whitened = residual / math.sqrt(innovation_variance)
    if not whitened * whitened <= gate:
        return whitened
    # 3. Gain, and 4. state
    set_scaled(gain, 1 / innovation_variance, ph, size)
    add_scaled(estimate.x, residual, gain, size)
    # 5. Covariance: A = P - k (P h')', then P = A - (A h' - k r) k'
    for i in range(size):
        add_scaled(p[i], -gain[i], ph, size)
    correction = model.correction
    set_scaled(correction, -variance, gain, size)
    for k in range(count):
        for i in range(size):
            correction[i] += p[i, seen[k]] * h[seen[k]]
    for i in range(size):
        add_scaled(p[i], -correction[i], gain, size)
    return whitened


@inner
def _positive_definite(model: Record, p: Floats) -> bool:
    """Gaussian elimination with every pivot safely above zero."""
    size, work = model.size, model.scratch_matrix
    for i in range(size):
        set_scaled(work[i], 1.0, p[i], size)
    for i in range(size):
        if not work[i, i] > 1e-14 * p[i, i]:
            return False
        scale = -1 / work[i, i]
        for k in range(i + 1, size):
            add_scaled(work[k], scale * work[i, k], work[i], size)
    return True


@inner
def condition(model: Record, p: Floats) -> None:
    """After updates: make P symmetric, and grow its diagonal if rounding has left it indefinite."""
    symmetrise(p, model.size)
    growth = 1e-12
    while growth < 1e6 and not _positive_definite(model, p):
        for i in range(model.size):
            p[i, i] = abs(p[i, i]) * (1 + growth) + 1e-30
        growth *= 100


@inner
def begin(
    model: Record, estimate: Record, time_ns: int, r: Vec, v: Vec, sigma_m: float, sigma_mps: float
) -> None:
    """Start afresh from an orbit in the model's frame, with every other state at its prior."""
    estimate.time_ns, estimate.activity = time_ns, 1.0
    clear_channels(estimate)
    for at in range(0, model.size, WIDTH):
        store_lanes(estimate.x, at, spread(0.0))
        for i in range(model.size):
            store_lanes(estimate.p[i], at, spread(0.0))
    for i in range(3):
        estimate.x[i] = estimate.nominal[i] = r[i]
        estimate.x[V + i] = estimate.nominal[V + i] = v[i]
        estimate.p[i, i], estimate.p[V + i, V + i] = sigma_m**2, sigma_mps**2
    for i in range(ORBIT, model.size):
        estimate.p[i, i] = model.prior_sigma[i] ** 2
