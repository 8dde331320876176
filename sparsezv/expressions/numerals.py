"""Numbers as people type them, or copy them from a handbook, rewritten as expressions."""

import re

from sparsezv.errors import InputError

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
#: The full-width forms of East Asian keyboards. NFKC would also lower the superscripts.
NARROW = {0xFEE0 + code: code for code in range(ord("!"), ord("~") + 1)}
_SIGNS = str.maketrans(
    {
        **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-"),
        **dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}", "*"),
        **dict(zip(_SUPERSCRIPTS, "0123456789+-", strict=True)),
    }
)
_START = r"(?<![\w.])"
_DECIMAL = r"(?:\d+\.?\d*|\.\d+)"
_REWRITINGS = [
    (re.compile(pattern), new)
    for pattern, new in [
        (rf"{_START}({_DECIMAL})\s*[xX]\s*(?=10)", r"\1*"),
        (r"\^\s*\+", "^"),
        (rf"^({_DECIMAL})\s+(?=[eE][-+]?\d+\b)", r"\1"),
        (rf"{_START}({_DECIMAL}(?:[eE][-+]?\d+)?)\s*%", r"(\1/100)"),
    ]
]
#: Spaces and apostrophes group digits anywhere. A comma does only where no decimal mark could be
#: meant, and outside the arguments of a function.
_GROUPED = re.compile(
    rf"{_START}[1-9]\d{{0,2}}(?:[\s'\u2019]\d{{3}})+(?!\d)"
    r"|^[1-9]\d{0,2}(?:(?:,\d{3}){2,}(?![\d,])|,\d{3}(?=\.\d))"
)
_END = r"(?![\d.]|[eE][-+]?\d)"
#: 3*10-5, and 7.0-4 as old tables write 7.0e-4.
_LOST_MINUS = re.compile(
    rf"{_START}10\s*-\d{{1,3}}{_END}|^(?:\d-|\d*\.\d*[-+])\d{{1,2}}(?=$|[\s/)]*[^\W\deE]|\s*/)"
)
#: The same with spaces, and 5*106 for five million. Beside a constant these are likely to be meant.
_LOST_IN_NUMBERS = re.compile(
    rf"^(?:{_DECIMAL}\s*\*\s*)?10\s*-\s*\d{{1,2}}{_END}|^{_DECIMAL}\s*\*\s*10[2-9]{_END}"
)


def plain_numerals(text: str) -> str:
    """Reads ``45 000``, ``99%``, ``3 x 10^-5`` and superscripts. Refuses what would be another
    number if a power of ten had lost its superscript."""
    plain = re.sub(f"[{_SUPERSCRIPTS}]+", r"^\g<0>", text.strip().translate(NARROW)).translate(
        _SIGNS
    )
    plain = _GROUPED.sub(lambda found: re.sub(r"\D", "", found[0]), plain.removeprefix("+"))
    for pattern, new in _REWRITINGS:
        plain = pattern.sub(new, plain)
    if _LOST_MINUS.search(plain) or _LOST_IN_NUMBERS.search(plain):
        raise lost_superscript(text)
    return plain


def point_for_comma(text: str) -> str:
    """Where a comma is the decimal mark, as in ``0,5`` and ``1.234,5``."""
    found = re.match(r"-?(?:[\d\s]+|[1-9]\d{0,2}(?:\.\d{3})+),\d+(?![\d.,])", text)
    return found[0].replace(".", "").replace(",", ".") + text[found.end() :] if found else text


def lost_superscript(text: str) -> InputError:
    return InputError(
        f'in "{text.strip()[:60]}" a power of ten may have lost its superscript; write it as in '
        "3e-5 or 3*10^-5, or if it is meant as it stands, end the last number with .0"
    )
