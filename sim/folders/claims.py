"""Making room for results, without harm to a user's files or to a command that is still running."""

import contextlib
import os
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from protocols.errors import InputError
from sim.folders import CHECKPOINT, RECORDING, RESOLVED, SCENARIO, SUMMARY, owned, write_text

_ASIDE = "replaced"


@contextlib.contextmanager
def _usable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot use {folder} ({error.strerror}): choose another --out") from None


def _lock(folder: Path) -> int | None:
    """A descriptor, or None if another holds the lock. The system frees it when its holder dies."""
    if sys.platform == "win32":
        with contextlib.suppress(FileExistsError):
            return os.open(folder / ".navsim-lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        return None
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    except OSError:
        pass  # some network file systems have no locks
    return descriptor


@contextlib.contextmanager
def hold(folder: Path) -> Iterator[None]:
    """Keep other commands from writing in a folder. One that is made here, and stays empty, goes again."""
    made = not folder.exists()
    with _usable(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = _lock(folder)
    if descriptor is None:
        raise InputError(f"another navsim is running in {folder}: wait for it, or choose another --out")
    try:
        yield
    finally:
        os.close(descriptor)
        if made:
            with contextlib.suppress(OSError):
                folder.rmdir()


def _is_among(path: Path, inputs: Iterable[Path]) -> bool:
    return path.exists() and any(one.exists() and path.samefile(one) for one in inputs)


def _is_taken(path: Path) -> bool:
    """By something that navsim did not write. An empty file has nothing to lose."""
    return path.is_symlink() or (path.exists() and not owned.owner(path) and not _is_empty(path))


def _is_empty(path: Path) -> bool:
    return path.is_file() and not path.stat().st_size


def check_writable(folder: Path, names: Iterable[str], inputs: Collection[Path] = ()) -> None:
    """Refuse to write these results where that would replace a user's file, or an input."""
    for path in (folder / name for name in names):
        if _is_taken(path) or _is_among(path, inputs):
            what = "is not as navsim wrote it" if _is_taken(path) else "is an input"
            raise InputError(f"{path} {what}, and would be replaced: move it, or use another folder")


def check_output(flag: str, path: Path, folder: Path | None, inputs: Collection[Path]) -> None:
    """Refuse a file that the user names, if it is any run's result, or an input. `folder` is this run's."""
    if path.is_dir():
        raise InputError(f"{flag} {path} is a folder: name a file in it")
    real = path.resolve()
    reserved = folder and real.parent == folder.resolve() and real.name in owned.NAMES
    kept = any(owned.begins_as(real, name) for name in (RECORDING, CHECKPOINT))
    kept |= real.suffix == ".toml" and real.exists()
    if reserved or kept or owned.owner(real) or _is_among(real, inputs):
        raise InputError(
            f"{flag} {path} is a scenario, part of a run or one of its inputs: choose another file"
        )


def replaceable(
    folder: Path, force: bool, writes: Collection[str] = (), inputs: Collection[Path] = ()
) -> list[Path]:
    """The results that must go to make room for the files named in `writes`. Nothing is removed yet."""
    with _usable(folder):
        check_writable(folder, writes, inputs)
        old = owned.results(folder)
    if not force and (what := next(filter(None, old.values()), "")):
        raise InputError(f"{folder} already holds {what}: choose another --out, or add --force to replace it")
    empty = [folder / name for name in writes if _is_empty(folder / name)]
    return [path for path in (*old, *empty) if not _is_among(path, inputs)]


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def claim_folder(folder: Path, force: bool, keep: str = "", inputs: Collection[Path] = ()) -> None:
    """Make sure that a folder exists and holds no results, but for one to `keep`, and inputs."""
    with _usable(folder):
        _remove(path for path in replaceable(folder, force, (), inputs) if path.name != keep)
        folder.mkdir(parents=True, exist_ok=True)


def make_state_folder(folder: Path) -> Path:
    state = owned.state_folder(folder)
    state.mkdir(exist_ok=True)
    (state / owned.STATE_MARK).touch()
    return state


def write_scenario(folder: Path, text: str, again: bool = False) -> None:
    """Put a run's resolved scenario in its folder, beside a scenario.toml that is the user's.

    With `again`, it replaces the one that the run began with.
    """
    ours = next((name for name in (SCENARIO, RESOLVED) if owned.owner(folder / name)), None)
    if again or not ours:
        write_text(folder / (ours or (RESOLVED if _is_taken(folder / SCENARIO) else SCENARIO)), text)


@contextlib.contextmanager
def room_for_run(
    folder: Path, force: bool, writes: Collection[str], inputs: Collection[Path]
) -> Iterator[None]:
    """Clear a held folder for a run. What was there waits aside, and comes back if nothing is flown."""
    scenario = RESOLVED if _is_taken(folder / SCENARIO) else SCENARIO
    old = replaceable(folder, force, (RECORDING, SUMMARY, scenario, *writes), inputs)
    with _usable(folder):
        _remove(path for path in old if path.is_dir())
        state = make_state_folder(folder)
        (state / _ASIDE).mkdir()
        aside = {path: path.rename(state / _ASIDE / path.name) for path in old if path.is_file()}
    refused = False
    try:
        yield
    except InputError:
        refused = not (folder / SUMMARY).exists()
        raise
    finally:
        if refused or not (folder / RECORDING).exists():
            new = {*owned.results(folder), *(folder / name for name in (scenario, RECORDING))} - {state}
            _remove(path for path in new if path.exists() and not _is_among(path, inputs))
            for path, kept in aside.items():
                kept.rename(path)
        shutil.rmtree(state, ignore_errors=True)
