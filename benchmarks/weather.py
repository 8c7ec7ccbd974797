"""The closed loop and planned timers on orbits flown through measured air, beside our own weather.

It needs NAVSIM_FLIGHT_DATA. Every figure is for ten seeds, after six hours, with the filter at 0.1 Hz.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.rows import Row
from sim.analysis.scoring import position_errors
from sim.analysis.summary import summarise
from sim.harness.run import simulate_scenario
from sim.scenario import Scenario
from sim.scenario.file import load_scenario
from sim.studies import plan
from sim.studies.pool import open_pool
from sim.truth.orbit import true_orbit

SEEDS = range(1, 11)
CUBESAT = {"spacecraft.area_to_mass_m2pkg": 0.015, "budget.settling": "6h", "filter.rate_hz": 0.1}
ORBITS = {
    400: {"altitude_km": 402, "inclination_deg": 87.25},
    490: {"altitude_km": 490, "inclination_deg": 89},
}
FILES = {
    "cube400-calm-2003-11-19": (400, "active", "1d"),
    "cube490-calm-2024-05-09": (490, "active", "1d"),
    "cube400-storm-2003-11-20": (400, "storm", "2d"),
    "cube490-storm-2024-05-10": (490, "storm", "2d"),
    "cube400-tumble": (400, "", "2d"),
}
"""Each with its height, the weather of ours that stands for it, and its length."""


def flown(scenario: Scenario, seeds: range = SEEDS) -> dict[str, Any]:
    """An array of each figure, by seed."""
    truth, rows = true_orbit(scenario) if scenario.orbit.file else None, []
    for seed in seeds:
        data = simulate_scenario(scenario.replace(seed=seed), truth)
        summary, errors_m = summarise(data), position_errors(data.settled)
        figures = {"on": summary["power"]["on_fraction"], "resets": summary["fixes"]["resets"]}
        rows.append(
            figures
            | {"over": (errors_m > 50).mean(), "max": errors_m.max()}
            | summary["settled"]["consistency"]
        )
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def on_file(data: Path, name: str) -> dict[str, Any]:
    return CUBESAT | {"orbit.file": data / f"weather/{name}.oem.gz", "duration": FILES[name][2]}


def in_our_air(name: str) -> dict[str, Any]:
    height_km, weather, duration = FILES[name]
    return CUBESAT | {"orbit": ORBITS[height_km], "truth.weather": weather, "duration": duration}


def measure() -> Iterator[Row]:
    data = Path(os.environ.get("NAVSIM_FLIGHT_DATA") or sys.exit("set NAVSIM_FLIGHT_DATA"))
    for name, (_, weather, _) in FILES.items():
        real = flown(load_scenario("closed-loop", on_file(data, name)))
        note = (
            f"on {real['on'].mean():.2%}, over 50 m {real['over'].mean():.2%} "
            f"(at worst {real['over'].max():.2%}), "
            f"NEES {real['nees_position'].mean():.2f}, {real['within_3sigma'].mean():.1%} within 3 sigma, "
            f"{real['resets'].sum()} resets"
        )
        yield Row(
            f"Closed loop on {name}: largest error",
            real["max"].max(),
            "its bound",
            50,
            "m",
            within=2,
            note=note,
        )
        if not weather:
            continue
        ours = flown(load_scenario("closed-loop", in_our_air(name)))
        yield Row(
            f"Its time on in our {weather}",
            100 * ours["on"].mean(),
            name,
            100 * real["on"].mean(),
            "%",
            within=4 / 3,
        )
        scenario = load_scenario("cubesat", in_our_air(name) | {"budget.position_error_max_m": 50})
        with tempfile.TemporaryDirectory() as folder, open_pool(None, None, 8) as pool:
            plan.plan(scenario, Path(folder), pool, plan.PlanOptions())
            timer = flown(load_scenario(Path(folder) / "planned.toml", on_file(data, name)))
        note = f"on {timer['on'].mean():.1%}; the worst seed has {timer['max'].max():.3g} m"
        yield Row(
            f"A timer planned for {weather}: ninth of ten seeds",
            np.sort(timer["max"])[-2],
            "its limit",
            50,
            "m",
            within=1,
            note=note,
        )
