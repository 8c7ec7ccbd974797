"""The dashboard's keys: reading them from the terminal, and the controls that they stand for."""

import contextlib
import os
import shlex
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from protocols.errors import InputError, NavsimError
from protocols.links import Security
from protocols.messages import MAX_SPEED, MIN_SPEED, Control, Status
from sim.cli.dashboard import Dashboard
from sim.ground.live import LiveRun, parse_control

HELP = "space pause   s step   + - speed   o outage of 1 min   i inject"
GLANCE_S = 0.1
_FROM_LOCKSTEP = 1000.0


class Keys:
    """`line` is what the dashboard shows at its foot."""

    def __init__(self) -> None:
        self.line = HELP
        self._typed: str | None = None

    def press(self, key: str, status: Status) -> Control | None:
        self.line = HELP
        if self._typed is not None or key == "i":
            return self._type(key)
        speeds = {"+": 2 * status.speed, "=": 2 * status.speed, "-": status.speed / 2 or _FROM_LOCKSTEP}
        if speed := speeds.get(key):
            return Control(action="speed", speed=min(max(speed, MIN_SPEED), MAX_SPEED))
        words = {
            " ": ["resume" if status.paused else "pause"],
            "s": ["step"],
            "o": ["inject", "outage", "1min"],
        }
        return parse_control(words[key][0], words[key][1:]) if key in words else None

    def _type(self, key: str) -> Control | None:
        typed, self._typed = self._typed, None
        if key in "\r\n" and typed:
            try:
                return parse_control("inject", shlex.split(typed))
            except ValueError as error:
                raise InputError(str(error)) from None
        if key not in "\r\n\x1b":
            self._typed = "" if typed is None else typed[:-1] if key in "\b\x7f" else typed + key
            self.line = f"inject {self._typed}_" + "   such as: loss probability=0.2 duration=5min" * (
                not self._typed
            )
        return None


@contextlib.contextmanager
def _terminal() -> Iterator[Callable[[], str]]:
    """Yields what gives the keys pressed, after a short wait at most. A job in the background gets none."""
    if sys.platform == "win32":
        import msvcrt

        yield lambda: msvcrt.getwch() if msvcrt.kbhit() else time.sleep(GLANCE_S) or ""
        return
    import select
    import termios
    import tty

    def is_ours() -> bool:
        with contextlib.suppress(OSError):
            return os.tcgetpgrp(0) == os.getpgrp()
        return False

    def read() -> str:
        if is_ours():
            mode = termios.tcgetattr(0)
            if mode[3] & termios.ICANON:  # at first, and when the shell has had the terminal
                before[:] = mode
                tty.setcbreak(0)
            if select.select([0], [], [], GLANCE_S)[0] and is_ours() and (data := os.read(0, 256)):
                return data.decode(errors="ignore")
        else:
            time.sleep(GLANCE_S)
        return ""

    before: list[Any] = []
    try:
        yield read
    finally:
        if before and is_ours():
            termios.tcsetattr(0, termios.TCSAFLUSH, before)


@contextlib.contextmanager
def listening(dashboard: Dashboard, bench: str, security: Security) -> Iterator[None]:
    """Let the keys control the run that the dashboard shows, if there is a keyboard."""
    if not (sys.stdin and sys.stdin.isatty()):
        yield
        return
    keys, ended = Keys(), threading.Event()

    def serve(read: Callable[[], str]) -> None:
        while not ended.is_set():
            dashboard.foot = keys.line
            for key in read():
                try:
                    if dashboard.latest and (control := keys.press(key, dashboard.latest)):
                        with LiveRun(bench, keys=security.keys, wait_s=0) as run:
                            run.send(control)
                            dashboard.update(run.status())
                except NavsimError as error:
                    keys.line = str(error)

    with _terminal() as read:
        thread = threading.Thread(target=serve, args=(read,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join(3 * GLANCE_S)
