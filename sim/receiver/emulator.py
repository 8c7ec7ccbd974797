"""The GPS emulator as a plain object: schedule, receiver, stations, commands, faults and the link."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import repeat

import numpy as np

from protocols import codec
from protocols.codec import Item
from protocols.gpstime import HOUR, LATEST_NS, ns
from protocols.messages import Command, Fix, Message, Power, Ranges, ReceiverState, Truth
from protocols.unchecked import unchecked
from sim.ephemeris import Ephemeris
from sim.faults import ContentFaults, LinkFaults, Timeline
from sim.formats.elements import upload_of
from sim.formats.orbits import read_history
from sim.receiver.bench import Bench
from sim.receiver.firmware.base import Hint, Restart, Sleep
from sim.receiver.receiver import Receiver
from sim.receiver.stations import Stations
from sim.scenario import Scenario

TRUTH_BLOCK = 512
HELD_FRAMES = 10_000
"""How much waits for a stalled flight service."""
ANNOUNCE_AHEAD_NS = HOUR // 6
FIXES_FOR_AIDING = 3
_truth = unchecked(Truth)
_ALARM = Sleep(0)
"""Wakes the receiver only if its sleep is over."""


def truth_stream(truth: Ephemeris, cycles: range) -> Iterator[Truth | None]:
    """The truth at each cycle, or None where the orbit has a gap."""
    size = 1 if truth.is_live else TRUTH_BLOCK
    for at in range(0, len(cycles), size):
        block = cycles[at : at + size]
        times_ns = np.arange(block.start, block.stop, block.step)
        covered = truth.covers(times_ns)
        states = map(tuple, truth.states(times_ns[covered]).tolist())
        attitudes = map(tuple, truth.attitude(times_ns[covered]).tolist()) if truth.attitude else repeat(None)
        for time_ns, known in zip(block, covered.tolist(), strict=True):
            if not known:
                yield None
                continue
            state = next(states)
            yield _truth(
                {
                    "time_ns": time_ns,
                    "position_m": state[:3],
                    "velocity_mps": state[3:],
                    "attitude": next(attitudes),
                }
            )


def scheduled_commands(scenario: Scenario, start_ns: int) -> list[tuple[int, Command]]:
    """The scenario's commands and burn announcements, each with the time at which to send it."""
    commands: list[tuple[int, Command]] = []
    for entry in scenario.commands:
        time_ns = start_ns + ns(entry.at)
        if entry.tle:
            command = upload_of(read_history(entry.tle, scenario.orbit.satellite), time_ns, str(entry.tle))
        else:
            command = Command(time_ns=time_ns, **entry.model_dump(exclude={"at", "tle"}))
        commands.append((time_ns, command.model_copy(update={"id": len(commands)})))
    for burn in scenario.burns:
        if burn.announced:
            command = Command(
                time_ns=burn.span_ns(start_ns)[0],
                id=len(commands),
                action="announce_burn",
                delta_v_mps=burn.delta_v_mps,
                duration_s=burn.duration,
                delta_v_error=burn.announced_error,
            )
            commands.append((max(command.time_ns - ANNOUNCE_AHEAD_NS, start_ns), command))
    return commands


def _spans(scenario: Scenario, start_ns: int, kind: str) -> list[tuple[int, int]]:
    return [one.span_ns(start_ns) for one in scenario.faults if (one.process, one.kind) == ("gps", kind)]


class Emulator:
    """`publish` is given every message as it is sent, and returns what travels: it, or its bytes.

    An emulator restarted at `resume_ns` has a cold receiver and fresh noise.
    """

    def __init__(
        self, bench: Bench, publish: Callable[[Message], Item], resume_ns: int | None = None
    ) -> None:
        scenario, start_ns = bench.scenario, bench.start_ns
        self._publish, self._scenario = publish, scenario
        self.time_ns = (resume_ns or start_ns) - 1
        seed = [scenario.seed] if resume_ns is None else [scenario.seed, 1, resume_ns]
        self.receiver = Receiver(scenario.receiver, bench.truth, start_ns, seed, scenario.true_antenna_m)
        if resume_ns:
            self.receiver.step(start_ns)  # its first state belongs to the first start
        self._stations = (
            Stations(scenario.stations, bench.truth, start_ns, [*seed, 2]) if scenario.stations else None
        )
        self._latency_ns = ns(scenario.receiver.latency)
        self._content = ContentFaults(scenario.faults, start_ns, seed)
        self._fix_link = LinkFaults(scenario.faults, "fixes", start_ns, seed)
        self._power_link = LinkFaults(scenario.faults, "power", start_ns, seed)
        self._leaving: Timeline[Message] = Timeline()
        self._arriving: Timeline[Item] = Timeline()
        self._switches: Timeline[Power | Sleep | Restart | Hint | None] = Timeline()
        self._supply, self._asleep_until_ns = (False, False), 0
        """Whether it has power and an aid; and until when a command keeps it from using them."""
        self._unpowered_ns = 0
        """When it last lost its supply, and with that any timer."""
        self._stalls, kills = (_spans(scenario, start_ns, kind) for kind in ("stall", "kill"))
        self._down_until_ns = max([0, *(end for begin, end in kills if begin <= self.time_ns + 1)])
        self._windows = deque(window for window in bench.windows if window[1] > self.time_ns)
        self._closed_loop = scenario.schedule.error_bound_m is not None
        self._scheduled, self._measured = False, 0
        self._commanded: Power | None = Power(time_ns=start_ns, on=True) if self._closed_loop else None
        self._switches.put(max(self.time_ns + 1, self._down_until_ns), None)
        if resume_ns:
            self._leaving.put(
                resume_ns,
                ReceiverState(time_ns=resume_ns, state="off", power_w=scenario.receiver.off_power_w),
            )
            if self._stations:
                self._stations.step(self.time_ns, False)
        for time_ns, command in scheduled_commands(scenario, start_ns):
            if time_ns > self.time_ns:
                self._leaving.put(time_ns, command)
        self.next_ns = 0
        """Nothing happens before this time."""

    def switch(self, time_ns: int, item: Item) -> None:
        """Take a power command sent at a time. It holds until the next, or the schedule's next edge."""
        for delay_ns, arrived in self._power_link.carry(time_ns, item):
            if isinstance(power := codec.readable(arrived), Power):
                self._switches.put(max(max(time_ns, self.time_ns) + 1 + delay_ns, self._down_until_ns), power)
        self.next_ns = min(self.next_ns, self._switches.next_ns)

    def act(self, time_ns: int, action: Sleep | Restart | Hint) -> None:
        """Do what a command on the serial port has asked of the receiver."""
        later_ns = action.after_ns if isinstance(action, Sleep) else 0
        self._switches.put(max(time_ns, self.time_ns) + 1 + later_ns, action)
        self.next_ns = min(self.next_ns, self._switches.next_ns)

    def adopt(self, scenario: Scenario, start_ns: int) -> None:
        """Go on with a scenario that has more faults or outages, all of them still to come."""
        for outage in scenario.receiver.outages[len(self._scenario.receiver.outages) :]:
            self.receiver.add_outage(*outage.span_ns(start_ns))
        for faults in (self._content, self._fix_link, self._power_link):
            faults.extend(scenario.faults)
        self._scenario, self._stalls = scenario, _spans(scenario, start_ns, "stall")
        self.next_ns = min(self.next_ns, self.receiver.next_ns)

    def advance(self, time_ns: int) -> list[Item]:
        """Go on to a time. Returns what has reached the flight service."""
        if time_ns < self.next_ns:
            return []
        while self._switches.next_ns <= time_ns:
            for when_ns, power in self._switches.take(self._switches.next_ns):
                self._measure(when_ns - 1)
                if power is None or isinstance(power, Power):
                    self._apply_power(when_ns, power)
                else:
                    self._apply_action(when_ns, power)
        self._measure(time_ns)
        arrived = []
        for when_ns, message in self._leaving.take(time_ns):
            item = self._publish(message)
            if message.type == "receiver":
                continue
            if self._fix_link.active and message.type != "command":
                for delay_ns, carried in self._fix_link.carry(when_ns, item):
                    self._arriving.put(when_ns + delay_ns, carried)
            else:
                arrived.append(item)
        if self._arriving.next_ns <= time_ns:
            arrived += [item for _, item in self._arriving.take(time_ns)]
        self.time_ns = time_ns
        self.next_ns = min(
            self._switches.next_ns,
            self._leaving.next_ns,
            self._arriving.next_ns,
            self.receiver.next_ns,
            self._stations.next_ns if self._stations else LATEST_NS,
        )
        return arrived

    def _apply_power(self, time_ns: int, power: Power | None) -> None:
        """Act on a command, or with None on an edge of the schedule."""
        if power:
            self._commanded = power
        else:
            while self._windows and self._windows[0][1] <= time_ns:
                self._windows.popleft()
            self._scheduled = bool(self._windows) and self._windows[0][0] <= time_ns
            if self._windows:
                self._switches.put(self._windows[0][self._scheduled], None)
            if not self._closed_loop:
                self._commanded = None
        command = self._commanded
        if command and (command.on or not self._closed_loop):
            self._supply = command.on, command.aided
        else:
            serial = self._scenario.serial  # a model is aided only by what its driver tells it
            aided = self._scenario.schedule.aided and not (serial and serial.model)
            self._supply = self._scheduled, aided and self._measured >= FIXES_FOR_AIDING
        on, aided = self._supply
        if not on:
            self._asleep_until_ns, self._unpowered_ns = 0, time_ns
        self.receiver.set_power(time_ns, on and time_ns >= self._asleep_until_ns, aided)

    def _apply_action(self, time_ns: int, action: Sleep | Restart | Hint) -> None:
        if isinstance(action, Hint):
            self.receiver.aid(time_ns)
        elif isinstance(action, Restart):
            self.receiver.restart(time_ns, action.start)
        elif self._supply[0] and time_ns - action.after_ns > self._unpowered_ns:
            if action is not _ALARM:
                self._asleep_until_ns = time_ns + action.span_ns
            if action.span_ns:
                self._switches.put(self._asleep_until_ns, _ALARM)
            self.receiver.set_power(time_ns, time_ns >= self._asleep_until_ns, False)

    def _measure(self, time_ns: int) -> None:
        stations = self._stations
        while stations and stations.next_ns <= time_ns:
            when_ns = stations.next_ns
            self._take_from_receiver(when_ns)
            for tracking in stations.step(when_ns, self.receiver.state == "tracking"):
                if when_ns >= self._down_until_ns:
                    self._leaving.put(when_ns, tracking)
        self._take_from_receiver(time_ns)

    def _take_from_receiver(self, time_ns: int) -> None:
        for message in self.receiver.step(time_ns):
            leaves_ns = message.time_ns
            if message.type != "receiver":
                assert isinstance(message, (Fix, Ranges))
                self._measured += 1
                leaves_ns += self._latency_ns
                for begin_ns, end_ns in self._stalls:
                    leaves_ns = end_ns if begin_ns <= leaves_ns < end_ns else leaves_ns
                if self._content.active:
                    message = self._content.apply(message)
            self._leaving.put(leaves_ns, message)
