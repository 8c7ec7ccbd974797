"""What the figures of a sweep or a plan cover, in the words that its table and its report share."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from sim import words
from sim.analysis import budget
from sim.analysis.budget import look_up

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
    """Why a limit had no figure on some seed, or else that some run was long without a solution."""
    for one in budget.worst(flown).values():
        if one.get("reason"):
            return f"seed {one['seed']}: {one['reason']}"
    solved = flown["figures"].get("solution_fraction", {}).get("min", 1.0)
    if not solved:
        return "a run has no solution"
    return f"a run has a solution for only {solved:.0%} of the time" if solved < words.LEAST_SOLVED else ""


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
    if keys := dict.fromkeys(key for run in runs for key in look_up(run, "assumptions.receiver") or ()):
        yield f"These receiver values are assumptions, with no source: {', '.join(keys)}."
