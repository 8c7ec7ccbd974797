"""Commands that fly many runs: sweep and plan."""

import contextlib
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from sim.cli import common
from sim.cli.common import AsJson, DurationText, Force, LogJson, Out, Report, ScenarioName, Seed, Sets
from sim.folders import default_folder

INTERRUPTED = 130
NOTE_EVERY_S = 30.0

app = typer.Typer()
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Local processes; by default one for each core.")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Fly on this Dask cluster.")
]


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal, else a line now and then. A total of 0 is unknown."""
    from protocols import log

    if log.is_json() or not sys.stderr.isatty():
        said_s = time.monotonic()

        def say(stage: str, done: int, total: int) -> None:
            nonlocal said_s
            if time.monotonic() - said_s > NOTE_EVERY_S:
                said_s = time.monotonic()
                common.note(f"{stage}: {done}{f' of {total}' if total else ''} runs")

        yield say
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=2) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total or None
        )


@contextlib.contextmanager
def _folder(out: Path | None, name: str, resumes: bool) -> Iterator[Path]:
    """Where a study goes. SIGTERM ends it as Ctrl-C does."""
    folder = out or default_folder(name)
    was_there = bool(out) and folder.exists()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield folder
    except KeyboardInterrupt:
        common.note("Interrupted" + f": the same command with --out {folder} goes on from here" * resumes)
        raise typer.Exit(INTERRUPTED) from None
    finally:
        signal.signal(signal.SIGTERM, before)
        if not was_there:
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if nothing came of it


def _conclude(result: dict[str, Any], folder: Path, report: bool) -> None:
    if unchecked := result["unchecked_limits"]:
        common.note(f"Not checked here: {', '.join(unchecked)}; `navsim run` checks every limit")
    common.note(f"Results are in {folder}")
    if report:
        from sim.report import write_report

        common.note(f"The report is {write_report(folder)}")


@app.command()
def sweep(
    scenario: ScenarioName = "cubesat",
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="Values to try. Repeatable: every combination is flown."),
    ] = None,
    runs: Annotated[
        int, typer.Option(metavar="N", help="Seeds for each case; a sweep has at most 10,000 runs in all.")
    ] = 1,
    scheduler: Scheduler = None,
    workers: Workers = None,
    tune: Annotated[
        int, typer.Option(metavar="N", min=0, help="Seek the process noise for the N least consistent cases.")
    ] = 3,
    duration: DurationText = None,
    seed: Seed = None,
    out: Out = None,
    sets: Sets = None,
    force: Force = False,
    as_json: AsJson = False,
    report: Report = False,
    log_json: LogJson = False,
) -> None:
    """Fly a scenario over a grid of settings and seeds. Run again with the same --out, it resumes."""
    common.start("navsim", log_json)
    from sim.studies.grid import make_cases, parse_vary
    from sim.studies.pool import open_pool

    cases = make_cases(scenario, common.overrides_from(sets, duration, seed), parse_vary(vary or ()), runs)
    # The workers start first, so that they load their modules while this process loads its own.
    with (
        open_pool(workers, scheduler, len(cases) * runs) as pool,
        _folder(out, f"sweep-{Path(scenario).name}", resumes=True) as folder,
        _progress() as on_progress,
    ):
        from sim.studies import sweep as study

        result = study.sweep(
            cases, folder, pool, study.SweepOptions(scenario, runs, force, tune, on_progress)
        )
    from sim.cli.study_tables import label, print_sweep

    common.print_json(result) if as_json else print_sweep(result)
    for case in result["cases"]:
        if "error" in case:
            common.note(f"navsim: {label(case['settings'])} failed: {case['error']}")
    if result["runs_resumed"]:
        common.note(f"Resumed: {result['runs_resumed']} runs were already flown")
    _conclude(result, folder, report)
    raise typer.Exit(study.exit_status(result))


@app.command()
def plan(
    scenario: ScenarioName = "cubesat",
    runs: Annotated[int, typer.Option(metavar="N", help="Fresh seeds on which to confirm the plan.")] = 8,
    scheduler: Scheduler = None,
    workers: Workers = None,
    duration: DurationText = None,
    seed: Seed = None,
    out: Out = None,
    sets: Sets = None,
    force: Force = False,
    as_json: AsJson = False,
    report: Report = False,
    log_json: LogJson = False,
) -> None:
    """Find the schedule with the least energy that meets the budget, and see what a storm does to it."""
    common.start("navsim", log_json)
    from sim.cli.study_tables import print_plan
    from sim.studies import plan as study
    from sim.studies.pool import open_pool

    loaded = common.scenario_from(scenario, sets, duration, seed)
    study.check_plannable(loaded, runs)
    with (
        open_pool(workers, scheduler, max(runs, study.RUNS)) as pool,
        _folder(out, f"plan-{Path(scenario).name}", resumes=False) as folder,
        _progress() as on_progress,
    ):
        result = study.plan(loaded, folder, pool, study.PlanOptions(scenario, runs, force, on_progress))
    common.print_json(result) if as_json else print_plan(result)
    if as_json and not result["feasible"]:
        common.note(f"No schedule meets the budget: {result['reason']}")
    _conclude(result, folder, report)
    raise typer.Exit(0 if result["feasible"] else 1)
