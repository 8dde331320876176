"""What a release offers and stores. To record one, run this file in that release's checkout, with
the folder to fill as its argument."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np

import sparsezv as zv
from sparsezv.cli.commands import group, status_of

ENDINGS = ["umb", "umb.xz", "tra", "pexp", "pexp.gz", "drn", "mtx", "csv", "tsv.gz"]
MTTF, RUN = 'T=? [ F "down" ]', ["io/pump.tra", 'P=? [ F<=9 "down" ]', "-n", "50", "--seed", "1"]
COMMANDS = {
    "solve": ["solve", "io/pump.tra", "--props", "io/pump.props"],
    "solve at times": ["solve", "io/pump.toml", "--times", "1,2"],
    "solve for sensitivities": ["solve", "io/pump.toml", MTTF, "--sensitivity"],
    "solve in vain": ["solve", "io/pump.tra", MTTF, "--rtol", "1e-30"],
    "info": ["info", "io/pump.tra", "--state", "0"],
    "simulate": ["simulate", *RUN],
    "check": ["check", *RUN],
    "compare": ["compare", *RUN[:2], "--proposal", "crude"],
}


def public():
    """Each public object by its name, with one result of each type."""
    found = {name: getattr(zv, name) for name in zv.__all__}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            found |= {f"{name}.{x}": getattr(module, x) for x in module.__all__}
    chain = zv.load("io/pump.tra")
    sampler = zv.Sampler(chain, RUN[1], zv.proposals.Crude())
    with warnings.catch_warnings(action="ignore"):  # so few paths earn nothing
        run = sampler.run(50, rng=1)
    results = {
        "curve": zv.curve(chain, RUN[1], [1]),
        "distribution": zv.distribution(chain, 1),
        "stationary": zv.stationary(chain),
        "minimal_solution": zv.minimal_solution([[0]], [1]),
        "perron": zv.perron([[1]]),
        "gradient": zv.gradient(chain, MTTF),
        "moments": sampler.moments(),
        "run": run,
        "check": sampler.check(50, rng=1),
    }
    return found | {f"result of {name}": x for name, x in results.items()}


def members(owner):
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return {x for x in [*dir(owner), *(field.name for field in fields)] if x[0] != "_"}


def parameters(function):
    """Name, kind and default of each. None for what has no signature."""
    try:
        given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [x.name, x.kind.name, "required" if x.default is x.empty else _plain(x.default)]
        for x in given
    ]


def _plain(value):
    return repr(value) if isinstance(value, int | float | str | None) else "optional"


def names():
    """Members count as public if the manual names them."""
    manual = " ".join(page.read_text() for page in Path("docs").glob("*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`+([^`]*)`+", manual))))
    found = {}
    for name, owner in public().items():
        found[name] = parameters(owner)
        if not inspect.ismodule(owner):
            for member in sorted(members(owner) & words):
                found[f"{name}.{member}"] = parameters(getattr(owner, member, None))
    return found


def flags():
    """Each flag of each command, alone and with each of its choices."""
    return sorted(
        f"{name} {flag} {choice}".strip()
        for name, command in group.commands.items()
        for option in command.params
        for flag in (option.opts if option.param_type_name == "option" else [""])
        for choice in ["", *getattr(option.type, "choices", ())]
    )


def json_fields(arguments):
    def paths(value, path):
        yield path
        for key, item in value.items() if isinstance(value, dict) else ():
            yield from paths(item, f"{path}.{key}")
        for item in value if isinstance(value, list) else ():
            yield from paths(item, f"{path}[]")

    with contextlib.redirect_stdout(out := io.StringIO()):
        status = status_of([*arguments, "--json"])
    return [f"exit status {status}", *sorted(set(paths(json.loads(out.getvalue()), "")))]


def contents(chain):
    def listed(x):
        return x if x is None else np.asarray(x).tolist()

    return {
        "kind": chain.kind,
        "matrix": listed(chain.matrix.toarray()),
        "initial": listed(chain.initial),
        "labels": {name: listed(x) for name, x in chain.labels.items()},
        "rewards": {name: list(map(listed, x)) for name, x in chain.rewards.items()},
        "variables": {name: listed(x) for name, x in chain.variables.items()},
        "constants": sorted(chain.constants),
        "state_names": list(chain.state_names),
    }


def _chains():
    R = np.array([[0, 1 / 3, 1e-200], [1e9, 0, 0.1], [0, 0, 0]])
    rewards = {"z": ([1, 0, -2.5], 7.0 * (R > 0)), "": [0, 1e-13, 0], "a": [3, 2, 1]}
    rates = zv.Chain.from_rates(
        R, initial=[0.25, 0.75, 0], labels={"down": [2], "never": [], "a b": [1]}, rewards=rewards
    )
    steps = zv.Chain.from_probabilities([[1 - 1e-13, 1e-13], [0.3, 0.7]], rewards={"r": [1, 2]})
    variables = {"n": np.array([-300, 0, 7]), "on": np.array([True, False, True])}
    yield "rates", dataclasses.replace(rates, variables=variables), ENDINGS
    named = dataclasses.replace(steps, state_names=("=up", 'a,"b"'))
    yield "steps", named, ["umb", "pexp", "drn", "mtx", "csv"]
    yield "system", zv.load("io/pump.toml"), ["umb.gz"]


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    warnings.simplefilter("ignore", zv.SparseZVWarning)
    files = {}
    for stem, chain, endings in _chains():
        for ending in endings:
            zv.save(chain, path := folder / f"{stem}.{ending}")
            files[path.name] = contents(zv.load(path))
    fields = {name: json_fields(arguments) for name, arguments in COMMANDS.items()}
    for name, facts in {"files": files, "names": names(), "json": fields}.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in facts.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "flags.txt").write_text("\n".join(flags()) + "\n")
