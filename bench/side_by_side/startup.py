"""Whole commands, each in a new process, beside the import of the libraries."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import sparsezv

from ..gallery import priority_repair_in_prism
from .timing import timed

_ROOT = Path(__file__).parents[2]
_STORAGE, _MEAN_TIME = _ROOT / "data" / "storage.toml", 'T=? [ F "down" ]'
LIBRARIES = ["-c", "import scipy.sparse, numba"]
COMMANDS = {
    "help": ["--help"],
    "solve storage.toml": ["solve", _STORAGE],
    "check storage.toml": ["check", _STORAGE, 'P=? [ X (!"new" U "down") ]', "--seed", "1"],
    "check storage.toml, three measures": ["check", _STORAGE, "--seed", "1"],
    "solve a fault tree": ["solve", _ROOT / "data" / "cooling.dft", "--times", "100"],
    "solve a small PRISM model": ["solve", _ROOT / "io" / "pump.prism", _MEAN_TIME],
    "solve a small JANI model": ["solve", _ROOT / "io" / "pump.jani", "T=? [ F failed=2 ]"],
    "solve explicit files": ["solve", _ROOT / "io" / "pump.tra", _MEAN_TIME],
    "solve racks.toml, 4,096 states": ["solve", _ROOT / "data" / "racks.toml", "--const", "N=3"],
    "solve PRISM, 100,000 states": ["solve", "racks.prism", _MEAN_TIME],
}


class Fresh:
    """A folder to run in, with an empty cache of kernels."""

    def __init__(self):
        compileall.compile_dir(Path(sparsezv.__file__).parent, quiet=2)  # as an installer does
        self._folder = tempfile.TemporaryDirectory()
        Path(self._folder.name, "racks.prism").write_text(priority_repair_in_prism(5, 9))

    def python(self, arguments):
        """The seconds that it takes."""
        place = self._folder.name
        environment = os.environ | {"NUMBA_CACHE_DIR": place, "SPARSEZV_KERNELS": "auto"}
        line = [sys.executable, *arguments]
        return timed(
            lambda: subprocess.run(
                line, cwd=place, env=environment, check=True, capture_output=True
            )
        )[0]

    def command(self, name):
        return self.python(["-m", "sparsezv", *COMMANDS[name]])


def table(names=COMMANDS, repeats=5):
    yield "Command", "First run", "Later runs", "Importing the libraries", "Ratio"
    for name in names:
        first = (fresh := Fresh()).command(name)
        pairs = [(fresh.command(name), fresh.python(LIBRARIES)) for _ in range(repeats)]
        later, libraries = map(statistics.median, zip(*pairs, strict=True))
        yield name, *(f"{x:.2f} s" for x in (first, later, libraries)), f"{later / libraries:.2f}"
    yield f'Medians of {repeats}, in turns with `python -c "{LIBRARIES[1]}"`.'
