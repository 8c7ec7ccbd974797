"""A sweep: every case flown on every seed, with what is already in the folder's journal left unflown."""

import contextlib
import csv
import hashlib
import io
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from protocols.errors import InputError
from sim.analysis import budget, consistency
from sim.folders import SWEEP, TABLE, write_text
from sim.formats.export import text_cell
from sim.receiver.bench import truth_key
from sim.scenario import Scenario
from sim.scenario.file import inputs
from sim.studies import figures, flights, tuning
from sim.studies.calls import Failure, Pool, attempt
from sim.studies.flights import Flown
from sim.studies.folder import FORMAT_VERSION, Journal, fingerprint
from sim.studies.grid import Case

TRUTHS_AT_ONCE = 32
TUNED_CASES = 3

Result = dict[str, Any]


@dataclass(frozen=True)
class SweepOptions:
    name: str = ""
    runs: int = 1
    force: bool = False
    """Replace what the folder holds, even if it is this sweep."""
    tune: int = TUNED_CASES
    """Seek the process noise for this many inconsistent cases, the worst first."""
    on_progress: Callable[[str, int, int], None] = lambda stage, done, total: None


def _key(scenario: Scenario) -> str:
    return hashlib.sha256(scenario.model_dump_json().encode()).hexdigest()[:32]


def _seeds(scenario: Scenario, runs: int) -> list[Scenario]:
    return [flights.with_seed(scenario, scenario.seed + run) for run in range(runs)]


class _Flyer:
    """Flies what the journal lacks, computing each truth once."""

    def __init__(self, pool: Pool, journal: Journal, options: SweepOptions) -> None:
        self._pool, self._journal, self._options = pool, journal, options
        self._truths: dict[str, bytes | Failure] = {}
        self.flown = 0

    def _find_truths(self, wanted: dict[str, Scenario]) -> None:
        """Files are read here, since a cluster may not have them. A lone truth is too, to compile for it."""
        self._truths = {key: truth for key, truth in self._truths.items() if key in wanted}
        missing = {key: one for key, one in wanted.items() if key not in self._truths}
        for at, (key, scenario) in enumerate(missing.items()):
            if at == 0 or scenario.orbit.file or scenario.truth.gravity_file or scenario.truth.attitude_file:
                self._truths[key] = attempt(partial(flights.packed_truth, scenario))
        keys = [key for key in missing if key not in self._truths]
        for at, truth in self._pool.map([partial(flights.packed_truth, missing[key]) for key in keys]):
            self._truths[keys[at]] = truth

    def _fly_all(self, scenarios: dict[str, Scenario]) -> Iterator[tuple[str, Flown | Failure]]:
        groups: dict[str, list[str]] = {}
        for key, scenario in scenarios.items():
            groups.setdefault("log" if scenario.log else truth_key(scenario), []).append(key)
        truths = list(groups)
        for first in range(0, len(truths), TRUTHS_AT_ONCE):
            batch, keys, calls = truths[first : first + TRUTHS_AT_ONCE], [], []
            self._find_truths({truth: scenarios[groups[truth][0]] for truth in batch})
            for name in batch:
                truth = self._truths[name]
                if isinstance(truth, Failure):
                    yield from ((key, truth) for key in groups[name])
                else:
                    keys += groups[name]
                    calls += [partial(flights.fly, scenarios[key], truth) for key in groups[name]]
            yield from ((keys[at], result) for at, result in self._pool.map(calls))

    def fly(self, scenarios: list[Scenario], stage: str) -> list[Flown | Failure]:
        keys = [_key(scenario) for scenario in scenarios]
        missing = {
            key: one for key, one in zip(keys, scenarios, strict=True) if key not in self._journal.runs
        }
        failures, done = {}, len(keys) - len(missing)
        self._options.on_progress(stage, done, len(keys))
        if missing and not self.flown:
            flights.load_kernels_for(missing.values())
        for key, result in self._fly_all(missing):
            if isinstance(result, Failure):
                failures[key] = result
            else:
                self._journal.add(key, result)
            self.flown, done = self.flown + 1, done + 1
            self._options.on_progress(stage, done, len(keys))
        return [failures.get(key) or self._journal.runs[key] for key in keys]

    def test(self, scenario: Scenario, runs: int) -> dict[str, consistency.StepTest]:
        stage = f"trying process noise x {scenario.filter.process_noise_scale:g}"
        samples = []
        for result in self.fly(_seeds(scenario, runs), stage):
            if isinstance(result, Failure):
                raise result.error()
            samples.append(result[1])
        return consistency.monte_carlo(samples)


def _printable(value: Any) -> Any:
    """A setting as JSON can hold it: TOML also has dates, infinity and NaN."""
    if isinstance(value, dict):
        return {key: _printable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_printable(item) for item in value]
    if isinstance(value, float) and math.isfinite(value):
        return value
    return value if value is None or isinstance(value, str | int) else str(value)


def _describe(case: Case, results: list[Flown | Failure]) -> tuple[Result, dict[str, consistency.StepTest]]:
    first = case.scenario.seed if case.scenario else 0
    flown = {first + at: one for at, one in enumerate(results) if not isinstance(one, Failure)}
    runs = [summary for summary, _ in flown.values()]
    described: Result = {
        "settings": _printable(case.settings),
        "seeds": list(flown),
        "runs": runs,
        "figures": figures.figures(runs),
        "worst": budget.worst({"runs": runs, "seeds": list(flown)}),
        "limits": case.scenario.budget.limits() if case.scenario else {},
        "runs_within_budget": sum(run["budget"]["passed"] for run in runs),
    }
    if failures := [one for one in results if isinstance(one, Failure)]:
        worst = max(failures, key=lambda failure: failure.exit_status)
        described |= {"error": worst.message, "exit_status": worst.exit_status}
    samples = [samples for _, samples in flown.values()]
    tests = consistency.monte_carlo(samples) if len(samples) > 1 else {}
    if tests:
        described["consistency"] = {"verdict": consistency.overall(tests)} | {
            name: test.as_json(samples[0]["time_s"]) for name, test in tests.items()
        }
    return described, tests


def _sweep(cases: list[Case], flyer: _Flyer, options: SweepOptions) -> Result:
    sound = {at: case.scenario for at, case in enumerate(cases) if case.scenario}
    trimmed = {at: flights.without_limits(scenario, flights.UNMEASURED) for at, scenario in sound.items()}
    flown = iter(flyer.fly([one for s, _ in trimmed.values() for one in _seeds(s, options.runs)], "flying"))
    resumed, described, unsound = len(trimmed) * options.runs - flyer.flown, [], []
    for at, case in enumerate(cases):
        refused = Failure(case.problem, InputError.exit_status)
        one, tests = _describe(case, list(islice(flown, options.runs)) if case.scenario else [refused])
        described.append(one)
        if "error" not in one and consistency.overall(tests) != "consistent":
            worst = max(abs(math.log(max(test.ratio, 1e-12))) for test in tests.values())
            unsound.append((-worst, at, tests))
    if not any(case["runs"] for case in described):
        raise Failure(described[0]["error"], described[0]["exit_status"]).error()
    ours = [entry for entry in unsound if not sound[entry[1]].own_filter]
    for rank, (_, at, tests) in enumerate(sorted(ours, key=lambda entry: entry[:2])):
        described[at]["consistency"] |= (
            tuning.mend(trimmed[at][0], options.runs, tests, flyer.test)
            if rank < options.tune
            else {"advice": f"--tune {rank + 1} seeks the process noise that would mend it"}
        )
    error = figures.error_figure(next(iter(trimmed.values()))[0].budget)
    fronts = {name: figures.front(described, name) for name in figures.ERRORS}
    for at, one in enumerate(described):
        one["on_front"] = at in fronts[error]
    return {
        "format_version": FORMAT_VERSION,
        "scenario": options.name,
        "varied": list(cases[0].settings),
        "runs_per_case": options.runs,
        "runs_resumed": resumed,
        "confidence": consistency.CONFIDENCE,
        "error_figure": error,
        "fronts": fronts,
        "unchecked_limits": sorted({name for _, had in trimmed.values() for name in had}),
        "cases": described,
    }


def _cell(value: Any) -> Any:
    if isinstance(value, bool | list | dict):
        return json.dumps(value)
    return text_cell(value) if isinstance(value, str) else value


def to_csv(result: Result) -> str:
    """A row for each case."""
    parts = {"mean": "", "low": "_low", "high": "_high", "min": "_least", "max": "_greatest"}
    rows = []
    for case in result["cases"]:
        tests = case.get("consistency", {})
        row = case["settings"] | {"runs": len(case["runs"])}
        row |= {key: case[key] for key in ("runs_within_budget", "on_front")}
        for name in (*figures.FIGURES, figures.SOLVED):
            row |= {name + suffix: case["figures"].get(name, {}).get(part) for part, suffix in parts.items()}
        row |= {"verdict": tests.get("verdict"), "mending_scale": tests.get("process_noise_scale")}
        row |= {"error": case.get("error"), "format_version": FORMAT_VERSION}
        for name in figures.COVERAGE:
            row |= {name + suffix: case["figures"].get(name, {}).get(part) for part, suffix in parts.items()}
        rows.append(row)
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, rows[0]), *(map(_cell, row.values()) for row in rows)])
    return text.getvalue()


def exit_status(result: Result) -> int:
    cases = result["cases"]
    return int(max(one.get("exit_status") or one["runs_within_budget"] < len(one["runs"]) for one in cases))


def sweep(cases: list[Case], folder: Path, pool: Pool, options: SweepOptions) -> Result:
    """Fly the cases, and leave sweep.json and sweep.csv in the folder."""
    scenarios = [case.scenario for case in cases if case.scenario]
    identity = fingerprint(scenarios, (options.runs, [case.settings for case in cases]))
    kept = inputs(options.name, scenarios)
    with contextlib.closing(Journal(folder, identity, options.force, kept)) as journal:
        result = _sweep(cases, _Flyer(pool, journal, options), options)
        write_text(folder / TABLE, to_csv(result))
        write_text(folder / SWEEP, json.dumps(result) + "\n")
    return result
