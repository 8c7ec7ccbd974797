"""The manual's figures on simulated raw measurements: a fine code at 1 Hz, hidden burns, and plans.

python -m benchmarks.raw
"""

from itertools import product
from typing import Any

import numpy as np

from benchmarks.ranges import pooled, score
from benchmarks.rows import navsim
from protocols.gpstime import SECOND
from sim.harness.run import simulate_scenario
from sim.scenario.file import load_scenario

RAW = {"receiver.output": "pseudoranges"}
PHASE = RAW | {"filter.carrier_phase": True}
GOOD = {"receiver.dual_frequency": True, "receiver.range_sigma_m": 0.3}
BURN_S, WATCHED_S, SEEDS = 3600, 1200, range(1, 6)
MISSION = {
    "orbit": "{altitude_km=550, sun_synchronous=true}",
    "spacecraft.area_to_mass_m2pkg": 0.009,
    "receiver": '{preset="mosaic-x5", rate_hz=0.2, dual_frequency=true, range_sigma_m=0.3}',
    "filter.rate_hz": 0.1,
    "service.max_updates": 64,
    "budget": '{settling="6h", position_error_max_m=10}',
}
"""That of docs/guides/power.md, with the changes that its last case makes."""


def hidden_burn(keys: dict[str, Any], delta_v_mps: float, seed: int) -> tuple[float, float]:
    """The seconds until the filter notices it, and the largest error after it."""
    always_on = {"schedule.off": 0, "receiver.dropout_fraction": 0, "duration": BURN_S + WATCHED_S}
    burn = {"burns": [{"at": BURN_S, "delta_v_mps": [0, delta_v_mps, 0]}], "seed": seed}
    data = simulate_scenario(load_scenario("cubesat", keys | always_on | burn))
    burn_ns, solutions = data.start_ns + BURN_S * SECOND, data.solutions
    noticed_ns = [one.time_ns - burn_ns for one in data.events if one.name in ("widened", "reset")]
    errors_m = np.linalg.norm(solutions["error"][solutions["time_ns"] > burn_ns, :3], axis=1)
    return min((one / SECOND for one in noticed_ns if one > 0), default=np.inf), errors_m.max()


def fine_code(dual: bool, phase: bool) -> str:
    """Seeds 1 to 10 of 4 h, scored after the first."""
    receiver = {
        "output": "pseudoranges",
        "range_sigma_m": 0.3,
        "ephemeris_error_m": 1.1,
        "dual_frequency": dual,
    }
    keys = {"receiver": receiver, "schedule.off": 0, "duration": "4h", "filter.carrier_phase": phase}
    flights = (simulate_scenario(load_scenario("cubesat", keys | {"seed": seed})) for seed in range(1, 11))
    rms_m, max_m, nees, within = pooled([score(data) for data in flights])
    return f"RMS {rms_m:.2f} m, max {max_m:.1f} m, NEES {nees:.1f}, {within:.1%} within 3 sigma"


def main() -> None:
    for dual, phase in product((True, False), (False, True)):
        print(
            f"1 Hz, {1 + dual} frequencies, {'phase' if phase else 'code'}: {fine_code(dual, phase)}",
            flush=True,
        )
    for delta_v_mps in (1, 0.1, 0.03):
        for name, keys in {"code": RAW, "phase": PHASE, "two frequencies, phase": PHASE | GOOD}.items():
            waits_s, errors_m = np.array([hidden_burn(keys, delta_v_mps, seed) for seed in SEEDS]).T
            waits = f"noticed after {waits_s.min():.0f} to {waits_s.max():.0f} s"
            print(f"{delta_v_mps} m/s, {name}: {waits}, error up to {errors_m.max():.0f} m", flush=True)
    for name, keys in {"fixes": {}, "code": RAW, "phase": PHASE}.items():
        sets = (f"--set={key}={value}".replace("True", "true") for key, value in (MISSION | keys).items())
        plan = navsim("plan", "cubesat", "--runs", 4, *sets)[1]
        each = plan, plan["storm"]["timer"], plan["closed_loop"]
        print(
            f"{name}: timer, storm-proof timer, closed loop", *(f"{one['energy_wh']:.2f} Wh" for one in each)
        )


if __name__ == "__main__":
    main()
