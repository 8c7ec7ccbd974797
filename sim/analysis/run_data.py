"""A run as arrays, and the collector that gathers them.

Solutions are scored a block at a time and only their scores kept, which lets a month fit in memory.
"""

import hashlib
import struct
from array import array
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats, Times
from navsvc.layout import ROW, packer
from protocols.gpstime import LATEST_NS, ns
from protocols.messages import (
    MAX_OBSERVATIONS,
    MODES,
    USED_VERDICTS,
    VERDICTS,
    Ack,
    Control,
    Event,
    ReceiverState,
)
from sim.analysis.scoring import LARGEST, SOLUTION, Table, score
from sim.scenario import Scenario

BLOCK = 16_384
SOURCES = ("fix", "ranges", "tracking")

HEALTH = np.dtype(
    [
        ("time_ns", "i8"),
        *((name, "f4") for name in ("jitter_ns", "read_ns", "filter_ns", "publish_ns")),
        *((name, "u4") for name in ("steps", "misses")),
        *((name, "u2") for name in ("messages", "updates", "backlog")),
        ("gravity_degree", "u1"),
        ("mode", "u1"),
    ]
)
INNOVATION = np.dtype(
    [
        ("time_ns", "i8"),
        *((name, "f4") for name in ("age_s", "nis", "test_ratio")),
        ("residuals", "f4", 6),  # of a fix; for ranges the first is their RMS; NaN where there is none
        ("dof", "u1"),
        ("source", "u1"),  # index into SOURCES
        ("verdict", "u1"),  # index into VERDICTS
        ("left_out", "u1"),  # how many of its ranges or sightings were
        ("slips", "u1"),  # of its phases, that no flag told of
    ]
)
TIMED = np.dtype([("time_ns", "i8"), ("value", "f8")])
LATENCY = np.dtype([("time_ns", "i8"), ("value", "f4"), ("to_solution", "f4"), ("interrupted", "?")])
"""A latency that an operator interrupted is measured only from the solution's leaving."""
TARGET = np.dtype(
    [
        ("time_ns", "i8"),
        ("instructions", "f8"),
        *((f"{name}_us", "f4") for name in ("usual", "low", "high")),
        ("emulated", "?"),
    ]
)
_HEALTH, _INNOVATION, _TARGET = packer(HEALTH), packer(INNOVATION), packer(TARGET)
_NANS = (float("nan"),) * 6
_MODE_INDEX: dict[str, int] = {mode: at for at, mode in enumerate(MODES)}


@dataclass
class RunData:
    """Each table is a structured array in time order, with the fields of the dtype named like it."""

    scenario: Scenario
    start_ns: int
    end_ns: int
    """Of what was run, which is before the scenario's end if it was interrupted."""
    solutions: Table
    health: Table
    innovations: Table
    latency_us: Table
    """From a fix leaving the emulator to its solution reaching the logger, as measured on this machine."""
    serial_delay_s: Table
    receiver: list[ReceiverState]
    events: list[Event]
    acks: list[Ack]
    dropped: Counter[str]
    sent: Counter[str]
    """By topic, as each sender counted; empty if nothing was recorded."""
    recorded: Counter[str]
    solution_sha256: str
    speed: float = 0.0
    """Simulated seconds in a real one; 0 for lockstep and one-process runs."""
    keep_every: int = 1
    """Above 1, the recording was thinned and the tables with it."""
    first_measurement_ns: int | None = None
    """When the receiver or a station first gave one, whether or not it arrived."""
    timed: bool = True
    """False if no run took the times in `health`, as in a replay with other settings."""
    full_summary: dict[str, Any] | None = None
    """Of a thinned run: the summary that was made from every cycle."""
    target: Table = field(default_factory=lambda: np.zeros(0, TARGET))
    """Each cycle's cost on `service.target`."""
    controls: list[Control] = field(default_factory=list)
    """What operators did. The faults and outages that they injected are in `scenario` too."""

    def speeds(self, times_ns: Times) -> Floats:
        """The speed at which each of these cycles ran."""
        changes_ns = [control.time_ns for control in self.controls]
        speeds = np.array([self.speed, *(control.speed for control in self.controls)])
        return np.asarray(speeds[np.searchsorted(changes_ns, times_ns, "right")])

    @property
    def steady_speed(self) -> float:
        """The speed of every cycle, or 0 if they differ."""
        firsts_ns = [self.start_ns, *(one.time_ns for one in self.controls if one.time_ns < self.end_ns)]
        period_ns = self.scenario.filter.period_ns
        speeds = set(self.speeds(np.array([one + -one % period_ns for one in firsts_ns])).tolist())
        return float(speeds.pop()) if len(speeds) == 1 else 0.0

    def lost(self, topic: str) -> int:
        return max(self.sent[topic] - self.recorded[topic], 0)

    def cycles_of(self, innovations: Table) -> Times:
        """The time of the cycle that judged each measurement."""
        period_ns = self.scenario.filter.period_ns
        ages_ns = np.clip(innovations["age_s"].astype(float) * 1e9, -1e18, 1e18).astype(np.int64)
        return np.asarray((innovations["time_ns"] + ages_ns + period_ns // 2) // period_ns * period_ns)

    def used_epochs(self) -> Table:
        """The innovations of the epochs of ranges that were used."""
        used: Table = self.innovations[self.used() & (self.innovations["source"] == SOURCES.index("ranges"))]
        return used

    def used(self) -> NDArray[np.bool_]:
        """Which measurements went into an estimate. Of those offered for a start, only the last few did."""
        verdicts, solved_ns = self.innovations["verdict"], self.solutions["time_ns"]
        offered = np.flatnonzero(verdicts == VERDICTS.index("starting"))
        used = verdicts < len(USED_VERDICTS)
        used[offered] = False
        # Those that are followed by the same solution belong to one start.
        starts = np.searchsorted(solved_ns, self.cycles_of(self.innovations[offered]))
        for start in np.unique(starts[starts < len(solved_ns)]):
            rows = offered[starts == start]
            following = self.innovations[rows[-1] + 1 : rows[-1] + 2]
            with_velocity = ((following["dof"] == 6) & (following["source"] == SOURCES.index("fix"))).any()
            used[rows[-2 if with_velocity else -3 :]] = True
        return np.asarray(used)

    @property
    def settled(self) -> Table:
        """The solutions from the end of `budget.settling`."""
        after_ns = self.start_ns + ns(self.scenario.budget.settling)
        return self.solutions[np.searchsorted(self.solutions["time_ns"], after_ns) :]


def tested(innovations: Table) -> NDArray[np.bool_]:
    """Which passed the gate, and so have a residual and an NIS that count."""
    return np.asarray((innovations["verdict"] == VERDICTS.index("accepted")) & (innovations["dof"] > 0))


def _in_order(data: bytearray, dtype: np.dtype[np.void]) -> Table:
    table = np.frombuffer(data, dtype)
    times_ns = table["time_ns"]
    return table if (times_ns[1:] >= times_ns[:-1]).all() else table[np.argsort(times_ns, kind="stable")]


class Collector:
    """`true_states` gives the truth at some times, NaN where unknown; by default, what `truth` was told."""

    def __init__(self, true_states: Callable[[NDArray[np.int64]], Floats] | None = None) -> None:
        self.times_ns, self.rows, self.modes = array("q"), array("d"), array("B")
        self.receiver: list[ReceiverState] = []
        self.events: list[Event] = []
        self.acks: list[Ack] = []
        self.controls: list[Control] = []
        self.changes_of_pace: list[tuple[int, int]] = []
        """The next cycle at each, and when it was on the monotonic clock."""
        self.dropped: Counter[str] = Counter()
        self.latency, self.serial, self._target = bytearray(), bytearray(), bytearray()
        self._solutions, self._health, self._innovations = bytearray(), bytearray(), bytearray()
        self._truth_times_ns, self._truths = array("q"), array("d")
        self._true_states, self._digest = true_states, hashlib.sha256()
        self._score_at = BLOCK
        self.last_ns = 0
        self.first_measurement_ns = LATEST_NS

    def solution(self, time_ns: int, mode: str) -> None:
        """Finish a solution whose row has been added to `rows`."""
        self.times_ns.append(time_ns)
        self.modes.append(_MODE_INDEX[mode])
        if len(self.modes) >= self._score_at:
            self._score(everything=self._true_states is not None or len(self.modes) >= 8 * BLOCK)

    def truth(self, time_ns: int, position_m: list[float], velocity_mps: list[float]) -> None:
        self._truth_times_ns.append(time_ns)
        self._truths.extend(position_m + velocity_mps)
        self.last_ns = time_ns

    def health(
        self, time_ns: int, times: tuple[int, ...], steps: int, misses: int, work: tuple[int, ...], mode: str
    ) -> None:
        """`times` is jitter, read, filter and publish; `work` is messages, updates, backlog and degree."""
        try:
            self._health += _HEALTH.pack(time_ns, *times, steps, misses, *work, _MODE_INDEX[mode])
        except struct.error:  # another navigation's counts, too large for the table
            self.health(
                time_ns, times, min(steps, 2**31), min(misses, 2**31), tuple(min(n, 255) for n in work), mode
            )

    def target(
        self, time_ns: int, instructions: int, usual_ns: int, low_ns: int, high_ns: int, emulated: bool = True
    ) -> None:
        self._target += _TARGET.pack(
            time_ns, instructions, usual_ns / 1e3, low_ns / 1e3, high_ns / 1e3, emulated
        )

    def innovation(
        self,
        time_ns: int,
        source: int,
        verdict: int,
        age_s: float,
        dof: int,
        nis: float,
        ratio: float,
        residuals: Any,
        refused: int,
    ) -> None:
        if source and residuals:
            kept = [value * value for at, value in enumerate(residuals) if not refused >> at & 1]
            residuals = ((sum(kept) / len(kept)) ** 0.5,) if kept and SOURCES[source] == "ranges" else ()
        counts = (0, 0)
        if refused:
            counts = (
                (refused % (1 << MAX_OBSERVATIONS)).bit_count(),
                (refused >> MAX_OBSERVATIONS).bit_count(),
            )
        if len(residuals) != 6:
            residuals = (*residuals, *_NANS)[:6]
        try:
            self._innovations += _INNOVATION.pack(
                time_ns, age_s, nis, ratio, *residuals, dof, source, verdict, *counts
            )
        except (OverflowError, struct.error):
            values = np.clip([age_s, nis, ratio, *residuals], -LARGEST, LARGEST)
            self._innovations += _INNOVATION.pack(time_ns, *values, min(dof, 255), source, verdict, *counts)

    def _told_truth(self, times_ns: NDArray[np.int64]) -> Floats:
        known_ns, states = np.array(self._truth_times_ns), np.array(self._truths).reshape(-1, 6)
        if not len(known_ns):
            return np.full((len(times_ns), 6), np.nan)
        at = np.minimum(np.searchsorted(known_ns, times_ns), len(known_ns) - 1)
        passed = max(int(np.median(at[-1000:])) - BLOCK // 2, 0)
        del self._truth_times_ns[:passed], self._truths[: 6 * passed]
        return np.where((known_ns[at] == times_ns)[:, None], states[at], np.nan)

    def _score(self, everything: bool) -> None:
        """Score the solutions whose truth has arrived."""
        times_ns = np.array(self.times_ns)
        if (times_ns[1:] < times_ns[:-1]).any():  # a faulty link reordered them
            order = np.argsort(times_ns, kind="stable")
            times_ns, rows = times_ns[order], np.array(self.rows).reshape(-1, ROW)[order]
            self.times_ns, self.rows = array("q", times_ns.tobytes()), array("d", rows.tobytes())
            self.modes = array("B", np.array(self.modes)[order].tobytes())
        count = len(times_ns) if everything else int(np.searchsorted(times_ns, self.last_ns, "right"))
        count = count if everything else min(count, len(times_ns) - BLOCK // 8)  # stragglers may yet come
        for at in range(0, count, BLOCK):
            stop = min(at + BLOCK, count)
            rows = np.frombuffer(self.rows[ROW * at : ROW * stop]).reshape(-1, ROW)
            self._digest.update(np.column_stack([times_ns[at:stop].view(np.float64), rows]).tobytes())
            table = score(times_ns[at:stop], rows, (self._true_states or self._told_truth)(times_ns[at:stop]))
            table["mode"] = self.modes[at:stop]
            self._solutions += table.tobytes()
        del self.times_ns[:count], self.rows[: ROW * count], self.modes[:count]
        self._score_at = len(self.modes) + BLOCK

    def finish(self, scenario: Scenario) -> RunData:
        self._score(everything=True)
        solutions, health = _in_order(self._solutions, SOLUTION), _in_order(self._health, HEALTH)
        seen_ns = [int(table["time_ns"][at]) for table in (solutions, health) if len(table) for at in (0, -1)]
        start_ns = scenario.orbit.start or min(seen_ns, default=0)
        end_ns = max([start_ns, self.last_ns, *seen_ns]) + scenario.filter.period_ns * bool(
            seen_ns or self.last_ns
        )
        if scenario.orbit.start and scenario.duration:
            end_ns = min(end_ns, start_ns + ns(scenario.duration))
        # A time tag may be wrong, so the receiver's own state has a say too.
        tracked_ns = min((one.time_ns for one in self.receiver if one.state == "tracking"), default=LATEST_NS)
        first_ns = min(self.first_measurement_ns, tracked_ns + scenario.receiver.period_ns)
        return RunData(
            scenario,
            start_ns,
            end_ns,
            solutions,
            health,
            _in_order(self._innovations, INNOVATION),
            _in_order(self.latency, LATENCY),
            _in_order(self.serial, TIMED),
            sorted(self.receiver, key=lambda state: state.time_ns),
            sorted(self.events, key=lambda event: event.time_ns),
            self.acks,
            self.dropped,
            Counter(),
            Counter(),
            self._digest.hexdigest(),
            first_measurement_ns=None if first_ns >= LATEST_NS else max(first_ns, start_ns),
            target=_in_order(self._target, TARGET),
            controls=self.controls,
        )
