"""From `--vary KEY=A,B,C` to the cases of a sweep: every combination, the last key changing fastest."""

import copy
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from protocols.errors import InputError
from protocols.settings import read_toml
from sim.scenario import Scenario
from sim.scenario.file import build, locate, parse_value

MAX_RUNS = 10_000
"""Cases times seeds."""
_SEEDS = 2**63
_TOKEN = re.compile(r"""(?<![\w\\])(?:"(?:\\.|[^"\\])*+"|'[^']*')|.""", re.DOTALL)


@dataclass(frozen=True)
class Case:
    settings: dict[str, Any]
    scenario: Scenario | None
    problem: str = ""
    """Why there is no scenario."""


def _split(text: str) -> list[str] | None:
    """At the commas outside brackets and quotes. None if the brackets do not match."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return None if depth else parts


def parse_vary(texts: Iterable[str]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for text in texts:
        key, _, values = (part.strip() for part in text.partition("="))
        if not key or not values:
            raise InputError(f"--vary {text:.80}: write KEY=A,B,C, such as --vary schedule.off=20min,40min")
        if key in varied:
            raise InputError(f"--vary names {key} twice: give all its values in one")
        if (parts := _split(values)) is None:
            raise InputError(f"--vary {text:.80}: a bracket is not closed; quote the argument for the shell")
        varied[key] = [parse_value(part.strip()) for part in parts]
    return varied


def check_flyable(scenario: Scenario) -> None:
    if table := scenario.needing_processes():
        raise InputError(f"[{table}] needs separate processes, and a study flies in one: remove it")
    if any(fault.link == "telemetry" for fault in scenario.faults):
        raise InputError('a fault with link = "telemetry" needs a recording, and a study has none: remove it')


def check_seeds(first: int, count: int) -> None:
    if first + count > _SEEDS:
        raise InputError(f"seed = {first} leaves no room for {count} seeds below 2^63: lower it")


def make_cases(
    name: str | Path, fixed: Mapping[str, Any], varied: Mapping[str, Sequence[Any]], runs: int
) -> list[Case]:
    """A bad value spoils its own cases only. An unknown key, or no sound case at all, is refused."""
    if runs < 1:
        raise InputError(f"--runs {runs}: give 1 or more")
    count = math.prod(map(len, varied.values()))
    if not 0 < count * runs <= MAX_RUNS:
        raise InputError(
            f"{count:,} cases of {runs:,} seeds are {count * runs:,} runs, and a sweep has from 1 to "
            f"{MAX_RUNS:,}: lower --runs, give --vary fewer values, or split the sweep"
        )
    path = locate(name)
    values, cases = read_toml(path, str(name)), []
    others = {key: value for key, value in fixed.items() if key not in varied}
    for combination in product(*varied.values()):
        settings = dict(zip(varied, combination, strict=True))
        try:
            scenario = build(values, copy.deepcopy(others | settings), str(name), path.parent)
            check_flyable(scenario)
            check_seeds(scenario.seed, runs)
            cases.append(Case(settings, scenario))
        except InputError as error:
            if ": unknown key;" in str(error):
                raise
            cases.append(Case(settings, None, str(error)))
    if not any(case.scenario for case in cases):
        raise InputError(cases[0].problem)
    return cases
