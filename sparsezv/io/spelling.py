"""Detection of typos in names, by the symmetric-delete method."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from .files import interruptible


def near_misses(suspect: Iterable[str], known: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each suspect name that is one edit away from exactly one known name, with that name.

    Names that differ in a number or a lone letter, or from several others, are a series, not typos.
    """
    by_key, near = defaultdict(list), defaultdict[str, set[str]](set)
    for name in interruptible(suspect, "looking for typos"):
        for key in _keys(name):
            by_key[key].append(name)
    series = {marks for marks, _ in by_key}
    for other in interruptible(known if by_key else (), "looking for typos"):
        for key in _keys(other) if _marks(other) in series else ():
            for name in by_key.get(key, ()):
                near[name].add(other)
    return ((name, others.pop()) for name, others in near.items() if len(others) == 1)


def _marks(name: str) -> tuple[str, ...]:
    """What tells the members of a series apart: numbers, and letters that stand alone."""
    return tuple(
        re.findall(r"\d+|(?<![^\W\d_])[^\W\d_](?![^\W\d_])|(?<=[a-z])[A-Z](?![a-z])", name)
    )


def _keys(name: str) -> set[tuple[tuple[str, ...], str]]:
    """Two names share a key if a letter was left out, added, changed or moved."""
    word, marks = re.sub(r"[\W\d_]", "", name.casefold()), _marks(name)
    shorter = [word[:i] + word[i + 1 :] for i in range(len(word))]
    doubled = [re.sub(r"(.)\1", r"\1", word)]
    return {(marks, key) for key in [word, *doubled, *shorter * (len(word) > 3)] if len(key) > 1}
