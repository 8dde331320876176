"""Failure biasing and exponential tilting: proposals that need no approximation of the values."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsezv.chain import Chain
from sparsezv.errors import InputError, positive_number
from sparsezv.expressions.syntax import parse
from sparsezv.linalg import matrices
from sparsezv.linalg.equations import NONE
from sparsezv.linalg.perron import perron
from sparsezv.linalg.scaled import row_sums, row_terms
from sparsezv.runtime.types import Floats, Mask, MatrixLike

from ..task import Task
from ..weighting import Steering
from .basic import Proposal, from_logs, redirected


@dataclass(frozen=True, eq=False, repr=False)
class FailureBiasing(Proposal):
    """Wherever a failure competes with a repair, some failure happens with probability `bias`.

    Parameters
    ----------
    balanced
        All failures are equally likely. Otherwise they keep their proportions.
    failures
        A matrix that is not zero at the failure transitions. A component model knows its own. In
        any other chain they are, by default, those below the widest gap between the rates.
    """

    bias: float = 0.5
    _: KW_ONLY
    balanced: bool = True
    failures: MatrixLike | None = None
    _long_path = 0.0

    def __post_init__(self) -> None:
        positive_number(self.bias, "bias", below=1)

    def _steer(self, task: Task) -> Steering:
        chain = task.chain
        rows, W = matrices.entry_rows(chain.matrix), chain.matrix
        moves = (rows != W.indices) | (not task.is_uniformized)
        failing = self._failures(chain) & (rows != W.indices)
        up = np.where(failing, 1.0 if self.balanced else W.data, 0.0)
        down = np.where(failing | ~moves, 0.0, W.data)
        ups, downs = (row_sums(W.indptr, x)[rows] for x in (up, down))
        bias = np.where(downs == 0, 1.0, np.where(ups == 0, 0.0, self.bias))
        up, down = up / np.where(ups > 0, ups, 1), down / np.where(downs > 0, downs, 1)
        jumps = bias * up + (1 - bias) * down
        return redirected(task, task.per_edge(jumps), task.per_edge(moves) > 0)

    def _failures(self, chain: Chain) -> Mask:
        W = chain.matrix
        if self.failures is not None:
            return chain.on_transitions(self.failures, "failures").astype(np.bool_)
        rows = matrices.entry_rows(W)
        if counts := [x for name, x in chain.variables.items() if name.startswith("failed(")]:
            failed = np.sum(counts, axis=0)
            return np.asarray(failed[W.indices] > failed[rows])
        logs = np.log(np.unique(W.data[rows != W.indices]))
        if logs.size < 2:
            raise InputError("all rates are equal, so they do not tell failures; give failures=")
        widest = np.diff(logs).argmax()
        return np.asarray(np.log(W.data) < logs[widest : widest + 2].mean())


@dataclass(frozen=True, eq=False, repr=False)
class Tilted(Proposal):
    """Each transition's probability times ``exp(theta * gain)``, normalised.

    `score` is a vector over states, or an expression, whose rise is the gain; or a matrix of gains.
    """

    theta: float
    score: str | ArrayLike | MatrixLike
    _serves_both = True

    def _steer(self, task: Task) -> Steering:
        chain, W, score = task.chain, task.chain.matrix, self.score
        rows = matrices.entry_rows(W)
        if sp.issparse(score) or np.ndim(score) == 2:
            gains = chain.on_transitions(score, "the score")
        else:
            level = chain.evaluate(parse(score)) if isinstance(score, str) else score
            level = matrices.as_vector(level, chain.n_states, "the score", signed=True)
            gains = level[W.indices] - level[rows]
        theta = matrices.as_vector(self.theta, 1, "theta", signed=True)
        edges = np.arange(W.nnz, dtype=W.indices.dtype)
        shares, _ = row_terms(W.indptr, edges, NONE, [(W.data, from_logs(theta * gains))])
        jumps: Floats = np.maximum(shares / row_sums(W.indptr, shares)[rows], 1e-200)
        return redirected(task, task.per_edge(jumps), task.entries >= 0)


@dataclass(frozen=True, eq=False, repr=False)
class PerronTilt(Proposal):
    """For long horizons: the kernel ``B(x, y) v(y) / (lambda v(x))``, where ``B`` holds
    probabilities times factors on the states where paths go on, and ``B v = lambda v``.

    The weight of a path is then ``lambda**n v(X0) / v(Xn)``, however long it is.
    """

    def _steer(self, task: Task) -> Steering:
        if task.horizon == np.inf:
            raise InputError("PerronTilt needs a time-bounded measure")
        inner = task.live[task.indices] & (task.rows < task.start)
        B = sp.csr_array(
            (task.mass * inner, task.indices, task.indptr), shape=(task.live.size,) * 2
        )
        v = from_logs(perron(B).log_vector)
        return Steering.in_proportion(
            task, row_terms(task.indptr, task.indices, NONE, [(task.mass, v)])[0]
        )
