"""A table of the windows in which the receiver is on."""

import re
from collections.abc import Iterable
from pathlib import Path

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import Span, merged
from protocols.settings import parse_duration
from protocols.text import File
from protocols.values import Place
from sim.formats import dates, reference
from sim.formats.tables import Table, is_blank, scan_table, words
from sim.scenario.table import TableOptions

_ROLES = {
    "start": {"start", "begin", "from", "aos", "on"},
    "end": {"end", "stop", "until", "to", "los", "off"},
    "duration": {"duration", "length", "dur"},
}
_UNITS = {"ms": "ms", "s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?", "d": "d|days?"}
_SCALES = {"gps", "gpst", "utc", "tai", "tt"}
_FILLER = _SCALES | {"time", "date", "datetime", "at", "in", "t", "offset", "window", "receiver", "power"}


def read_windows(path: Path | str, start_ns: int, options: TableOptions | None = None) -> list[Span]:
    """Sorted GPS times of switching on and off, with overlapping windows joined.

    A start or an end is a date, in UTC unless the cell or the header says otherwise, or an offset from
    `start_ns`. Of `options`, only the date order and the decimal mark apply.
    """
    options = options or TableOptions()
    table = scan_table(File(path), str(path), options.decimal)
    columns = _columns(table)
    order = options.date_order or dates.date_order(row[at] for row in table.rows for at in columns.values())

    def instant(row: list[str], role: str) -> int:
        cell, name = row[columns[role]], _name(table, columns[role])
        if not dates.is_date(cell):
            return start_ns + _span_ns(table, cell, name)
        # "start_gps" names a time scale, but "gps_on" the receiver.
        named = [word for at, word in enumerate(name) if word in _SCALES and (at or word != "gps")]
        scale = dates.own_scale(cell) or reference.time_system_named(named[-1] if named else "UTC")
        return dates.parse(cell, scale, order)

    _refuse_serial_dates(table, columns["start"])
    windows = []
    with Place(path) as place:
        for place.line, row in zip(table.lines, table.rows, strict=True):
            on_ns = instant(row, "start")
            if "end" in columns and not ("duration" in columns and is_blank(row[columns["end"]])):
                off_ns = instant(row, "end")
            else:
                off_ns = on_ns + _span_ns(table, row[columns["duration"]], _name(table, columns["duration"]))
            if off_ns <= on_ns:
                raise InputError("the window does not end after it starts; correct or remove the row")
            windows.append((on_ns, off_ns))
    return merged(windows)


def _name(table: Table, at: int) -> list[str]:
    return words(table.header[at]) if table.header else []


def _unit(word: str) -> str | None:
    return next((unit for unit, pattern in _UNITS.items() if re.fullmatch(pattern, word)), None)


def _columns(table: Table) -> dict[str, int]:
    if not table.header and len(table.rows[0]) == 2 and dates.is_date(table.rows[0][0]):
        return {"start": 0, "end" if dates.is_date(table.rows[0][1]) else "duration": 1}
    found: dict[str, int] = {}
    for at, name in enumerate(table.header):
        key = {word for word in words(name) if word not in _FILLER and not _unit(word)}
        if key in ({"on"}, {"off"}) and not dates.is_date(table.rows[0][at]):
            continue  # these could as well be how long the receiver is on and off
        role = next((role for role in ("duration", "end", "start") if key & _ROLES[role]), None)
        if role and key <= _ROLES[role] | {"on"} and found.setdefault(role, at) != at:
            raise InputError(f"{table.source} has two columns for a window's {role}; keep one")
    if "start" not in found or len(found) < 2:
        raise InputError(
            f"{table.source} needs a header row with the columns start and end, or start and duration; "
            f"it has {', '.join(table.header)[:200] or 'none'}"
        )
    return found


def _refuse_serial_dates(table: Table, at: int) -> None:
    """A spreadsheet's day counts would pass for offsets of about half a day in seconds."""
    serial = (re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", row[at]) for row in table.rows)
    if any(map(_unit, _name(table, at))) or not all(serial):
        return
    days, first = {int(row[at][:5]) for row in table.rows}, table.rows[0][at]
    if max(days) - min(days) < 400 and (len(table.rows) > 1 or len(first) > 5):
        raise InputError(
            f"{table.source}, line {table.lines[0]}: {first!r} looks like a spreadsheet's date; "
            "format the column like 2024-03-01T12:00:00, or name it start_s if it holds seconds"
        )


def _span_ns(table: Table, cell: str, name: list[str]) -> int:
    """From "1:30:00", "90min", or a number in the header's unit or else in seconds."""
    if clock := re.fullmatch(r"(\d{1,5}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", cell):
        text = f"{clock[1]}h{clock[2]}min{clock[3].replace(',', '.')}s"
    elif cell[-1:].isalpha():
        text = re.sub(
            r"[a-z]+", lambda word: _unit(word[0]) or word[0], cell.lower().replace(table.decimal, ".")
        )
    else:
        text = table.plain(cell).removeprefix("+") + next(filter(None, map(_unit, name)), "s")
    try:
        return gpstime.ns(parse_duration(text))
    except InputError as error:
        raise InputError(f"{cell[:40]!r} is neither a date nor a span of time: {error}") from None


def windows_csv(windows: Iterable[Span]) -> str:
    """To the millisecond, as `read_windows` reads it."""
    rounded = ((round(begin, -6), round(end, -6)) for begin, end in windows)
    rows = (",".join(gpstime.iso(time_ns, "UTC") for time_ns in window) for window in merged(rounded))
    return "\n".join(["on_utc,off_utc", *rows, ""])
