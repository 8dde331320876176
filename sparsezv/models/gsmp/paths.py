"""The paths of a process, many at once.

The likelihood ratio counts only what has been seen of a clock: its density if it has fired, and
otherwise its survival to its age. That has less variance than the densities of all clocks drawn.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SamplerError, whole_number
from sparsezv.exact.problem import problem_of
from sparsezv.linalg import matrices
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse
from sparsezv.sampling.controls import LikelihoodRatio
from sparsezv.sampling.cycles import home_of
from sparsezv.sampling.experiment import Vectorised, ratio_of
from sparsezv.sampling.running import MAX_STEPS
from sparsezv.sampling.streams import generator
from sparsezv.sampling.task import task_of


class Clock(NamedTuple):
    law: Any
    proposed_law: Any
    routing: Sparse
    proposed_routing: Sparse
    speed: Floats


class Clocks(Vectorised):
    def __init__(
        self,
        clocks: list[Clock],
        graph: Chain,
        measure: measures.Measure,
        product: bool,
        control: LikelihoodRatio | None,
    ) -> None:
        """`graph` has a transition wherever an event can make one."""
        self._clocks, self._product, self._start = clocks, product, int(graph.initial.argmax())
        self._active = np.array([np.diff(clock.routing.indptr) > 0 for clock in clocks])
        self._speeds = np.array([clock.speed for clock in clocks]) * self._active
        self._forgets = np.array(
            [x.law.dist.name == "expon" and x.law.support()[0] == 0 for x in clocks]
        )
        own, proposed = (sp.vstack([clock[i] for clock in clocks], format="csr") for i in (2, 3))
        self._routes, self._cumulative = proposed, np.append(0.0, np.cumsum(proposed.data))
        self._ratios = matrices.values_on(proposed, own) / proposed.data
        self._read(graph, measure)
        self.is_void = not (
            self._goes_on[self._start] or self._after_step or self._final[self._start]
        )
        self._shares = np.zeros(1 + self._in_cycles)
        if control is not None:
            rng = generator(
                np.random.SeedSequence([int(generator(control.rng).integers(2**62)), 1])
            )
            values, ratios, _ = self._paths(rng, whole_number(control.paths, "paths", 2), MAX_STEPS)
            self._shares = np.cov(values, ratios)[:-1, -1] / max(ratios.var(ddof=1), 1e-300)

    def _read(self, graph: Chain, measure: measures.Measure) -> None:
        kinds = (
            measures.Reach
            | measures.MeanTime
            | measures.RewardUntil
            | measures.Cumulative
            | measures.Instant
            | measures.LongRun
        )
        if (
            not isinstance(measure, kinds)
            or getattr(measure, "start", False)
            or getattr(measure, "discount", False)
        ):
            raise InputError(
                "a process takes reach probabilities, "
                "and undiscounted rewards up to a time or target or in the long run"
            )
        problem = problem_of(graph, measure)
        self._horizon = float(getattr(measure, "horizon", math.inf))
        f, self._after_step = problem.rewards.states, problem.after_step
        if f is None or problem.rewards.transitions is not None or problem.beta is not None:
            raise InputError("a process earns state rewards only")
        if self._after_step and self._horizon < math.inf:
            raise InputError("a process does not take X with a time bound")
        self._in_cycles, self._goes_on = isinstance(measure, measures.LongRun), problem.active
        self._final = f * (~problem.active | isinstance(measure, measures.Instant))
        self._rate = f - self._final
        if isinstance(measure, measures.LongRun):
            self._start = home_of(
                problem, self._start if measure.regenerate_at is None else measure.regenerate_at
            )
            self.statistic = ratio_of(0, 1)
            self._require_renewal()
        elif self._horizon == math.inf:
            self._goes_on = task_of(problem).live[: f.size]

    def _require_renewal(self) -> None:
        for e, clock in enumerate(self._clocks):
            sources = clock.routing[:, [self._start]].nonzero()[0]
            ageing = (
                self._active[:, self._start] & ~self._forgets & (np.arange(len(self._clocks)) != e)
            )
            if (~self._active[ageing][:, sources].any(axis=0)).any():
                return
        raise SamplerError(
            f"state {self._start} is always entered with an old clock, so it starts no cycle; "
            "choose another with LongRun(regenerate_at=)"
        )

    def simulate(self, rng: np.random.Generator, count: int, max_steps: int) -> tuple[Floats, int]:
        values, ratios, steps = self._paths(rng, count, max_steps)
        return values - np.outer(self._shares, ratios - 1), steps

    def _paths(
        self, rng: np.random.Generator, count: int, max_steps: int
    ) -> tuple[Floats, Floats, int]:
        """The reward, and for a cycle its length; the likelihood ratio; and the steps."""
        sums, ratios, steps = np.zeros((2, count)), np.ones(count), 0
        last = np.full(count, self._start)
        alive = np.arange(count if self._goes_on[self._start] or self._after_step else 0)
        x, now, settled = last[alive], np.zeros(alive.size), np.zeros(alive.size)
        life, age = np.zeros((2, len(self._clocks), alive.size))
        fresh = self._active[:, x]
        for _ in self.rounds(max_steps):
            if not alive.size:
                break
            for e, clock in enumerate(self._clocks):
                if fresh[e].any():
                    life[e, fresh[e]] = clock.proposed_law.rvs(np.count_nonzero(fresh[e]), rng)
                    age[e, fresh[e]] = 0.0
            speeds = self._speeds[:, x]
            waits = np.divide(
                life - age, speeds, out=np.full(age.shape, math.inf), where=speeds > 0
            )
            event, wait = waits.argmin(axis=0), waits.min(axis=0)
            fires, wait = wait < self._horizon - now, np.minimum(wait, self._horizon - now)
            wait[wait == math.inf] = 0.0  # a state without events, which earns nothing
            now, age = now + wait, np.minimum(age + speeds * wait, life)
            fired = (np.arange(len(self._clocks))[:, None] == event) & fires
            seen = self._log_ratios(np.where(fired, life, age), fired, self._active[:, x])
            y, routed = self._route(rng, event, x, fires)
            ratio = np.exp(settled + seen.sum(axis=0))
            sums[:, alive] += (
                np.array([self._rate[x], np.ones(x.size)])
                * wait
                * (1.0 if self._product else ratio)
            )
            old = self._active[:, x] & self._active[:, y] & ~fired
            with np.errstate(divide="ignore"):
                settled = settled + np.where(old, 0.0, seen).sum(axis=0) + np.log(routed)
            ratios[alive] = ratio * routed
            last[alive] = y
            fresh = self._active[:, y] & ~old
            steps += int(fires.sum())
            goes_on = fires & self._goes_on[y] & (ratios[alive] > 0)
            if self._in_cycles:
                goes_on &= (y != self._start) | old[~self._forgets].any(axis=0)
            alive, x, now, settled, life, age, fresh = self.kept(
                goes_on, alive, y, now, settled, life, age, fresh
            )
        sums *= ratios if self._product else 1.0
        sums[0] += ratios * self._final[last]
        return sums[: 1 + self._in_cycles], ratios, steps

    def _log_ratios(self, age: Floats, fired: Mask, active: Mask) -> Floats:
        logs = np.zeros(age.shape)
        for e, (law, proposed, *_) in enumerate(self._clocks):
            for chosen, method in (fired[e], "logpdf"), (active[e] & ~fired[e], "logsf"):
                if proposed is not law and chosen.any():
                    times = age[e, chosen]
                    logs[e, chosen] = getattr(law, method)(times) - getattr(proposed, method)(times)
        return logs

    def _route(
        self, rng: np.random.Generator, event: Ints, x: Ints, fires: Mask
    ) -> tuple[Ints, Floats]:
        """The next states, and the likelihood ratios of the choices."""
        rows, y, ratios = (event * self._goes_on.size + x)[fires], x.copy(), np.ones(x.size)
        first, end = self._routes.indptr[rows], self._routes.indptr[rows + 1]
        drawn = (
            np.searchsorted(
                self._cumulative, self._cumulative[first] + rng.random(rows.size), "right"
            )
            - 1
        )
        edges = np.clip(drawn, first, end - 1)
        y[fires], ratios[fires] = self._routes.indices[edges], self._ratios[edges]
        return y, ratios
