"""Pilot runs that choose how a term is sampled: steered, with splitting, or crudely.

They have seeds of their own, so the choice adds no bias. A pilot's *share* is its effective sample
size over its paths.

The importance for splitting comes from a flat-histogram iteration: a level's importance is set to
one over the visits that a path pays to it and beyond, so that about as many copies reach each.
Every round so reaches higher levels than the last.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsezv.errors import SamplerError
from sparsezv.runtime.types import Floats

from . import walk
from .walk import Term

#: Prior weights of the kernels of `walk`, from trusting the importance function to hardly using it.
#: They are heuristic; a weight ``a`` bounds the loss against that kernel alone by about ``1 / a``.
SHARES = np.array(
    [
        [0.10, 0.60, 0.10, 0.10, 0.04, 0.03, 0.03],
        [0.15, 0.25, 0.15, 0.15, 0.10, 0.10, 0.10],
        [0.20, 0.05, 0.05, 0.05, 0.05, 0.10, 0.50],
    ]
)
_PATHS, _STEPS = 4096, 1_000_000  # bound the cost of a pilot run
# Effective paths: enough for an order of magnitude, for a normal approximation, and to end a pilot.
_SOME, _FEW, _PLENTY = 5, 25, 200
# Heuristic shares at which steering needs no change; and is kept over splitting, if the truncation
# does not cover the sum and if it does. Lower ones keep steering that misses a part of it.
_GOOD_SHARE, _SURE_SHARES = 0.2, (0.4, 0.15)
_RARE = 1e-6  # of a probability: its crude variance is a million times its square
_LOSS = 4  # the greatest variance that the defence allows, over the crude one
# Splitting aims at this share, at up to so many steps a sample: more of both makes the samples
# more nearly normal, and slower.
_SPLIT_SHARE, _SPLIT_STEPS = 0.05, 1500
# Of the flat-histogram iteration: a path's visits to each level, the paths of a round, and the
# steps of all. More climbs further and more surely, and delays the sampler.
_EFFORT, _ROOTS, _CLIMBING_STEPS = 16.0, 512, 30_000_000

#: Fills an array with the sums of the paths from a given number on, each within a limit on its
#: steps. Returns the steps, and the visits of `walk.Work`.
Walker: TypeAlias = Callable[[Term, int, Floats, int], tuple[int, Floats]]


class Pilot(NamedTuple):
    sums: Floats
    steps: float  # of a path
    visits: Floats

    @property
    def mean(self) -> float:
        return float(self.sums.mean())

    @property
    def std(self) -> float:
        scale = np.abs(self.sums).max() or 1.0
        return float((self.sums / scale).std() * scale)

    @property
    def share(self) -> float:
        sizes = np.abs(self.sums) / (np.abs(self.sums).max() or 1)
        return float(sizes.mean() ** 2 / ((sizes**2).mean() or 1))

    @property
    def is_reliable(self) -> bool:
        return self.share * self.sums.size >= min(_FEW, self.sums.size / 4)

    def exceeds(self, other: "Pilot") -> bool:
        """Whether its mean is greater in size, by three standard errors."""
        error = math.hypot(*(x.std / math.sqrt(x.sums.size) for x in (self, other)))
        return abs(self.mean) > abs(other.mean) * (1 + 1e-9) + 3 * error


class Choice(NamedTuple):
    term: Term
    pilot: Pilot | None
    crude: Pilot | None = None
    is_plain: bool = False  # whether crude paths see all that matters


def pilot(
    walker: Walker, term: Term, steps: int = _STEPS, paths: int = _PATHS, first: int = 0
) -> Pilot | None:
    """None if a path fails. If that is the model's fault, the run itself will say so."""
    sums, done, taken, visits = np.zeros(paths), 0, 0, np.zeros(1)
    while done < paths and taken < steps:
        block = sums[done : done + max(done, 16)]
        try:
            more, seen = walker(term, first + done, block, steps)
        except SamplerError:
            return None
        done, taken, visits = done + block.size, taken + more, visits + seen
        if (found := Pilot(sums[:done], taken / done, visits)).share * done > _PLENTY:
            break
    return found


def flattened(walker: Walker, term: Term) -> Choice:
    """Favour the flatter kernels where the share is small."""
    tried = []
    for shares in term.shares, *SHARES[1:]:
        found = pilot(walker, candidate := term._replace(shares=shares))
        if found is None or found.share > _GOOD_SHARE:
            return Choice(candidate, found)
        tried.append((found.share, Choice(candidate, found)))
    return max(reversed(tried), key=lambda x: x[0])[1]


def chosen(
    walker: Walker, steered: Choice, splitting: Callable[[], Term | None] | None, is_covered: bool
) -> Choice:
    """`splitting` gives the term with its level functions, if it has any. `is_covered` says that
    the truncation seems to hold nearly all of the sum.

    Whether a sampler misses some of a reward is judged by the square of its rate. A rare large rate
    that holds a small part of the mean holds most of the mean square."""
    term, found = steered[:2]
    if found is None:
        return steered
    is_probability, own = term.earns == walk.NOTHING, term._replace(steering=walk.OWN)
    is_reward = term.earns in (walk.RATE, walk.FINAL)
    is_plainly_rare = is_probability and found.share > _GOOD_SHARE > 10 * found.mean
    crude = None if is_plainly_rare else pilot(walker, own)
    is_beyond_crude = found.mean < _RARE if is_probability else found.is_reliable
    if (
        crude
        and (crude.share or not is_beyond_crude)
        and found.share < max(_GOOD_SHARE, crude.share)
    ):
        # With a defence of d, the second moment is at most the crude one over d.
        term = term._replace(defence=1 / (_LOSS - (_LOSS - 1) * min(crude.share, 0.99)))
    is_plain, best = bool(crude and crude.is_reliable), term
    levelled = splitting() if splitting and not (is_probability and is_plain) else None
    squares = found
    if is_reward and (levelled or is_plain):
        squares = pilot(walker, term._replace(squared=True)) or found
    greatest = squares.mean
    if levelled:
        levelled, split = _split(walker, levelled._replace(squared=is_reward))[:2]
        if split and split.share:
            greatest = max(greatest, split.mean)
            is_good = found.share >= _SURE_SHARES[is_covered]
            is_known = split.share * split.sums.size >= _SOME
            if split.mean > 10 * squares.mean or (is_known and _is_safer(split, squares, is_good)):
                best = levelled._replace(squared=False)
    if is_plain and is_reward:
        seen = pilot(walker, own._replace(squared=True))
        is_plain = bool(seen and seen.is_reliable and greatest <= 2 * seen.mean)
    if crude and is_plain:  # steering can look better than it is, so it must look much better
        is_better = found.share > _GOOD_SHARE and 2 * found.std < crude.std
        if not is_better or best is not term or crude.exceeds(found):
            return Choice(own, crude, crude, True)
    return Choice(best, found, crude, is_plain)


def is_worse_than_crude(choice: Choice) -> bool:
    """The share of crude paths is the probability, if that is what they estimate."""
    term, found, crude, _ = choice
    if not (found and crude):
        return False
    return found.share < max(crude.share, found.mean * (term.earns == walk.NOTHING))


def is_better_in_common(choices: Sequence[Choice]) -> bool:
    """Whether a ratio is best taken from the same crude paths, on which its errors may cancel."""
    (_, top, crude_top, is_plain), (_, bottom, crude_bottom, is_plain_too) = choices
    if not (is_plain and is_plain_too and top and bottom and crude_top and crude_bottom):
        return False
    size, ratio = min(crude_top.sums.size, crude_bottom.sums.size), top.mean / bottom.mean
    common = crude_top.sums[:size] - ratio * crude_bottom.sums[:size]
    return bool(common.std() < 2 * math.hypot(top.std, ratio * bottom.std))


def _is_safer(split: Pilot, steered: Pilot, is_good: bool) -> bool:
    """Either can miss a part of the sum, and then falls short."""
    if not steered.is_reliable:
        return True
    return split.exceeds(steered) or not (is_good or steered.exceeds(split))


def _split(walker: Walker, term: Term) -> Choice:
    """With the importance of each level, from the flat-histogram iteration."""
    count = len(term.importance)
    visits, known = np.full((count, walk.BINS), math.inf), np.zeros(count, int)
    effort, plain, spent, stalled = _EFFORT, 0.0, 0.0, 0

    def ready() -> Term:
        above_origin = np.arange(walk.BINS) > 0
        return term._replace(importance=np.maximum(effort / visits * above_origin, 1.0))

    def measured(steps: int, paths: int) -> Pilot | None:
        if found := pilot(walker, ready(), steps, paths, next(firsts)):
            weights, numbers = np.cumsum(found.visits[:, :count, ::-1], axis=2)[:, :, ::-1]
            for j, end in enumerate((numbers >= 2 * _FEW).sum(axis=1)):
                # A run often sees too few visits, and trusting it would make too many copies.
                least = np.where(np.arange(end) < known[j], visits[j, :end] / 2, 1e-290)
                visits[j, :end] = np.maximum(weights[j, :end] / found.sums.size, least)
                visits[j], known[j] = np.minimum.accumulate(visits[j]), max(known[j], end)
        return found

    firsts = iter(range(0, 2**40, _PATHS))
    while known.min() < walk.BINS and stalled < 3 and spent < _CLIMBING_STEPS:
        before = known.sum()
        if not (found := measured(_STEPS, _ROOTS)):
            break
        plain, spent = plain or found.steps, spent + found.steps * found.sums.size
        stalled = 0 if known.sum() > before else stalled + 1
        effort = max(_EFFORT, plain / 32) * 4**stalled  # a long path can afford more copies
    effort /= 4**stalled
    best = Choice(term, None)
    for _ in range(3):
        tried = ready()
        if not (found := measured(2 * _STEPS, _PATHS)):
            break
        best = Choice(tried, found)
        affordable = (_SPLIT_STEPS + 4 * plain) / max(found.steps - plain, 1)
        if (more := min(_SPLIT_SHARE / (found.share or 1e-9), affordable, 8)) < 1.3:
            break
        effort *= more
    return best
