"""`navsim export`: one stream of a recording, as a file for another tool."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TypeVar

import structlog

from protocols import codec
from protocols.errors import InputError
from protocols.messages import MESSAGE_TYPES, Message
from protocols.outbox import STREAMS
from protocols.receivers.stream import PROTOCOLS
from sim.folders.claims import check_output
from sim.formats.export import WRITERS, write
from sim.ground import recording

FORMATS = (*WRITERS, *PROTOCOLS)
M = TypeVar("M", bound=Message)


def messages(folder: Path, model: type[M]) -> Iterator[M]:
    kind = model.model_fields["type"].default
    entries = (entry for entry in recording.read(folder) if entry.kind == kind and entry.role)
    for entry in recording.in_time_order(entries) if kind in ("solution", "health") else entries:
        if isinstance(message := codec.decode(entry.frame), model):
            yield message


def check_target(folder: Path, path: Path) -> None:
    check_output("--to", path, folder, recording.inputs(folder))
    if path.exists() and not path.is_file():
        raise InputError(f"--to {path} is a device or a pipe: name a file")


def export(folder: Path, form: str, path: Path, stream: str | None = None, **labels: str) -> int:
    """Write one stream of a run. By default that is the solution; for a receiver's format the fixes; and for
    an RF simulator the truth, if there is one.
    """
    if form not in FORMATS:
        raise InputError(f"--format {form}: choose from {', '.join(FORMATS)}")
    own = ("fix",) if form in PROTOCOLS else ("truth", "solution") if form == "gps-sdr-sim" else ("solution",)
    allowed = STREAMS if form == "csv" else own
    if stream not in (None, *allowed):
        raise InputError(f"--stream {stream}: {form} can hold {', '.join(allowed)}")
    check_target(folder, path)
    for kind in (stream,) if stream else own:
        found = messages(folder, MESSAGE_TYPES[kind])
        if (first := next(found, None)) is not None:
            if not stream and kind != own[0]:
                structlog.get_logger().warning(
                    f"{folder} has no truth, so this is the solution, with its jumps"
                )
            return write(path, form, chain([first], found), **labels)
    raise InputError(f"{folder} has no {stream or own[-1]} messages to export")
