"""The GPS time of each row of a table, from whichever columns hold it."""

import re
from collections.abc import Callable, Sequence

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import DAY, EPOCH_MJD, SECOND, WEEK
from protocols.values import Place, scaled
from sim.formats import dates, reference
from sim.formats.columns import CALENDAR, Column
from sim.formats.tables import Table, words
from sim.scenario.table import TableOptions, TimeFormat, TimeSystem

Clock = Callable[[list[str]], int]

_STATED_SCALE = re.compile(
    r"time[ _](?:scale|system)\s*[:=]\s*(\w[\w ]*)|times?\s*[:=]\s*(UTC|GPST?|TAI|TT)\s*$", re.IGNORECASE
)
_UNITS_NS = {"s": SECOND, "ms": 1_000_000, "us": 1000, "ns": 1}
_COUNTS: dict[TimeFormat, tuple[int, int, TimeSystem | None]] = {
    "gps_seconds": (SECOND, 0, "GPS"),
    "gps_ns": (1, 0, "GPS"),
    "unix": (SECOND, 3657 * DAY, "UTC"),
    "mjd": (DAY, EPOCH_MJD * DAY, None),
    "jd": (DAY, (2_400_000 + EPOCH_MJD) * DAY + DAY // 2, None),
    "gmat_mjd": (DAY, (EPOCH_MJD - 30_000) * DAY + DAY // 2, None),
    "excel": (DAY, 29_226 * DAY, None),
}
"""A count's unit, its value at 1980-01-06, and its usual time scale."""


def clock_for(
    table: Table, rows: Sequence[list[str]], columns: dict[str, Column], options: TableOptions
) -> Clock:
    """A function from a row to its GPS time. `rows` are those that it will be given."""
    clock, time = _clock(table, rows, columns, options), columns.get("time")
    if time and time.zone_s and not dates.own_scale(rows[0][time.at]):
        zone_ns = time.zone_s * SECOND
        return lambda row: clock(row) - zone_ns
    return clock


def _clock(
    table: Table, rows: Sequence[list[str]], columns: dict[str, Column], options: TableOptions
) -> Clock:
    time = columns.get("time")
    whole_date = time is not None and dates.is_date(rows[0][time.at])
    if "week" in columns and not whole_date and (of_week := columns.get("seconds", time)):
        return _week_clock(table, columns["week"], of_week, options)
    if time and whole_date:
        return _calendar_clock(table, rows, [time], options)
    if "date" in columns and (time is None or ":" in rows[0][time.at]):
        return _calendar_clock(table, rows, [columns["date"], *filter(None, [time])], options)
    if all(name in columns for name in (*CALENDAR, "seconds")):
        parts = [columns[name] for name in (*CALENDAR, "seconds")]
        scale = _scale(table, parts, options)
        return lambda row: reference.parse_time(_joined([table.plain(row[part.at]) for part in parts]), scale)
    if count := time or columns.get("seconds"):
        return _count_clock(table, count, columns.get("seconds") if time else None, options, rows)
    raise InputError(f"{table.source} has no complete time; name it with --set table.columns.time=NAME")


def is_utc(
    table: Table, rows: Sequence[list[str]], columns: dict[str, Column], options: TableOptions
) -> bool:
    """Whether its times are read as UTC."""
    as_utc = clock_for(table, rows, columns, options.replace(time_scale="UTC"))
    return as_utc(rows[0]) == clock_for(table, rows, columns, options)(rows[0])


def _joined(parts: list[str]) -> str:
    year, month, day, hour, minute, seconds = parts
    second, _, fraction = seconds.partition(".")
    return f"{year}-{month}-{day}T{hour}:{minute:0>2}:{second:0>2}.{fraction}"


def _scale(
    table: Table, parts: list[Column], options: TableOptions, usual: TimeSystem | None = None
) -> TimeSystem:
    scale = options.time_scale or next((part.scale for part in parts if part.scale), None)
    for line in table.title:
        if not scale and (match := _STATED_SCALE.match(line)):
            with Place(table.source):
                scale = reference.time_system_named(match[1] or match[2])
    if scale := scale or usual:
        return scale
    raise InputError(
        f"{table.source} does not say whether its times are GPS time or UTC, which differ by over 100 km "
        "of flight; say which with --set table.time_scale=GPS (or UTC, TAI, TT). A local time needs its zone "
        "in the column's name, as in time (UTC+2)"
    )


def _calendar_clock(
    table: Table, rows: Sequence[list[str]], parts: list[Column], options: TableOptions
) -> Clock:
    order = options.date_order or dates.date_order(row[parts[0].at] for row in rows)
    stated = dates.own_scale(rows[0][parts[-1].at])
    scale = _scale(table, parts, options, stated)

    def clock(row: list[str]) -> int:
        cell = " ".join(row[part.at] for part in parts)
        own = None if options.time_scale or not cell[-2:].isalpha() else dates.own_scale(cell)
        return dates.parse(cell, own or scale, order)

    return clock


def _week_clock(table: Table, week: Column, of_week: Column, options: TableOptions) -> Clock:
    scale = _scale(table, [of_week, week], options, "GPS")
    unit_ns = _UNITS_NS.get(of_week.unit or ("ms" if "itow" in of_week.name.lower() else "s"), SECOND)

    def clock(row: list[str]) -> int:
        weeks, into_ns = table.number(row[week.at]), scaled(table.plain(row[of_week.at]), unit_ns)
        if weeks % 1 or not 0 <= into_ns <= WEEK:
            raise InputError(
                f"week {row[week.at]}, second {row[of_week.at]} does not exist; if the column is in "
                "milliseconds, end its name in _ms"
            )
        if weeks < 1024 and options.week_rollovers is None:
            raise InputError(
                f"week {row[week.at]} may be a 10-bit week number; say how often 1024 must be added, with "
                "--set table.week_rollovers=2 for April 2019 to 2038"
            )
        full = int(weeks) + 1024 * (options.week_rollovers or 0) * (weeks < 1024)
        return reference.from_count(gpstime.from_week(full, into_ns), scale)

    return clock


def _count_clock(
    table: Table, count: Column, seconds: Column | None, options: TableOptions, rows: Sequence[list[str]]
) -> Clock:
    kind = options.time_format or _count_kind(count)
    if kind is None and {"tow", "sow", "itow", "week"} & set(words(count.name)):
        raise InputError(
            f"{table.source}: {count.name!r} is a time of the week; name the week with "
            "--set table.columns.week=NAME"
        )
    if kind is None:
        raise InputError(
            f"{table.source}: the time {rows[0][count.at][:40]!r} is not a date; write it like "
            f"2024-03-01T12:00:00, or say what it counts with --set table.time_format={' or '.join(_COUNTS)}"
        )
    unit_ns, epoch_ns, usual = _COUNTS[kind]
    unit_ns = _UNITS_NS.get(count.unit, unit_ns) if unit_ns == SECOND else unit_ns
    scale = _scale(table, [count], options, usual)

    def clock(row: list[str]) -> int:
        count_ns = scaled(table.plain(row[count.at]), unit_ns) - epoch_ns
        if seconds and unit_ns == DAY and count_ns % DAY == 0:
            # Such seconds come from a day count held in a float, whose last digits are noise.
            count_ns += scaled(table.plain(row[seconds.at]), 1_000_000) * 1000
        if kind.startswith("gps") and count_ns <= 52 * WEEK:
            raise InputError(
                f"{row[count.at]} is too small to count from 1980; if it is a second of the week, "
                "name the week with --set table.columns.week=NAME"
            )
        return reference.from_count(count_ns, scale)

    return clock


def _count_kind(column: Column) -> TimeFormat | None:
    name = "".join(words(column.name))
    if column.name.endswith("ModJulian") and "." in column.name:  # GMAT counts from 5 January 1941
        return "gmat_mjd"
    if re.search("mjd|modifiedjulian", name):
        return "mjd"
    if re.search("jd|julian", name):
        return "jd"
    if re.search("unix|posix", name):
        return "unix"
    if name == "timens":
        return "gps_ns"
    return "gps_seconds" if column.scale == "GPS" and column.unit else None
