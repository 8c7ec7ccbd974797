"""Does the filter fit its target? Its library's sizes, its worst cycle, and what would fit if it does not."""

from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.load import SHED_ABOVE
from navsvc.target.timer import TargetTimer, cost
from protocols.errors import InputError
from protocols.gpstime import HOUR, SECOND, ns
from protocols.messages import Fix
from sim.analysis.budget import look_up
from sim.analysis.run_data import RunData
from sim.analysis.summary import Summary, summarise
from sim.harness.build import sizes
from sim.harness.in_process import Flightplan, simulate
from sim.harness.log_run import plan_log
from sim.receiver.bench import prepare
from sim.scenario import Scenario
from sim.scenario.file import changed
from sim.scenario.orbit import TruthSettings
from sim.truth.propagator import propagate

RATES_HZ = (50, 20, 10, 5, 2, 1, 0.5, 0.2, 0.1)
PATHS = 1.1
"""Allowed for the longer paths through a step or an update, as in the Earth's penumbra."""
MOST_FILLS = 4


class _Parts:
    """The instruction mix of each part of a cycle, from cycles that differ by just that part."""

    def __init__(self, data: RunData) -> None:
        config = data.scenario.flight_config()
        config = config.replace(
            policy=config.policy and config.policy.replace(min_on=1e6)
        )  # so it makes no forecast
        self.timer = timer = TargetTimer(config, data.start_ns)
        hour_ns, full = (data.start_ns // HOUR + 1) * HOUR, timer.image.degrees[0]
        state = np.array([7e6, 0, 0, 0, 0, 7546.0])
        orbit = propagate(
            state, hour_ns - 60 * SECOND, hour_ns + 60 * SECOND, TruthSettings(), data.scenario.spacecraft
        )
        step_ns = min(ns(config.filter.max_step), SECOND)
        self._now_ns = hour_ns - 40 * step_ns

        def cycle(steps: int, fixes: int, degree: int = full) -> Floats:
            self._now_ns += steps * step_ns
            for _ in range(fixes):
                given = orbit.states(np.array([self._now_ns]))[0].tolist()
                timer.give(
                    Fix(time_ns=self._now_ns, position_m=given[:3], velocity_mps=given[3:]), self._now_ns
                )
            return timer.mix(self._now_ns, degree)

        for _ in range(4):
            with_fix = cycle(1, 1)
        self.coasting = {degree: cycle(1, 0, degree) for degree in reversed(timer.image.degrees)}
        """A cycle of one step, by gravity degree."""
        self.update = np.maximum(with_fix - self.coasting[full], 0)
        self._now_ns = hour_ns - step_ns
        cycle(0, 0)
        self.fill = np.maximum(cycle(2, 0) - self.coasting[full], 0)


def _error_m(scenario: Scenario, settings: dict[str, Any]) -> dict[str, float] | None:
    flown = changed(
        scenario, settings | {"service.target": None, "service.clock_mhz": None, "service.cpu_slowdown": 1}
    )
    flown = flown.replace(faults=[one for one in flown.faults if one.link != "telemetry"], serial=None)
    summary = summarise(simulate(plan_log(flown)[0] if flown.log else Flightplan.of(prepare(flown))))
    return dict(look_up(summary.get("settled", summary), "position_error_m") or {}) or None


def _alternatives(scenario: Scenario, parts: _Parts) -> list[dict[str, Any]]:
    """The highest degree that fits at this rate, the highest rate at this degree, or failing both, a pair."""
    service, settings, degrees = scenario.service, scenario.filter, parts.timer.image.degrees

    def load(degree: int, rate_hz: float) -> float:
        fixes = np.ceil(scenario.receiver.rate_hz / rate_hz)
        steps = max(fixes + 1 + bool(scenario.receiver.latency), np.ceil(1 / rate_hz / settings.max_step))
        mix = steps * parts.coasting[degree] + fixes * parts.update + parts.fill
        return cost(mix, service).usual_ns * rate_hz / SECOND if fixes + 3 <= service.max_updates else np.inf

    rates = [settings.rate_hz, *(rate for rate in RATES_HZ if rate < settings.rate_hz)]
    fitting = [(degree, rate) for degree in degrees for rate in rates if load(degree, rate) <= SHED_ABOVE]
    firsts = (
        next((one for one in fitting if one[at] == given), None)
        for at, given in ((1, rates[0]), (0, degrees[0]))
    )
    found = []
    for degree, rate_hz in dict.fromkeys(list(filter(None, firsts)) or fitting[:1]):
        option: dict[str, Any] = {
            "gravity_degree": degree,
            "rate_hz": rate_hz,
            "margin": 1 - load(degree, rate_hz),
        }
        try:
            option["position_error_m"] = _error_m(
                scenario, {"filter.gravity_degree": degree, "filter.rate_hz": rate_hz}
            )
        except InputError:  # a real receiver cannot be flown again
            option["position_error_m"] = None
        found.append(option)
    return found


def sizing(data: RunData, target: Summary) -> Summary:
    """What `timing.target` gains after a run."""
    scenario, parts = data.scenario, _Parts(data)
    service, image, processor = scenario.service, parts.timer.image, parts.timer.processor
    work = service.max_steps * parts.coasting[image.degrees[0]] + service.max_updates * parts.update
    worst = cost(PATHS * work + MOST_FILLS * parts.fill, service)
    found = sizes(image, str(service.target)) | {"flash_bytes": processor.flash_bytes}
    found["worst_allowed"] = {
        "instructions": worst.instructions,
        "time_us": worst.usual_ns / 1e3,
        "high_us": worst.high_ns / 1e3,
    }
    if not target["fits"]:
        found["alternatives"] = _alternatives(scenario, parts)
        found["unlimited_error_m"] = None if scenario.hardware else _error_m(scenario, {})
    return found
