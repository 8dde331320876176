"""Component systems for judging answers without building: random ones, and two huge ones."""

import math
from fractions import Fraction

import numpy as np

import sparsezv as zv

QUESTIONS = (
    'T=? [ F "down" ]',
    'S=? [ "down" ]',
    'P=? [ X (!"new" U "down") ]',
    'P=? [ F<=100 "down" ]',
)


def random_system(seed):
    """Crews, priorities, deferred repair, spares, coverage and common causes. Repair rates span
    five orders, and failures are 10 to 1e5 times slower than their own repair."""
    rng, parts = np.random.default_rng(seed), []
    for i in range(rng.integers(3, 7)):
        repair = 10 ** rng.uniform(-3, 2)
        failure, spares = repair * 10 ** rng.uniform(-5, -1), int(rng.choice([0, 0, 1, 2]))
        parts.append(
            zv.Component(
                f"c{i}",
                count=int(rng.integers(1, 5)),
                failure_rate=float(np.clip(failure, 1e-6, 0.1)),
                repair_rate=repair,
                spares=spares,
                spare_failure_rate=float(np.clip(failure, 1e-6, 0.1) * rng.choice([0, 0.1])),
                coverage=1 - 10 ** rng.uniform(-6, -2) * (rng.random() < 0.08),
            )
        )

    def most_of(part):
        return f"failed({part.name}) >= {rng.integers(part.units // 2 + 1, part.units + 1)}"

    def term():
        chosen = [parts[i] for i in rng.permutation(len(parts))[: rng.integers(1, 4)]]
        if rng.random() < 0.25 and (units := sum(x.units for x in chosen)) > 2:
            failed = " + ".join(f"failed({x.name})" for x in chosen)
            return f"{failed} >= {rng.integers(units // 2 + 1, units + 1)}"
        return " and ".join(map(most_of, chosen[:2]))

    causes = [
        zv.CommonCause(
            rate=10 ** rng.uniform(-9, -5),
            fails={
                x.name: int(rng.integers(1, 3))
                for x in parts
                if x is parts[0] or rng.random() < 0.4
            },
        )
        for _ in range(rng.random() < 0.3)
    ]
    repair = zv.Repair(
        crews=[None, 1, 1, 2][rng.integers(4)],
        order=["priority", "shared"][rng.integers(2)],
        start_when='total_failed >= 2 or "down"' if rng.random() < 0.2 else None,
    )
    down = " or ".join(f"({term()})" for _ in range(rng.integers(1, 4)))
    goes_on = bool(rng.random() < 0.8)
    return zv.System(parts, down, repair=repair, common_causes=causes, fail_while_down=goes_on)


def racks(types, down_at, repair_rates, ratios, repair):
    """Types of six units, down when `down_at` of one type have failed."""
    rates = zip(repair_rates, np.broadcast_to(ratios, types), strict=True)
    parts = [
        zv.Component(f"c{i}", count=6, failure_rate=mu * ratio, repair_rate=mu)
        for i, (mu, ratio) in enumerate(rates)
    ]
    return zv.System(
        parts, " or ".join(f"failed({x.name}) >= {down_at}" for x in parts), repair=repair
    )


def twelve_types(order="priority"):
    """1e10 states, one crew."""
    repair_rates, ratios = (
        np.geomspace(0.5, 2, 12)[np.arange(12) * 5 % 12],
        np.linspace(8e-4, 1.2e-3, 12),
    )
    return racks(12, 4, repair_rates, ratios, zv.Repair(crews=1, order=order))


def thirty_types():
    """2e25 states, two shared crews."""
    ratios = np.linspace(3e-4, 4e-4, 30)[np.arange(30) * 7 % 30]
    return racks(30, 5, np.geomspace(0.01, 100, 30), ratios, zv.Repair(crews=2, order="shared"))


def in_prism(system, down_at):
    """A system from `racks`, with shared crews."""
    names, crews = [x.name for x in system.components], system.repair.crews
    lines = ["ctmc", f"formula share = min(1, {crews} / max({' + '.join(names)}, 1));"]
    for x in system.components:
        n, up, down = x.name, float(x.failure_rate), float(x.repair_rate)
        lines += [
            f"module of_{n} {n} : [0..6];",
            f"[] {n} < 6 -> (6 - {n}) * {up!r} : ({n}' = {n} + 1);",
            f"[] {n} > 0 -> {n} * share * {down!r} : ({n}' = {n} - 1);",
            "endmodule",
        ]
    return "\n".join([*lines, f'label "down" = max({", ".join(names)}) >= {down_at};'])


def product_form(system, down_at):
    """The unavailability of a system from `racks` with shared crews, which is reversible."""

    def mass(most):
        by_failures = [Fraction(1)]
        for x in system.components:
            ratio, earlier = Fraction(x.failure_rate) / Fraction(x.repair_rate), by_failures
            by_failures = [Fraction(0)] * (len(earlier) + most)
            for own in range(most + 1):
                for others, weight in enumerate(earlier):
                    by_failures[own + others] += weight * math.comb(6, own) * ratio**own
        crews = system.repair.crews
        slowing = np.cumprod(
            [max(Fraction(k, crews), Fraction(1)) for k in range(len(by_failures))]
        )
        return sum(slowing * by_failures)

    return float(1 - mass(down_at - 1) / mass(6))


def mixed_system(seed, max_states=3000):
    """Every feature of the format but proof tests, from light load to overload. Descriptions are
    drawn until one is valid and small enough."""
    rng = np.random.default_rng(seed)
    while True:
        try:
            system = _mixed(rng)
        except zv.InputError:
            continue
        if system.estimated_states <= max_states:
            return system


def _mixed(rng):
    def some(chance):
        return bool(rng.random() < chance)

    def one(*choices):
        return choices[rng.integers(len(choices))]

    names = [f"c{i}" for i in range(rng.integers(2, 5))]
    has_modes = {x: some(0.12) for x in names}
    faults = [y for x in names for y in ([f"{x}.a", f"{x}.b"] if has_modes[x] else [x])]
    load = 10 ** rng.uniform(-3.5, 0.3)

    def losses():
        return {one(*faults): one(1, 1, 2, 9) for _ in range(one(1, 2))}

    def factor(name, is_repair):
        other, size = one(*names), one(0.2, 0.5, 2, 5, 30) if is_repair else one(0, 0.3, 3, 20, 500)
        return one(
            f"failed({one(*faults)}) > 0 ? {size} : 1",
            f"total_failed >= {one(2, 3)} ? {size} : 1",
            f"any(working({other}) == 0) ? {size} : 1",
            f"uncovered({other}) > 0 ? {size} : 1",
            f'"down" ? {size} : 1',
            f"1 + {size} * failed({other})",
            f"2 / (1 + working({other}))",
            f"1 / failed({name})" if is_repair else f"2 / working({name})",
            "1 / total_failed" if is_repair else "1.5 ^ total_failed",
        )

    def mode(name):
        repair = 10 ** rng.uniform(-1, 1)
        keys = {"failure_rate": repair * load * 10 ** rng.uniform(-1, 0)}
        keys |= {"repair_rate": repair} if some(0.96) else {}
        keys |= {"failure_factor": factor(name, False)} if some(0.25) else {}
        keys |= {"repair_factor": factor(name, True)} if some(0.12) else {}
        keys |= {"beta": one(0.02, 0.3)} if some(0.12) else {}
        if some(0.15):
            keys |= {"also_fails": losses(), "also_fails_chance": one(0.05, 0.5, 1)}
        return keys

    def component(name):
        keys = {"count": one(1, 1, 2, 3), "spares": one(0, 0, 0, 1, 2), "copies": 1 + some(0.1)}
        if has_modes[name]:
            return zv.Component(name, modes=[zv.Mode(x, **mode(name)) for x in "ab"], **keys)
        keys |= mode(name)
        if keys["spares"]:
            keys["spare_failure_rate"] = keys["failure_rate"] * one(0, 0.3)
            keys["switch_failure"] = one(0, 0.05, 0.5)
        if some(0.15):
            keys |= {"coverage": one(0.5, 0.99), "recovery_rate": one(0, 0.1, 5)}
        laws = "erlang(2)", "erlang(3)", "weibull(0.7)", "weibull(1.5)"
        keys |= {x: one(*laws) for x in ("failure_law", "repair_law") if some(0.12)}
        return zv.Component(name, **keys)

    def staff():
        return {"crews": one(None, 1, 1, 2, 3), "order": one("priority", "shared", "arrival")}

    def term():
        x = one(*parts)
        lost = one(f"failed({x.name}) >= {rng.integers(1, x.units + 1)}", f"working({x.name}) == 0")
        return one(lost, f"any({lost})")

    parts, shuffled = list(map(component, names)), rng.permutation(names).tolist()
    groups = [zv.Group("g", components=shuffled[: one(1, 2)], copies=one(2, 3))] * some(0.2)
    per_copy = bool(groups) and some(0.6)
    first = groups[0].components if per_copy else shuffled[: one(1, 2)]
    teams = [zv.Team(components=first, per_copy=per_copy, **staff())] * (per_copy or some(0.5))
    teams += [zv.Team(components=shuffled[2:3], **staff())] if names[2:] and some(0.3) else []
    start = one("total_failed >= 2", 'total_failed >= 3 or "down"', '"down"') if some(0.2) else None
    return zv.System(
        parts,
        " or ".join(" and ".join(term() for _ in range(one(1, 2, 2))) for _ in range(one(1, 2))),
        repair=zv.Repair(start_when=start, **staff()),
        common_causes=[zv.CommonCause(rate=load * one(1e-3, 0.1), fails=losses())] * some(0.3),
        fail_while_down=some(0.8),
        teams=teams,
        groups=groups,
        pools=[zv.Pool(components=shuffled[-2:], spares=one(1, 2))] if some(0.2) else [],
    )
