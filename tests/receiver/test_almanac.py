import math

import numpy as np
import pytest
from structlog.testing import capture_logs

from protocols.errors import InputError
from protocols.gpstime import SECOND, WEEK
from sim.formats.almanac import read_almanac

NEAR_NS = 2402 * WEEK
YUMA = """\
******** Week 354 almanac for PRN-07 ********
ID:                         07
Health:                     000
Eccentricity:               0.1000000000E-001
Time of Applicability(s):  61440.0000
Orbital Inclination(rad):   0.9738937226
Rate of Right Ascen(r/s):  -0.7853981634E-008
SQRT(A)  (m 1/2):           5153.500000
Right Ascen at Week(rad):   0.1570796327E+001
Argument of Perigee(rad):  -0.785398163
Mean Anom(rad):             0.3141592654E+000
Af0(s):                     0.2000000000E-003
Af1(s/s):                   0.1000000000E-010
week:                        354
"""
SEM = "1 MADE UP\n354 61440\n\n7\n48\n0\n0.01 0.01 -2.5E-9\n5153.5 0.5 -0.25\n0.1 2E-4 1E-11\n0\n11\n"


def read(tmp_path, text):
    (tmp_path / "almanac.txt").write_text(text)
    return read_almanac(tmp_path / "almanac.txt", NEAR_NS)


@pytest.mark.parametrize("text", [YUMA, SEM, "Saved on Monday\n" + YUMA.upper().replace("E-0", "D-0")])
def test_both_formats_give_radians_and_the_week_nearest_the_run(tmp_path, text):
    (entry,) = read(tmp_path, text)
    assert entry[:2] == (7, NEAR_NS + 61_440 * SECOND)
    pi = math.pi
    expected = (0.01, 0.31 * pi, pi / 2, -2.5e-9 * pi, 5153.5, -pi / 4, pi / 10, 2e-4, 1e-11)
    assert entry[2:] == pytest.approx(expected, rel=1e-8, abs=0)


def test_only_an_almanac_far_from_the_run_brings_a_warning(tmp_path):
    with capture_logs() as logs:
        read(tmp_path, YUMA)
        read(tmp_path, YUMA.replace("354", "302"))
    assert ["dated 2025-01-19" in log["event"] for log in logs] == [True]


def test_unhealthy_satellites_are_left_out(tmp_path):
    sick = YUMA.replace(" 07", " 08").replace(" 000", " 063").replace("5153.5", "0.0")
    assert [entry.prn for entry in read(tmp_path, sick + YUMA)] == [7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (YUMA.replace("5153.500000", "5153,5"), "line 8: '5153,5' is not a number"),
        (YUMA.replace("5153.500000", "nan"), "line 8: the root of the semi-major axis is nan"),
        (YUMA.replace("0.9738937226", "55"), "line 6: the inclination is 55"),
        (YUMA.rsplit("week", 1)[0], "line 2: this satellite has no week"),
        (YUMA + YUMA, "line 16: PRN 7 comes twice"),
        (YUMA.replace(" 000", " 063"), "no healthy satellite"),
        (SEM[:-4], "1 satellites need 16 numbers, but 15 follow"),
        ("time,x,y,z\n", "neither a YUMA nor a SEM"),
    ],
)
def test_a_bad_almanac_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_the_published_twins_agree(flight_data):
    yuma, sem = (
        read_almanac(flight_data / "formats/almanac" / n, NEAR_NS) for n in ("yuma.txt", "current.al3")
    )
    assert len(yuma) == 29
    assert [entry[:2] for entry in yuma] == [entry[:2] for entry in sem]
    assert np.array([e[2:] for e in yuma]) == pytest.approx(np.array([e[2:] for e in sem]), rel=1e-5)


def test_the_receiver_tracks_the_almanac_it_is_given(tmp_path, fly):
    read(tmp_path, YUMA)
    messages = fly(20_000, output="pseudoranges", rate_hz=0.01, almanac=tmp_path / "almanac.txt")
    assert {r.prn for m in messages if m.type == "ranges" for r in m.ranges} == {7}
