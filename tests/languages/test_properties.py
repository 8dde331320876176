"""Formulas, on plain chains and on PRISM models, against exact fractions and closed forms."""

import json
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import binom, poisson

import sparsezv as zv
from sparsezv.cli.commands import status_of
from tests import references
from tests.references import SAMPLES, assert_encloses, near


def chains(count=25):
    rng = np.random.default_rng(3)
    for i in range(count):
        yield references.random_chain(rng, ["dtmc", "ctmc"][i % 2], orders=12, size=6)


def test_negated_paths_keep_their_digits():
    for chain in chains():
        a, b, start = chain.labels["a"], chain.labels["b"], chain.initial.argmax()
        truths = {
            '!("a" U "b")': 1 - references.reach(chain, b, ~a),
            '"a" W "b"': 1 - references.reach(chain, ~a & ~b, b),
            '"a" R "b"': 1 - references.reach(chain, ~b, a),
            '!G !"a"': references.reach(chain, a),
        }
        for path, truth in truths.items():
            assert_encloses(zv.solve(chain, f"P=? [ {path} ]"), truth[start])
        assert_encloses(zv.solve(chain, '1 - P=? [ F "a" ]'), 1 - truths['!G !"a"'][start])


def test_nested_thresholds_and_filters():
    for chain in chains():
        a, start = chain.labels["a"], chain.initial.argmax()
        values = references.reach(chain, a)
        for text, mask in (">=1", values == 1), (">0", values > 0), ("<0.3", values < 0.3):
            found = zv.solve(chain, f'P=? [ !"b" U P{text} [ F "a" ] ]')
            assert_encloses(found, references.reach(chain, mask, chain.labels["b"])[start])
            assert zv.solve(chain, f'filter(count, P{text} [ F "a" ])').value == mask.sum()
        for name, truth in {"max": max, "min": min, "sum": sum}.items():
            if (~a).any():
                assert_encloses(
                    zv.solve(chain, f'filter({name}, P=? [ F "a" ], !"a")'), truth(values[~a])
                )


def test_conditions():
    asked = 0
    for chain in chains(40):
        a, b, start = chain.labels["a"], chain.labels["b"], chain.initial.argmax()
        (P, stays), u, h = references.jumps(chain), *(references.reach(chain, x) for x in (a, b))
        if not h[start]:
            with pytest.raises(zv.InputError, match="probability 0"):
                zv.solve(chain, 'P=? [ F "a" || F "b" ]')
            continue
        both = u[start] + h[start] - references.reach(chain, a | b)[start]
        assert_encloses(zv.solve(chain, 'P=? [ F "a" || F "b" ]'), both / h[start])
        earned = references.fractions(chain.rewards["r"].states) * stays * h * ~b
        truth = references.series(P * ~b[:, None], earned)[start] / h[start]
        assert_encloses(zv.solve(chain, 'R=? [ F "b" || F "b" ]'), truth)
        asked += 1
    assert asked > 15


@pytest.fixture
def written(tmp_path):
    def write(text, name="m.prism"):
        (path := tmp_path / name).write_text(text)
        return path

    return write


#: Each step costs 0.5, or with chance 1/4 it costs 1.5; the two moves lead to the same state.
STAIRS = """{} module m n:[0..10]; [a] n<10 -> {}:(n'=n+1); [b] n<10 -> (n'=n+1); endmodule
rewards "cost" [a] true : 0.5; [b] true : 1.5; endrewards
rewards "odd" mod(n, 2) = 1 : 2; endrewards"""


@pytest.mark.parametrize("load", [zv.load, zv.load_model])
def test_reward_bounds(written, load):
    stairs = load(written(STAIRS.format("ctmc", 3)))
    for bound, truth in {
        '{"cost"}<=7': binom.cdf(2, 10, 0.25),
        '{"cost"}<7': binom.cdf(1, 10, 0.25),
        '^{rew{"cost"}>=14}': binom.sf(8, 10, 0.25),
        '{"cost"}[6,7.2]': binom.pmf([1, 2], 10, 0.25).sum(),
        '^{reward{"cost"}<=7, time<=2, steps<=10}': binom.cdf(2, 10, 0.25) * poisson.sf(9, 8),
        "^{steps<10}": 0,
        '{"odd"}<=3': poisson.sf(4, 6),
    }.items():
        assert zv.solve(stairs, f"P=? [ F{bound} n=10 ]").value == near(truth, 1e-8), bound
    assert zv.solve(stairs, 'filter(count, P>0.5 [ F{"cost"}<=1.5 n=10 ])').value == 3


def test_thresholds_count_as_typed():
    chain = zv.Chain.from_probabilities([[0, 1, 1e-18], [0, 1, 0], [0, 0, 1]], labels={"a": [1]})
    for bound, holds in ("0.99999999999999999", True), ("1 - 1e-19", False), ("1", False):
        assert zv.solve(chain, f'P>={bound} [ F "a" ]').holds is holds
        assert zv.solve(chain, f'P=? [ F "a" ] < {bound}').holds is not holds
        assert zv.solve(chain, f'S>={bound} [ "a" ]').holds is holds
    with pytest.raises(zv.SolveError, match="cannot be told"):
        zv.solve(chain, 'P=? [ F P>=1e-18/(1+1e-18) [ X !"a" ] ]')


def test_several_initial_states(written):
    text = "dtmc module m s:[0..2]; [] s=0 -> (s'=2); endmodule init s<2 endinit"
    for model in zv.load(path := written(text)), zv.load_model(path):
        assert zv.solve(model, "P=? [ F s=2 ]").value == 0.5
        assert zv.solve(model, "2 * P=? [ F s=2 ] + 1").value == near(2, 1e-15)
        assert not any(zv.solve(model, f"P{x}=0.5 [ F s=2 ]").holds for x in "<>")
        assert zv.solve(model, "s=1 | P>=1 [ F s=2 ]").holds
    chain = zv.load(path)
    plain = zv.Chain.from_probabilities(chain.matrix, initial=chain.initial)
    assert zv.solve(replace(plain, variables=chain.variables), "P>=0.4 [ F s=2 ]").holds


def test_each_dialect_keeps_its_precedence():
    assert zv.solve(zv.load(SAMPLES / "pump.prism"), "-2^2").value == 4
    assert zv.solve(zv.load(SAMPLES / "pump.toml"), "-2^2").value == -4


def test_arithmetic_is_enclosed():
    chain = zv.load(SAMPLES / "pump.prism")
    found = zv.solve(chain, '(T=? [ F "down" ] - 251000) / 3 + 0.5')
    assert_encloses(found, Fraction(500, 3) + Fraction(1, 2), slack=1e-12)
    zero = zv.solve(chain, 'S=? [ "down" ] - S=? [ failed=2 ]')
    assert -1e-15 < zero.lower <= 0 <= zero.upper < 1e-15
    with pytest.raises(zv.InputError, match="only solve answers"):
        zv.Sampler(chain, '2 * T=? [ F "down" ]')
    with pytest.raises(zv.InputError, match="LTL"):
        zv.solve(chain, 'P=? [ (F "down") & (G failed<2) ]')


@pytest.fixture
def results(capfd):
    def run(*arguments):
        assert status_of(["solve", *map(str, arguments), "--json"]) == 0, capfd.readouterr().err
        return json.loads(capfd.readouterr().out)["results"]

    return run


def test_ranges_of_constants(results, written):
    path = written(
        "ctmc const int N; const double r; module m n:[0..N]; [] n<N -> r:(n'=n+1); endmodule"
    )
    found = results(path, "T=? [ F n=N ]", "--const", "N=2:2:6,r=0.1:0.1:0.3")
    assert [x["constants"] for x in found] == [
        {"N": n, "r": r} for n in (2, 4, 6) for r in (0.1, 0.2, 0.3)
    ]
    assert [x["value"] for x in found] == near(
        [x["constants"]["N"] / x["constants"]["r"] for x in found], 1e-12
    )
    ends = results(path, "filter(range, T=? [ F n=N ])", "--const", "N=4,r=2")
    assert [x["value"] for x in ends] == near([0, 2], 1e-12)


@pytest.mark.parametrize(("own", "free"), ["tT", "Tt"])
def test_times_spare_the_constants_of_the_model(results, written, own, free):
    path = written(f"ctmc const {own}=1; module m x:bool; [] true -> (x'=!x); endmodule")
    truth = 1 - (1 + math.exp(-2)) / 2 * math.exp(-2)
    for interval in f"[{own},{free}]", f"[{own},100]":
        assert results(path, f"P=? [ F{interval} x ]", "--times", 3)[0]["value"] == near(
            truth, 1e-8
        )
    assert results(path, f"2 * P=? [ F<={free} x ]", "--times", 3)[0]["value"] == near(
        -2 * math.expm1(-3), 1e-8
    )


def test_a_properties_file_needs_no_semicolons(results, written):
    text = """const double T = 1
    P=? [ F<=T "down" ] // comment
    label "up" = !"down"
    "mean": T=? [ F
       "down" ]
    formula twice = 2 *
       T
    twice * "mean"
       / 4
    S>0.5 [ "up" ] (failed = 0)"""
    found = results(SAMPLES / "pump.prism", "--props", written(text, "m.props"))
    assert [x["value"] for x in found[1:3]] == near([251_500, 125_750], 1e-8)
    assert [x.get("holds") for x in found] == [None, None, None, True, True]


def test_several_next_steps():
    """Against powers of the jump chain, in fractions."""
    for chain in chains(10):
        W = np.array([list(map(Fraction, row)) for row in chain.matrix.toarray()])
        W += np.diag([int(not row.any()) for row in W])
        P, a = W / W.sum(axis=1)[:, None], chain.labels["a"]
        truths = {
            'X X "a"': P @ P @ a,
            'X !X (X "a")': P @ P @ P @ ~a,
            'X X F "a"': P @ P @ references.reach(chain, a),
            'X X G !"a"': P @ P @ (1 - references.reach(chain, a)),
        }
        if chain.kind == "dtmc":
            truths['X X F<=1 "a"'] = P @ P @ np.where(a, 1, P @ a)
        for path, truth in truths.items():
            assert_encloses(zv.solve(chain, f"P=? [ {path} ]"), truth[chain.initial.argmax()])


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        ('P=? [ G F "down" ]', "line 2: temporal operators"),
        ('P=? [ F "down" ]]', "line 2: expected"),
        ("P=? [ F<=K failed=1 ]", "undefined constant K"),
        ('P=? [ F "dwon" ]', "unknown label"),
        ("P=? [ F fialed=1 ]", "unknown name"),
        ('R{"none"}=? [ S ]', "unknown reward"),
    ],
)
def test_a_property_that_is_not_served_costs_only_itself(bad, reason, tmp_path, capsys):
    (props := tmp_path / "m.props").write_text(
        f'const K; T=? [ F failed=1 ];\n{bad};\nT=? [ F "down" ]'
    )
    assert status_of(["solve", str(SAMPLES / "pump.prism"), "--props", str(props), "--json"]) == 2
    out, err = capsys.readouterr()
    first, refused, last = json.loads(out)["results"]
    assert (first["value"], last["value"]) == near((500, 251_500), 1e-9)
    assert refused["value"] is None and reason in refused["error"] and reason in err
