"""The top of a run's report: the verdict, the headline figures and the margins, all from its summary."""

from collections.abc import Iterator
from typing import Any

from sim import words
from sim.analysis import budget
from sim.analysis.budget import finding, outcome
from sim.report import page
from sim.report.digest import Digest
from sim.report.page import Html, Tone
from sim.words import LEAST_SOLVED, MICROSECONDS, SIGMA, amount, count, number, percent, span

Check = dict[str, Any]


def _used(check: Check) -> float | None:
    """The share of a limit that was taken. A lower limit has none, and nor has one of zero."""
    if check["value"] is None or check["name"].endswith("_min") or not check["limit"]:
        return None
    return float(check["value"] / check["limit"])


def _against(check: Check) -> tuple[str, str]:
    """The value and the limit, with enough digits to tell them apart."""
    unit, value, limit = words.limit(check["name"])[1], check["value"], check["limit"]
    digits = next((n for n in range(3, 9) if amount(value, unit, n) != amount(limit, unit, n)), 3)
    return amount(value, unit, digits) or "not measured", amount(limit, unit, max(digits, 6))


def _found(check: Check) -> str:
    unit = words.limit(check["name"])[1]
    return finding(
        check, lambda value: _against(check)[0] if value == check["value"] else amount(value, unit)
    )


def _held_so_far(one: Check) -> bool:
    alone = one.get("reason", "").partition(",")[0].endswith(words.UNSCORED["not_flown"])
    return alone and budget.check(one["name"], one["limit"], one["partial_value"]).passed


def _sentence(check: Check) -> str:
    bound = "minimum" if check["name"].endswith("_min") else "limit"
    found = _found(check) if check["value"] is not None else f"{outcome(check)} ({_found(check)})"
    label = words.limit(check["name"], check.get("title", ""))[0]
    return f"{label}: {found}, against a {bound} of {_against(check)[1]}."


def banner(run: Digest, prefix: str = "") -> Html:
    checks, solved = run.summary["budget"]["checks"], run.summary["timing"]["solutions"]
    if failure := run.summary.get("failure"):
        return page.banner("bad", f"{prefix}The run failed", f"{failure[:1].upper()}{failure[1:]}.")
    if failed := sorted((check for check in checks if not check["passed"]), key=outcome):
        detail = " ".join(map(_sentence, failed[:2])) + f" And {len(failed) - 2} more." * (len(failed) > 2)
        if run.summary.get("interrupted") and all(map(_held_so_far, failed)):
            detail = f"Within budget until it was interrupted, which is no pass. {detail}"
        missed = outcome(failed[0]) == "missed"
        return page.banner("bad", prefix + ("Budget missed" if missed else "Budget not measured"), detail)
    if not solved:
        return page.banner("warn", f"{prefix}No solution", "The navigation never gave a position.")
    if not checks:
        advice = "Add limits under [budget] in the scenario to get a verdict."
        return page.banner("plain", f"{prefix}No budget was set", advice)
    tightest = _sentence(max(checks, key=lambda check: _used(check) or 0))
    detail = "Every limit is met. " * (len(checks) > 1) + tightest
    if run.summary.get("interrupted"):
        return page.banner("warn", f"{prefix}Within budget until it was interrupted", detail)
    return page.banner("good", f"{prefix}Within budget", detail)


def _coverage(run: Digest) -> Iterator[str]:
    if coverage := run.summary.get("coverage"):
        yield f"Scored against the truth: {words.scored(coverage)}."
        if run.scenario.budget.limits():
            allowed = span(coverage["allowance_s"])
            yield f"Once the filter should be running, a limit allows {allowed} unscored."


def margins(run: Digest) -> Html:
    rows = []
    for check in sorted(run.summary["budget"]["checks"], key=lambda check: check["passed"]):
        (label, unit), limit, used = (
            words.limit(check["name"], check.get("title", "")),
            _against(check)[1],
            _used(check),
        )
        tone: Tone = "good" if check["passed"] else "bad"
        bound = (
            "\N{GREATER-THAN OR EQUAL TO}" if check["name"].endswith("_min") else "\N{LESS-THAN OR EQUAL TO}"
        )
        meter = "" if used is None else page.meter(used, tone, f"{used:,.0%}")
        badge = page.badge(outcome(check), tone)
        rows.append([label, _found(check), f"{bound} {limit}", amount(check["margin"], unit), meter, badge])
    if not rows:
        return page.note(*_coverage(run))
    settling_s = run.scenario.budget.settling
    settling = f"Limits on error, consistency and timing leave out the first {span(settling_s)}."
    table = page.table(["Budget", "Result", "Limit", "Margin", "Share of the limit", ""], rows, "lrrrl")
    return page.tag("div.card", table, page.note(settling if settling_s else "", *_coverage(run)))


def tiles(run: Digest) -> Iterator[Html]:
    summary = run.summary
    consistency, residuals = summary.get("consistency", {}), summary.get("residuals", {})
    if error := summary.get("position_error_m"):
        detail = f"largest {amount(error.get('max'), 'm')}, p99 {amount(error.get('p99'), 'm')}"
        settled = summary.get("settled", {}).get("position_error_m")
        yield page.tile(
            "Position error, RMS", amount(error.get("rms")), "m", "whole run: " * bool(settled) + detail
        )
        if settled:
            detail = f"largest {amount(settled['max'], 'm')}, p99 {amount(settled['p99'], 'm')}"
            yield page.tile("After settling, RMS", amount(settled["rms"]), "m", detail)
    else:
        for key, kind in (("position_rms_m", "Fix"), ("range_rms_m", "Range")):
            if key in residuals:
                yield page.tile(
                    f"{kind} residual, RMS", number(residuals[key]), "m", "measured minus predicted"
                )
        if miss := summary.get("outages", {}).get("prediction_error_m"):
            detail = f"mean after {count(summary['outages']['count'], 'outage')}"
            yield page.tile("Prediction error", number(miss["mean"]), "m", detail)
    if power := summary.get("power"):
        detail = f"{amount(power['energy_wh'], 'Wh')} in {span(summary['duration_s'])}"
        yield page.tile("Mean receiver power", number(1e3 * power["mean_power_w"]), "mW", detail)
        yield page.tile(
            "Receiver on", number(100 * power["on_fraction"]), "%", count(power["starts"], "start")
        )
    if "within_3sigma" in consistency:
        detail = f"NEES {amount(consistency.get('nees_position')) or 'undefined'}, ideally 3"
        yield page.tile(f"Errors within 3{SIGMA}", percent(consistency["within_3sigma"])[:-1], "%", detail)
    elif "nis" in consistency:
        yield page.tile(
            "Mean NIS", number(consistency["nis"]), "", f"ideally {number(consistency['nis_dof'])}"
        )
    if (fixes := summary.get("fixes")) and not (error and power):
        yield page.tile("Measurements used", f"{fixes['accepted']:,}", "", f"{fixes['rejected']:,} refused")
    if compute := summary["timing"].get("compute_us"):
        detail = f"{words.count(summary['timing'].get('deadline_misses', 0), 'deadline')} missed"
        yield page.tile("Compute per cycle, p99", number(compute["p99"]), MICROSECONDS, detail)


def cautions(run: Digest) -> Iterator[str]:
    """What a reader must know before trusting the figures."""
    summary, timing = run.summary, run.summary["timing"]
    yield from summary.get("warnings", ())
    if summary.get("interrupted"):
        yield f"the run was cut short after {span(summary['duration_s'])}; its figures cover only that"
    if run.worked_out:
        yield "there was no summary.json, so the figures were worked out from what the recording holds"
    if run.keep_every > 1:
        figures = (
            ""
            if "thinned" in summary.get("coverage", {}).get("unscored_s", {})
            else "; the figures are those of every cycle"
        )
        yield f"the recording keeps one cycle in {run.keep_every:,}, so the plots may miss peaks{figures}"
    cycles = summary["duration_s"] * run.scenario.filter.rate_hz
    if not (run.worked_out and run.keep_every > 1) and 0 < timing["solutions"] < LEAST_SOLVED * cycles:
        share = percent(timing["solutions"] / cycles)
        yield f"only {share} of the cycles have a solution, and errors are scored on those alone"
    if lost := summary.get("messages", {}).get("lost"):
        yield f"{count(lost, 'message')} never reached the recording"
    if values := summary.get("assumptions", {}).get("receiver"):
        yield f"these receiver values are assumptions, so put in your own: {words.assumed(values)}"
    if values := summary.get("assumptions", {}).get("ground_figures"):
        yield f"these receiver values are ground figures, and orbit is usually worse: {words.assumed(values)}"
