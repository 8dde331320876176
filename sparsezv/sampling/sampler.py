"""One object for the three things to do with a sampler: compute its moments, run it, check it."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SparseZVError, SparseZVWarning
from sparsezv.exact.solve import value_of
from sparsezv.mission import Mission
from sparsezv.properties import Question, asked_in, context_of, first_chain
from sparsezv.runtime.progress import time_limit

from . import checking, choice, estimators, running
from .assembly import Design, experiment_of
from .controls import Control
from .experiment import Experiment, NoMomentsError
from .histories import markovian
from .proposals import Crude, LikelyPart, Proposal
from .results import Check, Estimate, Moments
from .running import MAX_STEPS, Budget
from .streams import Seed
from .timed.varying import Varying, VaryingPaths
from .walkable import Walkable
from .weight_diagnostics import Known

_SMALL, _PATIENCE = 100_000, 60  # transitions and seconds: bound the side work of a warning


def _known_cheaply(
    model: Chain | Mission, measure: measures.Measure, experiment: Experiment
) -> Known:
    """Proved bounds and the exact variance, where they are cheap, for the weight diagnostics."""
    if first_chain(model).n_transitions > _SMALL:
        return Known()
    known = Known()
    with suppress(SparseZVError), time_limit(_PATIENCE):
        found = value_of(model, measure, 1e-6)
        known = Known(found.lower, found.upper)
    return _with_spread(known, experiment)


_in_passing = _known_cheaply  # its name in stored pickles


def _with_spread(known: Known, experiment: Experiment) -> Known:
    if experiment.has_moments and experiment.effort <= choice.CHEAP:
        with suppress(SparseZVError), time_limit(_PATIENCE):
            exact = checking.moments_of(experiment.remembered(thorough=False))
            if exact.relative_std > 10 * exact.resolution and abs(exact.mean) > 0:
                return known._replace(relative_std=exact.relative_std)
    return known


class Sampler:
    """An importance sampler for one measure.

    Parameters
    ----------
    model
        A `Chain`, a `Mission` or a `Varying`; or a `System` or a model from `load_model`, which is
        walked without being built.
    measure
        A property string, or an object from `sparsezv.measures`. A bound on a reward adds the
        running sum to the state, as the variable ``earned``.
    proposal
        One of `sparsezv.proposals`. By default `Crude`, and for a model that is not built,
        `LikelyPart`.
    estimator
        "filtered" weights each reward by the likelihood ratio up to it, and "product" by that of
        the whole path. For continuous time there are also "path", "mean-holding", "jump-chain",
        "uniformized", "jump-count" and "stratified"; see `sparsezv.estimators`. Within a time bound
        in continuous time, "auto" is that of least exact variance times cost, where those are
        cheap to compute; otherwise it is "filtered" wherever that applies. A model that is not
        built also has "splitting", whose levels are the proposal's guesses.
    regenerative
        Whether a mean time is estimated as a ratio of sums over cycles. By default it is when
        paths would be long. A long-run mean always is.
    denominator
        A proposal for the denominator of that ratio; `proposal` then serves the numerator. Without
        it, `Crude`, `Kernel`, `Rates` and `Tilted` estimate both from the same cycles,
        `ZeroVariance` aims at each, and the others aim at the rare part and leave the other crude.
    control
        One of `sparsezv.controls`.
    sampling
        "independent", "antithetic", "sobol" or "lattice".

    Raises
    ------
    SamplerError
        If the proposal is biased, or a path might never end.

    Examples
    --------
    >>> chain, failure = zv.load("io/pump.toml"), 'P=? [ X (!"new" U "down") ]'
    >>> sampler = zv.Sampler(chain, failure, zv.proposals.FailureBiasing())
    >>> sampler.moments()  # the mean is 1 / 501
    Moments(mean=0.001996007984, variance=3.98405e-06, steps=2)
    >>> sampler.check(10_000, rng=1).verdict
    'agrees'
    """

    def __init__(
        self,
        model: Chain | Mission | Varying | Walkable,
        measure: Question,
        proposal: Proposal | None = None,
        *,
        estimator: estimators.Estimator = "auto",
        regenerative: bool | None = None,
        denominator: Proposal | None = None,
        control: Control | None = None,
        sampling: str = "independent",
    ) -> None:
        if proposal is None:
            proposal = LikelyPart() if isinstance(model, Walkable) else Crude()
        estimator, asked = estimators.resolved(estimator), asked_in(context_of(model), measure)
        design = Design(proposal, estimator, denominator, regenerative, control, sampling)
        if isinstance(model, Walkable):
            design.require_unbuilt()
            experiment = model._experiment(asked.plain(), proposal, estimator == "splitting")
            experiment.estimator = "filtered" if estimator == "auto" else estimator
            self._adopt(experiment, proposal, partial(model._rough_bounds, asked.plain()))
        elif isinstance(model, Varying):
            design.require_plain("rates that vary with time")
            if estimator not in ("auto", "path"):
                raise InputError('rates that vary with time have only the estimator "path"')
            experiment = VaryingPaths(model, asked.plain(), proposal)
            self._adopt(experiment, proposal, partial(_with_spread, Known(), experiment))
        else:
            model, plain, design = markovian(model, asked, design)
            experiment = experiment_of(model, plain, design)
            self._adopt(experiment, proposal, partial(_known_cheaply, model, plain, experiment))

    def _adopt(
        self, experiment: Experiment, proposal: object = "", prove: Callable[[], Known] = Known
    ) -> None:
        self._experiment, self._proposal, self._prove = experiment, proposal, prove

    @cached_property
    def _proved(self) -> Known:
        return self._prove()

    @classmethod
    def _of(cls, experiment: Experiment) -> "Sampler":
        (sampler := cls.__new__(cls))._adopt(experiment)
        return sampler

    @property
    def estimator(self) -> estimators.Estimator:
        """The estimator in use, with whatever was left to "auto" filled in."""
        return self._experiment.estimator

    def moments(self) -> Moments:
        """The exact mean, variance and expected path length, without any run."""
        found = checking.moments_of(self._experiment.remembered(thorough=False))
        name, cost = estimators.name_of(self.estimator), self._experiment.step_cost
        return replace(found, _estimator=name, _step_cost=cost)

    def spectral_radius(self) -> float:
        """That of the kernel of the second moment. From 1 on, the variance can be infinite."""
        return self._experiment.spectral_radius()

    def run(
        self,
        n: int | None = None,
        *,
        rel_error: float | None = None,
        seconds: float | None = None,
        rng: Seed = None,
        threads: int | None = None,
        client: Any = None,
        max_steps: int = MAX_STEPS,
    ) -> Estimate:
        """Simulate until the first of the given limits is reached; with none, 100,000 paths.

        Parameters
        ----------
        n
            The number of paths.
        rel_error
            The standard error over the mean. It is trusted only after 100 paths have earned and
            100,000 steps were taken, so that rare branches can show; and not while the run has
            `warnings`, up to 30 times the paths that seemed enough.
        seconds
            A time budget. Only this limit makes a seeded result depend on the machine.
        rng
            A seed or a `numpy.random.Generator`.
        threads, client
            The number of threads (all cores by default), or a `dask.distributed.Client`.
        max_steps
            A longer path is an error.
        """
        budget = Budget(n, rel_error, seconds, threads, client, max_steps)
        found = running.run(self._experiment, budget, rng, self._proved).estimate()
        for reason in found.warnings:
            message = f"{reason}, so the interval may be wrong; try more paths, or another proposal"
            warnings.warn(message, SparseZVWarning, stacklevel=2)
        if rel_error and found.bias > rel_error * abs(found.mean):
            message = f"the bias of the time step keeps the error above {rel_error:g}; shorten it"
            warnings.warn(message, SparseZVWarning, stacklevel=2)
        return found

    def check(
        self,
        n: int = running.DEFAULT_PATHS,
        *,
        rng: Seed = None,
        threads: int | None = None,
        client: Any = None,
        max_steps: int = MAX_STEPS,
    ) -> Check:
        """Run `n` paths and compare them with the exact moments; or, for an estimator whose
        variance is not known exactly, with the exact mean."""
        budget, experiment = Budget(n, None, None, threads, client, max_steps), self._experiment
        try:
            exact = experiment.remembered(thorough=True)
        except NoMomentsError:
            mean = experiment.exact_mean()
            return checking.check_mean(mean, running.run(experiment, budget, rng))
        return checking.check(exact, running.run(experiment, budget, rng))

    def __repr__(self) -> str:
        return f"Sampler({self._proposal})"
