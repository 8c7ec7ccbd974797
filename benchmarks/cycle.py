"""A whole navigator cycle with a fix, beside the extended Kalman filters of Orekit and brahe.

All filter the same fixes with six states, the same gravity, the same noise and RK4 at 1 s. The peers
work in the inertial frame of date, where they are fastest, and are not charged for turning fixes into it
or solutions out of it. Ours takes and gives Earth-fixed values, inside the time. They do more than we
do for the transition matrix, and each row says so. The default filter has no peer, so it stands beside
our six states.
"""

import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import count, islice
from types import ModuleType
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.peers import work
from benchmarks.rows import Row, best_of
from navsvc.dynamics import environment
from navsvc.dynamics.arrays import Floats, Times
from navsvc.dynamics.frames import itrf_to_gcrf
from navsvc.navigator import Navigator
from navsvc.settings import DataSheet, FilterSettings, FlightConfig
from protocols.gpstime import HOUR, SECOND
from protocols.messages import Fix
from sim.scenario.orbit import TruthSettings
from sim.truth.propagator import propagate

CASES = (("40x40 gravity", 40, 1e-9, 10), ("J2", 2, 1e-5, 8))
"""Name, degree, acceleration noise in m2/s3, and how many times faster we should be."""
DEFAULT_FASTER = 50
SETTLING, SCORED = 300, 3000
"""Accuracy is scored between these cycles, which also warm the JVM up."""
EQUAL_ACCURACY = 0.05
"""The target is judged only if every error is within this share of ours."""
ROUNDS, TIMED = 60, 50
OUR_GRADIENT = "our transition matrix has a closed-form gradient of the point mass and J2"
DEFAULT = FlightConfig(
    spacecraft=work.CRAFT,
    data_sheet=DataSheet(position_sigma_m=work.POSITION_SIGMA_M, velocity_sigma_mps=work.VELOCITY_SIGMA_MPS),
)


def _six_states(job: work.Filtering) -> FlightConfig:
    settings = FilterSettings(
        preset="j2",
        gravity_degree=job.degree,
        gravity_file=work.egm96(),
        acceleration_noise_m2ps3=job.noise_m2ps3,
        position_sigma_m=work.POSITION_SIGMA_M,
        velocity_sigma_mps=work.VELOCITY_SIGMA_MPS,
    )
    return FlightConfig(filter=settings)


def _navigator(config: FlightConfig, job: work.Filtering, message: bool = False) -> work.Cycle:
    navigator = Navigator(config)
    times_ns = job.times_ns.tolist()
    fixes = [
        Fix(time_ns=at, position_m=fix[:3], velocity_mps=fix[3:])
        for at, fix in zip(times_ns, job.fixes.tolist(), strict=True)
    ]
    read = navigator.solution if message else navigator.row.copy

    def cycle(index: int) -> Any:
        navigator.submit(fixes[index])
        navigator.step(times_ns[index])
        return read()

    cycle(0)
    return cycle


def _of_date(times_ns: Times, states_itrf: Floats) -> Floats:
    """States in the celestial intermediate frame, held still at the start."""
    row = environment.rows(times_ns[:1] // HOUR)[0]
    turn = row[environment.PRECESSION : environment.POLAR].reshape(3, 3)
    return (itrf_to_gcrf(times_ns, states_itrf).reshape(-1, 3) @ turn.T).reshape(-1, 6)


def _error_m(cycle: work.Cycle, truth: Floats, state: Callable[[Any], Any]) -> float:
    """The RMS position error of a new filter, once it has settled."""
    positions = np.array([np.array(state(cycle(index)))[:3] for index in range(1, SCORED)])
    errors = (positions - truth[1:SCORED, :3])[SETTLING:]
    return float(np.sqrt((errors**2).sum(axis=1).mean()))


def _timer(cycle: work.Cycle) -> Callable[[], float]:
    """Gives the median microseconds of the next cycles: a mean would charge slower filters for more of the
    machine's interruptions.
    """
    indices = count(SCORED)

    def timer() -> float:
        spans_ns = []
        for index in islice(indices, TIMED):
            began_ns = time.perf_counter_ns()
            cycle(index)
            spans_ns.append(time.perf_counter_ns() - began_ns)
        return statistics.median(spans_ns) / 1e3

    return timer


def _rows(
    gravity: str, job: work.Filtering, truth: Floats, target: float, loaded: dict[str, ModuleType]
) -> Iterator[Row]:
    title, six_states = f"A six-state cycle with a fix, {gravity}", _six_states(job)
    ours = _navigator(six_states, job)
    with_message, default = (_navigator(config, job, message=True) for config in (six_states, DEFAULT))
    at_degree = _navigator(DEFAULT.replace(filter={"gravity_degree": job.degree}), job, message=True)
    our_error_m = _error_m(ours, truth, lambda row: row)
    *_, default_error_m = (
        _error_m(cycle, truth, lambda solution: solution.position_m)
        for cycle in (with_message, at_degree, default)
    )
    their_job, their_truth = (
        replace(job, fixes=_of_date(job.times_ns, job.fixes)),
        _of_date(job.times_ns, truth),
    )
    theirs = {name: peer.start_filter(their_job) for name, peer in loaded.items()}
    errors_m = {name: _error_m(cycle, their_truth, lambda pair: pair[0]) for name, cycle in theirs.items()}
    cycles = ours, with_message, default, at_degree, *theirs.values()
    our_us, message_us, default_us, at_degree_us, *their_us = best_of(ROUNDS, *map(_timer, cycles))
    if job.degree > 2:  # once, beside the case that is nearest to it
        yield Row(
            "A cycle of the default filter with a fix and its Solution message",
            default_us,
            f"our six states, {gravity}, no message",
            our_us,
            "us",
            note=f"RMS position error: {default_error_m:.3f} m",
        )
    scores = ", ".join(
        f"{name} {error_m:.3f} m" for name, error_m in {"ours": our_error_m, **errors_m}.items()
    )
    equal = all(abs(error_m / our_error_m - 1) <= EQUAL_ACCURACY for error_m in errors_m.values())
    note = f"RMS position error: {scores}" + ("" if equal else "; NO VERDICT: these differ")
    if not theirs:
        yield Row(title, our_us, "no peer", 0, "us", note=note)
        return
    fastest, *others = sorted(zip(their_us, theirs, strict=True))
    more = {
        name: f"the peer does more: {peer.MORE_IN_A_CYCLE}; {OUR_GRADIENT}" for name, peer in loaded.items()
    }
    note = f"{note}; {more[fastest[1]]}"
    yield Row(title, our_us, fastest[1], fastest[0], "us", faster=target if equal else None, note=note)
    if job.degree > 2 and "Orekit" in theirs:
        yield Row(
            f"A cycle of the default filter with a fix and its Solution message, {gravity}",
            at_degree_us,
            "Orekit, with six states",
            their_us[list(theirs).index("Orekit")],
            "us",
            faster=DEFAULT_FASTER,
        )
    for label, us, (peer_us, name) in (
        *(("the other peer", our_us, other) for other in others),
        ("building the Solution message too", message_us, fastest),
    ):
        yield Row(f"{title}, {label}", us, name, peer_us, "us", note=more[name])


def measure() -> Iterable[Row]:
    loaded, absent = peers.load("Orekit", "brahe")
    times_ns = work.START_NS + np.arange(SCORED + ROUNDS * TIMED) * SECOND
    forces = TruthSettings(gravity_degree=70, gravity_file=work.egm96())
    truth = propagate(work.STATE_GCRF, work.START_NS, int(times_ns[-1]), forces, work.CRAFT).states(times_ns)
    fixes = truth + np.random.default_rng(1).normal(size=truth.shape) * work.FIX_SIGMAS
    for name, degree, noise_m2ps3, target in CASES:
        job = work.Filtering(degree, noise_m2ps3, times_ns, fixes)
        for row in _rows(name, job, truth, target, loaded):
            yield replace(row, note="; ".join([row.note, *absent]))
