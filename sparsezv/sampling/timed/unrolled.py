"""The product estimator within a number of steps, as a walk on one copy of the states per step."""

import numpy as np
import scipy.sparse as sp

from sparsezv.chain import Chain, Rewards
from sparsezv.errors import InputError
from sparsezv.exact.phases import Plan
from sparsezv.exact.problem import Problem
from sparsezv.linalg import matrices
from sparsezv.runtime import memory

from ..proposals import Proposal, ZeroVariance
from ..task import task_of
from ..weighting import Steering
from .stages import stage_of


def unrolled(plan: Plan, proposal: Proposal) -> Steering:
    (problem, duration), chain = plan.phases[0], plan.chain
    if len(plan.phases) > 1 or chain.kind != "dtmc" or isinstance(proposal, ZeroVariance):
        raise InputError(
            'within a time bound, "product" needs one phase in discrete time and a proposal that '
            'does not change with time; use "filtered"'
        )
    P, n, steps = chain.matrix, chain.n_states, int(duration)
    memory.require(300.0 * P.nnz * steps, "the product estimator", 'use "filtered"')
    once = proposal._steer(stage_of(plan, 0, duration, 0.0).task)
    f, g = problem.rewards
    f = np.zeros(n) if f is None else f
    W = matrices.canonical(sp.kron(sp.eye_array(steps + 1, k=1), P, format="csr"))
    layers = Chain("dtmc", W, np.append(chain.initial, np.zeros(n * steps)))
    active = np.append(np.tile(problem.active, steps), np.zeros(n, np.bool_))
    g, beta = (x if x is None else np.tile(x, steps) for x in (g, problem.beta))
    rewards = Rewards(np.append(np.tile(f, steps), np.where(problem.active, plan.terminal, f)), g)
    task = task_of(Problem(layers, active, rewards, beta), live=active)
    rows = slice(once.task.indptr[n])
    if np.diff(once.task.indptr)[:n].sum() * steps != task.indptr[task.start]:
        task = task.with_exits(0.0, 0.0, 0.0)  # for the jumps that the chain lacks
    return Steering(task, np.append(np.tile(once.prob[rows], steps), once.prob[rows.stop :]))
