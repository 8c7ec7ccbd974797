"""Messages as files for other tools. Everything streams, so a month needs no more memory than a day."""

import csv
import json
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from protocols import gpstime
from protocols.drafts import replacing
from protocols.errors import InputError
from protocols.messages import Fix, Message, Solution, Truth
from protocols.receivers.stream import encode_fix
from sim.formats import columns
from sim.formats.orbit_writers import write_oem, write_sp3
from sim.formats.user_motion import write_user_motion

STATE_COLUMNS = ("time_gps", *columns.POSITION, *columns.VELOCITY)
SIGMA_COLUMNS = columns.POSITION_SIGMA
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def text_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def _cell(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, list | tuple | dict):
        return json.dumps(value)
    return text_cell(value) if isinstance(value, str) else value


def _row(message: Message) -> dict[str, Any]:
    row: dict[str, Any] = {"time_gps": gpstime.iso(message.time_ns)}
    if not isinstance(message, Solution | Truth | Fix):
        return row | {
            key: _cell(value) for key, value in message.model_dump(exclude={"type", "v", "time_ns"}).items()
        }
    row |= zip(STATE_COLUMNS[1:], (*message.position_m, *(message.velocity_mps or [None] * 3)), strict=True)
    if isinstance(message, Solution):
        row |= zip(SIGMA_COLUMNS, (math.sqrt(abs(one)) for one in message.position_variances_m2), strict=True)
        row["mode"] = message.mode
    elif isinstance(message, Truth) and message.attitude:
        row |= zip(("qw", "qx", "qy", "qz"), message.attitude, strict=True)
    elif isinstance(message, Fix):
        sigmas = (*(message.position_sigma_m or [None] * 3), *(message.velocity_sigma_mps or [None] * 3))
        row |= zip((*SIGMA_COLUMNS, *columns.VELOCITY_SIGMA), sigmas, strict=True)
    return row


def write_csv(path: Path, stream: Iterable[Message]) -> int:
    count = 0
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for count, row in enumerate(map(_row, stream), 1):
            if count == 1:
                writer.writerow(row)
            writer.writerow(row.values())
    return count


WRITERS: dict[str, Callable[..., int]] = {
    "csv": write_csv,
    "oem": write_oem,
    "sp3": write_sp3,
    "gps-sdr-sim": write_user_motion,
}


def write(path: Path, form: str, stream: Iterator[Any], **labels: Any) -> int:
    """Write messages in a format, replacing the file only once it is complete. Returns how many.

    `labels` go to the format's writer.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            if form in WRITERS:
                return WRITERS[form](draft, stream, **labels)
            with draft.open("wb") as file:
                return sum(bool(file.write(encode_fix(form, fix))) for fix in stream)  # type: ignore[arg-type]
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose another file") from None
