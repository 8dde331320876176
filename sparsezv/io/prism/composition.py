"""Parallel composition of modules, as in CSP: the meaning of ``system ... endsystem``.

A process has a list of alternatives for each of its actions. An alternative has parts, which move
together, and each part is a list of commands, of which one moves. The unnamed action never
synchronises.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import TypeAlias

from sparsezv.errors import InputError, unknown
from sparsezv.statespace.program import Command, require_few

from .syntax import Process

Alternatives: TypeAlias = dict[str, list[list[list[Command]]]]


def composed(modules: Mapping[str, Alternatives], systems: Mapping[str, Process]) -> Alternatives:
    if not systems:
        return reduce(_on_shared, modules.values(), {})
    used: set[str] = set()

    def meaning(process: Process) -> Alternatives:
        if process.op == "module":
            return named(process)
        args = [meaning(arg) for arg in process.args]
        if process.op == "rename":
            return _interleaved([{process.actions.get(x, x): y} for x, y in args[0].items()])
        if process.op == "|[]|":
            return _parallel(args[0], args[1], process.actions)
        return reduce(_on_shared, args) if process.op == "||" else _interleaved(args)

    def named(process: Process) -> Alternatives:
        name, where = process.at.text, process.at.where
        if name in used:
            raise InputError(f"{where}: the system has {name} twice")
        used.add(name)
        if name[1:-1] in systems and process.at.kind == "label":
            return meaning(systems[name[1:-1]])
        if name not in modules:
            raise InputError(f"{where}: {unknown('module', name, modules)}")
        return modules[name]

    alternatives = meaning(first := next(iter(systems.values())))
    if missing := [name for name in modules if name not in used]:
        raise InputError(f"{first.at.where}: the system leaves out the module {missing[0]}")
    return alternatives


def _on_shared(a: Alternatives, b: Alternatives) -> Alternatives:
    return _parallel(a, b, (a.keys() & b.keys()) - {""})


def _parallel(a: Alternatives, b: Alternatives, shared: Collection[str]) -> Alternatives:
    alternatives = _interleaved([a, b])
    for action in alternatives.keys() & shared:
        require_few(len(a.get(action, [])) * len(b.get(action, [])))
        alternatives[action] = [x + y for x in a.get(action, []) for y in b.get(action, [])]
    return alternatives


def _interleaved(processes: Sequence[Alternatives]) -> Alternatives:
    """Alternatives of one part are merged, so that a later product need not be multiplied out."""
    alternatives: Alternatives = {}
    for process in processes:
        for action, own in process.items():
            alternatives.setdefault(action, []).extend(own)
    for action, own in alternatives.items():
        alone = [command for parts in own if len(parts) == 1 for command in parts[0]]
        alternatives[action] = [[alone]] * bool(alone) + [parts for parts in own if len(parts) > 1]
    return alternatives
