"""A gravity field's coefficients, and the one that ships with navsim (data/README.md has its origin)."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from navsvc.dynamics.arrays import Floats
from protocols.constants import EGM2008_MU_M3PS2, EGM2008_RADIUS_M

DATA = Path(__file__).parent / "data"


@dataclass(frozen=True, eq=False)
class GravityField:
    """Fully normalised, tide-free coefficients: square arrays indexed [degree, order]."""

    mu_m3ps2: float
    radius_m: float
    c: Floats
    s: Floats

    @property
    def degree(self) -> int:
        return len(self.c) - 1


@cache
def egm2008() -> GravityField:
    c, s = np.load(DATA / "egm2008.npy")
    return GravityField(EGM2008_MU_M3PS2, EGM2008_RADIUS_M, c, s)
