"""Reports of real runs, read as text and opened in a browser."""

import base64
import html
import json
import re
import shutil
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from helpers import navsim

from protocols.errors import InputError
from protocols.messages import Event
from sim.analysis.from_recording import load_run
from sim.analysis.run_data import TIMED
from sim.analysis.summary import read_summary, summarise
from sim.folders import RECORDING
from sim.ground import recording
from sim.harness.run import RunOptions, run
from sim.report import write_report
from sim.report.digest import digest
from sim.report.run_page import run_page
from sim.scenario.file import changed, load_scenario
from sim.studies import plan, sweep
from sim.studies.grid import make_cases
from sim.studies.pool import open_pool

MARKUP = '</script><img src=x onerror="window.ran=1"><a href="x.html">&amp; <!--'
SHORT = {"duration": "20min", "receiver.preset": "ideal", "schedule.on": "3min", "schedule.off": "5min"}
QUICK = SHORT | {
    "filter.gravity_degree": 8,
    "truth.gravity_degree": 8,
    "filter.rate_hz": 0.5,
    "receiver.rate_hz": 0.5,
}
PLOTS = """[...document.querySelectorAll(".plot")].map((plot) =>
    [...plot.querySelectorAll(".scatterlayer path")]
        .filter((path) => path.getAttribute("d")?.length > 8).length)"""

ZOOM = """new Promise((resolve) => {
    const [first, second] = document.querySelectorAll(".plot");
    second.on("plotly_relayout", () => resolve(second.layout.xaxis.range));
    Plotly.relayout(first, {"xaxis.range[0]": 2, "xaxis.range[1]": 4});
})"""


def flown(folder, **settings):
    run(load_scenario("cubesat", QUICK | settings), folder, RunOptions(in_process=True))
    return folder


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    station = {"name": MARKUP, "latitude_deg": 60, "longitude_deg": 200}
    return flown(tmp_path_factory.mktemp("runs") / "<b>good", description=MARKUP, stations=[station])


@pytest.fixture(scope="module")
def missed(tmp_path_factory):
    settings = {"budget.position_error_max_m": 0.5, "budget.compute_p99_us": 1e7, "budget.energy_max_wh": 9}
    return flown(tmp_path_factory.mktemp("missed"), **settings, **{"receiver.output": "pseudoranges"})


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder, varied = (
        tmp_path_factory.mktemp("sweep"),
        {"schedule.off": ["2min", "9min"], "description": [MARKUP]},
    )
    with open_pool(1, None, 4) as pool:
        sweep.sweep(
            make_cases("cubesat", QUICK, varied, 2), folder, pool, sweep.SweepOptions(MARKUP, 2, tune=0)
        )
    return folder


def planned(folder, limit_m):
    scenario = load_scenario("cubesat", QUICK | {"duration": "6min", "budget.position_error_max_m": limit_m})
    with open_pool(1, None, 2) as pool:
        return plan.plan(scenario, folder, pool, plan.PlanOptions(MARKUP, 2))


def words(page):
    """What a reader sees."""
    page = page if isinstance(page, str) else page.read_text()
    body = re.sub(
        r"<script.*?</script>", "", page[page.index("<body>") : page.index("<footer>")], flags=re.DOTALL
    )
    return html.unescape(re.sub(r"(<[^>]*>)+", " ", body))


def traces(page, name):
    figures = re.findall(r'<script type="application/json">(.*?)</script>', page)
    return [trace for figure in figures for trace in json.loads(figure)["data"] if trace["name"] == name]


def values(packed):
    return np.frombuffer(base64.b64decode(packed["bdata"]), packed["dtype"])


def page_of(data):
    return run_page(digest("run", data, summarise(data))).html()


def check_in_browser(browser, path, plots):
    browser.open(path)
    marks = browser.evaluate(PLOTS)
    assert len(marks) == plots
    assert all(marks)
    assert browser.evaluate("[window.ran ?? 0, document.querySelectorAll('img, svg a').length]") == [0, 0]
    assert browser.problems() == []
    assert browser.requests() == [path.resolve().as_uri()]


def test_every_plot_of_a_run_draws_offline_zooms_together_and_keeps_text_as_text(good, browser, tmp_path):
    data = load_run(good)
    data.events.append(Event(time_ns=data.start_ns, name=MARKUP, severity="error", text=MARKUP))
    data.serial_delay_s = np.array([(data.start_ns, 0.2), (data.end_ns, 0.3)], TIMED)
    (path := tmp_path / "report.html").write_text(page_of(data))
    check_in_browser(browser, path, plots=11)
    assert browser.evaluate("document.querySelector('h1').textContent") == MARKUP
    assert browser.evaluate("document.querySelector('.textpoint').textContent").startswith(MARKUP[:50])
    assert browser.evaluate(ZOOM) == [2, 4]


def test_a_comparison_draws_both_runs_and_names_what_differs(good, missed, browser):
    path = write_report(good, missed)
    assert re.search("A: Within budget.*B: Budget missed", words(path))
    assert "receiver.output fixes pseudoranges" in words(path)
    check_in_browser(browser, path, plots=6)


def test_a_sweep_draws_its_front_and_its_tests(swept, browser):
    path, result = write_report(swept), json.loads((swept / "sweep.json").read_text())
    (front,) = traces(path.read_text(), "Front")
    energies = [
        result["cases"][at]["figures"]["energy_wh"]["mean"] for at in result["fronts"][result["error_figure"]]
    ]
    assert front["x"] == energies
    assert all(front["error_y"]["array"])
    assert "2 of 2 cases within budget" in words(path)
    assert MARKUP in words(path)
    check_in_browser(browser, path, plots=5)


def test_a_plan_gives_its_answer_first_then_the_closed_loop_and_the_candidates(tmp_path, browser):
    result = planned(tmp_path, 150)
    text = words(path := write_report(tmp_path))
    assert re.search(
        f"On .*, off .*{1e3 * result['mean_power_w']:.3g} mW.*Closed loop at 150 m.*the plan", text
    )
    check_in_browser(browser, path, plots=5)


def test_a_plan_that_found_nothing_says_why(tmp_path):
    planned(tmp_path, 0.01)
    assert "No schedule meets the budget Even with the receiver always on" in words(write_report(tmp_path))


def test_the_command_prints_the_path_and_the_verdict_comes_first(missed):
    assert json.loads(navsim("report", missed, "--json").stdout) == {"report": str(missed / "report.html")}
    text, worst_m = words(missed / "report.html"), read_summary(missed)["position_error_m"]["max"]
    assert f"Budget missed Largest position error: {worst_m:.3g} m, against a limit of 0.5 m." in text
    assert text.index("Budget missed") < text.index("3-D position error")
    assert "Latency is only meaningful in a paced run" in text
    assert "RMS range residual" in (missed / "report.html").read_text()


def test_latency_is_a_flight_figure_only_in_real_time(good):
    data = load_run(good)
    assert ["--speed 1" in words(page_of(replace(data, speed=speed))) for speed in (0, 1, 60)] == [
        True,
        False,
        True,
    ]


def test_a_thinned_recording_keeps_the_figures_of_every_cycle(good, tmp_path):
    folder = shutil.copytree(good, tmp_path / "thin")
    recording.thin(folder, 7, 2 * 10**9)
    text = words(write_report(folder))
    assert "keeps one cycle in 7" in text
    assert f"Largest position error: {read_summary(good)['position_error_m']['max']:.3g} m" in text


def test_a_killed_run_is_worked_out_and_not_called_a_clean_pass(good, tmp_path):
    shutil.copy(good / RECORDING, tmp_path)
    end_ns = load_run(good).start_ns + 300 * 10**9
    recording.rewrite(tmp_path, lambda entry: entry.time_ns < end_ns)
    text = words(write_report(tmp_path))
    assert "Within budget until it was interrupted" in text
    assert "There was no summary.json" in text


def test_a_run_without_truth_shows_uncertainty_and_no_error(good):
    data = load_run(good)
    for name in ("error", "error_rtn_m", "nees_position"):
        data.solutions[name] = np.nan
    page = page_of(replace(data, receiver=[]))
    assert "no truth" in words(page)
    assert "Largest position error: not measured" in words(page)
    assert traces(page, "Error") == []
    assert traces(page, "Measurements used")


def test_a_run_without_a_fix_says_so(tmp_path):
    folder = flown(
        tmp_path, duration="20s", **{"receiver.preset": "pinav", "budget.position_error_max_m": None}
    )
    text = words(write_report(folder))
    assert "No solution" in text
    assert "There was never a fix" in text
    assert "Ground track" not in text


def test_a_navigation_that_sends_only_solutions_is_still_scored(good):
    data = load_run(good)
    data.solutions["sigma_rtn_m"][5], data.solutions["nees_position"][6] = np.nan, np.inf
    scenario = changed(data.scenario, {"navigation.command": "theirs"})
    text = words(
        page_of(
            replace(
                data, scenario=scenario, health=data.health[:0], innovations=data.innovations[:0], events=[]
            )
        )
    )
    assert all(
        part in text for part in ("Within budget", "external navigation", "Error on each axis", "Coasting")
    )
    assert "Innovations" not in text
    assert "Compute time" not in text


def test_a_week_stays_small_and_keeps_its_one_peak_and_its_one_error(good):
    data, repeats = load_run(good), 504
    length_ns = data.end_ns - data.start_ns
    tables = {}
    for name in ("solutions", "health", "innovations", "latency_us"):
        tables[name] = np.tile(np.repeat(getattr(data, name), 2), repeats)
        tables[name]["time_ns"] = np.linspace(
            data.start_ns, data.start_ns + repeats * length_ns, len(tables[name])
        )
    tables["solutions"]["error"][345_678, :3] = 0, 0, 4321
    events = [
        Event(time_ns=data.start_ns + k * 10**11, name="flood", severity="warning") for k in range(5000)
    ]
    events.append(Event(time_ns=events[-1].time_ns, name="rare", severity="error", text="the needle"))
    week = replace(data, end_ns=data.start_ns + repeats * length_ns, events=events, **tables)
    summary = summarise(data)
    tracemalloc.start()
    run = digest("week", week, summary)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    page = run_page(run).html()
    assert len(page.encode()) < 8e6
    assert peak_bytes < sum(table.nbytes for table in tables.values()) / 2
    assert np.nanmax(values(traces(page, "Error")[0]["y"])) == 4321
    assert "the needle" in words(page)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("sweep.json", "{", r"sweep\.json is not as navsim wrote it.*run `navsim sweep` again"),
        ("plan.json", "[]", r"plan\.json is not as navsim wrote it"),
        ("sweep.json", '{"format_version": 2}', "upgrade navsim"),
        ("runs.jsonl", "", "has not finished"),
        ("notes.txt", "", r"holds no recording\.mcap"),
    ],
)
def test_a_folder_that_cannot_be_reported_is_refused_with_the_remedy(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        write_report(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_an_edited_summary_is_refused(good, tmp_path):
    shutil.copy(good / RECORDING, tmp_path)
    (tmp_path / "summary.json").write_text("{}")
    with pytest.raises(InputError, match=r"summary\.json is not as navsim wrote it.*remove it"):
        write_report(tmp_path)


def test_only_runs_are_compared(good, swept):
    with pytest.raises(InputError, match="holds a sweep"):
        write_report(good, swept)
    with pytest.raises(InputError, match="is not a folder"):
        write_report(good, good / "missing")
