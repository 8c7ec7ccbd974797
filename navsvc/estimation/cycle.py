"""One cycle of the navigator: admit what arrived, fuse it in time order, predict to now, publish.

Every loop is bounded by a cap or by the size of a table. What does not fit waits for the next cycle.
"""

import math

from navsvc.dynamics.earth import earth_at
from navsvc.dynamics.vectors import load, store
from navsvc.estimation.history import admit, forget_past, mark, remove, retire, slot_at
from navsvc.estimation.kalman import advance, copy, sane
from navsvc.estimation.measurements import fixed_state, fuse_fix, fuse_observations
from navsvc.estimation.records import (
    ACCEPTED,
    COASTING,
    DEGRADED,
    FIX,
    GATED,
    INITIALISING,
    RECOVERING,
    RESET,
    STARTING,
    TOO_OLD,
    TRACKING,
    TRACKING_MODE,
    UPLOAD,
)
from navsvc.estimation.recovery import CONVINCED, WAITING, begin_fixed, challenge, clear_drift, watch_drift
from navsvc.estimation.scatter import watch_scatter
from navsvc.jit import Record, inner, kernel
from protocols.gpstime import SECOND

CHALLENGE_UPDATES = 3
CLEAR_TEST_RATIO = 4.0
SETTLING_FIXES = 10
REFUSALS_TO_DEGRADE = 3
# Ranges and sightings that give no fix cannot feed the challenger, so refusing them widens the estimate.
REFUSALS_TO_WIDEN = 5
FIXES_TO_DOUBT = 3
FORECAST_STEP_NS = 30 * SECOND
HAS_SOLUTION = 8
"""Added to the mode that a cycle returns."""


@inner
def _open_report(nav: Record, measurement: Record) -> Record:
    report = nav.reports[nav.report_count]
    report.kind, report.time_ns = measurement.kind, measurement.time_ns
    report.size = report.dof = report.refused = 0
    report.nis = report.test_ratio = 0.0
    return report


@inner
def _take_over(nav: Record) -> None:
    """Make `work` the one estimate, with no past."""
    forget_past(nav)
    while nav.count and slot_at(nav, 0).measurement.time_ns < nav.work.time_ns:
        _open_report(nav, slot_at(nav, 0).measurement).verdict = TOO_OLD
        nav.report_count += 1
        remove(nav, 0)
    nav.settling = SETTLING_FIXES if nav.started else 0
    nav.started, nav.cursor, nav.refusals, nav.challenger.fixes = True, 0, 0, 0
    clear_drift(nav)


@inner
def _lose(nav: Record) -> None:
    nav.started, nav.support, nav.refusals = False, 0, 0
    nav.losses += 1
    forget_past(nav)


@inner
def _fuse(nav: Record, slot: Record, report: Record) -> bool:
    """Try the slot's measurement on a copy of `work`, kept in the slot."""
    model, measurement = nav.model, slot.measurement
    copy(model, nav.work, slot.after)
    if measurement.kind == FIX:
        passed = fuse_fix(model, slot.after, measurement, report)
    else:
        beyond_cap = (1 << measurement.count) - (
            1 << min(measurement.count, nav.max_updates - CHALLENGE_UPDATES)
        )
        passed = fuse_observations(model, slot.after, measurement, report, slot.refused | beyond_cap)
    return (passed or not slot.fresh) and sane(slot.after)


@inner
def _keep(nav: Record, slot: Record) -> None:
    """Move past a slot, whose estimate becomes `work`."""
    for i in range(3):
        slot.after.p[i, i] += slot.widen_m**2
        slot.after.p[i + 3, i + 3] += slot.widen_mps**2
    copy(nav.model, slot.after, nav.work)
    nav.cursor += 1


@inner
def _judge(nav: Record, slot: Record, now_ns: int, step_limit: int) -> bool:
    """Decide on a new measurement. False if that must wait for the next cycle."""
    model, measurement = nav.model, slot.measurement
    report, started, model.strained = _open_report(nav, measurement), nav.started, False
    report.verdict = ACCEPTED if started and _fuse(nav, slot, report) else GATED
    if report.verdict == ACCEPTED:
        slot.refused = report.refused
        nav.support, nav.refusals, nav.challenger.fixes = nav.support + 1, 0, 0
        nav.settling = max(nav.settling - 1, 0)
        if measurement.kind == FIX:
            watch_scatter(nav, report)
        if measurement.kind != TRACKING:
            watch_drift(nav, slot, report)
    else:
        if nav.refusals == 0:
            nav.doubt_since_ns = measurement.time_ns
        if measurement.fix_size:
            clearly_off = report.test_ratio > CLEAR_TEST_RATIO
            outcome = challenge(nav, measurement, clearly_off, step_limit, nav.reports[nav.report_count + 1])
            if outcome == WAITING:
                return False
            if outcome == CONVINCED:
                report.verdict, nav.support = RESET if started else STARTING, nav.challenger.fixes
                copy(model, nav.challenger.estimate, slot.after)
        elif started and nav.refusals >= REFUSALS_TO_WIDEN and not nav.challenger.fixes:
            p = nav.work.p
            slot.widen_m = math.sqrt(p[0, 0] + p[1, 1] + p[2, 2])
            slot.widen_mps = math.sqrt(p[3, 3] + p[4, 4] + p[5, 5])
        nav.refusals += 1
    nav.heard_ns = now_ns
    nav.report_count += 1
    if slot.widen_m > 0 or (model.strained and report.verdict == ACCEPTED):
        nav.widenings, nav.settling = nav.widenings + 1, SETTLING_FIXES
    if report.verdict == GATED and not started:
        report.verdict = STARTING if measurement.fix_size else GATED
        remove(nav, 0)
        return True
    if report.verdict == GATED:
        copy(model, nav.work, slot.after)
    else:
        nav.used_ns, nav.fix_sent_ns, slot.fused = now_ns, measurement.sent_ns, True
    if report.verdict in (RESET, STARTING):
        nav.work.time_ns = measurement.time_ns
        _take_over(nav)
    slot.fresh = False
    _keep(nav, slot)
    return True


@inner
def _work_through(nav: Record, now_ns: int, step_limit: int) -> bool:
    """Fuse the history up to now. False if a cap stopped it."""
    model = nav.model
    while nav.cursor < nav.count:
        slot = slot_at(nav, nav.cursor)
        measurement = slot.measurement
        if measurement.time_ns > now_ns:
            break
        if (
            model.updates + min(max(measurement.count, 1) + CHALLENGE_UPDATES, nav.max_updates)
            > nav.max_updates
        ):
            return False
        if nav.started and not advance(model, nav.work, measurement.time_ns, step_limit):
            if sane(nav.work):
                return False
            _lose(nav)
        elif slot.fresh:
            if not _judge(nav, slot, now_ns, step_limit):
                return False
        else:
            if not (slot.fused and _fuse(nav, slot, nav.reports[nav.report_count])):
                copy(model, nav.work, slot.after)
            _keep(nav, slot)
    return True


@inner
def publish(nav: Record, estimate: Record, doubted: bool) -> None:
    """Write the Earth-fixed solution. In doubt, its covariance also spans the gap to the challenger."""
    model, square = nav.model, nav.model.square
    earth = earth_at(model.table, estimate.time_ns)
    r, v = fixed_state(model, earth, estimate.x)
    store(nav.solution, 0, r)
    store(nav.solution, 3, v)
    gap, rival = model.gain, nav.challenger.estimate
    for i in range(6):
        gap[i] = rival.x[i] - estimate.x[i] if doubted else 0.0
    for i in range(6):
        for j in range(6):
            model.h[j] = estimate.p[i, j] * (1 + 1e-12 * (i == j)) + gap[i] * gap[j] * (1 + 1e-6 * (i == j))
        r, v = fixed_state(model, earth, model.h)
        for j in range(3):
            square[j, i], square[j + 3, i] = r[j], v[j]
    at = 6
    for i in range(6):
        row = fixed_state(model, earth, square[i])
        for j in range(i + 1):
            nav.solution[at + j] = row[j // 3][j % 3]
        at += i + 1


@inner
def _mode(nav: Record, now_ns: int, doubted: bool) -> int:
    hearing = now_ns - nav.heard_ns <= nav.coast_after_ns
    if nav.shedding or doubted or (hearing and nav.refusals >= REFUSALS_TO_DEGRADE):
        return DEGRADED
    if now_ns - nav.used_ns > nav.coast_after_ns:
        return COASTING
    return RECOVERING if nav.settling else TRACKING_MODE


@kernel
def cycle(memory: Record, now_ns: int, arrivals: int) -> int:
    """Run the cycle at `now_ns` on the first `arrivals` of the intake. Returns the mode."""
    nav = memory[0]
    model, challenger = nav.model, nav.challenger
    model.steps = model.updates = nav.report_count = nav.fix_sent_ns = nav.widenings = nav.losses = 0
    if nav.started and now_ns - nav.work.time_ns > nav.max_gap_ns:
        _lose(nav)
    if nav.reset:
        _lose(nav)
        nav.reset, nav.losses, challenger.fixes = False, 0, 0
    for k in range(arrivals):
        new = nav.intake[k]
        if new.kind == UPLOAD:
            begin_fixed(
                model, nav.work, new.time_ns, load(new.fix, 0), load(new.fix, 3), new.sigma[0], new.sigma[3]
            )
            _take_over(nav)
            nav.support, nav.used_ns = 0, 0
            mark(nav)
            continue
        verdict = admit(nav, new, now_ns)
        if verdict != ACCEPTED:
            _open_report(nav, new).verdict = verdict
            nav.report_count += 1
    # A quarter of the steps is held back, so that a backlog cannot keep the solution from being published.
    caught_up = _work_through(nav, now_ns, nav.max_steps - nav.max_steps // 4)
    result, current = INITIALISING, nav.work
    if nav.started:
        if not caught_up:
            current = nav.spare
            copy(model, nav.work, current)
        in_reach = caught_up or now_ns - current.time_ns <= (nav.max_steps - model.steps) * model.max_step_ns
        reached = in_reach and advance(model, current, now_ns, nav.max_steps)
        if not sane(current):
            _lose(nav)
        elif not reached:
            result = RECOVERING
        else:
            doubted = False
            if caught_up:
                mark(nav)
                if challenger.fixes >= FIXES_TO_DOUBT:
                    doubted = advance(model, challenger.estimate, now_ns, nav.max_steps) and sane(
                        challenger.estimate
                    )
            publish(nav, current, doubted)
            result = _mode(nav, now_ns, doubted) + HAS_SOLUTION
    retire(nav, now_ns - nav.max_age_ns)
    nav.steps, nav.updates, nav.backlog = model.steps, model.updates, nav.count - nav.cursor
    return result


@kernel
def forecast(memory: Record, restart: bool, to_ns: int, variance_m2: float) -> bool:
    """Carry `nav.forecast` towards a time with the cycle's spare steps, on long steps and J2 alone.

    True, and it stops there, when the trace of its position covariance passes `variance_m2`.
    """
    nav = memory[0]
    model, ahead, p = nav.model, nav.forecast, nav.forecast.p
    if restart:
        copy(model, nav.work, ahead)
    degree, max_step_ns = model.forces.gravity.degree, model.max_step_ns
    model.forces.gravity.degree, model.max_step_ns = min(degree, 2), FORECAST_STEP_NS
    while ahead.time_ns < to_ns and p[0, 0] + p[1, 1] + p[2, 2] <= variance_m2:
        if not advance(model, ahead, ahead.time_ns + FORECAST_STEP_NS, nav.max_steps):
            break
    model.forces.gravity.degree, model.max_step_ns, nav.steps = degree, max_step_ns, model.steps
    return not (sane(ahead) and p[0, 0] + p[1, 1] + p[2, 2] <= variance_m2)
