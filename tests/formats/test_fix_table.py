import re
from datetime import timedelta

import numpy as np
import pytest
from formats.orbit_samples import HEADER, START, circle, instants, label, table

from protocols.errors import InputError
from sim.formats.fix_table import parse_fix_table, read_fix_table
from sim.scenario.table import TableOptions

SECONDS = np.arange(12) * 10 + 0.25
STATES = circle(SECONDS)
CLEAN = table(SECONDS)
ROWS = CLEAN.splitlines()[1:]
XYZ = HEADER.removeprefix("time_gps")


def read(text, **options):
    return parse_fix_table(text, "log.csv", TableOptions(**options))


def timed(header, time):
    return table(SECONDS, header=header + XYZ, time=time)


def formatted(pattern):
    return timed("time_gps", lambda t: f"{START + timedelta(seconds=t):{pattern}}")


def extended(names, cells):
    return "\n".join([f"{HEADER},{names}", *(f"{row},{cell}" for row, cell in zip(ROWS, cells, strict=True))])


SAME = {
    "clean": CLEAN,
    "other names": table(SECONDS, header="GPS Time,ECEF X (m),PosY,r_z,Vel X [m/s],y_dot,VZ"),
    "km by header": table(SECONDS, STATES / 1e3, "time_gps,x_km,y_km,z_km,vx_km_s,vy (km/s),vz_kmps"),
    "km by size": table(SECONDS, STATES / 1e3, "time_gps,x,y,z,vx,vy,vz"),
    "cm by size": table(SECONDS, STATES * 100, "time_gps,x,y,z,vx,vy,vz"),
    "units row": table(SECONDS, STATES / 1e3, "time,x,y,z,vx,vy,vz\nGPS,km,km,km,km/s,km/s,km/s"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   ").replace("T", " "),
    "quoted": re.sub(r"[^,\n]+", lambda cell: '"' + cell[0].replace(".", ",") + '"', CLEAN),
    "titles": "Flight log 7\nExported,2024-03-15\n\n,,,\n" + CLEAN + ",,,\n\nTotal,1,2,3,4,5,6\nEnd of log\n",
    "joined files": CLEAN + CLEAN,
    "unsorted": "\n".join([HEADER, *ROWS[::-1]]),
    "utc": timed("utc_time", lambda t: label(t - 18)),
    "zone": timed("time", lambda t: label(t - 18 + 7200) + "+02:00"),
    "week": timed("gps_week,tow", lambda t: f"2305,{388_800 + t}"),
    "week and ms": timed("week,iTOW", lambda t: f"2305,{(388_800 + t) * 1000:.0f}"),
    "gps seconds": timed("gps_seconds", lambda t: f"{2305 * 604_800 + 388_800 + t}"),
    "unix": timed("unix_time", lambda t: f"{1_710_417_600 - 18 + t}"),
    "mjd and seconds": timed("mjd_tai,sod", lambda t: f"60383,{43_219 + t}"),
    "date and time": timed("date,time_gps", lambda t: label(t).replace("T", ",")),
    "six fields": timed(
        "year,month,day,hour,minute,second_gps", lambda t: f"2024,3,14,12,{t // 60:.0f},{t % 60}"
    ),
    "american": formatted("%m/%d/%Y %I:%M:%S.%f %p"),
    "german": formatted("%d.%m.%Y %H:%M:%S.%f"),
    "named month": formatted("%d %b %Y %H:%M:%S.%f"),
}


def assert_same(fixes):
    assert [fix.time_ns for fix in fixes] == instants(SECONDS).tolist()
    assert np.array([fix.position_m + fix.velocity_mps for fix in fixes]) == pytest.approx(
        STATES, abs=1e-3, rel=0
    )


@pytest.mark.parametrize("form", SAME)
def test_a_table_reads_the_same_however_it_is_saved(form):
    assert_same(read(SAME[form]).fixes)


OPEN_QUESTIONS = {
    "table.columns.x_m=NAME": (CLEAN.replace(",x_m", ",east"), {"columns": {"x_m": "East"}}),
    "table.columns.time=NAME": (CLEAN.replace("time_gps", "when"), {"columns": {"time_gps": 1}}),
    "both 'x_m' and 'pos_x'": (extended("pos_x", "1" * 12), {"columns": {"x_m": "x_m"}}),
    "table.time_scale=GPS": ("\n".join(ROWS), {"time_scale": "GPS"}),
    "table.week_rollovers=2": (timed("week,sow", lambda t: f"257,{388_800 + t}"), {"week_rollovers": 2}),
    "table.time_format=": (timed("time", lambda t: f"{1_710_417_582 + t}"), {"time_format": "unix"}),
    "table.valid_values": (extended("status", "0" * 12), {"valid_values": [0]}),
}


@pytest.mark.parametrize("remedy", OPEN_QUESTIONS)
def test_what_is_uncertain_is_refused_and_the_named_option_settles_it(remedy):
    text, options = OPEN_QUESTIONS[remedy]
    with pytest.raises(InputError, match=remedy):
        read(text)
    assert_same(read(text, **options).fixes)


def test_day_and_month_are_never_guessed():
    text = formatted("03/04/%Y %H:%M:%S.%f")
    with pytest.raises(InputError, match=r"line 2: '03/04/2024'.*table\.date_order"):
        read(text)
    assert read(text, date_order="dmy").fixes[0].time_ns == instants(20 * 86_400 + 0.25)


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("valid", "TRUE", "FALSE"), ("fix_type", "3", "2"), ("fix", "1", "0")]
)
def test_rows_marked_invalid_are_counted_and_left_out(name, good, bad):
    result = read(extended(name, [good] * 9 + [bad] * 3))
    assert (len(result.fixes), result.skipped) == (9, {"no_fix": 3})


def test_empty_zero_and_repeated_rows_are_counted():
    more = [f"{label(500)},,,,,,", f"{label(510)},0,0,0,0,0,0", ROWS[3], f"{label(0.25)},7e6,0,0,0,0,0"]
    result = read(CLEAN + "\n".join(more))
    assert result.skipped == {"no_fix": 2, "repeated": 1, "conflicting": 1}
    assert_same(result.fixes)


def test_our_own_export_reads_back_with_its_sigmas():
    fixes = read(extended("sigma_x_m,sigma_y_m,sigma_z_m,mode", ["1.5,2.5,3.5,coasting"] * 12)).fixes
    assert_same(fixes)
    assert (fixes[0].position_sigma_m, fixes[0].velocity_sigma_mps) == ((1.5, 2.5, 3.5), None)


def test_sigmas_without_a_unit_take_that_of_their_quantity():
    values = np.hstack([STATES / 1e3, np.tile([0.005, 0.0005], (12, 1))])
    fix = read(table(SECONDS, values, "time_gps,x,y,z,vx,vy,vz,pos_sigma,vel_sigma")).fixes[0]
    assert fix.position_sigma_m + fix.velocity_sigma_mps == pytest.approx([5, 5, 5, 0.5, 0.5, 0.5])


def test_positions_alone_give_fixes_without_velocity():
    fixes = read(table(SECONDS, STATES[:, :3], "time_gps,x_m,y_m,z_m")).fixes
    assert [fix.velocity_mps for fix in fixes] == [None] * 12


REFUSALS = {
    "line 4: 'oops' is not a usable number": CLEAN.replace(ROWS[2], f"{label(20)},oops,1,2,3,4,5"),
    "line 4 has 8 cells": CLEAN.replace(ROWS[2], ROWS[2] + ",9"),
    "line 13 is cut short": CLEAN[:-45],
    "drops the seconds": formatted("%Y-%m-%d %H:%M"),
    "inertial frame": table(SECONDS, circle(SECONDS, turning=False)),
    "not those of an Earth orbit": table(SECONDS, STATES / 1e5),
    "no rows of data": HEADER,
    "has no rows": "# 1 2\n3\n",
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_bad_table_is_refused_with_its_cause(cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSALS[cause])


def test_a_cubesats_log_reads_as_it_is(flight_data):
    result = read_fix_table(flight_data / "receivers/nslsat1-2021-03-09.csv")
    assert (len(result.fixes), result.skipped) == (959, {"no_fix": 457})
