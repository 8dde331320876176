"""The truncation of a study as an ordinary chain, for the results that carry no bounds.

Its leaks lead back to the start. That changes a value by about the gap between its bounds.
"""

from dataclasses import replace
from itertools import zip_longest

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import SolveError
from sparsezv.linalg.matrices import canonical
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.routes.truncate import Truncate
from sparsezv.runtime.types import Sparse
from sparsezv.statespace.building import Needs, chain_on
from sparsezv.statespace.program import Command

_WIDEST_GAP = 0.05  # relative; beyond it, even the order of the results is in doubt


class Approximation:
    """On the states that give the `measure` its value. `gap` is that of its bounds, relatively."""

    def __init__(self, study: Study, measure: measures.Measure, options: Options) -> None:
        assert isinstance(study.model, Unbuilt)
        self._model = study.model
        self.projection, (found, obstacle) = study.route(Truncate).grown_for(measure, options)
        self.gap = (
            0.0
            if found.lower == found.upper
            else (found.upper - found.lower) / max(found.lower, 1e-300)
        )
        if obstacle and not (options.is_lenient and self.gap <= _WIDEST_GAP):
            raise SolveError(str(obstacle))

    def chain(self) -> Chain:
        """As the projection is now."""
        projection, model = self.projection, self._model
        projection.relink()
        needs = Needs(model._typed_labels(model._labels), list(model._program.rewards))
        initial = (np.arange(size := len(projection)) < projection.starts) / projection.starts
        matrix, idle = _returning(projection.links.matrix), np.zeros(size, np.bool_)
        chain = chain_on(model._program, needs, projection.keys, matrix, {}, initial, idle)[0]
        return replace(chain, constants=model._names)

    def with_rates(self, chain: Chain, other: Unbuilt) -> Chain:
        """The `chain` with the transitions of a component model that differs in some rates. Only
        the commands that differ are listed again."""
        pairs = zip_longest(self._model._program.commands(), other._program.commands())
        changed = [(x, y) for x, y in pairs if x != y]
        before, after = ([pair[i] for pair in changed if pair[i]] for i in (0, 1))
        matrix = chain.matrix - self._moves_of(before) + self._moves_of(after)
        matrix.data = np.maximum(matrix.data, 0.0)
        return replace(chain, matrix=canonical(matrix))

    def _moves_of(self, commands: list[Command]) -> Sparse:
        program = replace(self._model._program, actions=[[commands]], is_small=True)
        return _returning(self.projection.with_program(program))


def _returning(W: Sparse) -> Sparse:
    size = W.shape[0] - 1
    columns = np.where(W.indices == size, 0, W.indices).astype(W.indices.dtype)
    return canonical(sp.csr_array((W.data.copy(), columns, W.indptr[:-1].copy()), (size, size)))
