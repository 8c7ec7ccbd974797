"""A user's Python class, loaded from a file. It prints to stderr, and its errors name their line."""

import contextlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from protocols.errors import InputError


@cache
def _module(file: Path, changed_ns: int) -> ModuleType:
    """Its folder goes last on the path, so that it can import its neighbours."""
    name = f"navsim_plugin_{file.stem}"
    spec = importlib.util.spec_from_loader(name, None, origin=str(file))
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    module.__file__ = str(file)
    sys.path += [str(file.parent)] * (str(file.parent) not in sys.path)
    exec(compile(file.read_bytes(), file, "exec"), vars(module))
    return module


class Plugin(NamedTuple):
    file: Path
    options: dict[str, Any]
    """Keyword arguments for its class."""

    def named(self) -> dict[str, Any]:
        """As far as it is the same on another machine."""
        return {"file": self.file.name, "options": self.options}

    def check(self) -> None:
        if not self.file.is_file():
            raise InputError(f"{self.file} is not a file: name the Python file that holds your class")

    def make(self, base: type, *arguments: object) -> Any:
        """An instance of the file's own subclass of `base`; of the last, if it has several."""
        self.check()
        with self.running():
            module = _module(self.file, self.file.stat().st_mtime_ns)
        classes = [one for one in vars(module).values() if isinstance(one, type) and issubclass(one, base)]
        if not (own := [one for one in classes if one.__module__ == module.__name__]):
            raise InputError(f"{self.file} defines no subclass of navsim.{base.__name__}: add one")
        try:
            inspect.signature(own[-1]).bind(*arguments, **self.options)
        except TypeError as error:
            raise InputError(
                f"{self.file}: the options do not fit {own[-1].__name__}.__init__ ({error}): change one"
            ) from None
        with self.running():
            return own[-1](*arguments, **self.options)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        try:
            with contextlib.redirect_stdout(sys.stderr):
                yield
        except (Exception, SystemExit) as error:
            lines = [
                one.lineno
                for one in traceback.extract_tb(error.__traceback__)
                if one.filename == str(self.file)
            ]
            where = f", line {lines[-1]}" if lines else ""
            raise InputError(f"{self.file}{where}: {type(error).__name__}: {error}") from None
