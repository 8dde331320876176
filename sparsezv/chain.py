"""Finite Markov chains, in discrete or continuous time."""

from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsezv.errors import InputError, unknown
from sparsezv.expressions.evaluate import condition, evaluate
from sparsezv.expressions.syntax import OWN, Expression, Grammar, parse
from sparsezv.linalg import matrices
from sparsezv.runtime import jit
from sparsezv.runtime.display import MOST_LISTED, Shown, Table
from sparsezv.runtime.types import Floats, Mask, MatrixLike, Sparse

Kind: TypeAlias = Literal["ctmc", "dtmc"]
#: A label's name, a condition such as ``'!"up" & n > 2'``, a mask, or a list of states.
States: TypeAlias = str | Expression | ArrayLike

ROW_SUM_TOLERANCE = 1e-5  # lets through probabilities that were printed with six digits
#: A row this close to 1, as rounding alone leaves some dozens of entries, is stored unchanged.
_ROUNDING = 1e-14


class Rewards(NamedTuple):
    """One reward structure. A part that is None is zero."""

    states: Floats | None = None  # per step, or per unit of time
    transitions: Floats | None = None  # one for each stored entry of the chain's matrix


@dataclass(frozen=True, eq=False, repr=False)
class Chain(Shown):
    """A Markov chain with labels and rewards. Make one with `from_rates`, `from_probabilities` or
    `sparsezv.load`, and do not change its arrays.

    Probabilities count as exactly normalised: the probability of a transition is its entry over the
    exact sum of its row. The same holds for the initial distribution.

    Attributes
    ----------
    kind
        "ctmc" or "dtmc".
    matrix
        Rates or probabilities, as a CSR array.
    initial
        The initial distribution.
    labels
        A mask for each name.
    """

    kind: Kind
    matrix: Sparse
    initial: Floats
    labels: Mapping[str, Mask] = field(default_factory=dict)
    rewards: Mapping[str, Rewards] = field(default_factory=dict)
    variables: Mapping[str, Any] = field(default_factory=dict)  # an array over states for each
    constants: Mapping[str, Any] = field(default_factory=dict)  # numbers, and named expressions
    state_names: tuple[str, ...] = ()
    _grammar: ClassVar[Grammar] = OWN

    def __post_init__(self) -> None:
        jit.expect(self.n_transitions)

    @classmethod
    def from_rates(
        cls,
        R: MatrixLike,
        *,
        initial: ArrayLike = 0,
        labels: Mapping[str, ArrayLike] | None = None,
        rewards: Mapping[str, Any] | None = None,
    ) -> "Chain":
        """A continuous-time chain.

        Parameters
        ----------
        R
            Transition rates, or a generator, whose rows sum to zero. A state with no transitions
            is absorbing.
        initial
            A state, or a distribution.
        labels
            For each name, a mask or a list of states.
        rewards
            For each name, a vector (earned per unit of time in a state), a matrix (earned on a
            transition), or a tuple of the two.

        Examples
        --------
        >>> unit = zv.Chain.from_rates([[0, 1e-3], [0.5, 0]], labels={"down": [1]})
        >>> zv.solve(unit, 'S=? [ "down" ]').value  # 1 / 501
        0.001996007984031936
        """
        return _checked("ctmc", matrices.as_square(R, "the rate matrix"), initial, labels, rewards)

    @classmethod
    def from_probabilities(
        cls,
        P: MatrixLike,
        *,
        initial: ArrayLike = 0,
        labels: Mapping[str, ArrayLike] | None = None,
        rewards: Mapping[str, Any] | None = None,
    ) -> "Chain":
        """A discrete-time chain; see `from_rates`. State rewards are earned per step.

        Rows must be empty or sum to 1 within 1e-5, and are normalised.
        """
        P = matrices.as_square(P, "the probability matrix")
        return _checked("dtmc", P, initial, labels, rewards)

    @property
    def n_states(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def n_transitions(self) -> int:
        return int(self.matrix.nnz)

    def states(self, which: States) -> Mask:
        """The mask of a label's name, a condition, a mask or a list of states."""
        if isinstance(which, str):
            if which in self.labels:
                return self.labels[which]
            if which in self.state_names or which == "init":
                return self._all_labels()[which]
            if which not in self.variables and which not in self.constants and _is_word(which):
                raise unknown("label", which, self._all_labels())
            which = parse(which, self._grammar)
        if not isinstance(which, Expression):
            return as_mask(which, self.n_states, "a set of states")
        mask: Mask = condition(self.evaluate(which))
        return mask

    def evaluate(self, expression: Expression, matters: Any = True) -> Any:
        """The value of an expression in each state. A fault is an error only where it `matters`."""
        names, strict = {**self.constants, **self.variables}, self._grammar.typed
        value = evaluate(expression, names, self._all_labels(), matters, strict=strict)
        return np.full(self.n_states, value) if np.ndim(value) == 0 else value

    def describe(self, state: int) -> str:
        """A state's number, with its name or variables if it has any."""
        if self.state_names:
            return f'{state} ("{self.state_names[state]}")'
        values = ", ".join(f"{name}={of[state]}" for name, of in self.variables.items())
        return f"{state} ({values})" if values else str(state)

    def exit_rates(self) -> Floats:
        """The sum of each row."""
        return matrices.row_totals(self.matrix)

    def reward(self, name: str | None) -> Rewards:
        """The named reward structure, or with None the first."""
        if name is None and not self.rewards:
            raise InputError("the model has no rewards")
        if name is not None and name not in self.rewards:
            raise unknown("reward", name, self.rewards)
        return self.rewards[next(iter(self.rewards)) if name is None else name]

    def on_transitions(self, values: MatrixLike, name: str) -> Floats:
        """A number, or a matrix's entries, for each transition."""
        if not sp.issparse(values) and np.ndim(values) == 0:
            if not np.isfinite(number := matrices.real_array(values, name)):
                raise InputError(f"{name} is not finite: {number}")
            return np.full(self.n_transitions, number)
        return _on_transitions(self.matrix, values, name)

    def _all_labels(self) -> Mapping[str, Mask]:
        named: Any = _NamedStates(self.state_names)
        return ChainMap(dict(self.labels), {"init": self.initial > 0}, named)

    def _facts(self) -> dict[str, Any]:
        data = self.matrix.data
        extremes = {"least": float(data.min()), "greatest": float(data.max())} if data.size else {}
        return {
            "kind": self.kind,
            "states": self.n_states,
            "transitions": self.n_transitions,
            "initial_states": int(np.count_nonzero(self.initial)),
            "rates" if self.kind == "ctmc" else "probabilities": extremes,
            "labels": {name: int(mask.sum()) for name, mask in self.labels.items()},
            "rewards": list(self.rewards),
            "variables": list(self.variables),
        }

    def _table(self) -> Table:
        start = [self.describe(x) for x in np.flatnonzero(self.initial)[: MOST_LISTED + 1]]
        more = {"initial_states": start, "state_names": list(self.state_names)}
        return Table.of_facts(self._facts() | more)

    def _moves(self, state: int) -> Table:
        row = self.matrix[np.flatnonzero(as_mask([state], self.n_states, "the list"))]
        moves = zip(map(self.describe, row.indices), row.data.tolist(), strict=True)
        return Table(
            ["to", "rate" if self.kind == "ctmc" else "probability"],
            list(moves),
            title=f"state {self.describe(state)}",
        )

    def __repr__(self) -> str:
        return (
            f"Chain({self.kind}, {self.n_states:,} states, {self.n_transitions:,} transitions, "
            f"labels={list(self.labels)}, rewards={list(self.rewards)})"
        )


def require_chain(model: object) -> Chain:
    if isinstance(model, Chain):
        return model
    hint = "; sparsezv.load reads a file" * isinstance(model, str | PathLike)
    hint += "; its chain() builds one" * hasattr(model, "chain")
    raise InputError(f"expected a Chain, not {type(model).__name__}{hint}")


class _NamedStates(Mapping[str, Mask]):
    """The name of a state is a label of that state alone."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = names

    def __getitem__(self, name: str) -> Mask:
        if name not in self._names:
            raise KeyError(name)
        return np.asarray(np.arange(len(self._names)) == self._names.index(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _is_word(text: str) -> bool:
    return text not in ("true", "false") and not set(text) & set('"!&|=<>() ')


def _checked(
    kind: Kind,
    matrix: Sparse,
    initial: ArrayLike,
    labels: Mapping[str, ArrayLike] | None,
    rewards: Mapping[str, Any] | None,
) -> Chain:
    n = matrix.shape[0]
    given = matrix  # before absorbing states get their loops, which earn nothing
    matrix = transition_matrix(kind, matrix)
    structures = {}
    for name, reward in (rewards or {}).items():
        what, parts = f'reward "{name}"', [reward]
        if isinstance(reward, tuple) and len(reward) == 2 and _dimensions(reward[1], what) == 2:
            parts = list(reward)
        structure = Rewards()
        for part in parts:
            if _dimensions(part, what) == 2:
                values = _on_transitions(matrix, part, what)
                values[np.diff(given.indptr)[matrices.entry_rows(matrix)] == 0] = 0.0
                structure = structure._replace(transitions=values)
            else:
                structure = structure._replace(
                    states=matrices.as_vector(part, n, what, signed=True)
                )
        structures[name] = structure
    masks = {name: as_mask(which, n, f'label "{name}"') for name, which in (labels or {}).items()}
    return Chain(kind, matrix, as_distribution(initial, n), masks, structures)


def _dimensions(x: Any, name: str) -> int:
    return int(x.ndim if hasattr(x, "ndim") else matrices.real_array(x, name).ndim)


def _on_transitions(pattern: Sparse, values: MatrixLike, name: str) -> Floats:
    matrix = matrices.as_square(values, name)
    if matrix.shape != pattern.shape:
        raise InputError(f"{name} has shape {matrix.shape}, but the chain has {pattern.shape}")
    return matrices.values_on(pattern, matrix)


def transition_matrix(kind: Kind, matrix: Sparse, names: Sequence[str] = ()) -> Sparse:
    """Check a canonical matrix that we own, and put it in the form that a chain stores."""
    if kind == "ctmc":
        hint = transposition_hint(matrix) if matrix.data.min(initial=0) < 0 else ""
        matrix = _without_generator_diagonal(matrix)
        matrices.refuse_entries(matrix, matrix.data < 0, "the rate matrix", "is negative", hint)
        matrices.require_nonnegative(matrix, "the rate matrix")
        return matrix
    matrices.require_nonnegative(matrix, "the probability matrix")
    given, matrix = matrix, with_loops(matrix)
    sums = matrices.row_totals(matrix)
    if (bad := np.abs(sums - 1) > ROW_SUM_TOLERANCE * (1 + 1e-9)).any():
        x = int(bad.argmax())
        state = f'"{names[x]}"' if names else x
        raise InputError(
            f"the probabilities of state {state} sum to {sums[x]:.10g}, not 1"
            + transposition_hint(given)
        )
    if (inexact := np.abs(sums - 1) > _ROUNDING).any():
        matrix.data /= np.repeat(np.where(inexact, sums, 1.0), np.diff(matrix.indptr))
    return matrix


def transposition_hint(matrix: Sparse) -> str:
    """For a matrix whose rows are wrong: the end of the message, if its columns are right."""
    sums, diagonal = np.ones(matrix.shape[0]) @ matrix, matrix.diagonal()
    if diagonal.min() < 0:
        total, right = 0, np.abs(sums) <= -ROW_SUM_TOLERANCE * diagonal
    else:
        total, right = 1, (np.abs(sums - 1) <= ROW_SUM_TOLERANCE) | (sums == 0)
    hint = f". Its columns sum to {total}, so transpose it: entry (x, y) is for a move from x to y"
    return hint * bool(right.all())


def with_loops(matrix: Sparse) -> Sparse:
    """The matrix with a loop of weight 1 at each state that has no transitions."""
    if not (empty := np.diff(matrix.indptr) == 0).any():
        return matrix
    return matrices.canonical(matrix + sp.diags_array(empty.astype(float), format="csr"))


def _without_generator_diagonal(matrix: Sparse) -> Sparse:
    if matrix.nnz == 0 or matrix.data.min() >= 0:
        return matrix
    diagonal = matrix.diagonal()
    balanced = np.abs(matrices.row_totals(matrix)) <= -ROW_SUM_TOLERANCE * diagonal
    rows = matrices.entry_rows(matrix)
    matrix.data[(rows == matrix.indices) & balanced[rows]] = 0.0
    return matrices.canonical(matrix)


def as_mask(which: ArrayLike, n: int, name: str) -> Mask:
    try:
        given = np.array(sorted(which) if isinstance(which, set | frozenset) else which)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a mask or a list of states") from None
    if given.dtype == np.bool_:
        if given.shape != (n,):
            raise InputError(f"{name} is a mask of shape {given.shape}, but there are {n} states")
        return given
    if given.ndim > 1 or (given.size and given.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a mask of booleans or a list of whole state numbers")
    if (outside := (given < 0) | (given >= n)).any():
        raise InputError(f"{name} names state {given[outside][0]}, but the states are 0 to {n - 1}")
    if given.size == n > 2 and given.max() <= 1:
        raise InputError(f"{name} looks like a mask of zeros and ones; give it as booleans")
    mask = np.zeros(n, np.bool_)
    mask[given.astype(np.int64)] = True
    return mask


def as_distribution(initial: ArrayLike, n: int, name: str = "the initial distribution") -> Floats:
    if np.ndim(initial) == 0:
        if not (isinstance(initial, int | np.integer) and 0 <= initial < n):
            raise InputError(f"the initial state must be one of 0 to {n - 1}, not {initial!r}")
        distribution = np.zeros(n)
        distribution[initial] = 1.0
        return distribution
    distribution = matrices.as_vector(initial, n, name)
    if abs((total := distribution.sum()) - 1) > ROW_SUM_TOLERANCE:
        raise InputError(f"{name} sums to {total:.10g}, not 1")
    return distribution if abs(total - 1) <= _ROUNDING else distribution / total
