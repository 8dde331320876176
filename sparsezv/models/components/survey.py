"""Checks of a component model's rules, and Knuth's estimate of its number of states, without
building the chain."""

import math
from collections.abc import Iterator

import numpy as np

from sparsezv.errors import InputError, located
from sparsezv.expressions.evaluate import condition
from sparsezv.expressions.syntax import Expression
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints

from .description import Description, expression_of
from .rules import Evaluator

#: Random walks, their greatest length, and the most states that are tried one by one. These are
#: heuristics: more would sharpen the estimate and the checks, and slow the reading of every model.
_WALKERS, _LEVELS, _ENUMERATED = 400, 1000, 10**6
#: A state has its key, its share of the hash table and a row pointer; a move, a rate and an index.
_BYTES_PER_STATE, _BYTES_PER_MOVE = 36, 12


def _failure_walks(tops: Ints, *, by_type: bool) -> Iterator[tuple[Ints, Floats]]:
    """Random walks that fail one more unit at each level, up to `tops`. With each state comes a
    weight whose mean is the number of states on the level (Knuth).

    `by_type` exhausts the variables in a random order instead; its weights mean nothing.
    """
    rng, walkers = np.random.default_rng(0), np.arange(_WALKERS)
    states, weights = np.zeros((_WALKERS, tops.size), np.int64), np.ones(_WALKERS)
    keys = rng.random(states.shape)
    for _ in range(min(int(tops.sum()), _LEVELS)):
        checkpoint("checking the rules")
        keys, room = keys if by_type else rng.random(states.shape), states < tops
        states[walkers, ((keys + 1) * room).argmax(axis=1)] += 1
        weights = np.minimum(weights * room.sum(axis=1) / (states > 0).sum(axis=1), 1e300)
        yield states, weights


def estimated_states(system: Description) -> float:
    """At most the span. Less if the rule keeps states out of reach, and then a rough estimate."""
    span = float(min(system._state.size, 10**300))
    tops = np.array(list(system.ranges.values())) - 1
    if (
        system.fail_while_down
        or not system._state.is_plain
        or span <= _ENUMERATED
        or tops.sum() > _LEVELS
    ):
        return span
    total, up = 1.0, np.ones(_WALKERS, np.bool_)
    is_down = Evaluator(system, system.conditions["down"])
    place = {name: i for i, name in enumerate(system.ranges)}
    read = [place[name] for name in is_down.variables]
    for states, weights in _failure_walks(tops, by_type=False):
        total += float((weights * up).mean())
        if not (up := up & ~is_down(states[:, read])).any():
            break
    return min(total, span)


def moves_per_state(system: Description) -> float:
    if not system._state.is_plain:
        return 2 * len(system.ranges)
    if system.repair.order == "shared" or system.teams:
        return 2 * len(system.components)
    return len(system.components) + min(system.repair.crews or np.inf, len(system.components))


def bytes_needed(system: Description, states: float) -> float:
    """To build the chain. Solving takes from half to four times as much again."""
    return states * (_BYTES_PER_STATE + _BYTES_PER_MOVE * moves_per_state(system))


def check(system: Description) -> None:
    """Every expression has a meaning and the right type, and the rule can change."""
    conditions = {"down": expression_of(system.down, "down")}
    conditions |= {f'label "{name}"': system.conditions[name] for name in system.labels}
    if system.repair.start_when is not None:
        conditions["start_when"] = expression_of(system.repair.start_when, "start_when")
    numbers = {f'reward "{name}"': x for name, x in system.earnings.items()}
    seen = set[str]()
    for fault in system._state.faults.values():
        for key in "failure_factor", "repair_factor":
            if (text := getattr(fault.mode, key)) is not None and repr(text) not in seen:
                seen.add(repr(text))
                place = f'{key} of "{fault.name}"'
                numbers[place] = expression_of(text, place)
    rules = {}
    for place, expression in (conditions | numbers).items():
        checkpoint("checking the rules")
        with located(place):
            rules[place] = Evaluator(system, expression)
            at_first = rules[place].when_new()
            is_true = place in conditions and condition(at_first)[0]
        if place == "down" and is_true:
            can_be_up = _can_hold(system, Evaluator(system, Expression("!", (expression,))))
            when = "is true when nothing has failed" if can_be_up else "is always true"
            raise InputError(f"down: the rule {when}; it must say when the system is down")
    for place in "down", "start_when":
        excused = place not in conditions or (place == "down" and system.uncertain)
        if not (excused or _can_hold(system, rules[place])):
            raise InputError(
                f"{place}: the rule is never true; compare it with the numbers of units"
            )


def never_holds(system: Description, expression: Expression) -> bool:
    """Whether that is proved, by trying all combinations of its variables."""
    return _is_small(holds := Evaluator(system, expression)) and not _can_hold(system, holds)


def _is_small(holds: Evaluator) -> bool:
    return bool(math.prod((holds.tops + 1).tolist()) <= _ENUMERATED)


def _can_hold(system: Description, holds: Evaluator) -> bool:
    """Exact where the variables of the condition have few combinations, and otherwise a search
    along random sequences of failures."""
    if holds((tops := holds.tops)[None])[0]:
        return True
    if _is_small(holds):
        states = np.zeros((int((tops + 1).prod()), tops.size), np.int32)
        sizes = (tops[tops > 0] + 1).tolist()
        states[:, tops > 0] = np.indices(sizes).reshape(len(sizes), len(states)).T
        return bool(holds(states).any())
    if not system._state.is_plain or tops.sum() > _LEVELS:
        return True
    walks = (_failure_walks(tops, by_type=x) for x in (True, False))
    return any(holds(states).any() for pair in zip(*walks, strict=True) for states, _ in pair)
