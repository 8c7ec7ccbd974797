"""SP3, OEM and tables of states, through `read_orbit`."""

import erfa
import numpy as np
import pytest
from formats import orbit_samples as samples
from formats.orbit_samples import START_NS, circle, instants
from structlog.testing import capture_logs

from protocols import gpstime
from protocols.errors import InputError
from sim.formats import reference
from sim.formats.orbits import parse_orbit, read_orbit
from sim.formats.sp3 import parse_sp3, read_sp3
from sim.scenario.table import TableOptions

SECONDS = np.arange(40) * 30.0
BETWEEN = SECONDS[:-1] + 11


def read(text, *arguments, **options):
    with capture_logs() as logs:
        orbit = parse_orbit(text, "orbit", *arguments, **options)
    return orbit, " ".join(log["event"] for log in logs)


def assert_is_the_circle(orbit, seconds=BETWEEN):
    error = np.abs(orbit.states(instants(seconds)) - circle(seconds))
    assert error[:, :3].max() < 0.01
    assert error[:, 3:].max() < 2e-3


def with_burn(seconds, at_s, size_mps=1.0):
    """To first order in the time since an impulse along z."""
    since = np.maximum(seconds - at_s, 0)
    n = np.sqrt(samples.MU / samples.RADIUS**3)
    states = circle(seconds)
    states[:, 2] += size_mps * np.sin(n * since) / n
    states[:, 5] += size_mps * np.cos(n * since) * (since > 0)
    return states


@pytest.mark.parametrize("write", [samples.sp3, samples.oem, samples.oem_xml, samples.table])
def test_each_format_is_recognised_and_read_without_a_warning(write):
    orbit, warnings = read(write(SECONDS))
    assert_is_the_circle(orbit)
    assert not warnings


def test_an_sp3_without_velocities_gets_them_by_interpolation():
    assert_is_the_circle(read(samples.sp3(SECONDS, circle(SECONDS)[:, :3]))[0])


@pytest.mark.parametrize(("system", "late_s"), [("UTC", 18), ("TAI", -19), ("TT", -51.184), ("BDT", 14)])
def test_the_time_system_is_honoured(system, late_s):
    for text in (samples.sp3(SECONDS, system=system), samples.oem(SECONDS, TIME_SYSTEM=system)):
        assert read(text)[0].start_ns == START_NS + round(late_s * 1e9)


def test_glonass_time_is_utc_in_sp3_and_three_hours_ahead_of_it_elsewhere():
    orbit, warnings = read(samples.sp3(SECONDS, system="GLO"))
    assert orbit.start_ns == START_NS + 18 * 10**9
    assert "IGSMAIL-5399" in warnings
    assert read(samples.oem(SECONDS, TIME_SYSTEM="GLO"))[0].start_ns == START_NS + (18 - 10_800) * 10**9


def test_tdb_leads_tt_by_its_yearly_term():
    lead_ns = reference.parse_time("2024-04-03", "TT") - reference.parse_time("2024-04-03", "TDB")
    assert lead_ns == pytest.approx(1.657e6, rel=0.03)


@pytest.mark.parametrize("factor", [0.1, 1e-3, 10])
def test_velocities_in_another_unit_are_corrected_with_a_warning(factor):
    orbit, warnings = read(samples.sp3(SECONDS, circle(SECONDS) * np.repeat([1, factor], 3)))
    assert_is_the_circle(orbit)
    assert "velocities are not in the stated unit" in warnings


def test_an_oem_in_metres_is_corrected_with_a_warning():
    orbit, warnings = read(samples.oem(SECONDS, circle(SECONDS) * 1e3))
    assert_is_the_circle(orbit)
    assert "positions are not in the stated unit" in warnings


def test_earth_fixed_states_labelled_inertial_are_corrected_with_a_warning():
    orbit, warnings = read(samples.oem(SECONDS, REF_FRAME="EME2000"))
    assert_is_the_circle(orbit)
    assert "read as ITRF" in warnings


def test_velocities_that_keep_the_earths_rotation_are_corrected_with_a_warning():
    states = circle(SECONDS)
    states[:, 3:] += np.cross([0, 0, samples.EARTH_RATE], states[:, :3])
    orbit, warnings = read(samples.oem(SECONDS, states))
    assert_is_the_circle(orbit)
    assert "Earth's rotation" in warnings


@pytest.mark.parametrize("columns", [3, 6])
def test_inertial_states_labelled_earth_fixed_are_refused(columns):
    with pytest.raises(InputError, match="inertial frame"):
        read(samples.sp3(SECONDS, circle(SECONDS, turning=False)[:, :columns]))


def test_slightly_wrong_velocities_are_replaced_with_a_warning():
    seconds = np.arange(120) * 10.0
    orbit, warnings = read(samples.oem(seconds, circle(seconds) * np.repeat([1, 1 - 2e-5], 3)))
    assert_is_the_circle(orbit)
    assert "differ from the positions' rate by 0.15 m/s" in warnings


@pytest.mark.parametrize(
    ("frame", "position_km", "tolerance_m"),
    [  # Vallado, Fundamentals of Astrodynamics, example 3-14. Its UT1 is midnight's, which costs 0.3 m
        ("GCRF", (5102.508958, 6123.011401, 6378.136928), 0.4),
        ("TEME", (5094.18016210, 6127.64465950, 6380.34453270), 0.4),
        ("TOD", (5094.5147804, 6127.3664612, 6380.3445328), 0.4),
        ("MOD", (5094.0290167, 6127.8709363, 6380.2478885), 1.5),
    ],
)
def test_frames_match_a_textbook_example(frame, position_km, tolerance_m):
    time = np.array([gpstime.parse("2004-04-06T07:51:28.386009", "UTC")])
    fixed = reference.to_itrf(frame, time, np.array([position_km]) * 1e3)
    assert np.linalg.norm(fixed - [-1_033_479.3830, 7_901_295.2754, 6_380_356.5958]) < tolerance_m


def test_eme2000_differs_from_gcrf_by_the_frame_bias():
    x, y, z = position = np.array([4e6, -3e6, 5e6])
    alpha, xi, eta = np.array([-14.6, -16.617, -6.8192]) * erfa.DMAS2R
    biased = position + np.array([alpha * y - xi * z, -alpha * x - eta * z, xi * x + eta * y])
    fixed = reference.to_itrf("EME2000", instants([0]), biased[None])
    assert fixed == pytest.approx(reference.to_itrf("GCRF", instants([0]), position[None]), abs=1e-3, rel=0)


def test_a_gap_is_never_bridged_but_one_lost_row_is():
    orbit, warnings = read(samples.oem(np.delete(SECONDS, [5, *range(15, 25)])))
    assert orbit.first_gap(orbit.start_ns, orbit.end_ns) == tuple(instants([420, 750]))
    assert "gaps" in warnings
    assert_is_the_circle(orbit, [150, 410, 760])


def test_an_unannounced_impulse_is_cut_out_and_spoils_nothing_near_it():
    orbit, _ = read(samples.oem(SECONDS, with_burn(SECONDS, 610)))
    assert orbit.first_gap(orbit.start_ns, orbit.end_ns) == tuple(instants([600, 630]))
    assert_is_the_circle(orbit, [560, 590])


def test_an_sp3_manoeuvre_flag_makes_a_gap():
    lines = samples.sp3(SECONDS).split("\n")
    lines[4 + 3 * 20] = lines[4 + 3 * 20].ljust(78) + "M"
    orbit, _ = read("\n".join(lines))
    assert orbit.first_gap(orbit.start_ns, orbit.end_ns) == tuple(instants([570, 600]))


def test_segments_meet_at_their_useable_times():
    first = samples.oem(
        SECONDS[:25], USEABLE_START_TIME=samples.label(45), USEABLE_STOP_TIME=samples.label(615)
    )
    moved = circle(SECONDS[15:]) + np.array([0, 0, 5, 0, 0, 0])
    second = samples.oem(SECONDS[15:], moved, USEABLE_START_TIME=samples.label(615))
    orbit, _ = read(
        first + "COVARIANCE_START\nEPOCH = 2024-03-14\n1.0\nCOVARIANCE_STOP\n" + second.split("\n", 1)[1]
    )
    assert orbit.start_ns == instants(45)
    assert (orbit.states(instants([614, 616])) - circle([614, 616]))[:, 2] == pytest.approx([0, 5], abs=1e-3)


def test_one_of_several_satellites_must_be_chosen():
    text = samples.sp3(SECONDS, satellites=("  1", "G02"))
    with pytest.raises(InputError, match=r"G01, G02.*orbit\.satellite"):
        read(text)
    assert_is_the_circle(read(text, "g1")[0])


def test_sp3_gives_clocks_and_marks_what_is_missing():
    states = circle(SECONDS[:3])
    states[1] = 0
    text = samples.sp3(SECONDS[:3], states).replace("     12.500000", " 999999.999999", 1)
    satellite = parse_sp3(text, "orbit").satellites["L01"]
    assert np.isnan(satellite.positions_m[:, 0]).tolist() == [False, True, False]
    assert satellite.clocks_s == pytest.approx([np.nan, 12.5e-6, 12.5e-6], nan_ok=True)


REFUSALS = {
    "line 4: CENTER_NAME is 'MOON'": samples.oem(SECONDS, CENTER_NAME="MOON"),
    "line 5: the frame 'RTN'": samples.oem(SECONDS, REF_FRAME="RTN"),
    "line 6: the time system 'MET'": samples.oem(SECONDS, TIME_SYSTEM="MET"),
    "line 49: a state is a time and 6": samples.oem(SECONDS)[:-30],
    "too far apart": samples.oem(np.arange(20) * 1800.0),
    "do not follow one another": samples.oem(SECONDS, circle(SECONDS)[:, [0, 1, 2, 4, 3, 5]]),
    "entities, which are never expanded": '<!DOCTYPE oem [<!ENTITY a "b">]><oem id="x">&a;</oem>',
    "nest more than 32": "<oem>" + "<a>" * 99,
    "XML is damaged": samples.oem_xml(SECONDS)[:-20],
    "line 123: the record is cut short": samples.sp3(SECONDS)[:-30],
    "a CCSDS OPM, which holds one state": "CCSDS_OPM_VERS = 2.0\n",
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_bad_orbit_is_refused_with_its_cause(cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSALS[cause])


def test_topex_velocities_are_caught(flight_data):
    with capture_logs() as logs:
        orbit = read_orbit(flight_data / "orbits/topex-1997-12-10.sp3.gz")
    assert "multiplied by 10" in logs[0]["event"]
    assert 6800 < np.linalg.norm(orbit.states(orbit.start_ns)[0, 3:]) < 7200


def test_a_real_orbit_thinned_to_a_minute_is_good_to_a_centimetre(flight_data):
    real = read_sp3(flight_data / "orbits/swarm-a-2018-10-02.sp3.gz").satellites["L47"]
    states = np.hstack([real.positions_m, real.velocities_mps])[:2401]
    orbit, _ = read(samples.sp3(np.arange(401) * 60, states[::6, :3]))
    error = (orbit.states(instants(np.arange(2401) * 10)) - states)[30:-30]
    assert np.abs(error[:, :3]).max() < 0.01
    assert np.sqrt((error[:, 3:] ** 2).mean()) < 1e-4


def test_grace_in_two_frames_is_one_orbit(flight_data):
    fixed, inertial = (
        read_orbit(flight_data / f"orbits/grace-c-2021-07-17-{f}.txt.gz") for f in ("itrf", "icrf")
    )
    assert gpstime.iso(fixed.start_ns) == "2021-07-17T00:00:00"
    times = np.arange(fixed.start_ns, fixed.end_ns, 77 * gpstime.SECOND)
    assert np.abs(fixed.states(times) - inertial.states(times)).max() < 0.02


def test_the_iss_is_split_at_its_reboost_and_has_no_gap(flight_data):
    orbit = read_orbit(flight_data / "orbits/iss-2024-02-16.oem")
    starts = [gpstime.iso(segment.span_ns[0], "UTC", 0) for segment in orbit.segments]
    assert starts == ["2024-02-16T12:00:00", "2024-02-24T00:21:00", "2024-02-24T00:35:01"]
    assert orbit.first_gap(orbit.start_ns, orbit.end_ns) is None


def test_a_headerless_table_in_km_and_dm_per_second_needs_only_its_time_scale(flight_data):
    path = flight_data / "receivers/grace-b-2010-07-27/grcb_truth.csv"
    orbit = read_orbit(path, table=TableOptions(time_scale="GPS"))
    assert gpstime.iso(orbit.start_ns) == "2010-07-27T00:00:00"
    assert 7500 < np.linalg.norm(orbit.states(orbit.start_ns)[0, 3:]) < 7700
