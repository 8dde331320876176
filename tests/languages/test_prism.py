"""The PRISM language: its meaning, its errors, and random programs beside Storm."""

import pickle
from fractions import Fraction

import numpy as np
import pytest

import sparsezv as zv
from sparsezv.statespace import explorer
from sparsezv.statespace.building import Builder, Needs
from tests.references import assert_encloses, long, near

JUMP = "ctmc {} module m s:[0..1]; [] s=0 -> {} : (s'=1); endmodule"


@pytest.fixture
def model(tmp_path):
    def load(text, **constants):
        (path := tmp_path / "m.prism").write_text(text)
        return zv.load_model(path, constants=constants)

    return load


def moves(chain):
    """By the values of the variables, in the order of their names."""
    states = list(zip(*(chain.variables[x].tolist() for x in sorted(chain.variables)), strict=True))
    W = chain.matrix.tocoo()
    return {(states[x], states[y]): w for x, y, w in zip(W.row, W.col, W.data, strict=True)}


@pytest.mark.parametrize(
    ("definitions", "rate", "value"),
    [
        ("", "-2^2", 4),
        ("", "(2^3)^2 + 2^2^2 + 2^3%5", 64 + 16 + 3),
        ("", "7 - 2 - 1 + 3", 7),
        ("", "mod(-7, 5) + round(-1.5) + round(2.5) + ceil(0.2)", 6),
        ("", "func(max, 1, 2.5) * log(8, 2)", 7.5),
        ("", "(true => true => false) ? 1 : 2", 2),
        ("", "floor(0.29 * 100)", 28),
        ("", "s = 1 ? 1/0 : 3", 3),
        ("const double a = b / 2; const b = c + 1; const int c = 2;", "a", 1.5),
        ("const double c = 0.999999999999;", "1 - c", 1e-12),
        ("rate r = 2; prob p = 0.25; const bool on = true;", "on ? r * p : 0", 0.5),
        ("formula f = g + 1; formula g = s + 2;", "f", 3),
        ("const int unused; const double broken = 1/0;", "1", 1),
        ("", " + ".join(["1 - 0.5"] * 2000), 1000),
        ("", "".join(f"s = {i} ? 1 : " for i in range(1, 1000)) + "5", 5),
    ],
    ids=lambda x: str(x)[:25],
)
def test_rates(model, definitions, rate, value):
    assert model(JUMP.format(definitions, rate)).chain().matrix[0, 1] == near(value, 1e-15)


@pytest.mark.parametrize(
    ("rate", "value"),
    [("2^3^2", 512), ("2^(s+2)^2^2", 2**16), ("(s=1 => s=1 => s=1) ? 1 : 2", 1)],
)
def test_powers_and_implications_group_from_the_right(model, rate, value):
    with pytest.warns(zv.SparseZVWarning, match=r"line 1, column .* older versions"):
        assert model(JUMP.format("", rate)).chain().matrix[0, 1] == value
    with pytest.warns(zv.SparseZVWarning, match="older versions"):
        assert zv.solve(model(JUMP.format("", 1)), rate).value == value


def test_a_copy_can_rename_functions(model):
    text = """ctmc formula f = floor(x + 2.5);
    module A x:[0..1]; [] x=0 -> min(x + 1, 10) * max(f, 0):(x'=1); endmodule
    module B = A [x=y, {}] endmodule"""
    found = moves(model(text.format("min=max, floor=ceil")).chain())
    assert (found[(0, 0), (1, 0)], found[(0, 0), (0, 1)]) == (2, 30)
    with pytest.raises(zv.InputError, match=r"line 2.*min is renamed to floor"):
        model(text.format("min=floor"))


def test_a_decision_process_is_a_chain_until_it_has_a_choice(model):
    walk = "module m x:[0..3]; [] x<3 -> .5:(x'=x+1) + .5:true; {} endmodule"
    same = "[] x=1 -> .5:true + .5:(x'=2);"
    assert_encloses(zv.solve(model("mdp " + walk.format(same)), "Pmin=? [ F<=3 x=3 ]"), 0.125)
    with pytest.warns(zv.SparseZVWarning, match="no type"):
        assert model(walk.format("")).chain().kind == "dtmc"
    with pytest.raises(zv.InputError, match=r"not a Markov chain: the state \(x=2\) has a choice"):
        model("nondeterministic " + walk.format("[] x=2 -> (x'=0);")).chain()


def test_every_coin_is_read(model):
    coin = "dtmc const double p; module m s:[0..2]; [] s=0 -> p:(s'=1) + 1-p:(s'=2); endmodule"
    for percent in range(1, 100, 7):
        row = model(coin, p=percent / 100).chain().matrix[[0]].data
        assert row.tolist() == [percent / 100, (100 - percent) / 100]


THREE = """ctmc
module A x:[0..1]; [a] x=0 -> 2:(x'=1); endmodule
module B = A [x=y] endmodule
module C z:[0..1]; [a] z=0 -> 3:(z'=1); [c] z=0 -> 5:(z'=1); endmodule
"""


@pytest.mark.parametrize(
    ("system", "first"),
    [
        ("A || B || C", {(1, 1, 1): 12, (0, 0, 1): 5}),
        ("A ||| B ||| C", {(1, 0, 0): 2, (0, 1, 0): 2, (0, 0, 1): 8}),
        ("(A ||| B) |[a]| C", {(1, 0, 1): 6, (0, 1, 1): 6, (0, 0, 1): 5}),
        ("(A || B) / {a} || C", {(1, 1, 0): 4, (0, 0, 1): 8}),
        ("A {a<-c} || B || C", {(1, 0, 1): 10, (0, 1, 1): 6}),
        ("(A |[a,c]| C) ||| B", {(1, 0, 1): 6, (0, 1, 0): 2}),
    ],
)
def test_systems(model, system, first):
    found = moves(model(f"{THREE} system {system} endsystem").chain())
    assert {y: w for (x, y), w in found.items() if x == (0, 0, 0)} == first


@pytest.mark.parametrize("system", ["A ||| {}B || C{}", "A || {}B ||| C{}"])
def test_mixed_compositions_group_from_the_right(model, system):
    text = f"{THREE} system {system} endsystem"
    with pytest.warns(zv.SparseZVWarning, match=r"line 5.*add brackets"):
        assert moves(model(text.format("", "")).chain()) == moves(model(text.format(*"()")).chain())


def test_a_product_of_many_modules_is_formed_at_run_time(model):
    text = "dtmc module m0 x0:bool; [t] !x0 -> .25:(x0'=true) + .75:true; [t] x0 -> true; endmodule"
    text += "".join(f" module m{i} = m0 [x0=x{i}] endmodule" for i in range(1, 9))
    every = " & ".join(f"x{i}" for i in range(9))
    truth = (1 - Fraction(3, 4) ** 3) ** 9
    assert_encloses(zv.solve(model(text), f"P=? [ F<=3 {every} ]"), truth)


def test_init_blocks_deadlocks_and_rewards(model):
    chain = model(
        """probabilistic global g:[0..9];
        module m x:int; y:[0..1000000]; [go] x=1 -> (x'=5); [] x=1 -> (x'=5); endmodule
        init x>=0 & x<=2 & (x + y = 2 | y = 777) & g = 4 endinit
        rewards "r" [go] true : 6; x = 5 : 2; endrewards rewards true : 1; endrewards"""
    ).chain()
    starts = {
        tuple(int(chain.variables[v][i]) for v in "xy") for i in np.flatnonzero(chain.initial)
    }
    assert starts == {(0, 2), (1, 1), (2, 0), (0, 777), (1, 777), (2, 777)}
    assert np.array_equal(chain.labels["deadlock"], chain.variables["x"] != 1)
    assert list(chain.rewards) == ["r", "default"]
    assert zv.solve(chain, "R=? [ C<=3 ]").value == near((3 + 2 + 2) / 3, 1e-12)


def test_only_what_is_needed_is_built(model):
    queue = model(
        "ctmc module q n:int; [] true -> 1:(n'=n+1); [] n>0 -> 2:(n'=n-1); endmodule "
        'rewards "broken" true : 1/0; endrewards'
    )
    assert_encloses(zv.solve(queue, "T=? [ F n=30 ]"), 2**31 - 32)
    assert "likely" not in zv.solve(queue, "P=? [ F<=10 n=5 ] / P=? [ F n=5 ]").method
    with pytest.raises(zv.SolveError, match="time limit"):
        zv.solve(queue, "filter(sum, n)", timeout=0.3)


def test_threads_do_not_change_the_chain(model, monkeypatch):
    text = "ctmc module m0 x0:[0..5]; [] x0<5 -> (x0'=x0+1); [] x0>0 -> 2:(x0'=0); endmodule"
    text += "".join(f" module m{i} = m0 [x0=x{i}] endmodule" for i in range(1, 6))
    monkeypatch.setattr(explorer, "_HANDED_OVER", 2000)
    chains = []
    for threads in 1, 3:
        monkeypatch.setattr(explorer, "own_cores", lambda threads=threads: threads)
        chains.append(pickle.loads(pickle.dumps(model(text))).chain())
    assert chains[0].n_states == 6**6 and (chains[0].matrix != chains[1].matrix).nnz == 0
    builder = Builder(model(text)._program, Needs({}, []))
    with pytest.raises(explorer.TooManyStates):
        builder.run(max_states=10_000)
    assert builder._exploration.rows.count < 10_000
    assert (builder.run().moves()[0] != chains[0].matrix).nnz == 0


def one(commands, more=""):
    return f"dtmc\nmodule m\n  x : [0..2]; b : bool;\n  {commands}\nendmodule\n{more}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            one("[] true -> (x'=x+1);"),
            r"x would be 3, outside its range 0..2.*line 4, column 3.*x=2",
        ),
        (one("[] true -> .5:(x'=1) + .4:true;"), "sum to 0.9, not 1.*line 4.*x=0, b=false"),
        (one("[] true -> 2:(x'=1) + -1:true;"), "line 4, column 25: a probability is negative"),
        (one("[] 1/x > 0 -> true;"), "line 4, column 7: division by zero.*x=0"),
        (one("[] true -> (x'=pow(x+5, 70));"), "x would be|too large"),
        (one("[] true -> (x'=0.5);"), "line 4, column 15: the new x must be a whole number"),
        (one("[] x -> true;"), "line 4, column 6: a guard must be a condition"),
        (one("[] y=1 -> true;"), 'line 4, column 6: unknown name "y"'),
        (one("[] true -> (x'=1) & (x'=2);"), "updated twice"),
        (one("[] true -> true"), "line 5, column 1: expected"),
        (one("", "module n y:bool; [] true -> (x'=1); endmodule"), "belongs to the module m"),
        (one("", "module n = m [x=y] endmodule"), "must rename the variable b"),
        (one("", "module n = n [x=y] endmodule"), "copy of itself"),
        (one("", "const x = 1;"), "defined twice"),
        (one("[] f -> true;", "formula f = g; formula g = !f;"), "in terms of itself"),
        (one("[] x<N -> true;", "const N;"), "line 6, column 7: undefined constant N"),
        (one("", "rewards [a] true : 1; endrewards"), 'unknown action "a"'),
        (one("", "rewards true : 1/x; endrewards"), 'is inf, in reward "default".*x=0'),
        (one("", "init x>2 endinit"), "no state is initial"),
        (one("", "system n endsystem"), 'unknown module "n"'),
        (one("[] " + "(" * 9999 + "b -> true;"), "nested more than 150"),
        (
            one(
                "[] f99>0 -> true;",
                "formula f0=x+2;" + "".join(f"formula f{i + 1}=f{i}*f{i};" for i in range(99)),
            ),
            "too large",
        ),
        (
            "ctmc global g:bool; module a [s] true -> (g'=true); endmodule "
            "module b [s] true -> (g'=false); endmodule",
            "two synchronised commands update g",
        ),
        ("ctmc module m x:int; endmodule init x != 1 endinit", "too many initial states"),
    ],
    ids=lambda x: x[-30:],
)
def test_errors_name_the_place(model, text, message):
    with pytest.raises(zv.InputError, match=rf"m\.prism: .*({message})"):
        model(text).chain()


def random_program(seed):
    """Modules that share actions and read one another's variables, with copies of them."""
    rng = np.random.default_rng(seed)
    kind, count, actions = ["ctmc", "dtmc"][seed % 2], rng.integers(1, 3), ["", "", "a", "b", "c"]
    names = [f"{v}{i}" for i in range(count) for v in "xy"]

    def term():
        return rng.choice([*names, "g", "K", "f", "1", "2"])

    def guard():
        atoms = [f"{term()} {rng.choice(['<', '<=', '!=', '>='])} {term()}" for _ in range(2)]
        return rng.choice(["true", atoms[0], " | ".join(atoms), f"!({atoms[0]}) | {atoms[1]}"])

    def update(i, action):
        own = rng.permutation([f"x{i}", f"y{i}", *["g"] * (not action)])[: rng.integers(1, 3)]
        forms = "mod({} + {}, 3)", "min({} + 1, 2)", "max(min({}, 2) - 1, 0)"
        return " & ".join(f"({x}'={rng.choice(forms).format(term(), term())})" for x in own)

    lines = [kind, "const int K = 2;", "global g : [0..2];", "formula f = x0 + g;"]
    used = {""}
    for i in range(count):
        lines += [f"module m{i}", f"x{i} : [0..2];", f"y{i} : [0..2] init 1;"]
        for action in rng.choice(actions, rng.integers(2, 6)):
            chance = f"({term()} + 1) / 8"
            rest = f"1 - {chance}" if kind == "dtmc" else f"{term()} + 0.5"
            used.add(action)
            lines.append(
                f"[{action}] {guard()} -> {chance} : {update(i, action)} + {rest} : "
                f"{update(i, action)};"
            )
        lines.append("endmodule")
    lines.append(f"module copy = m0 [x0=x9, y0=y9{', a=d' * (seed % 3 == 0)}] endmodule")
    lines.append(f'label "l" = {guard()};')
    lines.append(f'rewards "r" {guard()} : {term()}; [{max(used)}] {guard()} : 3; endrewards')
    return "\n".join(lines)


@pytest.mark.extra("storm")
@pytest.mark.parametrize("count", [8, long(40)])
def test_random_programs_give_the_chain_that_storm_gives(model, tmp_path, count):
    import stormpy

    from bench import peers

    sizes = []
    for seed in range(count):
        ours, options = model(text := random_program(seed)).chain(), stormpy.BuilderOptions()
        options.set_build_state_valuations()
        options.set_build_all_labels()
        program = peers.storm_program(text)
        built = stormpy.build_model(program, options=options)
        stormpy.io.export_to_umb(built, path := tmp_path / f"{seed}.umb")
        theirs = zv.load(path)
        for name in ours.variables.keys() - theirs.variables.keys():  # Storm drops idle ones
            theirs.variables[name] = np.full(theirs.n_states, ours.variables[name][0])
        assert moves(ours) == near(moves(theirs), 1e-13), text
        assert ours.labels["l"].sum() == theirs.labels["l"].sum(), text
        if not ours.labels["deadlock"].any():  # there Storm drops the reward
            asked = "R=? [ C<=3 ]"
            truth = peers.storm_value(*peers.storm_problem(program, asked), stormpy.Environment())
            assert zv.solve(ours, asked).value == near(truth, 1e-5), text
        sizes.append(ours.n_states)
    assert np.median(sizes) > 30
