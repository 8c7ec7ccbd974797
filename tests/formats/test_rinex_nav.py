import math

import numpy as np
import pytest
from formats.test_rinex_obs import NOON, labelled

from protocols.errors import InputError
from protocols.gpstime import HOUR, SECOND
from protocols.text import read_text
from sim.formats import rinex_nav
from sim.formats.sp3 import read_sp3

RADIUS_M = 5153.6**2
FRIDAY_S = 5 * 86_400
EARTH_RATE_RADPS = 7.2921151467e-5


def circle(times_ns):
    """The Earth-fixed states of the orbit in `record`: equatorial, and on the x axis at noon."""
    rate = math.sqrt(3.986005e14 / RADIUS_M**3) - EARTH_RATE_RADPS
    angle = rate * (np.asarray(times_ns) - NOON) / SECOND
    x, y = RADIUS_M * np.cos(angle), RADIUS_M * np.sin(angle)
    return np.column_stack([x, y, 0 * x, -rate * y, rate * x, 0 * x])


def record(version, prn=1, hour=12, af0=1e-4, health=0, fit_h=4, sent=0, sqrt_a=5153.6, e=0, toe=None):
    anomaly = math.sqrt(3.986005e14 / RADIUS_M**3) * (hour - 12) * 3600
    node = EARTH_RATE_RADPS * (FRIDAY_S + 12 * 3600) % math.tau
    rows = [
        (af0, 1e-11, 1e-17),
        (1, 0, 0, anomaly),
        (0, e, 0, sqrt_a),
        (FRIDAY_S + hour * 3600 if toe is None else toe, 0, node, 0),
        (0, 0, 0, 0),
        (0, 1, 2303 % 1024, 0),
        (2, health, -1e-8, 1),
        (sent, fit_h),
    ]
    lines = ["".join(f"{value:19.12E}" for value in row) + "\n" for row in rows]
    if version < 3:
        return f"{prn:2d} 24  3  1{hour:3d}  0  0.0" + "   ".join(lines).replace("E", "D")
    return f"G{prn:02d} 2024 03 01 {hour:02d} 00 00" + "    ".join(lines)


def navigation(version, *records):
    first = labelled(f"{version:9.2f}{'':11}N: GNSS NAV DATA", "RINEX VERSION / TYPE")
    return first + labelled("", "END OF HEADER") + "".join(records)


def read(text):
    return rinex_nav.parse_navigation(text, "brdc.nav")


@pytest.mark.parametrize("version", [2.11, 3.04])
def test_a_circular_orbit_and_its_clock_match_their_closed_forms(version):
    times = NOON + np.array([-HOUR, 0, HOUR])
    records = rinex_nav.nearest(read(navigation(version, record(version))), times)
    error = np.abs(rinex_nav.states(records, times) - circle(times))
    assert error[:, :3].max() < 1e-3
    assert error[:, 3:].max() < 1e-5
    assert rinex_nav.clocks_s(records, times)[2] == pytest.approx(1e-4 + 3.6e-8 + 1.296e-10, abs=1e-16)


def test_the_clock_leaves_out_relativity_on_an_eccentric_orbit():
    records = read(navigation(3, record(3, hour=15, e=0.02)))
    assert rinex_nav.clocks_s(records, records["toc_ns"]) == [1e-4]


def test_the_nearest_record_is_used_and_of_twins_the_later_sent():
    text = navigation(3, record(3, hour=14, af0=3e-4), record(3, af0=2e-4, sent=9), record(3))
    times = NOON + np.array([-HOUR, HOUR - 1, HOUR + 1])
    assert rinex_nav.nearest(read(text), times)["af0"].tolist() == [2e-4, 2e-4, 3e-4]


def test_a_reference_time_just_past_the_end_of_the_week_is_in_the_next():
    text = navigation(3, record(3, hour=23, toe=0)).replace("2024 03 01", "2024 03 02")
    assert read(text)["toe_ns"] == [NOON + 36 * HOUR]


def test_other_systems_and_repeated_headers_are_passed_over():
    glonass = "".join(record(3).replace("G01", "R01").splitlines(keepends=True)[:4])
    text = navigation(3, glonass, record(3, 5)) + navigation(3, record(3).replace("G01", "E01"), record(3, 6))
    assert read(text)["prn"].tolist() == [5, 6]


def test_an_impossible_record_is_unhealthy_and_spoils_no_other():
    text = navigation(2, record(2, sqrt_a=0), record(2, e=1.5), record(2, health=63), record(2))
    assert read(text)["healthy"].tolist() == [False, False, False, True]


def test_a_last_record_that_is_cut_short_is_left_out():
    text = navigation(2, record(2, 1), record(2, 2))
    assert [len(read(text[:-cut])) for cut in (1, 5, 20, 30, 200)] == [2, 1, 2, 1, 1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5.153600000000E+03", "5,153600000000E+03", "line 5: .*not a usable number"),
        (" 5.153600000000E+03", "5.1536E+03", "line 5: sqrt_a should end in column 80"),
        ("\n     2.0", "     2.0", "line 3: .*8 lines"),
        ("3.00", "4.00", "RINEX 4.*use version 2 or 3, or SP3"),
        ("N: GNSS", "G: GLON", "not a GPS navigation file"),
        ("G01", "E01", "no GPS ephemeris"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place_and_the_cause(old, new, message):
    with pytest.raises(InputError, match=f"^brdc.nav.*{message}"):
        read(navigation(3, record(3), record(3)).replace(old, new))


def test_a_real_day_of_broadcast_orbits_and_clocks_agrees_with_the_precise_ones(flight_data):
    folder = flight_data / "formats/rinex-nav"
    records = read(read_text(folder / "ESBC00DNK_R_20201770000_01D_MN.rnx.gz"))
    precise = read_sp3(folder / "GRG0MGXFIN_20201770000_01D_15M_ORB.SP3.gz")
    orbit_m, clock_s = [], []
    for name, satellite in precise.satellites.items():
        if name[0] == "G":
            times = satellite.times_ns
            near = rinex_nav.nearest(records[records["prn"] == int(name[1:])], times)
            fresh = np.abs(times - near["toe_ns"]) <= rinex_nav.reach_ns(near)
            orbit_m += list((rinex_nav.states(near, times)[:, :3] - satellite.positions_m)[fresh])
            clock_s += list((rinex_nav.clocks_s(near, times) - satellite.clocks_s)[fresh])
    assert len(orbit_m) > 2000
    assert math.sqrt(3 * np.mean(np.square(orbit_m))) == pytest.approx(1.45, abs=0.08)
    assert math.sqrt(np.nanmean(np.square(clock_s))) < 2.5e-9
