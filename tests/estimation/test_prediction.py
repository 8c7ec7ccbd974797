"""`navsim export --ahead`: predictions, scored against orbits that the run never saw."""

import numpy as np
import oem
import pytest
from helpers import bench, navsim

import navsim as api
from benchmarks import prediction
from protocols import gpstime
from sim.formats.orbits import read_orbit
from sim.harness.predict_run import Ahead, predict

SLOW = {"filter.rate_hz": 0.1, "receiver.rate_hz": 0.1, "orbit.start": "2025-03-01T00:00:00"}
BURN = {"utc": "2025-03-01T15:00:00", "delta_v_mps": [0, 0.2, 0], "announced": True}


def run(folder, hours=12, **keys):
    api.run(api.load_scenario("cubesat", SLOW | {"duration": 3600 * hours} | keys), folder, in_process=True)
    return folder


def truth_of(**keys):
    return bench("cubesat", **SLOW, duration="25h", **keys).truth


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return run(tmp_path_factory.mktemp("run"))


def test_the_file_is_an_ephemeris_with_covariance_that_holds_the_orbit_to_come(folder, tmp_path):
    options = (
        "--format",
        "oem",
        "--ahead",
        "12h",
        "--step",
        "2min",
        "--name",
        "CUBE",
        "--object-id",
        "2025-1A",
    )
    navsim("export", folder, *options, "--to", tmp_path / "ahead.oem")
    (segment,) = oem.OrbitEphemerisMessage.open(tmp_path / "ahead.oem")
    states, covariances = list(segment.states), list(segment.covariances)
    assert (segment.metadata["OBJECT_NAME"], len(states), len(covariances)) == ("CUBE", 361, 361)
    times_ns = [gpstime.parse(state.epoch.isot, "UTC") for state in states]
    assert times_ns[0] == api.load_run(folder).solutions["time_ns"][-1]
    errors_km = np.array([state.position for state in states]) - truth_of().states(times_ns)[:, :3] / 1e3
    sigmas_km = np.sqrt([one.matrix.diagonal()[:3] for one in covariances])
    assert all(np.linalg.eigvalsh(one.matrix)[0] > 0 for one in covariances)
    assert (np.abs(errors_km) < 3 * sigmas_km).mean() > 0.95
    assert np.linalg.norm(sigmas_km[-1]) < 0.5
    assert read_orbit(tmp_path / "ahead.oem").end_ns == times_ns[-1]


def last_error_m(folder, truth, overrides=()):
    """And the sigma there."""
    *_, last = predict(folder, Ahead(12 * 3600, 600, overrides))[0]
    error_m = np.linalg.norm(last.position_m - truth.states([last.time_ns])[0, :3])
    return error_m, sum(last.position_variances_m2) ** 0.5


def test_a_burn_to_come_is_flown_with_its_error_whether_the_run_or_the_export_was_told(folder, tmp_path):
    truth = truth_of(burns=[BURN])
    error_m, sigma_m = last_error_m(folder, truth, {"burns": [BURN]})
    assert error_m < 300 < 0.05 * 3 * 0.2 * 9 * 3600 < sigma_m < 1200
    assert last_error_m(folder, truth)[0] > 15_000
    assert last_error_m(run(tmp_path, burns=[BURN]), truth)[0] == pytest.approx(error_m)


@pytest.mark.parametrize("announced", [True, False])
def test_a_burn_in_the_log_is_not_taken_for_drag(tmp_path, announced):
    burns = [{"at": "305min", "delta_v_mps": [0, -0.2, 0], "announced": announced}]
    error_m, sigma_m = last_error_m(run(tmp_path, burns=burns), truth_of(burns=burns))
    assert error_m < 3 * sigma_m < 3000


@pytest.mark.parametrize("before_s", [15, 45, 200])
def test_a_burn_at_the_logs_end_is_flown_whole(tmp_path, before_s):
    burns = [{"at": 4 * 3600 - before_s, "delta_v_mps": [0, 1.5, 0], "duration": 300}]
    folder, truth = run(tmp_path, 4, burns=burns), truth_of(burns=burns)
    error_m, sigma_m = last_error_m(folder, truth, {"burns": burns})
    assert error_m < min(3 * sigma_m, 3000)


def test_refused_last_fixes_and_a_burn_in_the_past_bring_warnings(folder, tmp_path):
    run(tmp_path, 1, burns=[{"at": 3560, "delta_v_mps": [0, 20, 0], "duration": 20}])
    assert "the filter refused the last" in navsim("export", tmp_path, "--ahead", "1h").stderr
    past = navsim("export", folder, "--ahead", "1h", "--set", 'burns=[{at="6h", delta_v_mps=[0, 0.1, 0]}]')
    assert "`at` counts from the start of the run" in past.stderr
    assert "refused" not in past.stderr


def test_refused_ranges_are_not_reported_as_a_position(tmp_path):
    burns = [{"at": 3560, "delta_v_mps": [0, 20, 0], "duration": 20}]
    run(tmp_path, 1, burns=burns, **{"receiver.output": "pseudoranges"})
    assert "UTC. If that is no outlier" in navsim("export", tmp_path, "--ahead", "1h").stderr


def test_a_thinned_run_of_a_simple_filter_predicts_with_the_full_model(tmp_path):
    run(tmp_path, **{"filter.preset": "j2", "recording.keep_every": 10})
    error_m, sigma_m = last_error_m(tmp_path, truth_of())
    assert error_m < 3 * sigma_m < 6000


def test_a_re_entry_ends_the_file_with_a_warning(tmp_path):
    run(tmp_path / "run", 3, **{"orbit.altitude_km": 190})
    done = navsim("export", tmp_path / "run", "--ahead", "10d", "--step", "10min")
    assert "re-enters" in done.stderr
    assert 10 < len(done.stdout.splitlines()) < 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--ahead", "soon"], "--ahead soon: write a duration"),
        (["--ahead", "90d"], "at most 30d"),
        (["--ahead", "1h", "--step", "0"], "--step must be"),
        (["--step", "60"], "add --ahead"),
        (["--ahead", "1h", "--format", "ubx"], "--ahead is for --format oem"),
        (["--ahead", "1h", "--set", "seed=2"], "a prediction takes burns"),
    ],
)
def test_a_bad_request_is_refused(folder, options, message):
    assert message in navsim("export", folder, *options, status=2).stderr


@pytest.mark.parametrize("name", ["Sentinel-3A, 800 km", "400 km, calm", "490 km, calm"])
@pytest.mark.slow
def test_on_other_peoples_orbits_the_covariance_is_neither_too_small_nor_too_large(
    flight_data, tmp_path, name
):
    (file, keys, logs_h, ahead_h), tables = prediction.CASES[name], []
    for seed, log_h in enumerate(logs_h, 1):
        truth = prediction.flown(
            tmp_path / str(seed), keys | {"orbit.file": flight_data / file}, log_h, 0, seed
        )
        tables.append(prediction.scored(tmp_path / str(seed), truth, ahead_h))
    error_m, sigma_m, within, _ = prediction.figures(tables)
    assert within >= 0.95
    assert sigma_m <= 4 * error_m
