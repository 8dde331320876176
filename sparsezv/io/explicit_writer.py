"""Writing PRISM's explicit format: one ``.pexp``, or ``.tra`` with its companions."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from sparsezv.chain import Chain
from sparsezv.errors import InputError
from sparsezv.linalg.matrices import entry_rows
from sparsezv.runtime.types import Floats, Ints

from .explicit import companions
from .files import bare, replacing, suffix
from .writing import batches, losses, plain_names, write_rows


def write(chain: Chain, path: Path) -> list[str]:
    lost = losses(chain, ["labels", "rewards", "state variables", "initial states"])
    sections = _sections(chain, lost)
    if suffix(path) == ".pexp":
        with replacing(path) as stream:
            for section in sections.values():
                section(stream)
        return lost
    packing = path.name[len(bare(path).name) :]
    paths = {
        path.with_name(bare(path).stem + end + packing): end for end in sections if end != ".tra"
    }
    for other, content, _ in companions(path):
        if other not in paths:
            raise InputError(
                f"{other} would be read as the {content} of this model; "
                "remove it or choose another name"
            )
    for each in paths:
        if (model := bare(each).with_suffix(".tra")) != bare(path) and model.exists():
            raise InputError(f"{each} would be read as part of {model}; choose another name")
    with ExitStack() as stack:  # no file is replaced until all are written
        for each, end in {path: ".tra", **paths}.items():
            sections[end](stack.enter_context(replacing(each)))
    return lost


def _sections(chain: Chain, lost: list[str]) -> dict[str, Callable[[IO[bytes]], None]]:
    """A writer for each ending of a file name."""
    n, matrix = chain.n_states, chain.matrix
    edges = entry_rows(matrix), matrix.indices
    heading = f"# Transitions ({chain.kind.upper()})"
    labels = {name: chain.labels[name] for name in plain_names(chain.labels, "label", '"', lost)}
    sections: dict[str, Callable[[IO[bytes]], None]] = {
        ".tra": partial(_entries, heading, n, edges, matrix.data),
        ".lab": partial(_labels, labels | {"init": chain.initial > 0}),
    }
    if names := plain_names(chain.variables, "variable", '":(), #', lost):
        sections[".sta"] = partial(_variables, {name: chain.variables[name] for name in names})
    for i, name in enumerate(plain_names(chain.rewards, "reward", '"', lost), 1):
        (f, g), middle = chain.rewards[name], f".{i}" * (len(chain.rewards) > 1 and name != "")
        heading = "# Reward structure" + f' "{name}"' * bool(name)
        f = np.zeros(n) if f is None else f
        sections[f"{middle}.srew"] = partial(
            _entries, f"{heading}\n# State rewards", n, (np.arange(n),), f
        )
        if g is not None:
            sections[f"{middle}.trew"] = partial(
                _entries, f"{heading}\n# Transition rewards", n, edges, g
            )
    return sections


def _entries(
    heading: str, n: int, places: tuple[Ints, ...], values: Floats, stream: IO[bytes]
) -> None:
    (kept,) = np.nonzero(values)
    stream.write(f"{heading}\n{n} {kept.size}\n".encode())
    write_rows(stream, "{} " * len(places) + "{}", *(x[kept] for x in (*places, values)))


def _labels(labels: dict[str, Any], stream: IO[bytes]) -> None:
    names = ["init", *(name for name in labels if name != "init")]
    head = " ".join(f'{i}="{name}"' for i, name in enumerate(names))
    stream.write(f"# Labels\n{head}\n".encode())
    for batch in batches(labels["init"].size):
        lines = np.full(labels["init"][batch].size, "", object)
        for i, name in enumerate(names):
            lines[labels[name][batch]] += f" {i}"
        (states,) = np.nonzero(lines)
        stream.write("".join(map("{}:{}\n".format, states + batch.start, lines[states])).encode())


def _variables(variables: dict[str, Any], stream: IO[bytes]) -> None:
    stream.write(f"# States\n({','.join(variables)})\n".encode())
    columns = [
        np.where(x, "true", "false") if x.dtype == np.bool_ else x for x in variables.values()
    ]
    template = "{}:(" + ",".join(["{}"] * len(columns)) + ")"
    write_rows(stream, template, np.arange(columns[0].size), *columns)
