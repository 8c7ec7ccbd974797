"""Earth orientation, Sun and Moon, tabulated by the hour for the kernels.

The IAU 2006/2000A series and the ephemerides cost far more than a filter step, so ERFA is called once
for each hour and the kernels interpolate linearly, which is good to 0.2 mm in low orbit. The row for an
hour sits at that hour's number modulo the table's length, so a table is also a ring.
"""

import warnings
from functools import cache
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np
import structlog

from navsvc.dynamics.arrays import Floats, Times
from protocols import gpstime
from protocols.gpstime import DAY, EPOCH_JD, EPOCH_MJD, HOUR, SECOND, TT_MINUS_GPS_S

# A row: values at the start of the hour, their rates, and the turn rate of the celestial pole.
PRECESSION, POLAR, ANGLE, SUN, MOON, RATES = 0, 9, 18, 19, 22, 25
POLE_RATE = 2 * RATES
ROW = POLE_RATE + 3

# Columns of finals2000A for x, y, UT1 - UTC, dX and dY: Bulletin B, else Bulletin A.
_EOP_COLUMNS = (
    (slice(134, 144), slice(18, 27)),
    (slice(144, 154), slice(37, 46)),
    (slice(154, 165), slice(58, 68)),
    (slice(165, 175), slice(97, 106)),
    (slice(175, 185), slice(116, 125)),
)


@cache
def _eop_lines() -> tuple[int, list[bytes]]:
    """The first day of the IERS table, counted from the GPS epoch, and its lines."""
    lines = Path(astropy_iers_data.IERS_A_FILE).read_bytes().splitlines()
    while not lines[-1][58:68].strip():
        lines.pop()
    return int(float(lines[0][7:15])) - EPOCH_MJD, lines


def _eop_on(day: int) -> list[float]:
    """x, y (rad), UT1 - GPS (s), dX, dY (rad). UT1 - GPS has no step at a leap second, unlike UT1 - UTC."""
    first, lines = _eop_lines()
    index = min(max(day - first, 0), len(lines) - 1)
    line = lines[index]
    x, y, ut1, dx, dy = (float(line[b].strip() or line[a].strip() or 0) for b, a in _EOP_COLUMNS)
    ut1 -= gpstime.leap_seconds_on(first + index)
    return [x * erfa.DAS2R, y * erfa.DAS2R, ut1, dx * erfa.DMAS2R, dy * erfa.DMAS2R]


def warn_past_tables(time_ns: int) -> None:
    first, lines = _eop_lines()
    last_ns = (first + len(lines) - 1) * DAY
    if time_ns > last_ns:
        structlog.get_logger().warning(
            f"the Earth orientation tables end on {gpstime.iso(last_ns)[:10]}, so their last values are "
            "held; `pip install -U astropy-iers-data` brings newer ones"
        )


def earth_orientation(times_ns: Times) -> Floats:
    """Columns x, y (rad), UT1 - GPS (s), dX, dY (rad), by cubic interpolation of daily values."""
    days = times_ns // DAY
    unique, which = np.unique(days, return_inverse=True)
    leap_s = np.array([gpstime.leap_seconds_on(int(day)) for day in unique])[which]
    s = ((times_ns - days * DAY) / SECOND - leap_s) / 86_400
    nodes = np.array([[_eop_on(int(day) + k) for k in (-1, 0, 1, 2)] for day in unique])[which]
    a, b, c, d = s + 1, s, s - 1, s - 2
    weights = np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=1)
    values: Floats = (weights[:, :, None] * nodes).sum(axis=1)
    return values


def _nodes(hours: Times, polar_motion: bool) -> Floats:
    x, y, ut1_s, dx, dy = earth_orientation(hours * HOUR).T
    day, of_day_s = EPOCH_JD + hours // 24, hours % 24 * 3600.0
    tt = day, (of_day_s + TT_MINUS_GPS_S) / 86_400
    cip_x, cip_y, locator = erfa.xys06a(*tt)
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):  # dates after 2100
        sun = -erfa.epv00(*tt)[0]["p"] * erfa.DAU
    return np.column_stack(
        [
            erfa.c2ixys(cip_x + dx, cip_y + dy, locator).reshape(-1, 9),
            erfa.pom00(x * polar_motion, y * polar_motion, erfa.sp00(*tt)).reshape(-1, 9),
            erfa.era00(day, (of_day_s + ut1_s) / 86_400),
            sun,
            erfa.moon98(*tt)["p"] * erfa.DAU,
        ]
    )


def rows(hours: Times, polar_motion: bool = True, uniform: tuple[int, float] | None = None) -> Floats:
    """The rows for some hours.

    `uniform` replaces the real Earth with a textbook one that turns about z: the instant at which its
    axes are the inertial ones, and its rate in rad/s.
    """
    edges = np.union1d(hours, hours + 1)
    nodes = _nodes(edges, polar_motion)
    if uniform is not None:
        nodes[:, :ANGLE] = np.tile(np.eye(3).ravel(), 2)
        nodes[:, ANGLE] = (edges * HOUR - uniform[0]) / SECOND * uniform[1]
    at = np.searchsorted(edges, hours)
    start, change = nodes[at], nodes[at + 1] - nodes[at]
    change[:, ANGLE] %= 2 * np.pi
    rates = change / 3600
    spin = -np.einsum("nik,njk->nij", rates[:, :POLAR].reshape(-1, 3, 3), start[:, :POLAR].reshape(-1, 3, 3))
    return np.column_stack([start, rates, spin[:, 2, 1], spin[:, 0, 2], spin[:, 1, 0]])


def table(start_ns: int, end_ns: int) -> Floats:
    """A table that covers a span."""
    hours = np.arange(start_ns // HOUR - 1, end_ns // HOUR + 2)
    result = np.empty((len(hours), ROW))
    result[hours % len(hours)] = rows(hours)
    return result
