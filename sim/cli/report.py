"""Commands that show a run: report and watch."""

from pathlib import Path
from typing import Annotated

import typer

from sim.cli import common
from sim.cli.common import AsJson, Keys, LogJson
from sim.cli.processes import Bench

app = typer.Typer()


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run, a sweep or a plan.")],
    other: Annotated[
        Path | None, typer.Argument(metavar="[OTHER_DIR]", help="A second run, to compare with the first.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write DIR/report.html, one file that works offline, and print its path."""
    common.start()
    from sim.report import write_report

    path = write_report(folder, other)
    common.print_json({"report": str(path)}) if as_json else print(path)


@app.command()
def watch(bench: Bench, keys: Keys = None, log_json: LogJson = False) -> None:
    """Show the dashboard of a running bench until it ends. Ctrl-C leaves the bench running."""
    common.start("navsim", log_json)
    from protocols.links import Security
    from sim.cli.progress import follow
    from sim.ground.operator import logger_address

    try:
        follow(bench, logger_address(bench), Security(keys))
    except KeyboardInterrupt:
        return
    common.note("The run has ended")
