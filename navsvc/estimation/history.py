"""The last few seconds of measurements, in time order, each with the estimate just after it.

A late or out-of-order measurement is put in its place and the filter goes back to the estimate before
it, so the result is the one that timely arrival would have given. Marks hold an estimate alone, which
keeps the way back short through an outage. Slots before `cursor` are folded into `work`. Once started,
the first slot is the oldest state that the filter can go back to.
"""

from navsvc.dynamics.vectors import load, norm
from navsvc.estimation.adaptation import rescale
from navsvc.estimation.kalman import copy, in_orbit
from navsvc.estimation.measurements import remove_velocity_latency
from navsvc.estimation.records import (
    ACCEPTED,
    DUPLICATE,
    FIX,
    FUTURE,
    MARK,
    NOT_IN_ORBIT,
    ORBIT,
    OVERLOAD,
    TOO_OLD,
    TRACKING,
    VALUE,
    R,
    V,
)
from navsvc.jit import Record, inner
from protocols.gpstime import SECOND

MARK_PERIOD_NS = 2 * SECOND
BACKLOG_CYCLES = 16
"""An epoch takes many updates. Much further behind, the steps of a cycle would not reach the present."""
# Slower than this over the ground, below this radius, is a balloon or an aircraft.
LOWEST_SPEED_MPS = 1e3
LOW_ORBIT_RADIUS_M = 1.2e7


@inner
def slot_at(nav: Record, position: int) -> Record:
    return nav.slots[nav.order[position]]


@inner
def copy_measurement(source: Record, target: Record) -> None:
    target.kind, target.time_ns, target.sent_ns = source.kind, source.time_ns, source.sent_ns
    target.fix_size, target.count = source.fix_size, source.count
    for i in range(ORBIT):
        target.fix[i], target.sigma[i] = source.fix[i], source.sigma[i]
    for i in range(source.count):
        for j in range(source.observations.shape[1]):
            target.observations[i, j] = source.observations[i, j]


@inner
def remove(nav: Record, position: int) -> None:
    freed = nav.order[position]
    nav.count -= 1
    for i in range(position, nav.count):
        nav.order[i] = nav.order[i + 1]
    nav.order[nav.count] = freed
    nav.cursor -= position < nav.cursor


@inner
def _insert(nav: Record, position: int) -> Record:
    taken = nav.order[nav.count]
    for i in range(nav.count, position, -1):
        nav.order[i] = nav.order[i - 1]
    nav.order[position] = taken
    nav.count += 1
    slot = nav.slots[taken]
    slot.pending = slot.fused = slot.noted = False
    slot.refused, slot.inflation_m, slot.inflation_mps = 0, 0.0, 0.0
    return slot


@inner
def mark(nav: Record) -> None:
    """Keep `work` as a place to go back to, if the last one is old or there is none."""
    recent = nav.cursor > 0 and nav.work.time_ns - slot_at(nav, nav.cursor - 1).after.time_ns < MARK_PERIOD_NS
    if not recent and nav.count < len(nav.order):
        slot = _insert(nav, nav.cursor)
        slot.measurement.kind, slot.measurement.time_ns = MARK, nav.work.time_ns
        copy(nav.model, nav.work, slot.after)
        nav.cursor += 1


@inner
def retire(nav: Record, before_ns: int) -> None:
    """Free what no measurement can now go back to, and keep room for a cycle's arrivals."""
    while nav.cursor > 1 and (slot_at(nav, 1).measurement.time_ns < before_ns or nav.count > nav.most_kept):
        remove(nav, 0)


@inner
def forget_past(nav: Record) -> None:
    """Drop all but the measurements still to be judged: the estimate that they led to is gone."""
    for position in range(nav.count - 1, -1, -1):
        if not slot_at(nav, position).pending:
            remove(nav, position)


@inner
def _plausible(fix: Record) -> bool:
    hovering = norm(load(fix.fix, V)) < LOWEST_SPEED_MPS and norm(load(fix.fix, R)) < LOW_ORBIT_RADIUS_M
    return in_orbit(fix.fix) and not (hovering and fix.fix_size == ORBIT)


@inner
def _same_source(one: Record, other: Record) -> bool:
    """Stations may report one instant in several messages, so those are told apart by their first value."""
    same_first = one.observations[0, VALUE] == other.observations[0, VALUE]
    return bool(one.kind == other.kind and (one.kind != TRACKING or same_first))


@inner
def admit(nav: Record, new: Record, now_ns: int) -> int:
    """Give a measurement its place in the history, or return why not."""
    if new.kind == FIX and not _plausible(new):
        return NOT_IN_ORBIT
    if new.time_ns > now_ns + nav.max_lead_ns:
        return FUTURE
    if nav.count == len(nav.order) and nav.cursor > 1:  # only the flight library's history is so short
        remove(nav, 0)
    if new.time_ns < now_ns - nav.max_age_ns or (nav.started and new.time_ns < slot_at(nav, 0).after.time_ns):
        return TOO_OLD
    position = nav.count
    while position > 0 and slot_at(nav, position - 1).measurement.time_ns > new.time_ns:
        position -= 1
    for twin in range(position - 1, -1, -1):
        slot = slot_at(nav, twin)
        if slot.measurement.time_ns < new.time_ns:
            break
        if _same_source(slot.measurement, new) and (slot.pending or slot.fused):
            return DUPLICATE
    waiting, cost = nav.count - nav.cursor, new.count * nav.model.updates_each
    is_behind = waiting >= 2 * nav.max_updates or waiting * cost >= BACKLOG_CYCLES * nav.max_updates
    if is_behind or nav.count == len(nav.order):
        return OVERLOAD
    if new.kind == FIX and new.fix_size == ORBIT and new.velocity_latency_s > 0:
        remove_velocity_latency(nav.model, new)
    if nav.started and (position < nav.cursor or new.time_ns < nav.work.time_ns):
        nav.cursor = min(nav.cursor, position)
        copy(nav.model, slot_at(nav, nav.cursor - 1).after, nav.work)
        for later in range(nav.count - 1, position - 1, -1):
            if not (slot_at(nav, later).pending or slot_at(nav, later).fused):
                remove(nav, later)
    if new.kind == FIX:
        rescale(nav, new)
    slot = _insert(nav, position)
    slot.pending = True
    copy_measurement(new, slot.measurement)
    return ACCEPTED
