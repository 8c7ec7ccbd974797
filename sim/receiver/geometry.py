"""Pseudoranges to the satellites in view, and the fixes that least squares makes of them.

    range = |satellite at transmission, turned with the Earth - receiver at reception|
            + c (receiver clock - satellite clock - relativity) + ionosphere + noise

with relativity = -2 r.v / c^2. The receiver measures on whole periods of its own clock, so reception is
at the tag minus the clock's bias. Arrays run over epochs, then channels, then axes.
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from navsvc.dynamics.arrays import Floats, Times, dots, lengths
from protocols.constants import GPS_EARTH_RATE_RADPS, LIGHT_MPS
from protocols.messages import Fix, Ranges
from sim.ephemeris import Ephemeris
from sim.formats.almanac import read_almanac
from sim.receiver.constellation import Constellation, nominal
from sim.receiver.errors import Clock, Noise, outliers_m, reported
from sim.receiver.fixes import AT_CENTRE, Arm, true_states
from sim.receiver.raw import RawMeasurements
from sim.receiver.signals import L2_DELAY, Signals, slant
from sim.receiver.sky import Mask, Sky, units
from sim.scenario.receiver import ReceiverSettings

IONOSPHERE_FREE_GAIN = float(np.hypot(L2_DELAY, 1)) / (L2_DELAY - 1)
GUESS_M = 10_000.0
"""A solution starts from the truth rounded to this, as a receiver's starts from its last fix."""
ITERATIONS = 3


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
    def __init__(
        self,
        settings: ReceiverSettings,
        truth: Ephemeris,
        start_ns: int,
        rng: Generator,
        arm_m: Arm = AT_CENTRE,
    ) -> None:
        self._settings, self._truth, self._rng, self._arm_m = settings, truth, rng, arm_m
        entries = read_almanac(settings.almanac, start_ns) if settings.almanac else nominal()
        self._constellation, self._sky = Constellation(entries), Sky(settings, start_ns, truth.attitude)
        # Each satellite has its own error on L1, on L2 and in range rate.
        fractions = [settings.correlated_fraction] * 2 + [settings.velocity_correlated_fraction]
        self._noise = Noise(fractions * len(entries), settings.correlation_time, start_ns, rng)
        self._clock = Clock(settings, start_ns, rng)
        is_raw = settings.output == "pseudoranges"
        self._raw = RawMeasurements(settings, self._constellation.prns, start_ns, rng) if is_raw else None

    def measure(self, times_ns: Times) -> Iterator[Fix | Ranges | None]:
        """A message for each of some consecutive epochs, or None where too little is in view."""
        settings = self._settings
        raw = self._raw
        bias_s = self._clock.bias_s(times_ns) if raw or settings.clock_tags_fixes else np.zeros(len(times_ns))
        states, ages_s = true_states(settings, self._truth, times_ns, bias_s, self._arm_m)
        signals = self._signals(times_ns, states[:, :3], bias_s[:, None])
        if raw:
            return raw.measure(
                times_ns, signals, states[:, :3], self._sky.boresights(times_ns, states[:, :3])
            )
        return self._fixes(times_ns, signals, states, ages_s)

    def _signals(self, times_ns: Times, positions_m: Floats, bias_s: Floats) -> Signals:
        constellation, here_m = self._constellation, positions_m[:, None]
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

        return Signals(which, used, tagged_m, tagged_mps, sources_m, clocks_s, offsets_m, clean_m)

    def _fixes(
        self, times_ns: Times, signals: Signals, states: Floats, ages_s: list[float]
    ) -> Iterator[Fix | None]:
        settings, counts = self._settings, signals.used.sum(axis=1)
        here_m, sigma_m = states[:, None, :3], settings.range_sigma_m
        delays_m = settings.ionosphere[0] * slant(dots(units(signals.sources_m - here_m), units(here_m)))
        noise = signals.on_channels(self._noise.draw(times_ns), 3)
        ranges_m = signals.clean_m + delays_m + sigma_m * noise[..., 0]
        if settings.dual_frequency:
            l2_m = signals.clean_m + L2_DELAY * delays_m + sigma_m * noise[..., 1]
            ranges_m = (L2_DELAY * ranges_m - l2_m) / (L2_DELAY - 1)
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
        velocities_mps = states[:, 3:] + dots(gains, settings.range_rate_sigma_mps * noise[:, None, :, 2])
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
