"""Plants of many distinct units, as component files. Their rates are made up, of the usual size."""

import random

#: By trade: a kind of unit, its mean years to failure and its mean hours to repair.
KINDS = {
    "mechanical": [("pump", 5, 18), ("compressor", 4, 36), ("valve", 30, 6), ("exchanger", 25, 40)],
    "electrical": [
        ("motor", 15, 20),
        ("drive", 14, 7),
        ("breaker", 60, 8),
        ("transformer", 70, 100),
    ],
    "instruments": [("sensor", 12, 3), ("controller", 12, 4), ("actuator", 20, 6)],
}


def process_plant(units, seed=0, crews=2):
    """Sections in series. Each has two to four trains, of which it can spare one, and a header.

    The first units of the trains share their load and a common cause, a failure may spread along
    its train, and each trade has its `crews`.
    """
    rng, lines, labels, causes = random.Random(seed), [], {}, []
    kinds, trades = [(x, *y) for x in KINDS for y in KINDS[x]], {x: [] for x in KINDS}

    def unit(name, trade, years, hours, more=""):
        mttf, mttr = (x * rng.uniform(0.7, 1.4) for x in (years, hours))
        lines.append(f'{{ name = "{name}", mttf = "{mttf:.3g} y", mttr = "{mttr:.3g} h"{more} }},')
        trades[trade].append(name)

    while (left := units - len(lines)) > 0:
        section, trains = len(causes) + 1, min(rng.choice([2, 3, 3, 4]), max(left - 1, 1))
        train = rng.sample(kinds, min(rng.randint(4, 7), (left - 1) // trains))
        unit(f"header{section}", "mechanical", 80, 20)
        leaders = [f"{x[1]}{section}{y}" for x in train[:1] for y in "abcd"[:trains]]
        for letter in "abcd"[: trains * bool(train)]:
            names = [f"{x[1]}{section}{letter}" for x in train]
            others = " + ".join(f"failed({x})" for x in leaders if x != names[0]) or "0"
            more = [f', failure_factor = "{others} > 0 ? 2 : 1"'] + [""] * len(names)
            more[1] = f', also_fails = ["{names[0]}"], also_fails_chance = 0.05'
            for name, (trade, _, years, hours), extra in zip(names, train, more, strict=False):
                unit(name, trade, years, hours, extra)
            labels[f"train{section}{letter}"] = " or ".join(f"failed({x}) > 0" for x in names)
        lost = ", ".join(f'"train{section}{x}"' for x in "abcd"[:trains])
        labels[f"section{section}"] = f"failed(header{section}) > 0" + f" or atleast(2, {lost})" * (
            len(leaders) > 1
        )
        causes.append(leaders)
    down = " or ".join(f'"{x}"' for x in labels if x.startswith("section"))
    text = [f"down = '{down}'", "component = [", *lines, "]", "[labels]"]
    text += [f"{name} = '{rule}'" for name, rule in labels.items()]
    text += [f"[[team]]\ncrews = {crews}\ncomponents = {x}" for x in trades.values() if x]
    text += [f'[[common_cause]]\nrate = "0.003 /y"\nfails = {x}' for x in causes if len(x) > 1]
    return "\n".join(text) + "\n"
