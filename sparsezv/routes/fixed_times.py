"""Models with proof tests or inspections at fixed times, which are Markov chains between them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula, Query

from .build import Build
from .options import Options
from .route import Offer, Progress, QueryRoute

if TYPE_CHECKING:
    from sparsezv.exact.periodic import Periodic

_SERVED = (
    "with tests or inspections at fixed times, the measures are S=?, T=?, P=? with F, F<=t, F[t,t] "
    "or U, and R=? with S, C<=t or I=t"
)


class FixedTimes(QueryRoute):
    name, is_conclusive = "fixed times", True
    _last: "tuple[Chain, Periodic] | None" = None

    def offer(self, questions: Sequence[Property], options: Options) -> Offer:
        model = self.model
        if not (isinstance(model, Unbuilt) and model._part(questions[-1].measure)._schedule):
            return "nothing in the model happens at fixed times"
        offer = super().offer(questions, options)
        return InputError(_SERVED) if isinstance(offer, str) and not options.all_states else offer

    def offer_for(self, model: Unbuilt, queries: Sequence[Query], options: Options) -> Offer:
        from sparsezv.exact.periodic import is_served

        return [0] if all(is_served(x.measure) for x in queries) else _SERVED

    def values(self, model: Unbuilt, queries: Sequence[Query], options: Options) -> Progress:
        periodic = self.periodic(queries[-1].measure, options)
        for i, query in enumerate(queries):
            yield from ((i, x) for x in periodic.narrowing(query, options.rtol, len(queries)))

    def periodic(self, measure: measures.Measure | Formula, options: Options) -> "Periodic":
        from sparsezv.exact.periodic import Periodic

        assert isinstance(self.model, Unbuilt)
        part = self.model._part(measure)
        assert part._schedule
        if part._size.is_tight and not options.max_states:
            whole = part._chain  # no other route is left, so it may use all the memory
        else:
            whole = self.study.route(Build).whole_chain(measure, options)
        if not (self._last and self._last[0] is whole):
            self._last = whole, Periodic(whole, part._schedule)
        return self._last[1]
