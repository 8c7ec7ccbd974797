"""Instructions in a cycle of the flight library with a fix, on emulated processors. They are exact counts."""

from collections.abc import Iterable

import numpy as np

from benchmarks.rows import Row
from navsvc.target.emulator import check_tools
from navsvc.target.timer import TargetTimer
from protocols.errors import InputError
from protocols.messages import Fix
from sim.receiver.bench import prepare
from sim.scenario.file import load_scenario

MOST = {"cortex-m7": 300_000, "cortex-m4": 2_500_000}
"""At 70x70."""
FIELDS = {"70x70": 70, "20x20": 20, "J2": 2}
CYCLES = slice(100, 110)


def _instructions(target: str, degree: int) -> float:
    settings = {"service.target": target, "service.clock_mhz": 400, "filter.gravity_degree": degree}
    settings |= {"duration": "10min"} | ({"filter.gravity_order": 0} if degree == 2 else {})
    bench = prepare(load_scenario("cubesat", settings))
    timer, counts = TargetTimer(bench.scenario.flight_config(), bench.start_ns), []
    for time_ns in bench.cycles[CYCLES]:
        state = bench.truth.states(np.array([time_ns]))[0].tolist()
        timer.give(Fix(time_ns=time_ns, position_m=state[:3], velocity_mps=state[3:]), time_ns)
        counts.append(timer.mix(time_ns, degree).sum())
    return float(np.median(counts))


def measure() -> Iterable[Row]:
    try:
        check_tools()
    except InputError as error:
        yield Row("A cycle on a flight processor", 0, "", 0, "", note=f"not measured: {error}")
        return
    for target, most in MOST.items():
        for name, degree in FIELDS.items():
            work, count = f"A cubesat cycle with a fix, {name}, {target}", _instructions(target, degree) / 1e3
            if degree == 70:
                yield Row(work, count, "the aim", most / 1e3, "thousand instructions", within=1)
            else:
                yield Row(work, count, "", 0, "thousand instructions")
