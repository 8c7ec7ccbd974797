"""A day as a sweep flies it, beside the kernel alone; and a sweep on two cores beside one."""

import time
from collections.abc import Iterator
from functools import partial

from benchmarks.rows import Row, best_of, navsim
from navsvc.estimation.cycle import cycle
from navsvc.navigator import Navigator
from protocols.messages import Fix
from sim.analysis.summary import summarise
from sim.harness.in_process import Flightplan, simulate
from sim.receiver.bench import Bench, prepare
from sim.receiver.emulator import Emulator
from sim.scenario.file import load_scenario

RUNS = 24


def _whole_s(bench: Bench) -> float:
    began_s = time.perf_counter()
    summarise(simulate(Flightplan.of(bench)))
    return time.perf_counter() - began_s


def _kernel_s(bench: Bench, fixes: list[list[Fix]]) -> float:
    """The same day's calls of the kernel, with the clock stopped between them."""
    navigator, clock, total_s = Navigator(bench.scenario.flight_config()), time.perf_counter, 0.0
    for hour_ns in bench.cycles[::3600]:
        navigator.prepare(hour_ns)
    memory = navigator.memory
    for time_ns, arrived in zip(bench.cycles, fixes, strict=True):
        for at, fix in enumerate(arrived):
            navigator._intake.fix(at, fix)
        began_s = clock()
        cycle(memory, time_ns, len(arrived))
        total_s += clock() - began_s
    return total_s


def measure() -> Iterator[Row]:
    for name, about in (("wesam-5", "a tenth of the time"), ("wesam-6", "always")):
        bench = prepare(load_scenario(name, {"filter.preset": "precise"}))
        emulator = Emulator(bench, lambda message: message)
        fixes = [emulator.advance(time_ns) for time_ns in bench.cycles]
        ours_s, kernel_s = best_of(3, partial(_whole_s, bench), partial(_kernel_s, bench, fixes))
        yield Row(
            f"A 1 Hz day in a sweep, GPS on {about}",
            ours_s,
            "86,400 calls of the kernel",
            kernel_s,
            "s",
            within=2,
        )
    one_s, two_s = (
        navsim(
            "sweep",
            "wesam-2",
            "--set",
            "filter.preset=precise",
            "--runs",
            RUNS,
            "--tune",
            0,
            "--workers",
            count,
        )[0]
        for count in (1, 2)
    )
    yield Row(f"A sweep of {RUNS} days on two cores", two_s, "one core", one_s, "s", faster=1.8)
