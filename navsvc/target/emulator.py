"""The library, linked with the user's own libm and compiler helpers, running in unicorn."""

import ctypes
import io
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from navsvc.dynamics.arrays import Floats
from navsvc.library import compiler
from navsvc.library.calls import SEAL
from navsvc.library.hosted import Call
from navsvc.library.interface import FUNCTIONS
from navsvc.library.memory import Image
from navsvc.target.costs import KINDS, mix
from protocols.errors import InputError

GCC = "arm-none-eabi-gcc"
RETURN_AT, FLASH_AT, FLASH_BYTES = 0x8000, 0x10000, 1 << 20
RAM_AT, STACK_BYTES, ARGUMENT_BYTES = 0x20000000, 1 << 16, 1 << 14
_MEMORY_AT = RAM_AT + STACK_BYTES + ARGUMENT_BYTES
_PAINT = b"\xa5"


def check_tools() -> None:
    try:
        import elftools  # noqa: F401
        import unicorn  # noqa: F401
    except ImportError:
        raise InputError("service.target needs the processor emulator: pip install '.[target]'") from None
    if not shutil.which(GCC):
        raise InputError(
            f"service.target takes libm and the floating-point helpers from your toolchain: put {GCC} on the "
            "PATH, with newlib (on Debian, apt install gcc-arm-none-eabi libnewlib-arm-none-eabi)"
        )


def _linked(image: Image, target: str) -> bytes:
    def link() -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "navsvc.o").write_bytes(compiler.object_file(image, target))
            flags = [*compiler.TARGETS[target].gcc_flags.split(), "-nostartfiles", "-Wl,-e,navsvc_step"]
            command = [GCC, *flags, f"-Wl,-Ttext={FLASH_AT:#x}", "navsvc.o", "-lm", "-o", "navsvc.elf"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
            if done.returncode:
                raise InputError(
                    f"{GCC} could not link the library; is newlib installed? {done.stderr[-500:]}"
                )
            return (Path(folder) / "navsvc.elf").read_bytes()

    tool = Path(shutil.which(GCC) or GCC).resolve()
    return compiler.cached("linked", (image.sizes, image.constants, target, tool, tool.stat().st_mtime), link)


@cache
def _counter() -> Any:
    """A block's hook as machine code, since one in Python would cost a hundred times the block."""

    def count(_: Any, address: int, size: int, table: Any) -> None:
        at = address - FLASH_AT  # blocks begin on even addresses, so each has two places
        if 0 <= at < FLASH_BYTES:
            table[at] += 1
            table[at + 1] = size

    kinds = numba.types
    return numba.cfunc(kinds.void(kinds.voidptr, kinds.int64, kinds.uint32, kinds.CPointer(kinds.uint32)))(
        count
    )


class Processor:
    def __init__(self, image: Image, target: str) -> None:
        check_tools()
        import unicorn
        from elftools.elf.elffile import ELFFile
        from unicorn import arm_const
        from unicorn.unicorn_py3.unicorn import uclib

        self._registers, self._image = arm_const, image
        self.machine = machine = unicorn.Uc(
            unicorn.UC_ARCH_ARM,
            unicorn.UC_MODE_THUMB,  # with UC_MODE_MCLASS it would be a Cortex-M33, whatever the model
        )
        machine.ctl_set_cpu_model(getattr(arm_const, f"UC_CPU_ARM_{target.upper().replace('-', '_')}"))
        machine.mem_map(0, FLASH_AT + FLASH_BYTES)
        machine.mem_map(RAM_AT, -(-(_MEMORY_AT - RAM_AT + image.layout.itemsize) // 4096) * 4096)
        machine.mem_write(RAM_AT, _PAINT * STACK_BYTES)
        elf, self.flash_bytes = ELFFile(io.BytesIO(_linked(image, target))), 0
        for section in elf.iter_sections():
            if section["sh_flags"] & 2 and section["sh_type"] != "SHT_NOBITS":
                machine.mem_write(section["sh_addr"], section.data())
                self.flash_bytes += section["sh_size"]
        symbols = {one.name: one["st_value"] for one in elf.get_section_by_name(".symtab").iter_symbols()}
        self._functions = {one.name: (symbols[f"navsvc_{one.name}"], one.parameters) for one in FUNCTIONS}
        self._blocks, self._mixes = (
            np.zeros((FLASH_BYTES // 2, 2), np.uint32),
            dict[tuple[int, int], Floats](),
        )
        self._used = self._blocks[: self.flash_bytes // 2 + 4096]
        hook, table = ctypes.c_void_p(_counter().address), ctypes.c_void_p(self._blocks.ctypes.data)
        everywhere = ctypes.c_uint64(1), ctypes.c_uint64(0)
        uclib.uc_hook_add(
            machine._uch, ctypes.byref(ctypes.c_size_t()), unicorn.UC_HOOK_BLOCK, hook, table, *everywhere
        )
        self.call("start", image.layout.itemsize)
        self._constants_at = int(self.memory()["constants_at"][0])

    def memory(self) -> Any:
        return np.frombuffer(
            self.machine.mem_read(_MEMORY_AT, self._image.layout.itemsize), self._image.layout
        )

    def load(self, snapshot: Any) -> None:
        """Take on the memory of the library on another machine, with its addresses made ours."""
        own = snapshot[0]
        own["seal"], own["constants_at"] = SEAL ^ _MEMORY_AT, self._constants_at
        own["nav"]["model"]["forces"]["gravity"]["terms_at"] = self._constants_at + own["terms_offset"]
        self.machine.mem_write(_MEMORY_AT, snapshot.tobytes())

    def call(self, name: str, *arguments: Any) -> int:
        """By Arm's calling convention, in which a 64-bit integer starts on an even word."""
        (address, parameters), machine, names = self._functions[name], self.machine, self._registers
        words = [_MEMORY_AT]
        for kind, value in zip(parameters, arguments, strict=True):
            if isinstance(value, np.ndarray):
                machine.mem_write(RAM_AT + STACK_BYTES, value.tobytes())
                value = RAM_AT + STACK_BYTES
            words += (
                [*[0] * (len(words) % 2), value & 0xFFFFFFFF, value >> 32] if "int64_t" in kind else [value]
            )
        stack_at = RAM_AT + STACK_BYTES - 16
        machine.mem_write(stack_at, np.array(words[4:], np.uint32).tobytes())
        for at, word in enumerate(words[:4]):
            machine.reg_write(names.UC_ARM_REG_R0 + at, word)
        machine.reg_write(names.UC_ARM_REG_SP, stack_at)
        machine.reg_write(names.UC_ARM_REG_LR, RETURN_AT | 1)
        machine.emu_start(address | 1, RETURN_AT)
        return ctypes.c_int32(machine.reg_read(names.UC_ARM_REG_R0)).value

    def count(self, calls: list[Call]) -> Floats:
        """Make some calls, and give the instructions of each of `KINDS` that they took."""
        self._used[:, 0] = 0
        for name, arguments in calls:
            self.call(name, *arguments)
        total = np.zeros(len(KINDS))
        for at in np.flatnonzero(self._used[:, 0]).tolist():
            times, size = self._used[at].tolist()
            if (at, size) not in self._mixes:
                self._mixes[at, size] = mix(bytes(self.machine.mem_read(FLASH_AT + 2 * at, size)))
            total += times * self._mixes[at, size]
        return total

    @property
    def stack_bytes(self) -> int:
        """The most that any call has used."""
        return len(bytes(self.machine.mem_read(RAM_AT, STACK_BYTES)).lstrip(_PAINT))
