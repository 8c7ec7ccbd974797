import math

import pytest

from protocols.errors import InputError
from protocols.gpstime import SECOND
from sim.receiver.schedule import settling_s, windows
from sim.scenario.receiver import ReceiverSettings, ScheduleSettings

PERIOD_S = math.tau * math.sqrt(6_878_137.0**3 / 3.986004418e14)
SLOW = {"cold_start": 600, "aided_start": 50, "start_spread": 0}


@pytest.fixture
def plan(truth):
    def seconds(span_s=1000, receiver=None, orbit=truth, **keys):
        start_ns, settings = orbit.start_ns, ReceiverSettings(**(receiver or {}))
        spans = windows(ScheduleSettings(**keys), settings, orbit, start_ns, start_ns + span_s * SECOND)
        return [((a - start_ns) / SECOND, (b - start_ns) / SECOND) for a, b in spans]

    return seconds


def tables(*spans, **keys):
    return [{"at": at, "duration": duration, **keys} for at, duration in spans]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [(0, 1000)]),
        ({"on": 10, "off": 0}, [(0, 1000)]),
        ({"on": 0}, []),
        ({"on": 0, "off": 10}, []),
        ({"windows": []}, []),
        ({"on": 100, "off": 375}, [(0, 100), (475, 575), (950, 1000)]),
        ({"on": 100, "off": 500, "offset": 250}, [(250, 350), (850, 950)]),
        ({"windows": tables((900, 500), (20, 10), (10, 10), (12, 3), (2000, 5))}, [(10, 30), (900, 1000)]),
        ({"error_bound_m": 50, "on": 10, "off": 10}, []),
        ({"error_bound_m": 50, "experiments": tables((500, 9), accuracy_m=5, lead=40)}, [(460, 509)]),
        ({"on": 9, "off": 2000, "experiments": tables((40, 9), accuracy_m=5, lead=99)}, [(0, 49)]),
    ],
)
def test_windows_are_sorted_merged_and_cut_to_the_run(plan, keys, expected):
    assert plan(**keys) == expected


def test_windows_come_from_a_file(plan, tmp_path):
    (tmp_path / "w.csv").write_text("start_gps,end_gps\n2024-03-20T03:01:00,2024-03-20T03:02:30\n")
    assert plan(file=tmp_path / "w.csv") == [(60, 150)]


def test_every_orbits_follows_the_orbital_period(plan):
    begins, ends = zip(*plan(25_000, on=60, every_orbits=2), strict=True)
    assert begins == pytest.approx([0, 2 * PERIOD_S, 4 * PERIOD_S], abs=0.01)
    assert ends[0] == 60


def test_sunlight_only_leaves_out_the_eclipse_except_for_experiments(plan):
    """The Sun lies along x to 0.4 degrees, so the eclipse is centred half an orbit on."""
    (_, dusk), (dawn, end) = plan(6000, sunlight_only=True)
    assert dawn - dusk == pytest.approx(PERIOD_S * math.asin(6_378_137 / 6_878_137) / math.pi, abs=0.5)
    assert ((dawn + dusk) / 2, end) == pytest.approx((PERIOD_S / 2, 6000), abs=5)
    experiments = tables((3000, 10), accuracy_m=50, lead=0)
    spans = plan(6000, sunlight_only=True, on=100, off=2400, experiments=experiments)
    assert spans == [(0, 100), (3000, 3010), (5000, 5100)]


def test_experiments_are_led_by_acquisition_and_settling(plan):
    """10 m fixes reach 20 m / 4 when 4 * 100 / n = 25, after 16 s. Only a second start can be aided."""
    experiments = tables((1000, 100), (9000, 100), accuracy_m=20)
    assert plan(10_000, SLOW, experiments=experiments) == [(384, 1100), (8934, 9100)]
    assert plan(10_000, SLOW, experiments=experiments, aided=False) == [(384, 1100), (8384, 9100)]


def test_a_window_too_short_to_acquire_does_not_shorten_a_lead(plan):
    experiments = tables((9000, 100), accuracy_m=20)
    assert plan(10_000, SLOW, experiments=experiments, windows=tables((0, 500)))[1][0] == 8384
    assert plan(10_000, SLOW, experiments=experiments, windows=tables((0, 700)))[1][0] == 8934


def test_an_accuracy_under_the_correlated_error_takes_many_correlation_times():
    receiver = ReceiverSettings(correlated_fraction=0.5, correlation_time=100)
    assert settling_s(receiver, 20) == pytest.approx((4 * 50 + 2 * 100 * 50) / 25)


def test_too_many_windows_are_refused(plan):
    with pytest.raises(InputError, match="43,200,000,000 windows and the limit is 1,000,000"):
        plan(86_400, on="1us", off="1us")
