"""Rows and columns from text as people and spreadsheets save it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import mode

from protocols.errors import InputError
from protocols.values import number

MAX_ROWS = 3_000_000
MAX_COLUMNS = 1000
MAX_TITLE_LINES = 500
_SAMPLE_ROWS = 2000


_VALUE = re.compile(r"[+-]?[.,]?\d|[A-Za-z]{3,9}\.?,? \d\d?,? \d{4}")
_BLANK = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf"}
_UNIT = re.compile(r"[\[(]?([kcdm]?m(/s(ec)?|ps)?|s|sec|ms|min|h|-|utc|gpst?|tai|tt)[\])]?|", re.IGNORECASE)
_SUMMARY = re.compile(r"(totals?|sum|mean|average):?", re.IGNORECASE)
_WORD = re.compile(r"[^\s(\[]+(?:\s?[(\[][^\s)\]]*[)\]])?|\S+")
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
    rows: list[list[str]]
    """All of one length."""
    lines: list[int]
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
    """Find the delimiter, the header and the decimal mark. Titles, comments and empty rows are left out."""
    if "\0" in text[:1000]:
        raise InputError(f"{source} is a binary file of a kind that navsim does not read; save it as CSV")
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS} rows; cut it to the span you need")
    lines = [(at, line) for at, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    head = [(at, line.lstrip("#% ")) for at, line in lines[: MAX_TITLE_LINES + 50]]
    delimiter = _delimiter(head, source)
    head_rows = [row for _, row in _split(head, delimiter, source)]
    counts = [_count_values(row) for row in head_rows]
    usual = mode([count for count in counts if count > 1] or [2])
    full = (
        i for i, count in enumerate(counts) if count >= max(2, usual * 0.7) and not _is_comment(lines[i][1])
    )
    first = next(full, len(head))
    header, header_at, data_at = _header(head_rows[:first])
    for at, (_, line) in enumerate(head, 1):
        if at > header_at and line.strip() == "end_of_header":
            header, header_at, data_at, first = [], at, at, at
    rows: list[list[str]] = []
    numbers = []
    data = [(at, line) for at, line in lines[data_at:] if not _is_comment(line)]
    repeats = head_rows[:data_at]
    width = max(len(header), *(len(row) for row in head_rows[min(first, len(head) - 1) :][:1]))
    for at, row in _split(data, delimiter, source):
        if row in repeats or not any(_VALUE.match(cell) for cell in row) or _SUMMARY.fullmatch(row[0]):
            continue
        if delimiter == " " and header and len(row) == len(header) + 1 and ":" in row[1]:
            row, width = [f"{row[0]} {row[1]}", *row[2:]], len(header)
        if any(row[len(header) or width :]):
            raise InputError(
                f"{source}, line {at} has {len(row)} cells where {len(header) or width} are expected; "
                "if the file is meant as a table, correct the line or quote cells that hold the delimiter"
            )
        if len(row) < len(header) and at == lines[-1][0] and rows and rows[-1][len(row)] and text[-1] != "\n":
            raise InputError(f"{source}, line {at} is cut short; remove it")
        rows.append((row + [""] * (width - len(row)))[:width])
        numbers.append(at)
    if not rows or width < 2:
        raise InputError(f"{source} has no rows of data")
    title = [line for _, line in head[:header_at]]
    return Table(source, title, header, rows, numbers, decimal or _decimal_mark(rows, numbers, source))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//"))


def _count_values(row: list[str]) -> int:
    return sum(bool(_VALUE.match(cell)) for cell in row)


def _split(lines: Sequence[tuple[int, str]], delimiter: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each line's cells. A quoted cell may run over a few lines."""
    following = iter(enumerate(lines))
    for index, (at, line) in following:
        if delimiter == " ":
            cells = [word.strip('"') for word in _WORD.findall(line)]
        elif '"' in line:
            ahead = (text + " " for _, text in lines[index : index + 20])
            reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True)
            try:
                cells = next(reader)
            except csv.Error as error:
                raise InputError(f"{source}, line {at}: {error}; correct the line") from None
            if reader.line_num > 1 and _count_values(lines[index + 1][1].split(delimiter)) > 2:
                cells = line.split(delimiter)  # a stray quote must not swallow the rows below it
            else:
                list(islice(following, reader.line_num - 1))
                yield from ((at, []) for _ in range(reader.line_num - 1))
        else:
            cells = line.split(delimiter)
        if len(cells) > MAX_COLUMNS:
            raise InputError(f"{source}, line {at} has more than the limit of {MAX_COLUMNS} columns")
        yield at, [cell.strip().lstrip("'") for cell in cells]


def _delimiter(head: list[tuple[int, str]], source: str) -> str:
    """The first delimiter that splits most of the last lines of the sample into values."""
    sample = [line for line in head if re.search(r"\d", line[1])][-30:]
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
    named = [at for at in named if not _VALUE.match(rows[at][0])]
    if not named:
        return [], len(rows), len(rows)
    last = named[-1]
    if len(named) > 1 and all(_UNIT.fullmatch(cell) for cell in rows[last]):
        names, units = rows[named[-2]], rows[last] + [""] * len(rows[named[-2]])
        header = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=False)]
        return header, named[-2], last + 1
    return rows[last], last, last + 1


def _decimal_mark(rows: list[list[str]], lines: list[int], source: str) -> str:
    """The mark that most numbers can only be read with."""
    votes: Counter[str] = Counter()
    doubt = None
    step = len(rows) // _SAMPLE_ROWS + 1
    for line, row in zip(lines[::step], rows[::step], strict=True):
        for cell in row:
            fits = [mark for mark in ".," if _GROUPED[mark].fullmatch(cell) or _DECIMAL[mark].fullmatch(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and "," in cell:
                doubt = doubt or (line, cell)
    if doubt and not votes:
        raise InputError(
            f"{source}, line {doubt[0]}: the comma in {doubt[1]!r} could mark decimals or thousands; "
            "write the number without it, or give the decimal mark with --set table.decimal=,"
        )
    return "," if votes[","] > votes["."] else "."
