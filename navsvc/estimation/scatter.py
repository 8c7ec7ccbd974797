"""Noticing that fixes scatter more than their stated noise, which would have the gate refuse most of them.

For position and for velocity, a level steps up when a fix's innovation is over the median that the level
predicts, and down when it is under: it settles on the true noise over the stated one. Gross errors are
ignored, and fixes refused by the estimate are measured against the challenger, so neither outliers nor a
hidden burn move it. Only a level clearly above one is applied.
"""

from navsvc.jit import Record, inner

STEP = 1.02
LEAST_LEVEL, APPLIED_ABOVE, GREATEST_LEVEL = 0.7, 1.6, 100.0
MEDIAN_OF_THREE_SQUARES = 2.366
MARKED_RISE = 1.4
GROSS_SIGMAS = 50.0


@inner
def applied_scale(nav: Record, part: int) -> float:
    level: float = nav.scatter[part]
    return level if level > APPLIED_ABOVE else 1.0


@inner
def rescale(nav: Record, fix: Record) -> None:
    for i in range(6):
        fix.sigma[i] *= applied_scale(nav, i // 3)


@inner
def watch_scatter(nav: Record, report: Record) -> None:
    if not report.nis < report.size * GROSS_SIGMAS**2:
        return
    for part in range(report.size // 3):
        if nav.adapts[part]:
            squares = 0.0
            for i in range(3 * part, 3 * part + 3):
                squares += (report.whitened[i] * applied_scale(nav, part) / nav.scatter[part]) ** 2
            step = STEP if squares > MEDIAN_OF_THREE_SQUARES else 1 / STEP
            nav.scatter[part] = min(max(nav.scatter[part] * step, LEAST_LEVEL), GREATEST_LEVEL)


@inner
def has_grown(nav: Record) -> bool:
    """True once for each marked rise, which shows that earlier fixes were trusted too much."""
    scale = max(applied_scale(nav, 0), applied_scale(nav, 1))
    grown = scale > MARKED_RISE * nav.known_scatter
    if grown or scale < nav.known_scatter / 2:
        nav.known_scatter = scale
    return bool(grown)
