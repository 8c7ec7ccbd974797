"""The published studies, in the pieces that `navsim reproduce` is made of; the longest on fewer runs."""

import json
import shutil

import numpy as np
import pytest
from helpers import navsim, summary_of

from protocols.errors import InputError
from sim.studies.published import lepine, pandit, planar, tudelft, wesam, wiktor
from sim.studies.published.catalogue import STUDIES, reproduce
from sim.studies.published.rows import Sheet


def figures(rows):
    printed = json.loads(json.dumps([row.as_json() for row in rows], allow_nan=False))
    assert [row["quantity"] for row in printed if row["meets_target"] is False] == []
    return {row["quantity"]: row["ours"] for row in printed}


def test_a_row_agrees_only_with_a_published_value_and_within_its_tolerance():
    sheet = Sheet("study", "input")
    sheet.add("near", [10, 12], "m", 10, share=0.15)
    sheet.add("far", 12, "m", 10, share=0.15)
    sheet.add("unpublished", 3, "m", at_most=2)
    sheet.add("failed", np.nan, "m", 10, at_most=10)
    assert [row.agrees for row in sheet.rows] == [True, False, None, False]
    assert [row.meets_target for row in sheet.rows] == [None, None, False, None]
    assert (sheet.rows[0].ours, sheet.rows[0].ours_range, sheet.rows[0].tolerance) == (
        11,
        (10, 12),
        "within 15 %",
    )


def test_wesam_has_a_row_for_every_figure_of_table_2():
    always_on = wesam.fly(6, 0)
    assert always_on[0, 0] == pytest.approx(0.5082, rel=0.1)
    assert always_on[2] == pytest.approx([0.0063, 0.0063, 0.0064], rel=0.1)
    rows = wesam.STUDY.rows([always_on] * len(wesam.STUDY.calls(None)))
    judged = {row.quantity: row.agrees for row in rows if row.published}
    assert len(judged) == 54
    assert judged["case 6, 1 day, mean position error"]
    assert not judged["case 5, 1 day, mean position error"]


def test_pandit_is_reproduced_and_the_precise_filter_removes_his_residual(flight_data):
    rows = pandit.STUDY.rows([call() for call in pandit.STUDY.calls(flight_data)[:2]])
    assert [row.agrees for row in rows if row.published] == [True] * 8
    ours, periodic = figures(rows), "filter, once-per-orbit error in radius"
    assert ours[f"precise {periodic}"] < ours[periodic] / 5


def test_tudelft_needs_process_noise_and_reaches_two_metres(flight_data):
    ours = figures(tudelft.corrected_set(flight_data))
    for kind in ("linearised", "extended"):
        assert ours[f"corrected set, point mass, {kind}, no process noise, RMS position error"] > 300
        assert ours[f"corrected set, J2, {kind}, process noise, RMS position error"] <= 2.0


def test_tudelft_s_raw_ranges_need_every_correction(flight_data):
    ours = figures(tudelft.raw_set(flight_data))
    for off in tudelft.CORRECTIONS:
        assert ours[f"raw set, on the precise orbit, {off} off, RMS residual"] > 2.5


def test_the_grace_b_day_is_within_two_metres_with_default_settings(flight_data):
    ours = figures(tudelft.grace_b_day(flight_data, duty_cycled=False))
    assert ours["GRACE-B day, precise filter, always on, RMS position error"] <= 2.0
    assert ours["GRACE-B day, precise filter, always on, mean NEES (ideal 3)"] < 5


def test_stand_ins_are_labelled():
    rows = [*tudelft.corrected_set(None), *lepine.course_file(None)]
    assert all(row.input.startswith("simulated stand-in") for row in rows)
    assert len(figures(rows)) == len(rows)


def test_the_station_model_matches_the_course_file_and_lepine_s_sigmas(flight_data):
    rows = lepine.course_file(flight_data)
    assert figures(rows)["station model, largest difference in range"] < 1e-3
    assert [row.agrees for row in rows if row.published] == [True] * 4


def test_lepine_s_extended_filter_passes_over_fifty_runs():
    [(nees, nis, _)] = lepine.monte_carlo(np.zeros(4), lepine.EXTENDED_SPREAD, 1, [{}])
    assert 90 < lepine.within(nees) < 99
    assert 93 < lepine.within(nis) < 97


@pytest.mark.parametrize(
    ("scale", "changes", "verdict"),
    [
        (0.001, {"linearisation": "linearised"}, "consistent"),
        (1, {"linearisation": "linearised"}, "overconfident"),
        (1, {"process_noise_scale": 0.01}, "overconfident"),
        (1, {"process_noise_scale": 100}, "too cautious"),
    ],
)
def test_lepine_s_nees_tells_a_sound_filter_from_a_strayed_or_mistuned_one(scale, changes, verdict):
    offset, spread = scale * planar.OFFSET, scale * lepine.LINEARISED_SPREAD
    assert lepine.monte_carlo(offset, spread, scale, [changes], runs=8)[0][0].verdict == verdict


def test_the_command_gives_wiktor_s_rows_as_json(flight_data):
    rows = summary_of("reproduce", "wiktor", "--data", flight_data, "--workers", 1)["rows"]
    ours = {row["quantity"]: row["ours"] for row in rows}
    assert all((row["agrees"] is None) == (row["published"] is None) for row in rows)
    assert all(row["study"] == "wiktor" and "not like for like" in row["input"] for row in rows)
    assert ours["J2 and J3, max position error while tracking"] <= 10
    gap = "max position error in the gap"
    assert ours[f"precise filter, {gap}"] < 5
    assert 50 < ours[f"J2 and J3, smoothed, {gap}"] < ours[f"J2 and J3, {gap}"] / 3


def test_bad_arguments_are_refused_before_any_work(tmp_path):
    assert ", ".join(STUDIES) in navsim("reproduce", "wessam", status=2).stderr
    with pytest.raises(InputError, match="is not a folder"):
        reproduce(None, tmp_path / "none")
    with pytest.raises(InputError, match=f"{wiktor.FILE} is missing"):
        reproduce("wiktor", tmp_path)


def test_damaged_data_is_named(tmp_path):
    (tmp_path / tudelft.CORRECTED).mkdir(parents=True)
    (tmp_path / pandit.FILE).write_text("1 2 3")
    with pytest.raises(InputError, match="is not a MATLAB file"):
        pandit.fly_published(tmp_path, 1)
    (tmp_path / tudelft.CORRECTED / "t.txt").write_text("10\n20\n30\n")
    shutil.copy(tmp_path / pandit.FILE, tmp_path / tudelft.CORRECTED / "PRN_ID.txt")
    with pytest.raises(InputError, match=r"CA_range\.txt"):
        tudelft.corrected_set(tmp_path)
    (tmp_path / tudelft.CORRECTED / "CA_range.txt").write_text("1 2")
    with pytest.raises(InputError, match="does not have a number for each epoch"):
        tudelft.corrected_set(tmp_path)
