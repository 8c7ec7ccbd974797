"""Where the GPS satellites are, and what their clocks read, by the almanac's Keplerian model."""

import math

import numpy as np

from navsvc.dynamics.arrays import Floats, Times
from protocols.constants import GPS_EARTH_RATE_RADPS, GPS_MU_M3PS2
from protocols.gpstime import WEEK
from sim.formats.almanac import AlmanacEntry

MAX_CLOCK_S = 1e-3

# Six planes, 60 degrees apart, of four unevenly spaced slots: each slot's argument of latitude.
_SLOTS_DEG = (
    (268, 162, 12, 42),
    (81, 173, 310, 204),
    (112, 12, 340, 242),
    (135, 265, 35, 167),
    (197, 303, 66, 334),
    (239, 345, 105, 135),
)


def nominal() -> list[AlmanacEntry]:
    """24 satellites, with enough eccentricity and clock error for a missing correction to show."""
    return [
        AlmanacEntry(
            prn=prn,
            time_ns=2300 * WEEK,
            eccentricity=0.01,
            inclination_rad=math.radians(55),
            node_rad=math.radians(60 * ((prn - 1) // 4)),
            node_rate_radps=-8e-9,
            sqrt_axis=math.sqrt(26_559_710),
            perigee_rad=prn,
            anomaly_rad=math.radians(slot_deg) - prn,
            clock_s=3e-4 * math.sin(prn),
            clock_rate=0.0,
        )
        for prn, slot_deg in enumerate((slot for plane in _SLOTS_DEG for slot in plane), 1)
    ]


class Constellation:
    """Its methods take a time for each row, and for each row the indices of some satellites."""

    def __init__(self, entries: list[AlmanacEntry]) -> None:
        self.prns: Times = np.array([entry.prn for entry in entries])
        self._epochs_ns = np.array([entry.time_ns for entry in entries])
        self._columns = np.array([entry[2:] for entry in entries]).T

    def _age_s(self, times_ns: Times, which: Times) -> Floats:
        age_s: Floats = (times_ns[:, None] - self._epochs_ns[which]) * 1e-9
        return age_s

    def clocks_s(self, times_ns: Times, which: Times) -> Floats:
        """Each clock minus GPS time, without relativity. An old almanac's rate cannot run away."""
        clock_s, rate = self._columns[-2:, which]
        return np.asarray(np.clip(clock_s + rate * self._age_s(times_ns, which), -MAX_CLOCK_S, MAX_CLOCK_S))

    def states(self, times_ns: Times, which: Times, later_s: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Earth-fixed positions and velocities, `later_s` after the times."""
        e, inclination, node, node_rate, sqrt_axis, perigee, anomaly = self._columns[:-2, which]
        age_s, axis_m = self._age_s(times_ns, which), sqrt_axis**2
        motion, turn = np.sqrt(GPS_MU_M3PS2 / axis_m**3), node_rate - GPS_EARTH_RATE_RADPS
        # Reduced before `later_s` is added, so that light time keeps its precision years from the epoch.
        mean = (anomaly + motion * age_s) % math.tau + motion * later_s
        node = node - GPS_EARTH_RATE_RADPS * (self._epochs_ns[which] % WEEK * 1e-9) + turn * age_s
        node = node % math.tau + turn * later_s
        eccentric = mean + e * np.sin(mean)
        for _ in range(2):
            eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
        cos, sin, minor_m = np.cos(eccentric), np.sin(eccentric), axis_m * np.sqrt(1 - e**2)
        # In the orbit's plane as complex numbers, with the real axis through the ascending node.
        to_node, to_earth = np.exp(1j * perigee), np.exp(1j * node)
        place = (axis_m * (cos - e) + 1j * minor_m * sin) * to_node
        speed = (-axis_m * sin + 1j * minor_m * cos) * motion / (1 - e * cos) * to_node
        tilt, rise = np.cos(inclination), np.sin(inclination)
        xy = (place.real + 1j * tilt * place.imag) * to_earth
        xy_rate = (speed.real + 1j * tilt * speed.imag) * to_earth + 1j * turn * xy
        return (
            np.stack((xy.real, xy.imag, rise * place.imag), axis=-1),
            np.stack((xy_rate.real, xy_rate.imag, rise * speed.imag), axis=-1),
        )
