"""Child processes that cannot outlive the launcher, and ports that no other run will pick."""

import contextlib
import json
import os
import queue
import random
import socket
import subprocess
import sys
import threading
from pathlib import Path
from typing import IO, Any

import psutil

from protocols.errors import ProcessError
from protocols.lifetime import TETHER_VARIABLE

# Below the range from which systems number outgoing connections.
PORTS = range(20_000, 32_000)
PYTHON = (sys.executable, "-P", "-m")

Request = dict[str, Any]


def reserve_address(stack: contextlib.ExitStack) -> str:
    """A free loopback address.

    The UDP port of the same number is held, as a claim that other runs respect.
    """
    for port in random.SystemRandom().sample(PORTS, 200):
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", port))
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
            continue
        stack.enter_context(claim)
        return f"tcp://127.0.0.1:{port}"
    raise ProcessError("found no free port on 127.0.0.1: close some programs and try again")


class Child:
    """A process in its own group, so that Ctrl-C reaches the launcher alone.

    Its standard input is a pipe from the launcher, whose end tells it that the launcher is gone.
    Lines of JSON on its standard output are requests.
    """

    def __init__(
        self,
        role: str,
        command: list[str],
        requests: "queue.SimpleQueue[Request]",
        folder: Path | None = None,
    ) -> None:
        self.role, self.command, self._requests, self._folder = role, command, requests, folder
        self.restarts = 0
        self.held = False
        """Dead on purpose."""
        self.start()

    def start(self) -> None:
        group: dict[str, Any] = {"creationflags": 0x200} if os.name == "nt" else {"process_group": 0}
        environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ, TETHER_VARIABLE: "1"}
        self.process = subprocess.Popen(
            self.command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            cwd=self._folder,
            bufsize=0,
            **group,
        )
        self.held = False
        threading.Thread(target=self._listen, args=(self.process.stdout,), daemon=True).start()

    def _listen(self, output: IO[bytes]) -> None:
        with output:
            for line in output:
                with contextlib.suppress(ValueError):  # a user's code may print too
                    self._requests.put(json.loads(line[line.index(b'{"action": ') :]))
        self._requests.put({"action": "exited"})

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def tell(self, line: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            assert self.process.stdin is not None
            self.process.stdin.write(f"{line}\n".encode())

    def _each(self, action: str) -> None:
        """On the process and all that it started."""
        with contextlib.suppress(psutil.Error):
            if self.running:
                parent = psutil.Process(self.process.pid)
                for process in [parent, *parent.children(recursive=True)]:
                    with contextlib.suppress(psutil.Error):
                        getattr(process, action)()

    def stall(self) -> None:
        self._each("suspend")

    def resume(self) -> None:
        self._each("resume")

    def kill(self) -> None:
        self.held = True
        self._each("kill")
        self.process.wait()
        if self.process.stdin:
            self.process.stdin.close()

    def wait(self, timeout_s: float) -> bool:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(timeout_s)
        return not self.running
