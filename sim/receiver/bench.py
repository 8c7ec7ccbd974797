"""A scenario made ready to fly: its truth, its span and its receiver windows."""

from dataclasses import dataclass

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import SECOND
from sim.ephemeris import Ephemeris
from sim.scenario import Scenario
from sim.scenario.experiments import passes

MAX_CYCLES = 50_000_000

Truth = tuple[Ephemeris, int, int]
"""An orbit, and the start and end of a run on it."""


def cycle_times(scenario: Scenario, start_ns: int, end_ns: int) -> range:
    """Whole periods of GPS time, from the start up to but not including the end."""
    period_ns = scenario.filter.period_ns
    cycles = range(start_ns + -start_ns % period_ns, end_ns, period_ns)
    if not 0 < len(cycles) <= MAX_CYCLES:
        raise InputError(
            f"the run has {len(cycles):,} cycles, and must have from 1 to {MAX_CYCLES:,}: "
            "change duration or filter.rate_hz"
        )
    return cycles


def with_span(scenario: Scenario, start_ns: int, end_ns: int) -> Scenario:
    """The scenario with its start and duration spelt out."""
    return scenario.replace(orbit={"start": start_ns}, duration=(end_ns - start_ns) / SECOND)


@dataclass(frozen=True)
class Bench:
    scenario: Scenario
    """Resolved: its start and duration are set."""
    truth: Ephemeris
    start_ns: int
    end_ns: int
    cycles: range
    windows: list[tuple[int, int]]


def has_weather(scenario: Scenario) -> bool:
    """Whether `truth.weather` shapes the orbit, which then varies with the seed."""
    from sim.formats.orbits import holds_elements

    truth, file = scenario.truth, scenario.orbit.file
    if (
        truth.weather == "constant"
        or scenario.orbit.simulator
        or truth.density_file
        or not truth.drag
        or scenario.log
        or scenario.hardware
    ):
        return False
    return not file or holds_elements(file)


def truth_key(scenario: Scenario) -> str:
    """Equal for scenarios that have the same truth."""
    keys = {"orbit", "duration", "spacecraft", "truth", "burns", "table"}
    keys |= {"filter", "receiver"} if scenario.orbit.simulator else set()
    return scenario.model_dump_json(include=keys | {"seed"} if has_weather(scenario) else keys)


def prepare(scenario: Scenario, truth: Truth | None = None) -> Bench:
    """Read or fly the orbit and work out the schedule. All that can be wrong with a scenario shows here.

    `truth` saves that work when it is at hand from a scenario with the same `truth_key`.
    """
    from navsvc.dynamics.forces import gravity_field
    from sim.receiver.receiver import Receiver
    from sim.receiver.schedule import windows_of
    from sim.truth.orbit import true_orbit

    if (
        scenario.duration
        and scenario.duration * max(scenario.filter.rate_hz, scenario.receiver.rate_hz) > MAX_CYCLES
    ):
        raise InputError(f"the run has over {MAX_CYCLES:,} cycles or fixes: lower duration or rate_hz")
    gravity_field(scenario.filter)
    if scenario.own_filter:
        scenario.own_filter.check()
    if scenario.service.target:
        from navsvc.target.emulator import check_tools

        check_tools()
    orbit, start_ns, end_ns = truth or true_orbit(scenario)
    if any(command.tle for command in scenario.commands):
        from sim.formats.elements import upload_of
        from sim.formats.orbits import read_history

        for file, at_s in ((one.tle, one.at) for one in scenario.commands if one.tle):
            upload_of(read_history(file, scenario.orbit.satellite), start_ns + gpstime.ns(at_s), str(file))
    if scenario.receiver.almanac:
        Receiver(scenario.receiver, orbit, start_ns, 0)
    for one in passes(scenario.schedule, start_ns, end_ns):
        if one.begin_ns < start_ns:
            began = gpstime.iso(start_ns, "UTC")
            raise InputError(
                f"schedule.experiments[{one.entry}] is before the run's start, {began} UTC: move one"
            )
    spans = windows_of(scenario, orbit, start_ns, end_ns)
    cycles = cycle_times(scenario, start_ns, end_ns)
    return Bench(with_span(scenario, start_ns, end_ns), orbit, start_ns, end_ns, cycles, spans)
