"""`navsim smooth`: the smoother over a recording, its two files and its scores."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from navsvc.dynamics.arrays import Floats, lengths
from navsvc.layout import POSITION, STATE, VARIANCES, VELOCITY
from protocols import gpstime
from protocols.drafts import replacing
from protocols.errors import InputError
from protocols.messages import MODES
from sim.analysis.scoring import Accuracy, score
from sim.analysis.smoother import Block, Smoother
from sim.analysis.summary import plain
from sim.folders import SMOOTHED, SMOOTHED_TABLE, write_text
from sim.folders.claims import check_writable, hold
from sim.formats.export import SIGMA_COLUMNS, STATE_COLUMNS
from sim.harness.replay import fly_again, is_retuned, recorded_scenario, recorded_truth, retune
from sim.scenario.file import Overrides, parse_overrides

TABLE, SUMMARY = SMOOTHED_TABLE, SMOOTHED
FORMAT_VERSION = 1
_LINE = "%s" + ",%.5f" * 3 + ",%.8f" * 3 + ",%.6g" * 3 + ",%s\r\n"


def _state(row: Floats, truth: Floats) -> dict[str, Any]:
    sigmas, error = np.sqrt(np.abs(row[VARIANCES])).tolist(), row[STATE] - truth
    state = {"position_m": row[POSITION].tolist(), "velocity_mps": row[VELOCITY].tolist()}
    state |= {"position_sigma_m": sigmas[POSITION], "velocity_sigma_mps": sigmas[VELOCITY]}
    if not np.isnan(error).any():
        state["position_error_m"], state["velocity_error_mps"] = lengths(error.reshape(2, 3)).tolist()
    return state


def _lines(block: Block) -> Iterator[str]:
    values = np.hstack([block.smoothed[:, STATE], np.sqrt(np.abs(block.smoothed[:, VARIANCES[POSITION]]))])
    for time_ns, row, mode in zip(
        block.times_ns.tolist(), values.tolist(), block.modes.tolist(), strict=True
    ):
        yield _LINE % (gpstime.iso(time_ns), *row, MODES[mode])


def _write(smoother: Smoother, folder: Path, file: IO[str]) -> dict[str, Any]:
    true_states, scores = recorded_truth(folder), {"filter": Accuracy(), "smoother": Accuracy()}
    result: dict[str, Any] = {"format_version": FORMAT_VERSION, "cycles": 0, "arcs": smoother.arcs}
    file.write(",".join((*STATE_COLUMNS, *SIGMA_COLUMNS, "mode")) + "\r\n")
    for whole in smoother.blocks():
        block = Block._make(column[~np.isnan(whole.smoothed[:, 0])] for column in whole)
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
    return result | {name: one.figures() for name, one in scores.items()}


def smooth(folder: Path | str, overrides: Overrides = ()) -> dict[str, Any]:
    """Write smoothed.csv and smoothed.json into a run's folder, and return what the second holds."""
    folder = Path(folder)
    recorded = recorded_scenario(folder)
    if recorded.own_filter and parse_overrides(overrides).get("navigation", True) is not None:
        raise InputError(
            "only navsim's filter can be smoothed: add --set navigation= to use it on these inputs"
        )
    scenario = retune(recorded, overrides)
    config = scenario.flight_config()
    try:
        with hold(folder), Smoother(config, folder) as smoother:
            check_writable(folder, (TABLE, SUMMARY), recorded.files())
            for flight in fly_again(folder, scenario, is_retuned(scenario, recorded)):
                smoother.note(flight.navigator)
            if not smoother.arcs:
                remedy = "without [navigation]" if scenario.navigation else "with the receiver on for longer"
                raise InputError(
                    f"{folder} holds no inputs that start the filter, so there is nothing to smooth: "
                    f"run its scenario.toml again {remedy}"
                )
            with (
                replacing(folder / TABLE) as draft,
                draft.open("w", newline="", encoding="utf-8") as file,
            ):
                result: dict[str, Any] = plain(_write(smoother, folder, file))
            write_text(folder / SUMMARY, json.dumps(result, indent=2) + "\n")
    except OSError as error:
        raise InputError(
            f"cannot write in {folder} ({error.strerror}): check its permissions and the free space"
        ) from None
    return result
