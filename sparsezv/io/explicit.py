"""Reading the explicit formats of PRISM and Storm: ``.tra`` with its companions, and ``.pexp``."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv.errors import InputError, located
from sparsezv.linalg import matrices
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Ints

from .draft import KINDS, Draft, check_annotations, not_a_chain
from .fields import Fields, number
from .files import as_utf8, bare, read_bytes
from .valuations import narrowest

_HEADING = re.compile(
    rb"#[ \t]*(transitions|states|labels|(?:state|transition) rewards)\b[ \t]*(?:\((.*)\))?[ \t]*$",
    re.I | re.M,
)
_REWARD_NAME = re.compile(rb'#[ \t]*reward structure:?[ \t]*(?:"(.*)")?', re.I)
_ENDINGS = {
    ".lab": "labels",
    ".sta": "states",
    **dict.fromkeys([".srew", ".state.rew", ".rews"], "state rewards"),
    **dict.fromkeys([".trew", ".trans.rew", ".rewt"], "transition rewards"),
}
_OTHER_MODELS = ("mdp", "ma", "pomdp", "smg", "lts", "ctmdp", "idtmc", "imdp")


class _Part(NamedTuple):
    content: str  # as in a heading
    path: Path
    data: bytes
    begin: int
    end: int
    name: str  # the type of the model, or the name of a reward

    def fields(self, spaces: bytes = b":") -> Fields:
        return Fields(self.data, self.path, self.begin, self.end, spaces=spaces)


def read(path: Path, data: bytes) -> Draft:
    parts = list(_sections(path, data, "transitions", ""))
    if parts[0].content != "transitions":
        raise InputError(f"the file starts with {parts[0].content}; give the file of transitions")
    if len(parts) == 1:
        for other, content, name in companions(path):
            with located(other):
                parts += _sections(other, as_utf8(read_bytes(other)), content, name)
    draft, counted = _transitions(parts[0])
    check_annotations(len(parts))
    for part in parts[1:]:
        if part.content == "labels":
            _labels(draft, part)
        elif part.content == "states":
            _variables(draft, part)
        elif part.content == "transitions":
            raise InputError("there is more than one section of transitions")
        else:
            _rewards(draft, part, counted)
    return draft


def companions(path: Path) -> list[tuple[Path, str, str]]:
    """The files that go with ``model.tra``, what each holds, and the middle part of its name:
    ``model.lab``, ``model2.srew``, ``model.cost.trans.rew``."""
    stem = bare(path).stem.lower()
    pattern = re.compile(rf"{re.escape(stem)}(\d+|\.[^.]+)??({'|'.join(map(re.escape, _ENDINGS))})")
    try:
        siblings = list(path.parent.iterdir())
    except OSError:
        return []
    by_name: dict[str, Path] = {}
    for sibling in sorted(siblings, key=lambda p: (len(bare(p).name), bare(p).name, p.name)):
        by_name.setdefault(bare(sibling).name.lower(), sibling)
    found = []
    for name, sibling in by_name.items():
        if match := pattern.fullmatch(name):
            middle, content = match[1] or "", _ENDINGS[match[2]]
            if not middle or ("rewards" in content and f"{stem}{middle}.tra" not in by_name):
                found.append(
                    (sibling, content, sibling.name[len(stem) :][: len(middle)].lstrip("."))
                )
    return _in_order_of_rewards(found)


def _in_order_of_rewards(found: list[tuple[Path, str, str]]) -> list[tuple[Path, str, str]]:
    """By their numbers, as the first is the default. One without a number fills the first gap."""
    numbers = {int(middle) for *_, middle in found if middle.isdecimal()}
    gap = min(set(range(1, len(numbers) + 2)) - numbers)

    def place(entry: tuple[Path, str, str]) -> float:
        return int(entry[2]) if entry[2].isdecimal() else math.inf if entry[2] else gap

    return sorted(found, key=place)


def _sections(path: Path, data: bytes, content: str, name: str) -> Iterator[_Part]:
    """A file without headings is one section of the given content."""
    headings = list(_HEADING.finditer(data))
    if not headings or Fields(data, path, 0, headings[0].start()).first.size:
        end = headings[0].start() if headings else len(data)
        named = _REWARD_NAME.search(data, 0, min(end, 1000))
        yield _Part(content, path, data, 0, end, named[1].decode() if named and named[1] else name)
    for i, heading in enumerate(headings):
        named = _REWARD_NAME.search(data, headings[i - 1].end() if i else 0, heading.start())
        title = heading[2] or (named and named[1]) or name.encode()
        end = headings[i + 1].start() if i + 1 < len(headings) else len(data)
        yield _Part(heading[1].decode().lower(), path, data, heading.end(), end, title.decode())


def _transitions(part: _Part) -> tuple[Draft, bool]:
    """The chain, and whether the files have PRISM's lines of counts."""
    text = part.fields()
    if not len(text):
        raise InputError("the file has no transitions")
    counted = not text.text(0).isalpha()
    model = (part.name if counted else text.text(0)).lower()
    if model in _OTHER_MODELS or (counted and text.counts[0] == 3 and (text.counts[1:] > 3).all()):
        raise not_a_chain(f"of type {model.upper() or 'MDP'}")
    if model not in (*KINDS, "") or text.counts[0] != 1 + counted:
        text.fail(0, "expected the numbers of states and transitions, or the word dtmc or ctmc")
    n = (
        int(text.integers(np.arange(1), "the number of states", 10**18 + 1)[0])
        if counted
        else 10**18
    )
    lines = np.arange(1, text.first.size)
    starting = text.initials(text.first[1:]) == ord("-")
    starts, lines = lines[starting], lines[~starting]
    in_rows = _has_row_form(part)
    sources, targets, values = _entries(text, lines, in_rows, "a value", 3 + counted)
    rows, columns = (text.integers(x, "a state", n) for x in (sources, targets))
    if counted:
        promised = int(text.integers(np.arange(1, 2), "the number of transitions")[0])
        if promised not in (rows.size, rows.size + starts.size):
            text.fail(0, f"{promised:,} transitions are announced, but {rows.size:,} follow")
    else:
        n = 1 + int(max(rows.max(initial=-1), columns.max(initial=-1)))
    draft = Draft.of_entries(n, rows, columns, text.numbers(values, signed=False))
    draft.kind = KINDS.get(model)
    if starts.size:
        text.refuse(text.first[starts], text.counts[starts] < 2, "expected an initial state")
        states = text.first[starts] + 1 + in_rows * (text.counts[starts] > 2)
        draft.initial = draft.mask(text.integers(states, "a state", n)).astype(float)
        draft.initial /= draft.initial.sum()
    return draft, counted


def _entries(
    text: Fields, lines: Ints, in_rows: bool, what: str, most: int
) -> tuple[Ints, Ints, Ints]:
    """The fields of the source, the target and the value of each entry on `lines`. Unless they are
    `in_rows`, a line has one entry, in up to `most` fields."""
    first, counts = text.first[lines], text.counts[lines]
    if in_rows:
        text.refuse(first, counts % 2 == 0, "expected a state, and pairs value:state")
        pairs, owners = text.rest_of_lines(lines, 1)
        return first[owners[::2]], pairs[1::2], pairs[::2]
    text.refuse(first, (counts < 3) | (counts > most), f"expected a state, a state and {what}")
    return first, first + 1, first + 2


def _has_row_form(part: _Part) -> bool:
    return part.data.find(b":", part.begin, part.end) >= 0 and bool(
        re.compile(rb"^[^#\n]*:", re.M).search(part.data, part.begin, part.end)
    )


def _labels(draft: Draft, part: _Part) -> None:
    declared = re.compile(rb"#DECLARATION(.*?)#END", re.I | re.S).search(
        part.data, part.begin, part.end
    )
    if declared:  # Storm writes names on each line
        text = part._replace(begin=declared.end()).fields(b"")
        names = {name: name for name in declared[1].decode().split()}
    else:  # PRISM writes numbers
        text = part.fields(b":=")
        head = text.line(0) if len(text) else []
        if len(head) % 2 or not all(key.isdigit() for key in head[::2]):
            text.fail(0, 'expected the names of the labels, as in 0="init" 1="down"')
        names = dict(zip(head[::2], head[1::2], strict=True))
    check_annotations(len(names))
    lines = np.arange(0 if declared else 1, text.first.size)
    states = text.integers(text.first[lines], "a state", draft.size)
    fields, owners = text.rest_of_lines(lines, 1)
    codes, keys = text.words(fields)
    known = np.array([key in names for key in keys], np.bool_)
    text.refuse(fields, ~known[codes], "label {} is not declared")
    for key, name in names.items():
        checkpoint(f'reading the label "{name}"')
        draft.labels[name] = draft.mask(
            states[owners[codes == (keys.index(key) if key in keys else -1)]]
        )


def _variables(draft: Draft, part: _Part) -> None:
    text = part.fields(b":(),")
    names = text.line(0) if len(text) else []
    check_annotations(len(names))
    first = text.table(1, 1 + len(names), f"a state and {len(names)} values")
    states = text.integers(first, "a state", draft.size)
    if not (listed := draft.mask(states)).all():
        text.fail(len(text), f"state {listed.argmin()} is missing")
    for i, name in enumerate(names, 1):
        codes, words = text.words(first + i)
        if {word.lower() for word in words} <= {"true", "false"}:
            values = np.array([word.lower() == "true" for word in words])
        elif all(re.fullmatch(r"-?[0-9]{1,18}", word) for word in words):
            values = narrowest(np.array(list(map(int, words))))
        else:
            values = np.array([number(word) for word in words])
            text.refuse(first + i, ~np.isfinite(values)[codes], "expected a value but found {}")
            if (values % 1 == 0).all() and np.abs(values).max() < 2**53:
                values = narrowest(values.astype(np.int64))
        draft.variables[name] = np.empty(draft.size, values.dtype)
        draft.variables[name][states] = values[codes]


def _rewards(draft: Draft, part: _Part, counted: bool) -> None:
    text, on_states = part.fields(), part.content == "state rewards"
    if on_states:
        first = targets = text.table(int(counted), 2, "a state and a reward")
        amounts = first + 1
    else:
        lines = np.arange(counted, text.first.size)
        first, targets, amounts = _entries(text, lines, _has_row_form(part), "a reward", 3)
    if counted and (not len(text) or text.line(0) != [str(draft.size), str(first.size)]):
        text.fail(0, f"expected the numbers of states and rewards: {draft.size} {first.size}")
    rows, values = text.integers(first, "a state", draft.size), text.numbers(amounts)
    name = part.name
    earlier = draft.state_rewards.setdefault(name, None)
    if (earlier if on_states else draft.transition_rewards.get(name)) is not None:
        text.fail(0, f'the {part.content} of "{name}" are given twice')
    if on_states:
        _refuse_repeats(text, first, rows)
        draft.state_rewards[name] = np.bincount(rows, values, draft.size).astype(float)
        return
    columns = text.integers(targets, "a state", draft.size)
    keys = rows * draft.size + columns
    edges = matrices.entry_rows(draft.matrix).astype(np.int64) * draft.size + draft.matrix.indices
    text.refuse(first, ~np.isin(keys, edges), "this reward is on a transition that does not exist")
    _refuse_repeats(text, first, keys)
    if values.any():
        draft.transition_rewards[name] = sp.csr_array((values, (rows, columns)), draft.matrix.shape)


def _refuse_repeats(text: Fields, first: Ints, keys: Ints) -> None:
    order = np.argsort(keys, kind="stable")
    text.refuse(first[order[1:]], np.diff(keys[order]) == 0, "this reward is given twice")
