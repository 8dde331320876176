"""The terms of an estimator on a built chain: one mean, or the two of a ratio estimator."""

import math
import threading
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sparsezv.errors import SamplerError
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.progress import worker_threads
from sparsezv.runtime.types import Floats

from . import stepping
from .experiment import Exact, Experiment, Spread, ratio_of
from .moments import Recursion, path_length, second_moment_radius
from .points import GROUPS, means_of, points_of
from .series import Series
from .streams import subkey
from .tables import Tables, rows_of, tables_of
from .tally import Samples
from .task import Task
from .weighting import Builder, Output, Steering, Walk


class Term(NamedTuple):
    """A term of an estimator: a walk, whose last outputs estimate the given tasks, one each."""

    walk: Walk
    tasks: tuple[Task, ...]

    @classmethod
    def of(cls, steering: Steering, tasks: Sequence[Task], *, product: bool) -> "Term":
        """The tasks have the edges of the steering's own."""
        for task in tasks:
            steering.require_unbiased(task.matters())
        steering.require_an_end()
        if not (product and any(task.earns_on_the_way for task in tasks)):
            builder = Builder(steering)
            return cls(builder.walk(*map(builder.filtered, tasks)), tuple(tasks))
        own = steering.task
        if ((own.prob == 0) & (own.mass > 0)).any() or own.endless_node(own.prob) is not None:
            raise SamplerError(
                'the product estimator needs the paths of the chain itself; use "filtered"'
            )
        steering.require_unbiased(own.prob > 0)
        builder = Builder(replace(steering, sizes=None))
        return cls(
            builder.walk(builder.likelihood_ratio(), *map(builder.product, tasks)), tuple(tasks)
        )

    def combined(self, coefficients: Scaled) -> tuple[Output, Scaled, Scaled]:
        """A combination of the outputs, which is one too, as they share their weights; its means in
        the walk's units; and a factor that is taken out of both."""
        walk, outputs = self.walk, self.walk.outputs[-len(self.tasks) :]
        scale = coefficients[coefficients.bits.argmax()]
        output, mean = outputs[0], self.tasks[0].solution()[0]
        if len(outputs) > 1:
            shares = (coefficients / scale).floats()

            def combined(field: int) -> Floats:
                return np.asarray(shares @ np.array([x[field] for x in outputs]))

            output = Output(combined(0), output.weight, combined(2))
            mean = mean * shares[0] + self.tasks[1].solution()[0] * shares[1]
        return output, mean.shifted(-walk.bits), scale

    def spread(self, coefficients: Scaled, *, thorough: bool) -> Spread:
        walk, (output, mean, scale) = self.walk, self.combined(coefficients)
        recursion = Recursion(
            Series(walk), output, mean, Scaled.of(walk.live) if output.link.size else None
        )
        return recursion.spread(thorough=thorough).times(scale.shifted(walk.bits[walk.start]))


class Walks(Experiment):
    """Each sample is one path of each walk, independently, or a mean over a group of them."""

    def __init__(
        self, terms: Sequence[Term], sampling: str = "independent", *, is_ratio: bool = False
    ) -> None:
        self.terms, self._sampling = list(terms), sampling
        self._walks = [(term.walk, len(term.tasks)) for term in terms]
        self._tables: list[Tables] = []
        self._lock = threading.Lock()
        first = terms[0].walk.outputs[-len(terms[0].tasks)]
        self.is_void = not (first.reward.any() or first.link.any())
        self.has_moments, self.effort = sampling == "independent", 0.0
        if is_ratio:
            self.statistic = ratio_of(0, 1)
        if sampling != "independent":
            self.group = GROUPS[sampling]
            self.blocks = self.blocks if sampling == "antithetic" else (2, 16)

    def __getstate__(self) -> dict[str, Any]:
        """Without the tables, which are quick to build."""
        return self.__dict__ | {"_tables": [], "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_lock": threading.Lock()})

    def for_drawing(self) -> "Walks":
        (walks := copy(self)).terms = []  # they hold the chain
        return walks

    def tables(self) -> list[Tables]:
        with self._lock:
            if not self._tables:
                self._tables = [tables_of(walk, inverted=self.group > 1) for walk, _ in self._walks]
        return self._tables

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        rows, bits, steps = [], [], 0
        for i, ((walk, shown), tables) in enumerate(zip(self._walks, self.tables(), strict=True)):
            own = subkey(key, i) if i else key
            paths = stepping.Paths(
                own, first * self.group, count * self.group, rows_of(walk, np.array([walk.start]))
            )
            if (points := points_of(self._sampling, own, first, count)).size:
                sure = walk.idle_steps and walk.indptr[-2] - walk.indptr[-3] == 1  # the first step
                paths = paths._replace(points=np.roll(points, int(sure), axis=1))
            values, taken = stepping.walk(
                tables, paths._replace(mirrored=self.group == 2), max_steps
            )
            rows.append(means_of(values[-shown:], self._sampling, own, first))
            bits += [walk.bits[walk.start]] * shown
            steps += taken - walk.idle_steps * paths.number
        return Samples(np.concatenate(rows) if len(rows) > 1 else rows[0], np.array(bits), steps)

    def _means(self) -> Scaled:
        return Scaled.joined(
            [task.solution()[0][task.start] for term in self.terms for task in term.tasks]
        )

    def with_slopes(self, slopes: Scaled) -> Iterator[tuple[Term, Scaled]]:
        """Each term, with the slopes of the statistic in its own outputs."""
        for term in self.terms:
            yield term, slopes[: len(term.tasks)]
            slopes = slopes[len(term.tasks) :]

    def exact_mean(self) -> Scaled:
        return self.statistic(self._means())[0]

    def spectral_radius(self) -> float:
        return max(second_moment_radius(term.walk) for term in self.terms)

    def exact(self, *, thorough: bool) -> Exact:
        if self.group > 1:
            return super().exact(thorough=thorough)

        def value() -> Spread:
            mean, slopes = self.statistic(self._means())
            if not math.isfinite(mean.mantissas[0]):
                raise SamplerError("the value is infinite: no cycle reaches the target")
            spreads = (x.spread(c, thorough=thorough) for x, c in self.with_slopes(slopes))
            return reduce(Spread.plus, spreads)._replace(mean=mean)

        def length() -> Spread:
            return reduce(Spread.plus, (path_length(x.walk, thorough=thorough) for x in self.terms))

        with worker_threads(1) as submit:  # either may end early, so each keeps all the cores
            later = submit(length)
            spread, steps = value(), later.result()
        error = max(task.solution()[2] for term in self.terms for task in term.tasks)
        return Exact(
            self._means(), spread, steps, 4 * (error + 1e-15) * math.sqrt(float(steps.mean) + 1)
        )
