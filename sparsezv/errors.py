"""Every error that sparsezv raises on purpose."""

import difflib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any, cast


class SparseZVError(Exception):
    """Base of every error raised on purpose."""


class InputError(SparseZVError, ValueError):
    """A model, property, file or option is invalid. The message names the cause and the place."""


class MissingExtraError(SparseZVError, ImportError):
    """An optional dependency is needed and not installed."""


class SamplerError(SparseZVError):
    """A sampler would be biased, might never end, or could not finish a path."""


class SolveError(SparseZVError):
    """A value could not be certified to the tolerance, or in the time or memory at hand.

    Attributes
    ----------
    lower, upper
        The best proved bounds: numbers, or arrays where a vector was asked for.
    """

    lower: Any = -math.inf
    upper: Any = math.inf

    def within(self, lower: Any, upper: Any) -> "SolveError":
        """A copy with bounds on the value that the caller asked for.

        Only a public function calls this, as it ends. Inside the package an error carries no
        number, so the bounds of a part cannot pass for those of the whole.
        """
        error = type(self)(*self.args)
        error.lower, error.upper = lower, upper
        return error

    def plain(self) -> "SolveError":
        """A copy without bounds, which keeps no frame and no array alive."""
        return type(self)(*self.args)


class OutOfTimeError(SolveError, TimeoutError):
    """The time limit has passed."""


class OutOfMemoryError(SolveError):
    """The next step would not fit in memory."""


class SparseZVWarning(UserWarning):
    """The call succeeded, but something was left out or cannot be trusted."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any `InputError` that does not start with it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(place)):
            raise
        raise InputError(f"{place}: {error}") from None


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Counts may be written as 1e6."""
    if not (isinstance(value, Real) and least <= float(value) < 2**63 and value % 1 == 0):
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(cast(float, value))


def positive_number(value: Any, name: str, below: float = math.inf) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < below):
        what = "a positive number" if below == math.inf else f"a number between 0 and {below:g}"
        raise InputError(f"{name} must be {what}, not {value!r}")
    return float(value)


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest that does."""
    names = sorted(known)
    by_folded = {other.casefold(): other for other in names}
    if near := difflib.get_close_matches(str(name).casefold(), by_folded, n=1):
        hint = f'did you mean "{by_folded[near[0]]}"?'
    elif names:
        listed = ", ".join(f'"{other}"' for other in names[:12])
        hint = f"there {'is' if len(names) == 1 else 'are'} {listed}{', ...' * (len(names) > 12)}"
    else:
        hint = "there are none"
    return InputError(f'unknown {what} "{name}"; {hint}')


def missing_extra(extra: str, purpose: str) -> MissingExtraError:
    return MissingExtraError(
        f'{purpose} needs the "{extra}" extra: '
        f'run pip install ".[{extra}]" in the sparsezv checkout'
    )
