"""UMB, the binary format that PRISM and Storm share: a tar archive of arrays and an index.

What UMB has no place for travels in a folder of the archive that the index does not mention, so
that other tools ignore it: the rates digit for digit, an initial distribution that is not uniform,
constants and state names.
"""

import io
import json
import tarfile
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsezv.chain import ROW_SUM_TOLERANCE, Chain, as_distribution, with_loops
from sparsezv.errors import InputError
from sparsezv.expressions.folding import Constant, fraction, number, plain
from sparsezv.expressions.syntax import Expression, parse
from sparsezv.linalg import matrices
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask

from . import valuations
from .draft import Draft, check_annotations, check_size, not_a_chain
from .files import interruptible, replacing, tar_members

_DOUBLE = {"type": "double", "size": 64}
_RATES, _INITIAL, _NOTES = "sparsezv/rates.bin", "sparsezv/initial.bin", "sparsezv/notes.json"


def read(data: bytes) -> Draft:
    archive = _Archive(data)
    try:
        return archive.draft()
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"index.json lacks the entry {error}") from None
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"index.json is not as the UMB format prescribes ({error})") from None


class _Archive:
    def __init__(self, data: bytes) -> None:
        self._members = tar_members(data)
        if "index.json" not in self._members:
            raise InputError("the archive has no index.json, so it is no UMB file")
        if data[-512:].strip(b"\0") or len(data) % 512:  # absent arrays would be read as zeros
            raise InputError("the archive is cut short: its end marker is missing")

    def draft(self) -> Draft:
        index = json.loads(bytes(self._members["index.json"]))
        if index["format-version"] != 1:
            raise InputError(f"UMB version {index['format-version']} is not supported; 1 is")
        system = index["transition-system"]
        n, choices, branches = (int(system[f"#{of}"]) for of in ("states", "choices", "branches"))
        if system["#players"] or system["time"] not in ("discrete", "stochastic") or choices > n:
            raise not_a_chain("an MDP, a Markov automaton or a game")
        targets = self._array("branch-to-target.bin", "<u8", branches, required=branches > 0)
        check_size(n, branches)
        if targets.max(initial=0) >= n:
            raise InputError(f"a transition leads to state {targets.max()}, but there are {n}")
        of_state = self._offsets("state-to-choices.bin", n, choices)
        if np.diff(of_state).max() > 1:
            raise not_a_chain("an MDP")
        of_choice = self._offsets("choice-to-branches.bin", choices, branches)
        dtype = matrices.index_type(max(n + 1, branches))
        values = self._numbers(
            "branch-to-probability.bin", system["branch-probability-type"], branches
        )
        entries = values, targets.astype(dtype), of_choice[of_state].astype(dtype)
        draft = Draft(sp.csr_array(entries, shape=(n, n)), "dtmc")
        annotations = index.get("annotations", {})
        if system["time"] == "stochastic":
            self._make_rates(draft, system["exit-rate-type"])
        draft.labels["init"] = self._mask("state-is-initial.bin", n)
        if np.count_nonzero(draft.labels["init"]) != system["#initial-states"]:
            raise InputError("state-is-initial.bin disagrees with #initial-states in index.json")
        for key, name, _ in self._named(annotations.get("aps", {})):
            draft.labels.setdefault(name, self._mask(f"annotations/aps/{key}/states/values.bin", n))
        for key, name, about in self._named(annotations.get("rewards", {})):
            self._add_reward(draft, f"annotations/rewards/{key}", name, about, np.diff(of_choice))
        if "states" in index.get("valuations", {}):
            packed = self._members.get("valuations/states/valuations.bin", memoryview(b""))
            draft.variables = valuations.unpack(index["valuations"]["states"], packed, n)
        if _INITIAL in self._members:
            draft.initial = as_distribution(self._array(_INITIAL, "<f8", n), n)
        self._add_notes(draft)
        return draft

    def _make_rates(self, draft: Draft, number_type: Any) -> None:
        matrix = draft.matrix
        exits = self._numbers("state-to-exit-rate.bin", number_type, draft.size)
        has_exact, draft.kind = _RATES in self._members, "ctmc"
        exact = self._array(_RATES, "<f8", matrix.data.size) if has_exact else exits[:0]
        x, total, unchanged = _to_rates(
            matrix.indptr, matrix.data, exits, np.require(exact, float, "A")
        )
        if x >= 0:
            raise InputError(f"the probabilities of state {x} sum to {total:.10g}")
        if has_exact and unchanged:  # or another tool has edited the chain since
            matrix.data[:] = exact

    def _add_reward(self, draft: Draft, folder: str, name: str, about: Any, degrees: Ints) -> None:
        sizes = {"states": draft.size, "choices": degrees.size, "branches": draft.matrix.nnz}
        parts = {
            of: self._numbers(f"{folder}/{of}/values.bin", about["type"], sizes[of], required=False)
            for of in about["applies-to"]
        }
        draft.state_rewards[name] = parts.pop("states", None)
        if "choices" in parts:
            parts["choices"] = np.repeat(parts["choices"], degrees)
        if parts:
            draft.add_entry_rewards(name, np.sum(list(parts.values()), axis=0))

    def _add_notes(self, draft: Draft) -> None:
        notes = json.loads(bytes(self._members.get(_NOTES, b"{}")))
        for name, value in notes.get("constants", {}).items():
            draft.constants[name] = value if isinstance(value, int | float) else parse(value)
        for name, (double, *ratio) in notes.get("fractions", {}).items():
            if draft.constants[name] == float(exact := Fraction(*map(int, ratio))):
                draft.constants[name] = plain(number(float(double), exact))
        draft.state_names = tuple(map(str, notes.get("state-names", ())))
        if len(draft.state_names) not in (0, draft.size):
            raise InputError(f"{_NOTES} names {len(draft.state_names)} of {draft.size} states")

    @staticmethod
    def _named(group: Any) -> list[tuple[str, str, Any]]:
        check_annotations(len(group))
        return [(key, str(about.get("alias", key)), about) for key, about in group.items()]

    def _array(self, name: str, dtype: str, count: int, *, required: bool = True) -> Any:
        checkpoint(f"reading {name}")
        if name not in self._members:
            if required:
                raise InputError(f"the archive lacks {name}")
            return np.zeros(count, dtype)
        size, expected = len(self._members[name]), count * np.dtype(dtype).itemsize
        if size != expected:
            raise InputError(f"{name} has {size:,} bytes, but index.json implies {expected:,}")
        return np.frombuffer(self._members[name], dtype)

    def _mask(self, name: str, n: int) -> Mask:
        bits = self._array(name, "u1", 8 * -(-n // 64), required=False)
        return np.unpackbits(bits, count=n, bitorder="little").view(np.bool_)

    def _offsets(self, name: str, count: int, total: int) -> Ints:
        if name not in self._members and count == total:
            return np.arange(count + 1)
        offsets: Ints = self._array(name, "<i8", count + 1)
        if offsets[0] or offsets[-1] != total or (offsets[1:] < offsets[:-1]).any():
            raise InputError(f"{name} does not rise from 0 to {total:,}")
        return offsets

    def _numbers(self, name: str, of: Any, count: int, *, required: bool = True) -> Floats:
        if of["type"] == "double" or name not in self._members:
            return np.array(self._array(name, "<f8", count, required=required and count > 0), float)
        if of["type"] != "rational":
            raise InputError(f"{name} holds values of type {of['type']}, which are not supported")
        half = of.get("size", 128) // 16
        raws, codes = np.unique(self._array(name, f"V{2 * half}", count), return_inverse=True)
        fractions = [
            Fraction(
                int.from_bytes(raw[:half], "little", signed=True),
                int.from_bytes(raw[half:], "little"),
            )
            for raw in interruptible(map(bytes, raws), f"reading {name}")
        ]
        return np.array(fractions, float)[codes]


@kernel
def _to_rates(indptr: Ints, data: Floats, exits: Floats, exact: Floats) -> tuple[int, float, bool]:
    """Scale probabilities in place. Return a state whose row is wrong (or -1) and its sum, and
    whether the rates are those in `exact` but for rounding."""
    unchanged = True
    for x, rate in enumerate(exits):
        total = 0.0
        for k in range(indptr[x], indptr[x + 1]):
            total += data[k]
            data[k] *= rate
            if exact.size:
                unchanged &= abs(data[k] - exact[k]) <= 1e-15 * exact[k] + 1e-300 * (rate + 1)
        if rate != 0 and total != 0 and not abs(total - 1) <= ROW_SUM_TOLERANCE:
            return x, total, False
    return -1, 0.0, unchanged


def write(chain: Chain, path: Path) -> list[str]:
    """Nothing is lost."""
    # Other tools need a transition from every state. An absorbing one gets a loop of rate 0.
    n, matrix = chain.n_states, with_loops(chain.matrix)
    real = np.repeat(np.diff(chain.matrix.indptr) > 0, np.diff(matrix.indptr))
    starts = chain.initial > 0
    system = {
        "time": "stochastic" if chain.kind == "ctmc" else "discrete",
        "#players": 0,
        "#states": n,
        "#initial-states": int(starts.sum()),
        "#choices": n,
        "#choice-actions": 0,
        "#branches": matrix.nnz,
        "#branch-actions": 0,
        "#observations": 0,
        "branch-probability-type": _DOUBLE,
    }
    arrays = {
        "state-is-initial.bin": _bits(starts),
        "choice-to-branches.bin": matrix.indptr.astype("<u8"),
        "branch-to-target.bin": matrix.indices.astype("<u8"),
        "branch-to-probability.bin": matrix.data,
    }
    annotations: dict[str, dict[str, Any]] = {}

    def annotate(group: str, key: str, alias: str, **parts: Any) -> None:
        kind = {"type": "bool", "size": 1} if group == "aps" else _DOUBLE
        about = {"alias": alias, "applies-to": list(parts), "type": kind}
        annotations.setdefault(group, {})[key] = about
        arrays.update({f"annotations/{group}/{key}/{of}/values.bin": parts[of] for of in parts})

    def on_branches(values: Floats) -> Floats:
        result = np.zeros(matrix.nnz)
        result[real] = values
        return result

    if chain.kind == "ctmc":
        system["exit-rate-type"], arrays["state-to-exit-rate.bin"] = _DOUBLE, chain.exit_rates()
        sums = np.repeat(matrices.row_totals(matrix), np.diff(matrix.indptr))
        arrays["branch-to-probability.bin"] = matrix.data / sums
        arrays[_RATES] = on_branches(chain.matrix.data)
    if np.ptp(chain.initial[starts]):
        arrays[_INITIAL] = chain.initial
    for i, (name, mask) in enumerate(chain.labels.items()):
        annotate("aps", f"{i:04}", name, states=_bits(mask))
    for i, (name, (f, g)) in enumerate(chain.rewards.items()):
        parts = {} if g is None else {"branches": on_branches(g)}
        if f is not None or g is None:
            parts["states"] = np.zeros(n) if f is None else f
        annotate("rewards", f"{i:04}", name, **parts)
    index = {"format-version": 1, "format-revision": 0, "file-data": {"tool": "sparsezv"}}
    index |= {"transition-system": system} | ({"annotations": annotations} if annotations else {})
    if chain.variables:
        about, arrays["valuations/states/valuations.bin"] = valuations.pack(chain.variables, n)
        index["valuations"] = {"states": about}
    if chain.constants or chain.state_names:
        constants = {
            name: str(value) if isinstance(value, Expression) else np.asarray(value).item()
            for name, value in chain.constants.items()
        }
        fractions = {
            name: [value.node.value, *fraction(value.node).as_integer_ratio()]
            for name, value in chain.constants.items()
            if isinstance(value, Constant)
        }
        arrays[_NOTES] = _json(
            {"constants": constants, "fractions": fractions, "state-names": chain.state_names}
        )
    with replacing(path) as stream, tarfile.open(fileobj=stream, mode="w") as archive:
        for name, array in {"index.json": _json(index), **arrays}.items():
            member = tarfile.TarInfo(name)
            member.size = array.nbytes
            archive.addfile(
                member, io.BytesIO(array.astype(array.dtype.newbyteorder("<")).tobytes())
            )
    return []


def _json(content: Any) -> Ints:
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


def _bits(mask: Mask) -> Ints:
    return np.packbits(np.pad(mask, (0, -mask.size % 64)), bitorder="little")
