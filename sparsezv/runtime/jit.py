"""The one way to compile a kernel, and the machine instructions that Numba does not expose.

Kernels avoid ``:=``, which Numba fails to type in some positions.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package folder nor the user's cache can be written
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic, which the proofs of the error bounds rely on."""
    return _compile(function)


def inline(function: F) -> F:
    """Like `kernel`, for a helper that is called for each state or edge, and makes no array.

    It keeps no reference counts, which would cost more than its work.
    """
    return _compile(function, forceinline=True, _nrt=False)


def reordering_kernel(function: F) -> F:
    """Like `kernel`, but sums may be reordered and fused, so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})


def _fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), emit


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(hint, [address, word(0), word(3), word(1)])  # read, keep, data
        return context.get_dummy_value()

    return numba.void(array, numba.int64), emit


def _multiply_high(typing_context: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.IntType(128)
        product = builder.mul(*(builder.zext(x, double) for x in arguments))
        return builder.trunc(builder.lshr(product, double(64)), ir.IntType(64))

    return numba.uint64(numba.uint64, numba.uint64), emit


#: The upper 64 bits of the product of two unsigned words. Only inside kernels.
multiply_high: Callable[[Any, Any], Any] = intrinsic(_multiply_high)
#: ``a * b + c`` with one rounding. Only inside kernels.
fma: Callable[[float, float, float], float] = intrinsic(_fma)
#: Start loading ``array[index]`` of a contiguous array into the cache. Only inside kernels.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
#: A machine integer in a kernel. The builtin ``int`` would keep an unsigned or a narrow type.
int64: Callable[[Any], int] = cast(Any, np.int64)
