"""SkyFox Labs' piNAV sentences: PSLSP has the Earth-fixed position, and PSLSV the velocity.

Each holds the GPS time of week, a 10-bit week, a vector, the number of satellites and the PDOP. Without
satellites the receiver goes on sending them from its own propagator, which is no fix.
"""

from collections.abc import Callable

from protocols import gpstime
from protocols.messages import Fix
from protocols.receivers.geometry import Triple
from protocols.receivers.reader import Context, nanoseconds

SENTENCES = ("PSLSP", "PSLSV")
LEAST_SATELLITES = 4


class PinavSentences:
    """A position waits for its velocity, unless the one before had none."""

    def __init__(self, context: Context, emit: Callable[[Fix], None]) -> None:
        self._context, self._emit = context, emit
        self._waiting: Fix | None = None
        self._velocity: tuple[int, Triple] | None = None
        self._expects_velocity = True

    def read_fields(self, fields: list[str], arrival_ns: int) -> None:
        context = self._context
        if len(fields) < 8:
            raise ValueError("fields are missing")
        if context.is_reckoning or int(fields[6] or 0) < LEAST_SATELLITES or not fields[3]:
            context.skipped["no_fix"] += fields[0] == "PSLSP"
            return
        week, of_week_ns, (x, y, z) = int(fields[2]), nanoseconds(fields[1]), map(float, fields[3:6])
        if not 0 <= week <= 0xFFFF or of_week_ns > gpstime.WEEK:
            raise ValueError("not a GPS time")
        time_ns = gpstime.from_week(context.full_week(week), of_week_ns)
        if fields[0] == "PSLSV":
            self._velocity, self._expects_velocity = (time_ns, (x, y, z)), True
        else:
            satellites, pdop = int(fields[6]), float(fields[7] or 0) or None
            fix = Fix(
                time_ns=time_ns, sent_ns=arrival_ns, position_m=(x, y, z), satellites=satellites, pdop=pdop
            )
            self.close_epoch()
            self._waiting, context.has_pinav = fix, True
        if self._waiting and self._velocity and self._velocity[0] == self._waiting.time_ns:
            fix, self._waiting = self._waiting, None
            self._emit(Fix(**vars(fix) | {"velocity_mps": self._velocity[1]}))
        elif not self._expects_velocity:
            self.close_epoch()

    def close_epoch(self) -> None:
        if fix := self._waiting:
            self._waiting, self._expects_velocity = None, False
            self._emit(fix)
