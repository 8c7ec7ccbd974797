"""`navsim build`: a scenario's filter as a C library, with its header, an example and its sizes."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from navsvc.library import compiler, footprint, header
from navsvc.library.archive import archive
from navsvc.library.interface import FUNCTIONS
from navsvc.library.memory import Image
from protocols.drafts import replacing
from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.release import VERSION
from sim.folders.claims import hold
from sim.receiver.bench import Bench, prepare
from sim.scenario import Scenario

FORMAT_VERSION = 1
HEADER, LIBRARY, EXAMPLE, ABOUT = "navsvc.h", "libnavsvc.a", "example.c", "build.json"
EXAMPLE_FIXES, EXAMPLE_COAST_NS = 10, 30 * SECOND


def sizes(image: Image, target: str) -> dict[str, Any]:
    return {
        "flash_bytes": footprint.flash_bytes(compiler.object_file(image, target)),
        "ram_bytes": image.layout.itemsize,
        "stack_bytes": footprint.stack_bytes(compiler.assembly(image, target)),
    }


def _example(bench: Bench) -> str:
    period_ns = bench.cycles.step
    step_ns = -(-SECOND // period_ns) * period_ns
    times_ns = bench.cycles[0] + step_ns * np.arange(EXAMPLE_FIXES)
    end_ns = int(times_ns[-1]) + EXAMPLE_COAST_NS // period_ns * period_ns
    fixes = list(zip(times_ns.tolist(), bench.truth.states(times_ns).tolist(), strict=True))
    return header.example(fixes, end_ns, bench.truth.states(np.array([end_ns]))[0, :3].tolist())


def _check_room(folder: Path, force: bool) -> None:
    """Only what an earlier build wrote, unedited, may be replaced."""
    try:
        about = json.loads((folder / ABOUT).read_bytes())
        digests = [*about["sha256"].values(), hashlib.sha256((folder / ABOUT).read_bytes()).hexdigest()]
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        digests = []
    for path in (folder / name for name in (ABOUT, HEADER, LIBRARY, EXAMPLE)):
        if path.exists() and not (
            path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() in digests
        ):
            raise InputError(
                f"{path} is not as navsim wrote it, and would be replaced: move it, or use another folder"
            )
    if digests and not force:
        raise InputError(
            f"{folder} already holds a library: choose another --out, or add --force to replace it"
        )


def build(scenario: Scenario, target: str, folder: Path, force: bool = False) -> dict[str, Any]:
    """Returns what build.json holds."""
    if target not in compiler.TARGETS:
        raise InputError(f"--target {target}: choose from {', '.join(compiler.TARGETS)}")
    if scenario.log or scenario.hardware:
        raise InputError("a library is built for a simulated mission: remove [log] and [hardware]")
    with hold(folder):
        _check_room(folder, force)
        bench = prepare(scenario.replace(duration=max(scenario.duration, 300) if scenario.duration else None))
        image = Image(bench.scenario.flight_config(), bench.start_ns, compiler.TARGETS[target].precision)
        about = {"target": target, **sizes(image, target), "saved_bytes": image.saved.itemsize}
        about |= {"format_version": FORMAT_VERSION, "release": VERSION, "states": image.states}
        about |= {"gcc_flags": compiler.TARGETS[target].gcc_flags}
        about["left_out"] = ["pseudoranges", "ground stations"]
        files = {
            HEADER: header.header(image, target, about["stack_bytes"]).encode(),
            LIBRARY: archive(
                compiler.object_file(image, target), [f"navsvc_{one.name}" for one in FUNCTIONS]
            ),
            EXAMPLE: _example(bench).encode(),
        }
        about["sha256"] = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
        for name, data in (files | {ABOUT: json.dumps(about, indent=2).encode() + b"\n"}).items():
            with replacing(folder / name) as draft:
                draft.write_bytes(data)
    return about
