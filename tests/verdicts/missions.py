"""Missions whose verdicts are known."""

# An unannounced burn in an outage: the error passes the limit just before the next window.
BURN = """
duration = "30min"
receiver.preset = "pinav"
schedule = { on = "5min", off = "15min" }
burns = [{ at = "15min", delta_v_mps = [0, 1, 0] }]
budget.position_error_max_m = 150
"""
# A power-hungry receiver in low orbit, with two experiments.
PASSES = """
duration = "1d"
orbit = { start = "2027-03-01T00:00:00", altitude_km = 480, sun_synchronous = true }
spacecraft.area_to_mass_m2pkg = 0.009
receiver = { preset = "novatel", tracking_power_w = 1.2, acquiring_power_w = 1.2 }
filter.rate_hz = 0.1
budget = { position_error_max_m = 100, energy_max_wh = 3 }
[schedule]
on = "5min"
off = "85min"
experiments = [
    { at = "9h", duration = "10min", accuracy_m = 10 },
    { at = "20h", duration = "10min", accuracy_m = 10 },
]
"""


def saved(folder, text):
    path = folder / "mission.toml"
    path.write_text(text)
    return path


def checks(summary):
    return {one["name"]: one for one in summary["budget"]["checks"]}
