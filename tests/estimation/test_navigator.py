"""The navigator stepped by hand, on fixes made from Orekit-checked truth."""

from collections import Counter
from functools import cache

import numpy as np
import pytest
from helpers import bench
from hypothesis import given, settings
from hypothesis import strategies as st

from navsvc.navigator import Navigator
from navsvc.settings import FlightConfig
from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import SECOND, ns
from protocols.messages import Command, Fix

# Ten seconds before a GPS week ends, so that every test here also crosses the wrap.
START_NS = gpstime.from_week(2303, 604_790 * SECOND)
SIGMAS = np.array([10.0] * 3 + [0.01] * 3)


@cache
def truth():
    return bench("wesam-6", orbit__start=f"{gpstime.iso(START_NS)} GPS", duration="26h").truth


def at(seconds):
    return START_NS + ns(seconds)


def fix(seconds, noise=1.0, offset_m=(0, 0, 0), velocity=True, **fields):
    state = truth().states([at(seconds)])[0] + noise * SIGMAS * np.random.default_rng(ns(seconds)).normal(
        size=6
    )
    fields = {"time_ns": at(seconds), "velocity_mps": state[3:] if velocity else None} | fields
    return Fix(position_m=state[:3] + offset_m, **fields)


class Rig:
    def __init__(self, service=None, **settings):
        sheet = {"velocity_sigma_mps": 0.01}
        self.navigator = Navigator(FlightConfig(filter=settings, service=service or {}, data_sheet=sheet))
        self.verdicts = Counter()
        self.modes = []

    def cycle(self, seconds, *fixes):
        for one in fixes:
            self.navigator.submit(one)
        mode = self.navigator.step(at(seconds))
        self.modes += [mode] * (self.modes[-1:] != [mode])
        self.verdicts.update(one.verdict for one in self.navigator.innovations())
        return self

    def track(self, first, stop, **fields):
        for second in range(first, stop):
            self.cycle(second, fix(second, **fields))
        return self

    def coast(self, first, stop, step=1):
        for second in range(first, stop, step):
            self.cycle(second)
        return self

    @property
    def error_m(self):
        return np.linalg.norm(self.navigator.row[:3] - truth().states([self.navigator.time_ns])[0, :3])

    @property
    def covariance(self):
        lower = np.zeros((6, 6))
        lower[np.tril_indices(6)] = self.navigator.solution().covariance
        return lower + np.tril(lower, -1).T


def test_it_starts_from_two_fixes_then_tracks_and_coasts():
    rig = Rig().cycle(0, fix(0))
    assert rig.navigator.solution() is None
    rig.track(1, 100).coast(100, 200)
    assert rig.modes == ["initialising", "tracking", "coasting"]
    assert rig.error_m < 5


def test_the_update_is_the_textbook_one():
    rig = Rig(preset="j2", frame="earth_fixed").track(0, 20).cycle(20)
    x, p = rig.navigator.estimate()
    one = fix(20)
    gain = p @ np.linalg.inv(p + np.diag(SIGMAS**2))
    after_x, after_p = Rig(preset="j2", frame="earth_fixed").track(0, 21).navigator.estimate()
    assert after_x == pytest.approx(x + gain @ (np.r_[one.position_m, one.velocity_mps] - x), abs=1e-7)
    assert after_p == pytest.approx((np.eye(6) - gain) @ p, rel=1e-6, abs=1e-12)


def test_both_frames_give_the_same_solution_and_covariance():
    fixed, inertial = (
        Rig(frame=frame).track(0, 60).coast(60, 3000, 10) for frame in ("earth_fixed", "inertial")
    )
    assert fixed.navigator.row[:3] == pytest.approx(inertial.navigator.row[:3], abs=0.02)
    assert fixed.covariance == pytest.approx(inertial.covariance, rel=2e-3, abs=1e-7)


@pytest.mark.parametrize("frame", ["earth_fixed", "inertial"])
@pytest.mark.parametrize("step", [1, 10, 300])
def test_it_starts_from_positions_alone(frame, step):
    rig = Rig(frame=frame)
    for second in range(0, 3000 if step > 1 else 600, step):
        rig.cycle(second, fix(second, velocity=False))
    assert set(rig.verdicts) == {"starting", "accepted"}
    assert rig.error_m < 3 * np.sqrt(rig.covariance[:3, :3].trace()) < 50


@pytest.mark.parametrize("preset", ["j2", "precise"])
def test_late_and_shuffled_fixes_give_the_estimate_of_timely_ones(preset):
    times_s = np.arange(60) + 0.3
    timely, late = Rig(preset=preset), Rig(preset=preset)
    delays_s = np.where(times_s < 5, 0, np.random.default_rng(1).uniform(0.2, 6, 60))
    for second in range(70):
        timely.cycle(second, *(fix(t) for t in times_s if second - 1 < t <= second))
        late.cycle(
            second,
            *(fix(t) for t, delay in zip(times_s, delays_s, strict=True) if second - 1 < t + delay <= second),
        )
    assert late.verdicts == timely.verdicts
    assert late.navigator.row[:6] == pytest.approx(timely.navigator.row[:6], abs=1e-5)
    assert late.covariance == pytest.approx(timely.covariance, rel=1e-3, abs=1e-9)  # steps differ


def test_a_late_fix_after_an_outage_is_fused_at_its_own_time():
    rig = Rig().track(0, 30).coast(30, 2000)
    rig.cycle(2000, fix(1992.5, noise=0))
    (innovation,) = rig.navigator.innovations()
    assert (innovation.verdict, innovation.age_s) == ("accepted", 7.5)
    assert rig.navigator.steps <= 3


def test_a_late_velocity_is_brought_up_to_its_fix():
    rig = Rig()
    for second in range(1, 60):
        early = truth().states([at(second - 0.15)])[0, 3:]
        rig.cycle(second, fix(second, velocity_mps=early, velocity_latency_s=0.15))
    assert np.linalg.norm(rig.navigator.row[3:6] - truth().states([at(59)])[0, 3:]) < 2e-3
    assert "gated" not in rig.verdicts


def test_disorder_is_counted_by_reason():
    rig = Rig().track(0, 30)
    rig.verdicts.clear()
    desk = Fix(time_ns=at(30.5), position_m=(4e6, 3e6, 3.96e6), velocity_mps=(0, 0, 0))
    rig.cycle(32, fix(31), fix(30), fix(31), fix(29), fix(60), fix(5), fix(32, offset_m=(500, 0, 0)), desk)
    assert rig.verdicts == {
        "accepted": 2,
        "duplicate": 2,
        "future": 1,
        "too_old": 1,
        "gated": 1,
        "not_in_orbit": 1,
    }


@pytest.mark.parametrize("wrong_s", [-3, -2, -1, 1, 2, 3])
def test_a_stale_leap_count_does_not_lock_it(wrong_s):
    rig = Rig()
    for second in range(5, 45):
        rig.cycle(second, fix(second, time_ns=at(second + wrong_s)))
    assert rig.track(45, 100).error_m < 10


def test_a_bad_first_fix_is_never_published():
    rig = Rig().cycle(0, fix(0, offset_m=(3e5, 0, 0))).cycle(1, fix(1))
    assert rig.navigator.solution() is None
    assert rig.cycle(2, fix(2)).error_m < 40


def test_one_real_jump_gives_one_reset_of_state_and_covariance():
    rig = Rig().track(0, 300).track(300, 315, offset_m=(0, 0, 700))
    assert rig.navigator.mode == "degraded"
    assert rig.covariance[2, 2] > 600**2  # it owns up to the doubt
    rig.track(315, 332, offset_m=(0, 0, 700))
    assert rig.error_m == pytest.approx(700, abs=10)
    assert 1 < rig.covariance[2, 2] < 10
    rig.track(332, 420, offset_m=(0, 0, 700))
    assert rig.verdicts["reset"] == 1
    assert rig.modes[2:5] == ["degraded", "recovering", "tracking"]


def test_a_huge_covariance_and_centimetre_fixes_stay_positive_definite():
    rig = Rig(
        position_sigma_m=0.01, velocity_sigma_mps=1e-4, process_noise_scale=0, gate_sigma=0, gravity_degree=8
    )
    start = truth().states([START_NS])[0]
    upload = Command(
        time_ns=START_NS,
        action="upload_state",
        position_m=start[:3],
        velocity_mps=start[3:],
        position_sigma_m=1e7,
        velocity_sigma_mps=1e4,
    )
    rig.navigator.command(upload, START_NS)
    times_ns = START_NS + np.arange(20_000) * SECOND
    for time_ns, state in zip(times_ns.tolist(), truth().states(times_ns), strict=True):
        rig.navigator.submit(Fix(time_ns=time_ns, position_m=state[:3]))
        rig.navigator.step(time_ns)
        assert np.linalg.cholesky(rig.navigator.estimate()[1]).diagonal().min() > 0


def test_a_day_long_gap_is_caught_up_within_the_caps():
    rig = Rig().track(0, 600)
    steps = []
    for second in range(87_000, 87_400):
        rig.cycle(second, fix(second))
        steps.append(rig.navigator.steps)
        assert rig.navigator.updates <= 32
    assert max(steps) <= 64 < 8640 <= sum(steps)
    assert rig.modes[2] == "recovering"
    assert rig.error_m < 5


def test_a_gap_of_weeks_is_skipped_and_it_starts_again():
    rig = Rig().track(0, 10).cycle(30 * 86_400)
    assert (rig.navigator.mode, rig.navigator.steps, rig.navigator.losses) == ("initialising", 0, 1)


def test_commands_are_carried_out_or_refused_with_a_reason():
    rig = Rig().track(0, 20)
    state = truth().states([at(0)])[0]

    def order(now_s, time_s, action, **fields):
        return rig.navigator.command(Command(time_ns=at(time_s), id=7, action=action, **fields), at(now_s))

    assert order(20, 0, "reset").accepted
    assert rig.cycle(20).navigator.solution() is None
    assert (
        "in m and m/s"
        in order(21, 0, "upload_state", position_m=state[:3] / 1e3, velocity_mps=state[3:]).reason
    )
    assert not order(21, 99, "upload_state", position_m=state[:3], velocity_mps=state[3:]).accepted
    assert order(7200, 0, "upload_state", position_m=state[:3], velocity_mps=state[3:]).id == 7
    assert rig.coast(7200, 7230).error_m < 10
    assert "must start" in order(7230, 7000, "announce_burn", delta_v_mps=(0, 1, 0)).reason
    assert "m/s2" in order(7230, 8000, "announce_burn", delta_v_mps=(0, 100, 0)).reason


def test_cycles_cannot_go_back():
    with pytest.raises(InputError, match="forward"):
        Rig().cycle(5).cycle(5)


WILD = st.floats(-1e12, 1e12) | st.floats(-1e7, 1e7) | st.floats(-300, 300)
SIGMA = st.none() | st.tuples(*[st.floats(1e-9, 1e9) | st.floats(1e-3, 100)] * 3)
ARRIVAL = st.tuples(
    st.floats(-15, 3),
    st.just((0, 0, 0)) | st.just((0, 0, 900)) | st.tuples(WILD, WILD, WILD),
    st.none() | st.just((0, 0, 0)) | st.tuples(WILD, WILD, WILD),
    SIGMA,
    SIGMA,
    st.sampled_from([0, 0, 0.15, 10]),
)
CYCLE = st.tuples(
    st.sampled_from([0.01, 1, 1, 1, 10, 2000]), st.lists(ARRIVAL, max_size=4), st.integers(1, 6)
)


@settings(max_examples=120)
@given(
    st.sampled_from(["j2", "precise"]), st.sampled_from([0, 5]), st.booleans(), st.lists(CYCLE, max_size=7)
)
def test_arbitrary_fixes_never_break_it(preset, gate_sigma, started, cycles):
    rig = Rig({"max_steps": 8, "max_updates": 5}, preset=preset, gate_sigma=gate_sigma, reset_after=2)
    now_s, sent = 30.0, 4 * started
    rig.track(26, 26 + sent)
    for step_s, arrivals, repeats in cycles:
        for _ in range(repeats):
            now_s += step_s
            for lag_s, offset_m, offset_mps, sigma_m, sigma_mps, latency_s in arrivals:
                one = fix(
                    now_s + lag_s,
                    position_sigma_m=sigma_m,
                    velocity_sigma_mps=sigma_mps,
                    velocity_latency_s=latency_s,
                )
                one.position_m = tuple(np.add(one.position_m, offset_m))
                one.velocity_mps = offset_mps and tuple(np.add(one.velocity_mps, offset_mps))
                rig.navigator.submit(one)
            sent += len(arrivals)
            rig.cycle(now_s)
            assert rig.navigator.steps <= 8
            assert rig.navigator.updates <= 5
            assert rig.verdicts.total() <= sent <= rig.verdicts.total() + rig.navigator.backlog
            if rig.navigator.has_solution:
                assert np.isfinite(rig.navigator.row).all()
                assert np.linalg.cholesky(rig.covariance).diagonal().min() > 0
