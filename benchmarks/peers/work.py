"""The work that navsim and its peers are all given: the orbit of tests/reference, and fixes along it."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats, Times
from navsvc.settings import SpacecraftSettings
from tests import orekit as reference

START_NS, STATE_GCRF = reference.START_NS, reference.STATE_GCRF
CRAFT = SpacecraftSettings(area_to_mass_m2pkg=0.0043, drag_coefficient=2.2, radiation_coefficient=1.0)
POSITION_SIGMA_M, VELOCITY_SIGMA_MPS = 10.0, 0.01
FIX_SIGMAS = np.repeat([POSITION_SIGMA_M, VELOCITY_SIGMA_MPS], 3)

Cycle = Callable[[int], Any]
"""Runs a filter's cycle for the fix of that index, and reads out its state and covariance."""
Day = Callable[[Times], Floats]
"""Flies the orbit to the last of some times with dense output, and returns its ITRF position at each."""

_scratch = tempfile.TemporaryDirectory()


@dataclass(frozen=True)
class Filtering:
    """A six-state filter that starts from the first fix, with the fixes' own covariance."""

    degree: int
    """Gravity is the only force; 2 is J2 alone."""
    noise_m2ps3: float
    times_ns: Times
    fixes: Floats

    @property
    def process_noise(self) -> Floats:
        """White acceleration noise over one second."""
        return self.noise_m2ps3 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(3))


def scratch() -> Path:
    """A folder that lasts as long as the process."""
    return Path(_scratch.name)


@cache
def egm96() -> Path:
    """The reference's gravity field as an ICGEM file, with every header key that a peer asks for."""
    path = reference.write_egm96(scratch() / "egm96.gfc")
    text = path.read_text().replace("end_of_head", "modelname EGM96\nerrors no\nend_of_head")
    path.write_text(text)
    return path
