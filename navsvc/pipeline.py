"""A numba pipeline that optimises a kernel once, as a whole.

By itself numba optimises and generates machine code for every function together with all that it calls,
so the work grows with the depth of the calls: the navigator's cycle takes three times as long to compile.
Here inner functions stop at LLVM's intermediate form. This leans on numba's internals, so jit.py uses it
only on the versions that it lists, and only if it imports.
"""

from typing import Any

from llvmlite.binding import create_pass_builder, create_pipeline_tuning_options
from numba.core import caching, codegen, compiler, registry
from numba.core.runtime import rtsys

# An override of a method that numba has renamed would never be called, and nothing would say so.
for _name in ("_optimize_final_module", "_finalize_final_module", "get_pointer_to_function"):
    getattr(codegen.JITCodeLibrary, _name)
_load_overload = caching.FunctionCache._load_overload


class _NoEngine:
    """Stands in for the code generator where numba would publish a finished function."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _InnerLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _KernelLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        """Loops are short or already written in lanes, so vectorising and unrolling them only adds code."""
        options = create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.loop_interleaving = options.loop_unrolling = False
        options.slp_vectorization = False
        builder = create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class InnerCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _InnerLibrary(_NoEngine(self.state.targetctx.codegen()), function.__qualname__)
        return super().compile_extra(function)


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class InnerDispatcher(registry.CPUDispatcher):  # type: ignore[misc]
    """An inner function has no machine code of its own, so Python's calls go to a separate copy."""

    def __call__(self, *args: Any) -> Any:
        return self.standalone()(*args)


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Loads machine code without first importing all that numba can compile, which takes half a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return _load_overload(self, signature, context)
