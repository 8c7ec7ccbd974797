"""What the figures of a sweep or a plan cover, in the words that its table and its report share."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from sim import words
from sim.analysis import budget
from sim.analysis.budget import look_up
from sim.analysis.fitting import misfit

Result = dict[str, Any]


def worst_cell(flown: Result, name: str, show: Callable[[float], str] = words.number) -> str:
    """A limit's figure on the seed that fared worst."""
    if not (one := budget.worst(flown).get(name)):
        return ""
    found = budget.outcome(one) if one.get("value") is None else show(one["value"])
    whole = "" if one["whole_run_value"] is None else f"; whole run {show(one['whole_run_value'])}"
    return f"{found} (seed {one['seed']}{whole})"


def limit_names(groups: Iterable[Result]) -> list[str]:
    return list(dict.fromkeys(name for flown in groups for name in budget.worst(flown)))


def remark(flown: Result) -> str:
    """What the figures hide: a filter too slow for its target, a limit with no figure, or no solution."""
    targets = filter(None, (look_up(run, "timing.target") for run in flown["runs"]))
    if unfit := list(filter(None, map(misfit, targets))):
        return f"service.target in {len(unfit)} of {len(flown['runs'])} runs: {unfit[0]}"
    for one in budget.worst(flown).values():
        if one.get("reason"):
            return f"seed {one['seed']}: {one['reason']}"
    solved = flown["figures"].get("solution_fraction", {}).get("min", 1.0)
    if not solved:
        return "a run has no solution"
    return f"a run has a solution for only {solved:.0%} of the time" if solved < words.LEAST_SOLVED else ""


def _warnings(runs: list[Result]) -> Iterator[str]:
    """Each kind once, with the figures of the first run that has it."""
    kinds = defaultdict(list)
    for text in (text for run in runs for text in run.get("warnings", ())):
        kinds[re.sub(r"\d[\d.,]*", "", text)].append(text)
    for texts in kinds.values():
        yield f"Warning in {len(texts)} of {words.count(len(runs), 'run')}: {words.printable(texts[0])}."


def coverage_notes(groups: Iterable[Result]) -> Iterator[str]:
    runs = [run for flown in groups for run in flown["runs"]]
    if any("settled" in run for run in runs):
        spans = sorted({run["settled"].get("after_s", 0) for run in runs if "settled" in run} - {0})
        given = f" ({', '.join(map(words.span, spans))})" * bool(spans)
        yield (
            f'Errors and limits are those after budget.settling{given}, except where marked "whole run". '
            "Energy and NEES cover the whole run."
        )
    if coverages := [run["coverage"] for run in runs if "coverage" in run]:
        yield f"The least scored was {words.scored(min(coverages, key=lambda one: one['scored_fraction']))}."
    yield from _warnings(runs)
    if keys := dict.fromkeys(key for run in runs for key in look_up(run, "assumptions.receiver") or ()):
        yield f"These receiver values are assumptions, with no source: {', '.join(keys)}."
    if keys := dict.fromkeys(key for run in runs for key in look_up(run, "assumptions.ground_figures") or ()):
        yield f"These receiver values are ground figures, and orbit is usually worse: {', '.join(keys)}."


def timer(one: Result, show: Callable[[float], str]) -> str:
    """A plan's schedule, or a candidate's. `show` writes a time."""
    if not one["off_s"]:
        return "always on"
    startup = one.get("startup") or []
    lead = f", after {words.count(len(startup), 'start-up window')}" * bool(startup)
    return f"on {show(one['on_s'])}, off {show(one['off_s'])}{lead}"


def policies(plan: Result, show: Callable[[float], str]) -> list[tuple[str, str, Result]]:
    """All that a plan flew on fresh seeds: its weather, its name and its runs. Release 0.1 had no weather."""
    weather, storm = plan.get("mission", {}).get("weather", ""), plan.get("storm") or {}
    found = [(weather, f"Plan: {timer(plan, show)}", plan["confirmation"])] if plan["feasible"] else []
    found += [(weather, f"Rejected: {timer(one, show)}", one) for one in plan["failed_confirmations"]]
    for air, flown in ((weather, plan), ("storm", storm)):
        if flown is storm and storm.get("plan"):
            found.append((air, "The same plan", storm["plan"]))
        if flown is storm and storm.get("timer"):
            found.append((air, f"Storm-proof: {timer(storm['timer'], show)}", storm["timer"]))
        for loop in filter(None, map(flown.get, ("closed_loop", "tighter_loop"))):
            found.append((air, f"Closed loop at {words.amount(loop['error_bound_m'], 'm')}", loop))
    return found


def plan_note(plan: Result) -> str:
    sunlit = "There is no closed loop with sunlight_only. " * bool(
        plan.get("mission", {}).get("sunlight_only")
    )
    if not (storm := plan.get("storm")):
        return sunlit.strip()
    text = f"{sunlit}The storm is like that of May 2024, with the filter at {storm['filter_rate_hz']:g} Hz."
    return text + f" No timer meets the budget in it: {storm['reason']}." * bool(storm["reason"])
