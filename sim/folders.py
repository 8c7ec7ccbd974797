"""Folders of results: their files' names, and never replacing results unasked."""

import contextlib
import shutil
import time
from pathlib import Path

from protocols.errors import InputError

SCENARIO, CHECKPOINT, STATE = "scenario.toml", "checkpoint.msgpack", ".state"
JOURNAL, SWEEP, TABLE, PLAN, PLANNED = "runs.jsonl", "sweep.json", "sweep.csv", "plan.json", "planned.toml"
_RESULTS = {
    **dict.fromkeys((JOURNAL, SWEEP, TABLE), "another sweep"),
    **dict.fromkeys((PLAN, PLANNED), "a plan"),
    **dict.fromkeys(
        ("recording*.mcap", "summary.json", "report.html", "smoothed.*", CHECKPOINT, STATE), "a run"
    ),
}


def default_folder(name: str) -> Path:
    """A new folder under runs/."""
    stem = f"{Path(name).name.partition('.')[0]}-{time.strftime('%Y%m%d-%H%M%S')}"
    for count in range(1, 1000):
        folder = Path("runs") / (stem if count == 1 else f"{stem}-{count}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir(parents=True)
            return folder
    raise InputError("cannot make a folder under runs/: give --out DIR")


def claim_folder(folder: Path, force: bool, keep: str = "") -> None:
    """Make sure that a folder exists and holds no results. Only navsim's own files are ever removed.

    A scenario.toml goes only with its run: alone, it is the user's.
    """
    old = {path: what for name, what in _RESULTS.items() for path in folder.glob(name) if name != keep}
    if not force and (old or (folder / SCENARIO).exists()):
        what = next(iter(old.values()), f"a {SCENARIO}, which a run would replace")
        raise InputError(f"{folder} already holds {what}: choose another --out, or add --force to replace it")
    try:
        if any(path.suffix == ".mcap" for path in old):
            (folder / SCENARIO).unlink(missing_ok=True)
        for path in old:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {folder} ({error.strerror}): choose another --out") from None
