"""A table of states or fixes as sorted arrays in SI units, checked against the laws of motion."""

import math
import re
from array import array
from collections import Counter
from dataclasses import dataclass
from itertools import compress

import numpy as np

from navsvc.dynamics.arrays import Floats, Times, lengths
from protocols.errors import InputError
from protocols.text import Text
from protocols.values import Place
from sim.formats import plausibility, reference
from sim.formats.columns import (
    POSITION,
    POSITION_SIGMA,
    UNITS_M,
    VELOCITY,
    VELOCITY_SIGMA,
    Column,
    find_columns,
)
from sim.formats.sequences import Reread
from sim.formats.table_times import clock_for
from sim.formats.tables import Table, is_blank, scan_table
from sim.scenario.table import Frame, TableOptions

MAX_CONFLICTING_SHARE = 0.25
_VALID = re.compile(r"true|t|yes|y|ok|a|valid|good|fix|fixed|3d|3d?fix|fix3d|solcomputed|wahr|vrai|x")
_INVALID = re.compile(
    r"false|f|no|n|v|invalid|bad|nofix|2d|2dfix|fix2d|insufficientobs|coldstart|falsch|faux"
)


@dataclass(frozen=True)
class StateTable:
    """One row for each instant. What a row lacks is NaN."""

    times_ns: Times
    states: Floats
    """Six columns, in `frame`."""
    frame: Frame
    fits: bool
    """Whether they move as an orbit does."""
    sigmas: Floats
    satellites: Floats
    pdop: Floats
    skipped: dict[str, int]


def parse_state_table(text: Text, source: str, options: TableOptions, keep_burns: bool = False) -> StateTable:
    """`keep_burns` keeps both rows where an instant has one position and two velocities."""
    table = scan_table(text, source, options.decimal)
    columns = find_columns(table, options)
    groups = [POSITION, VELOCITY]
    groups.append(POSITION_SIGMA if POSITION_SIGMA[0] in columns else ("sigma_m",) * 3)
    groups.append(VELOCITY_SIGMA if VELOCITY_SIGMA[0] in columns else ("sigma_mps",) * 3)
    wanted = [
        columns.get(name) for name in (*(name for group in groups for name in group), "satellites", "pdop")
    ]
    skipped: Counter[str] = Counter()
    times_ns, values = _read_rows(table, columns, wanted, options, skipped)
    times_ns, values = _without_repeats(times_ns, values, source, skipped, keep_burns)

    forced = [options.position_unit, options.velocity_unit and options.velocity_unit.removesuffix("/s")]
    units = [column.unit.removesuffix("ps") if column else "" for column in wanted[:12]]
    units[:6] = [forced[at // 3] or unit for at, unit in enumerate(units[:6])]
    values[:, :12] *= [UNITS_M.get(unit, 1.0) for unit in units]
    factor = plausibility.position_factor(values[:, :3], source, units[0] in UNITS_M)
    values[:, :3] *= factor
    frame = options.frame or _stated_frame(table, columns["x_m"])
    reading = plausibility.reconcile(times_ns, values[:, :6], frame, source, units[3] in UNITS_M)
    # A sigma is in the unit of its quantity unless it has its own.
    found = [factor] * 3 + [_power_of_ten(values[:, 3:6], reading.states[:, 3:])] * 3
    for at in range(6):
        if units[6 + at] not in UNITS_M:
            values[:, 6 + at] *= UNITS_M.get(units[at], 1.0) * found[at]
        elif units[6 + at] == units[at]:
            values[:, 6 + at] *= found[at]
    return StateTable(
        times_ns, reading.states, reading.frame, reading.fits, values[:, 6:12], values[:, 12], values[:, 13],
        dict(+skipped),
    )  # fmt: skip


def _power_of_ten(before: Floats, after: Floats) -> float:
    old, new = lengths(before), lengths(after)
    both = (old > 0) & (new > 0)
    return 10.0 ** round(math.log10(np.median(new[both] / old[both]))) if both.any() else 1.0


def _read_rows(
    table: Table,
    columns: dict[str, Column],
    wanted: list[Column | None],
    options: TableOptions,
    skipped: Counter[str],
) -> tuple[Times, Floats]:
    valid = _validity(table, columns["valid"], options) if "valid" in columns else None
    kept, count = bytearray(len(table.rows)), 0
    values = np.full((len(table.rows), len(wanted)), np.nan)
    present = [at for at, column in enumerate(wanted) if column]
    cells = [column.at for column in wanted if column]
    with Place(table.source) as place:
        for index, (place.line, row) in enumerate(zip(table.lines, table.rows, strict=True)):
            if valid is None or row[columns["valid"].at] in valid:
                numbers = [math.nan if is_blank(row[at]) else table.number(row[at]) for at in cells]
                if any(numbers[:3]) and not math.isnan(sum(numbers[:3])):
                    values[count, present] = numbers
                    kept[index], count = True, count + 1
                    continue
            skipped["no_fix"] += 1
    if not count:
        raise InputError(
            f"{table.source} has no row with a valid position; if its validity column is misread, "
            "list the good values with --set table.valid_values=[...]"
        )
    rows = Reread(lambda: compress(table.rows, kept), count)
    clock, times = clock_for(table, rows, columns, options), array("q")
    with Place(table.source) as place:
        for place.line, row in zip(compress(table.lines, kept), rows, strict=True):
            if (time_ns := clock(row)) < 0:
                raise InputError("the time is before GPS time began in 1980; correct or remove the row")
            times.append(time_ns)
    values = values[:count]
    values[np.isnan(values[:, 3:6]).any(axis=1), 3:6] = np.nan
    if not ((values[:, 3:6] > 0) | (values[:, 3:6] < 0)).any():
        values[:, 3:6] = np.nan
    return np.array(times, dtype=np.int64), values


def _validity(table: Table, column: Column, options: TableOptions) -> set[str]:
    """The cells of the validity column that mark a fix."""
    keys = {
        cell: re.sub(r"[\s_-]|[.,]0+$", "", cell.lower()) for cell in {row[column.at] for row in table.rows}
    }
    if options.valid_values is not None:
        good = {re.sub(r"[\s_-]", "", str(value).lower()) for value in options.valid_values}
        return {cell for cell, key in keys.items() if key in good}
    codes = {key for key in keys.values() if re.fullmatch(r"\d", key)}
    name = column.name.lower()
    # A status of 0 is success to some receivers and failure to others; a fix type below 3 has no height.
    unclear = "stat" in name and not re.search("nav|fix", name)
    if re.search("nav|type|mode", name) and codes - {"0", "1"}:
        good = codes & {"3", "4"} or codes & {"2"}
    else:
        good = codes - {"0"}
    for cell, key in sorted(keys.items()):
        in_words = _VALID.fullmatch(key) or _INVALID.fullmatch(key) or is_blank(cell)
        if unclear if key in codes else not in_words:
            raise InputError(
                f"{table.source}: it is not certain whether {cell[:40]!r} in the column {column.name!r} "
                "marks a fix; list the values that do, like --set table.valid_values=[1]"
            )
    return {cell for cell, key in keys.items() if key in good or _VALID.fullmatch(key)}


def _without_repeats(
    times_ns: Times, values: Floats, source: str, skipped: Counter[str], keep_burns: bool
) -> tuple[Times, Floats]:
    order = np.argsort(times_ns, kind="stable")
    times_ns = times_ns[order]
    again = np.diff(times_ns) == 0
    ordered = (np.nan_to_num(column[order]) for column in values.T[:6])
    differs = np.column_stack([column[1:] != column[:-1] for column in ordered])
    if keep_burns:
        again &= differs[:, :3].any(axis=1) | ~differs.any(axis=1)
    skipped["conflicting"] = int((again & differs.any(axis=1)).sum())
    skipped["repeated"] = int(again.sum()) - skipped["conflicting"]
    if skipped["conflicting"] > max(1, MAX_CONFLICTING_SHARE * len(times_ns)):
        raise InputError(
            f"{source}: {skipped['conflicting']} rows share their time with a different state, as when a "
            "spreadsheet drops the seconds; save the times in full, and one satellite to a file"
        )
    keep = np.concatenate([[True], ~again])
    order = order[keep]
    for column in values.T:  # in place, as a long table has no room for a copy
        column[: len(order)] = column[order]
    return times_ns[keep], values[: len(order)]


def _stated_frame(table: Table, column: Column) -> Frame:
    name = column.frame
    for line in table.title:
        if match := re.match(r"(?:ref(?:erence)?[ _])?frame\s*[:=]\s*(\w[\w-]*)", line, re.IGNORECASE):
            name = name or match[1]
    if name.lower() == "eci":
        raise InputError(
            f"{table.source}: ECI names several frames; choose with --set table.frame=GCRF (or TEME)"
        )
    with Place(table.source):
        return reference.frame_named(name or "ITRF")
