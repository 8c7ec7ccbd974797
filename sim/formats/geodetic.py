"""Latitude, longitude and height on the WGS84 ellipsoid, as Earth-fixed vectors."""

import erfa
import numpy as np

from navsvc.dynamics.arrays import Floats
from protocols.errors import InputError

_WGS84 = 1


def positions_m(latitudes_deg: Floats, longitudes_deg: Floats, heights_m: Floats) -> Floats:
    if np.abs(latitudes_deg).max() > 90 or np.abs(longitudes_deg).max() > 360:
        raise InputError(
            "a latitude is beyond 90 or a longitude beyond 360: give them in decimal degrees, in that order"
        )
    return np.asarray(erfa.gd2gc(_WGS84, np.radians(longitudes_deg), np.radians(latitudes_deg), heights_m))


def from_local(latitudes_deg: Floats, longitudes_deg: Floats, north_east_down: Floats) -> Floats:
    north, east, down = north_east_down.T
    latitude, longitude = np.radians(latitudes_deg), np.radians(longitudes_deg)
    outward = -north * np.sin(latitude) - down * np.cos(latitude)
    return np.column_stack(
        [
            outward * np.cos(longitude) - east * np.sin(longitude),
            outward * np.sin(longitude) + east * np.cos(longitude),
            north * np.cos(latitude) - down * np.sin(latitude),
        ]
    )
