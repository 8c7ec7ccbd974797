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


def _seconds(flag: str, text: str) -> float:
    from protocols.settings import parse_duration

    try:
        return parse_duration(text)
    except ValueError as error:
        raise InputError(f"{flag} {text}: {error}") from None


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
    ahead: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Write a prediction from the run's end for this long, such as 3d."),
    ] = None,
    step: Annotated[
        str | None, typer.Option(metavar="TIME", help="The prediction's step; by default 60s.")
    ] = None,
    sets: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Change the prediction's burns, spacecraft or filter."
        ),
    ] = None,
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="An OEM's OBJECT_NAME.")] = None,
    object_id: Annotated[str | None, typer.Option(metavar="TEXT", help="An OEM's OBJECT_ID.")] = None,
) -> None:
    """Write a run's solution, fixes or other messages for another tool, or a prediction of its orbit."""
    common.start()
    from sim.harness import exports
    from sim.harness.predict_run import Ahead

    if ahead is None and (step or sets):
        raise InputError("--step and --set are for a prediction: add --ahead, as in --ahead 3d")
    wanted = None
    if ahead is not None:
        wanted = Ahead(_seconds("--ahead", ahead), _seconds("--step", step or "60s"), sets or ())
    labels = {key: text for key, text in (("name", name), ("object_id", object_id)) if text}

    def export(path: Path) -> int:
        return exports.export(folder, form, path, stream, wanted, **labels)

    if to is None:
        if as_json:
            raise InputError("--json takes stdout, so the export needs a file: add --to FILE")
        with tempfile.TemporaryDirectory() as scratch:
            export(Path(scratch) / "export")
            with (Path(scratch) / "export").open("rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
        return
    count = export(to)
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
