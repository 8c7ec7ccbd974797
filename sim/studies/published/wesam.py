"""Wesam, Zhang, Lu and Liao: a J2 filter on a duty-cycled receiver. Their Table 2, on the bundled scenarios.

They give neither the date nor the node of their orbit, and the J2 filter's error is mostly the gravity that
it flies over. So each run has its own seed and its own node, spread evenly around the equator.
"""

from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from navsvc.dynamics.arrays import Floats
from protocols.gpstime import ns
from sim.analysis.budget import look_up
from sim.analysis.scoring import Accuracy
from sim.harness.run import simulate_scenario
from sim.receiver.bench import Truth
from sim.scenario import Scenario
from sim.scenario.file import changed, load_scenario
from sim.studies.calls import Call
from sim.studies.published.rows import Row, Sheet
from sim.studies.published.tools import Study
from sim.truth.orbit import true_orbit

RUNS = 5
TOLERANCE = 0.25
WIDER_TOLERANCE: dict[tuple[int, int, int], float] = {}
"""No figure has one. The name stays for programs that import it."""
SPANS_S = {"1 day": 86_400, "8 h": 28_800, "1 orbit": 5880}
MEASURES = (("mean position error", "m"), ("max position error", "m"), ("mean velocity error", "m/s"))
_PATHS = ("position_error_m.mean", "position_error_m.max", "velocity_error_mps.mean")
TABLE_2 = {
    1: ((9.1904, 8.1858, 10.68), (120.1, 82.317, 67.39), (0.0313, 0.0278, 0.0339)),
    2: ((4.8439, 4.209, 4.822), (55.114, 39.8, 41.739), (0.0234, 0.02, 0.0244)),
    3: ((13.799, 12.14, 14.58), (129.77, 107.11, 107.29), (0.045, 0.038, 0.049)),
    4: ((8.2841, 7.361, 9.163), (80.065, 55.322, 50.778), (0.0347, 0.0298, 0.039)),
    5: ((348.72, 378.51, 542.9), (1700.0, 1340.0, 1130.0), (0.3569, 0.3889, 0.562)),
    6: ((0.5082, 0.534, 0.738), (9.1657, 8.823, 9.683), (0.0063, 0.0063, 0.0064)),
}
"""By case, measure and span."""
QUARTER_DUTY = {"schedule.on": "4min", "schedule.off": "12min"}
"""Their Table 1 calls case 4 a duty cycle of 25 %, which 5 min on and 10 off is not. This is one."""


def _scenario(case: int, run: int) -> Scenario:
    bundled = load_scenario(f"wesam-{case}")
    node_deg = ((bundled.orbit.raan_deg or 0) + 360 * run / RUNS) % 360
    return changed(bundled, {"seed": bundled.seed + run, "orbit.raan_deg": node_deg})


@lru_cache(maxsize=1)
def _truth(run: int) -> Truth:
    return true_orbit(_scenario(1, run))


def fly(case: int, run: int, changes: dict[str, str] | None = None) -> Floats:
    """One day's figures by measure and span, started on the truth as in the paper."""
    scenario, truth = changed(_scenario(case, run), changes or {}), _truth(run)
    state = truth[0].states([truth[1]])[0].tolist()
    start = {"at": 0, "action": "upload_state", "position_m": state[:3], "velocity_mps": state[3:]}
    start |= {key: getattr(scenario.receiver, key) for key in ("position_sigma_m", "velocity_sigma_mps")}
    solutions = simulate_scenario(changed(scenario, {"commands": [start]}), truth).solutions
    stops = np.searchsorted(solutions["time_ns"], [truth[1] + ns(span_s) for span_s in SPANS_S.values()])
    spans = [Accuracy(solutions[:stop]).figures() for stop in stops]
    return np.array([[look_up(figures, path) for figures in spans] for path in _PATHS])


def _calls(_: Path | None) -> list[Call]:
    precise: list[Call] = [partial(fly, case, 0, {"filter.preset": "precise"}) for case in TABLE_2]
    quarter: list[Call] = [partial(fly, 4, 0, QUARTER_DUTY)]
    return quarter + precise + [partial(fly, case, run) for run in range(RUNS) for case in TABLE_2]


def _rows(results: list[Floats]) -> list[Row]:
    precise, *runs = np.reshape(results[1:], (RUNS + 1, len(TABLE_2), len(MEASURES), len(SPANS_S)))
    sheet, figures = Sheet("wesam", f"simulated, as in the study; {RUNS} seeds and nodes"), np.array(runs)
    for at, (case, published) in enumerate(TABLE_2.items()):
        for i, (measure, unit) in enumerate(MEASURES):
            for j, span in enumerate(SPANS_S):
                name = f"case {case}, {span}, {measure}"
                sheet.add(name, figures[:, at, i, j], unit, published[i][j], share=TOLERANCE)
    beside = Sheet("wesam", "simulated, the first of those runs")
    for i, (measure, unit) in enumerate(MEASURES):
        beside.add(f"4 min on and 12 off, 1 day, {measure}", results[0][i, 0], unit)
    for at, case in enumerate(TABLE_2):
        for i, (measure, unit) in enumerate(MEASURES[:2]):
            beside.add(f"precise filter, case {case}, 1 day, {measure}", precise[at, i, 0], unit)
    return sheet.rows + beside.rows


STUDY = Study((), _calls, _rows)
