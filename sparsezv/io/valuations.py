"""State variables, packed bit by bit as UMB stores them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsezv.errors import InputError
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Ints

from .draft import check_annotations


def unpack(description: Any, data: memoryview, n: int) -> dict[str, Any]:
    """Variables of other types than bool, int, uint and double are passed over."""
    if len(description["classes"]) != 1:
        return {}
    places, position = [], 0
    for entry in description["classes"][0]["variables"]:
        if "padding" in entry:
            position += _bit_count(entry["padding"])
            continue
        kind = entry["type"]["type"]
        size = _bit_count(entry["type"].get("size", {"bool": 1, "rational": 128}.get(kind, 64)))
        position += bool(entry.get("is-optional"))
        if kind in ("bool", "int", "uint", "double") and size <= 64:
            places.append((str(entry["name"]), kind, position, size, entry.get("offset", 0)))
        position += size
    check_annotations(len(places))
    if position % 8 or len(data) != n * position // 8:
        raise InputError(f"the valuations have {len(data)} bytes, not {n} times {position} bits")
    records, variables = np.frombuffer(data, np.uint8), {}
    for name, kind, start, size, offset in places:
        checkpoint(f"reading the variable {name}")
        if kind == "int" and not (start % 8 or offset) and size in (8, 16, 32, 64):
            variables[name] = np.ndarray(
                n, f"<i{size // 8}", records, start // 8, [position // 8]
            ).copy()
            continue
        raw = _extract(records, n, position // 8, start, size)
        if kind in ("bool", "double"):
            variables[name] = raw != 0 if kind == "bool" else raw.view(np.float64)
            continue
        if kind == "int":
            raw = raw << (64 - size) >> (64 - size)
        variables[name] = narrowest(raw + np.int64(offset))
    return variables


def narrowest(values: Ints) -> Ints:
    return values.astype(np.min_scalar_type(-max(-int(values.min()), int(values.max()) + 1)))


def pack(variables: Mapping[str, Any], n: int) -> tuple[dict[str, Any], Ints]:
    """The description and the bytes; each variable takes whole bytes."""
    entries: list[dict[str, Any]] = []
    columns = []
    for name, values in variables.items():
        checkpoint(f"writing the variable {name}")
        kind = {"b": "bool", "f": "double"}.get(values.dtype.kind, "int")
        values = narrowest(values) if kind == "int" else values
        stored = np.ascontiguousarray(
            values, "<f8" if kind == "double" else values.dtype.newbyteorder("<")
        )
        size = 1 if kind == "bool" else 8 * stored.itemsize
        entries.append({"name": name, "type": {"type": kind, "size": size}})
        entries.extend([{"padding": 7}] * (kind == "bool"))
        columns.append(stored.view(np.uint8).reshape(n, -1))
    return {"unique": False, "classes": [{"variables": entries}]}, np.hstack(columns).ravel()


def _bit_count(value: Any) -> int:
    if not (isinstance(value, int) and value > 0):
        raise InputError(f"index.json gives a variable {value!r} bits")
    return value


@kernel
def _extract(records: Ints, n: int, width: int, start: int, size: int) -> Ints:
    values = np.zeros(n, np.int64)
    for x in range(n):
        done = 0
        while done < size:
            bit = start + done
            take = min(8 - bit % 8, size - done)
            piece = np.int64(records[x * width + bit // 8]) >> (bit % 8)
            values[x] |= (piece & ((1 << take) - 1)) << done
            done += take
    return values
