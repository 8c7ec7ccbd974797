"""One run from start to finish, in whichever way: its folder, the flying, and its summary."""

import contextlib
import hashlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from protocols.errors import InputError, ProcessError
from protocols.links import Security
from protocols.messages import Status
from sim.analysis.from_recording import load_run
from sim.analysis.run_data import RunData
from sim.analysis.summary import Summary, read_summary, summarise, write_summary
from sim.folders import CHECKPOINT, RECORDING, REPORT, SUMMARY
from sim.folders.claims import check_writable, hold, room_for_run, write_scenario
from sim.folders.owned import parts
from sim.ground import recording
from sim.ground.process import GroundProcess
from sim.harness.launcher import Launcher
from sim.receiver.bench import Truth, prepare
from sim.scenario import Scenario
from sim.scenario.file import to_toml

if TYPE_CHECKING:
    from sim.harness.in_process import Flightplan


@dataclass
class RunOptions:
    speed: float = 0.0
    """Simulated seconds in a real one; 0 is lockstep."""
    in_process: bool = False
    force: bool = False
    """Replace a run that the folder holds."""
    report: bool = False
    """Also write report.html."""
    security: Security = field(default_factory=Security)
    on_status: Callable[[Status], None] | None = None
    paused: bool = False
    """Wait for an operator before the first cycle."""


class RunFailed(ProcessError):
    """A process failed. What was recorded until then has been summarised."""

    def __init__(self, message: str, summary: Summary) -> None:
        super().__init__(message)
        self.summary = summary


@contextlib.contextmanager
def _interruptions() -> Iterator[threading.Event]:
    """Turn SIGINT and SIGTERM into an event, so that the run can end in order."""
    event = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = [signal.signal(number, lambda *_: event.set()) for number in numbers]
    try:
        yield event
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


def conclude(
    folder: Path,
    wall_s: float | None,
    ledgers: dict[str, dict[str, int]] | None = None,
    about: Summary | None = None,
    report: bool = False,
) -> Summary:
    """Summarise the recording in a folder, then thin it if the scenario says so."""
    data = load_run(folder, ledgers)
    summary, scenario = summarise(data, wall_s), data.scenario
    if target := summary["timing"].get("target"):
        from sim.harness.sizing import sizing

        target |= sizing(data, target)
    if about:
        warnings = [*about.get("warnings", ()), *summary.get("warnings", ())]
        summary |= about | ({"warnings": warnings} if warnings else {})
    text, has_changed = to_toml(scenario), any(one.action == "inject" for one in data.controls)
    if has_changed:
        summary["scenario_sha256"] = hashlib.sha256(text.encode()).hexdigest()
    try:
        write_scenario(folder, text, again=has_changed)
        write_summary(folder, summary)
        if report:
            from sim.report import write_report

            write_report(folder, data=data)
        if scenario.recording.keep_every > 1:
            recording.thin(folder, scenario.recording.keep_every, scenario.filter.period_ns)
    except OSError as error:
        failure = f"cannot write in {folder} ({error.strerror}); the recording there still opens"
        raise RunFailed(failure, summary | {"failure": failure}) from None
    return summary


def thin_run(folder: Path, keep_every: int) -> None:
    """Thin a finished run's recording, once it has a summary of every cycle."""
    with hold(folder):
        data = load_run(folder)
        check_writable(folder, (RECORDING, SUMMARY))
        if read_summary(folder) is None:
            write_summary(folder, summarise(data))
        recording.thin(folder, keep_every, data.scenario.filter.period_ns)


@contextlib.contextmanager
def _room(folder: Path, scenario: Scenario | None, options: RunOptions, *writes: str) -> Iterator[None]:
    names, inputs = [*writes, *[REPORT] * options.report], scenario.files() if scenario else set()
    with hold(folder), room_for_run(folder, options.force, names, inputs):
        yield


def run_logger(address: str, folder: Path, scenario: Scenario | None, options: RunOptions) -> Summary:
    """Be the logger of processes that were started by hand, until they finish."""
    with _room(folder, scenario, options):
        return conclude(folder, GroundProcess(address, folder, scenario, options.security, None).run())


def record_here(
    plan: "Flightplan", folder: Path, options: RunOptions, about: Summary | None = None
) -> Summary:
    """Fly in this process."""
    from sim.ground.logger import Logger
    from sim.harness.in_process import record

    with _room(folder, plan.scenario, options), _interruptions() as interrupted:
        write_scenario(folder, to_toml(plan.scenario))

        def go_on(_: int, logger: Logger) -> bool:
            if options.on_status:
                options.on_status(logger.status())
            return not interrupted.is_set()

        began_s = time.monotonic()
        try:
            record(plan, folder, go_on, options.security)
        except OSError as error:
            message = f"cannot write {folder / RECORDING} ({error.strerror}); what was recorded still opens"
            raise RunFailed(message, conclude(folder, None, about={"failure": message})) from None
        return conclude(folder, time.monotonic() - began_s, about=about, report=options.report)


def _launch(scenario: Scenario, folder: Path, options: RunOptions) -> Summary:
    with (
        _room(folder, scenario, options, *[CHECKPOINT] * (not scenario.navigation)),
        Launcher(scenario, folder, options.speed, options.security, options.paused) as launcher,
    ):
        launcher.begin()
        bench = None if scenario.hardware else prepare(scenario)
        write_scenario(folder, to_toml(bench.scenario if bench else scenario))
        began_s, failure = time.monotonic(), ""
        with _interruptions() as interrupted:

            def go_on(status: Status | None) -> bool:
                if status and options.on_status:
                    options.on_status(status)
                return not interrupted.is_set()

            try:
                launcher.run(bench, go_on)
            except ProcessError as error:
                failure = str(error)
            wall_s = time.monotonic() - began_s
            if not parts(folder):
                raise ProcessError(failure or "stopped before the run began, so nothing was recorded")
            launcher.repair_recording()
            about = {"failure": failure} if failure else None
            summary = conclude(folder, wall_s, launcher.ledgers(), about, options.report)
    if failure:
        raise RunFailed(f"{failure}; {folder} has the run up to then", summary)
    return summary


def run(scenario: Scenario, folder: Path, options: RunOptions) -> Summary:
    """Fly a scenario, leaving its recording, resolved scenario and summary in a folder."""
    if options.speed and (options.in_process or scenario.log):
        raise InputError("a run in one process is not paced: leave out --speed")
    if options.paused and (options.in_process or scenario.log):
        raise InputError("a run in one process cannot be controlled: leave out --paused")
    if scenario.log:
        from sim.harness.log_run import plan_log

        plan, about = plan_log(scenario)
        return record_here(plan, folder, options, about)
    if options.in_process:
        from sim.harness.in_process import Flightplan

        return record_here(Flightplan.of(prepare(scenario)), folder, options)
    return _launch(scenario, folder, options)


def simulate_scenario(scenario: Scenario, truth: Truth | None = None) -> RunData:
    """Fly in this process, writing nothing. `truth` is as for `prepare`."""
    from sim.harness.in_process import Flightplan, simulate
    from sim.harness.log_run import plan_log

    return simulate(plan_log(scenario)[0] if scenario.log else Flightplan.of(prepare(scenario, truth)))
