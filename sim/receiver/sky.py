"""Which GPS satellites the receiver tracks: past the Earth, within both antennas' beams, on a channel."""

import math

import numpy as np
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats, Times, dots, lengths
from navsvc.dynamics.frames import gcrf_to_itrf
from protocols.constants import WGS84_RADIUS_M
from protocols.gpstime import ns
from sim.ephemeris import Attitude
from sim.receiver.errors import NEVER_NS
from sim.scenario.receiver import ReceiverSettings
from sim.truth.attitude import turned

GRAZING_HEIGHT_M = 100e3
"""A signal that passes lower is lost in the atmosphere."""
TRANSMIT_BEAM_DEG = 23.5
"""Half the width of a GPS satellite's main lobe. It matters above about 4000 km."""

Mask = NDArray[np.bool_]


def units(vectors: Floats) -> Floats:
    return vectors / lengths(vectors)[..., None]


def unobstructed(receivers_m: Floats, satellites_m: Floats) -> Mask:
    """Whether each satellite's signal reaches the receiver."""
    towards = units(satellites_m - receivers_m)
    outward_m = dots(receivers_m, towards)
    lowest_m2 = dots(receivers_m, receivers_m) - outward_m**2
    clear = (outward_m >= 0) | (lowest_m2 > (WGS84_RADIUS_M + GRAZING_HEIGHT_M) ** 2)
    return clear & (dots(towards, units(satellites_m)) > math.cos(math.radians(TRANSMIT_BEAM_DEG)))


class Sky:
    def __init__(self, settings: ReceiverSettings, start_ns: int, attitude: Attitude | None = None) -> None:
        self._settings, self._start_ns, self._attitude = settings, start_ns, attitude
        self._times_ns: Times = np.empty(0, dtype=np.int64)
        self._hidden_ns: Times = np.empty((0, 0), dtype=np.int64)

    def boresights(self, times_ns: Times, positions_m: Floats) -> Floats:
        """The antenna's axis at each time, Earth-fixed."""
        settings = self._settings
        if settings.antenna == "zenith":
            return units(positions_m)
        inertial = np.zeros((len(times_ns), 6))
        inertial[:, :3] = axis = units(np.array(settings.antenna_axis))
        if settings.antenna == "body" and self._attitude:
            inertial[:, :3] = turned(self._attitude(times_ns), axis)
        elif settings.antenna == "tumbling":
            across = units(np.cross(axis, np.eye(3)[np.argmin(np.abs(axis))]))
            angles = math.tau * (times_ns[:, None] - self._start_ns) * 1e-9 / settings.tumble_period
            inertial[:, :3] = np.cos(angles) * across + np.sin(angles) * np.cross(axis, across)
        return gcrf_to_itrf(times_ns, inertial)[:, :3]

    def tracked(self, times_ns: Times, positions_m: Floats, satellites_m: Floats) -> tuple[Times, Mask]:
        """For consecutive epochs: the satellite on each channel, and whether that channel is in use."""
        here_m = positions_m[:, None]
        heights = dots(units(satellites_m - here_m), self.boresights(times_ns, positions_m)[:, None])
        seen = heights >= math.sin(math.radians(self._settings.antenna_mask_deg))
        seen &= unobstructed(here_m, satellites_m)
        if self._settings.lock_time:
            seen &= self._locked(times_ns, seen)
        which = np.argsort(np.where(seen, -heights, 2.0), axis=1, kind="stable")[:, : self._settings.channels]
        return which, np.take_along_axis(seen, which, axis=1)

    def _locked(self, times_ns: Times, seen: Mask) -> Mask:
        """In view for `lock_time`. After a break, the time to first fix has paid for those in view."""
        hidden_ns = np.where(seen, -NEVER_NS, times_ns[:, None])
        previous = np.flatnonzero(self._times_ns == times_ns[0] - self._settings.period_ns)
        if len(previous):
            hidden_ns[0] = np.maximum(hidden_ns[0], self._hidden_ns[previous[0]])
        self._times_ns, self._hidden_ns = times_ns, np.maximum.accumulate(hidden_ns)
        return self._hidden_ns < times_ns[:, None] - ns(self._settings.lock_time)
