"""The environment table of the flight library, whose rows come from short series as they are needed.

data/series.csv has, for each quantity, a row with the coefficients of a parabola in centuries from J2000 and
then its sine terms. Polar motion and UT1 cannot be foreseen, so they are parameters, each with its rate.
"""

import math

import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.environment import ANGLE, MOON, POLAR, POLE_RATE, PRECESSION, RATES, ROW, SUN
from navsvc.dynamics.field import DATA
from navsvc.dynamics.vectors import Vec, store
from navsvc.jit import Record, inner
from navsvc.layout import record
from protocols.gpstime import EPOCH_JD, HOUR, TT_MINUS_GPS_S

OBLIQUITY_RAD = 0.40909260
HOURS = 3
"""An estimate, its candidate and its forecast are seldom further apart."""
QUANTITIES = 8
POLE_X, POLE_Y, SUN_AT, MOON_AT = 0, 1, 2, 5
_DAYS_TO_J2000 = 2_451_545.0 - EPOCH_JD

ORIENTATION = record(
    ints="time_ns",
    floats="x_rad y_rad ut1_minus_gps_s x_rad_per_day y_rad_per_day ut1_s_per_day",
)
TABLE = record(
    ("orientation", ORIENTATION),
    ("hours", "i8", HOURS),  # which hour each row holds
    ("rows", "f8", (HOURS, ROW)),
    ("values", "f8", QUANTITIES),
    ints="fills",
)


_SERIES = np.loadtxt(DATA / "series.csv", delimiter=",", skiprows=1)


@inner
def _equatorial(values: Floats, at: int) -> Vec:
    longitude, latitude, distance = values[at], values[at + 1], values[at + 2]
    flat, z = distance * math.cos(latitude), distance * math.sin(latitude)
    y, cos, sin = flat * math.sin(longitude), math.cos(OBLIQUITY_RAD), math.sin(OBLIQUITY_RAD)
    return flat * math.cos(longitude), cos * y - sin * z, sin * y + cos * z


@inner
def _pole_matrix(row: Floats, at: int, x: float, y: float) -> None:
    """The rotation that takes a pole at (x, y) to the z axis."""
    z = math.sqrt(1 - x * x - y * y)
    a = 1 / (1 + z)
    store(row, at, (1 - a * x * x, -a * x * y, -x))
    store(row, at + 3, (-a * x * y, 1 - a * y * y, -y))
    store(row, at + 6, (x, y, z))


@inner
def _node(table: Record, hour: int, row: Floats, at: int) -> None:
    """The values at the start of an hour."""
    values, given, quantity = table.values, table.orientation, -1
    centuries = (hour / 24 - _DAYS_TO_J2000 + TT_MINUS_GPS_S / 86_400) / 36_525
    for k in range(len(_SERIES)):
        if _SERIES[k, 0] > quantity:
            quantity += 1
            values[quantity] = _SERIES[k, 1] + centuries * (_SERIES[k, 2] + centuries * _SERIES[k, 3])
        else:
            angle = _SERIES[k, 2] + _SERIES[k, 3] * centuries
            values[quantity] += _SERIES[k, 1] * math.sin(angle - math.tau * math.floor(angle / math.tau))
    days = (hour * HOUR - given.time_ns) / (24 * HOUR)
    _pole_matrix(row, at + PRECESSION, values[POLE_X], values[POLE_Y])
    x, y = given.x_rad + days * given.x_rad_per_day, given.y_rad + days * given.y_rad_per_day
    _pole_matrix(row, at + POLAR, -x, y)
    ut1_days = (given.ut1_minus_gps_s + days * given.ut1_s_per_day) / 86_400
    turns = (hour % 24) / 24 + ut1_days + 0.5 + 0.779_057_273_264  # the Earth rotation angle
    turns += 0.002_737_811_911_354_48 * (hour / 24 - _DAYS_TO_J2000 + ut1_days)
    row[at + ANGLE] = math.tau * (turns - math.floor(turns))
    store(row, at + SUN, _equatorial(values, SUN_AT))
    store(row, at + MOON, _equatorial(values, MOON_AT))


@inner
def fill_row(table: Record, hour: int) -> int:
    """Make it as `environment.rows` would, unless it is there. Returns its place."""
    place = hour % HOURS
    row: Floats = table.rows[place]
    if table.hours[place] == hour:
        return place
    table.hours[place], table.fills = hour, table.fills + 1
    for edge in range(2):
        _node(table, hour + edge, row, edge * RATES)
    row[RATES + ANGLE] += math.tau * (row[RATES + ANGLE] < row[ANGLE])
    for i in range(RATES):
        row[RATES + i] = (row[RATES + i] - row[i]) / 3600
    for axis in range(3):
        i, j, row[POLE_RATE + axis] = (axis + 2) % 3, (axis + 1) % 3, 0.0
        for k in range(3):
            row[POLE_RATE + axis] -= row[RATES + 3 * i + k] * row[3 * j + k]
    return place
