"""Between the inertial frame (GCRF) and the Earth-fixed one (ITRF), by the IERS 2010 conventions."""

import numpy as np
from numpy.typing import ArrayLike

from navsvc.dynamics import environment
from navsvc.dynamics.arrays import Floats, Times
from navsvc.dynamics.environment import MOON, RATES, SUN
from protocols.gpstime import HOUR


def _rows_for(times_ns: ArrayLike) -> tuple[Floats, Times, Floats]:
    instants = np.asarray(times_ns, dtype=np.int64).reshape(-1)
    hours, which = np.unique(instants // HOUR, return_inverse=True)
    return environment.rows(hours), which.astype(np.int64), (instants % HOUR).astype(np.float64) * 1e-9


def _converted(times_ns: ArrayLike, states: ArrayLike, fixed: bool) -> Floats:
    result = np.array(states, dtype=np.float64, order="C")
    if result.size != 6 * np.size(times_ns):
        raise ValueError(f"{np.size(times_ns)} times need as many rows of six, not the shape {result.shape}")
    if result.size:
        from navsvc.dynamics.earth import convert  # loads numba, which most importers never need

        convert(*_rows_for(times_ns), result.reshape(-1, 6), fixed)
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
