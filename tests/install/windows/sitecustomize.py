"""Three traits of Windows, for every Python process that has this folder on its path."""

import asyncio
import os
import sys
import time
from importlib.machinery import ExtensionFileLoader
from pathlib import Path

TRAIT = os.environ["WINDOWS_TRAIT"]
TICK_NS = 15_625_000


def note(text):
    with Path(os.environ["WINDOWS_NOTES"]).open("a") as notes:
        print(text, file=notes)


def stdin_is_being_read():
    """Whether a thread waits in the system call `read` on the pipe that descriptor 0 stands for."""
    read = Path("/proc/thread-self/syscall").read_text().split()[0]  # the call that is reading that file
    for thread in Path("/proc/self/task").iterdir():
        try:
            call, descriptor, *_ = (thread / "syscall").read_text().split()
            if call == read and os.path.sameopenfile(int(descriptor, 16), 0):
                return True
        except (OSError, ValueError):  # it is running, or has ended
            continue
    return False


def load_library(loader, spec, load=ExtensionFileLoader.create_module):
    """Windows would wait for the read to end. A note says so, and spares the test the wait."""
    program = "a script" if "-c" in sys.orig_argv else " ".join(sys.orig_argv[1:5])
    note(f"{'hangs' if stdin_is_being_read() else 'loads'} {spec.name} in {program}")
    return load(loader, spec)


def coarse_ns():
    return time.perf_counter_ns() // TICK_NS * TICK_NS


def no_reader(*_):
    raise NotImplementedError


if TRAIT == "stdin":
    ExtensionFileLoader.create_module = load_library
elif TRAIT == "event loop":
    asyncio.SelectorEventLoop.add_reader = no_reader  # as in the default loop there
    sys.modules["tornado"] = None
    note(TRAIT)
elif TRAIT == "clock":
    vars(time).update(monotonic_ns=coarse_ns, monotonic=lambda: coarse_ns() / 1e9)
    note(TRAIT)
