import erfa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import SECOND, WEEK


def test_a_week_and_second_have_the_right_utc_label():
    assert gpstime.iso(gpstime.from_week(2402, 265_220 * SECOND), "UTC") == "2026-01-21T01:40:02"


def test_utc_counts_through_a_leap_second_without_a_jump():
    labels = ["2016-12-31T23:59:59.5", "2016-12-31T23:59:60.5", "2017-01-01T00:00:00.5"]
    first_ns = gpstime.parse(labels[0], "UTC")
    assert [gpstime.iso(first_ns + k * SECOND, "UTC") for k in range(3)] == labels
    assert gpstime.parse(labels[1], "UTC") == first_ns + SECOND


@pytest.mark.parametrize("year", range(1981, 2026, 4))
def test_leap_seconds_agree_with_erfa(year):
    assert gpstime.leap_seconds(gpstime.parse(f"{year}-08-01")) == erfa.dat(year, 8, 1, 0) - 19


def test_a_ten_bit_week_is_resolved_against_the_run():
    assert gpstime.resolve_week(354, 2402 * WEEK) == 2402
    assert gpstime.resolve_week(1023, 2048 * WEEK) == 2047


def test_a_nanosecond_late_in_the_week_is_exact():
    time_ns = gpstime.parse("2026-01-24T23:59:59.123456789")
    assert gpstime.to_week(time_ns) == (2402, 604_799_123_456_789)


@given(st.integers(0, 60 * 365 * gpstime.DAY), st.sampled_from(["GPS", "UTC", "TAI", "TT"]))
def test_labels_read_back_exactly(time_ns, scale):
    assert gpstime.parse(gpstime.iso(time_ns, scale), scale) == time_ns


def test_zones_and_days_of_the_year_are_honoured():
    assert gpstime.parse("2024-061T02:30+02:30", "UTC") == gpstime.parse("2024-03-01T00:00:00Z", "UTC")


@pytest.mark.parametrize("text", ["2024-02-30", "2024-03-01T23:59:60", "2023-366", "noon", "0001-01-01"])
def test_impossible_dates_are_refused(text):
    with pytest.raises(InputError, match=text):
        gpstime.parse(text, "UTC")
