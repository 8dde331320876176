"""The figures of a safety function, and its safety integrity level by IEC 61508."""

from dataclasses import dataclass
from typing import Any

from sparsezv.exact.solution import Bounds, Solution, quotient
from sparsezv.models.components.system import System
from sparsezv.models.components.units import hours_in
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.runtime.display import Shown, Table

from .figures import Figure, Ledger


@dataclass(frozen=True, eq=False)
class Safety(Shown):
    """`pfd` is the average probability of failure on demand, and `pfh` the failures per hour.

    Their bands of IEC 61508 are those of the upper bounds: from 1 to 4, or 0 for none.
    """

    pfd: Solution
    pfh: Solution

    @property
    def sil_low_demand(self) -> int:
        return sum(self.pfd.upper < limit for limit in (1e-1, 1e-2, 1e-3, 1e-4))

    @property
    def sil_high_demand(self) -> int:
        return sum(self.pfh.upper < limit for limit in (1e-5, 1e-6, 1e-7, 1e-8))

    def _facts(self) -> dict[str, Any]:
        both = {"pfd": self.pfd, "pfh": self.pfh}
        return {
            **{
                name: {"value": x.value, "lower": x.lower, "upper": x.upper}
                for name, x in both.items()
            },
            "sil_low_demand": self.sil_low_demand,
            "sil_high_demand": self.sil_high_demand,
        }

    def _table(self) -> Table:
        rows = (
            ("probability of failure on demand", self.pfd, self.sil_low_demand, "low"),
            ("failures per hour", self.pfh, self.sil_high_demand, "high"),
        )
        return Table(
            ("measure", "value", "lower", "upper", "band"),
            [
                (name, *x.digits(10), f"{f'SIL {sil}' if sil else 'no SIL'} at {demand} demand")
                for name, x, sil, demand in rows
            ],
        )


def safety(system: System, rtol: float) -> Safety:
    ledger, hours = Ledger(Study(system), Options(rtol)), float(hours_in(system.time_unit))
    pfd = ledger.bounds(Figure("unavailability")).answer()
    frequency, obstacle = ledger.bounds(Figure("failure frequency"))
    return Safety(pfd, Bounds.judged(quotient(frequency, hours), rtol, obstacle).answer())


class Tested:
    """A `System` that an earlier release has pickled may hold one, which is dropped."""
