"""Whatever the machine refuses, a command ends with an answer, or with a message and its status."""

import os
import subprocess
import sys

import pytest

from sparsezv.cli import commands
from tests.references import ROOT, SAMPLES, long

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
TREE = "toplevel T; T or G H; G and A B; H and B C; A prob=0.5; B prob=0.25; C prob=0.5;"
DOWN = 'P=? [ F<=1 "down" ]'


def solve(*arguments, before=":", redirect="", **more):
    script = f'ulimit -c 0; {before}; exec "$@" {redirect}'
    line = ["bash", "-c", script, "-", sys.executable, "-m", "sparsezv", "solve", *arguments]
    environment = os.environ | {"SPARSEZV_KERNELS": "auto", "PYTHONPATH": str(ROOT)}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": 120} | more
    return subprocess.run(line, env=environment, text=True, **options)


@pytest.fixture
def tree(tmp_path):
    (path := tmp_path / "t.dft").write_text(TREE)
    return path


def test_a_tree_is_solved_in_half_a_gigabyte(tree):
    done = solve(tree, DOWN, before="ulimit -v 500000")
    assert done.returncode == 0 and "0.1875" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("option", "megabytes"),
    [("-v", 100), ("-v", 240), *(long(x, y) for x in ("-v", "-d") for y in range(50, 500, 50))],
)
def test_any_cap_gives_an_answer_or_a_message(tree, option, megabytes):
    for model in tree, SAMPLES / "pump.toml", SAMPLES / "pump.prism":
        done = solve(model, DOWN, before=f"ulimit {option} {megabytes * 1024}")
        assert "Traceback" not in done.stderr
        assert done.returncode == 0 or (done.returncode == 2 and "memory" in done.stderr), done


def test_output_that_cannot_be_written(tree):
    done = solve(tree, DOWN, redirect=">/dev/full")
    assert done.returncode == 2 and done.stderr.startswith("error: ")
    assert solve(tree, DOWN, redirect=">&-").returncode == 0
    reader, writer = os.pipe()
    os.close(reader)
    done = solve(tree, DOWN, before="export PYTHONUNBUFFERED=1", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


LEFT_RUNNING = """
import sys, threading, time
from oxidd.bdd import BDDManager
from sparsezv.cli import commands
from sparsezv.runtime.progress import interruptibly, time_limit

def work():
    manager = BDDManager(2**20, 2**10, 1)
    x = [manager.var(i) for i in manager.add_vars(24)]
    end = time.monotonic() + 0.5
    while time.monotonic() < end:
        f = manager.false()
        for i in range(12):
            f = (x[i] & x[i + 12]).ite(manager.true(), f)

@commands.group.command("endless")
def endless():
    with time_limit(0.05):
        interruptibly(threading.Event().wait if is_command else work, "")

if is_command := sys.argv.pop() == "command":
    commands.run()
sys.exit(commands.status_of(["endless"]))
"""


@pytest.mark.parametrize("kind", ["command", "program"])
def test_a_clean_exit_after_a_time_limit_inside_a_library(kind):
    """A command does not wait for a call that never returns, and a program does not crash."""
    line = [sys.executable, "-c", LEFT_RUNNING, "endless", kind]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and "the time limit passed" in done.stderr


def test_an_early_end_of_file_is_no_interrupt(monkeypatch, tree):
    def read(*_, **__):
        raise EOFError

    monkeypatch.setattr("sparsezv.cli.solving.solve", read)
    with pytest.raises(EOFError):
        commands.status_of(["solve", str(tree)])
