"""The time systems and frames that files name, and the way from each to GPS time and ITRF."""

import re
from collections.abc import Iterable
from datetime import date, timedelta

import erfa
import numpy as np

from navsvc.dynamics import environment, frames
from navsvc.dynamics.arrays import Floats, Times
from protocols import gpstime
from protocols.constants import TEME_EARTH_RATE_RADPS
from protocols.errors import InputError
from protocols.gpstime import DAY, EPOCH_JD, HOUR, SECOND, TT_MINUS_GPS_S
from sim.scenario.table import Frame, TimeSystem

_TIME_SYSTEMS: dict[TimeSystem, str] = {
    "GPS": "GPST?|GPSTIME|GAL|GST|QZS|IRN",
    "UTC": "UTCG?|GMT",
    "TAI": "TAI",
    "TT": "TT|TDT|TERRESTRIALTIME",
    "TDB": "TDB",
    "UT1": "UT1",
    "BDT": "BDT",
    "GLO": "GLO",
    "A1": "A1",
}
_FRAMES: dict[Frame, str] = {
    "ITRF": r"ITR[FS]?\d*|IG[SBC]\d+|WGS84|ECE?F|(EARTH)?FIXED",
    "GCRF": r"(EARTH)?[GI]CR[FS]\d?",
    "EME2000": "EME2000|EME00|J2000|J2K|(EARTH)?MJ2000EQ",
    "TEME": "(EARTH)?TEME(OFDATE)?",
    "TOD": "TOD(EARTH)?|(EARTH)?TODEQ|TRUEOFDATE",
    "MOD": "MOD(EARTH)?|(EARTH)?MODEQ|MEANOFDATE",
}
_BATCH = 16_384


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.upper())


def time_system_named(name: str) -> TimeSystem:
    for system, pattern in _TIME_SYSTEMS.items():
        if re.fullmatch(pattern, _squeezed(name)):
            return system
    raise InputError(
        f"the time system {name[:40]!r} is not one of {', '.join(_TIME_SYSTEMS)}; convert to one"
    )


def frame_named(name: str) -> Frame:
    for frame, pattern in _FRAMES.items():
        if re.fullmatch(pattern, _squeezed(name)):
            return frame
    raise InputError(f"the frame {name[:40]!r} is not one of {', '.join(_FRAMES)}; convert to one")


def parse_time(text: str, system: TimeSystem) -> int:
    """GPS nanoseconds from an ISO 8601 label in any of the time systems."""
    if system in ("GPS", "UTC", "TAI", "TT"):
        return gpstime.parse(text, system)
    return from_count(gpstime.parse(text), system)


def from_count(count_ns: int, system: TimeSystem) -> int:
    """GPS nanoseconds from a count, in days of 86400 s, since a system's clock showed 1980-01-06."""
    if not (date(1972, 1, 1) - gpstime.EPOCH).days * DAY <= count_ns < 189 * 365 * DAY:
        raise InputError("the time is outside the years 1972 to 2168 that navsim covers")
    if system == "BDT":
        return count_ns + 14 * SECOND
    if system == "A1":  # GMAT's own scale
        return from_count(count_ns - 34_381_700, "TAI")
    if system == "GLO":
        return from_count(count_ns - 3 * HOUR, "UTC")
    if system == "UT1":
        return count_ns - gpstime.ns(environment.earth_orientation(np.array([count_ns]))[0, 2])
    if system == "TDB":
        ahead_s = erfa.dtdb(EPOCH_JD, count_ns / DAY, 0.0, 0.0, 0.0, 0.0)
        return from_count(count_ns - gpstime.ns(float(ahead_s)), "TT")
    days, of_day_ns = divmod(count_ns, DAY)
    return gpstime.from_calendar(gpstime.EPOCH + timedelta(days), of_day_ns, system)


def to_itrf(frame: Frame, times_ns: Times, states: Floats) -> Floats:
    """Rows of position, or of position and velocity, from a frame to the Earth-fixed one.

    The frames of date are those of the IAU 1976 and 1980 theories, as in the tools that write them.
    """
    if frame == "ITRF" or not len(times_ns):
        return states
    if len(times_ns) > _BATCH:
        result = np.empty(states.shape)
        for batch in (slice(at, at + _BATCH) for at in range(0, len(times_ns), _BATCH)):
            result[batch] = to_itrf(frame, times_ns[batch], states[batch])
        return result
    if states.shape[1] == 3:
        return to_itrf(frame, times_ns, np.hstack([states, np.zeros_like(states)]))[:, :3]
    tt_days = times_ns / DAY + TT_MINUS_GPS_S / 86_400
    if frame == "TOD":
        states = _rotated(erfa.rz(erfa.eqeq94(EPOCH_JD, tt_days), np.eye(3)), states)
    if frame in ("TOD", "TEME"):
        return _teme_to_itrf(times_ns, states)
    if frame == "MOD":
        states = _rotated(erfa.pmat76(EPOCH_JD, tt_days).swapaxes(1, 2), states)
    if frame in ("MOD", "EME2000"):
        states = _rotated(erfa.bp06(erfa.DJ00, 0.0)[0].T, states)
    return frames.gcrf_to_itrf(times_ns, states)


def _rotated(matrices: Floats, states: Floats) -> Floats:
    vectors = states.reshape(-1, 2, 1, 3)
    rotated: Floats = (matrices.reshape(-1, 1, 3, 3) * vectors).sum(axis=3).reshape(-1, 6)
    return rotated


def _teme_to_itrf(times_ns: Times, states: Floats) -> Floats:
    """Sidereal time of 1982, then polar motion (Vallado and others, AIAA 2006-6753)."""
    x, y, ut1_s = environment.earth_orientation(times_ns).T[:3]
    angle = erfa.gmst82(EPOCH_JD + times_ns // DAY, times_ns % DAY / DAY + ut1_s / 86_400)
    turned = _rotated(erfa.rz(angle, np.eye(3)), states)
    turned[:, 3:] -= np.cross([0.0, 0.0, TEME_EARTH_RATE_RADPS], turned[:, :3])
    return _rotated(erfa.pom00(x, y, 0.0), turned)


def require_one_satellite(source: str, wanted: str | None, matches: int, names: Iterable[str]) -> None:
    """`matches` counts the satellites that are `wanted`, or all of them if none was named."""
    known = ", ".join(list(dict.fromkeys(names))[:40])
    if not matches:
        raise InputError(f"{source} has no satellite {wanted!r}; it has {known}")
    if matches > 1:
        raise InputError(f"{source} holds several satellites ({known}); choose with --set orbit.satellite=ID")
