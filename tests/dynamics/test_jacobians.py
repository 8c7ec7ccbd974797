import numpy as np
import pytest
from orekit import START_NS, STATE_GCRF

from navsvc.dynamics import environment
from navsvc.dynamics.forces import FORCES, gravity_field, load_forces
from navsvc.dynamics.frames import gcrf_to_itrf
from navsvc.dynamics.rk4 import COLUMNS, STEP, rk4
from navsvc.jit import allocate
from navsvc.settings import ForceSettings, SpacecraftSettings
from protocols.gpstime import HOUR, SECOND

SPAN_S = 60
NUDGES = np.array([10, 10, 10, 0.1, 0.1, 0.1, 1, 1e-3, 1e-3, 1e-3])


@pytest.mark.parametrize("inertial", [True, False])
@pytest.mark.parametrize(("degree", "tolerance"), [(2, 2e-6), (70, 3e-4)])
def test_transition_and_sensitivities_agree_with_finite_differences(inertial, degree, tolerance):
    settings = ForceSettings(
        gravity_degree=degree, sun_moon=degree > 2, solid_tides=degree > 2, radiation=False
    )
    forces, step = allocate(FORCES), allocate(STEP)
    load_forces(
        forces[0], settings, SpacecraftSettings(area_to_mass_m2pkg=0.01), gravity_field(settings), inertial
    )
    step["identity"] = np.eye(6, COLUMNS)
    table = environment.table(START_NS, START_NS + HOUR)
    state = np.array([3.1e6, -4.1e6, 4.6e6, -3500, 3700, 5620.0]) if degree == 2 else STATE_GCRF
    start = np.r_[state if inertial else gcrf_to_itrf(START_NS, state), 1, 0, 0, 0]

    def stepped(values):
        orbit = values[:6].copy()
        rk4(forces[0], table, step[0], orbit, START_NS, SPAN_S * SECOND, values[6], tuple(values[7:]))
        return orbit

    numeric = np.transpose([stepped(start + nudge) - stepped(start - nudge) for nudge in np.diag(NUDGES)]) / (
        2 * NUDGES
    )
    stepped(start)
    partials = step[0]["partials"]
    # The pull of the gradient is what could be wrong, so the error is measured against that and not against
    # 1.
    free = np.eye(6) + SPAN_S * np.eye(6, k=3)
    for rows in (slice(0, 3), slice(3, 6)):
        for columns in (slice(0, 3), slice(3, 6)):
            effect = np.abs(numeric[rows, columns] - free[rows, columns]).max()
            assert (
                np.abs(partials[rows, columns] - numeric[rows, columns]).max()
                < (tolerance + 1e-4 * (columns.start > 0)) * effect
            )
    assert partials[:, 7:10] == pytest.approx(numeric[:, 7:], abs=1e-5 * SPAN_S)
    assert partials[3:, 6] == pytest.approx(numeric[3:, 6], rel=1e-3)
