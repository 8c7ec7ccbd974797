"""The summary of a run. docs/reference/results.md defines each figure; what cannot be known is left out."""

import json
import math
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats, lengths
from navsvc.layout import POSITION, VELOCITY
from navsvc.load import SHED_ABOVE, filter_cost_us
from navsvc.settings import MAX_DEGREE
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import HOUR, SECOND, ns
from protocols.messages import MODES, USED_VERDICTS, VERDICTS
from sim.analysis import budget
from sim.analysis.run_data import SOURCES, RunData, tested, used
from sim.analysis.scoring import Accuracy, Table, error_statistics, known, position_errors, rms
from sim.folders import SUMMARY, write_text
from sim.words import MEASURES

FORMAT_VERSION = 1
LEAST_OUTAGE_S = 30.0
NOTABLE_WAIT_S = 900.0
LISTED_OUTAGES = 200

Summary = dict[str, Any]


def _spread(values: Floats) -> Summary | None:
    if not len(values):
        return None
    p50, p99 = np.percentile(values, [50, 99])
    return {"p50": p50, "p99": p99, "max": values.max()}


def _since(table: Table, time_ns: int) -> Table:
    return table[np.searchsorted(table["time_ns"], time_ns) :] if time_ns else table


def compute_us(data: RunData, health: Table) -> Floats:
    """Each cycle's compute time on the flight computer."""
    total: Floats = health["read_ns"] + health["filter_ns"] + health["publish_ns"].astype(np.float64)
    return total * data.scenario.service.cpu_slowdown / 1e3


def _processor(data: RunData, health: Table, compute: Floats) -> Summary | None:
    """Headroom at the 99th percentile, and the highest degree at which that would stay clear of shedding."""
    if not compute.any() or data.scenario.navigation:
        return None
    slowdown, period_us = data.scenario.service.cpu_slowdown, data.scenario.filter.period_ns / 1e3
    stride = max(len(health) // 100_000, 1)
    sample, spent = health[::stride], compute[::stride]
    steps, updates = np.maximum(sample["steps"], 1), sample["updates"]
    filtering = sample["filter_ns"] * slowdown / 1e3
    scale = filtering / filter_cost_us(sample["gravity_degree"].astype(float), steps, updates)
    low, high = -1, MAX_DEGREE + 1
    while high - low > 1:
        degree = (low + high) // 2
        expected = np.percentile(spent - filtering + scale * filter_cost_us(degree, steps, updates), 99)
        low, high = (degree, high) if expected <= SHED_ABOVE * period_us else (low, degree)
    return {
        "cpu_slowdown": slowdown,
        "headroom": 1 - np.percentile(compute, 99) / period_us,
        "highest_degree_that_fits": low if low >= 0 else None,
        "lowest_degree_used": health["gravity_degree"].min(),
    }


def _misses(data: RunData, health: Table, after_ns: int) -> int:
    """Those that the service counted, and the cycles before it joined or while it was down."""
    counted, period_ns = int(health["misses"].sum()), data.scenario.filter.period_ns
    if data.keep_every > 1:
        return counted
    edges_ns = max(data.start_ns, after_ns), data.end_ns
    before, end = (-(-edge_ns // period_ns) for edge_ns in edges_ns)
    absent = np.diff(health["time_ns"] // period_ns, prepend=before - 1, append=max(end, before)) - 1
    unseen = int(np.maximum(absent[:-1] - health["misses"], 0).sum() + absent[-1])
    return counted + max(unseen - (data.sent - data.recorded)["/nav/health"], 0)


def _timing(data: RunData, after_ns: int) -> Summary:
    health, innovations = _since(data.health, after_ns), _since(data.innovations, after_ns)
    compute = compute_us(data, health)
    due = (data.end_ns - max(data.start_ns, after_ns)) / data.scenario.filter.period_ns / data.keep_every
    return {
        "cycles": len(health) or len(_since(data.solutions, after_ns)),
        "speed": data.speed or None,
        "solutions": len(_since(data.solutions, after_ns)),
        "solution_fraction": min(len(_since(data.solutions, after_ns)) / due, 1.0) if due > 0 else None,
        "deadline_misses": _misses(data, health, after_ns) if len(data.health) else None,
        "compute_us": _spread(compute) if compute.any() else None,
        "latency_us": _spread(_since(data.latency_us, after_ns)["value"]),
        "latency_to_solution_us": _spread(known(_since(data.latency_us, after_ns)["to_solution"])),
        "jitter_us": _spread(health["jitter_ns"] / 1e3) if health["jitter_ns"].any() else None,
        "fix_age_s": _spread(innovations["age_s"][used(innovations)]),
        "serial_delay_s": _spread(_since(data.serial_delay_s, after_ns)["value"]),
        "most_work": {
            key: health[key].max() for key in ("messages", "steps", "updates", "backlog") if len(health)
        },
        "processor": _processor(data, health, compute),
    }


def receiver_spans(data: RunData) -> list[tuple[int, int, str, float]]:
    """Start, end, state and power of each stretch of the run."""
    times_ns = [min(max(state.time_ns, data.start_ns), data.end_ns) for state in data.receiver]
    spans = zip(pairwise([*times_ns, data.end_ns]), data.receiver, strict=True)
    return [(begin, end, state.state, state.power_w) for (begin, end), state in spans if end > begin]


def _power(data: RunData) -> Summary | None:
    spans, total_ns = receiver_spans(data), data.end_ns - data.start_ns
    if not spans:
        return None
    energy_wh = sum(power_w * (end - begin) for begin, end, _, power_w in spans) / HOUR
    states = ["off", *(span[2] for span in spans)]
    return {
        "on_fraction": sum(end - begin for begin, end, state, _ in spans if state != "off") / total_ns,
        "energy_wh": energy_wh,
        "mean_power_w": energy_wh * HOUR / total_ns,
        "tracking_fraction": sum(end - begin for begin, end, state, _ in spans if state == "tracking")
        / total_ns,
        "starts": sum(before == "off" != after for before, after in pairwise(states)),
    }


def _fixes(data: RunData) -> Summary | None:
    if data.scenario.navigation and not len(data.innovations):
        return None
    counts = Counter({VERDICTS[at]: n for at, n in enumerate(np.bincount(data.innovations["verdict"]))})
    refused = {verdict: count for verdict, count in counts.items() if count and verdict not in USED_VERDICTS}
    return {
        "received": len(data.innovations),
        "accepted": sum(counts[verdict] for verdict in USED_VERDICTS),
        "rejected": sum(refused.values()),
        "resets": counts["reset"],
        "rejected_by_reason": refused,
    }


def _residuals(innovations: Table) -> Summary:
    accepted = innovations["verdict"] == VERDICTS.index("accepted")
    fixes, ranges = (
        innovations["residuals"][accepted & (innovations["source"] == SOURCES.index(source))]
        for source in SOURCES[:2]
    )
    sizes = {"position_rms_m": lengths(fixes[:, POSITION]), "velocity_rms_mps": lengths(fixes[:, VELOCITY])}
    sizes["range_rms_m"] = ranges[:, 0]
    return {name: rms(known(values)) for name, values in sizes.items() if not np.isnan(values).all()}


def outages(gaps_s: Floats) -> NDArray[np.intp]:
    """Which of the gaps between the measurements used count as outages."""
    return np.flatnonzero(gaps_s > max(LEAST_OUTAGE_S, 5 * float(np.median(gaps_s)) if len(gaps_s) else 0))


def _outages(data: RunData) -> Summary | None:
    """Each with the miss of the prediction at the fix that ended it."""
    rows = np.flatnonzero(used(data.innovations))
    times_ns = data.innovations["time_ns"][rows]
    long = outages(gaps_s := np.diff(times_ns) / SECOND)
    if not len(long):
        return None
    misses_m = lengths(data.innovations["residuals"][rows[long + 1], POSITION])
    listed = [
        {"start_gps": gpstime.iso(int(times_ns[at])), "duration_s": gaps_s[at], "prediction_error_m": miss_m}
        for at, miss_m in zip(long[:LISTED_OUTAGES], misses_m, strict=False)
    ]
    return {
        "count": len(long),
        "longest_s": gaps_s.max(),
        "prediction_error_m": error_statistics(misses_m),
        "first": listed,
    }


def _figures(data: RunData, after_ns: int) -> Summary:
    solutions = _since(data.solutions, after_ns)
    sent, recorded = data.sent.total(), data.recorded.total()
    messages = {
        "sent": sent,
        "recorded": recorded,
        "lost": sent - recorded,
        "lost_by_topic": dict(data.sent - data.recorded),
    }
    figures, innovations = Accuracy(solutions).figures(), _since(data.innovations, after_ns)
    if len(gated := innovations[tested(innovations)]):
        figures["consistency"] |= {"nis": gated["nis"].mean(dtype=np.float64), "nis_dof": gated["dof"].mean()}
    return figures | {
        "fixes": _fixes(data),
        "messages": messages if sent else None,
        "power": _power(data),
        "timing": _timing(data, after_ns),
    }


def _experiment_checks(data: RunData) -> list[budget.Check]:
    checks, period_ns = [], data.scenario.filter.period_ns
    for number, experiment in enumerate(data.scenario.schedule.experiments):
        begin_ns, end_ns = experiment.span_ns(data.start_ns)
        end_ns = min(end_ns + (period_ns - 1) * (experiment.duration < period_ns / SECOND), data.end_ns)
        if begin_ns < data.end_ns:
            first, stop = np.searchsorted(data.solutions["time_ns"], [begin_ns, end_ns])
            errors_m = known(position_errors(data.solutions[first:stop]))
            whole = len(errors_m) >= max((end_ns - begin_ns) // period_ns, 1)
            worst_m = float(errors_m.max()) if whole else None
            checks.append(budget.check(f"experiment_{number}_error_max_m", experiment.accuracy_m, worst_m))
    return checks


def _unsolved_s(data: RunData) -> float:
    solved_ns = len(data.solutions) * data.keep_every * data.scenario.filter.period_ns
    return (data.end_ns - data.start_ns - solved_ns) / SECOND


def _warnings(data: RunData) -> list[str]:
    verdicts = data.innovations["verdict"]
    notes = []
    grounded = int((verdicts == VERDICTS.index("not_in_orbit")).sum())
    if grounded > len(verdicts) / 2:
        return [f"{grounded} of {len(verdicts)} fixes are not in orbit: is the receiver on the ground?"]
    unsolved_s, half_s = _unsolved_s(data), (data.end_ns - data.start_ns) / SECOND / 2
    if not len(verdicts) and not len(data.solutions):
        notes.append("there was never a fix, so there is no solution")
    elif not len(data.solutions):
        notes.append("there is no solution: the filter needs two fixes that agree, or three without velocity")
    elif unsolved_s > min(NOTABLE_WAIT_S, max(half_s, 60)):
        notes.append(
            f"for {unsolved_s / 60:.0f} min there was no solution, and the errors leave that time out"
        )
    if len(verdicts) > 20 and used(data.innovations).mean() < 0.5:
        notes.append(
            "most measurements were refused: check their times, and the noise that the filter is told"
        )
    return notes


def plain(value: Any) -> Any:
    """Built-in types only, without the keys whose values are unknown."""
    if isinstance(value, dict):
        items = {key: plain(item) for key, item in value.items()}
        return {key: item for key, item in items.items() if item is not None and item != {}}
    if isinstance(value, list):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summarise(data: RunData, wall_s: float | None = None) -> Summary:
    scenario, limits = data.scenario, data.scenario.budget
    figures = plain(_figures(data, 0))
    settled = plain(_figures(data, data.start_ns + ns(limits.settling))) if limits.settling else figures
    checks = [
        budget.check(name, limit, budget.look_up(settled, MEASURES[name]))
        for name, limit in limits.limits().items()
    ]
    figures["timing"]["wall_s"] = wall_s
    modes = (data.health if len(data.health) else data.solutions)["mode"]
    duration_s = (data.end_ns - data.start_ns) / SECOND
    cut_short = bool(scenario.orbit.start and scenario.duration and duration_s < scenario.duration - 1e-6)
    summary: Summary = plain(
        {
            "format_version": FORMAT_VERSION,
            "start_gps": gpstime.iso(data.start_ns) if data.start_ns else None,
            "duration_s": duration_s,
            "interrupted": cut_short or None,
            **figures,
            "residuals": _residuals(data.innovations),
            "outages": _outages(data),
            "modes": {MODES[at]: count for at, count in enumerate(np.bincount(modes)) if count},
            "dropped": dict(data.dropped),
            "warnings": _warnings(data) or None,
            "solution_sha256": data.solution_sha256,
        }
    )
    summary["budget"] = budget.verdict(checks + _experiment_checks(data))
    return summary


def write_summary(folder: Path, summary: Summary) -> None:
    write_text(folder / SUMMARY, json.dumps(summary, indent=2) + "\n")


def read_summary(folder: Path) -> Summary | None:
    """The summary in a run's folder, or None if the run was cut off before it was written."""
    try:
        summary: Summary = json.loads((folder / SUMMARY).read_text())
    except FileNotFoundError:
        return None
    except ValueError as error:
        raise InputError(
            f"{folder / SUMMARY} is not valid JSON ({error}): remove it, and it is worked out again"
        ) from None
    return summary
