"""Which commands move together: the meaning of ``system ... endsystem``.

A process is a list of ways to take each of its actions. A way has parts, which move together, and
each part is a list of commands, of which one moves. The unnamed action never synchronises.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import TypeAlias

from sparsezv.errors import InputError, unknown
from sparsezv.statespace.program import Command, require_few

from .syntax import Process

Ways: TypeAlias = dict[str, list[list[list[Command]]]]


def composed(modules: Mapping[str, Ways], systems: Mapping[str, Process]) -> Ways:
    if not systems:
        return reduce(_on_shared, modules.values(), {})
    used: set[str] = set()

    def meaning(process: Process) -> Ways:
        if process.op == "module":
            return named(process)
        args = [meaning(arg) for arg in process.args]
        if process.op == "rename":
            return _interleaved([{process.actions.get(x, x): y} for x, y in args[0].items()])
        if process.op == "|[]|":
            return _parallel(args[0], args[1], process.actions)
        return reduce(_on_shared, args) if process.op == "||" else _interleaved(args)

    def named(process: Process) -> Ways:
        name, where = process.at.text, process.at.where
        if name in used:
            raise InputError(f"{where}: the system has {name} twice")
        used.add(name)
        if name[1:-1] in systems and process.at.kind == "label":
            return meaning(systems[name[1:-1]])
        if name not in modules:
            raise InputError(f"{where}: {unknown('module', name, modules)}")
        return modules[name]

    ways = meaning(first := next(iter(systems.values())))
    if missing := [name for name in modules if name not in used]:
        raise InputError(f"{first.at.where}: the system leaves out the module {missing[0]}")
    return ways


def _on_shared(a: Ways, b: Ways) -> Ways:
    return _parallel(a, b, (a.keys() & b.keys()) - {""})


def _parallel(a: Ways, b: Ways, shared: Collection[str]) -> Ways:
    ways = _interleaved([a, b])
    for action in ways.keys() & shared:
        require_few(len(a.get(action, [])) * len(b.get(action, [])))
        ways[action] = [x + y for x in a.get(action, []) for y in b.get(action, [])]
    return ways


def _interleaved(processes: Sequence[Ways]) -> Ways:
    """Ways of one part make up one way, so that products stay products."""
    ways: Ways = {}
    for process in processes:
        for action, own in process.items():
            ways.setdefault(action, []).extend(own)
    for action, own in ways.items():
        alone = [command for way in own if len(way) == 1 for command in way[0]]
        ways[action] = [[alone]] * bool(alone) + [way for way in own if len(way) > 1]
    return ways
