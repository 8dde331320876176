"""The jobs, failures and lives of a fault tree, for the bounds of `models.return_time`.

**Jobs.** A failed event with a rate of repair is a job with a crew of its own. One that only an
inspection renews waits for a mean of one interval at most. Such waits end together, so they are all
extra jobs, and count as one crew. A dependency holds a repairable event down without failing it,
and so brings no work. Vanishing states take no time.

**The start.** Let every event be in its first phase, with its fate open. What no repair can reach
has then never changed. The rest is set by the last propagation, which goes from the events up and
meets no cycle. So if propagation leaves the start as it is, only the clocks of inspections can
differ from it. They run by themselves: wait until all are 0, and if an event wears meanwhile, try
again. Jensen's inequality bounds the chance of that. Reduction by symmetry changes no time.

**Wearing out.** A set of failed events *forces* those events, a vote gate with enough forced
inputs, a spare gate whose inputs are all forced, and an event with a certain dependency on a forced
trigger. If a forced node is up, so is a forced input or trigger; for a spare gate, the one in use.
Going down in this way ends at an event of the set that works. It is active if every step was to a
node that is never dormant, or from an active node that wakes it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sparsezv.expressions import typed
from sparsezv.expressions.evaluate import evaluate
from sparsezv.expressions.intervals import Interval, enclosure
from sparsezv.expressions.syntax import Expression
from sparsezv.models.return_time import (
    Failure,
    Holds,
    Job,
    Life,
    Queue,
    Repairs,
    Wear,
    levels_to,
    time_to_rejuvenate,
    time_to_wear_out,
    whole_time,
)
from sparsezv.runtime.types import Mask
from sparsezv.statespace.program import Program

from .graph import EVENT, INSPECTION, SPARE, VOTE, Graph, Node, closure
from .lowering import periodic_inspections
from .state import State, bit, cases, op


def return_time(
    graph: Graph, nodes: Mapping[str, str], program: Program, target: Expression
) -> Expression | None:
    """None if no bound is known. `nodes` has the node of each label."""
    if periodic_inspections(graph):
        return None
    state = State(graph, frozenset(nodes.values()), False)
    events = [x for x in graph.of_kind(EVENT) if graph[x].event._rate]
    repairs, slots = _repairs(state, events)
    lost = [x for x in events if x not in repairs.jobs or "fate" in state.roles[x]]
    aged = [x for x in events if graph[x].event.phases > 1]
    clocks = [x for x in graph.of_kind(INSPECTION) if graph[x].votes > 1]
    marks = [state.roles[x].get(y) for x in (*lost, *clocks) for y in ("phase", "fate", "clock")]
    marks += [cases(state.broken(x), 0, state.roles[x]["phase"]) for x in aged]
    lingers = op(">", typed.total(filter(None, marks)), 0)
    onset = sum(_rates(graph[x])[1] for x in {*lost, *aged}) + sum(graph[x].pace for x in clocks)
    from_rest = at_most = math.inf
    if not _can_recur(graph, program):
        lingers = typed.TRUE
    elif not lost:
        from_rest = _from_rest(graph, repairs, aged, clocks)
    if lingers != typed.FALSE or not repairs.is_tight:
        at_most = _wearing_out(graph, nodes, _holds(graph, nodes, program, target))
    until_rest = repairs.time(
        lambda weights: typed.total(op("*", bit(slots[x]), w) for x, w in weights.items())
    )
    return whole_time(until_rest, lingers, onset, from_rest, at_most)


def _rates(node: Node) -> tuple[float, float]:
    """The least and the greatest rate of a phase."""
    dormancy = 1 if node.event.dormancy is None or not node.resting else node.event.dormancy
    return node.event._rate * min(dormancy, 1), node.event._rate * max(dormancy, 1)


def _repairs(state: State, events: list[str]) -> tuple[Repairs, dict[str, Expression]]:
    """With the condition that each slot stands for."""
    graph, levels = state.graph, levels_to(len(events))
    jobs, slots = dict[str, Job](), dict[str, Expression]()
    ones, crews, inspected = np.ones_like(levels), Queue(), Queue(is_extra=True)
    for name in events:
        seen = [x for x in graph[name].inspections if name in (graph[x].children or [name])]
        if rate := graph[name].event.repair_rate:
            jobs[name], slots[name] = (
                Job(crews, 1, {name: 1 / rate}, rate * ones),
                state.broken(name),
            )
        elif seen:
            first = min(seen, key=lambda x: graph[x].votes / graph[x].pace)
            ticks, pace, clock = graph[first].votes, graph[first].pace, state.roles[first]["clock"]
            waits = {f'{name}"{i}': (ticks - i) / pace for i in range(ticks)}
            slots |= {
                x: op("&", state.broken(name), op("=", clock, i)) for i, x in enumerate(waits)
            }
            jobs[name] = Job(inspected, 1, waits, pace * ones)
    return Repairs(jobs, [Failure(_rates(graph[x])[1] * ones, x) for x in events], levels), slots


def _can_recur(graph: Graph, program: Program) -> bool:
    """Whether nothing is drawn at the start, and propagation leaves it as it is."""
    if any(x.event._is_drawn and x.event._chance for x in graph.nodes.values()):
        return False
    changes = typed.any_of(op("!=", value, 0) for _, value in program.settle)
    return not evaluate(changes, {x.name: np.zeros(1, np.int64) for x in program.variables}).any()


def _life(name: str, phases: int, onset: float, pace: float) -> Life:
    return Life(
        name, 1, onset, pace, [n / pace if pace else math.inf for n in range(phases - 1, 0, -1)]
    )


def _from_rest(graph: Graph, repairs: Repairs, aged: list[str], clocks: list[str]) -> float:
    lives = []
    for x in aged:
        low, high = _rates(graph[x])
        lives.append(_life(x, graph[x].event.phases, high, 0.0 if graph.restrictions[x] else low))
    time = time_to_rejuvenate(repairs, lives) if lives else 0.0
    if not clocks:
        return time
    turns = [_life(x, graph[x].votes, graph[x].pace, graph[x].pace) for x in clocks]
    wait = time_to_rejuvenate(Repairs({}, [], levels_to(0)), turns)
    wear, ticks = repairs.rate_into(graph.nodes), [graph[x].pace for x in clocks]
    straight = (min(ticks) / (sum(ticks) + wear)) ** sum(len(x.left) for x in turns)
    again = time + repairs.time_with(dict.fromkeys(repairs.jobs, 1))
    return (
        (wait + again) / chance if (chance := max(straight, math.exp(-wait * wear))) else math.inf
    )


def _holds(graph: Graph, nodes: Mapping[str, str], program: Program, target: Expression) -> Holds:
    """For the events in their order, in the states where time passes."""
    known = {id(program.labels[x]): typed.variable(f'"{x}', typed.BOOL) for x in nodes}
    known[id(program.instant)] = typed.FALSE
    condition = target.fold(lambda x, args: known.get(id(x)) or replace(x, args=tuple(args)))

    def holds(worn: Mask) -> Mask:
        never = np.zeros(worn.shape[1], np.bool_)
        forced = dict(zip(graph.of_kind(EVENT), worn, strict=True))
        for name in graph.order:
            node = graph[name]
            needed = {VOTE: node.votes, SPARE: len(node.children)}.get(node.kind, math.inf)
            if node.kind != EVENT:
                forced[name] = (
                    sum((forced.get(x, never) for x in node.children), 0 * never) >= needed
                )
            for link in (x for x in node.links if x.chance == 1 and not graph.restrictions[name]):
                forced[name] = forced[name] | forced.get(link.trigger, never)
        box = {x.name: Interval(x.low, x.high) for x in program.variables}
        box |= {f'"{label}': Interval(forced[name], True) for label, name in nodes.items()}
        return np.broadcast_to(enclosure(condition, box).low, never.shape).astype(bool)

    return holds


def _wearing_out(graph: Graph, nodes: Mapping[str, str], holds: Holds) -> float:
    unwoken = [*nodes.values()]
    for node in graph.nodes.values():
        unwoken += [x.trigger for x in node.links]
        unwoken += node.children if node.kind == VOTE and not node.resting else ()
    dormant = closure((x for x in unwoken if graph[x].resting), lambda x: graph[x].children)
    parts = []
    for name in graph.of_kind(EVENT):
        node, event = graph[name], graph[name].event
        pace = _rates(node)[0] if name in dormant else event._rate
        pace *= event._chance == 1 and not graph.restrictions[name]
        repair = event.repair_rate + sum(graph[x].pace for x in node.inspections)
        parts.append(Wear(1, event.phases, pace, repair))
    return time_to_wear_out(parts, holds)
