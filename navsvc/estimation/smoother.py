"""The smoother's compiled loops: copying the navigator's decisions, filtering again, and the way back.

Going forward, each node keeps the predicted and the filtered estimate, and G = F P, the covariance of the
prediction with the estimate at the node before. Going back (Rauch, Tung and Striebel), with the gain
C = G' / P_predicted:

    x = x_filtered + C (x_next - x_predicted)        P = P_filtered + C (P_next - P_predicted) C'

A state that starts afresh, such as the clock after a jump, has a zero row in G.
"""

from typing import Any

import numpy as np

from navsvc.dynamics.arrays import Floats, Times
from navsvc.dynamics.lanes import add_scaled, set_scaled
from navsvc.estimation.activity import adapt_activity
from navsvc.estimation.channels import release_channels, restart
from navsvc.estimation.cycle import publish
from navsvc.estimation.history import slot_at
from navsvc.estimation.kalman import advance, copy, sane, symmetrise
from navsvc.estimation.measurements import fuse_fix, fuse_sightings
from navsvc.estimation.ranges import fuse_ranges, open_epoch
from navsvc.estimation.records import ESTIMATE, FIX, MARK, MAX_SLOTS, ORBIT, RANGE_COLUMNS, RANGES
from navsvc.jit import Record, inner, inner_with, kernel
from protocols.messages import MAX_OBSERVATIONS


def node_of(estimate: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype([("predicted", estimate), ("filtered", estimate), ("cross", estimate["p"])], align=True)


NODE = node_of(ESTIMATE)
# A note is a kind, a size, the bits of what was refused, and then its numbers. MARK inflates the covariance.
HEAD = 3
LONGEST_NOTE = HEAD + MAX_OBSERVATIONS * RANGE_COLUMNS
NOTES = 8192
NOTEBOOK = np.dtype(
    [
        ("times_ns", "i8", NOTES + 2 * MAX_SLOTS),
        ("starts", "i8", NOTES + 2 * MAX_SLOTS),
        ("words", "f8", (NOTES + 2 * MAX_SLOTS) * LONGEST_NOTE),
        *((name, "i8") for name in ("count", "used", "burns_digest")),
    ]
)
NEW_START, NEW_BURNS, FULL = 1, 2, 4
LEAST_PIVOT = 1e-15


@inner
def _open_note(book: Record, time_ns: int, kind: int, size: int, refused: int, length: int) -> int:
    at: int = book.used
    book.times_ns[book.count], book.starts[book.count] = time_ns, at
    book.words[at], book.words[at + 1], book.words[at + 2] = kind, size, refused
    book.count, book.used = book.count + 1, at + HEAD + length
    return at + HEAD


@inner
def _note(book: Record, slot: Record) -> None:
    one, width = slot.measurement, slot.measurement.observations.shape[1]
    if slot.fused and one.kind == FIX:
        at = _open_note(book, one.time_ns, FIX, one.fix_size, 0, 12)
        for i in range(ORBIT):
            book.words[at + i], book.words[at + 6 + i] = one.fix[i], one.sigma[i]
    elif slot.fused:
        at = _open_note(book, one.time_ns, one.kind, one.count, slot.refused, one.count * width)
        for i in range(one.count):
            for j in range(width):
                book.words[at + i * width + j] = one.observations[i, j]
    if slot.inflation_m > 0:
        at = _open_note(book, one.time_ns, MARK, 0, 0, 2)
        book.words[at], book.words[at + 1] = slot.inflation_m, slot.inflation_mps


@kernel
def take_notes(memory: Record, notebook: Record) -> int:
    """Copy what the navigator has decided since the last call, unless that belongs to a NEW_START."""
    nav, book, digest = memory[0], notebook[0], 0
    if nav.started and not slot_at(nav, 0).noted:
        return NEW_START
    for position in range(nav.count if nav.started else 0):
        slot = slot_at(nav, position)
        if not (slot.pending or slot.noted):
            _note(book, slot)
            slot.noted = True
    for k in range(nav.model.burn_count):
        burn = nav.model.burns[k]
        digest = 31 * digest + burn.start_ns + 3 * burn.end_ns
        for i in range(3):
            digest = 31 * digest + int(1e15 * burn.push[i])
    news: int = NEW_BURNS * (digest != book.burns_digest) + FULL * (book.count >= NOTES)
    book.burns_digest = digest
    return news


@inner
def _carry(model: Record, cross: Floats, dt: float) -> None:
    """cross = F cross, for the step that `predict` has just made."""
    size, top = model.size, model.scratch_matrix
    for i in range(ORBIT):
        set_scaled(top[i], model.transition[i, 0], cross[0], size)
        for k in range(1, model.dynamic_size):
            add_scaled(top[i], model.transition[i, k], cross[k], size)
    for i in range(size):
        set_scaled(cross[i], 1.0 if i < ORBIT else model.decay[i], top[i] if i < ORBIT else cross[i], size)
    if model.clock_at:
        add_scaled(cross[model.clock_at], dt, cross[model.clock_at + 1], size)


@inner_with("ranging")
def _cut_restarted(model: Record, node: Record) -> None:
    """Nothing goes back through a state that started afresh at this node."""
    for i in range(model.size):
        if model.ranging.restarted >> i & 1:
            set_scaled(node.cross[i], 0.0, node.cross[i], model.size)
            restart(model, node.predicted.p, i, node.predicted.p[i, i])


@inner
def _apply(nav: Record, node: Record, words: Floats, at: int) -> None:
    """Act on the note at a place in `words`, and keep the estimate that its update starts from."""
    model, work, one, report = nav.model, nav.work, nav.intake[0], nav.reports[0]
    kind, size, refused, at = int(words[at]), int(words[at + 1]), int(words[at + 2]), at + HEAD
    one.kind, one.time_ns, one.fix_size, one.count = kind, work.time_ns, size, size
    width = one.observations.shape[1]
    if kind == MARK:
        for i in range(ORBIT):
            work.p[i, i] += words[at + i // 3] ** 2
        release_channels(work)
    elif kind == FIX:
        for i in range(ORBIT):
            one.fix[i], one.sigma[i] = words[at + i], words[at + 6 + i]
    else:
        for i in range(size):
            for j in range(width):
                one.observations[i, j] = words[at + i * width + j]
    if kind == RANGES:
        open_epoch(model, work, one)
    copy(model, work, node.predicted)
    if kind == FIX:
        fuse_fix(model, work, one, report)
    elif kind == RANGES:
        fuse_ranges(model, work, one, report, refused)
        _cut_restarted(model, node)
    elif kind != MARK:
        fuse_sightings(model, work, one, report, refused)
    adapt_activity(model, node.predicted, work)


@kernel
def forward(
    memory: Record, times_ns: Times, starts: Times, words: Floats, nodes: Record, rows: Floats
) -> int:
    """Filter `work` through some times, each with the start of its note or -1.

    Fills `nodes` from 1 on and `rows` with the solutions. Returns how many times it reached in orbit.
    """
    nav = memory[0]
    model, work = nav.model, nav.work
    copy(model, work, nodes[0].filtered)
    for k in range(len(times_ns)):
        node = nodes[k + 1]
        for i in range(model.size):
            set_scaled(node.cross[i], 1.0, work.p[i], model.size)
        while work.time_ns != times_ns[k]:
            before_ns = work.time_ns
            advance(model, work, times_ns[k], model.steps + 1)
            if work.time_ns == before_ns:
                return k
            _carry(model, node.cross, (work.time_ns - before_ns) * 1e-9)
        if starts[k] < 0:
            copy(model, work, node.predicted)
        else:
            _apply(nav, node, words, starts[k])
        if not sane(work):
            return k
        copy(model, work, node.filtered)
        publish(nav, work, False)
        for i in range(rows.shape[1]):
            rows[k, i] = nav.solution[i]
    return len(times_ns)


@inner
def _solve(model: Record, p: Floats, right: Floats) -> None:
    """right = right / p, by elimination, which spoils p. A state that the others fix exactly is left out."""
    size, inverse = model.size, model.scratch_vector
    for i in range(size):
        inverse[i] = p[i, i]
    for i in range(size):
        inverse[i] = 1 / p[i, i] if p[i, i] > LEAST_PIVOT * inverse[i] else 0.0
        for k in range(i + 1, size):
            factor = -inverse[i] * p[i, k]
            add_scaled(p[k], factor, p[i], size)
            add_scaled(right[k], factor, right[i], size)
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            add_scaled(right[i], -p[i, k], right[k], size)
        set_scaled(right[i], inverse[i], right[i], size)


@kernel
def backward(memory: Record, count: int, nodes: Record, rows: Floats) -> None:
    """Carry the smoothed estimate `spare` from node `count` to node 0, filling `rows` with its solutions."""
    nav = memory[0]
    model, smoothed = nav.model, nav.spare
    size, product, shift = model.size, model.scratch_matrix, model.deviation
    for k in range(count, 0, -1):
        publish(nav, smoothed, False)
        for i in range(rows.shape[1]):
            rows[k - 1, i] = nav.solution[i]
        predicted, gain = nodes[k].predicted, nodes[k].cross
        for i in range(size):
            shift[i] = smoothed.x[i] - predicted.x[i]
            add_scaled(smoothed.p[i], -1.0, predicted.p[i], size)
        _solve(model, predicted.p, gain)  # leaves C'
        for i in range(size):
            set_scaled(product[i], smoothed.p[i, 0], gain[0], size)
            for j in range(1, size):
                add_scaled(product[i], smoothed.p[i, j], gain[j], size)
        copy(model, nodes[k - 1].filtered, smoothed)
        for i in range(size):
            add_scaled(smoothed.x, shift[i], gain[i], size)
            for j in range(size):
                add_scaled(smoothed.p[i], gain[j, i], product[j], size)
        symmetrise(smoothed.p, size)
