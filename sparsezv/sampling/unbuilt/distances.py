"""Level functions for splitting, and the conditions behind a reward, read from the expressions.

The distance to a comparison is the difference of its sides. Distances add up over a conjunction,
and the least counts in a disjunction. The likeliest path may first build up something else, such as
a queue further upstream; so a second level function also counts the other variables, by half.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product

from sparsezv.expressions import typed
from sparsezv.expressions.operators import COMPARISONS, DEMANDS
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import apply
from sparsezv.runtime.types import Ints
from sparsezv.statespace.compiled import Columns, Compiled
from sparsezv.statespace.goal import Goal
from sparsezv.statespace.layout import Layout
from sparsezv.statespace.program import Program, together

from .walk import BINS, MAX_LEVELS

_MAX_CASES, _MAX_COMMANDS = 16, 1000  # that are read: each costs compiling, and a search
_FAR = 6  # a nearer target has so few paths to it that they can be listed


def earning(program: Program, goal: Goal) -> Expression:
    """The rate at which the goal earns in a state, with the rewards of its transitions."""
    terms, actions = [goal.rate], program.actions
    if goal.earned and sum(math.prod(map(len, x)) for x in actions) <= _MAX_COMMANDS:
        (name,) = goal.earned
        for command in (reduce(together, x) for action in actions for x in product(*action)):
            terms += [
                apply("?", command.guard, apply("*", x.weight, x.rewards[name]), 0.0)
                for x in command.branches
                if name in x.rewards
            ]
    return typed.total(terms)


def cases_of(rate: Expression, layout: Layout, origin: Ints) -> list[Expression]:
    """The conditions under which a rate has another formula than at `origin`; none if many."""
    nodes = rate.nodes()
    tests = [x for node in nodes if node.op == "?" for x in node.args[:-1:2]]
    tests += [apply(">", *x.args[:2]) for x in nodes if x.op in ("min", "max")]
    if len(tests) > 4 * _MAX_CASES or len(tests := list(dict.fromkeys(tests))) > _MAX_CASES:
        return []
    tests = list(filter(_is_safe, tests))
    holds = _values(tests, layout, origin)
    return [apply("!", x) if y else x for x, y in zip(tests, holds, strict=True)]


def bins_of(conditions: Sequence[Expression], compiled: Compiled, origin: Ints) -> list[Expression]:
    """For the farthest alternatives of the conditions, functions that rise from 0 at `origin` to
    the last bin where they hold. There are none if all are near."""
    layout, variables = compiled.layout, compiled.program.variables
    each = [y for x in conditions for y in _alternatives(x)]
    distances = [_distance(x) for x in (each if len(each) <= MAX_LEVELS else conditions)]
    found = [
        (start, x)
        for x, start in zip(distances, _values(distances, layout, origin), strict=True)
        if 0 < start < math.inf
    ]
    if not any(start >= _FAR or x.type == typed.REAL for start, x in found):
        return []
    found = sorted(found, key=lambda pair: -pair[0])[:MAX_LEVELS]
    state = layout.unpacked(origin)
    counts = [x for x in variables if x.type == typed.INT and x.size > 2 * _FAR]
    for start, distance in found[: MAX_LEVELS - len(found)]:
        own = distance.names()
        away = [
            apply("-", typed.as_real(x.read), state[x.name]) for x in counts if x.name not in own
        ]
        if away:
            others = typed.total(apply("abs", x) for x in away)
            found.append((start, apply("-", distance, apply("*", others, 0.5))))
    return [apply("-", BINS - 1, apply("*", x, (BINS - 1) / start)) for start, x in found]


def _values(nodes: Sequence[Expression], layout: Layout, key: Ints) -> list[float]:
    columns = {f"condition {i}": (x, float) for i, x in enumerate(nodes)}
    return [float(x[0]) for x in Columns(layout, columns, 1)(key[None])] if nodes else []


def _is_safe(node: Expression) -> bool:
    """Whether it has a value in every state, and not only where the expression around it asks."""
    return not any(x.op == "fault" or x.op in DEMANDS for x in node.nodes())


def _alternatives(condition: Expression) -> Sequence[Expression]:
    if condition.op == "!" and condition.args[0].op == "&":
        return [apply("!", x) for x in condition.args[0].args]
    return condition.args if condition.op == "|" else [condition]


def _distance(condition: Expression) -> Expression:
    def both(node: Expression, args: list[tuple[Expression, ...]]) -> tuple[Expression, ...]:
        """To where a condition fails, and to where it holds."""
        if node.op == "!":
            return args[0][::-1]
        if node.op in ("&", "|"):
            ops = ("min", "+") if node.op == "&" else ("+", "min")
            return tuple(apply(op, *x) for op, x in zip(ops, zip(*args, strict=True), strict=True))
        if node.type != typed.BOOL or not _is_safe(node):
            return typed.ZERO, typed.ZERO
        gaps = [typed.ONE] * 2
        if node.op in COMPARISONS:
            gap, is_strict = apply("abs", apply("-", *node.args)), node.op in ("<", ">", "!=")
            gaps = [apply("+", gap, int(gap.type == typed.INT and is_strict == x)) for x in (0, 1)]
        return apply("?", node, gaps[0], 0), apply("?", node, 0, gaps[1])

    return condition.fold(both)[1]
