"""Truth from another simulator, which is stepped only as far as the run has come."""

import math
from abc import ABC, abstractmethod
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from navsvc.dynamics.arrays import Floats, Times
from navsvc.dynamics.frames import gcrf_to_itrf
from navsvc.plugins import Plugin
from protocols.errors import InputError
from protocols.gpstime import SECOND, iso
from sim.ephemeris import Ephemeris, Segment
from sim.formats.attitude import NORM_TOLERANCE
from sim.truth.attitude import between
from sim.truth.propagator import ESCAPE_RADIUS_M, REENTRY_RADIUS_M

SHORTEST_STEP_NS, LONGEST_STEP_NS = SECOND // 10, SECOND
VELOCITY_TOLERANCE_MPS = 5.0
"""Between the mean of a step's two velocities and the way that it moved. A wrong frame gives hundreds."""
_ROW = 10


class Simulator(ABC):
    """Subclass this to take the truth from another simulator. `orbit.options` are its keyword arguments."""

    def __init__(self, start_ns: int) -> None:
        self.start_ns = start_ns

    @abstractmethod
    def step(self, time_ns: int) -> Sequence[ArrayLike | None]:
        """Go on to this GPS time, and return the position, the velocity and, if there is one, the attitude.

        They are in GCRF, m and m/s. The attitude is the quaternion, scalar first, that turns the body's axes
        into GCRF.
        """


class SimulatedOrbit(Ephemeris):
    """Between two steps it is the cubic through their states, which needs no later step."""

    is_live = True

    def __init__(
        self, plugin: Plugin, start_ns: int, end_ns: int, period_ns: int, needs_attitude: bool
    ) -> None:
        super().__init__([Segment(np.array([start_ns, end_ns]), np.zeros((2, 6)))], plugin.file.name)
        self._plugin, self._step_ns = plugin, min(max(period_ns, SHORTEST_STEP_NS), LONGEST_STEP_NS)
        self._simulator: Simulator | None = None
        self._rows, self._last = array("d"), np.empty(0)
        """Each step's Earth-fixed state and quaternion; and the latest state as it was given."""
        self._needs_attitude = needs_attitude
        self.attitude = self._attitudes if needs_attitude else None

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process starts its own simulator."""
        return type(self), (self._plugin, self.start_ns, self.end_ns, self._step_ns, self._needs_attitude)

    def states(self, times_ns: ArrayLike) -> Floats:
        before, after, shares = self._around(times_ns)
        u, span_s = shares[:, None], self._step_ns / SECOND
        r0, v0, v1, chord = before[:, :3], before[:, 3:6], after[:, 3:6], (after - before)[:, :3] / span_s
        square, cube = 3 * chord - 2 * v0 - v1, v0 + v1 - 2 * chord
        return np.hstack(
            (r0 + span_s * u * (v0 + u * (square + u * cube)), v0 + u * (2 * square + 3 * u * cube))
        )

    def _attitudes(self, times_ns: Times) -> Floats:
        before, after, shares = self._around(times_ns)
        return between(before[:, 6:], after[:, 6:], shares)

    def _around(self, times_ns: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """The steps on either side of each time, and how far it is from the first to the second."""
        times = np.asarray(times_ns, dtype=np.int64).reshape(-1)
        if not (covered := self.covers(times)).all():
            raise self._outside(int(times[~covered][0]))
        at, rest_ns = np.divmod(np.maximum(times - self.start_ns, 0), self._step_ns)
        following = at + (rest_ns > 0)
        while len(self._rows) <= _ROW * following.max(initial=0):
            self._take_step(self.start_ns + len(self._rows) // _ROW * self._step_ns)
        rows = np.frombuffer(self._rows).reshape(-1, _ROW)
        return rows[at], rows[following], rest_ns / self._step_ns

    def _take_step(self, time_ns: int) -> None:
        simulator = self._simulator = self._simulator or self._plugin.make(Simulator, self.start_ns)
        with self._plugin.running():
            given = simulator.step(time_ns)
        try:
            state, quaternion = self._checked(given)
        except InputError as error:
            raise InputError(f"{self._plugin.file}: at {iso(time_ns)} GPS, step() {error}") from None
        self._rows.extend([*gcrf_to_itrf(time_ns, state).tolist(), *quaternion.tolist()])
        self._last = state

    def _checked(self, given: Sequence[ArrayLike | None]) -> tuple[Floats, Floats]:
        try:
            position, velocity, attitude = (*given, None) if len(given) == 2 else given
            state = np.concatenate([np.asarray(part, float).reshape(3) for part in (position, velocity)])
            quaternion = np.asarray((1, 0, 0, 0) if attitude is None else attitude, float).reshape(4)
        except (TypeError, ValueError):
            raise InputError("must return a position, a velocity, and a quaternion or None") from None
        if attitude is None and self._needs_attitude:
            raise InputError('gave no attitude for the antenna: give one, or set receiver.antenna = "zenith"')
        if not REENTRY_RADIUS_M < (radius_m := math.hypot(*state[:3])) < ESCAPE_RADIUS_M:
            raise InputError(
                f"is {radius_m / 1e3:,.0f} km from the Earth's centre, out of orbit: give metres"
            )
        if not abs((length := math.hypot(*quaternion)) - 1) <= NORM_TOLERANCE:
            raise InputError(f"gave a quaternion of length {length:.3g}: give one of length 1")
        last = (
            self._last
            if len(self._last)
            else np.concatenate([state[:3] - state[3:] * self._step_ns / SECOND, state[3:]])
        )
        moved_mps = (state[:3] - last[:3]) * SECOND / self._step_ns
        if not math.dist(moved_mps, (state[3:] + last[3:]) / 2) <= VELOCITY_TOLERANCE_MPS:
            raise InputError(
                f"has moved at {math.hypot(*moved_mps):,.0f} m/s, which does not fit its velocity: give "
                "both in GCRF, in m and m/s, and for just the time that is asked for"
            )
        return state, quaternion / length
