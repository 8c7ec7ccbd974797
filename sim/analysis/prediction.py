"""A prediction of the orbit for days, from a run's solutions.

The flight filter is tuned for outages of an hour or two. Its drag follows the last few minutes, and its noise
allows for a storm in each outage, so over days it would be far off and its covariance far too wide. Instead:

1. Take one solution an orbit, each just after a measurement, from the last days of the run: the *anchors*.
2. Filter those with the full force model and the noise of `TUNING`, which gives drag and radiation pressure
   as they are over many orbits. An anchor that does not fit, as after a burn, starts the orbit afresh.
3. Carry the last estimate forward with the same noise, and with the announced burns.
4. Add to the covariance what the curvature of the track makes of a long error along it.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.estimation.kalman import LEAST_DRAG_SCALE
from navsvc.estimation.model import ORBIT_S, chi_square_gate
from navsvc.estimation.records import MAX_BURNS, ORBIT
from navsvc.layout import LOWER, POSITION, VELOCITY
from navsvc.navigator import Navigator, burn_of
from navsvc.settings import MAX_DEGREE, FlightConfig
from protocols.constants import EARTH_SPIN_RADPS
from protocols.gpstime import DAY, ns
from protocols.messages import Command, Solution

TUNING: dict[str, Any] = {
    "gravity_degree": MAX_DEGREE,
    "max_step": 5.0,
    "acceleration_noise_m2ps3": 1e-14,
    "drag_variation": 0.06,
    "empirical_drag_share": 0.1,
    "empirical_radiation_share": 0.1,
    "empirical_sigma_mps2": 1e-9,
    "along_track_sigma_mps2": 3e-9,
    "radiation_sigma": 2.0,
}
"""Drag wanders as the measured densities do over 8 orbits, between a median day and a restless one."""
CROSSWISE_SIGMA_MPS2 = 2e-7
"""Of the radial and cross-track empirical accelerations, which leave the orbit's energy alone."""
RADIAL_DRAG_SHARE = 1.5
"""Air that is denser on one side changes the eccentricity, as would this much radial noise."""
RADIATION_TIME_S = 1000 * 86_400.0
"""The radiation scale is unknown at first, but hardly changes."""
HOP_NS = ns(300)
FIT_SPAN_NS = 5 * DAY
ANCHOR_SPACING_NS = ns(ORBIT_S)
ANCHOR_FLOOR = np.diag([0.1**2] * 3 + [1e-4**2] * 3)
"""Periodic forces that the model lacks, such as the ocean tides, move an orbit by about this."""
ANCHOR_GROWTH = 2.0
"""The errors of one filter's solutions are not independent."""
_GATE = chi_square_gate(5.0, ORBIT)


def anchors(fresh: Iterable[Solution]) -> list[Solution]:
    """Of solutions in time order, the last one, and those before it that are about an orbit apart."""
    kept: list[Solution] = []
    for solution in fresh:
        if len(kept) > 1 and kept[-1].time_ns - kept[-2].time_ns < ANCHOR_SPACING_NS / 8:
            kept.pop()
        kept.append(solution)
        if solution.time_ns - kept[0].time_ns > FIT_SPAN_NS:
            del kept[0]
    chosen = kept[-1:]
    for solution in reversed(kept):
        if chosen[-1].time_ns - solution.time_ns >= 0.9 * ANCHOR_SPACING_NS:
            chosen.append(solution)
    return chosen[::-1]


def _state(solution: Solution) -> tuple[Floats, Floats]:
    covariance = np.zeros((ORBIT, ORBIT))
    covariance[LOWER] = covariance.T[LOWER] = solution.covariance
    return np.array([*solution.position_m, *solution.velocity_mps]), covariance


def _with_curvature(solution: Solution) -> Solution:
    """An error s along the track lies s^2 / 2r below the tangent, and its velocity has turned back alike."""
    state, covariance = _state(solution)
    r = state[POSITION]
    v = state[VELOCITY] + np.cross(EARTH_SPIN_RADPS, r)
    along = v / np.linalg.norm(v)
    angle_variance = along @ covariance[POSITION, POSITION] @ along / (r @ r)
    covariance += 0.75 * angle_variance**2 * np.outer(state, state)
    return solution.model_copy(update={"covariance": covariance[LOWER].tolist(), "mode": "coasting"})


class Predictor:
    """Fits the anchors when it is made. `config` should have an Earth-fixed filter with `TUNING`."""

    def __init__(self, config: FlightConfig, fitted: Sequence[Solution], burns: Iterable[Command]) -> None:
        self._burns = [burn_of(burn) for burn in burns]
        self._navigator = navigator = Navigator(config.replace(service={"max_steps": 100_000}))
        self._drag_noise = float(navigator.model.record["drag_noise"])
        if "radiation_scale_error" in (states := navigator.model.states):
            navigator.model.record["decay_rate"][states.index("radiation_scale_error")] = 1 / RADIATION_TIME_S
        self._size_noise()
        navigator.begin(fitted[0].time_ns, *_state(fitted[0]))
        self.since_ns = self._time_ns = fitted[0].time_ns
        """From when the anchors have fitted one orbit."""
        for anchor in fitted[1:]:
            self._fit(anchor)

    def _size_noise(self) -> None:
        """By the drag as now estimated, which high up can be far under the least that a filter allows for."""
        model, (x, p) = self._navigator.model.record, self._navigator.estimate()
        scale = 1.0
        if at := model["drag_at"]:
            scale = float(np.hypot(1 + x[at], p[at, at] ** 0.5))
            model["drag_noise"] = self._drag_noise * min(scale / LEAST_DRAG_SCALE, 1) ** 2
        if at := model["empirical_at"]:
            radial_mps2 = RADIAL_DRAG_SHARE * scale * np.linalg.norm(model["step"]["drag"])
            model["prior_sigma"][[at, at + 2]] = np.hypot(CROSSWISE_SIGMA_MPS2, [radial_mps2, 0])

    def _carry(self, to_ns: int) -> bool:
        """False if the orbit has ended in the air."""
        navigator = self._navigator
        while navigator.time_ns < to_ns:
            from_ns, self._time_ns = self._time_ns, min(self._time_ns + HOP_NS, to_ns)
            burns = [burn for burn in self._burns if burn[0] < self._time_ns and burn[1] > from_ns]
            if len(burns) > MAX_BURNS:
                self._time_ns = max(sorted(burns)[MAX_BURNS][0], from_ns + 1)
            navigator.set_burns(sorted(burns)[:MAX_BURNS])
            navigator.step(self._time_ns)
            self._size_noise()
        return navigator.has_solution

    def _fit(self, anchor: Solution) -> None:
        measured, noise = _state(anchor)
        reached = self._carry(anchor.time_ns)
        x, p = self._navigator.estimate()
        miss, spread = measured - x[:ORBIT], p[:ORBIT, :ORBIT] + ANCHOR_GROWTH * noise + ANCHOR_FLOOR
        if reached and miss @ np.linalg.solve(spread, miss) < _GATE:
            gain = np.linalg.solve(spread, p[:ORBIT]).T
            kept = np.eye(len(x)) - np.pad(gain, ((0, 0), (0, len(x) - ORBIT)))
            x, p = x + gain @ miss, kept @ p @ kept.T + gain @ (spread - p[:ORBIT, :ORBIT]) @ gain.T
        else:
            p = np.diag(self._navigator.model.record["prior_sigma"][: len(x)] ** 2)
            x[:ORBIT], p[:ORBIT, :ORBIT], self.since_ns = measured, noise, anchor.time_ns
            x[ORBIT:] *= reached
        nav = self._navigator.memory[0]
        work, nav["started"], self._time_ns = nav["work"], True, anchor.time_ns
        work["time_ns"], work["x"][: len(x)], work["p"][: len(x), : len(x)] = anchor.time_ns, x, (p + p.T) / 2

    def solutions(self, times_ns: Iterable[int]) -> Iterator[Solution]:
        """At rising times from the last anchor on. They end early if the satellite re-enters."""
        for time_ns in times_ns:
            if time_ns == self._navigator.time_ns:
                self._navigator.time_ns -= 1
            if not (self._carry(time_ns) and (solution := self._navigator.solution())):
                return
            yield _with_curvature(solution)
