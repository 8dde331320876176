"""The manual's meaning of a fault tree, followed to the letter, one state at a time."""

from dataclasses import dataclass, replace
from functools import cache

import scipy.sparse as sp

import sparsezv as zv

SPARES = "csp", "wsp", "hsp", "spare"


@dataclass(frozen=True)
class State:
    """Each field is a set of pairs, or of names."""

    phases: frozenset = frozenset()
    uncovered: frozenset = frozenset()
    draws: frozenset = frozenset()  # (event, outcome)
    links: frozenset = frozenset()  # ((dependency, dependent or "" for its draw), outcome)
    clocks: frozenset = frozenset()
    uses: frozenset = frozenset()
    arrivals: frozenset = frozenset()  # (priority gate, its failed inputs in groups, oldest first)
    awake: frozenset = frozenset()
    down: frozenset = frozenset()


def put(pairs, key, value):
    return frozenset({**dict(pairs), key: value}.items() - {(key, 0)})


class Plain:
    def __init__(self, top, elements):
        self.top, self.elements = top, elements
        self.events = {x.name: x for x in elements if isinstance(x, zv.BasicEvent)}
        every = [x for x in elements if isinstance(x, zv.Gate)]
        self.dependencies = [x for x in every if "dep" in x.kind]
        self.inspections = [x for x in every if "insp" in x.kind]
        self.restrictions = [x for x in every if x.kind in ("seq", "mutex")]
        silent = {x.name for x in every if "dep" in x.kind or "insp" in x.kind or x.kind == "mutex"}
        self.kinds = {x.name: x.kind for x in every if x.name not in silent}
        self.inputs = {x.name: [y for y in x.inputs if y not in silent] for x in every}
        self.spares = [name for name, kind in self.kinds.items() if kind in SPARES]
        self.below, self.recovers = cache(self._below), cache(self._recovers)
        self.in_spares = {z for x in self.spares for y in self.inputs[x] for z in self.below(y)}

    def _below(self, name):
        return {name}.union(*map(self.below, self.inputs.get(name, [])))

    def rivals(self, gate):
        shared = set(self.inputs[gate])
        return [x for x in self.spares if x != gate and shared & set(self.inputs[x])]

    def inspected(self, gate):
        return [
            self.events[x]
            for x in self.below(gate.name) & self.events.keys()
            if self.events[x].interval
        ]

    def _recovers(self, name):
        causes = [name]
        for x in causes:
            more = self.inputs.get(x, []) + [
                d.inputs[0] for d in self.dependencies if x in d.inputs[1:]
            ]
            causes += set(more + (self.rivals(x) if x in self.spares else [])) - set(causes)
        renewed = {x.name for gate in self.inspections for x in self.inspected(gate)}
        return any(
            x in renewed or (x in self.events and self.events[x].repair_rate) for x in causes
        )

    def settled(self, state):
        links, uses, arrivals = dict(state.links), dict(state.uses), dict(state.arrivals)
        phases = dict(state.phases)

        @cache
        def down(name):
            held = False
            for gate in (x for x in self.dependencies if name in x.inputs[1:]):
                if self.recovers(gate.inputs[0]) and not down(gate.inputs[0]):
                    links.pop((gate.name, name), None)
                    links.pop((gate.name, ""), None)
                held |= links.get((gate.name, name)) == "hit"
            return own(name) or held

        @cache
        def own(name):
            if name in self.events:
                return phases.get(name, 0) == self.events[name].phases
            kind, inputs = self.kinds[name], self.inputs[name]
            failed = [x for x in inputs if down(x)]
            if kind in SPARES:
                return claim(name, inputs) is None
            if kind[0] != "p":
                need = {"and": len(inputs), "seq": len(inputs), "or": 1}.get(kind)
                return len(failed) >= (need or int(kind.split("of")[0]))
            strict, groups = kind.endswith("excl"), arrivals.get(name, ())
            new = frozenset(failed).difference(*groups)
            if kind.startswith("por"):  # the last group holds the gate itself while it is down
                if inputs[0] in new:
                    fails = (
                        set(failed) == {inputs[0]}
                        if strict
                        else not set().union(*groups) & set(inputs)
                    )
                else:
                    fails = inputs[0] in failed and any(name in x for x in groups)
                arrivals[name] = (frozenset(failed + [name] * fails),)
                return fails
            groups = tuple(x for x in (*(x & set(failed) for x in groups), new) if x)
            arrivals[name] = groups
            times = [i for x in inputs for i, group in enumerate(groups) if x in group]
            return failed == inputs and times == sorted(set(times) if strict else times)

        def claim(gate, inputs):
            rivals = self.rivals(gate)
            for rival in rivals:
                if self.spares.index(rival) < self.spares.index(gate) and gate not in self.below(
                    rival
                ):
                    own(rival)
            taken = {self.inputs[x][0] for x in rivals}
            taken |= {uses[x] for x in rivals if not self.recovers(x) or down(self.inputs[x][0])}
            kept = [uses[gate]] if rivals and uses[gate] else []
            options = [inputs[0], *kept, *(x for x in inputs if x not in taken)]
            uses[gate] = next((x for x in options if not down(x)), None)
            return uses[gate]

        failed = frozenset(filter(down, [*self.events, *self.kinds]))
        awake = [
            self.top,
            *(x for x in self.spares if x not in self.in_spares),
            *(state.awake & failed),
        ]
        used = state.awake & failed
        for x in awake:
            more = [uses[x]] if x in self.spares else self.inputs.get(x, [])
            used |= {uses[x]} - {None} if x in self.spares else set()
            awake += set(more) - {None, *awake}
        pairs = {"links": links, "uses": uses, "arrivals": arrivals}
        pairs = {name: frozenset(x.items()) for name, x in pairs.items()}
        return replace(state, **pairs, awake=frozenset(used), down=failed), set(awake)

    def allowed(self, state, changed, cause):
        after = self.settled(changed)[0].down
        for gate in self.restrictions:
            inputs = self.inputs[gate.name]
            for i in (i for i, x in enumerate(inputs) if x in after - state.down):
                if gate.kind == "seq" and not set(inputs[:i]) <= (
                    state.down if inputs[i] == cause in self.events else after
                ):
                    return False
                if gate.kind == "mutex" and len(after & set(inputs)) > 1:
                    return False
        return True

    def worn(self, state, event, phase):
        """Pairs of a probability and a state."""
        state = replace(state, phases=put(state.phases, event.name, phase))
        if phase < event.phases:
            return [(1, state)]
        exposed = replace(state, uncovered=state.uncovered | {event.name})
        return [(event.coverage, state), (1 - event.coverage, exposed)]

    def renewed(self, state, events):
        names = {x.name for x in events}
        phases = frozenset(x for x in state.phases if x[0] not in names)
        return replace(state, phases=phases, uncovered=state.uncovered - names)

    def first_step(self, state):
        """The outcomes of the first draw or dependency that is due and allowed."""
        for x in self.elements:
            if x.name in self.events and x.failure_rate is None and x.name not in dict(state.draws):
                drawn = replace(state, draws=put(state.draws, x.name, "done"))
                hits = [(x.probability * p, y) for p, y in self.worn(drawn, x, 1)]
                if self.allowed(state, hits[0][1], x.name):
                    return [*hits, (1 - x.probability, drawn)]
            if x in self.dependencies and x.inputs[0] in state.down:
                probability, links = float(x.kind.partition("=")[2] or 1), dict(state.links)
                if (x.name, "") not in links:
                    drawn = [replace(state, links=put(state.links, (x.name, ""), y)) for y in "yn"]
                    return list(zip([probability, 1 - probability], drawn, strict=True))
                for name in x.inputs[1:] if links[x.name, ""] == "y" else []:
                    hit = replace(state, links=put(state.links, (x.name, name), "hit"))
                    if (x.name, name) not in links and self.allowed(state, hit, name):
                        return [(1, hit)]
        return []

    def outcomes(self, state):
        state = self.settled(state)[0]
        steps = self.first_step(state)
        return [(p * q, y) for p, x in steps if p for q, y in self.outcomes(x)] or [(1, state)]

    def dormancy(self, event):
        kinds = [
            self.kinds[x]
            for x in self.spares
            for y in self.inputs[x][1:]
            if event.name in self.below(y)
        ]
        return float("csp" not in kinds) if event.dormancy is None else event.dormancy

    def inspect(self, state, gate):
        events = self.inspected(gate)
        found = any(dict(state.phases).get(x.name, 0) >= x.interval for x in events)
        return self.renewed(state, events if found else [])

    def moves(self, state):
        awake = self.settled(state)[1]
        for name, event in self.events.items():
            phase, fate = dict(state.phases).get(name, 0), dict(state.draws).get(name)
            if phase == event.phases:
                yield event.repair_rate, self.renewed(state, [event])
            elif event.failure_rate and fate == "prone":
                rate = event.failure_rate * (1 - event.restoration)
                rate *= self.dormancy(event) if name in self.in_spares - awake else 1
                worn = self.worn(state, event, phase + 1)
                yield from ((rate * p, x) for p, x in worn if self.allowed(state, x, name))
        for gate in (x for x in self.inspections if x.kind[0] != "i"):
            phases, rate = gate.kind.split("insp")
            clock = (dict(state.clocks).get(gate.name, 0) + 1) % int(phases)
            moved = replace(state, clocks=put(state.clocks, gate.name, clock))
            yield float(rate), moved if clock else self.inspect(moved, gate)

    def starts(self):
        starts = [(1, State(uses=frozenset((x, self.inputs[x][0]) for x in self.spares)))]
        for name, x in self.events.items():
            if x.failure_rate is not None:
                prone = 1 if x.probability is None else x.probability
                fates = [(prone, "prone"), (1 - prone, "immune")]
                starts = [
                    (p * q, replace(s, draws=put(s.draws, name, y)))
                    for p, s in starts
                    for q, y in fates
                    if q
                ]
        return [(p * q, y) for p, x in starts for q, y in self.outcomes(x)]

    def chain(self, most=10**5):
        """With a list of its states. None if there are over `most`."""
        number, entries, starts = {}, [], self.starts()
        states = list(dict.fromkeys(x for _, x in starts))
        number = {x: i for i, x in enumerate(states)}
        for i, state in enumerate(states):
            if len(states) > most:
                return None
            for rate, moved in self.moves(state):
                for p, x in self.outcomes(moved) if rate else []:
                    if number.setdefault(x, len(states)) == len(states):
                        states.append(x)
                    entries += [(rate * p, i, number[x])] * (number[x] != i)
        rates, rows, columns = zip(*entries, strict=True) if entries else ([], [], [])
        R = sp.csr_array((rates, (rows, columns)), shape=(len(states),) * 2, dtype=float)
        labels = {name: [name in x.down for x in states] for name in [*self.events, *self.kinds]}
        labels["failed"] = labels[self.top] = [
            bool(x.uncovered) or self.top in x.down for x in states
        ]
        initial = [0.0] * len(states)
        for p, x in starts:
            initial[number[x]] += p
        return zv.Chain.from_rates(R, initial=initial, labels=labels), states
