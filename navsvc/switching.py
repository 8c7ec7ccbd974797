"""When the closed loop has the receiver on, as kernels that the service and the flight library share.

While the receiver is off, a forecast of the covariance runs ahead of the present by the time that the
receiver may need for a first fix; when it passes the bound, the receiver goes on. It stays on for a
least time of tracking, and then until a fresh forecast shows a useful time off.
"""

from typing import Any

import numpy as np

from navsvc.energy import account_record, affords, charge, load_account, own_wh, scheduled_ns, scheduled_wh
from navsvc.estimation.cycle import FORECAST_STEP_NS, HAS_SOLUTION, look_ahead
from navsvc.estimation.records import RECOVERING
from navsvc.jit import Record, inner, kernel
from navsvc.layout import record
from navsvc.settings import DataSheet, PolicySettings
from protocols.gpstime import DAY, HOUR, SECOND, ns

# Through an outage nearly all error is along the track, where this many sigma hold 99 % of it.
SIGMAS = 2.6
MARGIN_NS = 5 * SECOND
LEAST_OFF_NS = 60 * SECOND
RETRY_NS = 10 * SECOND
REPEAT_NS = 60 * SECOND
"""In case a command is lost, it is repeated at doubling intervals from a second up to this."""
LEAST_ON_S = 6.0
LEAST_FIXES = 5
LEADS = 8
NOT_HEARD = -1
COMMAND, NO_CREDIT, OVERDRAWN = 1, 2, 4
"""The bits that `decide` returns: send a command; the allowance keeps it off; today's cannot be kept."""


def policy_record(windows: int) -> np.dtype[Any]:
    return record(
        ("account", account_record(windows)),
        ("leads", "i8", (LEADS, 2)),  # rising times off, each with the time to allow for a fix after it
        ints="fix_period_ns least_on_ns first_on_ns "  # settings
        "last_ns switched_ns charged_ns repeat_ns retry_ns heard_ns powered_ns day_ns "  # instants
        "tracked_ns wasted_ns reached_ns",
        floats="variance_m2 acquiring_w tracking_w least_wh",
        flags="on aided first_window begun finished passed outdated",  # the last four are the forecast's
    )


def load_policy(policy: Record, settings: PolicySettings, sheet: DataSheet) -> None:
    load_account(policy["account"], settings, sheet)
    table = sheet.acquisition or [(0.0, 0.0)]
    for at, (off_s, lead_s) in enumerate([*(table + table[-1:] * LEADS)[: LEADS - 1], table[-1]]):
        policy["leads"][at] = ns(off_s), min(ns(lead_s + 1 / sheet.rate_hz) + MARGIN_NS, HOUR - LEAST_OFF_NS)
    # Later windows gain little after a few fixes, but the first must measure the velocity.
    least_ns = ns(max(LEAST_ON_S, LEAST_FIXES / sheet.rate_hz))
    for key, share in (("least_on_ns", 40), ("first_on_ns", 2)):
        policy[key] = (
            max(least_ns, policy["leads"][-1, 1] // share) if settings.min_on is None else ns(settings.min_on)
        )
    policy["fix_period_ns"], policy["variance_m2"] = (
        ns(1 / sheet.rate_hz),
        (settings.error_bound_m / SIGMAS) ** 2,
    )
    policy["acquiring_w"], policy["tracking_w"] = sheet.acquiring_power_w, sheet.tracking_power_w
    policy["aided"], policy["on"], policy["first_window"] = settings.aided, True, True


@inner
def _lead_ns(policy: Record, off_ns: int) -> int:
    at = 0
    while at < LEADS - 1 and off_ns > policy.leads[at, 0]:
        at += 1
    return int(policy.leads[at, 1])


@inner
def _least_on_ns(policy: Record) -> int:
    return int(policy.first_on_ns if policy.first_window else policy.least_on_ns)


@inner
def _passes_bound(policy: Record, nav: Record, now_ns: int, span_ns: int) -> bool:
    """Whether the error is known to pass the bound within a span. The forecast may take several cycles."""
    if not policy.begun or (not policy.passed and policy.reached_ns < now_ns + span_ns):
        policy.passed = look_ahead(nav, not policy.begun, now_ns + min(span_ns, HOUR), policy.variance_m2)
        policy.reached_ns, policy.begun = nav.forecast.time_ns, True
    policy.finished = policy.passed or policy.reached_ns >= now_ns + span_ns
    return bool(policy.passed and policy.reached_ns <= now_ns + span_ns + FORECAST_STEP_NS)


@inner
def _should_start(policy: Record, nav: Record, now_ns: int) -> bool:
    lead_ns = _lead_ns(policy, now_ns - policy.switched_ns + policy.leads[0, 1])
    bound_is_near = _passes_bound(policy, nav, now_ns, lead_ns)
    # New measurements call for a new forecast, but only once this one has given its answer.
    policy.outdated = policy.outdated or nav.updates > 0
    if policy.outdated and policy.finished:
        policy.begun = policy.outdated = False
    return bound_is_near


@inner
def _should_stop(policy: Record, nav: Record, now_ns: int) -> bool:
    if policy.tracked_ns < _least_on_ns(policy) or now_ns < policy.retry_ns:
        return False
    rest_too_short = _passes_bound(policy, nav, now_ns, _lead_ns(policy, LEAST_OFF_NS) + LEAST_OFF_NS)
    if rest_too_short:
        policy.begun, policy.retry_ns = False, now_ns + RETRY_NS
    return bool(policy.finished and not rest_too_short)


@inner
def _wants_on(policy: Record, nav: Record, now_ns: int, result: int) -> bool:
    recovering, in_doubt = result % HAS_SOLUTION == RECOVERING, nav.refusals > 1
    if result < HAS_SOLUTION or in_doubt or recovering:
        policy.begun = False
        return bool(not recovering or policy.on)
    return not _should_stop(policy, nav, now_ns) if policy.on else _should_start(policy, nav, now_ns)


@inner
def _has_credit(policy: Record, now_ns: int, elapsed_ns: int) -> bool:
    """To go on for another cycle, or to begin a whole window."""
    window_ns = max(policy.leads[LEADS - 1, 1] + _least_on_ns(policy), 2 * policy.wasted_ns)
    span_ns = (elapsed_ns if policy.on else window_ns) + MARGIN_NS
    return not policy.account.limited or affords(policy.account, span_ns, now_ns)


@inner
def _power_w(policy: Record, now_ns: int, elapsed_ns: int) -> float:
    """Of a receiver that is on. A silence that is too long for a search may hide either state."""
    if policy.heard_ns >= policy.powered_ns:
        recent = now_ns - policy.heard_ns <= policy.fix_period_ns and elapsed_ns <= LEAST_OFF_NS
        return float(policy.tracking_w if recent else policy.account.most_w)
    searching = now_ns - policy.powered_ns <= policy.leads[LEADS - 1, 1]
    return float(policy.acquiring_w if searching else policy.account.most_w)


@inner
def _charge(policy: Record, now_ns: int, elapsed_ns: int, measured_ns: int) -> bool:
    """True if a measurement shows that the receiver is on when nothing should have it on."""
    account = policy.account
    on_ns = elapsed_ns if policy.on else scheduled_ns(account, now_ns - elapsed_ns, now_ns)
    charge(account, elapsed_ns, on_ns, _power_w(policy, now_ns, elapsed_ns))
    policy.powered_ns = policy.powered_ns if on_ns else now_ns + 1
    if measured_ns == NOT_HEARD:
        return False
    policy.heard_ns, measured_ns = now_ns, min(measured_ns, now_ns)
    if policy.on or measured_ns <= policy.charged_ns or scheduled_ns(account, measured_ns, measured_ns + 1):
        return False
    # The command was lost, so it has been on all along.
    unseen_ns = measured_ns - policy.charged_ns - scheduled_ns(account, policy.charged_ns, measured_ns)
    charge(account, 0, unseen_ns, account.most_w)
    policy.charged_ns = measured_ns
    return True


@inner
def _is_overdrawn(policy: Record, now_ns: int) -> bool:
    """On a new day: whether it takes more than the allowance even if the closed loop never switches on."""
    account = policy.account
    if now_ns < policy.day_ns:
        return False
    policy.day_ns = now_ns - (now_ns - account.start_ns) % DAY + DAY
    policy.least_wh = 24 * account.off_w + scheduled_wh(account, policy.day_ns - DAY, policy.day_ns)
    return bool(account.limited and policy.least_wh > account.allowance_wh)


@inner
def _switch(policy: Record, on: bool, now_ns: int, solved: bool) -> None:
    if not on:
        # A cold start that ran out of credit is tried again with twice as much.
        policy.first_window, policy.wasted_ns = not solved, 0 if solved else now_ns - policy.switched_ns
    policy.on, policy.switched_ns, policy.charged_ns = on, now_ns, now_ns
    policy.tracked_ns, policy.begun = 0, False


@inner
def decide(policy: Record, nav: Record, now_ns: int, result: int, measured_ns: int) -> int:
    """After a cycle that returned `result`. `measured_ns` is the time of its latest GPS measurement."""
    account, solved = policy.account, result >= HAS_SOLUTION
    if not policy.last_ns:
        policy.last_ns = policy.switched_ns = policy.charged_ns = policy.powered_ns = now_ns
        account.start_ns = now_ns if account.start_ns < 0 else account.start_ns
    news = OVERDRAWN * _is_overdrawn(policy, now_ns)
    elapsed_ns, policy.last_ns = now_ns - policy.last_ns, now_ns
    disobeyed = _charge(policy, now_ns, elapsed_ns, measured_ns)
    if measured_ns != NOT_HEARD:
        policy.tracked_ns += max(policy.fix_period_ns, elapsed_ns)
        if solved and not account.has_orbit:
            account.first_orbit_wh, account.has_orbit = own_wh(account, now_ns), True
    wanted = _wants_on(policy, nav, now_ns, result)
    if wanted and not _has_credit(policy, now_ns, elapsed_ns):
        wanted, news = False, news + NO_CREDIT
    if wanted != policy.on:
        _switch(policy, wanted, now_ns, solved)
    elif now_ns < policy.repeat_ns and not disobeyed:
        return news
    policy.repeat_ns = now_ns + min(max(now_ns - policy.switched_ns, SECOND), REPEAT_NS)
    return news + COMMAND


@inner
def resume(policy: Record, start_ns: int, spent_wh: float, on: bool, saved_ns: int, now_ns: int) -> None:
    """While the software was down, the receiver stayed as it had been told."""
    account, down_ns = policy.account, max(now_ns - saved_ns, 0)
    account.start_ns, account.spent_wh = start_ns, spent_wh
    charge(
        account, down_ns, down_ns if on else scheduled_ns(account, now_ns - down_ns, now_ns), account.most_w
    )


@kernel
def decide_in(policies: Record, memory: Record, now_ns: int, result: int, measured_ns: int) -> int:
    return decide(policies[0], memory[0], now_ns, result, measured_ns)


@kernel
def resume_in(policies: Record, start_ns: int, spent_wh: float, on: bool, saved_ns: int, now_ns: int) -> None:
    resume(policies[0], start_ns, spent_wh, on, saved_ns, now_ns)
