"""What all studies need to know of a model: when it is down, and which time tells most."""

import math
from typing import Any, TypeAlias

from sparsezv import measures
from sparsezv.chain import Chain, States, require_chain
from sparsezv.errors import InputError
from sparsezv.expressions.syntax import Expression, negation
from sparsezv.models.components.system import System
from sparsezv.models.trees.tree import FaultTree
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.routes.build import chain_if_small
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study

Subject: TypeAlias = Chain | Unbuilt
_ROUGH = Options(1e-3)  # only whether a value is 0, or 1, is asked


def checked(model: Any) -> Subject:
    return model if isinstance(model, Unbuilt) else require_chain(model)


def labels_of(model: Subject) -> list[str]:
    return list(model._labels if isinstance(model, Unbuilt) else model.labels)


def usual_down(model: Subject) -> str | None:
    """The name of a state is a label too."""
    names = {*labels_of(model), *(model.state_names if isinstance(model, Chain) else ())}
    return next((x for x in ("down", "failed") if x in names), None)


def sides(model: Subject, down: States | None) -> tuple[Any, Any]:
    """The states that are down, and the others. By default those are labelled "down" or
    "failed"."""
    if (down := usual_down(model) if down is None else down) is None:
        raise InputError(
            'the model has no label "down" or "failed"; say when it is down, with --down '
            "(down= in Python)"
        )
    if isinstance(model, Chain):
        return (mask := model.states(down)), ~mask
    condition: Expression | None = (
        model._written_out(down) if isinstance(model, FaultTree) else model._expression(down)
    )
    if condition is None:
        raise InputError("the states of a fault tree must be a label or a condition")
    if not isinstance(model, FaultTree):
        model._condition(condition)  # a slip in it is named here
    return condition, negation(condition)


def mean_time(model: Subject, down: Any) -> float:
    """To three digits, and in whole steps."""
    time = float(f"{Study(model).value(measures.MeanTime(down), Options(1e-6)).value:.3g}")
    return float(math.ceil(time)) if is_discrete(model) and time < math.inf else time


def recovers(model: Subject, down: Any) -> bool:
    """Whether it goes on failing and being repaired, so that the long run says something."""
    if isinstance(model, System):
        return model.renews
    if isinstance(model, FaultTree):
        share = measures.LongRun(down)
        return model._is_repairable and Study(model).bounds_on(share, _ROUGH).found.lower < 1
    if (chain := chain_if_small(model)) is None:
        return True
    failures = Study(chain).bounds_on(measures.Outages(down, counted=True), _ROUGH)
    return failures.found.log_upper > -math.inf


def telling_time(
    model: Subject, down: Any, time: float | None, is_repaired: bool | None = None
) -> float:
    """The long run under repair, and otherwise the mean time to failure."""
    if time is not None:
        measures.check_time(time, finite=False)
        return float(time)
    is_repaired = recovers(model, down) if is_repaired is None else is_repaired
    return math.inf if is_repaired else mean_time(model, down)


def is_discrete(model: Subject) -> bool:
    return (model.kind if isinstance(model, Chain) else model._kind) == "dtmc"


def time_unit(model: Subject) -> str:
    if isinstance(model, System):
        return model.time_unit
    return "step" if is_discrete(model) else "time unit"
