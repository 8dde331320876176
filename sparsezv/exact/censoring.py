"""Eliminate the vanishing states, in which no time passes: the censored chain on the others.

States are eliminated in rounds, each of states that are not neighbours. Nothing is subtracted: the
probability of going on is a weight over the sum of all weights but the loop's.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from sparsezv.errors import InputError, SolveError
from sparsezv.linalg.matrices import canonical, entry_rows, row_totals, values_on, with_data
from sparsezv.runtime import memory
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Mask, Sparse


def censored(
    W: Sparse, instant: Mask, initial: Floats, rewards: Sequence[Floats] = ()
) -> tuple[Sparse, Mask, Floats, list[Floats]]:
    """The weights between the states that are kept, those states, the initial distribution, and the
    mean of each of `rewards` by entry. An `instant` state that cannot be left is kept."""
    n, start = W.shape[0], sp.csr_array(initial[None])

    def with_start(M: Sparse, row: Sparse) -> Sparse:
        M = sp.vstack([M, row], format="csr")
        M.resize(n + 1, n + 1)
        return canonical(M)

    flows = [with_start(with_data(W, W.data * g), 0 * start) for g in rewards]
    W, waiting, kept = with_start(W, start), np.append(instant, False), np.ones(n + 1, np.bool_)
    rng = np.random.default_rng(0)
    while (waiting := waiting & ((leaving := row_totals(_off_diagonal(W))) > 0)).any():
        checkpoint(f"passing over {waiting.sum():,} states in which no time passes")
        chosen = _independent_set(W, waiting, rng)
        scale = sp.diags_array(np.divide(1, leaving, out=np.zeros(n + 1), where=chosen))
        rest, these = (sp.diags_array(x.astype(float)) for x in (~chosen, chosen))
        onward, into = scale @ _off_diagonal(W), rest @ W @ these
        if into.data.min(initial=1) * onward.data.min(initial=1) < 1e-300:
            raise SolveError(
                "a path through states in which no time passes has a probability below 1e-300"
            )
        for i, G in enumerate(flows):
            earned = scale @ (_off_diagonal(G) + sp.diags_array(G.diagonal()) @ onward)
            flows[i] = canonical(rest @ G @ rest + rest @ G @ these @ onward + into @ earned)
        W = canonical(rest @ W @ rest + into @ onward)
        waiting, kept = waiting & ~chosen, kept & ~chosen
    if any(G[[n]].nnz for G in flows):
        raise InputError("a reward is earned before any time has passed, which a chain cannot hold")
    (states,) = np.nonzero(kept[:n])
    initial, W = W[[n]].toarray()[0, states], canonical(W[states][:, states])
    means = [values_on(W, canonical(G[states][:, states])) / W.data for G in flows]
    return W, kept[:n], initial, means


def _off_diagonal(W: Sparse) -> Sparse:
    return canonical(with_data(W, W.data * (entry_rows(W) != W.indices)).copy())


def _independent_set(W: Sparse, waiting: Mask, rng: np.random.Generator) -> Mask:
    """Of two neighbours, the one that fills in less goes first."""
    fill = np.diff(W.indptr) * np.bincount(W.indices, minlength=waiting.size).astype(float)
    cost, x, y = (fill + 1) * (1 + rng.random(fill.size)), entry_rows(W), W.indices
    between = waiting[x] & waiting[y] & (x != y)
    chosen = waiting.copy()
    chosen[np.where(cost[x] > cost[y], x, y)[between]] = False
    memory.require(
        100 * (fill[chosen].sum() + W.nnz), "passing over states in which no time passes"
    )
    return chosen
