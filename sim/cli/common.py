"""Arguments and output that the commands share. Commands import what they need only when run."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from protocols.errors import InputError
from sim.words import printable, printable_lines

if TYPE_CHECKING:
    from sim.scenario import Scenario

ScenarioName = Annotated[str, typer.Argument(metavar="[SCENARIO]", help="A TOML file or a bundled name.")]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting; KEY= removes it. Repeatable."),
]
DurationText = Annotated[str | None, typer.Option("--duration", metavar="SPAN", help="Such as 90min or 1d.")]
Seed = Annotated[int | None, typer.Option("--seed", help="For all noise and faults.")]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Where results go; by default a new folder under runs/."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace what is there.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result alone on stdout, as JSON.")]
LogJson = Annotated[bool, typer.Option("--log-json", help="Log as JSON lines.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Log every event.")]
Report = Annotated[bool, typer.Option("--report", help="Also write report.html.")]
Junit = Annotated[
    Path | None, typer.Option("--junit", metavar="FILE", help="Write the budget's checks as JUnit XML.")
]
Keys = Annotated[Path | None, typer.Option("--keys", metavar="DIR", help="CURVE keys from `navsim keys`.")]
Paused = Annotated[
    bool, typer.Option("--paused", help="Wait before the first cycle, for `navsim command` or a key.")
]
AllowRemote = Annotated[bool, typer.Option("--allow-remote", help="Listen beyond loopback without keys.")]
Speed = Annotated[
    str | None,
    typer.Option(
        "--speed",
        metavar="max|N",
        help="Lockstep, or N times real time. By default max; with a serial port, 1.",
    ),
]


def start(process: str = "navsim", log_json: bool = False, verbose: bool = False) -> None:
    from protocols import log

    log.configure(process, json=log_json, verbose=verbose)


def overrides_from(sets: list[str] | None, duration: str | None, seed: int | None) -> dict[str, Any]:
    from sim.scenario.file import parse_overrides

    flags = {key: value for key, value in (("duration", duration), ("seed", seed)) if value is not None}
    return parse_overrides(sets or ()) | flags


def scenario_from(
    name: str, sets: list[str] | None, duration: str | None = None, seed: int | None = None
) -> "Scenario":
    from sim.scenario.file import load_scenario

    return load_scenario(name, overrides_from(sets, duration, seed))


def speed_from(text: str | None, scenario: "Scenario") -> float:
    """Simulated seconds in a real one, or 0 for lockstep."""
    if text is None:
        return 1.0 if scenario.serial or scenario.hardware else 0.0
    from sim.ground.live import parse_speed

    return parse_speed(text, "--speed")


def refuse_to_replace(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"{path} exists: name another file, or add --force to replace it")


def print_json(result: Any) -> None:
    print(json.dumps(result, indent=2))


def note(text: str) -> None:
    """A line for the person, kept off stdout. With JSON logs it is one of them."""
    from protocols import log

    if log.is_json():
        import structlog

        structlog.get_logger().info(text)
    else:
        print(printable_lines(text), file=sys.stderr)


def print_table(rows: list[list[str]]) -> None:
    """Without the columns that have nothing under their heading."""
    columns = [
        column for column in zip(*(map(printable, row) for row in rows), strict=True) if any(column[1:])
    ]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
