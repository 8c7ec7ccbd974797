"""A plan: the search's schedule confirmed on fresh seeds of the real scenario, beside the closed loop."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from navsvc.power import SIGMAS as CLOSED_LOOP_SIGMAS
from protocols.errors import InputError
from protocols.gpstime import SECOND
from sim.analysis import budget
from sim.analysis.summary import Summary
from sim.folders import PLAN, PLANNED, write_text
from sim.folders.claims import hold, replaceable
from sim.scenario import Scenario
from sim.scenario.file import changed, inputs, to_toml
from sim.studies import figures, flights, margin
from sim.studies.calls import Pool, gather
from sim.studies.folder import FORMAT_VERSION, clear
from sim.studies.grid import check_flyable, check_seeds
from sim.studies.search import SEEDS, Probe, Schedule, Search

RUNS = 8
MAX_RUNS = 1000
ATTEMPTS = 3
TIGHTEN = 0.85
UNCHECKED = (*flights.UNMEASURED, "compute_p99_us", "compute_max_us", "deadline_misses_max")
"""Limits on this machine's speed and links, on which a schedule has no bearing."""

Result = dict[str, Any]


@dataclass(frozen=True)
class PlanOptions:
    name: str = ""
    runs: int = RUNS
    """Fresh seeds for the confirmation."""
    force: bool = False
    on_progress: Callable[[str, int, int], None] = lambda stage, done, total: None


def check_plannable(scenario: Scenario, runs: int) -> None:
    check_flyable(scenario)
    if scenario.log:
        raise InputError("[log] has no receiver to schedule: remove it, and give the orbit in [orbit]")
    if not any(map(margin.is_error_limit, scenario.budget.limits())):
        raise InputError(
            "a plan needs a [budget] with a limit on error: add, for example, "
            "--set budget.position_error_max_m=50"
        )
    if not 1 <= runs <= MAX_RUNS:
        raise InputError(f"--runs {runs}: give a number from 1 to {MAX_RUNS:,}")
    check_seeds(scenario.seed, SEEDS + ATTEMPTS * runs)


def _missed(runs: list[Summary]) -> list[str]:
    return sorted({name for run in runs for name in run["budget"]["missed"]})


def _closed_loop_bound_m(scenario: Scenario) -> float | None:
    """The scenario's own bound; else the limit on peaks; else what keeps sigma under the one on averages."""
    limits = scenario.budget
    averages = (limits.position_error_rms_m, limits.position_error_mean_m)
    bounds = [limits.position_error_max_m, limits.position_error_p99_m]
    bounds += [limit and CLOSED_LOOP_SIGMAS * limit for limit in averages]
    given = [min(max(bound, 1e-3), 1e7) for bound in bounds if bound]
    return scenario.schedule.error_bound_m or min(given, default=None)


class _Planner:
    def __init__(self, scenario: Scenario, pool: Pool, options: PlanOptions) -> None:
        self._scenario, self._pool, self._options = scenario, pool, options
        self._truth, self._flown = flights.packed_truth(scenario), 0
        _, start_ns, end_ns = flights.unpacked(self._truth)
        duration_s = (end_ns - start_ns) / SECOND
        if scenario.budget.settling >= duration_s:
            raise InputError(
                "budget.settling leaves nothing of the run to judge: shorten it, or raise duration"
            )
        for at, one in enumerate(scenario.schedule.experiments):
            if one.at + one.duration > duration_s:
                raise InputError(f"schedule.experiments[{at}] ends after the run: move it, or raise duration")
        flights.load_kernels(closed_loop=True)
        self._search = Search(scenario, self._truth, duration_s, pool, partial(self._count, "searching"))

    def _count(self, stage: str, runs: int) -> None:
        self._flown += runs
        self._options.on_progress(stage, self._flown, 0)

    def _confirm(self, settings: dict[str, Any], seeds: list[int]) -> Result:
        self._count("confirming", 0)
        scenario = changed(self._scenario, settings)
        calls = [partial(flights.fly, flights.with_seed(scenario, seed), self._truth) for seed in seeds]
        runs = [summary for summary, _ in gather(self._pool, calls)]
        self._count("confirming", len(runs))
        return {
            "seeds": seeds,
            "runs_within_budget": sum(run["budget"]["passed"] for run in runs),
            "missed": _missed(runs),
            "figures": figures.figures(runs),
            "worst": budget.worst({"runs": runs, "seeds": seeds}),
            "runs": runs,
        }

    def _fresh_seeds(self, attempt: int) -> list[int]:
        first = self._scenario.seed + SEEDS + attempt * self._options.runs
        return list(range(first, first + self._options.runs))

    def _periodic(self) -> tuple[list[Result], str]:
        """Each confirmation, and why there is no plan, if there is none.

        After a miss the search learns the seeds that missed and widens its margin, and other seeds confirm.
        """
        search, hint = self._search, "loosen it, or leave out the first fixes with budget.settling"
        if any(fault.process for fault in self._scenario.faults):
            hint += ", or allow for the [[faults]] with budget.unscored_allowance"
        if missed := search.always_on_misses():
            if "solution" in missed:
                return [], "there is no solution even with the receiver always on: raise duration"
            return [], f"even with the receiver always on, {' and '.join(missed)} is missed: {hint}"
        attempts: list[Result] = []
        for attempt in range(ATTEMPTS):
            schedule = search.best()
            last = schedule._asdict() | self._confirm(schedule.settings(), self._fresh_seeds(attempt))
            attempts.append(last)
            if not last["missed"]:
                return attempts, ""
            if not any(map(margin.is_error_limit, last["missed"])):
                missed = last["missed"]
                return (
                    attempts,
                    f"the cheapest schedule that is accurate enough misses {' and '.join(missed)}",
                )
            seeds = [
                seed
                for seed, run in zip(last["seeds"], last["runs"], strict=True)
                if any(map(margin.is_error_limit, run["budget"]["missed"]))
            ]
            always = last if not schedule.off_s else self._confirm(search.always_on.settings(), seeds)
            if missed := list(filter(margin.is_error_limit, always["missed"])):
                return attempts, (
                    f"on some seeds {' and '.join(missed)} is missed even with the receiver always on: {hint}"
                )
            search.working += [Probe(seed, True) for seed in seeds]
            search.allowed *= TIGHTEN
        return attempts, f"{ATTEMPTS} schedules in turn missed it on fresh seeds: loosen it"

    def _closed_loop(self, seeds: list[int]) -> Result | None:
        bound_m = _closed_loop_bound_m(self._scenario)
        if bound_m is None or self._scenario.schedule.sunlight_only:
            return None
        flown = self._confirm({"schedule.error_bound_m": bound_m}, seeds)
        return {"error_bound_m": bound_m} | _power(flown) | flown

    def _candidates(self) -> list[Result]:
        candidates = []
        for schedule, trials in sorted(self._search.trials.items()):
            worst = max(trials.values(), key=lambda one: one.load)
            wholes = [one.figures for one in trials.values() if one.figures]
            names = {name for one in wholes for name in one}
            candidates.append(
                schedule._asdict()
                | {"on_fraction": schedule.on_s / sum(schedule), "trials": len(trials)}
                | {"passed": worst.load <= self._search.allowed, "limited_by": worst.limited_by}
                | {"load": worst.load if worst.load < margin.NO_SOLUTION else None}
                | {name: max(one[name] for one in wholes if name in one) for name in sorted(names)}
            )
        return candidates

    def plan(self) -> Result:
        attempts, reason = self._periodic()
        result: Result = {"feasible": not reason} | dict.fromkeys(("on_s", "off_s", *_POWER))
        if reason:
            result["reason"] = reason
        else:
            last = attempts.pop()
            schedule = Schedule(last.pop("on_s"), last.pop("off_s"))
            trials = self._search.trials[schedule]
            worst = max(trials.values(), key=lambda one: one.load)
            result |= schedule._asdict() | _power(last) | {"confirmation": last}
            result["margin"] = {
                "sigmas": margin.SIGMAS,
                "headroom": margin.HEADROOM,
                "load": worst.load,
                "limited_by": worst.limited_by,
                "whole_runs": sum(probe.whole for probe in trials),
                "starts": sum(not probe.whole for probe in trials),
            }
        seeds = result["confirmation"]["seeds"] if not reason else self._fresh_seeds(0)
        return result | {
            "closed_loop": self._closed_loop(seeds) if attempts or not reason else None,
            "failed_confirmations": attempts,
            "search_seeds": sorted({probe.seed for one in self._search.trials.values() for probe in one}),
            "candidates": self._candidates(),
            "duration_s": self._search.duration_s,
        }


_POWER = ("on_fraction", "energy_wh", "mean_power_w")


def _power(flown: Result) -> Result:
    return {name: flown["figures"][name]["mean"] for name in _POWER}


def plan(scenario: Scenario, folder: Path, pool: Pool, options: PlanOptions) -> Result:
    """Leave plan.json in the folder and, if there is a plan, planned.toml, which flies it."""
    check_plannable(scenario, options.runs)
    kept = inputs(options.name, [scenario])
    with hold(folder):
        replaceable(folder, options.force, (PLAN, PLANNED), kept)
        judged, unchecked = flights.without_limits(scenario, UNCHECKED)
        result: Result = (
            {"format_version": FORMAT_VERSION, "scenario": options.name}
            | _Planner(judged, pool, options).plan()
            | {"limits": judged.budget.limits(), "error_figure": figures.error_figure(judged.budget)}
            | {"unchecked_limits": unchecked}
        )
        replaceable(folder, options.force, (PLAN, PLANNED), kept)
        clear(folder, inputs=kept)
        if result["feasible"]:
            planned = to_toml(changed(scenario, Schedule(result["on_s"], result["off_s"]).settings()))
            result["planned_sha256"] = hashlib.sha256(planned.encode(errors="replace")).hexdigest()
            write_text(folder / PLANNED, planned)
        write_text(folder / PLAN, json.dumps(result) + "\n")
    return result
