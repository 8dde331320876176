"""The phases of a plan as discrete-time chains that run for a fixed or Poisson number of steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy
import scipy.sparse as sp

from sparsezv.chain import Rewards
from sparsezv.errors import SamplerError
from sparsezv.exact import untimed
from sparsezv.exact.phases import Plan
from sparsezv.exact.problem import Problem
from sparsezv.linalg import matrices
from sparsezv.linalg.scaled import Scaled
from sparsezv.linalg.solver import Log
from sparsezv.runtime.types import Floats

from ..task import Task, task_of

MAX_LEVELS = 10**6  # each is a call from Python for every block of paths
_TIMES = 64  # at which an approximation is read, closer together towards the end of a stage


def bounded(plan: Plan) -> Plan:
    """An endless last phase is not simulated: its exact values become the terminal reward."""
    problem, duration = plan.phases[-1]
    if duration < math.inf:
        return plan
    terminal = Scaled.of_parts(untimed.totals(problem, None, 1e-10, Log())).floats()
    return replace(plan, phases=plan.phases[:-1], terminal=terminal)


def poisson_logs(mean: float, log_tail: float = -700.0) -> Floats:
    """The logarithms of Poisson probabilities, until less than ``exp(log_tail)`` is left."""
    if not mean:
        return np.zeros(1)
    if mean > MAX_LEVELS:
        raise SamplerError(
            f"a path would take {mean:.2g} steps of the uniformized chain; shorten the horizon"
        )
    counts = np.arange(int(mean + math.sqrt(-2 * log_tail * mean) - log_tail) + 3)
    logs: Floats = counts * math.log(mean) - mean - scipy.special.gammaln(counts + 1)
    tails = np.logaddexp.accumulate(logs[::-1])[::-1]
    return logs[: np.count_nonzero(tails >= log_tail)] - float(tails[0])


@dataclass(frozen=True, eq=False)
class Stage:
    """After ``k`` steps it ends with probability ``stops[k]``, or goes on with ``stays[k]``."""

    task: Task
    stops: Floats
    stays: Floats
    duration: float

    @cached_property
    def fixed(self) -> Floats:
        """The values of the stopping states."""
        f, active = self.task.problem.rewards.states, self.task.problem.active
        return np.zeros(active.size) if f is None else f * ~active

    def by_level(self, u: Callable[[float], Floats]) -> Callable[[int], Floats]:
        """From a function of the time left, its mean for a path that has taken ``k`` steps.

        In continuous time those steps have an Erlang duration, given that it is within the stage.
        Taking `u` at the mean time left would miss most of the probability of a rare event.
        """
        horizon = self.task.horizon
        if not self.task.is_uniformized:
            return partial(_after_steps, u, horizon)
        left = self.duration * np.append(0, np.geomspace(0.1 / self.stops.size, 1, _TIMES))
        table = np.array([u(horizon - self.duration + t) for t in (left[1:] + left[:-1]) / 2])
        means = (self.duration - left) * self.task.steps / (horizon or 1)
        return partial(_after_jumps, u(horizon), table, means)


def _after_steps(u: Callable[[float], Floats], horizon: float, k: int) -> Floats:
    return u(max(horizon - k, 0.0))


def _after_jumps(at_start: Floats, table: Floats, means: Floats, k: int) -> Floats:
    if not k:
        return at_start
    probs = np.maximum(-np.diff(scipy.special.gammainc(k, means)), 0.0)
    return np.asarray(probs / (probs.sum() or 1) @ table)


def stage_of(plan: Plan, index: int, horizon: float, log_tail: float) -> Stage:
    problem, duration = plan.phases[index]
    rate, continuous = 1.0, problem.chain.kind == "ctmc"
    if continuous:
        problem, rate = _uniformized(problem, duration)
        logs = poisson_logs(rate * duration, log_tail)
        tails = np.logaddexp.accumulate(logs[::-1])[::-1]
        stops, stays = np.exp(logs - tails), np.exp(np.diff(tails, append=-np.inf))
    else:
        if duration > MAX_LEVELS:
            raise SamplerError(f"a path would take {duration:.2g} steps; shorten the horizon")
        stops = (np.arange(int(duration) + 1) == duration).astype(float)
        stays = 1 - stops
    task = task_of(problem, live=problem.active)
    task = replace(
        task,
        horizon=horizon,
        steps=rate * horizon,
        terminal=plan.terminal,
        is_uniformized=continuous,
    )
    return Stage(task, stops, stays, duration)


def _uniformized(problem: Problem, duration: float) -> tuple[Problem, float]:
    """Loops of the chain merge with the null jumps, and their rewards become rates."""
    chain, (f, g) = problem.chain, problem.rewards
    W, active = chain.matrix, problem.active
    rows = matrices.entry_rows(W)
    moves = rows != W.indices
    q = np.bincount(rows, W.data * moves, chain.n_states)
    rate = float(q.max(where=active, initial=0)) or 1 / max(duration, 1e-300)
    stay = sp.diags_array(np.maximum(1 - q / rate, 0.0), format="csr")
    P = matrices.canonical(matrices.with_data(W, W.data * moves / rate) + stay)
    f, total = np.zeros(chain.n_states) if f is None else f, rate + problem.discount
    if g is not None:
        f = f + np.bincount(rows, W.data * g * ~moves, chain.n_states) * active
        g = matrices.values_on(P, matrices.with_data(W, g * moves))
    # Uniformized at rate + discount, the extra jumps end the path. Here they shrink its weight.
    beta = np.full(P.nnz, rate / total) if problem.discount else None
    rewards = Rewards(np.where(active, f / total, f), g)
    return Problem(replace(chain, kind="dtmc", matrix=P), active, rewards, beta), total
