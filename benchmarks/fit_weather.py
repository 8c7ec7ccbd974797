"""The statistics of measured air, from which sim/truth/weather.py has its numbers, beside those of our own.

    python -m benchmarks.fit_weather FOLDER_OF_DENSITY_FILES

Each orbit of a series of log density is fitted with a mean and two harmonics. What is left varies over
minutes; the harmonics' change from orbit to orbit is the structure's; and the mean varies over hours
and days.
"""

import sys
from pathlib import Path

import numpy as np

from navsvc.dynamics.arrays import Floats
from protocols.gpstime import SECOND
from sim.formats.density import read_density
from sim.scenario.file import load_scenario
from sim.truth.orbit import true_orbit
from sim.truth.weather import Air

BLOCK = 12
"""Orbits over which one set of statistics is taken."""
STORM_RISE = 0.5
NAMES = ("minutes", "structure", "orbit to orbit", "over 8 orbits")


def by_orbit(times_ns: Floats, density: Floats) -> Floats:
    """Rows of the log of the mean, four harmonic coefficients, and the sigma of the rest."""
    seconds, logs = (times_ns - times_ns[0]) / SECOND, np.log(density)
    periods_s = np.arange(5400, 5800, 2.0)
    power = [abs(np.exp(2j * np.pi * seconds / period) @ (logs - logs.mean())) for period in periods_s]
    turns, rows = seconds / periods_s[np.argmax(power)], []
    for orbit in range(int(turns[-1])):
        angle, values = (column[turns // 1 == orbit] for column in (2 * np.pi * turns, logs))
        basis = np.stack([angle * 0 + 1, *(f(n * angle) for n in (1, 2) for f in (np.cos, np.sin))], axis=1)
        fit = np.linalg.lstsq(basis, values)[0]
        rows.append([np.log(np.exp(values).mean()), *fit[1:], (values - basis @ fit).std()])
    return np.array(rows)


def statistics(orbits: Floats) -> Floats:
    """The RMS of each of `NAMES`."""
    parts = (
        orbits[:, 5],
        np.diff(orbits[:, 1:5], axis=0),
        np.diff(orbits[:, 0]),
        orbits[8:, 0] - orbits[:-8, 0],
    )
    return np.array([np.sqrt(np.mean(part**2)) for part in parts])


def split(orbits: Floats) -> tuple[list[Floats], Floats, float]:
    """The statistics of each block outside the storm, those of its rise, and its peak over the day before."""
    mean = orbits[:, 0]
    onset = int(np.argmax(mean[3:] - mean[:-3]))
    calm = [
        at for at in range(0, len(mean) - BLOCK, BLOCK // 2) if not onset - BLOCK < at < onset + 2 * BLOCK
    ]
    rise = np.exp(mean[onset : onset + BLOCK].max() - np.median(mean[max(onset - 5, 0) : onset + 1]))
    return (
        [statistics(orbits[at : at + BLOCK]) for at in calm],
        statistics(orbits[onset : onset + BLOCK]),
        rise,
    )


def simulated(weather: str, seed: int) -> Floats:
    """`by_orbit` of our air, along a polar orbit like those of the measurements."""
    orbit = {"altitude_km": 440, "inclination_deg": 88, "raan_deg": 0}
    scenario = load_scenario(
        "cubesat", {"orbit": orbit, "duration": "2d", "seed": seed, "truth.weather": weather}
    )
    truth, start_ns, end_ns = true_orbit(scenario)
    times_ns = np.arange(start_ns, end_ns, 30 * SECOND)
    return by_orbit(times_ns, Air.of(scenario, start_ns, end_ns).along(times_ns, truth.states(times_ns)))


def measured(folder: Path) -> dict[str, Floats]:
    """Quiet, moderate and active are the 10th, 50th and 90th percentiles of the blocks outside the storms."""
    splits = [split(by_orbit(*read_density(path))) for path in sorted(folder.glob("density-*"))]
    calm = np.percentile([block for one in splits for block in one[0]], [10, 50, 90], axis=0)
    hardest = sorted(splits, key=lambda one: one[2])[-2:]
    storm = np.mean([[*one[1], one[2]] for one in hardest], axis=0)
    return dict(zip(("quiet", "moderate", "active", "storm"), (*calm, storm), strict=True))


def ours(weather: str, seeds: int) -> Floats:
    runs = [simulated(weather, seed) for seed in range(seeds)]
    if weather == "storm":
        return np.mean([[*one[1], one[2]] for one in map(split, runs)], axis=0)
    return np.sqrt(np.mean([statistics(orbits) ** 2 for orbits in runs], axis=0))


if __name__ == "__main__":
    print("measured / ours:", ", ".join(NAMES), "and a storm's rise")
    for name, figures in measured(Path(sys.argv[1])).items():
        print(f"{name:9}", *(f"{a:.3f} / {b:.3f} " for a, b in zip(figures, ours(name, 10), strict=True)))
