"""TU Delft's course AE4872: an Earth-fixed filter on real pseudoranges of GRACE. It prints no results.

Every run goes through the flight service and starts by itself from the ranges.
"""

import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.estimation.measurements import pseudorange
from navsvc.estimation.records import VALUE
from navsvc.navigator import Navigator
from navsvc.settings import FlightConfig
from protocols.constants import EARTH_SPIN_RADPS
from protocols.errors import InputError
from protocols.gpstime import SECOND, ns
from protocols.messages import Pseudorange, Ranges
from protocols.text import read_text
from sim.analysis.run_data import RunData, tested
from sim.analysis.scoring import Accuracy, position_errors, rms
from sim.ephemeris import Ephemeris, Segment
from sim.harness.in_process import simulate
from sim.harness.log_run import L1_RANGE_SIGMA_M, PRECISE_ERROR_M, RANGE_ERRORS, plan_playback
from sim.harness.run import simulate_scenario
from sim.receiver.receiver import Receiver
from sim.scenario.receiver import ReceiverSettings
from sim.studies.calls import Call
from sim.studies.published.rows import STAND_IN, Row, Sheet
from sim.studies.published.tools import REMEDY, Study, low_polar_orbit, scenario_of, stand_in_orbit

CORRECTED, RAW = "studies/tudelft-grace-c-corrected", "studies/tudelft-grace-c-raw"
GRACE_B = "receivers/grace-b-2010-07-27"
GRACE_B_LOG, GRACE_B_TRUTH = f"{GRACE_B}/GRCB2080.10O.gz", f"{GRACE_B}/grcb_truth.csv"
GRACE_B_EPHEMERIS = tuple(f"{GRACE_B}/COD1594{day}.EPH" for day in (1, 2, 3))
ANTENNA = {"antenna_offset_m": (0.44, 0, 0)}
SEED = 1
CORRECTIONS = ("light_time", "earth_rotation", "relativity", "satellite_clock", "receiver_time_tags")
RECEIVER = {"output": "pseudoranges", "range_sigma_m": L1_RANGE_SIGMA_M, "ionosphere_m": 0, **RANGE_ERRORS}
"""The course has no signal strengths, and gives every range the same weight."""
STEP_S = 10
RESIDUAL_M = 2.5
"""Our limit on the RMS residual of the raw set, for the range model and for every filter alike."""
COURSE = {
    "preset": "j2",
    "frame": "earth_fixed",
    "polar_motion": False,
    "acceleration_noise_m2ps3": 0,
    "correlated_fraction": 0,
    "gate_sigma": 0,
}

Epochs = tuple[list[Ranges], Ephemeris]

NOISE = {"omitted_gravity_noise": True}
"""The course leaves Q to the student. This one follows from the gravity left out, with nothing to tune."""
POINT_MASS = COURSE | {"gravity_degree": 0}
J2 = COURSE | NOISE
LINEARISED = {"linearisation": "linearised"}


def _table(folder: Path, name: str, shape: tuple[int, ...] | None = None) -> Floats:
    path = folder / f"{name}.txt"
    text = read_text(path)
    try:
        values: Floats = np.loadtxt(io.StringIO(text or "?"), ndmin=1)
    except ValueError:
        raise InputError(f"{path} is not a table of numbers: {REMEDY}") from None
    if not np.isfinite(values).all() or values.shape[: len(shape or ())] != (shape or ()):
        raise InputError(f"{path} does not have a number for each epoch and channel: {REMEDY}")
    return values


def read_course_set(folder: Path, has_clocks: bool) -> Epochs:
    """A row is an epoch and a column a channel, in km; PRN 0 is an empty channel."""
    seconds = _table(folder, "t")
    prns = _table(folder, "PRN_ID", seconds.shape)
    names = ["CA_range", *(f"{kind}{axis}_gps" for kind in "rv" for axis in "xyz")]
    columns = [1e3 * _table(folder, name, prns.shape) for name in names]
    clocks = _table(folder, "clk_gps", prns.shape) if has_clocks else 0 * prns
    truth = 1e3 * np.column_stack([_table(folder, f"r{axis}", seconds.shape) for axis in "xyz"])
    try:
        times_ns = [round(second) * SECOND + ns(second - round(second)) for second in seconds.tolist()]
        epochs = []
        for time_ns, channels in zip(times_ns, np.dstack([prns, clocks, *columns]).tolist(), strict=True):
            ranges = [
                Pseudorange(prn=int(prn), range_m=m, position_m=gps[:3], velocity_mps=gps[3:], clock_s=s)
                for prn, s, m, *gps in channels
                if prn
            ]
            epochs.append(Ranges(time_ns=time_ns, ranges=ranges))
        return epochs, Ephemeris([Segment(np.array(times_ns), truth)], str(folder))
    except (ValueError, TypeError):
        raise InputError(f"{folder} holds times or ranges that cannot be: {REMEDY}") from None


def _stand_in(count: int, step_s: int, corrected: bool) -> Epochs:
    truth = stand_in_orbit(495, count * step_s)
    plain = {"range_sigma_m": 1, "ionosphere_m": 0, "fade_db": 0}
    settings = ReceiverSettings(output="pseudoranges", rate_hz=1 / step_s, clock_bias_m=1e5, **plain)
    receiver, rng = Receiver(settings, truth, truth.start_ns, SEED), np.random.default_rng(SEED)
    receiver.set_power(truth.start_ns, on=True, aided=False)
    epochs = [one for one in receiver.step(truth.end_ns - 1) if isinstance(one, Ranges)]
    for epoch in epochs if corrected else ():
        here = truth.states([epoch.time_ns])[0, :3]
        for one in epoch.ranges:
            one.range_m = float(np.linalg.norm(here - one.position_m) + rng.normal())
    return epochs, truth


def _fly(given: Epochs, settings: dict[str, Any]) -> tuple[float, float]:
    """The RMS of the position error at the epochs, and of the residuals before each update."""
    epochs, truth = given
    receiver = RECEIVER | {"rate_hz": SECOND / (epochs[1].time_ns - epochs[0].time_ns)}
    scenario = scenario_of(
        receiver=receiver, filter={"rate_hz": 1 / STEP_S, "range_sigma_m": L1_RANGE_SIGMA_M, **settings}
    )
    data = simulate(plan_playback(scenario, epochs, truth))
    solutions = data.solutions[np.isin(data.solutions["time_ns"], [epoch.time_ns for epoch in epochs])]
    # The first two epochs after the start set the clock's bias and drift, so they have no prediction.
    fused = data.innovations[tested(data.innovations)][2:]
    if not len(fused):
        raise InputError(f"the ranges of {truth.name} give no orbit: {REMEDY}")
    return rms(position_errors(solutions)), rms(np.repeat(fused["residuals"][:, 0], fused["dof"]))


def corrected_set(data: Path | None) -> list[Row]:
    given = read_course_set(data / CORRECTED, False) if data else _stand_in(100, 10, corrected=True)
    sheet = Sheet("tudelft", CORRECTED if data else f"{STAND_IN}, corrected ranges")
    applied = dict.fromkeys((*CORRECTIONS, "receiver_clock"), False)
    filters: dict[str, dict[str, Any]] = {
        "point mass, linearised, no process noise": POINT_MASS | LINEARISED,
        "point mass, extended, no process noise": POINT_MASS,
        "point mass, linearised, process noise": POINT_MASS | LINEARISED | NOISE,
        "point mass, extended, process noise": POINT_MASS | NOISE,
        "J2, linearised, no process noise": COURSE | LINEARISED,
        "J2, extended, no process noise": COURSE,
        "J2, linearised, process noise": J2 | LINEARISED,
        "J2, extended, process noise": J2,
        "precise filter": {},
    }
    for name, settings in filters.items():
        target = 2.0 if settings is J2 or not settings else None
        error_m = _fly(given, settings | applied)[0]
        sheet.add(f"corrected set, {name}, RMS position error", error_m, "m", at_most=target)
    return sheet.rows


def _misfit_m(given: Epochs, off: str | None) -> float:
    """The RMS misfit of the estimator's range model on the precise orbit, with a clock for each epoch."""
    settings = {"preset": "j2"} | ({off: False} if off else {})
    model = Navigator(FlightConfig.model_validate({"filter": settings})).model.record
    residuals = []
    for epoch, state in zip(
        given[0], given[1].states([one.time_ns for one in given[0]]).tolist(), strict=True
    ):
        rows = np.array(
            [(*one.position_m, *one.velocity_mps, one.range_m, 0, one.clock_s) for one in epoch.ranges]
        )
        r, v, clock_m = (state[0], state[1], state[2]), (state[3], state[4], state[5]), 0.0
        for _ in range(3):
            misfit = np.array(
                [row[VALUE] - pseudorange(model, EARTH_SPIN_RADPS, row, r, v, clock_m)[0] for row in rows]
            )
            clock_m += misfit.mean()
        residuals.append(misfit)
    return rms(np.concatenate(residuals))


def raw_set(data: Path | None) -> list[Row]:
    given = read_course_set(data / RAW, True) if data else _stand_in(200, 60, corrected=False)
    sheet = Sheet("tudelft", RAW if data else f"{STAND_IN}, raw ranges")
    sheet.add("raw set, on the precise orbit, RMS residual", _misfit_m(given, None), "m", at_most=RESIDUAL_M)
    for off in CORRECTIONS:
        sheet.add(f"raw set, on the precise orbit, {off} off, RMS residual", _misfit_m(given, off), "m")
    filters: dict[str, dict[str, Any]] = {"J2, extended, process noise": J2, "precise filter": {}}
    for name, settings in filters.items():
        error_m, residual_m = _fly(given, settings)
        sheet.add(f"raw set, {name}, RMS residual of the prediction", residual_m, "m", at_most=RESIDUAL_M)
        sheet.add(f"raw set, {name}, RMS position error", error_m, "m")
    return sheet.rows


def fly_grace_b(data: Path | None, schedule: dict[str, str]) -> RunData:
    """What `navsim filter` does with its defaults, given the antenna's offset."""
    if data is None:
        receiver = {"preset": "grace", "ephemeris_error_m": PRECISE_ERROR_M}
        return simulate_scenario(scenario_of(receiver=receiver, schedule=schedule, **low_polar_orbit(460)))
    log = {"file": str(data / GRACE_B_LOG), "ephemeris": [str(data / file) for file in GRACE_B_EPHEMERIS]}
    log |= {"truth": str(data / GRACE_B_TRUTH), "truth_time_scale": "GPS"}
    return simulate_scenario(scenario_of(log=log, schedule=schedule, spacecraft=ANTENNA))


def grace_b_day(data: Path | None, duty_cycled: bool) -> list[Row]:
    solutions = fly_grace_b(data, {"on": "9.8min", "off": "88.2min"} if duty_cycled else {}).solutions
    sheet = Sheet("tudelft", GRACE_B if data else f"{STAND_IN}, a day")
    figures = Accuracy(solutions).figures()
    error = figures["position_error_m"]
    name = f"GRACE-B day, precise filter, {'10 % duty cycle' if duty_cycled else 'always on'}"
    sheet.add(f"{name}, RMS position error", error["rms"], "m", at_most=None if duty_cycled else 2.0)
    sheet.add(f"{name}, max position error", error["max"], "m")
    sheet.add(f"{name}, mean NEES (ideal 3)", figures["consistency"]["nees_position"])
    return sheet.rows


def _calls(data: Path | None) -> list[Call]:
    days: list[Call] = [partial(grace_b_day, data, duty_cycled) for duty_cycled in (False, True)]
    return [partial(corrected_set, data), partial(raw_set, data), *days]


STUDY = Study((CORRECTED, RAW, GRACE_B_LOG, GRACE_B_TRUTH, *GRACE_B_EPHEMERIS), _calls)
