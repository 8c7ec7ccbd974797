"""The navigator: measurements and commands in, a solution out. No sockets and no clock.

    navigator = Navigator()
    navigator.submit(fix)
    navigator.step(time_ns)
    navigator.solution()

The cycle itself is the kernel in estimation/cycle.py; this class turns messages into its records and back.
"""

import math
import struct
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.estimation import records
from navsvc.estimation.adaptation import APPLIED_ABOVE, GREATEST_LEVEL, LEAST_LEVEL
from navsvc.estimation.cycle import HAS_SOLUTION, cycle, forecast
from navsvc.estimation.intake import Intake
from navsvc.estimation.kalman import HIGHEST_RADIUS_M, HIGHEST_SPEED_MPS, LOWEST_RADIUS_M
from navsvc.estimation.model import Model
from navsvc.estimation.weights import MOST_SAMPLES
from navsvc.jit import Record, allocate, announced, entry_point
from navsvc.layout import COVARIANCE, POSITION, VELOCITY, packer
from navsvc.settings import MAX_MESSAGES, FlightConfig
from protocols.errors import InputError
from protocols.gpstime import DAY, HOUR, SECOND, iso, ns
from protocols.messages import (
    MODES,
    VERDICTS,
    Ack,
    Command,
    Fix,
    Innovation,
    Measurement,
    Mode,
    Ranges,
    Solution,
)
from protocols.unchecked import unchecked

MAX_GAP_NS = 7 * DAY
"""Further behind than this, the estimate is given up and not caught up."""
MAX_BURN_MPS2 = 10.0
LEAST_COAST_AFTER_S = 5.0
_RESULTS = packer(records.NAVIGATOR, "steps updates backlog report_count fix_sent_ns inflations losses")
_REPORT = packer(records.REPORT, "kind time_ns verdict size dof refused nis test_ratio residuals whitened")
SOURCE_OF_KIND = {records.FIX: "fix", records.RANGES: "ranges", records.TRACKING: "tracking"}
_LARGEST = 1e300
_triple = struct.Struct("3d").unpack
_solution, _innovation = unchecked(Solution), unchecked(Innovation)


@cache
def _compiled_cycle(layout: np.dtype[Any]) -> Any:
    if layout == records.NAVIGATOR:
        return entry_point(cycle, np.empty(0, layout), 0, 0)
    with announced(f"ranges-{layout.itemsize}", "the kernels for raw measurements"):
        return entry_point(cycle, np.empty(0, layout), 0, 0)


def _is_passing(state: str) -> bool:
    """It belongs to the satellites in view, and so starts afresh after a checkpoint."""
    return state.startswith(("range_error", "ambiguity", "ionosphere", "l1_bias"))


def is_too_hard(burn: Command) -> bool:
    return math.hypot(*burn.delta_v_mps or ()) > MAX_BURN_MPS2 * burn.duration_s


def burn_of(command: Command) -> tuple[int, int, float, list[float]]:
    """An announced burn as `Navigator.burns` has it."""
    delta_v, span_s = np.array(command.delta_v_mps), command.duration_s
    noise = (command.delta_v_error * float(np.linalg.norm(delta_v))) ** 2 / span_s
    return command.time_ns, command.time_ns + ns(span_s), noise, (delta_v / span_s).tolist()


class Navigator:
    def __init__(self, config: FlightConfig | None = None) -> None:
        self.config = config = config or FlightConfig()
        ranges = config.data_sheet.pseudoranges
        self.memory = allocate(
            records.for_ranges(config.filter.carrier_phase) if ranges else records.NAVIGATOR
        )
        """Its one NAVIGATOR record, as kernels take it."""
        self._record = record = self.memory[0]
        self._bytes = memoryview(self.memory.view(np.uint8))
        self._reports = memoryview(record["reports"].view(np.uint8))
        self._verdicts = memoryview(record["reports"]["verdict"])
        self.model = Model(record["model"], config)
        self._intake = Intake(record["intake"], config)
        self._arrivals = self._covered_ns = 0
        self._cycle = cycle
        self.time_ns = -1
        """The time of the last cycle."""
        self.mode: Mode = "initialising"
        self.has_solution = False
        self.row: Floats = record["solution"]
        """The last solution as a row (layout.py). Overwritten in place."""
        self.row_bytes = memoryview(self.row.view(np.uint8))
        self._position, self._velocity, self._covariance = (
            memoryview(self.row[part]) for part in (POSITION, VELOCITY, COVARIANCE)
        )
        self.steps = self.updates = self.backlog = self.judged = 0
        self.fix_sent_ns = self.widenings = self.losses = 0
        given = config.filter.position_sigma_m, config.filter.velocity_sigma_mps
        record["adapts"] = [config.filter.adapt_noise and not sigma for sigma in given]
        record["noise_ratio"] = record["known_noise_ratio"] = 1.0
        self._noise_ratio = memoryview(record["noise_ratio"])
        record["order"] = range(records.MAX_SLOTS)
        record["max_steps"], record["max_updates"] = config.service.max_steps, config.service.max_updates
        record["most_kept"] = records.MAX_SLOTS - 2 * config.service.max_updates - 2
        record["max_age_ns"] = ns(config.filter.max_age) + config.filter.period_ns
        record["max_lead_ns"] = max(config.filter.period_ns, SECOND)
        record["max_gap_ns"], record["reset_after_ns"] = MAX_GAP_NS, ns(config.filter.reset_after)
        record["coast_after_ns"] = ns(max(LEAST_COAST_AFTER_S, 2.5 / config.data_sheet.rate_hz))

    def submit(self, measurement: Measurement) -> None:
        """Hand over a measurement for the next `step` to judge."""
        at = self._arrivals if self._arrivals < MAX_MESSAGES else self._next_place()
        if isinstance(measurement, Fix):
            self._intake.fix(at, measurement)
        elif not isinstance(measurement, Ranges):
            self._intake.tracking(at, measurement)
        elif self.config.data_sheet.pseudoranges:
            self._intake.ranges(at, measurement, not self._record["started"] or self._record["refusals"] > 0)
        else:
            raise InputError("the filter has no clock states for pseudoranges: set data_sheet.pseudoranges")
        self._arrivals += 1

    def _next_place(self) -> int:
        if self._arrivals == MAX_MESSAGES:
            raise InputError(f"a cycle takes at most {MAX_MESSAGES} measurements: call step() between them")
        return self._arrivals

    def step(self, time_ns: int) -> Mode:
        """Run the cycle for a GPS time later than the last one."""
        if time_ns <= self.time_ns:
            raise InputError(
                f"cycles must go forward in time, but {iso(time_ns)} follows {iso(self.time_ns)}"
            )
        if time_ns >= self._covered_ns:
            self.prepare(time_ns)
        result = self._cycle(self.memory, time_ns, self._arrivals)
        self.time_ns, self._arrivals = int(time_ns), 0
        self.mode, self.has_solution = MODES[result % HAS_SOLUTION], result >= HAS_SOLUTION
        results = _RESULTS.unpack_from(self._bytes)
        self.steps, self.updates, self.backlog, self.judged, self.fix_sent_ns, self.widenings, self.losses = (
            results
        )
        return self.mode

    @property
    def in_doubt(self) -> bool:
        """Whether the latest measurements were refused."""
        return bool(self._record["refusals"] > 1)

    @property
    def noise_scale(self) -> float:
        """How many times their stated noise the fixes are given: above 1 if they scatter more than that."""
        level = max(self._noise_ratio)
        return level if level > APPLIED_ABOVE else 1.0

    def prepare(self, time_ns: int) -> None:
        """Tabulate the Earth, Sun and Moon around a time. `step` does so when it must, once an hour."""
        if self._covered_ns - HOUR <= time_ns < self._covered_ns:
            return
        self._cycle = _compiled_cycle(self.memory.dtype)
        self._covered_ns = self.model.cover(time_ns - HOUR, time_ns + 2 * HOUR) - 2 * HOUR

    def solution(self) -> Solution | None:
        """The last cycle's solution. There is none while initialising or catching up."""
        if not self.has_solution:
            return None
        return _solution(
            {
                "time_ns": self.time_ns,
                "position_m": _triple(self._position),
                "velocity_mps": _triple(self._velocity),
                "covariance": self._covariance.tolist(),
                "mode": self.mode,
                "fix_sent_ns": self.fix_sent_ns,
            }
        )

    def verdicts(self) -> "memoryview[int]":
        """The verdict of each measurement that the last cycle judged, as an index into `VERDICTS`."""
        return self._verdicts[: self.judged]

    def judgements(self) -> Record:
        """A copy of the REPORT record of each measurement that the last cycle judged."""
        return self._record["reports"][: self.judged].copy()

    def reports(self) -> Iterator[tuple[Any, ...]]:
        """`judgements` as flat tuples, which are quicker to read one at a time."""
        return _REPORT.iter_unpack(self._reports[: self.judged * _REPORT.size])

    def innovations(self) -> list[Innovation]:
        """What became of each measurement that the last cycle judged."""
        return [
            _innovation(
                {
                    "time_ns": time_ns,
                    "source": SOURCE_OF_KIND[kind],
                    "verdict": VERDICTS[verdict],
                    "age_s": (self.time_ns - time_ns) / SECOND,
                    "residuals": residuals[:size] if math.isfinite(sum(residuals[:size])) else [],
                    "dof": dof,
                    "nis": nis if nis < _LARGEST else _LARGEST,
                    "test_ratio": ratio if ratio < _LARGEST else _LARGEST,
                    "refused": refused,
                }
            )
            for kind, time_ns, verdict, size, dof, refused, nis, ratio, *residuals in self.reports()
        ]

    def estimate(self) -> tuple[Floats, Floats]:
        """Copies of the whole state and its covariance, in the filter's frame. `model.states` names them."""
        work, size = self._record["work"], len(self.model.states)
        return work["x"][:size].copy(), work["p"][:size, :size].copy()

    def limit_degree(self, degree: int) -> None:
        """Shed gravity terms above a degree, or take them back. The process noise follows."""
        self.model.set_degree(degree)
        self._record["shedding"] = self.model.degree < self.model.full_degree

    def look_ahead(self, span_ns: int, sigma_m: float, restart: bool) -> tuple[int, bool]:
        """Go on forecasting an outage: the time reached, and whether the sigma passed `sigma_m` there."""
        passed = forecast(self.memory, restart, self.time_ns + min(span_ns, HOUR), float(sigma_m) ** 2)
        self.count_steps()
        return int(self._record["forecast"]["time_ns"]), passed

    def count_steps(self) -> None:
        """Again, after a forecast has used more of the cycle's."""
        self.steps = _RESULTS.unpack_from(self._bytes)[0]

    def command(self, command: Command, now_ns: int) -> Ack:
        """Carry out a command before the cycle at `now_ns`."""
        if command.action == "reset":
            self._record["reset"], refusal = True, ""
        elif command.action == "upload_state":
            refusal = self._upload(command, now_ns)
        else:
            refusal = self._announce(command, now_ns)
        return Ack(time_ns=now_ns, id=command.id, accepted=not refusal, reason=refusal)

    def _upload(self, command: Command, now_ns: int) -> str:
        radius, speed = (math.hypot(*(vector or ())) for vector in (command.position_m, command.velocity_mps))
        if not 0 <= now_ns - command.time_ns < MAX_GAP_NS:
            return f"the state must be from the {MAX_GAP_NS // DAY} days up to {iso(now_ns)} GPS"
        if not LOWEST_RADIUS_M < radius < HIGHEST_RADIUS_M or speed >= HIGHEST_SPEED_MPS:
            return "the state is not an Earth orbit: give it Earth-fixed, in m and m/s"
        self.model.cover(command.time_ns, now_ns)
        self._intake.upload(self._next_place(), command)
        self._arrivals += 1
        return ""

    def _announce(self, command: Command, now_ns: int) -> str:
        end_ns, at_ns = command.time_ns + ns(command.duration_s), max(self.time_ns, 0)
        if is_too_hard(command):
            return f"the burn is over {MAX_BURN_MPS2:g} m/s2: give delta_v_mps in m/s and its true duration"
        if self._record["started"] and command.time_ns < at_ns:
            return f"the burn must start at or after the last cycle, {iso(at_ns)} GPS"
        past_ns = min(now_ns, self._record["work"]["time_ns"] if self._record["started"] else now_ns) - HOUR
        burns = [burn for burn in self.burns() if burn[1] > past_ns and burn[:2] != (command.time_ns, end_ns)]
        if len(burns) == records.MAX_BURNS:
            return f"{records.MAX_BURNS} burns are already in the table: announce this one later"
        self.set_burns([*burns, burn_of(command)])
        return ""

    def burns(self) -> list[tuple[int, int, float, list[float]]]:
        """The announced burns: start, end, noise density and acceleration."""
        model = self.model.record
        return [(*burn[:3], burn[3].tolist()) for burn in model["burns"][: model["burn_count"]].tolist()]

    def set_burns(self, burns: list[tuple[int, int, float, list[float]]]) -> None:
        self.model.record["burn_count"] = len(burns)
        for at, burn in enumerate(burns):
            self.model.record["burns"][at] = tuple(burn)

    def save(self) -> dict[str, Any] | None:
        """What `restore` needs, as plain values; None if there is no estimate."""
        if not self._record["started"]:
            return None
        state, covariance = self.estimate()
        kept = [at for at, name in enumerate(self.model.states) if not _is_passing(name)]
        ranges = self.config.data_sheet.pseudoranges
        return {
            "time_ns": int(self._record["work"]["time_ns"]),
            "frame": self.config.filter.frame,
            "states": [self.model.states[at] for at in kept],
            "state": state[kept].tolist(),
            "covariance": covariance[np.ix_(kept, kept)].tolist(),
            "nominal": self._record["work"]["nominal"][:6].tolist(),
            "support": int(self._record["support"]),
            "scatter": self._noise_ratio.tolist(),
            "burns": self.burns(),
            "activity": float(self._record["work"]["activity"]),
        } | ({"learnt": self._record["work"]["learnt"].tolist()} if ranges else {})

    def begin(self, time_ns: int, state: Floats, covariance: Floats, nominal: Floats | None = None) -> None:
        """Start a new navigator on an orbit in the filter's frame, with a full 6x6 covariance.

        A linearised filter is linearised about `nominal`, if that is another orbit.
        """
        states = self.model.states
        whole = np.diag(self.model.record["prior_sigma"][: len(states)] ** 2)
        whole[:6, :6] = covariance
        saved: dict[str, Any] = {"time_ns": time_ns, "frame": self.config.filter.frame, "states": states}
        saved |= {"state": np.pad(state, (0, len(states) - 6)), "covariance": whole, "burns": []}
        saved |= {"nominal": state if nominal is None else nominal, "support": 0, "scatter": [1.0, 1.0]}
        self.restore(saved, time_ns)

    def restore(self, saved: dict[str, Any], now_ns: int) -> None:
        """Resume a new navigator from `save`, before its first cycle at `now_ns`."""
        names, old = self.model.states, saved["states"]
        changed = set(filter(_is_passing, old + names))
        if "activity" not in saved:  # release 0.1 had no state for radiation pressure
            changed.add("radiation_scale_error")
        if saved["frame"] != self.config.filter.frame or set(names) - changed != set(old) - changed:
            raise InputError("it was written by a filter with another frame or other states")
        if not 0 <= now_ns - saved["time_ns"] < MAX_GAP_NS:
            raise InputError(
                f"it is from {iso(saved['time_ns'])}, not the {MAX_GAP_NS // DAY} days up to now"
            )
        size, base = len(names), self._record["slots"][0]
        state, covariance = np.zeros(size), np.diag(self.model.record["prior_sigma"][:size] ** 2)
        shared = [name for name in names if name in old and not _is_passing(name)]
        here, there = ([one.index(name) for name in shared] for one in (names, old))
        state[here] = np.array(saved["state"], float).reshape(len(old))[there]
        whole = np.array(saved["covariance"], float).reshape(len(old), len(old))
        covariance[np.ix_(here, here)] = whole[np.ix_(there, there)]
        if not (
            np.isfinite(state).all() and np.isfinite(covariance).all() and covariance.diagonal().min() > 0
        ):
            raise InputError("its state or covariance is not valid")
        self._record["noise_ratio"] = np.clip(np.nan_to_num(saved["scatter"]), LEAST_LEVEL, GREATEST_LEVEL)
        self._record["known_noise_ratio"] = self.noise_scale
        self.set_burns(saved["burns"][: records.MAX_BURNS])
        for estimate in (self._record["work"], base["after"]):
            estimate["time_ns"], estimate["nominal"][:6] = saved["time_ns"], saved["nominal"]
            estimate["activity"] = np.clip(
                np.nan_to_num(saved.get("activity", 1)), 1, self.config.filter.most_activity
            )
            if "learnt" in saved and self.config.data_sheet.pseudoranges:
                estimate["learnt"] = np.nan_to_num(saved["learnt"]).clip(-MOST_SAMPLES, MOST_SAMPLES)
            estimate["x"][:size], estimate["p"][:size, :size] = state, covariance
        base["measurement"]["time_ns"], self._record["support"] = saved["time_ns"], saved["support"]
        self._record["count"] = self._record["cursor"] = self._record["started"] = 1
        self.model.cover(saved["time_ns"], now_ns)
