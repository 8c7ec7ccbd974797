"""The library, called from Python through its C interface."""

import ctypes
import zlib
from typing import Any

import numpy as np

from navsvc.jit import allocate
from navsvc.library import interface
from navsvc.library.compiler import engine
from navsvc.library.memory import Image
from protocols.messages import Command, Fix

Call = tuple[str, tuple[Any, ...]]
"""A function's name and its arguments after the navigator: integers, and arrays to pass by address."""


def structure(layout: np.dtype[Any], **fields: Any) -> Any:
    made = np.zeros(1, layout)
    for name, value in fields.items():
        made[name] = value or 0
    return made


def fix_call(fix: Fix) -> Call:
    given = fix.model_dump(include=set(interface.FIX.names or ()))
    return "submit_fix", (structure(interface.FIX, **given, has_velocity=bool(fix.velocity_mps)),)


def command_call(command: Command, now_ns: int) -> Call:
    if command.action == "reset":
        return "reset", ()
    layout = interface.STATE if command.action == "upload_state" else interface.BURN
    given = structure(layout, **command.model_dump(include=set(layout.names or ())))
    return command.action, (given, now_ns) if command.action == "upload_state" else (given,)


def restore_call(image: Image, saved: dict[str, Any], policy: list[Any] | None, now_ns: int) -> Call:
    """From what `Navigator.save` and `PowerPolicy.save` give."""
    buffer, size = (
        structure(image.saved, identity=image.identity, support=saved["support"]),
        len(image.states),
    )
    own, estimate = buffer[0], buffer[0]["estimate"]
    estimate["time_ns"], estimate["activity"], estimate["nominal"][:6] = (
        saved["time_ns"],
        saved["activity"],
        saved["nominal"],
    )
    estimate["x"][:size], estimate["p"][:, :size] = saved["state"], saved["covariance"]
    own["noise_ratio"], own["burn_count"] = saved["scatter"], len(saved["burns"])
    for at, burn in enumerate(saved["burns"]):
        own["burns"][at] = tuple(burn)
    if policy:
        own["start_ns"], own["spent_wh"], own["on"], own["last_ns"] = *policy[:3], now_ns
    own["crc"] = zlib.crc32(buffer.tobytes()[8:])
    return "restore", (buffer, buffer.nbytes, now_ns)


class HostedLibrary:
    def __init__(self, image: Image) -> None:
        self._engine, self.memory = engine(image), allocate(image.layout)
        self._address = self.memory.ctypes.data
        self._functions = {}
        for function in interface.FUNCTIONS:
            kinds = (
                ctypes.c_int64 if "int64_t" in one else ctypes.c_size_t for one in ("", *function.parameters)
            )
            address = self._engine.get_function_address(f"navsvc_{function.name}")
            self._functions[function.name] = ctypes.CFUNCTYPE(ctypes.c_int, *kinds)(address)
        self.call("start", self.memory.nbytes)

    def call(self, name: str, *arguments: Any) -> int:
        given = (one.ctypes.data if isinstance(one, np.ndarray) else one for one in arguments)
        return int(self._functions[name](self._address, *given))
