"""The commands with their options and help, and how errors end a run.

Each imports its work only when it is run.
"""

import gc
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsezv.errors import InputError, SparseZVError
from sparsezv.runtime import libraries, memory
from sparsezv.runtime.progress import is_work_left_running, one_run

from . import terminal
from .options import (
    DEFAULT_PATHS,
    ESTIMATORS,
    METHODS,
    as_json,
    at_many_points,
    dependability,
    down,
    max_states,
    new_seed,
    proposals,
    results_file,
    running,
    solving,
    takes_model,
    to_plot,
)

if TYPE_CHECKING:
    from .inputs import Inputs

# Bytes. A library that cannot be mapped fails with any error, and those not checked for are
# smaller.
_NEARLY_FULL = 64e6


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="sparsezv")
def group() -> None:
    """Certified values, exact sampler variances and fast simulation for Markov chains."""


@group.command()
@takes_model(properties=True)
@solving
@click.option("--method", default="auto", help=f"One of {', '.join(METHODS)}.")
@click.option(
    "--export",
    type=results_file,
    metavar="FILE",
    help="Write the value from each state (.csv or .npy).",
)
@dependability
@down
@click.option("--sensitivity", is_flag=True, help="Show which parameters matter most.")
@click.option(
    "--cut-sets",
    type=click.IntRange(1),
    metavar="N",
    help="For a fault tree, show the N likeliest minimal cut sets.",
)
@click.option("--importance", is_flag=True, help="Rank the units, events or labels.")
@click.option(
    "--sequences",
    type=click.IntRange(1),
    metavar="N",
    help="Show the N likeliest failure sequences.",
)
@as_json
@to_plot
def solve(inputs: "Inputs", **given: Any) -> None:
    """Compute values with proved bounds.

    For a JANI file the default is its own properties. For a component model it is the mean time to
    failure, the unavailability, the probability of failure before return, and the unreliability at
    --times. With proof tests it is the probability of failure on demand, the failures per hour, and
    their SIL bands. A fault tree gets the unreliability, the mean time, and under repair the
    unavailability.
    """
    from .solving import solve

    solve(inputs, **given)


@group.command()
@takes_model(properties=True)
@solving
@click.option(
    "--state", "states", type=int, multiple=True, help="Show this state and its transitions."
)
@as_json
def info(inputs: "Inputs", **given: Any) -> None:
    """Describe a model. It is built only if it fits.

    With a property, show instead which route solve would take, and why not the others.
    """
    from .solving import info

    info(inputs, **given)


@group.command()
@takes_model(properties=False)
@click.argument("target", type=Path)
def convert(inputs: "Inputs", **given: Any) -> None:
    """Write a model in another format.

    TARGET ends in .umb, .tra, .pexp, .drn, .mtx, .csv or .tsv, with .gz or .xz if wanted.
    """
    from .solving import convert

    convert(inputs, **given)


@group.command()
@takes_model(properties=True)
@solving
@down
@click.option("-o", "--output", type=Path, default="report.html", show_default=True, metavar="FILE")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
def report(inputs: "Inputs", output: Path, **given: Any) -> None:
    """Write a whole study as one HTML page."""
    from .studying import report

    report(inputs, output, shlex.join(["sparsezv", *click.get_current_context().obj]), **given)
    terminal.say(f"wrote {output}")


@group.command()
@takes_model(properties=True)
@solving
@at_many_points
def sweep(inputs: "Inputs", **given: Any) -> None:
    """Solve at all combinations of the ranges in --const.

    A range may also be FIRST:xFACTOR:LAST. Its name is that of a constant, or of a parameter as
    solve --sensitivity shows it. Where only rates change, the states are explored once.
    """
    from .studying import sweep

    sweep(inputs, **given)


@group.command()
@takes_model(properties=True)
@click.option(
    "--uncertain",
    "laws",
    multiple=True,
    required=True,
    metavar="NAME=DISTRIBUTION",
    help="lognormal(MEDIAN,ERROR_FACTOR), uniform(LOW,HIGH) or gamma(SHAPE,SCALE).",
)
@click.option("-n", "--draws", type=float, default=1000, show_default=True)
@click.option("--quantiles", default="0.05,0.5,0.95", show_default=True, metavar="LEVELS")
@new_seed
@solving
@at_many_points
def uncertainty(inputs: "Inputs", **given: Any) -> None:
    """Give quantiles of values, where constants or parameters are uncertain."""
    from .studying import uncertainty

    uncertainty(inputs, **given)


@group.command()
@takes_model(properties=True)
@proposals("May be repeated; by default crude and zero-variance.")
@click.option(
    "-n",
    "--paths",
    type=float,
    default=DEFAULT_PATHS,
    show_default=True,
    help="Paths for each proposal.",
)
@running
def check(inputs: "Inputs", **given: Any) -> None:
    """Check a simulation against its exact mean and variance.

    The exit status is 1 if a sampler disagrees.
    """
    from .sampling import check

    check(inputs, **given)


@group.command()
@takes_model(properties=True)
@proposals("By default likely-part for a model that is not built, else crude.", multiple=False)
@max_states
@click.option(
    "--guess",
    metavar="EXPRESSION",
    help="Steer by this guess of the value, or split at its levels.",
)
@click.option(
    "-n",
    "--paths",
    type=float,
    help=f"Stop after this many paths; {DEFAULT_PATHS:,} if no limit is given.",
)
@click.option("--rel-error", type=float, help="Stop at this standard error over the mean.")
@click.option("--seconds", type=float, help="Stop after this time.")
@click.option(
    "--importance",
    is_flag=True,
    help="Rank the units of a component model instead; ten million steps if no limit is given.",
)
@down
@running
def simulate(inputs: "Inputs", importance: bool, down: str | None, **given: Any) -> None:
    """Estimate by simulation. A model is walked without being built, where it can be."""
    from .sampling import rank_units, simulate

    if down is not None and not importance:
        raise InputError("--down serves --importance")
    rank_units(inputs, down, **given) if importance else simulate(inputs, **given)


@group.command()
@takes_model(properties=True)
@proposals("May be repeated; by default all that apply and need no learning.")
@click.option(
    "--estimator",
    "asked_for",
    multiple=True,
    default=["auto"],
    help=f"May be repeated. Names: {', '.join(ESTIMATORS)}.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="For proposals that are learnt.")
@as_json
@to_plot
def compare(inputs: "Inputs", **given: Any) -> None:
    """Rank proposals and estimators by exact variance times steps, with no run."""
    from .sampling import compare

    compare(inputs, **given)


def status_of(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    try:
        with terminal.session():
            return int(
                group.main(list(arguments), "sparsezv", standalone_mode=False, obj=list(arguments))
                or 0
            )
    except click.ClickException as error:
        error.show()
    except SparseZVError as error:
        terminal.say(f"error: {error}")
    except SystemExit as error:
        if error.code == 1:  # how click answers a closed pipe
            raise BrokenPipeError from None
        raise
    except MemoryError:
        terminal.say("error: the machine is out of memory")
    except (click.Abort, KeyboardInterrupt) as error:
        if isinstance(error.__cause__, EOFError):  # click takes it for the end of a prompt
            raise error.__cause__ from None
        terminal.say("interrupted")
        return 130
    return 2


def _discard_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def run() -> None:
    gc.set_threshold(200_000)  # collecting during the imports would take a quarter of a small run
    for name in "stdout", "stderr":
        stream = getattr(sys, name) or open(os.devnull, "w")  # noqa: SIM115 (it was closed)
        setattr(sys, name, stream)
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    libraries.guard()
    try:
        with one_run():
            status = status_of(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        _discard_output()
        status = 141
    except Exception as error:  # Python would exit with 1, which means that a sampler disagrees
        status = 2
        if memory.under_ulimit() < _NEARLY_FULL:
            terminal.say(f"error: the memory that ulimit allows ran out ({error!r:.200})")
        elif isinstance(error, OSError):
            terminal.say(f"error: {error}")
        else:
            sys.excepthook(type(error), error, error.__traceback__)
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
    if is_work_left_running():
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)
