"""How kernels are compiled and cached.

numba notices an edit only in the file of the function that it cached, not in the functions that one
calls. The cache folder is therefore named after all kernel sources. It lies outside the package, which
may be read-only.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar, cast

CACHE_VARIABLE = "NAVSIM_CACHE"
# Reordering lets the sums vectorise. NaN and infinity keep their meaning, since guards test for them.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}

F = TypeVar("F", bound=Callable[..., Any])
Record = Any
"""An element of a numpy structured array, whose fields a kernel reads as attributes."""


@cache
def cache_folder() -> Path:
    """A writable folder for this version of the kernels."""
    package = Path(__file__).parent
    digest = hashlib.sha256(f"{sys.version} {version('numba')} {package}".encode())
    for source in [Path(__file__), *sorted(package.glob("*/*.py"))]:
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    try:
        root = Path(os.environ.get(CACHE_VARIABLE) or Path(home).expanduser() / "navsim")
        folder = root / digest.hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        os.environ[CACHE_VARIABLE] = tempfile.mkdtemp(prefix="navsim-")
        return cache_folder.__wrapped__()
    return folder


def _compile(function: F, **options: Any) -> F:
    import numba

    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        jit = numba.njit(fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True, **options)
        return cast(F, jit(function))
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: F) -> F:
    """Compile a function that Python calls. It must not allocate: kernels have no heap."""
    return _compile(function, cache=True, _nrt=False)


def inner(function: F) -> F:
    """Compile a function that only other kernels call."""
    return _compile(function, _nrt=False)
