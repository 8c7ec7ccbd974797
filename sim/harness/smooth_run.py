"""`navsim smooth`: the smoother over a recording, its two files and its scores."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from navsvc.dynamics.arrays import Floats
from protocols import gpstime
from protocols.errors import InputError
from protocols.messages import MODES
from sim.analysis.run_data import Table, score
from sim.analysis.smoother import Block, Smoother
from sim.analysis.summary import error_statistics, lengths, plain
from sim.formats.export import SIGMA_COLUMNS, STATE_COLUMNS
from sim.ground import recording
from sim.harness.replay import fly_again, recorded_truth, retune
from sim.scenario import Scenario
from sim.scenario.file import Overrides, from_toml

TABLE, SUMMARY = "smoothed.csv", "smoothed.json"
FORMAT_VERSION = 1
_DIAGONAL = [6, 8, 11, 15, 20, 26]
_LINE = "%s" + ",%.5f" * 3 + ",%.8f" * 3 + ",%.6g" * 3 + ",%s\r\n"


def _scenario(folder: Path) -> Scenario:
    """The recorded scenario, read without loading the run."""
    for entry in recording.read(folder):
        if not entry.role and entry.kind == "thinned":
            raise InputError(
                f"{folder} was thinned, so its inputs are gone: "
                "run its scenario.toml again with recording.keep_every = 1"
            )
        if not entry.role and entry.kind == "scenario":
            text = str(json.loads(entry.frame).get("toml"))
            return from_toml(text, f"the scenario in {folder / recording.NAME}")
    raise InputError(f"{folder / recording.NAME} does not say what its scenario was: run it again")


class _Scores:
    """Four bytes a cycle for each error, which the percentile needs; sums for the rest."""

    def __init__(self) -> None:
        self._errors: list[Any] = []
        self._sums = np.zeros(3)

    def add(self, table: Table) -> None:
        scored = table[~np.isnan(table["error"][:, 0])]
        errors = [lengths(scored["error"][:, :3]), lengths(scored["error"][:, 3:])]
        self._errors.append(np.array(errors, np.float32))
        within = (np.abs(scored["error"][:, :3]) <= 3 * scored["sigma_m"]).all(axis=1)
        self._sums += len(scored), scored["nees_position"].sum(dtype=np.float64), within.sum()

    def result(self) -> dict[str, Any]:
        count, nees, within = self._sums
        if not count:
            return {}
        position, velocity = np.hstack(self._errors)
        return {
            "position_error_m": error_statistics(position),
            "velocity_error_mps": error_statistics(velocity),
            "consistency": {"nees_position": nees / count, "within_3sigma": within / count},
        }


def _state(row: Floats, truth: Floats) -> dict[str, Any]:
    sigmas, error = np.sqrt(np.abs(row[_DIAGONAL])).tolist(), row[:6] - truth
    state = {"position_m": row[:3].tolist(), "velocity_mps": row[3:6].tolist()}
    state |= {"position_sigma_m": sigmas[:3], "velocity_sigma_mps": sigmas[3:]}
    if not np.isnan(error).any():
        state["position_error_m"], state["velocity_error_mps"] = lengths(error.reshape(2, 3)).tolist()
    return state


def _lines(block: Block) -> Iterator[str]:
    values = np.hstack([block.smoothed[:, :6], np.sqrt(np.abs(block.smoothed[:, _DIAGONAL[:3]]))])
    for time_ns, row, mode in zip(
        block.times_ns.tolist(), values.tolist(), block.modes.tolist(), strict=True
    ):
        yield _LINE % (gpstime.iso(time_ns), *row, MODES[mode])


def _write(smoother: Smoother, folder: Path, file: IO[str]) -> dict[str, Any]:
    true_states, scores = recorded_truth(folder), {"filter": _Scores(), "smoother": _Scores()}
    result: dict[str, Any] = {"format_version": FORMAT_VERSION, "cycles": 0, "arcs": smoother.arcs}
    file.write(",".join((*STATE_COLUMNS, *SIGMA_COLUMNS, "mode")) + "\r\n")
    for whole in smoother.blocks():
        known = ~np.isnan(whole.smoothed[:, 0])
        block = Block(whole.times_ns[known], whole.filtered[known], whole.smoothed[known], whole.modes[known])
        truth, solved = true_states(block.times_ns), np.flatnonzero(~np.isnan(block.filtered[:, 0]))
        if "initial_state" not in result and len(solved):
            result["initial_state"] = {
                "time_gps": gpstime.iso(int(block.times_ns[solved[0]])),
                "filter": _state(block.filtered[solved[0]], truth[solved[0]]),
                "smoother": _state(block.smoothed[solved[0]], truth[solved[0]]),
            }
        scores["filter"].add(score(block.times_ns, block.filtered, truth))
        scores["smoother"].add(score(block.times_ns, block.smoothed, truth))
        file.writelines(_lines(block))
        result["cycles"] += len(block.times_ns)
    return result | {name: figures for name, one in scores.items() if (figures := one.result())}


def smooth(folder: Path | str, overrides: Overrides = ()) -> dict[str, Any]:
    """Write smoothed.csv and smoothed.json into a run's folder, and return what the second holds."""
    folder = Path(folder)
    recorded = _scenario(folder)
    scenario = retune(recorded, overrides)
    config, draft = scenario.flight_config(), folder / f"{TABLE}.new"
    try:
        with Smoother(config, folder) as smoother, draft.open("w", newline="", encoding="utf-8") as file:
            for flight in fly_again(folder, scenario, config != recorded.flight_config()):
                smoother.note(flight.navigator)
            if not smoother.arcs:
                remedy = "without [navigation]" if scenario.navigation else "with the receiver on for longer"
                raise InputError(
                    f"{folder} holds no inputs that start the filter, so there is nothing to smooth: "
                    f"run its scenario.toml again {remedy}"
                )
            result: dict[str, Any] = plain(_write(smoother, folder, file))
        draft.replace(folder / TABLE)
        (folder / SUMMARY).write_text(json.dumps(result, indent=2) + "\n")
    except OSError as error:
        raise InputError(
            f"cannot write in {folder} ({error.strerror}): check its permissions and the free space"
        ) from None
    finally:
        draft.unlink(missing_ok=True)
    return result
