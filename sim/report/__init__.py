"""One HTML file that works offline, for a run, two runs, a sweep or a plan."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from protocols.errors import InputError
from sim.analysis import summary
from sim.analysis.from_recording import load_run
from sim.analysis.run_data import RunData
from sim.folders import JOURNAL, PLAN, RECORDING, REPORT, SUMMARY, SWEEP, write_text
from sim.folders.claims import check_writable
from sim.folders.owned import owner
from sim.report.comparison_page import comparison_page
from sim.report.digest import Digest, digest
from sim.report.page import Page
from sim.report.plan_page import plan_page
from sim.report.run_page import run_page
from sim.report.sweep_page import sweep_page

FORMAT_VERSION = 1
"""Of the summaries, sweeps and plans that can be read."""
_STUDIES = {SWEEP: sweep_page, PLAN: plan_page}


@contextlib.contextmanager
def _trusting(paths: list[Path], remedy: str) -> Iterator[None]:
    """JSON files are used unchecked, so one that was edited fails wherever its missing part is needed."""
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, InputError) or not paths:
            raise
        names = " or ".join(map(str, paths))
        raise InputError(f"{names} is not as navsim wrote it ({error!r:.80}): {remedy}") from error


def _check_version(path: Path, content: object) -> None:
    version = content.get("format_version") if isinstance(content, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}: upgrade navsim to read it")


def _counts(path: Path) -> bool:
    """Beside a recording, a file with a study's name may be the user's."""
    return path.exists() and bool(owner(path) or not path.with_name(RECORDING).exists())


def _study_file(folder: Path) -> Path | None:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder: name the folder of a run, a sweep or a plan")
    return next((folder / name for name in _STUDIES if _counts(folder / name)), None)


def _study_page(path: Path) -> Page:
    with _trusting([path], f"run `navsim {path.stem}` again"):
        result = json.loads(path.read_bytes())
        _check_version(path, result)
        return _STUDIES[path.name](result)


def _read_run(folder: Path, data: RunData | None) -> Digest:
    """Only the digest outlives this call, so two long runs are never in memory together."""
    if _counts(folder / JOURNAL):
        raise InputError(f"the sweep in {folder} has not finished: run its command again to resume it")
    written = summary.read_summary(folder)
    _check_version(folder / SUMMARY, written)
    data = data or load_run(folder)
    figures = summary.summarise(data) if written is None else written
    return digest(folder.resolve().name, data, figures, worked_out=written is None)


def write_report(folder: Path, other: Path | None = None, data: RunData | None = None) -> Path:
    """Write report.html in a folder of results, and return its path.

    With `other`, it compares two runs. `data` saves reading the first folder's recording again.
    """
    folders = [folder, other] if other else [folder]
    study = next(filter(None, [_study_file(one) for one in folders]), None)
    check_writable(folder, [REPORT])
    if study and other:
        raise InputError(f"{study.parent} holds a {study.stem}: only runs are compared, so report it alone")
    if study:
        page = _study_page(study)
    else:
        runs = [_read_run(one, None if at else data) for at, one in enumerate(folders)]
        summaries = [one / SUMMARY for one in folders if (one / SUMMARY).exists()]
        with _trusting(summaries, "remove it, and it is worked out again"):
            page = comparison_page(*runs) if other else run_page(*runs)
    write_text(folder / REPORT, page.html())
    return folder / REPORT
