"""The properties of one command share what is built."""

import sparsezv as zv
from sparsezv.properties import asked_in, context_of
from sparsezv.studies.answers import Answers
from sparsezv.unbuilt.building import Builder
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
    answers = Answers()
    answers.add_all(model, [(asked_in(context_of(model), text), []) for text in TEXTS])
    assert [row.outcome.value for row in answers.rows] == near(alone, 1e-8)
    assert len(built) == 3 and "_shared" not in vars(model)
