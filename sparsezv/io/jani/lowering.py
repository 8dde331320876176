"""From a network of automata to a program."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, product
from math import prod
from typing import Any, NamedTuple

from sparsezv.chain import Kind
from sparsezv.errors import InputError, unknown
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import BOOL, REAL, apply
from sparsezv.models.unbuilt import Model
from sparsezv.statespace import program
from sparsezv.statespace.building import DEADLOCK
from sparsezv.statespace.program import Action, Branch, Command, Program

from ..draft import not_a_chain
from . import document
from .declarations import Automaton, Declarations, Slot, converted, within
from .document import Node
from .expressions import OR, Reader, Value, entries, with_element
from .properties import Translator, translated

_KINDS: dict[str, Kind] = {
    "dtmc": "dtmc",
    "mdp": "dtmc",
    "lts": "dtmc",
    "ctmc": "ctmc",
    "ma": "ctmc",
}
#: Those of the specification, and Storm's name for "tradeoff-properties". What is not served of
#: them is refused where it is used.
_FEATURES = (
    *("arrays", "datatypes", "derived-operators", "edge-priorities", "named-expressions"),
    *("functions", "hyperbolic-functions", "trigonometric-functions", "nondet-selection"),
    *(f"{x}-properties" for x in ("cvar", "multi-objective", "quantile", "tradeoff")),
    "state-exit-rewards",
)
#: Expressions read, as functions can stand for endless ones. Heuristic: a file without functions
#: takes under one step for each character.
_FREE_STEPS, _STEPS_PER_CHARACTER = 300_000, 10


def read(text: str, given: Mapping[str, Any]) -> Model:
    model = document.parse(text)
    if model.field("jani-version") != 1:
        raise model.fail("only JANI version 1 is supported")
    if (type := model.field("type", str)) not in _KINDS:
        raise not_a_chain(f"of type {type.upper()}")
    for feature in model.field("features", list, []):
        if feature not in _FEATURES:
            raise model.fail(f'unknown feature "{feature!s:.60}", which may change what it means')
    try:
        reader = Reader(_FREE_STEPS + _STEPS_PER_CHARACTER * len(text))
        return _Lowering(model, Declarations(model, given, reader)).model()
    except RecursionError:
        raise InputError(
            "an expression is nested too deeply, or a function calls itself without end"
        ) from None


class _Edge(NamedTuple):
    owner: Automaton
    node: Node

    def assignments(self) -> list[Node]:
        destinations = self.node.each("destinations", required=True)
        return [x for holder in (self.node, *destinations) for x in holder.each("assignments")]


def _target(assignment: Node) -> tuple[str, list[Any]]:
    """The variable that is assigned to, and the indices into it."""
    reference, indices = assignment.field("ref"), list[Any]()
    while isinstance(reference, Node):
        reference, indices = reference.field("exp"), [reference.field("index"), *indices]
    if not isinstance(reference, str):
        raise assignment.fail('"ref" must name a variable')
    return reference, indices


def _written(edges: Sequence[_Edge]) -> set[str]:
    return {_target(x)[0] for edge in edges for x in edge.assignments()}


class _Lowering:
    def __init__(self, model: Node, declared: Declarations) -> None:
        self._model, self._declared, self._reader = model, declared, declared.reader
        self._type, self._kind = model["type"], _KINDS[model["type"]]
        self._edges = [[_Edge(x, node) for node in x.node.each("edges")] for x in declared.automata]
        self._translator = Translator(declared, self._kind, _written(sum(self._edges, [])))  # noqa: RUF017
        self._properties, self._refused = translated(model, self._translator)

    def model(self) -> Model:
        declared, translator = self._declared, self._translator
        actions = [action for parts in self._synchronisations() for action in self._actions(parts)]
        instant, deadlock = typed.FALSE, apply("!", program.enabled(actions))
        if self._type == "ma":
            instant = program.enabled([x for x in actions if x[0][0].is_choice])
            actions = [x if x[0][0].is_choice else _unless(instant, x) for x in actions]
        transients = {x: y for x, y in declared.transients.items() if isinstance(y, Expression)}
        rewards = {x: _unless_zero(y) for x, y in transients.items() if y.type != BOOL}
        for name, earned in translator.rewards.items():
            in_state = self._reader.scalar(earned.json, declared.names, earned.at)
            rewards[name] = _unless_zero(in_state) if earned.in_states else None
        labels = {DEADLOCK: deadlock} | {x: y for x, y in transients.items() if y.type == BOOL}
        lowered = Program(
            *(self._kind, declared.variables, actions, declared.start, labels, rewards),
            instant=instant,
            derived=transients,
            is_prism=True,
        )
        names = declared.constants() | translator.formulas
        return Model(
            lowered, names, self._properties, _undefined=declared.undefined, _refused=self._refused
        )

    def _synchronisations(self) -> Iterator[list[list[_Edge]]]:
        """For each synchronisation, the edges that each of the automata in it can take."""
        system, known = self._model["system"], self._model.named("actions")
        alone = len(self._edges) == 1 and "syncs" not in system
        for edges in self._edges:
            for _, node in edges:
                if (action := node.field("action", str, None)) is not None and action not in known:
                    raise node.fail(unknown("action", action, known))
            yield [[edge for edge in edges if alone or edge.node.get("action") is None]]
        for node in system.each("syncs"):
            if len(actions := node.field("synchronise", list)) != len(self._edges):
                raise node.fail("a synchronisation needs an entry for each element of the system")
            for action in actions:
                if action is not None and not (isinstance(action, str) and action in known):
                    raise node.fail(unknown("action", str(action), known))
            members = zip(self._declared.automata, self._edges, actions, strict=True)
            yield [_taking(action, *member) for *member, action in members if action is not None]  # type: ignore[arg-type]

    def _actions(self, parts: list[list[_Edge]]) -> Iterator[Action]:
        """In a Markov automaton, edges with rates and edges without make different actions."""
        if self._type != "ma":
            groups = [parts]
        else:
            groups = [
                [[x for x in part if ("rate" in x.node) == timed] for part in parts]
                for timed in (False, True)
            ]
            if all(parts) and sum(prod(map(len, x)) for x in groups) < prod(map(len, parts)):
                raise parts[0][0].node.fail(
                    "an edge with a rate cannot synchronise with one without"
                )
        for group in filter(lambda x: x and all(x), groups):
            if self._are_entangled(group):
                program.require_few(
                    prod(sum(len(x.node["destinations"]) for x in part) for part in group)
                )
                yield [
                    [
                        self._command(edges, set(self._translator.rewards))
                        for edges in product(*group)
                    ]
                ]
                continue
            earners = {
                name: (self._assigning(name, group) or [0])[0] for name in self._translator.rewards
            }
            yield program.synchronised(
                [
                    [
                        self._command([edge], {x for x in earners if earners[x] == i})
                        for edge in part
                    ]
                    for i, part in enumerate(group)
                ]
            )

    def _assigning(self, reward: str, parts: list[list[_Edge]]) -> list[int]:
        """The parts that set a variable which a reward on steps may read."""
        earned = self._translator.rewards[reward]
        read = self._declared.read_by(earned.json) if earned.on_steps else set()
        return [i for i, part in enumerate(parts) if _written(part) & read]

    def _are_entangled(self, parts: list[list[_Edge]]) -> bool:
        """Whether what one part does depends on the edges that the others take."""
        shared = [
            _written(part) & {x for x, y in self._declared.slots.items() if not y.is_transient}
            for part in parts
        ]
        levels = {
            x.field("index", int, 0) for part in parts for edge in part for x in edge.assignments()
        }
        return len(parts) > 1 and (
            len(levels) > 1
            or sum(map(len, shared)) > len(set().union(*shared))
            or any(len(self._assigning(name, parts)) > 1 for name in self._translator.rewards)
        )

    def _command(self, edges: Sequence[_Edge], earns: set[str]) -> Command:
        guards, sums, choices = [], [], []
        for owner, node in edges:
            guards += [owner.is_at(node.field("location"), node), self._guard(owner, node)]
            if "priority" in node:
                raise node.fail("priorities of edges are not supported")
            if "rate" in node and self._type in ("mdp", "lts"):  # in a DTMC it weighs the edge
                raise node.fail(f"an edge of an {self._type.upper()} cannot have a rate")
            if "rate" not in node and self._type == "ctmc" and "action" not in node:
                raise node.fail("an edge of a CTMC needs a rate")
            rate, destinations = self._weight(node, "rate", owner), node.each("destinations")
            probabilities = [self._weight(x, "probability", owner) for x in destinations]
            idle = apply("=", rate, 0)  # the probabilities may be 0 / 0 then
            sums.append(apply("?", idle, 1, typed.total(probabilities)))
            weights = [apply("?", idle, 0, apply("*", rate, x)) for x in probabilities]
            choices.append(
                [(y, owner, node, x) for x, y in zip(destinations, weights, strict=True)]
            )
        branches = [self._branch(picked, earns) for picked in product(*choices)]
        is_choice = self._type in ("mdp", "lts") or (
            self._type == "ma" and "rate" not in edges[0].node
        )
        place = " with ".join(f"the edge at {edge.node.where}" for edge in edges)
        return Command(typed.all_of(guards), branches, place, sums, is_choice)

    def _guard(self, owner: Automaton, edge: Node) -> Expression:
        guard = edge.field("guard", Node, Node(exp=True))
        return self._reader.scalar(guard.field("exp"), owner.names, guard, BOOL, "a guard")

    def _weight(self, holder: Node, key: str, owner: Automaton) -> Expression:
        node = holder.field(key, Node, Node(exp=1))
        value = self._reader.scalar(node.field("exp"), owner.names, node, REAL, f"a {key}")
        return typed.demand(
            "nonnegative", typed.precisely(value), f"a {key} is negative", node.where
        )

    def _branch(
        self, picked: Sequence[tuple[Expression, Automaton, Node, Node]], earns: set[str]
    ) -> Branch:
        weight, updates = apply("*", *(x[0] for x in picked)), {}
        assignments = [
            (owner, x)
            for _, owner, *holders in picked
            for y in holders
            for x in y.each("assignments")
        ]
        values, clash = self._assigned(assignments)
        if clash:
            weight = typed.fault(f"two assignments at once update {clash}", REAL)
        for _, owner, edge, destination in picked:
            if (goal := destination.field("location")) != edge["location"]:
                updates[owner.location.name] = typed.number(owner.number(goal, destination))
        slots = {slot.name: slot for _, owner, *_ in picked for slot in owner.slots.values()}
        rewards = {}
        for name, value in values.items():
            if not slots[name].is_transient:
                pairs = zip(entries(slots[name].value), entries(value), strict=True)
                updates |= {old.value: new for old, new in pairs if new is not old}
            elif isinstance(value, Expression) and value.type != BOOL:
                rewards[name] = typed.precisely(value)
        rewards |= {name: x for name in earns if (x := self._earned(name, values))}
        return Branch(weight, updates, rewards)

    def _assigned(self, assignments: list[tuple[Automaton, Node]]) -> tuple[dict[str, Value], str]:
        """The new values, in terms of the old state; and a variable that gets two at once, if any.

        Each level of assignments sees the results of those below it.
        """

        def level(assignment: tuple[Automaton, Node]) -> int:
            return int(assignment[1].field("index", int, 0))

        values, clash = dict[str, Value](), ""
        for _, group in groupby(sorted(assignments, key=level), level):
            before, done = dict(values), set[str]()
            for owner, node in group:
                name, indices = _target(node)
                if (slot := owner.slots.get(name)) is None:
                    raise node.fail(unknown("variable", name, owner.slots))
                names = _seeing(owner.names, owner.slots, before)
                new = converted(
                    self._reader.value(node.field("value"), names, node),
                    slot.type,
                    f"the new {name}",
                    node,
                )
                places = [self._reader.scalar(x, names, node) for x in indices]
                old = values.get(slot.name, slot.value)
                if not places and isinstance(old, list) != isinstance(new, list):
                    raise node.fail(f"{name} and its new value must both be arrays, or neither")
                if slot.name in done and not places:
                    adds_up = slot.is_transient and slot.type != BOOL and not isinstance(old, list)
                    new, clash = (apply("+", old, new), clash) if adds_up else (new, name)
                if slot.is_transient or slot.type == REAL:  # else the layout has the range
                    new = within(new, slot.bounds, name, node)
                values[slot.name] = with_element(old, places, new, node)
                done.add(slot.name)
        return values, clash

    def _earned(self, name: str, values: Mapping[str, Value]) -> Expression | None:
        """A step sees the values after all its assignments, and an exit those before."""
        earned, declared = self._translator.rewards[name], self._declared
        after = _seeing(declared.names, declared.slots, values)
        views = [after] * earned.on_steps + [declared.names] * earned.on_exit
        return _unless_zero(
            typed.total(self._reader.scalar(earned.json, x, earned.at) for x in views)
        )


def _seeing(names: Any, slots: Mapping[str, Slot], values: Mapping[str, Value]) -> Any:
    """The names during a step. A transient variable starts it with its initial value."""
    changed = {
        x: values.get(y.name, y.value)
        for x, y in slots.items()
        if y.is_transient or y.name in values
    }
    return names.new_child(changed) if changed else names


def _taking(action: str, owner: Automaton, edges: Sequence[_Edge]) -> list[_Edge]:
    """The edges with an action. For an input, a loop stands in wherever none of them is enabled."""
    own = [edge for edge in edges if edge.node.get("action") == action]
    loops = []
    for location in owner.locations if action in owner.inputs else ():
        rule: Any = False
        for _, node in own:
            if node.get("location") == location:
                rule = Node(
                    op=OR, left=rule, right=node.field("guard", Node, Node(exp=True)).field("exp")
                )
        loop = Node(location=location, action=action, guard=Node(exp=Node(op="¬", exp=rule)))
        loop["destinations"], loop.where = [Node(location=location)], owner.node.where
        loops.append(_Edge(owner, loop))
    return own + loops


def _unless(instant: Expression, action: Action) -> Action:
    timed = apply("!", instant)
    return [[x._replace(guard=typed.all_of([timed, x.guard])) for x in action[0]], *action[1:]]


def _unless_zero(reward: Expression) -> Expression | None:
    return None if reward.op == "number" and not reward.value else typed.precisely(reward)
