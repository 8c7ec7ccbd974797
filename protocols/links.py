"""ZeroMQ sockets: addresses, keys and limits.

The emulator and the logger each bind a ROUTER; whoever joins them connects a DEALER whose routing id
starts with its role. Each part of a multipart message is one protocol message.
"""

import contextlib
import socket as sockets
import threading
import uuid
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from protocols.address import GPS_ADDRESS, host_and_port, is_loopback
from protocols.errors import InputError
from protocols.messages import Role

IDLE_MS = 50
"""The longest that a process waits on a socket before it looks whether it must stop."""
QUEUE_LIMIT = 2000
UNANSWERED_MS = 5000
# A larger part ends the connection before it is held in memory. Smaller oversized ones are counted.
HARD_LIMIT_BYTES = 1 << 20
BOOT_ID = uuid.uuid4().hex[:12]

Socket = zmq.Socket[bytes]
_MORE, _DONTWAIT = int(zmq.SNDMORE), int(zmq.DONTWAIT)
_send: Any = zmq.backend.Socket.send  # skips pyzmq's Python layer, which costs as much as the send


@dataclass(frozen=True)
class Security:
    keys: Path | None = None
    """A folder made by `make_keys`."""
    allow_remote: bool = False
    """Bind beyond loopback without keys."""


@cache
def clock_id() -> str:
    """Equal in processes that share `time.perf_counter_ns`, which is system-wide."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        offsets = Path("/proc/self/timens_offsets")
        return " ".join([boot, *(offsets.read_text().split() if offsets.exists() else ())])
    except OSError:
        return sockets.gethostname()


def split_address(address: str) -> tuple[str, int]:
    return host_and_port(address, GPS_ADDRESS)


def check_bind(address: str, security: Security) -> None:
    if not (is_loopback(split_address(address)[0]) or security.keys or security.allow_remote):
        raise InputError(
            f"{address} is open to other machines: give --keys DIR (made by `navsim keys DIR`), "
            "or --allow-remote on a network that you trust"
        )


def make_keys(folder: Path) -> None:
    """Write a server and a client CURVE key pair. Existing keys are never replaced."""
    import zmq.auth

    if any(folder.glob("*.key*")):
        raise InputError(f"{folder} already holds keys: name another folder, or remove them")
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    for name in ("server", "client"):
        Path(zmq.auth.create_certificates(folder, name)[1]).chmod(0o600)


def _load_key(path: Path) -> tuple[bytes, bytes | None]:
    import zmq.auth

    try:
        public, secret = zmq.auth.load_certificate(path)
        z85.decode(public + (secret or b""))
    except (OSError, ValueError, KeyError):
        public, secret = b"", None
    if len(public) != 40 or (path.suffix == ".key_secret" and len(secret or b"") != 40):
        raise InputError(f"{path} is missing or not a key: make keys with `navsim keys DIR` and copy them")
    return public, secret


def _socket(context: zmq.Context[Socket], kind: int, address: str) -> Socket:
    socket = context.socket(kind)
    socket.linger, socket.maxmsgsize, socket.ipv6 = 0, HARD_LIMIT_BYTES, "[" in address
    socket.sndhwm = socket.rcvhwm = QUEUE_LIMIT
    # A cut link is noticed by TCP's own probes. ZeroMQ's heartbeats would also drop a peer that only stalls.
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 2, 1
    socket.tcp_keepalive_cnt, socket.connect_timeout, socket.reconnect_ivl = 5, 2000, 50
    # Probes stop while data waits, and retries back off to minutes: so give up, and connect afresh.
    if not is_loopback(split_address(address)[0]):
        socket.tcp_maxrt = UNANSWERED_MS
    return socket


def _admit(gate: Socket, client_key: bytes) -> None:
    """Answer ZeroMQ's questions (ZAP, RFC 27) on who may join. pyzmq's own needs tornado on Windows."""
    with gate, contextlib.suppress(zmq.ContextTerminated):
        while True:
            version, request, *_, key = gate.recv_multipart()
            gate.send_multipart([version, request, b"200" if key == client_key else b"400", b"", b"", b""])


def bind(context: zmq.Context[Socket], address: str, security: Security, kind: int = zmq.ROUTER) -> Socket:
    """With keys, a context can bind only one socket."""
    check_bind(address, security)
    socket = _socket(context, kind, address)
    if kind == zmq.ROUTER:
        socket.router_handover = socket.router_mandatory = 1
    if security.keys:
        socket.curve_publickey, socket.curve_secretkey = _load_key(security.keys / "server.key_secret")
        client_key = z85.decode(_load_key(security.keys / "client.key")[0])
        gate = context.socket(zmq.REP)
        gate.bind("inproc://zeromq.zap.01")
        threading.Thread(target=_admit, args=(gate, client_key), daemon=True).start()
        socket.curve_server = True
    try:
        socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
    except zmq.ZMQError as error:
        raise InputError(f"cannot listen on {address} ({error.strerror}): choose another address") from None
    return socket


def connect(
    context: zmq.Context[Socket], address: str, role: Role, security: Security, kind: int = zmq.DEALER
) -> Socket:
    split_address(address)
    socket = _socket(context, kind, address)
    socket.routing_id = f"{role}:{BOOT_ID}:{uuid.uuid4().hex[:4]}".encode()
    if security.keys:
        socket.curve_publickey, socket.curve_secretkey = _load_key(security.keys / "client.key_secret")
        socket.curve_serverkey = _load_key(security.keys / "server.key")[0]
    try:
        socket.connect(address)
    except zmq.ZMQError as error:
        raise InputError(f"cannot connect to {address} ({error.strerror}): check the address") from None
    return socket


def send(socket: Socket, frames: list[bytes]) -> bool:
    """Queue frames as one multipart message. False if the queue is full or the peer gone; never blocks."""
    try:
        for frame in frames[:-1]:
            _send(socket, frame, _MORE | _DONTWAIT)
        _send(socket, frames[-1], _DONTWAIT)
    except zmq.ZMQError as error:
        if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
            raise
        return False
    return True


def receive(socket: Socket, wait: bool = False) -> list[bytes]:
    """The next multipart message, or nothing. With `wait`, it blocks for up to the socket's `rcvtimeo`."""
    try:
        part = socket.recv(0 if wait else _DONTWAIT, False)
    except zmq.Again:
        return []
    frames = [part.bytes]
    while part.more:
        part = socket.recv(0, False)
        frames.append(part.bytes)
    return frames


def close(socket: Socket) -> None:
    """Give what is queued a moment to leave, before the process exits."""
    socket.close(linger=200)
    socket.context.term()
