"""What the reports of sweeps and plans share: figures over several seeds."""

from collections.abc import Sequence
from typing import Any

from sim import words
from sim.analysis.studies import worst_cell
from sim.report import page
from sim.report.page import Html
from sim.report.plots import Options, Plot
from sim.words import interval

Result = dict[str, Any]


def figure(flown: Result, name: str, scale: float = 1.0) -> Html:
    """The mean, and the wider side of its confidence interval."""
    mean, half = interval(flown["figures"][name], scale) if name in flown["figures"] else ("", "")
    return page.join(mean, half and page.tag("small", f" \N{PLUS-MINUS SIGN}{half}"))


def within_budget(flown: Result) -> Html:
    runs, met = flown["runs"], flown["runs_within_budget"]
    if not runs or not runs[0]["budget"]["checks"]:
        return Html()
    return page.badge(f"{met} of {len(runs)}", "good" if met == len(runs) else "bad")


def add_means(
    plot: Plot, name: str, flown: Sequence[Result], x: str, y: str, colour: str, **options: Any
) -> None:
    """A point for each, with bars for its confidence intervals."""
    means = []
    style: Options = {"mode": "markers", "marker": {"color": colour, "size": 10}}
    for axis, key in (("error_x", x), ("error_y", y)):
        found = [one["figures"][key] for one in flown]
        means.append([one["mean"] for one in found])
        style[axis] = {
            "array": [one.get("high", one["mean"]) - one["mean"] for one in found],
            "arrayminus": [one["mean"] - one.get("low", one["mean"]) for one in found],
            "color": colour,
            "thickness": 1,
            "width": 3,
        }
    plot.add(name, means[0], means[1], **(style | options))


def unchecked(result: Result) -> list[str]:
    names = ", ".join(result["unchecked_limits"])
    return [f"not checked here: {names}; navsim run checks every limit"] if names else []


def worst_with_unit(flown: Result, name: str) -> str:
    return worst_cell(flown, name, lambda value: words.amount(value, words.limit(name)[1]))
