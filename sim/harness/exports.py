"""`navsim export`: what needs the run as a whole is made here, and the rest by sim/ground/export.py."""

from pathlib import Path
from typing import Any

from protocols.errors import InputError
from protocols.gpstime import merged
from sim.analysis.from_recording import load_run
from sim.analysis.summary import receiver_spans
from sim.folders import write_text
from sim.formats.export import write
from sim.formats.windows import windows_csv
from sim.ground import export as streams
from sim.harness.predict_run import Ahead, predict

FORMATS = (*streams.FORMATS, "schedule", "xtce")
PREDICTED_FORMATS = ("oem", "csv", "sp3")


def _schedule(folder: Path, path: Path) -> int:
    """The windows in which the receiver really had power."""
    data = load_run(folder)
    if not (spans := receiver_spans(data)):
        cause = (
            "lost some of the receiver's changes of state" if data.receiver else "did not switch a receiver"
        )
        raise InputError(
            f"the run in {folder} {cause}, so it has no schedule: run it again with a [schedule]"
        )
    windows = merged(span[:2] for span in spans if span[2] != "off")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, windows_csv(windows))
    return len(windows)


def _xtce(path: Path) -> int:
    from protocols import space_packets

    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, space_packets.xtce())
    return len(space_packets.PACKETS)


def _prediction(folder: Path, form: str, path: Path, ahead: Ahead, labels: dict[str, Any]) -> int:
    if form not in PREDICTED_FORMATS:
        raise InputError(f"--ahead is for --format {', '.join(PREDICTED_FORMATS)}: choose one of those")
    solutions, comments = predict(folder, ahead)
    return write(path, form, solutions, **labels | ({"comments": comments} if form == "oem" else {}))


def export(
    folder: Path,
    form: str,
    path: Path,
    stream: str | None = None,
    ahead: Ahead | None = None,
    **labels: str,
) -> int:
    """Returns how many records were written. `labels` are an OEM's `name` and `object_id`."""
    if form not in FORMATS:
        raise InputError(f"--format {form}: choose from {', '.join(FORMATS)}")
    if labels and form != "oem":
        raise InputError("--name and --object-id are for --format oem: leave them out")
    if ahead and stream:
        raise InputError("--ahead predicts the solution alone: leave --stream out")
    if form in streams.FORMATS and not ahead:
        return streams.export(folder, form, path, stream, **labels)
    if stream:
        raise InputError(f"--stream {stream}: only csv can hold another stream, so leave it out")
    streams.check_target(folder, path)
    if ahead:
        return _prediction(folder, form, path, ahead, labels)
    return _schedule(folder, path) if form == "schedule" else _xtce(path)
