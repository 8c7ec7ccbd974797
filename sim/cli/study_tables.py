"""A sweep or a plan as a table for the terminal."""

from typing import Any

from protocols.settings import format_duration
from sim.analysis import budget
from sim.analysis.studies import coverage_notes, limit_names, plan_note, policies, remark, timer, worst_cell
from sim.cli.common import print_table
from sim.words import interval, number, printable, setting

Result = dict[str, Any]


def label(settings: dict[str, Any]) -> str:
    return (
        printable(", ".join(f"{key}={setting(value)}" for key, value in settings.items())) or "the scenario"
    )


def _figure(flown: Result, name: str, scale: float = 1.0) -> str:
    return (
        " +-".join(filter(None, interval(flown["figures"][name], scale))) if name in flown["figures"] else ""
    )


def _met(flown: Result) -> str:
    checked = flown["runs"] and flown["runs"][0]["budget"]["checks"]
    return f"{flown['runs_within_budget']}/{len(flown['runs'])}" if checked else ""


def print_sweep(result: Result) -> None:
    cases, error = result["cases"], result["error_figure"]
    errors = dict.fromkeys(("position_error_rms_m", error, "position_error_max_m"))
    headings = [f"{name.split('_')[2]} error m" for name in errors]
    wholes = ["whole_run_position_error_max_m"] * any(
        "settled" in run for one in cases for run in one["runs"]
    )
    headings += ["whole run max m"] * len(wholes)
    limits = limit_names(cases)
    worst = [f"worst {name}" for name in limits]
    rows = [
        [
            *result["varied"],
            "on %",
            "energy Wh",
            *headings,
            "NEES",
            *worst,
            "in budget",
            "front",
            "filter",
            "",
        ]
    ]
    rows += [
        [
            *map(setting, case["settings"].values()),
            _figure(case, "on_fraction", 100),
            *(_figure(case, name) for name in ("energy_wh", *errors, *wholes, "nees_position")),
            *(worst_cell(case, name) for name in limits),
            _met(case),
            "*" * (case["on_front"] and len(cases) > 1),
            case.get("consistency", {}).get("verdict", ""),
            "FAILED" if "error" in case else remark(case),
        ]
        for case in cases
    ]
    print_table(rows)
    if result["runs_per_case"] > 1:
        means = f"Means of {result['runs_per_case']} seeds, +- their {result['confidence']:.0%} intervals"
        print(f"\n{means}, except where marked worst.")
    print(*coverage_notes(cases), sep="\n")
    if len(cases) > 1 and result["fronts"][error]:
        print(f"* No other case has both less energy and less {error.split('_')[2]} error.")
    for case in cases:
        tests = case.get("consistency", {})
        if tests and (len(cases) == 1 or "process_noise_scale" in tests):
            found = "; ".join(
                f"{name.upper()} {number(test['mean'])}, bounds {number(test['lower'])} to "
                f"{number(test['upper'])}, {test['share_above'] + test['share_below']:.0%} of steps outside"
                for name in ("nees", "nis")
                if (test := tests.get(name))
            )
            print(f"\nWith {label(case['settings'])}, the filter is {tests['verdict']}: {found}.")
            if "advice" in tests:
                print(f"  {tests['advice']}")


def _policy_row(name: str, flown: Result, limits: list[str]) -> list[str]:
    return [
        name,
        _figure(flown, "on_fraction", 100),
        _figure(flown, "energy_wh"),
        _figure(flown, "mean_power_w", 1e3),
        *(worst_cell(flown, key) for key in limits),
        _met(flown),
    ]


def print_plan(result: Result) -> None:
    if result["feasible"]:
        print(f"The cheapest schedule found that meets the budget: {timer(result, format_duration)}")
        if startup := [" and ".join(map(format_duration, one)) for one in result.get("startup") or ()]:
            print(f"The start-up windows are on and then off for {'; '.join(startup)}.")
    else:
        print(f"No schedule meets the budget: {result['reason']}")
    for text in result.get("advice", ()):
        print(f"  - {printable(text)}")
    if flown := policies(result, format_duration):
        limits = [name for name in limit_names(one for *_, one in flown) if "_error_" in name]
        checks = budget.worst(flown[0][2])
        headings = [
            f"worst {checks[name].get('title') or name} (limit {checks[name]['limit']:g})" for name in limits
        ]
        rows = [[weather, *_policy_row(name, one, limits)] for weather, name, one in flown]
        print()
        print_table([["weather", "", "on %", "energy Wh", "mean mW", *headings, "in budget"], *rows])
        print("", *filter(None, [plan_note(result), *coverage_notes(one for *_, one in flown)]), sep="\n")
    if result["feasible"]:
        margin, seeds = result["margin"], result["confirmation"]["seeds"]
        print(f"\nThe plan was confirmed on seeds {seeds[0]} to {seeds[-1]}, which the search did not use.")
        if result["off_s"]:
            print(
                f"With the safety margin, the worst of its {margin['whole_runs']} whole runs and "
                f"{margin['starts']} starts takes {margin['load']:.0%} of {margin['limited_by']}."
            )
        else:
            print("No schedule that switches the receiver off has the safety margin.")
