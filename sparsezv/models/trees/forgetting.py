"""Don't-care propagation: a node that cannot matter any more counts as failed, merging states.

This is sound because all that it could influence is failed, safe or forgotten too, and so keeps its
status. Nodes that a repair can reach are never forgotten.
"""

from collections.abc import Iterator

from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import all_of, any_of

from .graph import EVENT, SPARE
from .state import FAILED, HIT, IDLE, UP, Assignment, State, cases, no, op


def forgetting(state: State) -> Iterator[Assignment]:
    """The assignments that reset such nodes, from the top down."""
    for name in (x for x in reversed(state.graph.order) if state.lasts(x)):
        node, own, needed = state.graph[name], state.roles[name], _needed(state, name)
        if node.kind == EVENT:
            yield from _set(own["phase"], node.event.phases, no(needed))
            done = state.broken(name)
        else:
            yield from _set(own["status"], FAILED, no(needed))
            done = op("!=", own["status"], UP)
        for role, variable in own.items():
            if role == "uses":
                yield from _set(variable, len(node.children), state.down(name))
            elif role == "awake":
                silent = all_of(map(state.broken, [name, *state.leaks(name)]))
                yield from _set(variable, 0, silent)
            elif role not in ("phase", "status"):  # what only led up to its failure
                yield from _set(variable, HIT, done)


def _set(variable: Expression, value: int, when: Expression) -> Iterator[Assignment]:
    if when.op != "number" or when.value:
        yield variable.value, cases(when, value, variable)


def _needed(state: State, name: str) -> Expression:
    graph = state.graph
    parents = graph.parents[name]
    if name in state.observed or not all(graph[x].has_status and state.lasts(x) for x in parents):
        return typed.TRUE
    reasons = [op("=", state.roles[parent]["status"], UP) for parent in parents]
    for event, link in graph.dependents[name]:
        if state.holds(event, link):
            reasons.append(
                op("=", state.roles[event][f"link{graph[event].links.index(link)}"], IDLE)
            )
        else:
            reasons.append(no(state.broken(event)))
    if graph[name].kind == SPARE:  # what it claims is missed elsewhere, or wakes up
        reasons += [no(state.broken(x)) for x in state.leaks(name)]
    return any_of(reasons)
