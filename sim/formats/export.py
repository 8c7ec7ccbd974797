"""Messages as files for other tools. Everything streams, so a month needs no more memory than a day."""

import csv
import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from protocols import gpstime
from protocols.errors import InputError
from protocols.messages import Fix, Message, Solution, Truth
from protocols.receivers.stream import encode_fix
from sim.formats.orbit_writers import write_oem, write_sp3

STATE_COLUMNS = ("time_gps", "x_m", "y_m", "z_m", "vx_mps", "vy_mps", "vz_mps")
SIGMA_COLUMNS = ("sigma_x_m", "sigma_y_m", "sigma_z_m")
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
    elif isinstance(message, Fix):
        sigmas = (*(message.position_sigma_m or [None] * 3), *(message.velocity_sigma_mps or [None] * 3))
        row |= zip((*SIGMA_COLUMNS, "sigma_vx_mps", "sigma_vy_mps", "sigma_vz_mps"), sigmas, strict=True)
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


def write(path: Path, form: str, stream: Iterator[Any]) -> int:
    """Write messages in a format, replacing the file only once it is complete. Returns how many."""
    draft = path.with_name(f"{path.name}.new")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if form in ("csv", "oem", "sp3"):
            count = (
                write_csv(draft, stream)
                if form == "csv"
                else (write_oem if form == "oem" else write_sp3)(draft, stream)
            )
        else:
            with draft.open("wb") as file:
                count = sum(bool(file.write(encode_fix(form, fix))) for fix in stream)  # type: ignore[arg-type]
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose another file") from None
    finally:
        draft.unlink(missing_ok=True)
    return count
