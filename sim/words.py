"""Numbers, spans and limits as a person would write them."""

import json
import re
from typing import Any

MICROSECONDS, SIGMA = "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER SIGMA}"
LIMITS = {
    "position_error_max_m": ("Largest position error", "m"),
    "position_error_p99_m": ("Position error, 99th percentile", "m"),
    "position_error_rms_m": ("RMS position error", "m"),
    "position_error_mean_m": ("Mean position error", "m"),
    "velocity_error_max_mps": ("Largest velocity error", "m/s"),
    "velocity_error_rms_mps": ("RMS velocity error", "m/s"),
    "nees_position_max": ("Mean position NEES", ""),
    "nees_position_min": ("Mean position NEES", ""),
    "within_3sigma_min": (f"Errors within 3{SIGMA}", "%"),
    "solution_fraction_min": ("Time with a solution", "%"),
    "fix_age_max_s": ("Oldest measurement used", "s"),
    "latency_p99_us": ("Latency, 99th percentile", MICROSECONDS),
    "latency_max_us": ("Longest latency", MICROSECONDS),
    "compute_p99_us": ("Compute time, 99th percentile", MICROSECONDS),
    "compute_max_us": ("Longest compute time", MICROSECONDS),
    "deadline_misses_max": ("Deadline misses", ""),
    "messages_lost_max": ("Messages lost", ""),
    "energy_max_wh": ("Receiver energy", "Wh"),
    "on_fraction_max": ("Receiver on", "%"),
}


def limit(name: str) -> tuple[str, str]:
    """The label and unit of a budget's check."""
    if match := re.fullmatch(r"experiment_(\d+)_error_max_m", name):
        return f"Largest error in experiment {match[1]}", "m"
    return LIMITS.get(name, (name, ""))


def number(value: float, digits: int = 3) -> str:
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
