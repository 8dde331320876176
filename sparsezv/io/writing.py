"""What the writers of text formats share."""

from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from sparsezv.chain import Chain
from sparsezv.expressions.syntax import CHECKPOINT_EVERY
from sparsezv.runtime.progress import checkpoint


def batches(count: int) -> Iterator[slice]:
    """The lines to format between checkpoints."""
    for start in range(0, count, CHECKPOINT_EVERY):
        checkpoint(f"writing line {start:,} of {count:,}")
        yield slice(start, start + CHECKPOINT_EVERY)


def write_rows(stream: IO[bytes], template: str, *columns: Any) -> None:
    """One line for each entry of the columns. Doubles keep every digit."""
    for batch in batches(len(columns[0])):
        pieces = (np.asarray(column[batch]).tolist() for column in columns)
        stream.write("".join(map(f"{template}\n".format, *pieces)).encode())


def losses(chain: Chain, holds: Iterable[str]) -> list[str]:
    """What the chain has beyond the parts that a format `holds`."""
    starts = chain.initial[chain.initial > 0]
    has = {
        "labels": chain.labels,
        "rewards": chain.rewards,
        "state variables": chain.variables,
        "constants": chain.constants,
        "state names": chain.state_names,
        "initial states": chain.initial[0] != 1,
        "initial probabilities": np.ptp(starts),
    }
    return [part for part, content in has.items() if content and part not in holds]


def plain_names(names: Iterable[str], what: str, forbidden: str, lost: list[str]) -> list[str]:
    """The names that the format can spell. The others are added to `lost`."""
    names = list(names)
    bad = [name for name in names if not name.isprintable() or set(name) & set(forbidden)]
    lost.extend(f"{what} {name!r}, whose name it cannot spell" for name in bad)
    return [name for name in names if name not in bad]
