"""The coefficients of a diffusion at a point, as the row of numbers that an Euler step reads.

Constants and expressions are compiled, and the walk calls their code by its address. If any
coefficient is a Python function, the walk instead stops after each step, and NumPy fills in the
rows of all its paths at once. Inside the `stop` region, nothing else is evaluated.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.runtime.types import Floats, Ints
from sparsezv.statespace.emit import DECLARATIONS, Function, literal
from sparsezv.statespace.layout import Layout
from sparsezv.statespace.native import Code
from sparsezv.statespace.program import Variable

from .description import Diffusion, Field, names_of, parsed, varies
from .guides import APART, Approximation, guide_of
from .solving import GridSolution

STOP, RUNNING, DISCOUNT, U, GRADIENT, DRIFT, SIGMA = 0, 1, 2, 3, 4, 7, 10  # places in a row
_VARIABLES = [Variable(name, type=typed.REAL) for name in "xyzt"]  # in a point


class Coefficients:
    """It travels to another process as its description, and is compiled again there."""

    def __init__(self, diffusion: Diffusion, u: Approximation, tick: float) -> None:
        """A function `u` is given the time that is left in whole `tick`s, one at a time."""
        self._diffusion, self._u, self._tick = diffusion, u, tick
        self._guide, origin = guide_of(diffusion, u), diffusion.origin[:, None]
        self.sources = diffusion.sigmas(origin).shape[1]
        self.at_start = np.zeros((1, SIGMA + len(origin) * self.sources))
        self.fill(self.start, self.at_start, np.zeros(1, np.int64), everything=True)
        fields = [diffusion.drift, diffusion.sigma, diffusion.running, diffusion.discount]
        self._code = None if any(map(callable, [*fields, diffusion.stop, u])) else self._compiled()
        self.address = self._code.address("coefficients") if self._code else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Coefficients, (self._diffusion, self._u, self._tick)

    @property
    def start(self) -> Floats:
        x = self._diffusion.origin
        return np.array([[*x, *[0.0] * (3 - x.size), self._diffusion.horizon]])

    def fill(self, points: Floats, rows: Floats, which: Ints, *, everything: bool = False) -> None:
        """Unless `everything`, what is constant or on a grid is left to the caller."""
        diffusion, d = self._diffusion, self._diffusion.origin.size
        x = np.ascontiguousarray(points.take(which, axis=0).T)
        if diffusion.stop:
            rows[which, STOP] = stopped = diffusion.in_stop(x[:d])
            which, x = (which[~stopped], x[:, ~stopped]) if stopped.any() else (which, x)
        if not which.size:
            return
        for place, field, values in (
            (RUNNING, diffusion.running, partial(diffusion.scalar, "running")),
            (DISCOUNT, diffusion.discount, partial(diffusion.scalar, "discount")),
            (DRIFT, diffusion.drift, diffusion.drifts),
            (SIGMA, diffusion.sigma, diffusion.sigmas),
        ):
            if everything or varies(field):
                found = values(x[:d])
                for i, entry in enumerate(found.reshape(-1, found.shape[-1])):
                    rows[which, place + i] = entry
        if everything or not isinstance(self._u, GridSolution | None):
            times = np.ceil(x[3] / self._tick - 1e-6).clip(1) * self._tick
            for time in np.unique(times):
                then = times == time
                rows[which[then], U : GRADIENT + d] = self._guide(float(time), x[:d, then]).T

    def _compiled(self) -> Code:
        """(point, row) -> 0, or -1 if a value is not finite or is negative."""
        diffusion, f = self._diffusion, Function("coefficients", Layout(_VARIABLES))
        f.load_key("%a")

        def store(place: int, node: Expression, *, signed: bool = True) -> str:
            value = f.finite(node)
            if not signed:
                f.leave_if(f.operation("<", value, literal(0.0)).name)
            f.do(f"store double {value.name}, double* {f.pointer('%b', place, 'double')}")
            return value.name

        if diffusion.stop:
            stop = store(STOP, self._typed(diffusion.stop), signed=False)
            f.leave_if(f.pure(f"fcmp ogt double {stop}, 0.0"), "done")
        for place, field in (RUNNING, diffusion.running), (DISCOUNT, diffusion.discount):
            if varies(field):
                store(place, self._typed(field), signed=False)
        for place, entry in self._entries():
            store(place, self._typed(entry))
        if isinstance(self._u, str):
            store(U, self._typed(self._u), signed=False)
            for i in range(diffusion.origin.size):
                store(GRADIENT + i, self._slope(self._u, i))
        f.do("br label %done\ndone:\nret i64 0\nfault:\nret i64 -1")
        return Code("\n".join([*DECLARATIONS, f.text()]))

    def _entries(self) -> list[tuple[int, str]]:
        """The expressions in the drift and the noise. Numbered, they take the shapes of values."""
        texts = list[str]()

        def numbered(field: Any) -> Any:
            if isinstance(field, str):
                texts.append(field)
                return len(texts)
            return [numbered(x) for x in field] if np.iterable(field) else 0

        drift, sigma = numbered(self._diffusion.drift), numbered(self._diffusion.sigma)
        model = replace(self._diffusion, drift=drift, sigma=sigma)
        x = self._diffusion.origin[:, None]
        return [
            (place + i, texts[int(number) - 1])
            for place, numbers in ((DRIFT, model.drifts(x)), (SIGMA, model.sigmas(x)))
            for i, number in enumerate(numbers.ravel())
            if number
        ]

    def _typed(self, text: Field, **moved: Expression) -> Expression:
        *x, t = (variable.read for variable in _VARIABLES)
        names = names_of(x, t if self._diffusion.horizon < math.inf else None) | moved
        return typed.Scope(names, strict=False).amount(parsed(str(text)), "a coefficient")

    def _slope(self, u: str, i: int) -> Expression:
        (low, high), x, apply = self._diffusion.sides[i], _VARIABLES[i], typed.apply
        below = apply("max", apply("-", x.read, APART * (high - low)), low)
        above = apply("min", apply("+", x.read, APART * (high - low)), high)
        rise = apply("-", *(self._typed(u, **{x.name: at}) for at in (above, below)))
        return apply("/", rise, apply("-", above, below), strict=False)
