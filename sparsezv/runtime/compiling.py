"""Kernels as machine code. Importing this imports Numba.

Numba notices a change only in a kernel's own file. So the name under which it caches a kernel holds
a digest of everything that goes into the code, and code of an earlier version is never found.

Numba counts the references to each array that a function gets, which costs more than the work of a
helper that is called for each state or edge. So a helper gets its arrays `Borrowed`.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import extending, types
from numba.core import event

from .kernels import ArrayKind, Definition, Intrinsic, digest_of
from .progress import announce

_SETTING = digest_of(
    Path(__file__).read_bytes(),
    [x.__version__ for x in (numba, llvmlite, np)],
    [getattr(numba.config, x) for x in ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE")],
)


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        announce("compiling kernels; they are cached for later runs where possible")

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


class Borrowed(types.Array):  # type: ignore[misc]
    """An array that the caller keeps alive, or a view of one."""

    def __init__(self, array: Any) -> None:
        shape = array.dtype, array.ndim, array.layout, not array.mutable
        super().__init__(*shape, name=f"borrowed {array.name}", aligned=array.aligned)

    def copy(
        self, dtype: Any = None, ndim: Any = None, layout: Any = None, readonly: Any = None
    ) -> Any:
        array = super().copy(dtype, ndim, layout, readonly)
        return Borrowed(array) if dtype is None and readonly is None else array  # or it is new


@extending.register_model(Borrowed)
class _BorrowedModel(extending.models.StructModel):  # type: ignore[misc]
    """That of an array, but for the type of the pointer to the count."""

    def __init__(self, manager: Any, borrowed: Any) -> None:
        model = manager.lookup(types.Array.copy(borrowed))
        names = ["parent", "nitems", "itemsize", "data", "shape", "strides"]
        members = [("meminfo", types.voidptr), *((x, model.get_type(x)) for x in names)]
        super().__init__(manager, borrowed, members)


def _borrowed(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        members = list(map(_borrowed, kind))
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    return Borrowed(kind) if type(kind) is types.Array else types.unliteral(kind)


def _holds_borrowed(kind: Any) -> bool:
    is_tuple = isinstance(kind, types.BaseTuple)
    return any(map(_holds_borrowed, kind)) if is_tuple else isinstance(kind, Borrowed)


def _lending(helper: FunctionType) -> Any:
    """An instruction that calls `helper` with borrowed arrays."""
    parameters = inspect.signature(helper)

    def lent(context: Any, builder: Any, value: Any, kind: Any) -> Any:
        if not isinstance(kind, types.BaseTuple):
            return value
        members = (builder.extract_value(value, i) for i in range(len(kind)))
        members = (lent(context, builder, *pair) for pair in zip(members, kind, strict=True))
        return context.make_tuple(builder, kind, list(members))

    def typer(typing_context: Any, *given: Any, **named: Any) -> Any:
        given = parameters.bind(*given, **named).args
        callee = typing_context.resolve_value_type(helper)
        call = typing_context.resolve_function_type(callee, tuple(map(_borrowed, given)), {})
        if _holds_borrowed(call.return_type):
            raise numba.TypingError(f"{helper.__name__} is inline, and so cannot return an array")

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            values = [lent(context, builder, *x) for x in zip(values, call.args, strict=True)]
            return context.get_function(callee, call)(builder, values)

        return call.return_type(*given), emit

    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    own = inspect.Signature([first, *parameters.parameters.values()])
    vars(typer).update(__signature__=own)
    typer.__name__ = helper.__name__
    return extending.intrinsic(typer)


def _options(kernel: Definition) -> dict[str, Any]:
    """Each is given, as a callee would inherit the others from its first caller."""
    fastmath = {"reassoc", "contract"} if kernel.reorders else False
    return {"error_model": "numpy", "fastmath": fastmath, "forceinline": kernel.inline}


def _function(kernel: Definition, *more: Any) -> FunctionType:
    function = kernel.rebound(_translated)
    function.__qualname__ = f"{function.__name__}_{digest_of(_SETTING, kernel, *more)}"
    return function


def _translated(value: Any) -> Any:
    return _callee(value) if isinstance(value, Definition | Intrinsic) else value


@cache
def _callee(value: Definition | Intrinsic) -> Any:
    if isinstance(value, Intrinsic):
        return extending.intrinsic(value.typer)
    function = extending.register_jitable(**_options(value))(_function(value))
    return _lending(function) if value.inline else function


def _tuples(kind: Any) -> Iterator[type]:
    if type(kind) is tuple:
        yield kind[0]
        for member in kind[1:]:
            yield from _tuples(member)


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, ArrayKind):
        return types.Array(numba.from_dtype(kind.dtype), kind.ndim, kind.layout, kind.readonly)
    if isinstance(kind, tuple):
        return types.BaseTuple.from_types(list(map(_numba_type, kind[1:])), kind[0])
    return numba.typeof(kind())


class Entry:
    """A kernel as Python calls it. The code depends on the fields of the named `tuples` that it
    gets, so they are part of its name."""

    def __init__(self, kernel: Definition, tuples: tuple[type, ...]) -> None:
        function = _function(kernel, tuples)
        self._name = f"{Path(inspect.getfile(function)).stem}.{function.__qualname__}"
        self.call: Callable[..., Any]
        try:
            self.call = numba.njit(cache=True, nogil=True, **_options(kernel))(function)
        except RuntimeError:  # neither the package folder nor the user's cache can be written
            self.call = numba.njit(nogil=True, **_options(kernel))(function)
        self._dispatcher: Any = self.call

    def is_cached(self) -> bool:
        """For some kinds of argument, at least."""
        with suppress(TypeError, OSError):  # there is no folder
            folder = Path(self._dispatcher.stats.cache_path)
            return any(folder.glob(f"{self._name}-*.nbi"))
        return False

    def prepare(self, kind: Any) -> None:
        self._dispatcher.compile(tuple(_numba_type(kind)))


_entries = cache(Entry)


def entry(kernel: Definition, kind: Any) -> Entry:
    """`kind` is that of the tuple of arguments."""
    return _entries(kernel, tuple(_tuples(kind)))
