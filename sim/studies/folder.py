"""A study's folder: what may be replaced in it, and the journal from which a sweep resumes."""

import contextlib
import hashlib
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from protocols.release import VERSION
from sim.folders import JOURNAL, SWEEP, TABLE
from sim.folders.claims import check_writable, claim_folder, hold, replaceable
from sim.scenario import Scenario

FORMAT_VERSION = 1


def check_free(folder: Path, force: bool) -> None:
    """Refuse a folder that holds results, unless they may be replaced. Nothing is removed yet."""
    replaceable(folder, force)


def clear(folder: Path, but: str = "", inputs: Collection[Path] = ()) -> None:
    claim_folder(folder, True, but, inputs)


def fingerprint(scenarios: list[Scenario], about: object) -> str:
    """Equal for sweeps of the same scenarios, on files with the same content, by the same navsim."""
    digest = hashlib.sha256(f"{VERSION} {about}".encode())
    for scenario in scenarios:
        digest.update(scenario.model_dump_json().encode())
    for path in sorted({path for scenario in scenarios for path in scenario.files() if path.is_file()}):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


class Journal:
    """One line of JSON for each finished run, after one that says which sweep it is.

    What the folder held is given up only when the first run has finished.
    """

    def __init__(self, folder: Path, sweep: str, force: bool, inputs: Collection[Path] = ()) -> None:
        self._folder, self._path, self._inputs = folder, folder / JOURNAL, inputs
        self._head = json.dumps({"format_version": FORMAT_VERSION, "sweep": sweep}).encode() + b"\n"
        self.runs: dict[str, Any] = {}
        self._begun = False
        with contextlib.ExitStack() as stack:
            stack.enter_context(hold(folder))
            check_writable(folder, (JOURNAL, SWEEP, TABLE), inputs)
            stack.callback(self._leave)
            self._file = stack.enter_context(self._path.open("a+b"))
            self._file.seek(0)
            if self._file.readline() == self._head and not force:
                self._read()
            else:
                check_free(folder, force)
            self._held = stack.pop_all()

    def _leave(self) -> None:
        if self._path.exists() and not self._path.stat().st_size:
            self._path.unlink()

    def _read(self) -> None:
        """A line that was cut short or damaged is passed over, so its run is flown again."""
        self._begun, line = True, b"\n"
        for line in self._file:
            try:
                key, summary, samples = json.loads(line)
                self.runs[key] = summary, samples
            except (ValueError, TypeError):
                continue
        if not line.endswith(b"\n"):
            self._file.write(b"\n")

    def add(self, key: str, run: tuple[Any, Any]) -> None:
        if not self._begun:
            clear(self._folder, JOURNAL, self._inputs)
            self._file.truncate(0)
            self._file.write(self._head)
            self._begun = True
        self._file.write(json.dumps([key, *run], separators=(",", ":")).encode() + b"\n")
        self._file.flush()
        self.runs[key] = run

    def close(self) -> None:
        self._held.close()
