"""Starting from positions that are far apart, or from a TLE, as real telemetry needs."""

import numpy as np
import pytest
from formats.exported_samples import tle
from formats.orbit_samples import START_NS, table
from helpers import bench, fly, summary_of

from protocols.gpstime import SECOND
from sim.analysis.summary import summarise

LONELY = {
    "receiver": {"velocity": False, "position_sigma_m": 10},
    "schedule__off": 0,
    "filter__rate_hz": 0.1,
    "duration": "16h",
}


@pytest.mark.parametrize("minutes", [2, 20, 50, 90])
def test_positions_alone_start_the_filter_within_its_caps(minutes):
    data = fly("cubesat", **LONELY, receiver__rate_hz=1 / (60 * minutes))
    summary, solutions = summarise(data), data.solutions
    assert solutions["time_ns"][0] - data.start_ns < (5 * 60 * minutes + 900) * SECOND
    assert summary["timing"]["most_work"]["steps"] <= data.scenario.service.max_steps
    assert summary["fixes"]["resets"] == 0
    assert summary["consistency"]["nees_position"] < 9
    assert np.linalg.norm(solutions["error"][-1, :3]) < 100


def test_an_uploaded_tle_gives_a_solution_at_once(tmp_path):
    (path := tmp_path / "own.tle").write_text(tle())
    upload = [{"at": 0, "action": "upload_state", "tle": str(path)}]
    data = fly("cubesat", **LONELY, receiver__rate_hz=1 / 3000, orbit__file=path, commands=upload)
    assert data.solutions["time_ns"][0] - data.start_ns <= 10 * SECOND
    assert summarise(data)["fixes"]["rejected"] == 0
    assert np.linalg.norm(data.solutions["error"][-1, :3]) < 100


def test_a_sparse_logs_summary_says_how_far_its_predictions_missed(tmp_path):
    truth = bench("cubesat", orbit__start="2024-03-14T12:00:00 GPS", duration="2d").truth
    seconds = np.arange(60) * 2830.0
    positions = truth.states(START_NS + (seconds * SECOND).astype(np.int64))[:, :3]
    noisy = positions + np.random.default_rng(1).normal(0, 30, positions.shape)
    (tmp_path / "log.csv").write_text(table(seconds, noisy, "time_gps,x_m,y_m,z_m"))
    summary = summary_of("filter", tmp_path / "log.csv", "--out", tmp_path / "run")
    assert summary["log"]["estimated_noise"]["position_sigma_m"] == pytest.approx(30, rel=0.4)
    assert summary["prediction"]["fixes"] > 50
    assert 30 * 1.54 < summary["prediction"]["median_m"] < 120  # the first is the median of the noise alone


@pytest.mark.slow
def test_a_real_sparse_log_has_a_solution_from_its_first_fix(flight_data, tmp_path):
    folder = flight_data / "receivers/norad-56213"
    options = "--tle", folder / "history.tle", "--out", tmp_path
    summary = summary_of("filter", folder / "fixes.csv", *options)
    assert abs(summary["log"]["time_offset_from_tle_s"]) < 1
    assert summary["timing"]["solution_fraction"] > 0.99
    assert summary["prediction"]["refused"] < 0.05 * summary["prediction"]["fixes"]
    assert 100 < summary["prediction"]["median_m"] < 10_000


@pytest.mark.parametrize("period_s", [5640, 5670, 5700, 5760])
def test_one_position_an_orbit_gives_the_right_orbit_or_says_what_to_do(period_s):
    data = fly("cubesat", **LONELY | {"duration": "40h"}, receiver__rate_hz=1 / period_s)
    errors_m = np.linalg.norm(data.solutions["error"][:, :3], axis=1)
    assert (errors_m < 5 * np.linalg.norm(data.solutions["sigma_m"], axis=1) + 1000).all()
    assert "upload_state" in " ".join(summarise(data)["warnings"])
