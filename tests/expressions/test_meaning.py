"""An expression has one value: on arrays, as a constant, in intervals and in compiled code."""

import math
import operator
import pickle
import random
from fractions import Fraction
from itertools import product

import mpmath
import numpy as np
import pytest

import sparsezv as zv
from sparsezv.errors import OutOfTimeError
from sparsezv.expressions import typed
from sparsezv.expressions.evaluate import constant, evaluate
from sparsezv.expressions.intervals import Interval, enclosure
from sparsezv.expressions.syntax import OWN, PRISM, parse
from sparsezv.runtime.progress import reporting, time_limit
from sparsezv.statespace.compiled import Columns
from sparsezv.statespace.layout import Layout
from sparsezv.statespace.program import Variable
from tests.references import assert_encloses, near

VARIABLES = [Variable("x", -128, 127), Variable("y", 0, 3), Variable("z", 0, 2**33)]
VARIABLES += [Variable("b", type="bool")]
STATES = list(product([-128, -1, 0, 127], [0, 3], [300_001, 2**32 + 1], [False, True]))
ARRAYS = {
    name: np.array(column, dtype)
    for name, column, dtype in zip("xyzb", zip(*STATES, strict=True), "bBq?", strict=True)
}
# Real numbers stay small and dyadic until the last division, so doubles hold them exactly.
FORMS = {
    "I": "x;y;z;200;3;(I+I);(I-I);(I*I);(I*I*I);(-I);min(I,I);max(I,I,I);mod(I,I);abs(I);(B?I:I)",
    "R": "x;y;0.25;1.5;(R+R);(R-R);(R*y);(R/4);(-R);max(R,R);min(R,R);abs(R);(B?R:R)",
    "B": "b;true;(I<I);(I=I);(R>=R);(R!=R);(!B);(B&B);(B|B);(B=>B);(B<=>B);(B=B);(floor(R)<R)",
    "Q": "(R/(R*R+1));(R+round(R)+ceil(R));mod(pow(z,3),7);mod(pow(x,9),5)",
    "L": "(z*20000003+I);(I-9007199254740993);(B?9007199254740993:I)",  # beyond 2**53
}
IN_PRISM = ";pow(I,y);pow(-1,I);pow(x,I);floor(R);round(R)"
PLAIN = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": Fraction,
    "neg": operator.neg,
    "<": operator.lt,
    "=": operator.eq,
    ">=": operator.ge,
    "!=": operator.ne,
    "abs": abs,
    "<=>": operator.eq,
    "!": operator.not_,
    "min": min,
    "max": max,
    "mod": operator.mod,
    "floor": math.floor,
    "ceil": math.ceil,
    "round": lambda x: math.floor(x + Fraction(1, 2)),
    "pow": lambda x, y: x**y if abs(x) < 2 or y < 64 else 2**64,
}


def drawn(rng, kind, depth, strict):
    options = (FORMS[kind] + IN_PRISM * (strict and kind == "I")).split(";")
    form = rng.choice([x for x in options if bool(depth) == ("(" in x)])
    deeper = (max(depth - rng.randint(1, 2), 0) for _ in form)
    return "".join(drawn(rng, c, next(deeper), strict) if c in FORMS else c for c in form)


def in_fractions(node, state, strict):
    """Raises an `ArithmeticError` for a fault."""
    if not node.args:
        return state[node.value] if node.op == "name" else node.exact or node.value
    first, *rest = node.args
    value = in_fractions(first, state, strict)
    if node.op == "?":
        return in_fractions(rest[not value], state, strict)
    if node.op in ("&", "|", "=>"):
        is_decided = value == (node.op == "|")
        return node.op != "&" if is_decided else in_fractions(rest[0], state, strict)
    for other in [[in_fractions(x, state, strict)] for x in rest] or [[]]:
        if strict and node.op in ("mod", "pow") and other[0] < 0:
            raise ArithmeticError
        if not -(2**63) <= (value := PLAIN[node.op](value, *other)) < 2**63:
            raise ArithmeticError
    return value


@pytest.mark.parametrize("strict", [True, False])
def test_all_evaluations_agree_with_fractions(strict):
    rng, layout, faults, large = random.Random(0), Layout(VARIABLES), 0, 0
    scope = typed.Scope({x.name: x.read for x in VARIABLES}, strict=strict)
    keys, box = layout.packed(ARRAYS, len(STATES)), {x: Interval.point(ARRAYS[x]) for x in ARRAYS}
    whole = {x: Interval(y.min(), y.max()) for x, y in ARRAYS.items()}
    for _ in range(50):
        text = drawn(rng, rng.choice("IILRBQ"), 3, strict)
        node = scope(tree := parse(text, PRISM if strict else OWN))
        dtype = {"int": np.int64, "real": float, "bool": bool}[node.type]
        compiled = Columns(layout, {"it": (node, dtype)}, 0)
        arrays = evaluate(tree, ARRAYS, matters=np.zeros(len(STATES), bool), strict=strict)
        enclosures = [np.broadcast_arrays(*enclosure(node, x), arrays)[:2] for x in (box, whole)]
        for i in rng.sample(range(len(STATES)), 8):
            state = dict(zip("xyzb", STATES[i], strict=True))
            try:
                truth = in_fractions(tree, state, strict)
            except ArithmeticError:
                faults += 1
                with pytest.raises(zv.InputError):
                    evaluate(tree, ARRAYS, matters=np.arange(len(STATES)) == i, strict=strict)
                with pytest.raises(zv.InputError, match=r"64 bits|mod|exponent"):
                    compiled(keys[[i]])
                continue
            folded = evaluate(tree, state, strict=strict)
            assert folded == arrays[i] == compiled(keys[[i]])[0][0] == dtype(truth), (text, state)
            assert all(low[i].item() <= truth <= high[i].item() for low, high in enclosures), text
            large += truth != float(truth) and node.type == "int"
    assert faults > 10 and large > 3


def test_undefined_values_and_signed_zeros_are_alike_in_compiled_code():
    layout, x = Layout([Variable("x", -2, 2)]), np.arange(-2, 3)
    scope = typed.Scope({"x": typed.variable("x", "int")}, strict=False)
    for text, truth in {
        "max(sqrt(x), 1) >= 1": [0, 0, 1, 1, 1],
        "min(1, sqrt(x)) <= 1": [0, 0, 1, 1, 1],
        "1 / -(x * 0.5) > 0": [1, 1, 0, 0, 0],
        "1 / mod(x * 0.5, -0.5) > 0": [1] * 5,
        "mod(x * 1e-200, 3e-200) >= 0": [1] * 5,
    }.items():
        [compiled] = Columns(layout, {"it": (scope(parse(text)), bool)})(layout.packed({"x": x}, 5))
        assert compiled.tolist() == evaluate(parse(text), {"x": x}).tolist() == truth, text


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("1 - pow(1 - 1e-17, 65)", lambda e: 1 - (1 - e) ** 65),
        ("1 - pow(1 - 1e-17, 1e9 + 0.5)", lambda e: 1 - (1 - e) ** (1e9 + 0.5)),
        ("1 - pow(1 - 1e-17, 64) * pow(1 - 1e-17, 64)", lambda e: 1 - (1 - e) ** 128),
        ("1 - sqrt(1 - 1e-17)", lambda e: 1 - mpmath.sqrt(1 - e)),
        ("1 - exp(-1e-17 ^ 17)", lambda e: -mpmath.expm1(-(e**17))),
        ("log(1 + 1e-17, 2)", lambda e: mpmath.log(1 + e, 2)),
        ("1 - cos(1e-17)", lambda e: 1 - mpmath.cos(e)),
        ("1e-17 - sin(1e-17)", lambda e: e - mpmath.sin(e)),
        ("1 / (1 + 1e-17 - 1)", lambda e: 1 / e),
        ("mod(3 ^ 50, 1000)", lambda e: 3**50 % 1000),
    ],
)
def test_constants_survive_cancellation(text, formula):
    with mpmath.workdps(100):
        truth = float(formula(mpmath.mpf("1e-17")))
    assert constant(parse(text), {}) == near(truth, 2e-16)
    assert evaluate(parse(f"x * ({text})"), {"x": np.ones(1)}) == near(truth, 2e-16)
    assert evaluate(parse(f"{text} > 0"), {})


@pytest.fixture
def model(tmp_path):
    def load(text):
        (path := tmp_path / "m.prism").write_text(text)
        return zv.load_model(path)

    return load


def test_a_named_threshold_counts_as_typed_wherever_the_model_goes(model, tmp_path):
    unbuilt = model("dtmc const double q = 1-1e-20; module m x:bool; [] !x -> (x'=true); endmodule")
    zv.save(chain := unbuilt.chain(), path := tmp_path / "m.umb")
    for each in unbuilt, chain, pickle.loads(pickle.dumps(chain)), zv.load(path):
        assert each.constants == {"q": 1.0}
        assert zv.solve(each, "P>q [ F x ]").holds


@pytest.mark.parametrize(
    ("reward", "total"),
    [("2/3", "2"), ("1/7e9", "3/7e9"), ("(x+1)/101", "6/101"), ("0.1*x+0.2", "0.9")]
    + [(x, f"3*{x}") for x in ("0.1234567891", "0.666666666666667")],
)
def test_a_reward_meets_its_bound_exactly(model, reward, total):
    steps = "dtmc module m x:[0..3]; [] x<3 -> (x'=x+1); endmodule"
    chain = model(f'{steps} rewards "r" x<3 : {reward}; endrewards').chain()
    for relation, truth in {"<=": 1, ">=": 1, "<": 0}.items():
        assert_encloses(zv.solve(chain, f'P=? [ F{{"r"}}{relation}({total}) x=3 ]'), truth)


def test_formulas_that_double_are_evaluated_once_each(model):
    text = "ctmc module m x:[0..1]; [] x=0 & g50 -> f50:(x'=1); endmodule"
    text += " formula f0 = x + 0.1*10; formula g0 = x<1;"
    text += "".join(
        f"formula f{i + 1} = f{i}+f{i}; formula g{i + 1} = g{i}&g{i};" for i in range(50)
    )
    for each in model(text), model(text).chain():
        assert_encloses(zv.solve(each, "T=? [ F f50 > pow(2, 50) ]"), 2.0**-50)
    a, b = (model(text)._scope(parse("f50")) for _ in range(2))
    assert a == b and hash(a) == hash(b) and a != b.args[0] and "(...)" in str(a)
    assert enclosure(a, {"x": Interval(0, 1)}) == (2**50, 2**51)


def test_labelling_goes_in_slices_and_heeds_the_time_limit():
    x, reports, condition = np.arange(300_000), [], parse("mod(x, 250000 - x) = 0")
    with reporting(reports.append):
        found = evaluate(condition, {"x": x}, matters=x != 250_000)
    assert len(reports) == 4
    assert all(found[i] == (i % (250_000 - i) == 0) for i in range(1, x.size, 1250))
    with pytest.raises(zv.InputError, match="mod is zero"):
        evaluate(condition, {"x": x})
    for text, phase in ("x", "labelling"), ("1 + 1", "reading"):
        with time_limit(1e-9), pytest.raises(OutOfTimeError, match=phase):
            evaluate(parse(text), {"x": x})
