"""A table of the air's density along an orbit."""

import re
from array import array
from pathlib import Path

import numpy as np

from navsvc.dynamics.arrays import Floats, Times
from protocols.errors import InputError
from protocols.text import File
from protocols.values import Place
from sim.formats.columns import time_columns
from sim.formats.table_times import clock_for
from sim.formats.tables import is_blank, scan_table, words
from sim.scenario.table import TableOptions

MOST_KGPM3 = 1e-6
"""The density at about 95 km."""


def read_density(path: Path | str, options: TableOptions | None = None) -> tuple[Times, Floats]:
    """GPS times in order, and kg/m3. Rows with a blank density are left out."""
    options = options or TableOptions()
    table = scan_table(File(path), str(path), options.decimal)
    named = [at for at, name in enumerate(table.header) if {"density", "dens", "rho"} & set(words(name))]
    if len(named) != 1 or not (columns := time_columns(table)):
        raise InputError(
            f"{path} needs a header row with a time and one density, such as time_utc,density_kgpm3; "
            f"it has {', '.join(table.header)[:200] or 'none'}"
        )
    unit = 1e3 if re.search(r"(?<!k)g ?(/|p|_per_|_)? ?cm", table.header[named[0]].lower()) else 1.0
    clock, times_ns, densities = clock_for(table, table.rows, columns, options), array("q"), array("d")
    with Place(path) as place:
        for place.line, row in zip(table.lines, table.rows, strict=True):
            if is_blank(cell := row[named[0]]):
                continue
            densities.append(unit * table.number(cell))
            if not 0 < densities[-1] < MOST_KGPM3:
                raise InputError(f"{cell[:40]!r} is no density in orbit: give kg/m3, or leave the cell blank")
            times_ns.append(clock(row))
    times, first, counts = np.unique(times_ns, return_inverse=True, return_counts=True)
    if len(times) < 2:
        raise InputError(f"{path} has densities for fewer than two times: add rows that cover the run")
    return times, np.bincount(first, densities) / counts
