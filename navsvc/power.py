"""Closed-loop control of the receiver's power.

While the receiver is off, a forecast of the covariance runs ahead of the present by the time that the
receiver may need for a first fix; when it passes the bound, the receiver goes on. It stays on for a
least time of tracking, and then until a fresh forecast shows a useful time off.
"""

import math
from collections.abc import Sequence
from typing import Any

from navsvc.energy import EnergyAccount, Timetable
from navsvc.estimation.cycle import FORECAST_STEP_NS
from navsvc.events import Events
from navsvc.navigator import Navigator
from navsvc.settings import DataSheet, PolicySettings
from protocols.gpstime import DAY, HOUR, SECOND, ns
from protocols.messages import Power

# Through an outage nearly all error is along the track, where this many sigma hold 99 % of it.
SIGMAS = 2.6
MARGIN_NS = 5 * SECOND
LEAST_OFF_NS = 60 * SECOND
RETRY_NS = 10 * SECOND
REPEAT_NS = 60 * SECOND
"""In case a command is lost, it is repeated at doubling intervals from a second up to this."""
LEAST_ON_S = 6.0
LEAST_FIXES = 5


class Forecast:
    """The covariance carried ahead through an outage, over as many cycles as that takes."""

    def __init__(self, navigator: Navigator, error_bound_m: float) -> None:
        self._navigator, self._sigma_m = navigator, error_bound_m / SIGMAS
        self.begun = False
        """Clear it to begin again from the present estimate."""
        self.finished = False
        """Whether the last `passes_bound` gave a final answer."""
        self._reached_ns, self._passed = 0, False

    def passes_bound(self, now_ns: int, span_ns: int) -> bool:
        """Whether the error is known to pass the bound within a span."""
        if not self.begun or (not self._passed and self._reached_ns < now_ns + span_ns):
            self._reached_ns, self._passed = self._navigator.look_ahead(
                span_ns, self._sigma_m, not self.begun
            )
            self.begun = True
        self.finished = self._passed or self._reached_ns >= now_ns + span_ns
        return self._passed and self._reached_ns <= now_ns + span_ns + FORECAST_STEP_NS


class PowerPolicy:
    def __init__(
        self, settings: PolicySettings, sheet: DataSheet, navigator: Navigator, events: Events
    ) -> None:
        self._timetable = Timetable(settings.scheduled)
        self.account = EnergyAccount(settings.energy_allowance_wh_per_day, sheet, self._timetable)
        self._settings, self._sheet, self._navigator, self._events = settings, sheet, navigator, events
        self._forecast, self._outdated = Forecast(navigator, settings.error_bound_m), False
        self.on = self._first_window = True
        self._last_ns = self._switched_ns = self._charged_ns = self._repeat_ns = 0
        self._tracked_ns = self._retry_ns = self._wasted_ns = 0
        self._heard_ns = self._powered_ns = self._day_ns = 0

    spent_wh = property(lambda self: self.account.spent_wh)
    start_ns = property(lambda self: self.account.start_ns)

    def save(self) -> list[Any]:
        return [self.start_ns, self.spent_wh, self.on, self._last_ns]

    def restore(self, saved: Sequence[Any], now_ns: int) -> None:
        """Resume from `save`. While the service was down, the receiver stayed as it had been told."""
        start_ns, spent_wh, on, saved_ns = [*saved, False, now_ns][:4]  # release 0.1 saved two
        account, down_ns = self.account, max(now_ns - int(saved_ns), 0)
        account.start_ns, account.spent_wh = int(start_ns), float(spent_wh)
        on_ns = down_ns if on else self._timetable.on_ns(now_ns - down_ns, now_ns)
        account.charge(down_ns, on_ns, account.most_w)

    def reconsider(self) -> None:
        """Forget the forecast, as a command has changed the estimate or what lies ahead of it."""
        self._forecast.begun = False

    def _lead_ns(self, off_ns: float) -> int:
        table = self._sheet.acquisition
        lead_s = next((lead for limit, lead in table if off_ns <= ns(limit)), table[-1][1] if table else 0.0)
        return min(ns(lead_s + 1 / self._sheet.rate_hz) + MARGIN_NS, HOUR - LEAST_OFF_NS)

    def _least_on_ns(self) -> int:
        """Later windows gain little after a few fixes, but the first must measure the velocity."""
        if self._settings.min_on is not None:
            return ns(self._settings.min_on)
        least_ns = ns(max(LEAST_ON_S, LEAST_FIXES / self._sheet.rate_hz))
        return max(least_ns, self._lead_ns(math.inf) // (2 if self._first_window else 40))

    def _should_start(self, now_ns: int) -> bool:
        lead_ns = self._lead_ns(now_ns - self._switched_ns + self._lead_ns(0))
        bound_is_near = self._forecast.passes_bound(now_ns, lead_ns)
        # New measurements call for a new forecast, but only once this one has given its answer.
        self._outdated |= self._navigator.updates > 0
        if self._outdated and self._forecast.finished:
            self._forecast.begun = self._outdated = False
        return bound_is_near

    def _should_stop(self, now_ns: int) -> bool:
        if self._tracked_ns < self._least_on_ns() or now_ns < self._retry_ns:
            return False
        rest_too_short = self._forecast.passes_bound(now_ns, self._lead_ns(LEAST_OFF_NS) + LEAST_OFF_NS)
        if rest_too_short:
            self._forecast.begun, self._retry_ns = False, now_ns + RETRY_NS
        return self._forecast.finished and not rest_too_short

    def _wants_on(self, now_ns: int) -> bool:
        navigator = self._navigator
        if not navigator.has_solution or navigator.in_doubt or navigator.mode == "recovering":
            self._forecast.begun = False
            return navigator.mode != "recovering" or self.on
        return not self._should_stop(now_ns) if self.on else self._should_start(now_ns)

    def _has_credit(self, now_ns: int, elapsed_ns: int) -> bool:
        """To go on for another cycle, or to begin a whole window."""
        if self._settings.energy_allowance_wh_per_day is None:
            return True
        window_ns = max(self._lead_ns(math.inf) + self._least_on_ns(), 2 * self._wasted_ns)
        return self.account.affords((elapsed_ns if self.on else window_ns) + MARGIN_NS, now_ns)

    def _power_w(self, now_ns: int, elapsed_ns: int) -> float:
        """Of a receiver that is on. A silence that is too long for a search may hide either state."""
        sheet = self._sheet
        if self._heard_ns >= self._powered_ns:
            recent = now_ns - self._heard_ns <= ns(1 / sheet.rate_hz) and elapsed_ns <= LEAST_OFF_NS
            return sheet.tracking_power_w if recent else self.account.most_w
        searching = now_ns - self._powered_ns <= self._lead_ns(math.inf)
        return sheet.acquiring_power_w if searching else self.account.most_w

    def _charge(self, now_ns: int, elapsed_ns: int, measured_ns: int | None) -> bool:
        """True if a measurement shows that the receiver is on when nothing should have it on."""
        account, timetable = self.account, self._timetable
        on_ns = elapsed_ns if self.on else timetable.on_ns(now_ns - elapsed_ns, now_ns)
        account.charge(elapsed_ns, on_ns, self._power_w(now_ns, elapsed_ns) if on_ns else 0.0)
        self._powered_ns = self._powered_ns if on_ns else now_ns + 1
        if measured_ns is None:
            return False
        self._heard_ns, measured_ns = now_ns, min(measured_ns, now_ns)
        if self.on or measured_ns <= self._charged_ns or timetable.on_ns(measured_ns, measured_ns + 1):
            return False
        # The command was lost, so it has been on all along.
        unseen_ns = measured_ns - self._charged_ns - timetable.on_ns(self._charged_ns, measured_ns)
        account.charge(0, unseen_ns, account.most_w)
        self._charged_ns = measured_ns
        return True

    def _check_day(self, now_ns: int) -> None:
        allowance_wh, day_ns = (
            self._settings.energy_allowance_wh_per_day,
            now_ns - (now_ns - self.start_ns) % DAY,
        )
        self._day_ns = day_ns + DAY
        if allowance_wh is not None and (least_wh := self.account.least_wh(day_ns)) > allowance_wh:
            cause = (
                "the experiments alone take"
                if self._timetable.on_ns(day_ns, day_ns + DAY)
                else "even off, it takes"
            )
            self._events.report("overdrawn", now_ns, allowance_wh, cause, least_wh)

    def decide(self, now_ns: int, heard: bool, measured_ns: int | None = None) -> Power | None:
        """The command to send after a cycle, if any.

        `heard` says that the receiver sent something in it, and `measured_ns` when it measured that.
        """
        if not self._last_ns:
            self._last_ns = self._switched_ns = self._charged_ns = self._powered_ns = now_ns
            self.account.start_ns = now_ns if self.account.start_ns < 0 else self.account.start_ns
        if now_ns >= self._day_ns:
            self._check_day(now_ns)
        elapsed_ns, self._last_ns = now_ns - self._last_ns, now_ns
        disobeyed = self._charge(now_ns, elapsed_ns, (measured_ns or now_ns) if heard else None)
        if heard:
            self._tracked_ns += max(ns(1 / self._sheet.rate_hz), elapsed_ns)
            if self.account.first_orbit_wh is None and self._navigator.has_solution:
                self.account.first_orbit_wh = self.account.own_wh(now_ns)
        wanted = self._wants_on(now_ns)
        if wanted and not self._has_credit(now_ns, elapsed_ns):
            self._events.report("allowance", now_ns)
            wanted = False
        if wanted != self.on:
            self._switch(wanted, now_ns)
        elif now_ns < self._repeat_ns and not disobeyed:
            return None
        self._repeat_ns = now_ns + min(max(now_ns - self._switched_ns, SECOND), REPEAT_NS)
        return Power(time_ns=now_ns, on=wanted, aided=self._settings.aided and self._navigator.has_solution)

    def _switch(self, on: bool, now_ns: int) -> None:
        if not on:
            # A cold start that ran out of credit is tried again with twice as much.
            self._first_window = not self._navigator.has_solution
            self._wasted_ns = 0 if self._navigator.has_solution else now_ns - self._switched_ns
        self.on, self._switched_ns, self._charged_ns = on, now_ns, now_ns
        self._tracked_ns, self._forecast.begun = 0, False
