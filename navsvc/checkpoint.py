"""The checkpoint: one msgpack map, replaced atomically by a thread so that no cycle waits for a disk."""

import os
import threading
import zlib
from itertools import count
from pathlib import Path
from typing import Any

import msgpack

from protocols.drafts import replacing
from protocols.errors import InputError

FORMAT = "navsim-checkpoint"
FORMAT_VERSION = 1
MAX_BYTES = 60_000


_CRC = "crc32"
_FIRST_KEYS = {"format", "format_version", "navigator", "policy"}
"""Release 0.1 wrote these alone, and no CRC."""


def pack(content: dict[str, Any]) -> bytes:
    """Its last value, and so its last four bytes, is the CRC-32 of all bytes before."""
    data: bytes = msgpack.packb(
        {"format": FORMAT, "format_version": FORMAT_VERSION, **content, _CRC: bytes(4)}
    )
    return data[:-4] + zlib.crc32(data[:-4]).to_bytes(4)


def unpack(data: bytes) -> dict[str, Any]:
    try:
        content: dict[str, Any] = msgpack.unpackb(data)
        name, version = content["format"], content["format_version"]
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise InputError("it is damaged, or not a checkpoint") from None
    intact = content.pop(_CRC, None) == zlib.crc32(data[:-4]).to_bytes(4)
    if (name, version) != (FORMAT, FORMAT_VERSION):
        found = f"has format version {version!r:.20}, and this navsim reads {FORMAT_VERSION}"
        raise InputError(f"it {found}" if intact else f"it is damaged, or {found}")
    if not intact and (_CRC.encode() in data or content.keys() - _FIRST_KEYS):
        raise InputError("it is damaged: its CRC does not match")
    return content


class CheckpointFile:
    """Only the newest checkpoint waits to be written. `problem` holds the last failure until taken."""

    def __init__(self, path: Path) -> None:
        self.path, self.problem = path, ""
        self._changed = threading.Condition()
        self._waiting: tuple[bytes, bool] | None = None
        self._busy = self._checked = False
        threading.Thread(target=self._serve, daemon=True).start()

    def read(self) -> bytes | None:
        try:
            with self.path.open("rb") as file:
                return file.read(MAX_BYTES)
        except OSError:
            return None

    def write(self, data: bytes, durable: bool) -> None:
        """Returns at once. `durable` makes it outlast a power cut as well as a kill."""
        with self._changed:
            self._waiting = data, durable
            self._changed.notify_all()

    def wait(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting and not self._busy, timeout_s)

    def _spare(self) -> None:
        """Before the first write, move away a file that is no checkpoint: it may be the user's."""
        if not self._checked and self.path.exists():
            if not self.path.is_file():
                raise OSError(0, "it is not a file")
            if self.path.stat().st_size and FORMAT.encode() not in (self.read() or b"")[:40]:
                names = (self.path.with_name(f"{self.path.name}.{at}.kept") for at in count(1))
                kept = self.path.rename(next(name for name in names if not name.exists()))
                self.problem = f"{self.path} was not a checkpoint, and is kept as {kept.name}"
        self._checked = True

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._busy = False
                self._changed.notify_all()
                while self._waiting is None:
                    self._changed.wait()
                (data, durable), self._waiting, self._busy = self._waiting, None, True
            try:
                self._spare()
                with replacing(self.path) as draft, draft.open("wb") as file:
                    file.write(data)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
            except OSError as error:
                self.problem = f"cannot write {self.path}: {error.strerror}"
