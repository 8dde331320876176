"""Prove a spectral radius of 1 or more: seek a ``w >= 0`` with ``A w >= D w``, by iteration."""

from collections.abc import Callable

import numpy as np

from sparsezv.runtime.types import Floats

from ..block import Block
from ..certificate import Stalled, proves_divergence
from . import sweeps


def is_evident(block: Block) -> bool:
    """Whether a single state, or the vector of ones, is a proof."""
    return bool(block.diagonal.min() <= 0 or block.exit.max() <= 0)


def by_sweeps(block: Block, rounds: int) -> bool:
    """The power method on the Gauss-Seidel operator, whose limit is a proof if any vector is."""
    w, zeros = np.ones(block.size), np.zeros(block.size)
    for attempt in range(rounds):
        for _ in range(2**attempt):
            before = w.copy()
            sweeps.smooth(block, zeros, w, 1)
            if not 0 < w.max() < np.inf or (w < before).all():
                return False
            w /= w.max()
        # A sweep leaves equality in the rows that it met last. Averaging with the iterates of
        # D**-1 A spreads the growth over all rows.
        A, term = block.matrix(), w
        for _ in range(min(2**attempt, block.size)):
            with np.errstate(all="ignore"):
                term = A @ term / block.diagonal
                w = w + term
            if proves_divergence(block, w):
                return True
        if not w.max() < np.inf:
            return False
        w /= w.max()
    return False


def by_solving(block: Block, solve: Callable[[Floats], Floats]) -> bool:
    """If ``(D - A) x = f > 0`` and ``x`` has negative entries, they are a proof with margin ``f``.

    A second round takes ``f`` in proportion to the first ``x``, to put that margin above rounding.
    """
    x = np.ones(block.size)
    for _ in range(3):
        try:
            x = solve(block.diagonal * x)
        except Stalled:
            return False
        if not (np.isfinite(x).all() and x.min() < 0):
            return False
        if proves_divergence(block, -x / -x.min()):
            return True
        x = np.abs(x) / np.abs(x).max()
    return False
