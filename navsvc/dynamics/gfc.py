"""Gravity fields in the ICGEM format."""

import math
import re
from datetime import date
from pathlib import Path

import numpy as np
import structlog

from navsvc.dynamics.field import GravityField
from navsvc.settings import MAX_DEGREE
from protocols import gpstime
from protocols.errors import InputError
from protocols.text import read_text
from protocols.values import Place, number

_TO_TIDE_FREE_C20 = {
    "tide_free": 0.0,
    "unknown": 0.0,
    "zero_tide": 4.1736e-9,
    "mean_tide": 4.1736e-9 + 1.3914e-8,
}
"""The permanent tide's part of C20, with the Love number 0.3 that EGM2008 uses (IERS Conventions, 6.2.2)."""
_VARYING = ("trnd", "dot", "acos", "asin")
_END_OF_HEAD = re.compile(r"^[ \t]*end_of_head.*", re.MULTILINE | re.IGNORECASE)


def read_gfc(path: Path | str, epoch_ns: int | None = None) -> GravityField:
    """The field up to `MAX_DEGREE`, fully normalised and tide-free.

    Of a field that varies in time this is the constant part: where the file has several periods of
    validity, that of the last to start by `epoch_ns`, or else of the last.
    """
    return parse_gfc(read_text(path), str(path), epoch_ns)


def parse_gfc(text: str, source: str, epoch_ns: int | None = None) -> GravityField:
    end = _END_OF_HEAD.search(text)
    if not end:
        raise InputError(f"{source} is not an ICGEM gravity field: it has no end_of_head line")
    head = text[: end.start()].lower().split("\n")
    header = {cells[0]: cells[1] for cells in map(str.split, head) if len(cells) > 1}
    with Place(source):
        mu, radius = _constants(header)
        norm, tides = (
            header.get("norm", "fully_normalized"),
            header.get("tide_system", "unknown").replace("-", "_"),
        )
        if norm not in ("fully_normalized", "unnormalized"):
            raise InputError(f"norm is {norm[:40]!r}; it must be fully_normalized or unnormalized")
        if tides not in _TO_TIDE_FREE_C20:
            raise InputError(
                f"tide_system is {tides[:40]!r}; it must be one of {', '.join(_TO_TIDE_FREE_C20)}"
            )
        declared = min(int(number(header.get("max_degree", "0"))), MAX_DEGREE)
    day = date.max if epoch_ns is None else gpstime.to_calendar(epoch_ns)[0]
    periods = header.get("format") == "icgem2.0"
    terms = _terms(text[end.end() :], len(head), source, float(day.strftime("%Y%m%d")) if periods else None)
    degree = max((n for n, _ in terms), default=0)
    if degree < max(declared, 2):
        raise InputError(
            f"{source} ends at degree {degree}, short of {max(declared, 2)}; fetch the whole file"
        )
    c, s = np.zeros((2, degree + 1, degree + 1))
    c[0, 0] = 1.0
    for (n, m), (cosine, sine) in terms.items():
        factor = _normalising(n, m) if norm == "unnormalized" else 1.0
        c[n, m], s[n, m] = cosine * factor, sine * factor
    c[2, 0] += _TO_TIDE_FREE_C20[tides]
    if not -4.9e-4 < c[2, 0] < -4.8e-4 or max(np.abs(c[1:]).max(), np.abs(s).max()) > 1e-3 or c[0, 0] != 1:
        raise InputError(
            f"{source}: the coefficients are not the Earth's when read as {norm}; check the norm line"
        )
    if missing := (degree + 1) * (degree + 2) // 2 - 3 - sum(n > 1 for n, _ in terms):
        structlog.get_logger().warning(
            f"{source} lacks {missing} terms up to degree {degree}; they are taken as 0"
        )
    return GravityField(mu, radius, c, s)


def _constants(header: dict[str, str]) -> tuple[float, float]:
    mu = header.get("earth_gravity_constant", header.get("gravity_constant"))
    if mu is None or "radius" not in header:
        raise InputError("the header needs earth_gravity_constant and radius; add them")
    if not (3.98e14 < number(mu) < 3.99e14 and 6.37e6 < number(header["radius"]) < 6.39e6):
        raise InputError(
            "the gravity constant and radius are not the Earth's in SI units; use an Earth model"
        )
    return number(mu), number(header["radius"])


def _terms(
    body: str, first_line: int, source: str, day: float | None
) -> dict[tuple[int, int], tuple[float, float]]:
    """C and S by degree and order. `day`, as yyyymmdd, chooses among periods of validity."""
    terms: dict[tuple[int, int], tuple[float, float]] = {}
    ranks: dict[tuple[int, int], tuple[bool, float]] = {}
    with Place(source) as place:
        for place.line, line in enumerate(body.split("\n"), first_line):
            cells = line.lower().split()
            if not cells or cells[0] in _VARYING or cells[0].startswith("#"):
                continue
            if cells[0] not in ("gfc", "gfct") or len(cells) < 5:
                raise InputError(f"{line.strip()[:60]!r} is not 'gfc degree order C S'; correct or remove it")
            n, m = number(cells[1]), number(cells[2])
            if not 0 <= m <= n or n % 1 or m % 1:
                raise InputError(f"degree {cells[1]} has no order {cells[2]}; correct or remove the line")
            if n > MAX_DEGREE:
                continue
            key = int(n), int(m)
            if cells[0] == "gfct" and day is not None:
                start = number(cells[-2])
                rank = (True, start) if start < day + 1 else (False, -start)
                if rank < ranks.get(key, rank):
                    continue
                ranks[key] = rank
            terms[key] = number(cells[3]), number(cells[4])
    return terms


def _normalising(n: int, m: int) -> float:
    return math.exp((math.lgamma(n + m + 1) - math.lgamma(n - m + 1)) / 2) / math.sqrt(
        (2 - (m == 0)) * (2 * n + 1)
    )
