"""DRN, Storm's text format."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from sparsezv.chain import ROW_SUM_TOLERANCE, Chain, with_loops
from sparsezv.errors import InputError
from sparsezv.linalg import matrices
from sparsezv.runtime.types import Floats, Ints

from .draft import KINDS, Draft, check_annotations, not_a_chain
from .fields import Fields
from .files import replacing
from .writing import batches, losses, plain_names

_BODY = re.compile(rb"^[ \t]*@model[ \t]*$", re.I | re.M)
_STATE, _ACTION, _RATE, _OPEN, _CLOSE = b"sa![]"


def read(path: Path, data: bytes) -> Draft:
    if not (body := _BODY.search(data)):
        raise InputError("the line @model is missing")
    header = _header(data[: body.start()].decode())
    if (model := " ".join(header.get("type", ["unknown"]))).lower() not in KINDS:
        raise not_a_chain(f"of type {model}")
    if (
        header.get("parameters")
        or header.get("placeholders")
        or "interval" in str(header.get("value_type"))
    ):
        raise InputError("parametric and interval models are not supported")
    if not re.fullmatch(r"[0-9]{1,19}", count := " ".join(header.get("nr_states", []))):
        raise InputError("@nr_states must be followed by the number of states")
    text = Fields(data, path, body.end(), spaces=b":,", alone=b"![]", comments=b"")
    initials = text.initials(text.first) | 32
    is_state, is_action = initials == _STATE, initials == _ACTION
    (states,), (actions,), (edges,) = map(
        np.nonzero, (is_state, is_action, ~(is_state | is_action))
    )
    for lines, word in (states, "state"), (actions, "action"):
        codes, words = text.words(text.first[lines])
        wrong = np.array([other.lower() != word for other in words], np.bool_)[codes]
        text.refuse(
            text.first[lines], wrong | (text.counts[lines] < 2), f"expected {word} and a name"
        )
    if states.size != (n := int(count)) or not n or states[0]:
        text.fail(len(text), f"{n:,} states are announced, but {states.size:,} follow")
    numbers = text.first[states] + 1
    text.refuse(
        numbers, text.integers(numbers, "a state") != np.arange(n), "state {} is out of order"
    )
    owner = np.cumsum(is_state, dtype=states.dtype) - 1
    if (np.diff(owner[actions]) == 0).any():
        raise not_a_chain("an MDP")
    first = text.first[edges]
    text.refuse(first, text.counts[edges] != 2, "expected a transition, as in 3 : 0.5")
    targets, values = text.integers(first, "a state", n), text.numbers(first + 1, signed=False)
    draft = Draft.of_entries(n, owner[edges], targets, values)
    draft.kind = KINDS[model.lower()]
    place = _check_sums(text, states, draft)
    names = header.get("reward_models", [])
    place, on_states = _rewards(text, states, place, names)
    _, on_actions = _rewards(text, actions, np.full(actions.size, 2), names)
    for i in range(max(len(on_states), len(on_actions))):
        name = names[i] if names else ""
        draft.state_rewards[name] = on_states[i] if on_states else None
        if on_actions:
            draft.add_entry_rewards(
                name, np.asarray(np.bincount(owner[actions], on_actions[i], n), float)[owner[edges]]
            )
    fields, labelled = text.rest_of_lines(states, place)
    codes, words = text.words(fields)
    check_annotations(len(words))
    declared = re.search(rb"^// Labels without states:(.*)", data[: body.start()], re.M)
    for name in re.findall('"([^"]*)"', declared[1].decode()) if declared else []:
        draft.labels[name] = draft.mask(codes[:0])
    draft.labels |= {word: draft.mask(labelled[codes == i]) for i, word in enumerate(words)}
    return draft


def _header(text: str) -> dict[str, list[str]]:
    text = re.sub(r"//.*", "", text)
    return {key.lower(): value.split() for key, value in re.findall(r"@(\w+):?([^@]*)", text)}


def _is_next(text: Fields, lines: Ints, place: Ints, symbol: int) -> Ints:
    """Whether the field at `place` on each line is the symbol."""
    inside = place < text.counts[lines]
    result: Ints = inside & (text.initials(text.first[lines] + place * inside) == symbol)
    return result


def _check_sums(text: Fields, states: Ints, draft: Draft) -> Ints:
    """Rows must sum to their exit rates, or to 1: that shows a file cut short. Return the place
    after the exit rate on each state's line."""
    place = np.full(states.size, 2)
    has_rate = _is_next(text, states, place, _RATE)
    text.refuse(text.first[states], has_rate & (text.counts[states] < 4), "expected an exit rate")
    sums = matrices.row_totals(draft.matrix)
    expected = sums.copy() if draft.kind == "ctmc" else np.ones(states.size)
    if draft.kind == "ctmc":
        expected[has_rate] = text.numbers(text.first[states[has_rate]] + 3)
    if (bad := np.abs(sums - expected) > ROW_SUM_TOLERANCE * expected).any():
        x = bad.argmax()
        text.fail(
            text.first[states[x]], f"state {x} sums to {sums[x]:.10g}, not {expected[x]:.10g}"
        )
    result: Ints = place + 2 * has_rate
    return result


def _rewards(text: Fields, lines: Ints, place: Ints, names: list[str]) -> tuple[Ints, list[Floats]]:
    """Each reward's values on the lines, and the place after them. An unnamed reward is one."""
    check_annotations(count := max(len(names), 1))
    if not (has := _is_next(text, lines, place, _OPEN)).any():
        return place, []
    unclosed = has & ~_is_next(text, lines, place + count + 1, _CLOSE)
    text.refuse(text.first[lines], unclosed, f"expected {count} rewards in brackets")
    values = np.zeros((count, lines.size))
    for i in range(count):
        values[i, has] = text.numbers((text.first[lines] + place)[has] + 1 + i)
    return place + has * (count + 2), list(values)


def write(chain: Chain, path: Path) -> list[str]:
    """DRN has one reward for all transitions of a state, so these are written as their mean."""
    lost = losses(chain, ["labels", "rewards", "initial states"])
    n, matrix = chain.n_states, with_loops(chain.matrix)
    if matrix is not chain.matrix:
        lost.append("absorbing states without a loop (each gets one of rate 1)")
    names = plain_names(chain.rewards, "reward", " @/", lost)
    if "" in names and len(names) > 1:
        names.remove("")
        lost.append("the reward without a name")
    f = [np.zeros(n) if (x := chain.rewards[name].states) is None else x for name in names]
    g = [_mean_reward(chain, name, lost) for name in names]
    labels = {name: chain.labels[name] for name in plain_names(chain.labels, "label", '"', lost)}
    empty = "".join(f' "{name}"' for name, mask in labels.items() if not mask.any())
    marks = labels | {"init": chain.initial > 0}
    with replacing(path) as stream:
        stream.write(
            f"{f'// Labels without states:{empty}' if empty else '// Written by sparsezv'}\n"
            f"@type: {chain.kind.upper()}\n@value_type: double\n@parameters\n\n"
            f"@reward_models\n{''.join(f'{name} ' for name in names)}\n"
            f"@nr_states\n{n}\n@nr_choices\n{n}\n@model\n".encode()
        )
        for batch in batches(n):
            rows = matrix[batch]
            tails, actions = (_brackets(x, batch, rows.shape[0]) for x in (f, g))
            if chain.kind == "ctmc":
                tails = np.add([f" !{x}" for x in matrices.row_totals(rows).tolist()], tails)
            for name, mask in marks.items():
                tails[mask[batch]] += f" {name}" if re.fullmatch(r"\w+", name) else f' "{name}"'
            edges = list(map("\t\t{} : {}\n".format, rows.indices.tolist(), rows.data.tolist()))
            for i, start in enumerate(rows.indptr[:-1].tolist()):
                head = f"state {batch.start + i}{tails[i]}\n\taction 0{actions[i]}\n"
                edges[start] = head + edges[start]
            stream.write("".join(edges).encode())
    return lost


def _brackets(rewards: list[Floats], batch: slice, size: int) -> Any:
    """For each state of the batch, the text of its rewards."""
    rows = np.transpose([x[batch] for x in rewards]).tolist()
    return np.array([f" {row}" for row in rows] or [""] * size, object)


def _mean_reward(chain: Chain, name: str, lost: list[str]) -> Floats:
    result, g = np.zeros(chain.n_states), chain.rewards[name].transitions
    if g is not None:
        rows = matrices.entry_rows(chain.matrix)
        result[rows] = g
        if (varies := np.bincount(rows, g != result[rows], result.size) > 0).any():
            lost.append(f'reward "{name}" by transition (each state keeps its mean)')
            shares = chain.matrix.data / chain.exit_rates()[rows]
            result[varies] = np.bincount(rows, g * shares, result.size)[varies]
    return result
