"""Fixes as columns of numbers, in a tenth of the memory that they take as messages."""

import math
from array import array
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from navsvc.dynamics.arrays import Floats, Times
from protocols.messages import Fix
from protocols.receivers.reader import reported
from sim.formats.sequences import Packed

WIDTH = 15
"""Position, velocity, the sigmas of each, satellites, PDOP and the velocity's latency; NaN if unknown."""
_UNKNOWN = (math.nan,) * 3


def from_columns(times_ns: Times, columns: Sequence[Floats]) -> Packed[Fix]:
    """Of the `WIDTH` columns, those that do not hold one value throughout are copied."""
    usual = np.array([column[0] if len(column) else 0.0 for column in columns])
    bits = usual.view(np.int64)  # by which NaN equals itself
    varying = [at for at in range(WIDTH) if (columns[at].view(np.int64) != bits[at]).any()]
    kept = np.array([columns[at] for at in varying]).reshape(len(varying), len(times_ns))

    def make(rows: Times) -> Iterator[Fix]:
        values = np.tile(usual, (len(rows), 1))
        values[:, varying] = kept[:, rows].T
        return map(_fix, times_ns[rows].tolist(), values.tolist())

    return Packed(times_ns, np.arange(len(times_ns)), make)


def from_messages(fixes: Iterable[Fix]) -> Packed[Fix]:
    times_ns, values = array("q"), array("d")
    for fix in fixes:
        times_ns.append(fix.time_ns)
        for vector in (fix.position_m, fix.velocity_mps, fix.position_sigma_m, fix.velocity_sigma_mps):
            values.extend(vector or _UNKNOWN)
        values.extend(math.nan if one is None else one for one in (fix.satellites, fix.pdop))
        values.append(fix.velocity_latency_s)
    return from_columns(np.array(times_ns), list(np.frombuffer(values).reshape(-1, WIDTH).T))


def _fix(time_ns: int, row: list[float]) -> Fix:
    x, y, z, vx, vy, vz, sx, sy, sz, svx, svy, svz, satellites, pdop, latency_s = row
    moving = not math.isnan(vx)
    return Fix(
        time_ns=time_ns,
        position_m=(x, y, z),
        velocity_mps=(vx, vy, vz) if moving else None,
        position_sigma_m=reported((sx, sy, sz)),
        velocity_sigma_mps=reported((svx, svy, svz)) if moving else None,
        velocity_latency_s=latency_s,
        satellites=math.floor(satellites) if 0 <= satellites <= 255 else None,
        pdop=pdop if pdop >= 0 else None,
    )
