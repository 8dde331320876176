"""Streaming means and covariances, merged block by block by the pairwise update."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsezv.errors import SamplerError
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.interpreting import spend
from sparsezv.runtime.jit import kernel_like
from sparsezv.runtime.types import Floats, Ints

_KEPT = 300  # of the greatest terms: the 3 sqrt(n) of a Pareto fit, up to 10,000 samples


class Samples(NamedTuple):
    values: Floats  # a row for each output, a column for each sample
    bits: Ints | int  # each row is in units of 2**bits
    steps: float  # over all samples


@dataclass(frozen=True)
class Tally:
    """Each output is in units of ``2**bits``, near its greatest sample, so squares are safe."""

    count: int
    steps: float
    hits: Ints  # samples that are not zero
    bits: Ints
    mean: Floats
    scatter: Floats  # sums of products of deviations from the mean
    faint: Ints  # samples so small that they may have underflowed
    size: Floats  # the mean of the absolute values
    top: Floats  # the greatest of those, descending

    @classmethod
    def of(cls, samples: Samples) -> "Tally":
        values = samples.values
        top = np.maximum(values.max(axis=1), -values.min(axis=1))
        if not np.isfinite(top).all():
            raise SamplerError("the value of a path is not finite; its weight has overflowed")
        hits, own = np.count_nonzero(values, axis=1), np.maximum(np.frexp(top)[1], -1000)
        bits = np.where(top > 0, own + np.asarray(samples.bits, np.int64), -(2**40))
        values *= np.ldexp(1.0, -own)[:, None]
        greatest = np.zeros((len(values), _KEPT))
        size = _sizes(values, greatest) / values.shape[1]
        mean, scatter = _centre(values)
        faint, greatest = hits * (top < 1e-280), -np.sort(-greatest)
        return cls(values.shape[1], samples.steps, hits, bits, mean, scatter, faint, size, greatest)

    def __add__(self, other: "Tally") -> "Tally":
        bits, count = np.maximum(self.bits, other.bits), self.count + other.count
        a, b = (
            np.ldexp(1.0, np.maximum(x.bits - bits, -2000).astype(np.int32)) for x in (self, other)
        )
        step = other.mean * b - self.mean * a
        scatter = self.scatter * np.outer(a, a) + other.scatter * np.outer(b, b)
        scatter += np.outer(step, step) * (self.count * other.count / count)
        mean = self.mean * a + step * (other.count / count)
        steps = self.steps + other.steps
        hits = self.hits + other.hits
        faint = self.faint + other.faint
        size = (self.size * a * self.count + other.size * b * other.count) / count
        top = -np.sort(-np.hstack([self.top * a[:, None], other.top * b[:, None]]))[:, :_KEPT]
        return Tally(count, steps, hits, bits, mean, scatter, faint, size, top)

    def means(self) -> Scaled:
        return Scaled.of(self.mean, self.bits)

    def variance(self, coefficients: Scaled) -> Scaled:
        """The sample variance of a combination of the outputs."""
        in_units = coefficients.shifted(self.bits)
        c = in_units.floats(top := in_units.bits.max())
        return Scaled.of(max(float(c @ self.scatter @ c), 0.0) / max(self.count - 1, 1), 2 * top)


def _sorted_sizes(values: Floats, greatest: Floats) -> Floats:
    spend(values.size // 16)
    sizes = np.abs(values)
    greatest[:] = np.sort(np.hstack([greatest, sizes]))[:, -greatest.shape[1] :]
    return np.cumsum(sizes, axis=1)[:, -1]


@kernel_like(_sorted_sizes)
def _sizes(values: Floats, greatest: Floats) -> Floats:
    """The sum of the sizes in each row. The greatest are left in a heap with its least first."""
    sums = np.zeros(len(values))
    for i, heap in enumerate(greatest):
        total = 0.0
        for value in values[i]:
            size, place = abs(value), 0
            total += size
            if size > heap[0]:
                while 2 * place + 1 < heap.size:
                    child = 2 * place + 1
                    child += child + 1 < heap.size and heap[child + 1] < heap[child]
                    if heap[child] >= size:
                        break
                    heap[place], place = heap[child], child
                heap[place] = size
        sums[i] = total
    return sums


def _centre(values: Floats) -> tuple[Floats, Floats]:
    """Overwrites `values`. Measured from the first sample, equal samples have no scatter at all."""
    first = values[:, 0].copy()
    values -= first[:, None]
    shift = values.mean(axis=1)
    values -= shift[:, None]
    return first + shift, np.einsum("ik,jk->ij", values, values)  # BLAS would sum by its threads
