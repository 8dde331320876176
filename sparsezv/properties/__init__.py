"""Properties: the PRISM syntax, as far as it asks about a Markov chain."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from sparsezv import measures
from sparsezv.chain import Chain, require_chain
from sparsezv.errors import InputError
from sparsezv.expressions.syntax import OWN, PRISM_PROPERTIES
from sparsezv.mission import Mission

from .formulas import Formula, Threshold
from .prism_chain import PrismChain
from .syntax import Context, PropertyParser

#: In a property that is asked at several times, these names can stand for the time.
TIME_NAMES = frozenset("Tt")


@dataclass(frozen=True, eq=False)
class Property:
    """A measure, and the threshold that it is compared with, if any; or else a formula."""

    text: str
    measure: measures.Measure | Formula
    threshold: Threshold | None = None
    name: str = ""
    at: Callable[[float], measures.Measure | Formula] | None = None  # if it is written in ``T``
    point: Mapping[str, float] = field(default_factory=dict)  # the constants that are varied

    def plain(self) -> measures.Measure:
        if isinstance(self.measure, Formula):
            raise InputError(
                "only solve answers this property; here it must be one P, S, R or T operator, "
                "with nothing nested, negated, conditioned or bounded by a reward"
            )
        return self.measure


#: A measure, or a string in the property syntax.
Question: TypeAlias = measures.Measure | Property | str


def first_chain(model: Chain | Mission) -> Chain:
    return model.first if isinstance(model, Mission) else require_chain(model)


class Described(ABC):
    """A model that is no chain, and knows what its properties can refer to."""

    @property
    @abstractmethod
    def _context(self) -> Context: ...


def context_of(model: Chain | Mission | Described) -> Context:
    if isinstance(model, Described):
        return model._context
    chain = first_chain(model)
    grammar = PRISM_PROPERTIES if isinstance(chain, PrismChain) else OWN
    return Context(chain.constants, chain.kind, list(chain.rewards), grammar)


def measure_of(model: Chain | Mission | Described, question: Question) -> measures.Measure:
    return asked_in(context_of(model), question).plain()


def asked_in(context: Context, question: Question, time: float | None = None) -> Property:
    """With a `time`, that is the value of ``T``, and the result gives the measure at any other."""
    if isinstance(question, Property):
        return question
    if isinstance(question, measures.Measure):
        return Property(type(question).__name__, question)
    if not isinstance(question, str):
        raise InputError(f"expected a property string or a measure, not {type(question).__name__}")
    if question in context.refused:
        raise InputError(context.refused[question])
    if question in context.named:
        return replace(_parsed(context.named[question], context, time), name=question)
    return _parsed(question, context, time)


def _parsed(text: str, context: Context, time: float | None) -> Property:
    def parser(names: set[str], time: float | None) -> PropertyParser:
        constants = {**context.constants, **dict.fromkeys(names, time)}
        return PropertyParser(text, context._replace(constants=constants))

    names = set[str]() if time is None else _time_names(parser(set(), None).mentioned(), context)
    asked = Property(text.strip(), *(first := parser(names, time)).whole())
    if first.in_numbers & names:
        return replace(asked, at=lambda time: parser(names, time).whole()[0])
    return asked


def _time_names(mentioned: set[str], context: Context) -> set[str]:
    """Those that have no value; or else one whose value is only a default."""
    if undefined := (mentioned & TIME_NAMES) - context.constants.keys():
        return undefined
    return set(sorted(mentioned & TIME_NAMES & context.defaults)[:1])
