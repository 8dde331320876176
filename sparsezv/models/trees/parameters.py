"""The parameters of a fault tree, each under a name such as ``pump: failure_rate``."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from sparsezv.models.parameter import Parameter

from .elements import BasicEvent, Element, Gate
from .tree import FaultTree

_AMOUNTS = "failure_rate", "repair_rate", "dormancy"
_PROBABILITIES = "probability", "restoration", "coverage"
_PAIRS = {"weibull": ("shape", "scale"), "lognormal": ("mean", "stddev")}


def parameters_of(tree: FaultTree) -> Iterator[Parameter]:
    """The period of an inspection at fixed times counts if no other could drift against it."""
    gates = [x._meaning for x in tree.elements if isinstance(x, Gate)]
    periodic = sum(x.family == "inspection" and not x.count for x in gates)
    for i, element in enumerate(tree.elements):
        own = _of_event(element) if isinstance(element, BasicEvent) else _of_gate(element, periodic)
        for x in own:
            yield x._replace(name=f"{element.name}: {x.name}", changed=partial(_with, tree, i, x))


def _with(tree: FaultTree, index: int, parameter: Parameter, value: float) -> FaultTree:
    before, after = tree.elements[:index], tree.elements[index + 1 :]
    return replace(tree, elements=[*before, parameter.changed(value), *after])


def _of_event(event: BasicEvent) -> Iterator[Parameter]:
    def changed(key: str, place: int | None, value: float) -> Element:
        if place is None:
            return replace(event, **{key: value})  # type: ignore[arg-type]
        pair = [value if i == place else x for i, x in enumerate(getattr(event, key))]
        return replace(event, **{key: pair})  # type: ignore[arg-type]

    for key in _AMOUNTS + _PROBABILITIES:
        if (value := getattr(event, key)) is not None:
            yield Parameter(key, value, partial(changed, key, None), key in _PROBABILITIES)
    for key, names in _PAIRS.items():
        for i, value in enumerate(getattr(event, key) or ()):
            yield Parameter(names[i], value, partial(changed, key, i))


def _of_gate(gate: Gate, periodic: int) -> Iterator[Parameter]:
    family, phases, number, _ = gate._meaning
    if number and family == "dependency":
        yield Parameter("probability", number, lambda x: replace(gate, kind=f"pdep={x!r}"), True)
    if number and family == "inspection" and (phases or periodic == 1):
        word = f"{phases or ''}insp"
        yield Parameter(
            "rate" if phases else "period", number, lambda x: replace(gate, kind=f"{word}{x!r}")
        )
