"""A recording, read into arrays."""

import json
import math
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import msgpack

from navsvc.layout import packer
from protocols.errors import InputError
from protocols.messages import VERDICTS, Ack, Control, Event, ReceiverState, TargetCost
from sim.analysis.run_data import LATENCY, SOURCES, TIMED, Collector, RunData
from sim.analysis.summary import read_summary
from sim.folders import RECORDING
from sim.ground import recording
from sim.scenario import Scenario
from sim.scenario.file import from_toml
from sim.scenario.injection import as_flown

_TIMED, _LATENCY = packer(TIMED), packer(LATENCY)


class _Accounts:
    """How much each stream sent, across restarts that may or may not go on with its numbering."""

    def __init__(self) -> None:
        self.recorded: Counter[str] = Counter()
        self.next: dict[tuple[str, str], int] = {}
        self._earlier: Counter[tuple[str, str]] = Counter()
        self._boots: dict[str, str] = {}
        self.greeted: set[str] = set()
        """Who has said hello to the present logger."""

    def joined(self, role: str, starts: dict[str, int], boot: str) -> None:
        """A process says hello again to a restarted logger, with the counts at which it began."""
        repeated = self._boots.get(role) == boot and role not in self.greeted
        self._boots[role] = boot
        self.greeted.add(role)
        if repeated:
            return
        for stream in self.next:
            if stream[0] == role and starts.get(stream[1], 0) < self.next[stream]:
                self._earlier[stream] += self.next[stream] - starts.get(stream[1], 0)
                self.next[stream] = starts.get(stream[1], 0)

    def counted(self, role: str, counts: dict[str, int]) -> None:
        for kind, count in counts.items():
            self.next[role, kind] = max(self.next.get((role, kind), 0), count)

    def sent(self) -> Counter[str]:
        totals = {
            f"/{role}/{kind}": count + self._earlier[role, kind] for (role, kind), count in self.next.items()
        }
        return Counter(totals) | self.recorded


class _Shared(NamedTuple):
    """Whether fixes, solutions and controls are stamped on the logger's clock."""

    fix: bool = False
    nav: bool = False
    gps: bool = False


def _gather(collector: Collector, entry: recording.Entry, clocks: _Shared) -> None:
    kind, time_ns, get = entry.kind, entry.time_ns, (fields := msgpack.unpackb(entry.frame)).get
    if kind == "truth":
        collector.truth(time_ns, fields["position_m"], fields["velocity_mps"])
    elif kind == "solution":
        collector.rows.extend(
            map(float, fields["position_m"] + fields["velocity_mps"] + fields["covariance"])
        )
        collector.solution(time_ns, fields["mode"])
        if clocks.fix and get("fix_sent_ns"):
            since_ns, sent_ns = fields["fix_sent_ns"], (clocks.nav and get("sent_ns")) or math.nan
            changes = reversed(collector.changes_of_pace)
            if interrupted := since_ns < next((at for cycle_ns, at in changes if cycle_ns <= time_ns), 0):
                since_ns = (clocks.nav and get("sent_ns")) or entry.received_ns
            spans_us = (entry.received_ns - since_ns) / 1e3, (sent_ns - since_ns) / 1e3
            collector.latency += _LATENCY.pack(time_ns, *spans_us, interrupted)
    elif kind == "health":
        times = get("jitter_ns", 0), get("read_ns", 0), get("filter_ns", 0), get("publish_ns", 0)
        work = get("messages", 0), get("updates", 0), get("backlog", 0), get("gravity_degree", 0)
        collector.health(time_ns, times, get("steps", 0), get("misses", 0), work, fields["mode"])
        if get("target"):
            collector.target(time_ns, **vars(TargetCost(**fields["target"])))
        if get("dropped"):
            collector.dropped.update(fields["dropped"])
    elif kind == "innovation":
        source, verdict = SOURCES.index(get("source", "fix")), VERDICTS.index(fields["verdict"])
        judged = get("age_s", 0.0), get("dof", 0), get("nis", 0.0), get("test_ratio", 0.0)
        collector.innovation(time_ns, source, verdict, *judged, get("residuals", ()), get("refused", 0))
    elif kind == "serial":
        collector.serial += _TIMED.pack(time_ns, fields["delay_s"])
    elif kind == "receiver":
        collector.receiver.append(ReceiverState(**fields))
    elif kind == "event":
        collector.events.append(Event(**fields))
    elif kind == "control":
        collector.controls.append(control := Control(**fields))
        if control.action != "inject":
            collector.changes_of_pace.append((time_ns, control.sent_ns if clocks.gps else entry.received_ns))
    elif entry.role != "gps":  # whose answers are to controls
        collector.acks.append(Ack(**fields))


_GATHERED = frozenset(
    ("truth", "solution", "health", "innovation", "serial", "receiver", "event", "ack", "control")
)


def load_run(folder: Path | str, ledgers: dict[str, dict[str, int]] | None = None) -> RunData:
    """Read a run's recording.

    `ledgers` has each sender's own counts, for one that died before its goodbye.
    """
    folder, collector, accounts = Path(folder), Collector(), _Accounts()
    scenario, keep_every, speed, clocks = None, 1, 0.0, {}
    full_summary = None
    firsts: dict[tuple[str, str], int] = {}
    shared, counts, following = _Shared(), Counter[tuple[str, str]](), accounts.next
    try:
        for entry in recording.read(folder):
            if entry.role:
                stream = entry[:2]
                counts[stream] += 1
                firsts.setdefault(stream, entry.seq)
                if entry.seq >= following.get(stream, 0):
                    following[stream] = entry.seq + 1
                if entry.kind in _GATHERED:
                    _gather(collector, entry, shared)
                elif entry.kind in SOURCES and entry.time_ns < collector.first_measurement_ns:
                    collector.first_measurement_ns = entry.time_ns
                continue
            note = json.loads(entry.frame)
            if entry.kind == "scenario":
                scenario = scenario or from_toml(note["toml"], f"the scenario in {folder / RECORDING}")
            elif entry.kind in ("hello", "logger"):
                clocks[note.get("role", "ground")] = note["clock_id"]
                speed = speed if speed or collector.controls else float(note.get("speed", 0))
                # A fix that came through a serial port is stamped by the flight service.
                by_port = scenario and scenario.serial and not scenario.serial.is_direct
                stamper = "nav" if "gps" not in clocks or by_port else "gps"
                shared = _Shared(
                    *(clocks.get(role) == clocks.get("ground", "?") for role in (stamper, "nav", "gps"))
                )
                role, sent = note.get("role", ""), note.get("sent", "{}")
                if entry.kind == "logger":
                    accounts.greeted.clear()
                else:
                    accounts.joined(role, json.loads(sent), note.get("boot_id", sent))
            elif entry.kind == "bye":
                accounts.counted(note["role"], json.loads(note["sent"]))
            elif entry.kind == "dropped":
                collector.dropped.update({f"logger_{reason}": int(count) for reason, count in note.items()})
            elif entry.kind == "thinned":
                keep_every = math.lcm(keep_every, int(note["keep_every"]))
                full_summary = full_summary or json.loads(note.get("summary", "null"))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{folder / RECORDING} holds a message that navsim did not write ({error!r:.80})"
        ) from None
    for role, sent in (ledgers or {}).items():
        accounts.counted(role, sent)
    accounts.recorded.update({f"/{role}/{kind}": count for (role, kind), count in counts.items()})
    data = collector.finish(as_flown(scenario or Scenario(), collector.controls))
    data.sent, data.recorded, data.keep_every = accounts.sent(), accounts.recorded, keep_every
    data.speed, data.full_summary = speed, full_summary
    if keep_every > 1 and not full_summary:  # release 0.1 kept it only beside the recording
        data.full_summary = read_summary(folder)
    if keep_every == 1 and any(
        data.lost(f"/gps/{kind}") and firsts.get(("gps", kind), 1) for kind in SOURCES
    ):
        data.first_measurement_ns = data.start_ns  # the first was lost, and may have come at any time
    return data
