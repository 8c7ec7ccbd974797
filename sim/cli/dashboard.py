"""The logger's statuses as a terminal panel, as plain lines, or as fields for a log."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from rich.columns import Columns
from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from protocols import gpstime
from protocols.gpstime import SECOND
from protocols.messages import Event, Status
from sim.words import amount, number, printable

HISTORY = 240
RATE_WINDOW_S = 5.0
SILENT_S = 3.0
WIDEST = 110
ROWS_WITHOUT_EVENTS = 15
_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-~=+*#"
_STYLES = {
    "tracking": "green",
    "coasting": "cyan",
    "acquiring": "yellow",
    "degraded": "yellow",
    "warning": "yellow",
    "recovering": "red",
    "error": "red",
}


def _clock(span_ns: int) -> str:
    minutes, seconds = divmod(max(span_ns, 0) // SECOND, 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"


def _lamp(state: str) -> tuple[str, str]:
    return f" {state} ", f"bold reverse {_STYLES.get(state, '')}"


def sparkline(values: Sequence[float | None], width: int, bars: str = _BARS) -> str:
    """From zero to the peak. Each character is the greatest of the values that it stands for."""
    size = math.ceil(HISTORY / width)
    peaks = [
        max((value for value in values[at : at + size] if value is not None), default=None)
        for at in range(0, len(values), size)
    ]
    top = max(filter(None, peaks), default=1.0)
    return "".join(
        " " if peak is None else bars[round(max(peak, 0) / top * (len(bars) - 1))] for peak in peaks
    )


class Dashboard:
    def __init__(self, name: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._name, self._clock = printable(name), clock
        self._history: deque[tuple[float, Status]] = deque(maxlen=HISTORY)
        self._said: list[Event] = []
        self.foot = ""
        """A last line, about the keys."""
        self._lock = threading.Lock()  # rich draws from a thread of its own

    @property
    def latest(self) -> Status | None:
        with self._lock:
            return self._history[-1][1] if self._history else None

    def update(self, status: Status) -> None:
        with self._lock:
            self._history.append((self._clock(), status))

    def _rates(self) -> tuple[dict[str, float], float | None]:
        """Messages of each type, and simulated seconds, in a real second."""
        now_s, status = self._history[-1]
        flying = [one for one in self._history if one[1].recorded][:-1]
        if not flying:
            return {}, None
        then_s, before = min(flying, key=lambda one: abs(now_s - one[0] - RATE_WINDOW_S))
        span_s = max(now_s - then_s, 1e-3)
        rates = {
            printable(kind): max(count - before.recorded.get(kind, 0), 0) / span_s
            for kind, count in status.recorded.items()
        }
        return rates, (status.time_ns - before.time_ns) / SECOND / span_s

    def _progress(self, status: Status) -> str:
        if not status.start_ns:
            return f"{gpstime.iso(status.time_ns, digits=0)} GPS"
        total = f" of {_clock(status.end_ns - status.start_ns)}" if status.end_ns > status.start_ns else ""
        return _clock(status.time_ns - status.start_ns) + total

    def _news(self) -> list[Event]:
        """The events not yet given out."""
        events = self._history[-1][1].events
        news, self._said = [event for event in events if event not in self._said], events
        return news

    def fields(self) -> dict[str, Any]:
        status = self._history[-1][1]
        fields = status.model_dump(
            include={"mode", "receiver", "error_m", "sigma_m", "compute_us", "misses", "paused"}
        )
        fields["gps"] = gpstime.iso(status.time_ns)
        fields["messages_per_s"] = {kind: round(rate, 2) for kind, rate in self._rates()[0].items()}
        fields["events"] = [event.model_dump(include={"name", "severity", "text"}) for event in self._news()]
        return fields

    def lines(self) -> list[str]:
        """New events, then the state."""
        status, rates = self._history[-1][1], self._rates()[0]
        parts = [status.mode or "no navigation yet", status.receiver and f"GPS {printable(status.receiver)}"]
        figures = (
            ("error", status.error_m, "m"),
            ("sigma", status.sigma_m, "m"),
            ("cycle", status.compute_us, "us"),
        )
        parts += [f"{name} {amount(value, unit)}" for name, value, unit in figures if value is not None]
        parts += [f"{status.misses:,} misses", f"{number(sum(rates.values()))} messages/s" if rates else ""]
        parts += ["paused" * status.paused]
        events = [
            f"{self._when(event)}  {event.severity}: {printable(event.name)}: {printable(event.text)}"
            for event in self._news()
        ]
        return [*events, f"{self._progress(status)}  {', '.join(filter(None, parts))}"]

    def _when(self, event: Event) -> str:
        start_ns = self._history[-1][1].start_ns
        return _clock(event.time_ns - start_ns) if start_ns else gpstime.iso(event.time_ns, digits=0)[11:]

    def _figures(self, width: int, ascii_only: bool) -> Table:
        table = Table.grid(padding=(0, 2))
        table.add_column(style="dim", width=10)
        table.add_column(style="bold", justify="right", width=12, no_wrap=True)
        table.add_column(no_wrap=True, overflow="crop", width=(room := max(width - 44, 1)))
        table.add_column(style="dim", no_wrap=True)
        for label, key, unit, colour in (
            ("Error", "error_m", "m", "blue"),
            ("Sigma", "sigma_m", "m", "cyan"),
            ("Cycle time", "compute_us", "us", "magenta"),
        ):
            values = [getattr(status, key) for _, status in self._history]
            peak = max((value for value in values if value is not None), default=None)
            line = Text(sparkline(values, room, _ASCII_BARS if ascii_only else _BARS), colour)
            highest = "" if peak is None else f"peak {amount(peak, unit)}"
            table.add_row(label, amount(values[-1], unit) or "-", line, highest)
        return table

    def _body(self, width: int, options: ConsoleOptions) -> RenderableType:
        heard_s, status = self._history[-1]
        rates, speed = self._rates()
        progress = Table.grid(padding=(0, 2), expand=True)
        progress.add_column(ratio=1)
        progress.add_column(no_wrap=True)
        total_ns = status.end_ns - status.start_ns
        pace = Text(f"  {number(speed)}x real time" if speed else "", "dim")
        if status.paused:
            pace = Text.assemble("  ", (" paused ", "bold reverse yellow"))
        if (silent_s := self._clock() - heard_s) > SILENT_S:
            pace = Text(f"  the logger has been silent for {silent_s:.0f} s", "yellow")
        bar = ProgressBar(total_ns, status.time_ns - status.start_ns, complete_style="blue")
        progress.add_row(bar if total_ns > 0 else "", Text(self._progress(status)) + pace)
        states = Text.assemble(("Filter ", "dim"), _lamp(status.mode or "silent"), ("    GPS ", "dim"))
        states.append(*_lamp(printable(status.receiver) or "unknown")).append("    Deadline misses ", "dim")
        states.append(f"{status.misses:,}", "bold red" if status.misses else "bold")
        flowing = sorted(kind for kind in rates if rates[kind])
        traffic = Columns(
            [Text.assemble(f"{kind} ", (number(rates[kind]), "bold")) for kind in flowing], (0, 2)
        )
        lower = Table.grid(padding=(0, 2))
        lower.add_column(style="dim", width=10)
        lower.add_column(no_wrap=True, width=max(width - 12, 1))
        if status.port:
            lower.add_row("Port", Text(printable(status.port), overflow="fold", no_wrap=False))
        lower.add_row("Messages/s", traffic if flowing else "none")
        lower.add_row()
        events = status.events[::-1][
            : max(options.size.height - ROWS_WITHOUT_EVENTS - 2 * bool(self.foot) - 2 * bool(status.port), 1)
        ]
        for at, event in enumerate(events):
            text = (f"{printable(event.name)}: {printable(event.text)}", _STYLES.get(event.severity, ""))
            lower.add_row("" if at else "Events", Text.assemble((f"{self._when(event)}  ", "dim"), text))
        return Group(progress, "", states, "", self._figures(width, options.ascii_only), "", lower)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        width = min(options.max_width, WIDEST)
        with self._lock:
            flying = self._history and (self._history[-1][1].recorded or self._history[-1][1].paused)
            body = self._body(width - 4, options) if flying else Text("Waiting for the first cycle", "dim")
        if self.foot:
            body = Group(body, "", Text(printable(self.foot), "dim"))
        title = Text.assemble(("navsim ", "bold"), self._name)
        yield Panel(body, title=title, title_align="left", border_style="blue", width=width)
