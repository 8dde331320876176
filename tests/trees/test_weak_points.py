"""Cut sets and importance, against all combinations of the events."""

import base64
import json
import math
import random
import re
from fractions import Fraction
from itertools import combinations
from xml.etree import ElementTree

import pytest

import sparsezv as zv
from sparsezv.cli.commands import status_of
from tests.references import DATA, SAMPLES, near
from tests.trees.made import tree


@pytest.mark.parametrize("seed", range(5))
def test_a_static_tree(seed):
    rng = random.Random(seed)
    probabilities = {f"e{i}": rng.choice([0.3, 0.9, 1e-3, 1e-12]) for i in range(8)}
    gates = {}
    for i in range(6):
        gates[f"g{i}"] = (
            rng.randint(1, 3),
            [*rng.sample(sorted(probabilities), 2), [*probabilities, *gates][-1]],
        )
    elements = [zv.BasicEvent(name, probability=p) for name, p in probabilities.items()]
    gates = {x: (min(k, len(set(y))), sorted(set(y))) for x, (k, y) in gates.items()}
    model = zv.FaultTree("g5", elements + [zv.Gate(x, f"vot{k}", y) for x, (k, y) in gates.items()])

    def fails(events):
        down = set(events)
        for name, (votes, inputs) in gates.items():
            down |= {name} if len(down.intersection(inputs)) >= votes else set()
        return "g5" in down

    cuts = [set(x) for k in range(9) for x in combinations(probabilities, k) if fails(x)]

    def top(**changed):
        p = {name: Fraction(x) for name, x in (probabilities | changed).items()}
        return sum(math.prod(p[x] if x in cut else 1 - p[x] for x in p) for cut in cuts)

    minimal = {
        frozenset(x): math.prod(map(probabilities.get, x))
        for x in cuts
        if not any(y < x for y in cuts)
    }
    rows = model.cut_sets(1000, 0).rows
    assert {frozenset(x.events): x.probability for x in rows} == near(minimal, 1e-12)
    assert [x.share * top() for x in rows] == near(sorted(minimal.values(), reverse=True), 1e-12)
    for row in model.importance(0).rows:
        name, birnbaum, fussell_vesely = row
        assert row.risk_achievement == near(float(top(**{name: 1}) / top()), 1e-11)
        assert 1 / row.risk_reduction == near(float(top(**{name: 0}) / top()), 1e-11)
        assert birnbaum == near(float(top(**{name: 1}) - top(**{name: 0})), 1e-11)
        assert fussell_vesely == near(float(1 - top(**{name: 0}) / top()), 1e-11)


def test_events_within_a_dynamic_module():
    model = tree(
        "T and S C; S csp A B; F fdep P A B; A lambda=1; B lambda=1; P lambda=0.5; C prob=0.1"
    )
    a, p = 1 - math.exp(-1), 1 - math.exp(-0.5)
    both = 1 - 2 * math.exp(-1)
    module = 1 - (1 - both) * (1 - p)
    first, second = model.cut_sets(5, 1).rows
    assert (set(first.events), set(second.events)) == ({"P", "C"}, {"A", "B", "C"})
    assert first.share == near(p / module, 1e-8)
    found = {x.event: x[1:] for x in model.importance(1).rows}
    assert found["A"] == near((0.1 * a * (1 - p), 1 - p / module), 1e-7)
    assert found["P"] == near((0.1 * (1 - both), 1 - both / module), 1e-7)
    assert found["C"] == near((module, 1), 1e-7)


def test_the_first_of_a_vast_number_of_cut_sets():
    pairs = "; ".join(f"G{i} or A{i} B{i}; A{i} prob=0.5; B{i} prob=0.5" for i in range(80))
    rows = tree(f"T and {' '.join(f'G{i}' for i in range(80))}; {pairs}").cut_sets(3, 0).rows
    assert len({x.events for x in rows}) == 3
    assert [x.probability for x in rows] == near([0.5**80] * 3, 1e-12)


def test_the_command_line(tmp_path, capfd):
    (path := tmp_path / "t.dft").write_text(
        "param x; toplevel T; T and A B; A lambda=x repair=3; B lambda=1 repair=3;"
    )
    options = ["--const", "x=1", "--json", "--cut-sets", "2", "--importance"]
    assert status_of(["solve", str(path), *options]) == 0
    found = json.loads(capfd.readouterr().out)
    assert {x["name"]: x["value"] for x in found["results"]} == near(
        {"mean time to failure": 3, "unavailability": 1 / 16}, 1e-12
    )
    assert [(x["events"], x["time"]) for x in found["cut_sets"]] == [(["A", "B"], "inf")]
    assert [x["birnbaum"] for x in found["importance"]] == near([0.25, 0.25], 1e-12)
    assert status_of(["solve", str(SAMPLES / "pump.toml"), "--cut-sets", "1"]) == 2
    assert "needs a fault tree" in capfd.readouterr().err


def test_the_report_draws_every_element(tmp_path):
    text = (DATA / "cooling.dft").read_text().replace("grid", "<b>&grid")
    (path := tmp_path / "t.dft").write_text(
        text.replace("1e-4", "1e-4 interval=1") + 'I insp720 "<b>&grid";'
    )
    assert status_of(["report", str(path), "--times", "10", "-o", str(tmp_path / "r.html")]) == 0
    page = (tmp_path / "r.html").read_text()
    drawn = ElementTree.fromstring(
        base64.b64decode(re.search(r'base64,([^"]*)" class="tree"', page)[1])
    )
    shown = {x.text.strip() for x in drawn.iter("{http://www.w3.org/2000/svg}text")}
    assert shown == {x.name for x in zv.load_model(path).elements}
    assert "Fussell-Vesely" in page
    assert "<b>" not in page
