"""Two runs side by side."""

from collections.abc import Iterator
from typing import Any

from sim import words
from sim.analysis.budget import look_up
from sim.report import page, run_plots, verdict
from sim.report.digest import Digest
from sim.report.page import Html, Page, join, note
from sim.report.run_page import OFF_SCALE, timing_plots
from sim.scenario.file import to_values
from sim.words import MICROSECONDS, SIGMA, amount

_FIGURES = {
    "position_error_m.rms": ("RMS position error", "m"),
    "position_error_m.p99": ("Position error, 99th percentile", "m"),
    "position_error_m.max": ("Largest position error", "m"),
    "velocity_error_mps.rms": ("RMS velocity error", "m/s"),
    "outages.prediction_error_m.mean": ("Mean prediction error after an outage", "m"),
    "residuals.position_rms_m": ("RMS fix residual", "m"),
    "power.mean_power_w": ("Mean receiver power", "mW"),
    "power.energy_wh": ("Receiver energy", "Wh"),
    "power.on_fraction": ("Receiver on", "%"),
    "consistency.nees_position": ("Mean position NEES (ideally 3)", ""),
    "consistency.within_3sigma": (f"Errors within 3{SIGMA}", "%"),
    "consistency.nis": ("Mean NIS", ""),
    "fixes.accepted": ("Measurements used", ""),
    "fixes.rejected": ("Measurements refused", ""),
    "timing.compute_us.p99": ("Compute time, 99th percentile", MICROSECONDS),
    "timing.latency_us.p99": ("Latency, 99th percentile, if paced", MICROSECONDS),
    "timing.deadline_misses": ("Deadline misses", ""),
}


def _change(a: float | None, b: float | None) -> str:
    if a is None or b is None:
        return ""
    if a == b or not a:
        return "same" * (a == b)
    return f"{words.number(b / a)}\N{MULTIPLICATION SIGN}" if b >= 2 * a else f"{b / a - 1:+z.1%}"


def _figures(runs: list[Digest]) -> Iterator[list[str]]:
    for path, (label, unit) in _FIGURES.items():
        a, b = (
            look_up(run.summary, path) if "latency" not in path or "speed" in run.summary["timing"] else None
            for run in runs
        )
        if unit == "mW":
            a, b = a and 1e3 * a, b and 1e3 * b
        if a is not None or b is not None:
            yield [label, amount(a, unit) or "unknown", amount(b, unit) or "unknown", _change(a, b)]


def _flat(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def _differences(runs: list[Digest], names: list[str]) -> Html:
    a, b = (dict(_flat(to_values(run.scenario))) for run in runs)
    differing = [key for key in sorted(a | b) if a.get(key) != b.get(key)]
    rows = [[key, words.setting(a.get(key)), words.setting(b.get(key))] for key in differing]
    return page.table(["Setting", *names], rows, "lll") or note("The two scenarios are the same.")


def comparison_page(a: Digest, b: Digest) -> Page:
    runs, names = [a, b], [f"A: {a.name}", f"B: {b.name}"]
    cautions = [
        f"{letter}: {text}" for letter, run in zip("AB", runs, strict=True) for text in verdict.cautions(run)
    ]
    lengths = [words.span(run.summary["duration_s"]) for run in runs]
    if lengths[0] != lengths[1]:
        cautions.append(
            f"A lasts {lengths[0]} and B {lengths[1]}, so compare mean power, not energy or counts"
        )
    same = a.summary["solution_sha256"] == b.summary["solution_sha256"] and a.summary["timing"]["solutions"]
    top = join(
        page.columns(*(verdict.banner(run, f"{letter}: ") for letter, run in zip("AB", runs, strict=True))),
        page.notices(cautions),
    )
    axes, clipped = run_plots.axis_errors(runs)
    tables = zip(names, map(verdict.margins, runs), strict=True)
    margins = (join(note(name), table) for name, table in tables if table)
    sections = {
        "Budgets": join(*margins),
        "Figures": join(
            note("The solutions are the same, bit for bit." if same else ""),
            note(
                "These cover the whole of each run, settling included."
                * any("settled" in run.summary for run in runs)
            ),
            page.table(["", *names, "B against A"], _figures(runs)),
        ),
        "Settings that differ": _differences(runs, names),
        "Accuracy": join(run_plots.total_error(runs), axes, note(OFF_SCALE * clipped)),
        "Energy": run_plots.energy(runs),
        "Timing": timing_plots(runs),
        "Outages": run_plots.outages(runs),
    }
    facts = [
        f"{letter}: {run.scenario.description or run.name}" for letter, run in zip("AB", runs, strict=True)
    ]
    return Page("Comparison", f"{a.name} against {b.name}", facts, top, sections)
