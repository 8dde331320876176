"""The outages of a model that is not built, as a reward in each state."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from itertools import product

from sparsezv.errors import OutOfMemoryError, SolveError
from sparsezv.exact.outages import REWARD, Outages
from sparsezv.exact.solution import Solution, between, certified
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg.rounding import UNIT
from sparsezv.models.unbuilt import Effort, Model, Unbuilt
from sparsezv.properties import Property
from sparsezv.statespace.program import Program, require_few, together


def from_a_part(model: Unbuilt, asked: Outages, effort: Effort) -> Solution:
    program, down = model._program, model._condition(asked.states)
    reward, terms = typed.apply("?", down, 1.0, 0.0), 0
    if asked.counted:
        reward, terms = _rate_into(program, down)
    earning = _with_program(model, replace(program, rewards={REWARD: reward}))
    slack = (terms + 4) * UNIT
    try:
        found = Unbuilt._answer(
            earning, Property("", asked.measure), effort._replace(rtol=effort.rtol / 2)
        )
    except SolveError as error:
        raise error.within(max(error.lower * (1 - slack), 0.0), error.upper * (1 + slack)) from None
    found = between(found.lower * (1 - slack), found.upper * (1 + slack), found.method)
    return certified(found, effort.rtol)


def _with_program(model: Unbuilt, program: Program) -> Unbuilt:
    if isinstance(model, Model):
        return replace(model, _lowered=program)
    changed: Unbuilt = replace(model)  # type: ignore[type-var]
    vars(changed)["_program"] = program  # where it would be cached
    return changed


def _rate_into(program: Program, down: Expression) -> tuple[Expression, int]:
    """With the number of its terms."""
    if program.instant is not typed.FALSE or program.kind != "ctmc":
        raise OutOfMemoryError(
            "the model has too many states to build, and its likely part counts failures only in "
            "continuous time, without states in which no time passes"
        )
    settled, terms = down, list[Expression]()
    for name, value in reversed(program.settle):
        settled = _after(settled, {name: value})
    for action in program.actions:
        for command in (reduce(together, commands) for commands in product(*action)):
            for weight, updates, _ in command.branches:
                enters = typed.all_of([command.guard, _after(settled, updates)])
                terms.append(typed.apply("?", enters, weight, 0.0))
            require_few(len(terms))
    rate = typed.apply("?", down, 0.0, typed.apply("max", typed.total(terms), 0.0))
    return rate, len(terms)


def _after(node: Expression, updates: Mapping[str, Expression]) -> Expression:
    def substituted(x: Expression, args: list[Expression]) -> Expression:
        if x.op == "name" and x.value in updates:
            return typed.as_real(updates[x.value]) if x.type == typed.REAL else updates[x.value]
        return replace(x, args=tuple(args)) if args else x

    return node.fold(substituted)
