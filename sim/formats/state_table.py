"""A table of states or fixes as sorted arrays in SI units, checked against the laws of motion."""

import math
import re
from array import array
from collections import Counter
from dataclasses import dataclass
from itertools import compress

import numpy as np
import structlog

from navsvc.dynamics.arrays import Floats, Times, lengths
from protocols.errors import InputError
from protocols.text import Text
from protocols.values import Place
from sim.formats import eras, geodetic, plausibility, reference
from sim.formats.columns import (
    GEODETIC,
    POSITION,
    POSITION_SIGMA,
    UNITS_M,
    VELOCITY,
    VELOCITY_SIGMA,
    Column,
    find_columns,
)
from sim.formats.sequences import Reread
from sim.formats.table_times import clock_for, is_utc
from sim.formats.tables import SPREADSHEET_ERROR, Table, is_blank, scan_table
from sim.scenario.table import Frame, TableOptions

MAX_CONFLICTING_SHARE = 0.25
_VALID = re.compile(r"true|t|yes|y|ok|a|valid|good|fix|fixed|3d|3d?fix|fix3d|solcomputed|wahr|vrai|x")
_INVALID = re.compile(
    r"false|f|no|n|v|invalid|bad|nofix|2d|2dfix|fix2d|insufficientobs|coldstart|falsch|faux"
)

log = structlog.get_logger()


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


def _wanted(columns: dict[str, Column]) -> list[Column | None]:
    """Position, velocity, the sigmas of each, satellites and PDOP."""
    is_geodetic, vertical = "x_m" not in columns, "down" if "down" in columns else "up"
    local = ("north", "east", vertical) if columns.keys() >= {"north", "east", vertical} else VELOCITY
    groups = (
        [GEODETIC, VELOCITY if VELOCITY[0] in columns else local] if is_geodetic else [POSITION, VELOCITY]
    )
    for sigmas, of_all in ((POSITION_SIGMA, "sigma_m"), (VELOCITY_SIGMA, "sigma_mps")):
        groups.append(sigmas if columns.keys() & set(sigmas) else (of_all,) * 3)
    return [
        columns.get(name) for name in (*(name for group in groups for name in group), "satellites", "pdop")
    ]


def _from_geodetic(
    source: str,
    columns: dict[str, Column],
    values: Floats,
    wanted: list[Column | None],
    options: TableOptions,
) -> None:
    """Make Earth-fixed values of them, in place."""
    latitude, longitude, height = (columns[name] for name in GEODETIC)
    north_deg, east_deg = [
        np.degrees(values[:, at]) if one.unit == "rad" else values[:, at].copy()
        for at, one in enumerate((latitude, longitude))
    ]
    east_deg *= -1 if re.search(r"(?i)(?<![a-z])w(est)?(?![a-z])", longitude.name) else 1
    unit = options.position_unit or height.unit or ("km" if np.median(values[:, 2]) < 5e4 else "m")
    if "msl" in height.name.lower():
        log.warning(f"{source}: heights above sea level are read as above the ellipsoid, up to 100 m off")
    with Place(source):
        values[:, :3] = geodetic.positions_m(north_deg, east_deg, values[:, 2] * UNITS_M.get(unit, 1.0))
    if VELOCITY[0] not in columns:
        values[:, 3:6] = geodetic.from_local(
            north_deg, east_deg, values[:, 3:6] * [1, 1, 1 if "down" in columns else -1]
        )
    wanted[:3] = [Column(0, unit="m")] * 3


def _fill_sigmas(source: str, values: Floats, wanted: list[Column | None]) -> None:
    """An axis without a column gets the largest sigma of the others."""
    for first in (6, 9):
        given = [at for at in range(first, first + 3) if wanted[at]]
        for at in sorted({*range(first, first + 3)} - set(given)) if given else ():
            name = (*POSITION_SIGMA, *VELOCITY_SIGMA)[at - 6]
            log.warning(f"{source} has no column for {name}, so the largest of the other axes is used")
            values[:, at], wanted[at] = values[:, given].max(axis=1), wanted[given[0]]


def parse_state_table(
    text: Text, source: str, options: TableOptions, keep_burns: bool = False, near_ns: int | None = None
) -> StateTable:
    """`keep_burns` keeps both rows where an instant has one position and two velocities.

    `near_ns` is a time near the table's own, by which to correct week rollovers.
    """
    table = scan_table(text, source, options.decimal)
    columns = find_columns(table, options)
    wanted, skipped = _wanted(columns), Counter[str]()
    times_ns, values = _read_rows(table, columns, wanted, options, skipped, near_ns)
    _fill_sigmas(source, values, wanted)
    if "x_m" not in columns:
        _from_geodetic(source, columns, values, wanted, options)
        options = options.replace(position_unit="m", frame="ITRF")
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
    near_ns: int | None,
) -> tuple[Times, Floats]:
    used = [column.at for column in columns.values()]
    valid = _validity(table, columns["valid"], options) if "valid" in columns else None
    kept, count = bytearray(len(table.rows)), 0
    values = np.full((len(table.rows), len(wanted)), np.nan)
    present = [at for at, column in enumerate(wanted) if column]
    cells = [column.at for column in wanted if column]
    with Place(table.source) as place:
        for index, (place.line, row) in enumerate(zip(table.lines, table.rows, strict=True)):
            if SPREADSHEET_ERROR.search(",".join(row)) and any(
                SPREADSHEET_ERROR.fullmatch(row[at]) for at in used
            ):
                skipped["bad_cell"] += 1
                continue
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
    if near_ns and options.week_rollovers is None:
        options = options.replace(week_rollovers=0)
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
    in_utc = is_utc(table, rows, columns, options)
    times_ns = eras.corrected(np.array(times, dtype=np.int64), near_ns, in_utc, table.source)
    return times_ns, values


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
        in_words = (
            _VALID.fullmatch(key)
            or _INVALID.fullmatch(key)
            or is_blank(cell)
            or SPREADSHEET_ERROR.fullmatch(cell)
        )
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
        if (match := re.match(r"(?:ref(?:erence)?[ _])?frame\s*[:=]\s*(\w[\w-]*)", line, re.IGNORECASE)) or (
            match := re.search(r":\s+(\w+(?: [Oo]f \w+)?) (?:ECF |ECI )?Position", line)
        ):
            name = name or match[1]
    if name.lower() in ("eci", "inertial"):
        raise InputError(
            f"{table.source}: ECI names several frames; choose with --set table.frame=GCRF (or TEME)"
        )
    try:
        return reference.frame_named(name or "ITRF")
    except InputError as error:
        if re.search(r"(?i)ec$|ecl|1950|epoch|moon|luna|sun", name):
            raise InputError(f"{table.source}: {error}") from None
        remedy = "or if it is another name for one of them, say which, like --set table.frame=GCRF"
        raise InputError(f"{table.source}: {error}, {remedy}") from None
