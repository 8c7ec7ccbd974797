"""Closed-loop control of the receiver's power.

While the receiver is off, a forecast of the covariance runs ahead of the present by the time that the
receiver may need for a first fix; when it passes the bound, the receiver goes on. It stays on for a
least time of tracking, and then until a fresh forecast shows a useful time off.
"""

import math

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
"""Commands are repeated, in case one is lost."""
LEAST_ON_S = 10.0
LEAST_FIXES = 5
FIRST_ADVANCE = 0.1
"""Share of the first day's allowance that may be spent at once."""


class PowerPolicy:
    def __init__(
        self, settings: PolicySettings, sheet: DataSheet, navigator: Navigator, events: Events
    ) -> None:
        self._settings, self._sheet, self._navigator, self._events = settings, sheet, navigator, events
        self.on = True
        self.spent_wh = 0.0
        self.start_ns = -1
        self._last_ns = self._said_ns = self._off_ns = self._tracked_ns = self._retry_ns = (
            self._reached_ns
        ) = 0
        self._forecasting = self._passed = False

    def _lead_ns(self, off_ns: float) -> int:
        table = self._sheet.acquisition
        lead_s = next((lead for limit, lead in table if off_ns <= ns(limit)), table[-1][1] if table else 0.0)
        return min(ns(lead_s + 1 / self._sheet.rate_hz) + MARGIN_NS, HOUR - LEAST_OFF_NS)

    def _least_on_ns(self) -> int:
        """A start is paid for whatever follows, so a slow one is worth a longer window."""
        if self._settings.min_on is not None:
            return ns(self._settings.min_on)
        return max(ns(max(LEAST_ON_S, LEAST_FIXES / self._sheet.rate_hz)), self._lead_ns(math.inf) // 4)

    def _credit_wh(self, now_ns: int) -> float:
        allowance_wh, days = self._settings.energy_allowance_wh_per_day, (now_ns - self.start_ns) / DAY
        if allowance_wh is None:
            return math.inf
        return allowance_wh * max(days, FIRST_ADVANCE + (1 - FIRST_ADVANCE) * days) - self.spent_wh

    def _passes_within(self, span_ns: int, now_ns: int) -> bool | None:
        """Whether the error would pass the bound within a span. None while the forecast is under way."""
        if not self._forecasting or (not self._passed and self._reached_ns < now_ns + span_ns):
            sigma_m = self._settings.error_bound_m / SIGMAS
            self._reached_ns, self._passed = self._navigator.look_ahead(
                span_ns, sigma_m, not self._forecasting
            )
            self._forecasting = True
        if self._passed:
            return self._reached_ns <= now_ns + span_ns + 30 * SECOND
        return False if self._reached_ns >= now_ns + span_ns else None

    def _wants_on(self, now_ns: int) -> bool:
        navigator = self._navigator
        if not navigator.has_solution or navigator.in_doubt or navigator.mode == "recovering":
            self._forecasting = False
            return navigator.mode != "recovering" or self.on
        if not self.on:
            self._forecasting &= not navigator.updates
            return bool(self._passes_within(self._lead_ns(now_ns - self._off_ns + self._lead_ns(0)), now_ns))
        if self._tracked_ns < self._least_on_ns() or now_ns < self._retry_ns:
            return True
        passes = self._passes_within(self._lead_ns(LEAST_OFF_NS) + LEAST_OFF_NS, now_ns)
        if passes:
            self._forecasting, self._retry_ns = False, now_ns + RETRY_NS
        return passes is not False

    def decide(self, now_ns: int, heard: bool) -> Power | None:
        """The command to send after a cycle, if any. `heard` says that the receiver sent something in it."""
        sheet, first = self._sheet, self._last_ns == 0
        self.start_ns = now_ns if self.start_ns < 0 else self.start_ns
        elapsed_ns, self._last_ns = 0 if first else now_ns - self._last_ns, now_ns
        on_w = max(sheet.acquiring_power_w, sheet.tracking_power_w)
        self.spent_wh += (on_w if self.on else sheet.off_power_w) * elapsed_ns / HOUR
        if heard:
            self._tracked_ns += max(ns(1 / sheet.rate_hz), elapsed_ns)
        wanted = self._wants_on(now_ns)
        window_ns = elapsed_ns if self.on else self._lead_ns(math.inf) // 2 + self._least_on_ns()
        if wanted and self._credit_wh(now_ns) < on_w * window_ns / HOUR:
            self._events.report("allowance", now_ns)
            wanted = False
        if wanted == self.on and now_ns - self._said_ns < REPEAT_NS:
            return None
        if wanted != self.on:
            self.on, self._off_ns, self._tracked_ns, self._forecasting = wanted, now_ns, 0, False
        self._said_ns = now_ns
        return Power(time_ns=now_ns, on=wanted, aided=self._settings.aided and self._navigator.has_solution)
