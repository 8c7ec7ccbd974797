"""Memory that is known only by its address, as the flight library's callers and its constants are."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic


def _record_at(_: Any, address: Any, layout: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(layout.dtype))

    return layout.dtype(types.int64, layout), emit


def _array_at(_: Any, address: Any, count: Any, kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.return_type)(context, builder)
        size = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
        data = builder.inttoptr(args[0], array.data.type)
        context.populate_array(array, data=data, shape=[args[1]], strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()

    return types.Array(kind.dtype, 1, "C")(types.int64, types.intp, kind), emit


# numba's own `carray` needs its heap.
record_at: Callable[[int, Any], Any] = intrinsic(_record_at)
array_at: Callable[[int, int, Any], Any] = intrinsic(_array_at)
