"""The emulator's raw measurements, checked through the combinations that a GPS analyst would form."""

import numpy as np
import pytest
from helpers import bench

from navsvc.dynamics.frames import itrf_to_gcrf
from protocols.gpstime import SECOND
from sim.receiver.receiver import Receiver
from sim.scenario.receiver import ReceiverSettings

C, L1_M, GAMMA = 299_792_458.0, 0.190293673, (154 / 120) ** 2
RAW = {"output": "pseudoranges", "dual_frequency": True, "rate_hz": 0.1}
QUIET = RAW | {"range_sigma_m": 0, "phase_sigma_m": 0, "ionosphere_m": 0}


def column(messages, name):
    return np.array(
        [getattr(one, name) for epoch in messages if epoch.type == "ranges" for one in epoch.ranges]
    )


def steps(messages, values):
    """The change in each satellite's value since the epoch before, and whether it is flagged."""
    last, found, values = {}, [], iter(values)
    for epoch in (message for message in messages if message.type == "ranges"):
        now = {one.prn: next(values) for one in epoch.ranges}
        found += [(now[one.prn] - last[one.prn], one.lost_lock) for one in epoch.ranges if one.prn in last]
        assert all(one.lost_lock for one in epoch.ranges if one.prn not in last)
        last = now
    return np.array(found).T


def test_phase_is_the_range_and_whole_cycles(fly):
    messages = fly(600, **QUIET)
    for name, wavelength_m in (("phase_m", C / 1575.42e6), ("phase_l2_m", C / 1227.6e6)):
        cycles = (column(messages, name) - column(messages, "range_m")) / wavelength_m
        assert cycles == pytest.approx(cycles.round(), abs=1e-5)
        assert cycles.std() > 1000
        assert np.abs(steps(messages, cycles)).max() < 1e-5


def test_the_default_ionosphere_varies_and_delays_code_as_it_advances_phase(fly):
    messages = fly(80_000, **QUIET | {"ionosphere_m": None})
    delays_m = (column(messages, "range_l2_m") - column(messages, "range_m")) / (GAMMA - 1)
    overhead_m = delays_m[column(messages, "strength_dbhz") > 50]
    assert 0.7 < overhead_m.mean() < 1.5
    assert overhead_m.std() > 0.6
    divergence_m = column(messages, "range_m") - column(messages, "phase_m")
    assert steps(messages, divergence_m)[0] == pytest.approx(2 * steps(messages, delays_m)[0], abs=1e-5)
    assert ReceiverSettings(geometry=True).ionosphere == (0, 0)


@pytest.mark.parametrize("strength_dbhz", [33, 45, 57])
def test_noise_grows_tenfold_in_twenty_decibels(fly, strength_dbhz):
    messages = fly(20_000, **QUIET | {"range_sigma_m": 0.2, "fade_db": 30})
    near = np.abs(column(messages, "strength_dbhz") - strength_dbhz) < 1
    noise_m = (column(messages, "range_m") - column(messages, "range_l2_m"))[near].std() / 2**0.5
    assert noise_m == pytest.approx(0.2 * 10 ** ((45 - strength_dbhz) / 20), rel=0.1)


def test_slips_come_at_their_rate_and_most_are_unflagged(fly):
    messages = fly(40_000, **QUIET, slips_per_hour=5)
    jumps_m, flagged = steps(messages, column(messages, "phase_m") - column(messages, "phase_l2_m"))
    slipped = np.abs(jumps_m) > 0.01
    assert slipped.mean() == pytest.approx(5 / 360, rel=0.25)
    assert flagged[slipped].mean() == pytest.approx(0.25, abs=0.07)
    assert not flagged[~slipped].any()
    assert np.abs(jumps_m[slipped]).min() == pytest.approx(L1_M, abs=1e-5)


def test_an_outage_breaks_every_lock(fly):
    messages = fly(200, **QUIET, outages=[{"at": 95, "duration": 10}])
    broken = [all(one.lost_lock for one in epoch.ranges) for epoch in messages if epoch.type == "ranges"]
    assert sum(broken) == 2


def test_broadcast_errors_have_their_size_and_jump_only_at_a_new_issue(fly, truth):
    exact, stated = (fly(80_000, **QUIET, ephemeris_error_m=size_m) for size_m in (0, 1.1))
    assert column(stated, "range_m") == pytest.approx(column(exact, "range_m"), abs=1e-6)
    times_ns = [epoch.time_ns for epoch in exact if epoch.type == "ranges" for _ in epoch.ranges]
    here_m = truth.states(times_ns)[:, :3]
    predicted_m = [
        np.linalg.norm(column(one, "position_m") - here_m, axis=1) - C * column(one, "clock_s")
        for one in (exact, stated)
    ]
    errors_m = predicted_m[1] - predicted_m[0]
    assert errors_m.std() == pytest.approx(1.1, rel=0.2)
    changes_m, renewed = steps(stated, errors_m)[0], steps(stated, column(stated, "ephemeris_issue"))[0] != 0
    assert changes_m[~renewed].std() < 0.04
    assert 0.4 < changes_m[renewed].std() < 1.3


def test_the_antenna_turns_with_the_orbit():
    made = bench("cubesat", duration=600)
    settings = ReceiverSettings(position_sigma_m=0, velocity_sigma_mps=0)
    receiver = Receiver(settings, made.truth, made.start_ns, 1, (1.0, 2.0, 3.0))
    receiver.set_power(made.start_ns, True, False)
    fixes = [one for one in receiver.step(made.start_ns + 2 * SECOND) if one.type == "fix"]
    times_ns = [fix.time_ns for fix in fixes]
    centre = itrf_to_gcrf(times_ns, made.truth.states(times_ns))
    arms = itrf_to_gcrf(times_ns, [fix.position_m + fix.velocity_mps for fix in fixes]) - centre
    up, across = centre[1, :3], np.cross(centre[1, :3], centre[1, 3:])
    axes = [axis / np.linalg.norm(axis) for axis in (up, np.cross(across, up), across)]
    assert axes @ arms[1, :3] == pytest.approx([1, 2, 3], abs=1e-5)
    assert (arms[2, :3] - arms[0, :3]) / 2 == pytest.approx(arms[1, 3:], abs=2e-5)
