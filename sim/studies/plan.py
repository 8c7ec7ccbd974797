"""A plan: the search's schedule confirmed on fresh seeds of the real scenario, beside the closed loop."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from navsvc.switching import SIGMAS as CLOSED_LOOP_SIGMAS
from protocols.errors import InputError
from protocols.gpstime import DAY, SECOND, ns
from sim.analysis import budget
from sim.analysis.summary import Summary
from sim.folders import PLAN, PLANNED, SCHEDULE, write_text
from sim.folders.claims import hold, replaceable
from sim.formats.windows import windows_csv
from sim.receiver.bench import Bench, has_weather, prepare
from sim.receiver.schedule import windows_of
from sim.scenario import Scenario
from sim.scenario.experiments import passes
from sim.scenario.file import changed, inputs, to_toml
from sim.studies import figures, flights, margin
from sim.studies.briefing import advice, mission
from sim.studies.calls import Pool, gather
from sim.studies.covariance import RISK
from sim.studies.folder import FORMAT_VERSION, clear
from sim.studies.grid import check_flyable, check_seeds
from sim.studies.search import SEEDS, Search
from sim.studies.timers import Schedule

RUNS = 8
MAX_RUNS = 1000
ATTEMPTS = 3
TIGHTEN = 0.85
UNCHECKED = (*flights.UNMEASURED, "compute_p99_us", "compute_max_us", "deadline_misses_max")
"""Limits on this machine's speed and links, on which a schedule has no bearing."""
_POWER = ("on_fraction", "energy_wh", "mean_power_w")
_NO_LOOPS: dict[str, Any] = {"closed_loop": None, "tighter_loop": None}
_WINDOWS = 2000
"""The most that plan.json lists for a timeline."""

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
    """For one weather."""

    def __init__(self, scenario: Scenario, pool: Pool, options: PlanOptions) -> None:
        self._scenario, self._pool, self._options = scenario, pool, options
        self._truths, self._flown = {scenario.seed: flights.packed_truth(scenario)}, 0
        self.bench = prepare(scenario, flights.unpacked(self._truths[scenario.seed]))
        self._duration_s = (self.bench.end_ns - self.bench.start_ns) / SECOND
        _check_span(self.bench)
        flights.load_kernels(closed_loop=True)
        flights.load_kernels_for([scenario])
        count = partial(self._count, "searching")
        self._search = Search(scenario, self._truths[scenario.seed], self._duration_s, pool, count)

    def _count(self, stage: str, runs: int) -> None:
        self._flown += runs
        self._options.on_progress(
            stage + " for a storm" * (self._scenario.truth.weather == "storm"), self._flown, 0
        )

    def _truth(self, seeds: list[int]) -> list[bytes]:
        if not has_weather(self._scenario):
            return [self._truths[self._scenario.seed]] * len(seeds)
        missing = [seed for seed in seeds if seed not in self._truths]
        self._truths |= zip(missing, flights.truths(self._pool, self._scenario, missing), strict=True)
        return [self._truths[seed] for seed in seeds]

    def confirm(self, settings: dict[str, Any], seeds: list[int]) -> Result:
        self._count("confirming", 0)
        scenario = changed(self._scenario, settings)
        calls = [
            partial(flights.fly_traced, flights.with_seed(scenario, seed), truth)
            for seed, truth in zip(seeds, self._truth(seeds), strict=True)
        ]
        runs, traces, windows = map(list, zip(*gather(self._pool, calls), strict=True))
        self._count("confirming", len(runs))
        found = figures.figures(runs)
        return {name: found[name]["mean"] for name in _POWER} | {
            "seeds": seeds,
            "runs_within_budget": sum(run["budget"]["passed"] for run in runs),
            "missed": _missed(runs),
            "figures": found,
            "worst": budget.worst({"runs": runs, "seeds": seeds}),
            "runs": runs,
            "largest_errors_m": [round(max(column), 3) for column in zip(*traces, strict=True)],
            "windows_s": [
                [(edge - self.bench.start_ns) / SECOND for edge in one] for one in windows[0][:_WINDOWS]
            ],
        }

    def fresh_seeds(self, attempt: int) -> list[int]:
        first = self._scenario.seed + SEEDS + attempt * self._options.runs
        return list(range(first, first + self._options.runs))

    def timer(self) -> tuple[list[Result], str]:
        """Each confirmation, and why there is no plan, if there is none.

        After a miss the search widens its margin, and other seeds confirm.
        """
        search, attempts = self._search, list[Result]()
        for attempt in range(ATTEMPTS):
            schedule = search.best()
            if not schedule.off_s and (missed := search.always_on_misses()):
                if "solution" in missed:
                    return attempts, "there is no solution even with the receiver always on: raise duration"
                return attempts, f"even with the receiver always on, {' and '.join(missed)} is missed"
            last = _as_json(schedule) | self.confirm(schedule.settings(), self.fresh_seeds(attempt))
            attempts.append(last)
            if not any(map(margin.is_error_limit, missed := last["missed"])):
                reason = f"the cheapest schedule that is accurate enough misses {' and '.join(missed)}"
                return attempts, reason * bool(missed)
            search.allowed *= TIGHTEN
            if not schedule.off_s:
                return (
                    attempts,
                    f"on some seeds {' and '.join(missed)} is missed even with the receiver always on",
                )
        return attempts, f"{ATTEMPTS} schedules in turn missed {' or '.join(last['missed'])} on fresh seeds"

    def closed_loops(self, seeds: list[int]) -> Result:
        """A bound is meant to hold 99 % of the time. If that misses a limit, a tighter one is flown too."""
        bound_m = _closed_loop_bound_m(self._scenario)
        if bound_m is None or self._scenario.schedule.sunlight_only or self._scenario.own_filter:
            return _NO_LOOPS
        loop: Result = {"error_bound_m": bound_m} | self.confirm({"schedule.error_bound_m": bound_m}, seeds)
        checks = [loop["worst"][name] for name in loop["missed"] if name.startswith("position_error")]
        if not (excess := max(((one["value"] or 0) / max(one["limit"], 1e-12) for one in checks), default=0)):
            return _NO_LOOPS | {"closed_loop": loop}
        bound_m = max(float(f"{TIGHTEN * bound_m / excess:.2g}"), 1e-3)
        settings = {"schedule.error_bound_m": bound_m, "filter.rate_hz": _quick_rate_hz(self._scenario)}
        return {
            "closed_loop": loop,
            "tighter_loop": {"error_bound_m": bound_m} | self.confirm(settings, seeds),
        }

    def _candidates(self) -> list[Result]:
        """A flown schedule's load is the larger of the analysis's and its worst flight's."""
        search, candidates = self._search, []
        for schedule, estimate in sorted(search.timers.tried.items()):
            trials = list(search.trials.get(schedule, {}).values())
            load, cause = max(
                [(estimate.load, estimate.limited_by), *((one.load, one.limited_by) for one in trials)]
            )
            wholes = [one.figures for one in trials if one.figures]
            candidates.append(
                _as_json(schedule)
                | {
                    name: max(one[name] for one in wholes if name in one)
                    for name in sorted(set().union(*wholes))
                }
                | {"on_fraction": estimate.on_fraction, "trials": len(trials)}
                | {"passed": bool(trials) and load <= search.allowed, "limited_by": cause}
                | {"load": load if load < margin.NO_SOLUTION else None}
            )
        return candidates

    def _margin(self, schedule: Schedule) -> Result:
        trials = self._search.trials[schedule]
        worst = max(trials.values(), key=lambda one: one.load)
        return {
            "sigmas": margin.SIGMAS,
            "headroom": margin.HEADROOM,
            "risk": RISK,
            "load": worst.load,
            "limited_by": worst.limited_by,
            "whole_runs": sum(probe.whole for probe in trials),
            "starts": sum(not probe.whole for probe in trials),
        }

    def plan(self) -> Result:
        attempts, reason = self.timer()
        result: Result = {"feasible": not reason} | dict.fromkeys(("on_s", "off_s", "startup", *_POWER))
        if reason:
            always = self._search.trials.get(self._search.always_on, {}).values()
            result |= {
                "reason": reason,
                "always_on": [dict.fromkeys(one.missed) | one.figures for one in always],
            }
        else:
            last = attempts.pop()
            result |= {key: last.pop(key) for key in ("on_s", "off_s", "startup")}
            result |= {key: last[key] for key in _POWER} | {"confirmation": last}
            result["margin"] = self._margin(_schedule(result))
        seeds = result["confirmation"]["seeds"] if not reason else self.fresh_seeds(0)
        result |= self.closed_loops(seeds) if attempts or not reason else _NO_LOOPS
        return result | {
            "failed_confirmations": attempts,
            "search_seeds": sorted({probe.seed for one in self._search.trials.values() for probe in one}),
            "candidates": self._candidates(),
            "duration_s": self._duration_s,
        }


def _quick_rate_hz(scenario: Scenario) -> float:
    return flights.quickened(changed(scenario, Schedule(1, 0).settings())).filter.rate_hz


def _as_json(schedule: Schedule) -> Result:
    return schedule._asdict() | {"startup": [list(one) for one in schedule.startup]}


def _schedule(one: Result) -> Schedule:
    return Schedule(one["on_s"], one["off_s"], tuple(map(tuple, one["startup"])))


def _check_span(bench: Bench) -> None:
    scenario, span_ns = bench.scenario, bench.end_ns - bench.start_ns
    if ns(scenario.budget.settling) >= span_ns:
        raise InputError("budget.settling leaves nothing of the run to judge: shorten it, or raise duration")
    if scenario.budget.energy_max_wh_per_day is not None and span_ns < DAY - bench.cycles.step:
        raise InputError("budget.energy_max_wh_per_day needs a run of a day at least: raise duration")
    for one in passes(scenario.schedule, bench.start_ns, bench.end_ns):
        if one.end_ns > bench.end_ns:
            raise InputError(
                f"schedule.experiments[{one.entry}] ends after the run: move it, or raise duration"
            )


def _in_a_storm(scenario: Scenario, calm: Result, pool: Pool, options: PlanOptions) -> Result | None:
    """The plan as it stands, a timer made for a storm, and the closed loop. All fly at the search's rate."""
    stormy = scenario.replace(truth={"weather": "storm"})
    if (
        scenario.truth.weather == "storm"
        or not has_weather(stormy)
        or not (calm["feasible"] or calm["closed_loop"])
    ):
        return None
    rate_hz = _quick_rate_hz(stormy)
    planner = _Planner(stormy.replace(filter={"rate_hz": rate_hz}), pool, options)
    seeds, (attempts, reason) = planner.fresh_seeds(0), planner.timer()
    accurate = bool(attempts) and not any(map(margin.is_error_limit, attempts[-1]["missed"]))
    return {
        "filter_rate_hz": rate_hz,
        "plan": planner.confirm(_schedule(calm).settings(), seeds) if calm["feasible"] else None,
        "timer": attempts[-1] if accurate else None,
        "reason": reason,
    } | planner.closed_loops(seeds)


def plan(scenario: Scenario, folder: Path, pool: Pool, options: PlanOptions) -> Result:
    """Leave plan.json in the folder and, if there is a plan, schedule.csv and planned.toml."""
    check_plannable(scenario, options.runs)
    kept, names = inputs(options.name, [scenario]), (PLAN, PLANNED, SCHEDULE)
    with hold(folder):
        replaceable(folder, options.force, names, kept)
        judged, unchecked = flights.without_limits(scenario, UNCHECKED)
        planner = _Planner(judged, pool, options)
        result: Result = {"format_version": FORMAT_VERSION, "scenario": options.name} | planner.plan()
        result |= {"limits": judged.budget.limits(), "error_figure": figures.error_figure(judged.budget)}
        result |= {"unchecked_limits": unchecked, "mission": mission(planner.bench)}
        result |= {
            "advice": advice(planner.bench, result),
            "storm": _in_a_storm(judged, result, pool, options),
        }
        texts, bench = {}, planner.bench
        if result["feasible"]:
            planned = changed(scenario, _schedule(result).settings())
            spans = windows_of(planned, bench.truth, bench.start_ns, bench.end_ns)
            texts = {PLANNED: to_toml(planned), SCHEDULE: windows_csv(spans)}
        result["sha256"] = {
            name: hashlib.sha256(text.encode(errors="replace")).hexdigest() for name, text in texts.items()
        }
        replaceable(folder, options.force, names, kept)
        clear(folder, inputs=kept)
        for name, text in (texts | {PLAN: json.dumps(result) + "\n"}).items():
            write_text(folder / name, text)
    return result
