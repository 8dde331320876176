"""Each reduction in the table of docs/guarantees.md, against the chain without it.

Forgetting, symmetry and modules are held against a plain reference in `tests/trees/test_random.py`.
"""

import json
import random

import numpy as np
import pytest

import sparsezv as zv
from sparsezv.routes.independent.route import IndependentParts
from tests.references import assert_encloses, long, near
from tests.routes import models
from tests.trees.made import tree
from tests.trees.test_random import usable

pytestmark = pytest.mark.filterwarnings("ignore::sparsezv.SparseZVWarning")


def seeds(quick, more=60):
    return pytest.mark.parametrize("seed", [*range(quick), *map(long, range(quick, more))])


def assert_alike(model, chain, question):
    try:
        truth = zv.solve(chain, question)
    except zv.InputError:
        return False
    found = zv.solve(model, question)
    assert (found.value, found.holds) == (near(truth.value, 2e-8), truth.holds), question
    return True


def random_program(seed, folder):
    """Paths pass through "a" and "b" and come back. The reward "s" has both signs."""
    rng, kind = random.Random(seed), ("dtmc", "ctmc")[seed % 2]
    commands = "".join(
        f"[go] x={x} -> 0.25:(x'={rng.randrange(7)}) + 0.75:(x'={x + 1});\n" for x in range(6)
    )
    commands += f"[] x=6 -> 0.5:(x'=7) + 0.5:(x'={rng.randrange(4)});"
    a, b = (" | ".join(f"x={x}" for x in rng.sample(range(seed % 3 > 0, 8), 2)) for _ in "ab")
    signed = "".join(f"x={x} : {rng.choice([-3, 2]) if x else 2};" for x in range(8))
    (path := folder / "m.prism").write_text(f"""{kind} module m x:[0..7]; {commands} endmodule
        label "a" = {a}; label "b" = {b};
        rewards "r" true : x + 1; endrewards
        rewards "g" [go] x>1 : 2; endrewards
        rewards "s" {signed} endrewards""")
    return path


STOPPED = [
    'P=? [ !"b" U<=4 "a" ]',
    'P=? [ !"b" U[2,4] "a" ]',
    'P=? [ F>=3 "a" ]',
    'P=? [ G[2,4] !"a" ]',
    'P=? [ G<=3 !"a" ]',
    'P=? [ !"b" W "a" ]',
    'P=? [ X (!"b" U "a") ]',
    'P=? [ X "a" ]',
    'P=? [ F "a" || F "b" ]',
    'P=? [ G !"a" || !"b" U x=7 ]',
    'R{"r"}=? [ F "a" || F "b" ]',
    'R{"g"}=? [ F "a" ]',
    'P=? [ F^{steps>=3} "a" ]',
    'P=? [ F{"g"}<=4 "a" ]',
    'P=? [ F{"r"}<=9 "a" ]',
    'P=? [ F^{rew{"g"}>=4, steps<=7} "a" ]',
    'P=? [ F^{rew{"s"}<=1, steps<=9} "a" ]',
    'P=? [ F^{rew{"s"}<=1, steps<=9} "b" ]',
    'P=? [ F<=3 "a" ] + P=? [ X "b" ]',
    'P=? [ F P>0.3 [ X "a" ] ]',
    'filter(max, P=? [ F<=2 "a" ], "b")',
]


@seeds(2)
def test_absorbing_states(seed, tmp_path):
    path = random_program(seed, tmp_path)
    model, chain = zv.load_model(path), zv.load(path)
    assert sum(assert_alike(model, chain, x) for x in STOPPED) >= 14


def test_a_budget_that_can_be_refunded_goes_on_past_the_target(tmp_path):
    (path := tmp_path / "m.prism").write_text("""
        dtmc module m x:[0..3]; [] x<3 -> (x'=x+1); endmodule
        rewards "r" x=0 : 5; x=1 : 1; x=2 : -9; endrewards""")
    for target, truth in ("x=1 | x=3", 1), ("x=2", 0):
        asked = f'P=? [ F^{{rew{{"r"}}<=2, steps<=5}} {target} ]'
        assert_encloses(zv.solve(zv.load_model(path), asked), truth)


@seeds(2, 20)
def test_a_curve_in_one_pass(seed, tmp_path):
    chain, times = zv.load(random_program(seed, tmp_path)), [5, 0, 1, 40, 5]
    for text in 'P=? [ !"b" U<=T "a" ]', 'P=? [ F[T,T] "a" ]', 'R{"g"}=? [ C<=T ]', "R=? [ I=T ]":
        alone = [zv.solve(chain, text.replace("T", str(t))).value for t in times]
        assert zv.curve(chain, text, times).values == near(alone, 2e-8), text


@seeds(2)
def test_elements_that_a_property_does_not_mention(seed):
    model, _ = usable(seed)
    chain = model._lowered(model._chain_labels, reduced=False).chain()
    a, b = random.Random(seed).choices(sorted(model._chain_labels), k=2)
    for path in f'X "{a}"', f'F^{{steps<=2}} "{a}"', f'!"{b}" U<=1 "{a}"', f'X (!"{a}" U "{b}")':
        assert assert_alike(model, chain, f"P=? [ {path} ]")
    assert assert_alike(model, chain, f'P=? [ F<=1 P>0.3137 [ X "{a}" ] ]')


def test_the_first_step_follows_the_draws_at_the_start():
    model = tree("T or A B; A prob=0.25 repair=3; B lambda=1")
    assert_encloses(zv.solve(model, 'P=? [ X "T" ]'), 0.75 + 0.25 / 4, slack=1e-15)
    with pytest.raises(zv.InputError, match="built chain"):
        zv.Sampler(model, 'P=? [ X "T" ]')
    with pytest.raises(zv.SolveError):
        zv.solve(model, 'P=? [ X "T" ]', max_states=1)


@seeds(2, 24)
def test_subsystems_and_copies(seed):
    rng = random.Random(seed)
    own, other = ({"failure_rate": rng.uniform(0.1, 1), "repair_rate": 2} for _ in "ab")
    k, op = rng.randint(1, 3), ("or", "and")[seed % 2]
    rest = zv.Component("b", count=2, **other)
    copies = zv.System(
        [zv.Component("a", count=2, copies=3, **own), rest],
        f"atleast({k}, failed(a) == 2) {op} failed(b) == 1",
    )
    each = ", ".join(f"failed(a{i}) == 2" for i in range(3))
    parts = [*(zv.Component(f"a{i}", count=2, **own) for i in range(3)), rest]
    chain, apart = zv.System(parts, f"atleast({k}, {each}) {op} failed(b) == 1").chain(), 0
    for asked in models.questions(copies)[:9] + models.FIGURES[:2]:
        truth = models.bounds(chain, asked).certified().value
        assert models.bounds(copies, asked).certified().value == near(truth, 2e-8), asked
        found, obstacle = models.bounds(copies, asked, [IndependentParts])
        assert obstacle or found.value == near(truth, 2e-8), asked
        apart += not obstacle
    assert apart >= 5


@seeds(3)
def test_vanishing_states(seed, tmp_path):
    """The reference keeps them, as states of the jump chain with a holding time of 0."""
    rng, n = np.random.default_rng(seed), 7
    P = np.zeros((n, n))
    for x in range(n - 1):
        P[x, x + 1] += 0.5
        np.add.at(P[x], rng.integers(n - 1, size=2), 0.25)
    rates = rng.permutation([0, 0, 0, 1, 2, 5])

    def edge(x):
        moves = [
            {"location": "l", "probability": {"exp": p}, "assignments": [{"ref": "x", "value": y}]}
            for y, p in enumerate(P[x].tolist())
            if p
        ]
        guard = {"exp": {"op": "=", "left": "x", "right": x}}
        timed = {"rate": {"exp": int(rates[x])}} if rates[x] else {}
        return {"location": "l", "guard": guard, "destinations": moves, **timed}

    kind = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": n - 1}
    automaton = {"name": "a", "locations": [{"name": "l"}], "initial-locations": ["l"]}
    jani = {"jani-version": 1, "name": "m", "type": "ma"}
    jani["variables"] = [{"name": "x", "type": kind, "initial-value": 0}]
    jani["automata"] = [automaton | {"edges": [edge(x) for x in range(n - 1)]}]
    jani["system"] = {"elements": [{"automaton": "a"}]}
    (path := tmp_path / "m.jani").write_text(json.dumps(jani))
    model, holding = zv.load_model(path), (rates > 0) / np.maximum(rates, 1)
    for target in range(1, n):  # vanishing or not
        time = np.linalg.solve(np.eye(target) - P[:target, :target], holding[:target])[0]
        truth = time if holding[:target].any() else 0
        assert zv.solve(model, f"T=? [ F x>={target} ]").value == near(truth, 1e-8)
    for avoided in range(1, n - 1):
        going = np.flatnonzero(np.arange(n - 1) != avoided)
        truth = np.linalg.solve(np.eye(n - 2) - P[going][:, going], P[going, -1])[0]
        found = zv.solve(model, f"P=? [ x!={avoided} U x={n - 1} ]").value
        assert found == near(truth if truth > 1e-12 else 0, 1e-8)
