"""Ground stations: geometric, instantaneous range, range rate and angles while the satellite is up."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from navsvc.dynamics.arrays import Floats, Times
from navsvc.dynamics.frames import itrf_to_gcrf
from protocols.constants import WGS84_FLATTENING, WGS84_RADIUS_M
from protocols.gpstime import ns
from protocols.messages import MAX_OBSERVATIONS, Quantity, Sighting, Tracking
from sim.ephemeris import Ephemeris
from sim.receiver.errors import NEVER_NS, SIGMA_RANGE
from sim.scenario.receiver import StationSettings

BLOCK = 512
"""Epochs of the quickest station that are worked out at once."""
_WRAPPED_FROM_RAD = {"azimuth": 0.0, "right_ascension": -math.pi}


class _Station:
    def __init__(self, settings: StationSettings, rng: Generator) -> None:
        self.settings, self.period_ns, self._rng = settings, ns(settings.period), rng
        latitude, longitude = math.radians(settings.latitude_deg), math.radians(settings.longitude_deg)
        east = np.array([-math.sin(longitude), math.cos(longitude), 0.0])
        up = np.array([east[1] * math.cos(latitude), -east[0] * math.cos(latitude), math.sin(latitude)])
        self._axes = np.array([east, np.cross(up, east), up])
        e2 = WGS84_FLATTENING * (2 - WGS84_FLATTENING)
        normal_m = WGS84_RADIUS_M / math.sqrt(1 - e2 * up[2] ** 2)
        x, y, z = (up * (normal_m * np.array([1, 1, 1 - e2]) + settings.height_m)).tolist()
        self._position_m = x, y, z
        linear = {"range": settings.range_sigma_m, "range_rate": settings.range_rate_sigma_mps}
        self._sigmas = [
            linear.get(name, math.radians(settings.angle_sigma_deg)) for name in settings.measures
        ]

    def measure(self, times_ns: Times, states: Floats) -> list[tuple[int, list[float]]]:
        """The times at which the satellite is up, each with its noisy values."""
        lines_m = states[:, :3] - self._position_m
        east, north, up = self._axes @ lines_m.T
        elevations = np.arctan2(up, np.hypot(east, north))
        seen = elevations >= math.radians(self.settings.min_elevation_deg)
        if not seen.any():
            return []
        times_ns, lines_m = times_ns[seen], lines_m[seen]
        ranges_m = np.linalg.norm(lines_m, axis=1)
        x, y, z = itrf_to_gcrf(times_ns, np.hstack((lines_m, lines_m))).T[:3]
        exact: dict[Quantity, Floats] = {
            "range": ranges_m,
            "range_rate": np.sum(lines_m * states[seen, 3:], axis=1) / ranges_m,
            "azimuth": np.arctan2(east, north)[seen],
            "elevation": elevations[seen],
            "right_ascension": np.arctan2(y, x),
            "declination": np.arctan2(z, np.hypot(x, y)),
        }
        values = np.column_stack([exact[name] for name in self.settings.measures])
        values += self._rng.standard_normal(values.shape) * self._sigmas
        for column, name in enumerate(self.settings.measures):
            if (low := _WRAPPED_FROM_RAD.get(name)) is not None:
                values[:, column] = (values[:, column] - low) % math.tau + low
        return list(zip(times_ns.tolist(), values.tolist(), strict=True))

    def sightings(self, values: list[float]) -> list[Sighting]:
        return [
            Sighting(
                station=self.settings.name,
                position_m=self._position_m,
                quantity=name,
                value=value,
                sigma=max(sigma, SIGMA_RANGE[0]),
            )
            for name, value, sigma in zip(self.settings.measures, values, self._sigmas, strict=True)
        ]


class Stations:
    """`next_ns` is the earliest time at which `step` could return anything."""

    def __init__(
        self, settings: list[StationSettings], truth: Ephemeris, start_ns: int, seed: int | Sequence[int]
    ) -> None:
        # One level deeper than the receiver's streams, so that the two may be given the same seed.
        rngs = np.random.default_rng(seed).spawn(1)[0].spawn(len(settings))
        self._stations = [_Station(*pair) for pair in zip(settings, rngs, strict=True)]
        self._truth = truth
        self._ready: deque[tuple[int, list[tuple[_Station, list[float]]]]] = deque()
        self._block_ns = self.next_ns = start_ns if settings else NEVER_NS

    def step(self, time_ns: int, gps_tracking: bool) -> list[Tracking]:
        """A message for each instant up to and at `time_ns`; more if one cannot hold its sightings."""
        messages = []
        while self.next_ns <= time_ns and self.next_ns != NEVER_NS:
            if self._ready:
                at_ns, measured = self._ready.popleft()
                heard = [
                    pair for pair in measured if not (gps_tracking and pair[0].settings.when == "gps_off")
                ]
                sightings = [sighting for station, values in heard for sighting in station.sightings(values)]
                for first in range(0, len(sightings), MAX_OBSERVATIONS):
                    messages.append(
                        Tracking(time_ns=at_ns, sightings=sightings[first : first + MAX_OBSERVATIONS])
                    )
            else:
                self._draw_block()
            self.next_ns = self._ready[0][0] if self._ready else self._block_ns
        return messages

    def _draw_block(self) -> None:
        periods_ns = {station.period_ns for station in self._stations}
        begin_ns = self._block_ns
        end_ns = min(
            begin_ns + (1 if self._truth.is_live else BLOCK) * min(periods_ns), self._truth.end_ns + 1
        )
        self._block_ns = end_ns if end_ns <= self._truth.end_ns else NEVER_NS
        orbit = {}
        for period_ns in periods_ns:
            times_ns = np.array(range(begin_ns + -begin_ns % period_ns, end_ns, period_ns), dtype=np.int64)
            times_ns = times_ns[self._truth.covers(times_ns)]
            orbit[period_ns] = times_ns, self._truth.states(times_ns) if len(times_ns) else np.empty((0, 6))
        instants: dict[int, list[tuple[_Station, list[float]]]] = {}
        for station in self._stations:
            for at_ns, values in station.measure(*orbit[station.period_ns]):
                instants.setdefault(at_ns, []).append((station, values))
        self._ready.extend(sorted(instants.items()))
