"""A model up to its first failure, as a chain whose states have *situations*: what an engineer
would say of them. Phases, queues and clocks are no part of a situation."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.models.components.system import System
from sparsezv.models.trees.graph import EVENT, FORCED
from sparsezv.models.trees.lowered import Lowered
from sparsezv.models.trees.lowering import Form, periodic_inspections
from sparsezv.models.trees.tree import FaultTree
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.runtime.types import Ints, Mask
from sparsezv.statespace.building import Builder, Needs
from sparsezv.statespace.explorer import TooManyStates
from sparsezv.statespace.layout import Layout
from sparsezv.statespace.start import initial_keys

from .approximation import Approximation
from .periodic import erlangized, periodic_of
from .subject import checked

_WHOLE, _CLOCKED = 20_000, 10_000  # states; the search takes some hundred solves on them
_ENOUGH = Options(1e-6, is_lenient=True)  # the digits of a share that are shown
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


def situations_of(study: Study, down: Any) -> Situations:
    model = checked(study.model)
    if isinstance(model, Chain):
        return _of_a_chain(model, model.states(down))
    if isinstance(model, FaultTree):
        return _of_a_tree(model, down)
    if isinstance(model, System):
        return _of_a_system(study, model, down)
    chain, note = _until_down(study, down)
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


def _of_a_system(study: Study, system: System, down: Expression) -> Situations:
    counts = {name: f"failed({name})" for name in system._state.faults}
    flags = {x.name: f"uncovered({x.name})" for x in system.uncertain}
    words = partial(_changes, counts, flags)
    if not system._state.tests:
        chain, note = _until_down(study, down)
        facts = {x: chain.variables[x] for x in [*counts.values(), *flags.values()]}
        return Situations(chain, chain.labels["down"], facts, words, note)
    whole = (periodic := periodic_of(study)).chain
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
    traced = Lowered(graph, {"down": root}, Form(reduced=False, traced=True))
    chain, note = _until_down(Study(traced), "down")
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


def _until_down(study: Study, states: Any) -> tuple[Chain, str]:
    """With the label "down". Of a large model, the states that a failure is likely to pass."""
    model = study.model
    assert isinstance(model, Unbuilt)
    program, down = model._program, model._condition(states)
    needs = Needs({"down": down}, [], typed.all_of([down, typed.apply("!", program.instant)]))
    if not model._size.is_tight or model._size.states <= _WHOLE:
        with suppress(TooManyStates):
            return Builder(program, needs).run(max_states=_WHOLE).chain({})[0], ""
    returns = (
        len(initial_keys(program, Layout(program.variables))) == 1
        and program.instant is typed.FALSE
    )
    measure = measures.Reach(states, avoid="init" if returns else None, after_step=returns)
    found = Approximation(study, measure, _ENOUGH)
    chain = replace(chain := found.chain(), kind="ctmc", labels={"down": chain.states(states)})
    size = f"{len(found.projection):,}"
    note = f"from the {size} likeliest states; the others matter by {found.gap:.1g} at most"
    return chain, note
