"""Programs written against a release keep working, and the files that it stored open whole.

Each folder here was filled by `record.py`, and is named for the commit of the release.
"""

import json
import lzma
import pickle
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

import sparsezv as zv
from tests.promises import record
from tests.references import ROOT, near

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))
FIRST, SECOND = (Path(__file__).parent / x for x in ("6a48253", "d7d154c"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda x: x.name)


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def entries(name):
    """Run a test on each entry of each release's record of this name."""
    paths = sorted(Path(__file__).parent.glob(f"*/{name}.json"))
    cases = [
        pytest.param(path.parent, key, then, id=f"{path.parent.name}-{key}")
        for path in paths
        for key, then in recorded(path.parent, name).items()
    ]
    return pytest.mark.parametrize(("release", "name", "then"), cases)


@cache
def pickles(release):
    return pickle.loads(lzma.decompress((release / "pickles.xz").read_bytes()))


@each_release
def test_stored_files_open_whole(release):
    for name, contents in recorded(release, "files").items():
        assert record.contents(zv.load(release / name)) == contents, name


def test_stored_files_keep_their_meaning():
    for ending in "umb", "tra", "pexp":
        assert list(zv.load(FIRST / f"rates.{ending}").rewards) == ["z", "", "a"]
    system = zv.load(FIRST / "system.umb.gz")
    assert system.states("working(pump) == 0").tolist() == [False, False, True]
    assert zv.solve(system, record.MTTF).value == near(251500, 1e-9)


def broken_calls(then, now):
    """The parameters through which a call that was right may now be wrong."""
    by_name = {name: (i, kind, default) for i, (name, kind, default) in enumerate(now)}
    for i, (name, kind, default) in enumerate(then):
        place, kind_now, default_now = by_name.pop(name, (None, None, None))
        moved = kind != "KEYWORD_ONLY" and (place, kind_now) != (i, kind)
        if place is None or moved or default not in ("required", default_now):
            yield name
    yield from (
        x
        for x, (_, kind, default) in by_name.items()
        if default == "required" and "VAR" not in kind
    )


def test_a_broken_call_is_told_from_an_addition():
    def broken(now):
        return list(broken_calls(*map(record.parameters, (lambda a, b=1, *, c=2: 0, now))))

    assert broken(lambda a=0, b=1, d=3, *, e=4, c=2: 0) == []
    assert broken(lambda a, d=3, b=1, *, c=2: 0) == ["b"]
    assert broken(lambda a, b=2, *, e: 0) == ["b", "c", "e"]


@each_release
def test_public_names_and_their_arguments_remain(release):
    public = record.public()
    for name, then in recorded(release, "names").items():
        owner, _, member = name.rpartition(".")
        assert name in public or (owner in public and member in record.members(public[owner])), name
        if then is not None:
            now = record.parameters(
                public[name] if name in public else getattr(public[owner], member)
            )
            assert not list(broken_calls(then, now)), name


@each_release
def test_commands_flags_and_choices_remain(release):
    assert not set((release / "flags.txt").read_text().splitlines()) - set(record.flags())


@cache
def json_fields(command):
    return set(record.json_fields(record.COMMANDS[command]))


@entries("json")
def test_json_fields_and_exit_statuses_remain(release, name, then):
    assert not set(then) - json_fields(name)


@entries("imports")
def test_import_paths_remain(release, name, then):
    now = record.public()[name]
    for module, _, member in (path.rpartition(".") for path in then):
        found = getattr(import_module(module), member)
        assert found is (type(now) if name in record.results() else now), module


@entries("answers")
def test_model_files_and_pickled_models_give_the_same_answers(release, name, then):
    stored = [x for key, x in pickles(release).items() if key in (name, f"{name}, used")]
    assert stored
    for model in *map(pickle.loads, stored), record.models()[name]:
        now = record.answers(model)
        for question, (lower, upper, method) in then.items():
            assert now[question][0] <= upper and lower <= now[question][1], question
            assert now[question][2] == method, question
        assert repr(model)


def as_far_as(then, now):
    """`now` without the fields that have been added since."""
    if isinstance(then, dict):
        return {name: as_far_as(x, now[name]) for name, x in then.items()}
    if isinstance(then, list):
        return [as_far_as(*pair) for pair in zip(then, now, strict=True)]
    return now


@entries("results")
def test_pickled_results_keep_their_data_and_can_be_shown(release, name, then):
    result = pickle.loads(pickles(release)[name])
    assert type(result) is type(record.results()[name])
    assert json.dumps(as_far_as(then, record.fields(result))) == json.dumps(then)
    assert repr(result) and getattr(result, "_repr_html_", result.__repr__)()


def test_the_methods_of_pickled_results_work(tmp_path):
    def old(name):
        return pickle.loads(pickles(SECOND)[f"result of {name}"])

    assert float(old("solve").digits()[0]) == near(251500, 1e-12)
    gradient = old("gradient")  # rates that all grow by a share shorten times by that share
    assert gradient.along(zv.load("io/pump.tra").matrix) == near(-251500, 1e-6)
    moments, run = old("moments"), old("run")
    assert moments.paths_for(1e-3) == near(1e6 * moments.variance / moments.mean**2, 1e-3)
    assert run.interval(0.95)[0] <= run.mean <= run.interval(0.95)[1]
    old("sweep").to_csv(tmp_path / "sweep.csv")
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 3
    chain, learnt = zv.load("io/pump.toml"), old("monte_carlo").proposal
    assert zv.Sampler(chain, record.UNTIL, learnt).moments().mean == near(1 / 501, 1e-9)
