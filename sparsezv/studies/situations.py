"""A model up to its first failure, as a chain whose states have *situations*: what an engineer
would say of them. Phases, queues and clocks are no part of a situation."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SolveError
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg.matrices import canonical
from sparsezv.models.components.system import System
from sparsezv.models.trees.graph import EVENT, FORCED
from sparsezv.models.trees.lowering import Form, periodic_inspections, program_of
from sparsezv.models.trees.tree import FaultTree
from sparsezv.routes.study import Study
from sparsezv.runtime.types import Ints, Mask
from sparsezv.statespace.building import Builder, Needs, chain_on
from sparsezv.statespace.explorer import TooManyStates
from sparsezv.statespace.goal import Aim, Goal
from sparsezv.statespace.layout import Layout
from sparsezv.statespace.program import Program
from sparsezv.statespace.start import initial_keys
from sparsezv.statespace.truncation_bounds import Beyond, narrowing

from .periodic import erlangized, periodic_of
from .subject import Subject

_WHOLE, _LIKELY, _CLOCKED = 20_000, 300_000, 10_000  # states
_GAP, _WIDEST_GAP = 1e-6, 1e-2
#: What has happened between two situations; the first is None at the start.
Words = Callable[[Mapping[str, Any] | None, Mapping[str, Any]], str]


class Situations(NamedTuple):
    chain: Chain
    down: Mask
    facts: Mapping[str, Any]  # an array over the states for each
    words: Words
    note: str = ""

    def numbered(self) -> Ints:
        numbers = self.down.astype(np.int64)
        for values in self.facts.values():
            own = np.unique(values, return_inverse=True)[1]
            numbers = np.unique(numbers * (own.max() + 1) + own, return_inverse=True)[1]
        return numbers

    def step(self, before: int | None, after: int) -> str:
        def of(state: int) -> dict[str, Any]:
            return {name: x[state].item() for name, x in self.facts.items()}

        if before is None:
            return self.words(None, of(after))
        return self.words(of(before), of(after)) or "the system goes down"


def situations_of(model: Subject, down: Any) -> Situations:
    if isinstance(model, Chain):
        return _of_a_chain(model, model.states(down))
    if isinstance(model, FaultTree):
        return _of_a_tree(model, down)
    if isinstance(model, System):
        return _of_a_system(model, down)
    chain, note = _until_down(model._program, model._condition(down))
    return _of_a_chain(chain, chain.labels["down"])._replace(note=note)


def _of_a_chain(chain: Chain, down: Mask) -> Situations:
    names = np.array(chain.state_names) if chain.state_names else np.arange(chain.n_states)
    found = Situations(chain, down, chain.variables, _assignments)
    if chain.state_names or found.numbered().max() + 1 < chain.n_states:
        found = found._replace(facts={"state": names})
    is_drawn = bool(np.count_nonzero(chain.initial) > 1)
    return found._replace(words=partial(_assignments, is_drawn=is_drawn))


def _assignments(before: Any, after: Mapping[str, Any], is_drawn: bool = False) -> str:
    changed = {x: y for x, y in after.items() if (is_drawn if before is None else before[x] != y)}
    return ", ".join(
        f"{x}={str(y).lower() if y is True or y is False else y}" for x, y in changed.items()
    )


def _of_a_system(system: System, down: Expression) -> Situations:
    counts = {name: f"failed({name})" for name in system._state.faults}
    flags = {x.name: f"uncovered({x.name})" for x in system.uncertain}
    words = partial(_changes, counts, flags)
    if not system._state.tests:
        chain, note = _until_down(system._program, system._condition(down))
        facts = {x: chain.variables[x] for x in [*counts.values(), *flags.values()]}
        return Situations(chain, chain.labels["down"], facts, words, note)
    whole = (periodic := periodic_of(Study(system))).chain
    chain, origins = erlangized(periodic, is_down := whole.states(down), _CLOCKED)
    facts = {x: whole.variables[x][origins] for x in [*counts.values(), *flags.values()]}
    note = (
        "the time between tests is taken as a row of many short phases, so shares are approximate"
    )
    return Situations(chain, is_down[origins], facts, words, note)


def _of_a_tree(tree: FaultTree, down: Expression) -> Situations:
    if not ((gate := tree._gate_for(down)) and gate[2]):
        raise InputError("in a fault tree, down must be elements that are joined by & and |")
    graph, root, _ = gate
    for name in periodic_inspections(graph):
        raise InputError(
            f"{graph[name].where}: inspections at fixed times leave no sequences; see the cut sets"
        )
    program = program_of(graph, {"down": root}, Form(reduced=False, traced=True))
    chain, note = _until_down(program, program.labels["down"])
    events = (x for x in graph.of_kind(EVENT) if not x.endswith(FORCED))
    counts = {graph[x].event.name: f"{x}.broken" for x in events}
    facts = {x: chain.variables[x] for x in counts.values()}
    return Situations(chain, chain.labels["down"], facts, partial(_changes, counts, {}), note)


def _changes(
    counts: Mapping[str, str], flags: Mapping[str, str], before: Any, after: Mapping[str, Any]
) -> str:
    """`counts` and `flags` name the facts of each component: its failed units, and whether a
    failure is uncovered."""

    def gains(facts: Mapping[str, str]) -> dict[str, int]:
        return {x: int(after[y]) - int(before[y] if before else 0) for x, y in facts.items()}

    def told(units: dict[str, int], one: str, several: str) -> list[str]:
        names = [name if n == 1 else f"{n} {name} units" for name, n in units.items() if n > 0]
        listed = " and ".join([", ".join(names[:-1]), names[-1]]) if names[1:] else "".join(names)
        return [
            f"{listed} {one if sum(max(n, 0) for n in units.values()) == 1 else several}"
        ] * bool(names)

    failed, uncovered = gains(counts), gains(flags)
    if before is None:
        return "".join(told(failed, "is failed from the start", "are failed from the start"))
    parts = told(failed, "fails", "fail together")
    parts += ["uncovered"] * any(n > 0 for n in uncovered.values())
    parts += told({x: -n for x, n in failed.items()}, "is repaired", "are repaired")
    parts += told({x: -n for x, n in uncovered.items()}, "recovers", "recover")
    return ", ".join(parts)


def _until_down(program: Program, down: Expression) -> tuple[Chain, str]:
    """With the label "down". Of a large model, the part that a failure is likely to pass."""
    stop = typed.all_of([down, typed.apply("!", program.instant)])
    needs = Needs({"down": down}, [], stop)
    try:
        return Builder(program, needs).run(max_states=_WHOLE).chain({})[0], ""
    except TooManyStates:
        pass
    starts = initial_keys(program, Layout(program.variables))
    returns = len(starts) == 1 and program.instant is typed.FALSE
    home = program.start if returns else typed.FALSE
    goal = Goal(Aim.REACH, measures.Reach(stop, avoid=home, after_step=returns), stop, home)
    for bounds in narrowing(program, starts, goal, Beyond(), _LIKELY, _GAP, "auto"):
        if (gap := bounds.upper / bounds.lower - 1 if bounds.lower else math.inf) <= _GAP:
            break
    if not gap <= _WIDEST_GAP:
        raise SolveError(f"the ways to fail are spread over more than {bounds.states:,} states")
    part, size = bounds.part, len(bounds.part.keys)
    moves = part.merged().moves.tocoo()
    matrix = canonical(
        sp.csr_array((moves.data, (part.states[moves.row], moves.col)), (size, size))
    )
    initial = (np.arange(size) < len(starts)) / len(starts)
    chain = chain_on(program, needs, part.keys, matrix, {}, initial, np.zeros(size, np.bool_))[0]
    note = f"from the {bounds.states:,} likeliest states; the others matter by {gap:.1g} at most"
    return replace(chain, kind="ctmc"), note
