"""The constants, variables and automata of a JANI model, and what each name stands for."""

from collections import ChainMap, Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from sparsezv.errors import InputError, unknown
from sparsezv.expressions import typed
from sparsezv.expressions.folding import plain
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import BOOL, INT, REAL, apply
from sparsezv.statespace import program
from sparsezv.statespace.program import Variable

from .. import constants
from .document import Node
from .expressions import Reader, Value, cases, entries, function_key, mapped, whole, words


class Slot(NamedTuple):
    """A variable of the model, under the name that the chain gives it."""

    name: str
    type: str
    value: Value  # its reads; or if it is transient, its initial value
    is_transient: bool
    bounds: Mapping[str, Expression]  # by the relation that a value must have to each


class Automaton(NamedTuple):
    name: str
    node: Node
    location: Variable
    locations: Mapping[str, int]
    slots: Mapping[str, Slot]  # its own and the global ones
    names: ChainMap[str, Any]
    inputs: list[str]  # the actions that it never blocks

    def number(self, location: Any, at: Node) -> int:
        if not isinstance(location, str) or location not in self.locations:
            raise at.fail(unknown("location", str(location), self.locations))
        return self.locations[location]

    def is_at(self, location: Any, at: Node) -> Expression:
        number = self.number(location, at)
        return apply("=", self.location.read, number) if self.location.size > 1 else typed.TRUE


class Declarations:
    def __init__(self, model: Node, given: Mapping[str, Any], reader: Reader) -> None:
        self.reader, self._given, self._declared = reader, given, model.named("constants")
        self._values: dict[str, Value | None] = {}
        self.undefined = [name for name, x in self._declared.items() if x.get("value") is None]
        constants.refuse_given(self._declared.keys() - self.undefined, given)
        self.variables: list[Variable] = []
        self.transients: dict[str, Value] = {}  # their values in a state
        self._starts: list[Expression] = []
        self.names = ChainMap[str, Any]({x: partial(self._constant, x) for x in self._declared})
        self.slots = self._declare(model, "", self.names)
        definitions, elements = (
            model.named("automata"),
            model.field("system", Node).each("elements"),
        )
        uses = Counter(x.field("automaton", str) for x in elements)
        self.automata = []
        for i, element in enumerate(elements):
            if (name := element["automaton"]) not in definitions:
                raise element.fail(unknown("automaton", name, definitions))
            own = f"{name}{i}" if uses[name] > 1 else name
            self.automata.append(self._automaton(own, definitions[name], element))
        if len({x.name for x in self.variables} | self.transients.keys()) < len(
            self.variables
        ) + len(self.transients):
            raise model.fail("two variables have the same name, with their automata's in front")
        self._set_transients()
        for node, names in [(model, self.names), *((x.node, x.names) for x in self.automata)]:
            if rule := node.field("restrict-initial", Node, None):
                self._starts.append(
                    reader.scalar(rule.field("exp"), names, rule, BOOL, "the start")
                )
        self.start = typed.all_of(self._starts)

    def constants(self) -> dict[str, Any]:
        """One that has no value is an error only where it is used."""
        values = dict(self._given)
        for name in self._declared:
            with suppress(*[InputError] * (name not in self._given)):
                if isinstance(value := self._constant(name), Expression) and value.op == "number":
                    values[name] = plain(value)
        return values

    def read_by(self, json: Any) -> set[str]:
        """The global variables that an expression may read, itself or through functions."""
        found, waiting = set[str](), words(json)
        while waiting:
            found.add(word := waiting.pop())
            for function in self.names.get(function_key(word), ()):
                waiting |= words(function.get("body")) - found
        return found & self.slots.keys()

    def _constant(self, name: str) -> Value:
        node = self._declared[name]
        if name not in self._values:
            self._values[name] = None
            try:
                value = self._evaluated(name, node)
            finally:
                del self._values[name]
            self._values[name] = value
        if (known := self._values[name]) is None:
            raise node.fail(f'"{name}" is defined in terms of itself')
        return known

    def _evaluated(self, name: str, node: Node) -> Value:
        type, bounds = _base(node.field("type"), node)
        if name not in self.undefined and name not in self._given:
            value = self.reader.value(node["value"], self.names, node)
            if any(x.names() for x in entries(value)):
                raise node.fail(f"constant {name} must not depend on the state")
            value = converted(value, type, f"constant {name}", node)
        elif name in self._given:
            value = constants.given_value(name, type, self._given[name])
        else:
            raise node.fail(constants.undefined(name, self._declared, self._given))
        _require_within(value, self._bounds(bounds, self.names), f"constant {name}", node)
        return value

    def _automaton(self, name: str, node: Node, element: Node) -> Automaton:
        locations = {x: i for i, x in enumerate(node.named("locations"))}
        self.variables.append(location := Variable(f"_loc_{name}", 0, max(len(locations) - 1, 0)))
        slots = self.slots | self._declare(node, f"{name}_", names := self.names.new_child())
        inputs = element.field("input-enable", list, [])
        automaton = Automaton(name, node, location, locations, slots, names, inputs)
        first = node.field("initial-locations", list)
        self._starts.append(typed.any_of(automaton.is_at(x, node) for x in first))
        return automaton

    def _declare(self, owner: Node, prefix: str, names: ChainMap[str, Any]) -> dict[str, Slot]:
        names.update(
            {function_key(name): (node,) for name, node in owner.named("functions").items()}
        )
        slots = {}
        for name, node in owner.named("variables").items():
            if name in self._declared:
                raise node.fail(f"{name} is defined twice")
            type, bounds = _base(node.field("type"), node)
            transient, initial = node.field("transient", bool, False), None
            limits = self._bounds(bounds, names)
            if transient or node.get("initial-value") is not None or _is_array(node["type"]):
                initial = self.reader.value(node.field("initial-value"), names, node)
                initial = converted(initial, type, f"the initial value of {name}", node)
                _require_within(initial, limits, f"the initial value of {prefix}{name}", node)
            if initial is not None and transient:
                value = self.transients[prefix + name] = initial
            else:
                ends = self._range(bounds, names) if type == INT else (0, 1)
                value = self._variables(
                    program.bounded(prefix + name, *ends, node.where)._replace(type=type),
                    initial,
                    node,
                )
            names[name], slots[name] = value, Slot(prefix + name, type, value, transient, limits)
        return slots

    def _bounds(self, type: Node, names: Mapping[str, Any]) -> dict[str, Expression]:
        return {
            relation: self.reader.scalar(type[key], names, type, REAL, "a bound")
            for relation, key in ((">=", "lower-bound"), ("<=", "upper-bound"))
            if type.get(key) is not None
        }

    def _range(self, bounds: Node, names: Mapping[str, Any]) -> tuple[int, int]:
        low, high = (
            None
            if bounds.get(key) is None
            else self.reader.constant(bounds[key], names, bounds, "a bound")
            for key in ("lower-bound", "upper-bound")
        )
        least, greatest = program.UNBOUNDED
        return least if low is None else low, greatest if high is None else high

    def _variables(self, variable: Variable, initial: Value | None, at: Node) -> Value:
        if isinstance(initial, list):
            parts = [variable._replace(name=f"{variable.name}[{i}]") for i in range(len(initial))]
            return [self._variables(*pair, at) for pair in zip(parts, initial, strict=True)]
        self.variables.append(variable)
        if initial is not None:
            is_known = variable.type == INT and initial.op == "number"
            if is_known and not variable.low <= initial.value <= variable.high:
                raise at.fail(f"the initial value of {variable.name} is outside its range")
            self._starts.append(apply("=", variable.read, initial))
        return variable.read

    def _set_transients(self) -> None:
        """Each has the value that a location gives it, or else its initial one."""
        given: dict[str, list[tuple[Automaton, Expression, Value]]] = {}
        for automaton in self.automata:
            for name, location in automaton.node.named("locations").items():
                if "time-progress" in location:
                    raise location.fail("a Markov chain has no time-progress condition")
                for node in location.each("transient-values"):
                    slot = automaton.slots.get(node.field("ref", str))
                    if not (slot and slot.is_transient):
                        raise node.fail(f"{node['ref']} is no transient variable")
                    value = self.reader.value(node.field("value"), automaton.names, node)
                    value = converted(value, slot.type, f"the value of {slot.name}", node)
                    value = within(value, slot.bounds, slot.name, node)
                    there = automaton.is_at(name, location)
                    given.setdefault(slot.name, []).append((automaton, there, value))
        for name, sources in given.items():
            first = sources[0][0]
            value = cases([*(x for _, *y in sources for x in y), self.transients[name]], first.node)
            clash = typed.any_of(
                typed.all_of([there, apply("!=", *pair)])
                for automaton, there, other in sources
                if automaton is not first
                for pair in zip(entries(value), entries(other), strict=True)
            )
            problem = f"the locations of two automata give {name} different values"
            self.transients[name] = mapped(value, partial(_unless, clash, problem, first.node))
        for names, slots in [
            (self.names, self.slots),
            *((x.names, x.slots) for x in self.automata),
        ]:
            names.update({x: self.transients[y.name] for x, y in slots.items() if y.is_transient})


def converted(value: Value, type: str, what: str, at: Node) -> Value:
    if isinstance(value, list):
        return [converted(x, type, what, at) for x in value]
    if type == INT:
        return whole(value, what, at)
    typed.require(value, type, what, at.where)
    return typed.as_real(value) if type == REAL else value


def within(value: Value, bounds: Mapping[str, Expression], name: str, at: Node) -> Value:
    """The value, or a fault where it is outside the bounds of its type."""
    problem = f"{name} is outside its range"
    return mapped(value, lambda x: _unless(_outside(x, bounds), problem, at, x))


def _require_within(value: Value, bounds: Mapping[str, Expression], what: str, at: Node) -> None:
    for entry in entries(value):
        if _outside(entry, bounds) == typed.TRUE:
            wanted = " and ".join(f"{relation} {x.value}" for relation, x in bounds.items())
            raise at.fail(f"{what} is outside its range: {entry.value} is not {wanted}")


def _outside(value: Expression, bounds: Mapping[str, Expression]) -> Expression:
    return apply("!", typed.all_of(apply(relation, value, x) for relation, x in bounds.items()))


def _unless(wrong: Expression, problem: str, at: Node, value: Expression) -> Expression:
    return apply("?", wrong, typed.fault(problem, value.type, at.where), value)


def _is_array(type: Any) -> bool:
    return isinstance(type, Node) and type.get("kind") == "array"


def _base(type: Any, at: Node) -> tuple[str, Node]:
    """The type of the entries, and what holds their bounds."""
    while _is_array(type):
        type = type.field("base")
    bounds, base = (type, type.field("base")) if isinstance(type, Node) else (Node(), type)
    if base not in (BOOL, INT, REAL):
        raise at.fail(f"a Markov chain has no variable of the type {str(base)[:40]}")
    return base, bounds
