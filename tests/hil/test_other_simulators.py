"""Truth and attitude from another simulator or from a file, and the trajectory for an RF simulator."""

import csv
import importlib.util
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

import navsim
from navsvc.dynamics.frames import gcrf_to_itrf, itrf_to_gcrf
from sim.formats.attitude import read_attitudes
from sim.harness.exports import export
from sim.receiver.bench import prepare
from sim.scenario.file import to_toml
from sim.truth.attitude import AttitudeTable, turned

SECOND = 10**9
START = "2024-03-01T00:00:00"
CIRCLE = """
from pathlib import Path
import numpy as np
import navsim

class Circle(navsim.Simulator):
    "Its z axis points up, and from `flip_s` down."

    def __init__(self, start_ns, flip_s=1e9):
        self.start_ns, self.flip_s = start_ns, flip_s

    def step(self, time_ns):
        seconds, rate = (time_ns - self.start_ns) / 1e9, (3.986004415e14 / 7e6**3) ** 0.5
        Path(__file__).with_name("reached").write_text(str(seconds))
        print(seconds, end="")
        sin, cos = np.sin(rate * seconds), np.cos(rate * seconds)
        half = (rate * seconds + np.pi * (seconds >= self.flip_s)) / 2
        r, v = 7e6 * np.array([sin, 0, cos]), 7e6 * rate * np.array([cos, 0, -sin])
        return r, v, (np.cos(half), 0, np.sin(half), 0)
"""


def circling(tmp_path, code=CIRCLE, **settings):
    (tmp_path / "circle.py").write_text(code)
    plain = {
        "receiver.preset": "ideal",
        "schedule": None,
        "budget": None,
        "filter.preset": "j2",
        "filter.gravity_degree": 0,
    }
    return navsim.load_scenario(
        "cubesat", plain | {"duration": 200, "orbit.simulator": tmp_path / "circle.py"} | settings
    )


def fixes_by_half(data):
    seconds = (data.innovations["time_ns"] - data.start_ns) / SECOND
    return np.histogram(seconds, 2, (0, (data.end_ns - data.start_ns) / SECOND))[0].tolist()


def test_another_simulator_is_stepped_with_the_run_and_its_attitude_points_the_antenna(rig):
    scenario = circling(rig.folder, **{"orbit.options.flip_s": 100, "receiver.antenna_mask_deg": 10})
    (rig.folder / "circle.toml").write_text(to_toml(scenario))
    run = rig.navsim("run", "circle.toml", "--paused", "--out", "run", "--json")
    with navsim.LiveRun(folder := rig.folder / "run") as live:
        live.step(30)
        assert (rig.folder / "reached").read_text() == "29.0"
        live.resume()
    summary, data = run.summary(), navsim.simulate(scenario)
    assert summary["solution_sha256"] == data.solution_sha256
    assert fixes_by_half(data) == [100, 0]
    assert summary["position_error_m"]["rms"] < 10
    export(folder, "csv", rig.folder / "truth.csv", "truth")
    again = navsim.changed(
        scenario, {"truth.attitude_file": rig.folder / "truth.csv", "orbit.file": rig.folder / "truth.csv"}
    )
    assert fixes_by_half(navsim.simulate(again))[1] == 0
    assert len(navsim.simulate(again).innovations) == 100


def test_between_steps_the_orbit_is_good_to_a_millimetre(tmp_path):
    made = prepare(circling(tmp_path))
    times_ns = made.start_ns + np.arange(0, 20 * SECOND, 123_456_789)
    angles = (times_ns - made.start_ns) / SECOND * (3.986004415e14 / 7e6**3) ** 0.5
    exact_m = 7e6 * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    assert itrf_to_gcrf(times_ns, made.truth.states(times_ns))[:, :3] == pytest.approx(exact_m, abs=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return r", "return r / 1e3", "give metres"),
        ("7e6 * rate", "7e3 * rate", "does not fit its velocity"),
        ("(np.cos(half),", "(3,", "length 1"),
        (", (np.cos(half), 0, np.sin(half), 0)", "", 'antenna = "zenith"'),
        ("return r", "r", "must return a position"),
        ("half = ", "half = seconds < 5 or undefined or ", r"circle.py, line 17: NameError"),
    ],
)
def test_a_fault_in_the_simulator_is_named(tmp_path, old, new, message):
    with pytest.raises(navsim.InputError, match=message):
        navsim.simulate(circling(tmp_path, CIRCLE.replace(old, new)))


def test_a_simulator_without_attitude_flies_with_the_advice(tmp_path):
    code = CIRCLE.replace(", (np.cos(half), 0, np.sin(half), 0)", "")
    assert fixes_by_half(navsim.simulate(circling(tmp_path, code, **{"receiver.antenna": "zenith"}))) == [
        100,
        100,
    ]


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("qw,qx,qy,qz", [3, 0, 1, 2]),
        ("q_x,q_y,q_z,q_w", [0, 1, 2, 3]),
        ("Q1,Q2,Q3,Q4", [0, 1, 2, 3]),
        ("q[0],q[1],q[2],q[3]", [3, 0, 1, 2]),
        ("att_q1,att_q2,att_q3,att_qc", [0, 1, 2, 3]),
    ],
)
def test_an_attitude_table_turns_vectors_as_scipy_does(tmp_path, header, order):
    rotations = Rotation.random(9, np.random.default_rng(4))
    rows = [
        f"2024-03-01T00:0{at}:00,{','.join(map(str, q[order]))}" for at, q in enumerate(rotations.as_quat())
    ]
    (tmp_path / "q.csv").write_text("\n".join([f"time_utc,{header}", *rows]))
    seconds, vector = np.arange(0, 481, 7), np.array([0.6, 0, 0.8])
    found = AttitudeTable(*read_attitudes(tmp_path / "q.csv"))(
        navsim.gpstime.parse(START, "UTC") + seconds * SECOND
    )
    assert turned(found, vector) == pytest.approx(
        Slerp(60 * np.arange(9), rotations)(seconds).apply(vector), abs=1e-9
    )


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (f"time_utc,qw,qx,qy,qz\n{START},1,0,0,0\n2024-03-01T00:01:00,1,0,0,0", {}, "add rows"),
        (f"time_utc,qw,qx,qy,qz\n{START},1,0,0,0\n2024-03-02T00:00:00,1,1,0,0", {}, "line 3.*must be 1"),
        (f"time_utc,roll,pitch,yaw\n{START},1,0,0", {}, "time_utc,qw,qx,qy,qz"),
        ("CCSDS_AEM_VERS = 1.0\n", {}, "give a table"),
        ("", {"receiver.antenna": "zenith"}, 'antenna = "body"'),
    ],
)
def test_a_bad_attitude_file_is_refused_with_the_remedy(tmp_path, text, settings, message):
    (tmp_path / "q.csv").write_text(text)
    with pytest.raises(navsim.InputError, match=message):
        prepare(
            navsim.load_scenario(
                "cubesat", {"duration": 600, "truth.attitude_file": tmp_path / "q.csv"} | settings
            )
        )


def test_the_trajectory_for_an_rf_simulator_is_the_truth_at_ten_hertz(tmp_path):
    scenario = circling(tmp_path, **{"filter.rate_hz": 0.2, "receiver.antenna": "zenith"})
    navsim.run(scenario, tmp_path / "run", in_process=True)
    assert export(tmp_path / "run", "gps-sdr-sim", tmp_path / "motion.csv") == 1951
    rows = list(csv.reader((tmp_path / "motion.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == [f"{at / 10:.1f}" for at in range(1951)]
    seconds = 2 + np.arange(1951) / 10  # the first cycle is on a whole period of GPS time
    angles = seconds * (3.986004415e14 / 7e6**3) ** 0.5
    inertial = np.pad(7e6 * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)]), ((0, 0), (0, 3)))
    exact_m = gcrf_to_itrf(
        navsim.gpstime.parse(START, "UTC") + np.round(seconds * SECOND).astype(int), inertial
    )
    assert np.array(rows, float)[:, 1:] == pytest.approx(exact_m[:, :3], abs=2e-3)


@pytest.mark.skipif(not importlib.util.find_spec("Basilisk"), reason="Basilisk (bsk) is not installed")
def test_a_tumble_in_basilisk_costs_fixes():
    example = str(Path(__file__).parents[2] / "examples/basilisk/scenario.toml")
    shorter = {"duration": "20min", "receiver.dropout_fraction": 0}
    steady, tumbling = (
        navsim.simulate(navsim.load_scenario(example, shorter | {"orbit.options.tumble_at_s": at_s}))
        for at_s in (1e9, 600)
    )
    assert fixes_by_half(steady)[0] == fixes_by_half(tumbling)[0]
    assert fixes_by_half(tumbling)[1] < 0.6 * fixes_by_half(steady)[1]
    assert navsim.summarise(steady)["position_error_m"]["rms"] < 10
