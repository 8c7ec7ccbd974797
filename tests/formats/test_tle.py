import re

import numpy as np
import pytest
from formats.orbit_samples import OMM_KVN, OMM_XML, TLE

from protocols import gpstime
from protocols.errors import InputError
from sim.formats import reference
from sim.formats.orbits import parse_orbit
from sim.formats.tle import MeanElements, parse_tle

# The published TEME state six hours after the epoch, in km and km/s.
AFTER_6H = [-7154.03120202, -3783.17682504, -3536.19412294, 4.741887409, -4.151817765, -2.093935425]
SPELLINGS = {
    "plain": TLE,
    "named": "0 VANGUARD 1\n" + TLE,
    "collapsed": re.sub(" +", " ", TLE),
    "indented": "  " + TLE.replace("\n", " \n\n  "),
    "kvn": OMM_KVN,
    "xml": OMM_XML,
}


def edited(old, new):
    lines = [line.replace(old, new)[:-1] for line in TLE.splitlines()]
    return "".join(f"{line}{sum(int(c) if c.isdigit() else c == '-' for c in line) % 10}\n" for line in lines)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_published_state(spelling):
    elements = parse_orbit(SPELLINGS[spelling], "elements")
    assert gpstime.iso(elements.epoch_ns, "UTC") == "2000-06-27T18:50:19.733568"
    times = np.array([elements.epoch_ns + 6 * gpstime.HOUR])
    expected = reference.to_itrf("TEME", times, np.array([AFTER_6H]) * 1e3)
    assert elements.states(times) == pytest.approx(expected, abs=1e-3, rel=0)


def test_velocity_is_the_rate_of_the_earth_fixed_position():
    elements = MeanElements(gpstime.parse("2024-03-01"), 15.2, 0.001, 97.4, 30, 90, 270, 1e-4)
    before, now, after = elements.states(elements.epoch_ns + np.array([-1, 0, 1]) * gpstime.SECOND)
    assert (after - before)[:3] / 2 == pytest.approx(now[3:], abs=0.05)


def test_non_breaking_spaces_do_not_matter():
    assert parse_tle(TLE.replace(" ", "\xa0"), "pasted") == parse_tle(TLE, "clean")


def test_of_many_sets_the_newest_or_the_nearest_is_used():
    text, old = edited("00179", "00189") + TLE, parse_tle(TLE, "old")
    assert parse_tle(text, "many").epoch_ns == old.epoch_ns + 10 * gpstime.DAY
    assert parse_tle(text, "many", near_ns=old.epoch_ns + gpstime.DAY) == old


def test_of_many_satellites_one_must_be_chosen():
    text = TLE + "OTHER\n" + edited("00005", "00006")
    with pytest.raises(InputError, match=r"several satellites \(5, 6 OTHER\)"):
        parse_tle(text, "many")
    assert parse_tle(text, "many", "other").catalogue_number == "6"


REFUSALS = {
    "line 2: line 2 of the TLE ends in the checksum 7": TLE.replace("34.2682", "34.2683"),
    "line 2: .* is not line 2": TLE[:-20],
    "line 1: .* is not line 1": TLE.splitlines()[1],
    "line 6: the elements are for 'DSST'": OMM_KVN.replace("SGP4", "DSST"),
    "BSTAR is missing": OMM_KVN.replace("BSTAR", "BTERM"),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_bad_elements_are_refused_by_line(cause):
    with pytest.raises(InputError, match=cause):
        parse_orbit(REFUSALS[cause], "elements")


def test_a_decayed_orbit_is_refused():
    elements = MeanElements(gpstime.parse("2024-03-01"), 16.3, 0.001, 51.6, 0, 0, 0, 0.01)
    with pytest.raises(InputError, match="SGP4 fails"):
        elements.states(elements.epoch_ns + np.arange(30) * gpstime.DAY)


def test_a_superscript_is_not_taken_for_a_digit():
    with pytest.raises(InputError, match="checksum"):
        parse_tle(TLE.replace("58002B", "5800\u00b2B"), "pasted")
