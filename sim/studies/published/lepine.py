"""LePine and Watkins: ground stations, the linearised against the extended filter, and NEES and NIS tests."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats, lengths
from navsvc.navigator import Navigator
from navsvc.settings import FlightConfig
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.messages import Quantity, Sighting, Tracking
from sim.analysis.consistency import StepTest, chi_square_bounds, step_test
from sim.analysis.scoring import rms
from sim.harness.run import simulate_scenario
from sim.scenario.file import changed
from sim.studies.calls import Call
from sim.studies.published import planar
from sim.studies.published.rows import STAND_IN, Row, Sheet
from sim.studies.published.tools import REMEDY, Study, read_matlab, scenario_of
from sim.truth.orbit import true_orbit

FILE = "studies/asen5044-noise-free.mat"
SEED = 1
RUNS = 50
TOLERANCE = 0.05
EPOCH = "2021-12-01T00:00:00"
"""Any date would do."""
MEASURES: tuple[Quantity, ...] = ("range", "range_rate", "right_ascension")
FILTER = {
    "preset": "j2",
    "gravity_degree": 0,
    "mu_m3ps2": planar.MU_M3PS2,
    "uniform_earth": {"epoch": f"{EPOCH} GPS", "rate_radps": planar.EARTH_RATE_RADPS},
    "rate_hz": 1 / planar.STEP_S,
    "acceleration_noise_m2ps3": 0,
    "held_acceleration_variance_m2ps4": planar.ACCELERATION_VARIANCE_M2PS4,
    "gate_sigma": 0,
}
# The sigmas with which the paper draws its first true states, for each filter.
EXTENDED_SPREAD = 1e3 * np.sqrt([0.05, 0.05, 0.00025, 0.00025])
LINEARISED_SPREAD = 1e3 * np.sqrt([0.001, 0.001, 0.0001, 0.0001])
TABLE_2_STEP, TABLE_2_PRIOR = 350, np.full(4, 1e3 * math.sqrt(10))
TABLE_2 = {"x": (139.8, "m"), "y": (99.1, "m"), "vx": (1.3, "m/s"), "vy": (1.2, "m/s")}
TABLE_2_LATER = {700: (43.6, 95.8, 9.0, 1.1), 1050: (147.4, 85.8, 1.1, 1.1), 1400: (128.8, 52.9, 1.4, 1.0)}
"""By step. The table is of a disturbed orbit that we lack, which drifts away from ours as time goes on."""
BOUNDS = {"NEES": (4, 3.2546, 4.8212), "NIS": (3, 2.3597, 3.7160)}
SIMULATED = f"simulated, as in the study; {RUNS} runs"
LEFT_AFTER_STEPS = 20
"""A filter has left its bounds when this many steps in a row are above them."""
_START_NS = gpstime.parse(EPOCH)
_IN_PLANE = np.array([0, 1, 3, 4])
_SITES = [
    (planar.EARTH_RADIUS_M * math.cos(a), planar.EARTH_RADIUS_M * math.sin(a), 0)
    for a in planar.STATION_ANGLES
]

Messages = list[Tracking | None]


def _time_ns(step: int) -> int:
    return _START_NS + step * planar.STEP_S * SECOND


def messages(values: Floats) -> Messages:
    """One for each step at which a station sees the satellite."""
    seen: dict[int, list[Sighting]] = {}
    visible, sigmas = ~np.isnan(values[..., 0]), planar.SIGMAS.tolist()
    for (step, at), row in zip(np.argwhere(visible).tolist(), values[visible].tolist(), strict=True):
        seen.setdefault(step, []).extend(
            Sighting(station=str(at + 1), position_m=_SITES[at], quantity=quantity, value=value, sigma=sigma)
            for quantity, value, sigma in zip(MEASURES, row, sigmas, strict=True)
        )
    return [
        Tracking(time_ns=_time_ns(k), sightings=seen[k]) if k in seen else None for k in range(len(values))
    ]


def navigate(given: Messages, first: Floats, sigmas: Floats, **changes: Any) -> Iterator[Navigator]:
    """The navigator after each step. Nothing couples the plane to z, which stays 0."""
    navigator = Navigator(FlightConfig.model_validate({"filter": FILTER | changes}))
    state, nominal, variances = np.zeros(6), np.zeros(6), np.ones(6)
    state[_IN_PLANE], nominal[_IN_PLANE], variances[_IN_PLANE] = first, planar.NOMINAL, sigmas**2
    navigator.begin(_time_ns(0), state, np.diag(variances), nominal)
    for step, message in enumerate(given[1:], 1):
        if message:
            navigator.submit(message)
        navigator.step(_time_ns(step))
        yield navigator


def _read_course_file(path: Path) -> Floats:
    cells, values = read_matlab(path, "ydata").ravel(), np.full((planar.STEPS + 1, 12, 3), np.nan)
    try:
        for step in range(1, planar.STEPS + 1):
            for range_km, rate_kmps, angle, station in cells[step].T.tolist() if cells[step].size else ():
                values[step, int(station) - 1] = 1e3 * range_km, 1e3 * rate_kmps, angle
    except (IndexError, TypeError, ValueError):
        raise InputError(f"{path} does not hold {planar.STEPS} steps of sightings: {REMEDY}") from None
    return values


def course_file(data: Path | None) -> list[Row]:
    """The estimator's own orbit and station model against sightings without noise, and the paper's sigmas."""
    first = planar.NOMINAL + planar.OFFSET
    ours = planar.sightings(planar.orbits(first[None], 0, np.random.default_rng(SEED))[0])
    values = _read_course_file(data / FILE) if data else ours
    given, sheet = messages(values), Sheet("lepine", FILE if data else f"{STAND_IN}, sightings without noise")
    # With no doubt of its first state and no process noise, the filter only predicts.
    predictor = navigate(given, first, np.full(4, 1e-9), process_noise_scale=0, max_step=1)
    residuals = [
        value for navigator in predictor for one in navigator.innovations() for value in one.residuals
    ]
    worst = np.abs(np.reshape(residuals, (-1, 3))).max(axis=0)
    for name, value, sigma, unit in zip(
        ("range", "range rate", "angle"), worst, planar.SIGMAS, ("m", "m/s", "rad"), strict=True
    ):
        sheet.add(f"station model, largest difference in {name}", value, unit, at_most=sigma / 1e3)
    differing = (np.isnan(values) != np.isnan(ours)).any(axis=(1, 2)).sum()
    sheet.add("station model, steps with other stations in view", differing, at_most=0)
    table = {TABLE_2_STEP: tuple(value for value, _ in TABLE_2.values()), **TABLE_2_LATER}
    for step, navigator in enumerate(navigate(given, first, TABLE_2_PRIOR), 1):
        if step in table:
            sigmas = np.sqrt(navigator.estimate()[1].diagonal()[_IN_PLANE])
            for sigma, published, (name, (_, unit)) in zip(sigmas, table[step], TABLE_2.items(), strict=True):
                label = f"extended, sigma of {name} at {step * planar.STEP_S} s"
                sheet.add(label, sigma, unit, published, share=TOLERANCE)
    return sheet.rows


def monte_carlo(
    offset: Floats, spread: Floats, noise_scale: float, filters: list[dict[str, Any]], runs: int = RUNS
) -> list[tuple[StepTest, StepTest, float]]:
    """For each filter the NEES and the NIS test, and its RMS position error, all on the same runs.

    `noise_scale` multiplies the sigma of the true process noise, which the filters are told.
    """
    rng, first = np.random.default_rng(SEED), planar.NOMINAL + offset
    variance = planar.ACCELERATION_VARIANCE_M2PS4 * noise_scale**2
    truths = planar.orbits(first + spread * rng.normal(size=(runs, 4)), math.sqrt(variance), rng)
    nees, nis, dof, squares = np.full((4, len(filters), runs, planar.STEPS), np.nan)
    states, covariances = np.empty((planar.STEPS, 6)), np.empty((planar.STEPS, 6, 6))
    for run, truth in enumerate(truths):
        given = messages(planar.with_noise(planar.sightings(truth), rng))
        for at, changes in enumerate(filters):
            stepped = navigate(given, first, spread, held_acceleration_variance_m2ps4=variance, **changes)
            for step, navigator in enumerate(stepped):
                states[step], covariances[step] = navigator.estimate()
                for report in navigator.judgements():
                    dof[at, run, step], nis[at, run, step] = report["dof"] or np.nan, report["nis"] or np.nan
            error = states[:, _IN_PLANE] - truth[1:]
            scaled = np.linalg.solve(covariances[:, _IN_PLANE[:, None], _IN_PLANE], error[..., None])
            nees[at, run] = (error * scaled[..., 0]).sum(axis=1)
            squares[at, run] = (error[:, :2] ** 2).sum(axis=1)
    results = []
    for at in range(len(filters)):
        tests = step_test(nees[at], 4), step_test(nis[at], dof[at])
        assert tests[0]
        assert tests[1]
        results.append((tests[0], tests[1], math.sqrt(squares[at].mean())))
    return results


def within(test: StepTest) -> float:
    return 100 * (1 - test.above - test.below)


def extended() -> list[Row]:
    sheet, scales = Sheet("lepine", SIMULATED), {"a hundredth": 0.01, "a hundred times": 100.0}
    for name, (size, *published) in BOUNDS.items():
        for side, bound, value in zip(
            ("lower", "upper"), chi_square_bounds(RUNS * size), published, strict=True
        ):
            sheet.check(f"{side} bound of the mean {name}", bound / RUNS, "", value, "quantile", 1e-4)
    filters = [{"process_noise_scale": scale} for scale in (1.0, *scales.values())]
    (nees, nis, error_m), *mistuned = monte_carlo(np.zeros(4), EXTENDED_SPREAD, 1, filters)
    for name, test in (("NEES", nees), ("NIS", nis)):
        sheet.check(
            f"extended, steps within the {name} bounds", within(test), "%", 95, "criterion", TOLERANCE
        )
    sheet.add("extended, mean NEES (ideal 4)", nees.mean)
    sheet.add("extended, RMS position error", error_m, "m")
    for name, (nees, _, _) in zip(scales, mistuned, strict=True):
        sheet.add(f"extended, told {name} Q, steps within the NEES bounds", within(nees), "%", at_most=50)
        sheet.add(f"extended, told {name} Q, mean NEES (ideal 4)", nees.mean)
    return sheet.rows


def linearised(offset_scale: float, noise_scale: float) -> list[Row]:
    """About the circular orbit, with the paper's offset and its spread, and its process noise, scaled."""
    sheet, kinds = Sheet("lepine", SIMULATED), ["linearised"] + ["extended"] * (offset_scale == 1)
    offset, spread = offset_scale * planar.OFFSET, offset_scale * LINEARISED_SPREAD
    results = monte_carlo(offset, spread, noise_scale, [{"linearisation": kind} for kind in kinds])
    for kind, (nees, nis, _) in zip(kinds, results, strict=True):
        name = f"{kind}, offset x {offset_scale:g}, disturbance x {noise_scale:g}"
        target = 90 if kind == "extended" or noise_scale < 0.01 else None
        sheet.add(f"{name}, steps within the NEES bounds", within(nees), "%", at_least=target)
        sheet.add(f"{name}, steps within the NIS bounds", within(nis), "%", at_least=target)
        left = np.flatnonzero(
            np.convolve(nees.means > nees.upper, np.ones(LEFT_AFTER_STEPS), "valid") == LEFT_AFTER_STEPS
        )
        if len(left) and nees.verdict != "consistent":
            sheet.add(f"{name}, leaves the NEES bounds after", (left[0] + 1) * planar.STEP_S, "s")
    return sheet.rows


def precise() -> list[Row]:
    """The precise filter models an Earth that the planar world lacks, so its stations go on the real one."""
    sigmas = dict(zip(("range_sigma_m", "range_rate_sigma_mps"), planar.SIGMAS.tolist(), strict=False))
    alike = {"latitude_deg": 0, "min_elevation_deg": 0, "measures": list(MEASURES), **sigmas}
    alike["angle_sigma_deg"] = math.degrees(planar.SIGMAS[2])
    scenario = scenario_of(
        duration=planar.STEPS * planar.STEP_S,
        seed=SEED,
        orbit={"semi_major_axis_km": planar.RADIUS_M / 1e3, "inclination_deg": 0},
        schedule={"on": 0},
        filter={"rate_hz": 1 / planar.STEP_S},
        stations=[{"name": str(k + 1), "longitude_deg": 30 * k, **alike} for k in range(12)],
    )
    truth, spread = true_orbit(scenario), np.repeat(EXTENDED_SPREAD[1:3], 3)
    state = (truth[0].states([truth[1]])[0] + spread * np.random.default_rng(SEED).normal(size=6)).tolist()
    start = {"at": 0, "action": "upload_state", "position_m": state[:3], "velocity_mps": state[3:]}
    start |= {"position_sigma_m": float(spread[0]), "velocity_sigma_mps": float(spread[3])}
    solutions = simulate_scenario(changed(scenario, {"commands": [start]}), truth).solutions
    sheet = Sheet("lepine", "simulated: the same stations and noise, the real Earth's forces, one run")
    sheet.add(
        "precise filter, RMS position error in the plane", rms(lengths(solutions["error_rtn_m"][:, :2])), "m"
    )
    sheet.add("precise filter, RMS position error across the plane", rms(solutions["error_rtn_m"][:, 2]), "m")
    return sheet.rows


def _calls(data: Path | None) -> list[Call]:
    scales = (0.001, 0.001), (0.01, 0.01), (0.001, 1.0), (1.0, 1.0)
    return [partial(course_file, data), extended, *(partial(linearised, *pair) for pair in scales), precise]


STUDY = Study((FILE,), _calls)
