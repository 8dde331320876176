"""Probabilities from subsystems that share nothing, each solved on its own.

Components are tied by limited crews, pools, common causes, failures that spread, and rates
that read one another. At any time, and so in the long run, conditions on untied components are
independent, as are those on untied copies. Over an interval, only their unions can be taken apart.

The chances of both an event and its opposite are carried, so that every step is a sum of products.
It is done twice, with the lower bounds rounded down and with the upper ones rounded up.

Independent events never change in the same instant. So "at least ``k`` of them" begins at the sum,
over the events, of the rate at which one begins times the chance that just ``k - 1`` others hold.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal, localcontext
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sparsezv import measures
from sparsezv.errors import OutOfTimeError, SolveError
from sparsezv.exact import curves
from sparsezv.exact.outages import Outages, on_chain, rates_into
from sparsezv.exact.quadrature import Factor, integral
from sparsezv.exact.solution import Solution, between, certified
from sparsezv.expressions.evaluate import evaluate
from sparsezv.expressions.syntax import OF_COMPONENTS, Expression, negation
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats

from .description import Description, expression_of, joined
from .rule_syntax import COUNTS
from .rules import expanded

_DOWN, _UP = (Context(40, x, -(10**9), 10**9) for x in (ROUND_FLOOR, ROUND_CEILING))
_MAX_COUNT, _TINY = 300, 1e-300
_EVERYTHING, _COPIES = '"all"', '"copies"'  # no component has quotes in its name
_YES, _NO = '"yes"', '"no"'  # nor can a rule name such a label
#: A lower and an upper bound. Each is a `Decimal`, or an array of them with one for each time.
_Bounds: TypeAlias = Sequence[Any]


class _Chance(NamedTuple):
    """`rates` are those at which the event begins and ends, if they are wanted."""

    yes: _Bounds
    no: _Bounds
    rates: Sequence[_Bounds] = ()

    @property
    def opposite(self) -> "_Chance":
        return _Chance(self.no, self.yes, self.rates[::-1])


_NOTHING = _Chance([Decimal(0)] * 2, [Decimal(0)] * 2)


class _Tied(Exception):
    """Nothing is gained."""


def solved_apart(
    system: Description,
    measure: measures.LongRun | measures.Reach | Outages,
    condition: Expression,
    rtol: float,
    solve: Callable[[Any, measures.Measure, float], Solution],
) -> Solution | None:
    """For the long run, an instant, an interval from 0, or outages. None if that is no way to
    `rtol`."""
    if _is_tied(system):
        return None
    is_interval = isinstance(measure, measures.Reach) and measure.start < measure.horizon
    parts = _Parts(system, is_interval)
    for tol in rtol / 8, rtol / 1000:
        try:
            if isinstance(measure, Outages) and measure.horizon < math.inf:
                low, high = _over_a_mission(parts, condition, measure, tol, rtol)
            else:
                found = parts.combined(condition, partial(_solved, measure, tol, solve))
                low, high = _floats(found.rates[0] if found.rates else found.yes)
                high = high if found.rates else min(high, 1.0)
        except OutOfTimeError:
            raise
        except (_Tied, SolveError):
            return None
        with suppress(SolveError):
            if low > _TINY:
                method = f"subsystems apart ({parts.solved:,} solved)"
                return certified(between(low, high, method), rtol)
    return None


def _is_tied(system: Description) -> bool:
    waits = system.repair.start_when is not None
    return waits or not system.fail_while_down or bool(system._state.tests)


def comes_apart(system: Description, condition: Expression) -> bool:
    with suppress(_Tied):
        return not _is_tied(system) and bool(
            _Parts(system, False).combined(condition, lambda *_: _NOTHING)
        )
    return False


def _floats(bounds: _Bounds) -> Floats:
    low, high = np.array(bounds, float)
    return np.array([np.nextafter(low, 0), np.nextafter(high, math.inf)])


def _decimals(found: Solution) -> _Bounds:
    return Decimal(max(found.lower, 0.0)), Decimal(found.upper)


def _solved(
    measure: Any, tol: float, solve: Callable[..., Solution], part: Any, copies: int
) -> _Chance:
    def chance(label: str) -> _Bounds:
        if not isinstance(measure, measures.Reach):
            return _decimals(solve(part, measures.LongRun(label), tol))
        if label == _NO and measure.start < measure.horizon:
            return _decimals(solve(part, measures.Stay(label, horizon=measure.horizon), tol))
        return _decimals(solve(part, replace(measure, target=label), tol))

    rates = []
    if isinstance(measure, Outages):  # in the long run, it ends as often as it begins
        rates = [_decimals(on_chain(part.chain(), Outages(_YES, True), tol))] * 2
    if (yes := chance(_YES))[1] < 0.5:
        return _Chance(yes, (_DOWN.subtract(1, yes[1]), _UP.subtract(1, yes[0])), rates)
    return _Chance(yes, chance(_NO), rates)


def _over_a_mission(
    parts: "_Parts", condition: Expression, asked: Outages, tol: float, rtol: float
) -> tuple[float, float]:
    factors, decimals = list[Factor](), np.frompyfunc(Decimal, 1, 1)

    def noted(part: Any, copies: int) -> _Chance:
        factors.append(Factor.of(part.chain(), copies))
        return _NOTHING

    def at(times: Floats, part: Any, copies: int) -> _Chance:
        def mean(reward: Floats, slack: float = 0.0) -> _Bounds:
            found = curves.curve(chain, measures.Instant(reward, 0), times, tol, None)
            return decimals(found.lower * (1 - slack)), decimals(found.upper * (1 + slack))

        chain = part.chain()
        sides = chain.labels[_YES], chain.labels[_NO]
        rates = [mean(*rates_into(chain, x)) for x in sides if asked.counted]
        return _Chance(mean(1.0 * sides[0]), mean(1.0 * sides[1]), rates)

    def bounds_at(times: Floats) -> Floats:
        found = parts.combined(condition, partial(at, times))
        return _floats(found.rates[0] if asked.counted else found.yes)

    parts.combined(condition, noted)
    most = sum(x.copies * x.fastest for x in factors) if asked.counted else 1.0
    return integral(bounds_at, factors, most or 1.0, asked.horizon, rtol)


class _Parts:
    def __init__(self, system: Description, is_interval: bool) -> None:
        self._system, self._is_interval = system, is_interval
        self._all, self.solved = {x.name for x in system.components}, 0
        state = system._state
        # The ties that hold between all copies, and those that hold within each.
        across = [set(pool.components) for pool in system.pools]
        across += [set(map(self._owner, x._victims)) for x in system.common_causes]
        within = [{name} for name in self._all]
        for shop in (x for x in state.shops if x.staff.crews):
            (within if shop.per_copy else across).append({x.component.name for x in shop.faults})
        for fault in state.faults.values():
            tie = {fault.component.name, *map(self._owner, fault.mode._victims)}
            for text in {fault.mode.failure_factor, fault.mode.repair_factor} - {None}:
                tie |= self._read(expression_of(text, fault.name))
            (within if self._is_local(tie) else across).append(tie)
        self._shared = set[str]().union(*across)
        self._blocks = [tie & self._all for tie, _ in clusters((x, None) for x in across + within)]

    def _owner(self, name: str) -> str:
        faults = self._system._state.faults
        return faults[name].component.name if name in faults else name

    def _is_local(self, names: set[str]) -> bool:
        return any(names and names <= set(x.components) for x in self._system._state.groups)

    def _meant(self, node: Expression) -> Expression:
        """What a label stands for."""
        is_label = node.op == "label" or (
            node.op == "name" and node.value not in self._system.names
        )
        if is_label and node.value in ("down", *self._system.labels):
            return self._meant(self._system.conditions[node.value])
        return node

    def _read(self, node: Expression) -> set[str]:
        if node.op in OF_COMPONENTS:
            return {self._owner(node.args[0].value)}
        if node.op == "number" or (node.op == "name" and node.value in self._system.constants):
            return set()
        if node.args:
            return set[str]().union(*map(self._read, node.args), [_COPIES] * (node.op in COUNTS))
        if node.value in self._system.labels and node.value not in self._system.names:
            return self._read(self._system.conditions[node.value])
        return self._all | {_EVERYTHING}

    def _block(self, node: Expression) -> set[str]:
        read = self._read(node)
        return set[str]().union(*(x for x in self._blocks if x & read))

    def combined(self, condition: Expression, solve: Callable[[Any, int], _Chance]) -> _Chance:
        """`solve` takes a subsystem with the labels `_YES` and `_NO`, and the number of copies."""
        self._solve, self.solved = solve, 0
        return self.chance(condition)

    def chance(self, node: Expression) -> _Chance:
        node = joined("|", self._terms(node, "|"))
        if node.op == "!" and not self._is_interval:
            return self.chance(node.args[0]).opposite
        if node.op == "|" or (node.op == "&" and not self._is_interval):
            tied = clusters((self._block(x), x) for x in self._terms(node, node.op))
            each = [self._together(node.op, terms) for _, terms in tied]
            if node.op == "|":
                return _at_least(1, [(x, 1) for x in each])
            return _at_least(1, [(x.opposite, 1) for x in each]).opposite
        if not self._is_interval and node.op == "<" and node.args[0].op == COUNTS[1]:
            failing = Expression(COUNTS[0], tuple(map(negation, node.args[0].args)))
            return self.chance(Expression(">=", (failing, node.args[1]))).opposite
        if (least := self._least(node)) and (least == 1 or not self._is_interval):
            conditions = node.args[0].args
            if len(clusters((self._block(x), x) for x in conditions)) == len(conditions):
                with suppress(_Tied):
                    return _at_least(least, list(map(self._of_a_copy, conditions)))
        return self._of_a_part(node)

    def _terms(self, node: Expression, op: str) -> list[Expression]:
        """Among the terms of an "or", ``any(a | b)`` counts as ``any(a)`` and ``any(b)``."""
        node = self._meant(node)
        if op == "|" and self._least(node) == 1:
            count, least = node.args
            return [
                replace(node, args=(replace(count, args=(y,)), least))
                for x in count.args
                for y in self._terms(x, op)
            ]
        return [y for x in node.args for y in self._terms(x, op)] if node.op == op else [node]

    def _least(self, node: Expression) -> int:
        """Of an ``atleast``, or else 0."""
        if node.op != ">=" or node.args[0].op != COUNTS[0] or self._read(node.args[1]):
            return 0
        least = float(evaluate(expanded(self._system, node.args[1]), {}))
        return math.ceil(least) if 0 < least <= _MAX_COUNT else 0

    def _together(self, op: str, terms: list[Expression]) -> _Chance:
        if len(terms) == 1:
            return self.chance(terms[0])
        if op == "|" and all(self._least(x) == 1 for x in terms):
            with suppress(_Tied):
                either = joined("|", [y for x in terms for y in x.args[0].args])
                return _at_least(1, [self._of_a_copy(either)])
        return self._of_a_part(joined(op, terms))

    def _of_a_copy(self, condition: Expression) -> tuple[_Chance, int]:
        """With the number of copies."""
        read, block, groups = (
            self._read(condition),
            self._block(condition),
            self._system._state.group_of,
        )
        if not read & groups.keys():
            return self.chance(condition), 1
        if not self._is_local(read | block) or block & self._shared:
            raise _Tied
        copies = groups[min(block)].count
        return self._of_a_part(condition, copies), copies

    def _of_a_part(self, condition: Expression, copies: int = 1) -> _Chance:
        """With several `copies`, of one of them."""
        system, block, one_copy = self._system, self._block(condition), copies > 1
        if not block or (block == self._all and not one_copy):
            raise _Tied
        checkpoint(f"solving subsystem {self.solved + 1:,}")

        def narrowed(owners: Sequence[Any]) -> list[Any]:
            kept = ((x, [y for y in x.components if y in block]) for x in owners)
            return [replace(x, components=names) for x, names in kept if names]

        def copied(parts: Iterable[Any]) -> list[Any]:
            return [replace(x, copies=1) if one_copy else x for x in parts]

        labels: dict[str, Any] = {
            name: rule
            for name, rule in system.labels.items()
            if self._read(system.conditions[name]) - {_COPIES} <= block
        }
        labels |= {_YES: condition, _NO: negation(condition)}
        part = replace(
            system,
            components=copied(x for x in system.components if x.name in block),
            down="total_failed > 0",
            common_causes=[
                x for x in system.common_causes if self._owner(min(x._victims)) in block
            ],
            teams=[
                replace(x, per_copy=x.per_copy and not one_copy) for x in narrowed(system.teams)
            ],
            groups=copied(narrowed(system.groups)),
            pools=narrowed(system.pools),
            labels=labels,
            rewards={},
        )
        self.solved += 1
        return self._solve(part, copies)


def clusters(items: Iterable[tuple[set[str], Any]]) -> list[tuple[set[str], list[Any]]]:
    """Items whose sets overlap are put together."""
    found = list[tuple[set[str], list[Any]]]()
    for names, item in items:
        met = [x for x in found if x[0] & names]
        found = [x for x in found if not x[0] & names]
        found.append((names.union(*(x for x, _ in met)), [*(y for _, x in met for y in x), item]))
    return found


def _at_least(least: int, events: Sequence[tuple[_Chance, int]]) -> _Chance:
    """Of independent events, each in several copies."""

    def convolved(a: list[Any], b: list[Any]) -> list[Any]:
        """The law of a sum of two counts, cut off at `least`."""
        law = [Decimal(0)] * min(len(a) + len(b) - 1, least + 1)
        for i, x in enumerate(a):
            for j, y in enumerate(b):
                law[min(i + j, least)] = law[min(i + j, least)] + x * y
        return law

    def added(a: list[list[Any]], b: list[list[Any]]) -> list[list[Any]]:
        """After its law, a count has its rates of change by the number of others that hold."""
        rates = (
            zip(convolved(x, b[0]), convolved(a[0], y), strict=True)
            for x, y in zip(a[1:], b[1:], strict=True)
        )
        return [convolved(a[0], b[0]), *([x + y for x, y in pairs] for pairs in rates)]

    ends, zero = [], Decimal(0)
    for side, context in enumerate((_DOWN, _UP)):
        with localcontext(context):
            count = [[Decimal(1)], *([zero] for _ in events[0][0].rates)]
            for event, copies in events:
                power = [[event.no[side], event.yes[side]], *([x[side], zero] for x in event.rates)]
                for i, digit in enumerate(reversed(f"{copies:b}")):
                    power = added(power, power) if i else power
                    count = added(count, power) if digit == "1" else count
            law, *rates = count
            pieces = law[least:], law[:least], *(x[least - 1 : least] for x in rates)
            ends.append([sum(x, zero * law[0]) for x in pieces])
    yes, no, *changes = zip(*ends, strict=True)
    return _Chance(yes, no, changes)
