"""A commented scenario, generated from the schema so that it cannot fall behind it."""

import json
from collections.abc import Iterator
from typing import Any, get_origin

from protocols.settings import Settings, table_model
from sim.scenario import Scenario
from sim.scenario.file import BUNDLED, parse_toml, to_values

HEADER = """\
# A navsim scenario. Check it with `navsim check FILE` and fly it with `navsim run FILE`.
# A key behind # shows its present value, or none if it has none. Paths are relative to this file.
# Durations are written like "90s", "9.8min", "8h" or "1d".
"""
# Filled in by `navsim filter`.
_HIDDEN = ("log",)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_text(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_text, value))}]" if isinstance(value, list) else json.dumps(value)


def _keys(
    model: type[Settings], given: dict[str, Any], present: dict[str, Any], described: bool = True
) -> Iterator[str]:
    for name, field in model.model_fields.items():
        table = table_model(field.annotation)
        if table and model is Scenario:
            continue
        value = given.get(name, present.get(name, None if field.is_required() else field.default))
        line = f"{'' if name in given else '# '}{name} ={'' if value is None else ' ' + _text(value)}"
        about = field.description or (table.__doc__ if table else "") or ""
        about += f" Keys: {', '.join(table.model_fields)}." if table else ""
        if described or name in given:
            yield f"{line:<44} # {' '.join(about.split())}" if described else line


def template(name: str) -> str:
    """A bundled scenario, with every other key present as a comment."""
    given = parse_toml((BUNDLED / f"{name}.toml").read_text(encoding="utf-8"), name)
    present = to_values(Scenario.model_validate(given))
    lines = [HEADER, *_keys(Scenario, given, present)]
    for key, field in Scenario.model_fields.items():
        table = table_model(field.annotation)
        if table is None or key in _HIDDEN:
            continue
        lines += ["", *(f"# {line.strip()}" for line in (table.__doc__ or "").splitlines() if line.strip())]
        if get_origin(field.annotation) is list:
            lines += [f"# [[{key}]]", *_keys(table, {}, {})]
            for entry in given.get(key, []):
                lines += [f"[[{key}]]", *_keys(table, entry, {}, described=False)]
        else:
            lines += [
                f"[{key}]" if key in present else f"# [{key}]",
                *_keys(table, given.get(key, {}), present.get(key, {})),
            ]
    return "\n".join(lines) + "\n"
