"""Folders of results: their files' names, and never replacing results unasked."""

import contextlib
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from protocols.errors import InputError

SCENARIO, RECORDING, SUMMARY, REPORT = "scenario.toml", "recording.mcap", "summary.json", "report.html"
CHECKPOINT, STATE, ADDRESS = "checkpoint.msgpack", ".state", "ground.address"
JOURNAL, SWEEP, TABLE, PLAN, PLANNED = "runs.jsonl", "sweep.json", "sweep.csv", "plan.json", "planned.toml"
_RESULTS = {
    **dict.fromkeys((JOURNAL, SWEEP, TABLE), "another sweep"),
    **dict.fromkeys((PLAN, PLANNED), "a plan"),
    **dict.fromkeys(("recording*.mcap", SUMMARY, REPORT, "smoothed.*", CHECKPOINT, STATE), "a run"),
}


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, which replaces the file only once it is complete."""
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")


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
