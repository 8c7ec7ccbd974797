"""One cycle of the navigator.

1. Admit the new measurements to the history, in time order. A late one rewinds the estimate (history.py).
2. For each in turn: predict to its time, update, and keep the update if it passes the gate (`_judge`).
3. Predict to now, and publish the solution.
4. Note what history no measurement can go back to. The next cycle frees it, after a smoother has seen it.

Every loop is bounded by a cap or by the size of a table. What does not fit waits for the next cycle.
"""

import math

from navsvc.dynamics.vectors import load, store
from navsvc.estimation.activity import adapt_activity
from navsvc.estimation.adaptation import adapt_noise
from navsvc.estimation.channels import release_channels
from navsvc.estimation.history import admit, forget_past, mark, remove, retire, slot_at
from navsvc.estimation.kalman import advance, copy, sane, trace
from navsvc.estimation.measurements import fixed_state, frame_at, fuse_fix
from navsvc.estimation.ranges import fuse_observations
from navsvc.estimation.records import (
    ACCEPTED,
    COASTING,
    DEGRADED,
    FIX,
    GATED,
    INITIALISING,
    ORBIT,
    RECOVERING,
    RESET,
    STARTING,
    TOO_OLD,
    TRACKING,
    TRACKING_MODE,
    UPLOAD,
    R,
    V,
)
from navsvc.estimation.recovery import (
    CONVINCED,
    WAITING,
    check_innovation_bias,
    clear_innovation_means,
    feed_candidate,
)
from navsvc.estimation.shooting import begin_fixed
from navsvc.jit import Record, inner, kernel
from protocols.gpstime import SECOND

CANDIDATE_UPDATES = 3
CLEAR_TEST_RATIO = 4.0
SETTLING_FIXES = 10
REFUSALS_TO_DEGRADE = 3
# Ranges and sightings that give no fix cannot feed the candidate, so refusing them inflates the covariance.
REFUSALS_TO_INFLATE = 5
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
    nav.started, nav.cursor, nav.refusals, nav.candidate.fixes = True, 0, 0, 0
    clear_innovation_means(nav)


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
        within_cap = min(measurement.count, nav.max_updates - CANDIDATE_UPDATES)
        beyond_cap = (1 << measurement.count) - (1 << within_cap)
        passed = fuse_observations(model, slot.after, measurement, report, slot.refused | beyond_cap)
    adapt_activity(model, nav.work, slot.after)
    return (passed or not slot.pending) and sane(slot.after)


@inner
def _keep(nav: Record, slot: Record) -> None:
    """Move past a slot, whose estimate becomes `work`."""
    for i in range(3):
        slot.after.p[i, i] += slot.inflation_m**2
        slot.after.p[V + i, V + i] += slot.inflation_mps**2
    if slot.inflation_m > 0:
        release_channels(slot.after)
    copy(nav.model, slot.after, nav.work)
    nav.cursor += 1


@inner
def _accept(nav: Record, slot: Record, report: Record) -> None:
    slot.refused = report.refused
    nav.support, nav.refusals, nav.candidate.fixes = nav.support + 1, 0, 0
    nav.settling = max(nav.settling - 1, 0)
    if report.kind == FIX:
        adapt_noise(nav, report)
    if report.kind != TRACKING:
        check_innovation_bias(nav, slot, report)


@inner
def _refuse(nav: Record, slot: Record, report: Record, step_limit: int) -> bool:
    """Count a refusal, and see whether the estimate is what is wrong. False if the candidate must wait."""
    measurement = slot.measurement
    if nav.refusals == 0:
        nav.doubt_since_ns = measurement.time_ns
    if measurement.fix_size:
        clearly_off = report.test_ratio > CLEAR_TEST_RATIO
        outcome = feed_candidate(nav, measurement, clearly_off, step_limit, nav.reports[nav.report_count + 1])
        if outcome == WAITING:
            return False
        if outcome == CONVINCED:
            report.verdict, nav.support = RESET if nav.started else STARTING, nav.candidate.fixes
            copy(nav.model, nav.candidate.estimate, slot.after)
    elif nav.started and nav.refusals >= REFUSALS_TO_INFLATE and not nav.candidate.fixes:
        slot.inflation_m, slot.inflation_mps = (
            math.sqrt(trace(nav.work.p, R)),
            math.sqrt(trace(nav.work.p, V)),
        )
    nav.refusals += 1
    return True


@inner
def _judge(nav: Record, slot: Record, now_ns: int, step_limit: int) -> bool:
    """Decide on a new measurement. It has one of six outcomes.

    With an estimate:
      1. ACCEPTED: it passes the gate, and its update is kept.
      2. GATED: it fails, and the estimate stays. It goes to the candidate filter (recovery.py).
      3. RESET: it fails, but convinces the candidate, which replaces the estimate.
    Without one:
      4. STARTING: it convinces the candidate, which becomes the first estimate.
      5. It leaves the history: STARTING if it fed the candidate, GATED if it holds no position to feed.
    Either way:
      6. No verdict yet, and False is returned: the candidate needs the steps of a later cycle to reach it.
    """
    model, measurement = nav.model, slot.measurement
    report, model.inflated = _open_report(nav, measurement), False
    report.verdict = ACCEPTED if nav.started and _fuse(nav, slot, report) else GATED
    if report.verdict == ACCEPTED:
        _accept(nav, slot, report)
    elif not _refuse(nav, slot, report, step_limit):
        return False
    nav.heard_ns = now_ns
    nav.report_count += 1
    if slot.inflation_m > 0 or (model.inflated and report.verdict == ACCEPTED):
        nav.inflations, nav.settling = nav.inflations + 1, SETTLING_FIXES
    if report.verdict == GATED and not nav.started:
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
    slot.pending = False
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
        needed = min(max(measurement.count * model.updates_each, 1) + CANDIDATE_UPDATES, nav.max_updates)
        if model.updates + needed > nav.max_updates:
            return False
        if nav.started and not advance(model, nav.work, measurement.time_ns, step_limit):
            if sane(nav.work):
                return False
            _lose(nav)
        elif slot.pending:
            if not _judge(nav, slot, now_ns, step_limit):
                return False
        else:
            if not (slot.fused and _fuse(nav, slot, nav.reports[nav.report_count])):
                copy(model, nav.work, slot.after)
            _keep(nav, slot)
    return True


@inner
def publish(nav: Record, estimate: Record, doubted: bool) -> None:
    """Write the Earth-fixed solution. In doubt, its covariance also spans the gap to the candidate."""
    model, vector, matrix = nav.model, nav.model.scratch_vector, nav.model.scratch_matrix
    earth = frame_at(model, estimate.time_ns)
    r, v = fixed_state(model, earth, estimate.x)
    store(nav.solution, R, r)
    store(nav.solution, V, v)
    gap, rival = nav.disagreement, nav.candidate.estimate
    for i in range(ORBIT):
        gap[i] = rival.x[i] - estimate.x[i] if doubted else 0.0
    # T P T', where T turns a state into the Earth-fixed frame: first on each column, then on each row.
    for i in range(ORBIT):
        for j in range(ORBIT):
            vector[j] = estimate.p[i, j] * (1 + 1e-12 * (i == j)) + gap[i] * gap[j] * (1 + 1e-6 * (i == j))
        r, v = fixed_state(model, earth, vector)
        for j in range(3):
            matrix[j, i], matrix[V + j, i] = r[j], v[j]
    at = ORBIT
    for i in range(ORBIT):
        row = fixed_state(model, earth, matrix[i])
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


@inner
def _solve(nav: Record, now_ns: int, caught_up: bool) -> int:
    """Predict to now and publish, if the steps left reach that far. With a backlog, on a copy."""
    model, current, rival = nav.model, nav.work, nav.candidate.estimate
    if not caught_up:
        current = nav.spare
        copy(model, nav.work, current)
    in_reach = caught_up or now_ns - current.time_ns <= (nav.max_steps - model.steps) * model.max_step_ns
    reached = in_reach and advance(model, current, now_ns, nav.max_steps)
    if not sane(current):
        _lose(nav)
        return INITIALISING
    if not reached:
        return RECOVERING
    if caught_up:
        mark(nav)
    contested = caught_up and nav.candidate.fixes >= FIXES_TO_DOUBT
    doubted = contested and advance(model, rival, now_ns, nav.max_steps) and sane(rival)
    publish(nav, current, doubted)
    return _mode(nav, now_ns, doubted) + HAS_SOLUTION


@inner
def run_cycle(nav: Record, now_ns: int, arrivals: int) -> int:
    """Run the cycle at `now_ns` on the first `arrivals` of the intake. Returns the mode."""
    model = nav.model
    model.steps = model.updates = nav.report_count = nav.fix_sent_ns = nav.inflations = nav.losses = 0
    retire(nav, nav.needless_ns)
    if nav.started and now_ns - nav.work.time_ns > nav.max_gap_ns:
        _lose(nav)
    if nav.reset:
        _lose(nav)
        nav.reset, nav.losses, nav.candidate.fixes = False, 0, 0
    for k in range(arrivals):  # 1.
        new = nav.intake[k]
        if new.kind == UPLOAD:
            r, v = load(new.fix, R), load(new.fix, V)
            begin_fixed(model, nav.work, new.time_ns, r, v, new.sigma[R], new.sigma[V])
            _take_over(nav)
            nav.support, nav.used_ns = 0, 0
            mark(nav)
            continue
        verdict = admit(nav, new, now_ns)
        if verdict != ACCEPTED:
            _open_report(nav, new).verdict = verdict
            nav.report_count += 1
    # 2. A quarter of the steps is held back, so that a backlog cannot keep a solution from being published.
    caught_up = _work_through(nav, now_ns, nav.max_steps - nav.max_steps // 4)
    result = _solve(nav, now_ns, caught_up) if nav.started else INITIALISING  # 3.
    nav.needless_ns = now_ns - nav.max_age_ns  # 4.
    nav.steps, nav.updates, nav.backlog = model.steps, model.updates, nav.count - nav.cursor
    return result


@inner
def look_ahead(nav: Record, restart: bool, to_ns: int, variance_m2: float) -> bool:
    """Carry `nav.forecast` towards a time with the cycle's spare steps, on long steps and J2 alone.

    True, and it stops there, when the trace of its position covariance passes `variance_m2`.
    """
    model, ahead, p = nav.model, nav.forecast, nav.forecast.p
    if restart:
        copy(model, nav.work, ahead)
    degree, max_step_ns = model.forces.gravity.degree, model.max_step_ns
    model.forces.gravity.degree, model.max_step_ns = min(degree, 2), FORECAST_STEP_NS
    while ahead.time_ns < to_ns and trace(p, R) <= variance_m2:
        if not advance(model, ahead, ahead.time_ns + FORECAST_STEP_NS, nav.max_steps):
            break
    model.forces.gravity.degree, model.max_step_ns, nav.steps = degree, max_step_ns, model.steps
    return not (sane(ahead) and trace(p, R) <= variance_m2)


@kernel
def cycle(memory: Record, now_ns: int, arrivals: int) -> int:
    result: int = run_cycle(memory[0], now_ns, arrivals)
    return result


@kernel
def forecast(memory: Record, restart: bool, to_ns: int, variance_m2: float) -> bool:
    return look_ahead(memory[0], restart, to_ns, variance_m2)
