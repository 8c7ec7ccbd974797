"""Starts the three processes, carries out process faults, restarts what dies, and ends them all."""

import contextlib
import json
import pickle
import queue
import re
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import structlog

from navsvc.jit import announce_compiling
from protocols import links
from protocols.errors import InputError, ProcessError
from protocols.gpstime import ns
from protocols.messages import Status
from protocols.outbox import Outbox
from sim.faults import Timeline
from sim.folders import ADDRESS, CHECKPOINT, ENDED, SCENARIO
from sim.folders.claims import make_state_folder
from sim.folders.owned import parts, state_folder
from sim.ground import recording
from sim.ground.feed import check_feed
from sim.ground.operator import Operator
from sim.harness.children import PYTHON, Child, Request, reserve_address
from sim.receiver.bench import Bench
from sim.scenario import Scenario
from sim.scenario.file import to_toml

STATUS_PERIOD_S = 0.2
MAX_RESTARTS = 5
LOCKSTEP_DOWNTIME_S = 0.5
"""Lockstep waits for the emulator and the logger, so their downtime is only cut to this in real seconds."""
HURRIED_S = 0.8
GOODBYE_S = 25.0
_NAMES = {"gps": "the emulator", "nav": "the flight service", "ground": "the logger"}

log = structlog.get_logger()


class Launcher:
    """A context manager. Call `begin` at once, so that the service loads while the truth is made."""

    def __init__(
        self, scenario: Scenario, folder: Path, speed: float, security: links.Security, paused: bool = False
    ) -> None:
        check_feed(scenario.feed, security)
        self._paused, self._theirs = paused, scenario.navigation if scenario.has_external_navigation else None
        self._scenario, self._folder, self._speed, self._security = scenario, folder, speed, security
        self._state = state_folder(folder)
        self._stack = contextlib.ExitStack()
        self._children: dict[str, Child] = {}
        self._requests: queue.SimpleQueue[Request] = queue.SimpleQueue()
        self._timers: Timeline[Callable[[], None]] = Timeline()
        self._serial = ""
        self._flying = False
        self._flags = ["--keys", str(security.keys)] if security.keys else []
        if (scenario.serial or scenario.hardware) and not speed:
            raise InputError(
                "a serial port keeps real time, so lockstep cannot drive it: give --speed 1, "
                "or another number"
            )
        if scenario.hardware and paused:
            raise InputError("a real receiver cannot be paused: leave out --paused")

    def __enter__(self) -> "Launcher":
        navigation = self._scenario.navigation
        if navigation and navigation.endpoint:
            host, port = navigation.endpoint.rpartition(":")[0], links.split_address(navigation.endpoint)[1]
            self._gps, self._ground = navigation.endpoint, navigation.ground_endpoint or f"{host}:{port + 1}"
            for address in (self._gps, self._ground):
                links.check_bind(address, self._security)
        else:
            self._gps, self._ground = reserve_address(self._stack), reserve_address(self._stack)
        self.ground_address = re.sub(r"//(0\.0\.0\.0|\*):", "//127.0.0.1:", self._ground)
        """Where this machine reaches the logger."""
        if not self._state.exists():
            self._stack.callback(shutil.rmtree, make_state_folder(self._folder), ignore_errors=True)
        (self._state / ADDRESS).write_text(self.ground_address)
        return self

    def __exit__(self, *_: object) -> None:
        for child in self._children.values():
            child.kill()
        self._stack.close()

    def _start(self, role: str, command: list[str], folder: Path | None = None) -> None:
        self._children[role] = Child(role, command, self._requests, folder)

    def _start_ours(self, role: str, *flags: str) -> None:
        shared = ["--state", str(self._state), *self._flags]
        shared += ["--allow-remote"] * self._security.allow_remote
        self._start(role, [*PYTHON, "sim.cli.main", role, *flags, *shared])

    def begin(self) -> None:
        if not self._scenario.navigation:
            announce_compiling()
        if not self._scenario.serial and not self._theirs:
            self._start_nav()

    def _start_nav(self) -> None:
        scenario, navigation = self._scenario, self._theirs
        if navigation and not navigation.command:
            where = f"the emulator is at {self._gps} and the logger at {self._ground}"
            log.warning(
                f"waiting for your navigation: {where}"
                + (f"; the receiver is on {self._serial}" if self._serial else "")
            )
        elif navigation and navigation.command:
            words = navigation.command
            for name, value in (("gps", self._gps), ("ground", self._ground), ("serial", self._serial)):
                words = [word.replace(f"{{{name}}}", value) for word in words]
            if navigation.folder and not navigation.folder.is_dir():
                raise InputError(
                    f"navigation.folder = {str(navigation.folder)!r} is not a folder: correct it"
                )
            self._start("nav", [*PYTHON, "sim.harness.tether", *words], navigation.folder)
        else:
            command = [*PYTHON, "navsvc.main", "--ground", self._ground, *self._flags]
            command += ["--checkpoint", str(self._folder / CHECKPOINT)]
            command += ["--ledger", str(self._state / "nav.ledger")]
            if own := scenario.own_filter:
                command += ["--filter", str(own.file), "--filter-options", json.dumps(own.options)]
            if scenario.hardware:
                (self._state / "flight.toml").write_text(to_toml(scenario.flight_config()), encoding="utf-8")
                command += ["--receiver", scenario.hardware.port, "--baud", str(scenario.hardware.baud)]
                command += ["--config", str(self._state / "flight.toml"), "--speed", str(self._speed)]
            else:
                command += ["--gps", self._gps]
            if scenario.serial and not scenario.serial.is_direct:
                command += ["--receiver", self._serial, "--baud", str(scenario.serial.baud)]
            self._start("nav", command)

    def run(self, bench: Bench | None, go_on: Callable[[Status | None], bool]) -> None:
        """Fly until the end, or until `go_on` says no. There is no bench when a real receiver is used."""
        resolved = to_toml(bench.scenario if bench else self._scenario)
        (self._state / SCENARIO).write_text(resolved, encoding="utf-8")
        self._start_ours("ground", "--bind", self._ground, "--out", str(self._folder))
        if bench:
            (self._state / "bench.pickle").write_bytes(pickle.dumps(bench))
            pace = ["--speed", str(self._speed or "max"), *["--paused"] * self._paused]
            self._start_ours("gps", "--bind", self._gps, "--ground", self.ground_address, *pace)
        if self._theirs and not self._scenario.serial:
            self._start_nav()
        operator = self._stack.enter_context(
            contextlib.closing(Operator(self.ground_address, self._security))
        )
        hurried = True
        try:
            hurried = self._watch(operator, go_on)
        finally:
            self._wind_down(hurried)
        self._check("ground", finishing=True)

    def _watch(self, operator: Operator, go_on: Callable[[Status | None], bool]) -> bool:
        """True if the run was cut short."""
        began_s, asked_s, first_ns = time.monotonic(), 0.0, 0
        scenario, lead = self._scenario, self._children.get("gps") or self._children["nav"]
        while lead.held or lead.process.poll() != 0:
            with contextlib.suppress(queue.Empty):
                self._serve(self._requests.get(timeout=0.05))
            now_s = time.monotonic()
            for _, act in self._timers.take(time.perf_counter_ns()):
                act()
            for role in self._children:
                self._check(role)
            status = None
            if now_s - asked_s > STATUS_PERIOD_S and (status := operator.status(0.01)):
                asked_s, self._flying = now_s, self._flying or bool(status.recorded)
                first_ns = first_ns or (status.time_ns if "health" in status.recorded else 0)
            flown_s = (status.time_ns - first_ns) / 1e9 if status and first_ns else 0.0
            if not go_on(status) or (
                scenario.hardware and scenario.duration and flown_s >= scenario.duration
            ):
                return True
            theirs = self._theirs
            if theirs and theirs.command and not self._flying and now_s - began_s > theirs.join_timeout:
                raise ProcessError(
                    f"navigation.command has not joined in {theirs.join_timeout:g} s: it must say hello "
                    "and answer welcome as in docs/reference/protocol.md; or raise navigation.join_timeout"
                )
        return False

    def _serve(self, request: Request) -> None:
        action = request["action"]
        if action == "serial":
            self._serial, known = request["address"], self._serial
            if not known:
                self._start_nav()
        elif action != "exited":
            child, duration_s = self._children[request["process"]], request["duration_s"]
            if child.held == (action == "start"):
                getattr(child, action)()
                if child.role != "nav":  # the emulator times the flight service's downtime itself
                    speed = request["speed"]
                    real_s = duration_s / speed if speed else min(duration_s, LOCKSTEP_DOWNTIME_S)
                    undo = child.start if action == "kill" else child.resume
                    self._timers.put(time.perf_counter_ns() + ns(real_s), undo)
            self._children["gps"].tell("ok")

    def _check(self, role: str, finishing: bool = False) -> None:
        """Restart a child that a signal ended. One that failed by itself ends the run."""
        child = self._children[role]
        status = child.process.poll()
        if status is None or child.held:
            return
        if status == 0 and (role == "gps" or finishing or self._is_ending(child)):
            return
        if role == "nav" and self._theirs:
            self._check_users(child, status)
        if status == 2:
            raise InputError(f"{_NAMES[role]} could not use its input, as it says above")
        if status > 0 or finishing or child.restarts == MAX_RESTARTS:
            what = f"failed with status {status}" if status else "ended before the run did"
            raise ProcessError(f"{_NAMES[role]} {what}")
        child.restarts += 1
        log.warning(f"{_NAMES[role]} has died; restarting it", status=status)
        child.start()

    def _check_users(self, child: Child, status: int) -> None:
        """The tether has said what became of the user's program. Only a signal earns it a restart."""
        if status == 2:
            raise InputError("navigation.command could not be started, as it says above")
        if status == 0 and not self._flying:
            raise ProcessError(
                "navigation.command ended without joining the run: see docs/reference/protocol.md"
            )
        if status > 0 or child.restarts == MAX_RESTARTS:
            raise ProcessError("navigation.command failed, as it says above")

    def _is_ending(self, child: Child) -> bool:
        """Whether a child that has exited cleanly did so because the emulator is finishing."""
        gps = self._children.get("gps")
        if not gps or (self._state / ENDED).exists():
            return True
        return gps.wait(GOODBYE_S if child.role == "ground" and not gps.running else 2.0)

    def _wind_down(self, hurried: bool) -> None:
        """In order, so that each one's last messages are recorded."""
        for child in self._children.values():
            child.resume()
        ground = self._children["ground"]
        if ground.held and not hurried:
            ground.start()
        for role in ("gps", "nav", "ground"):
            if child := self._children.get(role):  # type: ignore[assignment]
                external = role == "nav" and self._theirs
                waits = role != "ground" and not (
                    hurried and role in ("gps", "nav" if self._scenario.hardware else "")
                )
                if waits and child.wait(0.3 if hurried else 2.0 if external else GOODBYE_S):
                    continue
                if role == "ground" and not hurried and child.wait(2.0 if self._theirs else 0.2):
                    continue
                child.tell("stop")
                if not child.wait(HURRIED_S if role != "ground" else 5.0):
                    child.kill()

    def ledgers(self) -> dict[str, dict[str, int]]:
        """What each process counted as sent, even if it died."""
        return {path.stem: Outbox(path).sent for path in self._state.glob("*.ledger")}

    def repair_recording(self) -> None:
        """Join the parts that restarts of the logger left, and add the counts of those that died."""
        killed = any(child.process.returncode for child in self._children.values())
        if parts(self._folder) and (killed or not recording.is_whole(self._folder)):
            with contextlib.suppress(OSError):  # on a full disk the parts stay, and still open
                recording.rewrite(self._folder, ledgers=self.ledgers())
