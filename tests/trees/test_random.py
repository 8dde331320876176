"""Seeded random trees against the plain reference, and against Storm.

``SPARSEZV_TREES=1000`` sets how many.
"""

import os
import random
import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import count, islice

import pytest

import sparsezv as zv
from bench.peers import storm_tree
from sparsezv.models.trees import lowering
from sparsezv.models.trees.orders import open_orders
from tests.references import near
from tests.trees.made import MTTF, UNAVAILABILITY, UNRELIABILITY, random_tree, text_of
from tests.trees.plain import Plain

TREES = int(os.environ.get("SPARSEZV_TREES", 12))
pytestmark = pytest.mark.filterwarnings("ignore::sparsezv.SparseZVWarning")


def usable(number):
    """The first tree of this number that is well formed, and small enough for the reference."""
    seeds = count(number, 3_000_000)
    while True:
        top, elements = random_tree(next(seeds))
        try:
            tree = zv.FaultTree(top, elements)
        except zv.InputError as error:
            assert "with repair" in str(error)
            continue
        if found := Plain(top, elements).chain(most=1500 if TREES > 100 else 300):
            return tree, found[0]


@pytest.mark.parametrize("number", range(TREES))
def test_with_the_reductions_on_and_off(number, monkeypatch):
    monkeypatch.setattr(lowering, "_FEW", 0)
    tree, reference = usable(number)
    labels = {name: tree._structure[1][name] for name in reference.labels}
    unreduced = tree._lowered(labels, reduced=False).chain()
    a, b = (random.Random(number + i).choice(sorted(labels)) for i in (0, 1))
    questions = [UNRELIABILITY, MTTF, UNAVAILABILITY, f'P=? [ G<=2 !"{a}" ]']
    questions += [f'P=? [ F[1,1] "{a}" & "{b}" ]', f'P=? [ F<=1 "{a}" & !"{b}" ]']
    for question in questions:
        expected = near(zv.solve(reference, question, rtol=1e-10).value, 1e-8)
        assert zv.solve(unreduced, question).value == expected, question
        assert zv.solve(tree, question).value == expected, question
    for question in questions[:3]:  # forgetting and symmetry, with no modules to come first
        whole = tree._lowered(["failed"])
        assert zv.solve(whole, question).value == near(zv.solve(reference, question).value, 2e-8)


def test_no_order_matters_without_a_warning():
    def relisted(element):
        if "dep" not in getattr(element, "kind", ""):
            return element
        return replace(element, inputs=[element.inputs[0], *element.inputs[:0:-1]])

    changed = 0
    for seed in range(max(TREES, 40)):
        top, elements = random_tree(seed)
        with suppress(zv.InputError), warnings.catch_warnings(record=True, action="always") as said:
            ours = zv.solve(zv.FaultTree(top, elements), UNRELIABILITY).value
            warned = any("order" in str(x.message) for x in said)
            other = zv.solve(zv.FaultTree(top, map(relisted, elements[::-1])), UNRELIABILITY).value
            assert warned or other == near(ours, 2e-8), seed
            changed += other != near(ours, 2e-8)
    assert changed


@pytest.mark.extra("storm")
def test_against_storm(tmp_path):
    compared = 0
    for seed in islice(count(0, 3), max(TREES, 30)):
        tree = zv.FaultTree(*random_tree(seed))
        if differs_from_storm(tree):
            continue
        (path := tmp_path / "tree.dft").write_text(text_of(tree.top, tree.elements))
        try:
            with warnings.catch_warnings(action="error"):
                least, most = (storm_tree(path, f'P{x}=? [F<=1 "failed"]') for x in ("min", "max"))
        except Exception:  # Storm refuses it, or doubts it
            continue
        ours, compared = zv.solve(zv.load_model(path), UNRELIABILITY).value, compared + 1
        assert least * (1 - 1e-5) <= ours <= most * (1 + 1e-5), seed
        assert most == near(least, 1e-5) or open_orders(tree._graph), seed
    assert compared > max(TREES, 30) / 3
    print(compared, "trees compared")


def differs_from_storm(tree):
    """In Storm, only the last of several phases is dormant, forced or restricted; and it can
    misjudge a shared spare that is or holds a priority gate."""
    graph = tree._graph
    phased = [name for name, node in graph.nodes.items() if node.event.phases > 1]
    shared = graph.below(*(name for name in graph.nodes if len(graph.users(name)) > 1))
    return any(graph[x].links or graph[x].resting or graph.restrictions[x] for x in phased) or any(
        graph[name].kind in ("pand", "por") for name in shared
    )
