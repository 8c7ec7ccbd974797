"""One default tuning is honest in any air. benchmarks/weather.py has the same on ten seeds."""

import numpy as np
import pytest
from helpers import score

from benchmarks.weather import FILES, flown, in_our_air, on_file
from navsvc.flight import Flight
from sim.scenario.file import load_scenario

SEEDS = range(1, 4)


def assert_honest(runs):
    assert runs["over"].mean() <= 0.01
    assert runs["max"].max() < 100
    assert 1.5 < runs["nees_position"].mean() < 4.5
    assert runs["within_3sigma"].mean() >= 0.985
    assert not runs["resets"].any()


@pytest.mark.parametrize("name", FILES)
def test_the_closed_loop_keeps_its_promise_in_measured_air_and_ours_costs_as_much(flight_data, name):
    real, (height_km, weather, _) = (
        flown(load_scenario("closed-loop", on_file(flight_data, name)), SEEDS),
        FILES[name],
    )
    assert_honest(real)
    assert real["on"].mean() <= {400: 0.1, 490: 0.075}[height_km]
    if weather:
        ours = flown(load_scenario("closed-loop", in_our_air(name)), SEEDS)
        assert ours["on"].mean() == pytest.approx(real["on"].mean(), rel=1 / 3)


def test_and_in_our_storm():
    assert_honest(flown(load_scenario("closed-loop", in_our_air("cube490-storm-2024-05-10")), SEEDS))


def test_constant_air_stays_cheap():
    settings = {"truth.weather": "constant", "filter.rate_hz": 0.1, "budget.settling": "6h"}
    assert flown(load_scenario("closed-loop", settings))["on"].mean() <= 0.025


@pytest.mark.parametrize(("height_km", "area_m2pkg"), [(1200, 1), (35_786, 0.05), (35_786, 1)])
def test_it_allows_for_error_in_radiation_pressure(height_km, area_m2pkg):
    settings = {"orbit": {"altitude_km": height_km, "inclination_deg": 5}, "filter": {"rate_hz": 0.1}}
    consistency = score("wesam-5", **settings, spacecraft__area_to_mass_m2pkg=area_m2pkg)["consistency"]
    assert 1 < consistency["nees_position"] < 4.5
    assert consistency["within_3sigma"] > 0.985


@pytest.mark.parametrize(("weather", "least", "most"), [("constant", 1, 1.2), ("storm", 1.2, 3)])
def test_misses_at_the_ends_of_outages_raise_the_noise(monkeypatch, weather, least, most):
    activities, step = [], Flight.step

    def noting(flight, time_ns):
        step(flight, time_ns)
        activities.append(flight.navigator.memory[0]["work"]["activity"])

    monkeypatch.setattr(Flight, "step", noting)
    settings = {"orbit__altitude_km": 400, "filter__rate_hz": 0.1, "filter__empirical_drag_share": 0.2}
    score("cubesat", truth__weather=weather, **settings)
    assert least <= np.mean(activities[-4000:]) <= most
