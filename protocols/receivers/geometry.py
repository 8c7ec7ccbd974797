"""The geometry that receiver formats need: geodetic coordinates, and a fix moved by a moment."""

import math
from collections.abc import Sequence
from typing import Any

from protocols.constants import EARTH_J2, EARTH_MU_M3PS2, EARTH_RATE_RADPS, WGS84_RADIUS_M
from protocols.gpstime import MILLISECOND, SECOND
from protocols.messages import Fix

ORBITAL_SPEED_MPS = 7800.0
MIN_FREE_FALL_SPEED_MPS = 1000.0

_WGS84 = 1

Triple = tuple[float, float, float]


def to_geodetic(position_m: Triple) -> Triple:
    """Latitude and longitude in degrees, and height above the WGS84 ellipsoid."""
    import erfa

    longitude, latitude, height_m = erfa.gc2gd(_WGS84, position_m)
    return math.degrees(latitude), math.degrees(longitude), float(height_m)


def from_geodetic(latitude_deg: float, longitude_deg: float, height_m: float) -> Triple:
    import erfa

    if not (abs(latitude_deg) <= 90 and abs(longitude_deg) <= 180 and abs(height_m) <= 1e12):
        raise ValueError("not a place")
    x, y, z = erfa.gd2gc(_WGS84, math.radians(longitude_deg), math.radians(latitude_deg), height_m).tolist()
    return x, y, z


def north_east_down(latitude_deg: float, longitude_deg: float) -> tuple[Triple, Triple, Triple]:
    """The local axes, each in Earth-fixed coordinates."""
    sin_lat, cos_lat = math.sin(math.radians(latitude_deg)), math.cos(math.radians(latitude_deg))
    sin_lon, cos_lon = math.sin(math.radians(longitude_deg)), math.cos(math.radians(longitude_deg))
    return (
        (-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat),
        (-sin_lon, cos_lon, 0.0),
        (-cos_lat * cos_lon, -cos_lat * sin_lon, -sin_lat),
    )


def rotate(axes: Sequence[Sequence[float]], vector: Triple) -> Triple:
    x, y, z = (sum(a * v for a, v in zip(axis, vector, strict=True)) for axis in axes)
    return x, y, z


def rotate_sigmas(axes: Sequence[Sequence[float]], sigmas: Triple) -> Triple:
    """Sigmas along other axes, for errors that are independent along the given ones."""
    x, y, z = (math.hypot(*(a * s for a, s in zip(axis, sigmas, strict=True))) for axis in axes)
    return x, y, z


def free_fall(state: Any, radius_m: Any, rate_radps: float = EARTH_RATE_RADPS) -> tuple[Any, Any, Any]:
    """Gravity to J2, seen from a frame that turns about z. The state's six values may be arrays."""
    x, y, z, vx, vy, _ = state
    central, oblate = -EARTH_MU_M3PS2 / radius_m**3, 1.5 * EARTH_J2 * (WGS84_RADIUS_M / radius_m) ** 2
    equatorial = central * (1 + oblate * (1 - 5 * (z / radius_m) ** 2))
    level, coriolis = equatorial + rate_radps**2, 2 * rate_radps
    return level * x + coriolis * vy, level * y - coriolis * vx, (equatorial + 2 * central * oblate) * z


def nearest_millisecond(time_ns: int) -> int:
    return (time_ns + MILLISECOND // 2) // MILLISECOND * MILLISECOND


def moved(fix: Fix, time_ns: int, velocity_latency_s: float) -> Fix:
    """The same fix under the time tag and the velocity latency that a format can carry.

    A fix with no velocity cannot be moved, so its sigmas grow by what the new tag may cost.
    """
    step_s = (time_ns - fix.time_ns) / SECOND
    changes: dict[str, object] = {"time_ns": time_ns, "velocity_latency_s": velocity_latency_s}
    if fix.velocity_mps is not None:
        velocity_step_s = step_s + fix.velocity_latency_s - velocity_latency_s
        radius_m, speed_mps = math.hypot(*fix.position_m), math.hypot(*fix.velocity_mps)
        in_orbit = radius_m >= WGS84_RADIUS_M and speed_mps >= MIN_FREE_FALL_SPEED_MPS
        acceleration = (
            free_fall((*fix.position_m, *fix.velocity_mps), radius_m) if in_orbit else (0.0, 0.0, 0.0)
        )
        changes["position_m"] = tuple(
            r + v * step_s for r, v in zip(fix.position_m, fix.velocity_mps, strict=True)
        )
        changes["velocity_mps"] = tuple(
            v + a * velocity_step_s for v, a in zip(fix.velocity_mps, acceleration, strict=True)
        )
    elif fix.position_sigma_m is not None:
        changes["position_sigma_m"] = tuple(
            math.hypot(sigma, ORBITAL_SPEED_MPS * step_s) for sigma in fix.position_sigma_m
        )
    return fix.model_copy(update=changes)
