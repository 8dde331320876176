"""Results as files: the value from each state, and any table."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sparsezv.chain import Chain
from sparsezv.errors import InputError
from sparsezv.exact.solution import Solution

from .files import PathLike, interruptible, replacing, suffix
from .tables import as_text
from .writing import batches


def checked_path(path: PathLike) -> Path:
    if suffix(path := Path(path)) not in (".csv", ".npy"):
        raise InputError(f"cannot write {path}: the suffix must be .csv or .npy")
    return path


def table_path(path: PathLike) -> Path:
    if suffix(path := Path(path)) != ".csv":
        raise InputError(f"cannot write {path}: the suffix must be .csv")
    return path


def write_table(header: Sequence[str], rows: Iterable[Sequence[Any]], path: PathLike) -> None:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows(interruptible([list(map(as_text, header)), *rows], f"writing {path}"))
    with replacing(table_path(path)) as stream:
        stream.write(text.getvalue().encode())


def write(chain: Chain, solutions: Sequence[tuple[str, Solution]], path: Path) -> None:
    """An array has the values alone, with a row for each solution if there are several."""
    with replacing(path) as stream:
        if suffix(path) == ".npy":
            values = np.array([found.values for _, found in solutions])
            np.save(stream, values[0] if len(values) == 1 else values, allow_pickle=False)
            return
        columns = [("state", np.arange(chain.n_states)), *chain.variables.items()]
        if chain.state_names:
            columns.insert(1, ("name", np.array(list(map(as_text, chain.state_names)))))
        for name, found in solutions:
            parts = {
                "value": found.values,
                "lower": found.lowers,
                "upper": found.uppers,
                "log_value": found.log_values,
            }
            columns += [
                (f"{name}: {part}" if len(solutions) > 1 else part, x) for part, x in parts.items()
            ]
        for batch in batches(chain.n_states):
            writer = csv.writer(text := io.StringIO(), lineterminator="\n")
            writer.writerows([[as_text(name) for name, _ in columns]] * (batch.start == 0))
            writer.writerows(zip(*(x[batch].tolist() for _, x in columns), strict=True))
            stream.write(text.getvalue().encode())
