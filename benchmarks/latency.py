"""From a fix leaving the emulator to its solution reaching the logger, in real time, beside a bare relay."""

import contextlib
import socket
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks import bare
from benchmarks.rows import Row, navsim
from sim.ground.feed import subscribe
from sim.harness.children import reserve_address

SECONDS = {1: 60, 10: 20, 100: 20}


def paced(rate_hz: int, seconds: int) -> list[str]:
    settings = ("filter.preset=precise", f"filter.rate_hz={rate_hz}", f"receiver.rate_hz={rate_hz}")
    return [
        "run",
        "wesam-6",
        "--speed",
        "1",
        "--duration",
        f"{seconds}s",
        *(word for one in settings for word in ("--set", one)),
    ]


@contextlib.contextmanager
def _feeds() -> Iterator[list[str]]:
    """The settings for both feeds, each of which has a reader."""
    with (
        contextlib.ExitStack() as stack,
        socket.socket(type=socket.SOCK_DGRAM) as udp,
        ThreadPoolExecutor() as pool,
    ):
        udp.bind(("127.0.0.1", 0))
        heard = pool.submit(
            lambda address: sum(1 for _ in subscribe(address)), address := reserve_address(stack)
        )
        packets = pool.submit(lambda: sum(1 for _ in iter(lambda: udp.recv(2000), b"end")))
        yield ["--set", f"feed.zmq={address}", "--set", f"feed.ccsds=udp://127.0.0.1:{udp.getsockname()[1]}"]
        udp.sendto(b"end", udp.getsockname())
        assert heard.result() == packets.result() > 0


def measure() -> Iterator[Row]:
    for rate_hz, seconds, has_feeds in (
        *((*pair, False) for pair in SECONDS.items()),
        (100, SECONDS[100], True),
    ):
        with _feeds() if has_feeds else contextlib.nullcontext([]) as feeds:
            timing = navsim(*paced(rate_hz, seconds), *feeds)[1]["timing"]
        _, latencies_us, jitters_us = bare.run(rate_hz * seconds, lambda _: True, 1 / rate_hz)
        misses = (
            f"misses: {timing['deadline_misses']}, bare {sum(late > 1e6 / rate_hz for late in jitters_us)}"
        )
        for name, share in (("p50", 50), ("p99", 99)):
            theirs_us = float(np.percentile(latencies_us[1:], share))
            work = f"Fix to solution to ground at {rate_hz} Hz{' with both feeds' * has_feeds}, {name}"
            yield Row(
                work,
                timing["latency_us"][name],
                "a bare relay",
                theirs_us,
                "us",
                within=1.5 if has_feeds else 2,
                note=misses * (share == 99),
            )
