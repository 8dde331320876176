"""What the commands do for a fault tree."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

from sparsezv.errors import InputError, SparseZVError
from sparsezv.runtime.display import Table
from sparsezv.runtime.progress import time_limit

from .kinds import is_tree

if TYPE_CHECKING:
    from sparsezv.models.trees.tree import FaultTree
    from sparsezv.models.trees.weak_points import Ranked


def usual_properties(tree: "FaultTree", timed: bool) -> dict[str, str]:
    """Where no event has a lifetime, one chance says it all."""
    from sparsezv.models.trees.graph import EVENT

    events = [tree._system[name].event for name in tree._system.of_kind(EVENT)]
    is_timeless = all(x._is_markov and not x._rate for x in events)
    wanted = {
        "unreliability": ('P=? [ F<=T "failed" ]', timed),
        "chance of failure": ('P=? [ F "failed" ]', is_timeless and not timed),
        "mean time to failure": ('T=? [ F "failed" ]', True),
        "unavailability": ('S=? [ "failed" ]', tree._is_repairable),
    }
    return {name: text for name, (text, applies) in wanted.items() if applies}


class Finding(NamedTuple):
    key: str  # in JSON
    point: Mapping[str, float]
    ranked: "Ranked"

    def table(self) -> Table:
        table, point = self.ranked._table(), ", ".join(f"{x}={y}" for x, y in self.point.items())
        return replace(table, title=table.title + (point and f" ({point})"))


class WeakPoints:
    """One that cannot be found does not cost the other results."""

    def __init__(self, cut_sets: int | None, importance: bool, timeout: float | None) -> None:
        self._keys = ["cut_sets"] * bool(cut_sets) + ["importance"] * importance
        self._most, self._timeout = cut_sets or 0, timeout
        self.found, self.errors = list[Finding](), list[str]()

    def require_tree(self, model: object) -> None:
        if self._keys and not is_tree(model):
            raise InputError(
                "--cut-sets and --importance need a fault tree, without --initial or a --label "
                "by numbers"
            )

    def add(self, tree: Any, times: Sequence[float], point: Mapping[str, float]) -> None:
        for key, time in product(self._keys, [*times] if times else [None]):
            try:
                with time_limit(self._timeout):
                    ranked = (
                        tree.importance(time)
                        if key == "importance"
                        else tree.cut_sets(self._most, time)
                    )
                self.found.append(Finding(key, point, ranked))
            except SparseZVError as error:
                self.errors.append(f"{key.replace('_', ' ')}: {error}")

    def json(self) -> dict[str, list[dict[str, Any]]]:
        return {key: list(self._rows(key)) for key in self._keys}

    def _rows(self, key: str) -> Iterator[dict[str, Any]]:
        for _, point, ranked in (x for x in self.found if x.key == key):
            place = {"time": ranked.time} | ({"constants": dict(point)} if point else {})
            yield from (row._asdict() | place for row in ranked.rows)
