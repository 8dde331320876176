"""A generalized semi-Markov process: events and their clocks.

Each event that is active in a state has a clock, which runs down at a speed. The first to run out
fires, and routes the process to a new state. There it and all newly active events draw new clocks.
Of clocks that run out together, the one whose event is listed first fires first.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsezv.chain import ROW_SUM_TOLERANCE, Chain, as_mask
from sparsezv.errors import InputError, SamplerError, located, unknown, whole_number
from sparsezv.linalg import matrices
from sparsezv.properties import Question, measure_of
from sparsezv.runtime.types import MatrixLike, Sparse
from sparsezv.sampling.controls import LikelihoodRatio
from sparsezv.sampling.sampler import Sampler

from ..distributions import Distribution
from .clocks import Clock
from .paths import Paths


@dataclass(frozen=True, eq=False)
class Event:
    """An event, whose clock has a frozen continuous `law` from scipy.stats, or a constant one.

    Parameters
    ----------
    routing
        For each state in which the event is active, the next state. Or a matrix of probabilities,
        whose rows are empty where it is not active.
    speed
        A number, or one for each state. At speed 0 the clock waits, and keeps its reading.
    """

    law: Any
    routing: Mapping[int, int] | MatrixLike
    _: KW_ONLY
    speed: ArrayLike = 1.0


def _routing(given: Mapping[int, int] | MatrixLike, n: int) -> Sparse:
    if isinstance(given, Mapping):
        for states in list(given), list(given.values()):
            for state in states:
                as_mask([state], n, "routing")
        given = sp.csr_array(
            (np.ones(len(given)), (list(given), list(given.values()))), shape=(n, n)
        )
    R = matrices.as_nonnegative(given, "routing")
    if R.shape[0] != n:
        raise InputError(f"routing has shape {R.shape}, but there are {n} states")
    sums = matrices.row_totals(R)
    if (bad := (sums > 0) & (np.abs(sums - 1) > ROW_SUM_TOLERANCE)).any():
        raise InputError(
            f"the routing from state {bad.argmax()} sums to {sums[bad.argmax()]:.10g}, not 1"
        )
    return matrices.with_data(R, R.data / sums[matrices.entry_rows(R)])


def _shared_distributions(*known: Distribution) -> Callable[[Any], Distribution]:
    """Events that are given the same distribution share its tables."""
    made = {x.frozen: x for x in known if x.frozen}
    return lambda y: made.setdefault((x := Distribution(y, "the distribution")).frozen or x.low, x)


def _require_support(name: str, clock: Clock) -> None:
    own, new = clock.dist, clock.proposed_dist
    problem = f'the proposal misses the support of event "{name}"'
    if own.frozen is None and new.frozen is not None:
        raise SamplerError(f"{problem}: its clock is the constant {own.low:g}")
    if new.low > own.low or new.high < own.high:
        raise SamplerError(
            f"{problem}: its clock lies in [{own.low:g}, {own.high:g}], "
            f"not [{new.low:g}, {new.high:g}]"
        )
    if (missed := matrices.values_on(clock.routing, clock.proposed_routing) == 0).any():
        x, y = matrices.row_of(clock.routing, k := int(missed.argmax())), clock.routing.indices[k]
        raise SamplerError(f"{problem}: it never goes from state {x} to state {y}")


class Process:
    """A process on the states 0 to ``states - 1``, which starts in `initial` with new clocks.

    `events` maps names to `Event`. Labels and state rewards are as for `Chain.from_rates`.
    """

    def __init__(
        self,
        states: int,
        events: Mapping[str, Event],
        *,
        initial: int = 0,
        labels: Mapping[str, ArrayLike] | None = None,
        rewards: Mapping[str, Any] | None = None,
    ) -> None:
        n, self._clocks = whole_number(states, "states"), {}
        if not events:
            raise InputError("a process needs at least one event")
        dist_of = _shared_distributions()
        for name, event in events.items():
            with located(f'event "{name}"'):
                dist, R = dist_of(event.law), _routing(event.routing, n)
                self._clocks[name] = Clock(
                    dist, dist, R, R, matrices.as_vector(event.speed, n, "speed")
                )
        graph = sum(sp.diags_array(x.speed) @ x.routing for x in self._clocks.values())
        self._graph = Chain.from_rates(
            graph, initial=whole_number(initial, "initial", 0), labels=labels, rewards=rewards
        )

    def sampler(
        self,
        measure: Question,
        *,
        laws: Mapping[str, Any] | None = None,
        routing: Mapping[str, Any] | None = None,
        estimator: str = "filtered",
        control: LikelihoodRatio | None = None,
        regenerative: bool | None = None,
    ) -> Sampler:
        """A sampler that draws the named events' clocks from other `laws`, or uses other `routing`.

        It takes reach probabilities, rewards up to or at a time, mean times and rewards until a
        target, and long-run means. A cycle of a long-run mean ends on entering ``regenerate_at``
        (by default the initial state) with every clock new or exponential.

        Parameters
        ----------
        estimator
            "filtered" or "product"; see `Sampler`.
        control
            ``controls.LikelihoodRatio()``, to use the ratio of each path as a control variate.
        regenerative
            Whether a measure without a time bound is put together from cycles. By default it is
            where paths are long, and a mean time or reward always is under a proposal.
        """
        if estimator not in ("filtered", "product"):
            raise unknown("estimator", estimator, ["filtered", "product"])
        if not isinstance(control, LikelihoodRatio | None):
            raise InputError("the control of a process must be controls.LikelihoodRatio()")
        laws, routing, clocks = laws or {}, routing or {}, dict(self._clocks)
        dist_of = _shared_distributions(*(clock.dist for clock in clocks.values()))
        for name in [*laws, *routing]:
            if name not in clocks:
                raise unknown("event", name, clocks)
            with located(f'event "{name}"'):
                R = routing.get(name, clocks[name].routing)
                clocks[name] = clocks[name]._replace(
                    proposed_dist=dist_of(laws[name]) if name in laws else clocks[name].dist,
                    proposed_routing=_routing(R, self._graph.n_states),
                )
            _require_support(name, clocks[name])
        asked, product = measure_of(self._graph, measure), estimator == "product"
        return Sampler._of(
            Paths(list(clocks.values()), self._graph, asked, product, control, regenerative)
        )

    def __repr__(self) -> str:
        return f"Process({self._graph.n_states} states, events={list(self._clocks)})"
