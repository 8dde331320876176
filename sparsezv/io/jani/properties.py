"""The properties of a JANI file, written out in the property syntax."""

import re
import warnings
from typing import Any, NamedTuple

from sparsezv.errors import InputError, SparseZVWarning
from sparsezv.expressions.syntax import FUNCTIONS, Expression
from sparsezv.expressions.typed import BOOL, REAL
from sparsezv.models.unbuilt import HIDDEN

from .declarations import Declarations
from .document import Node
from .expressions import BINARY, UNARY, operands, words

_FILTERS = {"∀": "forall", "∃": "exists"} | {
    x: x for x in ("min", "max", "sum", "avg", "count", "argmin", "argmax")
}
_OPERATORS = ("Pmin", "Pmax", "Emin", "Emax", "Smin", "Smax")
_STATES = {"initial": '"init"', "deadlock": '"deadlock"', "timelock": "false"}
_PLAIN_NAME = re.compile(r"(?!(?:[FGUWRX]|and|or|not|true|false|func|inf|nan)$)[A-Za-z_]\w*", re.A)


class Accumulation(NamedTuple):
    """An expression as a reward."""

    json: Any
    at: Node
    in_states: bool
    on_steps: bool
    on_exit: bool  # the value in a state, earned on leaving it


class Translator:
    def __init__(self, declared: Declarations, kind: str, assigned: set[str]) -> None:
        """`assigned` are the names that an edge assigns to."""
        self._declared, self._discrete, self._assigned = declared, kind == "dtmc", assigned
        self._in_states = "exit" if self._discrete else "time"  # what earns as a state reward does
        self.formulas: dict[str, Expression] = {}
        self.rewards: dict[str, Accumulation] = {}

    def text(self, json: Any, at: Node) -> str:
        if isinstance(json, bool | int | float):
            return str(Expression("number", value=json))
        if isinstance(json, str) and _PLAIN_NAME.fullmatch(json) and json in self._declared.names:
            return json
        if not isinstance(json, Node) or not isinstance(op := json.get("op"), str):
            return self._formula(json, at)
        if op in _STATES:
            return _STATES[op]
        if op == "filter":
            return self._filter(json)
        if op in _OPERATORS:
            return {"P": self._probability, "E": self._expectation, "S": self._long_run}[op[0]](
                json
            )
        if op in ("U", "W", "R", "F", "G"):
            return f"({self._path(json)})"
        if op in ("∀", "∃"):
            raise json.fail("path quantifiers are not supported")
        if op == "ite":
            return "({} ? {} : {})".format(
                *(self.text(json.field(x), json) for x in ("if", "then", "else"))
            )
        if op in UNARY:
            return f"{UNARY[op]}({self.text(json.field('exp'), json)})"
        if op not in BINARY:
            return self._formula(json, at)
        args, op = [self.text(x, json) for x in operands(json)], BINARY[op]
        args[0] = f"1.0 * {args[0]}" if op == "pow" else args[0]
        args[1] = f"abs({args[1]})" if op == "mod" else args[1]
        return f"{op}({', '.join(args)})" if op in FUNCTIONS else f"({f' {op} '.join(args)})"

    def _formula(self, json: Any, at: Node) -> str:
        name = f"{HIDDEN}{len(self.formulas) + 1}"
        self.formulas[name] = self._declared.reader.scalar(json, self._declared.names, at)
        return name

    def _filter(self, node: Node) -> str:
        values, states = (self.text(node.field(x), node) for x in ("values", "states"))
        if (function := node.field("fun", str)) == "values":
            return values if states == '"init"' else f"filter(state, {values}, {states})"
        if function not in _FILTERS:
            raise node.fail(f'the filter "{function}" is not supported')
        return f"filter({_FILTERS[function]}, {values}, {states})"

    def _probability(self, node: Node) -> str:
        path = node.field("exp")
        is_path = isinstance(path, Node) and path.get("op") in ("U", "W", "R", "F", "G")
        return f"P=? [ {self._path(path) if is_path else self.text(path, node)} ]"

    def _path(self, node: Node) -> str:
        bounds = self._bounds("time", node.field("time-bounds", Node, None))
        bounds += self._bounds("steps", node.field("step-bounds", Node, None))
        for each in node.each("reward-bounds"):
            name = self._reward(each, each.field("accumulate", list))
            bounds += self._bounds(f'rew{{"{name}"}}', each.field("bounds", Node))
        op, limits = node["op"], f"^{{{', '.join(bounds)}}}" * bool(bounds)
        if len(bounds) == 1:
            limits = (
                bounds[0].removeprefix("time").removeprefix("rew")
                if bounds[0][0] != "s"
                else limits
            )
        if op in "FG":
            return f"{op}{limits} {self.text(node.field('exp'), node)}"
        left, right = (self.text(node.field(x), node) for x in ("left", "right"))
        return (
            f"F{limits} {right}" if (op, left) == ("U", "true") else f"{left} {op}{limits} {right}"
        )

    def _bounds(self, dimension: str, interval: Node | None) -> list[str]:
        bounds = []
        for end, sign in ("lower", ">"), ("upper", "<"):
            if interval and interval.get(end) is not None:
                relation = sign + "=" * (not interval.field(f"{end}-exclusive", bool, False))
                bounds.append(dimension + relation + self.text(interval[end], interval))
        return bounds

    def _expectation(self, node: Node) -> str:
        accumulate = node.field("accumulate", list, [])
        ends = [
            x
            for x in ("reach", "step-instant", "time-instant", "reward-instants")
            if node.get(x) is not None
        ]
        allowed = [
            "time-instant",
            *["step-instant"] * self._discrete,
            *["reach"] * bool(accumulate),
        ]
        if len(ends) > 1 or not (ends or accumulate) or set(ends) - set(allowed):
            raise node.fail(
                f"an expectation with {' and '.join(ends) or 'no end'} is not supported here"
            )
        name = self._reward(node, accumulate or [self._in_states])
        end = self.text(node[ends[0]], node) if ends else ""
        kind = "F " if ends == ["reach"] else "I=" if not accumulate else "C<=" if ends else "C"
        return f'R{{"{name}"}}=? [ {kind}{end} ]'

    def _long_run(self, node: Node) -> str:
        json, declared = node.field("exp"), self._declared
        accumulate = node.field("accumulate", list, [])
        is_share = set(map(str, accumulate)) <= {self._in_states}
        if is_share and words(json) & {*_OPERATORS, *_STATES, "filter"}:
            return f"S=? [ {self.text(json, node)} ]"
        if declared.reader.scalar(json, declared.names, node).type == BOOL:
            if is_share:
                return f"S=? [ {self.text(json, node)} ]"
            where, node = (
                node.where,
                Node(exp=Node({"op": "ite", "if": json, "then": 1, "else": 0})),
            )
            node.where = where
        return f'R{{"{self._reward(node, accumulate or ["steps", self._in_states])}"}}=? [ S ]'

    def _reward(self, node: Node, accumulate: list[Any]) -> str:
        """The name of a reward that earns just this."""
        json, declared = node.field("exp"), self._declared
        if not all(x in ("steps", "time", "exit") for x in accumulate):
            raise node.fail('"accumulate" can list steps, time and exit')
        in_state = declared.reader.scalar(json, declared.names, node, REAL, "a reward")
        steps, time, exit = (x in accumulate for x in ("steps", "time", "exit"))
        if self._discrete and time and not (steps or exit):
            message = 'no time passes in a DTMC, so nothing is earned; accumulate "exit" instead'
            warnings.warn(f"{node.where}: {message}", SparseZVWarning, stacklevel=2)
        time, exit = (exit, False) if self._discrete else (time, exit)
        slot = declared.slots.get(json) if isinstance(json, str) else None
        if (
            slot
            and slot.is_transient
            and isinstance(slot.value, Expression)
            and slot.value.value == 0
        ):
            in_states, on_steps = (
                in_state.op != "number" or in_state.value != 0,
                json in self._assigned,
            )
            if time >= in_states and steps >= on_steps and not exit and _PLAIN_NAME.fullmatch(json):
                return slot.name
        # A constant for each step takes far less memory in the states. They would earn it in a
        # deadlock too, but from there the mean until a target is infinite anyway.
        if self._discrete and steps and not time and node.get("reach") is not None:
            steps, time = (True, False) if declared.read_by(json) else (False, True)
        name = f"{HIDDEN}{len(self.rewards) + 1}"
        self.rewards[name] = Accumulation(json, node, time, steps, exit)
        return name


def translated(model: Node, translator: Translator) -> tuple[dict[str, str], dict[str, str]]:
    """The text of each property; and for one that has none, why."""
    texts, refused = {}, {}
    for name, node in model.named("properties").items():
        try:
            texts[name] = translator.text(node.field("expression"), node)
        except InputError as error:
            refused[name] = str(error)
    return texts, refused
