"""The true orbit by numerical integration: Butcher's sixth-order Runge-Kutta method, in GCRF."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from navsvc.dynamics import environment
from navsvc.dynamics.arrays import Floats, Times
from navsvc.dynamics.earth import earth_at, to_fixed
from navsvc.dynamics.forces import FORCES, acceleration, gravity_field, load_forces
from navsvc.dynamics.frames import gcrf_to_itrf
from navsvc.dynamics.vectors import load, norm, plus, store
from navsvc.jit import Record, allocate, kernel
from navsvc.settings import SpacecraftSettings
from protocols.errors import InputError
from protocols.gpstime import SECOND, iso
from sim.ephemeris import Ephemeris, Segment
from sim.scenario.orbit import Burn, TruthSettings
from sim.truth.weather import Air, Arguments, over_model

STEP_NS = 27 * SECOND
REENTRY_RADIUS_M = 6.478e6
ESCAPE_RADIUS_M = 1e8
# A row for each stage, then the weights.
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 3, 0, 0, 0, 0, 0, 0],
        [0, 2 / 3, 0, 0, 0, 0, 0],
        [1 / 12, 1 / 3, -1 / 12, 0, 0, 0, 0],
        [-1 / 16, 9 / 8, -3 / 16, -3 / 8, 0, 0, 0],
        [0, 9 / 8, -3 / 8, -3 / 4, 1 / 2, 0, 0],
        [9 / 44, -9 / 11, 63 / 44, 18 / 11, 0, -16 / 11, 0],
        [11 / 120, 0, 27 / 40, 27 / 40, -4 / 15, -4 / 15, 11 / 120],
    ]
)


@kernel
def _integrate(
    memory: Record,
    table: Floats,
    air: Arguments,
    times_ns: Times,
    states: Floats,
    push: Floats,
    rates: Floats,
) -> int:
    """Fill `states` from its first row. Returns how many rows are in orbit."""
    for k in range(1, len(times_ns)):
        span_ns = times_ns[k] - times_ns[k - 1]
        for stage in range(8):
            r, v, share = load(states[k - 1], 0), load(states[k - 1], 3), 0.0
            for j in range(stage):
                share += _TABLEAU[stage, j]
                r = plus(r, _TABLEAU[stage, j] * span_ns * 1e-9, load(rates[j], 0))
                v = plus(v, _TABLEAU[stage, j] * span_ns * 1e-9, load(rates[j], 3))
            if stage < 7:
                time_ns = times_ns[k - 1] + int(share * span_ns + 0.5)
                earth = earth_at(table, time_ns)
                scale = over_model(air, memory[0].atmosphere, earth, time_ns, to_fixed(earth, r, v)[0])
                store(rates[stage], 0, v)
                store(rates[stage], 3, acceleration(memory[0], earth, r, v, scale, load(push, 0))[0])
        if not REENTRY_RADIUS_M < norm(r) < ESCAPE_RADIUS_M:
            return k
        store(states[k], 0, r)
        store(states[k], 3, v)
    return len(times_ns)


def propagate(
    state_gcrf: Floats,
    start_ns: int,
    end_ns: int,
    settings: TruthSettings,
    craft: SpacecraftSettings,
    burns: Sequence[Burn] = (),
    air: Air | None = None,
) -> Ephemeris:
    """Fly a state. Without `air`, the weather is constant.

    A new segment begins at each edge of a burn or a change of area, so nothing is smoothed across it.
    """
    memory = allocate(FORCES)
    load_forces(memory[0], settings, craft, gravity_field(settings), inertial=True)
    drag, radiation = (
        memory["cd_area_per_mass"] * settings.drag_scale,
        memory["cr_area_per_mass"] * settings.radiation_scale,
    )
    table = environment.table(start_ns, end_ns)
    spans = [(*burn.span_ns(start_ns), burn) for burn in burns]
    areas = [(*change.span_ns(start_ns), change.scale) for change in settings.area_changes]
    edges = sorted(
        {start_ns, end_ns, *(edge for span in (*spans, *areas) for edge in span[:2] if edge < end_ns)}
    )
    segments, state, weather = [], state_gcrf, (air or Air.constant()).arguments
    for first_ns, last_ns in pairwise(edges):
        area = math.prod(scale for begin_ns, stop_ns, scale in areas if begin_ns <= first_ns < stop_ns)
        memory["cd_area_per_mass"], memory["cr_area_per_mass"] = area * drag, area * radiation
        push = np.zeros(3)
        for begin_ns, stop_ns, burn in spans:
            push += np.array(burn.delta_v_mps) / burn.duration * (begin_ns <= first_ns < stop_ns)
        steps = -((first_ns - last_ns) // STEP_NS)
        times_ns = first_ns + np.arange(steps + 1) * ((last_ns - first_ns) // steps)
        times_ns[-1] = last_ns
        states = np.empty((steps + 1, 6))
        states[0] = state
        flown = _integrate(memory, table, weather, times_ns, states, push, np.empty((7, 6)))
        if flown <= steps:
            raise InputError(
                f"the satellite re-enters or escapes at {iso(int(times_ns[flown]), digits=0)} GPS: "
                "check [orbit], [spacecraft] and [[burns]], or shorten the duration"
            )
        segments.append(Segment(times_ns, gcrf_to_itrf(times_ns, states)))
        state = states[-1]
    return Ephemeris(segments, name="the propagated orbit")
