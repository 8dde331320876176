"""Events at fixed times: proof tests and periodic inspections."""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple


class Test(NamedTuple):
    """At all positive times ``offset + k * interval``."""

    interval: Fraction
    offset: Fraction = Fraction(0)


class Schedule(NamedTuple):
    """In the chain of a program, test ``i`` is a detour from each state, at rate 1, through a state
    in which `variable` is ``i``, counted from 1. `method` is the name of their solution."""

    variable: str
    tests: Sequence[Test]
    method: str

    @property
    def period(self) -> Fraction:
        """After which all tests recur."""
        intervals = [test.interval for test in self.tests]
        return Fraction(
            math.lcm(*(x.numerator for x in intervals)),
            math.gcd(*(x.denominator for x in intervals)),
        )

    def number(self, end: Fraction) -> Fraction:
        """About how many tests come until `end`."""
        return sum((end / test.interval for test in self.tests), Fraction(0))

    def until(self, end: Fraction) -> list[tuple[Fraction, tuple[int, ...]]]:
        """The length of each time without tests, and the tests at its end."""
        due = defaultdict[Fraction, list[int]](list, {end: []})
        for i, (interval, offset) in enumerate(self.tests):
            for k in range(not offset, (end - offset) // interval + 1):
                due[offset + k * interval].append(i)
        times = [Fraction(0), *sorted(due)]
        return [(b - a, tuple(due[b])) for a, b in pairwise(times)]


def exactly(time: float) -> Fraction:
    """The simple fraction that a time is within about two roundings of; or else its decimal."""
    simple = Fraction(float(time)).limit_denominator(10**6)
    return simple if math.isclose(simple, time, rel_tol=4e-16) else Fraction(repr(float(time)))
