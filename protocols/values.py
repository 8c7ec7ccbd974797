"""Numbers from text, and errors that say where the text was."""

import math
from decimal import Decimal
from types import TracebackType

from protocols.errors import InputError

MAX_MAGNITUDE = 1e30


class Place:
    """A context that puts a file's name, and the current `line` if set, before any `InputError`."""

    def __init__(self, source: object, line: int = 0) -> None:
        self.source, self.line = source, line

    def __enter__(self) -> "Place":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if isinstance(error, InputError):
            raise InputError(f"{self.source}{f', line {self.line}' if self.line else ''}: {error}") from None


def number(text: str) -> float:
    """A finite number, which may have a Fortran D for its exponent."""
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(text.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
    if not abs(value) < MAX_MAGNITUDE:
        raise InputError(f"{text.strip()[:40]!r} is not a usable number; correct or remove it")
    return value


def scaled(text: str, unit: int) -> int:
    """A decimal number times a whole unit, without the rounding of a float."""
    if not number(text):
        return 0
    return round(Decimal(text.strip().upper().replace("D", "E")) * unit)
