"""Plotly figures as plain JSON: its Python classes take longer to load than a report takes to write."""

import base64
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sim import words
from sim.report.page import Html, escape, tag
from sim.report.thinning import Array, Series

BLUE, ORANGE, GREEN, RED, AMBER = "#1f5fd1", "#e2701b", "#12966b", "#d13444", "#e8a317"
PURPLE, GREY, INK, GRID = "#8250c8", "#8794ab", "#17233a", "#e9edf3"
FONT = 'system-ui, -apple-system, "Segoe UI", Roboto, Helvetica, Arial, sans-serif'
PANEL_GAP_PX = 22
_LARGEST = 1e30

Options = dict[str, Any]
NAMED_PASSES = 8


def faded(colour: str, opacity: float) -> str:
    return f"rgba({','.join(str(part) for part in bytes.fromhex(colour[1:]))},{opacity})"


def label(text: str, most: int = 60) -> str:
    """A user's text for a plot, which would otherwise read tags and links in it."""
    return str(
        escape(text if len(text) <= most else text[: most - 1] + "\N{HORIZONTAL ELLIPSIS}", quote=False)
    )


def _packed(values: Array) -> Options:
    """Plotly's typed array. Single precision would blur a month's times to a quarter of a second."""
    kind = "f4" if values.dtype == np.float32 else "f8"
    values = np.clip(values, -_LARGEST, _LARGEST).astype(f"<{kind}")
    return {"dtype": kind, "bdata": base64.b64encode(values.tobytes()).decode()}


def _axis(title: str, log: bool = False) -> Options:
    return {
        "title": {"text": title, "font": {"size": 12}, "standoff": 8},
        "type": "log" if log else "linear",
        "gridcolor": GRID,
        "zerolinecolor": "#ccd4e0",
        "exponentformat": "power",
        "minexponent": 7,
        "ticklabelstandoff": 4,
        "separatethousands": True,
        "hoverformat": ",.4~r",
    }


def log_range(low: float, high: float) -> Options:
    """Axis options that show these values, with ticks at 1, 2 and 5 if there is room."""
    ends = [math.log10(max(low, 1e-12)), math.log10(max(high, low, 1e-11))]
    decades = ends[1] - ends[0]
    ticks = {"dtick": "D2" if decades < 2.5 else math.ceil(decades / 6.5)} if decades > 0.8 else {}
    written_out = {"exponentformat": "none"} if ends[0] > -4 and ends[1] < 7 else {}
    return {"type": "log", "range": ends, "minorloglabels": "complete"} | ticks | written_out


class Plot:
    """Panels stacked on one x axis, counted from the top."""

    def __init__(self, title: str, x_title: str, y_titles: Sequence[str], height: int = 300) -> None:
        self._title, self._height, self._panels = title, height, len(y_titles)
        self._named: set[str] = set()
        self.traces: list[Options] = []
        self.x: Options = _axis(x_title) | {"anchor": self._y(self._panels - 1), "zeroline": False}
        gap = PANEL_GAP_PX / height
        step = (1 + gap) / self._panels
        self.y = [
            _axis(name) | {"domain": [max(1 - (at + 1) * step + gap, 0), 1 - at * step]}
            for at, name in enumerate(y_titles)
        ]
        self.shapes: list[Options] = []
        self.layout: Options = {
            "font": {"family": FONT, "size": 12, "color": "#47546b"},
            "margin": {"l": 84, "r": 12, "t": 30, "b": 44},
            "showlegend": True,
            "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "traceorder": "normal"},
            "hovermode": "closest",
            "hoverlabel": {"namelength": -1},
        }

    @staticmethod
    def _y(panel: int) -> str:
        return f"y{panel + 1}" if panel else "y"

    def add(self, name: str, x: Any, y: Any, panel: int = 0, **options: Any) -> None:
        """Traces of one name share an entry in the legend."""
        if len(x):
            listed = bool(name) and name not in self._named
            self._named.add(name)
            trace = {"name": label(name), "legendgroup": label(name), "showlegend": listed, "x": x, "y": y}
            self.traces.append({"type": "scatter", "yaxis": self._y(panel)} | trace | options)

    def line(self, name: str, series: Series, colour: str, panel: int = 0, width: float = 1.3) -> None:
        self.add(name, *series, panel, mode="lines", line={"color": colour, "width": width})

    def dots(self, name: str, series: Series, colour: str, panel: int = 0, **marker: Any) -> None:
        self.add(name, *series, panel, mode="markers", marker={"color": colour, "size": 4} | marker)

    def area(self, name: str, series: Series, colour: str, panel: int = 0) -> None:
        """Down to zero, and empty where the series has a gap."""
        x, y = series
        holes = np.flatnonzero(np.isnan(y[:-1]))
        x, y = np.insert(x, holes + 1, x[holes + 1]), np.nan_to_num(np.insert(y, holes + 1, 0))
        edge = {"color": faded(colour, 0.6), "width": 0.8}
        self.add(name, x, y, panel, mode="lines", line=edge, fill="tozeroy", fillcolor=faded(colour, 0.2))

    def rule(self, text: str, value: float, colour: str, panel: int = 0, upright: bool = False) -> None:
        """A dashed line right across, named in the legend."""
        across = {"xref": "paper", "x0": 0, "x1": 1, "yref": self._y(panel), "y0": value, "y1": value}
        if upright:
            across = {"xref": "x", "x0": value, "x1": value, "yref": "paper", "y0": 0, "y1": 1}
        style = {"color": colour, "width": 1.5, "dash": "dash"}
        self.shapes.append({"type": "line", "line": style} | across)
        self.add(text, [None], [None], panel, mode="lines", line=style | {"dash": "dot"})

    def html(self) -> Html:
        if not any(trace["x"][0] is not None for trace in self.traces):
            return Html()
        axes = {self._y(at).replace("y", "yaxis"): axis for at, axis in enumerate(self.y)}
        figure = {
            "data": self.traces,
            "layout": self.layout | axes | {"xaxis": self.x, "shapes": self.shapes},
        }
        text = json.dumps(figure, default=_packed, separators=(",", ":"), allow_nan=False)
        return tag(
            "figure",
            tag("figcaption", self._title) if self._title else "",
            tag("div.plot", style=f"height:{self._height}px"),
            tag("script", Html(text.replace("<", "\\u003c")), type="application/json"),
        )


class TimePlot(Plot):
    """A plot through a run. Its series are given in seconds."""

    def __init__(self, title: str, duration_s: float, y_titles: Sequence[str], height: int = 300) -> None:
        units = (("Days", 86_400, 4), ("Hours", 3600, 2), ("Minutes", 60, 2))
        unit, self.unit_s = next((one[:2] for one in units if duration_s > one[1] * one[2]), ("Seconds", 1))
        super().__init__(title, f"{unit} from the start", y_titles, height)
        self.x |= {"range": [0, max(duration_s, 1e-3) / self.unit_s], "hoverformat": ".4~f"}
        self.layout["meta"] = "timed"

    def add(self, name: str, x: Any, y: Any, panel: int = 0, **options: Any) -> None:
        super().add(name, x / self.unit_s if isinstance(x, np.ndarray) else x, y, panel, **options)

    def shade(self, windows: dict[str, Array]) -> None:
        """Each kind is one path for each panel: hundreds of separate shapes would take seconds to draw."""
        for name, spans in windows.items():
            colour = AMBER if "acquiring" in name else GREEN
            path = "".join(f"M{a:.8f},0V1H{b:.8f}V0Z" for a, b in spans / self.unit_s)
            covered = float(np.diff(spans).sum()) / self.unit_s / self.x["range"][1]
            opacity = 0.15 if covered < 0.5 else 0.07
            style = {"layer": "below", "fillcolor": faded(colour, opacity), "line": {"width": 0}}
            self.shapes += [
                {"type": "path", "path": path, "xref": "x", "yref": f"{self._y(at)} domain"} | style
                for at in range(self._panels)
            ]
            marker = {"symbol": "square", "size": 12, "color": faded(colour, 2 * opacity)}
            self.add(name, [None], [None], mode="markers", marker=marker)


def limit_rule(plot: Plot, name: str, value: float, upright: bool = False) -> None:
    """A budget's limit. The hard one is red, and those on percentiles and means are purple."""
    kind = next((f"{part} " for part in ("p99", "rms", "mean") if f"_{part}_" in name), "")
    text = f"{kind.replace('rms', 'RMS')}limit, {words.amount(value, words.limit(name)[1])}"
    plot.rule(text[0].upper() + text[1:], value, PURPLE if kind else RED, upright=upright)


def mark_passes(plot: TimePlot, passes: Sequence[dict[str, Any]]) -> None:
    """Each of a summary's `passes`, as a bar at its limit that lasts as long as it does."""
    for one in passes:
        name = (
            f"{one['name']}, {words.amount(one['accuracy_m'], 'm')}"
            if len(passes) <= NAMED_PASSES
            else "Passes"
        )
        times_s = np.array([one["at_s"], one["at_s"] + one["duration_s"]], float)
        marker = {"color": INK, "size": 9, "symbol": "line-ns-open"}
        style: Options = {"mode": "lines+markers", "line": {"color": INK, "width": 3}, "marker": marker}
        plot.add(name, times_s, [one["accuracy_m"]] * 2, **style)
