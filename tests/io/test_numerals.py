"""A typed number means the same wherever it is typed."""

import numpy as np
import pytest

import sparsezv as zv
from sparsezv.cli.inputs import Inputs
from tests.references import near

RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
PLACES = {
    "key": ("m.toml", 'down = "failed(a) > 0"\n[[component]]\nname = "a"\nfailure_rate = "{}"'),
    "table": ("parts.csv", 'name,failure_rate\na,"{}"'),
    "edges": ("m.csv", 'from,to,rate\n0,1,"{}"'),
    "tree": ("m.dft", 'toplevel "A"; "A" lambda={};'),
    "--const": ("m.prism", "ctmc const double r; module m x:bool; [] !x -> r:(x'=true); endmodule"),
}


@pytest.fixture(params=PLACES)
def read(request, tmp_path):
    def read(typed):
        name, text = PLACES[request.param]
        (path := tmp_path / name).write_text(text.format(typed), encoding="utf-8")
        if request.param == "table":
            rest = 'down = "failed(a) > 0"\ncomponent_table = "parts.csv"'
            (path := tmp_path / "m.toml").write_text(rest)
        model = Inputs(path, [f"r={typed}"] * (request.param == "--const")).model
        if request.param in ("key", "table"):
            return model.components[0].failure_rate
        return (model if request.param == "edges" else model.chain()).matrix[0, 1]

    return read


def decimals(count):
    rng = np.random.default_rng(25)
    return zip(rng.integers(10, 100, count) / 10, -rng.integers(1, 13, count), strict=True)


def test_spellings(read):
    truths = {"45 000": 45e3, "1\N{THIN SPACE}234 567.5": 1234567.5, "99.9 %": 0.999, "10^-6": 1e-6}
    for digits, power in decimals(2):
        forms = [f"*10^{power}", f" x 10^({power})", f" E{power}", f"e{power + 2}%"]
        forms.append(f"\N{MULTIPLICATION SIGN}10{str(power).translate(RAISED)}")
        truths |= {f"{digits}{form}": float(f"{digits}e{power}") for form in forms}
    assert {typed: read(typed) for typed in truths} == near(truths, 1e-15)


def test_a_lost_superscript_is_no_subtraction(read):
    doubts = ["10-6", "3*10-5", "7-4", "1.5+3", "5*106", "3 x 10 - 5", "3·10\N{MINUS SIGN}5"]
    for digits, power in decimals(10):
        doubts += [f"{digits}{power}", f"{digits}*10{power}", f"{digits} x 10 {power}"]
    for typed in doubts:
        with pytest.raises(zv.InputError, match="superscript"):
            read(typed)


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("1-0.75", 0.25),
        ("8760-24", 8736),
        ("3*10-5.0", 25),
        ("2*100", 200),
        ("110-5", 105),
        ("2+1", 3),
    ],
)
def test_other_arithmetic_stands(typed, value, tmp_path):
    assert Inputs(tmp_path, [f"r={typed}"])._values == {"r": value}


def test_grouped_digits_are_not_two_times(tmp_path):
    assert Inputs(tmp_path, times_text="0,100 200").times == [0, 100, 200]
    with pytest.raises(zv.InputError, match="10,000 would be two times"):
        Inputs(tmp_path, times_text="10,000").times  # noqa: B018
