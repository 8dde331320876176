"""What every reader fills in, and the checks that turn it into a chain."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsezv.chain import (
    ROW_SUM_TOLERANCE,
    Chain,
    Kind,
    Rewards,
    transition_matrix,
    transposition_hint,
)
from sparsezv.errors import InputError
from sparsezv.linalg import matrices
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse

KINDS: dict[str, Kind] = {"ctmc": "ctmc", "dtmc": "dtmc"}
#: Heuristic limits on what a short file may ask for, far above what a real model has.
_FREE_STATES, _STATES_PER_TRANSITION = 10**6, 100
_MAX_ANNOTATIONS = 10_000


def check_size(states: int, transitions: int) -> int:
    """A few bytes must not be able to ask for any amount of memory."""
    if not 0 < states <= _FREE_STATES + _STATES_PER_TRANSITION * transitions:
        raise InputError(f"{states:,} states cannot be right for {transitions:,} transitions")
    return states


def check_annotations(count: int) -> None:
    if count > _MAX_ANNOTATIONS:
        raise InputError(f"there are over {_MAX_ANNOTATIONS:,} labels, rewards or variables")


def not_a_chain(what: str) -> InputError:
    return InputError(
        f"the model is {what}, not a Markov chain; sparsezv reads DTMCs and CTMCs, "
        "which have no nondeterminism"
    )


@dataclass
class Draft:
    """Entries of `matrix` may be unsorted, repeated or zero."""

    matrix: Sparse
    kind: Kind | None = None
    initial: Floats | None = None
    labels: dict[str, Mask] = field(default_factory=dict)
    state_rewards: dict[str, Floats | None] = field(default_factory=dict)  # has every name
    transition_rewards: dict[str, Sparse] = field(default_factory=dict)
    variables: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    state_names: tuple[str, ...] = ()

    @classmethod
    def of_entries(cls, n: int, rows: Ints, columns: Ints, values: Floats) -> "Draft":
        n = check_size(n, values.size)
        if (np.diff(rows) < 0).any():
            return cls(sp.csr_array((values, (rows, columns)), shape=(n, n)))
        indptr = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=n))])
        return cls(sp.csr_array((values, columns, indptr), shape=(n, n)))

    @property
    def size(self) -> int:
        return int(self.matrix.shape[0])

    def mask(self, states: Ints) -> Mask:
        result = np.zeros(self.size, np.bool_)
        result[states] = True
        return result

    def add_entry_rewards(self, name: str, values: Floats) -> None:
        """A reward for each entry of `matrix`. Repeated entries get their weighted mean."""
        self.state_rewards.setdefault(name, None)
        if not values.any():
            return
        rewards = matrices.with_data(self.matrix, values).copy()
        if not self.matrix.has_canonical_format:
            weights = matrices.canonical(self.matrix.copy())
            totals = weights[matrices.entry_rows(self.matrix), self.matrix.indices]
            rewards.data *= np.divide(self.matrix.data, totals, out=totals, where=totals != 0)
        self.transition_rewards[name] = rewards

    def chain(self, kind: Kind | None) -> Chain:
        """`kind` is what the user says, if anything."""
        if kind and self.kind and kind != self.kind:
            raise InputError(f"the file holds a {self.kind.upper()}, but kind is {kind}")
        given = matrices.canonical(self.matrix)
        matrices.refuse_entries(given, ~np.isfinite(given.data), "the matrix", "is not finite")
        kind = kind or self.kind or _evident_kind(given)
        matrix, rewards = transition_matrix(kind, given, self.state_names), {}
        for name, on_states in self.state_rewards.items():
            on_transitions = None
            if name in self.transition_rewards:
                earned = matrices.canonical(self.transition_rewards[name])
                on_transitions = matrices.values_on(matrix, earned)
            for part in on_states, on_transitions:
                if part is not None and not np.isfinite(part).all():
                    raise InputError(f'reward "{name}" has a value that is not finite')
            rewards[name] = Rewards(on_states, on_transitions)
        labels, initial = dict(self.labels), self.initial
        marked = labels.pop("init", self.mask(np.zeros(0, int)))
        if initial is None:
            marked = marked if marked.any() else self.mask(np.zeros(1, int))
            initial = marked / np.count_nonzero(marked)
        return Chain(
            kind, matrix, initial, labels, rewards, self.variables, self.constants, self.state_names
        )


def _evident_kind(matrix: Sparse) -> Kind:
    sums, diagonal = matrices.row_totals(matrix), matrix.diagonal()
    if (diagonal < 0).any() and (np.abs(sums) <= -ROW_SUM_TOLERANCE * diagonal).all():
        return "ctmc"  # a generator
    if (off := (np.abs(sums - 1) > ROW_SUM_TOLERANCE) & (np.diff(matrix.indptr) > 0)).any():
        raise InputError(
            "the file does not say whether it holds rates or probabilities, and row "
            f"{off.argmax()} sums to {sums[off.argmax()]:.10g}; say which with --kind ctmc or "
            '--kind dtmc (kind="ctmc" in Python)' + transposition_hint(matrix)
        )
    return "dtmc"
