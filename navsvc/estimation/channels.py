"""Channels: what the filter keeps about each GPS satellite while it is in view.

A channel has a state for the correlated error of its code, in units of that error's sigma. With phase it
has a second for the float ambiguity, in metres, which takes in the satellite's orbit and clock errors too.
Those errors move code and phase alike, so one random walk, the satellite's *wander*, drives both states.
"""

import math

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.lanes import WIDTH, add_scaled, set_scaled, spread, store_lanes
from navsvc.dynamics.vectors import Vec, cross, dot, load, norm, plus, times
from navsvc.estimation.records import (
    BANDS,
    CHANNEL_ROWS,
    CORRELATED,
    ISSUE,
    LOCKED,
    LOST_LOCK,
    MAX_CHANNELS,
    OF_BANDS,
    OF_ISSUE,
    OWNER,
    PHASE_NOISE,
    PRIOR,
    PRN,
    SATELLITES,
    SEEN_S,
    SOURCE_POSITION,
    SUSPECT,
    UNIT_M,
    WANDER,
    WANDERS,
    R,
    V,
)
from navsvc.jit import Record, inner, inner_with
from protocols.constants import EARTH_SPIN_RADPS

SUSPECT_SIGMAS = 3.5
PATCHINESS = 0.3
PHASE_CLOCK_NOISE_M2PS = 1.0
"""In some receivers the clock of the phases drifts from that of the codes, which moves every ambiguity."""
LEAST_KNOWN = 0.01
SUSPECT_SIGMA_M = 30.0
SUSPECT_FOR_S = 300.0
"""A satellite that has been away for this long is trusted again."""


@inner_with("channels")
def copy_channels(source: Record, target: Record) -> None:
    for row in range(CHANNEL_ROWS):
        set_scaled(target.channels[row], 1.0, source.channels[row], MAX_CHANNELS)
    set_scaled(target.learnt, 1.0, source.learnt, len(source.learnt))


@inner_with("channels")
def clear_channels(estimate: Record) -> None:
    for k in range(MAX_CHANNELS):
        estimate.channels[OWNER, k] = estimate.channels[WANDER, k] = 0.0
    for at in range(0, len(estimate.learnt), WIDTH):
        store_lanes(estimate.learnt, at, spread(0.0))


@inner_with("channels")
def release_channels(estimate: Record) -> None:
    """When the orbit has proved wrong, their states and wanders have absorbed some of its error."""
    for k in range(MAX_CHANNELS):
        estimate.channels[OWNER, k] = 0.0
    for at in range(WANDERS, WANDERS + SATELLITES):
        estimate.learnt[at] = min(estimate.learnt[at], 0.0)


@inner
def channel_of(model: Record, estimate: Record, row: Floats) -> int:
    """The channel of a range's satellite, or -1. An owner is a PRN plus one."""
    for k in range(model.ranging.channels):
        if estimate.channels[OWNER, k] == row[PRN] + 1:
            return k
    return -1


@inner
def restart(model: Record, p: Floats, at: int, variance: float) -> None:
    """Give a state a new variance and no correlations. The smoother reads the bit that this sets."""
    for i in range(model.size):
        p[i, at] = p[at, i] = 0.0
    p[at, at] = variance
    model.ranging.restarted |= 1 << at


@inner
def restart_code(model: Record, estimate: Record, k: int, sigma_m: float) -> None:
    at = model.ranging.channel_at + k
    estimate.x[at], estimate.channels[UNIT_M, k], estimate.channels[PRIOR, k] = 0.0, sigma_m, 1.0
    restart(model, estimate.p, at, 1.0)


@inner
def is_suspect(estimate: Record, k: int) -> bool:
    return bool(estimate.channels[SUSPECT, k])


@inner
def screen(model: Record, estimate: Record) -> None:
    """Find a code whose bias is far beyond its sigma, and take back what that did to the estimate.

    Receivers do lock on a false peak for a whole pass, and a weak signal's code then passes the gate.
    This is Baarda's w-test: a state's estimate has the variance that the measurements took off its PRIOR.
    """
    ranging, x, p, worst, largest = model.ranging, estimate.x, estimate.p, -1, SUSPECT_SIGMAS**2
    for k in range(ranging.channels):
        at, prior = ranging.channel_at + k, estimate.channels[PRIOR, k]
        known = max(prior - p[at, at], LEAST_KNOWN * prior)
        if estimate.channels[OWNER, k] and not is_suspect(estimate, k) and x[at] ** 2 > largest * known:
            worst, largest = k, x[at] ** 2 / known
    if worst < 0:
        return
    # The prior was a measurement of zero. An update with the opposite variance undoes it.
    at, row = ranging.channel_at + worst, model.scratch_vector
    known = x[at] ** 2 / largest
    set_scaled(row, 1.0, p[at], model.size)
    add_scaled(x, x[at] / known, row, model.size)
    for i in range(model.size):
        add_scaled(p[i], row[i] / known, row, model.size)
    restart_code(model, estimate, worst, max(SUSPECT_SIGMA_M, estimate.channels[UNIT_M, worst]))
    estimate.channels[SUSPECT, worst] = 1.0


@inner
def _add_common(model: Record, estimate: Record, k: int, variance: float) -> None:
    """Add the variance of an error that code and phase share."""
    p, code, unit_m = estimate.p, model.ranging.channel_at + k, estimate.channels[UNIT_M, k]
    p[code, code] += variance / unit_m**2
    estimate.channels[PRIOR, k] += variance / unit_m**2
    if model.ranging.ambiguity_at:
        phase = model.ranging.ambiguity_at + k
        p[phase, phase] += variance
        p[code, phase] = p[phase, code] = p[code, phase] + variance / unit_m


@inner
def _thickening_m(model: Record, estimate: Record) -> float:
    """Of the ionosphere, as far as it is believed: without a limit, it would explain away a hidden burn."""
    return float(min(estimate.x[model.ranging.ionosphere_at], model.ranging.most_thickening_m))


@inner_with("ranging")
def add_ranging_noise(model: Record, estimate: Record, dt: float, omitted: float) -> None:
    """The channels' wander; and less noise along the track, of the density `omitted` that gravity adds.

    Gravity that the model lacks does no lasting work on the orbit, so along the track it averages out.
    """
    ranging, p, span = model.ranging, estimate.p, abs(dt)
    at = ranging.ionosphere_at
    if at:  # a thick ionosphere changes faster
        p[at, at] += (1 - model.decay[at] ** 2) * max(_thickening_m(model, estimate), 0.0) ** 2
    for k in range(ranging.channels):
        if estimate.channels[OWNER, k]:
            estimate.channels[PRIOR, k] += (1 - estimate.channels[PRIOR, k]) * (
                1 - model.decay[ranging.channel_at + k] ** 2
            )
            _add_common(model, estimate, k, span * estimate.channels[WANDER, k])
            if ranging.ambiguity_at and estimate.channels[OF_BANDS, k] == 1:
                p[ranging.ambiguity_at + k, ranging.ambiguity_at + k] += span * ranging.graphic_wander
    for k in range(ranging.channels if ranging.ambiguity_at else 0):
        for j in range(ranging.channels):
            p[ranging.ambiguity_at + k, ranging.ambiguity_at + j] += span * PHASE_CLOCK_NOISE_M2PS
    v = plus(
        load(estimate.x, V),
        0.0 if model.forces.inertial else 1.0,
        cross(EARTH_SPIN_RADPS, load(estimate.x, R)),
    )
    along = times(1 / norm(v), v)
    for i in range(3):
        for j in range(3):
            relief = span * omitted * ranging.along_track_relief * along[i] * along[j]
            p[i, j] -= relief * dt * dt / 3
            p[i, V + j] = p[V + j, i] = p[i, V + j] - relief * dt / 2
            p[V + i, V + j] -= relief


@inner
def _free_channel(model: Record, estimate: Record, taken: int) -> int:
    """Of those that this epoch does not use, the one longest idle; or -1."""
    best, best_s = -1, math.inf
    for k in range(model.ranging.channels):
        seen_s = estimate.channels[SEEN_S, k] if estimate.channels[OWNER, k] else 0.0
        if not taken >> k & 1 and seen_s < best_s:
            best, best_s = k, seen_s
    return best


@inner
def are_released(model: Record, estimate: Record) -> bool:
    owners = 0.0
    for k in range(model.ranging.channels):
        owners += estimate.channels[OWNER, k]
    return bool(model.ranging.channels and not owners)


@inner
def slant(sin_elevation: float) -> float:
    """Lear's ratio of the ionosphere's delay to that at the zenith."""
    sine = max(sin_elevation, 0.0)
    return 2.037 / (sine + math.sqrt(sine**2 + 0.076))


@inner
def _correlated_m(model: Record, estimate: Record, row: Floats, r: Vec) -> float:
    """The ionosphere is patchy in proportion to its delay."""
    at, line, patches_m = model.ranging.ionosphere_at, plus(load(row, SOURCE_POSITION), -1.0, r), 0.0
    if at and row[BANDS] == 1:
        zenith_m = model.ranging.ionosphere_m + _thickening_m(model, estimate)
        patches_m = PATCHINESS * zenith_m * slant(dot(line, r) / (norm(line) * norm(r)))
    return math.sqrt(row[CORRELATED] ** 2 + patches_m**2)


@inner
def assign_channels(model: Record, estimate: Record, epoch: Record, r: Vec) -> None:
    """Hand the channels of satellites that have set to those that have risen, and note breaks of lock."""
    ranging, table, now_s, taken = model.ranging, estimate.channels, epoch.time_ns * 1e-9, 0
    for i in range(epoch.count):
        k = channel_of(model, estimate, epoch.observations[i])
        taken |= 1 << k if k >= 0 else 0
    for i in range(epoch.count):
        row = epoch.observations[i]
        k = channel_of(model, estimate, row)
        is_new = k < 0
        if is_new:
            k = _free_channel(model, estimate, taken)
            if k < 0:
                continue
        correlated_m = _correlated_m(model, estimate, row, r)
        taken, away_s = taken | 1 << k, now_s - table[SEEN_S, k]
        if is_new or table[OF_BANDS, k] != row[BANDS] or (is_suspect(estimate, k) and away_s > SUSPECT_FOR_S):
            for column in range(CHANNEL_ROWS):
                table[column, k] = 0.0
            table[OWNER, k], table[OF_BANDS, k], table[OF_ISSUE, k] = row[PRN] + 1, row[BANDS], row[ISSUE]
            restart_code(model, estimate, k, correlated_m)
        if table[OF_ISSUE, k] != row[ISSUE]:
            _add_common(model, estimate, k, ranging.jump_m**2)
        if row[LOST_LOCK] or not row[PHASE_NOISE] or away_s > ranging.lock_gap_s:
            table[LOCKED, k] = 0.0
        if not is_suspect(estimate, k):
            table[UNIT_M, k] = correlated_m
        table[SEEN_S, k], table[OF_ISSUE, k] = now_s, row[ISSUE]
        table[WANDER, k] = ranging.wander * math.exp(estimate.learnt[WANDERS + int(row[PRN]) % SATELLITES])
