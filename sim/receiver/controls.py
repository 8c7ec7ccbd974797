"""What an operator's control means for a run, or why it cannot be carried out."""

from protocols.errors import InputError
from protocols.gpstime import SECOND, ns
from protocols.messages import MIN_SPEED, Control
from protocols.settings import format_duration, parse_duration
from sim.receiver.bench import Bench
from sim.receiver.run_clock import RunClock
from sim.scenario import Scenario
from sim.scenario.injection import checked, injected

NEEDS_LAUNCHER = "only `navsim run` can stall or kill processes"


def set_clock(control: Control, clock: RunClock, scenario: Scenario, time_ns: int) -> None:
    """Pause, resume, step or change speed, at the simulated time that has been reached."""
    if control.action in ("pause", "resume"):
        clock.change(time_ns, clock.speed, control.action == "pause")
    elif clock.steps_left:
        raise InputError("a step is under way: wait for it, or end it with pause")
    elif control.action == "step":
        clock.change(time_ns, clock.speed, True, control.cycles, control.id)
    elif scenario.serial and not control.speed:
        raise InputError("a serial port keeps real time, so lockstep cannot drive it: give a number")
    elif 0 < control.speed < MIN_SPEED:
        raise InputError(f"the least speed is {MIN_SPEED:g}: give more, or pause")
    else:
        clock.change(time_ns, control.speed, clock.paused)


def inject(control: Control, bench: Bench, cycle_ns: int, is_launched: bool) -> Scenario:
    """Spell out when the control's fault begins, by default at the next cycle, and add it to the scenario."""
    next_s, last_s = (
        format_duration((one - bench.start_ns) / SECOND) for one in (cycle_ns, bench.cycles[-1])
    )
    control.fault = checked({"at": next_s} | control.fault)
    if not cycle_ns <= bench.start_ns + ns(parse_duration(control.fault["at"])) <= bench.cycles[-1]:
        raise InputError(
            f"at = {control.fault['at']} is not among the cycles left, from {next_s} to {last_s}: "
            "count it from the run's start, or leave it out"
        )
    if "process" in control.fault and not is_launched:
        raise InputError(NEEDS_LAUNCHER)
    return injected(bench.scenario, control.fault)
