"""Accuracy on real raw measurements, and on the emulator's imitation of them.

    python -m benchmarks.ranges DATA

Runs are scored from 1 h after their first measurement. A duty-cycled one turns on its first window,
so that is also flown with the schedule shifted by each seventh of its period. Emulated runs are pooled over
seeds, and the range of their RMS errors is printed too.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sim.analysis.run_data import RunData
from sim.analysis.scoring import Accuracy
from sim.harness.run import simulate_scenario
from sim.scenario.file import build

Keys = dict[str, Any]
ANTENNA: Keys = {"spacecraft.antenna_offset_m": [0.44, 0, 0]}
PHASE: Keys = {"filter.carrier_phase": True}
L1: Keys = {"filter.ionosphere_free": False}
DUTY: Keys = {"schedule.on": "9.8min", "schedule.off": "88.2min"}
SHIFTS_S = range(0, 5880, 840)
SEEDS = range(1, 11)
PIECES: list[Keys] = [
    {
        "orbit.start": f"2007-03-21T{minute // 60:02d}:{minute % 60:02d}:00 GPS",
        "duration": "6h",
        "seed": 1 + minute,
    }
    for minute in range(0, 361, 30)
]


class Score(NamedTuple):
    rms_m: float
    max_m: float
    nees: float
    within_3sigma: float


def sources(data: Path) -> dict[str, Keys]:
    a, b = data / "receivers/grace-a-2007-03-21", data / "receivers/grace-b-2010-07-27"
    orbit = a / "GRAA_07_080.sp3.gz"
    grace_a = {"file": a / "graa0800-first-12h.07o.gz", "ephemeris": [a / "brdc0800.07n.gz"], "truth": orbit}
    grace_b = {"file": b / "GRCB2080.10O.gz", "ephemeris": sorted(b.glob("COD*.EPH"))}
    grace_b |= {"truth": b / "grcb_truth.csv", "truth_time_scale": "GPS"}
    return {
        "GRACE-A": {"log": grace_a},
        "GRACE-B": {"log": grace_b},
        "emulated": {"receiver.preset": "grace", "orbit.file": orbit, "duration": "12h"},
    }


def score(data: RunData) -> Score:
    scored = data.solutions[data.solutions["time_ns"] >= (data.first_measurement_ns or 0) + 3600 * 10**9]
    figures = Accuracy(scored).figures()
    error, honesty = figures["position_error_m"], figures["consistency"]
    return Score(error["rms"], error["max"], honesty["nees_position"], honesty["within_3sigma"])


def flown(keys: Keys) -> Score:
    return score(simulate_scenario(build({}, ANTENNA | keys, "the benchmark", Path())))


def pooled(scores: list[Score]) -> Score:
    rms_m, max_m, nees, within = np.array(scores).T
    return Score(float(np.sqrt(np.mean(rms_m**2))), max_m.max(), nees.mean(), within.mean())


def _show(name: str, kind: str, each: list[Score]) -> None:
    rms_m, max_m, nees, within = pooled(each)
    spread = f"; each from {min(each).rms_m:.2f} to {max(each).rms_m:.2f} m" * (len(each) > 1)
    errors = f"RMS {rms_m:5.2f} m, max {max_m:5.1f} m"
    print(f"{name:9}{kind:24} {errors}, NEES {nees:.2f}, {within:.1%} within 3 sigma{spread}", flush=True)


def main() -> None:
    always: dict[str, Keys] = {"code": {}, "phase": PHASE, "L1 code": L1, "L1 phase": L1 | PHASE}
    duty = {f"{kind}, 10 %": always[kind] | DUTY for kind in ("code", "phase")}
    for name, source in sources(Path(sys.argv[1])).items():
        seeded = [source | {"seed": n} for n in (SEEDS[:1] if "log" in source else SEEDS)]
        for kind, keys in always.items():
            _show(name, kind, [flown(one | keys) for one in seeded])
        for kind, keys in duty.items():
            shifted = [[flown(one | keys | {"schedule.offset": s}) for s in SHIFTS_S] for one in seeded]
            _show(name, kind, [runs[0] for runs in shifted])
            _show(name, f"{kind}, 7 shifts", [pooled(runs) for runs in shifted])
        for kind, keys in ({"code": {}, "phase": PHASE} | duty).items() if name != "GRACE-B" else ():
            _show(name, f"{kind}, 6 h pieces", [flown(source | keys | piece) for piece in PIECES])


if __name__ == "__main__":
    main()
