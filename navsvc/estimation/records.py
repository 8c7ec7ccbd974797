"""All the memory of the estimator, allocated once, as records that kernels and Python both read.

The state is position and velocity, then whichever of these the settings ask for: drag and radiation scales,
constant along-track acceleration, three empirical accelerations, the receiver's correlated errors (in units
of their sigma). With pseudoranges the receiver's states are instead its clock's bias and drift (in m and
m/s), the ionosphere, the bias of L1 alone, an error for each channel, and with phase an ambiguity for each.

The constants here are the records of a filter that takes fixes. `for_ranges` makes the larger ones.
"""

from functools import cache
from typing import Any

import numpy as np

from navsvc.dynamics import environment
from navsvc.dynamics.forces import FORCES
from navsvc.dynamics.rk4 import STEP
from navsvc.layout import ROW, lined_up, record, resized
from navsvc.settings import MAX_MESSAGES
from protocols.messages import MAX_OBSERVATIONS, MODES, VERDICTS

R, V, ORBIT = 0, 3, 6
"""Where position and velocity start in a state or a fix, and how many values they are together."""
MAX_STATES = 24
MAX_CHANNELS = 16
MAX_BURNS = 16
MAX_SLOTS = 512
HEIGHTS = 64
TABLE_HOURS = 256

MARK, FIX, RANGES, TRACKING, UPLOAD = range(5)
ACCEPTED, STARTING, RESET, GATED, DUPLICATE, TOO_OLD, FUTURE, NOT_IN_ORBIT, OVERLOAD = range(len(VERDICTS))
INITIALISING, TRACKING_MODE, COASTING, DEGRADED, RECOVERING = range(len(MODES))
# Columns of an observation: the satellite or station, then the measurement.
SOURCE_POSITION, SOURCE_VELOCITY, VALUE, SIGMA, SOURCE_CLOCK, QUANTITY, OBSERVATION = 0, 3, 6, 7, 8, 9, 10
PRN = QUANTITY
# A range has these too: its white and its correlated sigma, and whether it combines 1 frequency or 2.
NOISE, CORRELATED, BANDS, STRENGTH, PHASE, PHASE_NOISE, LOST_LOCK, ISSUE, RANGE_COLUMNS = range(10, 19)
# Rows of an estimate's `channels` (channels.py), and where the parts of its `learnt` start (weights.py).
OWNER, SEEN_S, UNIT_M, OF_BANDS, OF_ISSUE, LOCKED, SUSPECT, MEAN_RESIDUAL, WANDER, PRIOR = range(10)
SLIPS, CHANNEL_ROWS = 10, 11
STRENGTHS, SATELLITES = 12, 64
CODE_SCALES, CODE_COUNTS, PHASE_SCALES, PHASE_COUNTS, WANDERS = range(0, 5 * STRENGTHS, STRENGTHS)
UNTIMED_MS = WANDERS + SATELLITES
"""The part of the clock's bias that is in the ranges but not in their time tags."""


ESTIMATE = lined_up(
    record(
        ("x", "f8", MAX_STATES),
        ("nominal", "f8", MAX_STATES),  # the orbit that a linearised filter is linearised about
        ("p", "f8", (MAX_STATES, MAX_STATES)),
        ints="time_ns",
        floats="activity",  # multiplies the along-track sigma that drag adds (activity.py)
    )
)

MEASUREMENT = record(
    ("fix", "f8", 6),
    ("sigma", "f8", 6),
    ("observations", "f8", (MAX_OBSERVATIONS, OBSERVATION)),
    ints="kind time_ns sent_ns fix_size count",  # for ranges, `fix` is their point solution if one was needed
    floats="velocity_latency_s",
)

REPORT = record(
    ("residuals", "f8", MAX_OBSERVATIONS),  # measured minus predicted; `size` of them
    ("whitened", "f8", 6),  # a fix's sequential innovations, each over its sigma
    ints="kind time_ns verdict size dof refused",
    floats="nis test_ratio",
)
"""What became of a measurement, as in the `Innovation` message."""

BURN = record(("push", "f8", 3), ints="start_ns end_ns", floats="noise")

MODEL = lined_up(
    record(
        ("forces", FORCES),
        ("step", STEP),
        ("table", "f8", (TABLE_HOURS, environment.ROW)),
        ("burns", BURN, MAX_BURNS),
        ("omitted_noise", "f8", HEIGHTS),  # by the root of the height in km
        ("prior_sigma", "f8", MAX_STATES),
        ("decay_rate", "f8", MAX_STATES),
        ("column", "i8", MAX_STATES),  # of the step's partials, for the first `dynamic_size` states
        ("correlated_share", "f8", 6),
        ("gates", "f8", 7),  # by degrees of freedom
        ("antenna_m", "f8", 3),  # radial, along-track and cross-track
        # Terms of the last prediction and update.
        ("transition", "f8", (6, MAX_STATES)),  # the orbit's rows of F
        ("decay", "f8", MAX_STATES),  # the rest of its diagonal
        ("deviation", "f8", MAX_STATES),  # a state minus the one that its step was linearised about
        ("h", "f8", MAX_STATES),  # the measurement's partials
        ("ph", "f8", MAX_STATES),  # P h'
        ("seen", "i8", MAX_STATES),  # the states whose partial is not zero, which are few
        ("gain", "f8", MAX_STATES),
        ("correction", "f8", MAX_STATES),  # of Joseph's form
        ("normal_diagonal", "f8", 3),  # the last ranges' normal equations, for each axis taken alone
        ("normal_right", "f8", 3),
        ("shift_m", "f8", 3),  # their solution
        ("whitened_shift", "f8", 3),  # the same over its sigma
        # These two hold nothing from one call to the next.
        ("scratch_vector", "f8", MAX_STATES),
        ("scratch_matrix", "f8", (MAX_STATES, MAX_STATES)),
        ints="size dynamic_size drag_at bias_at bias_size clock_at burn_count max_step_ns steps updates "
        "empirical_at decay_span_ns updates_each",
        floats="acceleration_noise position_noise velocity_noise held_noise drag_noise noise_scale "
        "drag_share radiation_share most_activity clock_noise clock_drift_noise time_tag_variance",
        flags="linearised light_time earth_rotation relativity satellite_clock receiver_time_tags inflated "
        "has_antenna",
    )
)
"""The settings as numbers. An index `..._at` is 0 for a state that is left out."""

SLOT = lined_up(
    record(
        ("measurement", MEASUREMENT),
        ("after", ESTIMATE),
        ints="refused",
        floats="inflation_m inflation_mps",
        flags="pending fused noted",  # not judged yet; accepted; copied by a smoother
    )
)
"""A place in the history: a measurement, what was decided about it, and the estimate just after."""

CANDIDATE = lined_up(
    record(
        ("estimate", ESTIMATE),
        ("first", MEASUREMENT),
        ("aim_mps", "f8", 3),  # the velocity at the first position, while it is sought (shooting.py)
        ints="fixes misses last_ns aimed_ns shots starts",
        flags="moving returning",  # the first is false while it has a position but no velocity
    )
)

NAVIGATOR = lined_up(
    record(
        ("model", MODEL),
        ("work", ESTIMATE),  # the estimate after the slots before `cursor`
        ("spare", ESTIMATE),
        ("forecast", ESTIMATE),
        ("candidate", CANDIDATE),
        ("disagreement", "f8", 6),  # the candidate's orbit minus the estimate's, while that is in doubt
        ("mean_whitened", "f8", 6),  # exponential moving averages of the innovations
        ("mean_innovation", "f8", 6),
        ("noise_ratio", "f8", 2),  # true measurement noise over stated, of position and of velocity
        ("adapts", "i8", 2),
        ("solution", "f8", ROW),
        ("order", "i8", MAX_SLOTS),  # slots by time; those from `count` on are free
        ("slots", SLOT, MAX_SLOTS),
        ("intake", MEASUREMENT, MAX_MESSAGES),
        ("reports", REPORT, MAX_MESSAGES + MAX_SLOTS),
        ints="steps updates backlog report_count fix_sent_ns inflations losses "  # results
        "max_steps max_updates max_age_ns max_lead_ns max_gap_ns reset_after_ns coast_after_ns "
        "count cursor needless_ns most_kept "  # of the history
        "support refusals doubt_since_ns "  # measurements in the estimate; refusals in a row, and since when
        "used_ns heard_ns settling",  # the last cycles to fuse and to judge one; fixes until it is tracking
        floats="known_noise_ratio",
        flags="started shedding reset",
    )
)

RANGING = record(
    ("bias_gates", "f8", MAX_CHANNELS + 1),
    ("residuals", "f8", MAX_OBSERVATIONS),
    ("sorted", "f8", MAX_OBSERVATIONS),
    ints="channels channel_at ambiguity_at ionosphere_at band_at most_updates restarted",
    floats="period_s lock_gap_s noise_growth correlated_growth ionosphere_m wander jump_m graphic_wander "
    "along_track_relief most_thickening_m",
    flags="weighs_codes learns_noise learns_wander screens",
)
"""The settings of a filter that takes ranges, and two scratch arrays."""


def by_state(model: np.dtype[Any], states: int) -> dict[str, Any]:
    """The shapes of a MODEL's vectors for another number of states."""
    return {name: states for name in model.names or () if model[name].shape == (MAX_STATES,)}


@cache
def for_ranges(phase: bool) -> np.dtype[Any]:
    """A NAVIGATOR with room for every channel. Kernels are compiled anew for it."""
    states = 16 + MAX_CHANNELS * (1 + phase)
    square = states, states
    estimate = resized(ESTIMATE, x=states, p=square, channels=np.dtype(("f8", (CHANNEL_ROWS, MAX_CHANNELS))))
    estimate = lined_up(resized(estimate, learnt=np.dtype(("f8", UNTIMED_MS + 8))))
    one = resized(MEASUREMENT, observations=(MAX_OBSERVATIONS, RANGE_COLUMNS))
    shapes = by_state(MODEL, states) | {"transition": (6, states), "scratch_matrix": square}
    return lined_up(
        resized(
            NAVIGATOR,
            model=lined_up(resized(MODEL, **shapes, ranging=RANGING)),
            **dict.fromkeys(("work", "spare", "forecast"), estimate),
            candidate=lined_up(resized(CANDIDATE, estimate=estimate, first=one)),
            slots=np.dtype((lined_up(resized(SLOT, measurement=one, after=estimate)), MAX_SLOTS)),
            intake=np.dtype((one, MAX_MESSAGES)),
        )
    )
