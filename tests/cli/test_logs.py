"""`navsim filter` and `navsim export`, each on the other's output and on real logs."""

import csv
import shutil

import numpy as np
import pytest
from helpers import navsim, sets, summary_of

from protocols import gpstime
from protocols.messages import Fix
from sim import api
from sim.analysis.noise import estimate_noise
from sim.formats.orbits import read_orbit
from sim.ground.export import export, messages


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flown")
    scenario = api.load_scenario(
        "wesam-2", {"duration": "50min", "filter.preset": "precise", "receiver.velocity_sigma_mps": 0.05}
    )
    summary = api.run(scenario, folder / "run", in_process=True)
    export(folder / "run", "csv", folder / "fixes.csv", "fix")
    export(folder / "run", "csv", folder / "truth.csv", "truth")
    return folder, summary


def filtered(log, **settings):
    scenario = api.changed(
        api.Scenario(), {"log.file": log} | {key.replace("__", "."): value for key, value in settings.items()}
    )
    return api.simulate(scenario)


def test_the_csv_has_the_contracted_columns_and_gives_the_summary_s_error(flown, tmp_path):
    folder, summary = flown
    navsim("export", folder / "run", "--format", "csv", "--to", tmp_path / "out.csv")
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert ",".join(header) == "time_gps,x_m,y_m,z_m,vx_mps,vy_mps,vz_mps,sigma_x_m,sigma_y_m,sigma_z_m,mode"
    assert (rows[0][0], rows[0][-1], rows[1000][-1]) == ("2024-03-01T00:00:19", "tracking", "coasting")
    values = np.array([row[1:10] for row in rows], float)
    error = values[:, :3] - np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=2, usecols=(1, 2, 3))
    assert np.linalg.norm(error, axis=1).mean() == pytest.approx(
        summary["position_error_m"]["mean"], rel=1e-6
    )
    assert (np.abs(error) <= 3 * values[:, 6:]).all(axis=1).mean() == pytest.approx(
        summary["consistency"]["within_3sigma_all_axes"]
    )


def test_a_table_is_filtered_scored_and_rerun_from_its_resolved_scenario(flown, tmp_path):
    folder, original = flown
    summary = summary_of(
        "filter", folder / "fixes.csv", "--truth", folder / "truth.csv", "--out", tmp_path / "a"
    )
    assert summary["position_error_m"] == pytest.approx(original["position_error_m"], rel=1e-3)
    assert summary["outages"]["count"] == 2
    assert summary["outages"]["first"][0]["duration_s"] == 601
    assert (
        summary_of("run", tmp_path / "a" / "scenario.toml", "--out", tmp_path / "b")["solution_sha256"]
        == summary["solution_sha256"]
    )


@pytest.mark.parametrize("form", ["novatel-ascii", "novatel-binary", "ubx", "nmea"])
def test_each_receiver_format_is_detected_and_filtered(flown, tmp_path, form):
    folder, original = flown
    assert export(folder / "run", form, tmp_path / "log") == 1800
    summary = api.summarise(filtered(tmp_path / "log", log__truth=folder / "truth.csv"))
    assert summary["fixes"]["accepted"] == 1800
    assert summary["position_error_m"]["mean"] < original["position_error_m"]["mean"] * (
        4 if form == "nmea" else 1.1
    )
    assert summary["consistency"]["within_3sigma"] > 0.95


@pytest.mark.parametrize("form", ["oem", "sp3"])
def test_exported_orbits_read_back(flown, tmp_path, form):
    export(flown[0] / "run", form, tmp_path / "orbit")
    solutions = api.load_run(flown[0] / "run").solutions
    assert solutions["time_ns"][-1] == read_orbit(tmp_path / "orbit").end_ns
    assert read_orbit(tmp_path / "orbit").states(solutions["time_ns"][700:900])[:, :3] == pytest.approx(
        solutions["state"][700:900, :3], abs=2e-3
    )


def test_a_schedule_masks_the_log(flown):
    folder, _ = flown
    summary = api.summarise(
        filtered(
            folder / "fixes.csv",
            schedule={"on": "1min", "off": "19min"},
            receiver__cold_start="20s",
            receiver__start_spread=0,
        )
    )
    assert summary["fixes"]["received"] == 3 * 40
    assert summary["power"]["on_fraction"] == pytest.approx(0.06)
    assert "position_error_m" not in summary
    assert 3 < summary["outages"]["prediction_error_m"]["mean"] < 100


def test_an_outage_masks_the_log_and_costs_a_search_but_saves_no_energy(flown):
    receiver = {"outages": [{"at": "2min", "duration": "5min"}], "cold_start": "20s", "start_spread": 0}
    whole, cut = (
        api.summarise(filtered(flown[0] / "fixes.csv", duration="10min", receiver=keys))
        for keys in ({}, receiver)
    )
    assert whole["fixes"]["received"] - cut["fixes"]["received"] == 20 + 300 + 20
    assert cut["power"]["on_fraction"] == 1
    assert cut["power"]["tracking_fraction"] == pytest.approx(260 / 600, abs=0.005)


@pytest.mark.parametrize("correlated", [0, 0.8])
def test_the_noise_of_a_log_is_estimated(tmp_path, correlated):
    receiver = {
        "position_sigma_m": 7,
        "velocity_sigma_mps": 0.2,
        "rate_hz": 0.2,
        "report_sigmas": False,
        "outlier_fraction": 0.02,
        "correlated_fraction": correlated,
        "correlation_time": 100,
    }
    scenario = api.load_scenario("wesam-6", {"duration": "5h", "receiver": receiver, "filter.rate_hz": 0.1})
    api.run(scenario, tmp_path, in_process=True)
    noise = estimate_noise(api.FlightConfig(), list(messages(tmp_path, Fix)))
    assert (noise["position_sigma_m"], noise["velocity_sigma_mps"]) == pytest.approx((7, 0.2), rel=0.12)
    assert noise.get("correlated_fraction", 0) == pytest.approx(
        correlated, abs=0.12
    )  # the filter absorbs some
    assert 50 < noise.get("correlation_time", 100) < 200


def test_a_log_from_a_desk_is_told_so(tmp_path):
    from protocols.receivers.stream import encode_fix

    times_ns = gpstime.parse("2025-01-01") + np.arange(5) * gpstime.SECOND
    fixes = [Fix(time_ns=t, position_m=(4e6, 3e6, 3.96e6), velocity_mps=(0, 0, 0)) for t in times_ns.tolist()]
    (tmp_path / "desk.log").write_bytes(b"".join(encode_fix("novatel-ascii", fix) for fix in fixes))
    assert (
        "not in orbit" in navsim("filter", tmp_path / "desk.log", "--out", tmp_path / "out", status=2).stderr
    )


def test_users_text_stays_text_in_a_csv(tmp_path):
    from protocols.messages import Event
    from sim.formats.export import write_csv

    write_csv(tmp_path / "events.csv", [Event(time_ns=0, name="=1+1", text='a,"b"\nc')])
    with (tmp_path / "events.csv").open(newline="") as file:
        (row,) = csv.DictReader(file)
    assert (row["name"], row["text"]) == ("'=1+1", 'a,"b"\nc')


def test_thinning_shrinks_the_recording_and_keeps_the_summary(flown, tmp_path):
    folder = shutil.copytree(flown[0] / "run", tmp_path / "run")
    before = (folder / "recording.mcap").stat().st_size, (folder / "summary.json").read_text()
    navsim("thin", folder, "--every", 10)
    assert (folder / "recording.mcap").stat().st_size < before[0] / 7
    assert (folder / "summary.json").read_text() == before[1]
    assert len(api.load_run(folder).solutions) == 300
    assert "thinned" in navsim("replay", folder, status=2).stderr


def test_the_nslsat_log_is_taken_as_it_is(flight_data, tmp_path):
    log = flight_data / "receivers" / "nslsat1-2021-03-09.csv"
    summary = summary_of("filter", log, "--tle", log.with_suffix(".tle"), "--out", tmp_path / "a")
    assert summary["log"]["skipped"] == {"no_fix": 457}
    assert 0 < summary["fixes"]["rejected"] < 0.15 * summary["fixes"]["received"]
    assert summary["fixes"]["resets"] == 0
    assert summary["consistency"]["nis"] == pytest.approx(6, rel=0.2)
    assert "disagrees with the TLE by 18 s" in summary["warnings"][0]
    mended = summary_of(
        "filter",
        log,
        "--tle",
        log.with_suffix(".tle"),
        *sets(table__time_scale="GPS"),
        "--out",
        tmp_path / "b",
    )
    assert "warnings" not in mended


def test_noise_is_estimated_despite_a_preset_a_scenario_s_span_and_a_row_without_velocity(flown, tmp_path):
    rows = [line.split(",")[:7] for line in (flown[0] / "fixes.csv").read_text().splitlines()]
    rows[500][4:] = [""] * 3
    log = tmp_path / "log.csv"
    log.write_text("\n".join(map(",".join, rows)))
    (tmp_path / "s.toml").write_text('duration = "1min"\n[receiver]\npreset = "pinav"\n')
    summary = summary_of("filter", log, "--scenario", tmp_path / "s.toml", "--out", tmp_path / "out")
    expected = {"position_sigma_m": 10, "velocity_sigma_mps": 0.05}
    assert summary["log"]["estimated_noise"] == pytest.approx(expected, rel=0.05)
    assert (summary["fixes"]["accepted"], summary["fixes"]["rejected"]) == (1800, 0)
    for target, hint in ((log, "one of its inputs"), (tmp_path, "is a folder")):
        with pytest.raises(api.InputError, match=hint):
            export(tmp_path / "out", "csv", target)


def test_reordered_telemetry_exports_and_replays_whole_and_within_its_budget(tmp_path):
    settings = {
        "duration": "5min",
        "faults": [{"kind": "reorder", "link": "telemetry", "probability": 0.1}],
        "budget": {"messages_lost_max": 0, "latency_max_us": 1e9},
    }
    api.run(api.load_scenario("wesam-1", settings), tmp_path / "run", in_process=True)
    assert export(tmp_path / "run", "oem", tmp_path / "out.oem") == 299
    assert summary_of("replay", tmp_path / "run")["replay"]["identical"]
