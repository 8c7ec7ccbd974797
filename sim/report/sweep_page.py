"""The report of a sweep, from sweep.json."""

from collections import Counter

import numpy as np

from sim import words
from sim.analysis.studies import coverage_notes, limit_names, remark
from sim.report import page
from sim.report.page import Html, Page, Tone, join, note
from sim.report.plots import BLUE, GREY, INK, RED, Options, Plot, faded, label, limit_rule, log_range
from sim.report.study_parts import Result, add_means, figure, unchecked, within_budget, worst_with_unit
from sim.report.thinning import Series
from sim.words import LEAST_SOLVED, amount, count, number, percent

PLOTTED_CASES = 6
LABELLED_CASES = 30
_TONES: dict[str, Tone] = {"consistent": "good", "too cautious": "warn", "overconfident": "bad"}


def _name(case: Result) -> str:
    listed = ", ".join(f"{key} = {words.setting(value)}" for key, value in case["settings"].items())
    return f"Case {case['number']}: {listed}" if listed else "The scenario"


def _solved(case: Result) -> float:
    return float(case["figures"].get("solution_fraction", {}).get("min", 0))


def _banner(cases: list[Result]) -> Html:
    if not any(run["budget"]["checks"] for case in cases for run in case["runs"]):
        return page.banner(
            "plain", "No budget was set", "Add limits under [budget] in the scenario to get a verdict."
        )
    met = [case for case in cases if "error" not in case and case["runs_within_budget"] == len(case["runs"])]
    if not met:
        return page.banner(
            "bad", "No case is within budget", "Each missed a limit on at least one seed, or failed."
        )
    headline = f"{len(met)} of {len(cases)} cases within budget" if len(cases) > 1 else "Within budget"
    detail = "On every seed."
    if len(cases) > 1 and (powered := [case for case in met if "mean_power_w" in case["figures"]]):
        best = min(powered, key=lambda case: case["figures"]["mean_power_w"]["mean"])
        power = amount(1e3 * best["figures"]["mean_power_w"]["mean"], "mW")
        detail = f"The least power among them is {power}, with no safety margin. {_name(best)}."
        if _solved(best) < LEAST_SOLVED:
            detail += f" But a run of it has a solution for only {percent(_solved(best))} of the time."
    return page.banner("good" if len(met) == len(cases) else "warn", headline, detail)


def _remark(case: Result) -> str:
    if "error" in case:
        return join(page.badge("failed", "bad"), " ", case["error"])
    text = remark(case)
    return text[:1].upper() + text[1:]


def _verdict(tests: Result) -> Html:
    return page.badge(tests["verdict"], _TONES[tests["verdict"]]) if tests else Html()


def _table(result: Result, cases: list[Result]) -> Html:
    errors = list(dict.fromkeys(("position_error_rms_m", result["error_figure"], "position_error_max_m")))
    headings = ["Case", *result["varied"], "On, %", "Power, mW", "Energy, Wh"]
    headings += [f"{words.limit(name)[0].replace(' position', '')}, m" for name in errors]
    if any("settled" in run for case in cases for run in case["runs"]):
        errors.append("whole_run_position_error_max_m")
        headings.append("Largest error, whole run, m")
    limits = limit_names(cases)
    rows = (
        [
            f"{case['number']}" + " \N{BLACK STAR}" * (case["on_front"] and len(cases) > 1),
            *(words.setting(case["settings"].get(key)) for key in result["varied"]),
            figure(case, "on_fraction", 100),
            figure(case, "mean_power_w", 1e3),
            *(figure(case, name) for name in ("energy_wh", *errors, "nees_position")),
            *(worst_with_unit(case, name) for name in limits),
            within_budget(case),
            _verdict(case.get("consistency", {})),
            _remark(case),
        ]
        for case in cases
    )
    align = "l" * (1 + len(result["varied"])) + "r" * (4 + len(errors) + len(limits)) + "lll"
    intervals = (
        f"Means of {result['runs_per_case']} seeds, with {result['confidence']:.0%} confidence intervals."
        if result["runs_per_case"] > 1
        else "One seed for each case: --runs adds confidence intervals and a test of consistency."
    )
    worst = [f"{words.limit(name)[0]}, worst seed" for name in limits]
    starred = len(cases) > 1 and any(case["on_front"] for case in cases)
    return join(
        note(intervals, "\N{BLACK STAR} No other case has both less energy and less error." * starred),
        page.table([*headings, "NEES", *worst, "Seeds in budget", "Filter", ""], rows, align),
        note(*coverage_notes(cases)),
    )


def _trade(result: Result, cases: list[Result]) -> Html:
    error = result["error_figure"]
    shown = [case for case in cases if "error" not in case and {"energy_wh", error} <= case["figures"].keys()]
    if not shown:
        return Html()
    plot = Plot("", "Receiver energy, Wh", [f"{words.limit(error)[0]}, m"], 440)
    front = [cases[at] for at in result["fronts"][error]]
    others = [case for case in shown if not case["on_front"]]
    for name, group, colour, mode in (("Other cases", others, GREY, ""), ("Front", front, BLUE, "+lines")):
        texts = {
            "text": [f" {case['number']}" for case in group],
            "hovertext": [label(_name(case), 200) for case in group],
            "mode": "markers" + mode + "+text" * (len(shown) <= LABELLED_CASES),
        }
        style = {"textposition": "top right", "hoverinfo": "x+y+text", "line": {"color": colour}}
        add_means(plot, name, group, "energy_wh", error, colour, **texts, **style)
    if peaks := error == "position_error_max_m" and result["runs_per_case"] > 1:
        energies, highest = (
            [case["figures"][key][part] for case in shown]
            for key, part in (("energy_wh", "mean"), (error, "max"))
        )
        plot.add(
            "Worst seed",
            energies,
            highest,
            mode="markers",
            marker={"color": RED, "symbol": "triangle-up", "size": 9},
        )
    limits = sorted({case["limits"][error] for case in shown if error in case["limits"]})[:5]
    for limit in limits:
        limit_rule(plot, error, limit)
    found = [case["figures"][error] for case in shown]
    least = min(one["mean"] for one in found)
    most = max(*(max(one.get("high", 0), one["max" if peaks else "mean"]) for one in found), *limits, 0)
    plot.y[0] |= log_range(least / 2, most * 1.5) if most > 30 * least else {"range": [0, 1.1 * most]}
    return join(
        note("Means over the seeds; lower left is better. Numbers are those of the cases above."), plot.html()
    )


def _steps(name: str, test: Result) -> Html:
    steps = {key: np.array(values, float) for key, values in test["steps"].items()}
    plot = Plot(f"{name}: {test['verdict']}", "Hours from the start", [f"Mean {name} over the seeds"], 260)
    hours, edge = steps["time_s"] / 3600, {"width": 0, "shape": "hvh"}
    plot.add("", hours, steps["lower"], mode="lines", line=edge)
    filled: Options = {"fill": "tonexty", "fillcolor": faded(GREY, 0.25)}
    plot.add("95% bounds", hours, steps["upper"], mode="lines", line=edge, **filled)
    plot.dots(name, Series(hours, steps["mean"]), BLUE, size=5)
    plot.rule(f"Ideal, {number(test['expected'])}", test["expected"], INK)
    most = float(np.nanmax(np.r_[steps["mean"], steps["upper"]]).clip(max=1e30))
    plot.y[0] |= (
        log_range(test["lower"] / 3, 2 * most) if most > 10 * test["upper"] else {"rangemode": "tozero"}
    )
    return plot.html()


def _consistency(cases: list[Result]) -> Html:
    tested = [case for case in cases if "consistency" in case]
    if not tested:
        return Html()
    rows = []
    for case in tested:
        row = [str(case["number"]), _verdict(case["consistency"])]
        for test in (case["consistency"].get(key) for key in ("nees", "nis")):
            bounds = test and f"{number(test['lower'])} to {number(test['upper'])}"
            outside = test and percent(test["share_above"] + test["share_below"])
            row += [number(test["mean"]), bounds, outside] if test else [""] * 3
        rows.append([*row, case["consistency"].get("advice", "")])
    beside = ("Bounds", "Steps outside")
    headings = ["Case", "Verdict", "NEES", *beside, "NIS", *beside, "Advice"]
    verdicts = Counter(case["consistency"]["verdict"] for case in tested)
    plotted = sorted(
        tested, key=lambda case: (case["consistency"]["verdict"] == "consistent", not case["on_front"])
    )
    plots = []
    for case in sorted(plotted[:PLOTTED_CASES], key=lambda case: case["number"]):
        tests = case["consistency"]
        plots.append(page.tag("h3", _name(case), " ", _verdict(tests)))
        plots.append(
            page.columns(*(_steps(key.upper(), tests[key]) for key in ("nees", "nis") if key in tests))
        )
    tally = ", ".join(f"{word} in {count(n, 'case')}" for word, n in verdicts.items())
    meaning = "NEES tests its covariance against the truth, and NIS against the measurements."
    choice = f"{PLOTTED_CASES} cases are plotted: inconsistent ones, then the front."
    said = note(f"The filter is {tally}.", meaning, choice * (len(tested) > PLOTTED_CASES))
    return join(said, page.table(headings, rows, "llrrrrrrl"), *plots)


def sweep_page(result: Result) -> Page:
    cases = [case | {"number": at + 1} for at, case in enumerate(result["cases"])]
    failed = sum("error" in case for case in cases)
    verdicts = [case["consistency"]["verdict"] for case in cases if "consistency" in case]
    cautions = unchecked(result) + [f"{count(failed, 'case')} failed; the table says why"] * bool(failed)
    if overconfident := verdicts.count("overconfident"):
        cautions.append(f"the filter is overconfident in {count(overconfident, 'case')}: see Consistency")
    sections = {
        "Cases": _table(result, cases),
        "Energy against error": _trade(result, cases),
        "Consistency": _consistency(cases),
    }
    title = result["scenario"] + (f" over {', '.join(result['varied'])}" if result["varied"] else "")
    lengths = sorted({run["duration_s"] for case in cases for run in case["runs"]})
    facts = [count(len(cases), "case"), f"{count(result['runs_per_case'], 'seed')} each"]
    facts += [f"runs of {words.span(lengths[0])}"] if len(lengths) == 1 else []
    return Page("Sweep report", title, facts, join(_banner(cases), page.notices(cautions)), sections)
