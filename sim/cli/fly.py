"""Commands that fly: run, filter and replay."""

import contextlib
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sim.cli import common
from sim.cli.common import (
    AllowRemote,
    AsJson,
    DurationText,
    Force,
    Junit,
    Keys,
    LogJson,
    Out,
    Paused,
    Report,
    RunFolder,
    ScenarioName,
    Seed,
    Sets,
    Speed,
    Verbose,
)
from sim.folders import REPORT, default_folder
from sim.folders.claims import check_output
from sim.folders.owned import is_junit

if TYPE_CHECKING:
    from sim.harness.run import RunOptions
    from sim.scenario import Scenario

app = typer.Typer()


def present(summary: dict[str, Any], as_json: bool, junit: Path | None) -> None:
    import structlog

    from sim.analysis.budget import write_junit
    from sim.cli.summary_table import print_summary

    for warning in summary.get("warnings", ()):
        structlog.get_logger().warning(warning)
    common.print_json(summary) if as_json else print_summary(summary)
    if junit:
        write_junit(junit, summary)


def void_junit(words: list[str]) -> None:
    """Withdraw an earlier verdict at once, in case the command line is wrong or the run is killed."""
    named = [after for word, after in pairwise(words) if word == "--junit"]
    named += [word.partition("=")[2] for word in words if word.startswith("--junit=")]
    if named and is_junit(Path(named[-1])):
        from sim.analysis.budget import write_junit

        write_junit(Path(named[-1]), {}, "the command did not finish")


@contextlib.contextmanager
def _errors_to(junit: Path | None, folder: Path | None, given: list[Path | str | None]) -> Iterator[None]:
    """Whatever ends a command early is an error in its JUnit file."""
    if not junit:
        yield
        return
    from sim.analysis.budget import write_junit
    from sim.scenario.file import inputs

    check_output("--junit", junit, folder, {path for name in given if name for path in inputs(name, [])})
    try:
        yield
    except typer.Exit:
        raise
    except BaseException as error:
        with contextlib.suppress(OSError):  # the scenario's own inputs may not be known yet
            if is_junit(junit) or not junit.is_file() or not junit.stat().st_size:
                write_junit(junit, getattr(error, "summary", {}), str(error) or type(error).__name__)
        raise


def _fly(
    scenario: "Scenario",
    name: str,
    out: Path | None,
    options: "RunOptions",
    as_json: bool,
    junit: Path | None,
) -> None:
    from sim.cli.progress import display
    from sim.harness.run import RunFailed, run

    if junit:
        check_output("--junit", junit, out, scenario.files())
    folder = out or default_folder(name)
    try:
        paced = bool(options.speed) or options.paused
        with display(name, paced, str(folder), options.security) as options.on_status:
            summary = run(scenario, folder, options)
    except RunFailed as failure:
        present(failure.summary, as_json, junit)
        raise
    finally:
        with contextlib.suppress(OSError):
            if not out:
                folder.rmdir()  # only if the run never began
    present(summary, as_json, junit)
    common.note(f"Results are in {folder}")
    if options.report:
        common.note(f"The report is {folder / REPORT}")
    raise typer.Exit(0 if summary["budget"]["passed"] else 1)


@app.command()
def run(
    scenario: ScenarioName = "cubesat",
    speed: Speed = None,
    in_process: Annotated[
        bool, typer.Option("--in-process", help="One process, no sockets; the same bits as lockstep.")
    ] = False,
    duration: DurationText = None,
    seed: Seed = None,
    out: Out = None,
    sets: Sets = None,
    force: Force = False,
    as_json: AsJson = False,
    junit: Junit = None,
    report: Report = False,
    keys: Keys = None,
    allow_remote: AllowRemote = False,
    log_json: LogJson = False,
    verbose: Verbose = False,
    paused: Paused = False,
) -> None:
    """Fly a scenario through the emulator, the flight service and the logger."""
    common.start("navsim", log_json, verbose)
    from protocols.links import Security
    from sim.harness.run import RunOptions

    with _errors_to(junit, out, [scenario]):
        loaded = common.scenario_from(scenario, sets, duration, seed)
        options = RunOptions(
            common.speed_from(speed, loaded),
            in_process,
            force,
            report,
            Security(keys, allow_remote),
            paused=paused,
        )
        _fly(loaded, scenario, out, options, as_json, junit)


@app.command("filter")
def filter_log(
    log: Annotated[
        Path,
        typer.Argument(
            metavar="LOG", help="A table of fixes; a NovAtel, UBX or NMEA log; or RINEX observations."
        ),
    ],
    out: Out = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="An orbit file to score against.")
    ] = None,
    tle: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TLE or OMM to check the log's times against.")
    ] = None,
    ephemeris: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="SP3 or broadcast GPS orbits, for RINEX. Repeatable."),
    ] = None,
    scenario: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Take the filter, receiver, schedule and budget from a scenario."),
    ] = None,
    duration: DurationText = None,
    sets: Sets = None,
    force: Force = False,
    as_json: AsJson = False,
    junit: Junit = None,
    report: Report = False,
    log_json: LogJson = False,
    verbose: Verbose = False,
) -> None:
    """Run the flight filter over a receiver log or a table of fixes."""
    common.start("navsim", log_json, verbose)
    from sim.harness.run import RunOptions
    from sim.scenario.file import build, load_for_log, parse_overrides

    given = {
        "log.file": log,
        "log.truth": truth,
        "log.tle": tle,
        "log.ephemeris": ephemeris,
        "duration": duration,
    }
    with _errors_to(junit, out, [scenario, log, truth, tle, *(ephemeris or ())]):
        changes = {key: value for key, value in given.items() if value} | parse_overrides(sets or ())
        loaded = load_for_log(scenario, changes) if scenario else build({}, changes, "--set", Path())
        _fly(loaded, log.name, out, RunOptions(force=force, report=report), as_json, junit)


@app.command()
def replay(folder: RunFolder, sets: Sets = None, as_json: AsJson = False, junit: Junit = None) -> None:
    """Feed a run's recorded inputs through the navigator again: the same bits, or other tuning with --set."""
    common.start()
    from sim.ground import recording
    from sim.harness.replay import replay
    from sim.harness.run import RunFailed

    with _errors_to(junit, folder, []):
        if junit:
            check_output("--junit", junit, folder, recording.inputs(folder))
        summary = replay(folder, sets or ())
        present(summary, as_json, junit)
        outcome = summary["replay"]
        if not (outcome["identical"] or outcome["retuned"] or outcome["other_release"]):
            lost = outcome["flight_messages_lost"]
            cause = (
                f"{lost} of the flight service's messages were never recorded"
                if lost
                else "your filter has changed, or does not give the same result twice"
                if any(one.startswith("navigation.file") for one in sets or ())
                else "it was recorded on another kind of processor, or over a faulty telemetry link"
            )
            raise RunFailed(f"the replay differs from the recording: {cause}", summary)
    raise typer.Exit(0 if summary["budget"]["passed"] else 1)
