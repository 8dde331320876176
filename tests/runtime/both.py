"""Holds each call of a kernel, as compiled, against the same call as interpreted."""

import threading
from collections import Counter

import numpy as np

from sparsezv.runtime import interpreting, jit

STEPS, ENTRIES = 50_000, 200_000  # of a call that is compared
UNSET = 0xA5  # each byte of an array that the interpreter leaves empty


def arrays_in(value):
    if isinstance(value, tuple):
        return [array for member in value for array in arrays_in(member)]
    return [value] if isinstance(value, np.ndarray) else []


def copied(value):
    if isinstance(value, tuple):
        return tuple(map(copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def assert_same(plain, compiled, where):
    if isinstance(compiled, tuple):
        for i, pair in enumerate(zip(plain, compiled, strict=True)):
            assert_same(*pair, f"{where}[{i}]")
    elif isinstance(compiled, np.ndarray):
        assert (plain.dtype, plain.shape) == (compiled.dtype, compiled.shape), where
        unset = np.full(plain.itemsize, UNSET, np.uint8).view(plain.dtype)[0]
        same = (plain == compiled) | ((plain != plain) & (compiled != compiled))
        same |= plain == unset if plain.dtype != bool else plain.view(np.uint8) == UNSET
        assert same.all(), f"{where}: {plain[~same][:3]} against {compiled[~same][:3]}"
    else:
        assert plain == compiled or (plain != plain and compiled != compiled), where
        assert isinstance(plain, float) == isinstance(compiled, float), where


def _marked(make):
    def marked(*arguments):
        array = make(*arguments)
        array.ravel("K").view(np.uint8)[:] = UNSET
        return array

    return interpreting._bulk(marked)


class Comparison:
    def __init__(self, monkeypatch):
        self.compared, self.unsuited = Counter(), Counter()
        self._steps, self._lock = Counter(), threading.Lock()
        monkeypatch.setattr(jit.Kernel, "__call__", lambda *given: self._call(given[0], given[1:]))
        for name in "empty", "empty_like":
            monkeypatch.setattr(interpreting._MODULES[np], name, _marked(getattr(np, name)))

    def renew(self):
        """Each kernel is compared only until it has had its share of steps."""
        self._steps.clear()

    def _call(self, kernel, arguments):
        name = f"{kernel.__module__}.{kernel.__name__}"
        compiled = kernel._entry(jit.kind_of(arguments)).call
        arrays = [x for x in arrays_in(arguments) if x.flags.writeable]
        with self._lock:
            if self._steps[name] > 4 * STEPS or sum(x.size for x in arrays) > ENTRIES:
                return compiled(*arguments)
            before, run = [x.copy() for x in arrays], interpreting.Run(STEPS)
            try:
                plain = copied((run(kernel, arguments, kernel.in_numpy), arguments))
            except interpreting.Unsuited as reason:
                self.unsuited[name, str(reason)] += 1
                return compiled(*arguments)
            finally:
                self._steps[name] += STEPS - run.steps + 500
            for array, old in zip(arrays, before, strict=True):
                np.copyto(array, old, where=array != old)
            result = compiled(*arguments)
            assert_same(plain[0], result, name)
            if not kernel.in_numpy:  # whose scratch may differ
                assert_same(plain[1], arguments, f"the arguments of {name}")
            self.compared[name] += 1
            return result
