"""Replacing a file only once its successor is complete."""

import contextlib
import re
import secrets
from collections.abc import Iterator
from pathlib import Path

DRAFT = re.compile(r"\.navsim-[0-9a-f]{16}\.draft")
"""The name of one, which no user's file has."""


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A new file to write, which then takes the place of `path`."""
    draft = path.with_name(f".navsim-{secrets.token_hex(8)}.draft")
    try:
        yield draft
        draft.replace(path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
