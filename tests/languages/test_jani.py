import json
import math
from fractions import Fraction

import pytest

import sparsezv as zv
from tests.references import assert_encloses, near

AND, AT_MOST = "\N{LOGICAL AND}", "\N{LESS-THAN OR EQUAL TO}"


def op(name, left, right):
    return {"op": name, "left": left, "right": right}


def number(name, high, initial=0):
    type = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": high}
    return {"name": name, "type": type, "initial-value": initial}


def transient(name):
    return {"name": name, "type": "real", "transient": True, "initial-value": 0}


def to(chance=1, location="l", **values):
    assignments = [{"ref": name, "value": value} for name, value in values.items()]
    return {"location": location, "probability": {"exp": chance}, "assignments": assignments}


def edge(guard, *destinations, rate=None, **more):
    edge = {"location": "l", "guard": {"exp": guard}, "destinations": list(destinations), **more}
    return edge | ({} if rate is None else {"rate": {"exp": rate}})


def automaton(name, *edges, **more):
    return {
        "name": name,
        "locations": [{"name": "l"}],
        "initial-locations": ["l"],
        "edges": edges,
    } | more


def at_start(values):
    return {"op": "filter", "fun": "values", "states": {"op": "initial"}, "values": values}


@pytest.fixture
def model(tmp_path):
    def load(type, variables, *automata, syncs=None, asked=None, **more):
        system = {"elements": [{"automaton": x["name"]} for x in automata]}
        properties = [{"name": x, "expression": at_start(y)} for x, y in (asked or {}).items()]
        document = {
            "jani-version": 1,
            "type": type,
            "actions": [{"name": "a"}],
            "variables": variables,
            "automata": automata,
            "system": system | ({"syncs": [{"synchronise": syncs}]} if syncs else {}),
            "properties": properties,
        }
        (path := tmp_path / "m.jani").write_text(json.dumps(document | more, indent=1))
        return zv.load_model(path)

    return load


def test_arrays_and_functions(model):
    def cell(index):
        return {"op": "aa", "exp": "v", "index": index}

    def factorial(n):
        return {"op": "call", "function": "factorial", "args": [n]}

    body = {
        "op": "ite",
        "if": op("=", "n", 0),
        "then": 1,
        "else": op("*", "n", factorial(op("-", "n", 1))),
    }
    array = {"name": "v", "type": {"kind": "array", "base": number("", 9)["type"]}}
    array["initial-value"] = {"op": "ac", "var": "k", "length": 3, "exp": op("+", "k", 1)}
    step = to(i=op("+", "i", 1))
    step["assignments"].append({"ref": cell("i"), "value": op("*", 2, cell("i"))})
    goal = op("=", cell(2), 6)

    def loaded(last):
        return model(
            "ctmc",
            [array, number("i", 4)],
            automaton("m", edge(op("<", "i", last), step, rate=op("*", cell("i"), factorial(4)))),
            functions=[{"name": "factorial", "parameters": [{"name": "n"}], "body": body}],
            asked={"time": {"op": "Emin", "exp": 1, "accumulate": ["time"], "reach": goal}},
        )

    assert zv.solve(loaded(3), "time").value == near((1 + 1 / 2 + 1 / 3) / 24, 1e-12)
    assert loaded(3).chain().variables["v[1]"].tolist() == [2, 2, 4, 4]
    with pytest.raises(zv.InputError, match=r"line \d+, column \d+: an index is outside.*i=3"):
        loaded(4).chain()


def test_a_value_passes_between_automata_by_levels(model):
    receive = to(got="wire")
    receive["assignments"][0]["index"] = 1
    loaded = model(
        "dtmc",
        [number("got", 5), {**transient("wire"), "type": "int"}],
        automaton(
            "sender", edge(op("=", "got", 0), to(0.25, wire=2), to(0.75, wire=5), action="a")
        ),
        automaton("receiver", edge(True, receive, action="a")),
        syncs=["a", "a"],
    )
    assert_encloses(zv.solve(loaded, "P=? [ F got=2 ]"), 0.25)


def test_rewards_as_the_file_accumulates_them(model):
    def expectation(exp, *accumulate, **end):
        return {
            "op": "Emax",
            "exp": exp,
            "accumulate": accumulate,
            **(end or {"reach": op("=", "x", 2)}),
        }

    location = {"name": "l", "transient-values": [{"ref": "cost", "value": op("+", "x", 1)}]}
    both = op("*", "cost", "fee")
    bounded = {
        "op": "F",
        "exp": op("=", "x", 2),
        "step-bounds": {"upper": 2, "upper-exclusive": True},
    }
    loaded = model(
        "ctmc",
        [number("x", 2), transient("cost"), transient("fee")],
        automaton(
            "m",
            edge(op("<", "x", 2), to(x=op("+", "x", 1), cost=10), rate=4, action="a"),
            locations=[location],
        ),
        automaton("n", edge(True, to(fee=3), rate=0.5, action="a")),
        syncs=["a", "a"],
        asked={
            "time": expectation("cost", "time"),
            "steps": expectation("cost", "steps"),
            "both": expectation("cost", "steps", "time"),
            "exit": expectation("cost", "exit"),
            "product": expectation(both, "steps"),
            "instant": expectation("cost", **{"time-instant": 0}),
            "one step": {"op": "Pmin", "exp": bounded},
            "never": {"op": "\N{FOR ALL}", "exp": bounded},
        },
    )
    truths = {
        "time": 1.5,
        "steps": 20,
        "both": 21.5,
        "exit": 3,
        "product": 60,
        "instant": 1,
        "one step": 0,
    }
    assert {x: zv.solve(loaded, x).value for x in loaded.properties} == near(truths, 1e-12)
    assert list(loaded.chain().rewards) == ["cost", "fee"]
    with pytest.raises(zv.InputError, match="path quantifiers"):
        zv.solve(loaded, "never")


def test_a_decision_process_is_a_chain_until_it_has_a_choice(model):
    first, same = (edge(op("=", "x", 0), to(0.5, x=1), to(0.5, x=2)) for _ in range(2))
    loaded = model("mdp", [number("x", 3)], automaton("m", first, same))
    assert_encloses(zv.solve(loaded, "Pmax=? [ F x=1 ]"), 0.5)
    choices = edge(op("=", "x", 2), to(x=3)), edge(op("=", "x", 2), to(x=1))
    with pytest.raises(zv.InputError, match=r"not a Markov chain: the state \(x=2.*has a choice"):
        model("mdp", [number("x", 3)], automaton("m", first, *choices)).chain()


def test_a_markov_automaton_passes_through_its_instant_states(model):
    """From 0, at rate 2, a coin is tossed until it gives a head (3) or two tails in a row (0)."""
    loaded = model(
        "ma",
        [number("x", 3), transient("tosses")],
        automaton(
            "m",
            edge(op(AT_MOST, "x", 1), to(x=1), rate=2),  # the toss comes first in state 1
            edge(op("=", "x", 1), to(0.25, x=3, tosses=1), to(0.75, x=2, tosses=1)),
            edge(op("=", "x", 2), to(0.5, x=1, tosses=1), to(0.5, x=0, tosses=1)),
        ),
    )
    rate = 2 * 0.25 / (1 - 0.375)
    assert zv.solve(loaded, "P=? [ F<=1 x=3 ]").value == near(-math.expm1(-rate), 1e-9)
    assert zv.solve(loaded, 'R{"tosses"}=? [ F x=3 ]').value == near(7, 1e-12)
    assert zv.solve(loaded, "P=? [ F x=2 ]").value == near(0.75, 1e-12)
    with pytest.warns(zv.SparseZVWarning, match="leaves out 2 states"):
        assert loaded.chain().variables["x"].tolist() == [0, 3]
    for text, truth in ("T=? [ F x=3 ]", 1 / rate), ("P=? [ F<=1 x=3 ]", -math.expm1(-rate)):
        found = zv.Sampler(loaded, text).run(20_000, rng=1)
        assert abs(found.mean - truth) < 4 * found.stderr < 0.05 * truth


def test_initial_states_locations_and_real_variables(model):
    free = {"name": "y", "type": number("", 9)["type"]}
    own = [{"name": "r", "type": "real", "initial-value": 1}]
    halve = edge(op(">", "r", 0.2), to(r=op("/", "r", 2)))
    two = automaton("m", halve, variables=own, locations=[{"name": "l"}, {"name": "k"}])
    two["initial-locations"] = ["l", "k"]
    rule = {"exp": op(AND, op(">", "y", 6), op("<", "y", 9))}
    chain = model("dtmc", [free], two, **{"restrict-initial": rule}).chain()
    assert (chain.initial > 0).sum() == 4 and list(chain.variables) == ["y", "_loc_m", "m_r"]
    assert set(chain.variables["m_r"]) == {1, 0.5, 0.25, 0.125}


def test_endless_functions_are_refused(model):
    def call(n):
        return {"op": "call", "function": "f", "args": [n]}

    body = op("+", call(op("+", "n", 1)), call(op("-", "n", 1)))
    with pytest.raises(zv.InputError, match="calls itself without end"):
        model(
            "ctmc",
            [number("x", 1)],
            automaton("m", edge(True, to(x=1), rate=call("x"))),
            functions=[{"name": "f", "parameters": [{"name": "n"}], "body": body}],
        )


def counter(model, type, *variables, rate=None, asked=None, values=None, **more):
    """x goes from 0 to 3."""
    step = edge(op("<", "x", 3), to(x=op("+", "x", 1), **(values or {})), rate=rate)
    return model(type, [number("x", 3), *variables], automaton("m", step), asked=asked, **more)


def mean(exp, *accumulate, **end):
    return {"op": "Emax", "exp": exp, "accumulate": accumulate, **end}


@pytest.mark.parametrize("type", ["dtmc", "ctmc"])
def test_a_step_sees_its_assignments_and_a_dtmc_has_no_time(model, type):
    end, rate = op("=", "x", 3), 2 if type == "ctmc" else None
    asked = {
        "steps": mean("x", "steps", reach=end),
        "called": mean({"op": "call", "function": "f", "args": []}, "steps", reach=end),
        "exit": mean("x", "exit", reach=end),
        "time too": mean("x", "steps", "time", reach=end),
        "edges": mean(1, "steps"),
    }
    functions = [{"name": "f", "parameters": [], "body": op("*", "x", "x")}]
    loaded = counter(model, type, rate=rate, asked=asked, functions=functions)
    truths = {"steps": 6, "called": 14, "exit": 3, "time too": 7.5 if rate else 6, "edges": 3}
    assert {x: zv.solve(loaded, x).value for x in asked} == near(truths, 1e-12)


def test_time_alone_earns_nothing_in_a_dtmc(model):
    with pytest.warns(zv.SparseZVWarning, match="no time passes"):
        loaded = counter(model, "dtmc", asked={"p": mean(1, "time", reach=op("=", "x", 3))})
    assert zv.solve(loaded, "p").value == 0


@pytest.mark.parametrize(("exp", "truth"), [("y", 2), (op("*", "x", "y"), 0.5 * 2)])
def test_a_step_sees_the_assignments_of_all_automata(model, exp, truth):
    loaded = model(
        "dtmc",
        [number("x", 1), number("y", 4)],
        automaton("m", edge(True, to(0.5, x=1), to(0.5), action="a")),
        automaton("n", edge(op("=", "y", 0), to(0.5, y=1), to(0.5, y=3), action="a")),
        syncs=["a", "a"],
        asked={"p": mean(exp, "steps", reach=op(">", "y", 0))},
    )
    assert_encloses(zv.solve(loaded, "p"), truth)


@pytest.mark.parametrize(
    ("type", "truths"), [("ctmc", [0.25 + 0.75, 0.25, 0.25, 0.75]), ("dtmc", [1, 0.5, 0.5, 0.5])]
)
def test_what_the_long_run_accumulates(model, type, truths):
    up, down = edge(op("=", "x", 0), to(x=1), rate=1), edge(op("=", "x", 1), to(x=0), rate=3)
    state, on = ["time" if type == "ctmc" else "exit"], op("=", "x", 1)
    asked = [{"exp": "x"}, {"exp": "x", "accumulate": state}, {"exp": on}]
    asked.append({"exp": on, "accumulate": ["steps"]})
    asked = {f"p{i}": {"op": "Smax", **x} for i, x in enumerate(asked)}
    loaded = model(type, [number("x", 1)], automaton("m", up, down), asked=asked)
    assert [zv.solve(loaded, x).value for x in asked] == near(truths, 1e-12)


@pytest.mark.parametrize(
    ("weights", "truth"), [((None, None), 0.5), ((1, 3), 0.25), ((0.1, 0.3), 0.25)]
)
def test_rates_weigh_the_edges_of_a_dtmc(model, weights, truth):
    edges = (edge(op("=", "x", 0), to(x=x), rate=rate) for x, rate in enumerate(weights, 1))
    loaded = model("dtmc", [number("x", 2)], automaton("m", *edges))
    assert zv.solve(loaded, "P=? [ X x=1 ]").value == near(truth, 1e-15)


@pytest.mark.parametrize(("a", "b", "rest"), [(-7, 3, 2), (7, -3, 1), (-7, -3, 2), (-6, -3, 0)])
def test_a_remainder_is_never_negative(model, a, b, rest):
    remainder = op("%", op("+", a, "x"), op("+", b, "x"))
    loaded = counter(model, "ctmc", rate=op("+", remainder, 1), asked={"p": remainder})
    assert zv.solve(loaded, "p").value == rest
    assert_encloses(zv.solve(loaded, "T=? [ F x=1 ]"), Fraction(1, rest + 1))


@pytest.mark.parametrize(
    ("type", "bounds", "truth"),
    [
        ("ctmc", {"time-bounds": {"lower": 0, "upper": 2}}, 1 - 5 * math.exp(-2)),
        ("ctmc", {"time-bounds": {"lower": 0}, "step-bounds": {"lower": 0, "upper": 2}}, 0),
        ("dtmc", {"step-bounds": {"lower": 0, "upper": 3}}, 1),
    ],
)
def test_an_interval_from_zero(model, type, bounds, truth):
    asked = {"p": {"op": "Pmin", "exp": {"op": "F", "exp": op("=", "x", 3), **bounds}}}
    assert zv.solve(counter(model, type, rate=1, asked=asked), "p").value == near(truth, 1e-8)


@pytest.mark.parametrize("base", ["int", "real"])
def test_every_bounded_type_is_checked(model, base):
    type = {"kind": "bounded", "base": base, "upper-bound": 1}
    for is_transient in True, False:
        t = {"name": "t", "type": type, "initial-value": 0, "transient": is_transient}
        assert counter(model, "dtmc", t, values={"t": 1}).chain().n_states == 4
        with pytest.raises(zv.InputError, match=r"outside its range.*x=2"):
            counter(model, "dtmc", t, values={"t": "x"}).chain()
        with pytest.raises(zv.InputError, match="initial value of t is outside its range"):
            counter(model, "dtmc", t | {"initial-value": 2})
    with pytest.raises(zv.InputError, match="constant c is outside its range: 2"):
        counter(model, "ctmc", rate="c", constants=[{"name": "c", "type": type, "value": 2}])


def test_locations_give_a_transient_variable_one_value_in_its_range(model):
    def giving(name, value):
        location = {"name": "l", "transient-values": [{"ref": "t", "value": value}]}
        return automaton(name, edge(True, to(x=1)), locations=[location])

    variables = [number("x", 1), number("t", 1) | {"transient": True}]
    same = model("dtmc", variables, giving("m", "x"), giving("n", "x"))
    assert same.chain().variables["t"].tolist() == [0, 1]
    with pytest.raises(zv.InputError, match=r"give t different values.*x=1"):
        model("dtmc", variables, giving("m", 0), giving("n", "x")).chain()
    with pytest.raises(zv.InputError, match=r"t is outside its range.*x=1"):
        model("dtmc", variables, giving("m", op("*", 2, "x"))).chain()


def test_what_would_change_the_meaning_is_not_passed_over(model):
    assert counter(model, "dtmc", features=["derived-operators", "edge-priorities"]).chain()
    with pytest.raises(zv.InputError, match='unknown feature "x-own"'):
        counter(model, "dtmc", features=["arrays", "x-own"])
    with pytest.raises(zv.InputError, match="priorities"):
        model("dtmc", [], automaton("m", edge(True, to(), priority={"exp": 1})))
