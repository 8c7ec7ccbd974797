import pickle

import numpy as np
import pytest
from formats.orbit_samples import circle, instants

from protocols.errors import InputError
from sim.ephemeris import Ephemeris, Segment


def segment(seconds, columns=6):
    return Segment(instants(seconds), circle(seconds)[:, :columns])


def worst(orbit, start_s, end_s):
    seconds = np.linspace(start_s, end_s, 501).round(6)
    error = np.abs(orbit.states(instants(seconds)) - circle(seconds))
    return error[:, :3].max(), error[:, 3:].max()


@pytest.mark.parametrize("knots", [2, 3, 4, 9, 10, 200])
def test_a_propagators_knots_give_a_tenth_of_a_millimetre(knots):
    position_m, velocity_mps = worst(Ephemeris([segment(np.arange(knots) * 15.0)]), 0, 15 * (knots - 1))
    assert position_m < 1e-4
    assert velocity_mps < 1e-5


@pytest.mark.parametrize("sliver_s", [1e-9, 1e-4, 0.03, 2.0])
@pytest.mark.parametrize("knots", [3, 30])
def test_a_sliver_of_a_step_at_either_end_does_no_harm(knots, sliver_s):
    seconds = np.concatenate([[-sliver_s], np.arange(knots) * 15.0, [15 * (knots - 1) + sliver_s]])
    position_m, velocity_mps = worst(Ephemeris([segment(seconds)]), -sliver_s, seconds[-1])
    assert position_m < 1e-4
    assert velocity_mps < 1e-5


def test_absent_or_poor_velocities_come_from_the_positions():
    seconds = np.arange(50) * 60.0
    poor = Segment(instants(seconds), circle(seconds) + np.array([0, 0, 0, 0.02, 0, 0]))
    for knots in (segment(seconds, 3), poor):
        position_m, velocity_mps = worst(Ephemeris([knots]), 0, seconds[-1])
        assert position_m < 1e-3
        assert velocity_mps < 1e-4


def test_wide_uneven_steps_use_the_velocities():
    seconds = np.cumsum([0, 240, 240, 66, 240, 240, 240, 0.57, 240, 240, 240, 180])
    assert worst(Ephemeris([segment(seconds)]), 0, seconds[-1])[0] < 1e-3


def test_an_instant_has_the_same_bits_however_it_is_asked_for():
    orbit = Ephemeris([segment(np.arange(3000) * 10.0), segment(29_990 + np.arange(4) * 15.0)])
    times = instants(np.random.default_rng(1).uniform(0, 30_035, 20_000))
    together = orbit.states(times)
    copy = pickle.loads(pickle.dumps(Ephemeris(orbit.segments)))
    assert np.array_equal(np.vstack([copy.states(time) for time in times[:40]]), together[:40])
    assert np.array_equal(copy.states(np.sort(times)), together[np.argsort(times)])


def test_a_shared_instant_belongs_to_the_segment_after_the_burn():
    after = circle([60, 75]) + np.array([0, 0, 0, 1.0, 0, 0])
    orbit = Ephemeris([segment([45, 60]), Segment(instants([60, 75]), after)])
    assert orbit.states(instants([60]))[0] == pytest.approx(after[0], abs=1e-9)
    assert worst(orbit, 45, 59.999)[1] < 1e-5
    assert orbit.first_gap(*instants([45, 75])) is None


def test_gaps_and_ends_are_reported_and_refused():
    orbit = Ephemeris([segment([0, 15, 30]), segment([600, 615])], "cube.oem")
    asked = instants([-0.02, -0.005, 30.005, 31, 599.995, 616])
    assert orbit.covers(asked).tolist() == [False, True, True, False, True, False]
    assert orbit.first_gap(*instants([5, 610])) == tuple(instants([30, 600]))
    assert orbit.first_gap(*instants([605, 700])) == tuple(instants([615, 700]))
    assert orbit.first_gap(*instants([-9, 10])) == tuple(instants([-9, 0]))
    with pytest.raises(
        InputError, match=r"cube.oem has a gap from 2024-03-14T12:00:30 to 2024-03-14T12:10:00"
    ):
        orbit.states(instants([10, 100]))
    with pytest.raises(InputError, match="runs only from"):
        orbit.states(instants([700]))
