"""Runs a user's program so that it, and all that it starts, ends when the launcher does."""

import contextlib
import os
import subprocess
import sys
import threading

import psutil

from protocols.lifetime import TETHER_VARIABLE

GRACE_S = 0.5


def _end_when_told() -> None:
    """Any line from the launcher means stop, and so does its death."""
    os.read(sys.stdin.fileno(), 100)
    programs = psutil.Process().children(recursive=True)
    for action in ("terminate", "kill"):
        for program in programs:
            with contextlib.suppress(psutil.Error):
                getattr(program, action)()
        threading.Event().wait(GRACE_S)


def main(command: list[str]) -> int:
    del os.environ[TETHER_VARIABLE]
    try:
        program = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.stderr)
    except OSError as error:
        print(
            f"cannot run navigation.command {command[0]!r} in {os.curdir}: {error.strerror}", file=sys.stderr
        )
        return 2
    threading.Thread(target=_end_when_told, daemon=True).start()
    status = program.wait()
    if status < 0:  # pass the signal on, so that the launcher restarts it as it would ours
        psutil.Process().kill()
    return status and 3


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
