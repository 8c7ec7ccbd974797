"""The flight software. It runs alone and never imports the bench."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path


def require_own(package: str) -> None:
    """Say so if a user's file or folder hides one of navsim's packages, whose names are common ones."""
    spec, ours = find_spec(package), Path(__file__).resolve().parents[1] / package
    if spec and spec.origin and Path(spec.origin).resolve().parent != ours:
        found = spec.origin.removesuffix("__init__.py")
        raise ImportError(f"{found} hides navsim's own package {package!r}: rename it, or move it elsewhere")


require_own("protocols")
import_module("protocols.moved")
