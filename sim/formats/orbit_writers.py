"""Solutions as a CCSDS OEM or as SP3, in one pass and constant memory.

Both formats start with facts that are known only at the end, so records wait in a temporary file.
"""

import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import DAY, EPOCH_MJD, SECOND
from protocols.messages import Solution

MAX_SP3_EPOCHS = 9_999_999
_MAX_SP3_VALUE = 999_999.0
_NO_CLOCK = " 999999.999999"
_TRIANGLE = "".join(" ".join(["%.15e"] * row) + "\n" for row in range(1, 7))


def write_oem(
    path: Path | str,
    solutions: Iterable[Solution],
    name: str = "NAVSIM",
    object_id: str = "UNKNOWN",
    comments: Iterable[str] = (),
) -> int:
    """Write states and covariances in KVN, ITRF and UTC, and return how many."""
    first = last = ""
    count = 0
    with _scratch(path) as states, _scratch(path) as covariances:
        for solution in _rising(solutions, path):
            last = gpstime.iso(solution.time_ns, "UTC", 6 if solution.time_ns % 1000 == 0 else 9)
            first, count = first or last, count + 1
            position = " ".join(f"{value / 1e3:.9f}" for value in solution.position_m)
            velocity = " ".join(f"{value / 1e3:.12f}" for value in solution.velocity_mps)
            states.write(f"{last} {position} {velocity}\n")
            covariances.write(f"EPOCH = {last}\n" + _TRIANGLE % tuple(v / 1e6 for v in solution.covariance))
        notes = "".join(f"COMMENT {_plain(comment)}\n" for comment in comments)
        header = (
            f"CCSDS_OEM_VERS = 2.0\nCREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}\n"
            "ORIGINATOR = NAVSIM\n\nMETA_START\n"
            f"OBJECT_NAME = {_plain(name)}\nOBJECT_ID = {_plain(object_id)}\n"
            "CENTER_NAME = EARTH\nREF_FRAME = ITRF2020\nTIME_SYSTEM = UTC\n"
            f"START_TIME = {first}\nSTOP_TIME = {last}\nMETA_STOP\n\n{notes}"
        )
        _assemble(path, header, states, "\nCOVARIANCE_START\n", covariances, "COVARIANCE_STOP\n")
    return count


def write_sp3(path: Path | str, solutions: Iterable[Solution], satellite: str = "L01") -> int:
    """Write positions and velocities as SP3-d in GPS time, and return how many."""
    if not re.fullmatch(r"[A-Z][0-9]{2}", satellite):
        raise InputError(f"{satellite!r} is not an SP3 satellite identifier; write it like L01")
    first_ns = last_ns = step_ns = count = 0
    with _scratch(path) as records:
        for solution in _rising(solutions, path):
            if count == 0:
                first_ns = solution.time_ns
            elif count == 1 or solution.time_ns - last_ns < step_ns:
                step_ns = solution.time_ns - last_ns
            last_ns, count = solution.time_ns, count + 1
            if count > MAX_SP3_EPOCHS:
                raise InputError(
                    f"{path}: SP3 holds at most {MAX_SP3_EPOCHS} epochs; export OEM or CSV instead"
                )
            records.write(
                f"*  {_sp3_epoch(last_ns)}\nP{satellite}{_sp3_fields(solution.position_m, 1e-3)}\n"
                f"V{satellite}{_sp3_fields(solution.velocity_mps, 10.0)}\n"
            )
        _assemble(path, _sp3_header(satellite, first_ns, step_ns or SECOND, count), records, "EOF\n")
    return count


def _sp3_header(satellite: str, first_ns: int, step_ns: int, count: int) -> str:
    week, of_week_ns = gpstime.to_week(first_ns)
    day, of_day_ns = divmod(first_ns, DAY)
    lines = [
        f"#dV{_sp3_epoch(first_ns)} {count:7d} U     ITR20 FIT NAVS",
        f"## {week:4d} {of_week_ns / SECOND:15.8f} {step_ns / SECOND:14.8f} "
        f"{EPOCH_MJD + day:5d} {of_day_ns / DAY:15.13f}",
        f"+    1   {satellite}" + "  0" * 16,
        *["+        " + "  0" * 17] * 4,
        *["++       " + "  0" * 17] * 5,
        f"%c {satellite[0]}  cc GPS ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        "%c cc cc ccc ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        *["%f  0.0000000  0.000000000  0.00000000000  0.000000000000000"] * 2,
        *["%i    0    0    0    0      0      0      0      0         0"] * 2,
        "/* Onboard navigation solutions from navsim",
        *["/* "] * 3,
    ]
    return "\n".join(lines) + "\n"


def _sp3_epoch(time_ns: int) -> str:
    day, hour, minute, of_minute_ns = gpstime.to_calendar((time_ns + 5) // 10 * 10)
    return f"{day.year:4d} {day.month:2d} {day.day:2d} {hour:2d} {minute:2d} {of_minute_ns / SECOND:11.8f}"


def _sp3_fields(vector: tuple[float, float, float], factor: float) -> str:
    """Values too wide for their columns are written as zeros, which in SP3 mean "absent"."""
    if max(map(abs, vector)) * factor > _MAX_SP3_VALUE:
        factor = 0.0
    return "".join(f"{value * factor:14.6f}" for value in vector) + _NO_CLOCK


def _plain(text: str) -> str:
    return " ".join(re.sub(r"[^ -~]", " ", text).split())[:200] or "UNKNOWN"


def _rising(solutions: Iterable[Solution], path: Path | str) -> Iterator[Solution]:
    """The solutions, without cycles that a restarted service ran again."""
    latest_ns = -1
    for solution in solutions:
        if solution.time_ns > latest_ns:
            latest_ns = solution.time_ns
            yield solution
    if latest_ns < 0:
        raise InputError(f"there is no solution to write to {path}: the filter never had a fix")


@contextmanager
def _scratch(path: Path | str) -> Iterator[IO[str]]:
    folder = Path(path).parent if Path(path).is_file() or not Path(path).exists() else None
    try:
        with tempfile.TemporaryFile("w+", encoding="ascii", dir=folder) as file:
            yield file
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}; choose another place") from None


def _assemble(path: Path | str, *parts: str | IO[str]) -> None:
    with Path(path).open("w", encoding="ascii", newline="\n") as file:
        for part in parts:
            if isinstance(part, str):
                file.write(part)
            else:
                part.seek(0)
                shutil.copyfileobj(part, file)
