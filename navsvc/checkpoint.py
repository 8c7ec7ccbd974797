"""The checkpoint: one msgpack map, replaced atomically by a thread so that no cycle waits for a disk."""

import os
import threading
from pathlib import Path
from typing import Any

import msgpack

from protocols.errors import InputError

FORMAT = "navsim-checkpoint"
FORMAT_VERSION = 1
MAX_BYTES = 60_000


def pack(content: dict[str, Any]) -> bytes:
    data: bytes = msgpack.packb({"format": FORMAT, "format_version": FORMAT_VERSION, **content})
    return data


def unpack(data: bytes) -> dict[str, Any]:
    try:
        content: dict[str, Any] = msgpack.unpackb(data)
        name, version = content["format"], content["format_version"]
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise InputError("it is damaged, or not a checkpoint") from None
    if (name, version) != (FORMAT, FORMAT_VERSION):
        raise InputError(f"it has format version {version!r:.20}, and this navsim reads {FORMAT_VERSION}")
    return content


class CheckpointFile:
    """Only the newest checkpoint waits to be written. `problem` holds the last failure until taken."""

    def __init__(self, path: Path) -> None:
        self.path, self.problem = path, ""
        self._changed = threading.Condition()
        self._waiting: tuple[bytes, bool] | None = None
        self._busy = False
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

    def _serve(self) -> None:
        draft = self.path.with_name(self.path.name + ".new")
        while True:
            with self._changed:
                self._busy = False
                self._changed.notify_all()
                while self._waiting is None:
                    self._changed.wait()
                (data, durable), self._waiting, self._busy = self._waiting, None, True
            try:
                with draft.open("wb") as file:
                    file.write(data)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                draft.replace(self.path)
            except OSError as error:
                self.problem = f"cannot write {self.path}: {error.strerror}"
