"""The choice of a method, and the limits on time and memory. Work is counted, never timed."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import sparsezv as zv
from bench import gallery
from sparsezv.linalg import strategy
from sparsezv.linalg.certificate import Postponed, Stalled
from sparsezv.linalg.component import Component
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import Equations
from sparsezv.linalg.solver import Log, Solver
from sparsezv.runtime import memory, progress
from tests.references import near


@pytest.fixture
def choose():
    """Among methods that are given as (estimate, true cost, error). Returns what was attempted."""
    component, calls, made = Component.whole(Equations.of(gallery.lattice(3, 2).matrix)), [], {}

    def method(name, estimate, cost, error):
        def attempt(component, sources, tol, budget):
            calls.append(name)
            if cost > budget:
                raise Stalled(name) if cost == np.inf else Postponed(name, 4 * budget)
            return [Enclosure.of(1.0, error)]

        return strategy.Method(name, attempt, lambda *_: estimate, name != "exact")

    def choose(**given):
        calls.clear()
        methods = [made.setdefault(name, method(name, *x)) for name, x in given.items()]
        return strategy.cheapest(component, methods, [], 1e-8), list(calls)

    return choose


def test_the_cheapest_runs_first_and_what_was_learnt_is_kept(choose):
    methods = {
        "dear": (900, 900, 0),
        "hopeless": (1, np.inf, 0),
        "slow": (2, 1e6, 0),
        "fair": (50, 50, 0),
    }
    outcome, calls = choose(**methods)
    assert (outcome.method, calls) == ("fair", ["hopeless", "slow", "fair"])
    assert choose(**methods)[1] == ["fair"]


def test_a_postponed_method_returns_with_a_greater_budget(choose):
    outcome, calls = choose(a=(1, 5000, 0), b=(2, 1e9, 0))
    assert outcome.method == "a" and 2 < len(calls) < 8


def test_a_rounding_floor_rules_out_all_that_share_it(choose):
    outcome, calls = choose(a=(1, 1, 1e-5), b=(2, 2, 1e-5), exact=(99, 99, 0))
    assert (outcome.obstacle, calls) == ("", ["a", "exact"])


def test_every_obstacle_is_named(choose):
    outcome, _ = choose(a=(1, np.inf, 0), b=(2, 1e99, 0))
    assert (outcome.solutions, outcome.obstacle) == ([], "a; b")


def messages(work):
    with progress.reporting((seen := []).append):
        return work(), seen


def surfer(n):
    """Each page links to four, most of them hubs, and jumps through state 0."""
    rng, page = np.random.default_rng(0), np.arange(1, n)
    targets = [*(1 + rng.zipf(1.3, (4, n - 1)) % (n - 1)), 0 * page, page]
    weights = np.repeat([0.2] * 5 + [1 / (n - 1)], n - 1)
    return sp.csr_array(
        (weights, (np.concatenate([page] * 5 + [0 * page]), np.concatenate(targets)))
    )


def test_a_graph_with_hubs_is_ordered_in_a_few_slices():
    P, shares = surfer(50_000), np.full(50_000, 1 / 50_000)
    for _ in range(200):
        shares = shares @ P
    found, seen = messages(lambda: zv.stationary(zv.Chain.from_probabilities(P)))
    assert found.values == near(shares, 1e-8)
    assert sum("dissecting" in x or "ordering" in x for x in seen) < 10


def test_one_large_front_has_checkpoints():
    B = np.random.default_rng(0).random((1300, 1300)) / 1300
    _, seen = messages(lambda: zv.minimal_solution(B, np.ones(1300), method="elimination"))
    assert len({x for x in seen if x.startswith("eliminating")}) > 3


def test_a_call_that_cannot_be_interrupted_is_not_begun_too_late():
    with progress.time_limit(1000):
        progress.require_time(900, "this")
        with pytest.raises(zv.SolveError, match="that takes about"):
            progress.require_time(1100, "that")


@pytest.mark.parametrize(
    ("line", "mount", "limit", "used"),
    [
        ("0::", "", "memory.max", "anon"),
        ("5:cpu,memory:", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_tightest_of_nested_control_groups_counts(
    line, mount, limit, used, tmp_path, monkeypatch
):
    files = {"proc/self/cgroup": f"3:pids:/other\n{line}/jobs/7/step\n"}
    for group, most, taken in (
        ("", 9000, 50),
        ("jobs", 800, 300),
        ("jobs/7", 700, 20),
        ("jobs/7/step", "max", 20),
    ):
        folder = f"sys/fs/cgroup/{mount}/{group}"
        files |= {f"{folder}/{limit}": f"{most}\n", f"{folder}/memory.stat": f"{used} {taken}\n"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.available() == 500


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_ulimit_counts(limit):
    script = f"""
import resource, numpy
from sparsezv.runtime import memory
most, hard = 2**35, resource.getrlimit(resource.{limit})[1]
while memory.available() > 3e8:
    most -= 10**8
    resource.setrlimit(resource.{limit}, (most if hard < 0 else min(most, hard), hard))
room = memory.available()
numpy.empty(int(0.8 * room), "u1")
try:
    numpy.empty(int(1.2 * room), "u1")
except MemoryError:
    print("tight")
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "tight\n"
    )


def test_an_allocation_that_fails_is_a_solve_error():
    with pytest.raises(zv.SolveError, match="memory ran out"), progress.time_limit(None):
        np.empty(2**58)


def test_a_thread_that_cannot_start_is_a_solve_error(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr("threading.Thread.start", refuse)
    with (
        pytest.raises(zv.SolveError, match="threads ran out"),
        progress.worker_threads(1) as submit,
    ):
        submit(int)


def test_multigrid_is_expected_to_win_on_deep_diffusion_alone():
    def costs_of(chain, stop):
        solver = Solver(Equations.of(chain.matrix), ~chain.labels[stop], Log())
        component = solver.component(int(np.diff(solver.found.starts).argmax()))
        return [x.estimate(component, 1) for x in (strategy.KRYLOV, strategy.MULTIGRID)]

    deep, shallow = (costs_of(gallery.lattice(*x), "edge") for x in [(331, 2), (51, 3)])
    drifting = costs_of(gallery.two_queues(460), "full")
    bar = costs_of(gallery.bar(401, 17), "edge")
    assert bar[0] > bar[1]
    assert deep[0] > deep[1] and shallow[0] < shallow[1] and drifting[0] < drifting[1]
