"""Controlling a run in progress: pause, resume, step, change speed, and inject faults."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from protocols.errors import InputError, ProcessError
from protocols.links import Security
from protocols.messages import MAX_SPEED, MIN_SPEED, Ack, Control, Status
from sim.ground.operator import FIRST_ANSWER_S, Operator, logger_address
from sim.scenario.file import parse_value
from sim.scenario.injection import KINDS, checked

ACTIONS = ("pause", "resume", "step", "speed", "inject")
START_S = 120.0
"""How long a run may take to begin, compiling included."""


def parse_speed(text: object, name: str = "speed") -> float:
    """Simulated seconds in a real one, or 0 for lockstep."""
    try:
        speed = 0.0 if text == "max" else float(str(text).removesuffix("x")) or math.nan
    except ValueError:
        speed = math.nan
    if speed != 0 and not MIN_SPEED <= speed <= MAX_SPEED:
        raise InputError(
            f"{name} {text}: give max, or a number from {MIN_SPEED:g} to {MAX_SPEED:,.0f} such as 1 or 60"
        )
    return speed


def _step(cycles: object) -> Control:
    if not str(cycles).isdecimal() or not 0 < int(str(cycles)) <= 10**9:
        raise InputError(f"cannot step {cycles} cycles: give a whole number from 1")
    return Control(action="step", cycles=int(str(cycles)))


def parse_control(action: str, words: Sequence[str]) -> Control:
    """From a command line. After the kind of a fault come KEY=VALUE words, or its duration alone."""
    if action == "inject":
        if not words:
            raise InputError(f"inject needs a kind, as in `inject outage duration=5min`: {', '.join(KINDS)}")
        pairs = (word.split("=", 1) if "=" in word else ("duration", word) for word in words[1:])
        return Control(
            action="inject",
            fault=checked({"kind": words[0]} | {key: parse_value(value) for key, value in pairs}),
        )
    if len(words) > (action in ("step", "speed")):
        raise InputError(f"{action} has no use for {words[-1]!r}: remove it")
    if action == "speed":
        return Control(action="speed", speed=parse_speed(words[0] if words else "needs a value"))
    return _step(words[0] if words else 1) if action == "step" else Control(action=action)


class LiveRun:
    """A run in progress, by its folder or its logger's address. It waits `wait_s` for the run to begin.

    Each action returns the GPS time of the next cycle, once it has been carried out.
    """

    def __init__(self, run: Path | str, *, keys: Path | str | None = None, wait_s: float = START_S) -> None:
        self._run = str(run)
        deadline_s, address = time.monotonic() + wait_s, ""
        while not address:
            try:
                address = logger_address(str(run))
            except InputError:
                if time.monotonic() > deadline_s:
                    raise
                time.sleep(0.05)
        self._operator = Operator(address, Security(Path(keys) if keys else None))
        deadline_s = time.monotonic() + (max(wait_s, FIRST_ANSWER_S) if "://" in str(run) else START_S)
        while not ((status := self._operator.status(0.2)) and (status.recorded or status.paused)):
            if time.monotonic() > deadline_s or logger_address(str(run)) != address:
                self.close()
                raise InputError(
                    f"no run answers at {address}: check that it has begun, and give the keys if it has them"
                )
            time.sleep(0.05)

    def status(self) -> Status:
        """The logger's view of the run."""
        deadline_s = time.monotonic() + FIRST_ANSWER_S
        while time.monotonic() < deadline_s:
            if status := self._operator.fresh_status(1.0):
                return status
        raise ProcessError(f"no answer through {self._operator.address}: is the bench still running?")

    def send(self, control: Control) -> Ack:
        logger_address(self._run)  # which says at once if the run has ended
        ack = self._operator.control(control)
        if not ack.accepted:
            raise InputError(f"cannot {control.action.replace('speed', 'set the speed')}: {ack.reason}")
        return ack

    def pause(self) -> int:
        return self.send(Control(action="pause")).time_ns

    def resume(self) -> int:
        return self.send(Control(action="resume")).time_ns

    def step(self, cycles: int = 1) -> int:
        """Run so many cycles, and pause."""
        return self.send(_step(cycles)).time_ns

    def speed(self, speed: float | str) -> int:
        """Simulated seconds in a real one; 0 or "max" is lockstep."""
        return self.send(Control(action="speed", speed=parse_speed(speed or "max"))).time_ns

    def inject(self, kind: str, **keys: Any) -> int:
        """An "outage" with its `duration`, or any fault with its keys. It begins now, or `at`."""
        return self.send(Control(action="inject", fault=checked({"kind": kind} | keys))).time_ns

    def close(self) -> None:
        self._operator.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
