"""Faults and outages that an operator adds to a run in progress."""

from collections.abc import Iterable
from typing import Any

from protocols.errors import InputError
from protocols.messages import Control
from protocols.settings import validate
from sim.scenario import Scenario
from sim.scenario.file import to_values
from sim.scenario.harness import CONTENT_FAULTS, LINK_FAULTS, PROCESS_FAULTS, Fault
from sim.scenario.receiver import Window

KINDS = ("outage", *LINK_FAULTS, *CONTENT_FAULTS, *PROCESS_FAULTS)


def checked(values: dict[str, Any]) -> dict[str, Any]:
    """A fault's keys, or an outage's, as a scenario would spell them."""
    kind = values.get("kind")
    if kind not in KINDS:
        raise InputError(f"cannot inject {kind!r:.40}: choose from {', '.join(KINDS)}")
    if kind == "outage":
        keys = {key: value for key, value in values.items() if key != "kind"}
        spelt = {"kind": kind} | to_values(validate(Window, {"at": 0} | keys, "inject outage"))
    else:
        spelt = to_values(validate(Fault, values, f"inject {kind}"))
    return {key: value for key, value in spelt.items() if key in values}


def injected(scenario: Scenario, values: dict[str, Any]) -> Scenario:
    """The scenario with one more fault or outage, at the end of its list."""
    values, whole = checked(values), to_values(scenario)
    if values["kind"] == "outage":
        whole["receiver"]["outages"].append({"at": values.get("at", 0), "duration": values["duration"]})
    else:
        whole["faults"].append(values)
    return validate(Scenario, whole, f"inject {values['kind']}")


def as_flown(scenario: Scenario, controls: Iterable[Control]) -> Scenario:
    for control in controls:
        if control.action == "inject":
            scenario = injected(scenario, control.fault)
    return scenario
