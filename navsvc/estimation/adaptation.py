"""Adaptive measurement noise. Fixes noisier than they state would otherwise mostly fail the gate.

For position and for velocity, a running median estimates the ratio of the true noise to the stated one: it
steps up when a fix's squared innovation is over the median that the ratio predicts, and down when it is
under. Gross errors are ignored, and refused fixes are measured against the candidate filter, so neither
outliers nor a hidden burn move it. Only a ratio clearly above one is applied.
"""

from navsvc.jit import Record, inner

STEP = 1.02
LEAST_LEVEL, APPLIED_ABOVE, GREATEST_LEVEL = 0.7, 1.6, 100.0
MEDIAN_OF_THREE_SQUARES = 2.366
MARKED_RISE = 1.4
GROSS_SIGMAS = 50.0


@inner
def applied_scale(nav: Record, part: int) -> float:
    ratio: float = nav.noise_ratio[part]
    return ratio if ratio > APPLIED_ABOVE else 1.0


@inner
def rescale(nav: Record, fix: Record) -> None:
    for i in range(6):
        fix.sigma[i] *= applied_scale(nav, i // 3)


@inner
def adapt_noise(nav: Record, report: Record) -> None:
    if not report.nis < report.size * GROSS_SIGMAS**2:
        return
    for part in range(report.size // 3):
        if nav.adapts[part]:
            squares = 0.0
            for i in range(3 * part, 3 * part + 3):
                squares += (report.whitened[i] * applied_scale(nav, part) / nav.noise_ratio[part]) ** 2
            step = STEP if squares > MEDIAN_OF_THREE_SQUARES else 1 / STEP
            nav.noise_ratio[part] = min(max(nav.noise_ratio[part] * step, LEAST_LEVEL), GREATEST_LEVEL)


@inner
def has_grown(nav: Record) -> bool:
    """True once for each marked rise, which shows that earlier fixes were trusted too much."""
    scale = max(applied_scale(nav, 0), applied_scale(nav, 1))
    grown = scale > MARKED_RISE * nav.known_noise_ratio
    if grown or scale < nav.known_noise_ratio / 2:
        nav.known_noise_ratio = scale
    return bool(grown)
