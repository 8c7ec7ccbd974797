"""A receiver's fixes from a table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import structlog

from navsvc.layout import VELOCITY
from protocols.messages import Fix
from protocols.text import File, Text
from sim.formats import packed_fixes, reference
from sim.formats.sequences import Packed
from sim.formats.state_table import parse_state_table
from sim.scenario.table import TableOptions

_MAX_VALUE = 1e12


@dataclass(frozen=True)
class FixTable:
    fixes: list[Fix]
    """In order of time. Outliers are kept: gating them is the filter's job."""
    skipped: dict[str, int]
    """Rows left out, by reason: no_fix, bad_cell, repeated, conflicting, out_of_range."""


def read_fix_table(path: Path | str, options: TableOptions | None = None) -> FixTable:
    return parse_fix_table(File(path), str(path), options)


def parse_fix_table(text: Text, source: str, options: TableOptions | None = None) -> FixTable:
    fixes, skipped = pack_fix_table(text, source, options or TableOptions())
    return FixTable(list(fixes), skipped)


def pack_fix_table(
    text: Text, source: str, options: TableOptions, near_ns: int | None = None
) -> tuple[Packed[Fix], dict[str, int]]:
    """The parts of a `FixTable`, for a log of any length."""
    table = parse_state_table(text, source, options, near_ns=near_ns)
    if not table.fits:
        structlog.get_logger().warning(
            f"{source}: the fixes do not move as an orbit does; check the columns and the times"
        )
    moving = np.isfinite(table.states[:, 3])
    states = reference.to_itrf(table.frame, table.times_ns, np.nan_to_num(table.states, copy=False))
    sigmas = table.sigmas
    if table.frame != "ITRF":  # the axes are not ours, so each gets the mean variance
        sigmas = np.sqrt((sigmas.reshape(-1, 2, 3) ** 2).mean(axis=2)).repeat(3, axis=1)
    usable = np.flatnonzero(((states >= -_MAX_VALUE) & (states <= _MAX_VALUE)).all(axis=1))
    states[~moving, VELOCITY] = np.nan
    columns = *states.T, *sigmas.T, table.satellites, table.pdop, np.zeros(len(states))
    fixes = packed_fixes.from_columns(table.times_ns, columns)[usable]
    lost = {"out_of_range": len(states) - len(fixes)} if len(fixes) < len(states) else {}
    return fixes, table.skipped | lost
