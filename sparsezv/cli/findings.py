"""What `solve` finds beside values: sensitivities, cut sets, importance and sequences."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from sparsezv.errors import InputError, SparseZVError
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.runtime.display import Table
from sparsezv.runtime.progress import time_limit
from sparsezv.studies.answers import Answer, each_or_none, heading, identity
from sparsezv.studies.ranking import fields_of

from .kinds import is_tree


class Finding(NamedTuple):
    key: str  # in JSON
    title: str  # the subject of sensitivities, or else what follows the table's own
    place: dict[str, Any]
    result: Any

    def table(self) -> Table:
        table: Table = self.result._table()
        return replace(table, title=table.title + self.title)

    def rows(self) -> Iterator[dict[str, Any]]:
        if self.key == "sequences":
            ways = [row._asdict() for row in self.result.rows]
            yield {"ways": ways, "rest": self.result.rest, "notes": self.result.notes} | self.place
        else:
            time = {"time": self.result.time} if self.key != "sensitivities" else {}
            yield from (fields_of(row) | time | self.place for row in self.result.rows)


@dataclass
class Findings:
    """One that cannot be found does not cost the other results."""

    sensitivities: bool
    cut_sets: int | None
    importance: bool
    sequences: int | None
    down: str | None
    options: Options
    found: list[Finding] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    @property
    def keys(self) -> list[str]:
        every = "sensitivities", "cut_sets", "importance", "sequences"
        return [key for key in every if getattr(self, key)]

    def add(
        self,
        study: Study,
        answers: Sequence[Answer],
        times: Sequence[float],
        point: Mapping[str, Any],
    ) -> None:
        if not self.keys:
            return
        from sparsezv.studies.events import importance_in
        from sparsezv.studies.failure_sequences import sequences_in
        from sparsezv.studies.parameters import sensitivities_in

        model: Any = study.model
        work: Callable[[], Any]
        if self.cut_sets and not is_tree(model):
            raise InputError(
                "--cut-sets needs a fault tree, without --initial or a --label by numbers"
            )
        for x in answers if self.sensitivities else ():
            work = partial(sensitivities_in, study, x.at_its_time(), self.options)
            self._add("sensitivities", heading(x.asked, x.time), identity(x.asked, x.time), work)
        words = ", ".join(f"{name}={value}" for name, value in point.items())
        where = (f" ({words})", {"constants": dict(point)}) if point else ("", {})
        for time in each_or_none(times):
            if self.cut_sets:
                self._add("cut_sets", *where, partial(model.cut_sets, self.cut_sets, time))
            if self.importance:
                work = partial(importance_in, study, time, self.down, self.options)
                self._add("importance", *where, work)
        if self.sequences:
            work = partial(sequences_in, study, self.sequences, self.down, None)
            self._add("sequences", *where, work)

    def _add(self, key: str, title: str, place: dict[str, Any], work: Callable[[], Any]) -> None:
        try:
            with time_limit(self.options.timeout):
                self.found.append(Finding(key, title, place, work()))
        except SparseZVError as error:
            subject = title if key == "sensitivities" else key.replace("_", " ") + title
            self.errors.append(f"{subject}: {error}")

    def tables(self) -> list[Table]:
        return [x.table() for key in self.keys for x in self.found if x.key == key]

    def json(self) -> dict[str, list[dict[str, Any]]]:
        return {
            key: [row for x in self.found if x.key == key for row in x.rows()] for key in self.keys
        }
