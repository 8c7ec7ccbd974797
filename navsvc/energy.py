"""What the receiver has used, and what an allowance lets the closed loop use.

Each day's scheduled windows are paid for first. The rest is paid out evenly, and a window begins only when
there is credit to finish it: a search that is cut short yields nothing. Without an orbit nothing else is of
use, so the first search may draw on the whole of the first day's rest.
"""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate

from navsvc.settings import DataSheet
from protocols.gpstime import DAY, HOUR, Span, merged

FIRST_ADVANCE = 0.1
"""Share of what the first search leaves of the first day's allowance that may be spent at once."""


class Timetable:
    """The windows in which the receiver is on whatever the closed loop commands."""

    def __init__(self, windows: Iterable[Span]) -> None:
        self._windows = merged(windows)
        self._begins_ns = [begin for begin, _ in self._windows]
        self._totals_ns = list(accumulate(end - begin for begin, end in self._windows))

    def _until(self, time_ns: int) -> int:
        at = bisect_right(self._begins_ns, time_ns) - 1
        return self._totals_ns[at] - max(self._windows[at][1] - time_ns, 0) if at >= 0 else 0

    def on_ns(self, begin_ns: int, end_ns: int) -> int:
        return self._until(end_ns) - self._until(begin_ns) if self._windows else 0


class EnergyAccount:
    def __init__(self, allowance_wh: float | None, sheet: DataSheet, timetable: Timetable) -> None:
        self._allowance_wh, self._off_w, self._timetable = allowance_wh, sheet.off_power_w, timetable
        self.most_w = max(sheet.acquiring_power_w, sheet.tracking_power_w)
        self.spent_wh = 0.0
        self.start_ns = -1
        self.first_orbit_wh: float | None = None
        """What the closed loop had spent when there first was an orbit."""

    def charge(self, elapsed_ns: int, on_ns: int, on_w: float) -> None:
        self.spent_wh += self._off_w * elapsed_ns / HOUR
        self.spent_wh += max(on_w - self._off_w, 0) * on_ns / HOUR

    def _scheduled_wh(self, begin_ns: int, end_ns: int) -> float:
        return max(self.most_w - self._off_w, 0) * self._timetable.on_ns(begin_ns, end_ns) / HOUR

    def own_wh(self, now_ns: int) -> float:
        """What has been spent outside the scheduled windows."""
        return self.spent_wh - self._scheduled_wh(self.start_ns, now_ns)

    def least_wh(self, day_ns: int) -> float:
        """What the day from this time takes if the closed loop never switches on."""
        return 24 * self._off_w + self._scheduled_wh(day_ns, day_ns + DAY)

    def affords(self, span_ns: int, now_ns: int) -> bool:
        assert self._allowance_wh is not None
        days = (now_ns - self.start_ns) / DAY
        day_ns = self.start_ns + int(days) * DAY
        today_wh = self._allowance_wh - self._scheduled_wh(day_ns, day_ns + DAY)
        needed_wh = self.own_wh(now_ns) + self.most_w * span_ns / HOUR
        if days >= 1:
            earlier_wh = self._allowance_wh * int(days) - self._scheduled_wh(self.start_ns, day_ns)
            return needed_wh <= earlier_wh + min(today_wh * (days % 1), today_wh)
        advance_wh = today_wh
        if self.first_orbit_wh is not None:
            advance_wh = self.first_orbit_wh + FIRST_ADVANCE * (today_wh - self.first_orbit_wh)
        # What the rest of the first day costs with the receiver off is already spoken for.
        idle_wh = self._off_w * 24 * (1 - days) * (advance_wh / (today_wh or 1))
        return needed_wh + idle_wh <= min(advance_wh + (today_wh - advance_wh) * days, today_wh)
