"""A log costs about the size of its numbers. benchmarks/long_log.py measures ten days of one."""

import gc
import tracemalloc

import numpy as np
import pytest
from formats.orbit_samples import circle, instants, oem, sp3, table
from formats.test_gnss import observed, precise

from protocols import text
from protocols.messages import Fix
from protocols.receivers.stream import PROTOCOLS, encode_fix
from sim.analysis import noise
from sim.formats import packed_fixes, reference
from sim.formats.logs import pack_log
from sim.formats.orbits import read_orbit
from sim.formats.sequences import Packed
from sim.harness.log_run import plan_log
from sim.scenario.file import build
from sim.scenario.table import TableOptions


def fixes(count):
    for time_ns, state in zip(instants(range(count)).tolist(), circle(range(count)).tolist(), strict=True):
        yield Fix(time_ns=time_ns, position_m=state[:3], velocity_mps=state[3:])


def log(form, count):
    if form == "table":
        return table(range(count)).encode()
    return b"".join(encode_fix(form, fix) for fix in fixes(count))


@pytest.fixture
def growth(tmp_path, monkeypatch):
    """The bytes that each further row adds to the peak of memory."""
    monkeypatch.setattr(text, "_PIECE_BYTES", 4096)

    def growth(content, read, few=600, many=1200):
        peaks = []
        for count in (30, few, many):  # the first fills the caches
            (tmp_path / "log").write_bytes(content(count))
            tracemalloc.start()
            read(tmp_path / "log")
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        return (peaks[2] - peaks[1]) / (many - few)

    return growth


@pytest.mark.parametrize("form", PROTOCOLS)
def test_a_receivers_log_is_read_into_arrays(growth, form):
    read = lambda path: pack_log(path, [], TableOptions())  # noqa: E731
    assert growth(lambda count: log(form, count), read, 200, 400) < 300


def test_a_table_is_planned_and_played_without_its_rows_or_messages(growth, monkeypatch):
    monkeypatch.setattr(noise, "MOST_FIXES", 5)
    played = []

    def play(path):
        plan = plan_log(build({}, {"log.file": path}, "test", path.parent))[0]
        source = plan.source(lambda message: message, None)
        played.append(sum(len(source.advance(time_ns)) for time_ns in plan.cycles))

    assert growth(lambda count: log("table", count), play) < 300
    assert played == [30, 600, 1200]


def test_a_plan_gives_up_its_log_to_the_flight_and_can_still_be_flown_again(tmp_path, monkeypatch):
    monkeypatch.setattr(noise, "MOST_FIXES", 5)
    (tmp_path / "log").write_bytes(log("table", 20))
    gc.collect()
    before = sum(type(one) is Packed for one in gc.get_objects())
    plan = plan_log(build({}, {"log.file": tmp_path / "log"}, "test", tmp_path))[0]
    flights = [plan.source(lambda message: message, None).advance(plan.cycles[-1]) for _ in range(2)]
    assert sum(type(one) is Packed for one in gc.get_objects()) == before
    assert flights[0] == flights[1]
    assert len(flights[0]) == 20


@pytest.mark.parametrize("write", [table, oem, sp3])
def test_a_truth_is_read_into_arrays(growth, write, monkeypatch):
    monkeypatch.setattr("sim.formats.arcs._SAMPLE", 30)
    monkeypatch.setattr("sim.formats.arcs._BATCH", 100)
    assert growth(lambda count: write(range(count)).encode(), read_orbit) < 600


def test_ranges_are_read_into_arrays(growth, tmp_path, monkeypatch):
    monkeypatch.setattr("sim.formats.gnss._BATCH", 100)
    (tmp_path / "orbits").write_text(precise(range(-12, 45), prns=range(1, 9)))
    read = lambda path: pack_log(path, [tmp_path / "orbits"], TableOptions())  # noqa: E731
    per_epoch = growth(lambda count: observed(range(count), range(1, 9)).encode(), read, 200, 600)
    assert per_epoch / 8 < 120


def test_packed_fixes_come_back_as_they_were_in_order_of_time():
    full = {"position_sigma_m": (1, 2, 3), "velocity_sigma_mps": (4, 5, 6), "satellites": 0, "pdop": 0.0}
    given = [
        Fix(time_ns=2, position_m=(1, 2, 3), velocity_mps=(0, 0, 0), velocity_latency_s=0.15, **full),
        Fix(time_ns=1, position_m=(1, 2, 4)),
        Fix(time_ns=2, position_m=(1, 2, 5)),
    ]
    packed = packed_fixes.from_messages(given)
    assert list(packed) == [given[1], given[0], given[2]]
    assert (packed[-1], list(packed.since(2)), list(packed[:1])) == (given[2], given[::2], given[1:2])


def test_frames_are_turned_in_batches_to_the_same_bits(monkeypatch):
    times_ns, states = instants(range(50)), circle(range(50))
    whole = reference.to_itrf("TEME", times_ns, states)
    monkeypatch.setattr(reference, "_BATCH", 7)
    assert np.array_equal(reference.to_itrf("TEME", times_ns, states), whole)
