"""From the kernels to an object file: numba gives LLVM's intermediate form, and LLVM retargets it."""

import hashlib
import platform
import re
import sys
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import structlog

from navsvc import jit
from navsvc.library.interface import FUNCTIONS
from navsvc.library.memory import Image, Sizes
from protocols.drafts import replacing
from protocols.errors import InputError


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str
    precision: str
    """Of the gravity sum."""
    gcc_flags: str = ""


# The vendor field is needed, or floats are passed in the wrong registers.
_THUMB = "thumbv7em-unknown-none-eabihf"
_HARD = "-mthumb -mfloat-abi=hard"
TARGETS = {
    "host": Target(llvm.get_process_triple(), "", "", "f8"),
    "cortex-m4": Target(_THUMB, "cortex-m4", "", "f4", f"-mcpu=cortex-m4 -mfpu=fpv4-sp-d16 {_HARD}"),
    "cortex-m7": Target(_THUMB, "cortex-m7", "", "f8", f"-mcpu=cortex-m7 -mfpu=fpv5-d16 {_HARD}"),
    "aarch64": Target("aarch64-unknown-linux-gnu", "", "", "f8"),
}


def cached(name: str, key: object, make: Any) -> bytes:
    """Beside the kernels, whose folder is named after their sources."""
    path = jit.cache_folder() / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.built"
    if path.is_file() and hashlib.sha256((data := path.read_bytes())[32:]).digest() == data[:32]:
        return data[32:]
    made: bytes = make()
    with replacing(path) as draft:
        draft.write_bytes(hashlib.sha256(made).digest() + made)
    return made


def _intermediate(sizes: Sizes) -> bytes:
    """The name of the entry function, and then the module."""
    from navsvc.library.calls import entry_for

    if jit.BOUNDS_CHECK:
        raise InputError("a flight library cannot report an IndexError: unset NAVSIM_BOUNDS_CHECK")
    structlog.get_logger().warning(
        "compiling the flight library for these settings, once: this takes about 30 s"
    )
    entry: Any = jit.uncached_kernel(entry_for(sizes))
    entry.compile("int64(int64, int64, int64, int64, int64, int64)")
    (result,) = entry.overloads.values()
    return f"{result.fndesc.llvm_func_name}\n{entry.inspect_llvm(result.signature.args)}".encode()


def _wrappers(entry: str, constants: bytes, word: str) -> str:
    """The C functions. numba's own return their value, and any exception, through pointers."""
    escaped = "".join(f"\\{byte:02X}" for byte in constants)
    lines = [f'@navsvc.constants = private constant [{len(constants)} x i8] c"{escaped}", align 8']
    lines.append(f'declare i32 @"{entry}"(ptr, ptr, i64, i64, i64, i64, i64, i64)')
    for number, function in enumerate(FUNCTIONS):
        kinds = [
            "ptr",
            *("ptr" if "*" in one else word if "size_t" in one else "i64" for one in function.parameters),
        ]
        parameters = ", ".join(f"{kind} %a{n}" for n, kind in enumerate(kinds))
        lines.append(f"define i32 @navsvc_{function.name}({parameters}) nounwind {{")
        for n, kind in enumerate(kinds):
            widen = {"ptr": "ptrtoint", "i64": "bitcast", "i32": "zext"}[kind]
            lines.append(f"%b{n} = {widen} {kind} %a{n} to i64")
        given = ", ".join(f"i64 %b{n}" if n < len(kinds) else "i64 0" for n in range(4))
        lines += [
            "%at = ptrtoint ptr @navsvc.constants to i64",
            "%result = alloca i64",
            "%raised = alloca ptr",
        ]
        lines.append(f'call i32 @"{entry}"(ptr %result, ptr %raised, i64 {number}, {given}, i64 %at)')
        lines += ["%wide = load i64, ptr %result", "%narrow = trunc i64 %wide to i32", "ret i32 %narrow", "}"]
    return "\n".join(lines)


def _machine(target: Target, for_jit: bool) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    relocation = (
        "static"
        if target.triple == _THUMB or (for_jit and platform.machine() in ("x86_64", "AMD64"))
        else "pic"
    )
    return llvm.Target.from_triple(target.triple).create_target_machine(
        target.cpu,
        target.features,
        opt=2,
        reloc=relocation,
        codemodel="jitdefault" if for_jit else "small",
        jit=for_jit,
    )


def _module(image: Image, target: Target, machine: Any) -> Any:
    entry, _, text = (
        cached("library", image.sizes, lambda: _intermediate(image.sizes)).decode().partition("\n")
    )
    text = re.sub(r'(?m)^target .*$|"target-(cpu|features)"="[^"]*"', "", text)
    word = "i32" if target.triple == _THUMB or sys.maxsize < 2**32 else "i64"
    module, wrappers = llvm.parse_assembly(text), llvm.parse_assembly(_wrappers(entry, image.constants, word))
    for one in (module, wrappers):
        one.triple, one.data_layout = target.triple, str(machine.target_data)
    module.link_in(wrappers)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and not value.name.startswith(("navsvc_", "llvm.")):
            value.linkage = "internal"
    for function in module.functions:
        function.add_function_attribute("nounwind")
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.loop_interleaving = options.loop_unrolling = (
        options.slp_vectorization
    ) = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    module.verify()
    return module


def object_file(image: Image, name: str, for_jit: bool = False) -> bytes:
    def make() -> bytes:
        machine = _machine(TARGETS[name], for_jit)
        return bytes(machine.emit_object(_module(image, TARGETS[name], machine)))

    return cached("object", (image.sizes, image.constants, name, for_jit), make)


def assembly(image: Image, name: str) -> str:
    def make() -> bytes:
        machine = _machine(TARGETS[name], False)
        return str(machine.emit_assembly(_module(image, TARGETS[name], machine))).encode()

    return cached("assembly", (image.sizes, name), make).decode()


def engine(image: Image) -> Any:
    """The library for this machine, loaded into this process."""
    loaded = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(TARGETS["host"], True))
    loaded.add_object_file(llvm.ObjectFileRef.from_data(object_file(image, "host", for_jit=True)))
    loaded.finalize_object()
    return loaded
