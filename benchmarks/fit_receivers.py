"""The statistics of GRACE's raw measurements, from which the emulator has its numbers, beside its own.

    python -m benchmarks.fit_receivers DATA

No filter is involved. The figures come from combinations of code and phase in which the range cancels, and
from the residuals on the precise orbit.
"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.ranges import ANTENNA, sources
from navsvc.dynamics.arrays import Floats, dots, lengths
from protocols.constants import EARTH_SPIN_RADPS, LIGHT_MPS, NOMINAL_DBHZ
from protocols.gpstime import SECOND
from protocols.messages import Ranges
from sim.analysis.scoring import rms
from sim.ephemeris import Ephemeris
from sim.formats.gnss import read_ranges
from sim.harness.log_run import plan_log
from sim.receiver.bench import prepare
from sim.receiver.geometry import IONOSPHERE_FREE_GAIN
from sim.receiver.receiver import Receiver
from sim.receiver.signals import L2_DELAY, slant
from sim.receiver.sky import units
from sim.scenario.file import build

STEP_S, ARM_M = 10, tuple(ANTENNA["spacecraft.antenna_offset_m"])
SEEDS = range(1, 11)
SLIP_M = 0.15
"""A step in the ionosphere-free phase of over this is a slip. A cycle on one frequency is 0.38 m or more."""
LONG_ARC_S, FALSE_LOCK_M, SOUND_PHASE_DBHZ = 600, 8.0, 39.0
Rows = NDArray[np.void]
Figures = dict[str, float]


def table(epochs: Sequence[Ranges], truth: Ephemeris) -> Rows:
    """A row for each range with both phases, in order of satellite and time."""
    pairs = [
        (epoch.time_ns, one)
        for epoch in epochs
        for one in epoch.ranges
        if None not in (one.range_l2_m, one.phase_m, one.phase_l2_m)
    ]
    pairs.sort(key=lambda pair: (pair[1].prn, pair[0]))
    names = "prn range_m range_l2_m phase_m phase_l2_m strength_dbhz strength_l2_dbhz lost_lock clock_s"
    columns = {name: np.array([getattr(one, name) for _, one in pairs], float) for name in names.split()}
    times_ns = np.array([time_ns for time_ns, _ in pairs])
    gps_m, gps_mps = np.array([(one.position_m, one.velocity_mps) for _, one in pairs]).transpose(1, 0, 2)
    states = truth.states(times_ns)
    here_m = states[:, :3] + ARM_M[0] * units(states[:, :3])
    inertial_mps, line_m = gps_mps + np.cross(EARTH_SPIN_RADPS, gps_m), gps_m - here_m
    for _ in range(3):
        line_m = gps_m - here_m - (lengths(line_m) / LIGHT_MPS)[:, None] * inertial_mps
    clocks_m = LIGHT_MPS * columns["clock_s"] - 2 * dots(gps_m, gps_mps) / LIGHT_MPS
    columns |= {
        "time_s": times_ns // SECOND,
        "issue": np.array([one.ephemeris_issue for _, one in pairs]),
        "sine": dots(units(line_m), units(here_m)),
        "model_m": lengths(line_m) - clocks_m,
    }
    return np.rec.fromarrays(list(columns.values()), names=list(columns))[np.isfinite(states[:, 0])]


def sigma(values: Floats) -> float:
    """From the median, which slips and false locks do not move."""
    return float(1.4826 * np.median(np.abs(values)))


def less(values: Floats, groups: Floats, typical: Callable[[Floats], float] = np.median) -> Floats:
    """Each value less the typical one of its group."""
    order, result = np.argsort(groups, kind="stable"), values.copy()
    for group in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        result[group] -= typical(values[group])
    return result


def change(rows: Rows, values: Floats, steps: int = 1) -> tuple[NDArray[np.intp], Floats]:
    """The rows whose satellite was tracked so many epochs before, and the change since then."""
    earlier, later = rows[:-steps], rows[steps:]
    at = np.flatnonzero(
        (later["prn"] == earlier["prn"]) & (later["time_s"] - earlier["time_s"] == steps * STEP_S)
    )
    return at + steps, values[at + steps] - values[at]


def free(l1_m: Floats, l2_m: Floats) -> Floats:
    return (L2_DELAY * l1_m - l2_m) / (L2_DELAY - 1)


class Tracks:
    """The rows, cut into arcs of unbroken phase. Each method gives some figures by their names."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._strengths_dbhz = rows, np.fmin(rows["strength_dbhz"], rows["strength_l2_dbhz"])
        code_m = free(rows["range_m"], rows["range_l2_m"])
        self._phase_m = free(rows["phase_m"], rows["phase_l2_m"]) - rows["model_m"]
        self._at, steps_m = change(rows, self._phase_m)
        self._steps_m = less(steps_m, rows["time_s"][self._at])  # the receiver's clock
        self._renewed = rows["issue"][self._at] != rows["issue"][self._at - 1]
        self._flagged = rows["lost_lock"][self._at] > 0
        self._slipped = self._flagged | (np.abs(self._steps_m) > SLIP_M) & ~self._renewed
        starts = np.ones(len(rows), bool)
        starts[self._at[~self._slipped]] = False
        self._arcs = np.cumsum(starts)
        self._is_long = np.bincount(self._arcs)[self._arcs] >= LONG_ARC_S / STEP_S
        self._noise_m = less(code_m - rows["model_m"] - self._phase_m, self._arcs)
        self._smoothed_m = code_m - rows["model_m"] - self._noise_m

    def view(self) -> Figures:
        counts = np.unique(self._rows["time_s"], return_counts=True)[1]
        low_deg = np.degrees(np.arcsin(np.quantile(self._rows["sine"], 0.05)))
        return {
            "most satellites": counts.max(),
            "mean satellites": counts.mean(),
            "5 % are below, deg": low_deg,
        }

    def code(self) -> Figures:
        noise_m, sines = self._noise_m / IONOSPHERE_FREE_GAIN, np.arange(0.05, 1, 0.1)
        by_height_m = [sigma(noise_m[self._is_long & (np.abs(self._rows["sine"] - s) < 0.05)]) for s in sines]
        nominal_m = noise_m * 10 ** ((self._strengths_dbhz - NOMINAL_DBHZ) / 20)
        at, changes_m = change(self._rows, nominal_m, 3)
        changes_m = changes_m[self._is_long[at] & (self._arcs[at] == self._arcs[at - 3])]
        return {
            "code noise at 45 dB-Hz, m": sigma(nominal_m[self._is_long]),
            "its growth to the horizon, dB": -np.polyfit(sines, 20 * np.log10(by_height_m), 1)[0],
            "its correlation after 30 s": 1 - (sigma(changes_m) / sigma(nominal_m[self._is_long])) ** 2 / 2,
        }

    def phase(self) -> Figures:
        return {
            "phase's step in 10 s, mm": 1e3 * sigma(self._steps_m[~self._slipped & ~self._renewed]),
            "slips an hour": self._slipped.mean() * 3600 / STEP_S,
            "share flagged": self._flagged.sum() / self._slipped.sum(),
        }

    def ephemeris(self) -> Figures:
        """From strong codes, smoothed by their phase, less the mean of each epoch's."""
        is_strong = self._strengths_dbhz >= NOMINAL_DBHZ
        errors_m = less(self._smoothed_m, self._rows["time_s"])
        is_false = self._is_long & (np.abs(less(errors_m, self._arcs) - errors_m) > FALSE_LOCK_M)
        used = is_strong & self._is_long & ~is_false
        _, epoch, counts = np.unique(self._rows["time_s"][used], return_inverse=True, return_counts=True)
        about_mean_m, counts = less(self._smoothed_m[used], epoch, np.mean), counts[epoch]
        jumps_m = self._steps_m[
            self._renewed & ~self._flagged & (self._strengths_dbhz[self._at] >= SOUND_PHASE_DBHZ)
        ]
        return {
            "ephemeris error, m": sigma(about_mean_m[counts > 3] / np.sqrt(1 - 1 / counts[counts > 3])),
            "its jumps, m": rms(jumps_m),
            "arcs with a false code": len(np.unique(self._arcs[is_false])),
            "its error, m": np.median(np.abs(errors_m[is_false])) if is_false.any() else 0.0,
        }

    def ionosphere(self) -> Figures:
        """Each arc's zenith delay is the slope of its delay on L1 against the mapping."""
        delays_m = (self._rows["phase_m"] - self._rows["phase_l2_m"]) / (L2_DELAY - 1)
        mapping, arcs = (
            slant(self._rows["sine"]),
            (self._arcs == k for k in np.unique(self._arcs[self._is_long])),
        )
        zeniths_m = [
            np.polyfit(mapping[arc], delays_m[arc], 1)[0] for arc in arcs if np.ptp(mapping[arc]) > 1
        ]
        return {"zenith ionosphere, m": np.mean(zeniths_m), "its deviation, m": np.std(zeniths_m)}


def statistics(rows: Rows) -> Figures:
    tracks = Tracks(rows)
    return tracks.view() | tracks.code() | tracks.phase() | tracks.ephemeris() | tracks.ionosphere()


def main() -> None:
    keys = sources(Path(sys.argv[1]))
    plan = plan_log(build({}, keys["GRACE-A"], "the benchmark", Path()))[0]
    log = plan.scenario.log
    real, ours = statistics(table(read_ranges(log.file, log.ephemeris).epochs, plan.truth)), []
    # A steered clock, as GRACE's is: the model above takes the tags for GPS time.
    clock = {f"receiver.clock_{key}": 0 for key in ("bias_m", "drift_mps", "noise_m2ps", "drift_noise_m2ps3")}
    made = prepare(build({}, keys["emulated"] | clock, "the benchmark", Path()))
    for seed in SEEDS:
        receiver = Receiver(made.scenario.receiver, made.truth, made.start_ns, seed, ARM_M)
        receiver.set_power(made.start_ns, True, False)
        epochs = [one for one in receiver.step(made.end_ns - SECOND) if one.type == "ranges"]
        ours.append(statistics(table(epochs, made.truth)))
    print(f"{'':30}{'GRACE-A':>9}{'emulated':>9}")
    for name, value in real.items():
        print(f"{name:30}{value:9.3g}{np.mean([one[name] for one in ours]):9.3g}")


if __name__ == "__main__":
    main()
