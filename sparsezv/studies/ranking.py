"""Importance measures, from three probabilities of being down: ``Q`` as things are, ``Q1`` with
the event failed, and ``Q0`` with it working."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from sparsezv.runtime.display import Shown, Table


class _Leading(NamedTuple):
    event: str
    birnbaum: float
    fussell_vesely: float


class Importance(_Leading):
    """`birnbaum` is ``Q1 - Q0``, `fussell_vesely` is ``1 - Q0 / Q``, `risk_achievement` is
    ``Q1 / Q`` and `risk_reduction` is ``Q / Q0``. As a tuple, it is the event and the first two."""

    risk_achievement: float
    risk_reduction: float

    @classmethod
    def of(
        cls, event: str, birnbaum: float, share: float, worse: float, left: float
    ) -> "Importance":
        """`worse` is ``Q1 / Q`` and `left` is ``Q0 / Q``."""
        row = cls(event, float(birnbaum), float(share))
        row.risk_achievement, row.risk_reduction = (
            float(worse),
            1 / float(left) if left else math.inf,
        )
        return row

    def __repr__(self) -> str:
        return f"Importance({', '.join(f'{x}={y!r}' for x, y in fields_of(self).items())})"


def fields_of(row: Any) -> dict[str, Any]:
    return {**row._asdict(), **getattr(row, "__dict__", {})}


@dataclass(frozen=True, eq=False)
class Ranked(Shown):
    """`rows`, the greatest first. At `time`, the system is down with probability `value`."""

    time: float
    value: float
    rows: tuple[Any, ...]
    _subject: str

    def _table(self) -> Table:
        when = "in the long run" if self.time == math.inf else f"at {self.time:g}"
        names = fields_of(self.rows[0]) if self.rows else ()
        header = [x.replace("_v", "-v").replace("_", " ") for x in names]
        rows = [
            [", ".join(x) if isinstance(x, tuple) else x for x in fields_of(row).values()]
            for row in self.rows
        ]
        return Table(header, rows, ["there are none"] * (not rows), f"{self._subject} {when}")


def ranked(time: float, value: float, rows: Iterable[Importance]) -> Ranked:
    """Rows that differ only by rounding keep their order."""

    def rank(row: Importance) -> list[float]:
        return [-float(f"{x:.8g}") for x in (row.fussell_vesely, row.birnbaum)]

    return Ranked(time, value, tuple(sorted(rows, key=rank)), "importance")


def difference(a: float, b: float, rtol: float) -> float:
    """Of values that are known to `rtol`; 0 if that does not tell them apart."""
    return a - b if abs(a - b) > rtol * max(a, b) else 0.0
