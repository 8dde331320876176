"""Error-free transformations: sums whose rounding error is known."""

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats

#: Bounds ``|log(computed / exact)|`` for one operation. It exceeds 2**-53 by 0.9%, which absorbs
#: second-order terms and the rounding of the error bounds themselves.
UNIT = 1.12e-16
#: The least normal double: a generous bound on the absolute error of a product that underflows.
TINY = 2.0**-1022
#: An expansion of doubles never has more nonoverlapping parts than this.
MAX_PARTS = 2100


@inline
def two_sum(a: float, b: float) -> tuple[float, float]:
    """The rounded sum and its error, which add up to ``a + b`` exactly (Knuth)."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


@inline
def grow(parts: Floats, count: int, term: float) -> int:
    """Add `term` to the exact sum held in ``parts[:count]``; return the new count (Shewchuk)."""
    kept = 0
    for i in range(count):
        term, error = two_sum(term, parts[i])
        if error != 0.0:
            parts[kept] = error
            kept += 1
    parts[kept] = term
    return kept + 1


@kernel
def collapse(parts: Floats, count: int) -> float:
    """The sum held in ``parts[:count]``, to two roundings. Its sign, and a zero, are exact."""
    total = 0.0
    for i in range(count - 1, -1, -1):
        total, error = two_sum(total, parts[i])
        if error != 0.0:
            break
    return total
