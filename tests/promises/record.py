"""What a release offers and stores. To record one, run this file in that release's checkout, with
the folder to fill as its argument.

Every release reads the files in samples/, so add to those, and change none.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import lzma
import pickle
import re
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from scipy import sparse, stats

import sparsezv as zv
from sparsezv.cli.commands import group, status_of

ENDINGS = ["umb", "umb.xz", "tra", "pexp", "pexp.gz", "drn", "mtx", "csv", "tsv.gz"]
MTTF, RUN = 'T=? [ F "down" ]', ["io/pump.tra", 'P=? [ F<=9 "down" ]', "-n", "50", "--seed", "1"]
LONG_RUN, BY_100, UNTIL = 'S=? [ "down" ]', 'P=? [ F<=100 "down" ]', 'P=? [ X (!"new" U "down") ]'
SAMPLES, RATE = Path(__file__).parent / "samples", "pump: failure_rate"
DRAWS = ["--uncertain", f"{RATE}=lognormal(1e-3,3)", "-n", "20", "--seed", "1"]
COMMANDS = {
    "solve": ["solve", "io/pump.tra", "--props", "io/pump.props"],
    "solve at times": ["solve", "io/pump.toml", "--times", "1,2"],
    "solve for sensitivities": ["solve", "io/pump.toml", MTTF, "--sensitivity"],
    "solve in vain": ["solve", "io/pump.tra", MTTF, "--rtol", "1e-30"],
    "info": ["info", "io/pump.tra", "--state", "0"],
    "simulate": ["simulate", *RUN],
    "check": ["check", *RUN],
    "compare": ["compare", *RUN[:2], "--proposal", "crude"],
    "solve over a range": ["solve", "io/pump.toml", MTTF, "--const", f"{RATE}=1:2"],
    "solve for figures": ["solve", "io/pump.toml", "--dependability", "--times", "9"],
    "solve for importance": ["solve", "io/pump.toml", "--importance", "--times", "9"],
    "solve for sequences": ["solve", "io/pump.toml", MTTF, "--sequences", "2"],
    "solve for cut sets": ["solve", "io/pump.dft", "--cut-sets", "2", "--times", "9"],
    "solve for safety": ["solve", str(SAMPLES / "tested.toml")],
    "info on components": ["info", "io/pump.toml"],
    "info on a tree": ["info", "io/pump.dft"],
    "sweep": ["sweep", "io/pump.toml", MTTF, "--const", f"{RATE}=1:2"],
    "uncertainty": ["uncertainty", "io/pump.toml", MTTF, *DRAWS],
}


def exported():
    """Each public object by its name."""
    found = {name: getattr(zv, name) for name in zv.__all__}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            found |= {f"{name}.{x}": getattr(module, x) for x in module.__all__}
    return found


def _diffusion():
    return zv.diffusions.Diffusion(-1, 1, box=(0, 2), start=1, terminal="x >= 2")


@cache
def results():
    """One result of each type."""
    system, tree = zv.load_system("io/pump.toml"), zv.load_model("io/pump.dft")
    chain, crude, studies = zv.load("io/pump.tra"), zv.proposals.Crude(), zv.studies
    coin = zv.Chain.from_probabilities(P := [[0.5, 0.5], [0.25, 0.75]])
    sampler, built, checks = zv.Sampler(chain, RUN[1], crude), system.chain(), zv.diagnostics
    with warnings.catch_warnings(action="ignore"):  # so few paths earn nothing
        found = {
            "solve": zv.solve(chain, MTTF, all_states=True),
            "curve": zv.curve(chain, RUN[1], [1]),
            "distribution": zv.distribution(chain, 1),
            "stationary": zv.stationary(chain),
            "minimal_solution": zv.minimal_solution([[0]], [1]),
            "perron": zv.perron([[1]]),
            "gradient": zv.gradient(chain, MTTF),
            "moments": sampler.moments(),
            "run": sampler.run(50, rng=1),
            "check": sampler.check(50, rng=1),
            "safety": zv.load_system(SAMPLES / "tested.toml").safety(),
            "System.sensitivities": system.sensitivities(MTTF),
            "FaultTree.cut_sets": tree.cut_sets(2, 9),
            "FaultTree.importance": tree.importance(9),
            "dependability": studies.dependability(system, 9),
            "importance": studies.importance(system, 9),
            "sensitivities": studies.sensitivities(system, MTTF),
            "sequences": studies.sequences(system, 2),
            "sweep": studies.sweep(system, MTTF, {RATE: [1e-3, 2e-3]}),
            "uncertainty": studies.uncertainty(
                system, MTTF, {RATE: studies.LogNormal(1e-3, 3)}, 20, rng=1
            ),
            "monte_carlo": zv.adaptive.monte_carlo(built, UNTIL, rounds=1, rng=1),
            "compare": checks.compare(built, UNTIL, {"crude": crude}),
            "robustness": checks.robustness(lambda x: system.rarer(x).chain(), UNTIL, crude),
            "variance_growth": checks.variance_growth(coin, P[::-1], [1, 2]),
            "lyapunov": checks.lyapunov_constants(coin, zv.measures.MeanTime([1]), [2, 1]),
            "response_surface": checks.response_surface(
                built, UNTIL, lambda x: system.rarer(x).chain(), [1], n=50, rng=1
            ),
            "diffusions.solve": zv.diffusions.solve(_diffusion(), 9),
            "second_moment": zv.diffusions.second_moment(_diffusion(), None, 9),
        }
    rows = {f"a row of {name}": x.rows[0] for name, x in found.items() if hasattr(x, "rows")}
    return {f"result of {name}": x for name, x in found.items()} | rows


def public():
    return exported() | results()


def import_paths():
    """For each name: its documented path, and for a class also the module that defines it."""
    found = {name: [f"sparsezv.{name}"] for name in exported()} | {x: [] for x in results()}
    for name, x in public().items():
        if isinstance(kind := type(x) if name in results() else x, type):
            found[name].append(f"{kind.__module__}.{kind.__name__}")
    return found


def members(owner):
    declared = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return {x for x in [*dir(owner), *(field.name for field in declared)] if x[0] != "_"}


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


@cache
def _words():
    """Members count as public if the manual names them."""
    manual = " ".join(page.read_text() for page in Path("docs").glob("*.md"))
    return set(re.findall(r"\w+", " ".join(re.findall(r"`+([^`]*)`+", manual))))


def names():
    found = {}
    for name, owner in public().items():
        found[name] = parameters(owner)
        if not inspect.ismodule(owner):
            for member in sorted(members(owner) & _words()):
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


@cache
def models():
    """One model of each kind, and a sampler."""
    with contextlib.chdir(SAMPLES):  # as a model remembers its path
        found = {x.name: zv.load_model(x) for x in Path().iterdir() if x.suffix != ".csv"}
    found |= {x: zv.load_model(f"io/{x}") for x in ("pump.toml", "pump.prism", "pump.jani")}
    chain, built = zv.load("io/pump.tra"), zv.load("io/pump.toml")
    events = {"wear": zv.gsmp.Event(stats.weibull_min(2, scale=200), {0: 1})}
    return dict(sorted(found.items())) | {
        "Chain": chain,
        "Chain of a System": built,
        "Mission": zv.Mission([(chain, 40), (chain, 60)]),
        "Varying": zv.Varying(chain, [(chain.matrix, np.sqrt)]),
        "Sampler": zv.Sampler(built, UNTIL, zv.proposals.FailureBiasing()),
        "Diffusion": _diffusion(),
        "Queue": zv.queues.Queue(interarrival=stats.expon(scale=2), service=1),
        "Process": zv.gsmp.Process(2, events, labels={"down": [1]}),
    }


def answers(model):
    """For each of some questions: an interval that holds the answer, and the method."""
    if isinstance(model, zv.Varying):
        mean = zv.Sampler(model, RUN[1]).moments().mean
        return {"mean": [mean * (1 - 1e-6), mean * (1 + 1e-6), None]}
    if isinstance(model, zv.queues.Queue):
        model = model.waiting_tail(3)
    if isinstance(model, zv.gsmp.Process):
        model = model.sampler(BY_100)
    if isinstance(model, zv.Sampler):
        return {"run": [*model.run(4000, rng=1).interval(0.9999), None]}
    if isinstance(model, zv.diffusions.Diffusion):
        found = zv.diffusions.solve(model, 9)
        return {"grid": [found.lower, found.upper, None]}
    asked = [BY_100] if isinstance(model, zv.Mission) else [BY_100, MTTF]
    asked += [LONG_RUN] * isinstance(model, zv.System)
    if hasattr(model, "properties"):  # PRISM or JANI, and the second has no label
        asked = [text.replace('"down"', "failed = 2") for text in asked]
    with warnings.catch_warnings(action="ignore", category=zv.SparseZVWarning):  # of a fitted law
        found = {text: zv.solve(model, text) for text in asked}
    return {text: [x.lower, x.upper, x.method] for text, x in found.items()}


def fields(value, depth=3):
    """The public data of a result, as JSON."""
    if isinstance(value, np.ndarray | np.generic) or sparse.issparse(value):
        return (value.toarray() if sparse.issparse(value) else value).tolist()
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        data = {x: getattr(value, x) for x in sorted(members(value) & _words()) if depth}
        return {x: fields(y, depth - 1) for x, y in data.items() if not callable(y)}
    if isinstance(value, dict):
        return {str(x): fields(y, depth) for x, y in value.items()}
    if isinstance(value, list | tuple):
        return [fields(x, depth) for x in value]
    return value if isinstance(value, int | float | str | None) else "an object"


def _pickles():
    """Models are stored new, and again with all that they keep once they have been solved."""
    stored = {name: pickle.dumps(x) for name, x in results().items()}
    values = {}
    for name, model in models().items():
        stored[name] = pickle.dumps(model)
        values[name] = answers(model)
        if name not in ("Queue", "Process"):  # whose tables of quantiles take a megabyte
            stored[f"{name}, used"] = pickle.dumps(model)
    return stored, values


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    warnings.simplefilter("ignore", zv.SparseZVWarning)
    files = {}
    for stem, chain, endings in _chains():
        for ending in endings:
            zv.save(chain, path := folder / f"{stem}.{ending}")
            files[path.name] = contents(zv.load(path))
    stored, values = _pickles()
    (folder / "pickles.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
    for name, facts in {
        "files": files,
        "names": names(),
        "imports": import_paths(),
        "json": {name: json_fields(arguments) for name, arguments in COMMANDS.items()},
        "answers": values,
        "results": {name: fields(x) for name, x in results().items() if "a row" not in name},
    }.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in facts.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "flags.txt").write_text("\n".join(flags()) + "\n")
