"""Between the inertial frame (GCRF) and the Earth-fixed one (ITRF), by the IERS 2010 conventions."""

import math

import numpy as np
from numpy.typing import ArrayLike

from navsvc.dynamics import environment
from navsvc.dynamics.environment import ANGLE, MOON, POLAR, POLE_RATE, PRECESSION, RATES, SUN
from navsvc.dynamics.vectors import (
    Floats,
    Mat,
    Times,
    Vec,
    cross,
    load,
    norm,
    plus,
    rotate,
    store,
    times,
    unrotate,
)
from navsvc.jit import inner, kernel
from protocols.gpstime import HOUR

WGS84_RADIUS_M = 6_378_137.0
WGS84_FLATTENING = 1 / 298.257223563

Earth = tuple[Mat, Vec, Vec, Vec]
"""At one instant: the rotation from GCRF to ITRF, then the Earth's spin, the Sun and the Moon in ITRF."""


@inner
def _interpolated(row: Floats, at: int, seconds: float) -> Vec:
    return plus(load(row, at), seconds, load(row, at + RATES))


@inner
def _matrix(row: Floats, at: int, seconds: float) -> Mat:
    return (
        _interpolated(row, at, seconds),
        _interpolated(row, at + 3, seconds),
        _interpolated(row, at + 6, seconds),
    )


@inner
def earth_in(row: Floats, seconds: float) -> Earth:
    """The Earth some seconds into the hour that a row of the environment table covers."""
    precession, polar = _matrix(row, PRECESSION, seconds), _matrix(row, POLAR, seconds)
    angle = row[ANGLE] + seconds * row[ANGLE + RATES]
    cos, sin = math.cos(angle), math.sin(angle)
    turn = (cos, sin, 0.0), (-sin, cos, 0.0), (0.0, 0.0, 1.0)
    daily = unrotate(turn, polar[0]), unrotate(turn, polar[1]), unrotate(turn, polar[2])
    to_fixed = unrotate(precession, daily[0]), unrotate(precession, daily[1]), unrotate(precession, daily[2])
    spin = rotate(daily, plus(load(row, POLE_RATE), row[ANGLE + RATES], (0.0, 0.0, 1.0)))
    sun, moon = _interpolated(row, SUN, seconds), _interpolated(row, MOON, seconds)
    return to_fixed, spin, rotate(to_fixed, sun), rotate(to_fixed, moon)


@inner
def earth_at(table: Floats, time_ns: int) -> Earth:
    return earth_in(table[time_ns // HOUR % len(table)], time_ns % HOUR * 1e-9)


@inner
def to_fixed(earth: Earth, r: Vec, v: Vec) -> tuple[Vec, Vec]:
    position = rotate(earth[0], r)
    return position, plus(rotate(earth[0], v), -1.0, cross(earth[1], position))


@inner
def to_inertial(earth: Earth, r: Vec, v: Vec) -> tuple[Vec, Vec]:
    return unrotate(earth[0], r), unrotate(earth[0], plus(v, 1.0, cross(earth[1], r)))


@inner
def orbit_axes(r: Vec, inertial_v: Vec) -> Mat:
    """The radial, along-track and cross-track unit vectors."""
    radial, momentum = times(1 / norm(r), r), cross(r, inertial_v)
    normal = times(1 / (norm(momentum) + 1e-9), momentum)
    return radial, cross(normal, radial), normal


@kernel
def _convert(rows: Floats, which: Times, seconds: Floats, states: Floats, fixed: bool) -> None:
    for i in range(len(states)):
        earth, state = earth_in(rows[which[i]], seconds[i]), states[i]
        r, v = load(state, 0), load(state, 3)
        r, v = to_fixed(earth, r, v) if fixed else to_inertial(earth, r, v)
        store(state, 0, r)
        store(state, 3, v)


def _rows_for(times_ns: ArrayLike) -> tuple[Floats, Times, Floats]:
    instants = np.asarray(times_ns, dtype=np.int64).reshape(-1)
    hours, which = np.unique(instants // HOUR, return_inverse=True)
    return environment.rows(hours), which.astype(np.int64), (instants % HOUR).astype(np.float64) * 1e-9


def _converted(times_ns: ArrayLike, states: ArrayLike, fixed: bool) -> Floats:
    result = np.array(states, dtype=np.float64, order="C")
    if result.size != 6 * np.size(times_ns):
        raise ValueError(f"{np.size(times_ns)} times need as many rows of six, not the shape {result.shape}")
    if result.size:
        _convert(*_rows_for(times_ns), result.reshape(-1, 6), fixed)
    return result


def gcrf_to_itrf(times_ns: ArrayLike, states: ArrayLike) -> Floats:
    """Rows of position and velocity, one for each GPS time, from inertial to Earth-fixed."""
    return _converted(times_ns, states, True)


def itrf_to_gcrf(times_ns: ArrayLike, states: ArrayLike) -> Floats:
    """Rows of position and velocity, one for each GPS time, from Earth-fixed to inertial."""
    return _converted(times_ns, states, False)


def sun_gcrf(times_ns: ArrayLike) -> Floats:
    """The Sun's position at each GPS time."""
    rows, which, seconds = _rows_for(times_ns)
    return rows[which, SUN:MOON] + seconds[:, None] * rows[which, SUN + RATES : MOON + RATES]
