"""The elements of a dynamic fault tree, as in Galileo: basic events and gates."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

from sparsezv.errors import InputError, located, positive_number, unknown, whole_number

MAX_PHASES = 1000  # a limit on input, as each phase is a state; no method depends on it
#: Galileo's word for each attribute that is one number.
ATTRIBUTES = {
    "failure_rate": "lambda",
    "probability": "prob",
    "dormancy": "dorm",
    "repair_rate": "repair",
    "restoration": "res",
    "coverage": "cov",
    "phases": "phases",
    "interval": "interval",
}
_SPARES = {"csp": 0.0, "hsp": 1.0, "wsp": None, "spare": None}
_WORDS = ["and", "or", "2of3", "vot2", "pand", "por", *_SPARES, "fdep", "pdep=0.5", "seq", "mutex"]


def opposite(p: float) -> float:
    """The complement of a probability as typed: 0.999999999999 leaves 1e-12 to the last digit."""
    return float(1 - Fraction(repr(p)))


@dataclass(frozen=True)
class BasicEvent:
    """A leaf of a fault tree. It needs `failure_rate`, `probability`, `weibull` or `lognormal`.

    Parameters
    ----------
    failure_rate
        The rate of each of its `phases`. It fails at the end of the last.
    probability
        Alone, that of being failed from the start. With a lifetime, that it can fail at all.
    dormancy
        The factor on its rate while it waits as a spare. By default 0 under "csp", and otherwise 1.
    restoration
        The share of its faults that pass without harm.
    coverage
        The share of its failures that do not bring the top event about at once.
    interval
        An inspection notices it once so many phases have passed.
    weibull
        The shape and the scale of its lifetime.
    lognormal
        The mean and the standard deviation of the logarithm of its lifetime.
    """

    name: str
    _: KW_ONLY
    failure_rate: float | None = None
    probability: float | None = None
    dormancy: float | None = None
    repair_rate: float = 0.0
    restoration: float = 0.0
    coverage: float = 1.0
    phases: int = 1
    interval: int = 0
    weibull: tuple[float, float] | None = None
    lognormal: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        _check_name(self.name)
        with located(f'event "{self.name}"'):
            for name in ATTRIBUTES:
                if getattr(self, name) is not None or name not in list(ATTRIBUTES)[:3]:
                    object.__setattr__(self, name, _checked(name, getattr(self, name)))
            for name in "weibull", "lognormal":
                if (given := getattr(self, name)) is not None:
                    object.__setattr__(self, name, _pair(name, given))
            self._check_together()

    def _check_together(self) -> None:
        lifetimes = sum(x is not None for x in (self.failure_rate, self.weibull, self.lognormal))
        if lifetimes > 1:
            raise InputError("it has two distributions")
        if not lifetimes and self.probability is None:
            raise InputError("it needs lambda, prob, shape and rate, or mean and stddev")
        if self.interval > self.phases:
            raise InputError(f"interval is {self.interval}, beyond its {self.phases} phases")
        if self.failure_rate is None and (self.phases > 1 or self.restoration):
            raise InputError("phases and res need a rate of failure (lambda)")
        if not self._is_markov and (self.repair_rate or self.interval):
            raise InputError("a Weibull or log-normal event cannot be repaired or inspected")

    @property
    def _is_markov(self) -> bool:
        return self.weibull is self.lognormal is None

    @property
    def _is_drawn(self) -> bool:
        """Whether it has no lifetime, and only a probability of being failed from the start."""
        return self._is_markov and self.failure_rate is None

    @property
    def _chance(self) -> float:
        return 1.0 if self.probability is None else self.probability

    @property
    def _rate(self) -> float:
        return (self.failure_rate or 0.0) * (opposite(self.restoration) if self.restoration else 1)


def _check_name(name: Any) -> None:
    if not isinstance(name, str) or not name or '"' in name:
        raise InputError(f"a name must be text without quotation marks, not {name!r:.60}")


def _checked(name: str, value: Any) -> float:
    what = name if ATTRIBUTES[name] == name else f"{name} ({ATTRIBUTES[name]})"
    if name in ("phases", "interval"):
        if (count := whole_number(value, what, int(name == "phases"))) > MAX_PHASES:
            raise InputError(f"{what} must be at most {MAX_PHASES:,}, not {count:,}")
        return count
    most = 1.0 if name in ("probability", "restoration", "coverage") else 1e300
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= most):
        limits = "from 0 to 1" if most == 1 else "finite, and 0 or more"
        raise InputError(f"{what} must be {limits}, not {value!r}")
    return float(value)


def _pair(name: str, given: Any) -> tuple[float, float]:
    if not isinstance(given, Sequence) or len(given) != 2:
        raise InputError(f"{name} must be two numbers, not {given!r:.60}")
    if name == "weibull":
        return positive_number(given[0], "shape"), positive_number(given[1], "the scale (rate)")
    if not (isinstance(given[0], Real) and math.isfinite(given[0])):
        raise InputError(f"mean must be a finite number, not {given[0]!r}")
    return float(given[0]), positive_number(given[1], "stddev")


class Meaning(NamedTuple):
    """The type of a gate and its parameters, parsed from Galileo's word."""

    family: str  # vote, pand, por, spare, dependency, seq, mutex or inspection
    count: int | None = None  # type: ignore[assignment]  # votes, None for all; or phases
    number: float | None = None  # a probability, a default dormancy, a rate or a period
    strict: bool = False  # whether simultaneous failures are out of order


@dataclass(frozen=True)
class Gate:
    """Any element but a basic event. `kind` is Galileo's word, such as "and", "2of3", "pand",
    "csp", "fdep", "pdep=0.2", "seq" or "2insp4". `inputs` are names; a trigger comes first."""

    name: str
    kind: str
    inputs: Sequence[str]

    def __post_init__(self) -> None:
        _check_name(self.name)
        with located(f'gate "{self.name}"'):
            if isinstance(self.inputs, str) or not isinstance(self.inputs, Sequence):
                raise InputError(f"inputs must be a list of names, not {self.inputs!r:.60}")
            object.__setattr__(self, "inputs", tuple(self.inputs))
            for name in self.inputs:
                _check_name(name)
            if len(self.inputs) < 1 + (self._meaning.family == "dependency"):
                raise InputError(
                    "it needs a trigger and a dependent" if self.inputs else "it has no inputs"
                )

    @cached_property
    def _meaning(self) -> Meaning:
        word = str(self.kind).lower()
        if word in ("and", "or"):
            return Meaning("vote", 1 if word == "or" else None)
        if word in _SPARES:
            return Meaning("spare", number=_SPARES[word])
        if word in ("seq", "mutex"):
            return Meaning(word)
        if match := re.fullmatch(r"(pand|por)(-incl|<=|(-excl|<))?", word):
            return Meaning(match[1], strict=bool(match[3]))
        if match := re.fullmatch(r"vot([0-9]{1,9})|([0-9]{1,9})of([0-9]{1,9})", word):
            votes, size = int(match[1] or match[2]), len(self.inputs)
            if match[3] and int(match[3]) != size:
                raise InputError(f"{word} needs {match[3]} inputs, but it has {size}")
            if not 1 <= votes <= size:
                raise InputError(f"a vote of {votes} out of {size} is impossible")
            return Meaning("vote", votes)
        if match := re.fullmatch(r"fdep|pdep=(.*)", word):
            p = 1.0 if match[1] is None else _checked("probability", _number(match[1]))
            return Meaning("dependency", number=p)
        if match := re.fullmatch(r"([0-9]{0,9})insp(.+)", word):
            phases = int(_checked("phases", int(match[1]))) if match[1] else 0
            what = "the rate of an inspection" if phases else "the period of an inspection"
            return Meaning("inspection", phases, positive_number(_number(match[2]), what))
        raise unknown("kind of gate", word, [*_WORDS, "insp4", "2insp4"])


def _number(text: str) -> Any:
    """Text that is no number is left for the check of its range to refuse."""
    try:
        return float(text)
    except ValueError:
        return text


Element: TypeAlias = BasicEvent | Gate
