import gzip

import numpy as np
import pytest
from formats.test_rinex_nav import circle, navigation, record
from formats.test_rinex_obs import NOON, epoch, header, simple

from protocols.errors import InputError
from protocols.gpstime import SECOND
from sim.formats.gnss import is_rinex_observations, read_ranges

LIGHT_MPS = 299_792_458.0


def precise(steps=range(-12, 13), prns=(1, 2), no_clock=(), no_position=(), manoeuvre=()):
    """SP3 of `circle` at quarters of an hour from noon. Faults are given as (prn, step)."""
    text = "#cP2024  3  1  0  0  0.00000000      96 ORBIT IGS20 FIT TEST\n"
    for step in steps:
        text += f"*  2024  3  1{12 + step // 4:3d}{step % 4 * 15:3d}  0.00000000\n"
        for prn in prns:
            position_km = circle([NOON + step * 900 * SECOND])[0, :3] / 1e3 * ((prn, step) not in no_position)
            clock_us = 999999.999999 if (prn, step) in no_clock else 100 + 0.009 * step
            text += f"PG{prn:02d}" + "".join(f"{value:14.6f}" for value in (*position_km, clock_us))
            text += " " * 18 + "M\n" if (prn, step) in manoeuvre else "\n"
    return text + "EOF\n"


def observed(minutes, prns=(1, 2), l2_m=2e7):
    """Epochs at some minutes from noon."""
    rows = {f"G{prn:02d}": [2e7, l2_m] for prn in prns}
    return header(3, "C1C C2W") + "".join(epoch(3, rows, hour=12 + m // 60, minute=m % 60) for m in minutes)


def minutes_of(log, prn):
    return [(e.time_ns - NOON) // (60 * SECOND) for e in log.epochs if prn in [r.prn for r in e.ranges]]


@pytest.fixture
def read(tmp_path):
    def read(*texts):
        paths = [tmp_path / f"file{index}" for index in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_ranges(paths[0], paths[1:])

    return read


@pytest.mark.parametrize(
    "ephemeris", [precise(), navigation(2, record(2, 1), record(2, 2))], ids=["sp3", "nav"]
)
def test_states_and_clocks_hold_at_the_time_of_the_tag(read, ephemeris):
    log = read(gzip.compress(simple(2).encode()), ephemeris)
    assert ([e.time_ns for e in log.epochs], log.skipped) == ([NOON, NOON + 10 * SECOND], {})
    last, state = log.epochs[1].ranges[1], circle([NOON + 10 * SECOND])[0]
    assert (last.prn, last.range_m, last.range_l2_m) == (2, 22e6 + 10, 22e6 + 5)
    assert last.position_m == pytest.approx(state[:3], abs=2e-3)
    assert last.velocity_mps == pytest.approx(state[3:], abs=1e-4)
    assert last.clock_s == pytest.approx(1e-4 + 1e-10, abs=1e-14)


def test_epochs_are_sorted_and_repeats_counted(read):
    log = read(observed([5, 1, 5, 3]), precise())
    assert (minutes_of(log, 1), log.skipped) == ([1, 3, 5], {"duplicate": 2})


def test_an_epoch_is_cut_to_what_a_message_holds(read):
    log = read(observed([0], range(1, 27)), precise(range(-5, 5), range(1, 27)))
    assert (len(log.epochs[0].ranges), log.skipped) == (24, {"too_many_satellites": 2})


@pytest.mark.parametrize("end", [0, 1], ids=["abutting", "overlapping"])
def test_sp3_files_join_in_any_order(read, end):
    seen = observed([-10, 0, 10])
    assert read(seen, precise(range(13), no_clock=[(1, 0)] * end), precise(range(-12, end))) == read(
        seen, precise()
    )


def test_a_missing_clock_drops_the_intervals_on_both_sides(read):
    log = read(observed([-1, 0, 1, 15, 29, 30]), precise(no_clock=[(1, 1)]))
    assert (minutes_of(log, 1), log.skipped) == ([-1, 0, 30], {"no_clock": 3})


@pytest.mark.parametrize(
    ("fault", "kept"), [({"no_position": [(1, 1)]}, [-5, 35]), ({"manoeuvre": [(1, 1)]}, [-5, 20, 35])]
)
def test_orbits_are_not_interpolated_over_gaps_or_manoeuvres(read, fault, kept):
    log = read(observed([-5, 5, 20, 35]), precise(**fault))
    assert (minutes_of(log, 1), log.skipped) == (kept, {"no_orbit": 4 - len(kept)})


def test_orbits_are_neither_extrapolated_nor_invented(read):
    log = read(observed([180, 181], prns=(1, 9)), precise())
    assert (minutes_of(log, 1), log.skipped) == ([180], {"no_orbit": 3})


def test_unhealthy_stale_and_absent_broadcast_records_are_counted(read):
    records = record(3, 1, fit_h=0), record(3, 2, fit_h=6), record(3, 3), record(3, 3, hour=14, health=1)
    log = read(observed([0, 120, 121], prns=(1, 2, 3, 4)), navigation(3, *records))
    assert [minutes_of(log, prn) for prn in (1, 2, 3)] == [[0, 120], [0, 120, 121], [0]]
    assert log.skipped == {"no_orbit": 3, "stale_ephemeris": 1, "unhealthy": 2}


def test_the_group_delay_enters_the_clock_of_a_range_on_l1_alone(read):
    (alone,) = read(observed([0], [1], l2_m=None), navigation(3, record(3))).epochs[0].ranges
    assert alone.range_l2_m is None
    assert alone.clock_s == pytest.approx(1e-4 + 1e-8, abs=1e-16)


@pytest.mark.parametrize(
    ("ephemeris", "message"),
    [
        ([], "add SP3 or RINEX navigation files that cover 2024-03-01T12:00:00 to"),
        ([precise(range(4, 20))], "file0 covers 2024-03-01T12:00:00 .*file1 covers 2024-03-01T13:00:00"),
        ([navigation(3, record(3, hour=20))], "file1 covers 2024-03-01T18:00:00"),
        ([precise(range(-2, 3))], r"\(no_orbit: 4\).*SP3 needs 10 epochs"),
        ([precise().replace("PG", "PL")], "file1 holds no GPS satellite"),
        ([precise(), navigation(3, record(3))], "use one kind"),
        (["a,b\n1,2\n"], "file1 is neither SP3 nor RINEX navigation"),
        ([simple(3)], "file1: this is not a GPS navigation file"),
    ],
    ids=["none", "later sp3", "later nav", "short", "leo", "mixed", "table", "observations"],
)
def test_an_unusable_ephemeris_is_refused_with_the_remedy(read, ephemeris, message):
    with pytest.raises(InputError, match=message):
        read(simple(3), *ephemeris)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_observations_are_recognised_from_their_start(encoding):
    compact = f"{'1.0':<20}{'COMPACT RINEX FORMAT':<40}CRINEX VERS   / TYPE\n"
    texts = simple(2), simple(3), compact, navigation(3, record(3)), precise(), "PK\x03\x04", ""
    found = [is_rinex_observations(text.encode(encoding)[:255]) for text in texts]
    assert found == [True] * 3 + [False] * 4


def point_solution(ranges):
    """Position by least squares on the ionosphere-free combination, with none of navsim's models."""
    l1, l2, clock = np.array([(r.range_m, r.range_l2_m, r.clock_s) for r in ranges]).T
    place, speed = np.array([r.position_m for r in ranges]), np.array([r.velocity_mps for r in ranges])
    measured = l1 + (l1 - l2) / ((77 / 60) ** 2 - 1) + LIGHT_MPS * clock
    measured -= 2 * (place * speed).sum(axis=1) / LIGHT_MPS
    x, flight_s = np.zeros(4), np.zeros((len(ranges), 1))
    for _ in range(7):
        sent = place - speed * (flight_s + x[3] / LIGHT_MPS)
        line = x[:3] - sent + flight_s * np.cross([0, 0, 7.292115e-5], sent)
        distance = np.linalg.norm(line, axis=1, keepdims=True)
        design = np.hstack([line / distance, np.ones_like(distance)])
        x += np.linalg.lstsq(design, measured - distance[:, 0] - x[3])[0]
        flight_s = distance / LIGHT_MPS
    return x[:3]


def test_point_solutions_of_a_real_day_in_orbit_are_three_metres_off(flight_data):
    folder = flight_data / "receivers/grace-b-2010-07-27"
    log = read_ranges(folder / "GRCB2080.10O.gz", sorted(folder.glob("COD*.EPH")))
    truth_m = np.loadtxt(folder / "grcb_truth.csv", delimiter=",", usecols=(2, 3, 4)) * 1e3
    assert (len(log.epochs), log.skipped) == (8640, {"no_clock": 75})
    chosen = [at for at in range(0, 8640, 8) if len(log.epochs[at].ranges) >= 4]
    errors_m = [point_solution(log.epochs[at].ranges) - truth_m[at] for at in chosen]
    assert np.sqrt(3 * np.mean(np.square(errors_m))) == pytest.approx(2.9, abs=0.15)
