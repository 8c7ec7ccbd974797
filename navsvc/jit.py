"""How kernels are compiled and cached.

numba notices an edit only in the file of the function that it cached, not in the functions that one
calls. The cache folder is therefore named after all kernel sources. It lies outside the package, which
may be read-only.

NAVSIM_PLAIN_JIT=1 compiles with plain njit, as does a numba that pipeline.py has not been tried on.
NAVSIM_BOUNDS_CHECK=1 makes an index beyond its array an IndexError, in lanes too.
"""

import atexit
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar, cast

import structlog

from navsvc import kernel_cache

CACHE_VARIABLE = "NAVSIM_CACHE"
BOUNDS_CHECK = os.environ.get("NAVSIM_BOUNDS_CHECK") == "1"
_PLAIN = os.environ.get("NAVSIM_PLAIN_JIT") == "1"
_PIPELINE_NUMBAS = tuple(f"0.{minor}." for minor in range(62, 69))
_ANNOUNCED_VARIABLE = "NAVSIM_COMPILING"
# Reordering lets the sums vectorise. NaN and infinity keep their meaning, since guards test for them.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

F = TypeVar("F", bound=Callable[..., Any])
Record = Any
"""An element of a numpy structured array, whose fields a kernel reads as attributes."""


@cache
def cache_folder() -> Path:
    """A writable folder for this version and mode of the kernels."""
    package = Path(__file__).parent
    digest = hashlib.sha256(f"{sys.version} {version('numba')} {package} {_PLAIN} {BOUNDS_CHECK}".encode())
    for source in [*sorted(package.rglob("*.py")), *sorted(package.with_name("protocols").glob("*.py"))]:
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    root = os.path.expanduser(os.environ.get(CACHE_VARIABLE) or f"{home}/navsim")  # noqa: PTH111
    folder = Path(root) / digest.hexdigest()[:16]
    if root.startswith("~") or not kernel_cache.is_writable(folder):  # the first, if there is no home
        folder = kernel_cache.stand_in(folder)
        os.environ[CACHE_VARIABLE] = str(folder.parent)
    kernel_cache.heal(folder)
    atexit.register(kernel_cache.heal, folder)
    return folder


def is_compiled() -> bool:
    """Whether the navigator's cycle, which takes most of the compiling, is in the cache."""
    return all(any(cache_folder().rglob(f"cycle.cycle-*.{kind}")) for kind in ("nbc", "nbi"))


def announce_compiling() -> None:
    """Warn of the wait if there will be one; child processes then stay quiet."""
    if not os.environ.get(_ANNOUNCED_VARIABLE) and not is_compiled():
        os.environ[_ANNOUNCED_VARIABLE] = "1"
        wait = "about 20 s" if _wants_pipeline() else "about a minute"
        structlog.get_logger().warning(f"compiling the kernels for this machine, once: this takes {wait}")


@contextmanager
def announced(name: str, what: str) -> Iterator[None]:
    """Around the compiling of kernels that only some runs need: warn of the wait, unless it has been had."""
    mark = cache_folder() / f"{name}.done"
    if not mark.exists():
        structlog.get_logger().warning(f"compiling {what}, once: this takes about half a minute")
    yield
    with suppress(OSError):
        mark.touch()


def allocate(dtype: Any) -> Any:
    """A zeroed array of one record, starting on a cache line."""
    import numpy as np

    from navsvc.layout import CACHE_LINE

    raw = np.zeros(dtype.itemsize + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + dtype.itemsize].view(dtype)


def _wants_pipeline() -> bool:
    return not _PLAIN and version("numba").startswith(_PIPELINE_NUMBAS)


@cache
def _pipeline() -> Any:
    """The module pipeline.py, or None for plain njit."""
    try:
        return import_module("navsvc.pipeline") if _wants_pipeline() else None
    except (ImportError, AttributeError) as error:
        structlog.get_logger().warning(f"using plain njit, as numba's internals have changed: {error}")
        return None


def _compile(function: F, **options: Any) -> F:
    import numba

    folder = cache_folder() / ("pipeline" if _pipeline() else "plain")
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return cast(F, numba.njit(boundscheck=BOUNDS_CHECK, **_OPTIONS, **options)(function))
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: F) -> F:
    """Compile a function that Python calls. It must not allocate: kernels have no heap."""
    if not (pipeline := _pipeline()):
        return _compile(function, cache=True)
    compiled: Any = _compile(function, cache=True, pipeline_class=pipeline.KernelCompiler)
    compiled._cache.__class__ = pipeline.KernelCache
    return cast(F, compiled)


def uncached_kernel(function: F) -> F:
    """As `kernel`, but compiled afresh, so that its intermediate form can be read."""
    return _compile(function, pipeline_class=_pipeline() and _pipeline().KernelCompiler)


def inner(function: F) -> F:
    """Compile a function for kernels to call. A call from Python compiles it afresh, uncached."""
    if not (pipeline := _pipeline()):
        return _compile(function)
    compiled: Any = _compile(function, no_cpython_wrapper=True, pipeline_class=pipeline.InnerCompiler)
    compiled.__class__ = pipeline.InnerDispatcher
    compiled.standalone = cache(lambda: _compile(function, pipeline_class=pipeline.KernelCompiler))
    return cast(F, compiled)


def inner_with(field: str) -> Callable[[F], F]:
    """As `inner`, for a function whose first argument is a record that may lack a field.

    For a record without it the function is never compiled, and a call gives 0 and costs nothing.
    """

    def decorate(function: F) -> F:
        from numba.extending import overload

        compiled = inner(function)

        def call(record: Record, *others: Any) -> Any:
            return compiled(record, *others)

        def nothing(record: Record, *others: Any) -> Any:
            return 0

        def stand_in(record: Record, *others: Any) -> Any:
            return compiled(record, *others) if field in record.dtype.names else 0

        options = _OPTIONS | {"boundscheck": BOUNDS_CHECK, "no_cpython_wrapper": True}
        options |= {"pipeline_class": _pipeline().InnerCompiler} if _pipeline() else {}

        @overload(stand_in, jit_options=options, strict=False)  # type: ignore[untyped-decorator]
        def choose(record: Any, *others: Any) -> Any:
            return call if field in record.fields else nothing

        return cast(F, stand_in)

    return decorate


def entry_point(function: F, *arguments: Any) -> F:
    """A kernel's machine code for arguments of just these types, without numba's look-up at each call."""
    import numba

    dispatcher: Any = function
    return cast(F, dispatcher.compile(tuple(map(numba.typeof, arguments))))
