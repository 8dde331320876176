"""One chain for several properties."""

from collections.abc import Iterable
from typing import TypeAlias

from sparsezv.chain import Chain
from sparsezv.expressions import typed

from .building import Needs

#: A chain, and how many instant states it has passed over.
Built: TypeAlias = tuple[Chain, int]


class Shared:
    """What the properties to come will need, and the last chain that was built."""

    def __init__(self, coming: Iterable[Needs] = ()) -> None:
        """`coming` is not read until a chain is to be built."""
        self._unread, self._coming = iter(coming), list[Needs]()
        self._kept: tuple[Needs, Built] | None = None

    def find(self, wanted: Needs) -> Built | None:
        """A chain that does not serve is let go, to make room for the next."""
        if self._kept:
            built, (_, passed) = self._kept
            if (_stops_alike(built, wanted) or (_is_whole(built) and not passed)) and (
                wanted.labels.keys() <= built.labels.keys()
                and {*wanted.rewards} <= {*built.rewards}
            ):
                return self._kept[1]
        self._kept = None
        return None

    def widened(self, wanted: Needs, order: Iterable[str]) -> Needs:
        """With the labels and rewards of the other properties that the same states serve. The
        rewards keep their `order`, as the first is the default."""
        self._coming += self._unread
        served = [x for x in self._coming if _is_whole(wanted) or _stops_alike(wanted, x)]
        if not served:
            return wanted
        rewards = {name for x in (wanted, *served) for name in x.rewards}
        return wanted._replace(
            labels={name: label for x in (wanted, *served) for name, label in x.labels.items()},
            rewards=[name for name in order if name in rewards],
        )

    def keep(self, needs: Needs, built: Built) -> None:
        self._kept = (needs, built) if len(self._coming) > 1 else None


def _is_whole(needs: Needs) -> bool:
    return needs.stop is typed.FALSE


def _stops_alike(built: Needs, wanted: Needs) -> bool:
    return built.stop == wanted.stop and built.after_step == wanted.after_step
