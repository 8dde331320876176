"""A damaged model gives an answer or an `InputError`, and nothing else."""

import json
import re

import numpy as np
import pytest

import sparsezv as zv
from tests.languages.test_prism import random_program
from tests.references import SAMPLES, long

WORDS = ["0", "-1", "1e308", "99999999999999999999", "0.5", "true", "(", ")", "[", "]", ";", "?"]
WORDS += ["^", "/", "||", "..", "'", '"', "init", "system", "endsystem", "mod", "K", "%a", "\0"]
VALUES = [None, True, -1, 0.5, 1e300, 10**30, "", "l", "failed", "real", [], [[]], [1], {}]
VALUES += [{"op": x, "exp": "failed"} for x in ("aa", "av", "call", "ite", "sgn", "Pmin", 7)]


def damaged_prism(rng):
    words = re.findall(r"\w+|\S", random_program(int(rng.integers(4))).replace("->", " ~ "))
    for _ in range(rng.integers(1, 3)):
        at = rng.integers(len(words))
        words[at : at + rng.integers(2)] = rng.choice([*WORDS, *words], rng.integers(2))
    return re.sub(r"([.<>!]) (?=[.=\d])|(?<=\d) (?=\.)", r"\1", " ".join(words)).replace("~", "->")


def damaged_jani(rng):
    document = json.loads((SAMPLES / "pump.jani").read_text())
    reach = {"op": "U", "left": True, "right": {"op": "=", "left": "failed", "right": 2}}
    document["properties"] = [
        {"name": "p", "expression": {"op": "Pmin", "exp": reach | {"time-bounds": {"upper": 1}}}},
        {
            "name": "e",
            "expression": {"op": "Emin", "exp": 1, "accumulate": ["steps"], "reach": True},
        },
    ]
    places, waiting = [], [document]
    while waiting:
        holder = waiting.pop()
        for key in holder if isinstance(holder, dict) else range(len(holder)):
            places.append((holder, key))
            waiting += [holder[key]] * isinstance(holder[key], dict | list)
    holder, key = places[rng.integers(len(places))]
    if rng.random() < 0.2:
        del holder[key]
    else:
        holder[key] = VALUES[rng.integers(len(VALUES))]
    return json.dumps(document)


@pytest.mark.parametrize(
    ("name", "damaged"), [("m.prism", damaged_prism), ("m.jani", damaged_jani)]
)
@pytest.mark.parametrize("trials", [100, long(400)])
def test_mutations(name, damaged, tmp_path, trials):
    rng, path, refused = np.random.default_rng(0), tmp_path / name, 0
    for _ in range(trials):
        path.write_text(text := damaged(rng))
        try:
            model = zv.load_model(path)
            for asked in ["P=? [ X true ]", *model.properties]:
                zv.solve(model, asked, max_states=5000)
        except zv.InputError:
            refused += 1
        except Exception as error:
            raise AssertionError(text) from error
    assert 0.5 * trials < refused < 0.98 * trials
