"""Having the launcher stall, kill and bring back processes, as the scenario's faults say."""

import json
import queue
import time

from protocols.lifetime import Lifetime
from protocols.links import IDLE_MS
from sim.faults import ProcessFaults, ProcessState
from sim.receiver.nav_link import NavLink
from sim.receiver.run_clock import RunClock

FLUSH_S = 0.2
"""Before a kill in simulated time, the queues get this long to empty, so that every run loses the same."""


class Strikes:
    """`answers` gets the launcher's lines. The flight service's spans are simulated time."""

    def __init__(
        self,
        faults: ProcessFaults,
        nav: NavLink,
        clock: RunClock,
        lifetime: Lifetime,
        answers: "queue.SimpleQueue[str]",
    ) -> None:
        self.faults, self._nav, self._clock = faults, nav, clock
        self._lifetime, self._answers = lifetime, answers
        self.nav_state: ProcessState = "up"

    def _ask(self, action: str, process: str, duration_s: float = 0.0) -> None:
        if action == "kill" and not self._clock.real_time:
            time.sleep(FLUSH_S)
        request = {"action": action, "process": process, "duration_s": duration_s, "speed": self._clock.pace}
        print(json.dumps(request), flush=True)
        while not self._lifetime.stopping:
            try:
                self._answers.get(timeout=IDLE_MS / 1e3)
                return
            except queue.Empty:
                pass

    def strike(self, time_ns: int) -> None:
        before, self.nav_state = self.nav_state, self.faults.state("nav", time_ns)
        beginning = self.faults.beginning(time_ns)
        if before != "dead" and any((fault.process, fault.kind) == ("nav", "kill") for fault in beginning):
            self._ask("kill", "nav")
            self._nav.forget()
            before = "dead"
        if before == "dead" != self.nav_state:
            self._ask("start", "nav")
            before = "up"
            if not self._clock.real_time:
                self._nav.forget()  # again, for what was still on its way
                self._nav.await_ready()
        if self.nav_state not in (before, "dead"):
            self._ask("stall" if self.nav_state == "stalled" else "resume", "nav")
        for fault in sorted(beginning, key=lambda fault: fault.process == "gps"):
            if fault.process and fault.process != "nav":
                self._ask(fault.kind, fault.process, fault.duration or 0.0)

    def finish(self) -> None:
        if self.nav_state == "stalled":
            self._ask("resume", "nav")
