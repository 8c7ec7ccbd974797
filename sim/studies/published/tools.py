"""What the studies share: reading their files, stand-in orbits, and stepping a navigator by hand."""

import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats, Times
from navsvc.layout import ROW, STATE
from navsvc.navigator import Navigator
from protocols.errors import InputError
from protocols.messages import Fix
from protocols.text import read_bytes
from sim.analysis.smoother import Smoother
from sim.ephemeris import Ephemeris
from sim.scenario import Scenario
from sim.scenario.file import build
from sim.studies.calls import Call
from sim.studies.published.rows import Row
from sim.truth.orbit import true_orbit

REMEDY = "replace it with the study's own, or leave out --data"


def joined(results: list[list[Row]]) -> list[Row]:
    return [row for rows in results for row in rows]


@dataclass(frozen=True)
class Study:
    files: tuple[str, ...]
    """What it reads, within the folder of data."""
    calls: Callable[[Path | None], list[Call]]
    """Its work, in pieces that can run side by side."""
    rows: Callable[[list[Any]], list[Row]] = joined


def scenario_of(**tables: Any) -> Scenario:
    return build(tables, (), "the study", Path())


def low_polar_orbit(altitude_km: float) -> dict[str, Any]:
    """The tables of a dense satellite like GRACE or Swarm."""
    return {
        "orbit": {"altitude_km": altitude_km, "inclination_deg": 89, "eccentricity": 0.002},
        "spacecraft": {"area_to_mass_m2pkg": 0.002},
    }


def stand_in_orbit(altitude_km: float, duration_s: float) -> Ephemeris:
    return true_orbit(scenario_of(duration=duration_s, **low_polar_orbit(altitude_km)))[0]


def read_matlab(path: Path, name: str) -> Any:
    from scipy.io import loadmat

    data = read_bytes(path)
    try:
        return loadmat(io.BytesIO(data), variable_names=[name])[name]
    except Exception:  # the reader raises many kinds on a damaged file
        raise InputError(f"{path} is not a MATLAB file that holds {name}: {REMEDY}") from None


def fixes(times_ns: Times, states: Floats) -> Iterable[Fix]:
    for time_ns, state in zip(times_ns.tolist(), states.tolist(), strict=True):
        yield Fix(time_ns=time_ns, position_m=state[:3], velocity_mps=state[3:])


def filter_and_smooth(
    navigator: Navigator, cycles: range, given: Iterable[Fix], smooth: bool, covariance: bool = False
) -> tuple[Floats, Floats]:
    """The filter's and the smoother's state at each cycle, or NaN. A fix arrives at the next cycle.

    With `covariance`, the lower triangle of its covariance follows each of the smoother's states.
    """
    waiting, times_ns = iter(given), np.array(cycles)
    fix = next(waiting, None)
    width = ROW if covariance else 6
    filtered, smoothed = np.full((len(cycles), 6), np.nan), np.full((len(cycles), width), np.nan)
    with Smoother(navigator.config) as smoother:
        for at, time_ns in enumerate(cycles):
            while fix and fix.time_ns <= time_ns:
                navigator.submit(fix)
                fix = next(waiting, None)
            navigator.step(time_ns)
            if navigator.has_solution:
                filtered[at] = navigator.row[STATE]
            if smooth:
                smoother.note(navigator)
        for block in smoother.blocks():
            smoothed[np.searchsorted(times_ns, block.times_ns)] = block.smoothed[:, :width]
    return filtered, smoothed
