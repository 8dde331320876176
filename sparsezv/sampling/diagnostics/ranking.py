"""Proposals side by side, by their exact variance times steps."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from sparsezv.chain import Chain
from sparsezv.errors import InputError, OutOfTimeError, SamplerError, SolveError, SparseZVError
from sparsezv.mission import Mission
from sparsezv.properties import Question, asked_in, context_of
from sparsezv.runtime.display import Shown, Table, cell

from .. import proposals as known
from ..estimators import Estimator, name_of, resolved
from ..proposals import Proposal
from ..results import Moments
from ..sampler import Sampler
from ..timed.varying import Varying

#: The proposals that need no arguments, by their names on the command line.
STANDARD: dict[str, Proposal] = {
    "crude": known.Crude(),
    "zero-variance": known.ZeroVariance(),
    "most-probable-path": known.MostProbablePath(),
    "dominant-paths": known.DominantPaths(),
    "power-corrected": known.PowerCorrected(),
    "sweeps": known.Sweeps(),
    "failure-biasing": known.FailureBiasing(balanced=False),
    "balanced-failure-biasing": known.FailureBiasing(),
    "exponential-horizon": known.ExponentialHorizon(),
    "perron-tilt": known.PerronTilt(),
}


class Ranked(NamedTuple):
    """`paths` give a relative error of 1%. Where the variance is infinite, `radius` is the spectral
    radius that makes it so."""

    name: str
    moments: Moments
    paths: float
    radius: float | None

    @property
    def estimator(self) -> str:
        return self.moments._estimator

    @property
    def label(self) -> str:
        return self.name if self.estimator == "filtered" else f"{self.name}, {self.estimator}"

    @property
    def relative_work(self) -> float:
        """Variance times steps, over the squared mean. A step that serves many copies, or makes a
        convolution, counts for more."""
        steps = max(self.moments.steps, 1) * self.moments._step_cost
        return self.moments.relative_std * self.moments.relative_std * steps


@dataclass(frozen=True, eq=False)
class Ranking(Shown):
    """`rows` has the best first. `skipped` says why each other proposal does not apply."""

    rows: tuple[Ranked, ...]
    skipped: Mapping[str, str]

    def _table(self) -> Table:
        named = any(x.estimator != "filtered" for x in self.rows)
        rows = [
            (
                x.name,
                *[x.estimator] * named,
                *(
                    cell(y, 3)
                    for y in (x.moments.relative_std, x.moments.steps, x.relative_work, x.paths)
                ),
            )
            for x in self.rows
        ]
        notes = [
            f"{x.label} has infinite variance: "
            f"the spectral radius of its second moment is {x.radius:.4g}"
            for x in self.rows
            if x.radius
        ]
        notes += [f"{name} is left out: {reason}" for name, reason in self.skipped.items()]
        figures = ["relative std", "steps", "relative work", "paths for 1%"]
        return Table(["proposal", *["estimator"] * named, *figures], rows, notes)


def compare(
    model: Chain | Mission | Varying,
    measure: Question,
    proposals: Mapping[str, Proposal] | None = None,
    *,
    estimators: Sequence[Estimator] = ("auto",),
) -> Ranking:
    """Rank named proposals, by default all that need no arguments, each with each of the
    `estimators`."""
    rows, skipped = [], dict[str, SparseZVError]()
    if not isinstance(proposals, Mapping | None) or proposals == {}:
        raise InputError("proposals must be a dictionary from names to proposals")
    if not isinstance(estimators, list | tuple) or not estimators:
        raise InputError('estimators must be a list, such as ["path", "stratified"]')
    asked = asked_in(context_of(model), measure)
    for (name, proposal), estimator in product(
        (proposals or STANDARD).items(), list(map(resolved, estimators))
    ):
        try:
            moments = (sampler := Sampler(model, asked, proposal, estimator=estimator)).moments()
        except OutOfTimeError:
            raise
        except SparseZVError as error:
            skipped[f"{name}, {name_of(estimator)}" if len(estimators) > 1 else name] = error
            continue
        radius = None
        if moments.relative_std == math.inf:
            with suppress(SamplerError, SolveError):
                radius = sampler.spectral_radius()
        rows.append(Ranked(name, moments, moments.paths_for(0.01), radius))
    if not rows:
        raise next(iter(skipped.values()))
    rows.sort(key=lambda row: row.relative_work)
    return Ranking(tuple(rows), {name: str(error) for name, error in skipped.items()})
