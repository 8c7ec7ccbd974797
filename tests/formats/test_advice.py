"""Where a message about a file names a key or a flag as the remedy, following it gives a result."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from formats import exported_samples as samples
from formats.exported_samples import OF_WEEK_S, WEEK, as_bytes, utc
from formats.orbit_samples import HEADER, START, instants, label, oem, sp3, table
from helpers import bench

from navsvc.dynamics.frames import itrf_to_gcrf
from protocols.errors import InputError
from sim.analysis.summary import summarise
from sim.harness.in_process import simulate
from sim.harness.log_run import plan_log
from sim.scenario.file import build, parse_overrides

SECONDS = np.arange(0, 400, 10.0)
EARLY_DAY = "03/02/2024"


@cache
def true_states():
    made = bench("cubesat", orbit__start=f"{START.isoformat()} GPS", duration=600)
    return made.truth.states(instants(SECONDS))


def plain(header=HEADER, time=label, states=None):
    return table(SECONDS, true_states() if states is None else states, header, time)


def inertial():
    return itrf_to_gcrf(instants(SECONDS), true_states())


def with_column(name, cell):
    lines = plain().splitlines()
    return "\n".join([f"{lines[0]},{name}", *(f"{line},{cell}" for line in lines[1:])])


def filtered(folder, files, sets):
    for key, content in files.items():
        (folder / key).write_bytes(as_bytes(content))
    keys = {f"log.{key}": folder / key for key in files} | parse_overrides(sets)
    plan, about = plan_log(build({}, keys, "--set", Path()))
    summary = summarise(simulate(plan))
    return summary | about | {"warnings": summary.get("warnings", []) + about.get("warnings", [])}


# The table, the key that its message names, and what the user knows: values in place of those in the message.
TABLES = {
    "time_scale": lambda: (plain(HEADER.replace("time_gps", "time")), "time_scale", {}),
    "position": lambda: (plain(HEADER.replace("x_m,y", "first,y", 1)), "columns.x_m", {"NAME": "first"}),
    "rivals": lambda: (with_column("x", 1), "columns.x_m", {"NAME": "x_m"}),
    "time": lambda: (plain(HEADER.replace("time_gps", "stamp_no")), "columns.time", {"NAME": "stamp_no"}),
    "time_format": lambda: (
        plain("time,x_m,y_m,z_m,vx_mps,vy_mps,vz_mps", lambda t: f"{45365.5 + t / 86400:.14f}"),
        "time_",
        {"gps_seconds": "excel"},
    ),
    "week": lambda: (
        plain(HEADER.replace("time_gps", "count,tow"), lambda t: f"{WEEK},{OF_WEEK_S + t}"),
        "columns.week",
        {"NAME": "count"},
    ),
    "frame": lambda: (plain(states=inertial()), "frame", {}),
    "eci": lambda: ("# frame: ECI\n" + plain(states=inertial()), "frame", {}),
    "valid_values": lambda: (with_column("status", "Q7"), "valid_values", {"[1]": '["Q7"]'}),
}


@pytest.mark.parametrize("role", ["file", "truth"])
@pytest.mark.parametrize("other", ["table", "binary"])
@pytest.mark.parametrize("name", TABLES)
def test_advice_on_a_table_works_for_a_log_and_for_a_truth(tmp_path, name, role, other):
    content, key, known = TABLES[name]()
    states = true_states()
    good = {"file": samples.nav_sol(SECONDS, states), "truth": sp3(SECONDS, states)}
    files = (good if other == "binary" else dict.fromkeys(good, plain())) | {role: content}
    sets = []
    for _ in range(3):
        try:
            summary = filtered(tmp_path, files, sets)
            break
        except InputError as error:
            advised, value = re.search(r"--set ([\w.]+)=(\S+)", str(error)).groups()
            sets.append(f"{advised}={known.get(value, value)}")
    assert f"table.{key}" in sets[0]
    assert summary["position_error_m"]["rms"] < 0.5


def followed(folder, files, message, *sets):
    with pytest.raises(InputError, match=message):
        filtered(folder, files, [])
    return filtered(folder, files, list(sets))


def test_a_ten_bit_week_with_nothing_to_date_it(tmp_path):
    files = {"file": samples.week_table(SECONDS, true_states(), -2048)}
    summary = followed(tmp_path, files, "--set table.week_rollovers=2", "table.week_rollovers=2")
    assert summary["start_gps"].startswith("2024-03-14")


def test_a_date_that_could_be_either_way_round(tmp_path):
    files = {"file": plain(time=lambda t: f"{EARLY_DAY} {label(t)[11:]}")}
    summary = followed(tmp_path, files, "--set table.date_order=dmy", "table.date_order=dmy")
    assert summary["start_gps"].startswith("2024-02-03")


def test_gga_without_a_date(tmp_path):
    files = {"file": samples.nmea(SECONDS, true_states(), dated=False)}
    summary = followed(tmp_path, files, "no date.*--set orbit.start=", f"orbit.start={utc(0):%Y-%m-%d}")
    assert summary["fixes"]["accepted"] > 30
    assert summary["start_gps"].startswith("2024-03-14")


def test_a_truth_of_several_satellites(tmp_path):
    files = {"file": plain(), "truth": sp3(SECONDS, true_states(), satellites=("L01", "L02"))}
    summary = followed(tmp_path, files, "--set orbit.satellite=", "orbit.satellite=L02")
    assert summary["position_error_m"]["rms"] < 0.5


def test_a_log_too_short_to_show_its_noise(tmp_path):
    files = {"file": "\n".join(plain().splitlines()[:8])}
    assert "set receiver.position_sigma_m and" in filtered(tmp_path, files, [])["warnings"][-1]
    summary = filtered(tmp_path, files, ["receiver.position_sigma_m=1", "receiver.velocity_sigma_mps=0.1"])
    assert summary["fixes"]["accepted"] == 7
    assert not any("noise" in warning for warning in summary["warnings"])


def test_a_span_outside_the_log(tmp_path):
    with pytest.raises(InputError, match=r"with orbit.start and duration"):
        filtered(tmp_path, {"file": plain()}, ["orbit.start=2024-03-15"])
    summary = filtered(tmp_path, {"file": plain()}, [f"orbit.start={label(100)} GPS", "duration=100"])
    assert summary["fixes"]["accepted"] == 10


@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        (lambda: oem(SECONDS, inertial(), REF_FRAME="TEME"), "frame"),
        (lambda: oem(SECONDS - 18, true_states()), "a wrong time scale, as it is 18 s along"),
    ],
    ids=["frame", "time"],
)
def test_a_truth_that_disagrees_with_fixes_that_agree_is_named(tmp_path, truth, cause):
    (warning,) = filtered(tmp_path, {"file": plain(), "truth": truth()}, [])["warnings"][:1]
    assert "while the fixes agree with each other" in warning
    assert cause in warning


def test_a_history_of_elements_checks_each_fix_by_the_nearest_and_names_the_time_scale(tmp_path):
    old = samples.tle().replace("24074.5", "24047.5")  # the same digits, and so the same checksum
    (tmp_path / "one").write_text(samples.tle())
    states = bench("cubesat", orbit__file=tmp_path / "one", duration=600).truth.states(
        instants(SECONDS + 100)
    )
    files = {
        "file": table(SECONDS + 100 + 19, states, HEADER.replace("gps", "utc")),
        "tle": old + samples.tle(),
    }
    advice = re.search(r"37 s.*--set (\S+)", filtered(tmp_path, files, [])["warnings"][-1])[1]
    assert advice == "table.time_scale=TAI"
    assert abs(filtered(tmp_path, files, [advice])["log"]["time_offset_from_tle_s"]) < 0.1
