"""Faults as plain objects in simulated time. Each has its own random stream, so adding one moves no other."""

import heapq
import math
import random
from collections.abc import Callable, Sequence
from itertools import count
from typing import Generic, Literal, TypeVar

from protocols import codec
from protocols.codec import Item
from protocols.gpstime import LATEST_NS, ns
from protocols.messages import Fix, Ranges, Vector
from sim.scenario.harness import CONTENT_FAULTS, LINK_FAULTS, Fault

REORDER_DELAY_S = 2.5
SMALLEST_OUTLIER_M = 100.0

T = TypeVar("T")


class Timeline(Generic[T]):
    """Things that fall due, in order of time and then of arrival."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, T]] = []
        self._order = count()
        self.next_ns = LATEST_NS

    def put(self, time_ns: int, thing: T) -> None:
        heapq.heappush(self._heap, (time_ns, next(self._order), thing))
        self.next_ns = self._heap[0][0]

    def take(self, time_ns: int) -> list[tuple[int, T]]:
        due, heap = [], self._heap
        while heap and heap[0][0] <= time_ns:
            when_ns, _, thing = heapq.heappop(heap)
            due.append((when_ns, thing))
        self.next_ns = heap[0][0] if heap else LATEST_NS
        return due


class _Active:
    def __init__(self, fault: Fault, start_ns: int, seed: str) -> None:
        self.fault, self.rng = fault, random.Random(seed)
        self.begin_ns, self.end_ns = fault.span_ns(start_ns)
        self._probability = 1.0 if fault.probability is None else fault.probability

    def strikes(self, time_ns: int) -> bool:
        return self.begin_ns <= time_ns < self.end_ns and self.rng.random() < self._probability


class _Chosen:
    """Those of a scenario's faults that act in one place."""

    def __init__(
        self, faults: Sequence[Fault], acts_here: Callable[[Fault], bool], start_ns: int, seed: object
    ) -> None:
        self._acts_here, self._start_ns, self._seed, self._known = acts_here, start_ns, seed, 0
        self.active: list[_Active] = []
        self.extend(faults)

    def extend(self, faults: Sequence[Fault]) -> None:
        """Take those that have been added to the list."""
        for at, fault in enumerate(faults[self._known :], self._known):
            if self._acts_here(fault):
                self.active.append(_Active(fault, self._start_ns, f"{self._seed} {at}"))
        self._known = len(faults)


def _corrupted(item: Item, rng: random.Random) -> bytes:
    """One bit flipped. The stamps are cleared first, so that the same bit is struck in every time mode."""
    if not (message := codec.readable(item)):
        assert isinstance(item, bytes)
        return item
    frame = bytearray(codec.encode(message.model_copy(update={"seq": 0, "sent_ns": 0})))
    frame[rng.randrange(len(frame))] ^= 1 << rng.randrange(8)
    return bytes(frame)


class LinkFaults(_Chosen):
    def __init__(self, faults: Sequence[Fault], link: str, start_ns: int, seed: object) -> None:
        super().__init__(
            faults, lambda one: one.kind in LINK_FAULTS and (one.link or "fixes") == link, start_ns, seed
        )

    def carry(self, time_ns: int, item: Item) -> list[tuple[int, Item]]:
        """What comes out of the link for an item sent at a time, each with its delay."""
        delay_s, copies = 0.0, 1
        for one in self.active:
            fault = one.fault
            if not one.strikes(time_ns):
                continue
            if fault.kind == "loss":
                copies = 0
            elif fault.kind == "duplicate":
                copies *= 1 + (fault.copies or 1)
            elif fault.kind == "corrupt":
                item = _corrupted(item, one.rng)
            else:
                held_s = REORDER_DELAY_S if fault.delay is None else fault.delay
                delay_s += held_s * (one.rng.random() if fault.kind == "jitter" else 1)
        return [(ns(delay_s), item)] * min(copies, 10_000)


def _sum(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


def _moved(measurement: Fix | Ranges, offset_m: Vector, offset_mps: Vector | None) -> Fix | Ranges:
    if isinstance(measurement, Fix):
        velocity = measurement.velocity_mps
        velocity = _sum(velocity, offset_mps) if velocity and offset_mps else velocity
        return measurement.model_copy(
            update={"position_m": _sum(measurement.position_m, offset_m), "velocity_mps": velocity}
        )
    ranges = []
    for one in measurement.ranges:
        shift = -sum(a * b for a, b in zip(offset_m, one.position_m, strict=True)) / math.hypot(
            *one.position_m
        )
        measured = ("range_m", "range_l2_m", "phase_m", "phase_l2_m")
        shifted = {name: value + shift for name in measured if (value := getattr(one, name)) is not None}
        ranges.append(one.model_copy(update=shifted))
    return measurement.model_copy(update={"ranges": ranges})


class ContentFaults(_Chosen):
    """Wrong values in measurements that are otherwise in order."""

    def __init__(self, faults: Sequence[Fault], start_ns: int, seed: object) -> None:
        super().__init__(faults, lambda one: one.kind in CONTENT_FAULTS, start_ns, seed)
        self._last: Fix | Ranges | None = None

    def apply(self, measurement: Fix | Ranges) -> Fix | Ranges:
        time_ns = measurement.time_ns
        for one in self.active:
            fault, rng = one.fault, one.rng
            if not one.strikes(time_ns):
                continue
            if fault.size_m:
                size_m = fault.size_m * min(SMALLEST_OUTLIER_M / fault.size_m, 0.1) ** rng.random()
                x, y, z = (rng.gauss() for _ in range(3))
                scale = size_m / math.hypot(x, y, z)
                measurement = _moved(measurement, (scale * x, scale * y, scale * z), None)
            elif fault.offset_m:
                measurement = _moved(measurement, fault.offset_m, fault.offset_mps)
            elif fault.kind == "frozen":
                measurement = (self._last or measurement).model_copy(update={"time_ns": time_ns})
            else:
                jumped_ns = min(max(measurement.time_ns + ns(fault.offset_s or 0), 0), LATEST_NS)
                measurement = measurement.model_copy(update={"time_ns": jumped_ns})
        self._last = measurement
        return measurement


ProcessState = Literal["up", "stalled", "dead"]


class ProcessFaults:
    """Stalls and kills, which begin at the first cycle at or after their time."""

    def __init__(self, faults: Sequence[Fault], start_ns: int, cycles: range) -> None:
        self._spans = [(*fault.span_ns(start_ns), fault) for fault in faults if fault.process]
        self._period_ns = cycles.step
        edges = [edge_ns for span in self._spans for edge_ns in span[:2]]
        self.cycles = {edge_ns + -edge_ns % cycles.step for edge_ns in edges}
        """The cycles at which anything begins or ends."""

    def beginning(self, time_ns: int) -> list[Fault]:
        return [
            fault for begin_ns, _, fault in self._spans if time_ns - self._period_ns < begin_ns <= time_ns
        ]

    def state(self, process: str, time_ns: int) -> ProcessState:
        kinds = {f.kind for begin, end, f in self._spans if f.process == process and begin <= time_ns < end}
        return "dead" if "kill" in kinds else "stalled" if kinds else "up"
