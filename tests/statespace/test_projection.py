"""Bounds from a small truncation hold every true figure, and all questions share it."""

import json
from collections import Counter

import numpy as np
import pytest

import sparsezv as zv
from bench import plants, systems
from sparsezv import measures
from sparsezv.cli.commands import status_of
from sparsezv.expressions import typed
from sparsezv.properties import asked_in, context_of
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.routes.truncate import Truncate
from sparsezv.runtime import progress
from sparsezv.statespace import projection
from sparsezv.statespace.monotone import entry_rate
from sparsezv.statespace.numbering import Numbering
from sparsezv.studies.figures import NAMES, OF_A_MISSION, Figure, Ledger, UndefinedError
from tests.references import long, near
from tests.routes import models

DOWN = measures.LongRun("down")


def questions(seed):
    time = 10.0 ** (seed % 4)
    yield from (Figure(name, mission=time if name in OF_A_MISSION else None) for name in NAMES)
    yield measures.MeanTime("down")
    yield measures.Reach("down", horizon=time)
    yield measures.Stay("!down", horizon=time)
    yield measures.Reach("down", start=time, horizon=time)
    yield measures.Reach("down", avoid="new", after_step=True)


def all_bounds(study, options, seed):
    ledger = Ledger(study, options)
    for asked in questions(seed):
        try:
            yield (
                ledger.bounds(asked)
                if isinstance(asked, Figure)
                else study.bounds_on(asked, options)
            )
        except UndefinedError:
            yield None


def covers(seeds, monkeypatch):
    seen = Counter()
    for seed in seeds:
        system = systems.mixed_system(seed)
        chain = system.chain()
        monkeypatch.setattr(projection, "_EXACT_TIMES", 1e9 * (seed % 2))
        most = max(int(chain.n_states * (0.1, 0.3, 0.6)[seed % 3]), 2)
        ours = all_bounds(Study(system, routes=[Truncate]), Options(1e-6, max_states=most), seed)
        truths = all_bounds(Study(chain), Options(1e-7), seed)
        for asked, bounds, truth in zip(questions(seed), ours, truths, strict=True):
            if bounds and truth:
                (found, _), (truth, _) = bounds, truth
                assert found.lower <= truth.upper * (1 + 1e-12), (seed, asked, found, truth)
                assert truth.lower <= found.upper * (1 + 1e-12), (seed, asked, found, truth)
                seen.update(all=1, tight=0 < found.upper < 2 * found.lower)
    return seen


@pytest.mark.parametrize("first", [0, *map(long, range(10, 1010, 100))])
def test_small_truncations_of_mixed_systems_cover(first, monkeypatch):
    seen = covers(range(first, first + (100 if first else 6)), monkeypatch)
    assert seen["tight"] >= seen["all"] / 10, seen


@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 200))])
def test_no_state_enters_faster_than_the_bound(seed):
    system = models.system(seed) if seed % 4 == 3 else systems.mixed_system(seed)
    chain = system.chain()
    for rule in "down", "!down", "total_failed == 1":
        inside = chain.states(rule)
        greatest = ((chain.matrix @ inside) * ~inside).max()
        assert greatest <= entry_rate(system._program, system._condition(rule))


def test_a_repair_is_known_not_to_bring_a_coherent_system_down():
    parts = [zv.Component(x, failure_rate=1e-3, repair_rate=1) for x in "abc"]
    system = zv.System(parts, "atleast(2, failed(a) == 1, working(b) < 1, not failed(c) == 0)")
    assert entry_rate(system._program, system._condition("down")) == near(3e-3, 1e-8)
    assert entry_rate(system._program, typed.FALSE) == 0


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """Its chain can just be built."""
    (path := tmp_path_factory.mktemp("plant") / "plant.toml").write_text(
        plants.process_plant(14, 2, 1)
    )
    return path, zv.load_system(path), zv.load(path)


@pytest.fixture
def truncated(monkeypatch):
    """As if it could not. Counts the projections that are made with all their moves."""
    models.prefer(monkeypatch, Truncate)
    for module in "events", "parameters":
        monkeypatch.setattr(f"sparsezv.studies.{module}.SECOND", 0)
    monkeypatch.setattr("sparsezv.studies.situations._WHOLE", 0)
    made, init = [], projection.Projection.__init__

    def counted(self, program, stop, after_step, time, *more, **named):
        made.extend([self] * bool(time))
        init(self, program, stop, after_step, time, *more, **named)

    monkeypatch.setattr(projection.Projection, "__init__", counted)
    return made


def test_a_whole_study_takes_one_truncation(plant, truncated, capsys):
    path, _, chain = plant
    flags = "--dependability --times 8760 --rtol 1e-4 --importance --sequences 3 --json"
    assert status_of(["solve", str(path), *flags.split()]) == 0
    shown, truth = json.loads(capsys.readouterr().out), zv.studies.dependability(chain, 8760)
    assert len(truncated) == 1 and len(truncated[0]) < chain.n_states
    rows = {x.get("name", x["property"]).replace(" ", "_"): x for x in shown["results"]}
    for name, exact in vars(truth).items():
        assert (
            rows[name]["lower"]
            <= exact.value
            <= rows[name]["upper"]
            <= 1.0001 * rows[name]["lower"]
        )


@pytest.mark.long
def test_results_without_bounds_agree_with_the_whole_chain(plant, request):
    system = plant[1]

    def results():
        rows = zv.studies.importance(system, rtol=1e-4).rows
        slopes = [
            zv.studies.sensitivities(system, x).rows for x in (DOWN, measures.MeanTime("down"))
        ]
        shares = [x.share for x in zv.studies.sequences(system, 4).rows]
        return (
            {x.event: x.birnbaum for x in rows},
            [{y.parameter: y.elasticity for y in x} for x in slopes],
            shares,
        )

    birnbaums, slopes, shares = results()
    made = request.getfixturevalue("truncated")
    found = results()
    assert len(made) == 4 and found[0] == near(birnbaums, 1e-4) and found[2] == near(shares, 1e-4)
    for ours, truth in zip(found[1], slopes, strict=True):
        assert {x: ours[x] for x in truth if abs(truth[x]) > 1e-4} == near(
            {x: y for x, y in truth.items() if abs(y) > 1e-4}, 1e-3
        )


def test_the_points_of_a_sweep_start_from_one_truncation(plant, truncated, monkeypatch):
    monkeypatch.setattr("sparsezv.studies.sweeps.shape_of", lambda _: None)
    system, rates = plant[1], [1e-6, 2e-6, 3e-6, 4e-6]
    grown, grow = [], projection.Projection.grow
    monkeypatch.setattr(projection.Projection, "grow", lambda *x: grown.append(x[0]) or grow(*x))
    found = [
        zv.studies.sweep(
            system, {"U": DOWN}, {"header1: failure_rate": rates}, rtol=1e-5, threads=n
        )
        for n in (1, 2)
    ]
    assert len(set(grown)) == 2 and np.array_equal(*(x.upper["U"] for x in found))
    for i, rate in enumerate(rates):
        truth = zv.solve(
            zv.studies.parameters.changed(system, {"header1: failure_rate": rate}).chain(), DOWN
        )
        assert found[0].lower["U"][i] <= truth.value <= found[0].upper["U"][i]


def test_only_a_tolerance_that_was_asked_for_is_an_error(plant, capsys):
    command = ["solve", str(plant[0]), "unavailability", "--max-states", "300"]
    assert status_of(command) == 0
    value, lower, upper = capsys.readouterr().out.splitlines()[-1].split()[1:4]
    assert float(lower) < zv.solve(plant[2], DOWN).value < float(upper) and len(value) < 11
    assert status_of([*command, "--rtol", "1e-8"]) == 2
    assert status_of([*command[:-1], "2"]) == 2  # no digit is proved


def test_progress_shows_the_bounds_as_they_narrow(plant, truncated):
    told, truth = [], zv.solve(plant[2], DOWN).value
    with progress.reporting(told.append):
        zv.solve(plant[1], DOWN, rtol=1e-6)
    bounds = list(dict.fromkeys(x.split(";")[0] for x in told if x.startswith("proved")))
    ends = np.array([x.split()[1::2] for x in bounds], float)
    assert len(ends) >= 2 and (np.diff(ends[:, 1]) <= 0).all()
    assert (ends[:, 0] <= truth).all() and (truth <= ends[:, 1]).all()


def test_a_drift_to_any_start_does_not_bound_the_return_to_each(tmp_path):
    (path := tmp_path / "two.prism").write_text("""ctmc module m x:[0..3];
        [] x=0 -> 1:(x'=2); [] x=2 -> 1:(x'=0) + 0.001:(x'=1);
        [] x=1 -> 1e-9:(x'=3); [] x=3 -> 1:(x'=0) + 1:(x'=1); endmodule init x<2 endinit""")
    model = zv.load_model(path)
    asked = asked_in(context_of(model), "S>1e-7 [ x=2 ]")
    truth = Study(model.chain()).value(asked, Options())
    found, _ = Study(model, routes=[Truncate]).bounds_on(asked, Options(max_states=2, drift="2"))
    assert found.lower <= truth.value <= found.upper


def test_a_table_that_is_interrupted_as_it_grows_keeps_its_keys():
    numbering, keys = Numbering(1), np.arange(7)[:, None]
    numbering.numbers(keys)

    def fail(_):
        raise MemoryError

    with pytest.raises(MemoryError), progress.reporting(fail):
        numbering.table(1000)
    assert numbering.numbers(keys[::-1].copy()).tolist() == [6, 5, 4, 3, 2, 1, 0]
