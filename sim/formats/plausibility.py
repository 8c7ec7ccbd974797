"""Checks states against the laws of motion, which tell their units and whether their frame turns.

Some states are flown to later ones, under each reading of the file that people are known to confuse.
The stated reading stands unless another fits far better. Medians keep outliers from having a say.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import structlog

from navsvc.dynamics.arrays import Floats, Times, lengths
from protocols.constants import EARTH_MU_M3PS2, EARTH_RATE_RADPS, EARTH_SPIN_RADPS
from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.receivers.geometry import free_fall
from sim.scenario.table import Frame

MIN_RADIUS_M = 6.3e6
MAX_RADIUS_M = 6e8
FITTING_MPS = 5.0
"""A reading that misses by less than this is not questioned."""
_BASELINE_NS = 60 * SECOND
_SAMPLES = 31
_VELOCITY_FACTORS = (1.0, 10.0, 1e3, 0.1, 0.01, 1e-3, 1e4)

log = structlog.get_logger()


@dataclass(frozen=True)
class Reading:
    states: Floats
    frame: Frame
    fits: bool
    """False if no reading makes the states an orbit."""


def fly(states: Floats, seconds: Floats, turning: bool = True) -> Floats:
    """Each state some seconds later under two-body gravity and J2, by RK4."""
    rate = EARTH_RATE_RADPS * turning

    def change(state: Floats) -> Floats:
        return np.array([*state[3:], *free_fall(state, np.maximum(lengths(state[:3].T), 1e6), rate)])

    steps = int(np.clip(np.max(seconds * angular_rate(states), initial=0) / 0.03, 0, 30)) + 1
    state, h = states.T.copy(), seconds / steps
    for _ in range(steps):
        a = change(state)
        b = change(state + h / 2 * a)
        c = change(state + h / 2 * b)
        state += h / 6 * (a + 2 * b + 2 * c + change(state + h * c))
    return state.T


def angular_rate(states: Floats) -> Floats:
    """Of a circular orbit through each position, in rad/s; at least that of the Earth."""
    radius = np.maximum(lengths(states[:, :3]), MIN_RADIUS_M)
    rate: Floats = np.maximum(np.sqrt(EARTH_MU_M3PS2 / radius**3), EARTH_RATE_RADPS)
    return rate


def position_factor(positions: Floats, source: str, stated: bool) -> float:
    """What makes metres of the positions: the distances of Earth orbits span less than a factor of 100."""
    radius = float(np.median(lengths(positions)))
    for factor in (1.0, 1e3, 0.01, 1e-3):
        if MIN_RADIUS_M <= radius * factor <= MAX_RADIUS_M and (factor != 0.01 or not stated):
            if stated and factor != 1:
                log.warning(f"{source}: the positions are not in the stated unit; multiplied by {factor:g}")
            return factor
    raise InputError(
        f"{source}: positions about {radius:.4g} from the centre are not those of an Earth orbit in m or km; "
        "check that they are Cartesian x, y and z"
    )


def reconcile(times_ns: Times, states: Floats, frame: Frame, source: str, stated: bool = True) -> Reading:
    """Correct the velocities' unit and the frame, or refuse. Times are sorted and positions in metres.

    Velocities may be NaN. `stated` is whether their unit came from the file, so that a change is news.
    """
    turning = frame == "ITRF"
    moving = np.isfinite(states).all(axis=1) if states.shape[1] == 6 else np.zeros(len(states), dtype=bool)
    misses = _velocity_misses(times_ns[moving], states[moving]) or _position_misses(times_ns, states[:, :3])
    if not misses:
        return Reading(states, frame, True)
    as_stated = turning, 1.0, 0
    best = min(misses, key=misses.__getitem__)
    if misses[as_stated] < max(FITTING_MPS, 4 * misses[best]):
        return Reading(states, frame, misses[as_stated] < 4 * FITTING_MPS)
    if misses[best] > 20 * FITTING_MPS:
        return Reading(states, frame, False)
    turns, factor, spin = best
    if turning and not turns:
        raise InputError(
            f"{source}: the states move as in an inertial frame, not an Earth-fixed one; correct the file's "
            "frame, or for a table name it with --set table.frame=GCRF (or EME2000, TEME, TOD, MOD)"
        )
    if turns and not turning:
        log.warning(f"{source}: the states are labelled {frame} but move as Earth-fixed ones; read as ITRF")
    if factor != 1 and stated:
        log.warning(f"{source}: the velocities are not in the stated unit; multiplied by {factor:g}")
    if spin:
        log.warning(
            f"{source}: velocities and positions differ by the Earth's rotation; the velocities are corrected"
        )
    corrected = _altered(states, factor, spin) if states.shape[1] == 6 else states
    return Reading(corrected, "ITRF" if turns else frame, True)


def _altered(states: Floats, factor: float, spin: int) -> Floats:
    return np.hstack(
        [states[:, :3], states[:, 3:] * factor + spin * np.cross(EARTH_SPIN_RADPS, states[:, :3])]
    )


def _chains(times_ns: Times, states: Floats, links: int, max_angle: float) -> list[Times]:
    """Indices of a sample of states, of those about a minute later, and so on."""
    if len(times_ns) <= links:
        return []
    baseline_ns = max(min(_BASELINE_NS, int(times_ns[-1] - times_ns[0]) // (2 * links)), 1)
    chain = [np.unique(np.linspace(0, len(times_ns) - 1, 20 * _SAMPLES).astype(np.int64))]
    for _ in range(links):
        later = times_ns.searchsorted(times_ns[chain[-1]] + baseline_ns)
        inside = later < len(times_ns)
        chain = [indices[inside] for indices in (*chain, later)]
        angle = (times_ns[chain[-1]] - times_ns[chain[-2]]) / SECOND * angular_rate(states[chain[-2]])
        chain = [indices[angle < max_angle] for indices in chain]
    return [indices[:: len(indices) // _SAMPLES + 1] for indices in chain if len(indices)]


def _velocity_misses(times_ns: Times, states: Floats) -> dict[tuple[bool, float, int], float]:
    """By reading (does the frame turn, the velocities' factor, the spin they lack), the miss in m/s."""
    chain = _chains(times_ns, states, 1, 2.5)
    if not chain:
        return {}
    seconds = (times_ns[chain[1]] - times_ns[chain[0]]) / SECOND
    misses = {}
    for turns in (True, False):
        readings = list(product(_VELOCITY_FACTORS, (0, -1 if turns else 1)))
        start, end = (np.vstack([_altered(states[at], *reading) for reading in readings]) for at in chain)
        spans = np.tile(seconds, len(readings))
        miss = fly(start, spans, turns) - end
        scores = (lengths(miss[:, :3]) / spans + lengths(miss[:, 3:])).reshape(len(readings), -1)
        for (factor, spin), score in zip(readings, np.median(scores, axis=1), strict=True):
            misses[turns, factor, spin] = float(score)
    return misses


def _position_misses(times_ns: Times, positions: Floats) -> dict[tuple[bool, float, int], float]:
    """As `_velocity_misses`, aiming from one position through a second and comparing with a third."""
    chain = _chains(times_ns, positions, 2, 0.7)
    if not chain:
        return {}
    first, second, third = (positions[at] for at in chain)
    near_s, far_s = ((times_ns[at] - times_ns[chain[0]]) / SECOND for at in chain[1:])
    misses = {}
    for turns in (True, False):
        start = np.hstack([first, (second - first) / near_s[:, None]])
        for _ in range(6):
            start[:, 3:] += (second - fly(start, near_s, turns)[:, :3]) / near_s[:, None]
        misses[turns, 1.0, 0] = float(np.median(lengths(fly(start, far_s, turns)[:, :3] - third) / far_s))
    return misses
