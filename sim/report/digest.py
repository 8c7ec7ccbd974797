"""What a report needs of a run, whatever its length, in about a megabyte. Times are seconds from the start.

Tables are read a column at a time, since a copy of a month's rows would not fit beside them.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from navsvc.dynamics.arrays import lengths
from navsvc.layout import POSITION
from protocols.constants import WGS84_FLATTENING
from protocols.gpstime import HOUR, SECOND
from protocols.messages import MODES, VERDICTS, Event
from sim.analysis.run_data import SOURCES, RunData, tested
from sim.analysis.scoring import Table, position_errors
from sim.analysis.summary import Summary, least_outage_s, receiver_spans
from sim.analysis.timing import compute_us, latencies_us
from sim.report import thinning
from sim.report.thinning import NOTHING, Array, Series
from sim.scenario import Scenario

AXES = ("Radial", "Along-track", "Cross-track")
SEVERITIES = ("error", "warning", "info")
LISTED_EVENTS = 500
TRACK_S, TRACK_POINTS = 86_400, 4000
MEAN_BUCKETS = 120
GOLDEN_RATIO = 1.618033988749895


@dataclass
class Digest:
    name: str
    scenario: Scenario
    summary: Summary
    worked_out: bool
    """The folder had no summary."""
    start_ns: int
    duration_s: float
    keep_every: int
    series: dict[str, Series] = field(default_factory=dict)
    histograms: dict[str, Series] = field(default_factory=dict)
    receiver: dict[str, Array] = field(default_factory=dict)
    """Rows of begin and end, for each state but off."""
    windows: dict[str, Array] = field(default_factory=dict)
    """What to shade, by its label; empty if there would be too much of it to see."""
    modes: dict[str, Array] = field(default_factory=dict)
    usage: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Seconds and watt-hours in each of the receiver's states."""
    events: list[Event] = field(default_factory=list)
    """In order of time; a sample if there are many."""
    event_counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By severity and name."""

    def get(self, name: str) -> Series:
        return self.series.get(name, NOTHING)


def _seconds(data: RunData, table: Table) -> Array:
    seconds: Array = (table["time_ns"] - data.start_ns) / SECOND
    return seconds


def _add_errors(run: Digest, data: RunData) -> None:
    table, times_s = data.solutions, _seconds(data, data.solutions)
    run.series["error"] = thinning.line(times_s, position_errors(table))
    run.series["sigma"] = thinning.line(times_s, lengths(table["sigma_m"]))
    for at, axis in enumerate(AXES):
        run.series[f"error {axis}"] = thinning.line(times_s, table["error_rtn_m"][:, at])
        run.series[f"sigma {axis}"] = thinning.line(times_s, table["sigma_rtn_m"][:, at])
    run.series["nees"] = thinning.line(times_s, table["nees_position"])


def _add_measurements(run: Digest, data: RunData) -> None:
    table, times_s = data.innovations, _seconds(data, data.innovations)
    passed, fused = tested(table), data.used()
    refused, accepted = (table["dof"] > 0) & ~fused, table["verdict"] == VERDICTS.index("accepted")
    ratios, misses_m = table["nis"] / np.maximum(table["dof"], 1), lengths(table["residuals"][:, POSITION])
    ranges = table["source"] == SOURCES.index("ranges")
    for name, rows, values in (
        ("nis", passed, ratios),
        ("nis refused", refused, ratios),
        ("fix residual", accepted, misses_m),
        ("fix residual refused", refused, misses_m),
        ("range residual", accepted & ranges, table["residuals"][:, 0]),
    ):
        run.series[name] = thinning.points(times_s[rows], values[rows])
    run.series["nis mean"] = thinning.means(times_s[passed], ratios[passed], MEAN_BUCKETS)

    times_s, misses_m = times_s[fused], misses_m[fused]
    if len(times_s) < 2:
        return
    gaps_s = np.diff(times_s)
    long = np.flatnonzero(gaps_s > least_outage_s(gaps_s))
    if data.keep_every == 1:  # else the fix that ended an outage is gone
        order = long[np.argsort(gaps_s[long])]
        run.series["outages"] = thinning.points(gaps_s[order], misses_m[order + 1])
    if not receiver_spans(data):
        run.windows["Measurements used"] = np.c_[times_s[np.r_[0, long + 1]], times_s[np.r_[long, -1]]]


def _add_receiver(run: Digest, data: RunData) -> None:
    spans = receiver_spans(data)
    if not spans:
        return
    edges_s = (np.array([span[:2] for span in spans]) - data.start_ns) / SECOND
    states = np.array([span[2] for span in spans])
    energies_wh = np.array([(end - begin) * power_w / HOUR for begin, end, _, power_w in spans])
    run.series["energy"] = Series(np.r_[edges_s[0, 0], edges_s[:, 1]], np.r_[0, np.cumsum(energies_wh)])
    kept = thinning.extremes(*run.series["energy"], thinning.BUCKETS)
    run.series["energy"] = Series(*(one[kept] for one in run.series["energy"]))
    for state in ("tracking", "acquiring", "off"):
        if (rows := states == state).any():
            run.usage[state] = float(np.diff(edges_s[rows]).sum()), float(energies_wh[rows].sum())
            if state != "off":
                run.windows[f"GPS {state}"] = edges_s[rows]
                run.receiver[state] = thinning.merged(edges_s[rows], run.duration_s)


def _add_modes(run: Digest, data: RunData) -> None:
    table = data.health if len(data.health) else data.solutions
    if not len(table):
        return
    times_s, modes = _seconds(data, table), table["mode"]
    step_s = data.keep_every * data.scenario.filter.period_ns / SECOND
    lasts = np.union1d(np.flatnonzero(modes[1:] != modes[:-1]), thinning.gaps(times_s))
    firsts, lasts = np.r_[0, lasts + 1], np.r_[lasts, len(modes) - 1]
    spans = np.c_[times_s[firsts], times_s[lasts] + step_s]
    for at, mode in enumerate(MODES):
        if (rows := modes[firsts] == at).any():
            run.modes[mode] = thinning.merged(spans[rows], run.duration_s)


def _add_track(run: Digest, data: RunData) -> None:
    """Longitude and latitude through the first day: more would only paint the map over."""
    table = data.solutions
    if not len(table):
        return
    table = table[: np.searchsorted(table["time_ns"], table["time_ns"][0] + TRACK_S * SECOND)]
    table = table[:: len(table) // TRACK_POINTS + 1]
    times_s, (x, y, z) = _seconds(data, table), table["state"][:, POSITION].T
    longitude = np.degrees(np.arctan2(y, x))
    latitude = np.degrees(np.arctan2(z, np.hypot(x, y) * (1 - WGS84_FLATTENING) ** 2))
    on = run.windows.get("GPS tracking", run.windows.get("Measurements used", np.empty((0, 2))))
    measured = np.searchsorted(on.ravel(), times_s, "right") % 2 == 1
    breaks = np.union1d(np.flatnonzero(np.abs(np.diff(longitude)) > 180), thinning.gaps(times_s)) + 1
    for name, shown in (("track", latitude), ("track measured", np.where(measured, latitude, np.nan))):
        if np.isfinite(shown).any():
            run.series[name] = Series(*(np.insert(one, breaks, np.nan) for one in (longitude, shown)))


def _chosen(events: list[Event]) -> list[Event]:
    """Each name gets an equal share, spread evenly through its events, so a flood cannot hide a rare one."""
    totals, seen, ranks = Counter(event.name for event in events), Counter[str](), []
    for at, event in enumerate(events):
        ranks.append((seen[event.name] * GOLDEN_RATIO % 1 * totals[event.name], at))
        seen[event.name] += 1
    return [events[at] for at in sorted(at for _, at in sorted(ranks)[:LISTED_EVENTS])]


def digest(name: str, data: RunData, summary: Summary, worked_out: bool = False) -> Digest:
    duration_s = (data.end_ns - data.start_ns) / SECOND
    run = Digest(name, data.scenario, summary, worked_out, data.start_ns, duration_s, data.keep_every)
    with np.errstate(all="ignore"):  # another team's navigation may send any number
        for add in (_add_errors, _add_measurements, _add_receiver, _add_modes, _add_track):
            add(run, data)
    if any(len(spans) > thinning.BUCKETS for spans in run.windows.values()):
        run.windows = {}
    run.histograms = {
        "compute_us": thinning.histogram(compute_us(data, data.health)),
        "latency_us": thinning.histogram(latencies_us(data)["latency_us"]),
        "serial_delay_s": thinning.histogram(data.serial_delay_s["value"]),
    }
    run.event_counts.update((event.severity, event.name) for event in data.events)
    run.events = _chosen(data.events)
    return run
