"""Mean elements for SGP4, from two-line element sets and CCSDS orbit mean-elements messages."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import islice

import numpy as np
import structlog
from numpy.typing import ArrayLike
from sgp4.api import SGP4_ERRORS, WGS72, Satrec

from navsvc.dynamics.arrays import Floats
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import DAY
from protocols.text import Text, lines, normalise
from protocols.values import Place, number, scaled
from sim.formats import ccsds, reference

MAX_SETS = 1_000_000
SIGNATURE = re.compile(r"^[ \t]*[12][ \t]+[0-9A-Z]\d{0,4}(?:[UCS]|[ \t]+\d{1,3}\.\d{4}[ \t])", re.MULTILINE)
_FIRST = re.compile(
    r"1 (\w{1,5}) ?[A-Z]? (?:\S{1,8} (?:[A-Z]{1,3} )?)?(\d\d)( ?\d{1,3}\.\d{8}) [+-]?0?\.\d{8} "
    r"[+-]?\d{5}[ +-]\d ([+-]?)(\d{5})([ +-]\d)(?: \d)? ?\d{1,5}",
    re.ASCII,
)
_ANGLE = r"(\d{1,3}\.\d{4})"
_SECOND = re.compile(
    rf"2 (\w{{1,5}}) {_ANGLE} {_ANGLE} (\d{{7}}) {_ANGLE} {_ANGLE} (\d\d?\.\d{{8}}) ?\d{{1,6}}", re.ASCII
)
_OMM_KEYS = (
    "MEAN_MOTION",
    "ECCENTRICITY",
    "INCLINATION",
    "RA_OF_ASC_NODE",
    "ARG_OF_PERICENTER",
    "MEAN_ANOMALY",
)
_SGP4_EPOCH_DAYS = (gpstime.EPOCH - date(1949, 12, 31)).days
_BATCH = 16_384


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


def parse_tle(
    text: Text, source: str, satellite: str | None = None, near_ns: int | None = None
) -> MeanElements:
    """The set nearest `near_ns`, or else the newest. `satellite` is a name or a catalogue number."""
    return _choose(_tle_sets(text, source), source, satellite, near_ns)


def parse_omm(
    text: Text, source: str, satellite: str | None = None, near_ns: int | None = None
) -> MeanElements:
    """As `parse_tle`, for an OMM in KVN or XML."""
    sets = (
        _omm_set(one, source) for one in _omm_messages(text, source) if one.keys() & {"EPOCH", *_OMM_KEYS}
    )
    return _choose(sets, source, satellite, near_ns)


def _omm_messages(text: Text, source: str) -> Iterator[dict[str, ccsds.Item]]:
    message: dict[str, ccsds.Item] = {}
    for item in ccsds.items(text, source):
        if item.key in ("CCSDS_OMM_VERS", "SEGMENT"):
            yield message
            message = {}
        elif item.key in _OMM_KEYS and item.key in message:
            raise InputError(f"{source}, line {item.line}: {item.key} is given twice; remove one")
        else:
            message.setdefault(item.key, item)
    yield message


def _tle_sets(text: Text, source: str) -> Iterator[MeanElements]:
    numbered = enumerate(lines(normalise(text) if isinstance(text, str) else text), 1)
    filled = ((at, " ".join(line.split())) for at, line in numbered if line.strip())
    name = ""
    with Place(source) as place:
        for place.line, line in filled:
            if not line.startswith(("1 ", "2 ")) or len(line) < 25:
                name = line.removeprefix("0 ")
                continue
            catalogue, year, day, sign, digits, power = _fields(line, 1)
            place.line, line = next(filled, (place.line + 1, ""))
            same, inclination, node, eccentricity, perigee, anomaly, motion = _fields(line, 2)
            if same.lstrip("0") != catalogue.lstrip("0"):
                raise InputError(f"this line is for satellite {same} and the one before for {catalogue}")
            days, of_day_ns = divmod(scaled(day, DAY), DAY)
            if not 1 <= days <= 366:
                raise InputError(f"the epoch's day of the year, {day}, does not exist; copy the TLE again")
            new_year = date(int(year) + (2000 if int(year) < 57 else 1900), 1, 1)
            yield MeanElements(
                gpstime.from_calendar(new_year + timedelta(days - 1), of_day_ns, "UTC"),
                *(float(motion), float(f"0.{eccentricity}"), float(inclination), float(node)),
                *(float(perigee), float(anomaly), float(f"{sign}0.{digits}e{power.strip()}")),
                catalogue.lstrip("0"),
                name,
            )
            name = ""


def _fields(line: str, which: int) -> tuple[str, ...]:
    """By pattern and not by column, since pasting collapses spaces. The checksum ignores them."""
    match = (_FIRST if which == 1 else _SECOND).fullmatch(line)
    if not match:
        raise InputError(f"{line[:80]!r} is not line {which} of a TLE; copy both lines again, whole")
    total = sum(int(c) if c.isdecimal() else c == "-" for c in line[:-1]) % 10
    if total != int(line[-1]):
        raise InputError(
            f"line {which} of the TLE ends in the checksum {line[-1]} but sums to {total}; copy it again, "
            f"or end it in {total} if you changed it on purpose"
        )
    return match.groups()


def _omm_set(values: dict[str, ccsds.Item], source: str) -> MeanElements:
    with Place(source) as place:

        def field(key: str) -> str:
            place.line = values[key].line if key in values else 0
            return ccsds.require(values, key).value

        ccsds.require_earth(values)
        if (theory := field("MEAN_ELEMENT_THEORY")).upper() not in ("SGP4", "SGP/SGP4", "SDP4", "TLE"):
            raise InputError(f"the elements are for {theory[:40]!r}, not SGP4; export an OEM instead")
        if reference.frame_named(field("REF_FRAME")) != "TEME":
            raise InputError("SGP4 elements must be in the frame TEME; export an OEM instead")
        system = reference.time_system_named(field("TIME_SYSTEM"))
        epoch_ns = reference.parse_time(field("EPOCH"), system)
        n, e, i, node, perigee, anomaly, bstar = (number(field(key)) for key in (*_OMM_KEYS, "BSTAR"))
    catalogue, name = (values[key].value if key in values else "" for key in ("NORAD_CAT_ID", "OBJECT_NAME"))
    return MeanElements(epoch_ns, n, e, i, node, perigee, anomaly, bstar, catalogue.lstrip("0"), name)


def _choose(
    found: Iterable[MeanElements], source: str, satellite: str | None, near_ns: int | None
) -> MeanElements:
    sets = list(islice(found, MAX_SETS + 1))
    if len(sets) > MAX_SETS:
        raise InputError(
            f"{source} holds more than the limit of {MAX_SETS:,} element sets; keep your satellite's"
        )
    if not sets:
        raise InputError(f"{source} holds no element set; a TLE is two lines that start with 1 and 2")
    names = [f"{s.catalogue_number} {s.name}".strip() for s in sets]
    if satellite is not None:
        wanted = satellite.strip().upper()
        sets = [s for s in sets if wanted == s.name.upper() or wanted.lstrip("0") == s.catalogue_number]
    reference.require_one_satellite(
        source, satellite, len({s.catalogue_number or s.name for s in sets}), names
    )
    chosen = min(reversed(sets), key=lambda s: -s.epoch_ns if near_ns is None else abs(s.epoch_ns - near_ns))
    if len(sets) > 1:
        structlog.get_logger().warning(
            f"{source} holds {len(sets)} element sets; using the "
            f"{'newest' if near_ns is None else 'nearest'}, of {gpstime.iso(chosen.epoch_ns, 'UTC', 0)} UTC"
        )
    with Place(source):
        if not (0.05 < chosen.revolutions_per_day < 18 and 0 <= chosen.eccentricity < 1):
            raise InputError("the mean motion or the eccentricity is not that of an Earth orbit; correct it")
        if chosen.epoch_ns < 0:
            raise InputError("the epoch is before GPS time began in 1980; use later elements")
        chosen.states(chosen.epoch_ns)
    return chosen
