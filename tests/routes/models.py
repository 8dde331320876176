"""Seeded small models of each kind, with the questions that can be asked of them."""

import random

import sparsezv as zv
from sparsezv.properties import asked_in, context_of
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.studies.figures import NAMES, OF_A_MISSION, Figure, Ledger

PROBABILITIES = [
    'P=? [ F<=3 "down" ]',
    'P=? [ F[2,2] "down" ]',
    'P=? [ G<=3 !"down" ]',
    'P=? [ F "down" ]',
    'S=? [ "down" ]',
    'S=? [ !"down" ]',
    'P>0.001 [ F<=3 "down" ]',
    'S<0.9 [ "down" ]',
]
OTHERS = ['T=? [ F "down" ]', 'P=? [ F[1,2] "down" ]', '1 - P=? [ F<=3 "down" ]']
REWARDS = ["R=? [ S ]", "R=? [ C<=3 ]", "R=? [ I=3 ]", 'R=? [ F "down" ]']
FIGURES = [Figure(name, mission=0.25 if name in OF_A_MISSION else None) for name in NAMES]


def system(seed, tested=False):
    rng = random.Random(seed)

    def part(name, **more):
        rates = {"failure_rate": 10 ** rng.uniform(-2, -0.5), "repair_rate": rng.uniform(1, 4)}
        return zv.Component(name, **rates, **more)

    parts = [part("a", count=2), part("b", copies=1 if tested else rng.choice([2, 3]))]
    parts.append(part("c", **({"test_interval": rng.choice([1, 2])} if tested else {})))
    rules = [
        "failed(a) == 2 or any(failed(b) > 0) or failed(c) > 0",
        "failed(a) == 2 or (all(failed(b) > 0) and failed(c) > 0)",
        "atleast(2, failed(a) > 0, failed(b) > 0, failed(c) > 0)",
        "(failed(a) == 1 and not failed(c) == 1) or all(failed(b) > 0)",
    ]
    teams = [zv.Team(crews=1, components=["a"])]
    return zv.System(parts, rules[seed % 4], teams=teams, rewards={"up": "working(a) + 0.5"})


def tree(seed, repaired=True, inspected=False):
    rng = random.Random(seed)

    def event(name, **more):
        repair = {"repair_rate": rng.uniform(1, 4)} if repaired and not more else {}
        return zv.BasicEvent(name, failure_rate=10 ** rng.uniform(-1.5, 0), **repair, **more)

    gates = [
        zv.Gate("top", ["or", "and", "2of3"][seed % 3], ["module", "c", "d"]),
        zv.Gate("module", "and" if inspected else "csp", ["a", "b"]),
        *[zv.Gate("visit", "insp2", ["a"])] * inspected,
    ]
    first = event("a", phases=2, interval=1) if inspected else event("a")
    return zv.FaultTree("top", [*gates, first, event("b"), event("c"), event("d")])


def prism(seed, folder):
    rng = random.Random(seed)
    up, down = (f"{rng.uniform(0.5, 2):.3f}" for _ in "ab")
    (path := folder / f"{seed}.prism").write_text(f"""ctmc
        module a x:[0..9]; [go] x<9 -> {up}:(x'=x+1); [] x>0 -> 3:(x'=x-1); endmodule
        module b y:[0..9]; [] y<9 -> 1:(y'=y+1); [] y>0 -> 2+{down}:(y'=y-1); endmodule
        label "down" = x+y >= {rng.randint(3, 6)};
        rewards true : x; [go] true : 2; endrewards""")
    return zv.load_model(path)


def questions(model):
    texts = PROBABILITIES + OTHERS + REWARDS * bool(context_of(model).rewards)
    return [asked_in(context_of(model), text) for text in texts] + FIGURES


def bounds(model, asked, routes=None, **options):
    """From the given routes alone. The parts that they ask about have them all."""
    study = Study(model, routes=routes)
    if isinstance(asked, Figure):
        return Ledger(study, Options(**options)).bounds(asked)
    return study.bounds_on(asked, Options(**options))


def prefer(monkeypatch, route):
    """Make the route go first wherever it accepts."""
    from sparsezv.routes import table

    def offer(self, *given, offer=route.offer):
        costs = offer(self, *given)
        return [0] * len(costs) if isinstance(costs, list) else costs

    monkeypatch.setattr(route, "offer", offer)
    monkeypatch.setattr(table, "ROUTES", (route, *(x for x in table.ROUTES if x is not route)))
