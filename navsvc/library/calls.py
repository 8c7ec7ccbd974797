"""The library's functions as kernels. They check their arguments and move them to and from the navigator's
record, as navigator.py does for the service; all the work is in the kernels that the two share.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from navsvc import switching
from navsvc.dynamics.addresses import array_at, record_at
from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.series import HOURS, ORIENTATION
from navsvc.dynamics.vectors import ZERO, load, norm, store, times
from navsvc.estimation.adaptation import applied_scale
from navsvc.estimation.cycle import HAS_SOLUTION, run_cycle
from navsvc.estimation.intake import LEAST_SIGMA_MPS
from navsvc.estimation.kalman import HIGHEST_RADIUS_M, HIGHEST_SPEED_MPS, LOWEST_RADIUS_M, copy
from navsvc.estimation.range_errors import LEAST_SIGMA_M
from navsvc.estimation.records import FIX, HEIGHTS, MAX_BURNS, ORBIT, UPLOAD, R, V
from navsvc.jit import Record, inner
from navsvc.library import interface
from navsvc.library.interface import (
    BAD_ARGUMENT,
    DAMAGED,
    FULL,
    NO_SOLUTION,
    NOT_STARTED,
    OK,
    REFUSED,
    UNSUPPORTED,
)
from navsvc.library.memory import Sizes, layout, saved_layout
from navsvc.navigator import MAX_BURN_MPS2, MAX_GAP_NS
from protocols.gpstime import HOUR, LATEST_NS

SEAL = 0x6E617673766321
START, SET_EARTH, SUBMIT_FIX, STEP, GET_STATUS, GET_SOLUTION, GET_VERDICT = range(7)
GET_RECEIVER, UPLOAD_STATE, ANNOUNCE_BURN, RESET, SET_DEGREE, SAVE, RESTORE = range(
    7, len(interface.FUNCTIONS)
)
_FIX, _SOLUTION, _STATUS, _VERDICT = interface.FIX, interface.SOLUTION, interface.STATUS, interface.VERDICT
_RECEIVER, _STATE, _BURN = interface.RECEIVER, interface.STATE, interface.BURN


@inner
def _within(values: Floats, least: float, most: float) -> bool:
    """False also for NaN."""
    return bool(least <= values[0] <= most and least <= values[1] <= most and least <= values[2] <= most)


@inner
def _start(address: int, size: int, constants_at: int) -> None:
    words = array_at(address, size // 8, np.int64)
    count = array_at(constants_at, 1, np.int64)[0]
    first = array_at(constants_at + 8, 2 * count, np.int64)
    for at in range(size // 8):
        words[at] = 0
    for at in range(count):
        words[first[2 * at]] = first[2 * at + 1]


@inner
def _set_earth(own: Record, given: Record) -> int:
    table, polar = own.nav.model.table, 1.0 * own.polar_motion
    angles = abs(given.x_rad) + abs(given.y_rad) + 100 * (abs(given.x_rad_per_day) + abs(given.y_rad_per_day))
    if not (0 <= given.time_ns <= LATEST_NS and angles < 1e-4):
        return BAD_ARGUMENT
    if not (abs(given.ut1_minus_gps_s) < 1000 and abs(given.ut1_s_per_day) < 0.1):
        return BAD_ARGUMENT
    earth = table.orientation
    earth.time_ns, earth.ut1_minus_gps_s, earth.ut1_s_per_day = (
        given.time_ns,
        given.ut1_minus_gps_s,
        given.ut1_s_per_day,
    )
    earth.x_rad, earth.x_rad_per_day = polar * given.x_rad, polar * given.x_rad_per_day
    earth.y_rad, earth.y_rad_per_day = polar * given.y_rad, polar * given.y_rad_per_day
    for at in range(HOURS):
        table.hours[at] = -1
    return OK


@inner
def _arrive(own: Record, place: int, kind: int, time_ns: int, size: int) -> Record:
    new = own.nav.intake[place]
    new.kind, new.time_ns, new.fix_size, new.velocity_latency_s = kind, time_ns, size, 0.0
    own.arrivals = max(own.arrivals, place + 1)
    return new


@inner
def _place_for(own: Record, time_ns: int) -> int:
    """Where a fix goes: in a free place, or else over a repeated fix or an older one. -1 if nowhere."""
    place, least_ns, repeats = -1, time_ns, False
    for at in range(own.arrivals):
        waiting = own.nav.intake[at]
        if waiting.kind == FIX:
            repeats = repeats or waiting.time_ns == time_ns
            worth_ns = -1 if own.repeats[at] else waiting.time_ns
            if worth_ns < least_ns:
                place, least_ns = at, worth_ns
    if own.arrivals < len(own.repeats):
        place = own.arrivals
    elif repeats or place < 0:
        return -1
    own.repeats[place] = repeats
    return place


@inner
def _submit_fix(own: Record, fix: Record) -> int:
    sound = (
        0 <= fix.time_ns <= LATEST_NS
        and _within(fix.position_m, -1e12, 1e12)
        and _within(fix.position_sigma_m, 0, 1e9)
    )
    if sound and fix.has_velocity:
        sound = _within(fix.velocity_mps, -1e12, 1e12) and _within(fix.velocity_sigma_mps, 0, 1e9)
        sound = sound and 0 <= fix.velocity_latency_s <= 10
    if not sound:
        return BAD_ARGUMENT
    full, place = own.arrivals == len(own.repeats), _place_for(own, fix.time_ns)
    if place < 0:
        return FULL
    moving = fix.has_velocity != 0 and own.use_velocity
    new = _arrive(own, place, FIX, fix.time_ns, ORBIT if moving else 3)
    store(new.fix, R, load(fix.position_m, 0))
    store(new.fix, V, load(fix.velocity_mps, 0) if moving else ZERO)
    new.velocity_latency_s = fix.velocity_latency_s if moving else 0.0
    for i in range(ORBIT):
        reported = fix.position_sigma_m[i] if i < 3 else fix.velocity_sigma_mps[i - 3] if moving else 0.0
        least = LEAST_SIGMA_M if i < 3 else LEAST_SIGMA_MPS
        new.sigma[i] = (
            max(reported, least) if reported and not own.sigma_is_set[i // 3] else own.sigmas[i // 3]
        )
    own.measured_ns = max(own.measured_ns, fix.time_ns)
    return FULL if full else OK


@inner
def _step(own: Record, time_ns: int) -> int:
    if not max(own.time_ns, HOUR) < time_ns <= LATEST_NS:
        return BAD_ARGUMENT
    own.result = run_cycle(own.nav, time_ns, own.arrivals)
    if own.has_policy:
        own.news = switching.decide(own.policy, own.nav, time_ns, own.result, own.measured_ns)
    own.time_ns, own.arrivals, own.measured_ns = time_ns, 0, switching.NOT_HEARD
    return OK


@inner
def _get_status(own: Record, status: Record) -> int:
    nav = own.nav
    status.mode, status.has_solution = own.result % HAS_SOLUTION, own.result >= HAS_SOLUTION
    status.verdicts, status.steps, status.updates, status.backlog = (
        nav.report_count,
        nav.steps,
        nav.updates,
        nav.backlog,
    )
    status.gravity_degree, status.table_fills = nav.model.forces.gravity.degree, nav.model.table.fills
    return OK


@inner
def _get_solution(own: Record, solution: Record) -> int:
    if own.result < HAS_SOLUTION:
        return NO_SOLUTION
    row, solution.time_ns = own.nav.solution, own.time_ns
    store(solution.position_m, 0, load(row, R))
    store(solution.velocity_mps, 0, load(row, V))
    for i in range(len(solution.covariance)):
        solution.covariance[i] = row[ORBIT + i]
    return OK


@inner
def _get_verdict(own: Record, verdict: Record, index: int) -> int:
    if not 0 <= index < own.nav.report_count:
        return BAD_ARGUMENT
    report = own.nav.reports[index]
    verdict.time_ns, verdict.verdict, verdict.dof = report.time_ns, report.verdict, report.dof
    verdict.nis, verdict.test_ratio = report.nis, report.test_ratio
    for i in range(ORBIT):
        verdict.residuals[i] = report.residuals[i] if i < report.size else 0.0
    return OK


@inner
def _get_receiver(own: Record, receiver: Record) -> int:
    if not own.has_policy:
        return UNSUPPORTED
    receiver.on, receiver.aided = own.policy.on, own.policy.aided and own.result >= HAS_SOLUTION
    receiver.send, receiver.no_credit = (
        (own.news & switching.COMMAND) > 0,
        (own.news & switching.NO_CREDIT) > 0,
    )
    receiver.spent_wh = own.policy.account.spent_wh
    return OK


@inner
def _upload_state(own: Record, state: Record, now_ns: int) -> int:
    r, v = load(state.position_m, 0), load(state.velocity_mps, 0)
    sure = 1e-9 <= state.position_sigma_m <= 1e9 and 1e-9 <= state.velocity_sigma_mps <= 1e9
    timed = 0 <= state.time_ns <= LATEST_NS and 0 <= now_ns <= LATEST_NS
    if not (sure and timed and LOWEST_RADIUS_M < norm(r) < HIGHEST_RADIUS_M and norm(v) < HIGHEST_SPEED_MPS):
        return BAD_ARGUMENT
    if not 0 <= now_ns - state.time_ns < MAX_GAP_NS:
        return REFUSED
    if own.arrivals == len(own.nav.intake):
        return FULL
    new = _arrive(own, own.arrivals, UPLOAD, state.time_ns, ORBIT)
    store(new.fix, R, r)
    store(new.fix, V, v)
    new.sigma[R], new.sigma[V], own.policy.begun = state.position_sigma_m, state.velocity_sigma_mps, False
    return OK


@inner
def _copy_burn(source: Record, target: Record) -> None:
    target.start_ns, target.end_ns, target.noise = source.start_ns, source.end_ns, source.noise
    store(target.push, 0, load(source.push, 0))


@inner
def _announce_burn(own: Record, burn: Record) -> int:
    nav, model, size = own.nav, own.nav.model, norm(load(burn.delta_v_mps, 0))
    sound = (
        0 <= burn.time_ns <= LATEST_NS and 1e-3 <= burn.duration_s <= 4e7 and 0 <= burn.delta_v_error <= 10
    )
    if not (sound and size <= MAX_BURN_MPS2 * burn.duration_s):
        return BAD_ARGUMENT
    if nav.started and burn.time_ns < own.time_ns:
        return REFUSED
    end_ns, kept = burn.time_ns + math.floor(burn.duration_s * 1e9 + 0.5), 0
    past_ns = (min(own.time_ns, nav.work.time_ns) if nav.started else own.time_ns) - HOUR
    for at in range(model.burn_count):
        old = model.burns[at]
        if old.end_ns > past_ns and not (old.start_ns == burn.time_ns and old.end_ns == end_ns):
            _copy_burn(old, model.burns[kept])
            kept += 1
    model.burn_count = kept
    if kept == MAX_BURNS:
        return FULL
    new, model.burn_count, own.policy.begun = model.burns[kept], kept + 1, False
    new.start_ns, new.end_ns, new.noise = (
        burn.time_ns,
        end_ns,
        (burn.delta_v_error * size) ** 2 / burn.duration_s,
    )
    store(new.push, 0, times(1 / burn.duration_s, load(burn.delta_v_mps, 0)))
    return OK


@inner
def _set_degree(own: Record, degree: int) -> int:
    for at in range(own.degree_count):
        if own.degrees[at] == degree:
            noise = array_at(own.constants_at + own.noises_offset + 8 * HEIGHTS * at, HEIGHTS, np.float64)
            for i in range(HEIGHTS):
                own.nav.model.omitted_noise[i] = noise[i]
            own.nav.model.forces.gravity.degree, own.nav.shedding = degree, at > 0
            return OK
    return BAD_ARGUMENT


@inner
def _crc(address: int, size: int) -> int:
    """CRC-32, as zlib has it, of all but the first word."""
    data, crc = array_at(address, size, np.uint8), 0xFFFFFFFF
    for at in range(8, size):
        crc ^= data[at]
        for _ in range(8):
            crc = (crc >> 1) ^ (0xEDB88320 * (crc & 1))
    return crc ^ 0xFFFFFFFF


@inner
def _save(own: Record, saved: Record) -> None:
    nav, account = own.nav, own.policy.account
    copy(nav.model, nav.work, saved.estimate)
    saved.identity, saved.support, saved.burn_count = own.identity, nav.support, nav.model.burn_count
    saved.noise_ratio[0], saved.noise_ratio[1] = nav.noise_ratio[0], nav.noise_ratio[1]
    saved.start_ns, saved.spent_wh, saved.on, saved.last_ns = (
        account.start_ns,
        account.spent_wh,
        own.policy.on,
        own.time_ns,
    )
    for at in range(nav.model.burn_count):
        _copy_burn(nav.model.burns[at], saved.burns[at])


@inner
def _restore(own: Record, saved: Record, now_ns: int) -> int:
    nav, base = own.nav, own.nav.slots[0]
    if saved.identity != own.identity or not 0 <= saved.burn_count <= MAX_BURNS:
        return DAMAGED
    if own.time_ns >= 0 or not (
        0 <= now_ns <= LATEST_NS and 0 <= now_ns - saved.estimate.time_ns < MAX_GAP_NS
    ):
        return REFUSED
    copy(nav.model, saved.estimate, nav.work)
    copy(nav.model, saved.estimate, base.after)
    base.measurement.time_ns, nav.support, nav.model.burn_count = (
        nav.work.time_ns,
        saved.support,
        saved.burn_count,
    )
    nav.noise_ratio[0], nav.noise_ratio[1] = saved.noise_ratio[0], saved.noise_ratio[1]
    nav.known_noise_ratio = max(applied_scale(nav, 0), applied_scale(nav, 1))
    nav.count, nav.cursor, nav.started = 1, 1, True
    for at in range(saved.burn_count):
        _copy_burn(saved.burns[at], nav.model.burns[at])
    if own.has_policy:
        switching.resume(own.policy, saved.start_ns, saved.spent_wh, saved.on != 0, saved.last_ns, now_ns)
    return OK


@inner
def _exchange(own: Record, function: int, address: int, more: int) -> int:
    """The functions that take one of the interface's structures."""
    if function == SET_EARTH:
        return _set_earth(own, record_at(address, ORIENTATION))
    if function == SUBMIT_FIX:
        return _submit_fix(own, record_at(address, _FIX))
    if function == GET_STATUS:
        return _get_status(own, record_at(address, _STATUS))
    if function == GET_SOLUTION:
        return _get_solution(own, record_at(address, _SOLUTION))
    if function == GET_VERDICT:
        return _get_verdict(own, record_at(address, _VERDICT), more)
    if function == GET_RECEIVER:
        return _get_receiver(own, record_at(address, _RECEIVER))
    if function == UPLOAD_STATE:
        return _upload_state(own, record_at(address, _STATE), more)
    return _announce_burn(own, record_at(address, _BURN))


def entry_for(sizes: Sizes) -> Callable[..., Any]:
    """The one function behind all of the interface's, which give their number and arguments as integers."""
    memory, saved = layout(sizes), saved_layout(sizes)
    memory_bytes, saved_bytes = memory.itemsize, saved.itemsize

    def entry(function: int, address: int, first: int, second: int, third: int, constants_at: int) -> int:
        if not address or address % 8:
            return BAD_ARGUMENT
        own = record_at(address, memory)
        if function == START:
            if 0 <= first < memory_bytes:
                return BAD_ARGUMENT
            _start(address, memory_bytes, constants_at)
            own.seal, own.constants_at = SEAL ^ address, constants_at
            own.nav.model.forces.gravity.terms_at = constants_at + own.terms_offset
            return OK
        if own.seal != SEAL ^ address:
            return NOT_STARTED
        if function == STEP:
            return _step(own, first)
        if function == SET_DEGREE:
            return _set_degree(own, first)
        if function == RESET:
            own.nav.reset = True
            return OK
        if not first or first % 8:
            return BAD_ARGUMENT
        if function < SAVE:
            return _exchange(own, function, first, second)
        if 0 <= second < saved_bytes:
            return BAD_ARGUMENT
        given = record_at(first, saved)
        if function == RESTORE:
            return _restore(own, given, third) if given.crc == _crc(first, saved_bytes) else DAMAGED
        if not own.nav.started:
            return NO_SOLUTION
        words = array_at(first, saved_bytes // 8, np.int64)
        for at in range(len(words)):
            words[at] = 0
        _save(own, given)
        given.crc = _crc(first, saved_bytes)
        return OK

    return entry
