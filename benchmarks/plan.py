"""The processor time of a plan, in flights of its scenario with the filter at 0.1 Hz."""

import os
import resource
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.rows import Row, best_of, navsim
from sim.analysis.summary import summarise
from sim.harness.run import simulate_scenario
from sim.scenario.file import load_scenario

FLIGHTS = 150
"""For each weather that the plan flies."""
LIMIT = {"budget.position_error_max_m": 50}
SETTLED = LIMIT | {"budget.settling": "6h"}


def _children_s() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _row(work: str, settings: dict[str, object]) -> Row:
    scenario = load_scenario("cubesat", settings | {"filter.rate_hz": 0.1})

    def flight_s() -> float:
        began_s = time.process_time()
        summarise(simulate_scenario(scenario))
        return time.process_time() - began_s

    (one_s,), before_s = best_of(3, flight_s), _children_s()
    _, plan = navsim("plan", "cubesat", *(f"--set={key}={value}" for key, value in settings.items()))
    weathers = 1 + bool(plan["storm"])
    return Row(
        f"{work}, for each weather",
        (_children_s() - before_s) / weathers,
        "one flight",
        one_s,
        "s",
        within=FLIGHTS,
    )


def measure() -> Iterator[Row]:
    yield _row("A plan for the cubesat", SETTLED)
    yield _row("The same with no settling time", LIMIT)
    if data := os.environ.get("NAVSIM_FLIGHT_DATA"):
        storm = {"orbit.file": Path(data) / "weather/cube400-storm-2003-11-20.oem.gz", "duration": "2d"}
        yield _row(
            "A plan on a storm's orbit file", SETTLED | storm | {"spacecraft.area_to_mass_m2pkg": 0.015}
        )
