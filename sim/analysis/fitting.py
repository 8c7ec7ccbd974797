"""Whether the filter fits its target, in the words that the table and the report share."""

from collections.abc import Iterator
from typing import Any

from sim.words import amount, number, percent


def _ms(time_us: float) -> str:
    return number(time_us / 1e3)


def _errors(errors_m: dict[str, float] | None) -> str:
    return (
        f"{amount(errors_m['rms'], 'm')} RMS and {amount(errors_m['max'], 'm')} at most"
        if errors_m
        else "unknown"
    )


def sizes_line(sizes: dict[str, Any]) -> str:
    return ", ".join(f"{sizes[f'{key.lower()}_bytes']:,} bytes of {key}" for key in ("RAM", "stack", "flash"))


def misfit(target: dict[str, Any]) -> str:
    """Why the filter is not known to fit, if it is not."""
    if target["fits"]:
        return ""
    if target.get("unmeasured"):
        return "NOT MEASURED, as the filter never started: fly for longer"
    causes = ["a cycle takes longer than the period"] * (target["margin"] < 0)
    if "shed_to_degree" in target:
        causes.append(f"it sheds gravity to degree {target['shed_to_degree']}")
    return "DOES NOT FIT as it is set" + f": {' and '.join(causes)}" * bool(causes)


def _margins(fit: dict[str, Any]) -> str:
    return (
        f"{percent(fit['margin'])} of the period to spare, or {percent(fit['least_margin'])} at the slow end"
    )


def target_rows(target: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Of a summary's `timing.target`."""
    name, counts = f"{target['name']} at {target['clock_mhz']:g} MHz", target["instructions"]
    low, usual, high = (_ms(target[f"{key}_us"]["max"]) for key in ("low", "time", "high"))
    sure = "fits" if target["least_margin"] >= 0 else "probably fits"
    yield "Target", f"{name}: {misfit(target) or f'{sure}, with {_margins(target)}'}"
    yield "Instructions", ", ".join(f"{key} {count:,}" for key, count in counts.items())
    yield "Longest cycle", f"an estimated {usual} ms, from {low} to {high}"
    if worst := target.get("worst_allowed"):
        times = f"{_ms(worst['time_us'])} ms, or {_ms(worst['high_us'])} at the slow end"
        yield (
            "Worst allowed",
            f"{worst['instructions']:,} instructions, {times}, by service.max_steps and max_updates",
        )
        yield "Memory", sizes_line(target)
    if target.get("alternatives") == []:
        yield (
            "Would fit",
            "none was found: raise service.clock_mhz, or lower service.max_steps",
        )
    for one in target.get("alternatives", ()):
        option = f"degree {one['gravity_degree']} at {one['rate_hz']:g} Hz"
        errors = _errors(one["position_error_m"])
        yield (
            "Would fit",
            f"{option} in {one['ram_bytes']:,} bytes of RAM, with {_margins(one)}: error {errors}",
        )
    if target.get("unlimited_error_m"):
        yield "If it did fit", f"error {_errors(target['unlimited_error_m'])}"
