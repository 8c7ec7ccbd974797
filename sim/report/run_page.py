"""The report of one run."""

from collections.abc import Sequence

from protocols import gpstime
from protocols.settings import format_duration
from sim.analysis.fitting import target_rows
from sim.analysis.scoring import STATISTICS
from sim.analysis.summary import Summary
from sim.report import page, run_plots, verdict
from sim.report.digest import SEVERITIES, TRACK_S, Digest
from sim.report.page import Html, Page, Tone, join, note
from sim.scenario.file import to_toml
from sim.words import MICROSECONDS, SIGMA, amount, count, number, percent, prediction_rows, span

LISTED_KINDS = 30
OFF_SCALE = "The largest errors are off the scale of this plot; the one above shows them."
_TONES: dict[str, Tone] = {"error": "bad", "warning": "warn", "info": "plain"}
_TIMINGS = {
    "compute_us": "Compute time",
    "latency_us": "Latency, fix to logger",
    "latency_to_solution_us": "Latency, fix to solution",
    "latency_from_measurement_us": "Latency, measurement to logger",
    "jitter_us": "Lateness of waking",
    "fix_age_s": "Age of a measurement when used",
    "serial_delay_s": "Serial delay",
}


def facts(run: Digest) -> list[str]:
    scenario, start, speed = run.scenario, run.summary.get("start_gps"), run.summary["timing"].get("speed")
    source = f"{scenario.receiver.preset} receiver, {scenario.receiver.output}"
    simulated = not (scenario.log or scenario.hardware)
    return [
        span(run.summary["duration_s"]) + (f" from {start[:19].replace('T', ' ')} GPS" if start else ""),
        source if simulated else f"log {scenario.log.file.name}" if scenario.log else "a real receiver",
        "external navigation"
        if scenario.has_external_navigation
        else f"the filter in {scenario.own_filter.file.name}"
        if scenario.own_filter
        else f"{scenario.filter.preset} filter at {scenario.filter.rate_hz:g} Hz",
        f"seed {scenario.seed}" if simulated else "",
        f"paced at {speed:g}\N{MULTIPLICATION SIGN} real time" if speed else "",
    ]


def _periods(run: Digest) -> list[tuple[str, Summary]]:
    """The summary's figures, each with what to add to its label."""
    settled = run.summary.get("settled")
    return [(", whole run", run.summary), (", after settling", settled)] if settled else [("", run.summary)]


def _accuracy(run: Digest) -> Html:
    if not run.get("sigma"):
        return Html()
    axes, clipped = run_plots.axis_errors([run])
    errors = ("Position", "m", "position_error_m"), ("Velocity", "m/s", "velocity_error_mps")
    rows = [
        [label + when, *(amount(figures[key].get(part), unit) for part in STATISTICS)]
        for label, unit, key in errors
        for when, figures in _periods(run)
        if figures.get(key)
    ]
    blind = f"This run has no truth, so its error is unknown. These are the filter's own 3{SIGMA} bounds."
    unshaded = "The GPS windows are too many to shade." * bool(run.receiver and not run.windows)
    table = page.table(["3-D error", "Mean", "RMS", "99th percentile", "Largest"], rows)
    plots = join(run_plots.total_error([run]), axes)
    return join(note("" if run.get("error") else blind), plots, note(OFF_SCALE * clipped, unshaded), table)


def _consistency(run: Digest) -> Html:
    plots = join(run_plots.nees(run), run_plots.innovations(run))
    figures, fixes = run.summary.get("consistency", {}), run.summary.get("fixes", {})
    tests = [
        [label + when, amount(period["consistency"][key], unit), amount(ideal, unit)]
        for key, label, unit, ideal in (
            ("nees_position", "Mean position NEES", "", 3),
            ("within_3sigma", f"Errors within 3{SIGMA}", "%", 0.9973),
            ("nis", "Mean NIS", "", figures.get("nis_dof")),
        )
        for when, period in _periods(run)
        if key in period.get("consistency", {})
    ]
    counts = {"Used": fixes.get("accepted"), "Used to reset the filter": fixes.get("resets")} | {
        f"Refused: {reason.replace('_', ' ')}": n for reason, n in fixes.get("rejected_by_reason", {}).items()
    }
    counts |= {
        f"Skipped in the log: {why.replace('_', ' ')}": n
        for why, n in run.summary.get("log", {}).get("skipped", {}).items()
    }
    meaning = (
        "Whether the filter's stated uncertainty can be trusted: above the ideal it is overconfident, "
        "below it cautious. One run scatters widely, so judge a filter over several. Where measurements "
        "are many, the dots are samples of the accepted and of the refused, with their extremes."
    )
    tested = page.table(["Test", "Result", "Ideal"], tests)
    counted = page.table(["Measurements", "Count"], ([label, f"{n:,}"] for label, n in counts.items() if n))
    return join(note(meaning if plots else ""), plots, page.columns(tested, counted))


def _badge(severity: str) -> Html:
    return page.badge(severity, _TONES[severity])


def _modes(run: Digest) -> Html:
    modes = run.summary.get("modes", {})
    shares = ([mode.capitalize(), f"{n:,}", percent(n / sum(modes.values()))] for mode, n in modes.items())
    kinds = sorted(run.event_counts.most_common(), key=lambda entry: SEVERITIES.index(entry[0][0]))
    counts = ([name, _badge(level), f"{n:,}"] for (level, name), n in kinds[:LISTED_KINDS])
    events = (
        [gpstime.iso(one.time_ns, digits=0), _badge(one.severity), one.name, one.text] for one in run.events
    )
    total = run.event_counts.total()
    title = f"{len(run.events)} of the {total:,} events: the rare ones, and a sample of the frequent"
    title = title if total > len(run.events) else f"List of {count(total, 'event')}"
    by_mode = page.table(["Filter mode", "Cycles", "Share"], shares)
    by_name = page.table(["Event", "Severity", "Reports"], counts, "ll")
    listing = page.table(["GPS time", "Severity", "Event", "Text"], events, "rlll")
    return join(run_plots.timeline(run), page.columns(by_mode, by_name), page.folded(title, listing))


def _energy(run: Digest) -> Html:
    if not run.usage:
        return Html()
    total_s, total_wh = map(sum, zip(*run.usage.values(), strict=True))
    rows = (
        [state.capitalize(), span(s), percent(s / total_s), amount(3.6e6 * wh / s, "mW"), amount(wh, "Wh")]
        for state, (s, wh) in (run.usage | {"whole run": (total_s, total_wh)}).items()
    )
    scope = "Of the GPS receiver alone, at the scenario's power for each state. The processor is not counted."
    table = page.table(["Receiver", "Time", "Share", "Mean power", "Energy"], rows)
    return join(note(scope), run_plots.energy([run]), table)


def timing_plots(runs: Sequence[Digest]) -> Html:
    unpaced = any(run.histograms["latency_us"] and "speed" not in run.summary["timing"] for run in runs)
    caveat = (
        "Latency is only meaningful in a paced run. In lockstep, cycles go in batches, so this shows their "
        "queueing. Use --speed 1 for a flight figure."
    )
    if not unpaced:
        hurried = any(run.histograms["latency_us"] and run.summary["timing"]["speed"] != 1 for run in runs)
        caveat = (
            "Latency includes the wait for the next cycle, so it is a flight figure only at --speed 1."
            * hurried
        )
    latency = run_plots.distribution(runs, "latency_us", "Latency" + " (not paced)" * unpaced, "Fixes")
    return page.columns(
        run_plots.distribution(runs, "compute_us", "Compute time", "Cycles"),
        join(latency, note(caveat)),
        run_plots.distribution(runs, "serial_delay_s", "Serial delay", "Epochs"),
    )


def _timing(run: Digest) -> Html:
    timing = run.summary["timing"]
    rows = []
    for key in filter(timing.__contains__, _TIMINGS):
        label = _TIMINGS[key] + " (not paced)" * (key.startswith("latency") and "speed" not in timing)
        unit = MICROSECONDS if key.endswith("_us") else "s"
        for when, figures in _periods(run):
            if spread := figures["timing"].get(key):
                rows.append(
                    [label + when, *(amount(spread.get(part), unit) for part in ("p50", "p99", "max"))]
                )
    if not rows:
        return Html()
    slowdown, misses = run.scenario.service.cpu_slowdown, timing.get("deadline_misses")
    missed = (
        "" if misses is None else f"{count(misses, 'deadline')} missed in {count(timing['cycles'], 'cycle')}."
    )
    scaled = f", times {slowdown:g} for the flight processor, in the latencies too" * (slowdown != 1)
    basis = f"Compute time is that of the machine that ran the simulation{scaled}." * ("compute_us" in timing)
    table = page.table(["", "Median", "99th percentile", "Largest"], rows)
    answer = Html()
    if target := timing.get("target"):
        basis = "Compute time is an estimate from the target's instructions; no board was measured."
        answer = page.table(["On the flight processor", ""], target_rows(target), "ll")
    return join(answer, note(missed, basis), timing_plots([run]), table)


def _outages(run: Digest) -> Html:
    outages = run.summary.get("outages")
    if not outages:
        return Html()
    miss, listed = outages.get("prediction_error_m"), outages["first"]
    rows = (
        [one["start_gps"][:19], span(one["duration_s"]), amount(one.get("prediction_error_m"), "m")]
        for one in listed
    )
    return join(
        note(
            f"{count(outages['count'], 'gap')} in measurements, the longest {span(outages['longest_s'])}.",
            f"The next fix was {number(miss['mean'])} m from the prediction on average, and "
            f"{number(miss['max'])} m at most, which includes that fix's own error."
            if miss
            else "",
        ),
        run_plots.outages([run]),
        page.folded(
            ("The first " if len(listed) < outages["count"] else "List of ") + count(len(listed), "outage"),
            page.table(["From, GPS time", "Length", "Prediction error"], rows),
        ),
    )


def _controls(run: Digest) -> Html:
    rows = [[format_duration(round(one["at_s"], 3)), one["text"]] for one in run.summary.get("controls", ())]
    meaning = "The faults and outages that were injected are part of the scenario below."
    return (
        join(note(meaning), page.table(["Before the cycle at", "The operator"], rows, "rl"))
        if rows
        else Html()
    )


def _track(run: Digest) -> Html:
    plot = run_plots.ground_track(run)
    return join(note("The first day." * bool(plot and run.duration_s > TRACK_S)), plot)


def run_page(run: Digest) -> Page:
    scenario = run.scenario
    top = join(verdict.banner(run), page.notices(verdict.cautions(run)), verdict.margins(run))
    top = join(top, page.tiles(verdict.tiles(run)))
    settings = join(
        note(f"SHA-256 of the solutions: {run.summary['solution_sha256']}"),
        page.folded("Every setting, as a scenario file", page.tag("pre", to_toml(scenario))),
    )
    sections = {
        "Accuracy": _accuracy(run),
        "Consistency": _consistency(run),
        "Modes and events": _modes(run),
        "Live control": _controls(run),
        "Energy": _energy(run),
        "Timing": _timing(run),
        "Ground track": _track(run),
        "Prediction": page.table(["", ""], prediction_rows(found), "ll")
        if (found := run.summary.get("prediction"))
        else Html(),
        "Outages": _outages(run),
        "Scenario": settings,
    }
    title = scenario.description or (scenario.log.file.name if scenario.log else run.name)
    return Page("Run report", title, facts(run), top, sections)
