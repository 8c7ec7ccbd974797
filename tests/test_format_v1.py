"""Files of format version 1, which every later release must open. Never regenerate tests/fixtures/v1."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import navsim

from navsvc.flight import Flight
from protocols.gpstime import SECOND
from sim import api
from sim.analysis.budget import look_up

V1 = Path(__file__).parent / "fixtures" / "v1"


def test_the_recording_opens_whole():
    summary, written = api.summarise(api.load_run(V1)), json.loads((V1 / "summary.json").read_text())
    for key in (
        "solution_sha256",
        "messages",
        "fixes",
        "power.energy_wh",
        "position_error_m.max",
        "timing.cycles",
    ):
        assert look_up(summary, key) == (pytest.approx(look_up(written, key)) if "." in key else written[key])


def test_the_recording_can_be_reported_and_exported(tmp_path):
    folder = shutil.copytree(V1, tmp_path / "run")
    navsim("report", folder)
    navsim("export", folder, "--to", tmp_path / "out.csv")
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 1 + len(api.load_run(V1).solutions)


def test_the_scenario_flies_the_same_orbit():
    again, recorded = api.simulate(api.load_scenario(V1 / "scenario.toml")), api.load_run(V1)
    truths = [data.solutions["state"][-1, :3] - data.solutions["error"][-1, :3] for data in (again, recorded)]
    assert truths[0] == pytest.approx(truths[1], abs=0.01)
    assert again.scenario.model_dump() == recorded.scenario.model_dump()


def test_the_checkpoint_resumes_with_its_burn():
    recorded = api.load_run(V1)
    flight = Flight(recorded.scenario.flight_config())
    flight.resume((V1 / "checkpoint.msgpack").read_bytes())
    last = recorded.solutions[-1]
    flight.step(int(last["time_ns"]))
    assert np.linalg.norm(flight.navigator.row[:3] - last["state"][:3]) < 20
    assert [end - start for start, end, *_ in flight.navigator.burns()] == [10 * SECOND]
