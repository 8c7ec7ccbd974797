"""What each flight cycle costs on the target.

The library runs beside the service on this machine, on the same inputs. Cycles that do the same work, by the
time that they cover and their counts of steps, updates and verdicts, cost nearly the same. So the first few
of each kind, and ever fewer later ones, are run again in the emulator from a copy of the library's memory;
the others are given the most that their kind has taken. Every unusual cycle is therefore run, the heaviest
included.
"""

from typing import Any

from navsvc.dynamics.arrays import Floats
from navsvc.library import interface
from navsvc.library.compiler import TARGETS
from navsvc.library.hosted import Call, HostedLibrary, command_call, fix_call, restore_call, structure
from navsvc.library.memory import Image
from navsvc.settings import FlightConfig, ServiceSettings
from navsvc.target.costs import CYCLES
from navsvc.target.emulator import Processor, check_tools
from protocols.messages import Command, Fix, Message, TargetCost

FIRST_RUN = 4
"""After so many of a kind, one is run whenever their number has doubled."""


def cost(mix: Floats, service: ServiceSettings, emulated: bool = True) -> TargetCost:
    assert service.target
    assert service.clock_mhz
    low, usual, high = (
        (CYCLES[service.target] @ mix * 1e3 / service.clock_mhz * service.cpu_slowdown).round().tolist()
    )
    return TargetCost(
        instructions=int(mix.sum()),
        usual_ns=int(usual),
        low_ns=int(low),
        high_ns=int(high),
        emulated=emulated,
    )


class TargetTimer:
    def __init__(self, config: FlightConfig, start_ns: int) -> None:
        check_tools()
        self._service, target = config.service, config.service.target
        assert target
        self.image = Image(config, start_ns, TARGETS[target].precision)
        self.library, self.processor = HostedLibrary(self.image), Processor(self.image, target)
        self._calls: list[Call] = []
        self._status, self._degree = structure(interface.STATUS), self.image.degrees[0]
        self._reading: list[Call] = [
            ("get_status", (self._status,)),
            ("get_solution", (structure(interface.SOLUTION),)),
        ]
        self._reading += [("get_receiver", (structure(interface.RECEIVER),))] * bool(config.policy)
        self._kinds: dict[tuple[Any, ...], tuple[int, TargetCost]] = {}
        self._time_ns = 0
        self._before = self.library.memory.copy()

    def give(self, message: Message, now_ns: int) -> None:
        if isinstance(message, Fix):
            self._calls.append(fix_call(message))
        elif isinstance(message, Command):
            self._calls.append(command_call(message, now_ns))

    def restore(self, saved: dict[str, Any] | None, policy: list[Any] | None, now_ns: int) -> None:
        if saved:
            self._calls.append(restore_call(self.image, saved, policy, now_ns))

    def _run(self, time_ns: int, degree: int) -> tuple[list[Call], tuple[Any, ...]]:
        """On this machine. Returns the calls, and the kind of cycle that they made."""
        calls, self._calls = self._calls, []
        calls += [("set_degree", (degree,))] * (degree != self._degree) + [
            ("step", (time_ns,)),
            *self._reading,
        ]
        self._before.view("u1")[:], self._degree, fills = (
            self.library.memory.view("u1"),
            degree,
            self._status["table_fills"][0],
        )
        for name, arguments in calls:
            self.library.call(name, *arguments)
        *work, now_filled = self._status[0].item()
        span_ns, self._time_ns = time_ns - self._time_ns, time_ns
        return calls, (*work, span_ns, now_filled - fills, *(name for name, _ in calls))

    def _emulate(self, calls: list[Call]) -> Floats:
        self.processor.load(self._before)
        return self.processor.count(calls)

    def mix(self, time_ns: int, degree: int) -> Floats:
        """Run a cycle in the emulator, whatever its kind."""
        return self._emulate(self._run(time_ns, degree)[0])

    def cycle(self, time_ns: int, degree: int) -> TargetCost:
        calls, kind = self._run(time_ns, degree)
        seen, most = self._kinds.get(kind, (0, None))
        found = most
        if not found or seen < FIRST_RUN or seen.bit_count() == 1:
            found = cost(self._emulate(calls), self._service)
            if not most or found.instructions > most.instructions:
                most = found.model_copy(update={"emulated": False})
        assert most
        self._kinds[kind] = seen + 1, most
        return found
