"""States, energy and acquisition. Statistical tolerances are at least four standard errors."""

import math
from itertools import pairwise

import numpy as np
import pytest

from protocols.gpstime import DAY, SECOND
from sim.ephemeris import Ephemeris, Segment
from sim.receiver.receiver import Receiver
from sim.scenario.receiver import ReceiverSettings

STARTS = {"cold_start": 60, "warm_start": 30, "hot_start": 5, "aided_start": 12, "start_spread": 0}


def timeline(messages):
    start_ns = messages[0].time_ns
    return [((m.time_ns - start_ns) / SECOND, m.state) for m in messages if m.type == "receiver"]


def fix_times(messages):
    return [(m.time_ns - messages[0].time_ns) / SECOND for m in messages if m.type == "fix"]


def energy_j(messages):
    states = [m for m in messages if m.type == "receiver"]
    return sum(a.power_w * (b.time_ns - a.time_ns) / SECOND for a, b in pairwise(states))


def spells(messages, state):
    return np.array([b[0] - a[0] for a, b in pairwise(timeline(messages)) if a[1] == state])


def test_an_ideal_window_gives_a_fix_from_its_first_second_to_before_its_end(fly):
    messages = fly([(10, 15), (100, 102)])
    assert fix_times(messages) == [10, 11, 12, 13, 14, 100, 101]
    assert timeline(messages) == [(0, "off"), (10, "tracking"), (15, "off"), (100, "tracking"), (102, "off")]


def test_fixes_fall_on_whole_periods_plus_the_phase(fly):
    assert fix_times(fly([(3, 30)], rate_hz=0.1, phase=0.25)) == [10.25, 20.25]


def test_energy_matches_hand_arithmetic(fly):
    powers = {"off_power_w": 0.01, "acquiring_power_w": 2, "tracking_power_w": 0.5}
    messages = fly([(100, 300), (400, 500), (2000, 2100)], **STARTS, **powers)
    assert spells(messages, "acquiring").tolist() == [60, 5, 30]
    assert energy_j(messages) == pytest.approx(0.01 * 1700 + 2 * 95 + 0.5 * 305)


def test_a_window_too_short_costs_energy_yields_nothing_and_leaves_the_receiver_cold(fly):
    messages = fly([(0, 59), (60, 119)], **STARTS)
    assert fix_times(messages) == []
    assert energy_j(messages) == 118


def test_aiding_shortens_a_start_but_never_lengthens_one(fly):
    assert spells(fly([(0, 100), (110, 200)], aided=True, **STARTS), "acquiring").tolist() == [12, 5]


def test_a_long_time_off_makes_the_start_cold_again(fly):
    assert spells(fly([(0, 100), (90_000, 90_100)], **STARTS), "acquiring").tolist() == [60, 60]


def test_an_outage_is_followed_by_a_start_as_warm_as_its_length_allows(fly):
    outages = [{"at": 30, "duration": 10}, {"at": 200, "duration": 50}, {"at": 300, "duration": 700}]
    messages = fly(1100, outages=outages, **STARTS)
    assert [t for t, state in timeline(messages) if state == "tracking"] == [100, 255, 1030]
    assert fix_times(messages) == [*range(100, 200), *range(255, 300), *range(1030, 1100)]


def test_times_to_first_fix_have_the_stated_mean_and_spread(fly):
    windows = [(500 * i, 500 * i + 499) for i in range(3000)]
    took_s = spells(fly(windows, cold_start=65, rate_hz=1e-5), "acquiring")
    assert took_s.mean() == pytest.approx(65, rel=0.025)
    assert took_s.std() == pytest.approx(0.3 * 65, rel=0.07)


@pytest.mark.parametrize("dropout_fraction", [0, 0.3])
def test_acquisition_quantiles_hold_with_and_without_dropouts(fly, dropout_fraction):
    settings = {"cold_start": 65, "dropout_fraction": dropout_fraction, "dropout_duration": 120}
    states = timeline(fly([(3000 * i, 3000 * i + 1500) for i in range(2000)], rate_hz=1e-5, **settings))
    took_s = np.array([b[0] - a[0] for a, b in pairwise(states) if a[1] == "acquiring" and a[0] % 3000 == 0])
    for quantile in (0.5, 0.9, 0.99):
        share = np.mean(took_s <= ReceiverSettings(**settings).acquisition_s(math.inf, False, quantile))
        assert share == pytest.approx(quantile, abs=4 * math.sqrt(quantile * (1 - quantile) / 2000))


def test_dropouts_have_the_stated_share_and_length_and_hold_no_fix(fly):
    messages = fly(250_000, rate_hz=0.05, dropout_fraction=0.2, dropout_duration=20)
    lost_s = spells(messages, "acquiring")
    assert lost_s.sum() / 250_000 == pytest.approx(0.2, abs=0.02)
    assert lost_s.mean() == pytest.approx(20, rel=0.08)
    state = "off"
    for message in messages:
        state = getattr(message, "state", state)
        assert message.type == "receiver" or state == "tracking"


@pytest.mark.parametrize("extra", [{}, {"geometry": True, "lock_time": 5}, {"output": "pseudoranges"}])
def test_results_do_not_depend_on_how_steps_are_batched(truth, extra):
    settings = ReceiverSettings(
        preset="pinav", cold_start=5, dropout_duration=9, outlier_fraction=0.1, **extra
    )

    def run(step_s, skip=False, seed=(3, 4)):
        receiver, messages = Receiver(settings, truth, truth.start_ns, seed), []
        for second in range(400):
            time_ns = truth.start_ns + second * SECOND
            if second % 100 in (0, 83):
                receiver.set_power(time_ns, second % 100 == 0, False)
            if second % step_s == 0 and not (skip and time_ns < receiver.next_ns):
                messages += receiver.step(time_ns)
                assert receiver.next_ns > time_ns >= messages[-1].time_ns
        return messages + receiver.step(time_ns)

    messages = run(1)
    assert len(messages) > 100
    assert messages == run(37) == run(1, skip=True) == run(1000) != run(1, seed=(3, 5))
    assert messages == sorted(messages, key=lambda message: message.time_ns)


def test_an_unpowered_receiver_has_nothing_more_to_say(truth):
    receiver = Receiver(ReceiverSettings(), truth, truth.start_ns, 1)
    assert [message.state for message in receiver.step(truth.start_ns)] == ["off"]
    assert receiver.next_ns > truth.start_ns + 10_000 * DAY


def test_switching_in_the_past_is_refused(truth):
    receiver = Receiver(ReceiverSettings(), truth, truth.start_ns, 1)
    receiver.set_power(truth.start_ns + SECOND, True, False)
    with pytest.raises(ValueError, match="has passed"):
        receiver.set_power(truth.start_ns, False, False)


def test_there_are_no_fixes_where_the_truth_has_a_gap_or_has_ended(fly, truth):
    arcs = [truth.start_ns + SECOND * np.arange(first, first + 11) for first in (0, 50)]
    orbit = Ephemeris([Segment(times_ns, truth.states(times_ns)) for times_ns in arcs])
    assert fix_times(fly(500, orbit=orbit, velocity_latency=0.15)) == [*range(11), *range(50, 61)]
