"""Does the filter fit its target? Its library's sizes, its worst cycle, and what would fit if it does not."""

from itertools import product
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.estimation.cycle import FORECAST_STEP_NS
from navsvc.library.compiler import TARGETS
from navsvc.library.memory import Image
from navsvc.load import SHED_ABOVE
from navsvc.target.timer import TargetTimer, cost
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
MOST_FLOWN = 2


class _Parts:
    """The instruction mix of each part of a cycle, from cycles that differ by just that part."""

    def __init__(self, data: RunData) -> None:
        config = data.scenario.flight_config()
        self.timer = timer = TargetTimer(config, data.start_ns)
        timer.library.memory["has_policy"] = False  # or its forecasts would be in every part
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
        coasting = cycle(1, 0)
        self.update = np.maximum(with_fix - coasting, 0)
        self._now_ns = hour_ns - step_ns
        cycle(0, 0)
        self.fill = np.maximum(cycle(2, 0) - coasting, 0)
        step_ns = ns(config.filter.max_step)
        self.coasting = {degree: cycle(1, 0, degree) for degree in reversed(timer.image.degrees)}
        """A cycle of one step of the longest kind, by gravity degree."""
        model, step_ns = timer.library.memory[0]["nav"]["model"], FORECAST_STEP_NS
        model["max_step_ns"], model["forces"]["gravity"]["degree"] = step_ns, min(full, 2)
        self.forecast = cycle(1, 0) * bool(config.policy)
        """A step of the closed loop's forecast."""


def _flown(scenario: Scenario, settings: dict[str, Any]) -> Summary:
    flown = changed(scenario, settings)
    flown = flown.replace(faults=[one for one in flown.faults if one.link != "telemetry"], serial=None)
    return summarise(simulate(plan_log(flown)[0] if flown.log else Flightplan.of(prepare(flown))))


def _error_m(summary: Summary) -> dict[str, float] | None:
    return dict(look_up(summary.get("settled", summary), "position_error_m") or {}) or None


def _first_that_fits(scenario: Scenario, options: list[tuple[int, float]]) -> list[dict[str, Any]]:
    """Each is flown on the target, as late fixes, outliers and stalls make heavier cycles than the usual."""
    for degree, rate_hz in options[:MOST_FLOWN]:
        summary = _flown(scenario, settings := {"filter.gravity_degree": degree, "filter.rate_hz": rate_hz})
        if (target := summary["timing"]["target"])["fits"]:
            option = {"gravity_degree": degree, "rate_hz": rate_hz, "margin": target["margin"]}
            config = changed(scenario, settings).flight_config()
            image = Image(config, scenario.orbit.start or 0, TARGETS[target["name"]].precision)
            option |= {"least_margin": target["least_margin"], "ram_bytes": image.layout.itemsize}
            return [option | {"position_error_m": _error_m(summary)}]
    return []


def _alternatives(scenario: Scenario, parts: _Parts, longest_us: float) -> list[dict[str, Any]]:
    """The highest degree that fits at this rate, the highest rate at this degree, or failing both, a pair."""
    service, settings, degrees = scenario.service, scenario.filter, parts.timer.image.degrees

    def may_fit(degree: int, rate_hz: float) -> bool:
        fixes = np.ceil(scenario.receiver.rate_hz / rate_hz)
        steps = max(fixes + 1 + bool(scenario.receiver.latency), np.ceil(1 / rate_hz / settings.max_step))
        usual_ns = cost(steps * parts.coasting[degree] + fixes * parts.update + parts.fill, service).usual_ns
        at_best = cost(parts.coasting[degree], service).usual_ns / full_ns
        longest_ns = max(usual_ns / SHED_ABOVE, 1e3 * longest_us * at_best)
        return bool(fixes + 3 <= service.max_updates and longest_ns * rate_hz <= SECOND)

    full_ns = cost(parts.coasting[degrees[0]], service).usual_ns
    rates = [settings.rate_hz, *(rate for rate in RATES_HZ if rate < settings.rate_hz)]
    likely = [one for one in product(degrees, rates) if one != (degrees[0], rates[0]) and may_fit(*one)]
    found = _first_that_fits(scenario, [one for one in likely if one[1] == rates[0]])
    found += _first_that_fits(scenario, [one for one in likely if one[0] == degrees[0]])
    pairs = [one for one in likely if one[0] < degrees[0] and one[1] < rates[0]]
    return found or _first_that_fits(scenario, pairs)


def sizing(data: RunData, target: Summary) -> Summary:
    """What `timing.target` gains after a run."""
    scenario, parts = data.scenario, _Parts(data)
    service, image, processor = scenario.service, parts.timer.image, parts.timer.processor
    step = np.maximum(parts.coasting[image.degrees[0]], parts.forecast)
    work = service.max_steps * step + service.max_updates * parts.update
    worst = cost(PATHS * work + MOST_FILLS * parts.fill, service)
    found = sizes(image, str(service.target)) | {"flash_bytes": processor.flash_bytes}
    found["worst_allowed"] = {
        "instructions": worst.instructions,
        "time_us": worst.usual_ns / 1e3,
        "high_us": worst.high_ns / 1e3,
    }
    if not (
        target["fits"] or target.get("unmeasured") or scenario.hardware
    ):  # a real receiver cannot be flown again
        found["alternatives"] = _alternatives(scenario, parts, target["time_us"]["max"])
        unlimited = {"service.target": None, "service.clock_mhz": None, "service.cpu_slowdown": 1}
        found["unlimited_error_m"] = _error_m(_flown(scenario, unlimited))
    return found
