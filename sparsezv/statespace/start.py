"""The initial states, by interval branch and prune: boxes of values are bisected, and dropped
where the condition cannot hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsezv.errors import InputError
from sparsezv.expressions.evaluate import evaluate
from sparsezv.expressions.intervals import Interval, enclosure
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import BOOL, REAL
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Ints

from .layout import Layout
from .program import Program, Variable

_MAX_VALUES = 10**8  # boxes times variables; their two ends then take 1.6 GB
_MIRRORED = {"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


def initial_keys(program: Program, layout: Layout) -> Ints:
    """In ascending order, if they are single words."""
    box = _plain_bounds(program)
    open_names = [name for name, (low, high) in box.items() if low < high]
    if loose := [name for name in open_names if layout.digits[name].variable.type == REAL]:
        raise InputError(f"the real variable {loose[0]} needs one initial value")
    lows, highs = (np.array([[box[x][side]] for x in open_names], np.int64) for side in (0, 1))
    count = int(all(low <= high for low, high in box.values()))

    def intervals() -> dict[str, Interval]:
        ends = box | {name: (lows[i], highs[i]) for i, name in enumerate(open_names)}
        logical = {name for name in ends if layout.digits[name].variable.type == BOOL}
        return {x: Interval(*(y != 0 if x in logical else y for y in ends[x])) for x in ends}

    for i in reversed(range(len(open_names))):
        while count and (wide := lows[i] < highs[i]).any():
            checkpoint(f"finding the initial states: {count:,} candidates")
            if (count + wide.sum()) * len(open_names) > _MAX_VALUES or count > _MAX_VALUES / 10:
                raise InputError("there are too many initial states, or candidates for them")
            first = (np.cumsum(wide + 1) - 2)[wide]
            lows, highs = (np.repeat(ends, wide + 1, axis=1) for ends in (lows, highs))
            highs[i, first] = (lows[i, first] + highs[i, first]) // 2
            lows[i, first + 1] = highs[i, first] + 1
            possible = np.broadcast_to(enclosure(program.start, intervals()).high, lows.shape[1])
            lows, highs, count = lows[:, possible], highs[:, possible], int(possible.sum())
    values = {name: ends.low for name, ends in intervals().items()}
    if not (count and (met := np.broadcast_to(evaluate(program.start, values), count)).any()):
        raise InputError("no state is initial")
    return np.asarray(layout.packed(values, count)[met])


def _plain_bounds(program: Program) -> dict[str, tuple[Any, Any]]:
    """What the ranges say, and the terms of the condition that compare a variable with a number."""
    box: dict[str, tuple[Any, Any]] = {
        x.name: (-np.inf, np.inf) if x.type == REAL else (x.low, x.high) for x in program.variables
    }
    for term in program.start.args if program.start.op == "&" else [program.start]:
        op, args = term.op.replace("<=>", "="), term.args
        if [arg.op for arg in args] == ["number", "name"] and op in _MIRRORED:
            op, args = _MIRRORED[op], args[::-1]
        if [arg.op for arg in args] == ["name", "number"] and op in _MIRRORED:
            (low, high), value = box[args[0].value], args[1].value
            if args[0].type == REAL or args[1].type != REAL:
                low = low if op[0] == "<" else max(low, value + (op == ">"))
                high = high if op[0] == ">" else min(high, value - (op == "<"))
                box[args[0].value] = low, high
    return box


def range_of(program: Program, node: Expression, narrower: Sequence[Variable] = ()) -> Interval:
    """Encloses an expression in all states, or where some variables are `narrower`."""
    ends = {BOOL: Interval(False, True), REAL: Interval(-np.inf, np.inf)}
    box = {
        x.name: ends.get(x.type, Interval(x.low, x.high)) for x in (*program.variables, *narrower)
    }
    return Interval(*map(float, enclosure(node, box)))
