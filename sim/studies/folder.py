"""A study's folder: what may be replaced in it, and the journal from which a sweep resumes."""

import hashlib
import json
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from protocols.errors import InputError
from sim.folders import JOURNAL, claim_folder
from sim.scenario import Scenario

FORMAT_VERSION = 1


def check_free(folder: Path, force: bool) -> None:
    """Refuse a folder that holds results, unless they may be replaced. Nothing is removed yet."""
    if not force:
        claim_folder(folder, force=False)


def clear(folder: Path, but: str = "") -> None:
    claim_folder(folder, force=True, keep=but)


def _files(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel | list):
        for item in vars(value).values() if isinstance(value, BaseModel) else value:
            yield from _files(item)


def fingerprint(scenarios: list[Scenario], about: object) -> str:
    """Equal for sweeps of the same scenarios, on files with the same content, by the same navsim."""
    digest = hashlib.sha256(f"{version('navsim')} {about}".encode())
    for scenario in scenarios:
        digest.update(scenario.model_dump_json().encode())
    for path in sorted({path for scenario in scenarios for path in _files(scenario) if path.is_file()}):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


class Journal:
    """One line of JSON for each finished run, after one that says which sweep it is.

    What the folder held is given up only when the first run has finished.
    """

    def __init__(self, folder: Path, sweep: str, force: bool) -> None:
        self._folder, self._path = folder, folder / JOURNAL
        self._head = json.dumps({"format_version": FORMAT_VERSION, "sweep": sweep}).encode() + b"\n"
        self.runs: dict[str, Any] = {}
        self._begun = False
        if not self._path.is_file() or not self._path.stat().st_size:
            if self._path.is_file():
                self._lock()
                self.close()
            check_free(folder, force)
            folder.mkdir(parents=True, exist_ok=True)
        self._lock()
        self._file.seek(0)
        head = self._file.readline()
        if head == self._head and not force:
            self._read()
        elif head and not force:
            self.close()
            check_free(folder, force)

    def _lock(self) -> None:
        self._file = self._path.open("a+b")
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._file.close()
                raise InputError(
                    f"a sweep is running in {self._folder}: wait, or choose another --out"
                ) from None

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
            clear(self._folder, but=JOURNAL)
            self._file.truncate(0)
            self._file.write(self._head)
            self._begun = True
        self._file.write(json.dumps([key, *run], separators=(",", ":")).encode() + b"\n")
        self._file.flush()
        self.runs[key] = run

    def close(self) -> None:
        self._file.close()
        if self._path.exists() and not self._path.stat().st_size:
            self._path.unlink()
