"""A program as machine code: a function for the moves of a state, and one for its values.

A move is a *record* of words: a tag, the weight, the rewards, and the key that it leads to. The
function writes a record for each enabled branch. Those of actions with several parts come last,
and `moves` multiplies them out, as doing so here would take exponential time.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsezv.chain import ROW_SUM_TOLERANCE
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.runtime.types import Ints

from .emit import DECLARATIONS, TYPES, Function
from .layout import Layout
from .native import Code
from .program import Action, Command, Part, Program

TAG, WEIGHT, REWARDS = range(3)  # places in a record
FAILURE, CHOICE, FLAG_BITS = 1, 2, 2  # a tag is the number of a command, and these flags
_DISPATCH_FROM = 12  # commands; a heuristic for where one jump beats a test of each guard


class Machine(NamedTuple):
    """What a kernel needs to know of a program."""

    moves: int  # the address of (key, records, whether even if stopped) -> their number, or -1
    settle: int  # the address of (key) -> 0 or -1; 0 if there is none
    words: int  # in a key
    width: int  # of a record
    branches: int
    discrete: bool
    part_of: Ints  # by command; -1 in an action of one part
    action_of: Ints
    parts: Ints  # how many, by action


def moves_of(
    program: Program, layout: Layout, stop: Expression, rewards: Sequence[str]
) -> tuple[Machine, Code]:
    """A state that meets `stop` has no moves. The machine works while the code is kept."""
    writer = _Moves(layout, rewards, stop)
    alone = [command for action in program.actions if len(action) == 1 for command in action[0]]
    writer.part(alone, -1, -1)
    for number, action in enumerate(program.actions):
        if len(action) > 1:
            writer.action(action, number)
    functions = [writer.finished(), *([_settling(program, layout)] if program.settle else [])]
    code = Code("\n".join([*DECLARATIONS, *functions]), optimise=not program.is_small)
    parts, actions = np.array(writer.owners, np.int64).reshape(-1, 2).T.copy()
    branches = sum(len(command.branches) for command in program.commands())
    shape = layout.words, writer.width, branches
    sizes = np.array(list(map(len, program.actions)), np.int64)
    addresses = code.address("moves"), code.address("settle")
    return Machine(*addresses, *shape, program.kind == "dtmc", parts, actions, sizes), code


class _Moves:
    def __init__(self, layout: Layout, rewards: Sequence[str], stop: Expression) -> None:
        self.f = f = Function("moves", layout)
        self.width, self._rewards = REWARDS + len(rewards) + layout.words, rewards
        self.owners: list[tuple[int, int]] = []
        f.do("%count = alloca i64\nstore i64 0, i64* %count")
        f.load_key("%a")
        if stop is not typed.FALSE:
            unforced = f.pure("icmp eq i64 %c, 0")
            f.leave_if(f.pure(f"and i1 {f.checked(stop).name}, {unforced}"), "done")

    def finished(self) -> str:
        self.f.do("br label %done\ndone:")
        self.f.do(f"ret i64 {self.f.fresh('load i64, i64* %count')}\nfault:\nret i64 -1")
        return self.f.text()

    def action(self, action: Action, number: int) -> None:
        ready = typed.all_of(typed.any_of(command.guard for command in part) for part in action)
        with self.f.when(self.f.checked(ready).name):
            for i, part in enumerate(action):
                self.part(part, i, number)

    def part(self, commands: Part, part: int, action: int) -> None:
        """Many commands that each need one value of the same variable are found by a jump."""
        f, needs = self.f, [_needed_values(command) for command in commands]
        [(pivot, count)] = Counter(x for need in needs for x in need).most_common(1) or [("", 0)]
        cases: defaultdict[int | None, list[Command]] = defaultdict(list)
        for command, need in zip(commands, needs, strict=True):
            cases[need.get(pivot) if count >= _DISPATCH_FROM else None].append(command)
        for command in cases.pop(None, []):
            self._command(command, part, action)
        if not cases:
            return
        labels, after = {value: f.label() for value in cases}, f.label()
        table = " ".join(f"i64 {value}, label %{label}" for value, label in labels.items())
        value = f.value(typed.variable(pivot, typed.INT)).name
        f.do(f"switch i64 {value}, label %{after} [{table}]")
        for case, label in labels.items():
            with f.block(label, after):
                for command in cases[case]:
                    self._command(command, part, action)
        f.do(f"{after}:")

    def _command(self, command: Command, part: int, action: int) -> None:
        f, flags = self.f, FAILURE * command.is_failure + CHOICE * command.is_choice
        tag = (len(self.owners) << FLAG_BITS) + flags
        self.owners.append((part, action))
        with f.when(f.checked(command.guard).name):
            for total in command.sums:
                if (off := misses_one(total)).op != "number" or off.value:
                    f.leave_if(f.checked(off).name)
            for branch in command.branches:
                weight = f.finite(branch.weight).name
                with f.when(f.pure(f"fcmp ogt double {weight}, 0.0")):
                    earned = (branch.rewards.get(name, typed.ZERO) for name in self._rewards)
                    doubles = [weight, *(f.finite(x).name for x in earned)]
                    self._record(tag, doubles, f.updated(branch.updates))

    def _record(self, tag: int, doubles: list[str], key: list[str]) -> None:
        f = self.f
        count = f.fresh("load i64, i64* %count")
        start = f.pure(f"add i64 %b, {f.pure(f'mul i64 {count}, {8 * self.width}')}")
        fields = [("i64", tag), *(("double", x) for x in doubles), *(("i64", x) for x in key)]
        for i, (type, value) in enumerate(fields):
            f.do(f"store {type} {value}, {type}* {f.pointer(start, i, type)}")
        f.do(f"store i64 {f.pure(f'add i64 {count}, 1')}, i64* %count")


def misses_one(total: Expression) -> Expression:
    return typed.apply(
        ">", typed.apply("abs", typed.apply("-", total, 1)), ROW_SUM_TOLERANCE * 1.001
    )


def _needed_values(command: Command) -> dict[str, int]:
    """The whole-number variables that a guard fixes."""
    guard, needed = command.guard, {}
    for term in guard.args if guard.op == "&" else [guard]:
        if term.op == "=" and [(x.op, x.type) for x in term.args] == _NAME_AND_NUMBER:
            needed[term.args[0].value] = term.args[1].value
    return needed


_NAME_AND_NUMBER = [("name", typed.INT), ("number", typed.INT)]


def _settling(program: Program, layout: Layout) -> str:
    f = Function("settle", layout)
    f.load_key("%a")
    for name, node in program.settle:
        f.assign(name, node)
    for i, word in enumerate(f.words):
        f.do(f"store i64 {word}, i64* {f.pointer('%a', i)}")
    f.do("ret i64 0\nfault:\nret i64 -1")
    return f.text()


def values_of(layout: Layout, columns: Sequence[tuple[Expression, Any]], *, optimise: bool) -> Code:
    """Compile "values": (keys, their number, the address of an array for each expression) -> the
    first state with a fault, or -1. Each expression comes with the NumPy type of its array."""
    f = Function("values", layout)
    arrays = [f.fresh(f"load i64, i64* {f.pointer('%c', i)}") for i in range(len(columns))]
    f.do("br label %test\ntest:\n%i = phi i64 [0, %entry], [%j, %next]")
    f.leave_if(f.pure("icmp sge i64 %i, %b"), "done")
    f.load_key(f.pure(f"add i64 %a, {f.pure(f'mul i64 %i, {8 * layout.words}')}"))
    for array, (node, dtype) in zip(arrays, columns, strict=True):
        if np.dtype(dtype).kind == "f":
            type, value = "double", f.finite(node).name
        else:
            type, value = f"i{8 * np.dtype(dtype).itemsize}", f.checked(node).name
            if type != TYPES[node.type]:
                change = "zext" if node.type == typed.BOOL else "trunc"
                value = f.pure(f"{change} {TYPES[node.type]} {value} to {type}")
        f.do(f"store {type} {value}, {type}* {f.pointer(array, '%i', type)}")
    f.do("br label %next\nnext:\n%j = add i64 %i, 1\nbr label %test")
    f.do("done:\nret i64 -1\nfault:\nret i64 %i")
    return Code("\n".join([*DECLARATIONS, f.text()]), optimise=optimise)
