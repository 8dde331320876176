"""Any input gives a chain or our own error."""

import gzip
import io
import shutil
import sys
import tarfile

import numpy as np
import pytest

import sparsezv as zv
from sparsezv.cli.inputs import Inputs
from tests.references import DATA, SAMPLES, long

PIECES = [
    b"-1",
    b"1e999",
    b"nan",
    b"99999999999999999999",
    b"\n",
    b" ",
    b'"',
    b"[",
    b"]",
    b"0",
    b"1/0",
    b"\xff",
    b"\0",
    b",",
    b":",
    b"=",
    b"true",
    b"{}",
]


def mutated(data, rng):
    for _ in range(rng.integers(1, 4)):
        i = rng.integers(len(data) + 1)
        lines = data.split(b"\n")
        j = rng.integers(len(lines))
        data = [
            data[:i],
            data[:i] + data[i + rng.integers(1, 6) :],
            data[:i] + PIECES[rng.integers(len(PIECES))] + data[i + rng.integers(3) :],
            data[:i] + rng.bytes(1) + data[i + 1 :],
            b"\n".join(lines[:j] + lines[j + 1 :]),
            b"\n".join(lines[: j + 1] + lines[j:]),
        ][rng.integers(6)]
    return data


def with_a_damaged_member(data, rng):
    result = io.BytesIO()
    with (
        tarfile.open(fileobj=io.BytesIO(data)) as source,
        tarfile.open(fileobj=result, mode="w") as target,
    ):
        victim = rng.choice([0, rng.integers(len(source.getmembers()))])
        for i, member in enumerate(source):
            content = source.extractfile(member).read()
            content = mutated(content, rng) if i == victim else content
            member.size = len(content)
            target.addfile(member, io.BytesIO(content))
    return result.getvalue()


@pytest.mark.parametrize(
    "name",
    [
        "pump.tra",
        "pump.lab",
        "pump.sta",
        "pump.srew",
        "pump-storm.tra",
        "pump-storm.lab",
        "pump.pexp",
        "pump.drn",
        "pump.umb",
        "pump.mtx",
        "pump.npz",
        "pump.csv",
        "pump-square.tsv",
        "power.toml",
        "pump.props",
        "pump.dft",
    ],
)
@pytest.mark.filterwarnings("ignore:.*(may be a typo|left out):sparsezv.SparseZVWarning")
@pytest.mark.parametrize("trials", [100, long(400)])
def test_mutations(name, tmp_path, trials):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    shutil.copy(DATA / "power.toml", tmp_path)
    path, rng, refused = tmp_path / name, np.random.default_rng(len(name)), 0
    original = path.read_bytes()
    main = path.with_suffix(".tra") if path.suffix in (".lab", ".sta", ".srew") else path
    for trial in range(trials):
        path.write_bytes(
            (with_a_damaged_member if name == "pump.umb" and trial % 8 else mutated)(original, rng)
        )
        try:
            if name == "pump.props":
                Inputs(SAMPLES / "pump.tra", props=path).properties()
                continue
            chain = zv.load(main, kind="ctmc")
        except zv.SparseZVError:
            refused += 1
        else:
            chain.matrix.check_format()
            assert (chain.matrix.data > 0).all() and np.isfinite(chain.matrix.data).all()
    assert refused > trials / 8


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.tra", "1000000000000000000 1\n0 0 1\n", "states cannot be right"),
        ("m.tra", "2 3\n0 1 1\n1 0 1\n", "m.tra.*line 1"),
        ("m.tra", "2 2\n0 1 1\n1 7 1\n", "line 3"),
        ("m.tra", "2 2\n0 1 1\n1 0 x\n", "line 3"),
        ("m.tra", "2 2\n0 1 0.002\n1 0 0.5\n", "--kind"),
        ("m.csv", "from,to,rate\n0,1,-2\n", "line 2"),
        ("m.csv", "from,to,probability\na,b,0.9\n", "0.9"),
        (
            "m.mtx",
            "%%MatrixMarket matrix coordinate real general\n1000000000000000000 "
            "1000000000000000000 1\n1 1 1\n",
            "cannot be right",
        ),
        ("m.drn", "@type: MDP\n@model\n", "not a Markov chain"),
        ("m.toml", "x = " + "[" * 10_000, "nested"),
        ("m.csv", "", "empty"),
        ("m.prism", "pta\nmodule m\nx: bool;\n[] true -> true;\nendmodule", "not a Markov chain"),
    ],
    ids=lambda x: x[:20],
)
def test_errors_name_the_cause(name, content, message, tmp_path):
    (path := tmp_path / name).write_text(content)
    with pytest.raises(zv.InputError, match=message):
        zv.load(path)


def test_an_archive_that_expands_without_end(tmp_path):
    (path := tmp_path / "m.tra.gz").write_bytes(gzip.compress(bytes(2**20)) * 300)
    with pytest.raises(zv.InputError, match="expands"):
        zv.load(path)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(
        path := tmp_path / "m.npz",
        format="csr",
        data=np.array([{}], object),
        indices=[0],
        indptr=[0, 1],
        shape=[1, 1],
    )
    with pytest.raises(zv.InputError):
        zv.load(path, kind="ctmc")


def test_a_missing_extra_is_named(monkeypatch):
    for name in "sksparse", "sksparse.cholmod":
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(zv.SparseZVError, match='needs the "cholmod" extra'):
        zv.solve(zv.load(SAMPLES / "pump.tra"), 'T=? [ F "down" ]', method="cholmod")
