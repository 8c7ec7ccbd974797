"""Measurement models: fixes, pseudoranges and station sightings.

Each works in the Earth-fixed frame and gives a prediction with its partials by position and velocity
there; `set_partials` turns those into the frame of the state.
"""

import math

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.earth import Earth, earth_at, to_fixed
from navsvc.dynamics.forces import frame_acceleration
from navsvc.dynamics.gravity import gravity
from navsvc.dynamics.lanes import WIDTH, spread, store_lanes
from navsvc.dynamics.vectors import UNIT, ZERO, Vec, cross, dot, load, norm, plus, store, times, unrotate
from navsvc.estimation.curvature import follow_track
from navsvc.estimation.kalman import condition, update
from navsvc.estimation.records import (
    ORBIT,
    QUANTITY,
    SIGMA,
    SOURCE_CLOCK,
    SOURCE_POSITION,
    SOURCE_VELOCITY,
    VALUE,
    R,
    V,
)
from navsvc.jit import Record, inner
from protocols.constants import EARTH_SPIN_RADPS, LIGHT_MPS, WGS84_FLATTENING
from protocols.messages import QUANTITIES

RANGE, RANGE_RATE, AZIMUTH, ELEVATION, RIGHT_ASCENSION, DECLINATION = range(len(QUANTITIES))


@inner
def frame_at(model: Record, time_ns: int) -> Earth:
    """As much of the Earth as `fixed_state` needs, which for an Earth-fixed state is nothing."""
    return earth_at(model.table, time_ns) if model.forces.inertial else (UNIT, ZERO, ZERO, ZERO)


@inner
def fixed_state(model: Record, earth: Earth, state: Floats) -> tuple[Vec, Vec]:
    r, v = load(state, R), load(state, V)
    return to_fixed(earth, r, v) if model.forces.inertial else (r, v)


@inner
def antenna_state(model: Record, earth: Earth, state: Floats) -> tuple[Vec, Vec]:
    """Earth-fixed. The antenna turns with the orbit's radial, along-track and cross-track axes."""
    r, v = fixed_state(model, earth, state)
    if not model.has_antenna:
        return r, v
    spin, offset = EARTH_SPIN_RADPS, model.antenna_m
    turn = times(1 / dot(r, r), cross(r, plus(v, 1.0, cross(spin, r))))
    up, across = times(1 / norm(r), r), times(1 / norm(turn), turn)
    arm = plus(plus(times(offset[0], up), offset[1], cross(across, up)), offset[2], across)
    return plus(r, 1.0, arm), plus(v, 1.0, cross(plus(turn, -1.0, spin), arm))


@inner
def set_partials(model: Record, earth: Earth, by_r: Vec, by_v: Vec) -> None:
    for at in range(0, model.size, WIDTH):
        store_lanes(model.h, at, spread(0.0))
    if model.forces.inertial:
        by_r, by_v = unrotate(earth[0], plus(by_r, 1.0, cross(earth[1], by_v))), unrotate(earth[0], by_v)
    store(model.h, R, by_r)
    store(model.h, V, by_v)


@inner
def remove_velocity_latency(model: Record, fix: Record) -> None:
    """Bring a velocity that holds a little before its fix up to the fix's time."""
    lag, spin = fix.velocity_latency_s, earth_at(model.table, fix.time_ns)[1]
    v = load(fix.fix, V)
    midway = plus(load(fix.fix, R), -lag / 2, v)
    a = plus(gravity(model.forces.gravity, midway), 1.0, frame_acceleration(spin, midway, v))
    store(fix.fix, V, plus(v, lag, a))


@inner
def _along_motion(
    model: Record, earth: Earth, x: Floats, fix: Record, part: int, axis: int
) -> tuple[float, float]:
    """A residual and its variance on axes of which only the last feels an error of the time tag.

    That is the direction of motion for the position, and of gravity for the velocity.
    """
    r, v = antenna_state(model, earth, x)
    rate = times(-model.forces.gravity.mu / norm(r) ** 3, r) if part else v
    across = cross(r, v)
    direction = (cross(rate, across), across, rate)[axis]
    direction = times(1 / norm(direction), direction)
    set_partials(model, earth, ZERO if part else direction, direction if part else ZERO)
    sigmas = load(fix.sigma, 3 * part)
    variance = dot(sigmas, sigmas) / 3 + (axis == 2) * dot(rate, rate) * model.time_tag_variance
    return dot(direction, plus(load(fix.fix, 3 * part), -1.0, v if part else r)), variance


@inner
def fuse_fix(model: Record, estimate: Record, fix: Record, report: Record) -> bool:
    """Fuse every component, and say whether together they pass the gate. If not, discard the estimate."""
    earth, x = frame_at(model, fix.time_ns), estimate.x
    prior = antenna_state(model, earth, x)
    follow_track(model, estimate, fix)
    report.nis, report.refused = 0.0, 0
    for i in range(fix.fix_size):
        part, axis = i // 3, i % 3
        if model.time_tag_variance:
            residual, variance = _along_motion(model, earth, x, fix, part, axis)
        else:
            set_partials(model, earth, ZERO if part else UNIT[axis], UNIT[axis] if part else ZERO)
            residual, variance = fix.fix[i] - antenna_state(model, earth, x)[part][axis], fix.sigma[i] ** 2
        if i < model.bias_size:
            bias = model.bias_at + i
            model.h[bias] = fix.sigma[i] * math.sqrt(model.correlated_share[i])
            residual -= model.h[bias] * x[bias]
            variance *= 1 - model.correlated_share[i]
        report.residuals[i] = fix.fix[i] - prior[part][axis]
        report.whitened[i] = update(model, estimate, residual, variance, math.inf)
        report.nis += report.whitened[i] ** 2
    condition(model, estimate.p)
    model.updates += 1
    report.size = report.dof = fix.fix_size
    report.test_ratio = report.nis / model.gates[fix.fix_size]
    return bool(report.test_ratio <= 1)


@inner
def pseudorange(model: Record, spin: Vec, row: Floats, r: Vec, v: Vec, clock_m: float) -> tuple[float, Vec]:
    """The predicted range, and the unit vector from the GPS satellite to the receiver."""
    source, source_v = load(row, SOURCE_POSITION), load(row, SOURCE_VELOCITY)
    correction = clock_m
    if model.satellite_clock:
        correction -= LIGHT_MPS * row[SOURCE_CLOCK]
    if model.relativity:
        correction += 2 * dot(source, source_v) / LIGHT_MPS
    if model.receiver_time_tags:
        r, source = plus(r, -clock_m / LIGHT_MPS, v), plus(source, -clock_m / LIGHT_MPS, source_v)
    drift = source_v if model.light_time else ZERO
    if model.earth_rotation:
        drift = plus(drift, 1.0, cross(spin, source))
    line = straight = plus(r, -1.0, source)
    for _ in range(2):
        line = plus(straight, norm(line) / LIGHT_MPS, drift)
    return norm(line) + correction, times(1 / norm(line), line)


@inner
def sighting(earth: Earth, row: Floats, r: Vec, v: Vec) -> tuple[float, Vec, Vec]:
    """The predicted quantity, and its partials by position and by velocity."""
    station, quantity = load(row, SOURCE_POSITION), int(row[QUANTITY])
    line = plus(r, -1.0, station)
    distance = norm(line)
    toward = times(1 / distance, line)
    if quantity == RANGE:
        return distance, toward, ZERO
    if quantity == RANGE_RATE:
        rate = dot(toward, v)
        return rate, times(1 / distance, plus(v, -rate, toward)), toward
    # An angle runs from the first axis towards the second, or up from their plane towards the third.
    if quantity >= RIGHT_ASCENSION:
        m = earth[0]
        first, second, third = (
            (m[0][0], m[1][0], m[2][0]),
            (m[0][1], m[1][1], m[2][1]),
            (m[0][2], m[1][2], m[2][2]),
        )
    else:
        normal = station[0], station[1], station[2] / (1 - WGS84_FLATTENING) ** 2
        longitude = math.atan2(station[1], station[0])
        third, second = times(1 / norm(normal), normal), (-math.sin(longitude), math.cos(longitude), 0.0)
        first = cross(third, second)
    a, b, c = dot(line, first), dot(line, second), dot(line, third)
    flat = math.sqrt(a * a + b * b) + 1e-9
    if quantity in (AZIMUTH, RIGHT_ASCENSION):
        return math.atan2(b, a), times(1 / flat**2, plus(times(a, second), -b, first)), ZERO
    return math.atan2(c, flat), times(1 / flat, plus(third, -c / distance, toward)), ZERO


@inner
def linear_part(model: Record, estimate: Record) -> float:
    """What the partials in `model.h` make of a linearised filter's distance from its nominal orbit."""
    total = 0.0
    for i in range(ORBIT if model.linearised else 0):
        total += model.h[i] * (estimate.x[i] - estimate.nominal[i])
    return total


@inner
def open_report(model: Record, epoch: Record, report: Record, skip: int) -> None:
    report.size, report.dof, report.refused, report.nis, report.test_ratio = epoch.count, 0, skip, 0.0, 0.0
    for i in range(3):
        model.normal_right[i], model.normal_diagonal[i] = 0.0, 1e-30


@inner
def fuse_one(model: Record, estimate: Record, report: Record, i: int, variance: float) -> bool:
    """Gate and fuse the report's residual i. If it passes, add it to the normal equations of a shift."""
    residual = report.residuals[i]
    whitened = update(model, estimate, residual, variance, model.gates[1])
    model.updates += 1
    report.test_ratio = max(report.test_ratio, whitened**2 / model.gates[1])
    if not whitened**2 <= model.gates[1]:
        report.refused |= 1 << i
        return False
    report.nis, report.dof = report.nis + whitened**2, report.dof + 1
    weight = (whitened / residual) ** 2 if residual else 0.0
    for axis in range(3):
        model.normal_right[axis] += model.h[axis] * weight * residual
        model.normal_diagonal[axis] += model.h[axis] * weight * model.h[axis]
    return True


@inner
def fuse_sightings(model: Record, estimate: Record, epoch: Record, report: Record, skip: int) -> bool:
    """Gate and fuse sightings one at a time, leaving out the bits set in `skip`.

    False if half or more were refused, in which case discard the estimate.
    """
    earth, gated = earth_at(model.table, epoch.time_ns), 0
    open_report(model, epoch, report, skip)
    for i in range(epoch.count):
        row = epoch.observations[i]
        r, v = fixed_state(model, earth, estimate.nominal[:ORBIT] if model.linearised else estimate.x[:ORBIT])
        predicted, by_r, by_v = sighting(earth, row, r, v)
        set_partials(model, earth, by_r, by_v)
        residual = row[VALUE] - predicted - linear_part(model, estimate)
        report.residuals[i] = (
            (residual + math.pi) % math.tau - math.pi if row[QUANTITY] >= AZIMUTH else residual
        )
        if not skip >> i & 1:
            gated += not fuse_one(model, estimate, report, i, row[SIGMA] ** 2)
    condition(model, estimate.p)
    return bool(report.dof > gated)
