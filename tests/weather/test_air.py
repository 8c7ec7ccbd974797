"""The true air."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import bench, navsim, score, summary_of

from benchmarks import fit_weather
from navsvc.dynamics.frames import itrf_to_gcrf, sun_gcrf
from protocols.constants import EARTH_MU_M3PS2
from protocols.errors import InputError
from protocols.gpstime import DAY, HOUR, SECOND, parse
from sim.formats.density import read_density
from sim.scenario.file import from_toml, load_scenario, to_toml
from sim.truth.weather import Air, storm_onset_ns

V1 = Path(__file__).parents[1] / "fixtures" / "v1"
POINT_MASS = {"gravity_degree": 0, "sun_moon": False, "solid_tides": False, "radiation": False}
LOW = {"orbit": {"altitude_km": 400, "inclination_deg": 90}, "duration": "3h"}


def densities(**settings):
    made = bench("cubesat", **{"duration": "12h"} | settings)
    times_ns = np.arange(made.start_ns, made.end_ns, 30 * SECOND)
    return Air.of(made.scenario, made.start_ns, made.end_ns).along(times_ns, made.truth.states(times_ns))


def decay_m(**truth):
    """Of the semi-major axis."""
    made = bench("cubesat", **LOW, truth=POINT_MASS | {"drag_scale": 1} | truth)
    times_ns = np.array([made.start_ns, made.end_ns])
    r, v = np.linalg.norm(itrf_to_gcrf(times_ns, made.truth.states(times_ns)).reshape(2, 2, 3), axis=2).T
    return -np.diff(1 / (2 / r - v**2 / EARTH_MU_M3PS2))[0]


@pytest.fixture
def steady(tmp_path):
    path = tmp_path / "air.csv"
    path.write_text("time_utc,density_kgpm3\n2025-01-01T00:00:00,4e-12\n2025-01-01T04:00:00,4e-12\n")
    return path


def test_a_density_file_gives_the_textbook_decay_and_an_area_change_scales_its_span(steady):
    expected_m = 4e-12 * 2.2 * 0.009 * np.sqrt(EARTH_MU_M3PS2 * 6778.137e3) * 3 * 3600
    assert decay_m(density_file=steady) == pytest.approx(expected_m, rel=0.005)
    tumble = [{"at": "1h", "duration": "1h", "scale": 4}]
    assert decay_m(density_file=steady, area_changes=tumble) == pytest.approx(2 * expected_m, rel=0.005)


def test_the_orbit_feels_the_weather_that_is_reported():
    ratio = decay_m(weather="active") / decay_m(weather="constant")
    active, constant = (
        densities(**LOW, truth=POINT_MASS | {"weather": one}) for one in ("active", "constant")
    )
    assert ratio == pytest.approx(active.mean() / constant.mean(), rel=0.01)
    assert np.std(np.log(active / constant)) > 0.1


def test_the_air_follows_the_seed_and_a_longer_run_begins_alike():
    first, longer, other = densities(), densities(duration="1d"), densities(seed=2)
    assert longer[: len(first)] == pytest.approx(first, rel=1e-4)
    assert np.std(np.log(other / first)) > 0.1


def test_the_solar_cycle_changes_the_level_as_nrlmsise_does():
    """Its global means at 400 km are 0.80e-12 and 8.3e-12 kg/m3 for F10.7 of 70 and 220."""
    least, most = (densities(**LOW, truth__f107=flux).mean() for flux in (70, 220))
    assert most / least == pytest.approx(8.3 / 0.80, rel=0.15)


@pytest.mark.parametrize("days", [0.1, 1, 2, 10])
def test_a_storm_peaks_within_the_run_at_a_time_that_varies(days):
    peaks = np.array([storm_onset_ns(seed, 0, int(days * DAY)) + 12 * HOUR for seed in range(50)]) / DAY
    assert 0 < peaks.min() < peaks.max() - 0.2 * days < 0.8 * days


@pytest.mark.slow
def test_its_statistics_are_those_of_the_measured_series(flight_data):
    for weather, measured in fit_weather.measured(flight_data / "weather").items():
        ratios = fit_weather.ours(weather, 4) / measured
        assert ratios[0] == pytest.approx(1, abs=0.2), weather
        assert all((ratios > 0.5) & (ratios < 2)), weather
    assert ratios[-1] == pytest.approx(1, abs=0.2)  # the storm's rise


@pytest.mark.parametrize(
    "text",
    [
        "Density along the orbit\nDate (UTC);Rho [kg/m^3]\n"
        "2025-01-01 00:01:00;2,0E-12\n2025-01-01 00:00:00;1,0E-12\n",
        "time_gps,height_km,density_g_cm3\n2025-01-01T00:00:18,400,1e-15\n2025-01-01T00:00:48,400,nan\n"
        "2025-01-01T00:01:18,400,2e-15\n",
    ],
)
def test_densities_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "air.csv").write_text(text)
    times_ns, found = read_density(tmp_path / "air.csv")
    assert list(times_ns - parse("2025-01-01T00:00:00", "UTC")) == [0, 60 * SECOND]
    assert list(found * 1e12) == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"duration": "5h"}, "change orbit.start or duration"),
        ({"truth__f107": 100}, "f107 has no effect with density_file"),
    ],
)
def test_a_density_file_that_cannot_serve_is_refused(steady, settings, words):
    with pytest.raises(InputError, match=words):
        bench("cubesat", truth__density_file=steady, **{"duration": "1h"} | settings)


def test_a_density_in_the_wrong_unit_names_its_line(steady):
    steady.write_text(steady.read_text().replace("4e-12", "4"))
    with pytest.raises(InputError, match=r"line 2.*kg/m3"):
        read_density(steady)


def test_a_scenario_of_format_1_keeps_its_constant_air_and_says_so(tmp_path):
    for text, weather in (("", "moderate"), ("format_version = 1", "constant")):
        (path := tmp_path / "s.toml").write_text(f"{text}\nduration = 60")
        assert from_toml(to_toml(load_scenario(path)), "").truth.weather == weather
        assert ("air is constant" in navsim("check", path).stderr) == bool(text)
    assert load_scenario(path, {"truth.weather": "storm"}).truth.weather == "storm"


def test_a_recording_of_the_first_release_replays_and_says_how_far_it_differs():
    replay = summary_of("replay", V1)["replay"]
    assert (replay["release"], replay["identical"]) == ("0.1.0", False)
    assert 0 < replay["position_difference_m"]["max"] < 1
    assert "another release, 0.1.0, flew it; differs from the recording by" in navsim("replay", V1).stdout


def test_each_seed_of_a_sweep_flies_the_air_that_a_run_would(tmp_path):
    words = "--duration=20min", "--runs=2", "--tune=0", "--workers=1", "--json", "--out", tmp_path
    swept = json.loads(navsim("sweep", *words).stdout)["cases"][0]["runs"][1]
    assert swept["solution_sha256"] == score("cubesat", duration="20min", seed=2)["solution_sha256"]


@pytest.mark.parametrize(("start", "ltan", "hours"), [("2027-04-15", "10:30", 10.5), ("2025-09-01", 18, 18)])
def test_the_node_is_at_its_local_time(start, ltan, hours):
    """On these days the equation of time is near zero, so the mean Sun is the true one."""
    made = bench("cubesat", duration=60, orbit__start=f"{start}T07:00:00", orbit__ltan=ltan)
    node = itrf_to_gcrf(made.start_ns, made.truth.states(np.array([made.start_ns]))[0])
    sun = sun_gcrf(np.array([made.start_ns]))[0]
    ahead_h = (np.arctan2(node[1], node[0]) - np.arctan2(sun[1], sun[0])) * 12 / np.pi
    assert (12 + ahead_h) % 24 == pytest.approx(hours, abs=0.02)
