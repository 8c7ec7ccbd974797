"""The published studies, in the pieces that `navsim reproduce` is made of; the longest on fewer runs."""

import json
import re
import shutil
from functools import partial

import numpy as np
import pytest
from helpers import navsim, summary_of

from protocols.errors import InputError
from sim.cli import common, validation
from sim.studies.published import catalogue, lepine, pandit, planar, tudelft, wesam, wiktor
from sim.studies.published.catalogue import STUDIES, reproduce
from sim.studies.published.rows import STAND_IN, Sheet


def figures(rows, missed=()):
    printed = json.loads(json.dumps([row.as_json() for row in rows], allow_nan=False))
    assert [row["quantity"] for row in printed if row["meets_target"] is False] == list(missed)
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


def test_a_printed_figure_that_is_no_result_is_checked_and_never_agrees():
    sheet = Sheet("study", "input")
    sheet.check("near", 1952, "m", 1950, "input", 0.15)
    sheet.check("far", 80, "%", 95, "criterion", 0.05)
    assert [(row.published, row.agrees, row.tolerance) for row in sheet.rows] == [(None, None, None)] * 2
    assert [row.meets_target for row in sheet.rows] == [True, False]
    assert sheet.rows[0].target == "within 15 % of the paper's input, 1,950 m"


def test_the_command_counts_only_results_and_prints_the_rest_apart(monkeypatch, capsys):
    sheet = Sheet("study", STAND_IN)
    sheet.check("noise", 10, "m", 10, "input", 0.15)
    sheet.add("near", 11, "m", 10, share=0.15)
    sheet.add("residual", 2.97, "m", at_most=2.5)
    sheet.add("far", 12, "m", 10, share=0.15)
    monkeypatch.setattr(catalogue, "reproduce", lambda *_: sheet.rows)
    monkeypatch.setattr(common, "start", lambda: None)
    validation.reproduce()
    printed = capsys.readouterr()
    results, rest = printed.out.split("study, not counted")
    assert re.findall(r"^  (\w+), m", results, re.MULTILINE) == ["near", "far"]
    assert re.search(r"residual, m +2.97 +MISSES our target \(at most 2.5 m\)", rest)
    assert printed.err.splitlines()[:3] == [
        "study: 1 of 2 within 15 %, on a simulated stand-in",
        "1 of 2 reported results agree",
        "Not counted: 1 of 2 other checks missed",
    ]


def test_wesam_has_a_row_for_every_figure_of_table_2():
    always_on = wesam.fly(6, 0)
    assert always_on[0, 0] == pytest.approx(0.5082, rel=0.1)
    assert always_on[2] == pytest.approx([0.0063, 0.0063, 0.0064], rel=0.1)
    rows = wesam.STUDY.rows([always_on] * len(wesam.STUDY.calls(None)))
    judged = {row.quantity: row.agrees for row in rows if row.published}
    assert len(judged) == 54
    assert {row.tolerance for row in rows} == {"within 25 %", None}
    assert judged["case 6, 1 day, mean position error"]
    assert not judged["case 5, 1 day, mean position error"]


def test_pandit_is_reproduced_and_the_precise_filter_removes_his_residual(flight_data):
    rows = pandit.STUDY.rows([call() for call in pandit.STUDY.calls(flight_data)[:2]])
    results = {row.published: row.agrees for row in rows if row.published}
    assert list(results) == [312, 0.4, 330, 0.5, 1740]
    assert [results[published] for published in (312, 0.4, 330, 0.5)] == [True] * 4
    assert {row.tolerance for row in rows} == {"within 15 %", None}
    assert [row.meets_target for row in rows if "the paper's input" in (row.target or "")] == [True] * 4
    ours, periodic = figures(rows), "filter, once-per-orbit error in radius"
    assert ours[f"precise {periodic}"] < ours[periodic] / 5


def test_tudelft_needs_process_noise_and_reaches_two_metres(flight_data):
    ours = figures(tudelft.corrected_set(flight_data))
    for kind in ("linearised", "extended"):
        assert ours[f"corrected set, point mass, {kind}, no process noise, RMS position error"] > 300
        assert ours[f"corrected set, J2, {kind}, process noise, RMS position error"] <= 2.0


def test_tudelft_s_raw_ranges_need_every_correction_and_the_j2_filter_misses_the_limit(flight_data):
    missed = ["raw set, J2, extended, process noise, RMS residual of the prediction"]
    ours = figures(tudelft.raw_set(flight_data), missed)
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
    assert [row.agrees for row in rows if row.quantity.endswith("at 3500 s")] == [True] * 4
    assert [row.tolerance for row in rows if row.published] == ["within 5 %"] * 16


def test_lepine_s_quantiles_and_pass_criterion_are_not_results(monkeypatch):
    monkeypatch.setattr(lepine, "monte_carlo", partial(lepine.monte_carlo, runs=2))
    rows = lepine.extended()
    assert [row.agrees for row in rows] == [None] * len(rows)
    assert [row.meets_target for row in rows if "quantile" in (row.target or "")] == [True] * 4
    assert sum("criterion" in (row.target or "") for row in rows) == 2


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_command_gives_wiktor_s_rows_as_json(flight_data):
    rows = summary_of("reproduce", "wiktor", "--data", flight_data, "--workers", 1)["rows"]
    ours = {row["quantity"]: row["ours"] for row in rows}
    assert all((row["agrees"] is None) == (row["published"] is None) for row in rows)
    assert all(row["study"] == "wiktor" and "not like for like" in row["input"] for row in rows)
    assert [row["tolerance"] for row in rows if row["published"]] == ["within 25 %"] * 4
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
