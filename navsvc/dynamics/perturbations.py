"""The small forces: third bodies, solid tides, drag and sunlight. All vectors are Earth-fixed."""

import math
from functools import cache

import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.field import DATA
from navsvc.dynamics.vectors import Vec, dot, norm, plus, times
from navsvc.jit import inner
from protocols.constants import WGS84_FLATTENING, WGS84_RADIUS_M

SUN_MU = 1.3271244004127946e20
MOON_MU = 4.902800118457551e12
SUN_RADIUS_M = 6.957e8
SOLAR_FORCE_N = 4.56e-6 * 149_597_870_000.0**2
"""Radiation pressure times the square of the distance from the Sun."""
LOVE_NUMBER = 0.30
BULGE_LAG_RAD = math.radians(30)
ATMOSPHERE_ROWS = 50


@cache
def harris_priester_table() -> Floats:
    """Rows of height, and the logarithms of the least and greatest density."""
    table = np.loadtxt(DATA / "harris_priester.csv", delimiter=",", skiprows=1)
    return np.column_stack([table[:, 0], np.log(table[:, 1:])])


@inner
def third_body(mu: float, body: Vec, r: Vec) -> Vec:
    toward = plus(body, -1.0, r)
    return plus(times(mu / norm(toward) ** 3, toward), -mu / norm(body) ** 3, body)


@inner
def solid_tide(mu: float, body: Vec, r: Vec) -> Vec:
    """The pull of the degree-2 bulge that a body raises, its permanent part included."""
    distance, far = norm(r), norm(body)
    cos = dot(r, body) / (distance * far)
    size = 1.5 * LOVE_NUMBER * mu * WGS84_RADIUS_M**5 / (far**3 * distance**4)
    return plus(times(size * (1 - 5 * cos * cos) / distance, r), size * 2 * cos / far, body)


@inner
def height(r: Vec) -> float:
    """Height over the WGS84 ellipsoid, to second order in the flattening: good to 0.2 m."""
    distance, f = norm(r), WGS84_FLATTENING
    sin2 = (r[2] / distance) ** 2
    second_order = 2 * f * f * sin2 * (1 - sin2) * (WGS84_RADIUS_M / distance - 0.25)
    return distance - WGS84_RADIUS_M * (1 - f * sin2 - second_order)


@inner
def density_range(table: Floats, height_m: float) -> tuple[float, float]:
    """Harris-Priester density opposite the daytime bulge, and in it; zero above the table."""
    h = max(height_m, table[0, 0])
    if h > table[ATMOSPHERE_ROWS - 1, 0]:
        return 0.0, 0.0
    low, high = 0, ATMOSPHERE_ROWS - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[middle, 0] <= h else (low, middle)
    share = (h - table[low, 0]) / (table[high, 0] - table[low, 0])
    least = math.exp(table[low, 1] + share * (table[high, 1] - table[low, 1]))
    return least, math.exp(table[low, 2] + share * (table[high, 2] - table[low, 2]))


@inner
def bulge(sun: Vec, r: Vec) -> float:
    """From 0 opposite the bulge to 1 in it, with a cosine exponent of 6. Its mean over the globe is 1/4."""
    cos, sin = math.cos(BULGE_LAG_RAD), math.sin(BULGE_LAG_RAD)
    apex = cos * sun[0] - sin * sun[1], sin * sun[0] + cos * sun[1], sun[2]
    return (0.5 + 0.5 * dot(apex, r) / (norm(sun) * norm(r))) ** 3


@inner
def density(table: Floats, sun: Vec, r: Vec) -> float:
    least, greatest = density_range(table, height(r))
    return least + (greatest - least) * bulge(sun, r)


@inner
def lighting(sun: Vec, r: Vec) -> float:
    """The share of the Sun's disc in view. Stretching z makes the ellipsoid a sphere."""
    if dot(sun, r) > 0:
        return 1.0
    stretch = 1 / (1 - WGS84_FLATTENING)
    here = r[0], r[1], r[2] * stretch
    to_sun = plus((sun[0], sun[1], sun[2] * stretch), -1.0, here)
    a = SUN_RADIUS_M / norm(to_sun)
    b = math.asin(min(WGS84_RADIUS_M / norm(here), 1.0))
    c = math.acos(min(-dot(here, to_sun) / (norm(here) * norm(to_sun)), 1.0))
    if c >= a + b:
        return 1.0
    if c <= b - a:
        return 0.0
    x = min(max((c * c + a * a - b * b) / (2 * c), -a), a)
    hidden = (
        a * a * math.acos(x / a) + b * b * math.acos(min((c - x) / b, 1.0)) - c * math.sqrt(a * a - x * x)
    )
    return 1 - hidden / (math.pi * a * a)


@inner
def radiation(cr_area_per_mass: float, sun: Vec, r: Vec) -> Vec:
    away = plus(r, -1.0, sun)
    return times(lighting(sun, r) * cr_area_per_mass * SOLAR_FORCE_N / norm(away) ** 3, away)
