"""Chains on the same states that apply one after the other."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsezv.chain import Chain, Rewards
from sparsezv.errors import InputError, SparseZVWarning, located, positive_number
from sparsezv.linalg import matrices
from sparsezv.runtime.types import Ints


@dataclass(frozen=True, eq=False)
class Mission:
    """Phases, one after the other: each is a chain and how long it applies.

    All chains have the same states, but their own rates, labels and rewards. States are matched by
    their names, or else by the variables that the chains share, or without either by number. The
    first chain gives the numbering and the initial distribution. A measure without a time bound
    covers the whole mission.
    """

    phases: Sequence[tuple[Chain, float]]

    def __post_init__(self) -> None:
        if not self.phases:
            raise InputError("a mission needs at least one phase")
        for i, phase in enumerate(self.phases, 1):
            if not (
                isinstance(phase, tuple | list) and len(phase) == 2 and isinstance(phase[0], Chain)
            ):
                raise InputError(f"phase {i} must be a pair of a Chain and a duration")
            positive_number(phase[1], f"the duration of phase {i}")
            if (phase[0].kind, phase[0].n_states) != (self.first.kind, self.first.n_states):
                raise InputError(
                    f"phase {i} differs from the first in its kind or number of states"
                )
        matched = {id(self.first): self.first}
        for i, (chain, _) in enumerate(self.phases, 1):
            if id(chain) not in matched:
                with located(f"phase {i}"):
                    matched[id(chain)] = _numbered_like(self.first, chain)
        object.__setattr__(self, "phases", [(matched[id(x)], t) for x, t in self.phases])

    @property
    def first(self) -> Chain:
        return self.phases[0][0]


def _numbered_like(first: Chain, chain: Chain) -> Chain:
    """`chain`, with each state at the number that it has in `first`."""
    shared = [name for name in first.variables if name in chain.variables]
    meanings: list[list[Any]]
    if first.state_names and chain.state_names:
        meanings = [[np.array(x.state_names)] for x in (first, chain)]
    else:
        meanings = [[x.variables[name] for name in shared] for x in (first, chain)]
    if (
        not meanings[0]
        and (first.variables or first.state_names)
        and (chain.variables or chain.state_names)
    ):
        message = "the phases share no state names or variables, so states are matched by number"
        warnings.warn(message, SparseZVWarning, stacklevel=4)
    if all(map(np.array_equal, *meanings)):
        return chain
    both = np.column_stack(
        [np.unique(np.concatenate(x), return_inverse=True)[1] for x in zip(*meanings, strict=True)]
    )
    own, other = np.unique(both, axis=0, return_inverse=True)[1].reshape(2, -1)
    for these, those, of, where in (
        (other, own, chain, "not in the first phase"),
        (own, other, first, "missing"),
    ):
        if (lone := ~np.isin(these, those)).any():
            raise InputError(f"state {of.describe(int(lone.argmax()))} is {where}")
    if (repeated := np.bincount(other)[other] > 1).any():
        raise InputError(
            f"the states are not in the order of the first phase, and what the two share does not "
            f"tell state {chain.describe(int(repeated.argmax()))} from another"
        )
    return _permuted(chain, np.argsort(other)[own])


def _permuted(chain: Chain, order: Ints) -> Chain:
    """The chain whose state ``i`` is ``order[i]``."""
    places = matrices.with_data(chain.matrix, np.arange(1.0, chain.n_transitions + 1))
    places = matrices.canonical(places[order][:, order])
    entries = places.data.astype(np.int64) - 1
    return replace(
        chain,
        matrix=matrices.with_data(places, chain.matrix.data[entries]),
        initial=chain.initial[order],
        labels={name: mask[order] for name, mask in chain.labels.items()},
        rewards={
            name: Rewards(f if f is None else f[order], g if g is None else g[entries])
            for name, (f, g) in chain.rewards.items()
        },
        variables={name: np.asarray(x)[order] for name, x in chain.variables.items()},
        state_names=tuple(chain.state_names[x] for x in order) if chain.state_names else (),
    )
