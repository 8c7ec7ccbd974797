"""All the memory of the estimator, allocated once, as records that kernels and Python both read.

The state is position and velocity, then whichever of these the settings ask for: drag scale, constant
along-track acceleration, three empirical accelerations, the receiver's correlated errors (in units of
their sigma). With pseudoranges those errors are one for each channel, after the receiver's clock bias
and drift (in m and m/s).
"""

import numpy as np

from navsvc.dynamics import environment
from navsvc.dynamics.forces import FORCES
from navsvc.dynamics.rk4 import STEP
from navsvc.settings import MAX_MESSAGES
from protocols.messages import MAX_OBSERVATIONS, MODES, VERDICTS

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


def _record(
    *fields: tuple[object, ...], ints: str = "", floats: str = "", flags: str = ""
) -> np.dtype[np.void]:
    scalars = [
        (name, kind) for names, kind in ((ints, "i8"), (floats, "f8"), (flags, "?")) for name in names.split()
    ]
    return np.dtype([*scalars, *fields], align=True)


ESTIMATE = _record(
    ("x", "f8", MAX_STATES),
    ("nominal", "f8", MAX_STATES),  # the orbit that a linearised filter is linearised about
    ("p", "f8", (MAX_STATES, MAX_STATES)),
    ("prns", "f8", MAX_CHANNELS),  # whose range error each channel's state is
    ints="time_ns",
)

MEASUREMENT = _record(
    ("fix", "f8", 6),
    ("sigma", "f8", 6),
    ("observations", "f8", (MAX_OBSERVATIONS, OBSERVATION)),
    ints="kind time_ns sent_ns fix_size count",  # for ranges, `fix` is their point solution if one was needed
    floats="velocity_latency_s",
)

REPORT = _record(
    ("residuals", "f8", MAX_OBSERVATIONS),
    ("whitened", "f8", 6),
    ints="kind time_ns verdict size dof refused",
    floats="nis test_ratio",
)

BURN = _record(("push", "f8", 3), ints="start_ns end_ns", floats="noise")

MODEL = _record(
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
    ("strain_gates", "f8", MAX_CHANNELS + 1),
    # Work space.
    ("transition", "f8", (6, MAX_STATES)),
    ("decay", "f8", MAX_STATES),
    ("h", "f8", MAX_STATES),
    ("ph", "f8", MAX_STATES),
    ("gain", "f8", MAX_STATES),
    ("square", "f8", (MAX_STATES, MAX_STATES)),
    ("pull", "f8", (2, 3)),  # of the last ranges on each axis: over its sigma, and in metres
    ints="size dynamic_size drag_at bias_at bias_size clock_at burn_count max_step_ns steps updates repairs "
    "channel_at channels",
    floats="acceleration_noise position_noise velocity_noise held_noise drag_noise noise_scale "
    "clock_noise clock_drift_noise unchannelled_growth",
    flags="linearised light_time earth_rotation relativity satellite_clock receiver_time_tags strained",
)
"""The settings as numbers. An index `..._at` is 0 for a state that is left out."""

SLOT = _record(
    ("measurement", MEASUREMENT),
    ("after", ESTIMATE),
    ints="refused",
    floats="widen_m widen_mps",
    flags="fresh fused noted",  # a smoother sets `noted` on what it has copied
)
"""A place in the history: a measurement, what was decided about it, and the estimate just after."""

CHALLENGER = _record(
    ("estimate", ESTIMATE),
    ("first", MEASUREMENT),
    ints="fixes misses last_ns",
    flags="moving",  # false while it has a position but no velocity
)

NAVIGATOR = _record(
    ("model", MODEL),
    ("work", ESTIMATE),
    ("spare", ESTIMATE),
    ("forecast", ESTIMATE),
    ("challenger", CHALLENGER),
    ("drift", "f8", (2, 6)),  # running means of the whitened and the plain innovations
    ("scatter", "f8", 2),  # true noise over stated, of position and of velocity
    ("adapts", "i8", 2),
    ("solution", "f8", 27),  # Earth-fixed state, then the lower triangle of its covariance
    ("order", "i8", MAX_SLOTS),  # slots by time; those from `count` on are free
    ("slots", SLOT, MAX_SLOTS),
    ("intake", MEASUREMENT, MAX_MESSAGES),
    ("reports", REPORT, MAX_MESSAGES + MAX_SLOTS),
    ints="steps updates backlog report_count fix_sent_ns widenings losses "  # results of the last cycle
    "max_steps max_updates max_age_ns max_lead_ns max_gap_ns reset_after_ns coast_after_ns "
    "count cursor support refusals doubt_since_ns used_ns heard_ns settling",
    floats="known_scatter",
    flags="started shedding reset",
)
