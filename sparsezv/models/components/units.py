"""Times and rates with their units, such as ``8 h``, ``20 per million hours`` and ``120 FIT``."""

import re
from collections.abc import Container
from fractions import Fraction
from typing import Any

from sparsezv.errors import InputError, unknown
from sparsezv.expressions.numerals import lost_superscript, plain_numerals
from sparsezv.expressions.syntax import Expression, parse

_HOURS = {
    name: Fraction(hours)
    for names, hours in {
        "s sec second seconds": "1/3600",
        "min mins minute minutes": "1/60",
        "h hr hrs hour hours": "1",
        "d day days": "24",
        "wk week weeks": "168",
        "mo month months": "730",
        "y yr yrs year years annum": "8760",
    }.items()
    for name in names.split()
}
_FAILURES_IN = {"fit": 10**9, "fits": 10**9, "fpmh": 10**6}  # hours
_MULTIPLES = {"hundred": 100, "thousand": 1000, "million": 10**6, "billion": 10**9}
_UNIT = re.compile(
    rf"""(?:(?:(?<=[\d.)])\s+(?:failures?|faults?|events?|repairs?|times|f)\s*)?
        (?P<per>/|(?<![a-z_])(?:per|every|in)\s)\s*
        (?P<span>10\^\(?\d+\)?|\d[\d.]*(?:e\+?\d+)?)?\s*(?P<many>{"|".join(_MULTIPLES)})?\s*
      |(?<=[\s)\d.]))
    (?P<word>[a-z]+)(?P<inverse>\^?-1|\^\(-1\))?$""",
    re.I | re.X,
)
_LONGEST_UNIT = 100  # characters; the search would be quadratic in a long run of spaces
_WORDS = {1: "a time", -1: "a rate", 0: "a plain number"}


def hours_in(unit: Any) -> Fraction:
    if not isinstance(unit, str) or unit.strip().lower() not in _HOURS:
        raise unknown("time_unit", str(unit), _HOURS)
    return _HOURS[unit.strip().lower()]


def has_unit(text: str) -> bool:
    found = _UNIT.search(plain_numerals(text))
    return bool(found and found["word"].lower() in _HOURS | _FAILURES_IN)


def quantity(
    text: str, time_unit: str, constants: Container[str], power: int | None = None
) -> Expression:
    """An expression that may end in a unit, converted to `time_unit`.

    `power` is that of time in the unit, if it is known. A constant hides a unit of its name.
    """
    text = plain_numerals(text)
    found = _UNIT.search(text, max(len(text) - _LONGEST_UNIT, 0))
    if not found or not (amount := text[: found.start()].strip()):
        return parse(text)
    names = re.findall(r"[^\W\d]\w*", text)
    if names[-1] in constants or found["many"] in constants:
        return parse(text)
    word, span = found["word"].lower(), found["span"]
    is_fraction = found["per"] == "/" and span and not found["many"]
    if is_fraction and (power != -1 or word in _FAILURES_IN):  # as in 1/2 h
        amount, span, given = text[: found.start("word")], None, 1
    else:
        given = -1 if found["per"] or found["inverse"] else 1
    if word in _FAILURES_IN and given == 1:
        given, scale = -1, hours_in(time_unit) / _FAILURES_IN[word]
    elif word in _HOURS and not (found["per"] and found["inverse"]):
        many = _MULTIPLES.get((found["many"] or "").lower(), 1) if given < 0 else 1
        scale = (many * _HOURS[word] / hours_in(time_unit)) ** given
    else:
        return parse(text)
    if power not in (None, given):
        raise InputError(f'expected {_WORDS[power or 0]}, but "{text}" is {_WORDS[given]}')
    if span and re.fullmatch(r"10[3-9]", span):
        raise lost_superscript(text)
    above, below = (Expression("number", value=x) for x in scale.as_integer_ratio())
    below = Expression("*", (below, parse(span))) if span else below
    return Expression("/", (Expression("*", (parse(amount), above)), below))
