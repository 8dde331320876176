"""Trees for the tests: from a line of text, and at random."""

import random
from dataclasses import replace

import sparsezv as zv
from sparsezv.io import galileo
from sparsezv.models.trees.elements import ATTRIBUTES

UNRELIABILITY, MTTF = 'P=? [ F<=1 "failed" ]', 'T=? [ F "failed" ]'
UNAVAILABILITY = 'S=? [ "failed" ]'


def tree(text, **constants):
    """With the top event T, and a line for each element."""
    return galileo.read(f"toplevel T; {text};".replace("; ", ";\n"), constants)


def text_of(top, elements):
    def line(x):
        if isinstance(x, zv.Gate):
            return " ".join([x.kind, *(f'"{name}"' for name in x.inputs)])
        plain = vars(zv.BasicEvent("plain", weibull=(1, 1)))
        return " ".join(
            f"{y}={vars(x)[name]}" for name, y in ATTRIBUTES.items() if vars(x)[name] != plain[name]
        )

    return f'toplevel "{top}";\n' + "".join(f'"{x.name}" {line(x)};\n' for x in elements)


def random_tree(seed):
    """A third have only what Storm knows, a third have all but repair, and a third have repair."""
    rng, level, elements = random.Random(seed), seed % 3, []

    def sometimes(probability, value, otherwise=None):
        return value if rng.random() < probability else otherwise

    def event():
        name, phases = f"e{len(elements)}", sometimes(0.15, 2, 1)
        options = {"failure_rate": rng.choice([0.5, 0.5, 1.25]), "phases": phases}
        options["dormancy"] = rng.choice([0.0, 0.25, 1.0, *[None] * bool(level)])
        if level:
            options["restoration"] = sometimes(0.1, 0.25, 0)
            options["probability"] = sometimes(0.06, 0.6)
        options = sometimes(0.1, {"probability": rng.choice([0.3, 0.3, 1.0])}, options)
        options["coverage"] = sometimes(0.06 * bool(level), 0.75, 1)
        if level == 2:
            options["repair_rate"] = sometimes(0.55, 2.0, 0)
            options["interval"] = sometimes(0.6, rng.randint(1, options.get("phases", 1)), 0)
        elements.append(zv.BasicEvent(name, **options))
        return name

    def add(kind, inputs):
        elements.append(zv.Gate(name := f"g{len(elements)}", kind, inputs))
        return name

    def twin(name):
        """A copy, which may share some of it."""
        old = next(x for x in elements if x.name == name)
        if isinstance(old, zv.Gate):
            shared = [i and rng.random() < 0.35 for i in range(len(old.inputs))]
            inputs = [x if y else twin(x) for x, y in zip(old.inputs, shared, strict=True)]
            return add(old.kind, inputs)
        elements.append(replace(old, name=f"e{len(elements)}"))
        return elements[-1].name

    def node(depth):
        events = sum(isinstance(x, zv.BasicEvent) for x in elements)
        if elements and depth and rng.random() < (0.15 if events < 5 else 0.8):
            return rng.choice(elements).name
        if depth and rng.random() < 0.3 * depth + 0.1 * events:
            return event()
        kinds = ["and", "or", "or", "vote", "pand", "por", "wsp", "wsp"]
        kind = rng.choice(kinds + ["csp", "seq", "pand-excl", "por-excl"] * bool(level))
        inputs = [node(depth + 1)]
        for _ in range(1 + (rng.random() < 0.3)):
            copy = kind in ("and", "or", "vote") and rng.random() < 0.5 and len(elements) < 7
            inputs.append(twin(inputs[0]) if copy else node(depth + 1))
        inputs = list(dict.fromkeys(inputs))
        return add(f"{min(2, len(inputs))}of{len(inputs)}" if kind == "vote" else kind, inputs)

    top = node(0)
    names = [x.name for x in elements]
    events = [name for name in names if name[0] == "e"]
    for _ in range(rng.choice([0, 0, 1, 1, 2])):
        trigger = event() if rng.random() < 0.4 else rng.choice(names)
        able = [x for x in (sometimes(0.2 * bool(level), names, events)) if x != trigger]
        if dependents := rng.sample(able, min(len(able), rng.randint(1, 2))):
            add(rng.choice(["fdep", "fdep", "pdep=0.4"]), [trigger, *dependents])
    if rng.random() < 0.25 and len(able := sometimes(0.3, names, events)) > 1:
        add(rng.choice(["seq", "mutex"]), rng.sample(able, 2))
    seen = [x.name for x in elements if getattr(x, "interval", 0)]
    if seen and rng.random() < 0.5:
        add(rng.choice(["1insp2", "2insp3"]), seen)
    rng.shuffle(elements)
    return top, elements
