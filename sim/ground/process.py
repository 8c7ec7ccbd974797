"""The ground logger as a process. It also answers operators, and passes their commands on."""

from collections import OrderedDict
from pathlib import Path
from time import perf_counter_ns

import structlog
import zmq

from protocols import codec, links
from protocols.errors import ProcessError
from protocols.gpstime import SECOND
from protocols.lifetime import Lifetime, stop_collector
from protocols.links import IDLE_MS
from protocols.messages import Ack, Bye, Command, Control, Hello, Welcome
from protocols.outbox import Outbox
from sim.ground import recording
from sim.ground.feed import Feed
from sim.ground.logger import Logger
from sim.scenario import Scenario

FLUSH_PERIOD_NS = SECOND // 2
DRAIN_NS = SECOND // 2
"""After a stop, how long it goes on reading while messages still come."""
STRAGGLER_NS = 5 * SECOND
"""After the emulator's goodbye, how long it waits for a silent flight service."""
MAX_OPEN_COMMANDS = 100
QUEUED = "the run is paused, so its next cycle will accept or refuse this"


class GroundProcess:
    def __init__(
        self,
        address: str,
        folder: Path,
        scenario: Scenario | None,
        security: links.Security,
        ledger: Path | None,
    ) -> None:
        self._lifetime = Lifetime()
        self._socket = links.bind(zmq.Context(), address, security)
        self._security, self._feed = security, None
        if scenario and scenario.feed:
            self._feed = Feed(scenario.feed, security)
        folder.mkdir(parents=True, exist_ok=True)
        self._logger = Logger(recording.RecordingWriter(recording.next_part(folder)), scenario)
        self._logger.feed = self._feed.send if self._feed else None
        self._outbox = Outbox(ledger)
        self._peers: dict[str, bytes] = {}
        self._answers: list[list[bytes]] = []
        self._first_ns: int | None = None
        self._operators: OrderedDict[int, bytes] = OrderedDict()
        structlog.get_logger().info("listening", address=address)

    @property
    def saw_the_end(self) -> bool:
        return "gps" in self._logger.left

    def run(self) -> float | None:
        """Returns the seconds from the first message to the end."""
        try:
            self._serve()
            self._answer()
            self._logger.greet("ground", Bye(sent=self._outbox.sent))
            self._logger.close(perf_counter_ns())
        except OSError as error:
            raise ProcessError(
                f"cannot write {self._logger.writer.path}: {error.strerror}. What was recorded still opens; "
                "free some space or choose another --out"
            ) from None
        if self._feed:
            self._feed.close()
        links.close(self._socket)
        return self._first_ns and (perf_counter_ns() - self._first_ns) / SECOND

    def _serve(self) -> None:
        logger, socket = self._logger, self._socket
        stop_collector()
        socket.rcvtimeo = IDLE_MS
        flushed_ns = heard_ns = running_ns = perf_counter_ns()
        while True:
            wait_ns = logger.next_release_ns - perf_counter_ns()
            if wait_ns < IDLE_MS * 1_000_000:
                socket.poll(max(wait_ns // 1_000_000, 0))
                logger.release(perf_counter_ns())
            frames = links.receive(socket, wait=wait_ns >= IDLE_MS * 1_000_000)
            now_ns = perf_counter_ns()
            if frames and self._take(frames[0], frames[1:], now_ns):
                heard_ns = now_ns
                self._first_ns = self._first_ns or (now_ns if logger.recorded else None)
            if self._answers and (now_ns - flushed_ns > FLUSH_PERIOD_NS or not socket.poll(0)):
                self._answer()
            if now_ns - flushed_ns > FLUSH_PERIOD_NS:
                logger.writer.flush()
                flushed_ns = now_ns
            if not self._lifetime.stopping:
                running_ns = now_ns
            elif not frames or now_ns - running_ns > DRAIN_NS:
                return
            if logger.left and (
                logger.left >= logger.joined | {"nav"}
                or ("gps" in logger.left and now_ns - heard_ns > STRAGGLER_NS)
            ):
                return

    def _answer(self) -> None:
        """After what came before the answers has been recorded, so that an operator's next status has it."""
        while self._answers:
            links.send(self._socket, self._answers.pop(0))

    def _take(self, peer: bytes, frames: list[bytes], now_ns: int) -> bool:
        """True if the frames came from the emulator or the flight service."""
        role = "nav" if peer.startswith(b"nav") else "gps" if peer.startswith(b"gps") else ""
        if not role:
            for frame in frames:
                self._answer_operator(peer, frame, now_ns)
            return False
        self._peers[role] = peer
        self._logger.joined.add(role)
        for frame in frames:
            message = self._logger.receive(role, frame, now_ns)
            if message is None or message.type not in ("hello", "bye", "ack"):
                continue
            if isinstance(message, Ack):
                if message.id in self._operators:
                    self._answers.append([self._operators.pop(message.id), frame])
            else:
                self._open_feed()
                reply = Bye() if isinstance(message, Bye) else Welcome(clock_id=links.clock_id())
                links.send(self._socket, [peer, codec.encode(reply)])
        return True

    def _open_feed(self) -> None:
        """That of a scenario which the emulator has just sent."""
        scenario = self._logger.scenario
        if scenario and scenario.feed and not self._feed:
            self._feed = Feed(scenario.feed, self._security)
            self._logger.feed = self._feed.send

    def _answer_operator(self, peer: bytes, frame: bytes, now_ns: int) -> None:
        try:
            message = codec.decode(frame)
        except codec.DecodeError as error:
            self._logger.dropped[error.reason] += 1
            return
        if isinstance(message, Hello):
            links.send(self._socket, [peer, codec.encode(self._logger.status())])
        elif not isinstance(message, Command | Control):
            self._logger.dropped["unexpected"] += 1
            if self._logger.dropped["unexpected"] == 1:
                structlog.get_logger().warning(
                    'dropped a message whose routing id starts with neither "nav" nor "gps"'
                )
        else:
            self._pass_on(peer, message, frame, now_ns)

    def _pass_on(self, peer: bytes, order: Command | Control, frame: bytes, now_ns: int) -> None:
        """A command is recorded here. A control is recorded by the emulator, if it is carried out."""
        role, absent = "gps", "no emulator is connected, and it is what keeps the run's time"
        if isinstance(order, Command):
            role, absent, frame = "nav", "no flight service is connected", self._outbox.stamp(order)
            self._logger.accept("ground", order, frame, now_ns)
        if role not in self._peers or not links.send(self._socket, [self._peers[role], frame]):
            answer = Ack(time_ns=order.time_ns, id=order.id, accepted=False, reason=absent)
        elif role == "nav" and self._logger.paused:
            answer = Ack(time_ns=order.time_ns, id=order.id, accepted=True, reason=QUEUED)
        else:
            self._operators[order.id] = peer
            if len(self._operators) > MAX_OPEN_COMMANDS:
                self._operators.popitem(last=False)
            return
        links.send(self._socket, [peer, codec.encode(answer)])
