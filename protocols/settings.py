"""Building blocks of every settings table: durations, instants, paths, presets, TOML and clear errors."""

import difflib
import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from datetime import date
from functools import cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails

from protocols import gpstime
from protocols.errors import InputError
from protocols.text import File
from protocols.values import Place

MAX_DURATION_S = 400 * 86_400.0
_UNITS_S = {"d": 86_400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6}
_UNIT = "(m|km|s|deg|hz|w|wh|mps|m2pkg)"
_TERM = r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*(d|h|min|ms|us|s)\s*"

_NAMED_MONTH = re.compile(r"(?:(\d\d?)[ -]([a-z]{3})[a-z]*|([a-z]{3})[a-z]* (\d\d?)),?[ -](\d{4})", re.I)

MAX_CHARACTERS = 20_000_000
MAX_DEPTH = 8
MAX_KEYS = 10_000
"""Different ones: the entries of a list share theirs."""
MAX_WORD = 1000
"""Characters in a key, or in a value without quotes."""
MAX_MARKS = 4_000_000
"""Brackets, commas, equals signs and line ends. Every list of a scenario at its longest needs fewer."""
_MAX_PROBLEMS = 500_000
_STRING = re.compile(
    r'"""(?:[^"\\]++|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?",
    re.DOTALL,
)
_UP_TO_MARK = re.compile(rf"""((?:{_STRING.pattern}|[^=,\[\]{{}}\n#"']++)*+)(?:#[^\n]*+)?(.?)""", re.DOTALL)
_TOO_DEEP = (
    f"this nests more than {MAX_DEPTH} deep, which no setting does; check its brackets, dots and quotes"
)


def parse_duration(value: object) -> float:
    """Seconds from a number of seconds or from text such as "9.8min" or "1h 30min"."""
    text = str(value).strip().lower()
    try:
        seconds = float(text)
    except ValueError:
        if len(text) > 40 or not re.fullmatch(f"({_TERM})+", text):
            raise InputError('write a duration like "90s", "9.8min", "8h" or "1d"') from None
        seconds = sum(float(n + power) * _UNITS_S[unit] for n, power, unit in re.findall(_TERM, text))
    if not 0 <= seconds <= MAX_DURATION_S:
        raise InputError(f"a duration must be between 0 and {format_duration(MAX_DURATION_S)}")
    return round(seconds, 9)


def format_duration(seconds: float) -> str:
    """Text that `parse_duration` reads back exactly, in the largest unit that divides the span."""
    for unit in ("d", "h", "min"):
        if seconds and math.fmod(seconds, _UNITS_S[unit]) == 0:
            return f"{seconds / _UNITS_S[unit]:.0f}{unit}"
    return f"{seconds:.9f}".rstrip("0").rstrip(".") + "s"


def parse_instant(value: object) -> int:
    text = (value.isoformat() if isinstance(value, date) else str(value)).strip()
    if named := _NAMED_MONTH.match(text):
        day, month, year = named[1] or named[4], (named[2] or named[3]).lower(), named[5]
        if month in gpstime.MONTHS:
            text = (
                f"{year}-{gpstime.MONTHS.index(month) + 1}-{day} {text[named.end() :].lstrip(' ,T')}".strip()
            )
    if text.upper().endswith("GPS"):
        return gpstime.parse(text[:-3], "GPS")
    return gpstime.parse(text.removesuffix("UTCG").removesuffix("UTC"), "UTC")


def _locate(path: Path, info: ValidationInfo) -> Path:
    base = Path((info.context or {}).get("base", "."))
    return (base / path.expanduser()).resolve()


Duration = Annotated[float, BeforeValidator(parse_duration), PlainSerializer(format_duration)]
"""Seconds."""
PositiveDuration = Annotated[Duration, Field(gt=0)]
Instant = Annotated[int, BeforeValidator(parse_instant), PlainSerializer(lambda t: f"{gpstime.iso(t)} GPS")]
"""GPS nanoseconds, written as ISO 8601: in UTC, or in GPS time when followed by "GPS"."""
FilePath = Annotated[Path, AfterValidator(_locate)]
"""A path, made absolute against the folder of the file that names it."""
Vector = tuple[float, float, float]


class Settings(BaseModel):
    """A table of settings. Unknown keys are refused; a `preset` key fills in the keys left out."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        values = {
            key: _choices(cls).get((key, value.lower()), value) if isinstance(value, str) else value
            for key, value in values.items()
        }
        if not cls.presets:
            return values
        name = values.get("preset", cls.model_fields["preset"].default)
        return {**cls.presets.get(str(name), {}), **values}

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed, unchecked. A dict changes those keys of a table."""
        tables = {key: getattr(self, key).replace(**new) for key, new in changes.items() if type(new) is dict}
        return self.model_copy(update=changes | tables)


@cache
def _choices(model: type[Settings]) -> dict[tuple[str, str], str]:
    """For each key that takes one of some words, those words by their lower case."""

    def words(annotation: Any) -> list[str]:
        return (
            [annotation]
            if isinstance(annotation, str)
            else [one for part in get_args(annotation) for one in words(part)]
        )

    fields = model.model_fields.items()
    return {(key, word.lower()): word for key, field in fields for word in words(field.annotation)}


def check_key(key: str) -> None:
    """Refuse a dotted key that is far beyond any valid one."""
    if key.count(".") >= MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if len(key) > MAX_WORD:
        raise InputError(f"{key[:20]!r}... is longer than the limit of {MAX_WORD} characters; shorten it")


def _check_toml(text: str, source: str) -> None:
    """Refuse, in one pass, what would cost tomllib much time or memory. Syntax is left to it."""
    table, seen, depth, in_value = "", set(), 0, False
    with Place(source) as place:
        for count, match in enumerate(_UP_TO_MARK.finditer(text)):
            word, mark = match[1].strip(), match[2]
            try:
                if word and (mark == "=" or not in_value):
                    check_key(word)
                    table = word if mark == "]" else table
                    seen.add((table, word))
                elif len(word) > MAX_DEPTH:  # tomllib takes it for a key if an inline table expects one
                    check_key(_STRING.sub("", word).strip())
                depth += (mark in ("[", "{")) - (mark in ("]", "}"))
                in_value = mark == "=" or (in_value and (mark != "\n" or depth > 0))
                if depth > MAX_DEPTH:
                    raise InputError(_TOO_DEEP)
                if len(seen) > MAX_KEYS:
                    raise InputError(f"there are over {MAX_KEYS:,} different keys; remove the unknown ones")
                if count > MAX_MARKS:
                    raise InputError("there are too many values and lines: put long lists in schedule.file")
            except InputError:
                place.line = text.count("\n", 0, match.start()) + 1
                raise


def _depth(value: object, level: int = 0) -> int:
    inside = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return level if level > MAX_DEPTH else max((_depth(item, level + 1) for item in inside), default=level)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """The one way in for TOML, from a file, a recording, a message or the command line."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{source} is over {MAX_CHARACTERS:,} characters: put long lists in schedule.file")
    _check_toml(text, source)
    try:
        values = tomllib.loads(text)
    except ValueError as error:
        number = re.search(r"\(at line (\d+), column \d+\)$", str(error))
        line = text.split("\n", int(number[1]))[int(number[1]) - 1].strip() if number else ""
        hint = (
            "; text and durations go in straight quotes, a Windows path in single ones, "
            "decimals after a point"
        )
        raise InputError(
            f"{source}: not valid TOML: {error}" + (f": {line:.100}{hint}" if line else "")
        ) from None
    if _depth(values) > MAX_DEPTH:
        raise InputError(f"{source}: {_TOO_DEEP}")
    return values


def read_toml(path: Path, source: str) -> dict[str, Any]:
    file = File(path, max_bytes=4 * MAX_CHARACTERS)  # as UTF-32
    return parse_toml("".join(file.blocks(longest_line=MAX_CHARACTERS)), source)


S = TypeVar("S", bound=Settings)


def validate(model: type[S], values: Mapping[str, Any], source: str, base: Path | None = None) -> S:
    """Build settings, or raise an `InputError` naming each bad key, its value and the remedy."""
    try:
        return model.model_validate(dict(values), context={"base": base or Path()})
    except ValidationError as error:
        if error.error_count() > _MAX_PROBLEMS:  # to list even the first, pydantic lists them all
            raise InputError(f"{source}: {error.error_count():,} values are wrong; try a few first") from None
        problems = dict.fromkeys(_describe(model, problem) for problem in error.errors()[:20])
        raise InputError("\n".join(f"{source}: {problem}" for problem in problems)) from None


def table_model(annotation: Any) -> type[Settings] | None:
    """The settings class inside a field's type, through lists and optionals."""
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        return annotation
    return next(filter(None, map(table_model, get_args(annotation))), None)


def keys(model: type[Settings]) -> Iterator[str]:
    """Every valid dotted key."""
    for name, field in model.model_fields.items():
        yield name
        if table := table_model(field.annotation):
            yield from (f"{name}.{key}" for key in keys(table))


def nearest_key(model: type[Settings], key: str) -> str:
    """The valid key that was probably meant, or "" if none is near."""
    table, _, name = key.lower().rpartition(".")

    def likeness(valid: str) -> float:
        valid_table, _, valid_name = valid.rpartition(".")
        alike = difflib.SequenceMatcher(None, name, valid_name).ratio()
        same = alike > 0.9 or re.fullmatch(rf"{re.escape(name)}_{_UNIT}", valid_name)
        if valid_table != table:  # only the same name counts, and none that each entry of a list has
            in_list = (
                valid_table and get_origin(model.model_fields[valid.partition(".")[0]].annotation) is list
            )
            nested = "." in valid_table and "_" not in valid_name
            return 0.91 + 0.01 * (valid_table == "filter") if same and not (in_list or nested) else 0.0
        part = f"_{name}_" in f"_{valid_name}_" or (len(valid_name) > 3 and name.startswith(valid_name))
        return max(alike + bool(same), 0.9 * (part or sorted(name) == sorted(valid_name)))

    return max(("", *keys(model)), key=lambda valid: likeness(valid) if valid else 0.79)


def unknown_key(model: type[Settings], key: str) -> str:
    near = nearest_key(model, key)
    return "unknown key; " + (
        f"the nearest valid key is {near}" if near else "`navsim init -` lists the valid ones"
    )


def _describe(model: type[Settings], problem: ErrorDetails) -> str:
    path = problem["loc"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    value = problem["input"]
    shown = f"{key} = {value!r:.80}"
    if problem["type"] == "extra_forbidden":
        dotted = ".".join(part for part in path if isinstance(part, str))
        return f"{shown}: {unknown_key(model, dotted)}"
    if problem["type"] == "missing":
        return f"{key} is missing; add it"
    if problem["type"] == "model_type":
        return f"{shown}: must be a table, written [{key}] with its keys below"
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if not key:
        return reason
    return f"{key}: {reason}" if isinstance(value, dict) else f"{shown}: {reason}"
