"""Kernels in Python, with the arithmetic of their compiled form.

The function's own code runs, on Python's floats, which are IEEE doubles, and Python's integers. It
sees stand-ins for arrays, NumPy and `math`, which count its steps and note what it overwrites.
Whatever they do not offer raises an error, as does a division by zero, or the step after the last
that was allowed. Then the writes are undone, and the caller runs the compiled form instead.

Three things would differ without an error, so kernels avoid them: ``~`` on a truth value, an
inexact ``**`` with a whole exponent, and comparing or dividing a signed sum that has overflowed.
"""

import math
import operator
import struct
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import cache, reduce
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .kernels import Definition, Intrinsic

_WORD = 2**64 - 1
_DOUBLE, _SIGNED, _UNSIGNED = map(struct.Struct, "dqQ")
_BULK = 64  # entries that NumPy handles in the time of one step


class Unsuited(Exception):
    """This call needs the compiled form. It has changed nothing."""


class Run:
    """One call, of at most so many steps. A step is a pass of a loop, or the use of an entry."""

    __slots__ = "overwritten", "steps"

    def __init__(self, steps: float) -> None:
        self.steps = steps
        self.overwritten: list[tuple[Any, Any, Any]] = []

    def spend(self, steps: int) -> None:
        self.steps -= steps
        if self.steps < 0:
            raise Unsuited("too long")

    def __call__(self, kernel: Definition, arguments: tuple[Any, ...], in_numpy: Any = None) -> Any:
        _thread.run = self
        try:
            with _one_at_a_time, np.errstate(all="ignore"):
                if in_numpy and (result := in_numpy(*arguments)) is not NotImplemented:
                    return result
                return _outside(_callee(kernel)(*_inside(arguments, self)))
        except BaseException as error:
            for array, index, value in reversed(self.overwritten):
                array[index] = value
            if not isinstance(error, Exception):  # Ctrl-C, which never parts a compiled call
                raise
            raise Unsuited(repr(error)) from error
        finally:
            self.overwritten.clear()


_thread = threading.local()
_one_at_a_time = threading.Lock()  # threads would only pass Python's own lock back and forth


def spend(steps: int) -> None:
    """For work that the stand-ins do not see."""
    _thread.run.spend(steps)


# Numbers


def _signed(n: int) -> int:
    return ((n + 2**63) & _WORD) - 2**63


class _Float(float):
    __slots__ = ()

    def view(self, to: Any) -> Any:
        word = _SIGNED.unpack(_DOUBLE.pack(self))[0]
        return _Integer(word) if to is _WORDS[0] else _Integer(word).view(to)


class _Integer(int):
    __slots__ = ()

    def view(self, to: Any) -> Any:
        if to is _CASTS[np.float64]:
            return _DOUBLE.unpack(_UNSIGNED.pack(int.__and__(self, _WORD)))[0]
        if to not in _WORDS:
            raise Unsuited("a view of another width")
        return to(self)


class Unsigned(_Integer):
    """A word that wraps around. With a signed operand the result is signed."""

    __slots__ = ()

    def __lshift__(self, bits: int) -> int:
        return Unsigned(int.__lshift__(self, bits) & _WORD)

    def __rshift__(self, bits: int) -> int:
        return Unsigned(int.__rshift__(self, bits))

    def __invert__(self) -> int:
        return Unsigned(int.__xor__(self, _WORD))

    def __neg__(self) -> int:
        return Unsigned(int.__neg__(self) & _WORD)


def _wrapping(operation: Callable[[int, int], int]) -> Callable[[int, Any], Any]:
    def apply(self: int, other: Any) -> Any:
        if type(other) is Unsigned:
            return Unsigned(operation(self, other) & _WORD)
        if not isinstance(other, int):
            return NotImplemented
        return _signed(operation(_signed(int(self)), other))

    return apply


for _name in "add", "sub", "mul", "floordiv", "mod", "and", "or", "xor":
    for _method in f"__{_name}__", f"__r{_name}__":
        setattr(Unsigned, _method, _wrapping(getattr(int, _method)))


_CLASSES: dict[str, type] = {"i": _Integer, "u": Unsigned, "b": bool, "f": _Float, "c": complex}


class _Cast:
    """A NumPy type, which converts a number when it is called."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)
        self._span = 2 ** (8 * self.dtype.itemsize)
        self._least = -self._span // 2 if self.dtype.kind == "i" else 0
        self._class = _CLASSES[self.dtype.kind]
        self._wraps = issubclass(self._class, _Integer)

    def __call__(self, x: Any) -> Any:
        return self._class((int(x) - self._least) % self._span + self._least if self._wraps else x)


_INTEGERS = np.int8, np.int16, np.int32, np.int64, np.uint8, np.uint16, np.uint32, np.uint64
_CASTS: dict[type, _Cast] = {x: _Cast(x) for x in (*_INTEGERS, np.bool_, np.float64, np.complex128)}
_OF_DTYPE = {x.dtype: x for x in _CASTS.values()}
_WORDS = _CASTS[np.int64], _CASTS[np.uint64]


def _extreme(beats: Callable[..., Any]) -> Callable[..., Any]:
    def apply(a: Any, b: Any, *more: Any) -> Any:
        if a != a or b != b:
            raise Unsuited("which of a number and a NaN wins depends on the version of Numba")
        chosen = b if beats(b, a) else a
        return apply(chosen, *more) if more else chosen

    return apply


def _of_libm(name: str) -> Callable[..., float]:
    """NumPy rounds these in its own way, but knows the infinity or NaN where Python raises."""
    function, beyond = getattr(math, name), getattr(np, name)

    def apply(x: float, *more: int) -> float:
        try:
            return float(function(x, *more))
        except (OverflowError, ValueError):
            return float(beyond(float(x), *more))

    return apply


def _exact(function: Any) -> Callable[..., Any]:
    return lambda *numbers: function(*map(float, numbers)).item()


# Arrays


class Array:
    """Its entries are read as Python's numbers."""

    __slots__ = "_cast", "_run", "_unsigned", "dtype", "ndim", "raw", "shape", "size"

    def __init__(self, raw: Any, run: Run) -> None:
        self.raw, self._run, self.dtype = raw, run, raw.dtype
        self.ndim, self.shape, self.size = raw.ndim, raw.shape, raw.size
        self._cast, self._unsigned = _OF_DTYPE[raw.dtype], raw.dtype.kind == "u"

    def __len__(self) -> int:
        return len(self.raw)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self.raw)))

    def __getitem__(self, index: Any) -> Any:
        run = self._run
        run.steps -= 1
        if run.steps < 0:
            raise Unsuited("too long")
        if self.ndim == (len(index) if type(index) is tuple else 1):
            try:
                return Unsigned(self.raw.item(index)) if self._unsigned else self.raw.item(index)
            except TypeError:  # it names no single entry
                pass
        run.spend(4)
        return _inside(self.raw[_index(index)], run)

    def __setitem__(self, index: Any, value: Any) -> None:
        raw, run = self.raw, self._run
        try:
            is_entry = self.ndim == (len(index) if type(index) is tuple else 1)
            old = raw.item(index) if is_entry else None
        except TypeError:
            old = None
        if old is None:
            index, value = _index(index), _outside(value)
            old = raw[index].copy()
            run.spend(old.size // _BULK + 4)
        try:
            raw[index] = value
        except OverflowError:
            raw[index] = int(self._cast(value))
        run.overwritten.append((raw, index, old))
        run.steps -= 2
        if run.steps < 0:
            raise Unsuited("too long")

    def __eq__(self, other: object) -> bool:
        raise Unsuited("whole arrays are compared")

    def __bool__(self) -> bool:
        raise Unsuited("a whole array is tested")

    def __sub__(self, other: "Array") -> Any:
        if other.dtype != self.dtype:
            raise Unsuited("the types would be promoted")
        return _bulk(operator.sub)(self, other)

    def __lt__(self, other: Any) -> Any:
        return _bulk(operator.lt)(self, other)

    def copy(self) -> Any:
        return _bulk(np.ndarray.copy)(self)

    def astype(self, dtype: Any) -> Any:
        return _bulk(np.ndarray.astype)(self, dtype)

    def reshape(self, *shape: Any) -> "Array":
        return Array(self.raw.reshape(*shape), self._run)

    def sum(self) -> Any:
        """In order, where NumPy would add in pairs."""
        zero = {"f": 0.0, "c": 0j, "u": Unsigned(0)}.get(self.dtype.kind, 0)
        return reduce(operator.add, Array(self.raw.ravel(), self._run), zero)

    def min(self) -> Any:
        return _bulk(np.min)(self)

    def max(self) -> Any:
        return _bulk(np.max)(self)


def _index(index: Any) -> Any:
    """To NumPy a truth value would be a mask."""
    if type(index) is tuple:
        return tuple(map(_index, index))
    return int(index) if isinstance(index, int) else index.raw if type(index) is Array else index


def _bulk(function: Callable[..., Any]) -> Callable[..., Any]:
    """For what NumPy does just as Numba would."""

    def apply(*arguments: Any, **named: Any) -> Any:
        run = _thread.run
        run.spend(4 + sum(x.size for x in arguments if type(x) is Array) // _BULK)
        result = function(*_outside(arguments), **named)
        run.spend(result.size // _BULK)
        return _inside(result, run)

    return apply


def _range(*bounds: int) -> Iterable[int]:
    passes, run = range(*bounds), _thread.run
    if len(passes) < 64:
        run.spend(len(passes))
        return passes
    return (run.spend(1) or i for i in passes)  # it may well be left early


def _like(example: tuple[Any, ...], members: Iterable[Any]) -> tuple[Any, ...]:
    return tuple.__new__(type(example), members)


def _inside(value: Any, run: Run) -> Any:
    if type(value) is np.ndarray:
        return Array(value, run)
    if isinstance(value, tuple):
        return _like(value, [_inside(x, run) for x in value])
    if isinstance(value, np.generic):
        return _OF_DTYPE[value.dtype](value)
    if isinstance(value, int):
        return Unsigned(value) if value >= 2**63 else value
    if isinstance(value, float | complex | None):
        return value
    raise Unsuited(f"a {type(value).__name__}")


def _outside(value: Any) -> Any:
    if isinstance(value, tuple):
        return _like(value, map(_outside, value))
    if isinstance(value, _Integer):
        return int(value)
    return value.raw if type(value) is Array else float(value) if type(value) is _Float else value


# What a kernel sees


def _taken(source: Any, names: str, wrap: Callable[[Any], Any] = lambda x: x) -> dict[str, Any]:
    return {name: wrap(getattr(source, name)) for name in names.split()}


_LIBM = {x: _of_libm(x) for x in ("exp", "expm1", "ldexp", "log", "log1p", "log2", "sqrt")}
_LIBM["hypot"] = lambda a, b: abs(complex(a, b))  # math.hypot is Python's own
_BUILTINS = {x.__name__: x for x in (abs, bool, complex, enumerate, float, int, len, zip)}
_BUILTINS |= {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "range": _range}
_MATH = _taken(math, "inf nan pi ceil floor copysign frexp isfinite isinf isnan") | _LIBM
_NUMPY = (
    _taken(np, "inf nan pi")
    | _taken(np, "ceil floor rint nextafter isfinite isinf isnan", _exact)
    | _taken(np, "empty zeros ones full empty_like zeros_like arange array", _bulk)
    | _taken(np, "min max cumsum searchsorted flatnonzero", _bulk)
    | {name: _CASTS[x] for name, x in vars(np).items() if isinstance(x, type) and x in _CASTS}
    | _LIBM
)
_MODULES = {math: SimpleNamespace(**_MATH), np: SimpleNamespace(**_NUMPY)}


def _translated(value: Any) -> Any:
    """What has no plain form becomes something that raises when it is used."""
    if isinstance(value, Definition):
        return _callee(value)
    if isinstance(value, Intrinsic):
        return value.plain
    if isinstance(value, ModuleType):
        return _MODULES.get(value)
    if isinstance(value, type):
        return value if issubclass(value, tuple) else _CASTS.get(value)
    try:
        return _inside(value, Run(math.inf))
    except (Unsuited, KeyError):
        return _Missing()


class _Missing:
    def __eq__(self, other: object) -> bool:
        raise Unsuited("a constant of an unknown kind")

    def __bool__(self) -> bool:
        raise Unsuited("a constant of an unknown kind")


@cache
def _callee(kernel: Definition) -> Any:
    """Only the compiler knows in which order a reordering kernel adds."""
    return None if kernel.reorders else kernel.rebound(_translated, __builtins__=_BUILTINS)
