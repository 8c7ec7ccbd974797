"""A stand-in for a real receiver: a fix each second of its own time, whether or not anyone listens."""

import contextlib
import os
import socket
import threading
import time

from helpers import bench

from protocols.gpstime import SECOND
from protocols.messages import Fix
from protocols.receivers.stream import encode_fix
from sim.receiver.emulator import truth_stream

SPEED = 20
DESK_M = (3_980_600.0, -100.0, 4_966_800.0)


def fixes(on_desk):
    made = bench("cubesat", duration="2h")
    for truth in truth_stream(made.truth, made.cycles):
        yield Fix(
            time_ns=truth.time_ns,
            position_m=DESK_M if on_desk else truth.position_m,
            velocity_mps=(0, 0, 0) if on_desk else truth.velocity_mps,
            position_sigma_m=(5, 5, 5),
            velocity_sigma_mps=(0.05, 0.05, 0.05),
        )


@contextlib.contextmanager
def _sending(write, protocol, on_desk):
    stop, stream = threading.Event(), fixes(on_desk)
    first = next(stream)

    def send():
        began_s = time.monotonic()
        for fix in stream:
            due_s = began_s + (fix.time_ns - first.time_ns) / SECOND / SPEED
            if stop.wait(max(due_s - time.monotonic(), 0)):
                return
            with contextlib.suppress(OSError):
                write(encode_fix(protocol, fix))

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextlib.contextmanager
def on_pty(protocol, on_desk=False):
    """Yields the device's path."""
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    try:
        with _sending(lambda data: os.write(master, data), protocol, on_desk):
            yield os.ttyname(slave)
    finally:
        os.close(master)
        os.close(slave)


@contextlib.contextmanager
def on_tcp(address, protocol, on_desk=False):
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(socket.create_server(("127.0.0.1", int(address.rpartition(":")[2]))))
        server.setblocking(False)
        clients = []

        def write(data):
            with contextlib.suppress(BlockingIOError):
                clients.append(stack.enter_context(server.accept()[0]))
            for client in clients[-1:]:
                client.sendall(data)

        with _sending(write, protocol, on_desk):
            yield
