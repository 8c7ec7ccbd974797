"""Mean elements for SGP4: choosing a set, and flying it within its life."""

import contextlib
import math
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from itertools import islice

import numpy as np
import structlog
from numpy.typing import ArrayLike
from sgp4.alpha5 import from_alpha5
from sgp4.api import SGP4_ERRORS, WGS72, Satrec

from navsvc.dynamics.arrays import Floats
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import DAY
from protocols.messages import Command
from protocols.values import Place
from sim.formats import reference

MAX_SETS = 1_000_000
FRESH_NS = 14 * DAY
"""Further from its epoch, a set is tens of kilometres off or more in low orbit."""
EPOCH_SIGMA_M = 2000.0
DECAYED_KM = 120.0
MOST_SINKING_KM = 50.0
"""SGP4's drag is a short series in time, which does not hold once the orbit has sunk by this much."""
_SGP4_EPOCH_DAYS = (gpstime.EPOCH - date(1949, 12, 31)).days
_BATCH = 16_384
_LIFE_SAMPLES = 400


@dataclass(frozen=True)
class MeanElements:
    """One element set. It is good to about a kilometre at its epoch, and worsens by the day."""

    epoch_ns: int
    revolutions_per_day: float
    eccentricity: float
    inclination_deg: float
    node_deg: float
    perigee_deg: float
    anomaly_deg: float
    bstar: float
    catalogue_number: str = ""
    name: str = ""
    designator: str = ""

    def states(self, times_ns: ArrayLike) -> Floats:
        """Rows of ITRF position and velocity, one for each GPS time."""
        times = np.asarray(times_ns, dtype=np.int64).reshape(-1)
        model, result = self._model(), np.empty((len(times), 6))
        for at in range(0, len(times), _BATCH):
            batch = times[at : at + _BATCH]
            days, rest_ns = np.divmod(batch - self.epoch_ns, DAY)
            errors, r, v = model.sgp4_array(model.jdsatepoch + days, model.jdsatepochF + rest_ns / DAY)
            states = np.hstack([r, v]) * 1e3
            for bad in np.flatnonzero((errors != 0) | ~np.isfinite(states).all(axis=1))[:1]:
                raise InputError(
                    f"SGP4 fails for satellite {self.name or self.catalogue_number} at "
                    f"{gpstime.iso(int(batch[bad]), digits=0)} GPS "
                    f"({SGP4_ERRORS.get(errors[bad], 'no orbit')}); use valid elements from near that time"
                )
            result[at : at + _BATCH] = reference.to_itrf("TEME", batch, states)
        return result

    def check_life(self, time_ns: int) -> None:
        """Refuse a time that the set cannot speak for. Long past a decay, SGP4 gives orbits again."""
        model, age_days = self._model(), (time_ns - self.epoch_ns) / DAY
        day, who = gpstime.iso(self.epoch_ns, "UTC")[:10], self.name or self.catalogue_number
        remedy, sunk_km = "set orbit.start near that date, or give elements from near the run", 0.0
        for days in np.linspace(0, age_days, _LIFE_SAMPLES).tolist():
            error = model.sgp4_tsince(days * 1440)[0]
            if error or (model.am * (1 - model.em) - 1) * model.radiusearthkm < DECAYED_KM:
                when = gpstime.iso(max(self.epoch_ns + round(days * DAY), 0), "UTC")[:7]
                fate = f"it decayed in about {when}" if days >= 0 else f"they give no orbit before {when}"
                raise InputError(
                    f"the elements of satellite {who} are of {day}, and by them {fate}: {remedy}"
                )
            sunk_km = max(sunk_km, abs(model.am - model.a) * model.radiusearthkm)
        if sunk_km > MOST_SINKING_KM and abs(age_days) > 3:
            raise InputError(
                f"the elements of satellite {who} are of {day}, and in {abs(age_days):.0f} days drag changes "
                f"their height by {sunk_km:.0f} km, more than SGP4 can follow: {remedy}"
            )
        if abs(time_ns - self.epoch_ns) > FRESH_NS:
            structlog.get_logger().warning(
                f"the elements of satellite {who} are of {day}, {abs(age_days):.0f} days from the run: the "
                "orbit is like its own, but not its place in it"
            )

    def is_named(self, wanted: str) -> bool:
        """By its name, its international designator, or its catalogue number in either spelling."""
        wanted = wanted.strip().upper()
        numbers = [one.lstrip("0") for one in (wanted, self.catalogue_number)]
        return wanted in (self.name.upper(), self.designator) or _number(numbers[0]) == _number(numbers[1])

    def _model(self) -> Satrec:
        utc_days = self.epoch_ns / DAY - gpstime.leap_seconds(self.epoch_ns) / 86_400
        model = Satrec()
        model.sgp4init(
            *(WGS72, "i", 0, _SGP4_EPOCH_DAYS + utc_days, self.bstar, 0.0, 0.0, self.eccentricity),
            *map(math.radians, (self.perigee_deg, self.inclination_deg, self.anomaly_deg)),
            self.revolutions_per_day * math.tau / 1440,
            math.radians(self.node_deg),
        )
        return model


def _number(catalogue: str) -> int | str:
    """Alpha-5 writes 100123 as A0123."""
    with contextlib.suppress(ValueError, IndexError):
        if (
            catalogue.isascii()
            and catalogue[1:].isdecimal()
            and (len(catalogue) == 5 or catalogue.isdecimal())
        ):
            return int(from_alpha5(catalogue))
    return catalogue


def check_type(ephemeris_type: str) -> None:
    """Published sets have type 0; 2 and 3 are old names for the same theory."""
    if ephemeris_type.strip() not in ("", "0", "2", "3"):
        theory = (
            "SGP4-XP, which is not public" if ephemeris_type.strip() == "4" else "another theory than SGP4"
        )
        raise InputError(
            f"the elements have ephemeris type {ephemeris_type[:10]} and are for {theory}; "
            "give a set of type 0, or an OEM"
        )


def of_one_satellite(found: Iterable[MeanElements], source: str, satellite: str | None) -> list[MeanElements]:
    """In the order of the file."""
    sets = list(islice(found, MAX_SETS + 1))
    if len(sets) > MAX_SETS:
        raise InputError(
            f"{source} holds more than the limit of {MAX_SETS:,} element sets; keep your satellite's"
        )
    if not sets:
        raise InputError(f"{source} holds no element set; a TLE is two lines that start with 1 and 2")
    names = [f"{s.catalogue_number} {s.name}".strip() for s in sets]
    if satellite is not None:
        sets = [s for s in sets if s.is_named(satellite)]
    reference.require_one_satellite(
        source, satellite, len({_number(s.catalogue_number) or s.name for s in sets}), names
    )
    return sets


def choose(
    found: Iterable[MeanElements], source: str, satellite: str | None, near_ns: int | None
) -> MeanElements:
    sets = of_one_satellite(found, source, satellite)
    chosen = min(reversed(sets), key=lambda s: -s.epoch_ns if near_ns is None else abs(s.epoch_ns - near_ns))
    if len(sets) > 1:
        structlog.get_logger().warning(
            f"{source} holds {len(sets)} element sets; using the "
            f"{'newest' if near_ns is None else 'nearest'}, of {gpstime.iso(chosen.epoch_ns, 'UTC', 0)} UTC"
        )
    return checked(chosen, source)


def checked(chosen: MeanElements, source: str) -> MeanElements:
    with Place(source):
        if not (0.05 < chosen.revolutions_per_day < 18 and 0 <= chosen.eccentricity < 1):
            raise InputError("the mean motion or the eccentricity is not that of an Earth orbit; correct it")
        if chosen.epoch_ns < 0:
            raise InputError("the epoch is before GPS time began in 1980; use later elements")
        chosen.states(chosen.epoch_ns)
    return chosen


def nearest(sets: list[MeanElements], time_ns: int) -> MeanElements:
    """Of sets in order of time."""
    at = bisect_left(sets, time_ns, key=lambda one: one.epoch_ns)
    return min(sets[max(at - 1, 0) : at + 1], key=lambda one: abs(one.epoch_ns - time_ns))


def upload_of(sets: list[MeanElements], time_ns: int, source: str) -> Command:
    """The command that starts a filter on the nearest set, with a generous guess at its error."""
    chosen = checked(nearest(sets, time_ns), source)
    chosen.check_life(time_ns)
    x, y, z, vx, vy, vz = chosen.states(time_ns)[0].tolist()
    sigma_m = EPOCH_SIGMA_M * (1 + abs(time_ns - chosen.epoch_ns) / DAY) ** 2
    return Command(
        time_ns=time_ns,
        action="upload_state",
        position_m=(x, y, z),
        velocity_mps=(vx, vy, vz),
        position_sigma_m=sigma_m,
        velocity_sigma_mps=sigma_m * chosen.revolutions_per_day * math.tau / 86_400,
    )
