"""The numbers of a system that can be varied, each under a name such as ``disk: failure_rate``."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from sparsezv.exact.schedule import exactly
from sparsezv.models.parameter import Parameter

from .description import Description

_RATES = ("failure_rate", "spare_failure_rate", "repair_rate", "recovery_rate", "rate")
_CHANCES = ("coverage", "beta", "switch_failure", "also_fails_chance")
_TEST_TIMES = ("test_interval", "first_test", "partial_test_interval")


def parameters_of(system: Description) -> Iterator[Parameter]:
    """The times of all tests vary together. One alone would drift against the others, and the long
    run would jump."""
    for key in "components", "common_causes":
        for i, part in enumerate(getattr(system, key)):
            name = getattr(part, "name", f"common cause {i + 1}")
            yield from _of_a_part(part, name, partial(_with, system, key, i))
    for names in _partly_tested(system):
        value = system._state.faults[names[0]].mode.partial_test_coverage or 0.0
        name = f"{' and '.join(names)}: partial_test_coverage"
        yield Parameter(name, value, partial(_with_coverage, system, names), True)
    if tests := system._state.tests:
        longest = float(max(test.interval for test in tests))
        yield Parameter("all tests: test_interval", longest, partial(_retimed, system, longest))


def _partly_tested(system: Description) -> list[list[str]]:
    """The victims of a common cause must have one coverage, so theirs vary together."""
    names = [x for x, y in system._state.faults.items() if y.mode.partial_test_coverage is not None]
    ties = [{name} for name in names] + [x._victims.keys() & names for x in system.common_causes]
    return [[x for x in names if x in tie] for tie, _ in clusters((x, None) for x in ties if x)]


def _with_coverage(system: Description, names: list[str], coverage: float) -> Description:
    return _amended(
        system, lambda name, _: {"partial_test_coverage": coverage} if name in names else {}
    )


def _with(owner: Any, key: str, index: int, part: Any) -> Any:
    parts = getattr(owner, key)
    return replace(owner, **{key: [*parts[:index], part, *parts[index + 1 :]]})


def _of_a_part(part: Any, name: str, placed: Callable[[Any], Any]) -> Iterator[Parameter]:
    def changed(key: str, value: float) -> Any:
        return placed(replace(part, **{key: value}))

    def with_mode(index: int, mode: Any) -> Any:
        return placed(_with(part, "modes", index, mode))

    for key in _RATES + _CHANCES:
        if (value := getattr(part, key, None)) is not None:
            yield Parameter(f"{name}: {key}", float(value), partial(changed, key), key in _CHANCES)
    for i, mode in enumerate(getattr(part, "modes", ())):
        yield from _of_a_part(mode, f"{name}.{mode.name}", partial(with_mode, i))


def _retimed(system: Description, old: float, new: float) -> Description:
    factor = exactly(new) / exactly(old)

    def times(_: str, mode: Any) -> dict[str, float]:
        return {x: float(exactly(y) * factor) for x in _TEST_TIMES if (y := getattr(mode, x))}

    return _amended(system, times)


def _amended(system: Description, changes: Callable[[str, Any], dict[str, Any]]) -> Description:
    """`changes` takes the name of a fault, and its mode."""

    def component(x: Any) -> Any:
        modes = [replace(y, **changes(f"{x.name}.{y.name}", y)) for y in x.modes]
        return replace(x, modes=modes) if modes else replace(x, **changes(x.name, x))

    return replace(system, components=list(map(component, system.components)))


def clusters(items: Iterable[tuple[set[str], Any]]) -> list[tuple[set[str], list[Any]]]:
    """Items whose sets overlap are put together, by union and find."""
    listed, owner = list(items), dict[str, int]()
    parent = list(range(len(listed)))

    def root(i: int) -> int:
        while parent[i] != i:
            parent[i] = i = parent[parent[i]]
        return i

    for i, (names, _) in enumerate(listed):
        for name in names:
            parent[root(owner.setdefault(name, i))] = i
    found = dict[int, tuple[set[str], list[Any]]]()
    for i, (names, item) in enumerate(listed):
        union, members = found.setdefault(root(i), (set(), []))
        union.update(names)
        members.append(item)
    return list(found.values())
