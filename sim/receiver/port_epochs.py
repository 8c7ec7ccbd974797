"""The epochs that go out of the serial port: fixes with their satellites, no-fix reports, and those between.

A driver may ask a model for a higher rate than `receiver.rate_hz`. An epoch between two measurements is the
last fix moved along the true orbit. It has that fix's error, so it tells a filter nothing new.
"""

from collections.abc import Callable, Iterator

import numpy as np

from protocols.gpstime import LATEST_NS, SECOND, ns
from protocols.messages import Fix
from protocols.receivers import geometry
from protocols.receivers.epoch import Epoch, Satellite, SkyView
from sim.ephemeris import Ephemeris
from sim.formats.almanac import read_almanac
from sim.receiver.constellation import Constellation, nominal
from sim.receiver.sky import Sky, units
from sim.scenario.receiver import ReceiverSettings

LEAST_SATELLITES = 4
GREATEST_DOP = 99.0


class SkyViews:
    """The satellites nearest the antenna's axis. A fix that states its count and its PDOP keeps them."""

    def __init__(self, settings: ReceiverSettings, truth: Ephemeris, start_ns: int) -> None:
        entries = read_almanac(settings.almanac, start_ns) if settings.almanac else nominal()
        self._constellation = Constellation(entries)
        channels = max(settings.channels, LEAST_SATELLITES)
        self._sky = Sky(settings.replace(lock_time=0.0, channels=channels), start_ns, truth.attitude)

    def of(self, fix: Fix, time_ns: int, position_m: geometry.Triple) -> SkyView:
        times_ns, here_m, prns = np.array([time_ns]), np.array([position_m]), self._constellation.prns
        all_m = self._constellation.states(times_ns, np.arange(len(prns))[None])[0]
        which, used = self._sky.tracked(times_ns, here_m, all_m)
        which = np.sort(which[0, : fix.satellites or max(used.sum(), LEAST_SATELLITES)])
        axes = np.array(geometry.north_east_down(*geometry.to_geodetic(position_m)[:2]))
        north, east, down = axes @ units(all_m[0, which] - here_m).T
        design = np.stack((north, east, down, np.ones(len(which))))
        n, e, d, t = np.linalg.inv(design @ design.T + 1e-9 * np.eye(4)).diagonal()
        dops = np.sqrt([n + e + d + t, n + e + d, n + e, d, t])
        dops = np.minimum(dops * (fix.pdop / dops[1] if fix.pdop else 1), GREATEST_DOP)
        angles = np.degrees([np.arcsin(np.clip(-down, -1, 1)), np.arctan2(east, north) % (2 * np.pi)])
        return SkyView(tuple(map(Satellite, prns[which].tolist(), *angles.tolist())), *dops.tolist())


class PortEpochs:
    """`wanted` gives the next time after some time for which the port has been asked for an epoch."""

    def __init__(
        self, settings: ReceiverSettings, truth: Ephemeris, start_ns: int, wanted: Callable[[int], int]
    ) -> None:
        self._truth, self._wanted, self._views = truth, wanted, SkyViews(settings, truth, start_ns)
        self._period_ns, self._phase_ns = settings.period_ns, ns(settings.phase)
        self._latency_ns, self._state = ns(settings.latency), "off"
        self._latest = Epoch(0)
        self._is_frozen = False
        self._viewed: tuple[object, SkyView | None] = None, None
        self._last_ns = self._until_ns = self._lag_ns = 0
        """The last time tag sent, the one at which the next fix takes over, and how late they leave."""

    def _true_ns(self, tag_ns: int) -> int:
        """A fault may have changed the tag, so the time of leaving says when the fix was measured."""
        time_ns = tag_ns + self._lag_ns - self._latency_ns
        return min(max(time_ns, self._truth.start_ns), self._truth.end_ns)

    def measured(self, fix: Fix, now_ns: int) -> Epoch:
        if (before := self._latest.fix) and before.time_ns != fix.time_ns:
            self._is_frozen = before.position_m == fix.position_m
        self._last_ns, self._until_ns = fix.time_ns, fix.time_ns + self._period_ns
        self._lag_ns = now_ns - fix.time_ns
        time_ns = self._true_ns(fix.time_ns)
        if (key := (time_ns // SECOND, fix.satellites)) != self._viewed[0]:
            x, y, z = self._truth.states([time_ns])[0, :3].tolist()
            self._viewed = key, self._views.of(fix, time_ns, (x, y, z))
        view = self._viewed[1]
        assert view is not None
        stated = {"satellites": len(view.satellites), "pdop": fix.pdop or view.pdop}
        self._latest = Epoch(fix.time_ns, fix.model_copy(update=stated), view)
        return self._latest

    def skip_to(self, now_ns: int) -> None:
        """A rate that has just been asked for does not reach into the past."""
        self._last_ns = max(self._last_ns, min(now_ns - self._lag_ns, self._until_ns) - 1)

    @property
    def next_ns(self) -> int:
        """When `due` will next have something."""
        tag_ns = min(self._wanted(self._last_ns), self._until_ns)
        is_silent = self._state == "off" or (tag_ns == self._until_ns and self._state == "tracking")
        return LATEST_NS if is_silent else tag_ns + self._lag_ns

    def due(self, now_ns: int, state: str) -> Iterator[Epoch]:
        """The epochs up to now that no measurement brings."""
        if state != "off" and (self._state == "off" or (state == "acquiring" and self._state != state)):
            self._last_ns, self._until_ns = now_ns - 1, now_ns + (self._phase_ns - now_ns) % self._period_ns
            self._latest, self._lag_ns = Epoch(0), 0
        self._state = state
        while (leaves_ns := self.next_ns) <= now_ns:
            tag_ns = self._last_ns = leaves_ns - self._lag_ns
            if is_own := tag_ns == self._until_ns:
                self._until_ns += self._period_ns
            fix = self._latest.fix
            if fix and state == "tracking":
                yield Epoch(tag_ns, self._moved(fix, tag_ns), self._latest.view, measured=False)
            else:
                yield Epoch(tag_ns, measured=is_own)

    def _moved(self, fix: Fix, tag_ns: int) -> Fix:
        then, now = self._truth.states([self._true_ns(fix.time_ns), self._true_ns(tag_ns)])
        state = np.array([*fix.position_m, *(fix.velocity_mps or (0, 0, 0))]) + (now - then) * (
            not self._is_frozen
        )
        x, y, z, vx, vy, vz = state.tolist()
        moved = {
            "time_ns": tag_ns,
            "position_m": (x, y, z),
            "velocity_mps": fix.velocity_mps and (vx, vy, vz),
        }
        return fix.model_copy(update=moved)
