"""Numbers, spans and limits as a person would write them, for the terminal and the report."""

import json
import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from protocols.messages import Control

MICROSECONDS, SIGMA = "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER SIGMA}"
LEAST_SOLVED = 0.95
"""A run with a solution for a smaller share of its time is remarked on."""
_LIMITED = {
    "position_error_max_m": ("position_error_m.max", "Largest position error", "m"),
    "position_error_p99_m": ("position_error_m.p99", "Position error, 99th percentile", "m"),
    "position_error_rms_m": ("position_error_m.rms", "RMS position error", "m"),
    "position_error_mean_m": ("position_error_m.mean", "Mean position error", "m"),
    "velocity_error_max_mps": ("velocity_error_mps.max", "Largest velocity error", "m/s"),
    "velocity_error_rms_mps": ("velocity_error_mps.rms", "RMS velocity error", "m/s"),
    "nees_position_max": ("consistency.nees_position", "Mean position NEES", ""),
    "nees_position_min": ("consistency.nees_position", "Mean position NEES", ""),
    "within_3sigma_min": ("consistency.within_3sigma", f"Errors within 3{SIGMA}", "%"),
    "solution_fraction_min": ("timing.solution_fraction", "Time with a solution", "%"),
    "fix_age_max_s": ("timing.fix_age_s.max", "Oldest measurement used", "s"),
    "latency_p99_us": ("timing.latency_us.p99", "Latency, 99th percentile", MICROSECONDS),
    "latency_max_us": ("timing.latency_us.max", "Longest latency", MICROSECONDS),
    "compute_p99_us": ("timing.compute_us.p99", "Compute time, 99th percentile", MICROSECONDS),
    "compute_max_us": ("timing.compute_us.max", "Longest compute time", MICROSECONDS),
    "deadline_misses_max": ("timing.deadline_misses", "Deadline misses", ""),
    "messages_lost_max": ("messages.lost", "Messages lost", ""),
    "energy_max_wh": ("power.energy_wh", "Receiver energy", "Wh"),
    "energy_max_wh_per_day": ("power.greatest_day_wh", "Receiver energy in a day", "Wh"),
    "on_fraction_max": ("power.on_fraction", "Receiver on", "%"),
}
"""For each limit of a budget: where in a summary its figure is, its label and its unit."""
MEASURES = {name: path for name, (path, _, _) in _LIMITED.items()}
LIMITS = {name: (label, unit) for name, (_, label, unit) in _LIMITED.items()}

UNSCORED = {
    "settling": "of settling",
    "before_first_measurement": "before the first measurement",
    "starting": "for the filter to start",
    "no_solution": "with no solution",
    "not_running": "with the flight service not running",
    "telemetry_lost": "with the telemetry lost",
    "no_truth": "with no truth",
    "thinned": "thinned out of the recording",
    "not_flown": "not flown",
}
"""Why some time of a run may not be judged."""


def limit(name: str, title: str = "") -> tuple[str, str]:
    """The label and unit of a budget's check. `title` is an experiment's own name."""
    if match := re.fullmatch(r"experiment_(\d+)_error_max_m", name):
        return f"Largest error in {title or f'experiment {match[1]}'}", "m"
    return LIMITS.get(name, (name, ""))


def number(value: float, digits: int = 3) -> str:
    """So many significant digits, and no exponent for what a person would write out."""
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e12 else f"{value:,.{digits}g}"


def percent(share: float) -> str:
    """Only the whole is 100%."""
    return ">99.9%" if 0.9995 <= share < 1 else f"{number(100 * share)}%"


def amount(value: float | None, unit: str = "", digits: int = 3) -> str:
    if value is None:
        return ""
    if unit == "%":
        return percent(value) if digits == 3 else f"{number(100 * value, digits)}%"
    return f"{number(value, digits)} {unit}".rstrip()


def span(seconds: float) -> str:
    for unit, size_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return amount(seconds / size_s, unit)
    return amount(seconds, "s")


def count(how_many: int, noun: str) -> str:
    return f"{how_many:,} {noun}{'s' * (how_many != 1)}"


def setting(value: Any) -> str:
    return value if isinstance(value, str) else "unset" if value is None else json.dumps(value, default=str)


def interval(figure: dict[str, float], scale: float = 1.0) -> tuple[str, str]:
    """The mean of some runs, and the wider side of its confidence interval, if it has any."""
    mean = figure["mean"]
    half = max(figure.get("high", mean) - mean, mean - figure.get("low", mean))
    return number(scale * mean), number(float(f"{scale * half:.2g}")) if half > 1e-9 * mean else ""


def listed(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} {number(value)}" for name, value in values.items())


def unscored(seconds: dict[str, float]) -> str:
    return ", ".join(f"{span(value)} {UNSCORED.get(reason, reason)}" for reason, value in seconds.items())


def scored(coverage: dict[str, Any]) -> str:
    """A summary's `coverage`."""
    rest = unscored(coverage.get("unscored_s", {}))
    return f"{percent(coverage['scored_fraction'])} of the run" + f"; the rest is {rest}" * bool(rest)


def assumed(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {setting(value)}" for key, value in values.items())


def printable(text: str) -> str:
    """Without the characters that could move the cursor or command the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def controlled(control: "Control") -> str:
    """What an operator did."""
    if control.action == "inject":
        keys = ", ".join(f"{key} = {value}" for key, value in control.fault.items() if key != "kind")
        return f"injected {control.fault.get('kind')} ({keys})"
    return {
        "pause": "paused",
        "resume": "resumed",
        "step": f"stepped {count(control.cycles, 'cycle')}",
        "speed": f"set the speed to {control.speed:g}" if control.speed else "set the speed to max",
    }[control.action]


def prediction_rows(prediction: dict[str, Any]) -> list[tuple[str, str]]:
    def misses(one: dict[str, Any]) -> str:
        return ", ".join(f"{name} {amount(one[f'{name}_m'], 'm')}" for name in ("median", "p95", "max"))

    rows = [
        (
            "Prediction",
            f"missed {prediction['fixes']:,} fixes, {prediction['refused']:,} of them refused, "
            f"by {misses(prediction)}",
        )
    ]
    rows += [
        ("", f"{count(one['fixes'], 'gap')} of up to {span(one['up_to_s'])}: {misses(one)}")
        for one in prediction["by_gap"]
    ]
    tags = prediction.get("time_tag_error_m")
    return [
        *rows,
        (
            "",
            "each includes the fix's own error"
            + (f", in which its time tag is {amount(tags, 'm')} RMS" if tags else ""),
        ),
    ]
