"""A whole flight cycle around the navigator: inbox, commands, power, load, events and telemetry.

It has no sockets. It reads a clock only to say how long each phase took, so the service, a one-process
run and a replay all step this same object and get the same bits.
"""

from collections import deque
from time import perf_counter_ns
from typing import TYPE_CHECKING, Any

from navsvc import checkpoint
from navsvc.estimation.records import NOT_IN_ORBIT, RESET
from navsvc.events import Events
from navsvc.load import LoadControl
from navsvc.navigator import Navigator
from navsvc.own_filter import OwnNavigator
from navsvc.plugins import Plugin
from navsvc.power import PowerPolicy
from navsvc.settings import FlightConfig
from protocols import codec, gpstime
from protocols.codec import Item
from protocols.errors import InputError
from protocols.messages import VERDICTS, Fix, Health, Input, Message, Power, TargetCost
from protocols.unchecked import unchecked

if TYPE_CHECKING:
    from navsvc.target.timer import TargetTimer

INBOX_CYCLES = 4
"""The inbox holds this many cycles' reading; past that the oldest go, counted."""
MAX_COMMANDS = 64
_health, _input = unchecked(Health), unchecked(Input)


class Inbox:
    """What waits to be read. Commands have their own queue, which a flood cannot push them from."""

    def __init__(self, per_cycle: int) -> None:
        self._per_cycle = per_cycle
        self.messages: deque[Item] = deque(maxlen=INBOX_CYCLES * per_cycle)
        self.commands: deque[Item] = deque(maxlen=MAX_COMMANDS)
        self.read: list[Item] = []
        """What the last cycle took."""

    def take(self) -> list[Item]:
        read: list[Item] = []
        self.read = read
        while (self.commands or self.messages) and len(read) < self._per_cycle:
            read.append((self.commands or self.messages).popleft())
        return read


class Flight:
    def __init__(self, config: FlightConfig, *, paced: bool = False, own: Plugin | None = None) -> None:
        """If `paced`, load is shed by measured time; otherwise by a fixed model of it.

        `own` is a user's filter, to fly in place of ours.
        """
        self.config, self.events = config, Events()
        self.navigator = OwnNavigator(config, own) if own else Navigator(config)
        self.policy = config.policy and PowerPolicy(
            config.policy, config.data_sheet, self.navigator, self.events
        )
        self.power: Power | None = None
        """The last cycle's command to the receiver."""
        self.dropped: dict[str, int] = {}
        self.misses = 0
        self._inbox = Inbox(config.service.max_messages)
        self.shedder = LoadControl(self.navigator, self.events, paced)
        self._replies: list[Message] = []
        self._resume_from: bytes | None = None
        self._first_ns = self._checkpoint_ns = 0
        self._reported_noise = 1.0
        self._timer: TargetTimer | None = None
        self.target_cost: TargetCost | None = None
        """Of the last cycle, with `service.target`."""
        self._phases_ns = 0, 0, 0
        """When the last cycle began, had read its inbox, and had filtered."""

    def deliver(self, item: Item) -> None:
        """Queue a message or its bytes."""
        kind = codec.peek(item) if isinstance(item, bytes) else item.type
        queue = self._inbox.commands if kind == "command" else self._inbox.messages
        if len(queue) == queue.maxlen:
            self.drop("inbox_full", "more arrive than service.max_messages can read")
        queue.append(item)

    @property
    def messages_read(self) -> int:
        return len(self._inbox.read)

    @property
    def backlog(self) -> int:
        return self.navigator.backlog + len(self._inbox.messages)

    def drop(self, reason: str, detail: str, count: int = 1) -> None:
        self.dropped[reason] = self.dropped.get(reason, 0) + count
        self.events.report("dropped", max(self.navigator.time_ns, 0), detail)

    def prepare(self, time_ns: int) -> None:
        """Do before the first cycle what would otherwise delay it."""
        self.navigator.prepare(time_ns)
        if self.config.service.target and not self._timer:
            from navsvc.target.timer import TargetTimer

            self._timer = TargetTimer(self.config, time_ns)

    def resume(self, data: bytes) -> None:
        """Start from a checkpoint at the first cycle."""
        self._resume_from = data

    def step(self, time_ns: int) -> None:
        """Run one cycle: read the inbox, filter, report what happened, and decide on the receiver's power."""
        began_ns, navigator, inbox = perf_counter_ns(), self.navigator, self._inbox
        before, skipped = navigator.mode, (time_ns - navigator.time_ns) // self.shedder.period_ns - 1
        if navigator.time_ns < 0:
            self._begin(time_ns)
        elif skipped > 0:
            self.misses += skipped
            self.events.report("skipped", time_ns, skipped)
        measured_ns = self._read_inbox(time_ns) if inbox.read or inbox.messages or inbox.commands else None
        read_ns = perf_counter_ns()
        if navigator.step(time_ns) != before:
            self.events.report("mode", time_ns, before, navigator.mode)
        if navigator.judged or navigator.losses:
            self._report_verdicts(time_ns)
        if self.policy:
            self.power = self.policy.decide(time_ns, measured_ns is not None, measured_ns)
        self._phases_ns = began_ns, read_ns, perf_counter_ns()

    def _begin(self, time_ns: int) -> None:
        self._first_ns = self._checkpoint_ns = time_ns
        self.prepare(time_ns)
        if self._resume_from is None:
            return
        self._replies.append(Input(time_ns=time_ns, frame=self._resume_from, checkpoint=True))
        try:
            content = checkpoint.unpack(self._resume_from)
            self.navigator.restore(content["navigator"], time_ns)
            if self.policy and content["policy"]:
                self.policy.restore(content["policy"], time_ns)
            if self._timer:
                self._timer.restore(
                    self.navigator.save(), self.policy.save() if self.policy else None, time_ns
                )
            self.events.report("resumed", time_ns, gpstime.iso(content["navigator"]["time_ns"]))
        except (ValueError, KeyError, TypeError, IndexError, OverflowError) as error:
            reason = error if isinstance(error, InputError) else "it is damaged"
            self.events.report("checkpoint", time_ns, f"starting without the checkpoint: {reason}")

    def _read_inbox(self, time_ns: int) -> int | None:
        """The time of the receiver's latest measurement, if it was heard from."""
        measured_ns = None
        for item in self._inbox.take():
            try:
                message: Any = codec.decode(item) if isinstance(item, bytes) else item
            except codec.DecodeError as error:
                self.drop(error.reason, str(error))
                continue
            kind = message.type
            if self._timer:
                self._timer.give(message, time_ns)
            if kind in ("fix", "tracking") or (kind == "ranges" and self.config.data_sheet.pseudoranges):
                self.navigator.submit(message)
                if kind != "tracking":
                    measured_ns = max(measured_ns or 0, message.time_ns)
            elif kind == "command":
                self._replies.append(self.navigator.command(message, time_ns))
                if self.policy:
                    self.policy.reconsider()
            else:
                self.drop("unexpected", f"this flight service takes no {kind} message")
        return measured_ns

    def _report_verdicts(self, time_ns: int) -> None:
        for verdict in self.navigator.verdicts():
            if verdict >= RESET:
                outlier = verdict == NOT_IN_ORBIT and self.navigator.has_solution  # and no receiver on a desk
                self.events.report("gated" if outlier else VERDICTS[verdict], time_ns)
        scale = self.navigator.noise_scale
        if not self._reported_noise / 1.5 < scale < self._reported_noise * 1.5:
            self._reported_noise = scale
            self.events.report("noise", time_ns, scale)
        if self.navigator.widenings:
            self.events.report("widened", time_ns)
        if self.navigator.losses:
            self.events.report("lost", time_ns)

    def outputs(self) -> list[Message]:
        """What the last cycle publishes, the solution first. `close` then gives its health."""
        navigator = self.navigator
        solution = navigator.solution()
        messages: list[Message] = [solution] if solution else []
        for item in self._inbox.read:
            frame = item if isinstance(item, bytes) else codec.encode(item)
            messages.append(_input({"time_ns": navigator.time_ns, "frame": frame[: checkpoint.MAX_BYTES]}))
        if navigator.judged:
            messages += navigator.innovations()
        if self.power:
            messages.append(self.power)
        return messages + self.notices()

    def notices(self) -> list[Message]:
        """Take the acknowledgements and events that are waiting."""
        if not (self._replies or self.events.pending):
            return []
        messages = [*self._replies, *self.events.pending]
        self._replies, self.events.pending = [], []
        return messages

    def account(self, jitter_ns: int = 0) -> tuple[int, int, int]:
        """End the cycle: judge its deadline and load. Returns the time to read, to filter and to publish."""
        ended_ns, (began_ns, read_ns, filtered_ns) = perf_counter_ns(), self._phases_ns
        if self._timer:
            self.target_cost = self._timer.cycle(self.navigator.time_ns, self.navigator.model.degree)
            self.misses += self.shedder.judge(self.target_cost.usual_ns, self.target_cost.usual_ns, 0)
        else:
            self.misses += self.shedder.judge(ended_ns - began_ns, filtered_ns - read_ns, jitter_ns)
        self.navigator.prepare(self.navigator.time_ns + self.shedder.period_ns)  # hourly work, between cycles
        return read_ns - began_ns, filtered_ns - read_ns, ended_ns - filtered_ns

    def close(self, jitter_ns: int = 0) -> Health:
        """`account`, as a message."""
        navigator = self.navigator
        degree = navigator.model.degree
        read_ns, filter_ns, publish_ns = self.account(jitter_ns)
        health = _health(
            {
                "time_ns": navigator.time_ns,
                "mode": navigator.mode,
                "first": navigator.time_ns == self._first_ns,
                "jitter_ns": jitter_ns,
                "read_ns": read_ns,
                "filter_ns": filter_ns,
                "publish_ns": publish_ns,
                "messages": self.messages_read,
                "steps": navigator.steps,
                "updates": navigator.updates,
                "backlog": self.backlog,
                "gravity_degree": degree,
                "misses": self.misses,
                "dropped": self.dropped,
                "target": self.target_cost,
            }
        )
        self.misses, self.dropped = 0, {}
        return health

    def checkpoint_due(self) -> bytes | None:
        """A checkpoint, if it is time for one and there is an estimate to keep."""
        now_ns, period_s = self.navigator.time_ns, self.config.service.checkpoint_period
        due = period_s and now_ns - self._checkpoint_ns >= period_s * 1e9
        if not due or not (saved := self.navigator.save()):
            return None
        self._checkpoint_ns = now_ns
        return checkpoint.pack({"navigator": saved, "policy": self.policy and self.policy.save()})


def warm_up(config: FlightConfig, time_ns: int, own: Plugin | None = None) -> None:
    """Load or compile the kernels, and run each path of a cycle once on a throwaway flight."""
    if own:
        return
    flight = Flight(config.replace(service={"target": None}))
    for k in range(3):
        now_ns = time_ns + k * gpstime.SECOND
        fix = Fix(
            time_ns=now_ns,
            position_m=(7e6, 0, 7500.0 * k),
            velocity_mps=(0, 0, 7500.0),
            position_sigma_m=(1e3,) * 3,
            velocity_sigma_mps=(1e2,) * 3,
        )
        flight.deliver(codec.encode(fix))
        flight.step(now_ns)
        for message in [*flight.outputs(), flight.close()]:
            codec.encode(message)
    if flight.policy:
        flight.policy.restore(flight.policy.save(), now_ns)
