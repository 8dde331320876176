"""The building suite: from a model's PRISM text to its whole chain, beside Storm."""

import math
from pathlib import Path

import sparsezv as zv

from .. import peers
from ..cases import SHARED
from ..gallery import priority_repair_in_prism
from .scale import racks
from .timing import apart, timed

SUITE = [
    ("cluster", {"N": 256}),
    ("embedded", {"MAX_COUNT": 500}),
    ("kanban", {"t": 5}),
    ("tandem", {"c": 1023}),
    ("mapk_cascade", {"N": 5}),
    ("nand", {"N": 60, "K": 1}),
    ("brp", {"N": 4096, "MAX": 20}),
    ("herman.13", {}),
]
_SMALL = Path(__file__).parents[2] / "io" / "pump.prism"


def _bytes(chain):
    W, parts = chain.matrix, [x for reward in chain.rewards.values() for x in reward]
    arrays = [W.data, W.indices, W.indptr, chain.initial, *parts]
    arrays += [*chain.labels.values(), *chain.variables.values()]
    return sum(x.nbytes for x in arrays if x is not None)


def _ours(path, constants):
    zv.load(_SMALL), racks([9] * 5).chain()  # loads the kernels

    def work():
        chain = zv.load(path, constants=constants)
        return chain.n_states, _bytes(chain)

    return work


def _storm(path, constants):
    import stormpy

    stormpy.build_model(peers.storm_program(_SMALL.read_text()))
    return lambda: stormpy.build_model(peers.storm_program(path.read_text(), constants)).nr_states


def table():
    yield "Model", "States", "sparsezv", "Storm", "Ratio", "Peak over the chain"
    ratios = []
    for model, constants in SUITE:
        path = SHARED / "qvbs" / f"{model}.prism"
        (ours, (states, size), peak), (theirs, count, _) = (
            apart(build, path, constants) for build in (_ours, _storm)
        )
        assert count == states
        ratios.append(theirs / ours)
        name = " ".join([model, *(f"{x}={y}" for x, y in constants.items())])
        yield (
            name,
            f"{states:,}",
            f"{ours:.3f} s",
            f"{theirs:.2f} s",
            f"{ratios[-1]:.1f}",
            f"{peak / size:.2f}",
        )
    yield f"Geometric mean {math.prod(ratios) ** (1 / len(ratios)):.1f}, least {min(ratios):.1f}."
    yield _components()


def _components():
    import stormpy

    ours, chain = timed(lambda: racks([9] * 6).chain(), 3)
    theirs, model = timed(
        lambda: stormpy.build_model(peers.storm_program(priority_repair_in_prism(6, 9))), 2
    )
    assert model.nr_states == chain.n_states
    return f"A component system of {chain.n_states:,} states: {ours:.2f} s; Storm {theirs:.2f} s."
