"""Fit the flight library's short series for the pole, the Sun and the Moon to ERFA, from 1995 to 2055.

    python -m benchmarks.fit_series > navsvc/dynamics/data/series.csv

Each quantity is a parabola plus sines whose rates are whole combinations of the five Delaunay arguments.
Terms are taken one at a time, the largest that is left first.
"""

import sys
from itertools import product

import erfa
import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.series import OBLIQUITY_RAD

TERMS = {"x": 14, "y": 12, "sun longitude": 4, "sun latitude": 0, "sun distance": 3}
TERMS |= {"moon longitude": 22, "moon latitude": 10, "moon distance": 14}


def _spherical(vectors: Floats) -> list[Floats]:
    ecliptic = vectors @ erfa.rx(OBLIQUITY_RAD, np.eye(3)).T
    longitude, latitude, distance = erfa.p2s(ecliptic)
    return [np.unwrap(longitude), latitude, distance * erfa.DAU]


def _rates() -> Floats:
    """In radians a century, each once."""
    arguments = erfa.fal03, erfa.falp03, erfa.faf03, erfa.fad03, erfa.faom03
    rates = [((one(0.25 + 1e-5) - one(0.25)) + np.pi) % (2 * np.pi) - np.pi for one in arguments]
    multiples = product(range(-3, 4), range(-3, 4), range(-2, 4), (-4, -2, -1, 0, 1, 2, 4), range(-2, 3))
    few = np.array([one for one in multiples if sum(map(abs, one)) <= 7])
    return np.unique(np.abs(few @ rates / 1e-5).round(5))[1:]


def main() -> None:
    centuries = np.sort(np.random.default_rng(0).uniform(-0.05, 0.55, 12_000))
    centuries = np.union1d(centuries, np.arange(-0.05, 0.55, 10 / 36_525))  # close enough to unwrap
    tt = 2451545.0, centuries * 36_525
    columns = [*erfa.xy06(*tt), *_spherical(-erfa.epv00(*tt)[0]["p"]), *_spherical(erfa.moon98(*tt)["p"])]
    rates = _rates()
    waves = np.exp(1j * np.outer(rates, centuries)).astype(np.complex64)
    print("quantity,amplitude,phase_rad,rate_rad_per_century")
    for at, ((name, count), values) in enumerate(zip(TERMS.items(), columns, strict=True)):
        basis, chosen = [centuries**power for power in range(3)], []
        for _ in range(count + 1):
            fit = np.linalg.lstsq(np.transpose(basis), values)[0]
            rest = values - fit @ basis
            chosen.append(rates[np.argmax(np.abs(waves @ rest.astype(np.complex64)))])
            basis += [np.sin(chosen[-1] * centuries), np.cos(chosen[-1] * centuries)]
        print(f"{name}: {rest.std():.2g} RMS, {np.abs(rest).max():.2g} at most", file=sys.stderr)
        print(at, *(f"{one:.15g}" for one in fit[:3]), sep=",")
        for rate, (sin, cos) in zip(chosen, fit[3:].reshape(-1, 2), strict=False):
            print(f"{at},{np.hypot(sin, cos):.7g},{np.arctan2(cos, sin):.7f},{rate:.5f}")


if __name__ == "__main__":
    main()
