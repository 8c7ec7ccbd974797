"""The three things that can carry the emulator's bytes. None of their methods waits or raises."""

import os
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import serial

from protocols.address import is_loopback
from protocols.errors import InputError

READ_BYTES = 1024
MAX_CLIENTS = 8
SEND_BUFFER_BYTES = 16_384  # small, so that a reader that stalls does not come back to old fixes
REOPEN_S = 0.5


class Line(Protocol):
    address: str

    @property
    def attached(self) -> bool:
        """Whether anything was at the other end at the last `read`."""

    def read(self) -> bytes: ...

    def write(self, data: bytes) -> int:
        """How many of the bytes were taken."""

    def close(self) -> None: ...


class PtyLine:
    def __init__(self, link: Path | None) -> None:
        if sys.platform == "win32":
            raise InputError(
                'Windows has no pseudo-terminals: set serial.port to "tcp://127.0.0.1:0" or a COM port'
            )
        import tty

        try:
            self._master, slave = os.openpty()
        except OSError as error:
            raise InputError(
                f'cannot make a pseudo-terminal ({error.strerror}): set serial.port to "tcp://127.0.0.1:0"'
            ) from None
        tty.setraw(slave)
        self._device = Path(os.ttyname(slave))
        os.close(slave)  # from now on, reading the master fails exactly when no reader has the other end
        os.set_blocking(self._master, False)
        self._link = link
        self.address = str(link or self._device)
        self.attached = False
        if link:
            self._make_link(link)

    def _make_link(self, link: Path) -> None:
        try:
            if link.is_symlink() and link.readlink().parent == self._device.parent:
                link.unlink()  # left by a run that was killed
            link.symlink_to(self._device)
        except OSError as error:
            os.close(self._master)
            raise InputError(
                f"cannot make the link {link} ({error.strerror}): set serial.link to a new name "
                "in a folder that you can write to"
            ) from None

    def read(self) -> bytes:
        try:
            data = os.read(self._master, READ_BYTES)
        except OSError as error:
            self.attached = isinstance(error, BlockingIOError)
            return b""
        self.attached = bool(data)
        return data

    def write(self, data: bytes) -> int:
        try:
            return os.write(self._master, data)
        except OSError:
            return 0

    def close(self) -> None:
        with suppress(OSError):
            if self._link and self._link.readlink() == self._device:
                self._link.unlink()
        os.close(self._master)


class TcpLine:
    """Every client hears the output and may send commands. One that lags the others loses bytes."""

    def __init__(self, host: str, port: int, allow_remote: bool) -> None:
        shown = f"[{host}]" if ":" in host else host
        if not allow_remote and not is_loopback(host):
            raise InputError(
                f"listening on tcp://{shown}:{port} would let other machines command the receiver: "
                "use 127.0.0.1, or pass --allow-remote"
            )
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._server = socket.create_server((host, port), family=family)
        except OSError as error:
            raise InputError(
                f"cannot listen on tcp://{shown}:{port} ({error.strerror}): set serial.port to an address "
                "of this machine and a free port, or port 0 for any"
            ) from None
        self._server.setblocking(False)
        self._clients: list[socket.socket] = []
        reachable = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, shown)
        self.address = f"tcp://{reachable}:{self._server.getsockname()[1]}"

    @property
    def attached(self) -> bool:
        return bool(self._clients)

    def read(self) -> bytes:
        self._accept()
        heard = b""
        for client in list(self._clients):
            try:
                data = client.recv(READ_BYTES)
            except BlockingIOError:
                continue
            except OSError:
                data = b""
            if not data:
                self._clients.remove(client)
                client.close()
            heard += data
        return heard

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._server.accept()
                if len(self._clients) >= MAX_CLIENTS:
                    client.close()
                    return
                client.setblocking(False)
                self._clients.append(client)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)

    def write(self, data: bytes) -> int:
        taken = 0
        for client in self._clients:
            with suppress(OSError):
                taken = max(taken, client.send(data))
        return taken

    def close(self) -> None:
        for each in (*self._clients, self._server):
            each.close()


class DeviceLine:
    """A real serial port, opened again if it is unplugged."""

    def __init__(self, path: str, baud: int) -> None:
        self.address = path
        self._retry_s = 0.0
        try:
            self._port = serial.Serial(path, baud, timeout=0, write_timeout=0)
        except (OSError, ValueError) as error:
            code = getattr(error, "errno", None)
            raise InputError(
                f"cannot open the serial device {path} ({os.strerror(code) if code else error}): check its "
                'name and your right to use it, or set serial.port to "pty"'
            ) from None

    @property
    def attached(self) -> bool:
        return self._port.is_open

    def read(self) -> bytes:
        try:
            if not self._port.is_open and time.monotonic() >= self._retry_s:
                self._port.open()
            return self._port.read(READ_BYTES) if self._port.is_open else b""
        except Exception:  # pyserial lets termios.error and ValueError through too
            self._retry_s = time.monotonic() + REOPEN_S
            self.close()
            return b""

    def write(self, data: bytes) -> int:
        try:
            if sys.platform == "win32":
                return self._port.write(data) or 0
            return os.write(self._port.fileno(), data)  # pyserial's write spins on a full buffer
        except OSError:
            return 0

    def set_baud(self, baud: int) -> None:
        with suppress(Exception):  # an adapter that has no such rate keeps its own
            self._port.flush()
            self._port.baudrate = baud

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()
