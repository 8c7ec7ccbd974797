"""Running the studies on all cores."""

from collections.abc import Callable
from pathlib import Path

from protocols.errors import InputError
from sim.studies.calls import gather
from sim.studies.flights import load_kernels
from sim.studies.pool import open_pool
from sim.studies.published import lepine, pandit, tudelft, wesam, wiktor
from sim.studies.published.rows import Row

STUDIES = {
    "wesam": wesam.STUDY,
    "pandit": pandit.STUDY,
    "tudelft": tudelft.STUDY,
    "lepine": lepine.STUDY,
    "wiktor": wiktor.STUDY,
}


def reproduce(
    name: str | None = None,
    data: Path | None = None,
    workers: int | None = None,
    note: Callable[[str], None] | None = None,
) -> list[Row]:
    """The rows of one study, or of all. `data` is the folder of their files; `note` is told of progress."""
    if name is not None and name not in STUDIES:
        raise InputError(f"there is no study {name!r}: choose from {', '.join(STUDIES)}")
    if data is not None and not data.is_dir():
        raise InputError(f"--data {data} is not a folder: name the one that holds studies/, or leave it out")
    chosen = {name: STUDIES[name]} if name else STUDIES
    for key, study in chosen.items():
        for file in study.files if data else ():
            if data and not (data / file).exists():
                raise InputError(
                    f"{data / file} is missing, and {key} needs it: docs/reference/validation.md says where "
                    "it comes from; or leave out --data to use a simulated stand-in"
                )
    calls = {key: study.calls(data and data.resolve()) for key, study in chosen.items()}
    rows: list[Row] = []
    with open_pool(workers, None, max(map(len, calls.values()))) as pool:
        load_kernels()
        for key, study in chosen.items():
            if note:
                note(f"Running {key}")
            rows += study.rows(gather(pool, calls[key]))
    return rows
