"""Truncations of models with states in which no time passes."""

import json
import math

import pytest

import sparsezv as zv
from sparsezv import measures
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.routes.truncate import Truncate
from tests.references import assert_encloses


def automaton(folder, *edges):
    """Edge ``x`` leaves that value, at a rate or at once, for each of some values alike."""

    def edge(x, rate, targets):
        share = {"location": "l", "probability": {"exp": 1 / len(targets)}}
        moves = [share | {"assignments": [{"ref": "x", "value": y}]} for y in targets]
        guard = {"exp": {"op": "=", "left": "x", "right": x}}
        timed = {"rate": {"exp": rate}} if rate else {}
        return {"location": "l", "guard": guard, "destinations": moves, **timed}

    kind = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": len(edges)}
    only = {"name": "a", "locations": [{"name": "l"}], "initial-locations": ["l"]}
    jani = {"jani-version": 1, "name": "m", "type": "ma"}
    jani["variables"] = [{"name": "x", "type": kind, "initial-value": 0}]
    jani["automata"] = [only | {"edges": [edge(x, *y) for x, y in enumerate(edges)]}]
    jani["system"] = {"elements": [{"automaton": "a"}]}
    (path := folder / "m.jani").write_text(json.dumps(jani))
    return zv.load_model(path)


@pytest.mark.parametrize("most", [2, 1000])
def test_what_leaks_before_any_time_has_passed_counts(tmp_path, most):
    model = automaton(tmp_path, *[(0, [x + 1]) for x in range(100)], (1, [101]))
    for asked in measures.Reach("x=101", horizon=1), measures.Outages("x=101", True, 1):
        study = Study(model, routes=[Truncate])
        found, obstacle = study.bounds_on(asked, Options(1e-6, max_states=most))
        assert_encloses(found, -math.expm1(-1), rtol=None, slack=1e-15)
        assert bool(obstacle) == (most == 2)


def test_growth_goes_through_vanishing_states_that_an_earlier_question_left_unvisited():
    links = [zv.Gate(f"link{x}", "pdep=0.5", ["a", x]) for x in "cde"]
    events = [zv.BasicEvent(x, failure_rate=0.1, repair_rate=1) for x in "abcde"]
    tree = zv.FaultTree("top", [zv.Gate("top", "2of5", list("abcde")), *links, *events])
    study = Study(tree, routes=[Truncate])
    for asked in measures.MeanTime("failed"), measures.Outages("failed", True):
        found, obstacle = study.bounds_on(asked, Options(1e-6, timeout=30))
        assert not obstacle
        truth = Study(tree.chain()).value(asked, Options(1e-10))
        assert_encloses(found, truth.value, rtol=1e-6, slack=1e-9)


def test_an_immediate_transition_from_the_start_is_not_taken_for_the_step(tmp_path):
    model = automaton(tmp_path, (0, [1]), (1, [2]), (1, [3]))
    asked = measures.Reach("x=2", avoid="x=3", after_step=True, horizon=0)
    found, obstacle = Study(model, routes=[Truncate]).bounds_on(asked, Options())
    assert found.upper == zv.solve(model, asked).value == 1
    assert "built chain" in str(obstacle)
