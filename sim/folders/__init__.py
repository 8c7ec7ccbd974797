"""Folders of results, and their files' names. owned.py tells those from a user's; claims.py makes room."""

import contextlib
import time
from pathlib import Path

from protocols.drafts import replacing
from protocols.errors import InputError

SCENARIO, RECORDING, SUMMARY, REPORT = "scenario.toml", "recording.mcap", "summary.json", "report.html"
RESOLVED = "resolved.toml"
"""A run's scenario, where scenario.toml is the user's."""
CHECKPOINT, STATE, ADDRESS, ENDED = "checkpoint.msgpack", ".state", "ground.address", "ground.ended"
SMOOTHED_TABLE, SMOOTHED = "smoothed.csv", "smoothed.json"
JOURNAL, SWEEP, TABLE, PLAN, PLANNED = "runs.jsonl", "sweep.json", "sweep.csv", "plan.json", "planned.toml"
SCHEDULE = "schedule.csv"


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
