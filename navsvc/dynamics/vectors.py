"""Three-vectors as tuples, which compiled code keeps in registers."""

import math

from navsvc.dynamics.arrays import Floats
from navsvc.jit import inner

Vec = tuple[float, float, float]
Mat = tuple[Vec, Vec, Vec]
"""By rows."""
ZERO = (0.0, 0.0, 0.0)
UNIT = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@inner
def load(values: Floats, at: int) -> Vec:
    return values[at], values[at + 1], values[at + 2]


@inner
def store(values: Floats, at: int, a: Vec) -> None:
    values[at], values[at + 1], values[at + 2] = a


@inner
def plus(a: Vec, factor: float, b: Vec) -> Vec:
    """a + factor b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner
def times(factor: float, a: Vec) -> Vec:
    return factor * a[0], factor * a[1], factor * a[2]


@inner
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def norm(a: Vec) -> float:
    return math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])


@inner
def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner
def rotate(m: Mat, a: Vec) -> Vec:
    """m a"""
    return dot(m[0], a), dot(m[1], a), dot(m[2], a)


@inner
def unrotate(m: Mat, a: Vec) -> Vec:
    """The transpose of m, times a."""
    return plus(plus(times(a[0], m[0]), a[1], m[1]), a[2], m[2])
