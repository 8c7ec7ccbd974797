"""A table of attitudes: a time and a quaternion in each row."""

import math
import re
from array import array
from pathlib import Path

import numpy as np

from navsvc.dynamics.arrays import Floats, Times, lengths
from protocols.errors import InputError
from protocols.text import File, head
from protocols.values import Place
from sim.formats.columns import time_columns
from sim.formats.table_times import clock_for
from sim.formats.tables import is_blank, scan_table
from sim.scenario.table import TableOptions

NORM_TOLERANCE = 0.01
_ORDERS = ("wxyz", "sxyz", "0123", "c123", "4123")
"""The ways to name a quaternion's parts, each with the scalar first."""
_PART = re.compile(r"(?:.*[^a-z])?q(?:uat(?:ernion)?)?[ _.\[(]*([wxyzsc0-4])[\])]?")


def read_attitudes(path: Path | str, options: TableOptions | None = None) -> tuple[Times, Floats]:
    """GPS times in order, and unit quaternions with the scalar first. Rows without one are left out."""
    options, example = options or TableOptions(), "such as time_utc,qw,qx,qy,qz"
    if re.search(r"CCSDS_A[EP]M_VERS|BEGIN Attitude", head(File(path))):
        raise InputError(
            f"{path} is a CCSDS or STK attitude file, which is not read: give a table, {example}"
        )
    table = scan_table(File(path), str(path), options.decimal)
    named = [(part[1], at) for at, name in enumerate(table.header) if (part := _PART.fullmatch(name.lower()))]
    order = next((one for one in _ORDERS if sorted(one) == sorted(part for part, _ in named)), None)
    if not order or not (columns := time_columns(table)):
        raise InputError(
            f"{path} needs a header row with a time and one quaternion, {example}; "
            f"it has {', '.join(table.header)[:200] or 'none'}"
        )
    places = [dict(named)[part] for part in order]
    clock, times_ns, values = clock_for(table, table.rows, columns, options), array("q"), array("d")
    with Place(path) as place:
        for place.line, row in zip(table.lines, table.rows, strict=True):
            if all(is_blank(row[at]) for at in places):
                continue
            quaternion = [table.number(row[at]) for at in places]
            if not abs(math.hypot(*quaternion) - 1) <= NORM_TOLERANCE:
                raise InputError(f"the quaternion's length is {math.hypot(*quaternion):.3g}, and must be 1")
            times_ns.append(clock(row))
            values.extend(quaternion)
    times, first = np.unique(times_ns, return_index=True)
    if len(times) < 2:
        raise InputError(f"{path} has attitudes for fewer than two times: add rows that cover the run")
    quaternions = np.array(values).reshape(-1, 4)[first]
    return times, quaternions / lengths(quaternions)[:, None]
