"""Likelihood-ratio (score function) derivatives, and response surfaces from one simulation.

Both reweight the same paths. Rates enter a task through the probabilities of its edges and, in
continuous time, through the mean stays.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SparseZVWarning
from sparsezv.linalg import matrices
from sparsezv.linalg.scaled import Scaled, row_sums
from sparsezv.properties import Question, measure_of
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.types import Floats, MatrixLike, Sparse
from sparsezv.sampling.terms import Term, Walks

from ..assembly import Design, steered
from ..experiment import Statistic, output_of, ratio_of
from ..proposals import Crude, Proposal
from ..results import Estimate
from ..running import DEFAULT_PATHS, Budget, run
from ..series import Series
from ..streams import Seed
from ..task import Task
from ..weighting import Builder, Output, Steering, Walk


@dataclass(frozen=True, eq=False)
class Surface(Shown):
    """An estimate for each value of the parameter. Where `finite` is False its variance is
    infinite, and its standard error means nothing."""

    parameters: Floats
    estimates: tuple[Estimate, ...]
    finite: tuple[bool, ...]

    def _table(self) -> Table:
        rows = zip(self.parameters.tolist(), self.estimates, self.finite, strict=True)
        return Table(
            ["parameter", "mean", "stderr"],
            [(x, y.mean, y.stderr if ok else "infinite variance") for x, y, ok in rows],
        )


def _walks(
    chain: Chain, measure: Question, proposal: Proposal | None
) -> list[tuple[Steering, list[Task]]]:
    if not isinstance(chain, Chain) or measures.is_timed(asked := measure_of(chain, measure)):
        raise InputError("this needs a built chain and a measure without a time bound")
    walks = steered(chain, asked, Design(proposal or Crude()))
    for steering, tasks in walks:
        if steering.task.pays_at_the_end:
            raise InputError(
                f"for this measure, paths under {proposal!r} cannot be reweighted; use a Kernel"
            )
        Term.of(steering, tasks, product=False)  # refuses what is biased or endless
    return walks


def _outflow(task: Task) -> Floats:
    return np.maximum(task.chain.exit_rates() + task.problem.discount, 1e-300)


def _relative(task: Task, change: Floats) -> tuple[Floats, Floats]:
    """For a change of each entry: the relative change of the entry of each edge, and that of the
    sum of the row of each edge and of each node."""
    chain, W = task.chain, task.chain.matrix
    sums = row_sums(W.indptr, change) / _outflow(task)
    on_edges = np.array(
        [task.per_edge(change / W.data), task.per_edge(sums[matrices.entry_rows(W)])]
    )
    return on_edges, np.append(sums, [sums @ chain.initial, 0.0]) * (chain.kind == "ctmc")


def _entries(chain: Chain, matrix: Sparse, name: str) -> Floats:
    entries = chain.on_transitions(matrix, name)
    rows = matrices.entry_rows(matrix)
    stray = (matrices.values_on(matrix, chain.matrix) == 0) & (
        (rows != matrix.indices) | (chain.kind == "dtmc")
    )
    matrices.refuse_entries(matrix, stray, name, "is no transition of the simulated chain")
    return entries


def _has_variance(walk: Walk, output: Output) -> bool:
    total = Series(walk).sum(output.weight**2, Scaled.of(walk.live), 1e-5)
    return bool(total.mantissas[walk.start] < math.inf)


def _warn(where: str) -> None:
    message = f"the variance is infinite{where}; do not trust the standard error"
    warnings.warn(message, SparseZVWarning, stacklevel=3)


def likelihood_gradient(
    chain: Chain,
    measure: Question,
    direction: MatrixLike,
    proposal: Proposal | None = None,
    *,
    n: int = DEFAULT_PATHS,
    rng: Seed = None,
) -> Estimate:
    """Estimate the derivative for a parameter by likelihood ratios, from `n` paths.

    `direction` is the derivative of the chain's matrix, as for ``gradient(...).along``.
    """
    change = _entries(chain, matrices.as_square(direction, "the direction"), "the direction")
    terms = []
    for steering, tasks in _walks(chain, measure, proposal):
        builder, outputs = Builder(steering), list[Output]()
        for task in tasks:
            (own, row), stays = _relative(task, change)
            slope = replace(task, mass=task.mass * (own - row), earned=-task.earned * stays)
            (reward, link), weight = builder.terms(slope), builder.terms(task)[1]
            outputs += [builder.filtered(task), builder.output(reward, weight, link, len(outputs))]
        terms.append(Term(builder.walk(*outputs), tuple(task for task in tasks for _ in range(2))))
    if not all(_has_variance(term.walk, term.walk.outputs[0]) for term in terms):
        _warn("")
    statistic = _slope_of_ratio if sum(len(term.tasks) for term in terms) == 4 else output_of(1)
    return run(Walks(terms), Budget(n), rng).estimate(statistic)


def _slope_of_ratio(means: Scaled) -> tuple[Scaled, Scaled]:
    a, da, b, db = (means[i] for i in range(4))
    ratio, one = a / b, Scaled.of(1.0)
    slope = (da - ratio * db) / b
    return slope, Scaled.joined([-db / b, one, ratio * db / b - slope, -ratio]) / b


def response_surface(
    chain: Chain,
    measure: Question,
    chain_at: Callable[[float], Chain],
    parameters: ArrayLike,
    proposal: Proposal | None = None,
    *,
    n: int = DEFAULT_PATHS,
    rng: Seed = None,
) -> Surface:
    """Estimate the measure of ``chain_at(x)`` for each of the `parameters`, from `n` paths of
    `chain`.

    The chains may differ in their rates only. A `SparseZVWarning` names the parameters at which the
    variance is infinite.
    """
    values = matrices.real_array(parameters, "parameters")
    if values.ndim != 1 or not values.size:
        raise InputError("parameters must be a list of at least one number")
    entries = [_entries(chain, chain_at(float(x)).matrix, f"the chain at {x:g}") for x in values]
    terms, finite = [], np.ones(values.size, np.bool_)
    for steering, tasks in _walks(chain, measure, proposal):
        builder, others = Builder(steering), []
        for task in tasks:
            for new in entries:
                (own, row), stays = _relative(task, new)
                leak = task.problem.discount / _outflow(task)
                row += task.per_edge(leak[matrices.entry_rows(chain.matrix)])
                stays += np.append(leak, [leak @ chain.initial, 0.0])
                mass = task.mass * np.divide(own, row, out=np.ones(own.size), where=row > 0)
                others.append(
                    replace(task, mass=mass, earned=task.earned / np.where(stays > 0, stays, 1.0))
                )
        walk = builder.walk(*map(builder.filtered, others))
        terms.append(Term(walk, tuple(others)))
        has_variance = [_has_variance(walk, x) for x in walk.outputs]
        finite &= np.reshape(has_variance, (-1, values.size)).all(axis=0)
    if not finite.all():
        _warn(f" at {', '.join(f'{x:g}' for x in values[~finite])}")
    done = run(Walks(terms), Budget(n), rng)
    is_ratio = sum(len(term.tasks) for term in terms) > values.size
    statistics: list[Statistic] = [
        ratio_of(j, j + values.size) if is_ratio else output_of(j) for j in range(values.size)
    ]
    return Surface(values, tuple(map(done.estimate, statistics)), tuple(finite.tolist()))
