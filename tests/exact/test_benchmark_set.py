"""The published results of the Quantitative Verification Benchmark Set, and Storm as a peer.

Models above ``SPARSEZV_MAX_STATES`` (20,000) take long to build, and are left to `make references`.
"""

import json
import os
from itertools import groupby

import pytest

import sparsezv as zv
from sparsezv.io import property_file
from tests.references import near

pytestmark = pytest.mark.extra("storm")


def load(shared, model, constants):
    paths = [
        next(x for end in ends if (x := shared / "qvbs" / f"{model}{end}").exists())
        for ends in [(".prism", ".pm"), (".props", ".prctl")]
    ]
    chain, file = zv.load(paths[0], constants=constants), property_file.read(paths[1])
    return chain, {x.name: file.parsed(x, chain.constants, chain.kind) for x in file.entries}


@pytest.mark.parametrize(
    "model", ["brp", "cluster", "embedded", "haddad-monmege", "kanban", "nand", "tandem"]
)
def test_published_results(shared, model):
    limit = float(os.environ.get("SPARSEZV_MAX_STATES", 20_000))
    rows = json.loads((shared / "qvbs/references.json").read_text())
    rows = [x for x in rows if x["model"] == model]
    rows = [x for x in rows if x["states"] <= max(limit, min(x["states"] for x in rows))]
    assert rows
    for constants, group in groupby(rows, lambda row: row["constants"]):
        chain, properties = load(shared, model, constants)
        for row in group:
            found = zv.solve(chain, properties[row["property"]])
            low, high = (row.get(side, row.get("value")) for side in ("lower", "upper"))
            assert found.lower <= high * (1 + 1e-9) and low * (1 - 1e-9) <= found.upper, (
                row,
                found,
            )


@pytest.mark.parametrize(
    ("model", "own", "times"),
    [
        ("cluster", {"N": 2}, {"T": 200, "t": 20}),
        ("embedded", {"MAX_COUNT": 2}, {"T": 2}),
        ("tandem", {"c": 5}, {"T": 10, "t": 0.2}),
    ],
)
def test_every_property_agrees_with_storm(shared, model, own, times):
    import stormpy

    from bench import peers

    chain, properties = load(shared, model, own | times)
    program = peers.storm_program((shared / "qvbs" / f"{model}.prism").read_text(), own)
    for asked in properties.values():
        text = peers.with_numbers(asked.text, times)
        truth = peers.storm_value(*peers.storm_problem(program, text), stormpy.environments.sound())
        assert zv.solve(chain, asked).value == near(truth, 2e-6), asked.name


def test_jani(shared):
    chain = zv.load(shared / "qvbs/brp.jani", constants={"N": 16, "MAX": 2})
    assert zv.solve(chain, "P=? [ F s=5 ]").value == near(0.0004233334437734179, 1e-9)


def test_an_undefined_constant_is_named(shared):
    with pytest.raises(zv.InputError, match="undefined constant N"):
        zv.load(shared / "qvbs/cluster.prism")
