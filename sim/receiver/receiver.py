"""The GPS receiver: off, acquiring or tracking, and what it measures while it has a signal.

Two kinds of thing happen, each at a known time: the lock changes (a search ends, or a dropout or an outage
begins or ends), or an epoch is measured. Nothing is drawn until its time has come, and blocks of epochs are
cut by the settings alone, so the way in which steps are batched changes nothing.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from protocols.gpstime import merged, ns
from protocols.messages import Message, ReceiverState
from sim.ephemeris import Ephemeris
from sim.receiver.errors import NEVER_NS, Dropouts
from sim.receiver.fixes import AT_CENTRE, Arm, NoisyFixes
from sim.receiver.geometry import Geometry
from sim.scenario.acquisition import search_s
from sim.scenario.receiver import ReceiverSettings

FIRST_BLOCK = 32
LARGEST_BLOCK = 1024

State = Literal["off", "acquiring", "tracking"]


class Receiver:
    """Starts off and cold. `next_ns` is the earliest time at which `step` could return anything."""

    def __init__(
        self,
        settings: ReceiverSettings,
        truth: Ephemeris,
        start_ns: int,
        seed: int | Sequence[int],
        arm_m: Arm = AT_CENTRE,
    ) -> None:
        self._settings, self._truth = settings, truth
        self._rng, dropout_rng, noise_rng = np.random.default_rng(seed).spawn(3)
        self._dropouts = Dropouts(settings, start_ns, dropout_rng)
        source = Geometry if settings.uses_geometry else NoisyFixes
        self._source = source(settings, truth, start_ns, noise_rng, arm_m)
        self._outages = merged(outage.span_ns(start_ns) for outage in settings.outages)
        self._period_ns, self._phase_ns = settings.period_ns, ns(settings.phase)
        self._aided = False
        self._lost_ns: int | None = None
        self._searching: tuple[int, float] | None = None
        """When the present search began, and its random draw."""
        self._largest_block = 1 if truth.is_live else LARGEST_BLOCK
        self._change_ns = self._epoch_ns = NEVER_NS
        self._switched_ns = start_ns
        self._measured_ns = -1
        self._block: Iterator[Message | None] = iter(())
        self._left, self._block_size = 0, FIRST_BLOCK
        self._due: list[Message] = [
            ReceiverState(time_ns=start_ns, state="off", power_w=settings.off_power_w)
        ]
        self.state: State = "off"
        self.next_ns = start_ns

    def set_power(self, time_ns: int, on: bool, aided: bool) -> None:
        """Switch at `time_ns`. Calls come in time order, before the step to that time."""
        if time_ns < max(self._switched_ns, self._measured_ns):
            raise ValueError(f"the receiver cannot be switched at {time_ns} ns, which has passed")
        self._advance(time_ns - 1)
        self._switched_ns, self._aided = time_ns, aided
        if on and self.state == "off":
            self._enter(time_ns, "acquiring")
            self._block_size = FIRST_BLOCK
            self._search(time_ns)
        elif not on:
            self._enter(time_ns, "off")
            self._change_ns = self._epoch_ns = NEVER_NS
        self._look_ahead()

    def restart(self, time_ns: int, start: Literal["hot", "warm", "cold", "never"]) -> None:
        """Search again, having forgotten enough for the start to be no better than that."""
        if self.state == "off":
            return
        self.set_power(time_ns, False, False)
        if start == "cold":
            self._lost_ns = None
        elif start == "warm" and self._lost_ns is not None:
            self._lost_ns = min(self._lost_ns, time_ns - ns(self._settings.hot_limit + 1))
        self.set_power(time_ns, True, False)
        if start == "never":
            self._change_ns, self._searching = NEVER_NS, None
            self._look_ahead()

    def aid(self, time_ns: int) -> None:
        """Give it an orbit and a time. A search under way ends as soon as one begun now would."""
        self._advance(time_ns - 1)
        if self.state == "acquiring" and self._searching and self._settings.aided_start is not None:
            began_ns, normal = self._searching
            took_s = search_s(self._settings.aided_start, self._settings.start_spread, normal)
            self._change_ns = min(self._change_ns, max(began_ns, time_ns) + ns(took_s))
        self._look_ahead()

    def add_outage(self, begin_ns: int, end_ns: int) -> None:
        """One that is still to come."""
        self._outages = merged([*self._outages, (begin_ns, end_ns)])
        if self.state != "off":
            self._change_ns = min(self._change_ns, begin_ns)
        self._look_ahead()

    def _look_ahead(self) -> None:
        self.next_ns = self._due[0].time_ns if self._due else min(self._change_ns, self._epoch_ns)

    def step(self, time_ns: int) -> list[Message]:
        """Measurements and changes of state up to and at `time_ns` not yet returned, in time order."""
        if time_ns < self.next_ns:
            return []
        self._advance(time_ns)
        messages, self._due = self._due, []
        while messages and messages[-1].time_ns > time_ns:
            self._due.insert(0, messages.pop())
        self._look_ahead()
        return messages

    def _advance(self, time_ns: int) -> None:
        while True:
            epoch_ns = self._epoch_ns
            if self._change_ns <= epoch_ns:
                if self._change_ns > time_ns or self._change_ns == NEVER_NS:
                    return
                self._change_lock(self._change_ns)
                continue
            if epoch_ns > time_ns:
                return
            if not self._left:
                self._draw_block(epoch_ns)
                continue
            self._left -= 1
            self._measured_ns, self._epoch_ns = epoch_ns, epoch_ns + self._period_ns
            message = next(self._block)
            if message is None:
                self._enter(epoch_ns, "acquiring")
                continue
            if self.state != "tracking":
                self._enter(epoch_ns, "tracking")
            self._due.append(message)

    def _draw_block(self, first_ns: int) -> None:
        """Prepare the next epochs that the truth covers, or move past those that it does not."""
        count = min(self._block_size, self._largest_block, -((first_ns - self._change_ns) // self._period_ns))
        self._block_size = min(4 * self._block_size, LARGEST_BLOCK)
        times_ns = first_ns + self._period_ns * np.arange(count)
        covered = self._truth.covers(times_ns)
        alike = count if (covered == covered[0]).all() else int(np.argmax(covered != covered[0]))
        if covered[0]:
            self._block, self._left = self._source.measure(times_ns[:alike]), alike
        else:
            self._epoch_ns = NEVER_NS if first_ns > self._truth.end_ns else first_ns + alike * self._period_ns

    def _next_outage(self, time_ns: int) -> tuple[int, int]:
        """The outage under way, or else the next."""
        index = bisect_right(self._outages, time_ns, key=lambda outage: outage[1])
        return self._outages[index] if index < len(self._outages) else (NEVER_NS, NEVER_NS)

    def _search(self, time_ns: int) -> None:
        off_s = math.inf if self._lost_ns is None else (time_ns - self._lost_ns) * 1e-9
        mean_s = self._settings.mean_search_s(off_s, self._aided)
        self._searching = time_ns, self._rng.standard_normal()
        took_s = search_s(mean_s, self._settings.start_spread, self._searching[1])
        self._change_ns = min(time_ns + ns(took_s), max(self._next_outage(time_ns)[0], time_ns))

    def _change_lock(self, time_ns: int) -> None:
        self._epoch_ns, self._left, self._searching = NEVER_NS, 0, None
        outage_ns, outage_end_ns = self._next_outage(time_ns)
        if outage_ns <= time_ns:
            self._enter(time_ns, "acquiring")
            self._search(outage_end_ns)
            return
        lost, until_ns = self._dropouts.at(time_ns)
        self._change_ns = min(until_ns, outage_ns)
        if lost:
            self._enter(time_ns, "acquiring")
            return
        earliest_ns = max(time_ns, self._measured_ns + 1)
        self._epoch_ns = earliest_ns + (self._phase_ns - earliest_ns) % self._period_ns
        # With geometry, only an epoch can tell whether enough satellites are in view.
        if not self._settings.uses_geometry:
            self._enter(time_ns, "tracking")

    def _enter(self, time_ns: int, state: State) -> None:
        if state == self.state:
            return
        if self.state == "tracking":
            self._lost_ns = time_ns
        last = self._due[-1] if self._due else None
        if state == "tracking" and isinstance(last, ReceiverState) and last.time_ns == time_ns:
            self._due.pop()
        self.state = state
        power_w = getattr(self._settings, f"{state}_power_w")
        self._due.append(ReceiverState(time_ns=time_ns, state=state, power_w=power_w))
