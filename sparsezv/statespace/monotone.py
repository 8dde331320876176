"""What the form of an expression proves: where it is monotone, and a linear function above it."""

import math
from typing import TypeAlias

from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression

from .program import Branch, Program
from .start import range_of

#: The variables with which an expression may rise, and those with which it may fall.
_Signs: TypeAlias = tuple[frozenset[str], frozenset[str]]
_RISING = ("+", "&", "|", "min", "max", "floor", "ceil", "round", "exp")


def entry_rate(program: Program, states: Expression) -> float:
    """Bounds the rate at which the `states` are entered from any state.

    A branch cannot enter them if it moves each variable only the way that makes them less true.
    """
    if program.kind == "dtmc":
        return 1.0
    rises, falls = _signs(program, states)
    has_steps = program.instant is not typed.FALSE
    is_hidden = has_steps or any(name in rises | falls for name, _ in program.settle)

    def may_enter(branch: Branch) -> bool:
        changes = (
            (x, _direction(program, x, y)) for x, y in branch.updates.items() if x in rises | falls
        )
        return is_hidden or any(
            (x in rises and y >= 0) or (x in falls and y <= 0) for x, y in changes
        )

    total = 0.0
    for action in program.actions:
        parts = [
            [y for x in part if not (has_steps and x.is_choice) for y in x.branches]
            for part in action
        ]
        parts = [list(filter(may_enter, parts[0]))] if len(parts) == 1 else parts
        rates = [sum(max(range_of(program, x.weight).high, 0) for x in part) for part in parts]
        total += math.prod(rates) if all(rates) else 0
    return total * (1 + 1e-9)  # above the rounding of any sum that fits in memory


def _direction(program: Program, name: str, value: Expression) -> int:
    """1 if the update cannot lower the variable, -1 if it cannot raise it, and otherwise 0."""
    if value.op not in ("+", "-") or (value.args[0].op, value.args[0].value) != ("name", name):
        return 0
    low, high = range_of(program, typed.total(value.args[1:]))
    return (1 if low >= 0 else -1 if high <= 0 else 0) * (1 if value.op == "+" else -1)


def _signs(program: Program, node: Expression) -> _Signs:
    def union(each: list[_Signs]) -> _Signs:
        return frozenset().union(*(x for x, _ in each)), frozenset().union(*(x for _, x in each))

    def step(x: Expression, args: list[_Signs]) -> _Signs:
        op, numbers = x.op, [arg.value for arg in x.args if arg.op == "number"]
        if op in ("=", "!=") and x.args[1].op == "number":  # at an end of the range, an inequality
            low, high = range_of(program, x.args[0])
            if not low < numbers[-1] < high:
                op = ">" if (numbers[-1] >= high) == (op == "=") else "<"
        if op == "name":
            return frozenset([x.value]), frozenset()
        if op in _RISING or (
            op == "*" and len(numbers) == len(args) - 1 and min(numbers, default=0) >= 0
        ):
            return union(args)
        if op in ("!", "neg", "<", "<="):
            return union([args[0][::-1], *args[1:]])
        if op in ("-", ">", ">="):
            return union([args[0], *(y[::-1] for y in args[1:])])
        if op == "?" and len(args) == 3 and x.args[1].op == x.args[2].op == "number":
            return args[0] if numbers[-2] >= numbers[-1] else args[0][::-1]
        return union([*args, *(y[::-1] for y in args)])

    return node.fold(step)


def linear_bound(program: Program, node: Expression) -> tuple[Expression, dict[str, float]] | None:
    """Of a multiple of the least of several expressions: that of the linear one with the least
    slopes, and those. It must not read what is assigned after each move."""
    if node.op == "min":
        each = filter(None, (linear_bound(program, x) for x in node.args))
        return min(each, key=lambda x: sum(x[1].values()), default=None)
    if node.op == "*" and [x.op for x in node.args] == ["min", "number"] and node.args[1].value > 0:
        inner = linear_bound(program, node.args[0])
        return inner and linear_bound(program, typed.apply("*", inner[0], node.args[1]))
    slopes = _slopes(node)
    if (
        not slopes
        or not all(0 <= x < 1e200 for x in slopes.values())
        or any(x in slopes for x, _ in program.settle)
    ):
        return None
    return node, slopes


def _slopes(node: Expression) -> dict[str, float] | None:
    """None unless it is linear."""
    if not node.args:
        return {node.value: 1.0} if node.op == "name" else {} if node.op == "number" else None
    factors = [x.value for x in node.args if x.op == "number"]
    if not (node.op == "+" or (node.op == "*" and len(factors) == len(node.args) - 1)):
        return None
    total, factor = dict[str, float](), math.prod(factors) if node.op == "*" else 1.0
    for slopes in map(_slopes, node.args):
        if slopes is None:
            return None
        for name, slope in slopes.items():
            total[name] = total.get(name, 0.0) + factor * slope
    return total
