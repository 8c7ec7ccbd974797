"""Open-loop schedules: when the receiver has power, as sorted half-open windows of GPS nanoseconds."""

import math
from functools import lru_cache

import numpy as np
import structlog
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Times
from navsvc.dynamics.frames import itrf_to_gcrf, sun_gcrf
from protocols.constants import EARTH_MU_M3PS2, WGS84_RADIUS_M
from protocols.errors import InputError
from protocols.gpstime import SECOND, Span, iso, merged, ns
from sim.ephemeris import Ephemeris
from sim.formats.windows import read_windows
from sim.scenario import Scenario
from sim.scenario.experiments import experiment_windows
from sim.scenario.receiver import ReceiverSettings, ScheduleSettings
from sim.scenario.table import TableOptions

MAX_WINDOWS = 1_000_000
SHADOW_STEP_NS = 20 * SECOND
SHADOW_HALVINGS = 15
SHADOW_BLOCK = 20_000


def windows(
    schedule: ScheduleSettings,
    receiver: ReceiverSettings,
    truth: Ephemeris,
    start_ns: int,
    end_ns: int,
    table: TableOptions | None = None,
    period_ns: int = 1,
) -> list[Span]:
    """When the receiver is on in [start_ns, end_ns). In closed loop, for the experiments alone.

    `period_ns` is the filter's.
    """
    run = [(start_ns, end_ns)]
    spans = []
    if schedule.error_bound_m is None:
        file = schedule.file
        planned = read_windows(file, start_ns, table) if file else _planned(schedule, truth, start_ns, end_ns)
        spans = _common(merged(planned), run)
        if file and planned and not spans:
            first, last, start = (iso(one, "UTC", 0) for one in (planned[0][0], planned[-1][1], start_ns))
            structlog.get_logger().warning(
                f"{file} has windows from {first} to {last} UTC, and none in the run, which "
                f"starts at {start}: change orbit.start"
            )
        if schedule.sunlight_only and spans:
            spans = _common(spans, _sunlit(truth, start_ns, end_ns))
    if schedule.experiments:
        more = experiment_windows(schedule, receiver, spans, start_ns, end_ns, period_ns)
        spans = _common(merged(spans + more), run)
    return spans


def windows_of(scenario: Scenario, truth: Ephemeris, start_ns: int, end_ns: int) -> list[Span]:
    """The windows of a scenario's own schedule."""
    period_ns = scenario.filter.period_ns
    return windows(scenario.schedule, scenario.receiver, truth, start_ns, end_ns, scenario.table, period_ns)


def _common(first: list[Span], second: list[Span]) -> list[Span]:
    result, i, j = [], 0, 0
    while i < len(first) and j < len(second):
        begin, end = max(first[i][0], second[j][0]), min(first[i][1], second[j][1])
        if begin < end:
            result.append((begin, end))
        i, j = (i + 1, j) if first[i][1] == end else (i, j + 1)
    return result


def _planned(schedule: ScheduleSettings, truth: Ephemeris, start_ns: int, end_ns: int) -> list[Span]:
    if schedule.windows is not None:
        return [window.span_ns(start_ns) for window in schedule.windows]
    first_ns, spans = start_ns + ns(schedule.offset), []
    for one in schedule.startup:
        spans.append((first_ns, first_ns + ns(one.on)))
        first_ns += ns(one.on) + ns(one.off)
    return spans + _periodic(schedule, truth, start_ns, first_ns, end_ns)


def _periodic(
    schedule: ScheduleSettings, truth: Ephemeris, start_ns: int, first_ns: int, end_ns: int
) -> list[Span]:
    if schedule.off == 0:
        return [(first_ns, end_ns)]
    if schedule.on is None:
        return [] if schedule.experiments and not schedule.sunlight_only else [(start_ns, end_ns)]
    on_ns = ns(schedule.on)
    if not on_ns:
        return []
    if schedule.every_orbits is None:
        period_ns = on_ns + ns(schedule.off or 0)
    else:
        period_ns = ns(schedule.every_orbits * orbit_period_s(truth, start_ns))
    begins = range(first_ns, end_ns, period_ns)
    if len(begins) > MAX_WINDOWS:
        raise InputError(
            f"schedule: this run would have {len(begins):,} windows and the limit is {MAX_WINDOWS:,}: "
            "lengthen off or every_orbits, or shorten the run"
        )
    return [(begin, begin + on_ns) for begin in begins]


def orbit_period_s(truth: Ephemeris, start_ns: int) -> float:
    """The Keplerian period of the mean energy over the first orbit, or as much of it as the truth holds."""
    period_s = 0.0
    for _ in range(2):
        times_ns = max(start_ns, truth.start_ns) + ns(period_s / 64) * np.arange(64)
        times_ns = times_ns[truth.covers(times_ns)]
        states = itrf_to_gcrf(times_ns, truth.states(times_ns))
        radii_m, speeds_mps = np.linalg.norm(states.reshape(-1, 2, 3), axis=2).T
        inverse_axis = float(np.mean(2 / radii_m - speeds_mps**2 / EARTH_MU_M3PS2))
        if not inverse_axis > 1e-10:
            raise InputError("schedule.every_orbits: this orbit is not closed; use on and off instead")
        period_s = math.tau / math.sqrt(EARTH_MU_M3PS2 * inverse_axis**3)
    return period_s


def _lit(truth: Ephemeris, times_ns: Times) -> NDArray[np.bool_]:
    """Outside the Earth's cylindrical shadow, whose edge is the middle of the penumbra."""
    lit = np.array(truth.covers(times_ns))
    known_ns = times_ns[lit]
    if len(known_ns):
        positions, sun = itrf_to_gcrf(known_ns, truth.states(known_ns))[:, :3], sun_gcrf(known_ns)
        sunward_m = np.sum(positions * sun, axis=1) / np.linalg.norm(sun, axis=1)
        lit[lit.copy()] = (sunward_m > 0) | (np.sum(positions**2, axis=1) - sunward_m**2 > WGS84_RADIUS_M**2)
    return lit


@lru_cache(maxsize=2)
def _sunlit(truth: Ephemeris, start_ns: int, end_ns: int) -> list[Span]:
    """A planner asks for the same spans many times."""
    return sunlit(truth, start_ns, end_ns)


def sunlit(truth: Ephemeris, start_ns: int, end_ns: int) -> list[Span]:
    """The spans in sunlight, to a millisecond. An eclipse shorter than `SHADOW_STEP_NS` may be missed."""
    times_ns = np.append(np.arange(start_ns, end_ns, SHADOW_STEP_NS), end_ns - 1)
    blocks = range(0, len(times_ns), SHADOW_BLOCK)
    lit = np.concatenate([_lit(truth, times_ns[at : at + SHADOW_BLOCK]) for at in blocks])
    flips = np.flatnonzero(lit[1:] != lit[:-1])
    before, after = times_ns[flips], times_ns[flips + 1]
    for _ in range(SHADOW_HALVINGS):
        middle = before + (after - before) // 2
        same = _lit(truth, middle) == lit[flips]
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    edges = [start_ns] * int(lit[0]) + after.tolist() + [end_ns] * int(lit[-1])
    return list(zip(edges[::2], edges[1::2], strict=True))
