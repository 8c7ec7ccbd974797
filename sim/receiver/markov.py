"""The one loop of the receiver's errors that cannot be written over whole arrays."""

import math

from navsvc.dynamics.arrays import Floats, Times
from navsvc.jit import kernel


@kernel
def gauss_markov(times_ns: Times, tau_s: float, path: Floats) -> None:
    """Turn the standard normal rows after the first into the process that goes on from the first."""
    for i in range(1, len(path)):
        kept = math.exp((times_ns[i - 1] - times_ns[i]) * 1e-9 / tau_s)
        fresh = math.sqrt(1 - kept * kept)
        for j in range(path.shape[1]):
            path[i, j] = kept * path[i - 1, j] + fresh * path[i, j]
