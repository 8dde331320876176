"""Sensitivity analysis, by the adjoint method or by central differences.

For an untimed measure of a chain, one adjoint solve serves all of them. Any other value is solved
again on both sides of each parameter. The difference is taken between logarithms, of the value and
of the parameter (or of one minus it, for a probability over a half), as the value of a rare event
is nearly a power of each, and a power is then differentiated exactly.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from sparsezv.chain import Chain
from sparsezv.errors import InputError, OutOfTimeError, SolveError
from sparsezv.exact.gradient import gradient
from sparsezv.exact.solution import Solution
from sparsezv.models.parameter import Parameter
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.progress import checkpoint, in_parallel
from sparsezv.statespace import needs

#: Relative. Each balances the squared step against the error of what is differenced, which is 1e-9
#: for values and a rounding for matrices.
_STEP, _SMALL_STEP = 2.0**-9, 2.0**-16
_TOLERANCES = 1e-9, 1e-8, 1e-6  # the tightest that can be met is taken


class Sensitivity(NamedTuple):
    """`rate` is the value of the parameter, of whatever kind. `elasticity` is the change of the
    measure, in percent, for one percent more of it."""

    parameter: str
    rate: float
    derivative: float
    elasticity: float


@dataclass(frozen=True, eq=False)
class Sensitivities(Shown):
    """The derivatives of `value` for all parameters of a model, the most telling first."""

    value: float
    rows: tuple[Sensitivity, ...]

    @classmethod
    def of(cls, value: float, slopes: Iterable[tuple[Parameter, float]]) -> "Sensitivities":
        rows = (
            Sensitivity(x.name, x.value, slope, slope * x.value / value if value else 0.0)
            for x, slope in slopes
        )
        return cls(value, tuple(sorted(rows, key=lambda x: -abs(_or_zero(x.elasticity)))))

    def _table(self) -> Table:
        return Table(("parameter", "value", "derivative", "elasticity"), self.rows)


def _or_zero(number: float) -> float:
    return 0.0 if math.isnan(number) else number


def by_adjoint(chain: Chain, asked: Property, parameters: Iterable[Parameter]) -> Sensitivities:
    """Each gives a chain on the same states, whose matrix is linear in all but probabilities."""
    found = gradient(chain, asked)

    def slope(x: Parameter) -> float:
        if not x.is_probability:
            return found.along(x.changed(2 * x.value).matrix - chain.matrix) / x.value
        low, high = x.around(min(_SMALL_STEP * x.value / x.room, 0.5))
        change = x.changed(high).matrix - x.changed(low).matrix
        return found.along(change) / (high - low)

    return Sensitivities.of(found.value, [(x, slope(x)) for x in parameters if x.room])


def of_property(
    model: Chain | Unbuilt, asked: Property, parameters: Iterable[Parameter]
) -> Sensitivities:
    """A probability near 1 is differentiated by its opposite, where that can be asked."""

    def solver(asked: Property) -> Callable[[Any, float], Solution]:
        return lambda model, rtol: Study(model).value(asked, Options(rtol))

    asked, parameters = Property(asked.text, asked.measure), list(parameters)
    value, query = solver(asked)(model, _TOLERANCES[1]).value, needs.sole_query(asked)
    if query and query.is_probability and value > 0.5:
        opposite = Property(asked.text, Formula(query.opposite().node()))
        with suppress(InputError):
            slopes = by_differences(model, solver(opposite), parameters)[1]
            return Sensitivities.of(value, [(x, 0.0 - slope) for x, slope in slopes])
    return Sensitivities.of(*by_differences(model, solver(asked), parameters))


def by_differences(
    model: Any, solve: Callable[[Any, float], Solution], parameters: Sequence[Parameter]
) -> tuple[float, list[tuple[Parameter, float]]]:
    """The value, and each slope: 0 if the bounds do not tell the two sides apart, and NaN at a
    jump or at the end of a range."""

    def finely(model: Any) -> Solution:
        for rtol in _TOLERANCES[:-1]:
            try:
                return solve(model, rtol)
            except SolveError as error:
                if isinstance(error, OutOfTimeError):
                    raise
        return solve(model, _TOLERANCES[-1])

    def slope(x: Parameter) -> float:
        checkpoint(f"varying {x.name}")
        ends = x.around(_STEP)
        try:
            before, after = (finely(x.changed(end)) for end in ends)
        except InputError:
            return math.nan
        if before.lower <= after.upper and after.lower <= before.upper:
            return 0.0
        change, bend = after.value - before.value, after.value + before.value - 2 * centre
        if abs(bend) > 0.5 * abs(change) + 0.1 * _STEP * abs(centre):
            return math.nan
        if min(before.value, after.value, centre) <= 0:
            return change / (ends[1] - ends[0])
        gap = x.value - (x.is_probability and x.value > 0.5)
        run = math.log1p((ends[1] - x.value) / gap) - math.log1p((ends[0] - x.value) / gap)
        return math.log1p(change / before.value) / run * centre / gap

    if not math.isfinite(centre := finely(model).value):
        raise InputError("the value is infinite, so it has no gradient")
    parameters = [x for x in parameters if x.room]
    return centre, list(zip(parameters, in_parallel(slope, parameters), strict=True))
