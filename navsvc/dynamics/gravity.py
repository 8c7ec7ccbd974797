"""Spherical-harmonic gravity, with no singularity at the poles.

With rho = R/r and the direction cosines (s, t, u), the potential of degree n and order m is
mu/r B[n, m] Re((C - iS) w^m), where w = rho (s + it) and B[n, m] is rho^(n - m) times the m-th
derivative of the Legendre polynomial at u (Pines' form). Scaling that derivative to a leading
coefficient of one, and the C and S to match, leaves

    B[n, m] = rho u B[n-1, m] - rho^2 beta[n, m] B[n-2, m],

which is differentiated as it stands for dB/du. Orders are independent, so eight are summed at once.

The point mass and J2 are taken in closed form. What is left is a thousandth of J2, so a processor without
double precision can sum it in single.
"""

import math

import numpy as np
from numba.extending import overload

from navsvc.dynamics.addresses import array_at
from navsvc.dynamics.arrays import Floats
from navsvc.dynamics.field import GravityField
from navsvc.dynamics.lanes import WIDTH, load_lanes, spread_like, store_lanes
from navsvc.dynamics.vectors import UNIT, ZERO, Vec, dot, norm, plus, times
from navsvc.jit import Record, inner
from navsvc.layout import lined_up
from navsvc.settings import MAX_DEGREE

_BLOCKS = MAX_DEGREE // WIDTH + 1
_BETA, _C, _S = range(3)
GRAVITY = lined_up(
    np.dtype(
        [
            ("terms", "f8", (_BLOCKS, MAX_DEGREE + 1, 3, WIDTH)),
            ("diagonal", "f8", (WIDTH + 1, WIDTH)),
            ("sums", "f8", (6, WIDTH)),
            ("mu", "f8"),
            ("radius_m", "f8"),
            ("j2", "f8"),
            ("degree", "i8"),
            ("order", "i8"),
        ],
        align=True,
    )
)


def load_field(gravity: Record, field: GravityField, degree: int, order: int) -> None:
    """Fill a GRAVITY record. Its `degree` may be lowered afterwards."""
    degree = min(degree, field.degree)
    order = min(order, degree)
    n, m = np.tril_indices(degree + 1)
    ln = np.array([math.lgamma(k + 1) for k in range(2 * degree + 1)])  # ln k!
    leading = np.exp(ln[2 * n] - n * math.log(2) - ln[n] - (ln[n - m] + ln[n + m]) / 2)
    scale = leading * np.sqrt(np.where(m == 0, 1, 2) * (2 * n + 1)) * (n >= 2) * (m <= order)
    scale *= (n != 2) | (m != 0)
    terms = gravity["terms"]
    block, lane = divmod(m, WIDTH)
    terms[block, n, _BETA, lane] = ((n - 1) ** 2 - m**2) / ((2 * n - 1) * (2 * n - 3))
    terms[block, n, _C, lane] = scale * field.c[n, m]
    terms[block, n, _S, lane] = scale * field.s[n, m]
    gravity["diagonal"] = np.eye(WIDTH + 1, WIDTH)
    gravity["mu"], gravity["radius_m"] = field.mu_m3ps2, field.radius_m
    gravity["j2"] = -math.sqrt(5) * field.c[2, 0] if degree >= 2 else 0
    gravity["degree"], gravity["order"] = degree, order


def omitted_by_degree(field: GravityField, degree: int, order: int, length: int) -> Floats:
    """For each degree, the mean square acceleration at the surface, over (mu/R^2)^2, left out of a model.

    Kaula's rule stands in above the field's own degree.
    """
    n = np.arange(length)
    power = (2 * n + 1) * (0.7e-5 / np.maximum(n, 1) ** 2) ** 2
    squares = field.c**2 + field.s**2
    squares[: degree + 1, : order + 1] = 0
    power[: field.degree + 1] = squares.sum(axis=1)
    power[:2] = 0
    result: Floats = power * (n + 1) * (2 * n + 1)
    return result


def packed_terms(gravity: Record, precision: str) -> bytes:
    """The rows of `terms` that are in use, for a record that has `terms_at` in their place."""
    stop, blocks = int(gravity["degree"]) + 1, int(gravity["order"]) // WIDTH + 1
    return b"".join(
        gravity["terms"][at, at * WIDTH : stop].astype(precision).tobytes() for at in range(blocks)
    )


@inner
def _sum_over_degrees(g: Record, terms: Floats, block: int, rho: float, u: float) -> None:
    """For eight orders, sum C and S times B, times (n + 1) B, and times dB/du over rho."""
    first = block * WIDTH
    p, q = spread_like(terms, rho * u), spread_like(terms, rho * rho)
    b = older_b = slope = older_slope = spread_like(terms, 0.0)
    c = s = radial_c = radial_s = slope_c = slope_s = spread_like(terms, 0.0)
    one, power = spread_like(terms, 1.0), spread_like(terms, float(first))
    for n in range(first, g.degree + 1):
        at = 3 * n * WIDTH
        beta = q * load_lanes(terms, at + _BETA * WIDTH)
        starting = load_lanes(g.diagonal, min(n - first, WIDTH) * WIDTH)  # B[m, m] = 1
        older_slope, slope = slope, p * slope + (b - beta * older_slope)
        older_b, b = b, p * b + (starting - beta * older_b)
        cnm, snm = load_lanes(terms, at + _C * WIDTH), load_lanes(terms, at + _S * WIDTH)
        power = power + one
        radial = power * b
        c, s = c + b * cnm, s + b * snm
        radial_c, radial_s = radial_c + radial * cnm, radial_s + radial * snm
        slope_c, slope_s = slope_c + slope * cnm, slope_s + slope * snm
    for row, total in enumerate((c, s, radial_c, radial_s, slope_c, slope_s)):
        store_lanes(g.sums, row * WIDTH, total)


def _sum_block(g: Record, block: int, rho: float, u: float) -> None:
    """With coefficients that are in the record, or in the flight library's flash."""
    raise NotImplementedError


@overload(_sum_block, jit_options={"_nrt": False})
def _by_record(g, block, rho, u):  # type: ignore[no-untyped-def]
    if "terms" in g.fields:
        return lambda g, block, rho, u: _sum_over_degrees(g, g.terms[block], block, rho, u)
    precision = g.typeof("sums").dtype
    row_bytes = 3 * WIDTH * precision.bitwidth // 8

    def in_flash(g, block, rho, u):  # type: ignore[no-untyped-def]
        rows_before = block * g.rows - WIDTH * block * (block + 1) // 2
        terms = array_at(g.terms_at + row_bytes * rows_before, 3 * WIDTH * g.rows, precision)
        _sum_over_degrees(g, terms, block, rho, u)

    return in_flash


@inner
def main_gravity(g: Record, pole: Vec, r: Vec) -> Vec:
    """The point mass and J2, in any frame."""
    inverse_square = 1 / dot(r, r)
    central, z = g.mu * inverse_square * math.sqrt(inverse_square), dot(r, pole)
    oblate = -1.5 * g.j2 * (g.degree >= 2) * central * g.radius_m**2 * inverse_square
    return plus(times(oblate * (1 - 5 * z * z * inverse_square) - central, r), 2 * oblate * z, pole)


@inner
def other_gravity(g: Record, r: Vec) -> Vec:
    """All terms but those of `main_gravity`, at an Earth-fixed point."""
    if g.degree < 2 or (g.degree == 2 and g.order == 0):
        return ZERO
    distance = norm(r)
    up, rho = times(1 / distance, r), g.radius_m / distance
    w_re, w_im = rho * up[0], rho * up[1]
    by_s = by_t = by_u = by_r = 0.0
    re, im, lower_re, lower_im = 1.0, 0.0, 0.0, 0.0  # w^m and w^(m - 1)
    for m in range(min(g.order, g.degree) + 1):
        lane = m % WIDTH
        if lane == 0:
            _sum_block(g, m // WIDTH, rho, up[2])
        c, s = g.sums[0, lane], g.sums[1, lane]
        by_s += m * (c * lower_re + s * lower_im)
        by_t += m * (s * lower_re - c * lower_im)
        by_r += g.sums[2, lane] * re + g.sums[3, lane] * im
        by_u += g.sums[4, lane] * re + g.sums[5, lane] * im
        lower_re, lower_im, re, im = re, im, re * w_re - im * w_im, im * w_re + re * w_im
    slope = rho * by_s, rho * by_t, rho * by_u
    return times(g.mu / (distance * distance), plus(slope, -by_r - dot(slope, up), up))


@inner
def gravity(g: Record, r: Vec) -> Vec:
    """The Earth's attraction at an Earth-fixed point."""
    return plus(main_gravity(g, UNIT[2], r), 1.0, other_gravity(g, r))
