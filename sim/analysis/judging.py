"""Judging a run's limits. A figure decides one only if it covers the time that the limit is about."""

from dataclasses import replace
from typing import Any

from protocols.gpstime import ns
from protocols.messages import VERDICTS
from sim import words
from sim.analysis.budget import Check, check, look_up
from sim.analysis.coverage import Coverage, Gaps, between, planned_end_ns, unreported, unscored
from sim.analysis.run_data import RunData
from sim.analysis.scoring import known, position_errors
from sim.scenario.receiver import Experiment

Figures = dict[str, Any]

_WHOLE_RUN = ("power", "messages")
_ONLY_GROW = (".max", "deadline_misses", "lost", "energy_wh")
"""Figures that the time left out could not have brought back under their limit."""


def _judged(name: str, limit: float, value: float | None, gaps: Gaps, allowance_s: float, path: str) -> Check:
    plain = check(name, limit, value)
    covered = sum(gaps.values()) <= allowance_s + 1e-9
    if covered or (plain.outcome == "missed" and path.endswith(_ONLY_GROW)):
        return plain
    reason = words.unscored(gaps) + f", where {words.span(allowance_s)} is allowed" * bool(allowance_s)
    dead = gaps.get("no_solution", 0) > allowance_s + 1e-9
    return Check(name, limit, None, None, False, "missed" if dead else "not measured", reason, value)


def _untimed_fixes(data: RunData, path: str) -> str:
    """Age and latency are those of the measurements used, and are worked out from their time tags."""
    after_ns, innovations = data.start_ns + ns(data.scenario.budget.settling), data.innovations
    for fault in data.scenario.faults:
        begin_ns, end_ns = fault.span_ns(data.start_ns)
        if fault.kind == "time_jump" and begin_ns < data.end_ns and end_ns > after_ns:
            return "a time_jump fault falsifies the time tags"
    verdicts = innovations["verdict"][data.cycles_of(innovations) >= after_ns]
    late = int((verdicts == VERDICTS.index("too_old")).sum())
    if late > len(verdicts) * (0.01 if path.endswith("p99") else 0):
        return f"{words.count(late, 'measurement')} came too late to be used"
    return ""


def _obstacle(data: RunData, path: str) -> str:
    """What keeps a figure from being measured at all, if anything."""
    scenario, table = data.scenario, path.partition(".")[0]
    if data.keep_every > 1:
        return "the recording was thinned, and the run's own summary is gone"
    if table == "power" and data.lost("/gps/receiver"):
        changes = words.count(data.lost("/gps/receiver"), "change")
        return f"{changes} of the receiver's state never reached the recording"
    if table == "messages" and not data.sent:
        return "a flight without a recording sends no messages"
    if table not in _WHOLE_RUN and data.start_ns + ns(scenario.budget.settling) >= planned_end_ns(data):
        return "budget.settling leaves nothing of the run to judge"
    if not data.timed and path.startswith(("timing.latency", "timing.compute", "timing.deadline")):
        return "a replay with other settings is not timed: use `navsim run`"
    if path.startswith(("timing.latency", "timing.fix_age")) and (reason := _untimed_fixes(data, path)):
        return reason
    if path.startswith("timing.latency") and data.speed != 1 and not len(data.innovations):
        return "how long the fixes waited for their cycles is unknown: use --speed 1"
    return ""


def _limit(
    data: RunData, name: str, limit: float, whole: Figures, settled: Figures, coverage: Coverage
) -> Check:
    path, end_ns = words.MEASURES[name], planned_end_ns(data)
    table, allowance_s = path.partition(".")[0], coverage.allowance_s
    if reason := _obstacle(data, path):
        return Check(name, limit, None, None, False, reason=reason)
    if table in _WHOLE_RUN:
        return _judged(name, limit, look_up(whole, path), unscored(data, data.end_ns, end_ns), 0.0, path)
    gaps = coverage.counted_s
    if table == "timing":
        gaps = unreported(data, data.start_ns + ns(data.scenario.budget.settling), end_ns)
        if name in ("deadline_misses_max", "solution_fraction_min"):  # their figures count that time in
            gaps.pop("not_running", None)
    judged = _judged(name, limit, look_up(settled, path), gaps, allowance_s, path)
    return judged if settled is whole else replace(judged, whole_run_value=look_up(whole, path))


def _experiment(data: RunData, number: int, experiment: Experiment) -> Check:
    """Every cycle of it must be scored. One shorter than a cycle is judged on the next."""
    name, period_ns = f"experiment_{number}_error_max_m", data.scenario.filter.period_ns
    begin_ns, end_ns = experiment.span_ns(data.start_ns)
    end_ns = max(end_ns, begin_ns + -begin_ns % period_ns + 1)
    errors_m = known(position_errors(between(data.solutions, begin_ns, end_ns)))
    worst_m = float(errors_m.max()) if len(errors_m) else None
    return _judged(name, experiment.accuracy_m, worst_m, unscored(data, begin_ns, end_ns), 0.0, ".max")


def judge(data: RunData, whole: Figures, settled: Figures, coverage: Coverage) -> list[Check]:
    """From the figures of the whole run, and of the time after settling."""
    limits, experiments = data.scenario.budget.limits(), data.scenario.schedule.experiments
    checks = [_limit(data, name, limit, whole, settled, coverage) for name, limit in limits.items()]
    return checks + [_experiment(data, number, one) for number, one in enumerate(experiments)]
