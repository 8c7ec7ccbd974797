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
_ANNOUNCED_VARIABLE = "NAVSIM_COMPILING"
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
    for source in [*sorted(package.rglob("*.py")), *sorted(package.with_name("protocols").glob("*.py"))]:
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


def announce_compiling() -> None:
    """Warn of the wait if the navigator's kernel is not in the cache yet; child processes then stay quiet."""
    if not os.environ.get(_ANNOUNCED_VARIABLE) and not any(cache_folder().glob("*/cycle.cycle-*.nbc")):
        import structlog

        os.environ[_ANNOUNCED_VARIABLE] = "1"
        structlog.get_logger().warning("compiling the kernels for this machine, once: this takes about 20 s")


def allocate(dtype: Any) -> Any:
    """A zeroed array of one record, starting on a cache line."""
    import numpy as np

    raw = np.zeros(dtype.itemsize + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + dtype.itemsize].view(dtype)


def _compile(function: F, **options: Any) -> F:
    import numba

    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        jit = numba.njit(
            fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True, _nrt=False, **options
        )
        return cast(F, jit(function))
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: F) -> F:
    """Compile a function that Python calls. It must not allocate: kernels have no heap."""
    from navsvc.pipeline import KernelCompiler

    return _compile(function, cache=True, pipeline_class=KernelCompiler)


def inner(function: F) -> F:
    """Compile a function for kernels to call. A call from Python compiles it afresh, uncached."""
    from navsvc.pipeline import InnerCompiler, InnerDispatcher, KernelCompiler

    compiled: Any = _compile(function, no_cpython_wrapper=True, pipeline_class=InnerCompiler)
    compiled.__class__ = InnerDispatcher
    compiled.standalone = cache(lambda: _compile(function, pipeline_class=KernelCompiler))
    return cast(F, compiled)
