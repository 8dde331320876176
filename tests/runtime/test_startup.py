"""What a new process imports. The times themselves are in ``python -m bench startup``."""

import json
import os
import pickle
import subprocess
import sys

import pytest

import sparsezv as zv
from tests.references import DATA, ROOT, SAMPLES

HEAVY = {"matplotlib", "numba", "pyamg", "rich", "scipy.linalg", "scipy.optimize", "scipy.stats"}
RETURN, DOWN = 'P=? [ X (!"new" U "down") ]', 'T=? [ F "down" ]'
COMMAND = """
import atexit, sys
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
from sparsezv.cli import main
main()
"""


def python(code, *arguments):
    environment = os.environ | {"SPARSEZV_KERNELS": "auto", "PYTHONPATH": str(ROOT)}
    line = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(line, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def imported_by(*arguments):
    return set(python(COMMAND, *arguments).stderr.split())


@pytest.mark.parametrize("command", [[], ["solve"], ["check"]])
def test_help_imports_no_library(command):
    assert not imported_by(*command, "--help") & {"numpy", *HEAVY}


@pytest.mark.parametrize(
    ("line", "unused"),
    [
        (
            ["solve", DATA / "storage.toml", "--times", "10"],
            "scipy.special sparsezv.models.trees sparsezv.sampling.sampler sparsezv.io.jani",
        ),
        (["check", DATA / "storage.toml", RETURN, "--seed", 1], "scipy.special oxidd"),
        (["solve", DATA / "cooling.dft", "--times", "100"], "sparsezv.models.components.system"),
        (["solve", SAMPLES / "pump.prism", DOWN], "oxidd sparsezv.models.components"),
        (["solve", SAMPLES / "pump.tra", DOWN], "llvmlite"),
    ],
    ids=["components", "check", "tree", "prism", "explicit"],
)
def test_a_small_problem_compiles_nothing(line, unused):
    assert not imported_by(*line) & {*HEAVY, *unused.split()}


def test_a_first_check_of_all_the_usual_measures_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert not imported_by("check", DATA / "storage.toml", "--seed", 1) & HEAVY


def test_a_seeded_command_says_the_same_without_compiling(capsys):
    from sparsezv.cli.commands import status_of

    line = ["check", str(DATA / "storage.toml"), RETURN, "--seed", "1", "--json"]
    assert status_of(line) == 0
    both = json.loads(capsys.readouterr().out), json.loads(python(COMMAND, *line).stdout)
    for result in both[0]["results"] + both[1]["results"]:
        del result["simulated"]["seconds"]
    assert both[0] == both[1]


def test_help_repeats_the_names_and_defaults_of_the_library():
    from sparsezv.cli import options, sampling
    from sparsezv.linalg.strategy import METHODS
    from sparsezv.sampling import points, running

    assert list(METHODS) == options.METHODS
    assert list(sampling._NAMES) == options.PROPOSALS
    assert list(zv.estimators.NAMED) == options.ESTIMATORS
    assert list(points.SAMPLINGS) == options.SAMPLINGS
    assert (running.DEFAULT_PATHS, running.MAX_STEPS) == (options.DEFAULT_PATHS, options.MAX_STEPS)


def test_public_names_are_imported_at_their_first_use():
    python(
        """
import pickle, sys, sparsezv
assert "numpy" not in sys.modules and set(sparsezv.__all__) <= set(dir(sparsezv))
assert not hasattr(sparsezv, "nothing") and sparsezv.errors.MissingExtraError
from sparsezv.proposals import Crude
import sparsezv.queues
assert type(pickle.loads(bytes.fromhex(sys.argv[1]))) is Crude is sparsezv.proposals.Crude
assert sparsezv.queues is sparsezv.models.queues
from sparsezv import *
assert "numba" not in sys.modules and "matplotlib" not in sys.modules
""",
        pickle.dumps(zv.proposals.Crude()).hex(),
    )


@pytest.mark.parametrize("name", ["cli.commands", *zv.__all__], ids=str)
@pytest.mark.long
def test_each_name_can_be_the_first_import(name):
    python(f"import sparsezv; sparsezv.{name}" if "." not in name else f"import sparsezv.{name}")
