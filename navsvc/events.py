"""Every event that the flight service can raise, and the throttle on them."""

import queue
import threading
from contextvars import copy_context
from typing import Literal

import structlog

from protocols.gpstime import SECOND, iso
from protocols.messages import Event, Message

BURST = 5
REFILL_NS = 60 * SECOND
LOG_QUEUE = 100

EVENTS: dict[str, tuple[Literal["info", "warning", "error"], str]] = {
    "mode": ("info", "{} to {}"),
    "reset": ("warning", "restarted from fixes that agree with each other but not with the estimate"),
    "widened": (
        "warning",
        "widened the covariance, as the measurements fit the estimate worse than they should",
    ),
    "noise": ("warning", "giving the fixes {:.1f} times their stated noise, to match their scatter"),
    "lost": ("error", "gave up the estimate, which left orbit or fell too far behind; starting afresh"),
    "gated": ("warning", "refused a measurement too far from the estimate"),
    "duplicate": ("warning", "refused a repeated measurement"),
    "too_old": ("warning", "refused a measurement older than filter.max_age"),
    "future": ("warning", "refused a measurement from the future: check the receiver's time"),
    "not_in_orbit": (
        "error",
        "refused a fix that is not in orbit: is the receiver on the ground, or the data in km?",
    ),
    "overload": ("warning", "refused a measurement, as more arrive than service.max_updates can fuse"),
    "dropped": ("warning", "dropped a message: {}"),
    "skipped": ("warning", "skipped {} cycles"),
    "deadline": ("warning", "a cycle took {:.0%} of its period"),
    "shed": (
        "warning",
        "lowered gravity to degree {} to meet deadlines, and raised the process noise to match",
    ),
    "restored": ("info", "raised gravity to degree {}"),
    "resumed": ("info", "resumed from the checkpoint of {}"),
    "checkpoint": ("error", "{}"),
    "allowance": ("warning", "the energy allowance keeps the receiver off, so the error may pass its bound"),
    "overdrawn": ("warning", "the receiver's allowance of {:g} Wh a day cannot be kept: {} {:.3g} Wh"),
}


class Events:
    """Collects events. Each name may burst, then gets one a minute, which says how many were held back."""

    def __init__(self) -> None:
        self.pending: list[Event] = []
        self._ready_ns: dict[str, int] = {}
        self._held: dict[str, int] = {}

    def report(self, name: str, time_ns: int, *values: object) -> None:
        ready_ns = max(self._ready_ns.get(name, 0), time_ns - (BURST - 1) * REFILL_NS)
        if ready_ns > time_ns:
            self._held[name] = self._held.get(name, 0) + 1
            return
        self._ready_ns[name] = ready_ns + REFILL_NS
        severity, template = EVENTS[name]
        held = self._held.pop(name, 0)
        text = template.format(*values)[:900] + (f" ({held} more since the last report)" if held else "")
        self.pending.append(Event(time_ns=time_ns, name=name, severity=severity, text=text))


class EventLog:
    """Logs events from a thread, so that a blocked terminal cannot hold up a cycle.

    When its queue is full, events are only in the telemetry.
    """

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[Event] = queue.SimpleQueue()
        threading.Thread(target=copy_context().run, args=(self._serve,), daemon=True).start()

    def offer(self, messages: list[Message]) -> None:
        for message in messages:
            if message.type == "event" and isinstance(message, Event) and self._queue.qsize() < LOG_QUEUE:
                self._queue.put(message)

    def _serve(self) -> None:
        log = structlog.get_logger()
        while True:
            event = self._queue.get()
            write = log.warning if event.severity == "error" else log.info
            write(event.text, name=event.name, gps=iso(event.time_ns))
