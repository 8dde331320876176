"""A dynamic fault tree as guarded commands.

A dependency, or a draw at the start, is an immediate transition from a vanishing state. While one
is due, nothing else happens, and the first that is listed goes first.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from sparsezv.errors import InputError
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import all_of, any_of
from sparsezv.runtime.progress import checkpoint
from sparsezv.statespace.program import Branch, Command, Program, at_values

from .elements import opposite
from .forgetting import forgetting
from .graph import EVENT, INSPECTION, SEQ, Graph
from .orders import open_orders, reversed_claims
from .state import HIT, IDLE, IMMUNE, MISSED, PRONE, Assignment, State, bit, cases, no, op
from .symmetry import sorting

#: The variable that says which periodic inspection is taking place, from 1; see `Schedule`.
VISIT = "inspection.visit"
_FEW = 4096  # combinations of the events; so few are explored sooner than good code is compiled


class _Step(NamedTuple):
    rank: tuple[int, int]
    event: str
    due: Expression
    branches: list[Branch]


def combinations_of(graph: Graph) -> int:
    return math.prod(graph[name].event.phases + 1 for name in graph.of_kind(EVENT))


class Form(NamedTuple):
    reduced: bool = True  # by forgetting and by symmetry
    shuffled: bool = False  # where an order is open, steps go at random and claims in reverse
    traced: bool = False  # phases show only the failures that are an event's own
    every_step: bool = False  # nothing is forgotten, as that would leave out transitions


def program_of(graph: Graph, labels: Mapping[str, str], form: Form) -> Program:
    """`labels` has the node for each."""
    if refusal := without_a_program(graph):
        raise refusal
    graph, orders = reversed_claims(graph) if form.shuffled else graph, open_orders(graph)
    shuffled = set[str]().union(*orders.values()) if form.shuffled else set()
    # A count of steps also sees whether the events of a failed spare are still active.
    spares = (x for x, node in graph.nodes.items() if node.resting and form.every_step)
    state = State(graph, frozenset([*labels.values(), *spares]), form.traced)
    lowering = _Lowering(state)
    settle = [*lowering.propagation, *state.waking()]
    settle += forgetting(state) if form.reduced and not form.every_step else ()
    if form.reduced and combinations_of(graph) > _FEW and not orders:
        settle += sorting(state)
    commands, variables = list(lowering.commands(shuffled)), state.variables()
    return Program(
        "ctmc",
        variables,
        [[commands]],
        at_values(variables, [typed.ZERO] * len(variables)),
        {label: state.down(name) for label, name in labels.items()},
        settle=settle,
        instant=lowering.instant,
        is_small=combinations_of(graph) <= _FEW,
        derived={f"{x}.broken": state.broken(x) for x in graph.of_kind(EVENT) if form.traced},
    )


def without_a_program(graph: Graph) -> InputError | None:
    """The error for an event whose lifetime is not of phase type, if there is one."""
    for node in (x for x in graph.nodes.values() if not x.event._is_markov):
        return InputError(
            f"{node.where}: a Weibull or log-normal event has no Markov chain. solve takes it "
            "under and, or and vote gates, for the probability of failure and the mean time to it"
        )
    return None


def periodic_inspections(graph: Graph) -> list[str]:
    return sorted((x for x in graph.nodes if graph[x].is_periodic), key=lambda x: graph[x].rank)


def _branch(weight: Expression | float, *updates: tuple[Expression, Expression | int]) -> Branch:
    def node(x: Expression | float) -> Expression:
        return x if isinstance(x, Expression) else typed.number(x)

    return Branch(node(weight), {variable.value: node(value) for variable, value in updates})


class _Lowering:
    def __init__(self, state: State) -> None:
        self._state, self._graph = state, state.graph
        self.propagation = state.propagation()
        events = self._graph.of_kind(EVENT)
        self._steps = sorted(
            (x for name in events for x in self._steps_of(name)), key=lambda x: x.rank
        )
        self.instant = any_of(step.due for step in self._steps) if self._steps else typed.FALSE
        self._timed = no(self.instant)

    def commands(self, shuffled: Collection[str]) -> Iterator[Command]:
        yield from self._immediate_commands(shuffled)
        yield from self._visits()
        for name in self._graph.of_kind(EVENT):
            checkpoint(f"lowering {name}")
            node, phase = self._graph[name], self._state.roles[name]["phase"]
            if node.event._rate:
                yield self._ageing(name)
            if node.event.repair_rate:
                guard = all_of([self._timed, self._state.broken(name)])
                yield Command(guard, [_branch(node.event.repair_rate, (phase, 0))], node.where)
        for name in (x for x in self._graph.of_kind(INSPECTION) if self._graph[x].votes):
            node, clock = self._graph[name], self._state.roles[name]["clock"]
            last = op("=", clock, node.votes - 1)
            tick = _branch(node.pace, (clock, op("+", clock, 1)))
            yield Command(all_of([self._timed, no(last)]), [tick], node.where)
            visit = _branch(node.pace, (clock, 0), *self._renewal(name))
            yield Command(all_of([self._timed, last]), [visit], node.where)

    def _immediate_commands(self, shuffled: Collection[str]) -> Iterator[Command]:
        fixed = [step for step in self._steps if step.event not in shuffled]
        first = cases(*(x for i, step in enumerate(fixed) for x in (step.due, i)), -1)
        for i, step in enumerate(fixed):
            yield Command(
                op("=", first, i), step.branches, self._graph[step.event].where, is_choice=True
            )
        mixed = [step for step in self._steps if step.event in shuffled]
        count = op("max", typed.total(bit(step.due) for step in mixed), 1)
        for step in mixed:
            branches = [x._replace(weight=op("/", x.weight, count)) for x in step.branches]
            guard = all_of([step.due, op("<", first, 0)])
            yield Command(guard, branches, self._graph[step.event].where, is_choice=True)

    def _visits(self) -> Iterator[Command]:
        """A move at rate 1 calls a periodic inspection, and a second carries it out."""
        if not (periodic := periodic_inspections(self._graph)):
            return
        owner, role = VISIT.split(".")
        visit = self._state.declare(owner, role, len(periodic))
        self._timed = all_of([self._timed, op("=", visit, 0)])
        for i, name in enumerate(periodic, 1):
            where = self._graph[name].where
            yield Command(self._timed, [_branch(1.0, (visit, i))], where)
            yield Command(
                op("=", visit, i), [_branch(1.0, (visit, 0), *self._renewal(name))], where
            )

    def _renewal(self, inspection: str) -> list[tuple[Expression, Expression]]:
        graph, roles = self._graph, self._state.roles
        together = graph[inspection].children
        found = any_of(op(">=", roles[x]["phase"], graph[x].event.interval) for x in together)
        phases = [roles[x]["phase"] for x in graph.nodes if inspection in graph[x].inspections]
        return [(phase, cases(found if together else typed.TRUE, 0, phase)) for phase in phases]

    def _failure_outcomes(self, name: str) -> list[tuple[float, int]]:
        """The probabilities of a covered and an uncovered failure, with what each adds to the
        phase."""
        coverage = self._graph[name].event.coverage
        return [(1.0, 0)] if coverage == 1 else [(coverage, 0), (opposite(coverage), 1)]

    def _ageing(self, name: str) -> Command:
        state, event = self._state, self._graph[name].event
        phase, fate = state.roles[name]["phase"], state.roles[name].get("fate")
        rate = typed.number(event._rate)
        if event.dormancy not in (1, None):
            rate = cases(state.active(name), rate, event._rate * (event.dormancy or 0))
        last = op("=", phase, event.phases - 1)
        guard = [self._timed, no(state.broken(name))]
        guard.append(any_of([no(last), self._allowed(name, phase, event.phases)]))
        branches, known = [], []
        if fate is not None:  # drawn when its first phase would end
            prone, known = op("=", fate, PRONE), [(fate, PRONE)]
            guard.append(op("!=", fate, IMMUNE))
            spared = op("*", rate, cases(prone, 0.0, opposite(event._chance)))
            branches.append(_branch(spared, (fate, IMMUNE)))
            rate = op("*", rate, cases(prone, 1.0, event._chance))
        for share, extra in self._failure_outcomes(name):
            weight = rate if event.coverage == 1 else op("*", rate, cases(last, share, 1.0 - extra))
            branches.append(_branch(weight, (phase, op("+", phase, 1 + extra)), *known))
        return Command(all_of(guard), branches, self._graph[name].where, is_failure=True)

    def _steps_of(self, name: str) -> Iterator[_Step]:
        state, node = self._state, self._graph[name]
        own, event = state.roles[name], node.event
        phase, end = own["phase"], event.phases
        if "drawn" in own and event._chance:
            drawn = own["drawn"], 1
            branches = [
                _branch(event._chance * share, (phase, end + extra), drawn)
                for share, extra in self._failure_outcomes(name)
            ]
            due = [
                op("=", own["drawn"], 0),
                no(state.broken(name)),
                self._allowed(name, phase, end),
            ]
            branches.append(_branch(opposite(event._chance), drawn))
            yield _Step((node.rank, 0), name, all_of(due), branches)
        for i, link in enumerate(node.links):
            mark, holds = own.get(f"link{i}"), state.holds(name, link)
            effect = (mark, HIT) if mark is not None and holds else (phase, end)
            due = [state.down(link.trigger), *[no(state.broken(name))] * (not holds)]
            branches = [_branch(link.chance, effect)]
            if mark is not None:
                due.append(op("=", mark, IDLE))
            if mark is not None and link.chance < 1:
                branches.append(_branch(opposite(link.chance), (mark, MISSED)))
            yield _Step(link.rank, name, all_of([*due, self._allowed(name, *effect)]), branches)

    def _allowed(self, event: str, variable: Expression, value: int) -> Expression:
        """Whether no restriction is broken by what follows from one change to an event."""
        graph, down, broken = self._graph, self._state.down, []
        for name in graph.restrictions[event]:
            before = list(map(down, graph[name].children))
            after = _after(before, {variable.value: typed.number(value)}, self.propagation)
            for i in (i for i, x in enumerate(before) if after[i] is not x):
                earlier = (before if graph[name].children[i] == event else after)[:i]
                others = after[:i] + after[i + 1 :]
                wrong = no(all_of(earlier)) if graph[name].kind == SEQ else any_of(others)
                broken.append(all_of([no(before[i]), after[i], wrong]))
        return no(any_of(broken))


def _after(
    nodes: list[Expression], changes: dict[str, Expression], assignments: Sequence[Assignment]
) -> list[Expression]:
    """The values that the nodes would have after the changes and the assignments."""
    wanted, steps = set[str]().union(*(node.names() for node in nodes)), list[Assignment]()
    for name, value in reversed(assignments):
        if name in wanted:
            steps.append((name, value))
            wanted |= value.names()
    for name, value in reversed(steps):
        if (changed := _substituted(value, changes)) is not value:
            changes[name] = changed
    return [_substituted(node, changes) for node in nodes]


def _substituted(node: Expression, values: Mapping[str, Expression]) -> Expression:
    def substituted(x: Expression, args: list[Expression]) -> Expression:
        if x.op == "name":
            return values.get(x.value, x)
        return x if all(a is b for a, b in zip(args, x.args, strict=True)) else op(x.op, *args)

    return node.fold(substituted)
