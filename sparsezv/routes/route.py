"""What a route is, and the one scale on which the costs of all routes are compared.

The unit of cost is the work of generating one transition of a compiled model and solving for it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar, TypeAlias

from sparsezv.chain import Chain
from sparsezv.errors import SparseZVError
from sparsezv.exact import thresholds
from sparsezv.exact.solution import Bounds, Solution
from sparsezv.mission import Mission
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Query
from sparsezv.statespace.needs import sole_query

from .options import Options

if TYPE_CHECKING:
    from .study import Study

SECOND = 3e7  # the explorer lists about so many transitions in one; see docs/performance.md
FREE = SECOND / 10  # less than the set-up of any other route, which is then not even asked
LONG = 10 * SECOND  # as much as fits in about 20 GB, and as long as a user waits without asking

Model: TypeAlias = Chain | Mission | Unbuilt
#: The cost of each attempt that a route would make, in rising order; or why it declines. A reason
#: that is an error is told to the user if no route answers.
Offer: TypeAlias = Sequence[float] | str | SparseZVError
#: Bounds, each with the index of its question.
Progress: TypeAlias = Iterator[tuple[int, Bounds]]


class Route(ABC):
    """One way to answer questions about the model of a study.

    It lives as long as the study, and keeps the work that the study's questions can share. The
    `questions` of one call are the points of a curve, which differ in their time alone.
    """

    name: ClassVar[str]
    #: Whether its bounds are as tight as any route's, so that none need be tried after them.
    is_conclusive: ClassVar[bool] = False

    def __init__(self, study: "Study") -> None:
        self.study, self.model = study, study.model

    @abstractmethod
    def offer(self, questions: Sequence[Property], options: Options) -> Offer:
        """From the description of the model, with nothing explored or solved."""

    @abstractmethod
    def run(self, questions: Sequence[Property], options: Options, attempt: int) -> Progress:
        """Yield bounds on the questions themselves, as soon and as often as they are proved. A
        `SolveError` ends the attempt, and loses none of them."""


class QueryRoute(Route):
    """A route that bounds single P, S, R and T operators, in one attempt. A threshold is decided
    here, by asking it again."""

    @abstractmethod
    def offer_for(self, model: Unbuilt, queries: Sequence[Query], options: Options) -> Offer: ...

    @abstractmethod
    def values(self, model: Unbuilt, queries: Sequence[Query], options: Options) -> Progress:
        """As `Route.run`, with no regard to thresholds."""

    def offer(self, questions: Sequence[Property], options: Options) -> Offer:
        if not isinstance(self.model, Unbuilt):
            return "the chain is built already"
        if options.all_states or not (queries := queries_in(questions)):
            return "it bounds only a single P, S, R or T operator, from the start"
        return self.offer_for(self.model, queries, options)

    def run(self, questions: Sequence[Property], options: Options, attempt: int) -> Progress:
        model, queries = self.model, queries_in(questions)
        assert isinstance(model, Unbuilt)

        def again(rtol: float, query: Query = queries[0]) -> Solution:
            *_, (_, last) = self.values(model, [query], options.but(rtol=rtol))
            return last.certified()

        def opposite(rtol: float) -> Solution:
            return again(rtol, queries[0].opposite())

        for i, bounds in self.values(model, queries, options):
            if (threshold := queries[i].threshold) and not bounds.obstacle:
                yield i, thresholds.undecided(found := bounds.found, threshold)
                other = opposite if queries[i].is_probability else None
                holds = thresholds.decided(found, threshold, None, again, other)
                bounds = thresholds.with_verdict(found, threshold, holds)
            yield i, bounds


def queries_in(questions: Sequence[Property]) -> list[Query]:
    """Empty unless each is a single operator."""
    queries = [query for query in map(sole_query, questions) if query]
    return queries if len(queries) == len(questions) else []
