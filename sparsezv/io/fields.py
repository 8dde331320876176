"""A compiled tokenizer, for all formats whose lines have fields separated by spaces.

Fields are numbered through the text. Readers pick arrays of field numbers and convert them at once.
"""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, NoReturn

import numpy as np

from sparsezv.errors import InputError
from sparsezv.linalg.matrices import index_type
from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask

from .files import interruptible

_LETTER, _SPACE, _ALONE, _COMMENT = range(4)
_NEWLINE, _QUOTE, _PLUS, _MINUS, _POINT, _SLASH, _ZERO, _E = b'\n"+-./0e'
#: Between checkpoints. At nanoseconds a byte, either is a fraction of a second.
_BYTES, _FIELDS = 2**26, 2**21


class Fields:
    """The fields of ``data[begin:end]``, without blank lines and comments.

    Characters in `spaces` part fields, those in `alone` are fields by themselves, and a field that
    starts with ``//`` or one of `comments` ends its line. Double quotes keep a field together.
    """

    def __init__(
        self,
        data: bytes,
        name: object,
        begin: int = 0,
        end: int | None = None,
        *,
        spaces: bytes = b"",
        alone: bytes = b"",
        comments: bytes = b"#",
    ) -> None:
        self.data, self.name, self._begin = data, name, begin
        self._bytes = np.frombuffer(data, np.uint8)[:end]
        classes = np.zeros(256, np.uint8)
        for kind, members in (_SPACE, b" \t\f\v\n" + spaces), (_ALONE, alone), (_COMMENT, comments):
            classes[list(members)] = kind
        memory.require(8 * (self._bytes.size - begin), f"reading {name}")
        like, pieces, count = np.empty(0, index_type(len(data) + 1)), list[Any](), 0
        while not pieces or begin < self._bytes.size:
            checkpoint(f"reading {name}")
            stop = data.find(b"\n", begin + _BYTES, end) + 1 or self._bytes.size
            starts, ends, bounds = _cut(self._bytes[:stop], begin, classes, like)
            pieces.append((starts, ends, bounds[bool(pieces) :] + count))
            begin, count = stop, count + starts.size
        self._starts, self._ends, bounds = map(_joined, zip(*pieces, strict=True))
        #: The first field of each line, and the number of fields on it.
        self.first: Ints = bounds[:-1]
        self.counts = np.diff(bounds)

    def __len__(self) -> int:
        return int(self._starts.size)

    def text(self, field: int) -> str:
        text = self.data[self._starts[field] : self._ends[field]].decode()
        return text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text

    def line(self, line: int) -> list[str]:
        return [self.text(self.first[line] + i) for i in range(self.counts[line])]

    def initials(self, fields: Ints) -> Ints:
        """The first byte of each field."""
        result: Ints = self._bytes[self._starts[fields]]
        return result

    def fail(self, field: int, problem: str) -> NoReturn:
        offset = self._starts[min(field, len(self) - 1)] if len(self) else self._begin
        line = self.data.count(b"\n", 0, offset) + 1
        raise InputError(f"{self.name}, line {line}: {problem}")

    def refuse(self, fields: Ints, bad: Mask, problem: str) -> None:
        """Fail at the first bad field, whose text replaces ``{}`` in `problem`."""
        if bad.any():
            field = int(fields[bad.argmax()])
            self.fail(field, problem.replace("{}", repr(self.text(field)[:40])))

    def table(self, skip: int, width: int, expected: str, most: int | None = None) -> Ints:
        """The first field of each line after `skip`; each must have `width` (to `most`) fields."""
        first, counts = self.first[skip:], self.counts[skip:]
        self.refuse(first, (counts < width) | (counts > (most or width)), f"expected {expected}")
        return first

    def _batches(self, fields: Ints) -> Iterator[Ints]:
        for start in range(0, max(fields.size, 1), _FIELDS):
            checkpoint(f"reading the numbers of {self.name}")
            yield fields[start : start + _FIELDS]

    def integers(self, fields: Ints, what: str, below: int = 10**18) -> Ints:
        parts = self._batches(fields)
        values: Ints = _joined(
            [_integers(self._bytes, self._starts[x], self._ends[x]) for x in parts]
        )
        self.refuse(fields, values < 0, f"expected {what} but found {{}}")
        self.refuse(fields, values >= below, f"{{}} is out of range for {what} (0 to {below - 1})")
        return values

    def numbers(self, fields: Ints, *, signed: bool = True) -> Floats:
        """Decimals, correctly rounded, or fractions. All must be finite."""
        values: Floats = _joined(list(map(self._parsed, self._batches(fields))))
        self.refuse(fields, ~np.isfinite(values), "expected a finite number but found {}")
        self.refuse(fields, (values < 0) & (not signed), "{} is negative")
        return values

    def _parsed(self, fields: Ints) -> Floats:
        from scipy.io import mmread

        column, plain = _as_column(self._bytes, self._starts[fields], self._ends[fields])
        values = np.zeros(fields.size)
        if fields.size > 1000:  # SciPy's Matrix Market reader is its fastest exact parser
            header = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % fields.size
            values = mmread(io.BytesIO(header + column.tobytes())).ravel()
        else:
            plain[:] = False
        (others,) = np.nonzero(~plain)
        codes, texts = self.words(fields[others])
        values[others] = np.array(
            [number(text) for text in interruptible(texts, "reading numbers")]
        )[codes]
        return values

    def words(self, fields: Ints) -> tuple[Ints, list[str]]:
        """For each field a code, and for each code its text."""
        checkpoint(f"reading {self.name}")
        codes, examples = _distinct(self._bytes, self._starts[fields], self._ends[fields])
        return codes, [
            self.text(field) for field in interruptible(fields[examples], "reading words")
        ]

    def rest_of_lines(self, lines: Ints, skip: int | Ints) -> tuple[Ints, Ints]:
        """All fields of `lines` after the first `skip`, and for each its place in `lines`."""
        counts = np.maximum(self.counts[lines] - skip, 0)
        owners = np.repeat(np.arange(lines.size), counts)
        offsets = self.first[lines] + skip - (np.cumsum(counts) - counts)
        return offsets[owners] + np.arange(owners.size), owners


def _joined(arrays: Sequence[Any]) -> Any:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def number(text: str) -> float:
    """A decimal or a fraction; NaN for anything else, and for what would round to zero."""
    with suppress(ValueError, ZeroDivisionError, OverflowError):
        if "_" not in text:
            above, bar, below = text.partition("/")
            value = float(Fraction(int(above), int(below))) if bar else float(text)
            if value or not any(digit in above.lower().partition("e")[0] for digit in "123456789"):
                return value
    return np.nan


@kernel
def _cut(data: Ints, begin: int, classes: Ints, like: Ints) -> tuple[Ints, Ints, Ints]:
    n, most = data.size, data.size - begin + 2  # pages that are never written cost nothing
    starts, ends = np.empty(most, like.dtype), np.empty(most, like.dtype)
    bounds = np.zeros(most // 2 + 2, like.dtype)
    count, lines, i = 0, 0, begin
    while i <= n:
        c = data[i] if i < n else _NEWLINE
        if classes[c] == _SPACE:
            if c == _NEWLINE and count > bounds[lines]:
                lines += 1
                bounds[lines] = count
            i += 1
        elif classes[c] == _COMMENT or (c == _SLASH and i + 1 < n and data[i + 1] == _SLASH):
            while i < n and data[i] != _NEWLINE:
                i += 1
        else:
            starts[count], quoted = i, c == _QUOTE
            i += 1
            while i < n and classes[c] != _ALONE and data[i] != _NEWLINE:
                if not quoted and classes[data[i]] in (_SPACE, _ALONE):
                    break
                quoted ^= data[i] == _QUOTE
                i += 1
            ends[count] = i
            count += 1
    return starts[:count], ends[:count], bounds[: lines + 1]


@kernel
def _integers(data: Ints, starts: Ints, ends: Ints) -> Ints:
    """-1 where a field is no whole number; huge numbers stop at 10**18."""
    values = np.zeros(starts.size, np.int64)
    for k in range(starts.size):
        for i in range(starts[k], ends[k]):
            if not _ZERO <= data[i] <= _ZERO + 9:
                values[k] = -1
                break
            values[k] = min(10 * min(values[k], 10**17) + int64(data[i]) - _ZERO, 10**18)
    return values


@inline
def _after_digits(data: Ints, i: int, end: int) -> int:
    while i < end and _ZERO <= data[i] <= _ZERO + 9:
        i += 1
    return i


@kernel
def _as_column(data: Ints, starts: Ints, ends: Ints) -> tuple[Ints, Mask]:
    """Plain decimals of moderate size, one to a line, with 0 in place of every other field."""
    column = np.empty((ends - starts).sum() + starts.size, np.uint8)
    plain, size = np.empty(starts.size, np.bool_), 0
    for k in range(starts.size):
        start, end = int64(starts[k]), int64(ends[k])
        first = start + (data[start] == _MINUS)
        i = _after_digits(data, first, end)
        good = i > first and end - start < 100
        if i < end and data[i] == _POINT:
            i = _after_digits(data, i + 1, end)
        if i + 1 < end and data[i] | 32 == _E:
            first = i + 1 + (data[i + 1] == _MINUS or data[i + 1] == _PLUS)
            i = _after_digits(data, first, end)
            good &= 0 < i - first <= 2
        plain[k] = good and i == end
        for j in range(start, end if plain[k] else start + 1):
            column[size] = data[j] if plain[k] else _ZERO
            size += 1
        column[size] = _NEWLINE
        size += 1
    return column[:size], plain


@kernel
def _distinct(data: Ints, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    codes, examples, count = np.empty(starts.size, np.int64), np.empty(starts.size, np.int64), 0
    table = np.zeros(2 * starts.size + 1, np.int64)  # a code plus one, by open addressing
    for k in range(starts.size):
        word, key = data[starts[k] : ends[k]], np.uint64(0)
        for c in word:
            key = (key ^ np.uint64(c)) * np.uint64(0x100000001B3)
        slot = int64(key % np.uint64(table.size))
        while table[slot]:
            other = examples[table[slot] - 1]
            same = ends[other] - starts[other] == word.size
            for i in range(word.size if same else 0):
                same &= word[i] == data[starts[other] + i]
            if same:
                break
            slot = (slot + 1) % table.size
        if not table[slot]:
            examples[count], table[slot] = k, count + 1
            count += 1
        codes[k] = table[slot] - 1
    return codes, examples[:count]
