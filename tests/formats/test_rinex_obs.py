import numpy as np
import pytest

from protocols.errors import InputError
from protocols.gpstime import SECOND, parse
from sim.formats.rinex_obs import parse_observations

NOON = parse("2024-03-01T12:00:00")


def labelled(text, label):
    return f"{text:<60}{label}\n"


def types_lines(version, types):
    if version < 3:
        rows = ["".join(f"{name:>6}" for name in types[at : at + 9]) for at in range(0, len(types), 9)]
        start, label = f"{len(types):6d}", "# / TYPES OF OBSERV"
    else:
        rows = ["".join(f" {name}" for name in types[at : at + 13]) for at in range(0, len(types), 13)]
        start, label = f"G{len(types):5d}", "SYS / # / OBS TYPES"
    return "".join(labelled((" " * 6 if i else start) + row, label) for i, row in enumerate(rows))


def header(version, types, extra=""):
    first = labelled(f"{version:9.2f}{'':11}{'OBSERVATION DATA':<20}M", "RINEX VERSION / TYPE")
    return first + types_lines(version, types.split()) + extra + labelled("", "END OF HEADER")


def epoch(version, satellites, second=0.0, flag=0, hour=12, minute=0):
    """An epoch of 1 March 2024, from each satellite's values."""
    tail = f"{hour:3d}{minute:3d}{second:11.7f}  {flag}{len(satellites):3d}"
    fields = [[" " * 16 if v is None else f"{v:14.3f} 7" for v in row] for row in satellites.values()]
    if version >= 3:
        lines = [f"> 2024 03 01{tail}"] + [n + "".join(f) for n, f in zip(satellites, fields, strict=True)]
    else:
        names = "".join(satellites)
        lines = [f" 24  3  1{tail}{names[:36]}"]
        lines += [" " * 32 + names[at : at + 36] for at in range(36, len(names), 36)]
        lines += ["".join(row[at : at + 5]) for row in fields for at in range(0, len(row), 5)]
    return "".join(line.rstrip() + "\n" for line in lines)


def simple(version, extra=""):
    """Two satellites at two epochs."""
    text = header(version, "C1 P2" if version < 3 else "C1C C2W", extra)
    for second in (0, 10):
        text += epoch(version, {"G01": [21e6 + second, 21e6 + 5], "G02": [22e6 + second, 22e6 + 5]}, second)
    return text


def read(text):
    return parse_observations(text, "log.obs")


both_versions = pytest.mark.parametrize("version", [2.11, 3.04])


@both_versions
def test_tags_are_exact_to_the_nanosecond(version):
    seen = read(simple(version).replace("10.0000000", "59.9999999"))
    assert seen.times_ns.tolist() == [NOON] * 2 + [NOON + 59_999_999_900] * 2
    assert seen.prns.tolist() == [1, 2, 1, 2]
    assert seen.l1_m.tolist() == [21e6, 22e6, 21e6 + 10, 22e6 + 10]


@pytest.mark.parametrize(("version", "types"), [(2.11, "C1 C2 P2 P1"), (3.04, "C1C C2L C2W C1W")])
def test_p_codes_are_preferred_and_civil_codes_stand_in(version, types):
    rows = {"G01": [1, 2, 3, 4], "G02": [1, 2, None, 0], "G03": [1, None, 0, None], "G04": [None, 2, 3, 0]}
    seen = read(header(version, types) + epoch(version, rows))
    assert seen.l1_m.tolist() == [4, 1, 1]
    np.testing.assert_array_equal(seen.l2_m, [3, 2, np.nan])
    assert seen.skipped == {"no_l1_code": 1}


def test_rinex_2_lists_continue_over_lines_some_of_them_empty():
    rows = {f" {prn:2d}": [None] * 10 + [2e7 + prn] for prn in range(1, 15)} | {"R01": [1] * 11}
    seen = read(header(2.2, "L1 L2 LA D1 D2 S1 S2 SA L5 C5 C1") + epoch(2.2, rows))
    assert seen.prns.tolist() == list(range(1, 15))
    assert (seen.l1_m == 2e7 + seen.prns).all()
    assert seen.skipped == {"not_gps": 1}


def test_rinex_3_types_of_other_systems_leave_those_of_gps_alone():
    gps = " ".join(f"{kind}{band}" for kind in "LDS" for band in ("1C", "1W", "2W", "2L", "5Q")) + " C1C"
    galileo = types_lines(3, ["C1C"] * 14).replace("G  ", "E  ")
    seen = read(header(3.04, gps, galileo) + epoch(3, {"E01": [1] * 14, "G07": [*range(1, 17)]}))
    assert (seen.prns.tolist(), seen.l1_m.tolist(), seen.skipped) == ([7], [16], {"not_gps": 1})


@both_versions
def test_events_and_cycle_slips_are_not_observations_and_may_change_the_types(version):
    undated = " " * 28 if version < 3 else ">" + " " * 30
    event = f"{undated}4  2\n" + labelled("new firmware", "COMMENT")
    event += types_lines(version, ["P2", "C1"] if version < 3 else ["C2W", "C1C"])
    slip = epoch(version, {"G01": [1, 1]}, 10, flag=6)
    seen = read(simple(version) + slip + event + epoch(version, {"G03": [7, 8]}, 20, flag=1))
    assert (seen.prns.tolist(), seen.l1_m[-1], seen.l2_m[-1]) == ([1, 2, 1, 2, 3], 8, 7)


@pytest.mark.parametrize(
    ("version", "line"),
    [
        (2.2, labelled("    10     1    C1", "OBS SCALE FACTOR")),
        (3, labelled("G   10   1 C1C", "SYS / SCALE FACTOR")),
    ],
)
def test_scale_factors_apply_to_the_types_that_they_name(version, line):
    seen = read(simple(version, line))
    assert (seen.l1_m[0], seen.l2_m[0]) == (21e5, 21e6 + 5)


@pytest.mark.parametrize(("system", "behind_s"), [("GPS", 0), ("GAL", 0), ("BDT", 14), ("GLO", 18)])
def test_tags_in_other_time_systems_become_gps_time(system, behind_s):
    line = labelled(f"  2024     3     1    12     0    0.0000000     {system}", "TIME OF FIRST OBS")
    assert read(simple(3, line)).times_ns[0] == NOON + behind_s * SECOND


@both_versions
def test_files_joined_end_to_end_are_read_through(version):
    assert read(simple(version) + "\n" + simple(version)).prns.tolist() == [1, 2] * 4


@both_versions
def test_a_log_cut_anywhere_in_its_last_epoch_keeps_only_whole_values(version):
    text = simple(version)
    whole = read(text)
    for end in range(text.index("10.0000000") - 10, len(text)):
        seen = read(text[:end])
        count = len(seen.prns)
        assert seen.l1_m.tolist() == whole.l1_m[: max(count, 2)].tolist()
        assert (np.isnan(seen.l2_m) | (seen.l2_m == whole.l2_m[:count])).all()
        assert count == 4 or seen.skipped


@pytest.mark.parametrize(
    ("version", "old", "new", "message"),
    [
        (2, "  21000000.000", " 21000000.000", "line 5: .*columns 1 to 14.*unedited"),
        (3, "21000005.000", "21000005,000", "line 5: .*columns 20 to 33"),
        (3, "22000010.000", "         nan", "line 9: .*not a range"),
        (2, "  0  2G01G02", "  0  3G01G02", "line 4: .*count wrong"),
        (3, "  0  2\n", "  0  1\n", "line 6: .*first line of an epoch"),
        (3, "2024 03 01", "2024 02 30", "line 4: .*not a date"),
        (3, "2024 03 01", "1979 03 01", "line 4: .*GPS era"),
        (2, "    C1", "    L1", "no GPS code range on L1.*export"),
        (2, "     2    C1", "     3    C1", "counts 3 observation types but lists 2"),
        (2, "END OF HEADER", "", "no END OF HEADER"),
        (2, "OBSERVATION DATA", "NAVIGATION DATA ", "holds no observations"),
        (2, "RINEX VERSION / TYPE", "CRINEX VERS   / TYPE", "Hatanaka.*crx2rnx"),
        (2, "2.00", "1.00", "version 1 is not supported"),
        (3, "\nG0", "\nE0", "no GPS code range on L1 after the header"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place_and_the_cause(version, old, new, message):
    with pytest.raises(InputError, match=f"^log.obs.*{message}"):
        read(simple(version).replace(old, new))


def test_a_control_character_beside_a_count_is_taken_as_a_space():
    assert len(read(simple(2).replace("     2    C1", "  \x1d  2    C1")).prns) == 4
