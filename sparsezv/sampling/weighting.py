"""A change of measure: a kernel to walk, and on each edge a reward and a likelihood ratio.

Each output of a walk is a recursion along the path, which is zero once the path has ended::

    V(x) = reward(e) + weight(e) V(y) + link(e) V'(y)

``V'`` is another output, the *driver*. Filtered estimators need no link; a single likelihood ratio
for the whole path, and a derivative, do.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsezv.errors import SamplerError
from sparsezv.linalg.equations import NONE
from sparsezv.linalg.scaled import Scaled, row_sums, row_terms
from sparsezv.runtime.types import Floats, Ints, Mask

from .stored import Stored
from .task import Task

_LEAST_PROB = 1e-200  # an edge that matters stays possible, with a weight that is finite


class Output(NamedTuple):
    reward: Floats
    weight: Floats
    link: Floats = NONE
    driver: int = 0


@dataclass(frozen=True, eq=False)
class Walk(Stored):
    """A task's edges that can be taken. At node ``x``, outputs are in units of ``2**bits[x]``."""

    indptr: Ints
    indices: Ints
    prob: Floats
    live: Mask
    outputs: tuple[Output, ...]
    bits: Ints
    idle_steps: int

    @property
    def start(self) -> int:
        return self.live.size - 2

    @cached_property
    def rows(self) -> Ints:
        return np.repeat(np.arange(self.live.size), np.diff(self.indptr))

    def averaged(self, values: Scaled) -> Scaled:
        """For each node, the mean of the values of its edges."""
        edges = np.arange(self.indices.size, dtype=self.indices.dtype)
        terms, bits = row_terms(self.indptr, edges, NONE, [(self.prob, values)])
        with np.errstate(invalid="ignore"):
            return Scaled.of(row_sums(self.indptr, terms), bits)


@dataclass(frozen=True, eq=False)
class Steering:
    """The change of measure on a task: a probability for each edge, and the scale of the means."""

    task: Task
    prob: Floats
    sizes: Scaled | None = None

    @classmethod
    def in_proportion(cls, task: Task, shares: Floats, sizes: Scaled | None = None) -> "Steering":
        """A row whose shares are all zero keeps its own probabilities."""
        sums = row_sums(task.indptr, shares)[task.rows]
        with np.errstate(invalid="ignore"):
            prob = np.where(
                shares > 0, np.maximum(shares / sums, _LEAST_PROB), task.prob * (sums == 0)
            )
        return cls(task, prob, sizes)

    @classmethod
    def towards(cls, task: Task, u: Scaled) -> "Steering":
        """``mass (reward + u(y))``, normalised: it has no variance if `u` is the mean."""
        terms, _, sizes = task.look_ahead(u, absolute=True)
        positive = (task.mass > 0) & ((task.reward != 0) | (u.mantissas[task.indices] > 0))
        return cls.in_proportion(task, np.maximum(terms, _LEAST_PROB * positive), sizes)

    def require_unbiased(self, needed: Mask) -> None:
        task = self.task
        if (missing := needed & (self.prob == 0)).any():
            e = int(missing.argmax())
            raise SamplerError(
                f"the proposal is biased: it never goes from {task.describe(task.rows[e])} to "
                f"{task.describe(task.indices[e])}, which matters to the value"
            )

    def require_an_end(self) -> None:
        if (node := self.task.endless_node(self.prob)) is not None:
            raise SamplerError(
                "under this proposal a path may never end: "
                f"none ends from {self.task.describe(node)}"
            )


class Builder:
    """Makes the outputs of one steering, for any task on the same edges."""

    def __init__(self, steering: Steering) -> None:
        self.steering, task = steering, steering.task
        self.taken: Ints | slice = (
            slice(None) if steering.prob.all() else np.flatnonzero(steering.prob)
        )
        self.prob = steering.prob[self.taken]
        self.rows, self.indices = task.rows[self.taken], task.indices[self.taken]
        self.goes_on = task.live[self.indices]
        self.bits = np.zeros(task.live.size, np.int64)
        if steering.sizes is not None:
            self.bits = np.where(steering.sizes.mantissas > 0, steering.sizes.bits, 0)

    def output(
        self, reward: Floats, weight: Floats, link: Floats = NONE, driver: int = 0
    ) -> Output:
        """From arrays over the edges taken, in plain units."""
        weight, link = weight * self.goes_on, link * self.goes_on if link.size else link
        if self.steering.sizes is not None:
            here = np.clip(-self.bits, -2000, 2000).astype(np.int32)[self.rows]
            rise = self.bits[self.indices] - self.bits[self.rows]
            step = np.clip(rise, -2000, 2000).astype(np.int32)
            with np.errstate(over="ignore"):
                reward, weight = np.ldexp(reward, here), np.ldexp(weight, step)
                link = np.ldexp(link, step) if link.size else link
        if not (good := np.isfinite(reward) & np.isfinite(weight)).all():
            node = self.steering.task.describe(self.rows[good.argmin()])
            raise SamplerError(f"a weight leaves the range of a double at {node}")
        return Output(reward, weight, link, driver)

    def terms(self, task: Task) -> tuple[Floats, Floats]:
        """The reward and the weight of the filtered estimator, in plain units."""
        weight = task.mass[self.taken] / self.prob
        return task.earned[self.rows] + weight * task.reward[self.taken], weight

    def filtered(self, task: Task) -> Output:
        """Each reward is weighted by the likelihood ratio up to it."""
        return self.output(*self.terms(task))

    def likelihood_ratio(self) -> Output:
        ratio = self.steering.task.prob[self.taken] / self.prob
        return self.output(ratio * ~self.goes_on, ratio)

    def product(self, task: Task) -> Output:
        """All rewards are weighted by the ratio of the whole path, which must be output 0."""
        weight = task.mass[self.taken] / self.prob
        paid = (
            task.prob[self.taken] / self.prob * task.earned[self.rows]
            + weight * task.reward[self.taken]
        )
        return self.output(paid * ~self.goes_on, weight, paid)

    def walk(self, *outputs: Output) -> Walk:
        task = self.steering.task
        indptr = task.indptr
        if not isinstance(self.taken, slice):
            indptr = np.searchsorted(self.taken, indptr).astype(indptr.dtype)
        return Walk(indptr, self.indices, self.prob, task.live, outputs, self.bits, task.idle_steps)
