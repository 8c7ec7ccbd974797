"""Closed-loop control of the receiver's power: the kernels of switching.py, with messages and events."""

from collections.abc import Sequence
from typing import Any

from navsvc import switching
from navsvc.estimation.cycle import HAS_SOLUTION
from navsvc.events import Events
from navsvc.jit import allocate
from navsvc.navigator import Navigator
from navsvc.settings import MAX_SCHEDULED, DataSheet, PolicySettings
from protocols.messages import MODES, Power

_POLICY = switching.policy_record(MAX_SCHEDULED)


class PowerPolicy:
    def __init__(
        self, settings: PolicySettings, sheet: DataSheet, navigator: Navigator, events: Events
    ) -> None:
        self._memory, self._settings, self._navigator, self._events = (
            allocate(_POLICY),
            settings,
            navigator,
            events,
        )
        self._record = self._memory[0]
        switching.load_policy(self._record, settings, sheet)

    on = property(lambda self: bool(self._record["on"]))
    spent_wh = property(lambda self: float(self._record["account"]["spent_wh"]))
    start_ns = property(lambda self: int(self._record["account"]["start_ns"]))

    def save(self) -> list[Any]:
        return [self.start_ns, self.spent_wh, self.on, int(self._record["last_ns"])]

    def restore(self, saved: Sequence[Any], now_ns: int) -> None:
        start_ns, spent_wh, on, saved_ns = [*saved, False, now_ns][:4]  # release 0.1 saved two
        switching.resume_in(self._memory, int(start_ns), float(spent_wh), bool(on), int(saved_ns), now_ns)

    def reconsider(self) -> None:
        """Forget the forecast, as a command has changed the estimate or what lies ahead of it."""
        self._record["begun"] = False

    def decide(self, now_ns: int, heard: bool, measured_ns: int | None = None) -> Power | None:
        """The command to send after a cycle, if any.

        `heard` says that the receiver sent something in it, and `measured_ns` when it measured that.
        """
        navigator, measured_ns = self._navigator, (measured_ns or now_ns) if heard else switching.NOT_HEARD
        result = MODES.index(navigator.mode) + HAS_SOLUTION * navigator.has_solution
        news = switching.decide_in(self._memory, navigator.memory, now_ns, result, measured_ns)
        navigator.count_steps()
        if news & switching.OVERDRAWN:
            least_wh, idle_wh = self._record["least_wh"], 24 * self._record["account"]["off_w"]
            cause = "the experiments alone take" if least_wh > idle_wh else "even off, it takes"
            self._events.report(
                "overdrawn", now_ns, self._settings.energy_allowance_wh_per_day, cause, least_wh
            )
        if news & switching.NO_CREDIT:
            self._events.report("allowance", now_ns)
        if not news & switching.COMMAND:
            return None
        return Power(time_ns=now_ns, on=self.on, aided=self._settings.aided and navigator.has_solution)
