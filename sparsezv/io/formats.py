"""`load` and `save`: which reader or writer a file gets."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from importlib import import_module
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.chain import Chain, Kind, States, as_distribution, require_chain
from sparsezv.errors import InputError, SparseZVWarning, located, unknown
from sparsezv.models.unbuilt import Model, Unbuilt

from .constants import Overrides
from .draft import KINDS, Draft
from .files import PathLike, as_utf8, is_tar, read_bytes, suffix, tar_members

if TYPE_CHECKING:
    from sparsezv.models.components.system import System

# Each format's module is imported when it is first used.
_WRITERS = {
    ".umb": "umb.write",
    **dict.fromkeys([".tra", ".pexp"], "explicit_writer.write"),
    ".drn": "drn.write",
    ".mtx": "matrix_files.write_matrix_market",
    **dict.fromkeys([".csv", ".tsv"], "tables.write"),
}
_READERS = {
    "explicit": "explicit.read",
    "drn": "drn.read",
    "mtx": "matrix_files.read_matrix_market",
}
_LANGUAGES = {"prism": "prism.read", "jani": "jani.read", "galileo": "galileo.read"}
SUFFIXES = {
    **dict.fromkeys([".prism", ".pm", ".sm", ".nm"], "prism"),
    **dict.fromkeys([".tra", ".pexp"], "explicit"),
    **dict.fromkeys([".csv", ".tsv"], "table"),
    ".jani": "jani",
    ".dft": "galileo",
    ".drn": "drn",
    ".mtx": "mtx",
    ".toml": "components",
}
_SIGNATURES = {  # what only this format has near its start; the first match counts
    "mtx": rb"\A\s*%%?matrixmarket",
    "drn": rb"^[ \t]*@type:",
    "jani": rb'"jani-version"',
    "components": rb"^[ \t]*\[\[\s*component\s*\]\]",
    "galileo": rb'^[ \t]*toplevel\s+("|\xe2\x80\x9c|\w)',
    "prism": rb"^[ \t]*(endmodule\b|module\s+\w+\s*$)|;\s*endmodule\b",
    "explicit": rb"^#\s*transitions \(|\A\s*([cd]tmc\s+\d|\d+[ \t]+\d+[ \t]*\n)",
}


def _function(name: str) -> Callable[..., Any]:
    module, _, function = name.partition(".")
    found: Callable[..., Any] = getattr(import_module(f".{module}", __package__), function)
    return found


def load(
    path: PathLike,
    *,
    constants: Mapping[str, Any] | None = None,
    kind: Kind | None = None,
    labels: Mapping[str, States] | None = None,
    initial: ArrayLike | str | None = None,
) -> Chain:
    """Read a model in any supported format, plain or compressed.

    Parameters
    ----------
    constants
        Values for the model's constants. Properties can use them too.
    kind
        "ctmc" or "dtmc", where the file does not say.
    labels
        More labels: for each name a condition, a mask or a list of states.
    initial
        A state, its name, a condition or a distribution, in place of the file's.

    Examples
    --------
    >>> zv.load("data/racks.toml", constants={"N": 3}).n_states
    4096
    """
    model = read(path, constants, kind)
    with located(path):
        chain = model.chain() if isinstance(model, Unbuilt) else model
    chain = amended(chain, labels or {}, initial)
    _warn_of_numbers(chain, [*(labels or {}).values(), initial])
    return chain


def _warn_of_numbers(chain: Chain, given: list[Any]) -> None:
    by_number = any(np.asarray(states).dtype.kind in "iu" for states in given)
    if by_number and chain.state_names and all(map(str.isdigit, chain.state_names)):
        warnings.warn(
            f"the file's states are names, and a number counts them from 0: state "
            f'{chain.describe(0)} comes first. Write "{chain.state_names[0]}" to mean the name',
            SparseZVWarning,
            stacklevel=3,
        )


def load_system(path: PathLike, *, constants: Mapping[str, Any] | None = None) -> "System":
    """Read a component model without building its states."""
    from sparsezv.models.components.system import System

    if not isinstance(model := read(path, constants, None), System):
        raise InputError(f"{path}: this is not a component model")
    return model


def load_model(path: PathLike, *, constants: Mapping[str, Any] | None = None) -> Unbuilt:
    """Read a PRISM, JANI or component model, or a fault tree, without building its states.

    `solve`, `curve` and `Sampler` take the result, and build only what they need. Its ``chain()``
    builds all of it.
    """
    if not isinstance(model := read(path, constants, None), Unbuilt):
        raise InputError(f"{path}: the file lists its states, so it is built already; use load")
    return model


def read(path: PathLike, constants: Mapping[str, Any] | None, kind: Kind | None) -> Chain | Unbuilt:
    path = Path(path)
    if not isinstance(constants, Mapping | None):
        raise InputError(f'constants must be a dict such as {{"N": 4}}, not {constants!r:.60}')
    table = Overrides if isinstance(constants, Overrides) else dict
    constants = table({name: _constant(name, x) for name, x in (constants or {}).items()})
    if kind is not None and (kind := KINDS.get(given := str(kind).lower())) is None:
        raise unknown("kind", given, KINDS)
    data = read_bytes(path)
    with located(path):
        if data.startswith(b"PK\3\4"):
            draft: Draft = _function("matrix_files.read_npz")(data)
        elif is_tar(data) and (suffix(path) == ".umb" or len(tar_members(data)) != 1):
            draft = _function("umb.read")(data)
        else:
            data = as_utf8(data)
            if (name := text_format(path, data)) in (*_LANGUAGES, "components"):
                model = _read_model(name, path, data.decode(), constants)
                if kind not in (None, model._kind):
                    raise InputError(f"the file holds a {model._kind.upper()}, but kind is {kind}")
                return model
            draft = _read_text(name, path, data)
        del data
        for name in constants.keys() & draft.constants.keys():
            if draft.constants[name] != constants[name]:
                raise InputError(f"constant {name} already has a value in the file")
        draft.constants |= constants
        return draft.chain(kind)


def text_format(path: Path, data: bytes) -> str:
    if not data or data.isspace():
        raise InputError("the file is empty")
    for name, signature in _SIGNATURES.items():
        if re.search(signature, data[:20_000], re.I | re.M):
            return name
    if suffix(path) in (".umb", ".npz"):
        raise InputError(f"this is no {suffix(path)} archive, or it is cut short")
    return SUFFIXES.get(suffix(path), "table")


def _read_model(name: str, path: Path, text: str, constants: Mapping[str, Any]) -> Unbuilt:
    if name == "components":
        return cast(Unbuilt, _function("component_file.read")(text, constants, folder=path.parent))
    model: Unbuilt = _function(_LANGUAGES[name])(text, constants)
    object.__setattr__(model, "_path", str(path))  # it is new, and need not be checked again
    if isinstance(model, Model):
        object.__setattr__(model, "_reader", partial(_read_again, name, path, text, constants))
    return model


def _read_again(name: str, path: Path, text: str, given: Any, more: Any) -> Unbuilt:
    return _read_model(name, path, text, Overrides({**given, **more}))


def _read_text(name: str, path: Path, data: bytes) -> Draft:
    if name == "table":
        return cast(Draft, _function("tables.read")(path, data.decode()))
    return cast(Draft, _function(_READERS[name])(path, data))


def _constant(name: str, value: Any) -> float:
    value = value.item() if isinstance(value, np.generic) else value
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise InputError(f"constant {name} must be a finite number, true or false, not {value!r}")
    return value if isinstance(value, int | float) else float(value)


def amended(chain: Chain, labels: Mapping[str, States], initial: ArrayLike | str | None) -> Chain:
    for name, states in labels.items():
        with located(f'label "{name}"'):
            chain = replace(chain, labels={**chain.labels, name: chain.states(states)})
    if isinstance(initial, str):
        if not (mask := chain.states(initial)).any():
            raise InputError(f"no state is {initial}, so none could be initial")
        initial = mask / np.count_nonzero(mask)
    if initial is not None:
        chain = replace(chain, initial=as_distribution(initial, chain.n_states))
    return chain


def writer_of(path: Path) -> Callable[[Chain, Path], list[str]]:
    if suffix(path) not in _WRITERS:
        raise InputError(f"cannot write {path}: the suffix must be one of {', '.join(_WRITERS)}")
    return _function(_WRITERS[suffix(path)])


def save(chain: Chain, path: PathLike) -> None:
    """Write a chain at full precision, in the format that the suffix names.

    The suffixes are .umb, .tra, .pexp, .drn, .mtx, .csv and .tsv, with .gz or .xz if wanted. An
    existing file is replaced whole or not at all. UMB holds everything; what another format cannot
    hold is named in a `SparseZVWarning`.
    """
    if lost := writer_of(path := Path(path))(require_chain(chain), path):
        message = f"{path}: the format cannot hold {'; '.join(lost)}. Use .umb to keep everything"
        warnings.warn(message, SparseZVWarning, stacklevel=2)
