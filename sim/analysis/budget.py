"""How a run fared against each limit: met, missed or not measured. Only the first passes."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree

from sim import words


def look_up(summary: dict[str, Any], path: str) -> Any:
    """A figure by its dotted path, or None if the summary leaves it out."""
    value: Any = summary
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


Outcome = Literal["met", "missed", "not measured"]


@dataclass(frozen=True)
class Check:
    name: str
    limit: float
    value: float | None
    """None unless the figure itself decided the outcome."""
    margin: float | None
    """Room to spare, in the limit's unit; negative for a miss."""
    passed: bool
    outcome: Outcome = "not measured"
    reason: str = ""
    """Why there is no value."""
    partial_value: float | None = None
    """The figure over the time that could be judged, when that was too little."""
    whole_run_value: float | None = None
    """The figure with the settling time left in."""
    title: str = ""
    """An experiment's own name."""


def check(name: str, limit: float, value: float | None) -> Check:
    if value is None:
        return Check(name, limit, None, None, False)
    margin = value - limit if name.endswith("_min") else limit - value
    return Check(name, limit, value, margin, margin >= 0, "met" if margin >= 0 else "missed")


def verdict(checks: list[Check]) -> dict[str, Any]:
    """The summary's `budget`."""
    missed = [one.name for one in checks if not one.passed]
    unmeasured = [one.name for one in checks if not one.passed and one.outcome == "not measured"]
    return {
        "passed": not missed,
        "missed": missed,
        "unmeasured": unmeasured,
        "checks": list(map(asdict, checks)),
    }


def outcome(one: dict[str, Any]) -> str:
    """Of a check in a summary, which release 0.1 did not spell out."""
    return str(
        one.get("outcome")
        or ("met" if one["passed"] else "not measured" if one.get("value") is None else "missed")
    )


def finding(one: dict[str, Any], show: Callable[[float], str] = words.number) -> str:
    """What a check found, and what that covers."""
    if one.get("value") is None:
        partial = one.get("partial_value")
        rest = "" if partial is None else f"; {show(partial)} in the rest"
        return f"{one.get('reason') or 'the run gave no such figure'}{rest}"
    whole = one.get("whole_run_value")
    return show(one["value"]) + ("" if whole is None else f" after settling ({show(whole)} in the whole run)")


def _checks(runs: list[dict[str, Any]], name: str) -> list[dict[str, Any]]:
    return [one for run in runs for one in run["budget"]["checks"] if one["name"] == name]


def judged_values(runs: list[dict[str, Any]], name: str) -> list[Any]:
    """What a limit was judged on in each of some summaries; None where it was not measured."""
    return [one.get("value") for one in _checks(runs, name)]


def worst(flown: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """For each limit, the check of the seed that fared worst, with that `seed`.

    `whole_run_value` is the worst of any seed.
    """
    found = {}
    for name in dict.fromkeys(one["name"] for run in flown["runs"] for one in run["budget"]["checks"]):
        checks = [
            one | {"seed": seed}
            for one, seed in zip(_checks(flown["runs"], name), flown["seeds"], strict=True)
        ]
        wholes = [one["whole_run_value"] for one in checks if one.get("whole_run_value") is not None]
        found[name] = min(checks, key=lambda one: -math.inf if one.get("margin") is None else one["margin"])
        found[name]["whole_run_value"] = (min if name.endswith("_min") else max)(wholes, default=None)
    return found


def write_junit(path: Path, summary: dict[str, Any], error: str = "") -> None:
    """One test case for each limit, and one with an error if the run failed, perhaps with no summary."""
    checks, error = look_up(summary, "budget.checks") or [], error or summary.get("failure", "")
    counts = {"tests": len(checks) + bool(error), "failures": sum(not one["passed"] for one in checks)}
    counts["errors"] = int(bool(error))
    suite = ElementTree.Element("testsuite", {"name": "navsim"} | {key: str(n) for key, n in counts.items()})
    scored = ""
    if coverage := summary.get("coverage"):
        scored, properties = f"Scored {words.scored(coverage)}", ElementTree.SubElement(suite, "properties")
        unscored = {f"unscored_s.{reason}": s for reason, s in coverage.get("unscored_s", {}).items()}
        for name, value in ({"scored_fraction": coverage["scored_fraction"]} | unscored).items():
            ElementTree.SubElement(properties, "property", name=name, value=f"{value:g}")
    for one in checks:
        case = ElementTree.SubElement(suite, "testcase", classname="navsim.budget", name=one["name"])
        text = f"{outcome(one)}: {finding(one, '{:g}'.format)}, against a limit of {one['limit']:g}"
        text += f", in {words.printable(one['title'])}" if one.get("title") else ""
        if not one["passed"]:
            ElementTree.SubElement(case, "failure", message=text, type=outcome(one))
        ElementTree.SubElement(case, "system-out").text = f"{text}\n{scored}".strip()
    if error:
        case = ElementTree.SubElement(suite, "testcase", classname="navsim", name="run")
        ElementTree.SubElement(case, "error", message=words.printable(error))
    ElementTree.SubElement(suite, "system-out").text = "\n".join([scored, *summary.get("warnings", ())])
    path.parent.mkdir(parents=True, exist_ok=True)
    ElementTree.ElementTree(suite).write(path, encoding="utf-8", xml_declaration=True)
