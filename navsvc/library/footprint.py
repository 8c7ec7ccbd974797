"""How much flash and stack a library takes, from its object file and its assembly."""

import re
from functools import cache

import llvmlite.binding as llvm

HELPERS_STACK_BYTES = 1024
"""Allowed for libm and the compiler's helpers, which are the user's own."""
_LOADED = (b".text", b".rodata", b".data", b".ARM.exidx", b".rdata", b"__text", b"__const", b"__literal")
_REGISTERS = re.compile(r"\t(v?)push(?:\.w)?\t\{(.*)\}")
_GROWTH = re.compile(
    r"\tsub[.w]*\tsp, (?:sp, )?#(\d+)(, lsl #12)?|\[sp, #-(\d+)\]!"
    r"|\t(?:subq\t\$|andq\t\$-)(\d+), %rsp|\t(pushq)\t"
)
_X86_FRAME_BYTES = 8 + 128
"""The return address, and the red zone that a function may use without saying so."""


def flash_bytes(object_file: bytes) -> int:
    sections = llvm.ObjectFileRef.from_data(object_file).sections()
    return sum(section.size() for section in sections if (section.name() or b"").startswith(_LOADED))


def _frame_bytes(body: str) -> int:
    """All that it ever takes from the stack, as if on one path."""
    total = _X86_FRAME_BYTES * ("%rsp" in body or "retq" in body)
    for double, names in _REGISTERS.findall(body):
        total += (8 if double else 4) * len(names.split(","))
    for size, shifted, indexed, x86, push in _GROWTH.findall(body):
        total += int(size or indexed or x86 or 8 * bool(push)) << 12 * bool(shifted)
    return total


def stack_bytes(assembly: str) -> int:
    """An upper bound: the deepest chain of calls. No kernel calls itself."""
    _, *parts = re.split(r'(?m)^"?(_*(?:navsvc_|ZN|numba)[^\s":]*)"?:.*$', assembly)
    bodies = dict(zip(parts[::2], parts[1::2], strict=True))

    @cache
    def depth(name: str) -> int:
        called = (
            set(re.findall(r'(?m)^\t(?:bl?|b\w\w|callq|j\w+)(?:\.w)?\t"?([^\s"@]+)', bodies[name]))
            & bodies.keys()
        )
        return _frame_bytes(bodies[name]) + max(map(depth, called), default=0)

    return max(map(depth, bodies)) + HELPERS_STACK_BYTES
