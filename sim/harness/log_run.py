"""A flight log in place of the emulator, for `navsim filter`."""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from navsvc.dynamics.environment import warn_past_tables
from navsvc.estimation.kalman import LOWEST_RADIUS_M
from navsvc.jit import announce_compiling
from protocols import gpstime
from protocols.codec import Item
from protocols.errors import InputError
from protocols.gpstime import DAY, SECOND, ns
from protocols.messages import Fix, Message, Ranges
from protocols.settings import MAX_DURATION_S
from sim.analysis.noise import estimate_noise
from sim.ephemeris import Ephemeris
from sim.formats.elements import upload_of
from sim.formats.logs import pack_log
from sim.formats.sequences import Packed
from sim.harness.in_process import Flightplan, Source
from sim.harness.log_references import check_times, read_references
from sim.harness.log_schedule import masked
from sim.receiver.bench import cycle_times, with_span
from sim.receiver.emulator import scheduled_commands
from sim.scenario import Scenario
from sim.scenario.file import changed
from sim.scenario.receiver import ReceiverSettings, ScheduleSettings

SPARSE_S = 60.0
"""Fixes that are usually further apart are filtered at the slowest rate, and from a TLE if there is one."""
SPARSE_RATE_HZ = 0.1
STRAY_NS = 30 * DAY
"""A time this far from all the others is a wrong tag, and not the end of a gap."""
RANGE_SIGMA_M = 0.5
"""At 45 dB-Hz. The filter learns the receiver's own from there."""
L1_RANGE_SIGMA_M = 3.0
"""All the error of a range on one frequency, for a filter that gives every range the same weight."""
BROADCAST_ERROR_M, PRECISE_ERROR_M = 1.1, 0.8
"""Precise orbits are of the satellites' centres of mass, and come without group delays."""
GROUP_DELAY_M = 1.0
ASSUMED_NOISE = {"position_sigma_m": 10.0, "velocity_sigma_mps": 0.5}
RANGE_ERRORS = {"clock_noise_m2ps": 1.0, "clock_drift_noise_m2ps3": 0.1, "correlated_fraction": 0.5}
"""Assumed of a receiver that logs ranges: a loose clock, and the presets' share of correlated error."""
WEIGHTED_ERRORS = {"range_sigma_m": RANGE_SIGMA_M, "correlated_fraction": 0.0, "range_noise_time": 15.0}
IONOSPHERE = {"ionosphere_m": 2.0, "ionosphere_variation": 1.0}


class Playback:
    """Hands over each message at the first cycle at or after its time."""

    def __init__(
        self, messages: Iterable[tuple[int, Message]], publish: Callable[[Message], Item], _: int | None
    ) -> None:
        self._messages, self._publish = iter(messages), publish
        self._next = next(self._messages, None)

    def advance(self, time_ns: int) -> list[Item]:
        arrived = []
        while self._next and self._next[0] <= time_ns:
            message, self._next = self._next[1], next(self._messages, None)
            item = self._publish(message)
            if message.type != "receiver":
                arrived.append(item)
        return arrived

    def switch(self, time_ns: int, item: Item) -> None:
        """A log cannot be switched."""


def _playback(
    scenario: Scenario, logs: list[Packed[Any]], publish: Callable[[Message], Item], restart_ns: int | None
) -> Playback:
    """Of messages with one time, the scenario's commands come first, and then each log's in turn."""
    start_ns = scenario.orbit.start or 0
    commands = sorted(scheduled_commands(scenario, start_ns), key=itemgetter(0))
    after_ns = start_ns - scenario.filter.period_ns + 1
    timed = (((one.time_ns, one) for one in log.since(after_ns)) for log in logs)
    return Playback(heapq.merge(commands, *timed, key=itemgetter(0)), publish, restart_ns)


def plan_playback(scenario: Scenario, messages: Sequence[Any], truth: Ephemeris | None = None) -> Flightplan:
    """A plan that plays messages, given in time order, over the scenario's span or else their own."""
    period_ns, first_ns, last_ns = scenario.filter.period_ns, messages[0].time_ns, messages[-1].time_ns
    start_ns = scenario.orbit.start or first_ns + -first_ns % period_ns
    end_ns = (
        start_ns + ns(scenario.duration) if scenario.duration else last_ns + -last_ns % period_ns + period_ns
    )
    if (
        not 0 < end_ns - start_ns <= ns(MAX_DURATION_S)
        or last_ns < start_ns - period_ns
        or first_ns >= end_ns
    ):
        raise InputError(
            f"the log runs from {gpstime.iso(first_ns)} to {gpstime.iso(last_ns)} GPS: choose up to "
            f"{MAX_DURATION_S / 86_400:.0f} days of that with orbit.start and duration"
        )
    cycles, scenario = cycle_times(scenario, start_ns, end_ns), with_span(scenario, start_ns, end_ns)
    return Flightplan(scenario, cycles, truth, partial(_playback, scenario, [Packed.of(messages)]))


def _given_keys(receiver: ReceiverSettings) -> set[str]:
    """The keys that the user set. What a preset fills in is a guess, which the log itself can better."""
    preset = ReceiverSettings(preset=receiver.preset)
    filled_in = {key for key in preset.model_fields_set if getattr(preset, key) == getattr(receiver, key)}
    return receiver.model_fields_set - filled_in


def _noise_of(
    scenario: Scenario, fixes: Packed[Fix], given: set[str], about: dict[str, Any]
) -> dict[str, float]:
    """Estimates of the noise that the user has not stated."""
    wanted = [key for key in ASSUMED_NOISE if key not in given and not getattr(scenario.filter, key)]
    if not wanted:
        return {}
    white = dict.fromkeys({"correlated_fraction", "velocity_correlated_fraction"} - given, 0.0)
    config = changed(scenario, {f"receiver.{key}": value for key, value in white.items()}).flight_config()
    noise = estimate_noise(config, fixes.since(scenario.orbit.start or 0) or fixes)
    if "position_sigma_m" not in wanted:
        noise = {key: value for key, value in noise.items() if key in wanted}
    about["log"]["estimated_noise"] = noise = {key: value for key, value in noise.items() if key not in given}
    if noise:
        return ASSUMED_NOISE | white | noise
    if scenario.receiver.preset != "ideal":
        return {}
    if "position_sigma_m" in wanted and not fixes[0].position_sigma_m:
        about["warnings"].append(
            "the log is too short to show its noise, so 10 m and 0.5 m/s are assumed: "
            "set receiver.position_sigma_m and receiver.velocity_sigma_mps"
        )
    return ASSUMED_NOISE


def _of_ranges(scenario: Scenario, epochs: Packed[Ranges]) -> dict[str, Any]:
    sample = list(epochs[:: max(len(epochs) // 500, 1)])
    ranges = [one for epoch in sample for one in epoch.ranges]
    dual = any(one.range_l2_m for one in ranges)
    with_phase = sum(None not in (one.phase_m, one.phase_l2_m if one.range_l2_m else 0) for one in ranges)
    if scenario.filter.carrier_phase and with_phase < len(ranges) / 10:
        only_l1 = dual and any(one.phase_m for one in ranges)
        remedy = (
            " on L2: add --set filter.ionosphere_free=false" if only_l1 else ": remove filter.carrier_phase"
        )
        raise InputError(f"the log has little or no carrier phase{remedy}")
    error_m = math.hypot(PRECISE_ERROR_M, 0 if dual else GROUP_DELAY_M)
    return (
        RANGE_ERRORS
        | WEIGHTED_ERRORS
        | IONOSPHERE
        | {
            "dual_frequency": dual,
            "ephemeris_error_m": BROADCAST_ERROR_M if any(one.ephemeris_issue for one in ranges) else error_m,
        }
    )


def _describe_receiver(scenario: Scenario, measurements: Packed[Any], about: dict[str, Any]) -> Scenario:
    """Fill in the `[receiver]` table with what the log itself tells, where the user has not."""
    given = _given_keys(scenario.receiver) - {"output"}
    steps_ns = np.diff(measurements.times_ns)
    step_s = float(np.median(steps_ns[steps_ns > 0])) / SECOND if steps_ns.any() else 1.0
    found: dict[str, Any] = {"rate_hz": min(max(float(f"{1 / step_s:.3g}"), 1e-5), 100)}
    if isinstance(measurements[0], Ranges):
        found |= {"output": "pseudoranges", **_of_ranges(scenario, measurements)}
        if found["dual_frequency"] and "dual_frequency" in given and not scenario.receiver.dual_frequency:
            about["warnings"].append(
                "receiver.dual_frequency = false does not leave out the log's L2: for L1 alone, set "
                "filter.ionosphere_free = false instead"
            )
    elif scenario.filter.carrier_phase:
        raise InputError(
            "the log holds fixes, which have no phase: remove filter.carrier_phase, or give RINEX"
        )
    else:
        found |= {"output": "fixes", **_noise_of(scenario, measurements, given, about)}
    changes = {f"receiver.{key}": value for key, value in found.items() if key not in given}
    tag_sigma_s = changes.pop("receiver.time_tag_sigma", None)
    of_filter = {"time_tag_sigma": tag_sigma_s, "rate_hz": SPARSE_RATE_HZ * (step_s > SPARSE_S)}
    unset = of_filter.keys() - scenario.filter.model_fields_set
    return changed(scenario, changes | {f"filter.{key}": of_filter[key] for key in unset if of_filter[key]})


def _without_strays(measurements: Packed[Any], skipped: dict[str, int]) -> Packed[Any]:
    """The longest stretch with no month-long gap, if that is nearly all of the log."""
    times_ns = measurements.times_ns
    edges = [0, *(np.flatnonzero(np.diff(times_ns) > STRAY_NS) + 1).tolist(), len(times_ns)]
    at = int(np.argmax(np.diff(edges)))
    kept = measurements[edges[at] : edges[at + 1]]
    if len(measurements) > len(kept) >= 0.9 * len(measurements):
        skipped["stray_time"] = len(measurements) - len(kept)
        return kept
    return measurements


def plan_log(scenario: Scenario) -> tuple[Flightplan, dict[str, Any]]:
    """The plan that filters a scenario's `[log]`, and what the summary should add about it.

    The plan gives the log up to its first flight, so that the summary has that memory. Another flight reads
    the file again.
    """
    plan, about = _plan_log(scenario)
    unused = [plan.source]

    def source(publish: Callable[[Message], Item], restart_ns: int | None) -> Source:
        return (unused.pop() if unused else _plan_log(scenario)[0].source)(publish, restart_ns)

    return replace(plan, source=source), about


def _plan_log(scenario: Scenario) -> tuple[Flightplan, dict[str, Any]]:
    settings = scenario.log
    assert settings is not None
    warnings: list[str] = []
    references = read_references(scenario, warnings)
    truth = references.truth
    form, measurements, skipped = pack_log(
        settings.file,
        settings.ephemeris,
        scenario.table,
        scenario.orbit.start,
        references.era_ns,
        not scenario.filter.ionosphere_free,
    )
    measurements = _without_strays(measurements, skipped)
    fixes = measurements if isinstance(measurements[0], Fix) else ()
    about: dict[str, Any] = {
        "log": {"format": form, "measurements": len(measurements), "skipped": skipped},
        "warnings": warnings,
    }
    if fixes and all(math.hypot(*fix.position_m) < LOWEST_RADIUS_M for fix in fixes):
        raise InputError(
            f"{settings.file}: the fixes are not in orbit, "
            f"but {math.hypot(*fixes[0].position_m) / 1e3:,.0f} km from the "
            "Earth's centre. navsim filters orbits, so a receiver on the ground needs a GPS signal simulator"
        )
    if truth and not truth.covers(measurements.times_ns).any():
        raise InputError(
            f"{settings.truth} runs from {gpstime.iso(truth.start_ns)} to {gpstime.iso(truth.end_ns)} GPS, "
            f"but the log starts at {gpstime.iso(measurements[0].time_ns)}: give a truth for the log's dates"
        )
    agrees = bool(fixes and references.sets) and check_times(fixes, references.sets, about)
    warn_past_tables(measurements[-1].time_ns)
    announce_compiling()
    plan = plan_playback(_describe_receiver(scenario, measurements, about), measurements, truth)
    is_masked = scenario.schedule != ScheduleSettings() or scenario.receiver.outages
    logs = masked(plan, measurements) if is_masked else [measurements]
    if agrees and plan.scenario.receiver.rate_hz < 1 / SPARSE_S and not scenario.own_filter:
        first_ns = int(measurements.since(plan.cycles[0] - plan.cycles.step + 1).times_ns[0])
        logs.insert(0, Packed.of([upload_of(references.sets, first_ns, str(settings.tle or settings.truth))]))
        about["log"]["started_from_tle"] = True
    plan = replace(plan, source=partial(_playback, plan.scenario, logs))
    if not about["warnings"]:
        del about["warnings"]
    return plan, about
