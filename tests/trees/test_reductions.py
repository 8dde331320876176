"""Trees that cannot be built whole, and the bounds of what takes the place of their chains."""

import math
from itertools import product

import mpmath
import numpy as np
import pytest
from mpmath import mpf

import sparsezv as zv
from bench.side_by_side.trees import static_tree
from sparsezv.io import galileo
from sparsezv.models.trees import lowered
from sparsezv.routes.independent import closed_forms
from sparsezv.routes.independent.logs import DOWN, UP
from tests.references import assert_encloses, near
from tests.trees.made import MTTF, UNAVAILABILITY, UNRELIABILITY, tree


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(40):
        yield


def each(count, text):
    return "; ".join(text.replace("#", str(i)) for i in range(count))


def names(count, stem):
    return " ".join(f"{stem}{i}" for i in range(count))


def poisson_tail(k, x):
    return mpmath.gammainc(k, 0, x, regularized=True)


DISTRIBUTIONS = {
    "lambda=0.3": (lambda t: -mpmath.expm1(-0.3 * t), lambda t: mpmath.exp(-0.3 * t)),
    "lambda=2 phases=40": (
        lambda t: poisson_tail(40, 2 * t),
        lambda t: mpmath.gammainc(40, 2 * t, regularized=True),
    ),
    "shape=7.5 rate=3": (
        lambda t: -mpmath.expm1(-((t / 3) ** 7.5)),
        lambda t: mpmath.exp(-((t / 3) ** 7.5)),
    ),
    "mean=1 stddev=0.25": (
        lambda t: mpmath.ncdf((mpmath.log(t) - 1) / 0.25),
        lambda t: mpmath.ncdf((1 - mpmath.log(t)) / 0.25),
    ),
}


@pytest.mark.parametrize("text", DISTRIBUTIONS)
def test_closed_forms_are_enclosed_far_into_both_tails(text):
    times = np.append(np.geomspace(1e-60, 1e-2, 12), np.geomspace(0.1, 80, 60))
    logs = closed_forms.log_probabilities([tree(f"T {text}").elements[0]], times, True)[:, :, 0]
    for side, probability in zip((DOWN, UP), DISTRIBUTIONS[text], strict=True):
        for time, low, high in zip(times, *logs[side], strict=True):
            assert low <= (truth := mpmath.log(probability(mpf(time)))) <= high
            assert high - low < 1e-11 * (1 + abs(truth))


def test_equal_modules_are_solved_once_and_keep_their_digits(monkeypatch):
    built, lower = [], lowered.program_of
    monkeypatch.setattr(lowered, "program_of", lambda *x: built.append(x) or lower(*x))
    modules = each(60, "G# csp A# B#; A# lambda=1e-4; B# lambda=1e-4")
    found = zv.solve(tree(f"T and {names(60, 'G')}; {modules}"), UNRELIABILITY)
    assert found.log_lower <= 60 * mpmath.log(poisson_tail(2, mpf(1e-4))) <= found.log_upper
    assert found.log_upper - found.log_lower < 1e-8
    assert len(built) == 1


def test_modules_that_differ_only_in_what_they_share_are_told_apart():
    model = tree(
        "T and X Y; X pand X1 X2; X1 or A; X2 or A; Y pand Y1 Y2; Y1 or B; Y2 or C; "
        "A lambda=1; B lambda=1; C lambda=1"
    )
    assert_encloses(zv.solve(model, UNRELIABILITY), (1 - math.exp(-1)) ** 3 / 2, slack=1e-15)


def test_symmetric_parts_are_counted():
    model = tree(f"T vot4 {names(40, 'A')}; {each(40, 'A# lambda=0.001 repair=1')}")
    R = np.diag([0.001 * (40 - k) for k in range(4)], 1) + np.diag([1.0, 2, 3, 4], -1)
    counted = zv.Chain.from_rates(R, labels={"failed": [4]})
    found = zv.solve(model, MTTF, max_states=5)
    assert found.value == near(zv.solve(counted, MTTF).value, 1e-12)
    q = mpf(0.001) / (1 + mpf(0.001))
    share = mpmath.betainc(4, 37, 0, q, regularized=True)
    assert_encloses(zv.solve(model, UNAVAILABILITY), float(share), slack=1e-15)


def test_events_that_cannot_matter_are_forgotten():
    events = "; ".join(f"A{i} lambda={i + 1}" for i in range(30))
    model = tree(f"T pand X B; X or {names(30, 'A')}; B lambda=35; {events}")
    assert model.chain().n_states == 4
    assert zv.solve(model, 'P=? [ F "failed" ]').value == near(465 / 500, 1e-12)


def test_a_module_too_large_to_build_is_bounded_from_a_truncation():
    rates = [1e-3 * (1 + i / 7) for i in range(24)]
    events = "; ".join(f"A{i} lambda={x!r}" for i, x in enumerate(rates))
    model = tree(
        f"T and X C; X pand Y B; Y or D V; V vot8 {names(24, 'A')}; {events}; "
        "B lambda=1; C prob=0.5; D lambda=0.1"
    )
    # Eight of the others add less than 1e-14.
    value = (-math.expm1(-1) + math.expm1(-1.1) / 1.1) / 2
    found = zv.solve(model, UNRELIABILITY, rtol=1e-3, max_states=3000)
    assert "likely part" in found.method
    assert_encloses(found, value, rtol=1e-3, slack=1e-12)


@pytest.mark.parametrize("top", ["T", "X"])
def test_a_long_curve_builds_a_large_module_once(top, monkeypatch):
    monkeypatch.setattr(lowered, "_WORK_PER_MOVE", 1e6)
    model = tree("T and X C; X csp A B; A lambda=1 phases=9; B lambda=1; C prob=1")
    found = zv.curve(model, f'P=? [ F<=T "{top}" ]', times := [*range(1, 12), 30])
    assert found.values == near([float(poisson_tail(10, t)) for t in times], 1e-8)
    assert not any("likely" in point.method for point in found.points)


def test_the_mean_time_of_many_events():
    model = tree(f"T vot150 {names(200, 'A')}; {each(200, 'A# lambda=0.25')}")
    assert_encloses(zv.solve(model, MTTF), 4 * math.fsum(1 / k for k in range(51, 201)))


def test_the_mean_time_with_every_kind_of_leaf():
    model = tree(
        "T 2of3 W X Y; X or L S; Y and F E; W shape=0.5 rate=3; L mean=1 stddev=2; S csp A B; "
        "F csp C D; E lambda=2 phases=3; A lambda=0.1; B lambda=0.1; C lambda=1e7; D lambda=1e7"
    )

    def up(t):
        w, y = (
            mpmath.exp(-mpmath.sqrt(t / 3)),
            1 - poisson_tail(2, 1e7 * t) * poisson_tail(3, 2 * t),
        )
        x = mpmath.ncdf((1 - mpmath.log(t)) / 2) * (1 - poisson_tail(2, 0.1 * t))
        return w * x + w * y + x * y - 2 * w * x * y

    with mpmath.workdps(18):
        value = mpmath.quad(up, [0, 1e-6, 1e-3, 1, 10, 100, 1000])
    found = zv.solve(model, MTTF)
    assert "quadrature" in found.method
    assert_encloses(found, float(value))


@pytest.mark.parametrize("rtol", [1e-8, 1e-13])
def test_the_mean_time_of_a_stiff_module(rtol):
    model = tree("T or X C; X csp A B; A lambda=1e3; B lambda=1e-6; C lambda=1e-6")
    found = zv.solve(model, MTTF, rtol=rtol)
    assert_encloses(found, (1 + 1e3 / 2e-6) / (1e3 + 1e-6), rtol=rtol, slack=1e-15)
    assert ("quadrature" in found.method) == (rtol == 1e-8)


def test_a_weibull_event_under_a_dynamic_gate_is_refused():
    with pytest.raises(zv.InputError, match='line 3: event "A": a Weibull'):
        zv.solve(tree("T pand A B; A shape=2 rate=1; B lambda=1"), UNRELIABILITY)


def test_gates_that_share_are_found_in_any_order():
    """In a ring of events, two neighbours are down."""
    order = np.random.default_rng(1).permutation(300)
    gates = each(300, "A# prob=0.01") + "".join(f"; G{i} and A{i} A{(i + 1) % 300}" for i in order)
    model = tree(f"T or {' '.join(f'G{i}' for i in order)}; {gates}")
    p = mpf("0.01")
    step = mpmath.matrix([[1 - p, p], [1 - p, 0]]) ** 300
    found = zv.solve(model, UNRELIABILITY, timeout=60)
    assert_encloses(found, float(1 - step[0, 0] - step[1, 1]))


def test_two_thousand_events_with_sharing():
    model = galileo.read(static_tree(2000), {})
    elements = {x.name: x for x in model.elements}

    def shared_in(name):
        return [x for x in elements[name].inputs if int(x[1:]) % 10 == 4]

    def down(name, fixed):
        """Each shared event lies below two neighbours, and is fixed at the gate above them."""
        if isinstance(element := elements[name], zv.BasicEvent):
            return fixed.get(name, -mpmath.expm1(-mpf(element.failure_rate)))
        lowest = [x for x in element.inputs if x[0] == "g" and elements[x].inputs[0][0] == "e"]
        shared, total = sorted({x for gate in lowest for x in shared_in(gate)}), 0
        need = {"and": len(element.inputs), "or": 1}.get(element.kind) or int(element.kind[3:])
        for states in product([0, 1], repeat=len(shared)):
            counts = [
                mpmath.fprod(abs(1 - y - down(x, {})) for x, y in zip(shared, states, strict=True))
            ]
            for q in (
                down(x, fixed | dict(zip(shared, states, strict=True))) for x in element.inputs
            ):
                counts = [
                    a * (1 - q) + b * q for a, b in zip([*counts, 0], [0, *counts], strict=True)
                ]
            total += sum(counts[need:])
        return total

    found = zv.solve(model, UNRELIABILITY)
    assert found.log_lower <= mpmath.log(down(model.top, {})) <= found.log_upper
    assert found.log_upper - found.log_lower < 1e-10
