"""Measurement models: fixes, pseudoranges and station sightings.

Each works in the Earth-fixed frame and gives a prediction with its partials by position and velocity
there; `_set_partials` turns those into the frame of the state.

The correlated part of a pseudorange's error is a state, in units of its sigma. A GPS satellite keeps one
such channel while it is in view.
"""

import math

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.earth import Earth, earth_at, to_fixed
from navsvc.dynamics.forces import frame_acceleration
from navsvc.dynamics.gravity import gravity
from navsvc.dynamics.lanes import WIDTH, spread, store_lanes
from navsvc.dynamics.vectors import UNIT, ZERO, Vec, cross, dot, load, norm, plus, store, times, unrotate
from navsvc.estimation.curvature import follow_track
from navsvc.estimation.kalman import condition, trace, update
from navsvc.estimation.records import (
    ORBIT,
    PRN,
    QUANTITY,
    RANGES,
    SIGMA,
    SOURCE_CLOCK,
    SOURCE_POSITION,
    SOURCE_VELOCITY,
    VALUE,
    R,
    V,
)
from navsvc.jit import Record, inner
from protocols.constants import LIGHT_MPS, WGS84_FLATTENING
from protocols.messages import QUANTITIES

CLOCK_SIGMA_M = 1e4
CLOCK_DRIFT_SIGMA_MPS = 3e3
CLOCK_JUMP_SIGMAS = 5.0
# One or two bad satellites must not fail the test of the range biases, however bad.
RANGE_BIAS_CAP = 4.0**2
RANGE_BIAS_TIME_S = 100.0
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
def _set_partials(model: Record, earth: Earth, by_r: Vec, by_v: Vec) -> None:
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
    r, v = fixed_state(model, earth, x)
    rate = times(-model.forces.gravity.mu / norm(r) ** 3, r) if part else v
    across = cross(r, v)
    direction = (cross(rate, across), across, rate)[axis]
    direction = times(1 / norm(direction), direction)
    _set_partials(model, earth, ZERO if part else direction, direction if part else ZERO)
    sigmas = load(fix.sigma, 3 * part)
    variance = dot(sigmas, sigmas) / 3 + (axis == 2) * dot(rate, rate) * model.time_tag_variance
    return dot(direction, plus(load(fix.fix, 3 * part), -1.0, v if part else r)), variance


@inner
def fuse_fix(model: Record, estimate: Record, fix: Record, report: Record) -> bool:
    """Fuse every component, and say whether together they pass the gate. If not, discard the estimate."""
    earth, x = frame_at(model, fix.time_ns), estimate.x
    prior = fixed_state(model, earth, x)
    follow_track(model, estimate, fix)
    report.nis, report.refused = 0.0, 0
    for i in range(fix.fix_size):
        part, axis = i // 3, i % 3
        if model.time_tag_variance:
            residual, variance = _along_motion(model, earth, x, fix, part, axis)
        else:
            _set_partials(model, earth, ZERO if part else UNIT[axis], UNIT[axis] if part else ZERO)
            residual, variance = fix.fix[i] - fixed_state(model, earth, x)[part][axis], fix.sigma[i] ** 2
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
def _channel(model: Record, estimate: Record, row: Floats) -> int:
    """Where the state of a range's correlated error is, or 0."""
    for k in range(model.channels):
        if estimate.prns[k] == row[PRN]:
            return int(model.channel_at + k)
    return 0


@inner
def _residual(model: Record, estimate: Record, earth: Earth, kind: int, row: Floats) -> float:
    """Measured minus predicted for one observation, leaving its partials in `model.h`."""
    orbit = estimate.nominal[:ORBIT] if model.linearised else estimate.x[:ORBIT]
    r, v = fixed_state(model, earth, orbit)
    if kind == RANGES:
        clock = model.clock_at
        predicted, by_r = pseudorange(model, earth[1], row, r, v, estimate.x[clock] if clock else 0.0)
        _set_partials(model, earth, by_r, ZERO)
        if clock:
            model.h[clock] = 1.0
        at = _channel(model, estimate, row)
        if at:
            model.h[at] = row[SIGMA] * math.sqrt(model.correlated_share[0])
            predicted += model.h[at] * estimate.x[at]
    else:
        predicted, by_r, by_v = sighting(earth, row, r, v)
        _set_partials(model, earth, by_r, by_v)
    residual: float = row[VALUE] - predicted
    for i in range(ORBIT):
        residual -= model.h[i] * (estimate.x[i] - orbit[i])
    if kind != RANGES and row[QUANTITY] >= AZIMUTH:
        return (residual + math.pi) % math.tau - math.pi
    return residual


@inner
def _restart(model: Record, p: Floats, at: int) -> int:
    """Give a state its prior variance and no correlations. Returns its bit."""
    for i in range(model.size):
        p[i, at] = p[at, i] = 0.0
    p[at, at] = model.prior_sigma[at] ** 2
    return 1 << at


@inner
def _check_range_biases(model: Record, estimate: Record, epoch: Record) -> None:
    """A chi-square test of the range bias states.

    If they are too large they have absorbed an error of the orbit: restart them, and inflate its covariance.
    """
    count, chi_square = 0, 0.0
    for i in range(epoch.count):
        at = _channel(model, estimate, epoch.observations[i])
        if at and count < model.channels:
            count, chi_square = count + 1, chi_square + min(estimate.x[at] ** 2, RANGE_BIAS_CAP)
    if chi_square <= model.range_bias_gates[count]:
        return
    variance = 9 * chi_square / count * model.correlated_share[0] * epoch.observations[0, SIGMA] ** 2
    for i in range(3):
        estimate.p[i, i] += variance
        estimate.p[V + i, V + i] += variance / RANGE_BIAS_TIME_S**2
    for k in range(model.channels):
        estimate.prns[k] = -1.0
    model.inflated = True


@inner
def _assign_channels(model: Record, estimate: Record, epoch: Record) -> int:
    """Hand the channels of satellites that have set to those that have risen."""
    taken = restarted = 0
    for i in range(epoch.count):
        taken |= 1 << _channel(model, estimate, epoch.observations[i])
    for k in range(model.channels):
        at = model.channel_at + k
        for i in range(epoch.count):
            if not (taken | restarted) >> at & 1 and not _channel(model, estimate, epoch.observations[i]):
                estimate.prns[k], estimate.x[at] = epoch.observations[i, PRN], 0.0
                restarted |= _restart(model, estimate.p, at)
    return restarted


@inner
def _follow_clock(model: Record, estimate: Record, earth: Earth, epoch: Record, residuals: Floats) -> int:
    """Start the clock states afresh if the ranges all moved together: at switch-on, or a clock jump."""
    clock, p, middle, restarted = model.clock_at, estimate.p, epoch.count // 2, 0
    for _ in range(2):  # twice, as the bias also moves the orbits
        for i in range(epoch.count):
            value, at = _residual(model, estimate, earth, epoch.kind, epoch.observations[i]), i
            while at > 0 and residuals[at - 1] > value:
                residuals[at] = residuals[at - 1]
                at -= 1
            residuals[at] = value
        expected = p[clock, clock] + trace(p, R) + epoch.observations[0, SIGMA] ** 2
        if residuals[middle] ** 2 < CLOCK_JUMP_SIGMAS**2 * expected and p[clock, clock] <= CLOCK_SIGMA_M**2:
            break
        estimate.x[clock] += residuals[middle]
        restarted = _restart(model, p, clock) | _restart(model, p, clock + 1)
    return restarted


@inner
def open_epoch(model: Record, estimate: Record, epoch: Record, scratch: Floats) -> int:
    """Make the receiver's states ready for some ranges. Returns a bit for each that lost its past."""
    _check_range_biases(model, estimate, epoch)
    restarted = _assign_channels(model, estimate, epoch)
    if model.clock_at:
        restarted |= _follow_clock(model, estimate, earth_at(model.table, epoch.time_ns), epoch, scratch)
    return restarted


@inner
def _variance(model: Record, estimate: Record, kind: int, row: Floats) -> float:
    """The white noise of an observation."""
    variance: float = row[SIGMA] ** 2
    if kind == RANGES:
        channelled = _channel(model, estimate, row)
        variance *= 1 - model.correlated_share[0] if channelled else model.unchannelled_growth
    return variance


@inner
def _add_to_shift(model: Record, residual: float, whitened: float) -> None:
    """Sum the normal equations of a shift along each axis by itself."""
    weight = (whitened / residual) ** 2 if residual else 0.0
    for i in range(3):
        model.normal_right[i] += model.h[i] * weight * residual
        model.normal_diagonal[i] += model.h[i] * weight * model.h[i]


@inner
def fuse_observations(model: Record, estimate: Record, epoch: Record, report: Record, skip: int) -> bool:
    """Gate and fuse ranges or sightings one at a time, leaving out the bits set in `skip`.

    False if half or more were refused, in which case discard the estimate.
    """
    earth = earth_at(model.table, epoch.time_ns)
    if epoch.kind == RANGES:
        open_epoch(model, estimate, epoch, report.residuals)
    report.size, report.dof, report.refused, report.nis, report.test_ratio = epoch.count, 0, skip, 0.0, 0.0
    gated = 0
    for i in range(3):
        model.normal_right[i], model.normal_diagonal[i] = 0.0, 1e-30
    for i in range(epoch.count):
        row = epoch.observations[i]
        report.residuals[i] = residual = _residual(model, estimate, earth, epoch.kind, row)
        if skip >> i & 1:
            continue
        whitened = update(
            model, estimate, residual, _variance(model, estimate, epoch.kind, row), model.gates[1]
        )
        model.updates += 1
        report.test_ratio = max(report.test_ratio, whitened**2 / model.gates[1])
        if whitened**2 <= model.gates[1]:
            report.nis += whitened**2
            report.dof += 1
            _add_to_shift(model, report.residuals[i], whitened)
        else:
            report.refused |= 1 << i
            gated += 1
    for i in range(3):
        right, diagonal = model.normal_right[i], model.normal_diagonal[i]
        model.whitened_shift[i], model.shift_m[i] = right / math.sqrt(diagonal), right / diagonal
    condition(model, estimate.p)
    return bool(report.dof > gated)
