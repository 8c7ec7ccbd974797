"""Limits on a run, and how it fared against each."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree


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


def judged_values(runs: list[dict[str, Any]], name: str) -> list[Any]:
    """What a limit was judged on in each of some summaries; None where it was not measured."""
    return [one.get("value") for run in runs for one in run["budget"]["checks"] if one["name"] == name]


def write_junit(path: Path, summary: dict[str, Any]) -> None:
    """One test case for each limit."""
    budget = summary["budget"]
    counts = {"tests": str(len(budget["checks"])), "failures": str(len(budget["missed"])), "errors": "0"}
    suite = ElementTree.Element("testsuite", {"name": "navsim"} | counts)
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
