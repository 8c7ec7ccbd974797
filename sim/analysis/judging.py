"""Judging a run's limits. A figure decides one only if it covers the time that the limit is about."""

from dataclasses import replace
from typing import Any

from protocols import gpstime
from protocols.gpstime import DAY, SECOND, ns
from protocols.messages import VERDICTS
from sim import words
from sim.analysis.budget import Check, check, look_up
from sim.analysis.coverage import Coverage, Gaps, between, planned_end_ns, unreported, unscored
from sim.analysis.run_data import RunData
from sim.analysis.scoring import known, position_errors
from sim.scenario.experiments import Pass, passes

Figures = dict[str, Any]

_BADNESS = {"met": 0, "not measured": 1, "missed": 2}
_WHOLE_RUN = ("power", "messages")
_ONLY_GROW = (".max", "deadline_misses", "lost", "_wh")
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
    if (
        path == "power.greatest_day_wh"
        and planned_end_ns(data) - data.start_ns < DAY - scenario.filter.period_ns
    ):
        return "the run is shorter than a day"
    if table == "messages" and not data.sent:
        return "a flight without a recording sends no messages"
    if table not in _WHOLE_RUN and data.start_ns + ns(scenario.budget.settling) >= planned_end_ns(data):
        return "budget.settling leaves nothing of the run to judge"
    if not data.timed and path.startswith(("timing.latency", "timing.compute", "timing.deadline")):
        return "a replay with other settings is not timed: use `navsim run`"
    if path.startswith(("timing.compute", "timing.deadline")) and not (
        len(data.solutions) or data.lost("/nav/solution")
    ):
        return "the filter never started, so only idle cycles were timed"
    if path.startswith(("timing.latency", "timing.fix_age")) and (reason := _untimed_fixes(data, path)):
        return reason
    if path.startswith("timing.latency") and data.steady_speed != 1 and not len(data.innovations):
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


def _passes(data: RunData) -> list[tuple[Pass, Check]]:
    """Every cycle of one must be scored, from that whose solution is in force when it begins.

    One that holds no cycle is judged on the next too.
    """
    judged, period_ns = [], data.scenario.filter.period_ns
    for one in passes(data.scenario.schedule, data.start_ns, planned_end_ns(data)):
        name, begin_ns = f"experiment_{one.entry}_error_max_m", one.first_cycle_ns(period_ns)
        end_ns = max(one.end_ns, one.begin_ns + -one.begin_ns % period_ns + 1)
        errors_m = known(position_errors(between(data.solutions, begin_ns, end_ns)))
        worst_m = float(errors_m.max()) if len(errors_m) else None
        found = _judged(
            name, one.experiment.accuracy_m, worst_m, unscored(data, begin_ns, end_ns), 0.0, ".max"
        )
        judged.append((one, replace(found, title=one.experiment.name or "")))
    return judged


def pass_results(data: RunData) -> list[Figures]:
    return [
        {
            "name": found.title or f"experiment {one.entry}",
            "start_utc": gpstime.iso(one.begin_ns, "UTC"),
            "at_s": (one.begin_ns - data.start_ns) / SECOND,
            "duration_s": (one.end_ns - one.begin_ns) / SECOND,
            "accuracy_m": found.limit,
            "error_max_m": found.value,
            "outcome": found.outcome,
        }
        for one, found in _passes(data)
    ]


def judge(data: RunData, whole: Figures, settled: Figures, coverage: Coverage) -> list[Check]:
    """From the figures of the whole run and of the time after settling. An experiment has its worst pass."""
    limits, worst = data.scenario.budget.limits(), {}
    for one, found in sorted(_passes(data), key=lambda pair: (_BADNESS[pair[1].outcome], pair[1].value or 0)):
        worst[one.entry] = found
    checks = [_limit(data, name, limit, whole, settled, coverage) for name, limit in limits.items()]
    return checks + [worst[entry] for entry in sorted(worst)]
