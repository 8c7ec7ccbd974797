"""Frames, forces and whole days against Orekit."""

import csv

import numpy as np
import orekit
import pytest
from orekit import GRAVITY_ONLY, START_NS, STATE_GCRF

from navsvc.dynamics import environment
from navsvc.dynamics.earth import earth_at
from navsvc.dynamics.forces import FORCES, acceleration, gravity_field, load_forces
from navsvc.dynamics.frames import gcrf_to_itrf, itrf_to_gcrf
from navsvc.dynamics.vectors import load, store
from navsvc.jit import allocate, inner
from navsvc.navigator import Navigator
from navsvc.settings import FilterSettings, FlightConfig, ForceSettings, SpacecraftSettings
from protocols import gpstime
from protocols.gpstime import DAY, SECOND
from protocols.messages import Command
from sim.scenario.orbit import Burn, OrbitSettings, TruthSettings
from sim.truth.orbit import elements_to_state
from sim.truth.propagator import propagate


def distances(a, b):
    return np.linalg.norm(a - b, axis=-1)


def test_frames_agree_to_a_centimetre_on_leap_seconds_too():
    rows = list(csv.reader((orekit.FOLDER / "frames_gcrf_itrf.csv").read_text().splitlines()))[1:]
    assert any(":60" in row[0] for row in rows)
    times_ns = [gpstime.parse(row[0], "UTC") for row in rows]
    gcrf, itrf = np.hsplit(np.array([row[8:] for row in rows], float), 2)
    for ours, theirs in ((gcrf_to_itrf(times_ns, gcrf), itrf), (itrf_to_gcrf(times_ns, itrf), gcrf)):
        assert distances(ours[:, :3], theirs[:, :3]).max() < 0.01
        assert distances(ours[:, 3:], theirs[:, 3:]).max() < 1e-5


def test_a_point_at_rest_on_the_equator_moves_with_the_earth():
    assert np.linalg.norm(itrf_to_gcrf(START_NS, [6878e3, 0, 0, 0, 0, 0])[3:]) == pytest.approx(
        501.55, abs=0.01
    )


def test_the_earth_turns_smoothly_through_a_leap_second():
    times_ns = gpstime.parse("2016-12-31T23:59:50", "UTC") + np.arange(40) * SECOND
    places = itrf_to_gcrf(times_ns, np.tile([6878e3, 0, 0, 0, 0, 0], (40, 1)))[:, :3]
    assert np.ptp(distances(places[1:], places[:-1])) < 1e-4


def test_dates_past_the_tables_run_with_a_warning(capsys):
    late_ns = gpstime.parse("2080-01-01")
    environment.warn_past_tables(late_ns)
    assert "astropy-iers-data" in "".join(capsys.readouterr())
    assert np.linalg.norm(gcrf_to_itrf(late_ns, STATE_GCRF)[:3]) == pytest.approx(
        np.linalg.norm(STATE_GCRF[:3])
    )


@inner
def _accelerations(forces, table, times_ns, states, out):
    for i in range(len(times_ns)):
        earth, r, v = earth_at(table, times_ns[i]), load(states[i], 0), load(states[i], 3)
        store(out[i], 0, acceleration(forces[0], earth, r, v, 1.0, (0.0, 0.0, 0.0))[0])


def accelerations(times_ns, states, **model):
    settings, forces, out = (
        ForceSettings(**GRAVITY_ONLY | model),
        allocate(FORCES),
        np.empty((len(states), 3)),
    )
    load_forces(forces[0], settings, SpacecraftSettings(), gravity_field(settings), inertial=True)
    _accelerations(forces, environment.table(START_NS, START_NS + DAY), times_ns, states.copy(), out)
    return out


@pytest.mark.parametrize(
    ("model", "columns", "tolerance_mps2"),
    [
        ({"gravity_degree": 70}, [6], 1e-11),  # of 1e-2
        ({"drag": True}, [9], 3e-12),  # of 3e-8, which changes that much over 7 m of height
        ({"sun_moon": True}, [12, 15], 2e-10),  # of 1e-6
        ({"radiation": True}, [18], 1e-10),  # of 2e-8, with four points in the penumbra
    ],
)
def test_each_force_agrees_pointwise(egm96, model, columns, tolerance_mps2):
    times_ns, rows = orekit.table("accelerations_gcrf")
    base = {"gravity_degree": 0, "gravity_file": egm96}
    ours = accelerations(times_ns, rows[:, :6], **base | model) - accelerations(times_ns, rows[:, :6], **base)
    assert distances(ours, sum(rows[:, at : at + 3] for at in columns)).max() < tolerance_mps2


def test_solid_tides_are_the_gradient_of_the_love_potential():
    times_ns, rows = orekit.table("accelerations_gcrf")
    states = rows[:, :6]
    ours = accelerations(times_ns, states, gravity_degree=0, solid_tides=True)
    ours -= accelerations(times_ns, states, gravity_degree=0)

    def potential(r):
        total = 0
        for mu, body in ((1.32712440041e20, rows[:, 23:26]), (4.9028e12, rows[:, 26:29])):
            near, far = np.linalg.norm(r, axis=1), np.linalg.norm(body, axis=1)
            total += (
                0.3
                * mu
                * 6378137.0**5
                / (far * near) ** 3
                * (1.5 * ((r * body).sum(1) / near / far) ** 2 - 0.5)
            )
        return total

    slope = np.transpose(
        [(potential(states[:, :3] + step) - potential(states[:, :3] - step)) / 2 for step in np.eye(3)]
    )
    assert distances(ours, slope).max() < 1e-10 < 1e-7 < np.abs(slope).max()


def test_gravity_is_finite_over_the_pole():
    states = np.array([[0, 0, 7e6, 7500, 0, 0], [1e-3, 0, 7e6, 7500, 0, 0]], float)
    times_ns = np.array([START_NS] * 2)
    at_pole, beside = accelerations(times_ns, itrf_to_gcrf(times_ns, states), gravity_degree=120)
    assert np.linalg.norm(at_pole - beside) < 1e-8


def truth(egm96, burns=(), **model):
    settings = TruthSettings(**GRAVITY_ONLY | model, gravity_file=egm96, drag_scale=1, radiation_scale=1)
    return propagate(STATE_GCRF, START_NS, START_NS + DAY, settings, SpacecraftSettings(), burns)


@pytest.mark.parametrize(
    ("arc", "model", "tolerance_m"),
    [
        ("pointmass", {"gravity_degree": 0}, 0.1),
        ("j2", {"gravity_degree": 2}, 0.1),
        ("20x20", {"gravity_degree": 20}, 0.1),
        ("70x70", {}, 0.1),
        ("70x70_sunmoon", {"sun_moon": True}, 0.1),
        ("70x70_drag", {"drag": True}, 0.1),
        ("70x70_srp", {"radiation": True}, 0.1),
    ],
)
def test_a_day_of_truth_agrees(egm96, arc, model, tolerance_m):
    times_ns, states = orekit.table(f"arc_{arc}_gcrf")
    ours = itrf_to_gcrf(times_ns, truth(egm96, **model).states(times_ns))
    assert distances(ours[:, :3], states[:, :3]).max() < tolerance_m


def test_a_day_with_all_forces_agrees_to_a_metre(egm96):
    times_ns, states = orekit.table("truth_full_itrf")
    ours = truth(egm96, sun_moon=True, drag=True, radiation=True).states(times_ns)
    assert distances(ours[:, :3], states[:, :3]).max() < 1
    assert distances(ours[:, 3:], states[:, 3:]).max() < 1e-3


@pytest.mark.parametrize("frame", ["inertial", "earth_fixed"])
def test_the_filter_coasts_a_day_to_a_metre_in_either_frame(egm96, frame):
    times_ns, states = orekit.table("truth_full_itrf")
    settings = FilterSettings(frame=frame, gravity_file=egm96, solid_tides=False, max_step=3)
    navigator = Navigator(FlightConfig(filter=settings, service={"max_steps": 1000}))
    start = gcrf_to_itrf(START_NS, STATE_GCRF)
    navigator.command(
        Command(time_ns=START_NS, action="upload_state", position_m=start[:3], velocity_mps=start[3:]),
        START_NS,
    )
    for time_ns, state in zip(times_ns.tolist(), states, strict=True):
        navigator.step(time_ns)
        assert distances(navigator.solution().position_m, state[:3]) < 1


def test_elements_give_the_reference_state():
    orbit = OrbitSettings(
        altitude_km=700,
        eccentricity=0.001,
        inclination_deg=98.188,
        raan_deg=319.7,
        argument_of_perigee_deg=90,
        true_anomaly_deg=-90,
    )
    assert elements_to_state(orbit) == pytest.approx(STATE_GCRF, abs=1e-3)


def test_a_sun_synchronous_orbit_at_700_km_has_the_textbook_inclination():
    state = elements_to_state(OrbitSettings(altitude_km=700))
    normal = np.cross(state[:3], state[3:])
    assert np.degrees(np.arccos(normal[2] / np.linalg.norm(normal))) == pytest.approx(98.19, abs=0.01)


def test_a_burn_raises_the_orbit_by_the_vis_viva_equation(egm96):
    burn = Burn(at="1h", delta_v_mps=(0, 2, 0), duration=7.3)
    times_ns = START_NS + np.array([3600, 3700]) * SECOND
    states = itrf_to_gcrf(times_ns, truth(egm96, [burn], gravity_degree=0).states(times_ns))
    r, v = np.linalg.norm(states[:, :3], axis=1), np.linalg.norm(states[:, 3:], axis=1)
    assert np.diff(v**2 / 2 - 3.986004415e14 / r)[0] == pytest.approx(2 * v[0] + 2, rel=1e-4)
