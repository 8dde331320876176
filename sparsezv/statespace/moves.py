"""The successor function: the moves of one state, as the records of `compiler`."""

import numpy as np

from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.types import Ints

from .compiler import CHOICE, FLAG_BITS, REWARDS, TAG, WEIGHT, Machine
from .native import address, call, load

#: Why a state has no list of moves.
FAULT, NO_ROOM, OPEN_CHOICE = -1, -2, -3
_MIX = 0x1E3779B97F4A7C15 >> FLAG_BITS << FLAG_BITS  # makes one tag of two, with the later's flags
_GREATEST = 1e307  # sum of rates; a few more operations still stay within the range of a double
_ROUNDING = 1e-14  # probabilities that miss 1 by no more than rounding does are left unchanged


@inline
def real(word: int) -> float:
    return float(np.int64(word).view(np.float64))


@inline
def bits(x: float) -> int:
    return int64(np.float64(x).view(np.int64))


@inline
def moves(machine: Machine, key: int, records: Ints, first: int, spare: Ints, force: bool) -> int:
    """Write the moves of the key at an address to the rows of `records` from `first`, and return
    the row after them, or the obstacle. `spare` has a row for each branch."""
    if first + machine.branches > len(records):
        return NO_ROOM
    count = call(machine.moves, key, address(records, first * machine.width), force)
    if count <= 0:
        return first if count == 0 else FAULT
    end = first + count
    if machine.part_of[records[end - 1, TAG] >> FLAG_BITS] >= 0:
        end = _multiplied_out(machine, key, records, first, end, spare)
    if end <= first:
        return end
    total = 0.0
    for row in range(first, end):
        total += real(records[row, WEIGHT])
        target = address(records, (row + 1) * machine.width - machine.words)
        if records[row, WEIGHT] == 0 or (machine.settle and call(machine.settle, target, 0, 0)):
            return FAULT
    if not total < _GREATEST:
        return FAULT
    is_choice = records[first, TAG] & CHOICE
    if (machine.discrete or is_choice) and abs(total - 1.0) > _ROUNDING:
        if is_choice and total > 1.5 and not _all_alike(records, first, end, np.rint(total)):
            return OPEN_CHOICE
        for row in range(first, end):
            records[row, WEIGHT] = bits(real(records[row, WEIGHT]) / total)
    return end


@inline
def _multiplied_out(
    machine: Machine, key: int, records: Ints, first: int, end: int, pieces: Ints
) -> int:
    """Each piece holds the key with its own changes. No two parts change one variable, so the
    changes of a product add up."""
    count, width = 0, machine.width
    while end - count > first and machine.part_of[records[end - count - 1, TAG] >> FLAG_BITS] >= 0:
        count += 1
    end -= count
    for i in range(count):
        for j in range(width):
            pieces[i, j] = records[end + i, j]
    i = 0
    while i < count:
        start, action, part = end, machine.action_of[pieces[i, TAG] >> FLAG_BITS], 0
        while i < count and machine.action_of[pieces[i, TAG] >> FLAG_BITS] == action:
            stop = i + 1
            while stop < count and _same_part(machine, pieces[i, TAG], pieces[stop, TAG]):
                stop += 1
            size = end - start if part else 1
            size *= machine.part_of[pieces[i, TAG] >> FLAG_BITS] == part  # or one had no weight
            if start + size * (stop - i) > len(records):
                return NO_ROOM
            for k in range(stop - 1, i - 1, -1):
                for row in range(size):
                    to = start + (k - i) * size + row
                    _combine(machine, key, records, start + row if part else -1, to, pieces, k)
            end, i, part = start + size * (stop - i), stop, part + 1
        if part < machine.parts[action]:
            end = start
    return end


@inline
def _same_part(machine: Machine, a: int, b: int) -> bool:
    a, b = a >> FLAG_BITS, b >> FLAG_BITS
    return bool(
        machine.part_of[a] == machine.part_of[b] and machine.action_of[a] == machine.action_of[b]
    )


@inline
def _combine(
    machine: Machine, key: int, records: Ints, row: int, to: int, pieces: Ints, k: int
) -> None:
    """Row `to` becomes the product of piece `k` and a row; for row -1, the piece itself."""
    if row < 0:
        for j in range(machine.width):
            records[to, j] = pieces[k, j]
        return
    at_key = machine.width - machine.words
    records[to, TAG] = records[row, TAG] * _MIX + pieces[k, TAG]
    records[to, WEIGHT] = bits(real(records[row, WEIGHT]) * real(pieces[k, WEIGHT]))
    for j in range(REWARDS, at_key):
        records[to, j] = bits(real(records[row, j]) + real(pieces[k, j]))
    for j in range(machine.words):
        records[to, at_key + j] = (
            records[row, at_key + j] + pieces[k, at_key + j] - load(key + 8 * j)
        )


@inline
def _all_alike(records: Ints, first: int, end: int, choices: float) -> bool:
    """Whether all choices give each outcome the same probability."""
    for row in range(first, end):
        own = every = 0.0
        for other in range(first, end):
            same = True
            for j in range(REWARDS, records.shape[1]):
                same &= records[row, j] == records[other, j]
            every += same * real(records[other, WEIGHT])
            own += (same and records[row, TAG] == records[other, TAG]) * real(
                records[other, WEIGHT]
            )
        if abs(own * choices - every) > _ROUNDING * every:
            return False
    return True


@kernel
def expand(
    machine: Machine, keys: Ints, forced: int, counts: Ints, records: Ints, spare: Ints
) -> tuple[int, int, int]:
    """The moves of one state after the other; the first `forced` have them even if stopped.

    Return how many states are done, their moves, and the obstacle at the next, or 0.
    """
    used = 0
    for i in range(len(keys)):
        end = moves(machine, address(keys, i * machine.words), records, used, spare, i < forced)
        if end < 0:
            return i, used, end
        counts[i], used = end - used, end
    return len(keys), used, 0
