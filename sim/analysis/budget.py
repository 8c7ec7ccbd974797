"""Limits on a run, and how it fared against each."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

MEASURES = {
    "position_error_max_m": "position_error_m.max",
    "position_error_p99_m": "position_error_m.p99",
    "position_error_rms_m": "position_error_m.rms",
    "position_error_mean_m": "position_error_m.mean",
    "velocity_error_max_mps": "velocity_error_mps.max",
    "velocity_error_rms_mps": "velocity_error_mps.rms",
    "nees_position_max": "consistency.nees_position",
    "nees_position_min": "consistency.nees_position",
    "within_3sigma_min": "consistency.within_3sigma",
    "solution_fraction_min": "timing.solution_fraction",
    "fix_age_max_s": "timing.fix_age_s.max",
    "latency_p99_us": "timing.latency_us.p99",
    "latency_max_us": "timing.latency_us.max",
    "compute_p99_us": "timing.compute_us.p99",
    "compute_max_us": "timing.compute_us.max",
    "deadline_misses_max": "timing.deadline_misses",
    "messages_lost_max": "messages.lost",
    "energy_max_wh": "power.energy_wh",
    "on_fraction_max": "power.on_fraction",
}
"""For each limit, where in a summary its figure is."""


def look_up(summary: dict[str, Any], path: str) -> Any:
    """A figure by its dotted path, or None if the summary leaves it out."""
    value: Any = summary
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


@dataclass(frozen=True)
class Check:
    name: str
    limit: float
    value: float | None
    margin: float | None
    """Room to spare, in the limit's unit; negative for a miss."""
    passed: bool


def check(name: str, limit: float, value: float | None) -> Check:
    if value is None:
        return Check(name, limit, None, None, False)
    margin = value - limit if name.endswith("_min") else limit - value
    return Check(name, limit, value, margin, margin >= 0)


def verdict(checks: list[Check]) -> dict[str, Any]:
    """The summary's `budget`."""
    missed = [one.name for one in checks if not one.passed]
    return {"passed": not missed, "missed": missed, "checks": [asdict(one) for one in checks]}


def write_junit(path: Path, summary: dict[str, Any]) -> None:
    """One test case for each limit."""
    budget = summary["budget"]
    suite = ElementTree.Element(
        "testsuite",
        name="navsim",
        tests=str(len(budget["checks"])),
        failures=str(len(budget["missed"])),
        errors="0",
    )
    for one in budget["checks"]:
        case = ElementTree.SubElement(suite, "testcase", classname="navsim.budget", name=one["name"])
        text = (
            f"{'not measured' if one['value'] is None else format(one['value'], 'g')} against "
            f"{one['limit']:g}"
        )
        if not one["passed"]:
            ElementTree.SubElement(case, "failure", message=text)
        ElementTree.SubElement(case, "system-out").text = text
    path.parent.mkdir(parents=True, exist_ok=True)
    ElementTree.ElementTree(suite).write(path, encoding="utf-8", xml_declaration=True)
