"""Predictions for days from the first part of an orbit, scored on the rest.

It needs NAVSIM_FLIGHT_DATA. The receiver is that of `cubesat`, on for 10 min in every 50.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import navsim
from benchmarks.rows import Row
from sim.analysis.scoring import rms, score
from sim.formats.orbits import read_orbit
from sim.harness.predict_run import Ahead, predict
from sim.scenario.file import Overrides
from sim.truth.orbit import true_orbit

CUBE = {"spacecraft.area_to_mass_m2pkg": 0.015}
CASES: dict[str, tuple[str, dict[str, Any], tuple[float, ...], float]] = {
    "Sentinel-3A, 800 km": ("orbits/sentinel-3a-2018-12-24.sp3.gz", {}, (60, 84, 108), 108),
    "TOPEX, 1340 km": ("orbits/topex-1997-12-10.sp3.gz", {}, (16, 24, 36, 44), 36),
    "Swarm A, 435 km": ("orbits/swarm-a-2018-10-02.sp3.gz", {}, (6, 8, 10, 12), 11.9),
    "400 km, calm": ("weather/cube400-calm-2003-11-19.oem.gz", CUBE, (6, 8, 10, 12), 11.9),
    "490 km, calm": ("weather/cube490-calm-2024-05-09.oem.gz", CUBE, (6, 8, 10, 12), 11.9),
    "400 km, into a storm": ("weather/cube400-storm-2003-11-20.oem.gz", CUBE, (6, 8), 24),
    "490 km, into a storm": ("weather/cube490-storm-2024-05-10.oem.gz", CUBE, (6, 8), 24),
    "550 km, our moderate weather": ("", {"truth.weather": "moderate"}, (48,) * 10, 72),
    "550 km, our active weather": ("", {"truth.weather": "active"}, (48,) * 10, 72),
}
"""The orbit's file, other keys, the hours of each log, and the hours predicted."""
FOR_A_STORM = {"filter.drag_variation": 0.5}


def flown(folder: Path, keys: dict[str, Any], log_h: float, ahead_h: float, seed: int) -> Any:
    """Leaves a run of `log_h` in the folder, and returns its truth, which goes on for `ahead_h`."""
    keys = keys | {"filter.rate_hz": 0.1, "receiver.rate_hz": 0.1, "seed": seed}
    navsim.run(navsim.load_scenario("cubesat", keys | {"duration": 3600 * log_h}), folder, in_process=True)
    if "orbit.file" in keys:
        return read_orbit(keys["orbit.file"])
    return true_orbit(navsim.load_scenario("cubesat", keys | {"duration": 3600 * (log_h + ahead_h + 1)}))[0]


def scored(folder: Path, truth: Any, ahead_h: float, overrides: Overrides = ()) -> np.ndarray:
    solutions = list(predict(folder, Ahead(3600 * ahead_h, 300, overrides))[0])
    times_ns = np.array([one.time_ns for one in solutions])
    rows = np.array([[*one.position_m, *one.velocity_mps, *one.covariance] for one in solutions])
    return score(times_ns, rows, truth.states(times_ns))


def figures(tables: list[np.ndarray]) -> tuple[float, float, float, str]:
    """The RMS of the 3-D errors and sigmas, the least share of one axis within 3 sigma, and more in words."""
    errors_m, sigmas_m = (np.array([one[key] for one in tables]) for key in ("error_rtn_m", "sigma_rtn_m"))
    within = (np.abs(errors_m) <= 3 * sigmas_m).mean(axis=(0, 1))
    ends = (" / ".join(f"{rms(one[:, -1, axis]):.3g}" for axis in range(3)) for one in (errors_m, sigmas_m))
    note = "at the end {} m, with sigmas of {} m; within 3 sigma ".format(*ends)
    note += " / ".join(f"{share:.1%}" for share in within) + " (radial / along / cross)"
    return 3**0.5 * rms(errors_m), 3**0.5 * rms(sigmas_m), float(within.min()), note


def measure() -> Iterator[Row]:
    data = Path(os.environ.get("NAVSIM_FLIGHT_DATA") or sys.exit("set NAVSIM_FLIGHT_DATA"))
    for name, (file, keys, logs_h, ahead_h) in CASES.items():
        tables, forewarned = [], []
        for seed, log_h in enumerate(logs_h, 1):
            with tempfile.TemporaryDirectory() as folder:
                given = keys | ({"orbit.file": data / file} if file else {})
                truth = flown(Path(folder), given, log_h, ahead_h, seed)
                tables.append(scored(Path(folder), truth, ahead_h))
                if "storm" in name:
                    forewarned.append(scored(Path(folder), truth, ahead_h, FOR_A_STORM))
        error_m, sigma_m, _, note = figures(tables)
        within = None if "storm" in name else 4
        yield Row(f"{name}, {ahead_h:.0f} h: RMS sigma", sigma_m, "error", error_m, "m", None, within, note)
        if forewarned:
            error_m, sigma_m, _, note = figures(forewarned)
            yield Row(f"The same with {FOR_A_STORM}", sigma_m, "error", error_m, "m", None, None, note)
