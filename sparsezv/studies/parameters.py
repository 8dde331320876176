"""The parameters of any model, and how a measure depends on each."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, located, unknown
from sparsezv.models.components import parameters as of_systems
from sparsezv.models.components.system import System
from sparsezv.models.parameter import Parameter
from sparsezv.models.trees import parameters as of_trees
from sparsezv.models.trees.tree import FaultTree
from sparsezv.models.unbuilt import Model, Unbuilt
from sparsezv.properties import Property, Question
from sparsezv.properties.formulas import Formula
from sparsezv.routes.build import chain_if_small
from sparsezv.routes.options import Options
from sparsezv.routes.route import SECOND
from sparsezv.routes.study import Study
from sparsezv.routes.truncate import Truncate
from sparsezv.runtime.progress import time_limit

from .approximation import Approximation
from .figures import Figure, Ledger, asked_of, main_measure
from .sensitivity import Sensitivities, by_adjoint, by_differences, of_property
from .subject import Subject, checked

_FOR_DIFFERENCES = Options(0.02, is_lenient=True)  # its lower bound is some ten times nearer


def parameters_of(model: Subject) -> Iterator[Parameter]:
    if isinstance(model, System):
        yield from of_systems.parameters_of(model)
    elif isinstance(model, FaultTree):
        yield from of_trees.parameters_of(model)
    elif isinstance(model, Model) and model._reader:
        for name, value in model.constants.items():
            if isinstance(value, float):  # one below 1 may be a probability
                yield Parameter(name, value, partial(_with_constant, model, name), 0 < value < 1)


def _with_constant(model: Model, name: str, value: float) -> Subject:
    return changed(model, {name: value})


def changed(model: Subject, values: Mapping[str, Any]) -> Subject:
    """The model with other values for its parameters; or in PRISM and JANI, for any constants."""
    if isinstance(model, Model) and model._reader and values:
        for name in values.keys() - {*model.constants, *model._undefined}:
            raise unknown("constant", name, model.constants)
        with located(model._source):
            new = model._reader(values)
        return replace(new, labels=model.labels, constants={**model.constants, **new.constants})
    for name, value in values.items():
        known = {x.name: x for x in parameters_of(model)}
        if name in model.constants:
            raise InputError(f"to vary the constant {name}, give the model's file in its place")
        if name not in known:
            raise unknown("parameter", name, known)
        with located(name):
            model = known[name].changed(value)
    return model


def sensitivities(
    model: Unbuilt, measure: Question | Figure, *, timeout: float | None = None
) -> Sensitivities:
    """The derivative of any measure for each parameter. These figures carry no proved bounds.

    The parameters of a system or a fault tree are its rates, probabilities and test times, and
    those of a PRISM or JANI model its real constants. One that is 0, or a probability of 1, is left
    out.
    """
    return sensitivities_in(Study(checked(model)), measure, Options.of(None, timeout=timeout))


def sensitivities_in(study: Study, measure: Question | Figure, options: Options) -> Sensitivities:
    if not isinstance(model := study.model, Unbuilt):
        raise InputError(
            "a list of states has no parameters (nor has a model with --initial or a --label by "
            "numbers); sparsezv.gradient gives the derivatives for all its transitions"
        )
    with time_limit(options.timeout):
        asked, parameters = asked_of(model, measure), list(parameters_of(model))
        main = main_measure(model, asked) if isinstance(asked, Figure) else asked.measure
        is_plain = not (
            isinstance(asked, Figure) or isinstance(main, Formula) or measures.is_timed(main)
        )
        subject: Subject = model
        if model._size.is_tight and is_plain and (chain := chain_if_small(model, SECOND)):
            subject, parameters = chain, _then(parameters, lambda x: x.chain())
        elif model._size.is_tight and not isinstance(main, Formula) and _is_truncated(study, main):
            # Differences take two solves for each parameter, so they get fewer states.
            on, options = (study, options) if is_plain else (Study(model), _FOR_DIFFERENCES)
            approximation = Approximation(on, main, options.but(timeout=None))
            subject = chain = approximation.chain()
            parameters = _then(parameters, partial(approximation.with_rates, chain))
        if isinstance(asked, Figure):
            return _of_figure(subject, asked, parameters)
        if isinstance(subject, Chain) and is_plain:
            return by_adjoint(subject, asked, parameters)
        return of_property(subject, asked, parameters)


def _is_truncated(study: Study, measure: measures.Measure) -> bool:
    return isinstance(study.first_route(Property("", measure), Options()), Truncate)


def _then(parameters: list[Parameter], chain_of: Callable[[Any], Chain]) -> list[Parameter]:
    def changed(parameter: Parameter, value: float) -> Chain:
        return chain_of(parameter.changed(value))

    return [x._replace(changed=partial(changed, x)) for x in parameters]


def _of_figure(model: Subject, asked: Figure, parameters: list[Parameter]) -> Sensitivities:
    """The interval availability is near 1, so its slopes are those of the downtime."""

    def solver(asked: Figure) -> Any:
        return lambda model, rtol: Ledger(Study(model), Options(rtol)).bounds(asked).certified()

    if asked.name != "interval availability" or not asked.mission:
        return Sensitivities.of(*by_differences(model, solver(asked), parameters))
    slopes = by_differences(model, solver(replace(asked, name="expected downtime")), parameters)[1]
    value = solver(asked)(model, 1e-8).value
    return Sensitivities.of(value, [(x, 0.0 - slope / asked.mission) for x, slope in slopes])
