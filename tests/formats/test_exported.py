"""What other tools and receivers export is read as it was meant, or named for what it is."""

import erfa
import numpy as np
import pytest
from formats import exported_samples as samples
from formats.exported_samples import SECONDS, as_bytes
from formats.orbit_samples import MU, START, START_NS, TLE, circle, instants, label, oem, sp3, table
from structlog.testing import capture_logs

from protocols import gpstime
from protocols.errors import InputError
from sim.formats.logs import read_log
from sim.formats.orbits import read_orbit
from sim.scenario.file import load_scenario
from sim.scenario.table import TableOptions
from sim.truth.orbit import true_orbit

STATES = circle(SECONDS)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(as_bytes(content))
        return tmp_path / "file"

    return save


def logged(path, near_ns=None):
    with capture_logs() as logs:
        log = read_log(path, [], TableOptions(), near_ns)
    return log, " ".join(entry["event"] for entry in logs)


def assert_whole(log):
    assert [fix.time_ns for fix in log.measurements] == instants(SECONDS).tolist()
    assert np.array([fix.position_m for fix in log.measurements]) == pytest.approx(STATES[:, :3], abs=0.01)


def flown(path, duration=600, **orbit):
    keys = {f"orbit.{key}": value for key, value in {"file": path, **orbit}.items()}
    truth, start_ns, _ = true_orbit(load_scenario("cubesat", keys | {"duration": duration}))
    return truth.states([start_ns])[0]


@pytest.mark.parametrize("name", samples.ORBITS)
def test_an_exported_orbit_is_the_orbit(saved, name):
    orbit = read_orbit(saved(samples.ORBITS[name](SECONDS, STATES)))
    assert orbit.start_ns == START_NS
    assert orbit.states(instants([45.0]))[0] == pytest.approx(circle([45.0])[0], abs=2e-3)


@pytest.mark.parametrize("name", samples.LOGS)
def test_a_receivers_log_gives_every_fix(saved, name):
    log, _ = logged(saved(samples.LOGS[name](SECONDS, STATES)), START_NS)
    assert_whole(log)
    if name not in ("gga.nmea", "weeks.csv"):
        velocities = np.array([fix.velocity_mps for fix in log.measurements])
        assert velocities == pytest.approx(STATES[:, 3:], abs=0.01)


@pytest.mark.parametrize("name", samples.LOGS)
@pytest.mark.parametrize("from_row", [0, 6])
def test_a_week_rollover_is_corrected_at_the_start_or_in_the_middle(saved, name, from_row):
    write = samples.LOGS[name]
    before = write(SECONDS[:from_row], STATES[:from_row])
    after = write(SECONDS[from_row:], STATES[from_row:], weeks=-1024)
    after = after.partition("\n")[2] if name == "weeks.csv" else after
    log, warnings = logged(saved(before + after), None if from_row else START_NS)
    assert_whole(log)
    assert "1024 weeks" in warnings or name == "pinav.nmea"  # whose weeks never have more than 10 bits


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (samples.nmea(SECONDS, STATES, checked=False), "no checksum"),
        (samples.abbreviated(SECONDS, STATES), "no checksum"),
        (samples.nmea(SECONDS, STATES, geoid=""), "no geoid separation"),
    ],
    ids=["nmea", "abbreviated", "geoid"],
)
def test_what_cannot_be_checked_is_read_with_a_warning(saved, content, warning):
    log, warnings = logged(saved(content))
    assert_whole(log)
    assert warning in warnings


@pytest.mark.parametrize("kind", ["PROPAGATED", "FIXEDPOS"])
def test_a_position_that_was_not_measured_is_no_fix(saved, kind):
    with pytest.raises(InputError, match=r"holds no fix .skipped: 12 no_fix"):
        logged(saved(samples.bestxyz(SECONDS, STATES, kind=kind)))


def test_a_spreadsheets_error_costs_its_row_and_a_missing_sigma_column_nothing(saved):
    states = np.hstack([STATES[:, :3], np.tile([2.0, 3.0], (len(STATES), 1))])
    lines = table(SECONDS, states, "time_gps,x_m,y_m,z_m,sigma_x_m,sigma_y_m").splitlines()
    lines[4] = lines[4].replace(lines[4].split(",")[2], "#DIV/0!")
    log, warnings = logged(saved("\n".join(lines)))
    assert (len(log.measurements), log.skipped) == (11, {"bad_cell": 1})
    assert log.measurements[0].position_sigma_m == (2, 3, 3)
    assert "sigma_z_m" in warnings


@pytest.mark.parametrize("text", [samples.OMM_CSV, samples.OMM_JSON], ids=["csv", "json"])
def test_celestraks_flat_forms_give_the_orbit_of_the_tle(saved, text):
    ours, theirs = (read_orbit(saved(one)) for one in (text, TLE))
    times_ns = [theirs.epoch_ns + 86_400 * 10**9]
    assert ours.states(times_ns) == pytest.approx(theirs.states(times_ns), abs=0.02)


@pytest.mark.parametrize(("written", "wanted"), [("44391", 44391), ("A0123", 100123), ("A0123", "a0123")])
def test_a_satellite_is_chosen_by_its_number_in_any_spelling(saved, written, wanted):
    chosen = flown(saved(samples.tle() + samples.tle(written, motion=14.5)), satellite=wanted)
    assert chosen == pytest.approx(flown(saved(samples.tle(motion=14.5))))


def test_elements_are_refused_beyond_their_life_and_for_another_theory(saved):
    path = saved(samples.tle(bstar=" 33000-2", motion=15.345))
    assert np.linalg.norm(flown(path, start="2024-03-20")[:3]) == pytest.approx(6.84e6, abs=3e4)
    with pytest.raises(InputError, match=r"decayed in about 202[45]"):
        flown(path, start="2026-07-01")
    with pytest.raises(InputError, match="SGP4-XP"):
        flown(saved(samples.tle(kind=4)))


def transfer_orbit(seconds):
    """250 km by 35,786 km, with perigee at 4 h, by Kepler's equation."""
    axis_m, e = 24_396e3, 0.7283
    rate = np.sqrt(MU / axis_m**3)
    mean = angle = rate * (seconds - 14_400)
    for _ in range(200):
        angle = mean + e * np.sin(angle)
    minor_m, speed = axis_m * np.sqrt(1 - e**2), rate / (1 - e * np.cos(angle))
    x, y = axis_m * (np.cos(angle) - e), minor_m * np.sin(angle)
    vx, vy = -axis_m * np.sin(angle) * speed, minor_m * np.cos(angle) * speed
    return np.column_stack([x, 0.8 * y, 0.6 * y, vx, 0.8 * vy, 0.6 * vy])


def test_a_step_too_long_for_perigee_is_stated_and_not_flown(saved):
    fine, coarse = (np.arange(0, 28_801, step) for step in (60.0, 600.0))
    flown(saved(oem(fine, transfer_orbit(fine), REF_FRAME="GCRF")), 28_000)
    with capture_logs() as logs, pytest.raises(InputError, match="has no orbit from"):
        flown(saved(oem(coarse, transfer_orbit(coarse), REF_FRAME="GCRF")), 28_000)
    assert "m wrong" in logs[0]["event"]


@pytest.mark.parametrize(
    ("right", "overflowing"), [("14 12 01 00.0", "14 12 00 60.0"), ("14 12 00 00.0", "14 11 60 00.0")]
)
def test_an_sp3_epoch_that_overflows_a_field_is_carried_over(saved, right, overflowing):
    text = sp3(SECONDS)
    assert right in text
    orbit = read_orbit(saved(text.replace(right, overflowing)))
    assert orbit.states(instants(SECONDS)) == pytest.approx(STATES, abs=2e-3)


UNREAD = {
    "an ILRS prediction": "H1 CPF  2  CNE 2024  3 14 12 074 01 cube\n10 0 60383 0.0 0 1.0 2.0 3.0\n",
    "a SPICE kernel": b"DAF/SPK \x02\x00\x00\x00" + bytes(200),
    "an attitude file": "stk.v.12.0\nBEGIN Attitude\n",
    "a web page": "<!DOCTYPE html>\n<html><body>403</body></html>\n",
    "CelesTrak's refusal": "No GP data found\n",
    "JSON of an unknown kind": '{"x": [1, 2]}\n',
    "a MATLAB file": b"MATLAB 5.0 MAT-file" + bytes(200),
    "a Septentrio SBF log": b"$@\x12\x34\xa7\x0f\x60\x00" + bytes(200),
}


@pytest.mark.parametrize("what", UNREAD)
@pytest.mark.parametrize("read", [read_orbit, logged])
def test_what_is_not_read_is_named(saved, what, read):
    with pytest.raises(InputError, match=f"is {what}.*: \\w"):
        read(saved(UNREAD[what]))


def test_a_choice_in_capitals_and_a_date_in_words_are_understood():
    scenario = load_scenario("cubesat", {"receiver.preset": "NOVATEL", "orbit.start": f"{START:%d %b %Y}"})
    assert scenario.receiver == load_scenario("cubesat", {"receiver.preset": "novatel"}).receiver
    assert scenario.orbit.start == gpstime.parse("2024-03-14T00:00:00", "UTC")


@pytest.mark.parametrize(
    "name", ["stk_v12.e", "stk_report.txt", "s1a_resorb.EOF", "ilrsb_minute60.sp3", "ostk_ms_us.csv"]
)
def test_public_samples_are_read(flight_data, name):
    orbit = read_orbit(flight_data / "formats/other" / name, table=TableOptions(time_scale="UTC"))
    assert 6.6e6 < np.linalg.norm(orbit.states([orbit.start_ns])[0, :3]) < 4.3e7


@pytest.mark.parametrize(
    ("title", "name", "ahead_s", "suffix"),
    [
        ("", "Time (GPSG)", 0, ""),
        ("", "Time (TAIG)", 19, ""),
        ("", "Time (TDTG)", 51.184, ""),
        ("", "Time (UTC+2)", 7200 - 18, ""),
        ("", "time UTC-03:30", -12_600 - 18, ""),
        ("", "Time (UTC+2)", 7200 - 18, "+02:00"),
        ("# time: UTC\n", "time", -18, ""),
    ],
)
def test_a_time_scale_or_zone_in_the_header_is_used(saved, title, name, ahead_s, suffix):
    text = table(SECONDS, STATES[:, :3], f"{name},x_m,y_m,z_m", lambda t: label(t + ahead_s) + suffix)
    assert_whole(logged(saved(title + text))[0])


def test_a_zone_after_a_space_is_part_of_the_time(saved):
    text = table(SECONDS, STATES[:, :3], "time,x_m,y_m,z_m", lambda t: label(t + 7182) + " +0200")
    assert_whole(logged(saved(text.replace(",", " ")))[0])


def test_feet_and_west_longitudes(saved):
    longitude, latitude, height = erfa.gc2gd(1, STATES[:, :3])
    cells = zip(SECONDS, np.degrees(latitude), -np.degrees(longitude), height / 0.3048, strict=True)
    rows = "".join(f"{label(t)},{north:.11f},{west:.11f},{feet:.4f}\n" for t, north, west, feet in cells)
    assert_whole(logged(saved("time_gps,Lat (deg N),Lon (deg W),alt_ft\n" + rows))[0])


def test_an_ecliptic_frame_is_not_offered_another_name(saved):
    header = ",".join(["time_gps", *(f"Sat.EarthMJ2000Ec.{axis}" for axis in "XYZ")])
    with pytest.raises(InputError, match=r"convert to one$"):
        read_orbit(saved(table(SECONDS, STATES[:, :3] / 1e3, header)))


def test_a_row_of_comment_marks_is_refused_and_does_not_hang(saved):
    with pytest.raises(InputError):
        read_orbit(saved("#" * 200 + "]J"))
