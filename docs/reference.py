"""Writes python.md from the signatures and docstrings of the public names: ``make docs``."""

import dataclasses
import inspect
import re
from functools import cached_property, reduce
from pathlib import Path
from textwrap import dedent
from typing import get_args, get_type_hints

from sparsezv.models.importance import Importance
from sparsezv.models.trees.weak_points import CutSet

import sparsezv as zv

PAGE = Path(__file__).with_name("python.md")
HEAD = """\
<!-- Written by `make docs` from the docstrings. Edit those, or reference.py. -->
# Python reference

These names are public, and a program that uses them keeps working in later releases. Everything
else is private. Options after `*` are keyword-only, and `rng` is a seed or a NumPy `Generator`. In
a name, *law* means a probability distribution, and *likely part* a truncation of the state space.
The examples assume `import sparsezv as zv`, and those with files run in the checkout.
"""
#: Each section's names, and its opening. A module stands for its ``__all__``.
SECTIONS = {
    "Chains": (
        "Chain Mission Varying explore",
        "See [matrices](models.md#matrices), [phases](measures.md#over-time)"
        " and [rates that vary with time](samplers.md#rates-that-vary-with-time).",
    ),
    "Component models": (
        "System Component Mode Group Team Pool Repair CommonCause",
        "See [Models](models.md) and [Proof tests](proof-tests.md).",
    ),
    "Fault trees": ("FaultTree Gate BasicEvent", "See [Fault trees](trees.md#from-python)."),
    "Files": (
        "load load_model load_system save",
        "See [File formats](../io/README.md). A [PRISM or JANI](languages.md) model has `chain()`,"
        " `constants` and `properties`, the text of each by name.",
    ),
    "Solving": (
        "solve curve distribution stationary minimal_solution perron gradient Solution",
        "See [Guarantees](guarantees.md) and [Solvers](solvers.md).",
    ),
    "Measures": ("measures", "See [Measures](measures.md)."),
    "Studies": (
        "studies report plot",
        "See [Studies](studies.md). `down` is a label or a condition.",
    ),
    "Sampling": (
        "Sampler proposals estimators controls adaptive diagnostics",
        "See [Samplers](samplers.md).",
    ),
    "Continuous states": (
        "diffusions queues gsmp",
        "See [Diffusions, queues and event systems](continuous.md).",
    ),
    "Errors": ("SparseZVError InputError SolveError SamplerError SparseZVWarning", ""),
}
#: The public methods and properties of each class. Its others serve the package.
MEMBERS = {
    "Chain": "from_rates from_probabilities n_states n_transitions states describe exit_rates",
    "Varying": "paths",
    "System": "chain estimated_states sensitivities rarer safety",
    "FaultTree": "chain cut_sets importance",
    "Solution": "digits",
    "Sampler": "moments run check estimator spectral_radius",
    "queues.Queue": "decay_rate waiting_tail overflow exponential_cost second_moment_bound",
    "gsmp.Process": "sampler",
}
#: The class of the rows of a call's result, where its annotations leave that open.
ROWS = {"importance": Importance, "cut_sets": CutSet}
RESULTS = (
    "Results are frozen, and show as tables in a notebook. Their attributes are public, and the"
    " names of their classes are not."
)


def resolved(name):
    return reduce(getattr, name.split("."), zv)


def expanded(names):
    for name in names.split():
        if inspect.ismodule(module := resolved(name)):
            yield from (f"{name}.{x}" for x in module.__all__)
        else:
            yield name


def signature(name, function):
    """Without annotations, and with ``...`` for a default that is no literal."""
    if not callable(function):
        return name
    shown = []
    for x in inspect.signature(function).parameters.values():
        if x.kind == x.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        is_literal = isinstance(x.default, int | float | str | tuple | None)
        default = "" if x.default is x.empty else f"={x.default!r}" if is_literal else "=..."
        shown += [x.name + default] * (x.name != "self" and x.name[0] != "_")
    return f"{name}({', '.join(shown)})"


def markdown(owner):
    """A docstring in NumPy's style. Its examples become blocks that tests/test_manual.py runs."""
    text = inspect.cleandoc(owner.__doc__ or "").replace("``", "`")
    if text.startswith(f"{getattr(owner, '__name__', '')}("):  # made by dataclass or NamedTuple
        return
    opening, *rest = re.split(r"^(\w+)\n-{3,}\n", text, flags=re.M)
    yield opening.strip()
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            yield f"```pycon\n{body.strip()}\n```"
            continue
        yield f"| {title} | |\n| --- | --- |" + "".join(
            "\n| `{}` | {} |".format(
                names.replace(", ", "`, `"), " ".join(dedent(meaning).split()).replace("|", r"\|")
            )
            for names, meaning in re.findall(r"^(\S.*)\n?((?: .*\n?)*)", body, re.M)
        )


def data_of(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [x for x in [*getattr(kind, "_fields", ()), *(y.name for y in fields)] if x[0] != "_"]


class Page:
    def __init__(self):
        self.results = {}  # the heading of each class that a public call returns

    def results_in(self, annotation):
        """The classes of results in an annotation, each as a link."""
        if annotation is zv.Solution:
            yield "[Solution](#solution)"
        elif data_of(annotation) and (title := annotation.__name__) not in zv.__all__:
            if title in (y for x, y in self.results.items() if x is not annotation):
                title += f" of {annotation.__module__.split('.')[-2]}"
            title = self.results.setdefault(annotation, title)
            yield f"[{title}](#{anchor(title)}-result)"
        for inner in get_args(annotation):
            yield from self.results_in(inner)

    def entry(self, name, level="###"):
        owner = resolved(name)
        yield f"{level} {name}"
        if inspect.isclass(owner) and issubclass(owner, Exception):
            yield f"Derives from `{'`, `'.join(x.__name__ for x in owner.__bases__)}`."
        elif callable(owner):
            yield f"`{signature(name, owner)}`"
        yield from markdown(owner)
        if inspect.isfunction(owner):
            returned = owner.__annotations__.get("return")
            rows = (f", with rows of {x}" for x in self.results_in(ROWS.get(owner.__name__)))
            yield from (f"Returns {x}{''.join(rows)}." for x in self.results_in(returned))
        if owner in (zv.Chain, zv.Solution):
            yield f"Has `{'`, `'.join(data_of(owner))}`."
        for member in MEMBERS.get(name, "").split():
            yield from self.entry(f"{name}.{member}", "####")

    def result(self, kind):
        hints, others = get_type_hints(kind), sorted({*dir(kind)} - {*dir(tuple), *data_of(kind)})
        members = {x: getattr(kind, x) for x in others if x[0] != "_"}
        members = {x: y for x, y in members.items() if not inspect.ismethod(y)}  # constructors
        shown = [f"`{x}`" for x in data_of(kind)]
        for i, x in enumerate(data_of(kind)):
            shown[i] += "".join(f" ({link})" for link in self.results_in(hints[x]))
        shown += [f"`{signature(*x)}`" for x in members.items()]
        yield from (f"### {self.results[kind]} (result)", *markdown(kind))
        yield f"Has {', '.join(shown)}."
        for name, member in members.items():
            if callable(member) or isinstance(member, property | cached_property):
                yield from (f"`{name}`: {x}" for x in markdown(member) if x)

    def text(self):
        index, body = ["| Section | Names |\n| --- | --- |"], []
        for title, (names, opening) in SECTIONS.items():
            links = [f"[`{x}`](#{anchor(x)})" for x in expanded(names)]
            index.append(f"| [{title}](#{anchor(title)}) | {', '.join(links)} |")
            body += [f"## {title}", opening, *(y for x in expanded(names) for y in self.entry(x))]
        body += ["## Results", RESULTS]
        done = 0
        while done < len(self.results):  # a result may hold others
            body += self.result(list(self.results)[done])
            done += 1
        return "\n\n".join([HEAD.strip(), "\n".join(index), *filter(None, body)]) + "\n"


def anchor(title):
    return re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")


if __name__ == "__main__":
    PAGE.write_text(Page().text())
