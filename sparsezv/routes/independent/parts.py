"""A part is up or down at each time, independently of all other parts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import SolveError
from sparsezv.exact import curves
from sparsezv.exact.periodic import rates_into
from sparsezv.expressions.syntax import Expression, negation
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.routes.build import Build
from sparsezv.routes.options import Options
from sparsezv.runtime.types import Floats

from .logs import DOWN, HIGH, UP, logs_of, one_minus, outward
from .quadrature import Factor

if TYPE_CHECKING:
    from sparsezv.routes.study import Study

_LOG_FINITE = 1e5  # above that of any rate; unlike infinity, it can be multiplied by 0
#: Makes the study of a part, which asks the same table of routes.
Studies: TypeAlias = Callable[[Unbuilt], "Study"]


class Part(ABC):
    """See `logs` for the form of the bounds. Their last axis is for the `times`, among which
    infinity stands for the long run."""

    @abstractmethod
    def log_probabilities(self, times: Floats, options: Options) -> Floats: ...

    @abstractmethod
    def log_rates(self, side: int, times: Floats, options: Options) -> Floats:
        """Of changing to `side`. The `times` are finite, or else just the long run."""

    @abstractmethod
    def factors(self, options: Options) -> list[Factor]:
        """The chains of which its own is the product."""

    @abstractmethod
    def modules(self) -> Iterator["Module"]:
        """Each distinct one."""


class Module(Part):
    """A part that is solved as a model of its own, which has the `label`. With `ever`, it counts as
    down from its first failure on.

    Bounds that miss the tolerance may yet do, as the module may matter little. `obstacle` then says
    why they missed it.
    """

    def __init__(
        self, model: Callable[[], Unbuilt], label: str, ever: bool, studies: Studies
    ) -> None:
        self._model, self._studies, self.ever = model, studies, ever
        down = Expression("label", value=label)
        self._sides = negation(down), down
        self.methods, self._known = set[str](), dict[tuple[bytes, Options], Floats]()
        self.obstacle: SolveError | None = None

    @cached_property
    def study(self) -> "Study":
        return self._studies(self._model())

    def modules(self) -> Iterator["Module"]:
        yield self

    def chain(self, options: Options) -> Chain:
        return self.study.route(Build).whole_chain(self._measure(DOWN, math.inf), options)

    def factors(self, options: Options) -> list[Factor]:
        return [Factor.of(self.chain(options))]

    def log_probabilities(self, times: Floats, options: Options) -> Floats:
        """One minus a probability below a half keeps all its digits, and saves a solve."""
        if (key := (times.tobytes(), options)) not in self._known:
            logs = np.empty((2, 2, times.size))
            logs[DOWN] = self._asked([self._measure(DOWN, x) for x in times.tolist()], options)
            small = logs[DOWN, HIGH] < math.log(0.5)
            logs[UP][:, small] = one_minus(logs[DOWN, ::-1][:, small])
            large = [self._measure(UP, x) for x in times[~small].tolist()]
            logs[UP][:, ~small] = self._asked(large, options)
            self._known = {key: np.minimum(outward(logs), 0.0)}
        return self._known[key].copy()

    def log_rates(self, side: int, times: Floats, options: Options) -> Floats:
        if times[0] == math.inf and self.ever:
            return np.full((2, 1), -math.inf)
        if times[0] == math.inf:  # in the long run, it recovers as often as it fails
            logs = self._asked([measures.Outages(self._sides[DOWN], counted=True)], options)
            return np.minimum(logs, _LOG_FINITE)
        chain = self.chain(options)
        rates, slack = rates_into(chain, chain.states(self._sides[side]))
        each = curves.along(chain, [measures.Instant(rates, x) for x in times], options.rtol)
        logs = logs_of(x.found for x in each) + np.array([[-slack], [slack]])
        return np.asarray(np.minimum(logs, _LOG_FINITE))

    def _measure(self, side: int, time: float) -> measures.Measure:
        if self.ever:
            return (measures.Stay, measures.Reach)[side](self._sides[side], horizon=time)
        if time == math.inf:
            return measures.LongRun(self._sides[side])
        return measures.Reach(self._sides[side], start=time, horizon=time)

    def _asked(self, each: list[measures.Measure], options: Options) -> Floats:
        bounds = self.study.bounds([Property("", x) for x in each], options)
        for found, obstacle in bounds:
            self.methods.update(found.method.split(" + "))
            self.obstacle = obstacle or self.obstacle
        return logs_of(x.found for x in bounds)


class Negation(Part):
    def __init__(self, part: Part) -> None:
        self._part = part

    def log_probabilities(self, times: Floats, options: Options) -> Floats:
        return self._part.log_probabilities(times, options)[::-1]

    def log_rates(self, side: int, times: Floats, options: Options) -> Floats:
        return self._part.log_rates(1 - side, times, options)

    def factors(self, options: Options) -> list[Factor]:
        return self._part.factors(options)

    def modules(self) -> Iterator[Module]:
        return self._part.modules()
