"""The declarations of a PRISM file, as they are written."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sparsezv.errors import InputError, SparseZVWarning
from sparsezv.expressions.syntax import PRISM, Expression, Parser, Token
from sparsezv.expressions.typed import BOOL, INT, ONE, REAL

from ..draft import not_a_chain

_KINDS = {
    "dtmc": "dtmc",
    "probabilistic": "dtmc",
    "ctmc": "ctmc",
    "stochastic": "ctmc",
    "mdp": "mdp",
    "nondeterministic": "mdp",
}
_OTHER_KINDS = ("ma", "pta", "pomdp", "popta", "smg", "csg", "lts", "ctmdp", "idtmc", "imdp")
TYPES = {"int": INT, "bool": BOOL, "double": REAL, "rate": REAL, "prob": REAL}
_RESERVED = ("true", "false", "module", "endmodule", "const", "formula", "label", "rewards", "init")


class Constant(NamedTuple):
    name: Token
    type: str
    value: Expression | None


class Declaration(NamedTuple):
    name: Token
    type: str
    range: tuple[Expression, ...]  # empty if it has none
    initial: Expression | None


class Update(NamedTuple):
    weight: Expression
    assignments: Sequence[tuple[Token, Expression]]


class Command(NamedTuple):
    at: Token
    action: str
    guard: Expression
    updates: Sequence[Update]


class Module(NamedTuple):
    name: Token
    variables: Sequence[Declaration]
    commands: Sequence[Command]


class Copy(NamedTuple):
    name: Token
    base: Token
    renaming: dict[str, str]


class Earning(NamedTuple):
    at: Token
    action: str | None  # None in a state
    guard: Expression
    amount: Expression


class Process(NamedTuple):
    """`op` is "module", "||", "|||", "|[]|" or "rename"; hiding renames to ""."""

    at: Token
    op: str
    args: Sequence["Process"] = ()
    actions: dict[str, str] = {}  # noqa: RUF012 (never changed)


@dataclass
class File:
    kind: str = ""
    constants: list[Constant] = field(default_factory=list)
    formulas: list[tuple[Token, Expression]] = field(default_factory=list)
    labels: list[tuple[Token, Expression]] = field(default_factory=list)
    globals: list[Declaration] = field(default_factory=list)
    modules: list[Module | Copy] = field(default_factory=list)
    rewards: list[tuple[Token | None, list[Earning]]] = field(default_factory=list)
    initial: Expression | None = None
    systems: dict[str, Process] = field(default_factory=dict)  # the first is the model's


def parse(text: str) -> File:
    return _Reader(text, PRISM, in_file=True).file()


class _Reader(Parser):
    def file(self) -> File:
        file = File()
        while word := self.peek().text:
            if word in _OTHER_KINDS:
                raise InputError(f"{self.peek().where}: {not_a_chain(f'of type {word.upper()}')}")
            if (word in _KINDS and file.kind) or (word == "init" and file.initial):
                self.fail(
                    f"the model has {'an init block' if word == 'init' else 'a type'} already"
                )
            if word in _KINDS:
                file.kind = _KINDS[self.take().text]
            elif word in ("const", "rate", "prob"):
                file.constants.append(self._constant())
            elif self.accept("formula"):
                file.formulas.append((self._name(), self._value()))
            elif self.accept("label"):
                file.labels.append((self._quoted(), self._value()))
            elif self.accept("global"):
                file.globals.append(self._declaration())
            elif self.accept("module"):
                file.modules.append(self._module())
            elif self.accept("rewards"):
                named = self.peek().kind == "label" and self.peek(1).text != ":"
                file.rewards.append((self._quoted() if named else None, list(self._earnings())))
            elif self.accept("init"):
                file.initial = self.expression()
                self.expect("endinit")
            elif self.accept("system"):
                self._system(file)
            else:
                self.expected("module, const, formula, label, rewards or another declaration")
        return file

    def _name(self) -> Token:
        if self.peek().kind != "name" or self.peek().text in _RESERVED:
            self.expected("a name")
        return self.take()

    def _quoted(self) -> Token:
        if self.peek().kind != "label":
            self.expected("a name in quotes")
        return (token := self.take())._replace(text=token.text[1:-1])

    def _value(self) -> Expression:
        self.expect("=")
        value = self.expression()
        self.expect(";")
        return value

    def _constant(self) -> Constant:
        self.accept("const")
        type = (
            TYPES[self.take().text]
            if self.peek().text in TYPES and self.peek(1).kind == "name"
            else INT
        )
        name = self._name()
        return Constant(name, type, None if self.accept(";") else self._value())

    def _declaration(self) -> Declaration:
        name, ends = self._name(), list[Expression]()
        self.expect(":")
        if not (type := self.accept("bool", "int")):
            for before in "[", "..":
                self.expect(before)
                ends.append(self.expression())
            self.expect("]")
        initial = self.expression() if self.accept("init") else None
        self.expect(";")
        return Declaration(name, type or INT, tuple(ends), initial)

    def _module(self) -> Module | Copy:
        name, variables, commands = self._name(), [], []
        if self.accept("="):
            base = self._name()
            self.expect("[")
            copy = Copy(name, base, self._pairs("=", "]"))
            self.expect("endmodule")
            return copy
        while not self.accept("endmodule"):
            if self.peek().text in ("[", "<"):
                commands.append(self._command())
            elif self.peek(1).text == ":":
                variables.append(self._declaration())
            else:
                self.expected("a variable, a command or 'endmodule'")
        return Module(name, variables, commands)

    def _pairs(self, sign: str, end: str) -> dict[str, str]:
        """Names, each with its new name after `sign`; or with none, if there is no sign."""
        pairs: dict[str, str] = {}
        while not self.accept(end):
            if pairs:
                self.expect(",")
            if self.peek().text in pairs:
                self.fail(f"{self.peek().text} is listed twice")
            old = self._name().text
            for character in sign:
                self.expect(character)
            pairs[old] = self._name().text if sign else ""
        return pairs

    def _action(self) -> str:
        if self.take().text == "<":  # Storm's mark of a command with rates
            self.expect(">")
            return ""
        action = "" if self.peek().text == "]" else self._name().text
        self.expect("]")
        return action

    def _command(self) -> Command:
        at, action, guard = self.peek(), self._action(), self.expression()
        self.expect("->")
        updates = [self._update()]
        while self.accept("+"):
            updates.append(self._update())
        self.expect(";")
        return Command(at, action, guard, updates)

    def _update(self) -> Update:
        weight, assignments = ONE, list[tuple[Token, Expression]]()
        if self.peek(2).text != "'" and (self.peek().text, self.peek(1).text) != ("true", ";"):
            weight = self.expression()
            self.expect(":")
        if self.accept("true"):
            return Update(weight, [])
        while not assignments or self.accept("&"):
            self.expect("(")
            name = self._name()
            self.expect("'")
            self.expect("=")
            assignments.append((name, self.expression()))
            self.expect(")")
        return Update(weight, assignments)

    def _earnings(self) -> Iterator[Earning]:
        while not self.accept("endrewards"):
            at = self.peek()
            action = self._action() if at.text == "[" else None
            guard = self.expression()
            self.expect(":")
            yield Earning(at, action, guard, self.expression())
            self.expect(";")

    def _system(self, file: File) -> None:
        named = self.peek().kind == "label" and (
            self.peek(1).kind != "symbol" or self.peek(1).text == "("
        )
        name = self._quoted().text if named and self.peek(1).text != "endsystem" else ""
        if name in file.systems:
            self.fail("the model has this system already")
        file.systems[name] = self._process()
        self.expect("endsystem")

    def _process(self, first: Process | None = None) -> Process:
        """``|[a]|`` binds more tightly than ``||`` and ``|||``. These two have no precedence: as
        in PRISM's parser, ``a ||| b || c`` is ``a ||| (b || c)``."""
        at, args = self.peek(), [first or self._restricted()]
        if (op := self.peek().text) not in ("||", "|||"):
            return args[0]
        while self.accept(op):
            args.append(self._restricted())
        if (other := self.peek()).text in ("||", "|||"):
            warnings.warn(
                f"{other.where}: a {op} b {other.text} c is read as a {op} (b {other.text} c); "
                "the language defines no precedence here, so add brackets",
                SparseZVWarning,
                stacklevel=2,
            )
            with self.deeper():
                args[-1] = self._process(args[-1])
        return Process(at, op, args)

    def _restricted(self) -> Process:
        with self.deeper():
            left = self._renamed(self._atom())
            if (at := self.peek()).text != "|":
                return left
            self.take()
            self.expect("[")
            actions = self._pairs("", "]")
            self.expect("|")
            return Process(at, "|[]|", [left, self._restricted()], actions)

    def _atom(self) -> Process:
        if not self.accept("("):
            return Process(self.take() if self.peek().kind == "label" else self._name(), "module")
        inner = self._process()
        self.expect(")")
        return inner

    def _renamed(self, process: Process) -> Process:
        if (at := self.peek()).text not in ("/", "{"):
            return process
        with self.deeper():
            hiding = self.accept("/")
            self.expect("{")
            return self._renamed(
                Process(at, "rename", [process], self._pairs("" if hiding else "<-", "}"))
            )
