"""Questions go down the table of routes, and their bounds narrow.

The bounds of a question start from the range of its measure, and are intersected with whatever a
route yields for it. So they hold at every moment, whatever stops the work.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from sparsezv import measures
from sparsezv.errors import InputError, OutOfTimeError, SolveError, SparseZVError, located
from sparsezv.exact.solution import Bounds, Solution, between
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula
from sparsezv.runtime.display import Table
from sparsezv.runtime.progress import tell_bounds, telling, time_limit
from sparsezv.statespace.needs import sole_query

from . import table
from .options import FAIR, GOOD, Options
from .ranges import range_of
from .route import FREE, SECOND, Model, Route

if TYPE_CHECKING:
    from sparsezv.statespace.projection import Seed

R = TypeVar("R", bound=Route)
_UNSOLVED = SolveError("not solved")


class _Attempt(NamedTuple):
    cost: float
    route: Route
    number: int


class Study:
    """One model, and the work that the questions about it share.

    The routes may prepare for the `expected` questions while they answer earlier ones. A
    truncation starts from the `seed`, which comes from the study of a similar model.
    """

    def __init__(
        self,
        model: Model,
        expected: Sequence[Property] = (),
        routes: Iterable[type[Route]] | None = None,
        seed: "Seed | None" = None,
    ) -> None:
        self.model, self.expected, self.seed = model, expected, seed
        self._routes = {kind: kind(self) for kind in routes or table.ROUTES}

    def route(self, kind: type[R]) -> R:
        """For work that goes on from what a route has built."""
        route = self._routes.get(kind) or kind(self)
        assert isinstance(route, kind)
        return route

    def bounds(self, questions: Sequence[Property], options: Options) -> list[Bounds]:
        """What can be proved of each within the options. This raises no `SolveError`."""
        known, curves = dict[Property, Bounds](), _curves(questions)
        try:
            with (
                time_limit(options.timeout),
                located(getattr(self.model, "_source", "")),
                telling(),
            ):
                for curve in curves:
                    widest = between(*range_of(self.model, curve), "")
                    known |= dict.fromkeys(curve, Bounds(widest, _UNSOLVED))
                for curve in curves:
                    self._settle(curve, options, known)
                    self._compare_orders(curve, options, known)
        except SolveError as error:
            known |= {x: Bounds(y.found, error.plain()) for x, y in known.items() if y.obstacle}
        caveat = getattr(self.model, "_caveat", "")
        return [
            Bounds(replace(found, method=found.method + caveat), obstacle)
            for found, obstacle in map(known.__getitem__, questions)
        ]

    def bounds_on(self, asked: Property | measures.Measure, options: Options) -> Bounds:
        asked = asked if isinstance(asked, Property) else Property("", asked)
        return self.bounds([asked], options)[0]

    def value(self, asked: Property | measures.Measure, options: Options) -> Solution:
        """For work that cannot go on without it. An error carries no number."""
        return self.bounds_on(asked, options).certified()

    def first_route(self, asked: Property, options: Options) -> Route | None:
        return next((x.route for x in self._attempts([asked], options, {})), None)

    def plan(self, asked: Property, options: Options) -> Table:
        """The attempts in the order in which they would be made, and why there are no others."""
        declined = dict[Route, Any]()
        with located(getattr(self.model, "_source", "")):
            attempts = list(self._attempts([asked], options, declined))
        rows = [
            (x.route.name, "taken" if i == 0 else "if those above fall short", _in_words(x.cost))
            for i, x in enumerate(attempts)
        ]
        rows += [(route.name, "declined", str(reason)) for route, reason in declined.items()]
        return Table(("route", "status", "reason"), rows)

    def _attempts(
        self, questions: Sequence[Property], options: Options, declined: dict[Route, Any]
    ) -> Iterator[_Attempt]:
        """The cheapest first. One that is free goes before the other routes are even asked."""
        waiting = list[_Attempt]()
        for route in self._routes.values():
            if isinstance(offer := route.offer(questions, options), str | SparseZVError):
                declined[route] = offer
                continue
            attempts = [_Attempt(cost, route, i) for i, cost in enumerate(offer)]
            yield from (x for x in attempts if x.cost < FREE)
            waiting += [x for x in attempts if x.cost >= FREE]
        yield from sorted(waiting, key=lambda x: x.cost)

    def _settle(
        self, curve: Sequence[Property], options: Options, known: dict[Property, Bounds]
    ) -> None:
        declined, failed = dict[Route, Any](), dict[Route, SolveError]()
        for cost, route, number in self._attempts(curve, options, declined):
            is_sure = route.is_conclusive and not number and cost <= 3 * SECOND
            if not is_sure and all(_is_enough(x, known[x], options, GOOD) for x in curve):
                continue
            open_, heard = [x for x in curve if known[x].obstacle], set[Property]()
            try:
                with time_limit(None):  # which names a lack of memory
                    for i, bounds in route.run(open_, options, number):
                        known[open_[i]] = known[open_[i]].narrowed(bounds)
                        heard.add(open_[i])
                        _tell(known[open_[i]])
            except OutOfTimeError:
                raise
            except SolveError as error:
                failed[route] = error.plain()
                for x in (x for x in heard if known[x].obstacle):
                    known[x] = Bounds(known[x].found, failed[route])
            if not any(known[x].obstacle for x in curve) or (heard and route.is_conclusive):
                break
        for x in (x for x in curve if known[x].obstacle is _UNSOLVED):
            known[x] = Bounds(known[x].found, _why_not(list(failed.values()), declined))
        known |= {
            x: Bounds(known[x].found) for x in curve if _is_enough(x, known[x], options, FAIR)
        }

    @cached_property
    def _reordered(self) -> "Study":
        assert isinstance(self.model, Unbuilt)
        return Study(self.model._reordered(), self.expected, self._routes)

    def _compare_orders(
        self, curve: Sequence[Property], options: Options, known: dict[Property, Bounds]
    ) -> None:
        """Where the model leaves the order of simultaneous events open, a second solve with another
        order shows whether that matters."""
        if options.all_states or not isinstance(self.model, Unbuilt):
            return
        if not (model := self.model._part(curve[0].measure))._has_open_order:
            return
        answered = [x for x in curve if not known[x].obstacle]
        for x, (other, obstacle) in zip(
            answered, self._reordered.bounds(answered, options), strict=True
        ):
            ours, slack = known[x].found, 1 + 1e-13  # the rates of the two are rounded differently
            if obstacle or ours.lower > other.upper * slack or other.lower > ours.upper * slack:
                effect = f"another gives {other.value:.6g} for {ours.value:.6g}"
                model._warn_of_order("" if obstacle else effect)
                return


def _is_enough(asked: Property, bounds: Bounds, options: Options, gap: float) -> bool:
    """For a user who has not asked for a tolerance."""
    query = sole_query(asked)
    is_value = not (options.all_states or (query and query.threshold))
    is_close = not Bounds.judged(bounds.found, gap).obstacle
    return not bounds.obstacle or (options.is_lenient and is_value and is_close)


def _tell(bounds: Bounds) -> None:
    if bounds.obstacle:
        _, lower, upper = bounds.found.digits(5)
        tell_bounds(f"{lower} to {upper}")


def _why_not(failed: list[SolveError], declined: dict[Route, Any]) -> SolveError:
    """No route has proved anything. If none would even try, the question may be at fault."""
    errors = [*failed, *(x for x in declined.values() if isinstance(x, SparseZVError))]
    if refusals := [x for x in errors if isinstance(x, InputError) and not failed]:
        raise refusals[0]
    causes = [x for x in errors if isinstance(x, SolveError)]
    reasons = map(str, causes) if causes else (f"{x.name}: {y}" for x, y in declined.items())
    return (type(causes[0]) if causes else SolveError)("; ".join(dict.fromkeys(reasons)))


def _curves(questions: Sequence[Property]) -> list[list[Property]]:
    """Those that differ in nothing but the end of ``[0, t]``, or the instant ``[t, t]``."""
    curves = defaultdict[Hashable, list[Property]](list)
    for asked in questions:
        curves[asked if len(questions) == 1 else _apart_from_time(asked)].append(asked)
    return list(curves.values())


def _apart_from_time(asked: Property) -> Hashable:
    if asked.threshold or isinstance(asked.measure, Formula):
        return asked
    fields = dict(vars(asked.measure))
    start, horizon = fields.pop("start", 0), fields.pop("horizon", math.inf)
    if start not in (0, horizon) or horizon == math.inf:
        return asked
    rest = (
        x if isinstance(x, Hashable) and type(x) is not tuple else id(x) for x in fields.values()
    )
    return type(asked.measure).__name__, start > 0, tuple(rest)


def _in_words(cost: float) -> str:
    if cost == math.inf:
        return "as much work as memory allows"
    return "little work" if cost <= FREE else f"work of the order of {math.ceil(cost / SECOND):,} s"
