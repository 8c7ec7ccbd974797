"""The report of a plan, from plan.json."""

from protocols.settings import format_duration
from sim import words
from sim.analysis import budget
from sim.analysis.budget import judged_values
from sim.analysis.studies import coverage_notes
from sim.report import page
from sim.report.page import Html, Page, Tone, join, note
from sim.report.plots import BLUE, GREEN, GREY, INK, ORANGE, RED, Plot, limit_rule, log_range
from sim.report.study_parts import Result, figure, unchecked, within_budget, worst_with_unit
from sim.words import amount, count, number, percent, span

_OUTCOMES: dict[bool, tuple[str, Tone]] = {True: ("passed so far", "plain"), False: ("failed", "bad")}


def _exact(seconds: float) -> str:
    """A schedule gets copied into flight plans, so it is not rounded."""
    minutes, rest_s = divmod(seconds, 60)
    return " ".join(f"{value:g} {unit}" for value, unit in ((minutes, "min"), (rest_s, "s")) if value)


def _cause(limited_by: str) -> str:
    name, comma, how = limited_by.partition(",")
    return words.limit(name)[0] + comma + how


def _schedule(one: Result) -> str:
    return f"On {_exact(one['on_s'])}, off {_exact(one['off_s'])}" if one["off_s"] else "Always on"


def _worst(flown: Result, limit: str) -> str:
    values = judged_values(flown["runs"], limit)
    known = [value for value in values if value is not None]
    if not known or len(known) < len(values):
        return "not measured"
    return amount(min(known) if limit.endswith("_min") else max(known), words.limit(limit)[1])


def _answer(result: Result) -> Html:
    if not result["feasible"]:
        reason = result["reason"]
        return page.banner("bad", "No schedule meets the budget", f"{reason[:1].upper()}{reason[1:]}.")
    flown, loop = result["confirmation"], result["closed_loop"]
    detail = (
        "The cheapest periodic schedule found that meets the budget with a safety margin. "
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
        met = f"within budget on {loop['runs_within_budget']} of {count(len(loop['runs']), 'seed')}"
        tiles.append(page.tile("Closed loop instead", number(1e3 * loop["mean_power_w"]), "mW", met))
    return join(page.banner("good", _schedule(result), detail), page.tiles(tiles))


def _policies(result: Result) -> Html:
    policies = (
        [(f"Plan: {_schedule(result).lower()}", result["confirmation"], BLUE)] if result["feasible"] else []
    )
    if loop := result["closed_loop"]:
        policies.append((f"Closed loop at {amount(loop['error_bound_m'], 'm')}", loop, ORANGE))
    policies += [(f"Rejected: {_schedule(one).lower()}", one, GREY) for one in result["failed_confirmations"]]
    if not policies:
        return Html()
    limits, error = result["limits"], result["error_figure"]
    headings = ["Policy", "On, %", "Power, mW", "Energy, Wh"]
    headings += [
        f"{words.limit(name)[0]}, worst seed (limit {amount(limit, words.limit(name)[1])})"
        for name, limit in limits.items()
    ]
    rows = (
        [
            name,
            figure(flown, "on_fraction", 100),
            figure(flown, "mean_power_w", 1e3),
            figure(flown, "energy_wh"),
            *(worst_with_unit(flown, limit) for limit in limits),
            within_budget(flown),
        ]
        for name, flown, _ in policies
    )
    plot = Plot("Each seed", "Mean receiver power, mW", [f"{words.limit(error)[0]}, m"], 340)
    if error in limits:
        for name, flown, colour in policies:
            powers_mw = [1e3 * run["power"]["mean_power_w"] for run in flown["runs"]]
            marker = {"color": colour, "size": 10, "opacity": 0.75}
            plot.add(name, powers_mw, judged_values(flown["runs"], error), mode="markers", marker=marker)
        limit_rule(plot, error, limits[error])
        most = max(
            limits[error],
            *(value or 0 for _, flown, _ in policies for value in judged_values(flown["runs"], error)),
        )
        plot.x["rangemode"], plot.y[0]["range"] = "tozero", [0, 1.1 * most]
    closed = (
        "The closed loop switches the receiver on when the filter predicts that its error will pass a bound."
    )
    return join(
        note("Means over the seeds, with their 95% confidence intervals.", closed * bool(loop)),
        page.table([*headings, "Seeds in budget"], rows),
        note(*coverage_notes(flown for _, flown, _ in policies)),
        plot.html(),
    )


def _candidates(result: Result) -> Html:
    candidates = sorted(result["candidates"], key=lambda one: one["on_fraction"])
    chosen = [one for one in candidates if (one["on_s"], one["off_s"]) == (result["on_s"], result["off_s"])]
    loaded = [one for one in candidates if one["load"]]
    plot = Plot("", "Receiver on, % of the time", ["Share of the budget, with margin, %"], 380)
    for name, group, marker in (
        ("Failed", [one for one in loaded if not one["passed"]], {"color": RED, "symbol": "x", "size": 8}),
        ("Passed the trials it had", [one for one in loaded if one["passed"]], {"color": GREEN, "size": 9}),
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
    return join(
        note(
            rule or "",
            "Most schedules get only a few trials, so their shares are lower bounds. One cheaper than the "
            "plan may pass those and still be unsafe, as when its window is too short for a slow start.",
        ),
        plot.html(),
        page.table(["Schedule", "On", "Trials", "Share of the budget", "Limited by", ""], rows, "lrrrll"),
    )


def plan_page(result: Result) -> Page:
    sections = {"Plan and closed loop": _policies(result), "Candidates tried": _candidates(result)}
    if result["feasible"] and result["off_s"]:
        on, off = (format_duration(result[key]) for key in ("on_s", "off_s"))
        where = "planned.toml, beside this report, is the scenario with this schedule. navsim run flies it."
        sections["Schedule"] = join(note(where), page.tag("pre", f'[schedule]\non = "{on}"\noff = "{off}"'))
    facts = [f"runs of {span(result['duration_s'])}", f"{count(len(result['candidates']), 'schedule')} tried"]
    top = join(_answer(result), page.notices(unchecked(result)))
    return Page("Plan report", f"A GPS schedule for {result['scenario']}", facts, top, sections)
