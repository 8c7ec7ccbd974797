"""The linearised filter, against a textbook one and beside the extended filter."""

import numpy as np
import pytest
import textbook
from helpers import errors_m, fly
from textbook import STATE, at

from protocols.messages import Fix, Sighting, Tracking

SITE = np.array([6.0e6, 1.3e6, 1.7e6])
FIRST = np.diag([1e8] * 3 + [100.0] * 3)


def test_it_is_the_textbook_filter_on_deviations_from_the_nominal_orbit():
    seconds, offset = np.arange(0.0, 201, 10), np.array([9e3, -5e3, 2e3, 4, -6, 1])
    (nominal, transitions), truth = textbook.flow(STATE, seconds), textbook.flow(STATE + offset, seconds)[0]
    filters = {
        kind: textbook.navigator(linearisation=kind, max_step=1) for kind in ("linearised", "extended")
    }
    for navigator in filters.values():
        navigator.begin(at(0), STATE + offset / 2, FIRST, STATE)
    deviation, p = offset / 2, FIRST
    for k in range(1, len(seconds)):
        measured, line = np.linalg.norm(truth[k, :3] - SITE), nominal[k, :3] - SITE
        f, h = transitions[k] @ np.linalg.inv(transitions[k - 1]), np.r_[line / np.linalg.norm(line), 0, 0, 0]
        deviation, p = f @ deviation, f @ p @ f.T
        gain = p @ h / (h @ p @ h + 100.0**2)
        deviation = deviation + gain * (measured - np.linalg.norm(line) - h @ deviation)
        p = p - np.outer(gain, h @ p)
        seen = Sighting(station="a", position_m=SITE, quantity="range", value=measured, sigma=100)
        for navigator in filters.values():
            navigator.submit(Tracking(time_ns=at(seconds[k]), sightings=[seen]))
            navigator.step(at(seconds[k]))
    state, covariance = filters["linearised"].estimate()
    assert state == pytest.approx(nominal[-1] + deviation, abs=0.01)
    assert textbook.difference(covariance, p) < 1e-6
    assert np.abs(filters["extended"].estimate()[0] - state).max() > 10


@pytest.mark.parametrize(("offset_mps", "holds"), [(0.01, True), (20.0, False)])
def test_it_follows_the_extended_filter_only_near_its_nominal_orbit(offset_mps, holds):
    seconds, first, errors = np.arange(0.0, 6000, 60), STATE + np.array([0, 0, 0, 0, 0, offset_mps]), {}
    truth = textbook.flow(first, seconds)[0]
    for kind in ("linearised", "extended"):
        navigator = textbook.navigator(linearisation=kind, max_step=5)
        navigator.begin(at(0), first, FIRST, STATE)
        for second, state in zip(seconds, truth, strict=True):
            navigator.submit(Fix(time_ns=at(second), position_m=state[:3]))
            navigator.step(at(second))
        errors[kind] = np.linalg.norm(navigator.row[:3] - truth[-1, :3])
    assert errors["extended"] < 0.01
    assert errors["linearised"] < 0.01 if holds else errors["linearised"] > 1000


def test_in_a_scenario_it_matches_the_extended_filter_with_every_force_state():
    settings = {"duration": "20min", "filter__preset": "precise", "filter__gravity_degree": 20}
    extended, linearised = (
        fly("wesam-6", **settings, filter__linearisation=kind) for kind in ("extended", "linearised")
    )
    assert 0 < np.abs(extended.solutions["state"] - linearised.solutions["state"]).max() < 0.01
    assert errors_m(linearised)[1][-600:].max() < 3
