"""Pseudoranges to the satellites in view, and the fixes that least squares makes of them.

    range = |satellite at transmission, turned with the Earth - receiver at reception|
            + c (receiver clock - satellite clock - relativity) + ionosphere + noise

with relativity = -2 r.v / c^2. The receiver measures on whole periods of its own clock, so reception is
at the tag minus the clock's bias. Arrays run over epochs, then channels, then axes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from navsvc.dynamics.arrays import Floats, Times, dots, lengths
from protocols.constants import GPS_EARTH_RATE_RADPS, L1_HZ, L2_HZ, LIGHT_MPS
from protocols.messages import Fix, Pseudorange, Ranges
from sim.ephemeris import Ephemeris
from sim.formats.almanac import read_almanac
from sim.receiver.constellation import Constellation, nominal
from sim.receiver.errors import Clock, Noise, outliers_m, reported
from sim.receiver.fixes import true_states
from sim.receiver.sky import Mask, Sky, units
from sim.scenario.receiver import ReceiverSettings

L2_DELAY = (L1_HZ / L2_HZ) ** 2
"""The ionosphere's delay on L2 over that on L1."""
IONOSPHERE_FREE_GAIN = float(np.hypot(L2_DELAY, 1)) / (L2_DELAY - 1)
GUESS_M = 10_000.0
"""A solution starts from the truth rounded to this, as a receiver's starts from its last fix."""
ITERATIONS = 3


class _Signals(NamedTuple):
    which: Times
    used: Mask
    tagged_m: Floats
    """The satellites at the GPS time equal to the tag."""
    tagged_mps: Floats
    sources_m: Floats
    """The satellites at transmission, in the Earth-fixed frame of reception."""
    clocks_s: Floats
    offsets_m: Floats
    """What the satellite's clock and relativity take off a range."""
    ionosphere_m: Floats
    l1_m: Floats
    l2_m: Floats
    rate_errors_mps: Floats


def slant(sin_elevation: Floats) -> Floats:
    """Lear's ratio of the ionosphere's delay to that at the zenith, held at the horizon's below it."""
    sine = np.maximum(sin_elevation, 0)
    return np.asarray(2.037 / (sine + np.sqrt(sine**2 + 0.076)))


def point_solution(
    sources_m: Floats, ranges_m: Floats, used: Mask, guesses_m: Floats
) -> tuple[Floats, Floats]:
    """Positions by Gauss-Newton, and the gains from range errors to them. An epoch needs four ranges."""
    positions_m = guesses_m.copy()
    for _ in range(ITERATIONS):
        lines_m = positions_m[:, None] - sources_m
        design = np.concatenate((units(lines_m), np.ones((*used.shape, 1))), axis=2) * used[..., None]
        transposed = design.transpose(0, 2, 1)
        # The ridge keeps a singular epoch from failing its block; its dilution then rules it out.
        gains = (np.linalg.inv(transposed @ design + 1e-12 * np.eye(4)) @ transposed)[:, :3]
        residuals_m = ranges_m - lengths(lines_m)
        positions_m += dots(gains, (residuals_m - residuals_m[:, :1])[:, None])
    return positions_m, gains


class Geometry:
    def __init__(self, settings: ReceiverSettings, truth: Ephemeris, start_ns: int, rng: Generator) -> None:
        self._settings, self._truth, self._rng = settings, truth, rng
        entries = read_almanac(settings.almanac, start_ns) if settings.almanac else nominal()
        self._constellation, self._sky = Constellation(entries), Sky(settings, start_ns, truth.attitude)
        # Each satellite has its own error on L1, on L2 and in range rate.
        fractions = [settings.correlated_fraction] * 2 + [settings.velocity_correlated_fraction]
        self._noise = Noise(fractions * len(entries), settings.correlation_time, start_ns, rng)
        self._clock = Clock(settings, start_ns, rng)

    def measure(self, times_ns: Times) -> Iterator[Fix | Ranges | None]:
        """A message for each of some consecutive epochs, or None where too little is in view."""
        settings = self._settings
        raw = settings.output == "pseudoranges"
        bias_s = self._clock.bias_s(times_ns) if raw or settings.clock_tags_fixes else np.zeros(len(times_ns))
        states, ages_s = true_states(settings, self._truth, times_ns, bias_s)
        signals = self._signals(times_ns, states[:, :3], bias_s[:, None])
        return self._ranges(times_ns, signals) if raw else self._fixes(times_ns, signals, states, ages_s)

    def _signals(self, times_ns: Times, positions_m: Floats, bias_s: Floats) -> _Signals:
        settings, constellation, here_m = self._settings, self._constellation, positions_m[:, None]
        all_m, all_mps = constellation.states(times_ns, np.arange(len(constellation.prns))[None])
        which, used = self._sky.tracked(times_ns, positions_m, all_m)
        on_channels = np.arange(len(times_ns))[:, None], which
        tagged_m, tagged_mps = all_m[on_channels], all_mps[on_channels]

        flight_s = lengths(tagged_m - here_m) / LIGHT_MPS
        rough_m = tagged_m - (flight_s + bias_s)[..., None] * tagged_mps
        flight_s = lengths(_turned(rough_m, flight_s) - here_m) / LIGHT_MPS
        sent_m, sent_mps = constellation.states(times_ns, which, -flight_s - bias_s)
        sources_m = _turned(sent_m, flight_s)
        clocks_s = constellation.clocks_s(times_ns, which)
        offsets_m = LIGHT_MPS * clocks_s - 2 * dots(sent_m, sent_mps) / LIGHT_MPS
        clean_m = lengths(sources_m - here_m) + LIGHT_MPS * bias_s - offsets_m

        if settings.outlier_fraction and settings.output == "pseudoranges":
            hit, errors_m = outliers_m(settings, len(times_ns), self._rng)
            channels = self._rng.integers(np.maximum(used[hit].sum(axis=1), 1))
            clean_m[hit, channels] += np.copysign(lengths(errors_m), errors_m[:, 0])
        ionosphere_m = settings.ionosphere_m * slant(dots(units(sources_m - here_m), units(here_m)))
        noise = self._noise.draw(times_ns).reshape(len(times_ns), -1, 3)[on_channels]
        return _Signals(
            which=which,
            used=used,
            tagged_m=tagged_m,
            tagged_mps=tagged_mps,
            sources_m=sources_m,
            clocks_s=clocks_s,
            offsets_m=offsets_m,
            ionosphere_m=ionosphere_m,
            l1_m=clean_m + ionosphere_m + settings.range_sigma_m * noise[..., 0],
            l2_m=clean_m + L2_DELAY * ionosphere_m + settings.range_sigma_m * noise[..., 1],
            rate_errors_mps=settings.range_rate_sigma_mps * noise[..., 2],
        )

    def _ranges(self, times_ns: Times, signals: _Signals) -> Iterator[Ranges | None]:
        settings, counts = self._settings, signals.used.sum(axis=1)
        variances = np.full(len(times_ns), settings.range_sigma_m**2)
        if not settings.dual_frequency:
            variances += np.sum(signals.ionosphere_m**2 * signals.used, axis=1) / np.maximum(counts, 1)
        sigmas_m = reported(settings, np.sqrt(variances)).tolist()
        columns = self._constellation.prns[signals.which], signals.l1_m, signals.l2_m, signals.clocks_s
        table = np.dstack((*columns, signals.tagged_m, signals.tagged_mps))
        for time_ns, count, rows, sigma_m in zip(times_ns.tolist(), counts, table, sigmas_m, strict=True):
            ranges = [
                Pseudorange(
                    prn=int(prn),
                    range_m=l1_m,
                    range_l2_m=l2_m if settings.dual_frequency else None,
                    position_m=(x, y, z),
                    velocity_mps=(vx, vy, vz),
                    clock_s=clock_s,
                )
                for prn, l1_m, l2_m, clock_s, x, y, z, vx, vy, vz in sorted(rows[:count].tolist())
            ]
            stated_m = sigma_m if settings.report_sigmas else None
            yield Ranges(time_ns=time_ns, ranges=ranges, sigma_m=stated_m) if ranges else None

    def _fixes(
        self, times_ns: Times, signals: _Signals, states: Floats, ages_s: list[float]
    ) -> Iterator[Fix | None]:
        settings, counts = self._settings, signals.used.sum(axis=1)
        ranges_m, sigma_m, delays_m = signals.l1_m, settings.range_sigma_m, signals.ionosphere_m
        if settings.dual_frequency:
            ranges_m = (L2_DELAY * signals.l1_m - signals.l2_m) / (L2_DELAY - 1)
            sigma_m, delays_m = sigma_m * IONOSPHERE_FREE_GAIN, 0 * delays_m
        guesses_m = np.round(states[:, :3] / GUESS_M) * GUESS_M
        positions_m, gains = point_solution(
            signals.sources_m, ranges_m + signals.offsets_m, signals.used, guesses_m
        )
        if settings.outlier_fraction:
            hit, errors_m = outliers_m(settings, len(times_ns), self._rng)
            positions_m[hit] += errors_m
        dilutions = lengths(gains)
        pdops = lengths(dilutions)
        velocities_mps = states[:, 3:] + dots(gains, signals.rate_errors_mps[:, None])
        sigmas_m = reported(settings, np.hypot(sigma_m * dilutions, dots(gains, delays_m[:, None])))
        sigmas_mps = reported(settings, settings.range_rate_sigma_mps * dilutions)
        table = np.stack((positions_m, velocities_mps, sigmas_m, sigmas_mps), axis=1)
        rows = zip(times_ns.tolist(), table.tolist(), ages_s, counts.tolist(), pdops.tolist(), strict=True)
        for time_ns, (position, velocity, position_sigma, velocity_sigma), age_s, count, pdop in rows:
            if count < 4 or not pdop <= settings.max_pdop:
                yield None
                continue
            yield Fix(
                time_ns=time_ns,
                position_m=position,
                velocity_mps=velocity if settings.velocity else None,
                position_sigma_m=position_sigma if settings.report_sigmas else None,
                velocity_sigma_mps=velocity_sigma if settings.report_sigmas and settings.velocity else None,
                velocity_latency_s=age_s,
                satellites=count,
                pdop=pdop,
            )


def _turned(positions_m: Floats, seconds: Floats) -> Floats:
    """Earth-fixed positions in the Earth-fixed frame of some seconds later."""
    x, y, z = np.moveaxis(positions_m, -1, 0)
    cos, sin = np.cos(GPS_EARTH_RATE_RADPS * seconds), np.sin(GPS_EARTH_RATE_RADPS * seconds)
    return np.stack((cos * x + sin * y, cos * y - sin * x, z), axis=-1)
