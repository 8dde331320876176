"""Estimators of a continuous-time chain, chosen by exact variance times cost.

That product is the variance which is left after a unit of time on a computer (Theorem 1 of Fox and
Glynn). With ``k`` copies or splits, the variance is ``a + b / k`` and the cost grows in proportion
to ``k``, so the exact moments for 1 and 2 give the best ``k``.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SamplerError
from sparsezv.exact.phases import plan_of
from sparsezv.mission import Mission

from .estimators import WITH_STAYS, Estimator, JumpCount, Stratified, Uniformized
from .experiment import Experiment, NoMomentsError
from .proposals import Proposal
from .timed import conversion, schedule, stages
from .timed.conversion import Converted
from .timed.holding import HoldingTimes
from .timed.levels import Levels
from .timed.schedule import Schedule

CHEAP = 5e7  # visits of edges, for the moments of one estimator: a quarter of a second
_MOST = 1000  # copies or splits; by then ``b / k`` hardly matters
_AS_GOOD = 1.02  # times the least work; of such choices, the plainest is taken
_CONVERSIONS = JumpCount(), Stratified(splits="auto"), Uniformized(copies="auto"), "jump-chain"


def filtered(model: Chain | Mission, measure: measures.Measure, proposal: Proposal) -> Levels:
    plan = stages.bounded(plan_of(model, measure))
    mean, size = schedule.exact_values(plan)
    return Levels(plan, proposal, mean, float(size))


def on_schedule(phased: Schedule, estimator: Estimator) -> Experiment:
    if estimator in WITH_STAYS:
        return HoldingTimes(phased, mean_holding=estimator == "mean-holding")
    if isinstance(estimator, Uniformized) and estimator.copies == "auto":
        return _replicated(phased, "copies", lambda k: replace(estimator, copies=k))
    if isinstance(estimator, Stratified) and estimator.splits == "auto":
        return _replicated(phased, "splits", lambda k: replace(estimator, splits=k))
    return Converted(phased, estimator)


def _replicated(phased: Schedule, option: str, estimator: Callable[[int], Estimator]) -> Experiment:
    def of(count: int) -> Converted:
        return Converted(phased, estimator(count))

    tried, k = (of(1), of(2)), np.arange(1, _MOST + 1)
    try:
        one, two = (x.remembered(thorough=False).value.second for x in tried)
    except NoMomentsError as error:
        raise NoMomentsError(f"{option} cannot be chosen, so give their number: {error}") from None
    if not 0 < one.mantissas[0] < math.inf or _is_flat(tried[0]):
        return tried[0]
    averaged = float(np.clip(2 * (1 - float(two / one)), 0, 1))
    more = conversion.COPY if option == "copies" else tried[1].cost() / tried[0].cost() - 1
    work = (1 - averaged + averaged / k) * (1 + more * (k - 1))
    count = int(k[work <= _AS_GOOD * work.min()][0])
    return tried[count - 1] if count < 3 else of(count)


def _is_flat(experiment: Experiment) -> bool:
    exact = experiment.remembered(thorough=False)
    return float(exact.value.second.sqrt() / abs(exact.value.mean)) <= exact.resolution


def _log_work(experiment: Experiment) -> float:
    variance = experiment.remembered(thorough=False).variance
    return float(variance.log()[0]) + math.log(experiment.cost())


def best(
    usual: Experiment, model: Chain | Mission, measure: measures.Measure, proposal: Proposal
) -> Experiment:
    """The estimator of least variance times cost, among those whose moments are cheap. If those of
    the `usual` one are not, no other can be shown to beat it."""
    if usual.effort > CHEAP:
        return usual
    chosen, least = usual, math.inf
    for experiment in usual, *_others(usual, model, measure, proposal):
        with suppress(SamplerError):
            if (work := _log_work(experiment)) + math.log(_AS_GOOD) < least:
                chosen, least = experiment, work
    return chosen


def _others(
    usual: Experiment, model: Chain | Mission, measure: measures.Measure, proposal: Proposal
) -> Iterator[Experiment]:
    """The other estimators that apply and have cheap moments."""
    if usual.estimator != "filtered":
        with suppress(InputError, SamplerError):
            yield filtered(model, measure, proposal)
    for estimator in WITH_STAYS:
        with suppress(InputError, SamplerError):
            phased = schedule.of(model, measure, proposal, estimator)
            earns = any(phase.f.any(where=phase.live[:-2]) for phase in phased.phases)
            is_new = (earns or estimator == "path") and estimator != usual.estimator
            if is_new and (found := on_schedule(phased, estimator)).effort <= CHEAP:
                yield found
    with suppress(InputError, SamplerError):
        phased = schedule.of(model, measure, proposal, "jump-chain")
        for converted in _CONVERSIONS:
            if conversion.effort_of(phased, converted) <= CHEAP:
                with suppress(NoMomentsError):
                    yield on_schedule(phased, converted)
