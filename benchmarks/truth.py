"""A day of truth with 70x70 gravity, Sun, Moon, drag and radiation pressure, beside three propagators.

Each flies the orbit of tests/reference with dense output, and gives Earth-fixed positions at the
reference's times. A peer takes the longest of its steps that stays within a metre; ours has only one.
"""

import time
from collections.abc import Iterable
from functools import partial
from types import ModuleType

import numpy as np

from benchmarks import peers
from benchmarks.peers import work
from benchmarks.rows import Row, best_of
from navsvc.dynamics.arrays import Floats, Times
from sim.scenario.orbit import TruthSettings
from sim.truth.propagator import propagate
from tests import orekit as reference

TITLE = "A day of truth, 70x70 and all forces"
WITHIN_M = 1.0
ROUNDS = 6


def _ours(times_ns: Times) -> Floats:
    forces = TruthSettings(
        gravity_degree=70, gravity_file=work.egm96(), solid_tides=False, drag_scale=1, radiation_scale=1
    )
    ephemeris = propagate(work.STATE_GCRF, work.START_NS, int(times_ns[-1]), forces, work.CRAFT)
    return ephemeris.states(times_ns)[:, :3]


def _error_m(day: work.Day, times_ns: Times, positions: Floats) -> float:
    return float(np.linalg.norm(day(times_ns) - positions, axis=1).max())


def _loosest(peer: ModuleType, times_ns: Times, positions: Floats) -> tuple[work.Day, float, str]:
    """A peer at its first step that is accurate enough, or else its last; its error; and a note."""
    against = "the reference"
    if peer.CONVERGED_STEP_S:
        positions = peer.day(peer.CONVERGED_STEP_S)(times_ns)
        against = f"its own run at {peer.CONVERGED_STEP_S} s"
    for step_s in peer.STEPS_S:
        day = peer.day(step_s)
        if (error_m := _error_m(day, times_ns, positions)) <= WITHIN_M:
            break
    note = f"{peer.METHOD}, {step_s} s steps: {error_m:.2f} m from {against}"
    return day, error_m, f"{note}; the peer does more: {peer.MORE_IN_A_DAY}"


def _seconds(day: work.Day, times_ns: Times) -> float:
    """Processor time of this thread, which does all the work but the JVM's compiling and collecting."""
    began_s = time.thread_time()
    day(times_ns)
    return time.thread_time() - began_s


def measure() -> Iterable[Row]:
    loaded, absent = peers.load("satkit", "Orekit", "brahe")
    times_ns, states = reference.table("truth_full_itrf")
    our_error_m = _error_m(_ours, times_ns, states[:, :3])
    notes = [f"ours {our_error_m:.2f} m from the reference", *absent]
    theirs = {name: _loosest(peer, times_ns, states[:, :3]) for name, peer in loaded.items()}
    days = _ours, *(day for day, _, _ in theirs.values())
    our_s, *their_s = best_of(ROUNDS, *(partial(_seconds, day, times_ns) for day in days))
    if not theirs:
        yield Row(TITLE, our_s, "no peer", 0, "s", note="; ".join(notes))
    for seconds, name in sorted(zip(their_s, theirs, strict=True)):
        _, error_m, note = theirs[name]
        fair = max(error_m, our_error_m) <= WITHIN_M
        note = "; ".join([note, *notes, *([] if fair else [f"NO VERDICT: an error is over {WITHIN_M:g} m"])])
        yield Row(TITLE, our_s, name, seconds, "s", faster=1 if fair else None, note=note)
