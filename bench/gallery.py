"""Models with known answers. The tests use them too."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr

import sparsezv as zv


def _from_moves(size, moves):
    """A rate matrix from (source states, target states, rates)."""
    rows, columns, rates = (
        np.concatenate([np.broadcast_to(move[i], move[0].shape) for move in moves])
        for i in range(3)
    )
    return sp.csr_array((rates, (rows, columns)), shape=(size, size))


def priority_repair(types, units, scale=1e-3):
    """One crew repairs the lowest failed type at rate 1; type i fails at scale (1 + i / 10)."""
    size = (units + 1) ** types
    state = np.arange(size, dtype=np.int32)
    moves, down, waiting = [], np.zeros(size, bool), np.zeros(size, bool)
    for i in range(types):
        stride = (units + 1) ** i
        failed = state // stride % (units + 1)
        x = state[failed < units]
        moves.append((x, x + stride, (units - failed[x]) * (scale * (1 + i / 10))))
        x = state[(failed > 0) & ~waiting]
        moves.append((x, x - stride, 1.0))
        waiting |= failed > 0
        down |= failed == units
    return zv.Chain.from_rates(_from_moves(size, moves), labels={"down": down, "new": [0]})


def priority_repair_in_prism(types, units, scale=1e-3):
    lines = [f"x{i}: [0..{units}];" for i in range(types)]
    for i in range(types):
        first = "".join(f" & x{j}=0" for j in range(i))
        lines += [
            f"<> x{i}<{units} -> ({units}-x{i})*({scale}*{1 + i / 10}) : (x{i}'=x{i}+1);",
            f"<> x{i}>0{first} -> 1 : (x{i}'=x{i}-1);",
        ]
    down = " | ".join(f"x{i}={units}" for i in range(types))
    return "\n".join(["ctmc", "module racks", *lines, "endmodule", f'label "down" = {down};'])


def queues(stations, capacity, arrival, service):
    """Servers in series with a common limit on customers, from one customer at the first."""
    counts = np.indices((capacity + 1,) * stations, dtype=np.int16).reshape(stations, -1)
    counts = counts[:, counts.sum(axis=0) <= capacity]
    size, inside = counts.shape[1], counts.sum(axis=0)
    number = np.zeros((capacity + 1,) * stations, np.int32)
    number[tuple(counts)] = np.arange(size)
    unit = np.eye(stations + 1, stations, dtype=np.int16)
    steps = [(inside < capacity, unit[0], arrival)]
    steps += [(counts[i] > 0, unit[i + 1] - unit[i], service) for i in range(stations)]
    moves = [
        (np.flatnonzero(can), number[tuple(counts[:, can] + step[:, None])], rate)
        for can, step, rate in steps
    ]
    labels = {"full": inside == capacity, "empty": inside == 0}
    start = int(number[tuple(unit[0])])
    return zv.Chain.from_rates(_from_moves(size, moves), initial=start, labels=labels)


def queues_in_prism(stations, capacity, arrival, service):
    inside = " + ".join(f"x{i}" for i in range(stations))
    lines = [f"x{i}: [0..{capacity}] init {int(i == 0)};" for i in range(stations)]
    lines.append(f"<> {inside} < {capacity} -> {arrival} : (x0'=x0+1);")
    for i in range(stations):
        onward = f" & (x{i + 1}'=x{i + 1}+1)" * (i + 1 < stations)
        lines.append(f"<> x{i}>0 -> {service} : (x{i}'=x{i}-1){onward};")
    labels = [f'label "full" = {inside} = {capacity};', f'label "empty" = {inside} = 0;']
    return "\n".join(["ctmc", "module queues", *lines, "endmodule", *labels])


def two_queues(capacity):
    return queues(2, capacity, 0.3, 0.35)


def three_queues(capacity):
    return queues(3, capacity, 0.19, 0.27)


def birth_death(size, up, down, initial=1):
    """Rates `up` and `down` between neighbours on a line, with labels at its ends."""
    R = sp.diags_array([up, down], offsets=[1, -1], shape=(size, size), dtype=float)
    return zv.Chain.from_rates(R, initial=initial, labels={"bottom": [0], "top": [size - 1]})


def lattice(side, dimensions):
    """The symmetric walk in a box, from its centre. "edge" is the surface, and "face" one side."""
    line = sp.diags_array([1.0, 1.0], offsets=[1, -1], shape=(side, side))
    R = line
    for _ in range(dimensions - 1):
        R = sp.kronsum(R, line)
    at = np.indices((side,) * dimensions).reshape(dimensions, -1)
    labels = {"edge": ((at == 0) | (at == side - 1)).any(axis=0), "face": at[0] == 0}
    centre = int(np.ravel_multi_index((side // 2,) * dimensions, (side,) * dimensions))
    return zv.Chain.from_rates(R, initial=centre, labels=labels)


def bar(length, width):
    """The symmetric walk in a square bar, from its centre. "edge" is both ends, and "face" one."""
    across = lattice(width, 2).matrix
    R = sp.kronsum(across, sp.diags_array([1.0, 1.0], offsets=[1, -1], shape=(length, length)))
    at = np.arange(length).repeat(width**2)
    labels = {"edge": (at == 0) | (at == length - 1), "face": at == 0}
    return zv.Chain.from_rates(R, initial=at.size // 2, labels=labels)


def random_chain(size, degree=8, stop=1e-3, seed=0):
    """Each state has `degree` random successors, and moves to state 0 ("stop") with some chance."""
    rng = np.random.default_rng(seed)
    weights = rng.random((size, degree)) + 0.1
    weights *= (1 - stop) / weights.sum(axis=1, keepdims=True)
    x = np.arange(size)
    moves = [(x, rng.integers(1, size, size), weights[:, j]) for j in range(degree)]
    P = _from_moves(size, [*moves, (x, 0, stop)])
    rewards = {"r": rng.random(size)}
    return zv.Chain.from_probabilities(P, initial=1, labels={"stop": [0]}, rewards=rewards)


def brownian_examples():
    """Examples of Awad, Glynn and Rubinstein, each with its closed form. The queue has drift -1 and
    unit noise, and a far wall stands for the unbounded buffer."""
    Diffusion, walls = zv.diffusions.Diffusion, ("absorbing", "reflecting")

    def cost(running):
        return Diffusion(-1, 1, box=(0, 20), start=1, boundaries=walls, running=running)

    d = (math.log(1 / 1.5) + 0.05 + 0.2**2 / 2) / 0.2
    call = {"terminal": "max(x - 1.5, 0)", "discount": 0.05, "horizon": 1}
    return {
        "12: overflow": (
            Diffusion(-1, 1, box=(0, 5), start=1, terminal=lambda x: x >= 5),
            math.expm1(2) / math.expm1(10),
        ),
        "13: time to empty": (cost(1), 1),
        "14: time above 3": (
            cost("((x > 3) + (x >= 3)) / 2"),
            math.exp(-6) * math.expm1(2) / 2,
        ),
        "15: quadratic cost": (cost("x * x"), (12 + 12 + 8) / 24),
        "16: exponential cost": (cost("exp(x / 2)"), math.expm1(0.5) / (0.75 * 0.5)),
        "19: call option": (
            Diffusion("0.05 * x", "0.2 * x", box=(0, 4), start=1, **call),
            ndtr(d) - 1.5 * math.exp(-0.05) * ndtr(d - 0.2),
        ),
    }


def corner_exit():
    """The chance of leaving a square by its far side, against the drift; and its sine series."""
    drift, side, start = (-3, -0.5), 5, (1, 2)
    diffusion = zv.diffusions.Diffusion(
        drift, 1, box=[(0, side)] * 2, start=start, terminal=lambda x, y: x >= side
    )
    k = np.arange(1, 200) * np.pi / side
    rate = np.sqrt(k * k + drift[0] ** 2 + drift[1] ** 2)
    weights = (
        2 / side * k * (1 - np.cos(k * side) * np.exp(drift[1] * side)) / (k * k + drift[1] ** 2)
    )
    across = (
        np.exp(rate * (start[0] - side))
        * np.expm1(-2 * rate * start[0])
        / np.expm1(-2 * rate * side)
    )
    tilt = math.exp(drift[0] * (side - start[0]) - drift[1] * start[1])
    return diffusion, tilt * float(weights * np.sin(k * start[1]) @ across)


def standby_pair(life, repair, initial=0):
    """One unit runs, one waits cold, and one crew repairs. The state counts the failed units."""
    events = {
        "failure": zv.gsmp.Event(life, {0: 1, 1: 2}),
        "repair": zv.gsmp.Event(repair, {1: 0, 2: 1}),
    }
    return zv.gsmp.Process(3, events, initial=initial, labels={"new": [0], "down": [2]})


def repair_shop(machines, life, repair):
    """Machines that wear at once, and one crew that takes the first in line. The state is the set
    of failed machines, as bits."""
    states, Event = range(2**machines), zv.gsmp.Event
    events = {
        f"machine {k}": Event(life, {x: x | 1 << k for x in states if not x >> k & 1})
        for k in range(machines)
    }
    events["repair"] = Event(repair, {x: x & (x - 1) for x in states[1:]})
    down = [x for x in states if x.bit_count() > machines // 2]
    return zv.gsmp.Process(len(states), events, labels={"down": down})
