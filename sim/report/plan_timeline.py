"""A plan's timelines, and its passes."""

from typing import Any

import numpy as np

from sim import words
from sim.report import page
from sim.report.page import Html, join, note
from sim.report.plots import BLUE, ORANGE, TimePlot, limit_rule, log_range, mark_passes
from sim.report.study_parts import Result
from sim.report.thinning import Series

LINEAR_UP_TO = 5
"""With errors of more than this many times the limit, as before settling, the axis is logarithmic."""


def _errors(flown: Result, duration_s: float) -> Series:
    errors_m = np.array(flown["largest_errors_m"], float)
    times_s = (np.arange(len(errors_m)) + 0.5) * duration_s / len(errors_m)
    return Series(times_s[errors_m >= 0], errors_m[errors_m >= 0])


def _timeline(title: str, result: Result, timer: Result, loop: Result | None) -> Html:
    plot, top_m = TimePlot(title, result["duration_s"], ["Largest error on any seed, m"], 300), 0.0
    for name, flown, colour in (("Closed loop", loop, ORANGE), ("Timer", timer, BLUE)):
        if flown:
            series = _errors(flown, result["duration_s"])
            plot.line(name, series, colour, width=1.5 if flown is timer else 0.8)
            top_m = max(top_m, series.y.max(initial=0))
    limits = {name: limit for name, limit in result["limits"].items() if name.startswith("position_error")}
    for name, limit in limits.items():
        limit_rule(plot, name, limit)
    mark_passes(plot, timer["runs"][0].get("passes", []))
    if timer["windows_s"]:
        plot.shade({"The timer's windows": np.array(timer["windows_s"], float)})
    if settling_s := timer["runs"][0].get("settled", {}).get("after_s"):
        plot.rule("End of settling", settling_s / plot.unit_s, "#47546b", upright=True)
    greatest = max([*limits.values(), 1e-3])
    wide = limits and top_m > LINEAR_UP_TO * greatest
    plot.y[0] |= log_range(greatest / 30, 1.5 * top_m) if wide else {"range": [0, 1.1 * max(top_m, greatest)]}
    return plot.html()


def timelines(result: Result) -> Html:
    """Release 0.1 kept nothing to draw them from."""
    last: Result = result.get("confirmation") or next(reversed(result["failed_confirmations"]), {})
    if "windows_s" not in last:
        return Html()
    storm, weather = result["storm"] or {}, result["mission"]["weather"]
    subject = "The plan" if result["feasible"] else "The nearest miss"
    air = f" in {'a storm' if weather == 'storm' else f'{weather} air'}" * bool(weather)
    parts = [_timeline(subject + air, result, last, result["closed_loop"])]
    if storm.get("plan"):
        parts.append(_timeline("The same plan in a storm", result, storm["plan"], None))
    if storm.get("timer"):
        parts.append(
            _timeline("The storm-proof timer in a storm", result, storm["timer"], storm["closed_loop"])
        )
    varies = "The time of the storm differs from seed to seed." * (len(parts) > 1 or weather == "storm")
    return join(note(varies), *parts)


def _worst(passes: list[dict[str, Any]]) -> Html:
    met, errors_m = sum(one["outcome"] == "met" for one in passes), [one.get("error_max_m") for one in passes]
    worst = "no solution" if None in errors_m else words.amount(max(filter(None, errors_m), default=0), "m")
    return join(f"{worst} ", page.badge(f"{met} of {len(passes)}", "good" if met == len(passes) else "bad"))


def pass_table(policies: list[tuple[str, str, Result]]) -> Html:
    if not policies or not (passes := policies[0][2]["runs"][0].get("passes")):
        return Html()
    names = [", ".join(filter(None, (name.partition(":")[0], weather))) for weather, name, _ in policies]
    rows = (
        [one["name"], one["start_utc"], words.span(one["duration_s"]), words.amount(one["accuracy_m"], "m")]
        + [_worst([run["passes"][at] for run in flown["runs"]]) for *_, flown in policies]
        for at, one in enumerate(passes)
    )
    return join(
        note("The largest error in each pass on any seed, and how many seeds kept to its limit."),
        page.table(["Pass", "Start, UTC", "Lasts", "Limit", *names], rows, "ll"),
    )
