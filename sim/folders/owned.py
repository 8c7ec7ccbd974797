"""Which files navsim wrote. A name proves nothing, so each is also known by its content."""

import hashlib
import re
from itertools import count
from pathlib import Path

from protocols.drafts import DRAFT
from sim import folders
from sim.folders import ADDRESS, PLAN, PLANNED, RECORDING, RESOLVED, SCENARIO, SCHEDULE, STATE

STATE_MARK = "navsim-state"
PART = re.compile(r"recording\.([1-9]\d*)\.mcap")
HEAD_BYTES = 1 << 16
NOTES_BYTES = 1 << 22
"""A recording has its scenario within this much of its start."""
_MCAP = b"\x89MCAP0\r\n"
_JSON = rb'\{\s*"format_version": ?\d+,\s*'
_RUN, _SWEEP, _PLAN = "a run", "another sweep", "a plan"
_KINDS = {
    folders.JOURNAL: (_SWEEP, _JSON + rb'"sweep": "'),
    folders.SWEEP: (_SWEEP, _JSON + rb'"scenario": .*"varied"'),
    folders.TABLE: (_SWEEP, rb"[^\n]*runs,runs_within_budget,on_front,"),
    PLAN: (_PLAN, _JSON + rb'"scenario": .*"feasible"'),
    RECORDING: (_RUN, _MCAP + rb"\x01.{16}navsim"),
    folders.SUMMARY: (_RUN, _JSON + rb'"(start_gps|duration_s)".*"timing"'),
    folders.CHECKPOINT: (_RUN, rb".\xa6format\xb1navsim-checkpoint"),
    folders.SMOOTHED: (_RUN, _JSON + rb'"cycles"'),
    folders.SMOOTHED_TABLE: (_RUN, rb"time_gps,x_m,[^\n]*,sigma_z_m,mode\r\n"),
    folders.REPORT: (_RUN, rb"<!doctype html>.* - navsim</title>"),
}
"""What a file is part of, and how it begins."""
NAMES = (*_KINDS, PLANNED, SCHEDULE, SCENARIO, RESOLVED)


def _head(path: Path, size: int = HEAD_BYTES) -> bytes:
    if not path.is_file():
        return b""
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""


def begins_as(path: Path, name: str) -> bool:
    """Whether a file, whatever it is called, has the content of navsim's file of that name."""
    return bool(re.match(_KINDS[name][1], _head(path), re.DOTALL))


def is_junit(path: Path) -> bool:
    return b"<testsuite" in _head(path, 200)


def is_closed(recording: Path) -> bool:
    with recording.open("rb") as file:
        file.seek(max(file.seek(0, 2) - len(_MCAP), 0))
        return file.read() == _MCAP


def part_id(recording: Path) -> str:
    """Random for a recording; a further part adds its own number to that. Release 0.1 wrote none."""
    found = re.search(rb"part_id.{4}([0-9a-f.]+)", _head(recording, 200), re.DOTALL)
    return found[1].decode() if found else ""


def parts(folder: Path) -> list[Path]:
    """The recording, and the parts that restarted loggers added to it."""
    found, first = [folder / RECORDING], part_id(folder / RECORDING)
    if not found[0].exists():
        return []
    for number in sorted(int(name[1]) for path in folder.iterdir() if (name := PART.fullmatch(path.name))):
        path = folder / f"recording.{number}.mcap"
        follows = first or (number == len(found) and not is_closed(found[-1]))
        if follows and begins_as(path, RECORDING) and part_id(path) == (first and f"{first}.{number}"):
            found.append(path)
    return found


def _is_state(path: Path) -> bool:
    launched = _head(path / ADDRESS).startswith(b"tcp://") and any(path.glob("*.ledger"))
    return not path.is_symlink() and path.is_dir() and ((path / STATE_MARK).is_file() or launched)


def state_folder(folder: Path) -> Path:
    """Where a run in progress keeps its working files: .state, unless that is the user's."""
    paths = (folder / (f"{STATE}.{at}" if at else STATE) for at in count())
    return next(path for path in paths if _is_state(path) or not (path.exists() or path.is_symlink()))


def _is_recorded(scenario: Path) -> bool:
    """Only the very text that the recording holds: once edited, it is the user's.

    That of a run into which faults were injected is known by its digest in the summary.
    """
    text = _head(scenario, 8 * NOTES_BYTES).replace(b"\r\n", b"\n")
    notes = _head(scenario.with_name(RECORDING), len(text) + NOTES_BYTES) if text else b""
    digest = hashlib.sha256(text).hexdigest().encode()
    return b"toml" + len(text).to_bytes(4, "little") + text in notes or digest in _head(
        scenario.with_name(folders.SUMMARY), NOTES_BYTES
    )


def _is_planned(path: Path) -> bool:
    """Only as the plan left it. Release 0.1 kept no digest, and wrote no schedule.csv."""
    plan, text = path.with_name(PLAN), _head(path, 8 * NOTES_BYTES)
    if not (text and begins_as(plan, PLAN)):
        return False
    if b'"sha256": ' not in (written := plan.read_bytes()):
        return path.name == PLANNED and text.startswith(b"format_version = ")
    return hashlib.sha256(text).hexdigest().encode() in written


def owner(path: Path) -> str:
    """What a file is part of, such as "a run"; or "" if navsim did not write it there."""
    if path.is_symlink():
        return ""
    if path.name in _KINDS:
        return _KINDS[path.name][0] * begins_as(path, path.name)
    if path.name in (PLANNED, SCHEDULE):
        return _PLAN * _is_planned(path)
    return _RUN * (path.name in (SCENARIO, RESOLVED) and _is_recorded(path))


def results(folder: Path) -> dict[Path, str]:
    """All that navsim left in a folder, each with its `owner`."""
    if not folder.is_dir():
        return {}
    found = {folder / name: what for name in NAMES if (what := owner(folder / name))}
    found |= dict.fromkeys(parts(folder)[1:], _RUN)
    if (state := state_folder(folder)).exists():
        found[state] = _RUN
    return found | dict.fromkeys((path for path in folder.iterdir() if DRAFT.fullmatch(path.name)), "")


def scenario_file(folder: Path) -> Path:
    """The scenario that a folder stands for."""
    resolved = (folder / RESOLVED).is_file() and owner(folder / RECORDING) and not owner(folder / SCENARIO)
    return folder / (RESOLVED if resolved else SCENARIO)
