"""Rows and columns from text as people and spreadsheets save it."""

import csv
import re
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from statistics import mode

from protocols.errors import InputError
from protocols.text import Text, count_lines, head, lines
from protocols.values import number
from sim.formats.sequences import Reread

MAX_ROWS = 3_000_000
MAX_COLUMNS = 1000
MAX_TITLE_LINES = 500
_SAMPLE_ROWS = 2000
_QUOTED_LINES = 20


_VALUE = re.compile(r"[+-]?[.,]?\d|[A-Za-z]{3,9}\.?,? \d\d?,? \d{4}")
_BLANK = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf"}
_UNIT = re.compile(r"[\[(]?([kcdm]?m(/s(ec)?|ps)?|s|sec|ms|min|h|-|utc|gpst?|tai|tt)[\])]?|", re.IGNORECASE)
_SUMMARY = re.compile(r"(totals?|sum|mean|average):?", re.IGNORECASE)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_WORD = re.compile(
    rf'"[^"]*"|(?:\d\d? +{_MONTH}|{_MONTH} +\d\d?,?) +\d{{4}}(?!\S)'  # quoted, or a date with spaces
    r"|\d\d?:\d\d\S*(?: [AP]M(?!\S))?(?: (?:UTC|GMT|GPST?|TAI|TT)(?!\S))?"
    r"|[^\s(\[]+(?:\s?[(\[][^\s)\]]*[)\]])?|\S+",
    re.IGNORECASE,
)
SPREADSHEET_ERROR = re.compile(
    r"#(?:DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|WERT!|ZAHL!|#{2,}(?=[,;\t]|$))|Err:\d{3}"
)
_DECIMAL = {mark: re.compile(rf"[+-]?\d*[{mark}]\d+(e\S+|\s?[a-z]+)?", re.IGNORECASE) for mark in ".,"}
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' \u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' \u2019]\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class Table:
    source: str
    title: list[str]
    """The lines above the header."""
    header: list[str]
    """Empty if there is none."""
    rows: Sequence[list[str]]
    """All of one length."""
    lines: Sequence[int]
    """Each row's line in the file."""
    decimal: str

    def plain(self, cell: str) -> str:
        """A number with a decimal point and no marks between its thousands."""
        if _GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^\d+\-{self.decimal}]", "", cell)
        if self.decimal == "," and "." in cell:
            raise InputError(f"{cell[:40]!r} has a decimal point among decimal commas; use one kind")
        return cell.replace(self.decimal, ".")

    def number(self, cell: str) -> float:
        return number(self.plain(cell))


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANK


def words(name: str) -> list[str]:
    """A column's name in lower-case words: "PosX [km/s]" gives pos, x, kmps."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()
    name = re.sub(r"(?<![a-z])([kcd]?m)(?:[/_ ]|_per_)s(?:ec)?(?:\^?-1)?(?![a-z])", r"\1ps", name)
    return re.findall(r"[^\W_]+", name)


def parse_table(text: str, source: str, decimal: str | None = None) -> Table:
    """As `scan_table`, with the rows in a list."""
    table = scan_table(text, source, decimal)
    return replace(table, rows=list(table.rows), lines=list(table.lines))


def scan_table(text: Text, source: str, decimal: str | None = None) -> Table:
    """Find the delimiter, the header and the decimal mark. Titles, comments and empty rows are left out.

    The rows are checked but not kept: each use reads them from the text again.
    """
    if "\0" in head(text)[:1000].rstrip("\0"):
        raise InputError(f"{source} is a binary file of a kind that navsim does not read; save it as CSV")
    if (last_line := count_lines(text)) > MAX_ROWS + 1:
        raise InputError(
            f"{source}, line {MAX_ROWS + 1} is past the limit of {MAX_ROWS} rows; cut it to the span you need"
        )
    top = list(islice(_filled_lines(text), MAX_TITLE_LINES + 50))
    bare = [(at, line.lstrip("#% ")) for at, line in top]
    delimiter = _delimiter(bare, source)
    head_rows = [row for _, row in _split(bare, delimiter, source)]
    counts = [_count_values(row) for row in head_rows]
    usual = mode([count for count in counts if count > 1] or [2])
    full = (
        i for i, count in enumerate(counts) if count >= max(2, usual * 0.7) and not _is_comment(top[i][1])
    )
    first = next(full, len(bare))
    header, header_at, data_at = _header(head_rows[:first])
    for at, (_, line) in enumerate(bare, 1):
        if at > header_at and line.strip() == "end_of_header":
            header, header_at, data_at, first = [], at, at, at
    if delimiter == " " and header and first < len(bare) and len(header) > len(head_rows[first]):
        spaced = re.split(r"\s{2,}", bare[header_at][1].strip())  # names of several words, as STK writes
        header = spaced if 0 <= len(head_rows[first]) - len(spaced) <= 1 else header
    repeats = head_rows[:data_at]
    first_width = max(len(header), len(head_rows[min(first, len(bare) - 1)]))

    def numbered_rows() -> Iterator[tuple[int, list[str]]]:
        data = (line for line in islice(_filled_lines(text), data_at, None) if not _is_comment(line[1]))
        width, above = first_width, list[str]()
        for at, row in _split(data, delimiter, source):
            if row in repeats or not any(map(_VALUE.match, row)) or _SUMMARY.fullmatch(row[0]):
                continue
            if delimiter == " " and header and len(row) > len(header):
                row, width = _with_times_joined(row, len(header)), len(header)
            if any(row[len(header) or width :]):
                raise InputError(
                    f"{source}, line {at} has {len(row)} cells where {len(header) or width} are expected; "
                    "if the file is meant as a table, correct the line or quote cells that hold the delimiter"
                )
            if len(row) < len(header) and at == last_line and above and above[len(row)]:
                raise InputError(f"{source}, line {at} is cut short; remove it")
            above = row if len(row) == width else (row + [""] * (width - len(row)))[:width]
            yield at, above

    numbers = array("i")

    def sample() -> Iterator[tuple[int, list[str]]]:
        for at, row in numbered_rows():
            if not len(numbers) % (last_line // _SAMPLE_ROWS + 1):
                yield at, row
            numbers.append(at)

    mark = _decimal_mark(sample(), source, decimal)
    if not numbers or first_width < 2:
        raise InputError(f"{source} has no rows of data")
    rows = Reread(lambda: (row for _, row in numbered_rows()), len(numbers))
    return Table(source, [line for _, line in bare[:header_at]], header, rows, numbers, mark)


def _with_times_joined(row: list[str], width: int) -> list[str]:
    """Where one name stands over a date, a time of day and perhaps a zone."""
    row = list(row)
    for at in range(len(row) - 1, 0, -1):
        is_zone = re.fullmatch(r"[+-]\d\d:?[034][05]", row[at]) and ":" in row[at - 1]
        if len(row) > width and (is_zone or re.match(r"\d\d?:\d\d", row[at])):
            row[at - 1 : at + 1] = [f"{row[at - 1]} {row[at]}"]
    return row


def _filled_lines(text: Text) -> Iterator[tuple[int, str]]:
    return (line for line in enumerate(lines(text), 1) if line[1].strip(' \t,;|"'))


def _is_comment(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(("#", "%", "//")) and not (
        SPREADSHEET_ERROR.match(text) and re.search(r"\d\.\d", text)
    )


def _count_values(row: list[str]) -> int:
    return sum(bool(_VALUE.match(cell)) for cell in row)


def _split(
    numbered: Iterable[tuple[int, str]], delimiter: str, source: str
) -> Iterator[tuple[int, list[str]]]:
    """Each line's cells. A quoted cell may run over a few lines."""
    rest = iter(numbered)
    below = deque(islice(rest, 1))
    while below:
        at, line = below.popleft()
        if delimiter == " ":
            cells = [word.strip('"') for word in _WORD.findall(line)]
        elif '"' in line:
            below += islice(rest, _QUOTED_LINES - 1 - len(below))
            ahead = (text + " " for _, text in [(at, line), *below])
            reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True)
            try:
                cells = next(reader)
            except csv.Error as error:
                raise InputError(f"{source}, line {at}: {error}; correct the line") from None
            if reader.line_num > 1 and _count_values(below[0][1].split(delimiter)) > 2:
                cells = line.split(delimiter)  # a stray quote must not swallow the rows below it
            else:
                for _ in range(reader.line_num - 1):
                    below.popleft()
                    yield at, []
        else:
            cells = line.split(delimiter)
        if len(cells) > MAX_COLUMNS:
            raise InputError(f"{source}, line {at} has more than the limit of {MAX_COLUMNS} columns")
        yield at, [cell.strip().lstrip("'") for cell in cells]
        if not below and (following := next(rest, None)):
            below.append(following)


def _delimiter(top: list[tuple[int, str]], source: str) -> str:
    """The first delimiter that splits most of the last lines of the sample into values."""
    sample = [line for line in top if re.search(r"\d", line[1])][-30:]
    scores = {
        delimiter: sum(_count_values(row) > 1 for _, row in _split(sample, delimiter, source))
        for delimiter in "\t;|, "
    }
    if not any(scores.values()):
        raise InputError(f"{source} is not a table, or has no rows of data; save it as CSV with a header row")
    return next(delimiter for delimiter, score in scores.items() if score > max(scores.values()) / 4)


def _header(rows: list[list[str]]) -> tuple[list[str], int, int]:
    """From the rows above the first full one: the names, their row, and the row where data starts."""
    named = [
        at for at, row in enumerate(rows) if sum(map(bool, row)) > 1 and _count_values(row) * 3 < len(row)
    ]
    named = [at for at in named if not _VALUE.match(rows[at][0]) and "".join(rows[at]).strip("-=")]
    if not named:
        return [], len(rows), len(rows)
    last = named[-1]
    if len(named) > 1 and all(_UNIT.fullmatch(cell) for cell in rows[last]):
        names, units = rows[named[-2]], rows[last] + [""] * len(rows[named[-2]])
        header = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=False)]
        return header, named[-2], last + 1
    return rows[last], last, last + 1


def _decimal_mark(sample: Iterable[tuple[int, list[str]]], source: str, given: str | None) -> str:
    """The mark that most numbers can only be read with, unless one is given."""
    votes: Counter[str] = Counter()
    doubt = None
    for line, row in sample:
        for cell in row:
            fits = [mark for mark in ".," if _GROUPED[mark].fullmatch(cell) or _DECIMAL[mark].fullmatch(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and "," in cell:
                doubt = doubt or (line, cell)
    if doubt and not votes and not given:
        raise InputError(
            f"{source}, line {doubt[0]}: the comma in {doubt[1]!r} could mark decimals or thousands; "
            "write the number without it, or give the decimal mark with --set table.decimal=,"
        )
    return given or ("," if votes[","] > votes["."] else ".")
