"""Seeded Jackson networks with questions about them, and exact values from the product form."""

import numpy as np

_LENGTHS = np.arange(1500)  # with loads up to 0.8, the probability of more is below 1e-140


def random_network(seed):
    """The text of a PRISM model, a property and its value. There are two to five queues, which are
    parallel, in tandem or routed at random. The questions take turns."""
    rng = np.random.default_rng(seed)
    size, shape = rng.integers(2, 6), rng.integers(3)
    routing = np.eye(size, k=1) * (shape == 1)
    if shape == 2:
        routing = rng.dirichlet(np.ones(size), size) * rng.uniform(0.2, 0.6, (size, 1))
        np.fill_diagonal(routing, 0)
    arrivals = rng.uniform(0.3, 1, size) * (np.arange(size) == 0 if shape == 1 else 1)
    loads = rng.uniform(0.15, 0.7, size) if rng.random() < 0.7 else np.full(size, 0.5)
    services = np.linalg.solve(np.eye(size) - routing.T, arrivals) / loads
    lines = ["ctmc module network", *(f"n{i} : int init 0;" for i in range(size))]
    for i, (rate, service, row) in enumerate(zip(arrivals, services, routing, strict=True)):
        lines += [f"[in{i}] true -> {rate}:(n{i}'=n{i}+1);"] * bool(rate)
        for j, prob in [*enumerate(row), (None, 1 - row.sum())]:
            onward = "" if j is None else f" & (n{j}'=n{j}+1)"
            lines += [f"[] n{i}>0 -> {service * prob}:(n{i}'=n{i}-1){onward};"] * bool(prob)
    lines.append("endmodule")

    def bound(queues, weights, rarity):
        """On a weighted sum of queues, with the probability that it is reached."""
        probs = np.ones(1)
        for i, weight in zip(queues, weights, strict=True):
            own = (1 - loads[i]) * loads[i] ** (_LENGTHS // weight) * (_LENGTHS % weight == 0)
            probs = np.convolve(probs, own)[: _LENGTHS.size]
        tails = np.cumsum(probs[::-1])[::-1]
        total = "+".join(f"{x}*n{i}" for i, x in zip(queues, weights, strict=True))
        return f"{total} >= {(level := np.argmax(tails < rarity))}", tails[level]

    order, rarity, kind = rng.permutation(size), 10 ** -rng.uniform(4, 14), seed % 6
    cut = rng.integers(1, size)
    first, first_prob = bound(order[:cut], [1] * cut, rarity)
    if kind < 2:  # the sum of all queues, plain or weighted
        condition, value = bound(order, rng.integers(1, 1 + 3**kind, size), rarity)
    elif kind == 2:  # either of two sums
        second, prob = bound(order[cut:], [1] * (size - cut), rarity * rng.uniform(0.2, 5))
        condition, value = f"{first} | {second}", first_prob + prob - first_prob * prob
    if kind < 3:
        return "\n".join(lines), f"S=? [ {condition} ]", value
    if kind == 4:
        first, first_prob = bound(order, [1] * size, rarity)
    running = loads[0] / (1 - loads[0])
    hidden = running * 10 ** rng.uniform(-1, 1)
    # The large cost is earned in a state, or by an arrival, which sees the long-run distribution.
    action, rate = ("[in0]", arrivals[0]) if kind == 5 else ("", 1)
    lines.append(f"rewards true : n0; {action} {first} : {hidden / first_prob / rate}; endrewards")
    return "\n".join(lines), "R=? [ S ]", running + hidden
