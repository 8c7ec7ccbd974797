"""The live feed: what the logger records of solutions, health and events, passed on without ever waiting."""

import contextlib
import socket
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from protocols import codec, links
from protocols.address import host_and_port, is_loopback
from protocols.errors import InputError
from protocols.messages import Bye, Message
from sim.scenario.harness import FeedSettings

TYPES = ("solution", "health", "event")
GONE_S = 10.0
"""A publisher that has been away for this long has ended without a goodbye."""


def _udp_target(address: str, security: links.Security) -> tuple[str, int]:
    host, port = host_and_port(address, "udp://127.0.0.1:10015")
    if not (is_loopback(host) or security.allow_remote):
        raise InputError(
            f"feed.ccsds = {address!r} sends to another machine, and keys cannot protect UDP: "
            "give --allow-remote on a network that you trust"
        )
    return host, port


def check_feed(settings: FeedSettings | None, security: links.Security) -> None:
    if settings and settings.zmq:
        links.check_bind(settings.zmq, security)
    if settings and settings.ccsds:
        _udp_target(settings.ccsds, security)


class Feed:
    def __init__(self, settings: FeedSettings, security: links.Security) -> None:
        check_feed(settings, security)
        self._udp = self._publisher = None
        self._packets: Counter[str] = Counter()
        if settings.ccsds:
            from protocols.space_packets import encode

            host, port = _udp_target(settings.ccsds, security)
            try:
                family = socket.AF_INET6 if ":" in host else socket.AF_INET
                self._target = socket.getaddrinfo(host, port, family, socket.SOCK_DGRAM)[0][4]
                self._udp, self._encode = socket.socket(family, socket.SOCK_DGRAM), encode
            except (OSError, UnicodeError) as error:
                raise InputError(f"feed.ccsds: cannot send to {host} ({error}): check the name") from None
            self._udp.setblocking(False)
        if settings.zmq:
            try:
                self._publisher = links.bind(zmq.Context(), settings.zmq, security, zmq.PUB)
            except InputError as error:
                raise InputError(f"feed.zmq: {error}") from None

    def send(self, message: Message, frame: bytes) -> None:
        """What a subscriber or the network has no room for is dropped."""
        kind = message.type
        if kind not in TYPES:
            return
        if self._publisher:
            links.send(self._publisher, [kind.encode(), frame])
        if self._udp:
            with contextlib.suppress(OSError):
                self._udp.sendto(self._encode(message, self._packets[kind]), self._target)
            self._packets[kind] += 1

    def close(self) -> None:
        if self._udp:
            self._udp.close()
        if self._publisher:
            links.send(self._publisher, [b"bye", codec.encode(Bye())])
            links.close(self._publisher)
        self._udp = self._publisher = None


def subscribe(
    address: str, *types: str, keys: Path | str | None = None, timeout_s: float | None = None
) -> Iterator[Message]:
    """The messages of a run's `feed.zmq`, from this call until the run ends.

    `types` chooses among "solution", "health" and "event". It waits for a run that has not begun, and raises
    TimeoutError after `timeout_s` without a message.
    """
    if unknown := set(types) - set(TYPES):
        raise InputError(f"the feed has no {unknown.pop()!r}: choose from {', '.join(TYPES)}")
    security = links.Security(Path(keys) if keys else None)
    subscriber = links.connect(zmq.Context.instance(), address, "operator", security, zmq.SUB)
    for kind in (*(types or TYPES), "bye"):
        subscriber.subscribe(kind)
    return _messages(
        subscriber, subscriber.get_monitor_socket(zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED), timeout_s
    )


def _messages(subscriber: links.Socket, monitor: links.Socket, timeout_s: float | None) -> Iterator[Message]:
    asked_s, gone_s, has_heard = time.monotonic(), None, False
    try:
        while True:
            if subscriber.poll(links.IDLE_MS):
                message, has_heard = codec.readable(links.receive(subscriber)[-1]), True
                if isinstance(message, Bye):
                    return
                if message:
                    yield message
                asked_s = time.monotonic()
                continue
            while monitor.poll(0):
                gone_s = (
                    time.monotonic()
                    if recv_monitor_message(monitor)["event"] == zmq.EVENT_DISCONNECTED
                    else None
                )
            if has_heard and gone_s and time.monotonic() - gone_s > GONE_S:
                return
            if timeout_s is not None and time.monotonic() - asked_s > timeout_s:
                raise TimeoutError(f"the feed has been silent for {timeout_s:g} s")
    finally:
        subscriber.disable_monitor()
        monitor.close()
        subscriber.close()
