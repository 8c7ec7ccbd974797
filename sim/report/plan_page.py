"""The report of a plan, from plan.json."""

from protocols.settings import format_duration
from sim import words
from sim.analysis import budget
from sim.analysis.budget import judged_values
from sim.analysis.studies import coverage_notes, plan_note, policies, timer
from sim.report import page
from sim.report.page import Html, Page, Tone, join, note
from sim.report.plan_timeline import pass_table, timelines
from sim.report.plots import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, Plot, limit_rule, log_range
from sim.report.study_parts import Result, figure, unchecked, within_budget, worst_with_unit
from sim.words import amount, count, number, percent, span

_TIMER = ("on_s", "off_s", "startup")
_COLOURS = {"Closed": ORANGE, "Rejected:": GREY, "Storm-proof:": PURPLE}
_OUTCOMES: dict[bool, tuple[str, Tone]] = {
    True: ("passed its flights", "plain"),
    False: ("set aside", "plain"),
}


def _exact(seconds: float) -> str:
    """A schedule gets copied into flight plans, so it is not rounded."""
    minutes, rest_s = divmod(seconds, 60)
    return " ".join(f"{value:g} {unit}" for value, unit in ((minutes, "min"), (rest_s, "s")) if value)


def _cause(limited_by: str) -> str:
    name, comma, how = limited_by.partition(",")
    return words.limit(name)[0] + comma + how


def _schedule(one: Result) -> str:
    text = timer(one, _exact)
    return text[0].upper() + text[1:]


def _worst(flown: Result, limit: str) -> str:
    values = judged_values(flown["runs"], limit)
    known = [value for value in values if value is not None]
    if not known or len(known) < len(values):
        return "not measured"
    return amount(min(known) if limit.endswith("_min") else max(known), words.limit(limit)[1])


def _met(flown: Result) -> str:
    return f"within budget on {flown['runs_within_budget']} of {count(len(flown['runs']), 'seed')}"


def _answer(result: Result) -> Html:
    if not result["feasible"]:
        reason = result["reason"]
        banner = page.banner("bad", "No schedule meets the budget", f"{reason[:1].upper()}{reason[1:]}.")
        return join(banner, page.notices(result.get("advice", ())))
    flown, loop = result["confirmation"], result.get("tighter_loop") or result["closed_loop"]
    detail = (
        "The cheapest timer found that meets the budget with a safety margin. "
        if result["off_s"]
        else "No schedule that switches the receiver off has the safety margin. "
    ) + f"Every limit checked was met on {count(len(flown['seeds']), 'new seed')}."
    energy = f"{amount(result['energy_wh'], 'Wh')} in {span(result['duration_s'])}"
    tiles = [
        page.tile("Mean receiver power", number(1e3 * result["mean_power_w"]), "mW", energy),
        page.tile("Receiver on", number(100 * result["on_fraction"]), "%", "of the time"),
    ]
    for name, limit in result["limits"].items():
        if "_error_" in name:
            label, unit = words.limit(name)
            worst = _worst(flown, name).removesuffix(f" {unit}")
            whole = budget.worst(flown)[name]["whole_run_value"]
            when = "" if whole is None else f" after settling ({amount(whole, unit)} in the whole run)"
            tiles.append(
                page.tile(label, worst, unit, f"on the worst seed{when}; the limit is {amount(limit, unit)}")
            )
    if loop:
        tiles.append(page.tile("Closed loop instead", number(1e3 * loop["mean_power_w"]), "mW", _met(loop)))
    storm, warnings = result.get("storm") or {}, []
    for key, label in (("timer", "Storm-proof timer"), ("closed_loop", "Closed loop in a storm")):
        if one := (key == "closed_loop" and storm.get("tighter_loop")) or storm.get(key):
            tiles.append(page.tile(label, number(1e3 * one["mean_power_w"]), "mW", _met(one)))
    if (stormy := storm.get("plan")) and stormy["missed"]:
        worst = _worst(stormy, result["error_figure"])
        label = words.limit(result["error_figure"])[0].lower()
        warnings.append(f"in a storm this plan is {_met(stormy)}, and its {label} is {worst}")
    weather = result.get("mission", {}).get("facts", {}).get("Weather")
    detail += f" The weather is {weather}." * bool(weather)
    return join(page.banner("good", _schedule(result), detail), page.notices(warnings), page.tiles(tiles))


def _policies(result: Result) -> Html:
    if not (flights := policies(result, _exact)):
        return Html()
    limits, error = result["limits"], result["error_figure"]
    headings = ["Weather", "Policy", "On, %", "Power, mW", "Energy, Wh"]
    headings += [
        f"{words.limit(name)[0]}, worst seed (limit {amount(limit, words.limit(name)[1])})"
        for name, limit in limits.items()
    ]
    rows = (
        [
            weather,
            name,
            figure(flown, "on_fraction", 100),
            figure(flown, "mean_power_w", 1e3),
            figure(flown, "energy_wh"),
            *(worst_with_unit(flown, limit) for limit in limits),
            within_budget(flown),
        ]
        for weather, name, flown in flights
    )
    plot = Plot("Each seed", "Mean receiver power, mW", [f"{words.limit(error)[0]}, m"], 340)
    if error in limits:
        for weather, name, flown in flights:
            powers_mw = [1e3 * run["power"]["mean_power_w"] for run in flown["runs"]]
            colour = _COLOURS.get(name.split()[0], BLUE)
            marker = {
                "color": colour,
                "size": 10,
                "opacity": 0.75,
                "symbol": "diamond" if weather == "storm" else "circle",
            }
            plot.add(
                ", ".join(filter(None, (name.partition(":")[0], weather))),
                powers_mw,
                judged_values(flown["runs"], error),
                mode="markers",
                marker=marker,
            )
        limit_rule(plot, error, limits[error])
        most = max(
            limits[error],
            *(value or 0 for *_, flown in flights for value in judged_values(flown["runs"], error)),
        )
        plot.x["rangemode"], plot.y[0]["range"] = "tozero", [0, 1.1 * most]
    closed = (
        "The closed loop switches the receiver on when the filter predicts that its error will pass a bound."
    )
    return join(
        note(
            "Means over the seeds, with their 95% confidence intervals.",
            closed * bool(result["closed_loop"]),
            plan_note(result),
        ),
        page.table([*headings, "Seeds in budget"], rows, "ll"),
        note(*coverage_notes(flown for *_, flown in flights)),
        plot.html(),
    )


def _candidates(result: Result) -> Html:
    candidates = sorted(result["candidates"], key=lambda one: one["on_fraction"])
    chosen = [one for one in candidates if all(one.get(key) == result.get(key) for key in _TIMER)]
    loaded = [one for one in candidates if one["load"]]
    plot = Plot("", "Receiver on, % of the time", ["Share of the budget, with margin, %"], 380)
    for name, group, marker in (
        (
            "Set aside",
            [one for one in loaded if not one["passed"]],
            {"color": GREY, "symbol": "x", "size": 8},
        ),
        ("Passed its flights", [one for one in loaded if one["passed"]], {"color": GREEN, "size": 9}),
        ("The plan", [one for one in chosen if one["load"]], {"color": BLUE, "symbol": "star", "size": 18}),
    ):
        x, y = ([100 * one[key] for one in group] for key in ("on_fraction", "load"))
        plot.add(name, x, y, mode="markers", marker=marker, hovertext=list(map(_schedule, group)))
    if loaded:
        plot.rule("The whole budget", 100, INK)
        shares, loads = ([100 * one[key] for one in loaded] for key in ("on_fraction", "load"))
        plot.x |= log_range(min(shares) / 1.3, max(shares) * 1.3)
        plot.y[0] |= log_range(min(*loads, 100) / 1.3, max(*loads, 100) * 1.3)
    rows = (
        [
            _schedule(one),
            percent(one["on_fraction"]),
            str(one["trials"]),
            "no solution in time" if one["load"] is None else percent(one["load"]),
            "" if one["load"] is None else _cause(one["limited_by"]),
            page.badge(*(("the plan", "good") if one in chosen else _OUTCOMES[one["passed"]])),
        ]
        for one in candidates
    )
    margin = result.get("margin")
    rule = margin and (
        f"A schedule passes if its errors, times {margin['headroom']:g}, and the filter's own uncertainty "
        f"({margin['sigmas']:g}{words.SIGMA} or more, for peaks) both stay within the limits."
    )
    lower = "Most are judged by covariance analysis alone, which stops at the first outage that fails."
    lower += " When a flight lacks the margin, the analysis is asked for less than the whole budget."
    table = page.table(["Schedule", "On", "Flights", "Share of the budget", "Limited by", ""], rows, "lrrrll")
    return page.folded(count(len(candidates), "schedule"), join(note(rule or "", lower), plot.html(), table))


def _mission(result: Result) -> Html:
    if not (mission := result.get("mission")):
        return Html()
    limits = [
        f"{words.limit(name)[0]}: {amount(limit, words.limit(name)[1])}"
        for name, limit in result["limits"].items()
    ]
    rows = [pair for pair in (mission["facts"] | {"Limits": "; ".join(limits)}).items() if pair[1]]
    return page.table(["", ""], rows, "ll")


def _toml(result: Result) -> str:
    def pair(on_s: float, off_s: float, between: str) -> str:
        return f'on = "{format_duration(on_s)}"{between}off = "{format_duration(off_s)}"'

    startup = "".join(f"    {{ {pair(one[0], one[1], ', ')} }},\n" for one in result.get("startup") or ())
    return (
        "[schedule]\n"
        + f"startup = [\n{startup}]\n" * bool(startup)
        + pair(result["on_s"], result["off_s"], "\n")
    )


def plan_page(result: Result) -> Page:
    sections = {
        "Mission": _mission(result),
        "Plan and closed loop": _policies(result),
        "Timeline": timelines(result),
        "Passes": pass_table(policies(result, _exact)),
        "Candidates tried": _candidates(result),
    }
    if result["feasible"] and result["off_s"]:
        where = "Beside this report, planned.toml is the scenario with this schedule"
        listed = ", and schedule.csv has every window in UTC" * ("mission" in result)
        sections["Schedule"] = join(note(f"{where}{listed}."), page.tag("pre", _toml(result)))
    if mission := result.get("mission"):
        sections["Scenario"] = page.folded(
            "Every setting, as a scenario file", page.tag("pre", mission["toml"])
        )
    facts = [f"runs of {span(result['duration_s'])}", f"{count(len(result['candidates']), 'schedule')} tried"]
    top = join(_answer(result), page.notices(unchecked(result)))
    return Page("Plan report", f"A GPS schedule for {result['scenario']}", facts, top, sections)
