"""Evaluation of an expression on arrays, with an entry for each state.

The expression is typed first. Each distinct node is then computed once, from the leaves up. As in
compiled code, a fault travels beside the value, and ``&``, ``|`` and ``?`` drop that of an operand
that does not count.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsezv.errors import InputError
from sparsezv.runtime.progress import checkpoint

from . import typed
from .folding import plain
from .operators import BOOL, DEMANDS, INT, OPERATORS, REAL, TOO_LARGE, computed
from .syntax import Expression, error_at

#: Entries of all intermediate arrays between checkpoints: 128 MB, if all are numbers.
_ENTRIES = 2**24
_LONGEST = 2**16  # states at a time, so that the operands of a short expression stay in the cache
_DTYPES = {BOOL: np.bool_, INT: np.int64, REAL: np.float64}


def evaluate(
    expression: Expression,
    names: Mapping[str, Any],
    labels: Mapping[str, Any] | None = None,
    matters: Any = True,
    *,
    strict: bool = False,
) -> Any:
    """A name stands for an array, a number or another expression; see `typed.Scope`.

    ``failed(disk)`` is looked up as a name, spelled just so. A fault is an error in the states
    where the value `matters`.
    """
    scope = _Arrays(names, labels, strict=strict, ieee=True)
    root = expression if expression.type else typed.precisely(scope(expression))
    nodes = root.nodes()
    arrays = {
        x.value: np.asarray(scope.arrays[x.value] if x.value in scope.arrays else names[x.value])
        for x in nodes
        if x.op == "name"
    }
    shape = np.broadcast_shapes(*{x.shape for x in arrays.values()}, np.shape(matters))
    result: Any = np.empty(shape, _DTYPES[root.type])
    step = min(_ENTRIES // len(nodes) + 1, _LONGEST)
    for start in range(0, shape[0] if shape else 1, step):
        if start:
            checkpoint(f"labelling state {start:,} of {shape[0]:,}")
        part: Any = slice(start, start + step) if shape else ...
        own = {x: y[part] if y.shape == shape else y for x, y in arrays.items()}
        result[part], faults, _ = _from_leaves(nodes, own)
        met = np.ravel(0 if faults is None else faults * np.broadcast_to(matters, shape)[part])
        if met.any():
            node = nodes[met[met > 0][0] - 1]
            raise error_at(node, node.value or TOO_LARGE)
    return result[()]


def constant(expression: Expression, names: Mapping[str, Any]) -> float:
    found = typed.Constants(names, strict=False).constant(expression, REAL, "the value")
    value: float = plain(typed.precisely(typed.as_real(found)))
    return value


def condition(value: Any) -> Any:
    if not is_logical(value):
        raise InputError("expected a condition, true or false in each state, but found a number")
    return value


def is_logical(value: Any) -> bool:
    return bool(np.asarray(value).dtype == np.bool_)


class _Arrays(typed.Scope):
    """Each array that an expression reads becomes a variable."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.arrays: dict[str, Any] = {}

    def typed(self, node: Any) -> Expression:
        if not isinstance(node, np.ndarray):
            return super().typed(node)
        self.arrays[name := f"#{len(self.arrays)}"] = node
        return typed.variable(name, {"b": BOOL, "f": REAL}.get(node.dtype.kind, INT))


class _Value(NamedTuple):
    array: Any
    faults: Any = None  # in each state, the position of the node at fault, from 1; or else 0
    bound: float = math.inf  # on the size of a whole number; it saves most tests for overflow


def _from_leaves(nodes: Sequence[Expression], arrays: Mapping[str, Any]) -> _Value:
    known = dict[int, _Value]()
    with np.errstate(all="ignore"):
        for position, node in enumerate(nodes, 1):
            if node.op == "fault":
                value = _Value(_DTYPES[node.type](1), position)
            elif node.args:
                value = _operation(node, [known[id(arg)] for arg in node.args], position)
            else:
                value = _leaf(arrays[node.value] if node.op == "name" else node.value, node.type)
            known[id(node)] = value
    return value


def _leaf(given: Any, type: str) -> _Value:
    if type != INT:
        return _Value(np.asarray(given, _DTYPES[type]))
    if isinstance(given, int):
        return _Value(given, None, abs(float(given)))
    if given.itemsize < 8:
        return _Value(given, None, 256.0**given.itemsize)
    return _Value(given, None, max(-float(given.min()), float(given.max())))


def _operation(node: Expression, args: Sequence[_Value], position: int) -> _Value:
    op, (value, faults, bound) = node.op, args[0]
    if op == "?":
        value, faults = np.asarray(args[-1].array, _DTYPES[node.type]), args[-1].faults
        for test, then in zip(args[-3::-2], args[-2::-2], strict=True):
            value = np.where(test.array, np.asarray(then.array, value.dtype), value)
            faults = _first(test.faults, _where(test.array, then.faults, faults))
        return _Value(value, faults, max(x.bound for x in (*args[1::2], args[-1])))
    if op in ("&", "|"):
        for arg in args[1:]:
            counted = (arg.faults, None) if op == "&" else (None, arg.faults)
            faults = _first(faults, _where(value, *counted))
            value = OPERATORS[op].machine(value, arg.array)
        return _Value(value, faults)
    if op in DEMANDS:
        broken = ~OPERATORS[DEMANDS[op]].machine(value, 0)
    else:
        bound = (
            math.inf if op == "^" else (math.prod if op == "*" else sum)(x.bound + 1 for x in args)
        )
        value, broken = computed(op, node.type, [x.array for x in args], may_overflow=bound > 2**62)
    for arg in args[1:]:
        faults = _first(faults, arg.faults)
    if broken is not False and broken.any():
        faults = _first(faults, broken * position)
    return _Value(value, faults, bound)


def _first(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else np.where(a, a, b)


def _where(test: Any, a: Any, b: Any) -> Any:
    return a if a is b else np.where(test, 0 if a is None else a, 0 if b is None else b)
