"""Keeping numba's cache usable. numba trusts its files, and compiles afresh if it cannot write them."""

import atexit
import contextlib
import io
import pickletools
import shutil
import tempfile
import zlib
from pathlib import Path

from protocols.drafts import replacing

_SEAL = b"navsim-crc32"
"""With a CRC, it follows a file's pickles, where numba does not look."""


def _seal(data: bytes) -> bytes:
    return _SEAL + zlib.crc32(data).to_bytes(4)


def _is_whole(data: bytes, pickles: int) -> bool:
    stream = io.BytesIO(data)
    try:
        for _ in range(pickles):
            sum(1 for _ in pickletools.genops(stream))
    except (ValueError, MemoryError, OverflowError):
        return False
    return stream.tell() == len(data)


def heal(folder: Path) -> None:
    """Remove damaged files, so that their kernels are compiled again, and seal new ones."""
    for path in folder.rglob("*.nb[ci]"):
        with contextlib.suppress(OSError):
            data = path.read_bytes()
            if data.endswith(_seal(data[: -len(_SEAL) - 4])):
                continue
            if not _is_whole(data, 2 if path.suffix == ".nbi" else 1):
                path.unlink()
                continue
            with replacing(path) as draft:
                draft.write_bytes(data + _seal(data))


def is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for inside in (folder, *folder.glob("*/"), *folder.glob("*/*/")):
            tempfile.TemporaryFile(dir=inside).close()
    except OSError:
        return False
    return True


def stand_in(folder: Path) -> Path:
    """A writable copy under the same name, which goes when this process ends."""
    root = Path(tempfile.mkdtemp(prefix="navsim-"))
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    (root / folder.name).mkdir()
    with contextlib.suppress(OSError):
        for path in folder.rglob("*.nb[ci]"):
            copy = root / path.relative_to(folder.parent)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
    return root / folder.name
