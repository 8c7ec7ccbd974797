"""The true air, which is not the filter's model times a constant.

Harris-Priester gives the fall with height and the daytime bulge. The logarithm of density then gains:

- a level for the solar cycle;
- structure: a dipole and a quadrupole over the globe, which an orbit meets once and twice a revolution;
- Gauss-Markov variation over minutes, hours and days;
- in a storm, a rise and a fall, with more variation, and a bulge that nearly vanishes.

The numbers are fitted to the accelerometer densities of CHAMP and GRACE-FO (TU Delft; Constant et al. 2026,
CC BY 4.0) by benchmarks/fit_weather.py. Those are from 385 to 495 km; lower down, the air varies less.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from navsvc.dynamics import environment
from navsvc.dynamics.arrays import Floats, Times
from navsvc.dynamics.earth import Earth, earth_at
from navsvc.dynamics.perturbations import bulge, density, density_range, harris_priester_table, height
from navsvc.dynamics.vectors import Vec, load, norm, times, unrotate
from navsvc.jit import inner, kernel
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import HOUR, SECOND
from sim.formats.density import read_density
from sim.scenario import Scenario


class Variation(NamedTuple):
    """Sigmas of log density."""

    minutes: float
    hours: float
    days: float
    structure: float
    """Of each term, over hours."""


VARIATION = {
    "quiet": Variation(0.079, 0.012, 0.03, 0.01),
    "moderate": Variation(0.106, 0.015, 0.19, 0.01),
    "active": Variation(0.14, 0.015, 0.3, 0.04),
}
STORM = Variation(0.32, 0.04, 0.0, 0.1)
"""At its wildest, which adds to a moderate day."""
TIMES_S = Variation(240.0, 4 * 3600.0, 3 * 86_400.0, 3 * 3600.0)
LASTING_STRUCTURE = 0.11
"""The sigma of each term's part that lasts for days."""
# Hours from its onset; the rise of log density; the share of `STORM`; and what is left of the bulge.
STORM_COURSE = np.array(
    [
        [0, 0, 0, 1],
        [1, 0.25, 1, 0.8],
        [3, 0.55, 1, 0.35],
        [6, 0.9, 1, 0.3],
        [9, 1.25, 0.7, 0.3],
        [12, 1.42, 0.6, 0.3],
        [16, 1.36, 0.55, 0.35],
        [22, 1.0, 0.35, 0.5],
        [28, 0.62, 0.2, 0.75],
        [33, 0.3, 0.1, 0.9],
        [40, 0.15, 0, 1],
        [55, 0, 0, 1],
    ]
)
PEAK_H = 12

TABLE_F107 = 180.0
"""The solar flux at which the measured densities equal Harris-Priester's."""
# Height, and d(log density)/d(log F10.7) there: NRLMSISE-00's global mean, between F10.7 of 70 and 260.
SENSITIVITY = np.array(
    [[1e5, 0], [2e5, 0.62], [3e5, 1.4], [4e5, 2.02], [5e5, 2.54], [6e5, 2.87], [8e5, 2.63], [1e6, 2.02]]
)
FULL_SENSITIVITY = 2.0
"""From here up, the air varies as much as where it was measured."""

STEP_NS = 60 * SECOND
WAVE_STEPS = 16
"""The variation over minutes is made of waves, so its mean over so many steps is taken out."""
LEVEL, CONTRAST, TERMS = 0, 1, 2
"""Columns of a series: the variation of log density, the share of the bulge, and eight terms of structure."""
CONSTANT, MODELLED, GIVEN = range(3)

Arguments = tuple[int, Times, Floats, float]
"""An `Air`, as kernels take it."""


@kernel
def _correlate(noise: Floats, decay: Floats) -> None:
    """Turn each column of unit white noise into a Gauss-Markov process of unit variance."""
    for k in range(1, len(noise)):
        for j in range(len(decay)):
            noise[k, j] = decay[j] * noise[k - 1, j] + math.sqrt(1 - decay[j] ** 2) * noise[k, j]


@inner
def _between(series: Floats, at: int, share: float, column: int) -> float:
    value: float = series[at, column] + share * (series[at + 1, column] - series[at, column])
    return value


@inner
def over_model(air: Arguments, table: Floats, earth: Earth, time_ns: int, r: Vec) -> float:
    """The true density at an Earth-fixed place, over the filter's model of it."""
    (kind, nodes_ns, series, flux), height_m = air, height(r)
    least, greatest = density_range(table, height_m)
    if kind == CONSTANT or least == 0:
        return 1.0
    low, high = 0, len(nodes_ns) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if nodes_ns[middle] <= time_ns else (low, middle)
    share, day = (time_ns - nodes_ns[low]) / (nodes_ns[high] - nodes_ns[low]), bulge(earth[2], r)
    model = least + (greatest - least) * day
    if kind == GIVEN:
        return _between(series, low, share, 0) / model
    row = 0
    while row < len(SENSITIVITY) - 2 and SENSITIVITY[row + 1, 0] < height_m:
        row += 1
    above = max(height_m - SENSITIVITY[row, 0], 0.0) / (SENSITIVITY[row + 1, 0] - SENSITIVITY[row, 0])
    sensitivity = _between(SENSITIVITY, row, above, 1)
    x, y, z = times(1 / norm(r), unrotate(earth[0], r))
    # Along any great circle, terms of unit sigma give harmonics of unit sigma.
    terms = (x, y, z, 2 * x * y, 2 * y * z, 2 * z * x, x * x - y * y, (3 * z * z - 1) / math.sqrt(3))
    variation = _between(series, low, share, LEVEL)
    for j in range(len(terms)):
        variation += terms[j] * _between(series, low, share, TERMS + j)
    flattened = least + (greatest - least) * (0.25 + _between(series, low, share, CONTRAST) * (day - 0.25))
    return (
        flattened / model * math.exp(sensitivity * flux + min(sensitivity / FULL_SENSITIVITY, 1) * variation)
    )


def storm_onset_ns(seed: int, start_ns: int, end_ns: int) -> int:
    """Its peak falls in the run, after the middle of the first day, and a long run sees its decay too."""
    hours = (end_ns - start_ns) / HOUR
    first, last = min(0.55 * hours, 14), max(min(0.9 * hours, 22), hours - 20)
    peak_h = np.random.default_rng([seed, 4]).uniform(first, last)
    return start_ns + round((peak_h - PEAK_H) * 3600) * SECOND


def _series(weather: str, seed: int, nodes_ns: Times, end_ns: int) -> Floats:
    """A longer run begins with the same air as a shorter one, but for the time of its storm."""
    decay = np.exp(
        -STEP_NS / SECOND / np.array([*TIMES_S[:3], *[TIMES_S.structure] * 8, *[TIMES_S.days] * 8])
    )
    noise = np.random.default_rng([seed, 3]).standard_normal((len(nodes_ns), len(decay)))
    _correlate(noise, decay)
    noise[:, 0] -= np.convolve(noise[:, 0], np.full(WAVE_STEPS, 1 / WAVE_STEPS))[: len(noise)]
    series = np.zeros((len(nodes_ns), TERMS + 8))
    series[:, CONTRAST], sigmas = 1, np.array([VARIATION.get(weather, VARIATION["moderate"])])
    if weather == "storm":
        hours = (nodes_ns - storm_onset_ns(seed, int(nodes_ns[0]), end_ns)) / HOUR
        series[:, LEVEL], wildness, series[:, CONTRAST] = (
            np.interp(hours, STORM_COURSE[:, 0], column) for column in STORM_COURSE.T[1:]
        )
        sigmas = np.hypot(sigmas, wildness[:, None] * STORM)
    series[:, LEVEL] += (sigmas[:, :3] * noise[:, :3]).sum(axis=1)
    series[:, TERMS:] = sigmas[:, 3:] * noise[:, 3:11] + LASTING_STRUCTURE * noise[:, 11:]
    return series


@dataclass(frozen=True)
class Air:
    kind: int
    nodes_ns: Times
    series: Floats
    flux: float = 0.0
    """The logarithm of F10.7 over `TABLE_F107`."""

    @property
    def arguments(self) -> Arguments:
        return self.kind, self.nodes_ns, self.series, self.flux

    @classmethod
    def constant(cls) -> "Air":
        return cls(CONSTANT, np.arange(2), np.zeros((2, 1)))

    @classmethod
    def of(cls, scenario: Scenario, start_ns: int, end_ns: int) -> "Air":
        truth = scenario.truth
        if truth.density_file:
            times_ns, given = read_density(truth.density_file, scenario.table)
            _check_cover(str(truth.density_file), times_ns, start_ns, end_ns)
            return cls(GIVEN, times_ns, given[:, None].copy())
        if truth.weather == "constant":
            return cls.constant()
        nodes_ns = np.arange(start_ns, end_ns + 2 * STEP_NS, STEP_NS)
        series = _series(truth.weather, scenario.seed, nodes_ns, end_ns)
        return cls(MODELLED, nodes_ns, series, math.log(truth.solar_flux / TABLE_F107))

    def along(self, times_ns: Times, states: Floats) -> Floats:
        """The density at some Earth-fixed states."""
        densities, table = np.empty(len(times_ns)), environment.table(int(times_ns[0]), int(times_ns[-1]))
        _densities(
            self.arguments, harris_priester_table(), table, times_ns, np.ascontiguousarray(states), densities
        )
        return densities


@kernel
def _densities(
    air: Arguments,
    atmosphere: Floats,
    table: Floats,
    times_ns: Times,
    states: Floats,
    densities: Floats,
) -> None:
    for k in range(len(times_ns)):
        earth, r = earth_at(table, times_ns[k]), load(states[k], 0)
        ratio = over_model(air, atmosphere, earth, times_ns[k], r)
        densities[k] = ratio * density(atmosphere, earth[2], r)


def _check_cover(name: str, times_ns: Times, start_ns: int, end_ns: int) -> None:
    def utc(time_ns: int) -> str:
        return gpstime.iso(int(time_ns), "UTC", digits=0)

    if start_ns < times_ns[0] or end_ns > times_ns[-1]:
        raise InputError(
            f"{name} runs from {utc(times_ns[0])} to {utc(times_ns[-1])} UTC, and the run from "
            f"{utc(start_ns)} to {utc(end_ns)}: change orbit.start or duration"
        )
    gaps_ns = np.diff(times_ns)
    within = (times_ns[1:] > start_ns) & (times_ns[:-1] < end_ns)
    if len(long := np.flatnonzero(within & (gaps_ns > max(HOUR // 2, 5 * np.median(gaps_ns))))):
        raise InputError(
            f"{name} has no density from {utc(times_ns[long[0]])} to {utc(times_ns[long[0] + 1])} UTC: "
            "fill the gap, or change orbit.start or duration"
        )
