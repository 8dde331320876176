"""Wherever the work is stopped, the bounds that come out hold the true value."""

import math
from types import SimpleNamespace

import pytest

import sparsezv as zv
from sparsezv.errors import OutOfTimeError
from sparsezv.routes import table
from sparsezv.routes.build import Build
from sparsezv.routes.fixed_times import FixedTimes
from sparsezv.routes.independent.route import DecisionDiagram, IndependentParts
from sparsezv.routes.truncate import Truncate
from sparsezv.runtime import progress
from sparsezv.studies.figures import UndefinedError
from tests.references import long
from tests.routes import models

TICK = 1 / 1024  # seconds for each checkpoint
CASES = {
    "build a system": (Build, lambda _: models.system(1)),
    "build a program": (Build, lambda folder: models.prism(1, folder)),
    "build a tree": (Build, lambda _: models.tree(2)),
    "truncate a system": (Truncate, lambda _: models.system(2)),
    "truncate a program": (Truncate, lambda folder: models.prism(2, folder)),
    "subsystems": (IndependentParts, lambda _: models.system(0)),
    "modules": (DecisionDiagram, lambda _: models.tree(0)),
    "modules without repair": (DecisionDiagram, lambda _: models.tree(2, repaired=False)),
    "proof tests": (FixedTimes, lambda _: models.system(0, tested=True)),
    "inspections": (FixedTimes, lambda _: models.tree(1, inspected=True)),
}


class Clock:
    """It advances by a tick at each checkpoint, and memory runs out at one of them."""

    def __init__(self, monkeypatch):
        self.count, self.shortage = 0, None
        monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: self.count * TICK))
        monkeypatch.setattr(progress, "cores", lambda: 1)

    def run(self, work, shortage=None):
        self.count, self.shortage = 0, shortage
        with progress.reporting(self._tick):
            return work()

    def _tick(self, _):
        self.count += 1
        if self.count == self.shortage:
            raise MemoryError


def test_every_route_is_interrupted():
    assert {route for route, _ in CASES.values()} == set(table.ROUTES)


@pytest.mark.parametrize("samples", [2, long(None)])
@pytest.mark.parametrize("case", CASES)
def test_bounds_hold_at_each_checkpoint(case, samples, tmp_path, monkeypatch):
    """At every checkpoint; or for speed at some `samples` of them, for a third of the questions.
    The work grows with the square of their number, so a quadrature has few nodes."""
    monkeypatch.setattr("sparsezv.routes.independent.quadrature._ORDER", 6)
    monkeypatch.setattr("sparsezv.routes.independent.quadrature._GUESSES", 2)
    monkeypatch.setattr("sparsezv.routes.independent.trees._ONE_CHAIN", 0)
    (route, make), clock, stopped = CASES[case], Clock(monkeypatch), 0
    model = make(tmp_path)
    questions = models.questions(model)
    for number, asked in enumerate(
        questions[[*CASES].index(case) % 3 :: 3] if samples else questions
    ):

        def solve(timeout=None, asked=asked):
            return models.bounds(model, asked, [route], rtol=1e-2, timeout=timeout)

        try:
            truth = models.bounds(model, asked, rtol=1e-7).certified()
            clock.run(solve)
        except (zv.InputError, UndefinedError):
            continue
        total, widths = clock.count, []
        stride = total // samples + 1 if samples else 1
        for k in range(number % stride + 1, total + 1, stride):
            late = clock.run(lambda k=k: solve((k - 0.5) * TICK))
            for found, obstacle in late, clock.run(solve, shortage=k):
                assert found.lower <= truth.upper and truth.lower <= found.upper, (asked, k)
                assert found.lower >= 0 or not asked.text.startswith(("P", "S", "T", "R"))
                assert obstacle or found.holds == truth.holds
                assert not obstacle or (obstacle.lower, obstacle.upper) == (-math.inf, math.inf)
            stopped += isinstance(late.obstacle, OutOfTimeError)
            widths.append((late.found.lower, late.found.upper, late.obstacle))
        if getattr(asked, "threshold", True) is None:  # more time loses nothing that was proved
            ends = [x[:2] for x in widths if x[2]]
            assert all(a <= c and d <= b for (a, b), (c, d) in zip(ends, ends[1:], strict=False))  # noqa: RUF007
    assert stopped >= 5


def test_the_solved_subsystems_count_when_time_runs_out(monkeypatch):
    system, clock = models.system(0), Clock(monkeypatch)

    def solve(timeout=None):
        return models.bounds(system, models.FIGURES[0], [IndependentParts], timeout=timeout)

    truth = clock.run(solve).certified().value
    partial = [clock.run(lambda k=k: solve(k * TICK)).found for k in range(1, clock.count)]
    assert any(0 < x.lower < truth and x.upper == 1 for x in partial)


def test_an_error_has_the_bounds_of_its_own_figure():
    parts = [zv.Component(f"c{i}", mttf=300 + 40 * i, mttr=8 + i) for i in range(8)]
    system = zv.System(parts, "total_failed >= 3", repair=zv.Repair(crews=1))
    for figure in models.FIGURES:
        truth = models.bounds(system.chain(), figure).certified().value
        error = models.bounds(system, figure, max_states=12, rtol=1e-12).outcome()
        assert isinstance(error, zv.SolveError) and 0 <= error.lower <= truth <= error.upper


def test_a_curve_that_fails_has_bounds_at_each_time(tmp_path):
    model, asked, times = models.prism(0, tmp_path), 'P=? [ F<=T "down" ]', [1, 2, 30]
    truth = zv.curve(model, asked, times).values
    with pytest.raises(zv.SolveError) as caught:
        zv.curve(model, asked, times, max_states=4)
    assert (caught.value.lower <= truth).all() and (truth <= caught.value.upper).all()
    assert caught.value.upper[0] < 1


def test_a_long_library_call_is_left_at_the_time_limit():
    import threading

    release = threading.Event()
    with pytest.raises(OutOfTimeError, match="a gate"), progress.time_limit(1e-3):
        progress.interruptibly(release.wait, "a gate")
    release.set()
    assert progress.interruptibly(lambda: 7, "") == 7
