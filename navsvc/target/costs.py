"""From Thumb-2 instructions to clock cycles.

The Cortex-M4's costs are those of Arm's Technical Reference Manual, with memory that has no wait states for
the low and usual figures. Arm publishes none for the Cortex-M7, so those are assumptions: from two
instructions issued in every cycle, to one with the waits of dependent arithmetic and of the cache.
"""

import struct

import numpy as np

from navsvc.dynamics.arrays import Floats

KINDS = (
    "integer",
    "memory",
    "branch",
    "single",
    "single divide",
    "double add",
    "double multiply",
    "double divide",
)
INTEGER, MEMORY, BRANCH, SINGLE, SINGLE_DIVIDE, DOUBLE_ADD, DOUBLE_MULTIPLY, DOUBLE_DIVIDE = range(len(KINDS))
CYCLES = {
    "cortex-m4": np.array(
        [[1, 1, 2, 1, 14, 0, 0, 0], [1, 2, 3, 2, 14, 0, 0, 0], [1.5, 3, 6, 3, 14, 0, 0, 0]]
    ),
    "cortex-m7": np.array(
        [[0.5, 0.5, 1, 1, 14, 2, 4, 28], [0.7, 1, 1.5, 1.5, 16, 3, 6, 30], [1, 2.5, 4, 3, 18, 5, 10, 34]]
    ),
}
"""For each of `KINDS`: the low, usual and high cost."""


def _floating(first: int, second: int) -> int:
    double, operation = second & 0x100, first & 0xB0
    if operation == 0x80 or (first & 0xBF == 0xB1 and second & 0xC0 == 0xC0):
        return DOUBLE_DIVIDE if double else SINGLE_DIVIDE
    if not double:
        return SINGLE
    return DOUBLE_ADD if operation in (0x30, 0xB0) else DOUBLE_MULTIPLY


def _kind(first: int, second: int) -> int:
    if first < 0xE800:
        if (
            0xD000 <= first < 0xDE00
            or first >= 0xE000
            or first & 0xFF00 == 0x4700
            or first & 0xF500 == 0xB100
        ):
            return BRANCH
        return (
            MEMORY
            if 0x4800 <= first < 0xA000 or first & 0xF600 == 0xB400 or first & 0xF000 == 0xC000
            else INTEGER
        )
    if first & 0xFF00 == 0xEE00 and second & 0x0E10 == 0x0A00:
        return _floating(first, second)
    if first & 0xF800 == 0xF000 and second & 0x8000:
        return BRANCH
    return MEMORY if first & 0xFE00 in (0xE800, 0xEC00, 0xF800) else INTEGER


def mix(code: bytes) -> Floats:
    """How many instructions of each of `KINDS` some code has."""
    halves, counts, at = struct.unpack(f"<{len(code) // 2 + 1}H", code + bytes(2)), np.zeros(len(KINDS)), 0
    while at < len(code) // 2:
        counts[_kind(halves[at], halves[at + 1])] += 1
        at += 1 + (halves[at] >= 0xE800)
    return counts
