"""The study of a plant, as whole commands in new processes, with the kernels compiled."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ..cases import SHARED
from ..plants import process_plant

OWN = Path(__file__).parents[2] / "data" / "water_works.toml"
FIGURES = "--dependability --times 8760 --rtol"
#: The arguments after the plant, in which {} stands for the name of a rate.
COMMANDS = {
    "no flags": "solve",
    "all figures, 1e-3": f"solve {FIGURES} 1e-3",
    "importance": "solve --importance",
    "report": "report",
    "one solve, 1e-3": "solve unavailability --rtol 1e-3",
    "sweep of 20": "sweep unavailability --rtol 1e-3 --const {}=1e-5:2e-6:4.8e-5",
    "200 draws": "uncertainty unavailability --rtol 1e-3 -n 200 --seed 1 "
    "--uncertain {}=lognormal(3e-5,3)",
}


def run(plant, command, rate="pump1: failure_rate"):
    """The seconds that it takes, and its peak memory in bytes. It must succeed."""
    verb, *flags = (x.format(rate) for x in command.split())
    with tempfile.TemporaryDirectory() as folder:
        line, start = [sys.executable, "-m", "sparsezv", verb, plant, *flags], time.perf_counter()
        process = subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, status
        if status or (verb == "report" and "Left out" in Path(folder, "report.html").read_text()):
            raise RuntimeError(f"{command} is incomplete on {plant}")
    return seconds, 1024 * usage.ru_maxrss


def generated(folder, units):
    (path := Path(folder, f"{units}.toml")).write_text(process_plant(units))
    return path


def _cell(seconds, size):
    return f"{seconds:.3g} s, {size / 1e9:.1f} GB"


def table():
    plants = sorted(SHARED.resolve().glob("plants/*.toml")) or [OWN]
    run(plants[-1], "report")  # compiles what the commands need
    yield "Command", *(f"`{x.stem}`" for x in plants)
    for name, command in COMMANDS.items():
        yield name, *(_cell(*run(x, command)) for x in plants)
    with tempfile.TemporaryDirectory() as folder:
        for command in "solve unavailability --rtol 1e-2", f"solve {FIGURES} 1e-2":
            yield f"200 units, `{command}`: {_cell(*run(generated(folder, 200), command))}."
