"""Results as tables. The terminal, notebooks and the report all show the same ones."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

MOST_LISTED = 30  # entries of a list in a table of facts; more would swamp it


def printable(text: str) -> str:
    """Names come from files, so their control characters must not reach a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def cell(value: object, digits: int = 6) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return f"{value:,}" if value < 10**9 else f"{value:.2g}"
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()
    title: str = ""

    @classmethod
    def of_facts(cls, facts: Mapping[str, Any]) -> "Table":
        def text(value: Any) -> str:
            if isinstance(value, dict):
                value = [f"{name} {cell(x)}" for name, x in value.items()]
            if isinstance(value, list):
                return ", ".join(value[:MOST_LISTED]) + ", ..." * (len(value) > MOST_LISTED)
            return cell(value)

        return cls(
            ["", ""], [(name.replace("_", " "), text(x)) for name, x in facts.items() if text(x)]
        )

    def html(self) -> str:
        def row(tag: str, values: Sequence[object]) -> str:
            cells = (
                f'<{tag} style="text-align:left">{html.escape(cell(x))}</{tag}>' for x in values
            )
            return f"<tr>{''.join(cells)}</tr>"

        caption = f"<caption>{html.escape(cell(self.title))}</caption>" * bool(self.title)
        head = row("th", self.header) * any(self.header)
        notes = "".join(f"<p>{html.escape(cell(note))}</p>" for note in self.notes)
        return f"<table>{caption}{head}{''.join(row('td', x) for x in self.rows)}</table>{notes}"


class Shown(ABC):
    """A result that a notebook shows as a table."""

    @abstractmethod
    def _table(self) -> Table: ...

    def _repr_html_(self) -> str:
        return self._table().html()
