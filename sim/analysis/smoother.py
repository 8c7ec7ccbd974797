"""A fixed-interval smoother over what a navigator fused.

    with Smoother(config) as smoother:
        for each cycle:
            navigator.step(time_ns)
            smoother.note(navigator)
        for block in smoother.blocks():
            ...

The navigator judges; the smoother takes the measurements that it accepted, in the order of their own times,
and filters them again with the same kernels. It keeps one estimate for each block of cycles and works that
block out afresh on the way back, so memory hardly grows with the run. The rest waits in temporary files.

Each start of the navigator begins an arc, and no information crosses between arcs. From the last
measurement of one to the first of the next, the orbit changed at an unknown instant: the result there is
the mixture of the two, weighted by the chance that the instant has passed.
"""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from navsvc.dynamics.arrays import Floats, Times
from navsvc.estimation import smoother as kernels
from navsvc.estimation.records import MARK, MAX_BURNS
from navsvc.jit import Record, allocate
from navsvc.layout import COVARIANCE, LOWER, ROW, STATE
from navsvc.navigator import Navigator
from navsvc.settings import FlightConfig
from protocols.messages import MODES

BLOCK_CYCLES = 256
"""Under an hour at the slowest rate, so that a block's burns fit the navigator's table."""
OUTPUT_CYCLES = 16_384
_MODE_BYTES = {mode: bytes([at]) for at, mode in enumerate(MODES)}


class Block(NamedTuple):
    """Some cycles. A row is the Earth-fixed state and its covariance's lower triangle, or NaN for none."""

    times_ns: Times
    filtered: Floats
    smoothed: Floats
    modes: NDArray[np.uint8]
    """The filter's, as indices into MODES."""


@dataclass
class _Arc:
    start: Record
    since_ns: int
    """From when the measurements speak for this arc."""
    index: list[Times] = field(default_factory=list)
    """Columns of a note's time and its place in the file."""


class _Rows:
    """A file with a row for each cycle. Those never written read as NaN."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file

    def read(self, first: int, count: int) -> Floats:
        rows = np.zeros((count, ROW))
        self.file.seek(8 * ROW * first)
        found = np.frombuffer(self.file.read(rows.nbytes))
        rows.ravel()[: len(found)] = found
        rows[~rows.any(axis=1)] = np.nan
        return rows

    def write(self, first: int, rows: Floats) -> None:
        self.file.seek(8 * ROW * first)
        self.file.write(rows.tobytes())


def mixture(old: Floats, new: Floats, weight: Floats) -> Floats:
    """The mean and covariance of rows that are `new` with this probability, and otherwise `old`."""
    w, gap = weight[:, None], new[:, STATE] - old[:, STATE]
    rows = (1 - w) * old + w * new
    rows[:, COVARIANCE] += w * (1 - w) * gap[:, LOWER[0]] * gap[:, LOWER[1]]
    return np.where(np.isnan(old), new, rows)


class Smoother:
    def __init__(self, config: FlightConfig, scratch: Path | None = None) -> None:
        """`scratch` is the folder for the temporary files."""
        self._period_ns = config.filter.period_ns
        self._own = Navigator(config)
        self._nav = self._own.memory[0]
        self._nav["model"]["gates"] = np.inf
        self._files = ExitStack()
        self._notes, filtered, smoothed = (
            self._files.enter_context(tempfile.TemporaryFile(dir=scratch))  # noqa: SIM115
            for _ in range(3)
        )
        self._filtered, self._smoothed = _Rows(filtered), _Rows(smoothed)
        self._notebook = allocate(kernels.NOTEBOOK)
        self._nodes = np.zeros(0, kernels.node_of(self._nav["work"].dtype))
        self._arcs: list[_Arc] = []
        self._burns: dict[tuple[int, int], tuple[int, int, float, list[float]]] = {}
        self._modes = bytearray()
        self._navigator: Navigator | None = None
        self._first_ns = self._next_ns = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    @property
    def arcs(self) -> int:
        return len(self._arcs)

    def note(self, navigator: Navigator) -> None:
        """Call after each step, on whole periods. A restarted service's navigator may follow the first."""
        news = kernels.take_notes(navigator.memory, self._notebook)
        if news == kernels.NEW_START:
            self._begin_arc(navigator)
            news = kernels.take_notes(navigator.memory, self._notebook)
        self._navigator = navigator
        if news & kernels.NEW_BURNS:
            self._burns |= {burn[:2]: burn for burn in navigator.burns()}
        if news & kernels.FULL:
            self._flush()
        if not self._arcs or navigator.time_ns < self._first_ns:
            return
        at = (navigator.time_ns - self._first_ns) // self._period_ns
        if navigator.time_ns != self._next_ns:
            self._filtered.file.seek(8 * ROW * at)
            self._modes += _MODE_BYTES["coasting"] * (at - len(self._modes))
        self._filtered.file.write(navigator.row_bytes if navigator.has_solution else bytes(8 * ROW))
        self._modes[at : at + 1] = _MODE_BYTES[navigator.mode]
        self._next_ns = navigator.time_ns + self._period_ns

    def _begin_arc(self, navigator: Navigator) -> None:
        nav = navigator.memory[0]
        slot = nav["slots"][nav["order"][0]]
        slot["noted"], given = True, slot["measurement"]["kind"] == MARK
        if given and self._arcs and navigator is not self._navigator:
            return  # resumed from a checkpoint of the arc under way
        self._flush()
        since_ns = navigator.time_ns
        if not self._arcs:
            self._first_ns = since_ns
        elif not given:
            first_ns = min(int(nav["candidate"]["first"]["time_ns"]), int(slot["after"]["time_ns"]))
            since_ns = max(first_ns, self._arcs[-1].since_ns)
        self._arcs.append(_Arc(slot["after"].copy(), since_ns))

    def _flush(self) -> None:
        book = self._notebook[0]
        if count := book["count"]:
            starts = book["starts"][:count] + self._notes.seek(0, 2) // 8
            self._arcs[-1].index.append(np.stack([book["times_ns"][:count], starts]))
            self._notes.write(book["words"][: book["used"]].tobytes())
            book["count"] = book["used"] = 0

    def _cycles(self, after_ns: int, to_ns: int) -> Times:
        first, last = ((time_ns - self._first_ns) // self._period_ns for time_ns in (after_ns, to_ns))
        return self._first_ns + self._period_ns * np.arange(first + 1, last + 1)

    def _filter(self, cycles_ns: Times, index: Times) -> tuple[Times, Floats]:
        """Take `work` through some cycles and notes: the times that it reached, and a row for each."""
        times_ns, starts, words = cycles_ns, np.full(len(cycles_ns), -1), np.zeros(0)
        if index.size:
            low = int(index[1].min())
            self._notes.seek(8 * low)
            length = int(index[1].max()) - low + kernels.LONGEST_NOTE
            words = np.frombuffer(self._notes.read(8 * length)).copy()
            bare = ~np.isin(cycles_ns, index[0], kind="sort")
            times_ns = np.concatenate([index[0], cycles_ns[bare]])
            order = np.argsort(times_ns, kind="stable")
            times_ns, starts = times_ns[order], np.concatenate([index[1] - low, starts[bare]])[order]
        if len(self._nodes) <= len(times_ns):
            self._nodes = np.zeros(len(times_ns) + BLOCK_CYCLES, self._nodes.dtype)
        low_ns, high_ns = (pick([int(self._nav["work"]["time_ns"]), *times_ns[-1:]]) for pick in (min, max))
        self._own.model.cover(int(low_ns), int(high_ns))
        burns = [burn for burn in self._burns.values() if burn[0] <= high_ns and burn[1] >= low_ns]
        self._own.set_burns(burns[:MAX_BURNS])
        rows = np.empty((len(times_ns), ROW))
        reached = kernels.forward(self._own.memory, times_ns, starts, words, self._nodes, rows)
        return times_ns[:reached], rows[:reached]

    def _keep(self, times_ns: Times, rows: Floats, span_ns: tuple[int, int, int]) -> None:
        """Store the rows, rising in time, that fall on cycles between the first and last of `span_ns`.

        Up to its middle time they are mixed with the arc before.
        """
        low_ns, since_ns, high_ns = span_ns
        wanted = ((times_ns - self._first_ns) % self._period_ns == 0) & (
            times_ns >= max(low_ns, self._first_ns)
        )
        wanted &= times_ns <= high_ns
        wanted[:-1] &= times_ns[1:] != times_ns[:-1]
        if not wanted.any():
            return
        times_ns, rows = times_ns[wanted], rows[wanted]
        first = int(times_ns[0] - self._first_ns) // self._period_ns
        if mixed := int(np.searchsorted(times_ns, since_ns)):
            weight = (times_ns[:mixed] - low_ns) / (since_ns - low_ns)
            rows[:mixed] = mixture(self._smoothed.read(first, mixed), rows[:mixed], weight)
        self._smoothed.write(first, rows)

    def _smooth_arc(self, arc: _Arc, low_ns: int, high_ns: int) -> int:
        """Store an arc's rows from `low_ns` to `high_ns`. Returns the time of its last measurement."""
        nav, block_ns = self._nav, BLOCK_CYCLES * self._period_ns
        span_ns, start_ns = (low_ns, arc.since_ns, high_ns), int(arc.start["time_ns"])
        index = np.hstack([np.zeros((2, 0), np.int64), *arc.index])
        index = index[:, np.argsort(index[0], kind="stable")]
        last_ns = int(index[0].max(initial=max(start_ns, arc.since_ns)))
        end_ns = max(high_ns, last_ns)

        def block(after_ns: int) -> tuple[Times, Times]:
            to_ns = min(after_ns + block_ns, end_ns)
            first, stop = np.searchsorted(index[0], [after_ns, to_ns], "right")
            return self._cycles(after_ns, to_ns), index[:, first:stop]

        kept = []
        nav["work"] = nav["spare"] = arc.start
        for after_ns in range(start_ns - 1, end_ns, block_ns):
            kept.append((after_ns, nav["work"].copy()))
            cycles_ns, notes = block(after_ns)
            reached = len(self._filter(cycles_ns, notes)[0])
            nav["spare"] = self._nodes[reached]["filtered"]
            if reached < len(cycles_ns) or nav["spare"]["time_ns"] != nav["work"]["time_ns"]:
                break  # it left every orbit
        for after_ns, estimate in reversed(kept):
            nav["work"] = estimate
            times_ns, rows = self._filter(*block(after_ns))
            kernels.backward(self._own.memory, len(times_ns), self._nodes, rows)
            self._keep(times_ns, rows, span_ns)
        nav["work"] = nav["spare"]
        nav["work"]["nominal"][:6] = nav["work"]["x"][:6]
        for to_ns in range(start_ns - 1, low_ns - 1, -block_ns):
            cycles_ns = self._cycles(max(to_ns - block_ns, low_ns - 1), to_ns)[::-1].copy()
            times_ns, rows = self._filter(cycles_ns, index[:, :0])
            self._keep(times_ns[::-1], rows[::-1], span_ns)
        return last_ns

    def blocks(self) -> Iterator[Block]:
        """Smooth, once all cycles are noted. Gives every cycle from the navigator's first estimate on."""
        if not self._arcs:
            return
        self._flush()
        count, low_ns = len(self._modes), self._first_ns
        ends_ns = [arc.since_ns for arc in self._arcs[1:]] + [low_ns + (count - 1) * self._period_ns]
        for arc, end_ns in zip(self._arcs, ends_ns, strict=True):
            low_ns = min(self._smooth_arc(arc, low_ns, end_ns), end_ns)
        for first in range(0, count, OUTPUT_CYCLES):
            size = min(OUTPUT_CYCLES, count - first)
            yield Block(
                self._first_ns + self._period_ns * np.arange(first, first + size),
                self._filtered.read(first, size),
                self._smoothed.read(first, size),
                np.frombuffer(self._modes[first : first + size], np.uint8),
            )
