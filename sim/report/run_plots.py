"""The plots of a run. Those that take several runs also serve the comparison."""

from collections.abc import Sequence
from importlib import resources

import numpy as np

from protocols.gpstime import SECOND
from sim import words
from sim.report.digest import AXES, SEVERITIES, Digest
from sim.report.page import Html
from sim.report.plots import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    Options,
    Plot,
    TimePlot,
    faded,
    label,
    limit_rule,
    log_range,
    mark_passes,
)
from sim.report.thinning import Array, Series
from sim.words import SIGMA

NEES_95 = (0.2158, 9.348)
"""The central 95% of chi-square with three degrees of freedom."""
LINEAR_UP_TO = 100
"""With a peak more than this many times the usual value, a linear axis would show nothing else."""
FAR_LIMIT = 4
"""A limit this many times the peak error is not drawn, as it would flatten the curve."""
_MODE_COLOURS = {"initialising": GREY, "tracking": BLUE, "coasting": "#8fb2ee", "degraded": ORANGE}
_SEVERITY_COLOURS = {"error": RED, "warning": AMBER, "info": GREY}

Runs = Sequence[Digest]


def _through(title: str, runs: Runs, y_titles: Sequence[str], height: int) -> TimePlot:
    return TimePlot(title, max(run.duration_s for run in runs), y_titles, height)


def _coloured(runs: Runs, alone: str) -> list[tuple[Digest, str, str]]:
    names = [f"{letter}: {run.name}" for letter, run in zip("AB", runs, strict=False)]
    return list(zip(runs, names if len(runs) > 1 else [alone], (BLUE, ORANGE), strict=False))


def _limits(runs: Runs, prefix: str) -> list[tuple[str, float]]:
    limits = {pair for run in runs for pair in run.scenario.budget.limits().items()}
    return sorted(pair for pair in limits if pair[0].startswith(prefix))


def _positive(*arrays: Array) -> Array:
    values = np.concatenate([np.asarray(one, float) for one in arrays])
    values = values[np.isfinite(values) & (values > 0)]
    return values if len(values) else np.ones(1)


def _log_axis(*arrays: Array, floor: float = 0.0) -> Options:
    values = _positive(*arrays)
    return log_range(max(values.min(), floor) / 1.5, values.max() * 2)


def _times(series: Series, factor: float) -> Series:
    return Series(series.x, factor * series.y)


def total_error(runs: Runs) -> Html:
    """The 3-D error; without truth, the filter's own estimate of it."""
    truth = any(run.get("error") for run in runs)
    title = "3-D position error" if truth else f"3-D position uncertainty, 3{SIGMA}"
    plot = _through(title, runs, ["Metres"], 300)
    shown = [run.get("error") if truth else _times(run.get("sigma"), 3) for run in runs]
    for series, (_, name, colour) in zip(
        shown, _coloured(runs, "Error" if truth else f"3{SIGMA}"), strict=True
    ):
        plot.line(name, series, colour)
    values = _positive(*(series.y for series in shown))
    limits = [one for one in _limits(runs, "position_error") if truth and one[1] < FAR_LIMIT * values.max()]
    for name, value in limits:
        limit_rule(plot, name, value)
    passes = runs[0].summary.get("passes", []) if truth else []
    mark_passes(plot, passes)
    top = max([values.max(), *(value for _, value in limits), *(one["accuracy_m"] for one in passes)])
    if top > LINEAR_UP_TO * np.median(values):
        plot.y[0] |= log_range(float(np.percentile(values, 1)) / 2, 2 * top)
    else:
        plot.y[0]["range"] = [0, 1.08 * top]
    if len(runs) == 1:
        plot.shade(runs[0].windows)
    return plot.html()


def axis_errors(runs: Runs) -> tuple[Html, bool]:
    """The plot, and whether some error is off its scale."""
    truth, clipped = any(run.get("error") for run in runs), False
    title = "Error on each axis" if truth else "Uncertainty on each axis"
    plot = _through(title, runs, [f"{axis}, m" for axis in AXES], 560)
    for panel, axis in enumerate(AXES):
        for run, name, colour in _coloured(runs, "Error"):
            band, tint = (f"{name[0]}: ", colour) if len(runs) > 1 else ("", GREY)
            for sign in (3, -3):
                sigma = _times(run.get(f"sigma {axis}"), sign)
                plot.area(f"{band}\N{PLUS-MINUS SIGN}3{SIGMA}", sigma, tint, panel)
            plot.line(name, run.get(f"error {axis}"), colour, panel)
        errors = _positive(*(np.abs(run.get(f"error {axis}").y) for run in runs))
        usual = 3 * np.percentile(
            _positive(*(run.get(f"sigma {axis}").y for run in runs)), 98 if truth else 100
        )
        peak = errors.max() if truth else 0.0
        if peak > 10 * (robust := max(usual, np.percentile(errors, 98))):
            peak, clipped = robust, True
        plot.y[panel]["range"] = [sign * 1.15 * float(max(peak, usual)) for sign in (-1, 1)]
    if len(runs) == 1:
        plot.shade(runs[0].windows)
    return plot.html(), clipped


def nees(run: Digest) -> Html:
    plot = _through("Position NEES", [run], ["NEES"], 250)
    plot.line("NEES", run.get("nees"), BLUE, width=1)
    plot.rule("Ideal mean, 3", 3, INK)
    for bound in NEES_95:
        plot.rule("95% of cycles if honest", bound, GREY)
    plot.y[0] |= _log_axis(run.get("nees").y, np.array(NEES_95), floor=0.01)
    plot.shade(run.windows)
    return plot.html()


def innovations(run: Digest) -> Html:
    panels = {
        "fix residual": "Fix residual, m",
        "range residual": "RMS range residual, m",
        "nis": "NIS / dof",
    }
    panels = {key: title for key, title in panels.items() if run.get(key) or run.get(f"{key} refused")}
    if not panels:
        return Html()
    plot = _through("Innovations", [run], list(panels.values()), 70 + 170 * len(panels))
    for panel, key in enumerate(panels):
        accepted, refused = run.get(key), run.get(f"{key} refused")
        plot.dots("Accepted", accepted, faded(BLUE, 0.45), panel)
        plot.dots("Refused", refused, RED, panel, symbol="x", size=6)
        plot.y[panel] |= _log_axis(accepted.y, refused.y, np.ones(int(key == "nis")), floor=1e-3)
        if key == "nis":
            plot.dots("Mean NIS", run.get("nis mean"), INK, panel, symbol="diamond", size=6)
            plot.rule("Ideal mean, 1", 1, INK, panel)
    plot.shade(run.windows)
    return plot.html()


def timeline(run: Digest) -> Html:
    lanes = [
        (f"GPS {state}", spans, GREEN if state == "tracking" else AMBER)
        for state, spans in run.receiver.items()
    ]
    lanes += [
        (mode.capitalize(), spans, _MODE_COLOURS.get(mode, PURPLE)) for mode, spans in run.modes.items()
    ]
    names = [name for name, _, _ in lanes] + ["Events"] * bool(run.events)
    plot = _through("", [run], [""], 70 + 30 * len(names))
    for at, (name, spans, colour) in enumerate(lanes):
        x = np.c_[spans, spans[:, ::-1], spans[:, 0], np.full(len(spans), np.nan)].ravel()
        y = np.tile(np.float32(at) + np.array([-0.3, -0.3, 0.3, 0.3, -0.3, np.nan], "f4"), len(spans))
        edge = {"color": colour, "width": 0.8}
        plot.add(name, x, y, mode="lines", fill="toself", fillcolor=colour, line=edge, hoverinfo="skip")
    for severity in reversed(SEVERITIES):
        events = [event for event in run.events if event.severity == severity]
        times_s = np.array([(event.time_ns - run.start_ns) / SECOND for event in events])
        texts = [label(f"{event.name}: {event.text}", 120) for event in events]
        marker = {
            "color": _SEVERITY_COLOURS[severity],
            "symbol": "diamond",
            "size": 6 if severity == "info" else 10,
        }
        style: Options = {"mode": "markers", "marker": marker, "hovertext": texts, "hoverinfo": "text"}
        plot.add(severity, times_s, [len(lanes)] * len(events), **style)
    plot.y[0] |= {"tickvals": list(range(len(names))), "ticktext": names, "range": [len(names) - 0.5, -0.5]}
    plot.y[0] |= {"fixedrange": True, "zeroline": False, "automargin": True}
    plot.layout["showlegend"] = False
    return plot.html()


def energy(runs: Runs) -> Html:
    plot = _through("", runs, ["Energy used, Wh"], 270)
    for run, name, colour in _coloured(runs, "Receiver"):
        plot.line(name, run.get("energy"), colour, width=2)
    limits = _limits(runs, "energy")
    for name, value in limits:
        limit_rule(plot, name, value)
    top = _positive(*(run.get("energy").y for run in runs), np.array([value for _, value in limits])).max()
    plot.y[0]["range"] = [0, 1.08 * float(top)]
    if len(runs) == 1:
        plot.shade(runs[0].windows)
    return plot.html()


def distribution(runs: Runs, key: str, title: str, counted: str) -> Html:
    """A histogram on logarithmic axes, so that one slow cycle in a million shows."""
    unit = "Microseconds" if key.endswith("_us") else "Seconds"
    plot, reach, most = Plot(title, unit, [counted]), [], 1
    for run, name, colour in _coloured(runs, counted):
        edges, counts = run.histograms[key]
        if len(edges):
            x, y = np.repeat(edges, 2), np.r_[0.1, np.repeat(np.maximum(counts, 0.1), 2), 0.1]
            style: Options = {"line": {"color": colour, "width": 1.2}, "fillcolor": faded(colour, 0.25)}
            plot.add(name, x, y, mode="lines", fill="toself", hoveron="points", **style)
            reach += [edges[0], edges[-1]]
            most = max(most, int(counts.max()))
    if not reach:
        return Html()
    for name, value in _limits(runs, key.split("_")[0]):
        limit_rule(plot, name, value, upright=True)
        reach.append(value)
    if key == "compute_us":
        for period_ns in sorted({run.scenario.filter.period_ns for run in runs}):
            plot.rule(f"Cycle period, {words.span(period_ns / SECOND)}", period_ns / 1e3, INK, upright=True)
            reach.append(period_ns / 1e3)
    plot.x |= _log_axis(np.array(reach))
    plot.y[0] |= log_range(0.6, 2 * most) | {"dtick": 1}
    return plot.html()


def outages(runs: Runs) -> Html:
    plot = Plot("Prediction error at the end of each outage", "Outage, minutes", ["Metres"])
    for run, name, colour in _coloured(runs, "The next fix's distance from the prediction"):
        gaps_s, misses_m = run.get("outages")
        plot.dots(name, Series(gaps_s / 60, misses_m), faded(colour, 0.7), size=9)
    plot.x["rangemode"] = plot.y[0]["rangemode"] = "tozero"
    misses_m = _positive(*(run.get("outages").y for run in runs))
    if misses_m.max() > LINEAR_UP_TO * np.median(misses_m):
        plot.y[0] |= _log_axis(misses_m)
    return plot.html()


def _land() -> Series:
    lines = resources.files(__package__).joinpath("land.csv").read_text(encoding="utf-8").splitlines()
    rings = ",nan,nan,".join(line for line in lines if not line.startswith("#"))
    degrees = np.array(rings.split(","), "f4") / 10
    return Series(degrees[::2], degrees[1::2])


def ground_track(run: Digest) -> Html:
    if not run.get("track"):
        return Html()
    plot = Plot("", "", [""], 580)
    coast = {"color": "#c5cedc", "width": 0.6}
    plot.add("", *_land(), mode="lines", fill="toself", fillcolor="#e4e9f1", line=coast, hoverinfo="skip")
    plot.line("Estimated track", run.get("track"), faded(BLUE, 0.55), width=1)
    plot.line("With GPS", run.get("track measured"), GREEN, width=3)
    stations = run.scenario.stations
    plot.add(
        "Ground stations",
        [(station.longitude_deg + 180) % 360 - 180 for station in stations],
        [station.latitude_deg for station in stations],
        mode="markers+text" if len(stations) <= 20 else "markers",
        text=[label(station.name) for station in stations],
        textposition="top center",
        marker={"color": ORANGE, "symbol": "triangle-up", "size": 11},
    )
    frame = {"ticksuffix": "\N{DEGREE SIGN}", "dtick": 30, "constrain": "domain", "zeroline": False}
    plot.x |= frame | {"range": [-180, 180]}
    plot.y[0] |= frame | {"range": [-90, 90], "scaleanchor": "x"}
    plot.layout["margin"] |= {"l": 44, "b": 28}
    return plot.html()
