"""Our covariance propagation against the forms that the published studies use."""

import math

import numpy as np
import pytest
import textbook
from helpers import bench
from scipy.integrate import solve_ivp
from textbook import J2, J3, STATE, at, difference, jacobian, rate

from navsvc.navigator import Navigator
from protocols.messages import Command, Fix

FIRST = np.diag([100.0, 400.0, 25.0, 1e-4, 4e-4, 1e-2])


def coasted(navigator, seconds, step_s=1, first=FIRST):
    navigator.begin(at(0), STATE, first)
    for second in range(step_s, seconds + 1, step_s):
        navigator.step(at(second))
    return navigator.estimate()


def test_a_taylor_series_of_the_transition_with_noise_per_step_gives_our_covariance():
    states, p = textbook.flow(STATE, np.arange(601.0))[0], FIRST
    for state in states[1:]:  # Pandit takes the Jacobian at the end of the step
        a = jacobian(state)
        f = sum(np.linalg.matrix_power(a, n) / math.factorial(n) for n in range(5))
        p = f @ p @ f.T + np.diag([0, 0, 0, 1e-6, 1e-6, 1e-6])
    state, ours = coasted(textbook.navigator(step_velocity_variance_m2ps2=1e-6), 600)
    assert state == pytest.approx(states[-1], abs=1e-3)
    assert difference(ours, p) < 2e-3


@pytest.mark.parametrize(
    ("model", "settings", "tolerance"),
    [
        pytest.param({}, {}, 1e-5, id="inertial J2, as Wesam et al."),
        pytest.param(
            {"zonals": (J2, J3), "spin": 7.292115e-5},
            {"frame": "earth_fixed", "gravity_degree": 3, "gravity_order": 0},
            1e-3,
            id="Earth-fixed J2 and J3, as Wiktor",
        ),
    ],
)
def test_the_riccati_equation_gives_our_covariance_over_an_orbit(model, settings, tolerance):
    def riccati(_, y):
        a, p = jacobian(y[:6], **model), y[6:].reshape(6, 6)
        change = a @ p + p @ a.T + np.diag([0, 0, 0, 1e-5, 1e-5, 1e-5])
        return np.concatenate([rate(y[:6], **model), change.ravel()])

    y = solve_ivp(riccati, (0, 5700), [*STATE, *FIRST.ravel()], "DOP853", rtol=1e-11, atol=1e-9).y[:, -1]
    navigator = textbook.navigator(model.get("spin", 0), acceleration_noise_m2ps3=1e-5, **settings)
    state, ours = coasted(navigator, 5700)
    assert state == pytest.approx(y[:6], abs=0.01)
    assert difference(ours, y[6:].reshape(6, 6)) < tolerance


@pytest.mark.parametrize(
    ("key", "block"),
    [
        ("acceleration_noise_m2ps3", [[1000 / 3, 50], [50, 10]]),
        ("held_acceleration_variance_m2ps4", [[2500, 500], [500, 100]]),
        ("step_position_variance_m2", [[1, 0], [0, 0]]),
        ("step_velocity_variance_m2ps2", [[0, 0], [0, 1]]),
    ],
)
def test_each_form_of_process_noise_adds_its_matrix_in_a_cycle(key, block):
    navigator = textbook.navigator(rate_hz=0.1, process_noise_scale=3, **{key: 2.0})
    added = coasted(navigator, 10, 10, 1e-20 * np.eye(6))[1]
    assert added == pytest.approx(6 * np.kron(block, np.eye(3)), abs=1e-9)


def test_the_sensitivity_to_drag_is_the_change_in_the_orbit_when_drag_changes():
    def coast(area_to_mass, drag_sigma):
        config = textbook.navigator(drag=True, drag_sigma=drag_sigma, rate_hz=0.1).config
        craft = config.spacecraft.model_copy(update={"area_to_mass_m2pkg": area_to_mass})
        return coasted(Navigator(config.model_copy(update={"spacecraft": craft})), 5700, 10)

    change = (coast(0.00101, 0)[0] - coast(0.00099, 0)[0]) / 0.02
    assert np.linalg.norm(change[:3]) > 1
    assert coast(0.001, 1)[1][:6, 6] == pytest.approx(change, rel=0.01)


def test_an_announced_burn_moves_the_orbit_and_adds_its_doubt():
    plain, burning = textbook.navigator(), textbook.navigator()
    burn = Command(time_ns=at(2.5), action="announce_burn", delta_v_mps=(0, 0, 2), duration_s=4)
    burning.begin(at(0), STATE, FIRST)
    assert burning.command(burn, at(0)).accepted
    burning.step(at(10))
    (x0, p0), (x1, p1) = coasted(plain, 10, 10), burning.estimate()
    normal = np.cross(STATE[:3], STATE[3:])
    assert x1[3:] - x0[3:] == pytest.approx(2 * normal / np.linalg.norm(normal), abs=1e-3)
    assert (p1 - p0).diagonal()[3:] == pytest.approx([(0.05 * 2) ** 2] * 3, rel=1e-2)


@pytest.mark.parametrize("true_scale", [0.5, 2.0])
def test_the_filter_finds_the_true_drag(true_scale):
    settings = {"duration": "5h", "orbit__altitude_km": 380, "truth__drag_scale": true_scale}
    settings |= {"truth__gravity_degree": 20, "filter__preset": "precise", "filter__gravity_degree": 20}
    settings |= {"filter__empirical_drag_share": 0}  # the filter is told that the air is steady, as it is
    made = bench("wesam-6", **settings, filter__omitted_gravity_noise=False, filter__drag_variation=0)
    navigator, times_ns = Navigator(made.scenario.flight_config()), made.cycles[::10]
    noise = np.random.default_rng(1).normal(size=(len(times_ns), 6)) * np.repeat([10, 0.01], 3)
    for time_ns, state in zip(times_ns, made.truth.states(times_ns) + noise, strict=True):
        navigator.submit(Fix(time_ns=time_ns, position_m=state[:3], velocity_mps=state[3:]))
        navigator.step(time_ns)
    (x, p), drag = navigator.estimate(), navigator.model.states.index("drag_scale_error")
    assert abs(1 + x[drag] - true_scale) < 3 * math.sqrt(p[drag, drag]) < 0.3
