"""What a flight log is compared with: a truth, and element sets that check its times."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby, permutations
from typing import Any, NamedTuple, TypeVar

import numpy as np

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import DAY
from protocols.messages import Fix
from sim.ephemeris import Ephemeris
from sim.formats import elements
from sim.formats.elements import MeanElements
from sim.formats.logs import is_table
from sim.formats.orbits import holds_elements, read_history, read_orbit
from sim.scenario import Scenario
from sim.scenario.table import TableOptions

# A fresh TLE is good to a kilometre or two along the track, which is a quarter of a second.
TIME_OFFSET_LIMIT_S = 2.0
USEFUL_NS = 2 * DAY
"""Only fixes this near an element set are compared, if there are any."""
OTHER_ORBIT_M = 50e3

T = TypeVar("T")


class References(NamedTuple):
    truth: Ephemeris | None
    sets: list[MeanElements]
    """In order of time."""

    @property
    def era_ns(self) -> int | None:
        return (
            self.truth.start_ns
            if self.truth
            else self.sets[len(self.sets) // 2].epoch_ns
            if self.sets
            else None
        )


def _of_satellite(read: Callable[[str | None], T], scenario: Scenario) -> T:
    """A truth and a TLE name a satellite in different ways, so the name need not fit a file with only one."""
    assert scenario.log is not None
    try:
        return read(scenario.orbit.satellite)
    except InputError as error:
        if not (scenario.log.truth and scenario.log.tle and "has no satellite" in str(error)):
            raise
        return read(None)


def read_references(scenario: Scenario, warnings: list[str]) -> References:
    settings, truth, sets = scenario.log, None, []
    assert settings is not None
    if settings.truth and holds_elements(settings.truth):
        warnings.append(f"{settings.truth} is a TLE, too coarse to score against: it only checks the times")
        sets = _of_satellite(partial(read_history, settings.truth), scenario)
    elif settings.truth:
        # `[table]` describes the log, if that is a table.
        has_own = settings.truth_table is not None or is_table(settings.file)
        table = (settings.truth_table or TableOptions()) if has_own else scenario.table
        table = table.replace(time_scale=settings.truth_time_scale or table.time_scale)
        try:
            orbit = _of_satellite(partial(read_orbit, settings.truth, table=table), scenario)
        except InputError as error:
            raise InputError(
                str(error).replace(" table.", " log.truth_table." if has_own else " table.")
            ) from None
        truth = orbit if isinstance(orbit, Ephemeris) else None
    if settings.tle:
        sets = _of_satellite(partial(read_history, settings.tle), scenario)
    return References(truth, sets)


def _offsets(fixes: Sequence[Fix], chosen: MeanElements) -> tuple[list[float], list[float]]:
    """For each fix, how far its tag is ahead of when the set passes it, and by how much that misses it."""
    times_ns, positions = (
        np.array([fix.time_ns for fix in fixes]),
        np.array([fix.position_m for fix in fixes]),
    )
    offsets_s = np.zeros(len(fixes))
    for _ in range(6):
        states = chosen.states(times_ns - np.round(offsets_s * 1e9).astype(np.int64))
        behind_m = states[:, :3] - positions
        offsets_s += (behind_m * states[:, 3:]).sum(axis=1) / (states[:, 3:] ** 2).sum(axis=1)
    return offsets_s.tolist(), np.linalg.norm(behind_m, axis=1).tolist()


def time_offset_s(fixes: Sequence[Fix], elements: MeanElements) -> float:
    """How far the log's time tags are ahead of the times at which a TLE passes the same places."""
    return float(np.median(_offsets(fixes[:: max(len(fixes) // 500, 1)], elements)[0]))


def confused_scales(offset_s: float, time_ns: int) -> tuple[str, str] | None:
    """The scale that tags are in and the one that they were read as, if that explains their being ahead."""
    ahead_s = {"GPS": 0.0, "UTC": -gpstime.leap_seconds(time_ns), "TAI": gpstime.TAI_MINUS_GPS_S}
    ahead_s["TT"] = gpstime.TT_MINUS_GPS_S
    misses = {
        (real, read): abs(ahead_s[real] - ahead_s[read] - offset_s) for real, read in permutations(ahead_s, 2)
    }
    best = min(misses, key=misses.__getitem__)
    return best if misses[best] < TIME_OFFSET_LIMIT_S else None


def check_times(fixes: Sequence[Fix], sets: list[MeanElements], about: dict[str, Any]) -> bool:
    """Compare each fix with the set nearest to it. True if they agree."""
    sample = list(fixes[:: max(len(fixes) // 500, 1)])
    ages_ns = [abs(elements.nearest(sets, fix.time_ns).epoch_ns - fix.time_ns) for fix in sample]
    sample = [fix for fix, age_ns in zip(sample, ages_ns, strict=True) if age_ns <= min(ages_ns) + USEFUL_NS]
    offsets_s, misses_m = [], []
    for chosen, group in groupby(sample, lambda fix: elements.nearest(sets, fix.time_ns)):
        some = list(group)
        try:
            elements.checked(chosen, "the TLE").check_life(some[0].time_ns)
            found = _offsets(some, chosen)
        except InputError as error:
            about["warnings"].append(f"the log's times are not checked: {str(error).partition(': set ')[0]}")
            return False
        offsets_s += found[0]
        misses_m += found[1]
    about["log"]["time_offset_from_tle_s"] = offset_s = round(float(np.median(offsets_s)), 2)
    remedy = (
        f"check the log's time scale and zone, and that the TLE, {min(ages_ns) / DAY:.1f} days from it, "
        "is this satellite's"
    )
    if (miss_m := float(np.median(misses_m))) > OTHER_ORBIT_M:
        about["warnings"].append(f"the log lies {miss_m / 1e3:,.0f} km from the TLE's orbit; {remedy}")
        return False
    if abs(offset_s) <= TIME_OFFSET_LIMIT_S:
        if min(ages_ns) > elements.FRESH_NS:
            about["warnings"].append(
                f"the TLE is {min(ages_ns) / DAY:.0f} days from the log: give a newer one"
            )
        return True
    if scales := confused_scales(offset_s, sample[0].time_ns):
        difference = " - ".join(scales if offset_s > 0 else scales[::-1])
        remedy = f"that is {difference}, so it probably holds {scales[0]} time: "
        is_table = about["log"]["format"] == "table"
        remedy += f"add --set table.time_scale={scales[0]}" if is_table else "check the receiver's set-up"
    about["warnings"].append(
        f"the log's time column disagrees with the TLE by {abs(offset_s):.0f} s; {remedy}"
    )
    return False
