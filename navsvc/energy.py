"""What the receiver has used, and what an allowance lets the closed loop use.

Each day's scheduled windows are paid for first. The rest is paid out evenly, and a window begins only when
there is credit to finish it: a search that is cut short yields nothing. Without an orbit nothing else is of
use, so the first search may draw on the whole of the first day's rest.
"""

from itertools import accumulate
from typing import Any

import numpy as np

from navsvc.jit import Record, inner
from navsvc.layout import record
from navsvc.settings import DataSheet, PolicySettings
from protocols.gpstime import DAY, HOUR, merged

FIRST_ADVANCE = 0.1
"""Share of what the first search leaves of the first day's allowance that may be spent at once."""
BEGIN, END, TOTAL = range(3)


def account_record(windows: int) -> np.dtype[Any]:
    return record(
        (
            "windows",
            "i8",
            (max(windows, 1), 3),
        ),  # when the receiver is on anyway, and the time on up to each end
        ints="start_ns count",
        floats="allowance_wh off_w most_w spent_wh first_orbit_wh",  # the last, when there first was an orbit
        flags="limited has_orbit",
    )


def load_account(account: Record, settings: PolicySettings, sheet: DataSheet) -> None:
    windows, allowance_wh = merged(settings.scheduled), settings.energy_allowance_wh_per_day
    for at, total_ns in enumerate(accumulate(end - begin for begin, end in windows)):
        account["windows"][at] = *windows[at], total_ns
    account["count"], account["start_ns"] = len(windows), -1
    account["limited"], account["allowance_wh"] = allowance_wh is not None, allowance_wh or 0
    account["off_w"], account["most_w"] = (
        sheet.off_power_w,
        max(sheet.acquiring_power_w, sheet.tracking_power_w),
    )


@inner
def _scheduled_until(account: Record, time_ns: int) -> int:
    low, high = -1, account.count
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if account.windows[middle, BEGIN] <= time_ns else (low, middle)
    return int(account.windows[low, TOTAL] - max(account.windows[low, END] - time_ns, 0)) if low >= 0 else 0


@inner
def scheduled_ns(account: Record, begin_ns: int, end_ns: int) -> int:
    return _scheduled_until(account, end_ns) - _scheduled_until(account, begin_ns)


@inner
def charge(account: Record, elapsed_ns: int, on_ns: int, on_w: float) -> None:
    account.spent_wh += (account.off_w * elapsed_ns + max(on_w - account.off_w, 0.0) * on_ns) / HOUR


@inner
def scheduled_wh(account: Record, begin_ns: int, end_ns: int) -> float:
    return float(max(account.most_w - account.off_w, 0.0) * scheduled_ns(account, begin_ns, end_ns) / HOUR)


@inner
def own_wh(account: Record, now_ns: int) -> float:
    """What has been spent outside the scheduled windows."""
    return float(account.spent_wh - scheduled_wh(account, account.start_ns, now_ns))


@inner
def affords(account: Record, span_ns: int, now_ns: int) -> bool:
    whole_days = (now_ns - account.start_ns) // DAY
    day_ns = account.start_ns + whole_days * DAY
    share, today_wh = (
        (now_ns - day_ns) / DAY,
        account.allowance_wh - scheduled_wh(account, day_ns, day_ns + DAY),
    )
    needed_wh = own_wh(account, now_ns) + account.most_w * span_ns / HOUR
    if whole_days >= 1:
        earlier_wh = account.allowance_wh * whole_days - scheduled_wh(account, account.start_ns, day_ns)
        return bool(needed_wh <= earlier_wh + min(today_wh * share, today_wh))
    advance_wh = today_wh
    if account.has_orbit:
        advance_wh = account.first_orbit_wh + FIRST_ADVANCE * (today_wh - account.first_orbit_wh)
    # What the rest of the first day costs with the receiver off is already spoken for.
    idle_wh = account.off_w * 24 * (1 - share) * (advance_wh / today_wh if today_wh else 0.0)
    return bool(needed_wh + idle_wh <= min(advance_wh + (today_wh - advance_wh) * share, today_wh))
