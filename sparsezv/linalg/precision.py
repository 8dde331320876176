"""Arbitrary-precision decimals, for what double-double arithmetic cannot resolve."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, localcontext

import numpy as np

from sparsezv.runtime.types import Extended

from . import extended


def decimals(digits: int) -> AbstractContextManager[Context]:
    """Inside, one operation has a relative error below ``10**(1 - digits)``."""
    return localcontext(Context(digits, Emin=MIN_EMIN, Emax=MAX_EMAX))


def decimals_of(values: Extended) -> list[Decimal]:
    return [Decimal(x.real) * Decimal(2) ** int(x.imag) for x in values.tolist()]


def extended_of(numbers: Iterable[Decimal]) -> Extended:
    """With one rounding, for exponents up to ``2**52``."""
    parts = [split(x) for x in numbers]
    return extended.compose(
        np.array([float(x) for x, _ in parts]), np.array([e for _, e in parts], float)
    )


def split(x: Decimal) -> tuple[Decimal, int]:
    """A mantissa of moderate size, and its power of two."""
    bits = math.floor(x.adjusted() / math.log10(2)) if x else 0
    return x / Decimal(2) ** bits, bits
