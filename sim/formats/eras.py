"""Week rollovers. GPS broadcasts its week in 10 bits, so a receiver may date a fix 1024 weeks wrong."""

import time

import numpy as np
import structlog

from navsvc.dynamics.arrays import Times
from protocols import gpstime
from protocols.gpstime import DAY, ERA, ERA_MARGIN, SECOND

_UNIX_AHEAD_NS = 3657 * DAY


def likeliest_ns(times_ns: Times) -> int:
    """Of a log with nothing to date it by: its time nearest today, in the latest era if it has none."""
    today_ns = time.time_ns() - _UNIX_AHEAD_NS
    nearest_ns = int(times_ns[np.abs(times_ns - today_ns).argmin()])
    return nearest_ns + (today_ns + ERA_MARGIN - nearest_ns) // ERA * ERA if nearest_ns < ERA else nearest_ns


def warn(source: str, count: int, time_ns: int, is_dated: bool) -> None:
    day = gpstime.iso(time_ns)[:10]
    doubt = "" if is_dated else "; if that is the wrong era, give the log's date as orbit.start"
    structlog.get_logger().warning(
        f"{source}: {count:,} times are off by a multiple of 1024 weeks, as after a GPS week rollover. "
        f"They are read as being about {day}{doubt}"
    )


def corrected(times_ns: Times, near_ns: int | None, is_utc: bool, source: str) -> Times:
    """Each time in the era of `near_ns`, if that brings it within a year of it.

    A date in UTC is moved as it was written, since the receiver's count of leap seconds was up to date.
    """
    if near_ns is None and np.ptp(times_ns) < ERA - ERA_MARGIN:
        return times_ns
    target_ns = likeliest_ns(times_ns) if near_ns is None else near_ns
    shifts_ns = (target_ns - times_ns + ERA // 2) // ERA * ERA
    wrong = np.flatnonzero((shifts_ns != 0) & (np.abs(times_ns + shifts_ns - target_ns) < ERA_MARGIN))
    if not len(wrong):
        return times_ns
    moved_ns = times_ns + shifts_ns * np.isin(np.arange(len(times_ns)), wrong)
    for at in wrong.tolist() if is_utc else ():
        label_ns = int(moved_ns[at]) - gpstime.leap_seconds(int(times_ns[at])) * SECOND
        moved_ns[at] = label_ns + gpstime.leap_seconds_on(label_ns // DAY) * SECOND
    warn(source, len(wrong), int(moved_ns[wrong[0]]), near_ns is not None)
    return np.asarray(moved_ns)
