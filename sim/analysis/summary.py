"""The summary of a run. docs/reference/results.md defines each figure; what cannot be known is left out."""

import copy
import json
import math
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats, lengths
from navsvc.layout import POSITION, VELOCITY
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import DAY, HOUR, SECOND, ns
from protocols.messages import MODES, VERDICTS
from sim import words
from sim.analysis import budget
from sim.analysis.cautions import warnings
from sim.analysis.coverage import Coverage, planned_end_ns
from sim.analysis.judging import judge, pass_results
from sim.analysis.run_data import SOURCES, RunData, tested
from sim.analysis.scoring import Accuracy, Table, error_statistics, known, rms
from sim.analysis.timing import since, timing
from sim.folders import SUMMARY, write_text
from sim.scenario.receiver import assumed, from_the_ground

FORMAT_VERSION = 1
LEAST_OUTAGE_S = 30.0
GAPS_S = (0, 900, 7200, 21_600, 86_400, 604_800)
LISTED_OUTAGES = LISTED_PASSES = 200

Summary = dict[str, Any]


def receiver_spans(data: RunData) -> list[tuple[int, int, str, float]]:
    """Start, end, state and power of each stretch of the run. None at all if a change of state was lost."""
    if data.lost("/gps/receiver"):
        return []
    times_ns = [min(max(state.time_ns, data.start_ns), data.end_ns) for state in data.receiver]
    spans = zip(pairwise([*times_ns, data.end_ns]), data.receiver, strict=True)
    return [(begin, end, state.state, state.power_w) for (begin, end), state in spans if end > begin]


def _greatest_day_wh(spans: list[tuple[int, int, str, float]]) -> float:
    edges_ns = np.array([spans[0][0], *(span[1] for span in spans)]) - spans[0][0]
    used_wh = np.cumsum([0, *(power_w * (end - begin) / HOUR for begin, end, _, power_w in spans)])
    return float(np.diff(np.interp(np.arange(0, edges_ns[-1] + DAY, DAY), edges_ns, used_wh)).max())


def _power(data: RunData) -> Summary | None:
    spans, total_ns = receiver_spans(data), data.end_ns - data.start_ns
    if not spans:
        return None
    energy_wh = sum(power_w * (end - begin) for begin, end, _, power_w in spans) / HOUR
    states = ["off", *(span[2] for span in spans)]
    return {
        "on_fraction": sum(end - begin for begin, end, state, _ in spans if state != "off") / total_ns,
        "energy_wh": energy_wh,
        "greatest_day_wh": _greatest_day_wh(spans)
        if total_ns >= DAY - data.scenario.filter.period_ns
        else None,
        "mean_power_w": energy_wh * HOUR / total_ns,
        "tracking_fraction": sum(end - begin for begin, end, state, _ in spans if state == "tracking")
        / total_ns,
        "starts": sum(before == "off" != after for before, after in pairwise(states)),
    }


def _fixes(data: RunData) -> Summary | None:
    if data.scenario.has_external_navigation and not len(data.innovations):
        return None
    verdicts, used = data.innovations["verdict"], data.used()
    names = ["unconfirmed" if name == "starting" else name for name in VERDICTS]
    refused = {names[at]: count for at, count in enumerate(np.bincount(verdicts[~used])) if count}
    return {
        "received": len(verdicts),
        "accepted": used.sum(),
        "rejected": sum(refused.values()),
        "resets": (verdicts == VERDICTS.index("reset")).sum(),
        "rejected_by_reason": refused,
    } | _within_epochs(data)


def _within_epochs(data: RunData) -> Summary:
    if (scenario := data.scenario).receiver.output == "fixes":
        return {}
    used = data.used_epochs()
    counts = {"ranges_left_out": used["left_out"].sum()}
    return counts | ({"slips_found": used["slips"].sum()} if scenario.filter.carrier_phase else {})


def _residuals(innovations: Table) -> Summary:
    accepted = innovations["verdict"] == VERDICTS.index("accepted")
    fixes, ranges = (
        innovations["residuals"][accepted & (innovations["source"] == SOURCES.index(source))]
        for source in SOURCES[:2]
    )
    sizes = {"position_rms_m": lengths(fixes[:, POSITION]), "velocity_rms_mps": lengths(fixes[:, VELOCITY])}
    sizes["range_rms_m"] = ranges[:, 0]
    return {name: rms(known(values)) for name, values in sizes.items() if not np.isnan(values).all()}


def least_outage_s(gaps_s: Floats) -> float:
    """A longer gap between the measurements used is an outage."""
    return max(LEAST_OUTAGE_S, 5 * float(np.median(gaps_s)) if len(gaps_s) else 0)


def _outages(data: RunData) -> Summary | None:
    """From the first measurement to the end, each with the prediction's miss at the fix that ended it."""
    if data.scenario.has_external_navigation and not len(data.innovations):
        return None
    rows = np.flatnonzero(data.used())
    used_ns = data.innovations["time_ns"][rows]
    first_ns = min([data.first_measurement_ns or data.end_ns, *used_ns[:1]])
    times_ns = np.concatenate([[first_ns], used_ns, [max([data.end_ns, *used_ns[-1:]])]])
    gaps_s = np.diff(times_ns) / SECOND
    long = np.flatnonzero(gaps_s > least_outage_s(gaps_s[1:-1]))
    if not len(long):
        return None
    misses_m = np.full(len(long), np.nan)
    ended = long[long < len(rows)]
    misses_m[: len(ended)] = lengths(data.innovations["residuals"][rows[ended], POSITION])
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


def _prediction(data: RunData) -> Summary | None:
    """For sparse fixes: how far each lay from the prediction, whether or not it was then used."""
    innovations, used_ns = data.innovations, data.innovations["time_ns"][data.used()]
    if len(used_ns) < 3 or np.median(np.diff(used_ns)) <= ns(LEAST_OUTAGE_S):
        return None
    judged = innovations[(innovations["dof"] > 0) & (innovations["source"] == SOURCES.index("fix"))]
    before = np.searchsorted(used_ns, judged["time_ns"]) - 1
    judged, gaps_s = judged[before >= 0], (judged["time_ns"] - used_ns[before])[before >= 0] / SECOND
    misses_m, tag_s = lengths(judged["residuals"][:, POSITION]), data.scenario.filter.time_tag_sigma

    def figures(chosen_m: Floats) -> Summary:
        return {
            "fixes": len(chosen_m),
            "median_m": np.median(chosen_m),
            "p95_m": np.percentile(chosen_m, 95),
            "max_m": chosen_m.max(),
        }

    if not len(judged):
        return None
    groups = [(top_s, misses_m[(low_s < gaps_s) & (gaps_s <= top_s)]) for low_s, top_s in pairwise(GAPS_S)]
    return figures(misses_m) | {
        "refused": (judged["verdict"] != VERDICTS.index("accepted")).sum(),
        "time_tag_error_m": tag_s * np.median(lengths(data.solutions["state"][:, VELOCITY]))
        if tag_s
        else None,
        "by_gap": [{"up_to_s": top_s, **figures(some)} for top_s, some in groups if len(some)],
    }


def _figures(data: RunData, after_ns: int) -> Summary:
    """Those that settling applies to."""
    figures, innovations = (
        Accuracy(since(data.solutions, after_ns)).figures(),
        since(data.innovations, after_ns),
    )
    if len(gated := innovations[["nis", "dof"]][tested(innovations)]):
        figures["consistency"] |= {"nis": gated["nis"].mean(dtype=np.float64), "nis_dof": gated["dof"].mean()}
    return figures | {"timing": timing(data, after_ns)}


def _messages(data: RunData) -> Summary | None:
    sent, recorded, by_topic = data.sent.total(), data.recorded.total(), dict(data.sent - data.recorded)
    if not sent or data.keep_every > 1:
        return None
    return {"sent": sent, "recorded": recorded, "lost": sent - recorded, "lost_by_topic": by_topic}


def plain(value: Any) -> Any:
    """Built-in types only, without the keys whose values are unknown."""
    if isinstance(value, dict):
        items = {key: plain(item) for key, item in value.items()}
        return {key: item for key, item in items.items() if item is not None and item != {}}
    if isinstance(value, list):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _assumptions(data: RunData) -> Summary:
    """A real receiver's log or port brings its own behaviour, but for a schedule that is laid over it."""
    values = assumed(data.scenario.receiver) if data.receiver else {}
    if data.scenario.log:
        values = {key: value for key, value in values.items() if key.endswith(("_start", "_power_w"))}
    simulated = data.receiver and not data.scenario.log
    return {
        "receiver": values,
        "ground_figures": from_the_ground(data.scenario.receiver) if simulated else None,
    }


def _controls(data: RunData) -> list[Summary]:
    return [
        {"at_s": (one.time_ns - data.start_ns) / SECOND, "action": one.action, "text": words.controlled(one)}
        for one in data.controls
    ]


def _has_same_limits(summary: Summary, data: RunData) -> bool:
    limits = [
        *data.scenario.budget.limits().values(),
        *(one.accuracy_m for one in data.scenario.schedule.experiments),
    ]
    return [one["limit"] for one in budget.look_up(summary, "budget.checks") or ()] == limits


def summarise(data: RunData, wall_s: float | None = None) -> Summary:
    """A thinned run has lost the cycles that its figures came from, so it gives the summary that it kept."""
    if data.full_summary and _has_same_limits(data.full_summary, data):
        return copy.deepcopy(data.full_summary)
    settling_s, coverage = data.scenario.budget.settling, Coverage.of(data)
    figures = plain(
        _figures(data, 0) | {"fixes": _fixes(data), "messages": _messages(data), "power": _power(data)}
    )
    settled = plain(_figures(data, data.start_ns + ns(settling_s))) if settling_s else figures
    checks = judge(data, figures, settled, coverage)
    figures["timing"]["wall_s"] = wall_s
    modes = (data.health if len(data.health) else data.solutions)["mode"]
    summary: Summary = plain(
        {
            "format_version": FORMAT_VERSION,
            "start_gps": gpstime.iso(data.start_ns) if data.start_ns else None,
            "duration_s": (data.end_ns - data.start_ns) / SECOND,
            "interrupted": planned_end_ns(data) > data.end_ns + 1000 or None,
            **figures,
            "settled": {"after_s": settling_s, **settled} if settling_s else None,
            "passes": pass_results(data)[:LISTED_PASSES] or None,
            "controls": _controls(data) or None,
            "coverage": coverage.as_json(),
            "assumptions": _assumptions(data),
            "residuals": _residuals(data.innovations),
            "prediction": _prediction(data),
            "outages": _outages(data),
            "modes": {MODES[at]: count for at, count in enumerate(np.bincount(modes)) if count},
            "dropped": dict(data.dropped),
            "warnings": warnings(data, figures) or None,
            "solution_sha256": data.solution_sha256,
        }
    )
    summary["budget"] = budget.verdict(checks)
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
