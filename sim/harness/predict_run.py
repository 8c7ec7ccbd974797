"""`navsim export --ahead`: a run's last estimate, carried forward and written as an ephemeris."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgpack
import structlog

from navsvc.dynamics.environment import warn_past_tables
from navsvc.jit import announce_compiling
from navsvc.navigator import MAX_BURN_MPS2, is_too_hard
from navsvc.settings import FilterSettings, FlightConfig
from protocols import codec, gpstime
from protocols.errors import InputError
from protocols.gpstime import DAY, HOUR, SECOND, ns
from protocols.messages import USED_VERDICTS, Command, Innovation, Solution
from sim.analysis.prediction import TUNING, Predictor, anchors
from sim.ground import recording
from sim.harness.replay import recorded_scenario
from sim.receiver.emulator import scheduled_commands
from sim.scenario import Scenario
from sim.scenario.file import Overrides, changed, parse_overrides
from sim.words import amount, count, span

LONGEST_NS = 30 * DAY
MOST_STATES = 1_000_000
STALE_NS = 6 * HOUR
LEAST_FIT_NS = 4 * HOUR
RECOVERY_NS = 600 * SECOND
_OF_THE_WORLD = ("gravity_file", "mu_m3ps2", "uniform_earth")
"""The keys of the run's filter that a prediction keeps."""
_FIXED = ("filter.frame", "filter.linearisation", "filter.preset", "filter.rate_hz")


@dataclass(frozen=True)
class Ahead:
    span_s: float
    step_s: float = 60.0
    overrides: Overrides = ()


@dataclass
class _Flown:
    fitted: list[Solution]
    last: Solution
    burns: list[Command]
    refused: list[Innovation]
    """The measurements at the run's end that its filter would not take."""


def _flown(folder: Path, until_ns: float = math.inf) -> _Flown:
    """Only solutions that follow a measurement are anchors. Another navigation may show that by its mode."""
    refused: list[Innovation] = []
    burns: list[Command] = []
    last: list[bytes] = []

    def fresh(by_mode: bool) -> Iterator[Solution]:
        kinds = ("solution", "input", "innovation")
        entries = (entry for entry in recording.read(folder) if entry.kind in kinds)
        for entry in recording.in_time_order(entries):
            fields = msgpack.unpackb(entry.frame)
            if entry.kind == "solution":
                last[:] = [entry.frame]
                is_fresh = fields.get("mode") == "tracking" if by_mode else fields.get("fix_sent_ns")
                if is_fresh and fields["time_ns"] <= until_ns:
                    yield Solution.model_construct(**fields)
            elif entry.kind == "innovation":
                if fields["verdict"] == "gated":
                    refused.append(Innovation.model_construct(**fields))
                elif fields["verdict"] in USED_VERDICTS:
                    refused.clear()
            elif b"announce_burn" in fields["frame"] and not by_mode:
                command = codec.readable(fields["frame"])
                if isinstance(command, Command) and command.action == "announce_burn":
                    burns.append(command)

    fitted = anchors(fresh(False)) or anchors(fresh(True))
    if not fitted:
        raise InputError(
            f"{folder} has no solution to predict from, as its filter never started: use a longer log"
        )
    return _Flown(fitted, Solution.model_construct(**msgpack.unpackb(last[0])), burns, refused)


def _settings(recorded: Scenario, overrides: Overrides) -> tuple[Scenario, FlightConfig]:
    changes = parse_overrides(overrides)
    for key in changes:
        if key.partition(".")[0] not in ("burns", "filter", "spacecraft") or key in ("filter", *_FIXED):
            changed(recorded, {key: changes[key]})  # a misspelt key is reported as such
            raise InputError(
                f"--set {key}: a prediction takes burns, spacecraft, and the filter's forces and noise only"
            )
    scenario = changed(recorded, changes)
    keys = [*_OF_THE_WORLD, *(key.split(".")[1] for key in changes if key.startswith("filter."))]
    settings = FilterSettings(**TUNING | {key: getattr(scenario.filter, key) for key in keys})
    return scenario, FlightConfig(filter=settings, spacecraft=scenario.spacecraft)


def _burns(scenario: Scenario, flown: _Flown, given: bool) -> list[Command]:
    """Those that the flight service was told of, or would have been. `--set burns` replaces those to come."""
    start_ns = scenario.orbit.start or 0
    planned = [burn.model_copy(update={"announced": burn.announced or given}) for burn in scenario.burns]
    commands = scheduled_commands(scenario.model_copy(update={"burns": planned, "commands": []}), start_ns)
    told = [burn for burn in flown.burns if not given or burn.time_ns <= flown.last.time_ns]
    burns = {(burn.time_ns, burn.duration_s): burn for burn in [*told, *(one for _, one in commands)]}
    for _, burn in commands:
        if is_too_hard(burn):
            raise InputError(
                f"the burn at {_utc(burn.time_ns)} is over {MAX_BURN_MPS2:g} m/s2: give delta_v_mps in m/s, "
                "and its true duration"
            )
    return [burn for _, burn in sorted(burns.items()) if not is_too_hard(burn)]


def _clean_until(flown: _Flown, burns: list[Command]) -> int | None:
    """The start of a burn that the run's filter was not told of, and had no time to recover from."""
    told, measured_ns = {burn.time_ns for burn in flown.burns}, flown.fitted[-1].time_ns
    for burn in burns:
        is_recent = burn.time_ns < measured_ns < burn.time_ns + ns(burn.duration_s) + RECOVERY_NS
        if is_recent and burn.time_ns not in told and burn.time_ns > flown.fitted[0].time_ns:
            return burn.time_ns
    return None


def _warn_of_refusals(refused: list[Innovation]) -> None:
    if refused:
        newest = refused[-1]
        miss = f", the newest {amount(math.hypot(*newest.residuals[:3]), 'm')} off" * (newest.source == "fix")
        structlog.get_logger().warning(
            f"the filter refused the last {count(len(refused), 'measurement')}, from "
            f"{_utc(refused[0].time_ns)}{miss}. If that is no outlier but a burn, the prediction is wrong: "
            "give the burn with --set burns, or use a longer log"
        )


def _utc(time_ns: int) -> str:
    return f"{gpstime.iso(time_ns, 'UTC', digits=0)} UTC"


def predict(folder: Path, ahead: Ahead) -> tuple[Iterator[Solution], list[str]]:
    """The solutions from the run's last one on, and comments on how they were made."""
    span_ns, step_ns, log = ns(ahead.span_s), ns(ahead.step_s), structlog.get_logger()
    if not 0 < span_ns <= LONGEST_NS:
        raise InputError(f"--ahead must be above 0 and at most {LONGEST_NS // DAY}d, as in --ahead 3d")
    if not max(span_ns / MOST_STATES, 1000) <= step_ns <= span_ns:
        raise InputError("--step must be from a millionth of --ahead up to all of it, as in --step 60s")
    recorded = recorded_scenario(folder, thinned_too=True)
    scenario, config = _settings(recorded, ahead.overrides)
    flown = _flown(folder)
    given = any(key.partition(".")[0] == "burns" for key in parse_overrides(ahead.overrides))
    burns = _burns(scenario, flown, given)
    if until_ns := _clean_until(flown, burns):
        log.warning(
            f"measurements after the burn at {_utc(until_ns)} are left out: the run knew nothing of it"
        )
        flown = _flown(folder, until_ns)
    else:
        _warn_of_refusals(flown.refused)
    measured_ns, start_ns = flown.fitted[-1].time_ns, flown.last.time_ns
    times_ns = range(start_ns, start_ns + span_ns + step_ns, step_ns)
    warn_past_tables(times_ns[-1])
    announce_compiling()
    predictor = Predictor(config, flown.fitted, burns)
    fitted_ns = measured_ns - predictor.since_ns
    if flown.last.mode == "degraded":
        log.warning("the run ends with its filter in doubt, so the prediction may start from a wrong orbit")
    if start_ns - measured_ns > STALE_NS:
        log.warning(f"the last measurement is {span((start_ns - measured_ns) / SECOND)} old at the start")
    if fitted_ns < LEAST_FIT_NS:
        cause = "a burn or a change of drag" if predictor.since_ns > flown.fitted[0].time_ns else "the start"
        log.warning(
            f"drag is fitted to the {span(fitted_ns / SECOND)} since {cause}, so the prediction rests on "
            "spacecraft.area_to_mass_m2pkg, and its covariance is wide"
        )
    comments = [
        f"Predicted from measurements of {_utc(predictor.since_ns)} to {_utc(measured_ns)}",
        "The covariance allows for ordinary changes of the air, but not for a geomagnetic storm",
    ]
    for burn in burns:
        if burn.time_ns + ns(burn.duration_s) > start_ns and burn.time_ns < times_ns[-1]:
            delta_v = " ".join(f"{part:g}" for part in burn.delta_v_mps or ())
            comments.append(f"Burn at {_utc(burn.time_ns)} for {burn.duration_s:g} s, RTN m/s {delta_v}")
        elif given and burn not in flown.burns:
            log.warning(
                f"the burn at {_utc(burn.time_ns)} is outside the prediction, from {_utc(start_ns)}; "
                "`at` counts from the start of the run, and `utc` gives a date"
            )

    def solutions() -> Iterator[Solution]:
        reached_ns = start_ns
        for solution in predictor.solutions(times_ns):
            reached_ns = solution.time_ns
            yield solution
        if reached_ns < times_ns[-1]:
            log.warning(f"the file ends at {_utc(reached_ns)}, as the satellite then re-enters")

    return solutions(), comments
