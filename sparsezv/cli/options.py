"""The options that commands share.

Help must not wait for the library, so nothing of it is imported here. The names and defaults that
help shows are repeated instead, and a test holds them against the library's.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from sparsezv.studies.usual import ENGINEERING

METHODS = [
    "auto", "gauss-seidel", "krylov", "amg", "newton", "elimination", "cholmod", "regeneration",
]  # fmt: skip
PROPOSALS = [
    "likely-part", "crude", "zero-variance", "most-probable-path", "dominant-paths",
    "power-corrected", "sweeps", "failure-biasing", "balanced-failure-biasing",
    "exponential-horizon", "perron-tilt", "adaptive-monte-carlo", "stochastic-approximation",
    "cross-entropy",
]  # fmt: skip
ESTIMATORS = [
    "auto", "filtered", "product", "path", "mean-holding", "jump-chain", "uniformized",
    "jump-count", "stratified", "splitting",
]  # fmt: skip
SAMPLINGS = ["independent", "antithetic", "sobol", "lattice"]
DEFAULT_PATHS, MAX_STEPS = 100_000, 100_000_000
_EXAMPLES = "\b\nA PROPERTY goes in single quotes. A time bound T is set by --times.\n" + "\n".join(
    f"  {text!r:32}{name}" for name, text in ENGINEERING.items()
)
Command = Callable[..., None]


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def takes_model(*, properties: bool) -> Callable[[Command], Command]:
    """Add the options of `Inputs` to a command, which gets one as its first argument."""
    shared = [
        click.option(
            "--const",
            "constants",
            multiple=True,
            metavar="NAME=VALUE",
            help="Set constants; commas separate several. A range is FIRST:STEP:LAST.",
        ),
        click.option(
            "--kind",
            metavar="ctmc|dtmc",
            help="Rates or probabilities, where the file does not say.",
        ),
        click.option(
            "--label",
            "labels",
            multiple=True,
            metavar="NAME=STATES",
            help="Add a label: numbers (0,4-7), names or a condition.",
        ),
        click.option(
            "--initial", metavar="STATES", help="Start here, in place of the file's start."
        ),
    ]
    asking = [
        click.argument("texts", nargs=-1, metavar="[PROPERTY]..."),
        click.option("--props", type=Path, metavar="FILE", help="A PRISM properties file."),
        click.option(
            "--name",
            "names",
            multiple=True,
            metavar="NAME",
            help="Take only these of its properties, or of a JANI file's.",
        ),
        click.option(
            "--times", "times_text", metavar="TIMES", help="Time bounds: 10,100 or FIRST:STEP:LAST."
        ),
    ]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_inputs(**given: Any) -> None:
            from .inputs import Inputs

            own = {name: given.pop(name) for name in Inputs.__dataclass_fields__ if name in given}
            command(Inputs(**own, asks=properties), **given)

        if properties:
            with_inputs.__doc__ = f"{inspect.getdoc(command)}\n\n{_EXAMPLES}"
        return options(
            click.argument("path", type=Path, metavar="MODEL"), *asking * properties, *shared
        )(with_inputs)

    return decorate


def _picture(text: str) -> Path:
    from sparsezv.display.plots import checked_path

    return checked_path(text)


def results_file(text: str) -> Path:
    from sparsezv.io.results import checked_path

    return checked_path(text)


def _table_file(text: str) -> Path:
    from sparsezv.io.results import table_path

    return table_path(text)


def _new_seed() -> int:
    import secrets

    return secrets.randbelow(10**9)


as_json = click.option("--json", "json", is_flag=True, help="Print one JSON object.")
to_plot = click.option(
    "--plot", type=_picture, metavar="FILE", help="Draw the result (.png, .svg or .pdf)."
)
max_states = click.option(
    "--max-states", type=float, help="Build no more than these, the likeliest, of an unbuilt model."
)
new_seed = click.option(
    "--seed",
    type=click.IntRange(0),
    default=_new_seed,
    help="By default a new one, which is shown.",
)
_workers = options(
    click.option("--threads", type=int, help="By default all cores."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
)
down = click.option(
    "--down", metavar="CONDITION", help='When it is down; by default the label "down" or "failed".'
)
dependability = click.option(
    "--dependability",
    is_flag=True,
    help="Add the failure frequency, the mean up and down times and the downtime per year; and for "
    "each of --times the expected failures, the downtime and the interval availability.",
)
at_many_points = options(
    dependability,
    down,
    _workers,
    click.option("--csv", type=_table_file, metavar="FILE", help="Write a row for each point."),
    as_json,
    to_plot,
)
running = options(
    click.option("--estimator", default="auto", help=f"One of {', '.join(ESTIMATORS)}."),
    click.option("--sampling", default=SAMPLINGS[0], help=f"One of {', '.join(SAMPLINGS)}."),
    new_seed,
    _workers,
    click.option("--max-steps", type=float, default=MAX_STEPS, help="A longer path is an error."),
    as_json,
    to_plot,
)
solving = options(
    click.option(
        "--rtol",
        type=float,
        help="The width of the bounds over the value. By default 1e-8, or what is soon proved.",
    ),
    click.option("--timeout", type=float, metavar="SECONDS", help="For each property."),
    max_states,
    click.option(
        "--drift", metavar="EXPRESSION", help="Bounds the mean time to get back to the start."
    ),
)


def proposals(default: str, *, multiple: bool = True) -> Callable[[Command], Command]:
    return click.option(
        "--proposal",
        "named",
        multiple=multiple,
        metavar="NAME",
        help=f"{default} Names: {', '.join(PROPOSALS)}.",
    )
