"""A run's timing figures, on the flight computer."""

from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats, Times
from sim.analysis.coverage import between
from sim.analysis.run_data import BLOCK, SOURCES, RunData
from sim.analysis.scoring import Table, known

_STATION = SOURCES.index("tracking")


def _spread(values: Floats) -> dict[str, Any] | None:
    if not len(values):
        return None
    p50, p99 = np.percentile(values, [50, 99])
    return {"p50": p50, "p99": p99, "max": values.max()}


def since(table: Table, time_ns: int) -> Table:
    return table[np.searchsorted(table["time_ns"], time_ns) :] if time_ns else table


def _measured_us(health: Table) -> Floats:
    total: Floats = health["read_ns"] + health["filter_ns"] + health["publish_ns"].astype(np.float64)
    return total / 1e3


def compute_us(data: RunData, health: Table) -> Floats:
    """Each cycle's compute time on the flight computer."""
    if len(data.target):
        at = np.minimum(np.searchsorted(data.target["time_ns"], health["time_ns"]), len(data.target) - 1)
        return np.asarray(data.target["usual_us"][at], np.float64)
    return _measured_us(health) * data.scenario.service.cpu_slowdown


def _waits_us(data: RunData) -> Floats:
    """How long each cycle would wait for earlier ones that overran, on a flight computer that is modelled."""
    if not len(data.health) or not (len(data.target) or data.scenario.service.cpu_slowdown > 1):
        return np.zeros(len(data.health), np.float32)
    excess_us = np.cumsum(compute_us(data, data.health)[:-1] - np.diff(data.health["time_ns"]) / 1e3)
    excess_us = np.append(0.0, excess_us)
    return np.asarray(excess_us - np.minimum.accumulate(excess_us))


def _processor(data: RunData, health: Table, compute: Floats) -> dict[str, Any] | None:
    if not compute.any() or data.scenario.has_external_navigation:
        return None
    return {
        "cpu_slowdown": data.scenario.service.cpu_slowdown,
        "headroom": 1 - np.percentile(compute, 99) / (data.scenario.filter.period_ns / 1e3),
        "lowest_degree_used": health["gravity_degree"].min(),
    }


def _target(data: RunData, health: Table, after_ns: int) -> dict[str, Any] | None:
    costs, service, period_us = (
        since(data.target, after_ns),
        data.scenario.service,
        data.scenario.filter.period_ns / 1e3,
    )
    if not len(costs):
        return None
    shed = health["gravity_degree"].min() < data.health["gravity_degree"].max()
    return {
        "name": service.target,
        "clock_mhz": service.clock_mhz,
        "instructions": {key: round(value) for key, value in (_spread(costs["instructions"]) or {}).items()},
        **{
            f"{name}_us": _spread(costs[f"{key}_us"])
            for name, key in (("time", "usual"), ("low", "low"), ("high", "high"))
        },
        "cycles_emulated": costs["emulated"].sum(),
        "margin": 1 - costs["usual_us"].max() / period_us,
        "least_margin": 1 - costs["high_us"].max() / period_us,
        "fits": bool(costs["usual_us"].max() <= period_us and not shed and len(data.solutions)),
        "shed_to_degree": health["gravity_degree"].min() if shed else None,
        "unmeasured": not len(data.solutions) or None,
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
    return counted + max(unseen - data.lost("/nav/health"), 0)


def _at(times_ns: Times, values: Floats, wanted_ns: Times) -> Floats:
    """The first value at each wanted time, or NaN. The times are in order."""
    if not len(times_ns):
        return np.full(len(wanted_ns), np.nan)
    at = np.minimum(np.searchsorted(times_ns, wanted_ns), len(times_ns) - 1)
    return np.where(times_ns[at] == wanted_ns, values[at], np.nan)


def _used(data: RunData) -> Table:
    """The time and age of each measurement used, without the room that its other fields take."""
    ages = data.innovations[["time_ns", "age_s"]].astype([("time_ns", "i8"), ("age_s", "f4")])
    return ages[data.used()]


def _newest(data: RunData) -> tuple[Times, Floats]:
    """The cycle and the age of each GPS measurement used, with each cycle's newest first."""
    used = _used(data)[data.innovations["source"][data.used()] != _STATION]
    cycles_ns = data.cycles_of(used)
    order = np.lexsort((used["age_s"], cycles_ns))
    return cycles_ns[order], used["age_s"][order].astype(float)


def latencies_us(data: RunData, after_ns: int = 0) -> dict[str, Floats]:
    """The latencies that a flight would have, of each measurement used.

    Only the newest of a cycle is timed, and the others have waited longer by the difference in age. Added are
    the time that the flight computer needs more than this machine, and, away from real time, the simulated
    time that the measurement waited for its cycle.
    """
    measured, used = since(data.latency_us, after_ns), _newest(data)
    blocks = np.array_split(measured, len(measured) // BLOCK + 1)
    waits_us = _waits_us(data)
    parts = [_latencies_us(data, block, *used, waits_us) for block in blocks]
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def _latencies_us(
    data: RunData, measured: Table, cycles_ns: Times, ages_s: Floats, waits_us: Floats
) -> dict[str, Floats]:
    first, last = (np.searchsorted(cycles_ns, measured["time_ns"], side) for side in ("left", "right"))
    copies = np.maximum(last - first, 1)
    rows = np.repeat(first - np.cumsum(copies) + copies, copies) + np.arange(copies.sum())
    measured = np.repeat(measured, copies)
    scenario, times_ns = data.scenario, measured["time_ns"]
    age_us = 1e6 * _at(cycles_ns, ages_s, times_ns)
    older_us = np.nan_to_num(1e6 * ages_s.take(rows, mode="clip") - age_us) if len(ages_s) else 0.0
    health = between(data.health, times_ns[0], times_ns[-1] + 1) if len(measured) else data.health[:0]
    compute, jitter_us = (
        _at(health["time_ns"], values, times_ns)
        for values in (compute_us(data, health), health["jitter_ns"] / 1e3)
    )
    first_row = np.searchsorted(data.health["time_ns"], times_ns[0]) if len(measured) else 0
    compute = compute + _at(health["time_ns"], waits_us[first_row:], times_ns)
    leaving_us = 0.0 if scenario.log else 1e6 * scenario.receiver.latency
    speeds = data.speeds(times_ns) * ~measured["interrupted"]
    extra_us = np.nan_to_num(np.maximum(age_us - leaving_us, 0)) * (1 - 1 / np.where(speeds, speeds, np.inf))
    here_us = _at(health["time_ns"], _measured_us(health), times_ns)
    extra_us += measured["interrupted"] * np.nan_to_num(jitter_us + here_us)
    if scenario.service.cpu_slowdown != 1 or len(data.target):
        extra_us += compute - here_us
    to_logger, to_solution = (
        np.maximum(measured[key] + extra_us, 0) + older_us for key in ("value", "to_solution")
    )
    whole = (
        age_us + older_us + jitter_us + compute + np.nan_to_num(measured["value"] - measured["to_solution"])
    )
    return {
        "latency_us": known(to_logger),
        "latency_to_solution_us": known(to_solution),
        "latency_from_measurement_us": known(np.fmax(whole, to_logger + leaving_us)),
    }


def timing(data: RunData, after_ns: int) -> dict[str, Any]:
    latencies = {name: _spread(values) for name, values in latencies_us(data, after_ns).items()}
    health, age_s = since(data.health, after_ns), _spread(since(_used(data), after_ns)["age_s"])
    compute = compute_us(data, health)
    due = (data.end_ns - max(data.start_ns, after_ns)) / data.scenario.filter.period_ns / data.keep_every
    return {
        "cycles": len(health) or len(since(data.solutions, after_ns)),
        "speed": data.steady_speed or None,
        "solutions": len(since(data.solutions, after_ns)),
        "solution_fraction": min(len(since(data.solutions, after_ns)) / due, 1.0) if due > 0 else None,
        "deadline_misses": _misses(data, health, after_ns) if len(data.health) else None,
        "compute_us": _spread(compute) if compute.any() else None,
        **latencies,
        "jitter_us": _spread(health["jitter_ns"] / 1e3) if health["jitter_ns"].any() else None,
        "fix_age_s": age_s,
        "serial_delay_s": _spread(since(data.serial_delay_s, after_ns)["value"]),
        "most_work": {
            key: health[key].max() for key in ("messages", "steps", "updates", "backlog") if len(health)
        },
        "processor": _processor(data, health, compute),
        "target": _target(data, health, after_ns),
    }
