"""navsim from Python: the names of `sim.api`, loaded on first use so that the command starts quickly."""

from importlib import import_module
from typing import TYPE_CHECKING

from navsvc import require_own

require_own("sim")

if TYPE_CHECKING:
    from sim.api import *  # noqa: F403
else:

    def __getattr__(name):
        if name == "__all__" or (not name.startswith("_") and name in __dir__()):
            return getattr(import_module("sim.api"), name)
        raise AttributeError(f"module 'navsim' has no attribute {name!r}")

    def __dir__():
        return import_module("sim.api").__all__
