"""What a kernel is made of: its code, and all that the code refers to.

A kernel runs in one of two forms, `interpreting` or `compiling`. Both are made from one
`Definition`, which also gives the cached machine code its name.
"""

import hashlib
import inspect
import opcode
import sys
from collections.abc import Callable, Iterator
from functools import cached_property, update_wrapper
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}
_LOAD_GLOBAL = opcode.opmap["LOAD_GLOBAL"]


class Intrinsic:
    """A machine instruction. `typer` is what ``numba.extending.intrinsic`` takes, and `plain` does
    the same in Python, if anything does."""

    def __init__(self, typer: Callable[..., Any], plain: Callable[..., Any] | None) -> None:
        self.typer, self.plain = typer, plain

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self.typer.__name__} works only inside kernels")


class Definition:
    """What its function refers to is read once, at the first use."""

    def __init__(self, function: Any, *, inline: bool = False, reorders: bool = False) -> None:
        self.py_func: FunctionType = function
        self.inline, self.reorders = inline, reorders
        itself: Any = self
        update_wrapper(itself, function)

    @cached_property
    def _references(self) -> dict[str, Any]:
        return _references(self.py_func)

    @cached_property
    def digest(self) -> str:
        """It changes with the code, and with any helper, constant or class, however far away."""
        return digest_of(self.inline, self.reorders, _code_of(self.py_func), self._references)

    @cached_property
    def helpers(self) -> "set[Definition]":
        """All that are compiled with it."""
        found, waiting = set(), list(self._references.values())
        while waiting:
            if isinstance(value := waiting.pop(), _Members):
                waiting += value.used.values()
            elif isinstance(value, Definition):
                found |= {value, *value.helpers}
        return found

    def rebound(self, translate: Callable[[Any], Any], **more: Any) -> FunctionType:
        """A copy of the function, which sees ``translate(x)`` wherever it refers to ``x``."""

        def translated(value: Any) -> Any:
            if not isinstance(value, _Members):
                return translate(value)
            module = ModuleType(value.module)
            vars(module).update({name: translated(x) for name, x in value.used.items()})
            return module

        own, seen = self.py_func, {name: translated(x) for name, x in self._references.items()}
        cells = tuple(CellType(seen[name]) for name in own.__code__.co_freevars)
        space = seen | {"__name__": own.__module__} | more
        return FunctionType(own.__code__, space, own.__name__, own.__defaults__, cells)


class _Members(NamedTuple):
    """The part of one of our modules that a function uses."""

    module: str
    used: dict[str, Any]


def _is_ours(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] not in _LIBRARIES


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)


def _global_names(code: CodeType) -> Iterator[str]:
    """``dis.get_instructions`` would take longer than a small solve."""
    high = 0
    for operation, low in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if operation == _LOAD_GLOBAL:
            yield code.co_names[(high | low) >> 1]
        high = (high | low) << 8 if operation == opcode.EXTENDED_ARG else 0


def _references(function: FunctionType) -> dict[str, Any]:
    codes = list(_codes(function.__code__))
    attributes = [name for code in codes for name in code.co_names]

    def used(space: dict[str, Any], names: list[str], inside: tuple[Any, ...]) -> dict[str, Any]:
        found = {name: space[name] for name in names if name in space}
        for name, x in found.items():
            if isinstance(x, ModuleType) and _is_ours(x.__name__) and x not in inside:
                found[name] = _Members(x.__name__, used(vars(x), attributes, (*inside, x)))
        return found

    found = used(function.__globals__, [x for code in codes for x in _global_names(code)], ())
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return found | {name: cell.cell_contents for name, cell in cells}


def _code_of(function: FunctionType) -> tuple[Any, ...]:
    return function.__code__, function.__defaults__


def digest_of(*values: Any) -> str:
    return hashlib.sha256(repr(_described(values, ())).encode()).hexdigest()[:16]


def _described(value: Any, inside: tuple[FunctionType, ...]) -> Any:
    """In a form whose ``repr`` is complete, and the same in each process."""

    def each(*values: Any) -> list[Any]:
        return [_described(x, inside) for x in values]

    match value:
        case Definition():
            return value.digest
        case Intrinsic():
            return each(value.typer)
        case FunctionType() if _is_ours(value.__module__) and value not in inside:
            return _described((_code_of(value), _references(value)), (*inside, value))
        case CodeType():
            names = value.co_names, value.co_varnames, value.co_freevars, value.co_argcount
            return value.co_code, names, each(*value.co_consts)
        case type() if issubclass(value, tuple):
            return value.__module__, value.__name__, getattr(value, "_fields", ())
        case type() if _is_ours(value.__module__):
            return value.__name__, Path(inspect.getfile(value)).read_bytes()
        case FunctionType() | ModuleType() | type():
            return getattr(value, "__module__", ""), value.__name__
        case np.ndarray():
            return value.dtype.str, value.shape, value.tobytes()
        case tuple() | list():
            return each(type(value), *value)
        case dict():
            return each(*value.items())
        case frozenset() | set():
            return sorted(map(repr, each(*value)))
    if hasattr(value, "__wrapped__"):  # decorated by Numba itself
        return each(value.__wrapped__)
    return each(type(value)), repr(value)


class ArrayKind(NamedTuple):
    dtype: np.dtype[Any]
    ndim: int
    layout: str
    readonly: bool


def kind_of(value: Any) -> Any:
    """What compiled code is specialised on: an `ArrayKind`, the class of a number, or the class of
    a tuple followed by the kinds of its members."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return ArrayKind(value.dtype, value.ndim, layout, not flags.writeable)
    return (type(value), *map(kind_of, value)) if isinstance(value, tuple) else type(value)
