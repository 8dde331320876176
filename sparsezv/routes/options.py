"""The options of a solve. They are checked here, once, and passed on whole."""

from dataclasses import dataclass, replace
from typing import Any

from sparsezv.errors import InputError, positive_number, whole_number
from sparsezv.linalg.strategy import check_method
from sparsezv.runtime.progress import checked_timeout

#: Relative gaps: one at which more work for a tolerance that nobody asked for gains little, as few
#: rates are known better; and the widest that still proves a digit.
GOOD, FAIR = 1e-3, 0.1


@dataclass(frozen=True)
class Options:
    """See `sparsezv.solve`. If it `is_lenient`, nobody has asked for `rtol`: bounds that are `GOOD`
    end a long search, and `FAIR` ones are an answer."""

    rtol: float = 1e-8
    method: str = "auto"
    all_states: bool = False
    timeout: float | None = None
    max_states: int | None = None
    drift: str | None = None
    is_lenient: bool = False

    def __post_init__(self) -> None:
        positive_number(self.rtol, "rtol", below=1)
        check_method(self.method)
        checked_timeout(self.timeout)
        if self.max_states is not None:
            object.__setattr__(self, "max_states", whole_number(self.max_states, "max_states"))
        if not isinstance(self.drift, str | None):
            raise InputError(f"drift must be an expression in quotes, not {self.drift!r}")

    @classmethod
    def of(cls, rtol: float | None, **others: Any) -> "Options":
        """Lenient unless a tolerance is given."""
        return cls(is_lenient=True, **others) if rtol is None else cls(rtol, **others)

    def but(self, **changes: Any) -> "Options":
        return replace(self, **changes)
