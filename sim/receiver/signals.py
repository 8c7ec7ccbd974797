"""The GPS signals that reach a receiver. Arrays run over epochs, then channels, then axes."""

from typing import NamedTuple

import numpy as np

from navsvc.dynamics.arrays import Floats, Times
from protocols.constants import L1_HZ, L2_HZ
from sim.receiver.sky import Mask

L2_DELAY = (L1_HZ / L2_HZ) ** 2
"""The ionosphere's delay on L2 over that on L1."""


class Signals(NamedTuple):
    which: Times
    """The satellite on each channel, as an index into the constellation."""
    used: Mask
    tagged_m: Floats
    """The satellites at the GPS time equal to the tag."""
    tagged_mps: Floats
    sources_m: Floats
    """The satellites at transmission, in the Earth-fixed frame of reception."""
    clocks_s: Floats
    offsets_m: Floats
    """What the satellite's clock and relativity take off a range."""
    clean_m: Floats
    """The pseudorange without noise or ionosphere."""

    def on_channels(self, values: Floats, each: int) -> Floats:
        """From rows that have so many values for each satellite of the constellation."""
        return values.reshape(len(values), -1, each)[np.arange(len(values))[:, None], self.which]


def slant(sin_elevation: Floats) -> Floats:
    """Lear's ratio of the ionosphere's delay to that at the zenith, held at the horizon's below it."""
    sine = np.maximum(sin_elevation, 0)
    return np.asarray(2.037 / (sine + np.sqrt(sine**2 + 0.076)))
