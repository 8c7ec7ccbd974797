"""The Earth's orientation at an instant, and moving states between frames with it, as kernels."""

import math

from numba import types
from numba.extending import overload

from navsvc.dynamics.arrays import Floats, Times
from navsvc.dynamics.environment import ANGLE, MOON, POLAR, POLE_RATE, PRECESSION, RATES, SUN
from navsvc.dynamics.vectors import Mat, Vec, cross, load, norm, plus, rotate, store, times, unrotate
from navsvc.jit import inner, kernel
from protocols.gpstime import HOUR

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


def _earth_in_hour(table: Floats, hour: int, seconds: float) -> Earth:
    """Of a table that was filled beforehand, or of the flight library's, which fills itself."""
    raise NotImplementedError


@overload(_earth_in_hour, jit_options={"_nrt": False})
def _by_table(table, hour, seconds):  # type: ignore[no-untyped-def]
    if isinstance(table, types.Record):
        from navsvc.dynamics.series import fill_row

        return lambda table, hour, seconds: earth_in(table.rows[fill_row(table, hour)], seconds)
    return lambda table, hour, seconds: earth_in(table[hour % len(table)], seconds)


@inner
def earth_at(table: Floats, time_ns: int) -> Earth:
    hour = time_ns // HOUR
    return _earth_in_hour(table, hour, (time_ns - hour * HOUR) * 1e-9)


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
def convert(rows: Floats, which: Times, seconds: Floats, states: Floats, fixed: bool) -> None:
    for i in range(len(states)):
        earth, state = earth_in(rows[which[i]], seconds[i]), states[i]
        r, v = load(state, 0), load(state, 3)
        r, v = to_fixed(earth, r, v) if fixed else to_inertial(earth, r, v)
        store(state, 0, r)
        store(state, 3, v)
