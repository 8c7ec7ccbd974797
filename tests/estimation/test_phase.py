"""Weighted ranges and carrier phase: on real measurements, and with the other features on simulated ones."""

import gzip
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import bench, errors_m, fly, navsim, sets, summary_of

import navsim as api
from benchmarks.ranges import ANTENNA, DUTY, L1, PHASE, flown, score, sources
from navsvc.estimation import records
from protocols.errors import InputError
from protocols.gpstime import SECOND
from sim.analysis.summary import summarise
from sim.formats.gnss import read_ranges
from sim.harness.in_process import simulate
from sim.harness.log_run import plan_log, plan_playback
from sim.harness.run import simulate_scenario
from sim.receiver.receiver import Receiver
from sim.scenario.file import build, changed

KINDS = {"code": {}, "phase": PHASE, "L1 phase": L1 | PHASE, "duty": DUTY, "duty phase": DUTY | PHASE}
GRACE = {"receiver": {"preset": "grace"}, "schedule__off": 0, "duration": "2h", "filter__rate_hz": 0.1}
GRACE |= {"filter__carrier_phase": True}


@cache
def scored(data, source, kind):
    return flown(sources(data)[source] | KINDS[kind])


def assert_honest(result):
    assert 1.5 <= result.nees <= 4.5
    assert result.within_3sigma >= 0.97


@pytest.mark.parametrize(
    ("source", "kind", "limit_m"),
    [
        ("GRACE-A", "code", 1.2),
        ("GRACE-A", "phase", 0.5),
        ("GRACE-A", "L1 phase", 1.0),
        ("GRACE-B", "code", 0.629),
        ("GRACE-B", "phase", 0.3),
    ],
)
def test_real_measurements_with_the_default_tuning(flight_data, source, kind, limit_m):
    result = scored(flight_data, source, kind)
    assert result.rms_m <= limit_m
    assert_honest(result)


def test_at_a_tenth_of_the_time_phase_halves_the_error(flight_data):
    code, phase = (scored(flight_data, "GRACE-A", kind) for kind in ("duty", "duty phase"))
    assert code.max_m <= 40
    assert phase.rms_m <= code.rms_m / 2
    assert_honest(code)
    assert_honest(phase)


@pytest.mark.parametrize("kind", ["code", "phase", "L1 phase"])
def test_the_emulated_receiver_is_as_good_as_the_real_one(flight_data, kind):
    real, emulated = (scored(flight_data, source, kind).rms_m for source in ("GRACE-A", "emulated"))
    assert 1 / 1.5 < emulated / real < 1.5


@cache
def grace_a(data):
    scenario = build({}, sources(data)["GRACE-A"] | ANTENNA | PHASE, "the test", Path())
    return plan_log(scenario)[0], read_ranges(scenario.log.file, scenario.log.ephemeris).epochs


def spoilt(epochs, spoil):
    """`spoil` gives what to add to some fields of a range, from the epoch's number."""

    def one_spoilt(k, one):
        return one.model_copy(
            update={name: getattr(one, name) + m for name, m in spoil(k, one).items() if getattr(one, name)}
        )

    return [
        epoch.model_copy(update={"ranges": [one_spoilt(k, one) for one in epoch.ranges]})
        for k, epoch in enumerate(epochs)
    ]


def slipped(rinex, cycles):
    """Each satellite slips once an hour, on L1 or on L2, and the clock jumps by 1 us. No flag tells of it."""
    header, mark, body = rinex.partition("END OF HEADER\n")
    lines, out = iter(body.splitlines()), []
    for k, epoch in enumerate(lines):
        out.append(epoch)
        for prn in map(int, re.findall(r"G(..)", epoch)):
            added = np.array([1575.42, 1227.6, 299.792, 299.792, 299.792]) * (k > 2000)  # L1 L2 P1 P2 C1
            added[prn % 2] += cycles * ((k + 11 * prn) // 360)
            fields = re.findall(".{16}", next(lines).ljust(80))
            pairs = zip(fields, added, strict=True)
            out.append("".join(f"{float(a[:14]) + b:14.3f}{a[14:]}" if a.strip() else a for a, b in pairs))
    return header + mark + "\n".join(out) + "\n"


@pytest.mark.parametrize("cycles", [1, 5, 1000])
def test_unflagged_slips_and_a_clock_jump_cost_under_a_tenth(flight_data, tmp_path, cycles):
    log, edited = sources(flight_data)["GRACE-A"]["log"], tmp_path / "slipped.07o"
    edited.write_text(slipped(gzip.decompress(log["file"].read_bytes()).decode(), cycles))
    data = simulate_scenario(build({}, {"log": log | {"file": edited}} | ANTENNA | PHASE, "the test", Path()))
    assert score(data).rms_m < 1.1 * scored(flight_data, "GRACE-A", "phase").rms_m
    assert summarise(data)["fixes"]["slips_found"] > 90


@pytest.mark.parametrize(
    "names", [("range_m", "range_l2_m"), ("range_m", "range_l2_m", "phase_m", "phase_l2_m")]
)
def test_a_millisecond_that_is_in_the_ranges_but_not_their_tags_costs_under_a_tenth(flight_data, names):
    plan, epochs = grace_a(flight_data)
    jumped = spoilt(epochs, lambda k, _: dict.fromkeys(names, 299_792.458 * (k > 2000)))
    result = score(simulate(plan_playback(plan.scenario, jumped, plan.truth)))
    assert result.rms_m < 1.1 * scored(flight_data, "GRACE-A", "phase").rms_m


@pytest.mark.parametrize(
    ("milliseconds", "message"), [(1, "within 3 sigma, so do not trust"), (4, "4 ms along the track")]
)
def test_milliseconds_that_were_in_the_ranges_from_the_start_name_the_remedy(
    flight_data, milliseconds, message
):
    plan, epochs = grace_a(flight_data)
    names = "range_m", "range_l2_m", "phase_m", "phase_l2_m"
    late = spoilt(epochs[:700], lambda *_: dict.fromkeys(names, 299_792.458 * milliseconds))
    warned, cured = (
        summarise(
            simulate(plan_playback(plan.scenario.replace(duration=7000, filter=keys), late, plan.truth))
        )
        for keys in ({}, {"receiver_time_tags": False})
    )
    assert message in warned["warnings"][0]
    assert "filter.receiver_time_tags" in warned["warnings"][0]
    assert cured["position_error_m"]["mean"] < 1


def test_phases_on_a_clock_that_drifts_from_the_codes_cost_under_a_tenth(flight_data):
    plan, epochs = grace_a(flight_data)
    drifting = spoilt(epochs, lambda k, _: dict.fromkeys(("phase_m", "phase_l2_m"), 5.0 * k))
    result = score(simulate(plan_playback(plan.scenario, drifting, plan.truth)))
    assert result.rms_m < 1.1 * scored(flight_data, "GRACE-A", "phase").rms_m
    assert_honest(result)


@pytest.mark.parametrize("phase", [False, True])
def test_a_log_with_l2_on_half_of_the_satellites(flight_data, phase):
    plan, epochs = grace_a(flight_data)
    single = {"range_l2_m": None, "phase_l2_m": None, "strength_l2_dbhz": None}
    mixed = [
        epoch.model_copy(
            update={"ranges": [one.model_copy(update=single if one.prn % 2 else {}) for one in epoch.ranges]}
        )
        for epoch in epochs
    ]
    result = score(
        simulate(plan_playback(plan.scenario.replace(filter={"carrier_phase": phase}), mixed, plan.truth))
    )
    assert result.rms_m < 2  # these ranges also lack their group delays
    assert result.within_3sigma > 0.9


def test_changing_a_logs_scenario_leaves_the_log_to_describe_its_receiver(flight_data):
    scenario = build({}, sources(flight_data)["GRACE-A"], "the test", Path())
    assert plan_log(changed(scenario, {"seed": 1}))[0].scenario == plan_log(scenario)[0].scenario


def grace(**settings):
    return fly("cubesat", **GRACE | settings)


def rms_m(data, after_s=1800):
    elapsed, errors = errors_m(data)
    assert 0.3 < data.solutions["nees_position"][elapsed > after_s].mean() < 8
    return np.sqrt(np.mean(errors[elapsed > after_s] ** 2))


@pytest.mark.parametrize(
    "settings",
    [
        {"receiver__clock_drift_mps": 300},
        {"receiver__slips_per_hour": 30},
        {"faults": [{"kind": "reorder", "probability": 0.2, "delay": 15}], "filter__max_age": 40},
        {"faults": [{"kind": "loss", "probability": 0.1}]},
        {"filter__frame": "inertial"},
        {"receiver__antenna": "tumbling", "receiver__antenna_axis": [1, 0, 0], "receiver__tumble_period": 60},
    ],
    ids=["clock jumps", "slips", "late", "lost", "inertial", "a fast tumble"],
)
def test_phase_copes_with(settings):
    data = grace(**settings)
    assert rms_m(data) < 1.6 * rms_m(grace())
    assert summarise(data)["fixes"]["rejected"] == 0


@pytest.mark.parametrize("zenith_m", [1, 5])
def test_one_frequency_with_phase_is_within_a_metre_under_a_thick_ionosphere(zenith_m):
    data = grace(duration="6h", receiver__dual_frequency=False, receiver__ionosphere_m=zenith_m)
    assert rms_m(data, 3600) < 1
    assert not {event.name for event in data.events} & {"widened", "reset"}


def test_a_fine_code_with_phase_does_not_take_a_thickening_ionosphere_for_a_burn():
    """With this seed, a filter that believes only the stated ionosphere inflates its covariance."""
    receiver = {"output": "pseudoranges", "range_sigma_m": 1, "ephemeris_error_m": 1.1}
    data = grace(receiver=receiver, filter__rate_hz=1, duration="4h", seed=4)
    assert errors_m(data)[1][1800:].max() < 5


@pytest.mark.parametrize("seed", range(1, 6))
def test_false_epochs_are_not_learnt_as_the_receivers_noise(seed):
    data = grace(faults=[{"kind": "outlier", "probability": 0.1, "size_m": 30}], seed=seed)
    assert errors_m(data)[1][180:].max() < 5


def test_outliers_in_whole_epochs_leave_phase_better_than_code():
    faults = [{"kind": "outlier", "probability": 0.1, "size_m": 30}]
    phase, code = (grace(faults=faults, filter__carrier_phase=on) for on in (True, False))
    assert rms_m(phase) < rms_m(code)


@pytest.mark.parametrize("phase", [False, True])
def test_one_sigma_for_all_ranges_still_allows_for_the_ephemeris(phase):
    assert rms_m(grace(filter__range_sigma_m=1.5, filter__carrier_phase=phase)) < 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"receiver__slips_per_hour": 200}, "phases slipped"),
        ({"service__max_updates": 8}, "were left out"),
    ],
)
def test_poor_use_of_the_measurements_brings_a_warning(settings, message):
    assert message in " ".join(summarise(grace(**settings))["warnings"])
    assert "warnings" not in summarise(grace())


def test_a_receiver_that_understates_its_noise_has_it_learnt():
    noisy = {"receiver__range_sigma_m": 1.0, "filter__carrier_phase": False}
    told, misled = (grace(**noisy, receiver__reported_sigma_scale=scale) for scale in (1, 0.2))
    assert rms_m(misled) < 1.5 * rms_m(told)


@pytest.mark.parametrize("delta_v_mps", [0.1, 1.0])
def test_a_hidden_burn_is_not_taken_for_slips(delta_v_mps):
    data = grace(burns=[{"at": "40min", "delta_v_mps": [0, delta_v_mps, 0]}])
    assert (data.solutions["nees_position"] > 30).sum() < 12
    assert rms_m(data, 3600) < 2


@pytest.mark.parametrize("phase", [False, True])
def test_the_ionosphere_does_not_explain_away_a_gentle_burn(phase):
    burns = [{"at": "10min", "delta_v_mps": [0, 0.1, 0]}]
    receiver = {"preset": "pinav", "output": "pseudoranges", "dropout_fraction": 0, "cold_start": 0}
    data = fly(
        "cubesat",
        receiver=receiver,
        schedule__off=0,
        duration="40min",
        burns=burns,
        filter__carrier_phase=phase,
    )
    assert rms_m(data, 1800) < 10


def epochs_of(made, seconds):
    receiver = Receiver(made.scenario.receiver, made.truth, made.start_ns, 1)
    receiver.set_power(made.start_ns, True, False)
    return [one for one in receiver.step(made.start_ns + seconds * SECOND) if one.type == "ranges"]


def test_a_code_that_is_biased_for_a_whole_pass_does_no_harm():
    made = bench("cubesat", **GRACE | {"filter__carrier_phase": False})
    epochs = epochs_of(made, 900)
    weakest = min(epochs[0].ranges, key=lambda one: abs(one.strength_dbhz - 36)).prn
    biased = spoilt(
        epochs, lambda _, one: dict.fromkeys(("range_m", "range_l2_m"), 15.0 * (one.prn == weakest))
    )
    clean, harmed = (
        errors_m(simulate(plan_playback(made.scenario, log, made.truth)))[1] for log in (epochs, biased)
    )
    assert harmed[10:88].mean() < clean[10:88].mean() + 1


def test_a_checkpoint_keeps_the_orbit_and_the_learnt_weights():
    made = bench("cubesat", **GRACE)
    epochs, config = epochs_of(made, 3000), made.scenario.flight_config()
    first, second = api.Navigator(config), api.Navigator(config)
    for k, epoch in enumerate(epochs):
        if k == 200:
            second.restore(saved := first.save(), epoch.time_ns)
            assert any(saved["learnt"])
            assert second.save()["learnt"] == saved["learnt"]
        for navigator in (first, second)[: 1 + (k >= 200)]:
            navigator.submit(epoch)
            navigator.step(epoch.time_ns)
    assert second.row[:3] == pytest.approx(first.row[:3], abs=0.7)


def test_phases_count_towards_the_cap():
    data = grace(service__max_updates=16, duration="40min")
    assert data.health["updates"].max() <= 16
    assert rms_m(data) < 2


def test_ten_times_the_epochs_that_fit_still_leave_a_solution_in_every_cycle():
    data = grace(receiver__rate_hz=1, duration="1h")
    assert len(data.solutions) > 350
    assert rms_m(data) < 2
    assert "raise service.max_updates" in " ".join(summarise(data)["warnings"])


def test_a_filter_of_fixes_has_no_room_for_ranges():
    assert api.Navigator().memory.dtype == records.NAVIGATOR
    assert "channels" not in records.ESTIMATE.names
    assert records.NAVIGATOR.itemsize < records.for_ranges(False).itemsize < records.for_ranges(True).itemsize


@pytest.mark.parametrize("receiver", [{"preset": "grace"}, {"position_sigma_m": 0.3, "rate_hz": 0.1}])
def test_the_antennas_offset_is_taken_off_when_the_filter_is_told_it(receiver):
    common = {"receiver": receiver, "filter__carrier_phase": False, "duration": "40min"}
    centred, told, untold = (
        grace(**common, **offsets).solutions["error_rtn_m"][30:]
        for offsets in (
            {},
            {"spacecraft__antenna_offset_m": [2, 3, -1]},
            {"truth__antenna_offset_m": [0, 3, 0]},
        )
    )
    assert told == pytest.approx(centred, abs=0.01)
    assert (untold - centred).mean(axis=0) == pytest.approx([0, 3, 0], abs=0.05)


def test_three_processes_and_their_replay_agree_with_one(tmp_path):
    options = sets(
        **GRACE | {"duration": "20min", "receiver": '{preset="grace"}', "filter__carrier_phase": "true"}
    )
    apart = summary_of("run", "cubesat", *options, "--out", tmp_path / "run")
    assert apart["solution_sha256"] == summarise(grace(duration="20min"))["solution_sha256"]
    navsim("replay", tmp_path / "run")


def test_phase_needs_raw_measurements():
    with pytest.raises(InputError, match=r"receiver\.output"):
        api.load_scenario("cubesat", PHASE)
