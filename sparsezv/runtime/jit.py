"""The one way to write a kernel, and the machine instructions that Numba does not expose.

Compiling a kernel takes about a second, and even loading Numba takes longer than a small problem.
So a kernel is interpreted until it has taken `_PATIENCE` steps, and compiled from then on. Both
forms give the same bits, so the choice shows in nothing but the time. ``SPARSEZV_KERNELS=compiled``
in the environment compiles each at its first call.

Kernels avoid ``:=``, which Numba fails to type in some positions.
"""

import inspect
import math
import os
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from sparsezv.errors import unknown

from .interpreting import Run, Unsigned, Unsuited, spend
from .kernels import Definition, Intrinsic, kind_of
from .progress import is_one_run

F = TypeVar("F", bound=Callable[..., Any])

# In steps of the interpreter, which takes some three million a second.
_PATIENCE = 600_000  # of each kernel; and of all together, before cached code is looked for
_CALL = 100
# In transitions. A program may solve a chain many times, and a command does so once.
_LARGE, _LARGE_FOR_ONE_RUN = 5_000, 200_000


class _Process:
    def __init__(self) -> None:
        self.steps = 0.0
        self.interpreted: dict[tuple[Kernel, Any], None] = {}  # each with the kind of its arguments

    @cached_property
    def compiles(self) -> bool:
        mode = os.environ.get("SPARSEZV_KERNELS") or "auto"
        if mode not in ("auto", "compiled"):
            raise unknown("value of SPARSEZV_KERNELS", mode, ["auto", "compiled"])
        return mode == "compiled"


_process = _Process()


class Kernel(Definition):
    def __init__(self, function: Any, **options: bool) -> None:
        super().__init__(function, **options)
        self._steps_left: float = _PATIENCE
        self._looked_for = False
        self._compiled: dict[tuple[type, ...], Callable[..., Any]] = {}

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if named:
            arguments = inspect.signature(self.py_func).bind(*arguments, **named).args
        classes = tuple(map(type, arguments))
        if classes not in self._compiled:
            kind = kind_of(arguments)
            if self._is_interpreted(kind):
                try:
                    return self._interpret(arguments, kind)
                except Unsuited:
                    self._steps_left = 0
            _process.steps = math.inf  # Numba is loaded, so cached code is cheap now
            self._compiled[classes] = self._entry(kind).call
        return self._compiled[classes](*arguments)

    def _is_interpreted(self, kind: Any) -> bool:
        if _process.compiles or self._steps_left <= 0:
            return False
        if _process.steps > _PATIENCE and not self._looked_for:
            self._looked_for = True
            if self._entry(kind).is_cached():
                self._steps_left = 0
        return self._steps_left > 0

    def _interpret(self, arguments: tuple[Any, ...], kind: Any) -> Any:
        run = Run(allowed := self._steps_left)
        result = run(self, arguments)
        self._steps_left -= (taken := allowed - run.steps + _CALL)
        _process.steps += taken
        _process.interpreted[self, kind] = None
        return result

    def _entry(self, kind: Any) -> Any:
        from .compiling import entry

        return entry(self, kind)


def expect(transitions: int) -> None:
    """A chain of this size is about to be used. After a large one all kernels are compiled, and
    those that ran before at once: so a small problem does warm a program up for a large one."""
    large = _LARGE_FOR_ONE_RUN if is_one_run() else _LARGE
    if transitions >= large and not _process.compiles:
        _process.compiles = True
        for used, kind in [] if is_one_run() else list(_process.interpreted):
            used._entry(kind).prepare(kind)


def kernel(function: F) -> F:
    """With strict IEEE arithmetic, which the proofs of the error bounds rely on."""
    return cast(F, Kernel(function))


def inline(function: F) -> F:
    """Like `kernel`, for a helper that is called for each state or edge, and returns no array.

    It keeps no reference counts, which would cost more than its work.
    """
    return cast(F, Kernel(function, inline=True))


def reordering_kernel(function: F) -> F:
    """Like `kernel`, but sums may be reordered and fused, so that they vectorise. It is always
    compiled."""
    return cast(F, Kernel(function, reorders=True))


def intrinsic(typer: Callable[..., Any], plain: Callable[..., Any] | None = None) -> Any:
    """A machine instruction, for use inside kernels only.

    `typer` is what ``numba.extending.intrinsic`` takes, and imports Numba in its body. `plain`
    gives the same bits in Python. Without it, a kernel that comes to the instruction is compiled.
    """
    return Intrinsic(typer, plain)


def _fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    import numba

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), emit


def _plain_fma(a: float, b: float, c: float) -> float:
    """Python rounds a quotient of integers correctly."""
    if not (a and b and math.isfinite(a) and math.isfinite(b)):
        return float(a) * b + c
    if not math.isfinite(c):
        return c
    spend(4)
    (p, q), (r, s), (t, u) = (float(x).as_integer_ratio() for x in (a, b, c))
    return (p * r * u + t * q * s) / (q * s * u)


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    import numba
    from llvmlite import ir
    from numba.core import cgutils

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
    import numba
    from llvmlite import ir

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.IntType(128)
        product = builder.mul(*(builder.zext(x, double) for x in arguments))
        return builder.trunc(builder.lshr(product, double(64)), ir.IntType(64))

    return numba.uint64(numba.uint64, numba.uint64), emit


def _plain_multiply_high(a: int, b: int) -> int:
    return Unsigned((int(a) % 2**64) * (int(b) % 2**64) >> 64)


#: The upper 64 bits of the product of two unsigned words. Only inside kernels.
multiply_high: Callable[[Any, Any], Any] = intrinsic(_multiply_high, _plain_multiply_high)
#: ``a * b + c`` with one rounding. Only inside kernels.
fma: Callable[[float, float, float], float] = intrinsic(_fma, _plain_fma)
#: Start loading ``array[index]`` of a contiguous array into the cache. Only inside kernels.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch, lambda *_: None)
#: A machine integer in a kernel. The builtin ``int`` would keep an unsigned or a narrow type.
int64: Callable[[Any], int] = cast(Any, np.int64)
