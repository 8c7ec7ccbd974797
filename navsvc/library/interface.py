"""The library's C interface: its structures, functions and results. header.py writes them as C."""

from typing import Any, NamedTuple

import numpy as np

from navsvc.dynamics.series import ORIENTATION
from navsvc.layout import record

OK, BAD_ARGUMENT, NOT_STARTED, FULL, NO_SOLUTION, REFUSED, DAMAGED, UNSUPPORTED = range(0, -8, -1)
RESULTS = {
    "OK": "",
    "BAD_ARGUMENT": "A pointer is null or not 8-byte aligned, or a size or a value is out of range.",
    "NOT_STARTED": "navsvc_start has not been called on this memory, or the memory has moved.",
    "FULL": "There is no room until the next navsvc_step, or until a burn has passed.",
    "NO_SOLUTION": "The filter has not started, or is catching up.",
    "REFUSED": "It comes at the wrong time.",
    "DAMAGED": "The saved state fails its CRC, or is of another filter.",
    "UNSUPPORTED": "The scenario that the library was built from has no such thing.",
}

FIX = record(
    ("position_m", "f8", 3),
    ("velocity_mps", "f8", 3),
    ("position_sigma_m", "f8", 3),
    ("velocity_sigma_mps", "f8", 3),
    ints="time_ns has_velocity",
    floats="velocity_latency_s",
)
SOLUTION = record(
    ("position_m", "f8", 3), ("velocity_mps", "f8", 3), ("covariance", "f8", 21), ints="time_ns"
)
STATUS = record(ints="mode has_solution verdicts steps updates backlog gravity_degree table_fills")
VERDICT = record(("residuals", "f8", 6), ints="time_ns verdict dof", floats="nis test_ratio")
RECEIVER = record(ints="on aided send no_credit", floats="spent_wh")
STATE = record(
    ("position_m", "f8", 3),
    ("velocity_mps", "f8", 3),
    ints="time_ns",
    floats="position_sigma_m velocity_sigma_mps",
)
BURN = record(("delta_v_mps", "f8", 3), ints="time_ns", floats="duration_s delta_v_error")

STRUCTURES: dict[str, tuple[np.dtype[Any], str]] = {
    "fix": (FIX, "A receiver's solution. Sigmas of 0 are not reported, and the scenario's are used."),
    "solution": (
        SOLUTION,
        "The covariance is the lower triangle by rows: xx, yx, yy, zx, zy, zz, vx-x and so on.",
    ),
    "status": (STATUS, "The last step: its mode, how many verdicts it gave, and its work."),
    "verdict": (VERDICT, "What became of a fix. Residuals are measured minus predicted, `dof` of them."),
    "receiver": (
        RECEIVER,
        "`send` asks you to command `on` now, as it has changed or the last command may be lost. "
        "`no_credit` says that the energy allowance keeps the receiver off.",
    ),
    "state": (STATE, "An orbit from the ground, at most 7 days old."),
    "burn": (
        BURN,
        "Radial, along-track and cross-track, from `time_ns`. The error is one sigma, as a share. "
        "It lasts at least 1 ms, and accelerates by at most 10 m/s2.",
    ),
    "earth": (
        ORIENTATION,
        "Polar motion and UT1 minus GPS time at `time_ns`, as in IERS Bulletin A, with rates.",
    ),
}


class Function(NamedTuple):
    name: str
    parameters: tuple[str, ...]
    """In C, after the navigator."""
    about: str


FUNCTIONS = (
    Function(
        "start",
        ("size_t bytes",),
        "Begin in your memory, which needs no clearing. It must not move afterwards.",
    ),
    Function(
        "set_earth", ("const navsvc_earth *earth",), "Replace the Earth's orientation that was built in."
    ),
    Function(
        "submit_fix",
        ("const navsvc_fix *fix",),
        "Hand over a fix for the next step to judge. NAVSVC_FULL says that one fix was dropped for lack of "
        "room: a repeated one, or else the oldest.",
    ),
    Function("step", ("int64_t time_ns",), "Run the cycle for a time later than the last one."),
    Function("get_status", ("navsvc_status *status",), ""),
    Function("get_solution", ("navsvc_solution *solution",), ""),
    Function(
        "get_verdict",
        ("navsvc_verdict *verdict", "size_t index"),
        "The index is below `verdicts` of the status.",
    ),
    Function(
        "get_receiver", ("navsvc_receiver *receiver",), "Whether the closed loop wants the receiver on."
    ),
    Function(
        "upload_state",
        ("const navsvc_state *state", "int64_t now_ns"),
        "Replace the estimate at the next step.",
    ),
    Function(
        "announce_burn",
        ("const navsvc_burn *burn",),
        "Before it begins. Announcing its span again replaces it.",
    ),
    Function("reset", (), "Give up the estimate at the next step, and start afresh from fixes."),
    Function(
        "set_degree",
        ("size_t degree",),
        "Lower the gravity degree to one of NAVSVC_DEGREES, or raise it again.",
    ),
    Function(
        "save",
        ("void *buffer", "size_t bytes"),
        "Write NAVSVC_SAVED_BYTES: the estimate, burns and energy spent.",
    ),
    Function(
        "restore",
        ("const void *buffer", "size_t bytes", "int64_t now_ns"),
        "Resume from navsvc_save, after navsvc_start and before the first step, within 7 days. "
        "Then submit only fixes that are newer than the save.",
    ),
)
"""Each takes the navigator first, and returns a result. Its place here is its number in calls.py."""
