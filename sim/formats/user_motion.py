"""A trajectory for the RF simulator gps-sdr-sim: rows of t,x,y,z, Earth-fixed, at 10 Hz, with no header."""

from array import array
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import structlog

from protocols import gpstime
from protocols.errors import InputError
from protocols.gpstime import SECOND
from protocols.messages import Solution, Truth
from sim.ephemeris import Ephemeris, Segment

STEP_NS = SECOND // 10
LONGEST_GAP_NS = 60 * SECOND
"""Up to this, interpolation is good to a centimetre in low orbit."""
_BLOCK = 36_000


def write_user_motion(path: Path, stream: Iterable[Truth | Solution]) -> int:
    """It starts on a whole second of GPS time, which the file cannot state, so that is logged."""
    times, states = array("q"), array("d")
    for message in stream:
        if not times or message.time_ns > times[-1]:
            times.append(message.time_ns)
            states.extend(message.position_m + message.velocity_mps)
    times_ns = np.array(times)
    first_ns = times[0] + -times[0] % SECOND
    if first_ns >= times[-1]:
        raise InputError("the run is too short for a trajectory: run it for longer")
    if (gaps_ns := np.diff(times_ns)).max() > LONGEST_GAP_NS:
        raise InputError(
            f"the orbit has a gap of {gaps_ns.max() / SECOND:g} s after "
            f"{gpstime.iso(times[gaps_ns.argmax()])} GPS, too long to fill: run it again without thinning, "
            "or faults that stop the logger"
        )
    orbit, wanted = (
        Ephemeris([Segment(times_ns, np.array(states).reshape(-1, 6))]),
        range(first_ns, times[-1] + 1, STEP_NS),
    )
    with path.open("w", newline="", encoding="ascii") as file:
        for at in range(0, len(wanted), _BLOCK):
            block_ns = np.array(wanted[at : at + _BLOCK])
            rows = np.column_stack(((block_ns - first_ns) / SECOND, orbit.states(block_ns)[:, :3]))
            np.savetxt(file, rows, "%.1f,%.4f,%.4f,%.4f")
    start = gpstime.iso(first_ns, digits=0).replace("-", "/").replace("T", ",")
    structlog.get_logger().warning(f"t = 0 is {start} in GPS time: give gps-sdr-sim -t {start}")
    return len(wanted)
