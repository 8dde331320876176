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
from tests.trees.made import random_tree, tree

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


def units(count, load):
    """With times of repair from 1 to 30, and all with the same load."""
    times = np.geomspace(1, 30, count)
    return [C(f"u{i}", failure_rate=load / count / x, mttr=x) for i, x in enumerate(times)]


def teams(parts, count, **keys):
    return [zv.Team(components=[x.name for x in parts[i::count]], **keys) for i in range(count)]


PARTS, ONE = units(8, 0.1), zv.Repair(crews=1)
HEAVY = [replace(x, count=4) for x in units(4, 1.3 / 4)]
STORM = [replace(x, failure_factor="failed(storm) > 0 ? 100 : 1") for x in PARTS]
SHARED = [replace(x, count=3, failure_factor=f"1 / working({x.name})") for x in PARTS[::2]]
DEFERRED = zv.Repair(crews=1, start_when="total_failed >= 2")
TIGHT = {
    "one crew": (PARTS, {"repair": ONE}, 1.2),
    "more load than one crew's, in teams": (HEAVY, {"teams": teams(HEAVY, 4)}, 8),
    "more load than one crew's, in a shop": (HEAVY, {"repair": zv.Repair(crews=3)}, 8),
    "a factor that overloads while it lasts": ([C("storm", mttf=1e5, mttr=1), *STORM], {}, 5),
    "a shared load": (SHARED, {"repair": ONE}, 1.2),
    "deferred repair": (PARTS, {"repair": DEFERRED}, 10),
}


@pytest.mark.parametrize("name", TIGHT)
def test_it_is_within_a_small_factor_in_most_states(name):
    parts, keys, factor = TIGHT[name]
    ((bound, truth),) = bounds_and_times(zv.System(parts, "total_failed >= 3", **keys), None)
    assert (bound >= truth).all()
    assert np.median(bound[1:] / truth[1:]) < factor


def test_units_that_age_at_different_speeds_cost_about_the_longest_wait():
    aged = [replace(x, failure_law="erlang(2)") for x in PARTS[::7]]
    system = zv.System([*aged, *PARTS[2:5]], "total_failed >= 3", repair=ONE)
    ((bound, truth),) = bounds_and_times(system, None)
    assert (bound >= truth).all()
    assert bound.max() < 2 * np.exp(2) * truth.max()  # each is a virtual queue with a load of 1


def test_a_beta_factor_does_not_hasten_deferred_repair():
    parts = [C("a", count=6, mttf=1e4, mttr=1, beta=0.5), C("b", mttf=1e4, mttr=1)]
    ((bound, truth),) = bounds_and_times(zv.System(parts, "failed(a) > 3", repair=DEFERRED), None)
    assert (bound >= truth).all()


@pytest.mark.parametrize(
    "model, label",
    [
        (
            zv.System(
                [C("cell", count=2, mttf=1e3, failure_law="erlang(2)"), C("b", mttf=9, mttr=1)],
                "working(cell) == 0",
                fail_while_down=False,
            ),
            "down",
        ),
        (
            zv.System(
                [C("a", mttf=1e3), C("b", mttf=1e3, mttr=1)],
                "working(a) == 0",
                pools=[zv.Pool(components=["a", "b"], spares=2)],
            ),
            "down",
        ),
        (
            tree(
                "T or S C; S csp A B; A lambda=1e-3; B lambda=2e-3; C and D E; "
                "D lambda=0.1 repair=1; E prob=0.01"
            )._part(measures.MeanTime("failed")),
            "failed",
        ),
    ],
)
def test_without_repair_only_the_time_to_failure_is_bounded(model, label):
    (to_start, never), (bound, truth) = bounds_and_times(model, None, label)
    assert np.isinf(to_start).all()
    assert np.isinf(never).any()
    assert (bound >= truth).all()
    assert bound.max() < 3 * truth.max()
