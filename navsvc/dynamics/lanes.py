"""Eight floats that a kernel adds and multiplies at once.

LLVM maps them to whatever vector registers the processor has. Its own loop vectoriser cannot keep
running sums in registers across an outer loop, which is where the gravity kernel spends its time.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from navsvc.dynamics.arrays import Floats
from navsvc.jit import BOUNDS_CHECK, inner

WIDTH = 8
_LanesType = type("Lanes", (types.Type,), {"__module__": __name__})
_LANES = {types.float64: _LanesType("Lanes"), types.float32: _LanesType("SingleLanes")}
_VECTORS = {
    _LANES[types.float64]: ir.VectorType(ir.DoubleType(), WIDTH),
    _LANES[types.float32]: ir.VectorType(ir.FloatType(), WIDTH),
}
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTORS[kind]))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, first = context.make_array(signature.args[0])(context, builder, args[0]), args[1]
    if BOUNDS_CHECK:
        for index in (first, builder.add(first, first.type(WIDTH - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    vector = _VECTORS[_LANES[signature.args[0].dtype]]
    return builder.bitcast(builder.gep(array.data, [first]), vector.as_pointer())


def _load(_: Any, values: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=values.dtype.bitwidth // 8)

    return _LANES[values.dtype](values, types.intp), emit


def _store(_: Any, values: Any, at: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=values.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(values, types.intp, lanes), emit


def _emit_spread(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    first = builder.insert_element(_VECTORS[signature.return_type](None), args[-1], ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _spread(_: Any, value: Any) -> Any:
    return _LANES[types.float64](types.float64), _emit_spread


def _spread_like(_: Any, values: Any, value: Any) -> Any:
    return _LANES[values.dtype](values, values.dtype), _emit_spread


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=["contract"])

    apply = intrinsic(lambda _, a, b: (a(a, b), emit))
    overload(operation, jit_options={"_nrt": False})(
        lambda a, b: (lambda a, b: apply(a, b)) if a == b and a in _VECTORS else None
    )


load_lanes: Callable[[Any, int], Any] = intrinsic(_load)
"""Eight values of a contiguous array, from a flat index. Only NAVSIM_BOUNDS_CHECK=1 checks it."""
store_lanes: Callable[[Any, int, Any], None] = intrinsic(_store)
spread: Callable[[float], Any] = intrinsic(_spread)
"""One value in every lane."""
spread_like: Callable[[Any, float], Any] = intrinsic(_spread_like)
"""The same, in the precision of an array."""

_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@inner
def add_scaled(target: Floats, factor: float, source: Floats, length: int) -> None:
    """target += factor source, over `length` rounded up to whole lanes."""
    for at in range(0, length, WIDTH):
        store_lanes(target, at, load_lanes(target, at) + spread(factor) * load_lanes(source, at))


@inner
def set_scaled(target: Floats, factor: float, source: Floats, length: int) -> None:
    """target = factor source, over `length` rounded up to whole lanes."""
    for at in range(0, length, WIDTH):
        store_lanes(target, at, spread(factor) * load_lanes(source, at))
