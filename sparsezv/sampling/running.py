"""Run an experiment by count, by error or by time, on threads or on a cluster.

Samples are drawn in blocks whose sizes depend on nothing but their place, and are tallied in order.
The stopping rule sees them in that order too, so a seed gives one result however it is run.
"""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from sparsezv.errors import SamplerError, positive_number, whole_number
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.cluster import Cluster, require_client
from sparsezv.runtime.progress import checkpoint, cores, worker_threads

from . import weight_diagnostics
from .experiment import Experiment, Statistic
from .results import Estimate, figures
from .streams import Seed, key_of
from .tally import Tally
from .weight_diagnostics import Known

T = TypeVar("T")

MAX_STEPS = 10**8  # of one path: seconds of work, so that an endless one is soon reported
DEFAULT_PATHS = 100_000
_LEAST_HITS, _LEAST_STEPS = 100, 100_000  # before an estimated error is trusted; see `_is_accurate`
_MOST_EXPLORING = 10**6  # paths spent only on looking for an outcome that has not shown
_MOST_STEPS_WITHOUT_HITS = 2 * 10**9  # bounds a run that has no other limit
_PATIENCE = 30  # times the paths that seemed enough: bounds a run whose warnings do not clear
_NOTHING = Known()


@dataclass(frozen=True)
class Budget:
    """When to stop, and where to run; see `Sampler.run`."""

    n: int | None = None
    rel_error: float | None = None
    seconds: float | None = None
    threads: int | None = None
    client: Any = None
    max_steps: int = MAX_STEPS

    def __post_init__(self) -> None:
        for name, least in ("n", 2), ("threads", 1), ("max_steps", 1):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(value, name, least))
        for name in "rel_error", "seconds":
            if (value := getattr(self, name)) is not None:
                positive_number(value, name)
        require_client(self.client)
        if self.n is self.rel_error is self.seconds is None:
            object.__setattr__(self, "n", DEFAULT_PATHS)


@dataclass(frozen=True)
class Run:
    experiment: Experiment
    tallies: list[Tally]  # as the run went on; the last is the total
    seconds: float
    known: Known = _NOTHING

    def estimate(self, statistic: Statistic | None = None) -> Estimate:
        steps = [_estimate(self.experiment, tally, statistic) for tally in self.tallies[:-1]]
        history = tuple((x.n, x.mean, x.stderr) for x in steps)
        found = _estimate(self.experiment, self.tallies[-1], statistic, self.seconds, history)
        if statistic:
            return found
        return replace(found, warnings=_diagnostics(self.experiment, self.tallies[-1], self.known))


def run(experiment: Experiment, budget: Budget, rng: Seed, known: Known = _NOTHING) -> Run:
    start, key = time.monotonic(), key_of(rng)
    samples = math.inf if budget.n is None else max(-(-budget.n // experiment.group), 2)
    tallies: list[Tally] = []
    claimed = math.inf  # the count at which the error first seemed to be met
    with closing(_tallies(experiment, key, samples, budget)) as blocks:
        for block in blocks:
            total = tallies[-1] + block if tallies else block
            if len(tallies) > 1 and tallies[-1].count < 1.3 * tallies[-2].count:
                tallies.pop()
            tallies.append(total)
            checkpoint(f"{total.count * experiment.group:,} paths, {total.hits.min():,} hits")
            if total.count > 1 and time.monotonic() - start > (budget.seconds or math.inf):
                break
            if budget.rel_error and _is_accurate(experiment, total, budget.rel_error, budget):
                claimed, endless = min(claimed, total.count), budget.n is budget.seconds is None
                if not _diagnostics(experiment, total, known) or (
                    endless and total.count >= _PATIENCE * claimed
                ):
                    break
    if ((total.faint == total.hits) & (total.hits > 0)).any():
        raise SamplerError(
            "the weights of the paths leave the range of a double; "
            "use a proposal that is built on an approximation, such as MostProbablePath"
        )
    return Run(experiment, tallies, time.monotonic() - start, known)


def _diagnostics(experiment: Experiment, tally: Tally, known: Known) -> tuple[str, ...]:
    if experiment.is_void:
        return ()
    found, slopes = _estimate(experiment, tally), experiment.statistic(tally.means())[1]
    if not all(map(math.isfinite, slopes.mantissas)):
        return (f"only {tally.hits.min()} paths earned anything",)
    own = weight_diagnostics.of_terms(tally, slopes, experiment.may_be_zero)
    return (
        *experiment.diagnostics(tally),
        *own,
        *weight_diagnostics.of_known(known, found, tally.count),
    )


def _is_accurate(experiment: Experiment, total: Tally, target: float, budget: Budget) -> bool:
    hits = np.delete(total.hits, experiment.may_be_zero).min()
    if total.hits.max() and experiment.group > 1:
        enough = total.count >= 32
    else:
        enough = hits >= min(_LEAST_HITS, 4 * experiment.blocks[0])
    if (
        not enough
        and budget.n is budget.seconds is None
        and total.steps + total.count > _MOST_STEPS_WITHOUT_HITS
    ):
        raise SamplerError(
            f"only {hits} of {total.count:,} paths have earned anything, too few to "
            "estimate an error; choose a better proposal, or give a number of paths"
        )
    # Under a good proposal nearly all paths earn the same, and rare branches carry the variance.
    # One that has not shown in n paths may still have a probability of 3 / n.
    paths = total.count * experiment.group
    explored = total.steps + paths >= _LEAST_STEPS and paths >= min(3 / target, _MOST_EXPLORING)
    return experiment.is_void or (
        enough and explored and _is_within(_estimate(experiment, total), target)
    )


def _is_within(found: Estimate, target: float) -> bool:
    """Whether the error meets the target, or would but for a bias that more paths cannot remove."""
    sampling = found.relative_std / math.sqrt(found.n)
    return found.rel_error <= target or (found.bias > 0 and sampling <= target / 2)


def _estimate(
    experiment: Experiment,
    tally: Tally,
    statistic: Statistic | None = None,
    seconds: float = 0.0,
    history: tuple[tuple[int, float, float], ...] = (),
) -> Estimate:
    mean, slopes = (statistic or experiment.statistic)(tally.means())
    n = tally.count * experiment.group
    finite = all(map(math.isfinite, slopes.mantissas))
    variance = tally.variance(slopes) * experiment.group if finite else Scaled.of(math.inf)
    stderr, bias = variance.sqrt() * n**-0.5, 0.0 if statistic else experiment.bias(tally)
    if bias:
        stderr = Scaled.of(math.hypot(float(stderr), bias))
    needed = np.delete(
        np.where(slopes.mantissas != 0, tally.hits, tally.count), experiment.may_be_zero
    )
    hits = int(needed.min())
    known = finite and (hits or experiment.is_void)
    rel_error = float(stderr / abs(mean)) if known else math.inf
    history = (*history, (n, float(mean), float(stderr)))
    shared = figures(mean, variance, tally.steps / n)
    own = n, hits, float(stderr), rel_error, seconds, history
    return Estimate(*shared, *own, bias=bias, _freedom=tally.count - 1)


def _blocks(experiment: Experiment, samples: float) -> Iterator[tuple[int, int]]:
    """The first sample and the size of each block."""
    first, (least, most) = 0, experiment.blocks
    while first < samples:
        size = int(min(max(first // 8, least), most, samples - first))
        yield first, size
        first += size


def _tally(experiment: Experiment, key: int, first: int, count: int, max_steps: int) -> Tally:
    return Tally.of(experiment.draw(key, first, count, max_steps))


def _tallies(
    experiment: Experiment, key: int, samples: float, budget: Budget
) -> Generator[Tally, None, None]:
    jobs = ((key, *block, budget.max_steps) for block in _blocks(experiment, samples))
    if budget.client is not None:
        yield from _on_cluster(Cluster(budget.client, budget.seconds), experiment, jobs)
    elif (threads := budget.threads or cores()) == 1 or samples <= experiment.blocks[0]:
        yield from (_tally(experiment, *job) for job in jobs)
    else:
        with worker_threads(threads) as submit:
            yield from _in_order(lambda job: submit(_tally, experiment, *job), jobs, 3 * threads)


def _in_order(submit: Callable[[T], Any], jobs: Iterator[T], ahead: int) -> Iterator[Tally]:
    pending: deque[Any] = deque()
    for job in jobs:
        pending.append(submit(job))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _on_cluster(
    cluster: Cluster, experiment: Experiment, jobs: Iterator[tuple[int, ...]]
) -> Iterator[Tally]:
    import cloudpickle

    shared = cluster.share(pickle.loads, cloudpickle.dumps(experiment.for_drawing()))
    ahead = 4 * max(cluster.threads(), 2)
    yield from _in_order(lambda job: cluster.submit(_tally, shared, *job), jobs, ahead)
