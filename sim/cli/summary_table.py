"""A run's summary as a short table for the terminal."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from protocols.settings import format_duration
from sim.analysis.budget import finding, look_up, outcome
from sim.analysis.fitting import target_rows
from sim.words import listed, number, prediction_rows, printable, scored

LISTED_CONTROLS = 8

Summary = dict[str, Any]


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in counts.items())


def _in_unit(unit: str, figures: dict[str, float]) -> str:
    return f"{listed(figures)} {unit}"


def _consistency(figures: dict[str, float]) -> str:
    parts = []
    if "nees_position" in figures:
        parts.append(f"{figures['within_3sigma']:.1%} within 3 sigma")
        parts.append(f"NEES {number(figures['nees_position'])} (ideal 3)")
    if "nis" in figures:
        parts.append(f"NIS {number(figures['nis'])} (ideal {number(figures['nis_dof'])})")
    return ", ".join(parts)


def _beside_settled(
    summary: Summary, label: str, path: str, show: Callable[[Any], str]
) -> Iterator[tuple[str, str]]:
    """A row for the whole run and, with a settling time, one for the time after it."""
    settled = summary.get("settled")
    if whole := look_up(summary, path):
        yield label, show(whole) + " in the whole run" * bool(settled)
    if settled and (figures := look_up(settled, path)):
        yield "", f"{show(figures)} after {format_duration(settled['after_s'])} of settling"


def _navigation_rows(summary: Summary) -> Iterator[tuple[str, str]]:
    if log := summary.get("log"):
        skipped = f"; skipped {_counts(log['skipped'])}" if log["skipped"] else ""
        yield "Log", f"{log['measurements']:,} epochs ({log['format']}){skipped}"
        if noise := log.get("estimated_noise"):
            yield "Estimated noise", listed(noise)
    for key, label, unit in (
        ("position_error_m", "Position error", "m"),
        ("velocity_error_mps", "Velocity error", "m/s"),
    ):
        yield from _beside_settled(summary, label, key, partial(_in_unit, unit))
    if coverage := summary.get("coverage"):
        yield "Scored", scored(coverage)
    if "position_error_m" not in summary and "residuals" in summary:
        yield "Residuals", listed(summary["residuals"])
    yield from _beside_settled(summary, "Consistency", "consistency", _consistency)
    if fixes := summary.get("fixes"):
        reasons = f" ({_counts(fixes['rejected_by_reason'])})" if fixes["rejected"] else ""
        judged = f"{fixes['accepted']:,} accepted, {fixes['rejected']:,} rejected{reasons}"
        yield "Fixes", f"{judged}, {fixes['resets']} resets"
    if prediction := summary.get("prediction"):
        yield from prediction_rows(prediction)
    if outages := summary.get("outages"):
        miss = outages.get("prediction_error_m")
        ending = ""
        if miss:
            ending = (
                f"; the next fix missed by {number(miss['mean'])} m on average, {number(miss['max'])} at most"
            )
        yield "Outages", f"{outages['count']}, the longest {number(outages['longest_s'] / 60)} min{ending}"
    if power := summary.get("power"):
        energy = f"{number(power['energy_wh'])} Wh, mean {number(1e3 * power['mean_power_w'])} mW"
        yield "Receiver", f"on {number(100 * power['on_fraction'])}% of the time, {energy}"
    if values := look_up(summary, "assumptions.receiver"):
        yield "Assumed", f"receiver values with no source: {', '.join(values)}"
    if values := look_up(summary, "assumptions.ground_figures"):
        yield "", f"ground figures, and orbit is usually worse: {', '.join(values)}"


def _bench_rows(summary: Summary) -> Iterator[tuple[str, str]]:
    timing = summary["timing"]
    flown = format_duration(round(summary["duration_s"], 3)) + (
        " (interrupted)" if summary.get("interrupted") else ""
    )
    wall = f" in {number(timing['wall_s'])} s" if "wall_s" in timing else ""
    misses = f", {timing['deadline_misses']:,} deadline misses" if "deadline_misses" in timing else ""
    yield "Flown", f"{flown}, {timing['cycles']:,} cycles{wall}{misses}"
    for key, label, unit in (
        ("compute_us", "Compute", "us"),
        ("latency_us", "Latency", "us"),
        ("latency_from_measurement_us", "  from measuring", "us"),
        ("serial_delay_s", "Serial delay", "s"),
    ):
        unpaced = unit == "us" and timing.get("speed") != 1 and "log" not in summary
        unpaced &= key != "compute_us" or "target" not in timing
        for name, text in _beside_settled(summary, label, f"timing.{key}", partial(_in_unit, unit)):
            yield name, text + " (a flight figure only at --speed 1)" * (unpaced and bool(name))
    if (
        "latency_us" not in timing
        and "messages" in summary
        and timing["solutions"]
        and "replay" not in summary
    ):
        yield "Latency", "unknown: no fix was stamped on the logger's clock"
    if target := timing.get("target"):
        yield from target_rows(target)
    elif (processor := timing.get("processor")) and processor["cpu_slowdown"] != 1:
        slower = f"{processor['cpu_slowdown']:g} times slower: {processor['headroom']:.0%} headroom"
        yield "Processor", f"{slower}; the lowest gravity degree used was {processor['lowest_degree_used']}"
    if controls := summary.get("controls"):
        done = [f"{one['text']} at {format_duration(round(one['at_s'], 3))}" for one in controls]
        more = f"; and {len(done) - LISTED_CONTROLS} more" * (len(done) > LISTED_CONTROLS)
        yield "Operator", "; ".join(done[:LISTED_CONTROLS]) + more
    if messages := summary.get("messages"):
        yield "Messages", _counts({key: messages[key] for key in ("sent", "recorded", "lost")})
    if "dropped" in summary:
        yield "Dropped", _counts(summary["dropped"])
    if replay := summary.get("replay"):
        error = replay["recorded"].get("position_error_m")
        before = f"; as recorded the position error was {listed(error)} m" if error else ""
        apart = replay.get("position_difference_m")
        how_far = f" by {number(apart['rms'])} m RMS and {number(apart['max'])} m at most" if apart else ""
        text = (
            "the same bits as recorded"
            if replay["identical"]
            else f"differs from the recording{how_far}{before}"
        )
        yield "Replay", f"another release, {replay['release']}, flew it; " * replay["other_release"] + text


def print_summary(summary: Summary) -> None:
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, text in (*_navigation_rows(summary), *_bench_rows(summary)):
        table.add_row(label, Text(printable(text)))
    if failure := summary.get("failure"):
        table.add_row("Failed", Text(printable(failure), "bold red"))
    for at, check in enumerate(summary["budget"]["checks"]):
        margin = "" if check["margin"] is None else f", margin {number(check['margin'])}"
        verdict = ("met", "green") if check["passed"] else (outcome(check).upper(), "bold red")
        title = f" ({check['title']})" if check.get("title") else ""
        found = f" {check['name']}{title} = {number(check['limit'])}: {finding(check)}{margin}"
        table.add_row("" if at else "Budget", Text.assemble(verdict, found))
    console = Console()
    console.width = console.width if console.is_terminal else 160
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))
