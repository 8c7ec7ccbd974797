"""Showing on stderr how a run is going, from within it or from outside."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

import structlog
from rich.console import Console
from rich.live import Live
from rich.markup import escape
from rich.progress import Progress

from protocols import links, log
from protocols.messages import Status
from sim.cli.dashboard import Dashboard
from sim.cli.keys import listening
from sim.ground.operator import statuses
from sim.words import printable

LINE_EVERY_S = 5.0

OnStatus = Callable[[Status], None]


def _has_terminal() -> bool:
    return not log.is_json() and sys.stderr.isatty() and not Console(stderr=True).is_dumb_terminal


@contextlib.contextmanager
def _bar(name: str) -> Iterator[OnStatus]:
    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(escape(printable(name)), total=None)
        yield lambda status: bar.update(
            task, total=status.end_ns - status.start_ns or None, completed=status.time_ns - status.start_ns
        )


@contextlib.contextmanager
def _live(name: str, bench: str, security: links.Security) -> Iterator[OnStatus]:
    dashboard = Dashboard(name)
    with (
        Live(dashboard, console=Console(stderr=True), transient=True, refresh_per_second=4),
        listening(dashboard, bench, security) if bench else contextlib.nullcontext(),
    ):
        yield dashboard.update


@contextlib.contextmanager
def _lines(name: str) -> Iterator[OnStatus]:
    dashboard, due_s = Dashboard(name), 0.0

    def say(status: Status) -> None:
        nonlocal due_s
        dashboard.update(status)
        if not status.recorded or time.monotonic() < due_s:
            return
        due_s = time.monotonic() + LINE_EVERY_S
        with contextlib.suppress(OSError):  # a reader that has gone must not end the run
            if log.is_json():
                structlog.get_logger().info("status", **dashboard.fields())
            else:
                print(*dashboard.lines(), sep="\n", file=sys.stderr, flush=True)

    yield say


def display(
    name: str, paced: bool, bench: str = "", security: links.Security | None = None
) -> contextlib.AbstractContextManager[OnStatus | None]:
    """Yields what to call with each status. The dashboard's keys control the run at `bench`."""
    if paced:
        return _live(name, bench, security or links.Security()) if _has_terminal() else _lines(name)
    return _bar(name) if _has_terminal() else contextlib.nullcontext()


def follow(bench: str, address: str, security: links.Security) -> None:
    """Show a run until it ends."""
    with display(bench, True, address, security) as show:
        for status in statuses(bench, address, security):
            assert show is not None
            show(status)
