"""Showing on stderr how far a run has come."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from protocols import log
from protocols.messages import Status


@contextlib.contextmanager
def display(name: str, paced: bool) -> Iterator[Callable[[Status], None] | None]:
    """Yields what to call with each status."""
    if log.is_json() or not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(name, total=None)
        yield lambda status: bar.update(
            task, total=status.end_ns - status.start_ns or None, completed=status.time_ns - status.start_ns
        )
