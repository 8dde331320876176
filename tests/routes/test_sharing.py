"""The properties of one command share what is built."""

import json

import sparsezv as zv
from sparsezv.properties import asked_in, context_of
from sparsezv.routes.options import Options
from sparsezv.statespace.building import Builder
from sparsezv.studies.answers import Answers
from tests.references import near

MODEL = """
ctmc
module m
  x: [0..6];
  [up] x<6 -> 1 : (x'=x+1);
  [] x>0 -> 2 : (x'=x-1);
endmodule
label "high" = x=4;
label "low" = x=0;
rewards "first" true : x; endrewards
rewards "second" [up] true : 3; endrewards
"""
TEXTS = [
    'R{"second"}=? [ F "high" ]',  # stops at "high"
    'R=? [ F "high" ]',
    'P=? [ F<=2 "high" ]',
    'P=? [ X (!"low" U "high") ]',  # stops elsewhere
    'R{"second"}=? [ S ]',  # the whole chain, which serves the rest
    "T=? [ F x=5 ]",
    'S=? [ "low" ]',
]


def test_seven_properties_take_three_chains(tmp_path, monkeypatch):
    (path := tmp_path / "m.prism").write_text(MODEL)
    model, built, chain = zv.load_model(path), [], Builder.chain
    alone = [zv.solve(model, text).value for text in TEXTS]
    monkeypatch.setattr(Builder, "chain", lambda *x: built.append(1) or chain(*x))
    assert together(model, TEXTS) == near(alone, 1e-8)
    assert len(built) == 3


def together(model, texts):
    answers = Answers()
    answers.add_all(model, [(asked_in(context_of(model), text), []) for text in texts], Options())
    return [row.outcome.value for row in answers.rows]


def test_a_reward_may_be_undefined_where_only_another_property_goes(tmp_path):
    (path := tmp_path / "m.prism").write_text("""
        dtmc module m x: [0..3]; [] x<3 -> 0.5:(x'=x+1) + 0.5:(x'=3); endmodule
        rewards "a" true : 1; endrewards
        rewards "c" [] true : 1/(2-x); endrewards""")
    texts = ['R{"a"}=? [ C<=2 ]', 'R{"c"}=? [ F x>=2 ]']
    assert together(zv.load_model(path), texts) == near([2, 1], 1e-8)


def test_a_vanishing_start_is_not_lost(tmp_path):
    def edge(x, to, **more):
        moves = [
            {"location": "l", "probability": {"exp": p}, "assignments": [{"ref": "x", "value": y}]}
            for y, p in to.items()
        ]
        guard = {"exp": {"op": "=", "left": "x", "right": x}}
        return {"location": "l", "guard": guard, "destinations": moves, **more}

    kind = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": 2}
    edges = [edge(0, {1: 1}), edge(1, {0: 0.25, 2: 0.75}, rate={"exp": 1})]
    automaton = {"name": "a", "locations": [{"name": "l"}], "initial-locations": ["l"]}
    model = {
        "jani-version": 1,
        "name": "m",
        "type": "ma",
        "system": {"elements": [{"automaton": "a"}]},
    }
    model |= {"variables": [{"name": "x", "type": kind, "initial-value": 0}]}
    (path := tmp_path / "m.jani").write_text(
        json.dumps(model | {"automata": [automaton | {"edges": edges}]})
    )
    texts = ["P=? [ X (F x=0) ]", "P=? [ F x=0 ]", "T=? [ F x=0 ]"]
    assert together(zv.load_model(path), texts)[1:] == [1, 0]
