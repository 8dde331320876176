"""All routes that accept a question agree, and the table says which is taken."""

import json
import math
from collections import Counter

import pytest

import sparsezv as zv
from sparsezv.cli.commands import status_of
from sparsezv.routes import table
from tests.references import ROOT, assert_encloses, long, near
from tests.routes import models

KINDS = {
    "system": lambda seed, _: models.system(seed),
    "tested system": lambda seed, _: models.system(seed, tested=True),
    "tree": lambda seed, _: models.tree(seed),
    "tree without repair": lambda seed, _: models.tree(seed, repaired=False),
    "inspected tree": lambda seed, _: models.tree(seed, inspected=True),
    "program": models.prism,
}


@pytest.mark.parametrize("seed", [3, *map(long, range(4, 28))])
@pytest.mark.parametrize("kind", KINDS)
def test_the_routes_agree(kind, seed, tmp_path, monkeypatch):
    monkeypatch.setattr("sparsezv.routes.independent.trees._ONE_CHAIN", 0)
    model, answered = KINDS[kind](seed, tmp_path), Counter()
    for asked in models.questions(model):
        found = {}
        for route in table.ROUTES:
            try:
                found[route.name] = models.bounds(model, asked, [route], rtol=1e-6)
            except zv.InputError:
                continue
        if found:
            lower = max(x.found.lower for x in found.values())
            assert lower <= min(x.found.upper for x in found.values()) * (1 + 1e-13), (asked, found)
            assert len({x.found.holds for x in found.values() if not x.obstacle}) <= 1, asked
        answered.update(name for name, x in found.items() if not x.obstacle)
    assert len(answered) >= 2 - (kind == "tested system") and min(answered.values()) >= 3, answered


@pytest.mark.parametrize("horizon", [3, 2.5, 1000.25])
def test_the_embedded_chain_agrees_with_a_closed_form(horizon):
    """One channel is tested, and the other never, so the chain does not forget its start."""
    parts = [
        zv.Component("a", failure_rate=0.1, test_interval=1),
        zv.Component("b", failure_rate=1e-3),
    ]
    system, since = zv.System(parts, "failed(a) > 0 and failed(b) > 0"), horizon % 1
    truth = math.expm1(-0.1 * since) * math.expm1(-1e-3 * horizon)
    assert_encloses(zv.solve(system, f'P=? [ F[{horizon},{horizon}] "down" ]'), truth, slack=1e-13)
    assert_encloses(zv.solve(system, 'S=? [ "down" ]'), 1 + math.expm1(-0.1) / 0.1, slack=1e-13)


@pytest.mark.parametrize(
    "option",
    [{"method": "bogus"}, {"max_states": -5}, {"rtol": 2}, {"timeout": 0}, {"drift": 3}],
    ids=str,
)
@pytest.mark.parametrize("kind", [*KINDS, "chain"])
def test_options_are_checked_alike(kind, option, tmp_path):
    model = KINDS[kind](0, tmp_path) if kind in KINDS else models.system(0).chain()
    with pytest.raises(zv.InputError, match=next(iter(option))):
        zv.solve(model, 'S=? [ "down" ]', **option)


def test_each_point_of_a_curve_is_its_own_question(tmp_path):
    for model, text in [
        (models.prism(0, tmp_path), 'P=? [ F[4-T,4] "down" ]'),
        (models.tree(0, repaired=False), 'P=? [ F<=T*T/4 "down" ]'),
        (models.system(0), 'P=? [ F[T,T] "down" ]'),
    ]:
        alone = [zv.solve(model, text.replace("T", str(t))).value for t in (0, 1, 4)]
        assert zv.curve(model, text, [0, 1, 4]).values == near(alone, 2e-8)


def test_a_tree_keeps_every_event_where_steps_count():
    events = [zv.BasicEvent(x, failure_rate=rate) for x, rate in zip("abc", (1, 3, 4), strict=True)]
    gates = [zv.Gate("top", "and", ["either", "c"]), zv.Gate("either", "or", ["a", "b"])]
    tree = zv.FaultTree("top", [*gates, *events])
    assert_encloses(zv.solve(tree, 'P=? [ X "a" ]'), 1 / 8, slack=1e-15)
    within_two = 1 / 8 * 4 / 7 + 3 / 8 * 4 / 5 + 4 / 8  # b may fail after a, to no effect
    assert_encloses(zv.solve(tree, 'P=? [ F^{steps<=2} "top" ]'), within_two, slack=1e-15)


@pytest.mark.parametrize(
    ("name", "asked", "taken"),
    [
        ("storage.toml", "unavailability", "build"),
        ("object_store.toml", 'S=? [ "down" ]', "independent parts"),
        ("safety_function.toml", "failure frequency", "fixed times"),
    ],
)
def test_info_names_the_route_and_the_reasons(name, asked, taken, capsys):
    assert status_of(["info", str(ROOT / "data" / name), asked, "--json"]) == 0
    first, *others = json.loads(capsys.readouterr().out)["results"][0]["routes"]
    assert (first["route"], first["status"]) == (taken, "taken")
    assert {x["route"] for x in [first, *others]} == {x.name for x in table.ROUTES}
    assert all(x["reason"] for x in others)
