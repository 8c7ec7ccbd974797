"""A receiver's noise, estimated from its own log.

The white part is the scatter left by high-order differences, which cancel the orbit itself. The filter
is then run over the log with generous noise: what its residuals show beyond the white part is taken as
correlated, with the time in which their autocorrelation falls to 1/e. A last few runs scale the result
until the normalised innovations have the size that they should.

Fixes that are too far apart for differences are only scaled in that way, from a generous start. Their time
tags get a noise of their own, which errs along the track alone.
"""

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from navsvc.dynamics.arrays import Floats
from navsvc.estimation.records import ACCEPTED
from navsvc.navigator import Navigator
from navsvc.settings import FlightConfig
from protocols.gpstime import DAY, SECOND
from protocols.messages import Fix
from protocols.receivers.geometry import ORBITAL_SPEED_MPS

ORDER = 6
LONGEST_WINDOW_S = 500.0
LEAST_WINDOWS = 10
MOST_FIXES = 6000
LEAST_RESIDUALS = 100
CORRELATED_ABOVE = 1.4
"""How many times the white variance the residuals must have before any of it counts as correlated."""
SCALINGS = 3
SPARSE_SPAN_NS = 20 * DAY
SPARSE_SCALINGS = 12
_SPARSE = {
    "position_sigma_m": (300.0, 5.0, slice(0, 2)),
    "time_tag_sigma": (1.0, 1e-4, slice(2, 3)),
    "velocity_sigma_mps": (3.0, 0.01, slice(3, 5)),
}
"""The first value, the least, and which whitened innovations scale it."""
_MEDIAN_OF_NORMAL = 0.6745
_LEAST_SIGMAS = (0.01, 1e-4)


def _robust_sigma(values: Floats) -> float:
    """Outliers left out, but not the heavy tails that a median would miss."""
    scale = float(np.median(np.abs(values))) / _MEDIAN_OF_NORMAL
    return math.sqrt(np.mean(values[np.abs(values) <= 5 * scale] ** 2))


def white_sigma(times_s: Floats, values: Floats) -> float | None:
    """The scatter on each axis, or None if too few fixes are close enough together to tell."""
    if len(times_s) <= ORDER:
        return None
    nodes = sliding_window_view(times_s, ORDER + 1)
    usable = (nodes[:, -1] - nodes[:, 0] <= LONGEST_WINDOW_S) & (np.diff(nodes).min(axis=1) > 0)
    if usable.sum() < LEAST_WINDOWS:
        return None
    nodes = nodes[usable]
    weights = 1 / (nodes[:, :, None] - nodes[:, None, :] + np.eye(ORDER + 1)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return _robust_sigma(
        np.einsum("nk,nak->na", weights, sliding_window_view(values, ORDER + 1, axis=0)[usable])
    )


def _filtered(
    config: FlightConfig, noise: dict[str, float], fixes: list[Fix]
) -> tuple[Floats, Floats, Floats]:
    """Times, residuals and whitened innovations of the fixes that the filter accepts."""
    sheet = {key: value for key, value in noise.items() if key != "time_tag_sigma"}
    settings = {
        "adapt_noise": False,
        "time_tag_sigma": noise.get("time_tag_sigma", config.filter.time_tag_sigma),
    }
    config = config.replace(data_sheet=sheet, filter=settings, service={"max_steps": 100_000})
    navigator, judged = Navigator(config), []
    for fix in fixes:
        if fix.time_ns > navigator.time_ns:
            navigator.submit(fix)
            navigator.step(fix.time_ns)
            judged.append(navigator.judgements())
    reports = np.concatenate(judged)
    reports = reports[reports["verdict"] == ACCEPTED]
    reports = reports[len(reports) // 10 :]
    return (reports["time_ns"] - fixes[0].time_ns) / SECOND, reports["residuals"], reports["whitened"]


def _correlation_time_s(times_s: Floats, residuals: Floats, correlated_variance: float) -> float:
    clipped = np.clip(residuals, *(np.array([-4, 4]) * _robust_sigma(residuals)))
    step_s, lag = float(np.median(np.diff(times_s))), 1
    while lag < len(times_s) // 4 and np.mean(clipped[lag:] * clipped[:-lag]) > correlated_variance / math.e:
        lag += 1 + lag // 8
    return lag * step_s


def _of_sparse(config: FlightConfig, fixes: list[Fix]) -> dict[str, float]:
    """The filter's own errors between such fixes hide any noise that is under the least values."""
    until_ns = fixes[0].time_ns + SPARSE_SPAN_NS
    fixes = [
        fix.model_copy(update={"position_sigma_m": None, "velocity_sigma_mps": None})
        for fix in fixes
        if fix.time_ns < until_ns
    ]
    noise = {
        key: first for key, (first, _, _) in _SPARSE.items() if "velocity" not in key or fixes[0].velocity_mps
    }
    for _ in range(SPARSE_SCALINGS):
        whitened, before = _filtered(config, noise, fixes)[2], dict(noise)
        if len(whitened) < LEAST_WINDOWS:
            return {}
        for key in noise:
            _, least, part = _SPARSE[key]
            noise[key] = max(noise[key] * max(_robust_sigma(whitened[:, part]), 0.1), least)
        if all(abs(math.log(noise[key] / before[key])) < 0.1 for key in noise):
            break
    if noise["time_tag_sigma"] * ORBITAL_SPEED_MPS < 3 * noise["position_sigma_m"]:
        del noise["time_tag_sigma"]
    return {key: float(f"{value:.2g}") for key, value in noise.items()}


def estimate_noise(config: FlightConfig, fixes: Sequence[Fix]) -> dict[str, float]:
    """Values for the `[receiver]` table, and perhaps `filter.time_tag_sigma`; none for too few fixes."""
    mostly_moving = sum(bool(fix.velocity_mps) for fix in fixes) > len(fixes) / 2
    fixes = list(islice((fix for fix in fixes if fix.velocity_mps or not mostly_moving), MOST_FIXES))
    times_s = np.array([fix.time_ns - fixes[0].time_ns for fix in fixes]) / SECOND
    parts = [("position_sigma_m", "correlated_fraction", np.array([fix.position_m for fix in fixes]))]
    if all(fix.velocity_mps for fix in fixes) and config.filter.use_velocity:
        velocities = np.array([fix.velocity_mps for fix in fixes])
        parts.append(("velocity_sigma_mps", "velocity_correlated_fraction", velocities))
    scatter = [white_sigma(times_s, values) for _, _, values in parts]
    if None in scatter:
        return _of_sparse(config, fixes) if len(fixes) > LEAST_WINDOWS else {}
    white = [max(sigma or 0, least) for sigma, least in zip(scatter, _LEAST_SIGMAS, strict=False)]
    noise = {key: sigma for (key, _, _), sigma in zip(parts, white, strict=True)}
    generous = {
        key: max(10 * sigma, floor) for (key, sigma), floor in zip(noise.items(), (20.0, 0.1), strict=False)
    }
    bare = [fix.model_copy(update={"position_sigma_m": None, "velocity_sigma_mps": None}) for fix in fixes]
    times_s, residuals, _ = _filtered(config, generous, bare)
    if len(times_s) >= LEAST_RESIDUALS:
        for at, (key, share, _) in enumerate(parts):
            part = residuals[:, 3 * at : 3 * at + 3]
            total = _robust_sigma(part)
            if total**2 > CORRELATED_ABOVE * white[at] ** 2:
                noise[key], noise[share] = total, min(1 - (white[at] / total) ** 2, 0.99)
                time_s = _correlation_time_s(times_s, part, total**2 - white[at] ** 2)
                noise.setdefault("correlation_time", time_s)
        for _ in range(SCALINGS):
            whitened = _filtered(config, noise, bare)[2]
            for at, (key, _, _) in enumerate(parts if len(whitened) >= LEAST_RESIDUALS else ()):
                noise[key] = max(
                    noise[key] * math.sqrt(np.mean(whitened[:, 3 * at : 3 * at + 3] ** 2)), _LEAST_SIGMAS[at]
                )
    return {key: float(f"{value:.3g}") for key, value in noise.items()}
