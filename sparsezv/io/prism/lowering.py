"""From the declarations of a PRISM file to a program."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sparsezv.errors import InputError, SparseZVWarning, unknown
from sparsezv.expressions import typed
from sparsezv.expressions.folding import plain
from sparsezv.expressions.syntax import FUNCTIONS, Expression, Token, error_at
from sparsezv.expressions.typed import BOOL, INT, REAL, Scope
from sparsezv.models.unbuilt import Model
from sparsezv.runtime.progress import checkpoint
from sparsezv.statespace import program
from sparsezv.statespace.building import DEADLOCK
from sparsezv.statespace.program import Action, Branch, Command, Program, Variable

from .. import constants
from . import syntax
from .composition import Alternatives, composed


def read(text: str, given: Mapping[str, Any]) -> Model:
    file = syntax.parse(text)
    if not file.modules:
        raise InputError("the model has no module")
    if not file.kind:
        message = "the model has no type, which makes it an MDP; start it with dtmc or ctmc"
        warnings.warn(message, SparseZVWarning, stacklevel=2)
    return _Lowering(file, given).model()


def _fail(at: Token, problem: object) -> InputError:
    return InputError(f"{at.where}: {problem}")


def _by_name(what: str, pairs: Iterable[tuple[Token, Any]]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for name, meaning in pairs:
        if name.text in named:
            raise _fail(name, f"the {what} {name.text} is defined twice")
        named[name.text] = meaning
    return named


class _Globals(Scope):
    def __init__(
        self,
        names: Mapping[str, Any],
        labels: Mapping[str, Any],
        given: Mapping[str, Any],
        ieee: bool,
    ) -> None:
        super().__init__(names, labels, strict=True, ieee=ieee)
        self._given = given

    def meaning(self, name: str) -> Expression:
        if not isinstance(constant := self.names[name], syntax.Constant):
            return super().meaning(name)
        if constant.value is None or name in self._given:
            if name not in self._given:
                raise _fail(constant.name, constants.undefined(name, self.names, self._given))
            return constants.given_value(name, constant.type, self._given[name])
        value = self.typed(constant.value)
        if value.names():
            raise _fail(constant.name, f"constant {name} must not depend on the state")
        if (
            constant.type == INT
            and value.op == "number"
            and value.type == REAL
            and value.value % 1 == 0
        ):
            value = typed.number(int(value.value))  # as in N/2, which Storm allows
        typed.require(value, constant.type, f"constant {name}", constant.name.where)
        return typed.as_real(value) if constant.type == REAL else value


class _Renamed(Scope):
    """The names in a copy of a module. Formulas are written out first, and then renamed."""

    def __init__(
        self, outer: Scope, renaming: Mapping[str, str], formulas: Mapping[str, Any]
    ) -> None:
        super().__init__({**outer.names, **renaming}, outer.labels, strict=True)
        self._outer, self._renaming, self._formulas = outer, renaming, formulas

    def typed(self, node: Any) -> Expression:
        """A function can be renamed too, as in ``min=max``."""
        old = node.op if isinstance(node, Expression) and not node.type else ""
        if old in FUNCTIONS and old in self._renaming and old not in self._outer.names:
            least, most = FUNCTIONS.get(new := self._renaming[old], (0, 0))
            if not least <= len(node.args) <= most:
                raise error_at(node, f"{old} is renamed to {new}, which cannot stand in its place")
            node = replace(node, op=new)
        return super().typed(node)

    def meaning(self, name: str) -> Expression:
        if name in self._formulas:
            return self.typed(self._formulas[name])
        return self._outer.typed(Expression("name", value=self._renaming.get(name, name)))


class _Lowering:
    def __init__(self, file: syntax.File, given: Mapping[str, Any]) -> None:
        self._file, self._given = file, given
        self._modules: dict[str, syntax.Module | syntax.Copy] = _by_name(
            "module", ((x.name, x) for x in file.modules)
        )
        self._bodies = {name: self._body(name) for name in self._modules}
        self._declared = [(x, "") for x in file.globals] + [
            (x._replace(name=self._renamed(x.name, name)), name)
            for name, (module, _) in self._bodies.items()
            for x in module.variables
        ]
        self._owners = {x.name.text: module for x, module in self._declared}
        reads = [(x.name, typed.variable(x.name.text, x.type)) for x, _ in self._declared]
        names = _by_name("name", [*((x.name, x) for x in file.constants), *file.formulas, *reads])
        self._formulas = _by_name("formula", file.formulas)
        self._labels = _by_name("label", file.labels)
        for name, _ in file.labels:
            if name.text in ("init", DEADLOCK):
                raise _fail(name, f'the label "{name.text}" is built in')
        constants.refuse_given(
            names.keys() - {x.name.text for x in file.constants if not x.value}, given
        )
        self._scope, self._lenient = (
            _Globals(names, self._labels, given, x) for x in (False, True)
        )
        self._scopes = {"": self._scope} | {
            name: _Renamed(self._scope, renaming, self._formulas) if renaming else self._scope
            for name, (_, renaming) in self._bodies.items()
        }

    def _body(self, name: str) -> tuple[syntax.Module, dict[str, str]]:
        """The module that is written out, and how this one renames it."""
        module, renaming, seen = self._modules[name], dict[str, str](), {name}
        while isinstance(module, syntax.Copy):
            if (base := module.base.text) not in self._modules:
                raise _fail(module.base, unknown("module", base, self._modules))
            if base in seen:
                raise _fail(module.base, f"the module {base} is a copy of itself")
            seen.add(base)
            renaming |= {old: renaming.get(new, new) for old, new in module.renaming.items()}
            module = self._modules[base]
        return module, renaming

    def _renamed(self, name: Token, module: str) -> Token:
        """A variable of a copy is defined where the copy is."""
        if isinstance(copy := self._modules[module], syntax.Module):
            return name
        if name.text not in (renaming := self._bodies[module][1]):
            raise _fail(copy.name, f"the copy must rename the variable {name.text}")
        return copy.name._replace(text=renaming[name.text])

    def model(self) -> Model:
        file, values = self._file, self._constants()
        self._variables = {x.name.text: self._variable(x, module) for x, module in self._declared}
        alternatives = composed(
            {name: self._alternatives(name) for name in self._modules}, file.systems
        )
        rewards, actions = self._rewards(alternatives), list[Action]()
        for action in sorted(alternatives, key=bool):
            checkpoint("composing the modules")
            earned = {x: y for x, items in rewards.items() if (y := self._earned(items, action))}
            for first, *rest in alternatives[action]:
                actions.append(program.synchronised([[_earning(x, earned) for x in first], *rest]))
        labels = {x: self._lenient.condition(y, f'label "{x}"') for x, y in self._labels.items()}
        lowered = Program(
            "ctmc" if file.kind == "ctmc" else "dtmc",
            list(self._variables.values()),
            actions,
            self._start(),
            {DEADLOCK: typed.apply("!", program.enabled(actions)), **labels},
            {name: self._earned(items, None) for name, items in rewards.items()},
            is_prism=True,
        )
        undefined = [x.name.text for x in file.constants if not x.value]
        return Model(lowered, {**self._given, **values, **self._formulas}, _undefined=undefined)

    def _constants(self) -> dict[str, Any]:
        """One that has no value, or no right one, is an error only where it is used."""
        values = {}
        for name, _, value in self._file.constants:
            if value:
                values[name.text] = value
            with suppress(*[InputError] * (name.text not in self._given)):
                if (found := self._scope(Expression("name", value=name.text))).op == "number":
                    values[name.text] = plain(found)
        return values

    def _variable(self, declared: syntax.Declaration, module: str) -> Variable:
        name, scope = declared.name.text, self._scopes[module]
        if declared.type == BOOL:
            return Variable(name, type=BOOL)
        ends = [_whole(scope, end, f"the range of {name}") for end in declared.range]
        return program.bounded(name, *(ends or program.UNBOUNDED), declared.name.where)  # type: ignore[call-arg]

    def _start(self) -> Expression:
        values = []
        for (name, type, ends, initial), module in self._declared:
            variable, what = self._variables[name.text], f"the initial value of {name.text}"
            if initial and self._file.initial:
                raise _fail(name, f"{name.text} cannot have an initial value beside an init block")
            value = False if type == BOOL else variable.low if ends else 0
            if initial and type == BOOL:
                value = self._scopes[module].constant(initial, BOOL, what).value
            elif (
                initial
                and not variable.low
                <= (value := _whole(self._scopes[module], initial, what))
                <= variable.high
            ):
                raise _fail(name, f"{what}, {value}, is outside {variable.low}..{variable.high}")
            values.append(typed.number(value))
        if self._file.initial:
            return self._lenient.condition(self._file.initial, "the init block")
        return program.at_values(list(self._variables.values()), values)

    def _alternatives(self, name: str) -> Alternatives:
        (module, renaming), alternatives = self._bodies[name], Alternatives()
        for command in module.commands:
            checkpoint(f"reading the module {name}")
            action = renaming.get(command.action, command.action)
            alternatives.setdefault(action, [[[]]])[0][0].append(self._command(command, name))
        return alternatives

    def _command(self, command: syntax.Command, module: str) -> Command:
        scope, renaming = self._scopes[module], self._bodies[module][1]
        what, branches = "a rate" if self._file.kind == "ctmc" else "a probability", []
        for weight, assignments in command.updates:
            updates: dict[str, Expression] = {}
            for target, value in assignments:
                if (name := renaming.get(target.text, target.text)) not in self._variables:
                    raise _fail(target, unknown("variable", name, self._variables))
                if self._owners[name] not in ("", module):
                    raise _fail(target, f"{name} belongs to the module {self._owners[name]}")
                if name in updates:
                    raise _fail(target, f"{name} is updated twice")
                type = self._variables[name].type
                updates[name] = typed.require(scope(value), type, f"the new {name}", target.where)
            amount = scope.amount(weight, what)
            branches.append(
                Branch(
                    typed.demand("nonnegative", amount, f"{what} is negative", weight.where),
                    updates,
                )
            )
        sums = [typed.total(x.weight for x in branches)] * (self._file.kind != "ctmc")
        place = f"the command at {command.at.where}" + f" as copied to {module}" * bool(renaming)
        is_choice = self._file.kind not in ("dtmc", "ctmc")
        return Command(scope.condition(command.guard, "a guard"), branches, place, sums, is_choice)

    def _rewards(self, alternatives: Alternatives) -> dict[str, Sequence[syntax.Earning]]:
        """The first without a name is "default"; any other is known by its number."""
        named = _by_name("reward", ((name, None) for name, _ in self._file.rewards if name))
        known = {*alternatives, "", None}
        for module, renaming in self._bodies.values():
            known |= {renaming.get(x.action, x.action) for x in module.commands}
        rewards: dict[str, Sequence[syntax.Earning]] = {}
        for number, (name, items) in enumerate(self._file.rewards, 1):
            taken = "default" in named or "default" in rewards
            rewards[name.text if name else f"default{number}" if taken else "default"] = items
            for item in items:
                if item.action not in known:
                    raise _fail(item.at, unknown("action", str(item.action), filter(None, known)))
        return rewards

    def _earned(self, items: Sequence[syntax.Earning], action: str | None) -> Expression | None:
        scope = self._lenient
        terms = [
            typed.apply(
                "?", scope.condition(x.guard, "a guard"), scope.amount(x.amount, "a reward"), 0
            )
            for x in items
            if x.action == action
        ]
        return typed.total(terms) if terms else None


def _whole(scope: Scope, expression: Expression, what: str) -> int:
    if (value := scope.constant(expression, REAL, what).value) % 1:
        raise error_at(expression, f"{what} must be a whole number, not {value}")
    return int(value)


def _earning(command: Command, rewards: Mapping[str, Expression]) -> Command:
    return command._replace(branches=[x._replace(rewards=rewards) for x in command.branches])
