"""Showing on stderr how a run is going, from within it or from outside."""

import contextlib
import socket
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import structlog

from protocols import links, log
from protocols.errors import InputError
from protocols.messages import Status

LINE_EVERY_S = 5.0
ASK_EVERY_S = 0.25
FIRST_ANSWER_S = 10.0
GONE_S = 2.0
"""A logger that has been silent for this long, and no longer listens, has ended."""
RESTART_S = 60.0
"""Unless its launcher may be starting it, which gets this long."""

OnStatus = Callable[[Status], None]


def _has_terminal() -> bool:
    if log.is_json() or not sys.stderr.isatty():
        return False
    from rich.console import Console

    return not Console(stderr=True).is_dumb_terminal


@contextlib.contextmanager
def _bar(name: str) -> Iterator[OnStatus]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    from sim.cli.dashboard import printable

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(escape(printable(name)), total=None)
        yield lambda status: bar.update(
            task, total=status.end_ns - status.start_ns or None, completed=status.time_ns - status.start_ns
        )


@contextlib.contextmanager
def _live(name: str) -> Iterator[OnStatus]:
    from rich.console import Console
    from rich.live import Live

    from sim.cli.dashboard import Dashboard

    dashboard = Dashboard(name)
    with Live(dashboard, console=Console(stderr=True), transient=True, refresh_per_second=2):
        yield dashboard.update


@contextlib.contextmanager
def _lines(name: str) -> Iterator[OnStatus]:
    from sim.cli.dashboard import Dashboard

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


def display(name: str, paced: bool) -> contextlib.AbstractContextManager[OnStatus | None]:
    """Yields what to call with each status."""
    if paced:
        return _live(name) if _has_terminal() else _lines(name)
    return _bar(name) if _has_terminal() else contextlib.nullcontext()


def _listens(address: str) -> bool:
    """True of a logger that is only stalled, as the kernel accepts for it."""
    host, port = links.split_address(address)
    try:
        socket.create_connection((host.strip("[]"), port), timeout=2).close()
    except OSError:
        return False
    return True


def _is_launched(bench: str) -> bool:
    from sim.analysis.summary import NAME
    from sim.folders import STATE

    return "://" not in bench and (Path(bench) / STATE).exists() and not (Path(bench) / NAME).exists()


def follow(bench: str, address: str, security: links.Security) -> None:
    """Show the run in a folder, or at an address, until it ends."""
    from sim.ground.operator import Operator

    heard, heard_s, probed_s = False, time.monotonic(), 0.0
    with contextlib.closing(Operator(address, security)) as operator, display(bench, paced=True) as show:
        while True:
            status = operator.status(ASK_EVERY_S)
            silent_s = time.monotonic() - heard_s
            if status:
                heard, heard_s = True, time.monotonic()
                if show:
                    show(status)
                if status.finished:
                    return
                time.sleep(ASK_EVERY_S)
            elif silent_s < (RESTART_S if _is_launched(bench) else GONE_S if heard else FIRST_ANSWER_S):
                continue
            elif not heard:
                raise InputError(
                    f"no logger answers at {address}: check that the run is still going, "
                    "and give --keys if it was started with them"
                )
            elif time.monotonic() - probed_s > GONE_S:
                probed_s = time.monotonic()
                if not _listens(address):
                    return
