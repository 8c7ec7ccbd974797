"""The smoother against a textbook one and a batch fit, and `navsim smooth` on troubled recordings."""

import csv
import json

import numpy as np
import pytest
import textbook
from helpers import navsim, sets, summary_of
from textbook import STATE, at

from protocols import gpstime
from protocols.errors import InputError
from protocols.messages import Fix
from sim import api
from sim.analysis import smoother
from sim.ground import recording
from sim.ground.export import export
from sim.harness.smooth_run import smooth

SIGMAS = np.repeat([10.0, 0.1], 3)
FIRST = np.diag((30 * SIGMAS) ** 2)
SECONDS = np.arange(0.0, 1201, 10)
OUTAGE = (SECONDS > 400) & (SECONDS < 900)


@pytest.fixture(scope="module")
def measured():
    return textbook.flow(STATE, SECONDS)[0] + SIGMAS * np.random.default_rng(1).normal(size=(len(SECONDS), 6))


def smoothed(measured, delays=None, **settings):
    """States and covariances. `delays` holds some fixes back by so many cycles."""
    sheet = {"position_sigma_m": 10, "velocity_sigma_mps": 0.1}
    navigator = textbook.navigator(sheet=sheet, rate_hz=0.1, max_step=2, max_age=60, **settings)
    navigator.begin(at(0), STATE + 5 * SIGMAS, FIRST)
    with smoother.Smoother(navigator.config) as both_ways:
        for cycle, second in enumerate(SECONDS):
            for k in np.flatnonzero(~OUTAGE):
                if k + (delays or {}).get(k, 0) == cycle:
                    navigator.submit(
                        Fix(time_ns=at(SECONDS[k]), position_m=measured[k, :3], velocity_mps=measured[k, 3:])
                    )
            navigator.step(at(second))
            both_ways.note(navigator)
        rows = np.vstack([block.smoothed for block in both_ways.blocks()])
    covariances, lower = np.empty((len(rows), 6, 6)), np.tril_indices(6)
    covariances[:, lower[0], lower[1]] = covariances[:, lower[1], lower[0]] = rows[:, 6:]
    return rows[:, :6], covariances


@pytest.mark.parametrize("linearisation", ["extended", "linearised"])
def test_it_is_the_textbook_smoother_across_blocks_and_an_outage(measured, monkeypatch, linearisation):
    monkeypatch.setattr(smoother, "BLOCK_CYCLES", 16)
    nominal, transitions = textbook.flow(STATE, SECONDS)
    steps, x, p = [], 5 * SIGMAS, FIRST
    for k in range(len(SECONDS)):
        f = transitions[k] @ np.linalg.inv(transitions[max(k - 1, 0)])
        predicted = x, p = f @ x, f @ p @ f.T + textbook.white_noise(1e-5, 10 * bool(k))
        if not OUTAGE[k]:
            gain = p @ np.linalg.inv(p + np.diag(SIGMAS**2))
            x, p = x + gain @ (measured[k] - nominal[k] - x), p - gain @ p
        steps.append((f, predicted, (x, p)))
    states, covariances = smoothed(measured, acceleration_noise_m2ps3=1e-5, linearisation=linearisation)
    for k in range(len(SECONDS) - 2, -1, -1):
        (f, predicted, _), filtered = steps[k + 1], steps[k][2]
        gain = filtered[1] @ f.T @ np.linalg.inv(predicted[1])
        x, p = filtered[0] + gain @ (x - predicted[0]), filtered[1] + gain @ (p - predicted[1]) @ gain.T
        assert states[k] == pytest.approx(nominal[k] + x, abs=5e-3)
        assert textbook.difference(covariances[k], p) < 1e-3


def test_without_process_noise_the_initial_state_is_the_batch_solution(measured):
    first = STATE
    for _ in range(2):
        orbit, transitions = textbook.flow(first, SECONDS)
        design = np.vstack([*(transitions[~OUTAGE] / SIGMAS[:, None]), np.diag(1 / (30 * SIGMAS))])
        misfit = [
            *((measured - orbit)[~OUTAGE] / SIGMAS).ravel(),
            *((STATE + 5 * SIGMAS - first) / (30 * SIGMAS)),
        ]
        first = first + np.linalg.lstsq(design, misfit)[0]
    states, covariances = smoothed(measured)
    assert states[0] == pytest.approx(first, abs=1e-3)
    assert textbook.difference(covariances[0], np.linalg.inv(design.T @ design)) < 1e-4


def test_late_and_reordered_fixes_give_what_timely_ones_do(measured):
    timely, late = (smoothed(measured, delays)[0] for delays in ({}, {3: 4, 4: 1, 40: 5, 90: 2}))
    assert late == pytest.approx(timely, abs=1e-9)


def test_a_refused_fix_has_no_effect(measured):
    near, far = measured.copy(), measured.copy()
    near[20, 0] += 500
    far[20, 1] -= 1e5
    assert (smoothed(near, gate_sigma=5)[0] == smoothed(far, gate_sigma=5)[0]).all()


def recorded(folder, **settings):
    base = {"duration": "30min", "schedule.off": "10min", "filter.gravity_degree": 30}
    base |= {"receiver.dropout_fraction": 0, "receiver.cold_start": "5s", "receiver.correlated_fraction": 0}
    changes = base | {key.replace("__", "."): value for key, value in settings.items()}
    return api.run(api.load_scenario("cubesat", changes), folder, in_process=True)


def burn(delta_v_mps, at="15min", **keys):
    return [{"at": at, "delta_v_mps": [0, delta_v_mps, 0], **keys}]


STATION = {"name": "a", "latitude_deg": 0, "longitude_deg": 0, "min_elevation_deg": -90}
KILL = {"kind": "kill", "process": "nav", "at": "7min", "duration": "30s"}
LINK = [{"kind": "jitter", "delay": "4s"}, {"kind": "duplicate", "probability": 0.1}]
TROUBLES = {
    "an outage": ({}, 1),
    "late, repeated and wild fixes": ({"faults": LINK, "receiver__outlier_fraction": 0.05}, 1),
    "an announced burn": ({"burns": burn(1.0, announced=True)}, 1),
    "a hidden burn in the outage": ({"burns": burn(1.0)}, 2),
    "a hidden burn while tracking": ({"burns": burn(20.0, "5min")}, 2),
    "a restart from a checkpoint": ({"faults": [KILL]}, 1),
    "a restart without one": ({"faults": [KILL], "service__checkpoint_period": 0}, 2),
    "a reset command": ({"commands": [{"at": "25min", "action": "reset"}]}, 2),
    "ranges and clock jumps": ({"receiver__output": "pseudoranges", "receiver__clock_drift_mps": 1000}, 1),
    "correlated ranges": ({"receiver__output": "pseudoranges", "receiver__correlated_fraction": 0.5}, 1),
    "phase": (
        {"receiver__output": "pseudoranges", "receiver__slips_per_hour": 20, "filter__carrier_phase": True},
        1,
    ),
    "sightings": ({"stations": [STATION], "filter__frame": "inertial"}, 1),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_it_beats_the_filter_and_stays_honest_through(trouble, tmp_path):
    settings, arcs = TROUBLES[trouble]
    summary, result = recorded(tmp_path, **settings), smooth(tmp_path)
    assert result["arcs"] == arcs
    assert result["cycles"] > 1780
    assert result["filter"]["position_error_m"] == pytest.approx(summary["position_error_m"], rel=1e-5)
    assert result["smoother"]["position_error_m"]["rms"] < 0.8 * summary["position_error_m"]["rms"]
    assert 0.3 < result["smoother"]["consistency"]["nees_position"] < 8


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smooth")
    recorded(folder)
    return folder


def test_the_command_writes_the_columns_and_cycles_of_the_export(folder, tmp_path):
    assert "Position error, rms, m" in navsim("smooth", folder).stdout
    export(folder, "csv", tmp_path / "filter.csv")
    ours, theirs = (
        list(csv.reader(path.read_text().splitlines()))
        for path in (folder / "smoothed.csv", tmp_path / "filter.csv")
    )
    assert ours[0] == theirs[0]
    assert [(row[0], row[-1]) for row in ours] == [(row[0], row[-1]) for row in theirs]
    states, filtered = (np.array([row[1:-1] for row in rows[1:]], float) for rows in (ours, theirs))
    assert states[-1] == pytest.approx(filtered[-1], abs=1e-3)
    assert (states[:, 6:] <= filtered[:, 6:] * 1.001).all()
    initial = json.loads((folder / "smoothed.json").read_text())["initial_state"]
    assert initial["time_gps"] == ours[1][0]
    assert initial["smoother"]["position_m"] == pytest.approx(states[0, :3], abs=1e-4)
    assert initial["smoother"]["position_error_m"] < initial["filter"]["position_error_m"]


def test_other_tuning_changes_the_result(folder):
    errors = [
        smooth(folder, sets)["smoother"]["position_error_m"]["rms"]
        for sets in ([], ["filter.gravity_degree=0"])
    ]
    assert errors[1] > 3 * errors[0]


def test_a_log_without_truth_is_smoothed_but_not_scored(folder, tmp_path):
    export(folder, "csv", tmp_path / "fixes.csv", "fix")
    api.run(api.changed(api.Scenario(), {"log.file": tmp_path / "fixes.csv"}), tmp_path / "run")
    result = smooth(tmp_path / "run")
    assert set(result) == {"format_version", "cycles", "arcs", "initial_state"}
    assert "position_error_m" not in result["initial_state"]["smoother"]


def test_what_cannot_be_smoothed_is_refused_with_the_remedy(folder, tmp_path):
    with pytest.raises(InputError, match="holds no recording"):
        smooth(tmp_path)
    with pytest.raises(InputError, match="use `navsim run` for this one"):
        smooth(folder, ["seed=2"])
    recorded(tmp_path, duration="1min", schedule__on=0)
    with pytest.raises(InputError, match="nothing to smooth"):
        smooth(tmp_path)
    recording.thin(tmp_path, 10, gpstime.SECOND)
    with pytest.raises(InputError, match="was thinned"):
        smooth(tmp_path)
    assert not list(tmp_path.glob("smoothed*"))


def test_a_backlog_of_measurements_does_not_break_the_arc(tmp_path):
    settings = sets(duration="10min", filter__rate_hz=0.1, schedule__off=0, receiver__rate_hz=5)
    summary = summary_of("run", "--in-process", *settings, "--out", tmp_path)
    smoothed = summary_of("smooth", tmp_path)
    assert "raise service.max_updates" in " ".join(summary["warnings"])
    assert smoothed["arcs"] == 1
    assert smoothed["filter"]["position_error_m"]["rms"] == pytest.approx(summary["position_error_m"]["rms"])
    assert smoothed["smoother"]["position_error_m"]["max"] < summary["position_error_m"]["max"]
