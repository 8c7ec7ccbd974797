"""When a schedule's experiments take place, and when the receiver must be on for them."""

import math
from bisect import bisect_right
from typing import NamedTuple

from protocols import gpstime
from protocols.gpstime import DAY, Span, ns
from protocols.settings import parse_instant
from sim.scenario.receiver import (
    Experiment,
    ReceiverSettings,
    ScheduleSettings,
    is_time_of_day,
    time_of_day_s,
)

ACQUISITION_QUANTILE = 0.99
SETTLING_FIXES = 10
MAX_SETTLING_S = 6000.0
SETTLING_SIGMAS = 4.0
"""A 3-D error stays within this many sigmas of one axis 99.9 % of the time."""


class Pass(NamedTuple):
    """One occurrence of an experiment."""

    entry: int
    experiment: Experiment
    begin_ns: int
    end_ns: int

    def first_cycle_ns(self, period_ns: int) -> int:
        """The filter's last cycle at or before it, whose solution the payload has when it begins."""
        return self.begin_ns - self.begin_ns % period_ns


def _begins_ns(experiment: Experiment, start_ns: int, end_ns: int) -> range:
    first_ns, utc = start_ns, experiment.utc
    if utc and is_time_of_day(utc):
        first_ns = gpstime.parse(f"{gpstime.iso(start_ns, 'UTC')[:10]}T00:00:00", "UTC") + ns(
            time_of_day_s(utc)
        )
        first_ns += DAY * (first_ns < start_ns)
    elif utc:
        first_ns = parse_instant(utc)
    first_ns += ns(experiment.at)
    if experiment.daily and first_ns < start_ns:
        first_ns = start_ns + (first_ns - start_ns) % DAY
    return range(first_ns, max(end_ns * experiment.daily, first_ns + 1), DAY)


def passes(schedule: ScheduleSettings, start_ns: int, end_ns: int) -> list[Pass]:
    """In order of time. Each experiment has one at least, even outside the run; repeats end with it."""
    found = []
    for entry, one in enumerate(schedule.experiments):
        for repeat, begin_ns in enumerate(_begins_ns(one, start_ns, end_ns)):
            stop_ns = begin_ns + ns(one.duration)
            found.append(Pass(entry, one, begin_ns, min(stop_ns, end_ns) if repeat else stop_ns))
    return sorted(found, key=lambda one: one.begin_ns)


def settling_s(receiver: ReceiverSettings, accuracy_m: float) -> float:
    """How long a filter that knows nothing must track for its error to be within `accuracy_m`.

    The end of a line fitted to n white fixes has 4 / n of their variance. The mean of a Gauss-Markov
    error over T has at most all of its variance, and at most 2 tau / T of it.
    """
    variance = receiver.position_sigma_m**2
    if receiver.uses_geometry:
        # A dilution of precision of 1.5 on each axis, and the ionosphere-free combination's factor of 3.
        variance = (1.5 * receiver.range_sigma_m * (3 if receiver.dual_frequency else 1)) ** 2
    rate_hz = receiver.rate_hz * (1 - receiver.dropout_fraction)
    allowed, correlated = (accuracy_m / SETTLING_SIGMAS) ** 2, variance * receiver.correlated_fraction
    white_m2s = 4 * (variance - correlated) / rate_hz
    if receiver.output == "pseudoranges":
        correlated += 1.5**2 * receiver.ephemeris_error_m**2
    needed_s = (white_m2s + 2 * receiver.correlation_time * correlated) / allowed
    if correlated < allowed:
        needed_s = min(needed_s, white_m2s / (allowed - correlated))
    return max(min(needed_s, MAX_SETTLING_S), SETTLING_FIXES / rate_hz)


def experiment_windows(
    schedule: ScheduleSettings,
    receiver: ReceiverSettings,
    others: list[Span],
    start_ns: int,
    end_ns: int,
    period_ns: int = 1,
) -> list[Span]:
    """A window for each experiment. It counts on a quicker start only after a window that surely tracked.

    A default lead counts from the experiment's first cycle, and `period_ns` is the filter's.
    """
    cold_s = receiver.acquisition_s(math.inf, False, ACQUISITION_QUANTILE)
    sure_ns = ns(cold_s) + SETTLING_FIXES * receiver.period_ns
    tracked_ns = [end for begin, end in others if end - begin >= sure_ns]
    spans: list[Span] = []
    for one in passes(schedule, start_ns, end_ns):
        _, experiment, begin, end = one
        lead_s = experiment.lead
        if lead_s is None:
            begin = one.first_cycle_ns(period_ns)
            settle_s, acquire_s = settling_s(receiver, experiment.accuracy_m), cold_s
            if earlier := bisect_right(tracked_ns, begin - ns(settle_s)):
                off_s = (begin - tracked_ns[earlier - 1]) * 1e-9 - settle_s
                acquire_s = receiver.acquisition_s(off_s, schedule.aided, ACQUISITION_QUANTILE)
            lead_s = acquire_s + settle_s
        spans.append((max(begin - ns(lead_s), start_ns), end))
        if end - spans[-1][0] >= sure_ns:
            tracked_ns.insert(bisect_right(tracked_ns, end), end)
    return spans
