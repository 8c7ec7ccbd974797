"""Flights that between them reach every kernel. Run as a script, it flies them into a folder."""

import json
import sys
from pathlib import Path

import navsim
from navsvc.estimation.records import MAX_CHANNELS
from sim.harness.smooth_run import smooth

STATIONS = [{"name": f"s{k}", "latitude_deg": 80, "longitude_deg": 120 * k} for k in range(3)]
RAW = {"duration": "15min", "receiver.output": "pseudoranges", "receiver.channels": 24}
RAW |= {"receiver.dual_frequency": True, "receiver.antenna_mask_deg": -25, "receiver.slips_per_hour": 20}
RAW_FLIGHTS = {"ranges": ("cubesat", RAW), "phase": ("cubesat", RAW | {"filter.carrier_phase": True})}
FLIGHTS = {
    "fixes": ("cubesat", {"duration": "1h", "filter.gravity_degree": 120}),
    "stations": ("cubesat", {"duration": "2h", "filter.rate_hz": 0.1, "stations": STATIONS}),
    "closed loop": ("closed-loop", {"duration": "2h"}),
    "faults": ("stress", {"duration": "4h", "filter.rate_hz": 0.2}),
    "linearised": ("wesam-5", {"duration": "1h", "filter.linearisation": "linearised"}),
}


def fly_all(folder, flights=FLIGHTS):
    """The position error of each flight, as flown and as smoothed."""
    errors = {}
    for label, (name, settings) in flights.items():
        scenario = navsim.load_scenario(name, settings)
        if label in RAW_FLIGHTS:
            assert len(navsim.Navigator(scenario.flight_config()).model.states) == 16 + MAX_CHANNELS * (
                1 + (label == "phase")
            )
        errors[label] = navsim.run(scenario, folder / label, in_process=True)["position_error_m"]["rms"]
        if label in ("fixes", "ranges", "phase", "stations"):
            errors[f"{label}, smoothed"] = smooth(folder / label)["smoother"]["position_error_m"]["rms"]
    (folder / "errors.json").write_text(json.dumps(errors))
    return errors


if __name__ == "__main__":
    fly_all(Path(sys.argv[1]), RAW_FLIGHTS if "raw" in sys.argv[2:] else FLIGHTS)
