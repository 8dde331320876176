"""Explicit state-space construction: the chain of a program, as far as a property needs it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsezv.chain import Chain, Rewards
from sparsezv.exact.censoring import censored
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.properties.prism_chain import PrismChain
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse

from .compiled import Columns, Compiled
from .explorer import Exploration
from .layout import Layout
from .program import Program, Variable
from .rows import Rows
from .start import initial_keys

DEADLOCK = "deadlock"


class Needs(NamedTuple):
    """What to build. States that meet `stop` get no moves, but for initial ones `after_step`."""

    labels: Mapping[str, Expression]
    rewards: Sequence[str]
    stop: Expression = typed.FALSE
    after_step: bool = False
    variables: bool = True


class Builder:
    """`run` explores, and can go on after it has met a limit."""

    def __init__(self, program: Program, needs: Needs, *, apart: bool = False) -> None:
        first = initial_keys(program, layout := Layout(program.variables))
        if needs.after_step and starts_vanishing(program):
            # The step then begins at a tangible state that is not known yet, and needs its moves.
            needs = needs._replace(stop=typed.all_of([needs.stop, program.instant]))
        self._program, self._needs = program, needs
        self._earned = [name for name in needs.rewards if name in program.on_transitions]
        self._compiled = Compiled(program, needs.stop, self._earned)
        self._starts = len(first)
        self._compiled.expanded(first[:1], forced=1)  # a fault here shows, whatever is asked
        if program.is_full and needs.stop is typed.FALSE:  # this order is kind to the cache
            first = np.arange(program.span)[:, None]
        rows = Rows(len(self._earned), loops=program.is_prism, apart=apart)
        self._exploration = Exploration(first, rows, layout.span)

    def run(self, max_states: float = np.inf, max_moves: float = np.inf) -> "Builder":
        forced = self._starts * self._needs.after_step
        self._exploration.run_compiled(self._compiled, forced, max_states, max_moves)
        return self

    def moves(self) -> tuple[Sparse, dict[str, Floats]]:
        matrix, earned, _ = self._exploration.rows.finished()
        return matrix, dict(zip(self._earned, earned, strict=True))

    def chain(self, constants: Mapping[str, Any]) -> tuple[Chain, int]:
        """The chain, and how many vanishing states were eliminated."""
        program, needs, keys = self._program, self._needs, self._exploration.keys()
        matrix, earned, idle = self._exploration.rows.finished()
        initial = np.zeros(len(keys))
        initial[: self._starts] = 1 / self._starts
        moves = matrix, dict(zip(self._earned, earned, strict=True))
        chain, passed = chain_on(program, needs, keys, *moves, initial, idle)
        chain = replace(chain, constants=constants)
        if isinstance(chain, PrismChain) and self._exploration.rows.blended.any() and not passed:
            chain = replace(chain, _apart=partial(_moves_apart, program, needs))
        return chain, passed


def starts_vanishing(program: Program) -> bool:
    if program.instant is typed.FALSE:
        return False
    column = {'the test for "time"': (program.instant, bool)}
    keys = initial_keys(program, layout := Layout(program.variables))
    (vanishing,) = Columns(layout, column, len(keys))(keys)
    return bool(vanishing.any())


def _moves_apart(program: Program, needs: Needs) -> tuple[Sparse, dict[str, Floats]]:
    return Builder(program, needs, apart=True).run().moves()


def chain_on(
    program: Program,
    needs: Needs,
    keys: Ints,
    matrix: Sparse,
    earned: Mapping[str, Floats],
    initial: Floats,
    idle: Mask,
) -> tuple[Chain, int]:
    """Label the states. `idle` are those without moves of their own."""
    # In the whole chain the deadlocks are known, and their long condition need not be compiled.
    known = {DEADLOCK} if needs.stop is typed.FALSE and program.is_prism else set()
    shown = {x.name: (x.read, _dtype(x)) for x in program.variables}
    shown |= {
        x: (y, {"bool": bool, "int": np.int64}.get(y.type, float))
        for x, y in program.derived.items()
    }
    groups: dict[str, dict[str, tuple[Expression, Any]]] = {
        "variable": shown if needs.variables else {},
        "label": {name: (x, bool) for name, x in needs.labels.items() if name not in known},
        "reward": {name: (x, float) for name in needs.rewards if (x := program.rewards[name])},
        "the test for": {"time": (program.instant, bool)}
        if program.instant is not typed.FALSE
        else {},
    }
    columns = {f'{kind} "{name}"': x for kind, group in groups.items() for name, x in group.items()}
    arrays = iter(Columns(Layout(program.variables), columns, len(keys))(keys))
    variables, labels, rates, vanishing = (
        {x: next(arrays) for x in group} for group in groups.values()
    )
    labels = {name: labels.get(name, idle) for name in needs.labels}
    if vanishing:
        matrix, kept, initial, means = censored(
            matrix, vanishing["time"], initial, list(earned.values())
        )
        earned = dict(zip(earned, means, strict=True))
        variables, labels, rates = (
            {x: y[kept] for x, y in z.items()} for z in (variables, labels, rates)
        )
    rewards = {name: Rewards(rates.get(name), earned.get(name)) for name in needs.rewards}
    kind = PrismChain if program.is_prism else Chain
    return kind(program.kind, matrix, initial, labels, rewards, variables), len(keys) - initial.size


def _dtype(variable: Variable) -> Any:
    if variable.type == typed.INT:
        return np.min_scalar_type(-max(-variable.low, variable.high + 1))
    return bool if variable.type == typed.BOOL else float
