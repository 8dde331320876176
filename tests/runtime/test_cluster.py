"""Dask, with workers in processes of their own, on the loopback interface."""

import os
import subprocess
import sys
import time
import warnings

import pytest

import sparsezv as zv
from sparsezv.errors import OutOfTimeError
from sparsezv.runtime import cluster
from tests.references import ROOT, SAMPLES

pytestmark = pytest.mark.extra("dask")
MTTF = 'T=? [ F "down" ]'
OPEN_ORDER = """toplevel T; T pand A B; D fdep C A B; A lambda=1; B lambda=1; C lambda=1;"""


def local(workers):
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=60,
    )


@pytest.fixture(scope="module")
def client():
    with local(1) as running, running.get_client() as client:
        yield client


def test_each_task_brings_its_own_warnings_each_time(client):
    def work(i):
        time.sleep(0.05)  # so that the two threads overlap
        warnings.warn(f"task {i}", zv.SparseZVWarning, stacklevel=1)
        time.sleep(0.05)
        return os.getpid()

    for _ in range(2):
        remote = cluster.Cluster(client)
        for i, task in enumerate([remote.submit(work, i) for i in range(4)]):
            with pytest.warns(zv.SparseZVWarning) as caught:
                assert task.result() != os.getpid()
            assert [str(x.message) for x in caught] == [f"task {i}"]


def test_a_sweep_passes_on_what_its_workers_warn_of(client, tmp_path):
    (path := tmp_path / "t.dft").write_text(OPEN_ORDER)
    with pytest.warns(zv.SparseZVWarning, match="order of simultaneous events"):
        found = zv.studies.sweep(
            path, 'P=? [ F<=1 "down" ]', {"C: failure_rate": [1, 2]}, client=client
        )
    assert not found.errors


@pytest.mark.parametrize("kind", [zv.InputError, OutOfTimeError, TimeoutError, OSError])
def test_the_error_of_a_task_is_not_taken_for_the_clusters(client, kind):
    def work():
        raise kind("its own")

    with pytest.raises(kind, match=r"^its own"):
        cluster.Cluster(client).submit(work).result()


def test_a_cluster_without_workers_says_so(monkeypatch):
    monkeypatch.setattr(cluster, "_POLL", 0.05)
    sampler = zv.Sampler(zv.load(SAMPLES / "pump.toml"), MTTF)
    with local(0) as running, running.get_client() as client:
        with warnings.catch_warnings(action="error", category=zv.SparseZVWarning):
            with pytest.raises(zv.SparseZVWarning, match="no workers"):
                sampler.run(1000, client=client)
            with pytest.raises(zv.SparseZVWarning, match="no workers"):
                zv.studies.sweep(SAMPLES / "pump.prism", MTTF, {"lambda": [1, 2]}, client=client)
        with warnings.catch_warnings(action="ignore"), pytest.raises(OutOfTimeError):
            sampler.run(seconds=0.1, client=client)


@pytest.mark.parametrize(
    "line",
    [
        ["check", "pump.toml"],
        pytest.param(["simulate", "pump.toml"], marks=pytest.mark.long),
        pytest.param(["sweep", "pump.prism", "--const", "lambda=1:1:3"], marks=pytest.mark.long),
    ],
)
def test_a_lost_scheduler_is_an_error(line):
    command = [sys.executable, "-m", "sparsezv", *line, MTTF, "--scheduler"]
    options = {"env": os.environ | {"PYTHONPATH": str(ROOT)}, "cwd": SAMPLES, "text": True}
    with local(0) as running:
        run = subprocess.Popen([*command, running.scheduler_address], stderr=-1, **options)
        assert any("no workers" in said for said in run.stderr)
    said = run.communicate(timeout=60)[1]
    assert run.returncode == 2 and "error: the Dask cluster failed or was lost" in said
    assert "Traceback" not in said
