"""Pandit: a J2 filter on very noisy fixes of GRACE-FO, started 1031 km off, and then smoothed."""

import math
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from navsvc.dynamics.arrays import Floats, lengths
from navsvc.dynamics.frames import gcrf_to_itrf, itrf_to_gcrf
from navsvc.layout import STATE, VARIANCES
from navsvc.navigator import Navigator
from navsvc.settings import FlightConfig
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import SECOND
from sim.analysis.scoring import rms
from sim.studies.calls import Call
from sim.studies.published.rows import STAND_IN, Row, Sheet
from sim.studies.published.tools import REMEDY, Study, filter_and_smooth, fixes, read_matlab, stand_in_orbit

FILE = "studies/pandit-grace-fo.mat.gz"
START = "2021-01-19T00:00:00"
"""GPS time. The file has no times: this is inferred, to some tens of seconds."""
SECONDS = 80_000
ORBIT_S = 5670
SEEDS = (1, 2, 3)
TOLERANCE = 0.15
SIGMAS = np.sqrt([1.5e6] * 3 + [1000.0] * 3)
SHEET = {"position_sigma_m": SIGMAS[0], "velocity_sigma_mps": SIGMAS[3]}
# An Earth that stands still makes the fixes inertial, and puts J2 on the z axis as the paper does.
FILTER = {
    "preset": "j2",
    "uniform_earth": {"epoch": START, "rate_radps": 0},
    "acceleration_noise_m2ps3": 0,
    "step_velocity_variance_m2ps2": 1e-8,
    "gate_sigma": 0,
    "adapt_noise": False,
}

Figures = dict[str, float]


@lru_cache(maxsize=1)
def _orbit(data: Path | None) -> tuple[range, Floats]:
    """The cycles, and the inertial state at each."""
    if data is None:
        truth = stand_in_orbit(495, SECONDS)
        cycles = range(truth.start_ns, truth.start_ns + SECONDS * SECOND, SECOND)
        return cycles, itrf_to_gcrf(cycles, truth.states(cycles))
    states, start_ns = read_matlab(data / FILE, "GNSS_StateVector")[:SECONDS], gpstime.parse(START)
    if states.shape != (SECONDS, 6) or states.dtype != float or not np.isfinite(states).all():
        raise InputError(f"{data / FILE} does not hold {SECONDS:,} states of six numbers: {REMEDY}")
    return range(start_ns, start_ns + SECONDS * SECOND, SECOND), states


def _noisy(truth: Floats, seed: int) -> tuple[Floats, Floats]:
    """The paper's first state, which is 0.85 times a fix that it does not fuse, and the fixes."""
    noise = np.random.default_rng(seed).normal(size=(len(truth) + 1, 6)) * SIGMAS
    return 0.85 * (truth[0] + noise[0]), truth + noise[1:]


def _once_per_orbit_m(states: Floats, truth: Floats) -> float:
    """The amplitude of the error in radius at the orbit's period: the RMS over orbits after the first."""
    error = (lengths(states[:, :3]) - lengths(truth[:, :3]))[ORBIT_S:]
    orbits = error[: len(error) // ORBIT_S * ORBIT_S].reshape(-1, ORBIT_S)
    return rms(2 * np.abs(orbits @ np.exp(1j * math.tau * np.arange(ORBIT_S) / ORBIT_S)) / ORBIT_S)


def _errors(name: str, error: Floats) -> Figures:
    position, velocity = lengths(error.reshape(-1, 3)).reshape(-1, 2).mean(axis=0)
    return {f"{name}_m": position, f"{name}_mps": velocity}


def fly_published(data: Path | None, seed: int) -> Figures:
    cycles, truth = _orbit(data)
    first, measured = _noisy(truth, seed)
    navigator = Navigator(FlightConfig.model_validate({"filter": FILTER, "data_sheet": SHEET}))
    navigator.begin(cycles[0], first, np.diag(10 * SIGMAS**2))
    given = fixes(np.array(cycles), measured)
    filtered, rows = filter_and_smooth(navigator, cycles, given, smooth=True, covariance=True)
    smoothed = rows[:, STATE]
    return {
        **_errors("fixes", measured - truth),
        **_errors("filter", filtered - truth),
        **_errors("first", first - truth[0]),
        **_errors("smoothed_first", smoothed[0] - truth[0]),
        "smoothed_first_trace": rows[0, VARIANCES].sum(),
        **_errors("smoother", smoothed - truth),
        "periodic_m": _once_per_orbit_m(filtered, truth),
    }


def fly_precise(data: Path | None, seed: int) -> Figures:
    """With its defaults, starting by itself from the same fixes."""
    cycles, inertial = _orbit(data)
    truth, measured = (gcrf_to_itrf(cycles, states) for states in (inertial, _noisy(inertial, seed)[1]))
    navigator = Navigator(FlightConfig.model_validate({"data_sheet": SHEET}))
    filtered = filter_and_smooth(navigator, cycles, fixes(np.array(cycles), measured), smooth=False)[0]
    return _errors("precise", (filtered - truth)[ORBIT_S:]) | {
        "precise_periodic_m": _once_per_orbit_m(filtered, truth)
    }


def _seed(data: Path | None, seed: int, precise: bool) -> tuple[str, Figures]:
    return FILE if data else STAND_IN, (fly_precise if precise else fly_published)(data, seed)


def _calls(data: Path | None) -> list[Call]:
    return [partial(_seed, data, seed, precise) for seed in SEEDS for precise in (False, True)]


def _rows(results: list[tuple[str, Figures]]) -> list[Row]:
    def runs(key: str) -> list[float]:
        return [figures[key] for _, figures in results if key in figures]

    sheet = Sheet("pandit", f"{results[0][0]}; {len(SEEDS)} seeds")
    for name, key, unit, published in (
        ("filter, mean position error", "filter_m", "m", 312),
        ("filter, mean velocity error", "filter_mps", "m/s", 0.4),
        ("smoothed initial state, position error", "smoothed_first_m", "m", 330),
        ("smoothed initial state, velocity error", "smoothed_first_mps", "m/s", 0.5),
        ("smoothed initial state, trace of the covariance", "smoothed_first_trace", "", 1740),
    ):
        sheet.add(name, runs(key), unit, published, share=TOLERANCE)
    for name, key, unit, printed in (
        ("fixes, mean position error", "fixes_m", "m", 1950),
        ("fixes, mean velocity error", "fixes_mps", "m/s", 50),
        ("initial state, position error", "first_m", "m", 1_031_000),
        ("initial state, velocity error", "first_mps", "m/s", 1150),
    ):
        sheet.check(name, runs(key), unit, printed, "input", TOLERANCE)
    sheet.add("smoother, mean position error", runs("smoother_m"), "m")
    sheet.add("filter, once-per-orbit error in radius", runs("periodic_m"), "m")
    sheet.add("precise filter, once-per-orbit error in radius", runs("precise_periodic_m"), "m")
    sheet.add("precise filter, mean position error after the first orbit", runs("precise_m"), "m", at_most=30)
    sheet.add("precise filter, mean velocity error after the first orbit", runs("precise_mps"), "m/s")
    return sheet.rows


STUDY = Study((FILE,), _calls, _rows)
