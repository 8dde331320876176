"""Return times, against the mean hitting times of the whole chain in every state."""

from dataclasses import replace

import numpy as np
import pytest

import sparsezv as zv
from bench.systems import mixed_system
from sparsezv import measures
from sparsezv.expressions import typed
from sparsezv.expressions.evaluate import evaluate
from sparsezv.statespace.building import Builder, Needs
from tests.trees.made import random_tree

pytestmark = pytest.mark.filterwarnings("ignore:.*is fitted by")
C = zv.Component
SEEDS = [range(12), pytest.param(range(12, 1000), marks=pytest.mark.long)]


def bounds_and_times(model, *targets):
    """For each target, the bound in all states, the vanishing ones too, and the proved range of
    the true time. No bound is an infinite one."""
    program = model._program
    chain, _ = Builder(replace(program, instant=typed.FALSE), Needs({}, [])).run().chain({})

    def values(expression):
        return np.broadcast_to(evaluate(expression, chain.variables), chain.n_states)

    for label in targets:
        target = model._goal(measures.MeanTime(label)).target if label else typed.FALSE
        until = measures.RewardUntil(
            1.0 - values(program.instant), values(target) | values(program.start)
        )
        truth = zv.solve(chain, until, all_states=True, rtol=1e-9)
        bound = values(model._return_time(target) or typed.number(np.inf))
        yield np.where(bound < 1e290, bound, np.inf), truth.lowers


def repairable_tree(seed):
    """From light load to overload. In two of three, all events can be repaired."""
    rng = np.random.default_rng(seed)
    while True:
        top, elements = random_tree(3 * int(rng.integers(10**9)) + 2)
        speed = 10 ** rng.uniform(0, 3)

        def faster(x, speed=speed):
            if isinstance(x, zv.Gate):
                return replace(x, kind=f"{x.kind[:5]}{speed:.0f}") if "insp" in x.kind else x
            if seed % 3:
                x = replace(x, failure_rate=x.failure_rate or 1.0, probability=None)
            is_repaired = x.repair_rate or (seed % 3 and not x.interval)
            return replace(x, repair_rate=speed * rng.uniform(0.2, 2) * bool(is_repaired))

        try:
            part = zv.FaultTree(top, list(map(faster, elements)))._part(measures.MeanTime("failed"))
            if part._program and part._size.states <= 1000:
                return part
        except zv.InputError:
            continue


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("made, label", [(mixed_system, "down"), (repairable_tree, "failed")])
def test_it_holds_in_every_state_of_random_models(made, label, seeds):
    finite = bounded = 0
    for seed in seeds:
        for bound, truth in bounds_and_times(made(seed), None, label):
            assert (bound >= truth).all(), seed
            finite += np.isfinite(truth).all()
            bounded += np.isfinite(bound).all()
    assert bounded >= finite * (0.95 if made is mixed_system else 0.75)
