"""The `[budget]` table."""

from typing import Annotated

from pydantic import Field

from protocols.settings import Duration, Settings
from sim.words import MEASURES

Limit = Annotated[float, Field(ge=0)] | None


class BudgetSettings(Settings):
    """Limits. A miss gives exit status 1, and so does a limit on something that the run could not measure."""

    settling: Duration = 0.0
    """Leave the start of the run out of every limit but those on energy, time on and lost messages."""
    unscored_allowance: Duration | None = None
    """How much time a limit may leave unjudged. Left out: 5 % of the time that it covers, up to 1 min."""
    position_error_max_m: Limit = None
    """On the largest 3-D position error."""
    position_error_p99_m: Limit = None
    """On its 99th percentile."""
    position_error_rms_m: Limit = None
    """On its root mean square."""
    position_error_mean_m: Limit = None
    """On its mean."""
    velocity_error_max_mps: Limit = None
    """On the largest 3-D velocity error."""
    velocity_error_rms_mps: Limit = None
    """On its root mean square."""
    nees_position_max: Limit = None
    """On the mean position NEES, which is 3 for a consistent filter."""
    nees_position_min: Limit = None
    """The least that it may be."""
    within_3sigma_min: Annotated[float, Field(ge=0, le=1)] | None = None
    """The least share of errors, axis by axis, within 3 sigma."""
    solution_fraction_min: Annotated[float, Field(ge=0, le=1)] | None = None
    """The least share of the time after `settling` with a solution."""
    fix_age_max_s: Limit = None
    """On the age of a measurement when it is used."""
    latency_p99_us: Limit = None
    """On the time from a fix leaving the emulator to its solution reaching the logger; see `cpu_slowdown`."""
    latency_max_us: Limit = None
    """On its largest value."""
    compute_p99_us: Limit = None
    """On a cycle's compute time, after `service.cpu_slowdown`."""
    compute_max_us: Limit = None
    """On its largest value."""
    deadline_misses_max: Limit = None
    """On missed and skipped cycles."""
    messages_lost_max: Limit = None
    """On messages sent but not recorded."""
    energy_max_wh: Limit = None
    """On the receiver's energy over the whole run."""
    energy_max_wh_per_day: Limit = None
    """On that of each 24 h from the start. The run must last a day at least."""
    on_fraction_max: Limit = None
    """On the share of the run with the receiver on."""

    def limits(self) -> dict[str, float]:
        return {key: limit for key, limit in self if key in MEASURES and limit is not None}
