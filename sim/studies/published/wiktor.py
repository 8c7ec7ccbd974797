"""Wiktor: an Earth-fixed filter with J2 and J3 through a day with a 97 min gap.

His data could not be had, so this flies Swarm A with his noise and his gap: it is not like for like. He
gives no process noise and no spacing of the fixes. Ours are that of the gravity left out, and 1 to 3 s.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import lengths
from navsvc.navigator import Navigator
from navsvc.settings import FlightConfig
from protocols.errors import InputError
from protocols.gpstime import DAY, SECOND
from sim.analysis.scoring import rms
from sim.ephemeris import Ephemeris
from sim.formats.orbits import read_orbit
from sim.studies.calls import Call
from sim.studies.published.rows import STAND_IN, Row, Sheet
from sim.studies.published.tools import REMEDY, Study, filter_and_smooth, fixes, stand_in_orbit

FILE = "orbits/swarm-a-2018-10-02.sp3.gz"
SEED = 1
TOLERANCE = 0.25
DEVIATIONS_M = {"x": 35.746, "y": 67.860, "z": 94.704}
"""His Table 2. His Table 1 is their mean."""
GAP_S = 9 * 3600 + 38 * 60 + 17, 11 * 3600 + 15 * 60 + 1
SHEET = {"position_sigma_m": 3.0, "velocity_sigma_mps": 0.1}
FILTER = {
    "preset": "j2",
    "frame": "earth_fixed",
    "gravity_degree": 3,
    "gravity_order": 0,
    "polar_motion": False,
    "acceleration_noise_m2ps3": 0,
    "omitted_gravity_noise": True,
    "gate_sigma": 0,
    "adapt_noise": False,
}
FILTERS: dict[str, dict[str, Any]] = {
    "J2 and J3": FILTER,
    "J2 and J3 on positions alone": FILTER | {"use_velocity": False},
    "precise filter": {},
}


def _truth(data: Path | None) -> Ephemeris:
    truth = read_orbit(data / FILE) if data else stand_in_orbit(435, 86_400)
    if not isinstance(truth, Ephemeris) or truth.end_ns - truth.start_ns < DAY // 2:
        raise InputError(f"{FILE} does not hold a day's orbit: {REMEDY}")
    return truth


def fly(data: Path | None, name: str) -> list[Row]:
    truth, rng = _truth(data), np.random.default_rng(SEED)
    cycles = range(truth.start_ns + -truth.start_ns % SECOND, min(truth.end_ns, truth.start_ns + DAY), SECOND)
    seconds = rng.uniform(1, 3, len(cycles)).cumsum()
    seconds = seconds[(seconds < len(cycles) - 1) & ((seconds < GAP_S[0]) | (seconds > GAP_S[1]))]
    times_ns = cycles[0] + (seconds * SECOND).astype(np.int64)
    measured = truth.states(times_ns) + rng.normal(size=(len(seconds), 6)) * np.repeat([*SHEET.values()], 3)
    settings = FILTERS[name]
    navigator = Navigator(FlightConfig.model_validate({"filter": settings, "data_sheet": SHEET}))
    smooth = settings.get("use_velocity", True)
    filtered, smoothed = filter_and_smooth(navigator, cycles, fixes(times_ns, measured), smooth)

    states, elapsed = truth.states(cycles), np.arange(len(cycles))
    error, solved = (filtered - states)[:, :3], ~np.isnan(filtered[:, 0])
    in_gap = (elapsed >= GAP_S[0]) & (elapsed < seconds[seconds > GAP_S[1]][0])
    tracking = lengths(error[solved & ~in_gap])
    sheet, his = Sheet("wiktor", f"{FILE if data else STAND_IN}; not like for like"), settings is FILTER
    # He gives 10 m as a bound and not as a figure. Any better filter keeps it, so it shows no agreement.
    sheet.add(f"{name}, max position error while tracking", tracking.max(), "m", at_most=10 if his else None)
    sheet.add(f"{name}, RMS position error while tracking", rms(tracking), "m")
    deviations, label = error[solved].std(axis=0), f"{name}, mean of the axes' deviations over the day"
    sheet.add(label, deviations.mean(), "m", 66.104 if his else None, share=TOLERANCE)
    for ours, (axis, published) in zip(deviations, DEVIATIONS_M.items(), strict=True) if his else ():
        sheet.add(f"{name}, deviation in {axis} over the day", ours, "m", published, share=TOLERANCE)
    sheet.add(f"{name}, max position error in the gap", lengths(error[in_gap]).max(), "m")
    if smooth:
        bridged = lengths((smoothed - states)[in_gap, :3]).max()
        sheet.add(f"{name}, smoothed, max position error in the gap", bridged, "m")
    return sheet.rows


def _calls(data: Path | None) -> list[Call]:
    return [partial(fly, data, name) for name in FILTERS]


STUDY = Study((FILE,), _calls)
