"""The flight cycle around the navigator: caps, counters, events, shedding and the checkpoint."""

import gc
import math
import tracemalloc

import msgpack
import numpy as np
import pytest
from helpers import bench, fly

from navsvc import checkpoint
from navsvc.flight import Flight
from navsvc.load import Shedder
from navsvc.settings import FlightConfig
from protocols import codec
from protocols.gpstime import SECOND
from protocols.messages import Command, Fix, Truth
from sim.analysis.summary import summarise

PRECISE = {"filter__preset": "precise"}


@pytest.fixture(scope="module")
def fixes():
    made = bench("wesam-6", duration="1h")
    times_ns = np.array(made.cycles)
    return [
        Fix(time_ns=t, position_m=s[:3], velocity_mps=s[3:])
        for t, s in zip(made.cycles, made.truth.states(times_ns), strict=True)
    ]


def cycle(flight, time_ns, *items):
    for item in items:
        flight.deliver(item)
    flight.step(time_ns)
    return [*flight.outputs(), flight.close()]


def of(kind, messages):
    return [message for message in messages if message.type == kind]


@pytest.mark.parametrize(
    "flood",
    [
        {"receiver__rate_hz": 100},
        {"faults": [{"kind": "duplicate", "copies": 99}]},
        {
            "receiver__rate_hz": 100,
            "faults": [{"kind": "jitter", "delay": "3s"}, {"kind": "duplicate", "copies": 3}],
        },
    ],
)
def test_a_flood_never_passes_the_caps_and_navigation_goes_on(flood):
    data = fly("wesam-6", **PRECISE, duration="3min", **flood)
    for counter, cap in (("messages", 128), ("steps", 64), ("updates", 32)):
        assert data.health[counter].max() <= cap
    summary = summarise(data)
    assert summary["fixes"]["rejected"] + data.dropped["inbox_full"] > 10_000
    assert summary["timing"]["solutions"] > 170
    assert np.linalg.norm(data.solutions["error"][-1, :3]) < 5


def test_a_stall_of_a_day_is_counted_and_caught_up_within_the_caps():
    stall = {"kind": "stall", "process": "nav", "at": "10min", "duration": "24h"}
    data = fly("wesam-5", **PRECISE, duration="25h", faults=[stall], schedule__on="1h", schedule__off="23h")
    assert data.health["misses"].sum() >= 86_400
    assert (data.health["messages"].max(), data.health["steps"].max()) == (128, 64)
    assert np.linalg.norm(data.solutions["error"][-1, :3]) < 3


def test_a_command_gets_through_a_flood(fixes):
    flight = Flight(FlightConfig())
    flight.deliver(codec.encode(Command(time_ns=0, id=9, action="reset")))
    sent = cycle(flight, fixes[0].time_ns, *[fixes[0]] * 1000)
    assert [ack.id for ack in of("ack", sent)] == [9]
    assert sent[-1].dropped == {"inbox_full": 1000 - 4 * 128}


def test_bad_messages_are_all_counted_while_their_events_are_throttled(fixes):
    fields = fixes[0].model_dump()
    bad = [
        b"\xc1",
        bytes(70_000),
        msgpack.packb(fields | {"v": 9}),
        msgpack.packb(fields | {"position_m": [math.nan] * 3}),
        codec.encode(Truth(time_ns=1, position_m=(1, 2, 3), velocity_mps=(4, 5, 6))),
    ]
    flight = Flight(FlightConfig())
    sent = [message for one in fixes[:100] for message in cycle(flight, one.time_ns, *bad, one)]
    each = dict.fromkeys(("malformed", "oversized", "wrong_version", "non_finite", "unexpected"), 1)
    assert [health.dropped for health in of("health", sent)] == [each] * 100
    events = [event for event in of("event", sent) if event.name == "dropped"]
    assert len(events) < 15
    assert "more since the last report" in events[-1].text
    assert len(of("solution", sent)) == 99


def test_cycles_leave_no_garbage_and_memory_stays_flat(fixes):
    flight = Flight(FlightConfig(), paced=True)

    def run(some):
        for one in some:
            for message in cycle(
                flight, one.time_ns, codec.encode(one), b"junk", msgpack.packb({"type": "fix", "v": 1})
            ):
                codec.encode(message)
            flight.checkpoint_due()

    run(fixes[:100])
    gc.collect()
    gc.disable()
    try:
        run(fixes[100:2200])  # until Python's lists of spare objects are full again
        tracemalloc.start()
        run(fixes[2200:2300])
        before = tracemalloc.get_traced_memory()[0]
        run(fixes[2300:])
        grown = tracemalloc.get_traced_memory()[0] - before
        assert gc.collect() == 0
    finally:
        tracemalloc.stop()
        gc.enable()
    assert grown < 30_000


@pytest.mark.parametrize("rate_hz", [0.1, 3, 100])
def test_cycles_fall_on_whole_periods_at_any_rate(rate_hz):
    data = fly("wesam-6", **PRECISE, duration="100s", filter__rate_hz=rate_hz)
    assert len(data.health) == pytest.approx(100 * rate_hz, abs=1)
    assert not (data.solutions["time_ns"] % round(SECOND / rate_hz)).any()
    assert np.linalg.norm(data.solutions["error"][-1, :3]) < 6


def test_a_slow_processor_sheds_gravity_widens_the_covariance_and_says_so():
    settings = PRECISE | {"duration": "6h"}
    full, slow, again = (
        fly("wesam-5", **settings, service__cpu_slowdown=factor) for factor in (1, 35_000, 35_000)
    )
    summary = summarise(slow)
    assert summary["timing"]["processor"]["lowest_degree_used"] < 30
    assert "shed" in {event.name for event in slow.events}
    assert summary["modes"]["degraded"] > 20_000
    assert slow.solutions["sigma_m"].mean() > 1.3 * full.solutions["sigma_m"].mean()
    assert summary["consistency"]["within_3sigma"] > 0.97
    assert slow.solution_sha256 == again.solution_sha256


def test_shedding_ignores_one_slow_cycle_and_recovers_when_the_load_falls():
    shedder = Shedder(70)
    assert [shedder.observe(load, load / 2, 1, 1) for load in (0.3, 5.0, 0.3, 0.95)] == [70] * 4
    assert shedder.observe(0.95, 0.5, 1, 1) == 50
    assert [shedder.observe(0.2, 0.1, 1, 1) for _ in range(30)][-2:] == [50, 70]


def saved(fixes, **settings):
    flight = Flight(FlightConfig(**settings))
    burn = Command(time_ns=fixes[70].time_ns, action="announce_burn", delta_v_mps=(0, 1, 0))
    for one in fixes[:61]:
        cycle(flight, one.time_ns, one, burn)
    return flight, flight.checkpoint_due()


def test_a_checkpoint_resumes_to_the_same_bits_with_its_burns(fixes):
    flight, data = saved(fixes)
    resumed = Flight(FlightConfig())
    resumed.resume(data)
    for one in fixes[61:80]:
        assert (
            of("solution", cycle(resumed, one.time_ns))[0].position_m
            == of("solution", cycle(flight, one.time_ns))[0].position_m
        )


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda data: data[:-20], "damaged"),
        (lambda data: msgpack.packb(msgpack.unpackb(data) | {"format_version": 2}), "format version 2"),
        (lambda data: data.replace(b"earth_fixed", b"earth_mixed"), "damaged"),
        (lambda data: checkpoint.pack(msgpack.unpackb(data.replace(b"_fixed", b"_mixed"))), "another frame"),
        (lambda data: checkpoint.pack({"navigator": {"frame": "earth_fixed"}}), "damaged"),
    ],
)
def test_an_unusable_checkpoint_is_reported_and_the_service_starts_afresh(fixes, spoil, reason):
    flight = Flight(FlightConfig())
    flight.resume(spoil(saved(fixes)[1]))
    (event,) = of("event", cycle(flight, fixes[100].time_ns, fixes[100]))
    assert reason in event.text
    assert of("solution", cycle(flight, fixes[101].time_ns, fixes[101]))


def test_the_checkpoint_file_is_always_whole(tmp_path):
    file = checkpoint.CheckpointFile(tmp_path / "state")
    seen = set()
    for count in range(1, 200):
        file.write(bytes([count]) * 50_000, durable=False)
        seen.add(len(file.read() or bytes(50_000)))
    file.wait(30)
    assert seen == {50_000}
    assert file.read()[-1] == 199
