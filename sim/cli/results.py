"""Commands that work on a finished run: export and thin."""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from protocols.errors import InputError
from sim.cli import common
from sim.cli.common import AsJson, RunFolder
from sim.folders import RECORDING

app = typer.Typer()


@app.command()
def export(
    folder: RunFolder,
    to: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The file to write; by default stdout.")
    ] = None,
    form: Annotated[
        str,
        typer.Option(
            "--format",
            metavar="FORMAT",
            help=(
                "csv, oem or sp3 for the solution; novatel-ascii, novatel-binary, ubx or nmea for the fixes; "
                "schedule for the receiver's windows; gps-sdr-sim for the trajectory; "
                "xtce for the feed's packets."
            ),
        ),
    ] = "csv",
    stream: Annotated[
        str | None,
        typer.Option(
            metavar="TYPE", help="For csv, another stream: truth, fix, health, innovation, event and so on."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a run's solution, fixes or other messages for another tool."""
    common.start()
    from sim.harness.exports import export

    if to is None:
        if as_json:
            raise InputError("--json takes stdout, so the export needs a file: add --to FILE")
        with tempfile.TemporaryDirectory() as scratch:
            export(folder, form, Path(scratch) / "export", stream)
            with (Path(scratch) / "export").open("rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
        return
    count = export(folder, form, to, stream)
    common.print_json({"file": str(to), "records": count}) if as_json else common.note(
        f"Wrote {count:,} records to {to}"
    )


@app.command()
def thin(
    folder: RunFolder,
    every: Annotated[int, typer.Option(min=2, metavar="N", help="Keep one cycle in this many.")],
) -> None:
    """Shrink a run's recording for good. Its summary stays, but it can no longer be replayed or smoothed."""
    common.start()
    from sim.harness.run import thin_run

    thin_run(folder, every)
    common.note(f"{folder / RECORDING} is now {(folder / RECORDING).stat().st_size / 1e6:.1f} MB")
