"""Covariance analysis: what a schedule does to the filter's uncertainty, at a fiftieth of a flight's cost.

The filter's own equations are run with no measurement noise, on J2 alone and in long steps, with the fixes of
half a minute fused as one. Its process noise follows the drag, which a pilot run reads off the true orbit.

One typical sequence of windows is fused, less the share that would be empty. After each, the covariance is
carried on through the windows that follow, as if they were all empty, and every instant of that is weighted
by the chance that they really are (odds.py). So rare runs of bad starts count, though no flight may show one.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from navsvc.dynamics.arrays import Floats, Times
from navsvc.dynamics.earth import earth_at
from navsvc.dynamics.vectors import load, store
from navsvc.estimation.intake import LEAST_SIGMA_MPS
from navsvc.estimation.kalman import advance, copy, trace
from navsvc.estimation.measurements import fixed_state, fuse_fix
from navsvc.estimation.range_errors import LEAST_SIGMA_M, MOST_CORRELATED, RangeErrors
from navsvc.estimation.records import MAX_BURNS, ORBIT, R, V
from navsvc.estimation.shooting import begin_fixed
from navsvc.jit import Record, inner, kernel
from navsvc.navigator import Navigator
from navsvc.settings import FlightConfig, either
from protocols.gpstime import DAY, HOUR, SECOND, Span
from protocols.messages import Fix
from sim.receiver.bench import Truth
from sim.receiver.emulator import scheduled_commands
from sim.scenario import Scenario
from sim.studies.odds import Odds

STEP_NS = 60 * SECOND
BLOCK_S = 30.0
PILOT_STEP_NS = 600 * SECOND
BATCH_NS = 5 * DAY
"""Within what the filter's table of the Earth, Sun and Moon can hold."""
FOLLOWED = -math.log(1e-4)
"""An outage is followed until its hazard is this."""
MOST_EMPTY = 12
"""Or through this many empty windows, by when a schedule has no chance anyway."""
SLOW_FIRST = 0.98
"""The quantile of start times taken for the first window, on whose length the first outages depend."""
RISK = 0.01
"""The chance allowed that a run passes a limit on its largest error."""
GEOMETRY_FACTOR = 1.5

# Columns of a block of fixes, and of a sample.
COUNT, DRAG, ORBIT_AT = range(3)
TIME, FROM, WEIGHT, POSITION, SQUARES, VELOCITY, SAMPLE_COLUMNS = range(7)


@inner
def _sample(estimate: Record, start_ns: int, from_ns: int, weight_s: float, row: Floats) -> None:
    row[TIME], row[FROM] = (estimate.time_ns - start_ns) * 1e-9, (from_ns - start_ns) * 1e-9
    row[WEIGHT], row[POSITION], row[VELOCITY] = weight_s, trace(estimate.p, R), trace(estimate.p, V)
    row[SQUARES] = 0.0
    for i in range(3):
        for j in range(3):
            row[SQUARES] += estimate.p[i, j] ** 2


@kernel
def _analyse(
    memory: Record,
    start_ns: int,
    times_ns: Times,
    until_ns: Times,
    blocks: Floats,
    noise: Floats,
    samples: Floats,
) -> int:
    """Fuse each block, and then sample the outage up to `until_ns`. Returns how many samples there are."""
    nav, count = memory[0], 0
    model, work, ahead, fix = nav.model, nav.work, nav.spare, nav.intake[0]
    for k in range(len(times_ns)):
        block = blocks[k]
        if not nav.started:
            begin_fixed(
                model, work, times_ns[k], load(block, ORBIT_AT), load(block, ORBIT_AT + 3), 1e4, 300.0
            )
            nav.started = True
        advance(model, work, times_ns[k], model.steps + 1_000_000)
        begin_fixed(model, ahead, times_ns[k], load(block, ORBIT_AT), load(block, ORBIT_AT + 3), 1.0, 1.0)
        for i in range(ORBIT):  # back onto the true orbit, which J2 alone would leave
            work.x[i] = work.nominal[i] = ahead.x[i]
            white = noise[0, i] * (1 - noise[1, i]) / block[COUNT]
            fix.sigma[i] = math.sqrt(noise[0, i] * noise[1, i] + white)
            model.correlated_share[i] = noise[0, i] * noise[1, i] / fix.sigma[i] ** 2
        if model.drag_at:
            work.x[model.drag_at] = block[DRAG] - 1
        r, v = fixed_state(model, earth_at(model.table, times_ns[k]), work.x)
        store(fix.fix, R, r)
        store(fix.fix, V, v)
        fix.time_ns = times_ns[k]
        fuse_fix(model, work, fix, nav.reports[0])
        _sample(work, start_ns, times_ns[k], 0.0, samples[count])
        count += 1
        copy(model, work, ahead)
        while ahead.time_ns < until_ns[k]:
            step_ns = min(STEP_NS, until_ns[k] - ahead.time_ns)
            if not advance(model, ahead, ahead.time_ns + step_ns, model.steps + 100):
                return -1
            _sample(ahead, start_ns, times_ns[k], step_ns * 1e-9, samples[count])
            count += 1
    return count


def _config(scenario: Scenario, **filter_settings: object) -> FlightConfig:
    """The scenario's filter, taking fixes. Ranges are treated as the fixes that they would give."""
    config, receiver = scenario.flight_config(), scenario.receiver
    sheet: dict[str, object] = {"pseudoranges": False}
    if receiver.output == "pseudoranges":
        white_m, correlated_m, sheet["correlation_time"] = RangeErrors(config).typical()
        sheet["position_sigma_m"] = GEOMETRY_FACTOR * math.hypot(white_m, correlated_m)
        sheet["correlated_fraction"] = correlated_m**2 / (white_m**2 + correlated_m**2)
        unused = dict.fromkeys(("position_sigma_m", "correlated_fraction", "correlation_time"))
        filter_settings = unused | {"time_tag_sigma": 0.0} | filter_settings
    elif receiver.uses_geometry:
        sheet["position_sigma_m"] = (
            GEOMETRY_FACTOR * receiver.range_sigma_m * (3 if receiver.dual_frequency else 1)
        )
        sheet["velocity_sigma_mps"] = GEOMETRY_FACTOR * receiver.range_rate_sigma_mps
    settings = {"linearisation": "extended", "max_step": STEP_NS / SECOND} | filter_settings
    craft = {"antenna_offset_m": (0, 0, 0)}
    return config.replace(
        data_sheet=sheet, filter=settings, spacecraft=craft, service={"max_steps": 1000}, policy=None
    )


def drag_scales(scenario: Scenario, truth: Truth) -> Floats:
    """The filter's estimate of the drag over its model's, at every `PILOT_STEP_NS`, from perfect fixes."""
    orbit, start_ns, end_ns = truth
    times_ns = np.arange(start_ns, end_ns, PILOT_STEP_NS)
    exact = {
        "position_sigma_m": 1.0,
        "velocity_sigma_mps": 0.01,
        "correlated_fraction": 0.0,
        "gate_sigma": 0.0,
    }
    navigator = Navigator(
        _config(scenario, **exact, velocity_correlated_fraction=0.0, use_velocity=True, max_step=20.0)
    )
    scales = np.ones(len(times_ns))
    if not (at := int(navigator.model.record["drag_at"])):
        return scales
    commands = sorted(scheduled_commands(scenario, start_ns), key=lambda pair: -pair[0])
    for k, (time_ns, state) in enumerate(
        zip(times_ns.tolist(), orbit.states(times_ns).tolist(), strict=True)
    ):
        while commands and commands[-1][0] <= time_ns:
            if (command := commands.pop()[1]).action == "announce_burn":
                navigator.command(command, time_ns)
        navigator.submit(Fix(time_ns=time_ns, position_m=state[:3], velocity_mps=state[3:]))
        navigator.step(time_ns)
        scales[k] = abs(1 + navigator.estimate()[0][at]) if navigator.has_solution else 1.0
    return scales


class Outlook(NamedTuple):
    """What the analysis of a schedule gives: instants, each with the chance that a run is like that then."""

    times_s: Floats
    chances: Floats
    weights_s: Floats
    """How long each lasts; 0 for the first of an outage."""
    position_m2: Floats
    """The trace of the covariance."""
    dof: Floats
    """Of the chi-square distribution that is most like the squared error's: from 1 along a line, to 3."""
    velocity_m2ps2: Floats

    def since(self, time_s: float) -> "Outlook":
        kept = self.times_s >= time_s
        return Outlook(*(column[kept] for column in self))

    def _bound(self, variances: Floats, dof: Floats, counted: str, allowed: float) -> float:
        """The size that is passed that often, by Wilson and Hilferty's form of chi-square's tail."""
        roots, centre, spread = np.cbrt(1 / variances), 1 - 2 / (9 * dof), np.sqrt(2 / (9 * dof))
        weights = self.chances * (self.weights_s if counted == "time" else self.weights_s > 0)
        low, high = 1e-3 * math.sqrt(variances.max()), 5 * math.sqrt(variances.max())
        for _ in range(11):
            size = math.sqrt(low * high)
            beyond = ndtr((centre - size ** (2 / 3) * roots) / spread)
            if counted == "time":
                often = weights @ beyond / weights.sum()
            else:
                often = weights @ np.maximum(np.diff(beyond, prepend=0), 0)
            low, high = (size, high) if often > allowed else (low, size)
        return high

    def error(self, quantity: str, statistic: str) -> float:
        """The figure to expect; for the maximum, the one that a run passes with a chance of `RISK`."""
        variances = self.position_m2 if quantity == "position" else self.velocity_m2ps2
        weights = self.chances * self.weights_s
        if not weights.any():
            return 0.0
        if statistic in ("rms", "mean"):
            power = 1 if statistic == "rms" else 0.5
            return float((weights @ variances**power / weights.sum()) ** (0.5 / power))
        dof = self.dof if quantity == "position" else np.ones(len(variances))
        return self._bound(variances, dof, *(("time", 0.01) if statistic == "p99" else ("outages", RISK)))


class Analysis:
    """`scales` are those of `drag_scales`."""

    def __init__(self, scenario: Scenario, truth: Truth, scales: Floats) -> None:
        self._scenario, (self._orbit, self._start_ns, _), self._scales = scenario, truth, scales
        config = _config(scenario, sun_moon=False, solid_tides=False)
        self._navigator = Navigator(config)
        self._record, settings, sheet = self._navigator.memory[0], config.filter, config.data_sheet
        model = self._navigator.model.record
        model["forces"]["gravity"]["degree"] = min(self._navigator.model.degree, 2)
        sigma_m = max(either(settings.position_sigma_m, sheet.position_sigma_m), LEAST_SIGMA_M)
        sigma_mps = max(either(settings.velocity_sigma_mps, sheet.velocity_sigma_mps), LEAST_SIGMA_MPS)
        shares = np.minimum(model["correlated_share"], MOST_CORRELATED) * (
            np.arange(ORBIT) < model["bias_size"]
        )
        self._noise = np.array([np.repeat([sigma_m**2, sigma_mps**2], 3), shares])
        receiver = scenario.receiver
        self._has_velocity = receiver.velocity and settings.use_velocity and receiver.output == "fixes"
        self._record["intake"]["fix_size"][0] = ORBIT if self._has_velocity else 3
        self._burns = [
            (*span, (burn.announced_error * math.hypot(*burn.delta_v_mps)) ** 2 / burn.duration, [0.0] * 3)
            for burn in scenario.burns
            if burn.announced and (span := burn.span_ns(self._start_ns))
        ]

    def _tracked_s(self, windows_s: Floats, odds: Odds, first: int) -> Floats:
        """Rows of first and last fix, for the windows that are not typically empty."""
        quantiles = np.full(len(windows_s), 0.5)
        quantiles[first] = SLOW_FIRST
        successes = np.floor(np.cumsum(np.append(1, -np.expm1(-odds.each[first + 1 :]))) + 1e-3)
        rows = first + np.flatnonzero(np.diff(successes, prepend=0))
        return np.column_stack([odds.first_fix_s(quantiles), windows_s[:, 1]])[rows]

    def outlook(self, windows: list[Span], end_s: float, due_s: float) -> Outlook | None:
        """Up to `end_s`. None if there may well be no solution by `due_s`, or the orbit is lost."""
        receiver, windows_s = (
            self._scenario.receiver,
            (np.reshape(windows, (-1, 2)) - self._start_ns) / SECOND,
        )
        windows_s = np.minimum(windows_s[windows_s[:, 0] < end_s], end_s)
        if not len(windows_s):
            return None
        odds = Odds(receiver, aided := self._scenario.schedule.aided, windows_s)
        starting_s = (1 if self._has_velocity else 2) / receiver.rate_hz
        if math.exp(-odds.until(np.array([min(due_s, end_s) - starting_s]))[0]) > RISK / 2:
            return None
        tracked_s = self._tracked_s(windows_s, odds, int(np.argmax(np.cumsum(odds.each) > math.log(2))))
        lengths_s = tracked_s[:, 1] - tracked_s[:, 0]
        fixes = np.maximum(lengths_s * receiver.rate_hz * (1 - receiver.dropout_fraction), 1)
        counts = np.minimum(np.maximum(np.ceil(lengths_s / BLOCK_S), 2), np.floor(fixes)).astype(int)
        owner, lasts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - 1
        place = (np.arange(len(owner)) - lasts[owner] - 0.5) / counts[owner]
        times_s = tracked_s[owner, 1] + place * lengths_s[owner]
        until_s = np.append(times_s[1:], end_s)
        # An empty window leaves the next start slower.
        slow, following = (
            Odds(receiver, aided, windows_s, True),
            np.searchsorted(windows_s[:, 0], tracked_s[:, 1]),
        )
        next_ends_s = np.append(windows_s[:, 1], end_s)[following]
        left = FOLLOWED - np.append(odds.each, 0)[following]
        sure_s = np.where(
            left <= 0,
            odds.time_of(odds.until(tracked_s[:, 1]) + FOLLOWED),
            slow.time_of(slow.until(next_ends_s) + left),
        )
        latest_s = np.append(windows_s[:, 0], end_s)[np.minimum(following + MOST_EMPTY, len(windows_s))]
        until_s[lasts] = np.minimum(sure_s, latest_s)
        samples = self._samples(times_s, until_s, (fixes / counts)[owner])
        if samples is None:
            return None
        outage = np.searchsorted(tracked_s[:, 1], samples[:, FROM] - 1e-6)
        ends_s, next_ends_s = tracked_s[outage, 1], next_ends_s[outage]
        earlier_s = np.maximum(samples[:, TIME] - samples[:, WEIGHT] / 2, ends_s)
        hazards = odds.until(np.minimum(earlier_s, next_ends_s)) - odds.until(ends_s)
        chances = np.exp(slow.until(next_ends_s) - slow.until(np.maximum(earlier_s, next_ends_s)) - hazards)
        dof = samples[:, POSITION] ** 2 / samples[:, SQUARES]
        return Outlook(
            samples[:, TIME], chances, samples[:, WEIGHT], samples[:, POSITION], dof, samples[:, VELOCITY]
        )

    def _samples(self, times_s: Floats, until_s: Floats, fixes: Floats) -> Floats | None:
        times_ns, until_ns = (self._start_ns + (one * SECOND).astype(np.int64) for one in (times_s, until_s))
        steps = np.arange(len(self._scales)) * PILOT_STEP_NS / SECOND
        scales = np.interp((times_s + until_s) / 2, steps, self._scales)
        blocks = np.column_stack([fixes, scales, self._orbit.states(times_ns)])
        self._record["started"], parts = False, []
        batches = np.flatnonzero(np.diff((times_ns - self._start_ns) // BATCH_NS)) + 1
        for rows in np.split(np.arange(len(times_ns)), batches):
            first_ns, last_ns = int(times_ns[max(rows[0] - 1, 0)]), int(until_ns[rows].max())
            self._navigator.model.cover(first_ns - HOUR, last_ns + HOUR)
            self._navigator.set_burns(
                [one for one in self._burns if first_ns <= one[1] and one[0] <= last_ns][:MAX_BURNS]
            )
            size = int((np.maximum(until_ns - times_ns, 0)[rows] // STEP_NS + 3).sum())
            samples = np.empty((size, SAMPLE_COLUMNS))
            given = times_ns[rows], until_ns[rows], blocks[rows], self._noise
            if (count := _analyse(self._navigator.memory, self._start_ns, *given, samples)) < 0:
                return None
            parts.append(samples[:count])
        return np.concatenate(parts)
