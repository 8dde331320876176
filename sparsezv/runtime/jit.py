"""The one way to write a kernel, and the machine instructions that Numba does not expose.

Compiling a kernel takes about a second, and even loading Numba takes longer than a small problem.
So a kernel is interpreted until that has cost about as much as compiling it, or as loading it if it
is cached. Both forms give the same bits, so the choice shows in nothing but the time.
``SPARSEZV_KERNELS=compiled`` in the environment compiles each at its first call.

Kernels avoid ``:=``, which Numba fails to type in some positions.
"""

import inspect
import math
import os
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from sparsezv.errors import unknown

from . import memory
from .interpreting import Run, Unsigned, Unsuited, spend
from .kernels import Definition, Intrinsic, kind_of
from .progress import is_one_run

F = TypeVar("F", bound=Callable[..., Any])

# In steps of the interpreter, which takes two or three million a second.
_BEFORE_LOADING = 500_000  # of all the kernels that are cached
_BEFORE_COMPILING = 2_500_000  # of all kernels
_OWN, _PER_HELPER = 400_000, 100_000  # then of each kernel: roughly a third of its compiling
_CALL = 100  # what entering the interpreter is charged, so that many tiny calls count too
# In transitions. A program may solve a chain many times, and a command does so once.
_LARGE, _LARGE_FOR_ONE_RUN = 5_000, 200_000


class _Process:
    def __init__(self) -> None:
        self.before_loading: float = _BEFORE_LOADING
        self.before_compiling: float = _BEFORE_COMPILING
        self.interpreted: dict[tuple[Kernel, Any], None] = {}  # each with the kind of its arguments

    @cached_property
    def compiles(self) -> bool:
        mode = os.environ.get("SPARSEZV_KERNELS") or "auto"
        if mode not in ("auto", "compiled"):
            raise unknown("value of SPARSEZV_KERNELS", mode, ["auto", "compiled"])
        return mode == "compiled"


_process = _Process()


@cache
def _cached_names(folder: Path) -> set[str]:
    """Of the kernels that Numba has cached for the modules in `folder`, in some version."""
    own = os.environ.get("NUMBA_CACHE_DIR")
    files = Path(own).glob(f"{folder.name}_*/*.nbi") if own else folder.glob("__pycache__/*.nbi")
    return {file.name.rpartition("_")[0] for file in files}


class Kernel(Definition):
    def __init__(self, function: Any, in_numpy: Any = None, **options: bool) -> None:
        super().__init__(function, **options)
        self.in_numpy: Callable[..., Any] | None = in_numpy
        self._steps = 0.0
        self._compiled: dict[tuple[type, ...], Callable[..., Any]] = {}

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if named:
            arguments = inspect.signature(self.py_func).bind(*arguments, **named).args
        classes = tuple(map(type, arguments))
        if whole := [i for i in self._reals if classes[i : i + 1] == (int,)]:
            return self(*(float(x) if i in whole else x for i, x in enumerate(arguments)))
        if classes not in self._compiled:
            kind = kind_of(arguments)
            while (steps := self._allowance(kind)) > 0:
                run = Run(steps)
                try:
                    result = run(self, arguments, self.in_numpy)
                except Unsuited:
                    self._charge(steps + 1 if run.steps < 0 else math.inf)
                else:
                    self._charge(steps - run.steps + _CALL)
                    _process.interpreted[self, kind] = None
                    return result
            _process.before_loading = _process.before_compiling = 0
            self._compiled[classes] = self._entry(kind).call
        return self._compiled[classes](*arguments)

    @cached_property
    def _reals(self) -> list[int]:
        """The places of the parameters that are floats. A whole number there would be compiled
        for apart."""
        code, annotations = self.py_func.__code__, self.py_func.__annotations__
        names = code.co_varnames[: code.co_argcount]
        return [i for i, name in enumerate(names) if annotations.get(name) is float]

    @cached_property
    def _may_be_cached(self) -> bool:
        """As far as can be told without Numba, which looks elsewhere if it cannot write here."""
        file = Path(self.py_func.__code__.co_filename)
        is_listed = f"{file.stem}.{self.py_func.__name__}" in _cached_names(file.parent)
        return is_listed or not os.access(file.parent, os.W_OK)

    def _allowance(self, kind: Any) -> float:
        if _process.compiles or self._steps == math.inf:
            return 0
        if self._may_be_cached:
            if _process.before_loading > 0:
                return _process.before_loading
            if self._entry(kind).is_cached():
                return 0
            self._may_be_cached = False
        if _process.before_compiling > 0:
            return _process.before_compiling
        return _OWN + _PER_HELPER * len(self.helpers) - self._steps

    def _charge(self, steps: float) -> None:
        self._steps += steps
        _process.before_compiling -= steps
        if self._may_be_cached:
            _process.before_loading -= steps

    def _entry(self, kind: Any) -> Any:
        memory.require_for_llvm(0, "running compiled code")
        from .caching import entry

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


def kernel_like(in_numpy: Callable[..., Any]) -> Callable[[F], F]:
    """Like `kernel`, where small problems need more steps than the interpreter is allowed.

    `in_numpy` runs in its place, and gives the same bits. It counts its work with `spend`, and
    writes only what the kernel would overwrite until it is sure to finish. It may return
    ``NotImplemented`` at once, and leave the call to the interpreter.
    """

    def decorate(function: F) -> F:
        return cast(F, Kernel(function, in_numpy))

    return decorate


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
    if not (a and b):
        return float(a) * b + c
    spend(4)
    try:
        (p, q), (r, s), (t, u) = a.as_integer_ratio(), b.as_integer_ratio(), c.as_integer_ratio()
    except (OverflowError, ValueError):  # one is not finite
        return c if math.isfinite(a) and math.isfinite(b) else a * b + c
    top = p * r * u + t * q * s
    try:
        return top / (q * s * u)
    except OverflowError:
        return math.inf if top > 0 else -math.inf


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
