"""A chain that was built from a PRISM or JANI model keeps the rules of those languages."""

from collections.abc import Callable
from dataclasses import dataclass

from sparsezv.chain import Chain
from sparsezv.expressions.syntax import PRISM_PROPERTIES
from sparsezv.runtime.types import Floats, Sparse


@dataclass(frozen=True, eq=False, repr=False)
class PrismChain(Chain):
    """Expressions have PRISM's types and precedence, and a threshold must hold in every initial
    state."""

    #: Where moves with different rewards share an entry of the matrix, which holds their mean: a
    #: function that gives the matrix with these moves apart, and the reward of each.
    _apart: Callable[[], tuple[Sparse, dict[str, Floats]]] | None = None
    _grammar = PRISM_PROPERTIES
