"""Array types, and arrays of vectors."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Times = NDArray[np.int64]


def dots(a: Floats, b: Floats) -> Floats:
    """Dot products along the last axis, in double precision."""
    return np.asarray(np.einsum("...i,...i->...", a, b, dtype=np.float64))


def lengths(vectors: Floats) -> Floats:
    return np.sqrt(dots(vectors, vectors))
