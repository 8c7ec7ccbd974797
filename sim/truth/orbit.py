"""From a scenario's `[orbit]` to the true orbit over its run."""

import math

import erfa
import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.environment import earth_orientation, warn_past_tables
from navsvc.dynamics.field import egm2008
from navsvc.dynamics.frames import itrf_to_gcrf
from navsvc.plugins import Plugin
from protocols import gpstime
from protocols.constants import WGS84_RADIUS_M
from protocols.errors import InputError
from protocols.gpstime import DAY, SECOND, ns
from sim.ephemeris import Ephemeris
from sim.formats.attitude import read_attitudes
from sim.formats.density import read_density
from sim.formats.orbits import read_orbit
from sim.formats.tle import MeanElements, parse_tle
from sim.scenario import Scenario
from sim.scenario.orbit import OrbitSettings
from sim.truth.attitude import AttitudeTable
from sim.truth.propagator import ESCAPE_RADIUS_M, REENTRY_RADIUS_M, propagate
from sim.truth.simulator import SimulatedOrbit
from sim.truth.weather import Air

DEFAULT_START = "2024-03-01T00:00:00"
DEFAULT_ALTITUDE_KM = 550.0
YEAR_S = 365.2422 * 86_400
# A file of one day ends a step short of it; asking for that day is not a mistake.
SHORTFALL_NS = 900 * SECOND


def _sun_synchronous_rad(a_m: float, e: float) -> float:
    """The inclination at which J2 turns the node once a year."""
    field = egm2008()
    j2, p = -math.sqrt(5) * field.c[2, 0], a_m * (1 - e * e)
    cos = -math.tau / YEAR_S / (1.5 * j2 * math.sqrt(field.mu_m3ps2 / a_m**3) * (field.radius_m / p) ** 2)
    if cos < -1:
        raise InputError("no orbit this high is sun-synchronous: set orbit.inclination_deg")
    return math.acos(cos)


def _raan_deg(ltan_h: float, time_ns: int) -> float:
    """Mean local time is UT1 plus longitude, and right ascension is the Earth's rotation angle plus that."""
    days = time_ns / DAY + earth_orientation(np.array([time_ns]))[0, 2] / 86_400
    return math.degrees(erfa.era00(gpstime.EPOCH_JD, days)) + 15 * ltan_h - 360 * float(days % 1)


def elements_to_state(orbit: OrbitSettings) -> Floats:
    a = 1e3 * (orbit.semi_major_axis_km or (orbit.altitude_km or DEFAULT_ALTITUDE_KM) + WGS84_RADIUS_M / 1e3)
    e = orbit.eccentricity or 0.0
    i = _sun_synchronous_rad(a, e) if orbit.inclination_deg is None else math.radians(orbit.inclination_deg)
    raan, perigee, anomaly = (
        math.radians(angle or 0)
        for angle in (orbit.raan_deg, orbit.argument_of_perigee_deg, orbit.true_anomaly_deg)
    )
    node = np.array([math.cos(raan), math.sin(raan), 0])
    ahead = np.array([-math.sin(raan) * math.cos(i), math.cos(raan) * math.cos(i), math.sin(i)])
    p, u = a * (1 - e * e), perigee + anomaly
    r = p / (1 + e * math.cos(anomaly)) * (math.cos(u) * node + math.sin(u) * ahead)
    heading = (math.cos(u) + e * math.cos(perigee)) * ahead - (math.sin(u) + e * math.sin(perigee)) * node
    return np.concatenate([r, math.sqrt(egm2008().mu_m3ps2 / p) * heading])


def _start_state(orbit: OrbitSettings, source: MeanElements | None, start_ns: int) -> Floats:
    if source:
        source.check_life(start_ns)
        state = itrf_to_gcrf(start_ns, source.states([start_ns])[0])
    elif orbit.position_m and orbit.velocity_mps:
        state = np.array([*orbit.position_m, *orbit.velocity_mps])
        state = itrf_to_gcrf(start_ns, state) if orbit.frame == "itrf" else state
    else:
        state = elements_to_state(
            orbit if orbit.ltan is None else orbit.replace(raan_deg=_raan_deg(orbit.ltan, start_ns))
        )
    radius_m = math.hypot(*state[:3])
    if not REENTRY_RADIUS_M < radius_m < ESCAPE_RADIUS_M:
        raise InputError(
            f"the orbit starts {radius_m / 1e3:,.0f} km from the Earth's centre, which is not in orbit: "
            "check [orbit], whose position_m is in metres"
        )
    return state


def _whole_second(time_ns: int) -> int:
    return time_ns + -time_ns % SECOND


def _span_in_file(scenario: Scenario, truth: Ephemeris) -> tuple[int, int]:
    start_ns = scenario.orbit.start or _whole_second(truth.start_ns)
    end_ns = start_ns + (ns(scenario.duration) if scenario.duration else DAY)
    if start_ns < truth.end_ns < end_ns and (
        scenario.duration is None or end_ns - truth.end_ns <= SHORTFALL_NS
    ):
        end_ns = truth.end_ns
    if gap := truth.first_gap(start_ns, end_ns):
        raise InputError(
            f"{scenario.orbit.file} has no orbit from {gpstime.iso(gap[0])} to {gpstime.iso(gap[1])} "
            "GPS, within "
            f"the run. It runs from {gpstime.iso(truth.start_ns)} to {gpstime.iso(truth.end_ns)}: "
            "change orbit.start or duration"
        )
    return start_ns, end_ns


def _own_start_ns(scenario: Scenario, source: MeanElements | None) -> int:
    if source:
        return _whole_second(source.epoch_ns)
    if file := scenario.truth.density_file:
        return _whole_second(int(read_density(file, scenario.table)[0][0]))
    return gpstime.parse(DEFAULT_START, "UTC")


def true_orbit(scenario: Scenario) -> tuple[Ephemeris, int, int]:
    """The orbit with its attitude, and the start and end of the run."""
    truth, start_ns, end_ns = _orbit(scenario)
    if file := scenario.truth.attitude_file:
        times_ns, quaternions = read_attitudes(file, scenario.table)
        if times_ns[0] > start_ns or times_ns[-1] < end_ns - scenario.filter.period_ns:
            first, last, start, end = (
                gpstime.iso(int(one), digits=0) for one in (*times_ns[[0, -1]], start_ns, end_ns)
            )
            raise InputError(
                f"{file} has attitudes from {first} to {last} GPS, but the run is from {start} to {end}: "
                "add rows, or change orbit.start or duration"
            )
        truth.attitude = AttitudeTable(times_ns, quaternions)
    return truth, start_ns, end_ns


def _check_taken_whole(scenario: Scenario, source: str) -> None:
    if any(not burn.announced for burn in scenario.burns):
        raise InputError(f"{source} has its own burns: remove [[burns]], or mark them announced = true")
    if scenario.truth.density_file or scenario.truth.area_changes:
        raise InputError(f"{source} has its own drag: remove truth.density_file and truth.area_changes")


def _orbit(scenario: Scenario) -> tuple[Ephemeris, int, int]:
    orbit, source = scenario.orbit, None
    if orbit.file:
        source = read_orbit(orbit.file, orbit.satellite, table=scenario.table, near_ns=orbit.start)
    elif orbit.tle:
        source = parse_tle(orbit.tle if isinstance(orbit.tle, str) else "\n".join(orbit.tle), "orbit.tle")
    if isinstance(source, Ephemeris):
        _check_taken_whole(scenario, "an orbit file")
        return source, *_span_in_file(scenario, source)
    start_ns = orbit.start or _own_start_ns(scenario, source)
    end_ns = start_ns + (ns(scenario.duration) if scenario.duration else DAY)
    if not DAY < start_ns < end_ns < gpstime.parse("2169-01-01"):
        raise InputError("orbit.start must be in the years 1980 to 2168: change it")
    warn_past_tables(end_ns)
    if orbit.simulator:
        _check_taken_whole(scenario, "another simulator")
        (plugin := Plugin(orbit.simulator, orbit.options or {})).check()
        needs_attitude = scenario.receiver.antenna == "body" and not scenario.truth.attitude_file
        return (
            SimulatedOrbit(plugin, start_ns, end_ns, scenario.filter.period_ns, needs_attitude),
            start_ns,
            end_ns,
        )
    state = _start_state(orbit, source, start_ns)
    air = Air.of(scenario, start_ns, end_ns)
    truth = propagate(state, start_ns, end_ns, scenario.truth, scenario.spacecraft, scenario.burns, air)
    return truth, start_ns, end_ns
