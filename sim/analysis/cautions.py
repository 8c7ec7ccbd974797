"""A summary's warnings: what a reader must know that no figure says."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from navsvc.dynamics.arrays import lengths
from protocols.gpstime import DAY, SECOND
from protocols.messages import VERDICTS
from sim.analysis.budget import look_up
from sim.analysis.fitting import misfit
from sim.analysis.run_data import RunData, tested
from sim.analysis.scoring import known
from sim.words import amount, count, printable, span

NOTABLE_WAIT_S = 900.0
LEAST_WITHIN_3SIGMA = 0.9
DISAGREEING_M = 20.0
"""A receiver's own bias, as from the ionosphere, can reach this."""
_PASSED_ON = ("checkpoint", "allowance", "overdrawn", "power_save")
"""Events that nobody should have to find in the recording."""


def _navigation(data: RunData) -> Iterator[str]:
    verdicts = data.innovations["verdict"]
    grounded = int((verdicts == VERDICTS.index("not_in_orbit")).sum())
    if grounded > len(verdicts) / 2:
        yield f"{grounded} of {len(verdicts)} fixes are not in orbit: is the receiver on the ground?"
        return
    solved_ns = (
        len(data.solutions) * data.keep_every + data.lost("/nav/solution") * (data.keep_every == 1)
    ) * data.scenario.filter.period_ns
    run_s = (data.end_ns - data.start_ns) / SECOND
    steps_ns, hint = np.diff(data.innovations["time_ns"]), ""
    if len(steps_ns) > 2 and np.median(steps_ns) > NOTABLE_WAIT_S * SECOND:
        upload = "--tle" if data.scenario.log else "an upload_state command"
        hint = f". Positions must come from different points of the orbit; {upload} starts it from a TLE"
    if not solved_ns and not len(verdicts):
        sent = data.first_measurement_ns is not None
        yield f"{'no fix reached the filter' if sent else 'there was never a fix'}, so there is no solution"
    elif not solved_ns:
        needs = "two fixes that agree, or three without velocity"
        needs = needs if data.scenario.receiver.output == "fixes" else "three epochs with four satellites"
        yield f"there is no solution: the filter needs {needs}{hint}"
    elif (unsolved_s := run_s - solved_ns / SECOND) > min(NOTABLE_WAIT_S, max(run_s / 2, 60)):
        yield f"for {unsolved_s / 60:.0f} min there was no solution, and the errors leave that time out{hint}"
    if (overloaded := (verdicts == VERDICTS.index("overload")).mean() if len(verdicts) else 0) > 0.1:
        remedy = "raise service.max_updates or filter.rate_hz, or lower receiver.rate_hz"
        yield f"{overloaded:.0%} of the measurements were more than a cycle can fuse: {remedy}"
    elif (new := (verdicts != VERDICTS.index("duplicate")).sum()) > 20 and data.used().sum() < new / 2:
        yield "most measurements were refused: check their times, and the noise that the filter is told"


def _ranges(data: RunData) -> Iterator[str]:
    used = data.used_epochs()
    if len(used) < 20:
        return
    if (slips := used["slips"].mean()) > 0.5:
        yield (
            f"{slips:.1f} phases slipped in each epoch, so they may do more harm than good: check their "
            "sign and receiver.phase_sigma_m, or remove filter.carrier_phase"
        )
    if (left_out := used["left_out"].mean()) > 1.5:
        yield (
            f"{left_out:.1f} ranges of each epoch were left out: raise service.max_updates, or check "
            "receiver.range_sigma_m"
        )


def _truth(data: RunData) -> Iterator[str]:
    """A log's fixes that agree with each other, and not with its truth, point to a mislabelled file."""
    solutions = data.solutions[:: max(len(data.solutions) // 10_000, 1)]
    solutions = solutions[~np.isnan(solutions["error"][:, 0])]
    if not (data.scenario.log and len(solutions)) or data.used().sum() < len(data.innovations) / 2:
        return
    errors_m = lengths(solutions["error_rtn_m"])
    residuals_m = known(np.abs(data.innovations["residuals"][tested(data.innovations), 0]))
    scatter_m = float(np.median(residuals_m)) if len(residuals_m) else math.inf
    usual_m = float(np.median(errors_m))
    if np.median(errors_m / lengths(solutions["sigma_m"])) < 5 or usual_m < max(
        10 * scatter_m, DISAGREEING_M
    ):
        return
    radial_m, along_m, _ = np.median(solutions["error_rtn_m"], axis=0)
    cause = (
        "one inertial frame labelled as another (TEME as GCRF is tens of kilometres), or another satellite"
    )
    late_s = along_m / np.median(lengths(solutions["state"][:, 3:]))
    is_raw = data.scenario.receiver.output == "pseudoranges"
    is_along = abs(along_m) > 0.9 * usual_m
    if is_along and is_raw and abs(late_s) < 0.5:
        flipped = str(not data.scenario.filter.receiver_time_tags).lower()
        cause = (
            f"time tags and ranges that follow different clocks, as it is {abs(late_s) * 1e3:.0f} ms along "
            f"the track (try filter.receiver_time_tags = {flipped})"
        )
    elif is_along:
        cause = (
            f"a wrong time scale, as it is {abs(late_s):.3g} s along the track (GPS - UTC is 18 s, "
            f"TAI - UTC 37 s); or {cause}"
        )
    elif abs(radial_m) > 0.8 * usual_m:
        cause = "heights above sea level taken as above the ellipsoid"
    yield (
        f"the truth and the fixes disagree by {amount(usual_m, 'm')}, while the fixes agree with each "
        f"other, so the errors are not the filter's. The cause may be {cause}"
    )


def _honesty(data: RunData, figures: dict[str, Any]) -> Iterator[str]:
    within = look_up(figures.get("settled", figures), "consistency.within_3sigma")
    if within is not None and within < LEAST_WITHIN_3SIGMA:
        is_raw_log = data.scenario.log and data.scenario.receiver.output == "pseudoranges"
        hint = ", spacecraft.antenna_offset_m and filter.receiver_time_tags" if is_raw_log else ""
        yield (
            f"only {within:.0%} of the errors are within 3 sigma, so do not trust the filter's covariance: "
            f"check the noise and the burns that it is told{hint}"
        )


def _energy(data: RunData, energy_wh: float | None) -> Iterator[str]:
    if data.lost("/gps/receiver"):
        yield "changes of the receiver's state never reached the recording, so its energy is unknown"
    allowance_wh = data.scenario.schedule.energy_allowance_wh_per_day
    days = max(math.ceil((data.end_ns - data.start_ns) / DAY), 1)
    if allowance_wh is not None and energy_wh and energy_wh > allowance_wh * days:
        spent = f"{amount(energy_wh, 'Wh')} in {span((data.end_ns - data.start_ns) / SECOND)}"
        yield f"the receiver used {spent}, more than the allowance of {allowance_wh:g} Wh a day"


def warnings(data: RunData, figures: dict[str, Any]) -> list[str]:
    notes = [
        *_navigation(data),
        *_ranges(data),
        *data.scenario.idle_warnings(),
        *(list(_truth(data)) or _honesty(data, figures)),
        *_energy(data, look_up(figures, "power.energy_wh")),
    ]
    if lost := data.keep_every == 1 and data.lost("/nav/innovation"):
        notes.append(
            f"the verdicts on {count(lost, 'measurement')} were lost, so gaps in them may show as outages"
        )
    timed = [
        name for name in data.scenario.budget.limits() if name.startswith(("latency", "compute", "deadline"))
    ]
    timed = [name for name in timed if name.startswith("latency") or not data.scenario.service.target]
    if timed and data.steady_speed != 1:
        notes.append(
            f"judge {', '.join(timed)} at --speed 1: a processor that is kept busy is faster than in flight"
        )
    if (target := look_up(figures, "timing.target")) and misfit(target):
        notes.append(f"{target['name']} at {target['clock_mhz']:g} MHz: {misfit(target)}")
    firsts = {event.name: event.text for event in reversed(data.events) if event.name in _PASSED_ON}
    return notes + [printable(text) for text in reversed(firsts.values())]
