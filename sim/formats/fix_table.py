"""A receiver's fixes from a table."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import structlog

from navsvc.layout import POSITION, VELOCITY
from protocols.messages import Fix
from protocols.receivers.reader import reported
from protocols.text import read_text
from sim.formats import reference
from sim.formats.state_table import parse_state_table
from sim.scenario.table import TableOptions

_MAX_VALUE = 1e12


@dataclass(frozen=True)
class FixTable:
    fixes: list[Fix]
    """In order of time. Outliers are kept: gating them is the filter's job."""
    skipped: dict[str, int]
    """Rows left out, by reason: no_fix, repeated, conflicting (one time, another state), out_of_range."""


def read_fix_table(path: Path | str, options: TableOptions | None = None) -> FixTable:
    return parse_fix_table(read_text(path), str(path), options)


def parse_fix_table(text: str, source: str, options: TableOptions | None = None) -> FixTable:
    table = parse_state_table(text, source, options or TableOptions())
    if not table.fits:
        structlog.get_logger().warning(
            f"{source}: the fixes do not move as an orbit does; check the columns and the times"
        )
    moving = np.isfinite(table.states[:, 3])
    states = reference.to_itrf(table.frame, table.times_ns, np.nan_to_num(table.states))
    sigmas = table.sigmas
    if table.frame != "ITRF":  # the axes are not ours, so each gets the mean variance
        sigmas = np.sqrt((sigmas.reshape(-1, 2, 3) ** 2).mean(axis=2)).repeat(3, axis=1)
    usable = (np.abs(states) <= _MAX_VALUE).all(axis=1)
    fixes = []
    for at in np.flatnonzero(usable).tolist():
        state, sigma = states[at].tolist(), tuple(sigmas[at].tolist())
        satellites, pdop = float(table.satellites[at]), float(table.pdop[at])
        fixes.append(
            Fix(
                time_ns=int(table.times_ns[at]),
                position_m=state[POSITION],
                velocity_mps=state[VELOCITY] if moving[at] else None,
                position_sigma_m=reported(sigma[POSITION]),
                velocity_sigma_mps=reported(sigma[VELOCITY]) if moving[at] else None,
                satellites=math.floor(satellites) if 0 <= satellites <= 255 else None,
                pdop=pdop if pdop >= 0 else None,
            )
        )
    lost = {"out_of_range": len(states) - len(fixes)} if len(fixes) < len(states) else {}
    return FixTable(fixes, table.skipped | lost)
