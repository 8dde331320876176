"""The Python interface to a compiled program: the moves and the values of arrays of states."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsezv.errors import InputError
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.runtime import memory
from sparsezv.runtime.progress import checkpoint, in_parallel
from sparsezv.runtime.types import Floats, Ints

from . import compiler, faults, moves
from .layout import Layout
from .program import Program

_SLICE = 2**20  # states between checkpoints: a fraction of a second at 100 ns each
_WORTH_OPTIMISING = 100_000  # states; a heuristic for where faster code repays a slower compiler


class Compiled:
    """The moves of a program, with the given `rewards`. States that meet `stop` have none.

    It travels to another process as its description, and is compiled again there.
    """

    def __init__(
        self, program: Program, stop: Expression = typed.FALSE, rewards: Sequence[str] = ()
    ) -> None:
        self.program, self.stop, self.rewards = program, stop, list(rewards)
        self.layout = Layout(program.variables)
        self.machine, self._code = compiler.moves_of(program, self.layout, stop, self.rewards)

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.program, self.stop, self.rewards)

    def records(self, count: int) -> Ints:
        """Room for so many moves, and for the branches of one more state."""
        shape = count + self.machine.branches, self.machine.width
        memory.require(40 * shape[0] * shape[1], f"{count:,} moves from one state")
        return np.empty(shape, np.int64)

    def expanded(self, keys: Ints, forced: int = 0, expected: int = 0) -> tuple[Ints, Ints]:
        """The number of moves from each key, and their records. See `moves.expand`."""
        counts, spare, done = np.empty(len(keys), np.int32), self.records(0), 0
        pieces, size = list[Ints](), expected or 16 * len(keys)
        while not pieces or done < len(keys):
            checkpoint(f"listing up to {size:,} moves")
            records = self.records(size)
            rest = keys[done:], forced - done, counts[done:]
            count, used, obstacle = moves.expand(self.machine, *rest, records, spare)
            pieces.append(records[:used])
            done, size = done + count, 2 * size
            if obstacle not in (0, moves.NO_ROOM):
                raise self.error(obstacle, keys[done])
        return counts, pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def error(self, obstacle: int, key: Ints) -> InputError:
        state = self.layout.unpacked(key)
        if obstacle == moves.OPEN_CHOICE:
            return faults.open_choice(self.program, state)
        return faults.in_moves(self.program, state, self.stop, self.rewards)


class Moves(NamedTuple):
    """The moves of many states but for their loops, for walks that take their steps together."""

    source: Ints
    keys: Ints
    weights: Floats
    totals: Floats  # by state

    @classmethod
    def of(cls, compiled: Compiled, keys: Ints, *, force: bool) -> "Moves":
        counts, records = compiled.expanded(keys, len(keys) * force)
        source, targets = np.repeat(np.arange(len(keys)), counts), records[:, -keys.shape[1] :]
        onward = (targets != keys[source]).any(axis=1)
        source, weights = source[onward], records[onward, compiler.WEIGHT].view(float)
        return cls(
            source, targets[onward], weights, np.bincount(source, weights, len(keys)).astype(float)
        )

    def greatest(self, *scores: Floats) -> Ints:
        """For each state with moves, the one with the greatest score; later scores break ties."""
        order = np.lexsort([*scores[::-1], self.source])
        return order[np.flatnonzero(np.diff(self.source, append=-1))]

    def drawn(self, rng: np.random.Generator) -> Ints:
        return self.greatest(self.weights / rng.exponential(size=self.weights.size))


class Columns:
    """Expressions that are computed together. Each has a name for errors, and a NumPy type."""

    def __init__(
        self, layout: Layout, columns: Mapping[str, tuple[Expression, Any]], states: float = np.inf
    ) -> None:
        self._layout, self._columns = layout, columns
        optimise = states > _WORTH_OPTIMISING
        self._code = compiler.values_of(layout, list(columns.values()), optimise=optimise)
        self.address = self._code.address("values")

    def __reduce__(self) -> tuple[Any, ...]:
        return Columns, (self._layout, self._columns)

    def __call__(self, keys: Ints) -> list[Any]:
        types = [np.dtype(dtype) for _, dtype in self._columns.values()]
        memory.require(
            len(keys) * sum(x.itemsize for x in types), f"labelling {len(keys):,} states"
        )
        keys, arrays = np.ascontiguousarray(keys), [np.empty(len(keys), x) for x in types]

        def fill(first: int) -> None:
            checkpoint(f"labelling state {first:,} of {len(keys):,}")
            part = keys[first : first + _SLICE]
            places = np.array([array[first:].ctypes.data for array in arrays], np.int64)
            if (
                i := self._code.run("values", part.ctypes.data, len(part), places.ctypes.data)
            ) >= 0:
                raise self.error(part[i])

        in_parallel(fill, range(0, len(keys), _SLICE))
        return arrays

    def error(self, key: Ints) -> InputError:
        expressions = {name: node for name, (node, _) in self._columns.items()}
        return faults.in_values(expressions, self._layout.unpacked(key))
