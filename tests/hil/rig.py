"""Processes that a test starts one by one, and what it can see of them."""

import contextlib
import json
import subprocess
import sys

import psutil
from helpers import NAVSIM, wait_for

from protocols.links import Security
from sim.ground.operator import Operator
from sim.harness.children import reserve_address

NAVSVC = [sys.executable, "-m", "navsvc.main"]


class Process:
    def __init__(self, words, folder, name):
        self._out, self._err = folder / f"{name}.out", folder / f"{name}.err"
        with self._out.open("w") as out, self._err.open("w") as err:
            self.popen = subprocess.Popen(
                list(map(str, words)), cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err
            )

    @property
    def log(self):
        return self._err.read_text()

    def says(self, text):
        wait_for(lambda: self.popen.poll() is not None or text in self.log)
        assert text in self.log

    def finish(self, status=0):
        """Wait for the end, and return what it printed."""
        assert self.popen.wait(180) == status, self.log
        assert "Traceback" not in self.log, self.log
        return self._out.read_text()

    def summary(self):
        return json.loads(self.finish())

    def kill(self):
        if self.popen.poll() is None:
            for process in [*psutil.Process(self.popen.pid).children(recursive=True), self.popen]:
                with contextlib.suppress(psutil.Error):
                    process.kill()
        self.popen.wait()


class Rig(contextlib.ExitStack):
    """Runs processes in a folder, and ends them with the test. It has two free addresses."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self._count = folder, 0
        self.gps, self.ground = reserve_address(self), reserve_address(self)

    def start(self, *words):
        self._count += 1
        process = Process(words, self.folder, f"process-{self._count}")
        self.callback(process.kill)
        return process

    def navsim(self, *words):
        return self.start(*NAVSIM, *words)

    def navsvc(self, *words):
        return self.start(*NAVSVC, *words)

    def operator(self, keys=None):
        return self.enter_context(contextlib.closing(Operator(self.ground, Security(keys))))


def await_status(operator, condition):
    return wait_for(lambda: (status := operator.status(0.1)) and condition(status) and status)


def running_in(folder):
    """The processes whose working folder is this one."""
    return [each for each in psutil.process_iter(["cwd", "cmdline"]) if each.info["cwd"] == str(folder)]
