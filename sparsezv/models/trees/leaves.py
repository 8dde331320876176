"""The chances that a dynamic module is up and is down, from its chain. See `laws` for the form."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import OutOfMemoryError, OutOfTimeError, SolveError
from sparsezv.exact import curves, formulas
from sparsezv.exact.solution import Solution
from sparsezv.expressions.syntax import Expression, negation
from sparsezv.models.unbuilt import Effort
from sparsezv.properties import Property
from sparsezv.runtime.types import Floats

from .graph import Graph
from .laws import DOWN, HIGH, UP, logs_of, outward
from .lowered import MANY_TIMES, Lowered
from .lowering import Form, program_of

LABEL = "down"
IS_DOWN = Expression("label", value=LABEL)


def measure_for(side: int, time: float, ever: bool) -> measures.Measure:
    """Without `ever`, an infinite time stands for the long run."""
    states = IS_DOWN if side == DOWN else negation(IS_DOWN)
    if ever:
        return (measures.Reach if side == DOWN else measures.Stay)(states, horizon=time)
    if time == math.inf:
        return measures.LongRun(states)
    return measures.Reach(states, start=time, horizon=time)


class Module:
    """With `ever`, it counts as down from its first failure on."""

    def __init__(self, graph: Graph, root: str, ever: bool, form: Form, effort: Effort) -> None:
        self.graph, self.root, self.ever = graph, root, ever or root not in graph.recovering
        self.model, self._effort = Lowered(program_of(graph, {LABEL: root}, form)), effort
        self.methods, self.obstacle = set[str](), ""
        self._attempts = self.model._attempts(
            measure_for(DOWN, math.inf, self.ever), effort.max_states
        )

    @cached_property
    def chain(self) -> Chain | None:
        """If it is soon built."""
        return next(self._attempts, None)

    def whole_chain(self) -> Chain:
        if not (chain := self.chain or next(self._attempts, None)):
            raise OutOfMemoryError(
                f"the module of {self.graph[self.root].where} has too many states; raise max_states"
            )
        self.chain = chain
        return chain

    def log_chances(self, times: Floats, rtol: float) -> Floats:
        """One minus a chance below a half keeps all its digits, and saves a solve."""
        logs = np.empty((2, 2, times.size))
        logs[DOWN] = self._side(DOWN, times, rtol)
        small = logs[DOWN, HIGH] < math.log(0.5)
        logs[UP][:, small] = np.log1p(-np.exp(logs[DOWN, ::-1][:, small]))
        logs[UP][:, ~small] = self._side(UP, times[~small], rtol)
        return outward(logs)

    def _side(self, side: int, times: Floats, rtol: float) -> Floats:
        logs, together = np.empty((2, times.size)), (times < math.inf) & (times.size > 1)
        if times.size >= MANY_TIMES:
            with suppress(OutOfMemoryError):
                self.whole_chain()
        if self.chain and together.any():
            asked = Property("", measure_for(side, 1.0, self.ever))
            logs[:, together] = self._noted(
                *curves.curve(self.chain, asked, times[together], rtol, None).points
            )
        for i in np.flatnonzero(~together) if self.chain else range(times.size):
            logs[:, i] = self._at(Property("", measure_for(side, float(times[i]), self.ever)), rtol)
        return logs

    def _at(self, asked: Property, rtol: float) -> Floats:
        """Bounds that miss the tolerance may yet do, as the module may matter little."""
        try:
            if self.chain:
                found = formulas.answer(self.chain, asked, rtol, self._effort.method, False)
            else:
                found = self.model._answer(asked, self._effort._replace(rtol=rtol))
        except OutOfTimeError:
            raise
        except SolveError as error:
            self.obstacle = str(error)
            with np.errstate(divide="ignore"):
                return np.asarray(np.log(np.clip([error.lower, error.upper], 0, 1)))
        return self._noted(found)[:, 0]

    def _noted(self, *found: Solution) -> Floats:
        self.methods.update(name for x in found for name in x.method.split(" + "))
        return logs_of(found)
