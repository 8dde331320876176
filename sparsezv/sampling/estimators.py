"""The estimators of a path: likelihood ratios, and conditional Monte Carlo in continuous time.

Most take no option and are named by a string. Those of Fox and Glynn that do are classes here.
"""

from dataclasses import dataclass
from typing import TypeAlias

from sparsezv.errors import InputError, positive_number, unknown, whole_number

__all__ = ["JumpCount", "Stratified", "Uniformized"]


@dataclass(frozen=True, kw_only=True)
class Conversion:
    rate: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in ("copies", "splits") and value != "auto":
                whole_number(value, name)
            elif name in ("rate", "until") and value is not None:
                positive_number(value, name)


@dataclass(frozen=True, kw_only=True)
class Uniformized(Conversion):
    """The mean given the uniformized chain. Each run of null jumps is drawn in one step.

    Parameters
    ----------
    rate
        Of uniformization. The default, the greatest exit rate, has the least variance.
    copies
        The number of sequences of null jumps that are averaged over one jump chain; with "auto",
        that which makes exact variance times cost least.
    """

    copies: int | str = 1


@dataclass(frozen=True, kw_only=True)
class JumpCount(Conversion):
    """The mean given the uniformized chain and its number of jumps up to the time `until`, which
    is the horizon by default and cannot be less."""

    until: float | None = None


@dataclass(frozen=True, kw_only=True)
class Stratified(Conversion):
    """Like `JumpCount`, with the likely counts summed over and only the others drawn.

    Shortly before the likely counts, a path splits into `splits` paths; with "auto", into the
    number that makes exact variance times cost least.
    """

    splits: int | str = 1


Estimator: TypeAlias = str | Uniformized | JumpCount | Stratified

#: These draw holding times, so they can also end a discounted path at a random time.
WITH_STAYS = "path", "mean-holding"
NAMED: dict[str, Estimator] = {
    **{x: x for x in ("auto", "filtered", "product", *WITH_STAYS, "jump-chain")},
    "uniformized": Uniformized(),
    "jump-count": JumpCount(),
    "stratified": Stratified(),
    "splitting": "splitting",
}


def name_of(estimator: Estimator) -> str:
    """As on the command line, with the options that are not the defaults."""
    if isinstance(estimator, str):
        return estimator
    name, plain = next(x for x in NAMED.items() if type(x[1]) is type(estimator))
    options = [f"{x}={y}" for x, y in vars(estimator).items() if y != getattr(plain, x)]
    return f"{name}({', '.join(options)})" if options else name


def resolved(estimator: Estimator) -> Estimator:
    if isinstance(estimator, Conversion):
        return estimator
    if not isinstance(estimator, str):
        raise InputError(f"expected the name of an estimator, not {estimator!r}")
    if estimator not in NAMED:
        raise unknown("estimator", estimator, NAMED)
    return NAMED[estimator]
