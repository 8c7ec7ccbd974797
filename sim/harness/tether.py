"""Runs a user's program so that it, and all that it starts, ends when the launcher does."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil

# As in protocols.lifetime, whose imports would add most of a second to every restart.
TETHER_VARIABLE = "NAVSIM_TETHERED"
GRACE_S = 0.5


def _followers() -> set[psutil.Process]:
    """Our descendants, and the orphans that they left in our own process group."""
    found, own = set(psutil.Process().children(recursive=True)), os.getpid()
    if sys.platform != "win32":
        for pid in psutil.pids():
            with contextlib.suppress(OSError, psutil.Error):
                if pid != own and os.getpgid(pid) == own:
                    found.add(psutil.Process(pid))
    return found


def _end_followers() -> None:
    for action in ("terminate", "kill"):
        programs = _followers()
        for program in programs:
            with contextlib.suppress(psutil.Error):
                getattr(program, action)()
        psutil.wait_procs(programs, GRACE_S)


def main(command: list[str]) -> int:
    del os.environ[TETHER_VARIABLE]
    try:
        program = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.stderr)
    except OSError as error:
        print(
            f"cannot run {command[0]!r} in {Path.cwd()} ({error.strerror}): "
            "build it, or correct navigation.command or navigation.folder",
            file=sys.stderr,
        )
        return 2
    over, launcher = threading.Event(), os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # as protocols.lifetime.take_stdin does

    def await_launcher() -> None:
        os.read(launcher, 100)  # any line means stop, and so does its death
        over.set()

    def await_program() -> None:
        program.wait()
        over.set()

    for watch in (await_launcher, await_program):
        threading.Thread(target=watch, daemon=True).start()
    over.wait()
    status = program.returncode
    _end_followers()
    if not status:
        return 0
    if status > 0:
        print(f"{command[0]} exited with status {status}", file=sys.stderr)
        return 3
    print(f"{command[0]} was ended by signal {-status} ({signal.strsignal(-status)})", file=sys.stderr)
    psutil.Process().kill()  # so that the launcher restarts it, as it would ours
    return 3


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
