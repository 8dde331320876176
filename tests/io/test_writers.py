import warnings
from dataclasses import replace

import numpy as np
import pytest

import sparsezv as zv
from sparsezv.errors import OutOfTimeError
from sparsezv.io import fields, files, umb, writing
from sparsezv.runtime.progress import reporting, time_limit
from tests import references
from tests.references import DATA, SAMPLES, near


def rich_chain(seed):
    rng = np.random.default_rng(seed)
    chain = references.random_chain(rng, ["ctmc", "dtmc"][seed % 2], orders=200, density=0.5)
    on_edges = rng.normal(size=chain.n_transitions)
    variables = {
        "x": rng.integers(-300, 300, chain.n_states),
        "up": rng.random(chain.n_states) < 0.5,
    }
    return replace(
        chain,
        rewards={**chain.rewards, "g": chain.rewards["r"]._replace(transitions=on_edges)},
        variables=variables,
    )


@pytest.mark.parametrize(
    "ending", ["umb", "umb.xz", "tra", "pexp", "pexp.gz", "drn", "mtx", "csv", "tsv.gz"]
)
def test_round_trips_keep_every_digit_or_say_what_is_lost(ending, tmp_path):
    for seed in range(25):
        chain, path = rich_chain(seed), tmp_path / f"m{seed}.{ending}"
        with warnings.catch_warnings(record=True, action="always") as caught:
            zv.save(chain, path)
        back, lost = zv.load(path), "".join(str(x.message) for x in caught)
        loops = np.diag(chain.exit_rates() == 0) * ("absorbing" in lost)
        assert back.kind == chain.kind
        assert np.array_equal(back.matrix.toarray(), chain.matrix.toarray() + loops)
        assert not (lost and "umb" in ending)
        assert "initial" in lost or np.array_equal(back.initial, chain.initial)
        for name, mask in chain.labels.items():
            assert "label" in lost or np.array_equal(back.labels[name], mask)
        for name, values in chain.variables.items():
            assert "variables" in lost or np.array_equal(back.variables[name], values)
        for name, parts in chain.rewards.items():
            assert (
                "reward" in lost
                or loops.any()
                or all(map(np.array_equal, back.rewards[name], parts))
            )


def test_umb_keeps_names_constants_and_a_distribution(tmp_path):
    zv.save(zv.load(SAMPLES / "pump.csv", initial=[0.25, 0.75, 0]), path := tmp_path / "m.umb")
    assert zv.load(path).state_names == ("new", "degraded", "down")
    assert zv.load(path).initial.tolist() == [0.25, 0.75, 0]
    zv.save(chain := zv.load(DATA / "power.toml"), path)
    assert np.array_equal(
        *(x.states("working(feed) < 2 * takeover") for x in (chain, zv.load(path)))
    )


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "m.umb").write_text("old")
    monkeypatch.setattr(
        umb.tarfile.TarFile,
        "addfile",
        lambda *_: (_ for _ in ()).throw(OSError(28, "No space left")),
    )
    with pytest.raises(zv.InputError, match="No space left"):
        zv.save(rich_chain(0), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    chain = replace(zv.load(SAMPLES / "pump.csv"), state_names=("=1+1", 'a,"b"', "@x"))
    zv.save(chain, path := tmp_path / "m.csv")
    assert '"\'=1+1"' in path.read_text() and zv.load(path).state_names == chain.state_names


def test_a_stale_companion_is_not_read_with_a_new_model(tmp_path):
    zv.save(zv.load(SAMPLES / "pump.tra"), path := tmp_path / "m.tra")
    try:
        zv.save(zv.Chain.from_rates(np.ones((3, 3))), path)
    except zv.InputError as error:
        assert "m.s" in str(error) and zv.load(path).n_transitions == 4
    else:
        assert not zv.load(path).rewards


@pytest.mark.extra("storm")
@pytest.mark.filterwarnings("ignore::sparsezv.SparseZVWarning")
@pytest.mark.parametrize("ending", ["umb", "drn"])
@pytest.mark.parametrize("model", ["power.toml", "satellite.toml", "dtmc"])
def test_storm_reads_what_we_write(model, ending, tmp_path):
    import stormpy

    from bench import peers

    if model == "dtmc":
        chain = zv.Chain.from_probabilities(
            references.INVENTORY, labels={"down": [2]}, rewards={"cost": ([1, 2, 3, 4], np.eye(4))}
        )
    else:
        chain = zv.load(DATA / model)
    zv.save(chain, path := tmp_path / f"m.{ending}")
    read = getattr(stormpy, f"build_model_from_{ending}")(str(path))
    for text in ['P=? [ F<=20 "down" ]'] + ['R{"cost"}=? [ C<=20 ]'] * bool(chain.rewards):
        theirs = peers.storm_value(
            read, stormpy.parse_properties(text)[0], stormpy.environments.sound()
        )
        assert theirs == near(zv.solve(chain, text).value, 2e-6)


@pytest.mark.parametrize("seed", [0, 1])
def test_umbi_reads_what_we_write(seed, tmp_path):
    import umbi

    zv.save(chain := rich_chain(seed), path := tmp_path / "m.umb")
    assert umbi.ats.read(path).num_states == chain.n_states


@pytest.mark.parametrize("suffix", [".umb", ".umb.gz", ".pexp", ".drn", ".mtx", ".csv"])
@pytest.mark.filterwarnings("ignore::sparsezv.errors.SparseZVWarning")
def test_files_go_in_slices_that_a_time_limit_can_part(tmp_path, monkeypatch, suffix):
    for module, name in (
        (files, "CHECKPOINT_EVERY"),
        (writing, "CHECKPOINT_EVERY"),
        (fields, "_FIELDS"),
    ):
        monkeypatch.setattr(module, name, 7)
    monkeypatch.setattr(fields, "_BYTES", 100)
    monkeypatch.setattr(files, "_PIECE", 1000)
    rates = np.diag(np.arange(1.0, 40), 1) + np.diag([0.1], -39)
    chain = zv.Chain.from_rates(rates, labels={"a": [3, 38]}, rewards={"r": np.arange(40.0)})
    with time_limit(1e-9), pytest.raises(OutOfTimeError):
        zv.save(chain, path := tmp_path / f"m{suffix}")
    assert not list(tmp_path.iterdir())
    with reporting((written := []).append):
        zv.save(chain, path)
    with reporting((read := []).append):
        again = zv.load(path)
    assert len(written) >= 5 and len(read) >= 5
    assert (again.matrix.toarray() == rates).all()
    if suffix not in (".mtx", ".csv"):
        assert np.flatnonzero(again.labels["a"]).tolist() == [3, 38]
        assert again.rewards["r"].states.tolist() == list(range(40))
    with time_limit(1e-9), pytest.raises(OutOfTimeError):
        zv.load(path)
