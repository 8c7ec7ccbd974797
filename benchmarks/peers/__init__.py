"""The peers, each set up for the work in `work.py` in the fastest way that we found.

A peer's module loads its library when imported. For a day of truth it has `day(step_s)`, `STEPS_S` from
loose to tight, `METHOD`, and `CONVERGED_STEP_S` if its forces are not the reference's. For a cycle it
has `start_filter(job)`. `MORE_IN_A_DAY` and `MORE_IN_A_CYCLE` say what it does there that we do not.
"""

import importlib
import os
from functools import cache
from types import ModuleType

MODULES = {"brahe": "with_brahe", "Orekit": "with_orekit", "satkit": "with_satkit"}


@cache
def _load(name: str) -> ModuleType | str:
    os.environ.update(BRAHE_NETWORK_MODE="offline", SATKIT_OFFLINE="1")
    try:
        return importlib.import_module(f"{__name__}.{MODULES[name]}")
    except Exception as error:  # each library has its own ways of being absent
        reason = " ".join(str(error).split()).partition(". ")[0]
        return f"{name} left out: {reason or type(error).__name__}"


def load(*names: str) -> tuple[dict[str, ModuleType], list[str]]:
    """The peers that load, and a note on each that does not."""
    tried = {name: _load(name) for name in names}
    loaded = {name: peer for name, peer in tried.items() if isinstance(peer, ModuleType)}
    return loaded, [note for note in tried.values() if isinstance(note, str)]
