"""From a model, a measure and the options of a sampler to the experiment that runs."""

from dataclasses import dataclass, replace

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, unknown
from sparsezv.exact.phases import is_phased, plan_of
from sparsezv.exact.problem import problem_of
from sparsezv.mission import Mission
from sparsezv.properties import first_chain

from . import choice
from .controls import Control
from .cycles import cycle_of
from .estimators import Estimator, Stratified, Uniformized, name_of
from .experiment import Experiment
from .points import SAMPLINGS
from .proposals import Crude, Proposal, Rates, ZeroVariance
from .task import Task, task_of
from .terms import Term, Walks
from .timed import schedule, stages
from .timed.sojourn import Sojourns
from .timed.unrolled import unrolled
from .weighting import Steering


@dataclass(frozen=True)
class Design:
    """The options of `Sampler`."""

    proposal: Proposal
    estimator: Estimator = "auto"
    denominator: Proposal | None = None
    regenerative: bool | None = None
    control: Control | None = None
    sampling: str = "independent"

    def __post_init__(self) -> None:
        for proposal in self.proposal, self.denominator or Crude():
            if not isinstance(proposal, Proposal):
                raise InputError(
                    f"expected a proposal, such as proposals.Crude(), not {proposal!r:.80}"
                )
        if not isinstance(self.control, Control | None):
            raise InputError(f"expected one of sparsezv.controls, not {self.control!r:.60}")
        if self.sampling not in SAMPLINGS:
            raise unknown("sampling", self.sampling, SAMPLINGS)

    @property
    def is_plain(self) -> bool:
        return self.control is None and self.sampling == "independent"

    def require_plain(self, what: str, *allowed: str) -> None:
        given = {
            "denominator": self.denominator,
            "regenerative": self.regenerative,
            "control": self.control,
            "sampling": self.sampling != "independent",
        }
        for name, value in given.items():
            if value and name not in allowed:
                raise InputError(f"the option {name} does not apply to {what}")

    def require_unbuilt(self) -> None:
        self.require_plain("a model that is not built")
        if self.estimator not in ("auto", "filtered", "splitting"):
            raise InputError(
                "a model that is not built has only the filtered estimator, and splitting"
            )


def experiment_of(model: Chain | Mission, measure: measures.Measure, design: Design) -> Experiment:
    chain, estimator = first_chain(model), design.estimator
    if estimator == "splitting":
        raise InputError("splitting needs a model that is not built, as from load_model")
    if isinstance(measure, measures.Reward | measures.Cumulative) and measure.beta is not None:
        problem_of(chain, measure).require_products()
    if estimator != "auto":
        return _with_estimator(model, measure, design)
    usual = _usual(model, measure, design)
    first = _with_estimator(model, measure, replace(design, estimator=usual))
    if chain.kind == "dtmc" or not is_phased(model, measure) or not design.is_plain:
        return first
    return choice.best(first, model, measure, design.proposal)


def _with_estimator(
    model: Chain | Mission, measure: measures.Measure, design: Design
) -> Experiment:
    estimator = design.estimator
    found: Experiment
    if isinstance(measure, measures.Sojourn):
        design.require_plain("sojourn times")
        found = Sojourns(model, measure, design.proposal, estimator)
    elif not is_phased(model, measure) and estimator in ("filtered", "product", "jump-chain"):
        found = _walks(first_chain(model), measure, design)
    elif estimator == "filtered":
        design.require_plain("a time-bounded measure", "control", "sampling")
        found = levels = choice.filtered(model, measure, design.proposal)
        if not design.is_plain:
            control, chain = design.control, first_chain(model)
            terms = control.fitted(chain, levels.varied) if control else None
            found = levels.varied(terms, design.sampling)
    elif estimator == "product":
        design.require_plain("the product estimator within a time bound", "sampling")
        steering = unrolled(plan_of(model, measure), design.proposal)
        found = Walks([Term.of(steering, [steering.task], product=True)], design.sampling)
    else:
        design.require_plain(f'the estimator "{name_of(estimator)}"')
        return choice.on_schedule(
            schedule.of(model, measure, design.proposal, estimator), estimator
        )
    found.estimator = estimator
    return found


def _usual(model: Chain | Mission, measure: measures.Measure, design: Design) -> Estimator:
    """What "auto" stands for unless exact variances speak for another."""
    if isinstance(measure, measures.Sojourn):
        return Uniformized()
    if not is_phased(model, measure) or first_chain(model).kind == "dtmc":
        return "filtered"
    if isinstance(measure, measures.Weighted):
        return "path" if isinstance(design.proposal, Rates) else Stratified()
    if not design.is_plain:
        return "filtered"
    phases = plan_of(model, measure).phases
    steps = sum(problem.chain.exit_rates().max() * t for problem, t in phases if t < np.inf)
    is_stiff = steps > stages.MAX_LEVELS and isinstance(design.proposal, Crude)
    return "path" if is_stiff or isinstance(design.proposal, Rates) else "filtered"


def steered(
    chain: Chain, measure: measures.Measure, design: Design
) -> list[tuple[Steering, list[Task]]]:
    """Each walk of an untimed measure, with the tasks that it estimates. Two tasks make a ratio."""
    proposal, below = design.proposal, design.denominator
    if (cycle := cycle_of(chain, measure, design.regenerative, proposal._long_path)) is None:
        if below is not None:
            raise InputError("denominator= is for measures that are simulated in cycles")
        return [_alone(proposal, task_of(problem_of(chain, measure)))]
    if below is None and proposal._serves_both:
        tasks = cycle.tasks(shared=True)
        steering = proposal._steer(tasks[0])
        if steering.task is not tasks[0]:  # it has gained edges for jumps that the chain lacks
            return [(steering, [steering.task, proposal._steer(tasks[1]).task])]
        return [(steering, list(tasks))]
    if below is None:
        below = proposal if isinstance(proposal, ZeroVariance) else Crude()
        if not cycle.rare_is_above:
            proposal, below = below, proposal
    return [
        _alone(*pair) for pair in zip((proposal, below), cycle.tasks(shared=False), strict=True)
    ]


def _alone(proposal: Proposal, task: Task) -> tuple[Steering, list[Task]]:
    steering = proposal._steering(task)
    return steering, [steering.task]


def rare_task(chain: Chain, measure: measures.Measure) -> Task:
    """The task at which a proposal aims."""
    if not isinstance(chain, Chain) or measures.is_timed(measure):
        raise InputError("this needs a built chain and a measure without a time bound")
    if (cycle := cycle_of(chain, measure, None)) is None:
        return task_of(problem_of(chain, measure))
    return cycle.tasks(shared=False)[not cycle.rare_is_above]


def _walks(chain: Chain, measure: measures.Measure, design: Design) -> Walks:
    walks, product = steered(chain, measure, design), design.estimator == "product"
    is_ratio = sum(len(tasks) for _, tasks in walks) == 2
    if design.control and product:
        raise InputError("a control needs the filtered estimator")
    rare = 0 if isinstance(measure, measures.LongRun) else len(walks) - 1
    terms = [
        design.control.applied(*walk, is_ratio)
        if design.control and i == rare
        else Term.of(*walk, product=product)
        for i, walk in enumerate(walks)
    ]
    return Walks(terms, design.sampling, is_ratio=is_ratio)
