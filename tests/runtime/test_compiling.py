"""Cached code is never stale, and helpers count no references."""

import importlib
import sys
from typing import NamedTuple

import numpy as np
import pytest

from sparsezv.runtime import jit
from sparsezv.runtime.jit import inline, kernel

FILES = {
    "top": """
import middle
from sparsezv.runtime.jit import kernel

@kernel
def answer(pair):
    return middle.helper(pair.a)
""",
    "middle": """
from bottom import TABLE, Pair, leaf
from sparsezv.runtime.jit import inline

@inline
def helper(x):
    return leaf(x) + TABLE[1500]
""",
    "bottom": """
from collections import namedtuple
import numpy as np
from sparsezv.runtime.jit import kernel

Pair, SCALE, TABLE = namedtuple("Pair", "a b"), 10, np.zeros(3000)
TABLE[1500] = 100

@kernel
def leaf(x):
    return SCALE * x
""",
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Writes the files with an edit, imports them anew, and tells the answer and whether it came
    from the cache. The kernel's own file never changes."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(old="", new="", is_damaged=False):
        for name, text in FILES.items():
            if name != "top" or not (tmp_path / "top.py").exists():
                (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        arguments = (importlib.import_module("bottom").Pair(1, 2),)
        entry = importlib.import_module("top").answer._entry(jit.kind_of(arguments))
        was_cached, value = entry.is_cached(), entry.call(*arguments)
        assert is_damaged or was_cached == bool(entry.call.stats.cache_hits)
        return value, bool(entry.call.stats.cache_hits)

    yield run
    for name in FILES:
        sys.modules.pop(name, None)


def test_a_change_anywhere_is_noticed(project):
    assert project() == (110, False)
    assert project() == (110, True)
    assert project("SCALE * x", "SCALE + x") == (111, False)
    assert project(", 10, ", ", 20, ") == (120, False)
    assert project("= 100", "= 200") == (210, False)
    assert project('"a b"', '"b a"') == (120, False)
    assert project("SCALE * x", "SCALE * x  # no change") == (110, True)


def flipped(content):
    """A bit of the machine code, which unpickling does not notice."""
    at = content.index(b"\x7fELF" if sys.platform == "linux" else b"cpython") + 100
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def test_a_damaged_cache_is_made_anew(project, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    assert project() == (110, False)
    for suffix, damage in [
        ("nbi", lambda x: b""),
        ("nbi", lambda x: x[:40]),
        ("nbc", lambda x: x[:100]),
        ("nbc", flipped),
    ]:
        (path,) = tmp_path.rglob(f"*.{suffix}")
        path.write_bytes(damage(path.read_bytes()))
        assert project(is_damaged=True) == (110, False)
        assert project() == (110, True)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_that_cannot_be_written_is_done_without(project, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    project()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.unlink()
    path.mkdir()  # which stops even root
    assert project(is_damaged=True) == (110, False)


def test_code_for_other_types_is_never_loaded(tmp_path, monkeypatch):
    """Two processes that write at once may each give their code the same number."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def values():
        twice = kernel(lambda x: 2 * x[0])
        return [twice._entry(jit.kind_of((x,))).call(x) for x in (np.array([3]), np.array([0.25]))]

    assert values() == [6, 0.5]
    first, second = tmp_path.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert values() == [6, 0.5]
    assert first.read_bytes() != contents[1] and second.read_bytes() != contents[0]


class Two(NamedTuple):
    a: np.ndarray
    b: np.ndarray


@inline
def pick(two, i):
    for k in range(i):
        if two.a[k] < 0:
            return two.b[1:][k]
    return two.a[i]


@kernel
def picked(two):
    total = 0.0
    for i in range(two.a.size):
        total += pick(two, i=i)
    return total


def test_a_helper_counts_no_references():
    import numba

    from sparsezv.runtime import compiling

    two = Two(np.array([1.0, -2.0, 3.0]), np.array([10.0, 20.0, 30.0]))
    owners = sys.getrefcount(two.a), sys.getrefcount(two.b)
    assert picked(two) == 29
    assert owners == (sys.getrefcount(two.a), sys.getrefcount(two.b))

    def counts(kind):
        function = numba.njit(pick.py_func)
        function.compile(signature := (kind, numba.int64))
        code = function.inspect_llvm(signature)
        return code[code.index("define") :].partition("\n}\n")[0].count("@NRT_")

    assert counts(compiling._borrowed(numba.typeof(two))) == 0
    if numba.version_info[:2] > (0, 61):  # which prunes the counts of so small a helper by itself
        assert counts(numba.typeof(two)) > 0


def test_a_helper_cannot_return_what_it_has_borrowed():
    tail = inline(lambda x: x[1:])
    with pytest.raises(Exception, match="cannot return an array"):
        kernel(lambda x: tail(x))._entry(jit.kind_of((np.ones(2),))).call(np.ones(2))
