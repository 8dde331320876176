"""The routes that take a model apart. Each imports its method only when it has such a model."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sparsezv import measures
from sparsezv.errors import InputError
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Query
from sparsezv.routes.options import Options
from sparsezv.routes.route import FREE, SECOND, Offer, Progress, QueryRoute

if TYPE_CHECKING:
    from .values import Decomposition


class _Decomposing(QueryRoute):
    language: str
    _last: "tuple[Any, Decomposition | str | InputError] | None" = None

    @abstractmethod
    def _decomposed(self, model: Any, query: Query) -> "Decomposition | str | InputError": ...

    def _of(self, model: Unbuilt, query: Query) -> "Decomposition | str | InputError":
        if not (self._last and self._last[0] == (query.measure, query.negated)):
            self._last = (query.measure, query.negated), self._decomposed(model, query)
        return self._last[1]

    def offer(self, questions: Sequence[Property], options: Options) -> Offer:
        if getattr(self.model, "_language", "") != self.language:
            return f"it is for a {self.language}"
        return super().offer(questions, options)

    def offer_for(self, model: Unbuilt, queries: Sequence[Query], options: Options) -> Offer:
        found = self._of(model, queries[-1])
        return (
            found
            if isinstance(found, str | InputError)
            else [self._cost(queries[-1].measure, found)]
        )

    def _cost(self, measure: measures.Measure, whole: "Decomposition") -> float:
        return 0

    def values(self, model: Unbuilt, queries: Sequence[Query], options: Options) -> Progress:
        from .values import narrowing

        whole = self._of(model, queries[-1])
        assert not isinstance(whole, str | InputError)
        return narrowing(whole, [x.measure for x in queries], options.but(timeout=None, drift=None))


class DecisionDiagram(_Decomposing):
    name, language = "decision diagram", "fault tree"

    def _decomposed(self, model: Any, query: Query) -> "Decomposition | str | InputError":
        from .trees import decomposed

        return decomposed(model, query, type(self.study))


class IndependentParts(_Decomposing):
    name, language = "independent parts", "component model"

    def _decomposed(self, model: Any, query: Query) -> "Decomposition | str | InputError":
        from .subsystems import decomposed

        return decomposed(model, query, type(self.study))

    def _cost(self, measure: measures.Measure, whole: "Decomposition") -> float:
        """Some small solves; or truncations, or for a quadrature solves at thousands of times."""
        is_integral = isinstance(measure, measures.Outages) and measures.is_timed(measure)
        return 2 * SECOND if is_integral or whole.has_large_parts else FREE
